"""Steered and focused beams, against path lengths that are worked out here in the room's own coordinates."""

import itertools

import numpy as np
import pytest

import controller
from controller.experiments.scan import patterns as scan_patterns
from controller.lab.steering import plane_wave_patterns
from controller.reports.scan.sections import digest_folder
from controller.runs.folder import RunFolder
from controller.runs.records import Measured
from tests.support.labs import results, small_lab

WAVELENGTH_M = 299_792_458 / 5.53e9
CENTRE_M, SOURCE_M = np.array([1.0, 2.0, 0.5]), np.array([0.4, 0.5, 0.7])
QUIET = {"reading_noise_db": 0.0, "noise_floor_dbm": -200}


def lab_of(rows, columns, bits, pitch_m):
    surface = {"rows": rows, "columns": columns, "bits": bits, "pitch_m": [pitch_m, pitch_m]}
    geometry = {"surface_m": CENTRE_M.tolist(), "source_m": SOURCE_M.tolist()}
    return controller.Lab({"surface": surface, "geometry": geometry})


def paths(rows, columns, pitch_m, target_m):
    """The surface faces −y, its columns rise with x, and its rows fall with z."""
    steps = [[column - (columns - 1) / 2, 0, (rows - 1) / 2 - row] for row in range(rows) for column in range(columns)]
    inward, outward = (
        np.linalg.norm(CENTRE_M + pitch_m * np.array(steps) - end, axis=1) for end in (SOURCE_M, target_m)
    )
    return np.exp(-2j * np.pi * (inward + outward) / WAVELENGTH_M) / inward / outward


def toward(azimuth_deg, elevation_deg, distance_m):
    az, el = np.radians([azimuth_deg, elevation_deg])
    return CENTRE_M + distance_m * np.array([np.sin(az) * np.cos(el), -np.cos(az) * np.cos(el), np.sin(el)])


@pytest.mark.parametrize("distance_m", [None, 0.9])
def test_a_wide_surface_with_a_near_source_loses_only_what_its_bits_cost(distance_m, caplog):
    codes = controller.steered_pattern(lab_of(16, 48, 3, 0.027), 25, -15, distance_m=distance_m)
    cascade = paths(16, 48, 0.027, toward(25, -15, distance_m or 1e5))
    share = abs(np.exp(2j * np.pi * codes / 8) @ cascade) / np.abs(cascade).sum()
    assert share >= np.sinc(1 / 8) and not caplog.text


def test_a_focus_on_a_point_is_the_best_of_all_patterns():
    point_m = [1.2, 1.6, 0.3]
    codes = controller.focused_pattern(lab_of(2, 3, 2, 0.09), point_m)
    cascade = paths(2, 3, 0.09, point_m)
    best = np.abs(1j ** np.array(list(itertools.product(range(4), repeat=6))) @ cascade).max()
    assert abs(1j**codes @ cascade) == pytest.approx(best)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"focus_m": [1, 3, 0]}, "not in front of the surface"),
        ({"focus_m": "1,2"}, "three numbers"),
        ({"steer_distance_m": 0}, "above 0"),
        ({"steer_elevation_deg": "80:100:10"}, "from -90 to 90"),
    ],
)
def test_an_aim_that_cannot_be_is_refused(tmp_path, options, cause):
    with pytest.raises(controller.InputError, match=cause):
        controller.scan(lab_of(2, 3, 2, 0.03), None, tmp_path / "scan", dry_run=True, **options)


def test_places_that_the_file_leaves_out_are_named_and_reach_the_report(tmp_path, caplog):
    controller.steered_pattern(small_lab(geometry={"surface_m": [0, 5, 0]}), 20)
    assert "geometry.source_m, so" in caplog.text
    summary = controller.scan(small_lab(), None, tmp_path, steer_deg="0,20", dry_run=True, report=False)
    assert sum("geometry.source_m and geometry.surface_m" in text for text in summary.warnings) == 1


def test_a_scan_over_both_angles_finds_a_near_receiver(tmp_path):
    places = {"surface_m": CENTRE_M.tolist(), "source_m": toward(-10, 0, 0.4).tolist(), "sensors": 1}
    places |= {"sensors_m": [toward(20, -30, 0.5).tolist()], "rician_db": 80, "direct_loss_db": 100}
    places |= {"reference_gain_db": -50, "access_point_m": [0, 0, 0]}
    lab = small_lab(surface={"rows": 10, "columns": 10}, geometry=places, simulation=QUIET)
    aims = {"steer_deg": "0:40:10", "steer_elevation_deg": "-45:15:15", "steer_distance_m": 0.5}
    summary = controller.scan(lab, None, tmp_path, focus_m=places["sensors_m"], dry_run=True, report=False, **aims)
    *beams, focus = results(tmp_path)[1:]
    best = max(beams, key=lambda row: float(row["gain_db"]))
    assert (best["name"], best["steer_deg"], best["steer_elevation_deg"]) == ("steer 20 el -30 at 0.5 m", "20", "-30")
    assert len(beams) == 25 and float(focus["gain_db"]) == pytest.approx(float(best["gain_db"]), abs=0.01)
    perfect_db = 20 * np.log10(np.abs(lab.draw_channels().link("wet/1")[1]).sum())
    assert float(best["gain_db"]) > perfect_db - 2
    (link,) = digest_folder(RunFolder(tmp_path), summary)
    assert [cut.arrays()[0][cut.arrays()[1].argmax()] for cut in link.steering_cuts] == [20, -30]
    assert np.isfinite(link.steering_maps[0].score_db).sum() == 25


def test_a_scan_that_was_begun_with_plane_waves_goes_on_with_them(tmp_path, monkeypatch):
    places = {"surface_m": [0, 0, 0], "source_m": [0.05, -0.1, 0], "access_point_m": [0, -3, 0]}
    lab = small_lab(geometry=places, bench={"capture": False}, simulation={"near_field": False})
    options = {"steer_deg": "-40:40:20", "dry_run": True, "report": False, "resume": True}

    def stop(record):
        if isinstance(record, Measured) and record.entries[0].more.get("steer_deg") == -20:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(scan_patterns, "aimed_patterns", plane_wave_patterns)
        controller.scan(lab, None, tmp_path / "plane", **options)
        with pytest.raises(KeyboardInterrupt):
            controller.scan(lab, None, tmp_path / "resumed", listeners=[stop], **options)
    for name in ("resumed", "spherical"):
        controller.scan(lab, None, tmp_path / name, **options)
    shown = {path.name: [row["pattern"] for row in results(path)] for path in tmp_path.iterdir()}
    assert shown["resumed"] == shown["plane"] != shown["spherical"]
