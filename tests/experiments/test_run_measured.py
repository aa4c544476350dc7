"""`run` and `export` on a plan whose gains were measured, where the links' models are wrong."""

from dataclasses import replace

import numpy as np
import pytest

import controller
from controller.model.channels import Origin
from controller.model.measured import MeasuredPattern
from tests.support.labs import ANALYSER, small_lab

TABLES = {"surface": {"rows": 4, "columns": 6}, "geometry": {"sensors": 1}, "bench": {"max_play_s": 0}}


def overruled(lab):
    """The lab's channels with models that are right only in their strength, and the true best patterns as measured."""
    truth, rng, measured = lab.draw_channels(), np.random.default_rng(0), {}
    for link, slot in zip(truth.links(), controller.plan(lab).slots[1:], strict=True):
        measured[link] = MeasuredPattern(slot.codes, abs(truth.field(link, 1j**slot.codes)) ** 2, True)
    turns = np.exp(2j * np.pi * rng.random(truth.elements))
    return replace(
        truth, wet_cascade=truth.wet_cascade * turns, wit_cascade=truth.wit_cascade * turns, measured=measured
    )


def run(lab, plan, folder, **options):
    return controller.run(lab, plan, folder, dry_run=True, report=False, **options)


@pytest.mark.parametrize("calibrated", [True, False])
def test_a_run_passes_on_the_measured_gains_and_says_so(tmp_path, calibrated):
    lab = small_lab(**TABLES) if calibrated else small_lab(**TABLES, instruments={"meter": ANALYSER})
    channels = overruled(lab)
    summary = run(lab, controller.plan(lab, channels), tmp_path / "measured")
    assert summary.passed, summary.validation.failures
    notes = " ".join(summary.validation.notes)
    assert "read the gain of wet/1 in slot 2, wit/1 in slot 3" in notes
    assert ("rest on the plan's own levels" in notes) != calibrated
    assert any("sets the scale" in text for text in summary.validation.not_measured) != calibrated
    assert "read the gain of wet/1" in controller.write_report(tmp_path / "measured", plots=False).read_text("utf-8")
    assert not run(lab, controller.plan(lab, replace(channels, measured={})), tmp_path / "model").passed


@pytest.mark.parametrize("calibrated", [True, False])
def test_a_changed_room_fails_and_the_poor_model_blames_no_antenna(tmp_path, calibrated):
    lab = small_lab(**TABLES) if calibrated else small_lab(**TABLES, instruments={"meter": ANALYSER})
    channels = overruled(lab)
    changed = replace(lab.draw_channels(), wit_cascade=channels.wit_cascade)
    summary = run(lab, controller.plan(lab, channels), tmp_path, truth=changed)
    (cause,) = summary.validation.causes
    assert summary.passed is False and "no longer reads on wit/1 as it did in the sounding" in cause


def test_a_dry_run_on_an_overruled_model_is_warned_of(tmp_path, caplog):
    lab = small_lab(**TABLES)
    channels = overruled(lab)
    run(lab, controller.plan(lab, channels), tmp_path, truth=channels)
    assert "the simulation follows the model of wet/1, wit/1, which the meter contradicted" in caplog.text


def test_a_stored_plan_keeps_its_origin_and_doubts_a_fit_only_where_it_rests_on_it(tmp_path):
    lab = small_lab(**TABLES, network={"element_circuit_w": 0})
    origin = Origin(lab.settings.network.carrier_hz, 6, untrusted=True, uncalibrated=True)
    channels = replace(overruled(small_lab(**TABLES)), origin=origin)
    plan = controller.plan(lab, channels)
    assert "did not trust" not in " ".join(plan.notes)
    partly = replace(channels, measured={"wet/1": channels.measured["wet/1"]})
    assert "did not trust" in " ".join(controller.plan(lab, partly).warnings)
    controller.save_plan(plan, tmp_path / "plan.json")
    assert controller.load_plan(tmp_path / "plan.json").problem.channels.origin == origin
