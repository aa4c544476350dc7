"""A quantity that only a meter's driver knows of reaches scripts, listeners, the journal, results.csv and export."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.io

import controller
from controller.bench.readings import Readings, as_scalars, join
from controller.experiments.options import JobOptions
from controller.runs.journal import stream_entries
from controller.runs.records import Measured
from controller.runs.sitting import run_job
from drivers.instruments.visa.power_sensor import PowerSensor
from tests.support.labs import GENERATOR, results, rows, small_lab

DRY = {"dry_run": True, "report": False}
CODES = np.random.default_rng(1).integers(0, 4, (3, 12))


def sensor_lab(**tables):
    return small_lab(instruments={"generator": GENERATOR, "meter": {"kind": "power-sensor"}}, **tables)


@pytest.fixture
def give(monkeypatch):
    """Have the meter add to each reading what a function makes of its level."""
    read = PowerSensor.read

    def give(values_at):
        def read_more(self):
            reading = read(self)
            return replace(reading, values=values_at(reading.level_db))

        monkeypatch.setattr(PowerSensor, "read", read_more)

    return give


def made_up(level_db):
    return {"rate_bit_per_s": 1000 + level_db, "echo": complex(level_db, 2)}


def test_a_made_up_quantity_goes_from_the_meter_to_export(tmp_path, give):
    give(made_up)
    folder, records = tmp_path / "scan", []
    summary = controller.scan(sensor_lab(), CODES, folder, dry_run=True, listeners=[records.append])
    assert summary.quantities == ["rate_bit_per_s", "echo"] and not summary.warnings
    heard = [entry for record in records if isinstance(record, Measured) for entry in record.entries]
    stored = list(stream_entries(folder / "readings.csv", 12, 2, summary.quantities))
    assert len(heard) == len(stored) == 5
    for entry in heard + stored:
        assert entry.values == pytest.approx(made_up(entry.level_db)) and "echo_real" not in entry.more
    controller.export(folder, tmp_path / "scan.mat")
    exported = scipy.io.loadmat(tmp_path / "scan.mat", squeeze_me=True)
    level_db = np.array([entry.level_db for entry in heard[1:]])
    assert [float(row["rate_bit_per_s"]) for row in results(folder)] == pytest.approx(1000 + level_db)
    assert exported["rate_bit_per_s"] == pytest.approx(1000 + level_db)
    assert exported["echo_real"] + 1j * exported["echo_imag"] == pytest.approx(level_db + 2j)


def test_a_script_gets_the_values_with_their_patterns(give):
    give(made_up)
    with controller.open_bench(sensor_lab(), dry_run=True) as bench:
        bench.go_to("wet/1")
        readings = bench.read(CODES)
    assert np.array_equal(readings.codes, CODES) and readings.s21 is readings.dc_power_w is None
    assert readings.values["echo"] == pytest.approx(readings.level_db + 2j)


def test_a_quantity_that_first_comes_after_a_power_cut_spoils_no_earlier_row(tmp_path, give):
    def stop(done, *_):
        if done == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        controller.scan(sensor_lab(), CODES, tmp_path, progress=stop, **DRY)
    before = results(tmp_path)
    with (tmp_path / "readings.csv").open("a") as journal:
        journal.write("2026-01-01,scan,wet/1,sca")
    give(lambda level_db: {"packets": 7})
    summary = controller.scan(sensor_lab(), CODES, tmp_path, resume=True, **DRY)
    table = results(tmp_path)
    assert [row.pop("packets") for row in table] == ["", "", "7", "7"] and table[:2] == before
    assert summary.readings == 6 and "2026-01-01,scan,wet/1,sca " in (tmp_path / "readings.csv").read_text()


def test_repeats_average_decibels_as_powers_and_other_units_plainly(tmp_path, give):
    by_turns = iter([0.0, 10.0] * 10)
    give(lambda level_db: dict.fromkeys(["snr_db", "delay_s"], next(by_turns)))
    controller.scan(sensor_lab(bench={"repeats": 2}), None, tmp_path, **DRY)
    (row,) = results(tmp_path)
    assert (float(row["snr_db"]), float(row["delay_s"])) == pytest.approx((10 * np.log10(5.5), 5))


@pytest.mark.parametrize("name", ["loss_db", "gain_db", "point", "s21_real", "SNR, dB"])
def test_a_quantity_may_not_hide_a_column(tmp_path, give, name):
    give(lambda level_db: {name: 1.0})
    with pytest.raises(controller.InputError, match=f"the meter calls a quantity '?{name}"):
        controller.scan(sensor_lab(), None, tmp_path, **DRY)
    assert not rows(tmp_path)


def vectors(**values):
    frequency_hz, level_db = np.tile([5e9, 6e9], (3, 1)), -np.arange(6.0).reshape(3, 2)
    return Readings("wet/1", frequency_hz, level_db, "dBm", 0.0, 0.0, {}, values, CODES.astype(np.uint8))


def test_a_vector_over_frequency_is_stored_as_a_row_for_each_frequency(tmp_path):
    readings = vectors(csi=np.arange(6).reshape(3, 2) * 1j, packets=np.array([7.0, 8, 9]))
    job = JobOptions(small_lab(), tmp_path, dry_run=True, report=False).job("scan", ["wet/1"])
    summary = run_job(job, lambda recorder: recorder.store(readings, ["a", "b", "c"]))
    stored = list(stream_entries(tmp_path / "readings.csv", 12, 2, summary.quantities))
    assert [(entry.role, entry.frequency_hz, entry.level_db, entry.values) for entry in stored] == [
        ("abc"[row // 2], (5e9, 6e9)[row % 2], -row, {"csi": 1j * row, "packets": 7 + row // 2}) for row in range(6)
    ]
    assert np.array_equal([entry.codes for entry in stored], CODES[[0, 0, 1, 1, 2, 2]])


def test_a_quantity_that_one_batch_lacks_is_missing_there_and_not_shifted():
    joined = as_scalars(join([vectors(), vectors(packets=np.array([7.0, 8, 9]))]))
    assert np.array_equal(joined.values["packets"], [np.nan] * 6 + [7, 7, 8, 8, 9, 9], equal_nan=True)
    assert np.array_equal(joined.codes[6:], CODES[[0, 0, 1, 1, 2, 2]])
