"""Plans that allow for channel error, against draws of that error made from its definition."""

from dataclasses import replace

import numpy as np
import pytest

from controller.checking.checker import check_plan
from controller.model.channels import Channels
from controller.model.errors import InputError
from controller.model.harvester import Harvester
from controller.model.plan import Slot
from controller.model.problem import Switching
from controller.optimiser.planner import solve
from controller.optimiser.wet.outage import safe_energy_j
from tests.support.problems import STEEP_RECTIFIER, drawn_channels, problem_for, spread_channels

DRAWS = 8000


def unit_errors(rng, *shape):
    return rng.standard_normal((DRAWS, *shape, 2)) @ np.array([1, 1j]) / np.sqrt(2)


def shortfalls(plan, error=0.0, field_variance=0.0, loss_db=0.0):
    """How often each sensor harvests less than it is told to spend."""
    problem, network, rng = plan.problem, plan.problem.network, np.random.default_rng(7)
    direct, cascade = (
        part * (1 + error**0.5 * unit_errors(rng, *part.shape)) for part in problem.channels.arrays("wet")
    )
    direct = direct + field_variance**0.5 * unit_errors(rng, *direct.shape[1:])
    balance_j = np.zeros(direct.shape[:2])
    for slot in plan.slots:
        active_s = slot.duration_s - problem.switching.guard_s
        for sensor, power_w in slot.senders.items():
            balance_j[:, sensor - 1] -= power_w * active_s + network.sensor_circuit_w[sensor - 1] * slot.duration_s
        if slot.kind != "wit":
            fields = direct if slot.codes is None else direct + cascade @ problem.surface.states[slot.codes]
            gains = np.abs(fields @ (np.ones(1) if slot.beam is None else slot.beam)) ** 2
            rf_w = network.source_power_w * gains * 10 ** (-loss_db / 10)
            balance_j += active_s * (
                network.harvester.output_w(rf_w) if network.harvester else network.efficiency * rf_w
            )
    return (balance_j < 0).mean(axis=0)


def allowed(outage):
    return outage + 3 * np.sqrt(outage / DRAWS)


@pytest.mark.parametrize("seed", range(3))
def test_outage_is_kept_at_95_percent_of_the_rate(seed):
    channels = drawn_channels(seed=seed)
    trusting, safe = solve(problem_for(channels)), solve(problem_for(channels, outage=0.05, channel_error=0.01))
    assert np.median(shortfalls(trusting, 0.01)) == pytest.approx(0.5, abs=0.05)
    assert 0.035 < shortfalls(safe, 0.01).max() <= allowed(0.05)
    share = safe.objective_bit_per_hz / trusting.objective_bit_per_hz
    assert share >= 0.95
    assert f"That costs {100 * (1 - share):.1f} %" in safe.notes[-1]


@pytest.mark.parametrize(
    ("antennas", "settings"),
    [
        ({}, {"objective": "max-min", "harvester": STEEP_RECTIFIER}),
        ({}, {"objective": "max-min", "switching": Switching(0.01, 0.02, 0.001), "outage": 0.2}),
        ({"station_antennas": 2, "access_point_antennas": 2}, {"outage": 0.01}),
    ],
)
def test_outage_is_kept_with_the_other_models(antennas, settings):
    channels = spread_channels(16, 3, 1, reference_gain_db=-18, **antennas)
    settings = {"outage": 0.05, "channel_error": 0.03, "noise_dbm": -65} | settings
    plan = solve(problem_for(channels, **settings))
    assert plan.objective_bit_per_hz > 0
    assert settings["outage"] / 3 < shortfalls(plan, 0.03).max() <= allowed(settings["outage"])


@pytest.mark.parametrize("smaller_error", [None, 1e-4])
def test_a_soundings_own_uncertainty_is_used(smaller_error):
    channels, variance = drawn_channels(), 2e-8
    sounded = replace(channels, field_variance=dict.fromkeys(channels.links(), variance))
    plan = solve(problem_for(sounded, outage=0.05, channel_error=smaller_error))
    assert 0.02 < shortfalls(plan, field_variance=variance).max() <= allowed(0.05)
    with pytest.raises(InputError, match="nothing says how wrong these channels may be"):
        solve(problem_for(channels, outage=0.05))


def test_a_margin_covers_that_many_db_and_no_more():
    plan = solve(problem_for(drawn_channels(10, 3), margin_db=2.0))
    assert not shortfalls(plan, loss_db=2.0).any()
    assert shortfalls(plan, loss_db=2.05).all()


@pytest.mark.parametrize("promise", [{"outage": 0.05, "channel_error": 0.01}, {"margin_db": 0.5}])
def test_the_checker_finds_a_promise_that_is_not_kept(promise):
    plan = solve(problem_for(drawn_channels(10, 3)))
    problem = replace(plan.problem, network=replace(plan.problem.network, **promise))
    faults = check_plan(replace(plan, problem=problem))
    assert len(faults) == 3 and all("short of energy" in fault for fault in faults)


def test_several_wet_slots_with_independent_errors_share_out_the_outage():
    """The rectifier gives all or nothing, so a sensor that counts on every slot is short if any one of them fails."""
    rectifier, rng = Harvester(np.array([-10.001, -10.0]), np.array([0.0, 0.5])), np.random.default_rng(0)
    slots = [Slot("wet", 0.2, np.array([code], np.uint8)) for code in range(4)]
    deviation, counted = 1e-3, []
    for clearance in np.linspace(1, 4, 13):  # in standard deviations, from the field at which the rectifier starts
        paths = np.zeros(1, complex), np.full((1, 1), 1e-2 + clearance * deviation + 0j)
        channels = Channels(*paths, *paths, 1.0, field_variance=dict.fromkeys(["wet/1", "wit/1"], 2 * deviation**2))
        (safe_j,) = safe_energy_j(problem_for(channels, harvester=rectifier, outage=0.05), slots)
        fields = paths[1].item() + np.sqrt(2) * deviation * unit_errors(rng, 4)
        harvested_j = 0.2 * rectifier.output_w(np.abs(fields) ** 2).sum(axis=1)
        assert (harvested_j < safe_j * (1 - 1e-9)).mean() <= allowed(0.05)
        counted.append(safe_j)
    assert counted[-1] == pytest.approx(0.8 * 0.5 * 1e-4)
