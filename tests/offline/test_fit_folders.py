"""`fit` on a job's folder gives that job's result, whatever its meter was."""

import numpy as np
import pytest

import controller
from controller.cli import main
from controller.formats.fitted import read_link
from controller.formats.pattern import format_pattern
from tests.support import near_field
from tests.support.coupled_link import FULLWAVE, fullwave_lab
from tests.support.labs import GENERATOR, dc_lab, rows, small_lab

ONE = {"sensors": 1}
QUIET = {"dry_run": True, "report": False}
VNA = {"meter": {"kind": "vna", "bandwidth_hz": 1e5}}


def assert_fit_is_the_jobs(folder, sounded, bits):
    fit = controller.fit(folder, link=sounded.link)
    stored = read_link(folder / "links" / f"{sounded.link.replace('/', '-')}.npz")
    assert fit.cascade == pytest.approx(stored.cascade, rel=1e-9) and fit.direct == pytest.approx(stored.direct)
    assert (fit.model, fit.trusted, list(fit.warnings)) == (sounded.model, sounded.trusted, sounded.warnings)
    assert format_pattern(fit.measured_codes, bits) == sounded.best_pattern
    return fit


def test_a_vnas_phase_is_kept(tmp_path):
    lab = small_lab(geometry=ONE, surface={"rows": 8, "columns": 8}, instruments=VNA, bench={"loss_db": 3})
    truth = lab.draw_channels().wet_cascade[0]
    (sounded,) = controller.focus(lab, tmp_path / "focus", **QUIET).sounding
    assert sounded.readings < 2 * 64 and assert_fit_is_the_jobs(tmp_path / "focus", sounded, 2).trusted
    controller.scan(lab, "random:90", tmp_path / "scan", **QUIET)
    journal = controller.fit(tmp_path / "focus" / "readings.csv", 64, 2, source_dbm=-13)
    for fit in (journal, controller.fit(tmp_path / "scan")):
        assert fit.trusted and fit.cascade == pytest.approx(truth, abs=0.05 * np.abs(truth).mean())


def test_a_bound_is_stored_and_fitted_as_a_bound(tmp_path):
    lab, folder = dc_lab(tmp_path, -11, 5), tmp_path / "sound"  # half of the random patterns are below its threshold
    (sounded,) = controller.sound(lab, folder, links=["wet/1"], **QUIET).sounding
    dark = [row for row in rows(folder) if float(row["dc_power_w"]) == 0]
    assert len(dark) > 15 and all(row["at_most_dbm"] and not row["power_dbm"] for row in dark)
    assert_fit_is_the_jobs(folder, sounded, 2)
    controller.scan(lab, "random:130", tmp_path / "scan", links=["wet/1"], **QUIET)
    for fit in (controller.fit(folder / "readings.csv", 12, 2, source_dbm=30), controller.fit(tmp_path / "scan")):
        assert fit.trusted and np.abs(fit.cascade) == pytest.approx(np.abs(lab.draw_channels().wet_cascade[0]), rel=0.1)


def test_line_of_sight_is_fitted_again_with_the_folders_geometry(tmp_path):
    lab = near_field.room_lab(bench={"sounding_budget": 128})
    (sounded,) = controller.focus(lab, tmp_path, truth=near_field.stored_room(0), **QUIET).sounding
    assert assert_fit_is_the_jobs(tmp_path, sounded, 1).model == "line-of-sight"


def test_a_coupled_link_starts_from_the_coupling_that_the_job_had(tmp_path):
    lab, truth = fullwave_lab(tmp_path, (8, 8), 2), controller.load_channels(FULLWAVE / "8x8_pitch0.5_0.npz")
    known = FULLWAVE.parent / "version_2" / "coupling.npz"
    (sounded,) = controller.focus(lab, tmp_path / "focus", truth=truth, coupling=known, **QUIET).sounding
    assert assert_fit_is_the_jobs(tmp_path / "focus", sounded, 2).model == "coupled"


def test_an_uncalibrated_links_figures_are_the_meters_own_whatever_the_geometry(tmp_path, capsys):
    lab = small_lab(geometry=ONE, instruments={"generator": GENERATOR, "meter": {"driver": "soapy"}})
    other, folder = lab.changed(geometry={"reference_gain_db": -50}), tmp_path / "sound"
    sounded = controller.sound(other, folder, truth=lab.draw_channels(), **QUIET).sounding[0]
    best = [float(row["power_dbfs"]) for row in rows(folder) if (row["link"], row["role"]) == ("wet/1", "best")]
    assert sounded.measured_best_db == pytest.approx(np.median(best), abs=0.01)
    assert sounded.predicted_best_db == pytest.approx(np.median(best), abs=0.3)
    channels = controller.load_channels(folder)
    kept = channels.measured["wet/1"]
    assert kept.gain == pytest.approx(abs(channels.field("wet/1", lab.surface.reflection(kept.codes))) ** 2, rel=0.1)
    assert main(["fit", str(folder), "--link", "wet/1"]) == 0
    said = capsys.readouterr().out
    assert f"at {np.median(best):.2f} dBFS" in said and "gain" not in said and "dBm" not in said


def test_fit_replaces_nothing_that_it_reads_and_drops_no_option(tmp_path, capsys):
    controller.focus(small_lab(geometry=ONE), tmp_path, **QUIET)
    for name in ("readings.csv", "links/wet-1.npz", "summary.json"):
        before = (tmp_path / name).read_bytes()
        assert main(["fit", str(tmp_path), "-o", str(tmp_path / name), "--force"]) == 2
        assert (tmp_path / name).read_bytes() == before
    for option in (["--frequency-hz", "2.4e9"], ["--level-dbm", "-20"], ["--position", "azimuth_deg=3"]):
        assert main(["fit", str(tmp_path), *option]) == 2
    log = tmp_path / "log.csv"
    log.write_text("pattern,power_dbm\n" + "".join(f"0x{n:X},{-40 - n}\n" for n in range(16)))
    assert main(["fit", str(log), "--elements", "4", "--bits", "1", "--frequency-hz", "5.5e9"]) == 2
    assert "--frequency-hz found no column of frequencies" in capsys.readouterr().err
