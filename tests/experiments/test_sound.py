import numpy as np
import pytest

import controller
from tests.support.coupled_link import FULLWAVE, fullwave_lab
from tests.support.labs import ANALYSER, GENERATOR, dc_lab, rows, small_lab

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
    with pytest.raises(controller.InputError, match=r"is 2\.4 GHz, but the channels were sounded at 5\.53 GHz"):
        controller.run(retuned, tmp_path / "plan.json", tmp_path / "run", dry_run=True)


def test_a_reference_that_changes_by_more_than_drift_is_not_trusted(tmp_path):
    drift = {"drift_db_per_s": -10, "seconds_per_pattern": 0.02, "noise_floor_dbm": -250}
    lab = small_lab(geometry=ONE, bench={"capture": False}, simulation=drift)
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


def test_an_uncalibrated_link_has_the_geometrys_mean_strength_whatever_the_seed(tmp_path):
    lab = small_lab(geometry=ONE, instruments={"generator": GENERATOR, "meter": {"driver": "soapy"}})
    sound(lab, tmp_path, links=["wit/1"])
    strength = np.sum(np.abs(np.load(tmp_path / "links" / "wit-1.npz")["cascade"]) ** 2)
    draws = [lab.changed(geometry={"seed": seed}).draw_channels().wit_cascade for seed in range(400)]
    assert strength == pytest.approx(np.sum(np.abs(draws) ** 2) / 400, rel=0.04)
    assert strength != pytest.approx(np.sum(np.abs(draws[lab.settings.geometry.seed]) ** 2), rel=0.01)


def test_a_plan_for_a_sounded_coupled_surface_passes_its_run(tmp_path):
    lab, truth = fullwave_lab(tmp_path, (8, 8), 2), controller.load_channels(FULLWAVE / "8x8_pitch0.5_0.npz")
    sound(lab, tmp_path / "sound", truth=truth, links=["wet/1"])
    summary = sound(lab, tmp_path / "sound", truth=truth, resume=True)
    assert [(link.model, link.trusted) for link in summary.sounding] == [("coupled", True)] * 4
    plan = controller.plan(lab, tmp_path / "sound")
    assert controller.run(lab, plan, tmp_path / "run", dry_run=True, truth=truth, report=False).passed
    with pytest.raises(controller.InputError, match="is of 8 × 8 elements, but the surface has 3 × 4"):
        sound(small_lab(), tmp_path / "other", coupling=tmp_path / "sound")
    with pytest.raises(controller.InputError, match=r"was fitted at 5\.53 GHz, but the carrier is 2\.4 GHz"):
        sound(lab.changed(network={"carrier_hz": 2.4e9}), tmp_path / "other", coupling=tmp_path / "sound")


@pytest.mark.parametrize("bench", ["triggered analyser", "VNA"])
def test_each_antenna_is_a_link_and_only_a_vna_gives_their_phases(tmp_path, bench):
    antennas = {"station_antennas": 2, "access_point_antennas": 2}
    lab = small_lab(geometry=antennas, instruments=METERS[bench], network={"element_circuit_w": 0})
    summary = sound(lab, tmp_path / "sound")
    assert [link.link for link in summary.sounding[:3]] == ["wet/1/1", "wet/1/2", "wet/2/1"]
    found = controller.load_channels(tmp_path / "sound")
    assert found.origin.wet_phases_unknown == found.origin.wit_phases_unknown == (bench != "VNA")
    plan = controller.plan(lab, found)
    sending = max(np.count_nonzero(slot.beam) for slot in plan.slots if slot.beam is not None)
    assert sending == (2 if bench == "VNA" else 1)
    assert bench == "VNA" or all(len(slot.senders) <= 1 for slot in plan.slots)
    assert controller.run(lab, plan, tmp_path / "run", dry_run=True, report=False).passed


def test_the_stored_uncertainty_is_of_the_size_of_the_true_error(tmp_path):
    lab = small_lab(geometry={"sensors": 3}, instruments=METERS["power sensor"], simulation={"reading_noise_db": 0.3})
    summary = sound(lab, tmp_path)
    found, truth = controller.load_channels(tmp_path), lab.draw_channels()
    sigmas = []
    for link in summary.sounding:
        reflection = lab.surface.reflection(controller.named_pattern(lab, link.best_pattern))
        error = abs(found.field(link.link, reflection)) - abs(truth.field(link.link, reflection))
        sigmas.append(error / np.sqrt(found.field_variance[link.link] / 2))
    assert 0.3 < np.sqrt(np.mean(np.square(sigmas))) < 2
    careful = controller.plan(lab.changed(network={"outage": 0.05}), found)
    assert careful.slots[-1].tx_power_w != controller.plan(lab, found).slots[-1].tx_power_w


@pytest.mark.parametrize("threshold_db", [-40, -11], ids=["all readings", "half below the threshold"])
def test_a_dc_meter_alone_sounds_a_link_to_a_sensor(tmp_path, threshold_db):
    lab = dc_lab(tmp_path, threshold_db, 5)
    (link,) = sound(lab, tmp_path / "sound", links=["wet/1"]).sounding
    assert link.trusted and link.calibrated
    found, truth = np.load(tmp_path / "sound" / "links" / "wet-1.npz"), lab.draw_channels()
    np.testing.assert_allclose(np.abs(found["cascade"]), np.abs(truth.wet_cascade[0]), rtol=0.1)
    assert link.harvest_db == pytest.approx(20 * np.log10(abs(truth.wet_direct[0])), abs=1)


@pytest.mark.parametrize(("levels_db", "remedy"), [((3, 20), "raise level_dbm"), ((-40, -4), "lower level_dbm")])
def test_a_rectifier_out_of_its_range_is_named(tmp_path, levels_db, remedy):
    (link,) = sound(dc_lab(tmp_path, *levels_db), tmp_path / "sound", links=["wet/1"]).sounding
    assert not link.trusted and remedy in link.warnings[0] and "rectifier" in link.warnings[0]


def test_a_dc_meter_needs_a_curve_and_a_rectifier(tmp_path):
    lab = dc_lab(tmp_path, -40, 5)
    with pytest.raises(controller.InputError, match="has only a DC meter for wit/1"):
        sound(lab, tmp_path / "all")
    with pytest.raises(controller.InputError, match="needs the rectifier's curve"):
        sound(lab.changed(network={"harvester": None}), tmp_path / "bare", links=["wet/1"])


def test_focus_leaves_the_best_pattern_on_the_board(tmp_path):
    lab = small_lab(geometry=ONE, surface={"bits": 1})
    every_pattern = (np.arange(4096)[:, None] >> np.arange(12)) & 1
    gains_db = 20 * np.log10(np.abs(lab.draw_channels().field("wit/1", 1.0 - 2 * every_pattern)))
    with controller.simulate(lab) as twins:
        for resume in (False, True):
            (link,) = controller.focus(twins.lab, tmp_path, "wit/1", resume=resume, report=False).sounding
            assert np.array_equal(twins.scene.latched()[0], every_pattern[gains_db.argmax()])
            assert np.array_equal(twins.scene.latched()[0], controller.named_pattern(lab, link.best_pattern))
            controller.make_safe(twins.lab)
    assert link.gain_over_all_zero_db == pytest.approx(gains_db.max() - gains_db[0], abs=0.3)


def test_an_uncalibrated_coupled_link_is_stored_on_one_scale(tmp_path):
    radio = {"generator": GENERATOR, "meter": {"driver": "soapy"}}
    lab = small_lab(geometry=ONE, instruments=radio, surface={"rows": 4}, simulation={"coupling_db": -13})
    summary = sound(lab, tmp_path)
    assert [(each.model, each.calibrated) for each in summary.sounding] == [("coupled", False)] * 2
    channels = controller.load_channels(tmp_path)
    for sounded in summary.sounding:
        link = channels.whole_link(sounded.link)
        read = [row for row in rows(tmp_path) if row["link"] == sounded.link and row["pattern"].startswith("0x")]
        codes = np.array([controller.named_pattern(lab, row["pattern"]) for row in read])
        expected = 10 ** ((np.array([float(row["power_dbfs"]) for row in read]) + sounded.scale_db) / 10)
        assert abs(sounded.scale_db) > 10
        np.testing.assert_allclose(np.abs(link.field(1j**codes)) ** 2, expected, atol=0.05 * expected.max())
        assert abs(link.field(1j**link.measured.codes)) ** 2 == pytest.approx(link.measured.gain, rel=0.05)
