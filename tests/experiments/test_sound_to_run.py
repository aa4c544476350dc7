"""From `sound` through `plan` to a passing `run`, on links that once misled the estimator."""

import numpy as np
import pytest

import controller
from tests.support.cavity import CAVITIES, CavityLink
from tests.support.coupled_link import fullwave_lab
from tests.support.labs import rows
from tests.support.needs import DATA

QUIET = {"dry_run": True, "report": False}


def test_six_linear_links_stay_linear_through_a_stop_and_a_resume(tmp_path):
    given = DATA / "inputs" / "linear_256"
    lab, truth = controller.load_lab(given / "lab.toml"), controller.load_channels(given / "truth.npz")

    def stop(done, *_):
        if done > 200:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        controller.sound(lab, tmp_path / "sound", truth=truth, progress=stop, **QUIET)
    summary = controller.sound(lab, tmp_path / "sound", truth=truth, resume=True, **QUIET)
    assert [(link.model, link.trusted) for link in summary.sounding] == [("linear", True)] * 6
    assert not (tmp_path / "sound" / "coupling.npz").exists()
    assert controller.run(lab, controller.plan(lab, tmp_path / "sound"), tmp_path / "run", truth=truth, **QUIET).passed


def test_a_plan_for_a_reverberant_room_plays_the_patterns_that_the_meter_found(tmp_path):
    lab, path = fullwave_lab(tmp_path, (8, 8), 1, geometry={"sensors": 1}), CAVITIES / "returned0.3_0.npz"
    truth, link = controller.load_channels(path), CavityLink(np.load(path)["scattering"], lab.surface.states)
    summary = controller.sound(lab, tmp_path / "sound", truth=truth, **QUIET)
    assert all(each.found_by == "meter" and "reverberant" in each.doubts for each in summary.sounding)
    assert len(rows(tmp_path / "sound")) <= 2 * 16 * 64
    plan = controller.plan(lab, tmp_path / "sound")
    (wet,) = (slot for slot in plan.slots if slot.kind == "wet")
    assert link.gain_db(wet.codes) > link.best_gain_db() - 0.6
    assert controller.run(lab, plan, tmp_path / "run", truth=truth, **QUIET).passed
