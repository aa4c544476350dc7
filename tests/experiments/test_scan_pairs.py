"""Scans in which two features meet, each held against the simulated truth."""

import numpy as np
import pytest

import controller
from tests.support.labs import GENERATOR, results, rows, small_lab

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
