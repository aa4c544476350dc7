import numpy as np
import pytest

import controller
from tests.support.labs import ANALYSER, GENERATOR, rows, small_lab

ONE = {"sensors": 1}
METERS = {
    "triggered analyser": {"generator": GENERATOR, "meter": ANALYSER},
    "free-running analyser": {"generator": GENERATOR, "meter": ANALYSER | {"trigger": False}},
    "power sensor": {"generator": GENERATOR, "meter": {"kind": "power-sensor", "measure_s": 0.001}},
    "VNA": {"meter": {"kind": "vna", "bandwidth_hz": 1e5}},
}


def sound(lab, folder, **options):
    return controller.sound(lab, folder, dry_run=True, report=False, **options)


def gains(channels, link):
    direct, cascade = channels.link(link)
    return np.abs(direct + 1j ** np.random.default_rng(5).integers(4, size=(50, len(cascade))) @ cascade) ** 2


@pytest.mark.parametrize("bench", METERS)
def test_the_channels_predict_patterns_that_were_never_measured(tmp_path, bench):
    lab = small_lab(geometry=ONE, instruments=METERS[bench], bench={"loss_db": 4}, network={"surface_gain_db": -31})
    summary = sound(lab, tmp_path)
    found, truth = controller.load_channels(tmp_path), lab.draw_channels()
    assert all(link.trusted and link.calibrated for link in summary.sounding)
    for link in ("wet/1", "wit/1"):
        np.testing.assert_allclose(gains(found, link), gains(truth, link), atol=0.04 * gains(truth, link).max())
    assert found.surface_gain == pytest.approx(10**-3.1)
    batched = len({row["time_utc"] for row in rows(tmp_path)}) < summary.readings / 2
    assert batched == ("analyser" in bench)
    if bench == "VNA":
        np.testing.assert_allclose(found.wit_cascade, truth.wit_cascade, rtol=0.05)


def test_the_harvest_gain_is_measured_where_a_wrong_state_table_would_mislead(tmp_path):
    lab = small_lab(geometry=ONE | {"direct_loss_db": 30}, surface={"bits": 1}, simulation={"state_error_deg": 30})
    sound(lab, tmp_path)
    found, true_gain = controller.load_channels(tmp_path), abs(lab.draw_channels().wet_direct[0]) ** 2
    assert found.harvest_gain[0] == pytest.approx(true_gain, rel=0.05)
    assert abs(found.wet_direct[0]) ** 2 != pytest.approx(true_gain, rel=0.5)


def test_an_uncalibrated_sounding_says_so_and_finds_the_shape(tmp_path):
    lab = small_lab(geometry=ONE, instruments={"generator": GENERATOR, "meter": {"driver": "soapy"}})
    truth = lab.changed(geometry={"seed": 3, "reference_gain_db": -16}).draw_channels()
    summary = sound(lab, tmp_path, truth=truth)
    assert any("uncalibrated" in warning for warning in summary.warnings)
    found = controller.load_channels(tmp_path)
    assert "sounded uncalibrated" in " ".join(controller.plan(lab, found).notes)
    assert np.corrcoef(gains(found, "wit/1"), gains(truth, "wit/1"))[0, 1] > 0.999


def test_a_surface_that_does_not_switch_is_not_trusted(tmp_path):
    summary = sound(small_lab(geometry=ONE, simulation={"dead_elements": list(range(12))}), tmp_path)
    assert not any(link.trusted for link in summary.sounding)
    assert any("cannot be trusted" in warning for warning in summary.warnings)


def test_a_link_near_the_noise_floor_is_not_trusted_and_its_plan_says_so(tmp_path):
    lab = small_lab(geometry=ONE)
    direct, cascade = lab.draw_channels().link("wit/1")
    floor_dbm = -10 + 20 * np.log10(abs(direct) + np.abs(cascade).sum()) - 8
    summary = sound(lab.changed(simulation={"noise_floor_dbm": floor_dbm}), tmp_path)
    assert not summary.sounding[1].trusted and "above the noise floor" in summary.sounding[1].warnings[-1]
    notes = " ".join(controller.plan(lab, tmp_path).notes)
    assert "did not trust" in notes and "simulated bench" in notes


def test_a_sounding_and_its_plan_hold_only_for_their_carrier_and_shape(tmp_path):
    lab = small_lab(geometry=ONE)
    sound(lab, tmp_path, links=["wet/1"])
    with pytest.raises(controller.InputError, match="has yet to measure wit/1; continue it with --resume"):
        controller.plan(lab, tmp_path)
    sound(lab, tmp_path, resume=True)
    retuned = lab.changed(network={"carrier_hz": 2.4e9})
    with pytest.raises(controller.InputError, match=r"is 2\.4 GHz, but the channels were sounded at 5\.53 GHz"):
        controller.plan(retuned, tmp_path)
    with pytest.raises(controller.InputError, match="has 6 columns, but the channels were sounded on 4"):
        controller.plan(lab.changed(surface={"rows": 2, "columns": 6}), tmp_path)
    controller.save_plan(controller.plan(lab, tmp_path), tmp_path / "plan.json")
    with pytest.raises(controller.InputError, match=r"in network\.carrier_hz; plan again"):
        controller.run(retuned, tmp_path / "plan.json", tmp_path / "run", dry_run=True)


def test_a_reference_that_changes_by_more_than_drift_is_not_trusted(tmp_path):
    lab = small_lab(geometry=ONE, bench={"capture": False}, simulation={"drift_db_per_s": -10, "noise_floor_dbm": -250})
    (link,) = sound(lab, tmp_path, links=["wet/1"]).sounding
    assert not link.trusted and "the reference pattern changed by" in link.warnings[-1]


def test_the_budget_holds_and_a_dead_element_is_found(tmp_path):
    lab = small_lab(geometry=ONE | {"rician_db": 20}, simulation={"dead_elements": [7]}, bench={"sounding_budget": 70})
    summary = sound(lab, tmp_path)
    assert all(link.readings <= 70 and link.dead_elements == [7] for link in summary.sounding)


def test_a_sounding_does_not_resume_on_another_surface_or_as_a_real_one(tmp_path):
    lab = small_lab(geometry=ONE)
    sound(lab, tmp_path, links=["wet/1"])
    before = (tmp_path / "summary.json").read_bytes()
    with pytest.raises(controller.InputError, match="the surface is not what it was"):
        sound(small_lab(geometry=ONE, surface={"bits": 1}), tmp_path, resume=True)
    with pytest.raises(controller.InputError, match="--dry-run is not what it was"):
        controller.sound(lab, tmp_path, resume=True)
    assert (tmp_path / "summary.json").read_bytes() == before
    moved_on = small_lab(geometry=ONE, bench={"loss_db": 7, "level_dbm": -15})
    assert sound(moved_on, tmp_path, resume=True).status == "complete"


def test_a_row_that_a_power_cut_tore_is_passed_over(tmp_path):
    def stop(done, *_):
        if done == 5:
            raise KeyboardInterrupt

    lab = small_lab(geometry=ONE)
    with pytest.raises(KeyboardInterrupt):
        sound(lab, tmp_path, progress=stop)
    readings = tmp_path / "readings.csv"
    torn = readings.read_bytes()[:-15]
    readings.write_bytes(torn)
    summary = tmp_path / "summary.json"  # as it stood before the row was written
    summary.write_text(summary.read_text().replace('"readings": 6', '"readings": 0'))
    assert controller.load_summary(tmp_path).readings == 5  # the floor, and four patterns
    assert all(link.trusted for link in sound(lab, tmp_path, resume=True).sounding)
    assert readings.read_bytes().startswith(torn)
