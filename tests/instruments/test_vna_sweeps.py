"""A VNA's sweep over frequency, against a planted cable whose loss and phase tell every frequency apart."""

import numpy as np
import pytest

from drivers.errors import DeviceError, SettingsError
from drivers.interfaces import SweepingMeter
from tests.support.instrument_bench import CARRIER_HZ, CASCADE, DIRECT, LEVEL_DBM, WEAK, InstrumentBench, true_s21

VNAS = ["keysight-pna", "keysight-ena", "rs-znb"]
AXES_HZ = {
    "even": np.linspace(800e6, 1e9, 41),
    "uneven": np.array([433e6, 868e6, 900e6, 910e6, 920e6, 2.45e9]),
    "one": np.array([2.45e9]),
    "many segments": np.geomspace(5e8, 3e9, 450).round(),
    "more points than an ENA has": 5e8 + 1e6 * np.arange(1602),
}


def cable(frequency_hz):
    return np.sqrt(CARRIER_HZ / frequency_hz) * np.exp(-2j * np.pi * 7e-9 * (frequency_hz - CARRIER_HZ))


@pytest.fixture
def bench():
    def response(reflection, ages_s, frequency_hz, position):
        return (DIRECT + reflection @ CASCADE) * cable(frequency_hz)

    with InstrumentBench("vna", "vna", response, reading_noise_db=0, noise_floor_dbm=-200) as bench:
        bench.show(WEAK)
        yield bench


def switched_on(vna):
    vna.configure_meter(CARRIER_HZ)
    vna.configure_source(CARRIER_HZ, LEVEL_DBM)
    vna.set_output(True)
    return vna


@pytest.mark.parametrize("family", VNAS)
def test_a_sweep_gives_s21_at_each_frequency_and_then_goes_back(bench, family, caplog):
    vna = switched_on(bench.open("vna", "vna", dialect=family, bandwidth_hz=1e5))
    assert isinstance(vna, SweepingMeter)
    for axis_hz in AXES_HZ.values():
        readings, s21 = vna.sweep(axis_hz), true_s21(WEAK) * cable(axis_hz)
        assert [reading.s21 for reading in readings] == pytest.approx(s21, rel=1e-5)
        assert [reading.level_db for reading in readings] == pytest.approx(LEVEL_DBM + 20 * np.log10(abs(s21)))
        assert vna.read().s21 == pytest.approx(true_s21(WEAK), rel=1e-5)
    assert not caplog.text


@pytest.mark.parametrize(("axis", "sweeps"), [("even", 1), ("uneven", 1), ("many segments", 2)])
def test_an_axis_takes_as_few_sweeps_as_the_vna_allows(bench, axis, sweeps):
    heard = bench.serve_altered("vna", "keysight-ena", bandwidth_hz=1e5)
    switched_on(bench.connect("vna")).sweep(AXES_HZ[axis])
    assert heard.count("TRIG:SING") == sweeps


def test_a_dialect_with_no_sweep_commands_steps_through_the_axis(bench, tmp_path):
    (tmp_path / "ours.toml").write_text("[rs-znb]\nlinear_sweep = []\nsegment_sweep = []")
    bench.serve_altered("vna", "rs-znb", dialect_file=tmp_path / "ours.toml", bandwidth_hz=1e5)
    readings = switched_on(bench.connect("vna")).sweep(AXES_HZ["uneven"])
    assert [reading.s21 for reading in readings] == pytest.approx(true_s21(WEAK) * cable(AXES_HZ["uneven"]), rel=1e-5)


@pytest.mark.parametrize("axis_hz", [[2e9, 1e9], [1e9, 1e9], [0, 1e9], [1e9, np.inf], [np.nan]])
def test_an_axis_must_rise(bench, axis_hz):
    with pytest.raises(SettingsError, match="must be positive, and rise"):
        switched_on(bench.open("vna", "vna")).sweep(axis_hz)


def test_an_axis_that_the_vna_moved_in_silence_gives_no_readings(bench):
    bench.serve_altered("vna", "keysight-pna", lambda line, reply: b"1e9,1.5e9" if line == "SENS1:X?" else reply)
    with pytest.raises(DeviceError, match="Check that it covers them"):
        switched_on(bench.connect("vna")).sweep([1e9, 2e9])


@pytest.mark.parametrize("family", VNAS)
def test_after_a_rejected_axis_a_reading_is_at_the_carrier_again(bench, family):
    vna = switched_on(bench.open("vna", "vna", dialect=family))
    with pytest.raises(DeviceError, match="-222"):
        vna.sweep([1e9, 200e9])
    assert vna.read().s21 == pytest.approx(true_s21(WEAK), rel=1e-5)
