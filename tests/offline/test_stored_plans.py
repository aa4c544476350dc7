"""Version 2 of plans, channel files and fitted links opens, whole, in every later release. Never edit the samples."""

import numpy as np
import pytest
import scipy.io

import controller
from controller.checking.checker import check_plan
from controller.formats.plan import plan_json
from tests.support.needs import DATA

STORED = DATA / "version_2"


def test_the_plan_keeps_its_beams_shared_slot_coupling_and_allowances():
    plan = controller.load_plan(STORED / "plan.json")
    network = plan.problem.network
    assert (network.outage, network.channel_error, network.margin_db, network.sharing) == (0.05, 0.01, 0.5, "always")
    assert (plan.slots[0].beam.shape, plan.slots[-1].sensors, plan.upper_bound_bit_per_hz) == ((2,), (1, 2), None)
    assert check_plan(plan) == []
    assert plan_json(plan) == (STORED / "plan.json").read_text(encoding="utf-8")


def test_the_channels_keep_their_antennas_coupling_and_uncertainty():
    channels = controller.load_channels(STORED / "channels.npz")
    planned = controller.load_plan(STORED / "plan.json").problem.channels
    assert set(channels.links()) - set(channels.coupling) == {"wit/2/2"}
    assert channels.field_variance == dict.fromkeys(channels.links(), 1e-9)
    assert (channels.harvest_gain.shape, channels.surface_gain.shape, channels.origin.columns) == ((2, 2), (2, 2), 4)
    reflection = np.array([1, 1j, -1, 1j])
    for link in channels.links():
        assert channels.field(link, reflection) == pytest.approx(planned.field(link, reflection))


def test_the_fitted_link_keeps_its_coupling(tmp_path):
    assert controller.export(STORED / "link.npz", tmp_path / "link.mat") == "link"
    coupling = controller.load_channels(STORED / "channels.npz").coupling["wet/1/1"]
    np.testing.assert_array_equal(scipy.io.loadmat(tmp_path / "link.mat")["scattering"], coupling.scattering)
