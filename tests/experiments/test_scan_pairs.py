"""Scans in which two features meet, each held against the simulated truth."""

import csv

import numpy as np
import pytest

import controller
from controller.bench.readings import Readings
from controller.experiments.scan.repeats import averaged
from controller.reports.scan import text
from controller.reports.scan.digest import digest_scan
from controller.reports.scan.sections import digest_folder
from controller.runs.folder import RunFolder
from tests.support.labs import GENERATOR, results, rows, small_lab, true_gain_db

DRY = {"dry_run": True, "report": False}
QUIET = {"reading_noise_db": 0.0, "noise_floor_dbm": -200}
VNA = {"vna": {"kind": "vna"}}
DMM = {"kind": "dc-meter", "load_ohm": 1e5, "settle_s": 0}
CODES = np.random.default_rng(1).integers(0, 4, (2, 12))


def column(table, name):
    return np.array([float(row[name]) for row in table])


def stop(*_):
    raise KeyboardInterrupt


def cut_power(folder, rows_kept):
    """Leave the folder as a power cut does: the journal ends within a row, and the summary counts no more than it."""
    lines = (folder / "readings.csv").read_bytes().splitlines(keepends=True)
    (folder / "readings.csv").write_bytes(b"".join(lines[: 1 + rows_kept]) + lines[1 + rows_kept][:40])
    summary = controller.load_summary(folder)
    (folder / "summary.json").write_text(summary.to_json())


@pytest.mark.parametrize("repeats", [1, 2])
def test_a_scan_that_was_cut_within_a_sweep_reads_the_frequencies_that_it_lacks(tmp_path, repeats):
    lab = small_lab(instruments=VNA, simulation=QUIET, bench={"repeats": repeats})
    frequencies_hz = np.linspace(5e9, 6e9, 5)
    options = {"frequency_hz": frequencies_hz, "report": False}
    with controller.simulate(lab) as twins:
        with pytest.raises(KeyboardInterrupt):
            controller.scan(twins.lab, CODES, tmp_path, progress=stop, **options)
        cut_power(tmp_path, rows_kept=sum(row["role"] == "floor" for row in rows(tmp_path)) + 2)
        controller.scan(twins.lab, CODES, tmp_path, resume=True, **options)
        shown = np.vstack([np.zeros(12, int), CODES])
        truth = np.array([twins.scene.true_gains("wet/1", shown, each) for each in frequencies_hz]).T
    table = results(tmp_path)
    assert column(table, "frequency_hz") == pytest.approx(np.tile(frequencies_hz, 3))
    assert column(table, "gain_db") == pytest.approx(10 * np.log10(truth).ravel(), abs=0.01)


def test_a_rectifier_s_curve_through_a_lossy_cable_is_against_the_level_that_arrives(tmp_path):
    """The link is a cable: all of its gain is in the direct path, and it loses 6 dB."""
    (tmp_path / "true.csv").write_text("level_dbm,efficiency\n-30,10\n-20,30\n-5,60\n")
    lab = small_lab(
        instruments={"generator": GENERATOR | {"max_level_dbm": 0}, "dmm": DMM},
        network={"harvester": str(tmp_path / "true.csv")},
        bench={"loss_db": 6},
        simulation=QUIET,
    )
    one, nothing = np.ones(2, complex), np.zeros((2, 12), complex)
    cable = controller.Channels(
        wet_direct=one, wet_cascade=nothing, wit_direct=one, wit_cascade=nothing, surface_gain=0.0
    )
    controller.scan(lab, None, tmp_path / "scan", level_dbm="-20:0:5", truth=cable, **DRY)
    curve = small_lab(network={"harvester": str(tmp_path / "scan" / "harvester.csv")}).harvester
    assert curve.level_dbm == pytest.approx([-26, -21, -16, -11, -6], abs=0.01)
    assert curve.efficiency == pytest.approx(np.interp(curve.level_dbm, [-30, -20, -5], [0.1, 0.3, 0.6]), rel=0.03)


def test_a_resumed_scan_with_repeats_averages_each_pattern_with_itself(tmp_path):
    lab, patterns = small_lab(simulation=QUIET, bench={"repeats": 3}), np.random.default_rng(2).integers(0, 4, (6, 12))
    with pytest.raises(KeyboardInterrupt):
        controller.scan(lab.changed(bench={"capture": False}), patterns, tmp_path, progress=stop, **DRY)
    controller.scan(lab, patterns, tmp_path, resume=True, **DRY)
    truth_db = [true_gain_db(lab, "wet/1", codes) for codes in [[0] * 12, *patterns]]
    assert column(results(tmp_path), "gain_db") == pytest.approx(truth_db, abs=0.01)


def test_a_mean_is_only_a_bound_if_one_of_its_repeats_is():
    level_db = np.array([-30.0, -20, -20, -20, -20, 0])
    readings = Readings("wet/1", np.full(6, 5e9), level_db, "dBm", 0.0, 0.0, {}, limits_db=(-30.0, 0.0))
    means = averaged(readings, 2)
    assert (means.at_most.tolist(), means.at_least.tolist()) == ([True, False, False], [False, False, True])


def test_a_bound_on_one_link_leaves_another_ranked_by_its_gains(tmp_path):
    (tmp_path / "results.csv").write_text(
        "name,pattern,link,frequency_hz,level_dbm,power_dbm,gain_db,dc_power_w,at_least_dbm\n"
        "a,0x1,wet/1,5e9,0,-9,-9,1e-5,\nb,0x2,wet/1,5e9,0,,,4e-5,-5\n"
        "a,0x1,wit/1,5e9,0,-40,-40,,\nb,0x2,wit/1,5e9,0,-50,-50,,\n"
    )
    best = [link.ranking[0].best for link in digest_scan(tmp_path / "results.csv", [], 5e9)]
    assert [(row.name, row.score.value[0]) for row in best] == [("b", "DC power"), ("a", "gain")]


def test_a_report_restores_the_one_row_that_the_table_lacks(tmp_path):
    controller.scan(small_lab(), CODES, tmp_path, **DRY)
    whole = (tmp_path / "results.csv").read_bytes()
    (tmp_path / "results.csv").write_bytes(b"".join(whole.splitlines(keepends=True)[:-1]))
    controller.write_report(tmp_path, plots=False)
    assert (tmp_path / "results.csv").read_bytes() == whole


def test_a_table_whose_columns_were_moved_keeps_its_axes_in_the_report_and_in_fit(tmp_path):
    lab = small_lab(positioners={"table": {"driver": "rotctld", "settle_s": 0}})
    summary = controller.scan(lab, CODES, tmp_path, position={"azimuth_deg": [0, 10]}, **DRY)
    before, table = digest_folder(RunFolder(tmp_path), summary), results(tmp_path)
    (tmp_path / "readings.csv").unlink()
    with (tmp_path / "results.csv").open("w", newline="", encoding="utf-8-sig") as file:
        writer = csv.DictWriter(file, sorted(table[0]), quoting=csv.QUOTE_ALL)
        writer.writeheader()
        writer.writerows(table)
    after = digest_folder(RunFolder(tmp_path), summary)
    assert "azimuth" in text.best_line(after[0]) and text.link_json(after[0]) == text.link_json(before[0])
    with pytest.raises(controller.InputError, match="azimuth_deg"):
        controller.fit(tmp_path / "results.csv", 12, 2)
