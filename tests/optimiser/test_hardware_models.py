"""Switching time, measured rectifiers and fairness."""

import itertools
import re
from dataclasses import replace

import numpy as np
import pytest

from controller.checking.delivery import slot_gains
from controller.model.errors import InputError
from controller.model.problem import Switching
from controller.optimiser.planner import solve
from tests.support.problems import (
    EXPECTED,
    LOSSY_STATES,
    STEEP_RECTIFIER,
    drawn_channels,
    p2110b,
    problem_for,
    reference_problem,
    spread_channels,
    with_dead_link,
    with_sensors,
)

SLOW_BOARD = Switching(guard_s=0.022, min_slot_s=0.022, tick_s=0.001)


def count(plan, kind):
    return sum(slot.kind == kind for slot in plan.slots)


def test_with_no_model_set_the_plan_is_the_papers_and_takes_the_fast_path(monkeypatch):
    def slots(plan):
        return [(slot.duration_s, slot.tx_power_w, slot.codes is None or slot.codes.tolist()) for slot in plan.slots]

    for slow_path in (
        "optimiser.timing.times._ConvexTimes",
        "patterns.links.Links.mixed_beams",
        "optimiser.wet.patterns.ServedSearch",
    ):
        monkeypatch.delattr(f"controller.{slow_path}")
    neutral = {"weights": 1.0, "min_rate_bit_per_hz": 0.0, "max_tx_power_w": np.inf, "wet_patterns": 1}
    for case in EXPECTED:
        assert slots(solve(reference_problem(case, **neutral))) == slots(solve(reference_problem(case)))


def test_sum_rate_starves_spread_sensors():
    plan = solve(reference_problem("spread"))
    assert plan.objective_bit_per_hz >= 0.999 * 4.930
    assert plan.rates_bit_per_hz.min() < 0.03 * plan.objective_bit_per_hz


def test_max_min_serves_spread_sensors():
    problem = reference_problem("spread", objective="max-min")
    assert solve(problem).rates_bit_per_hz.min() >= 1.16
    assert solve(problem, "lc").objective_bit_per_hz == pytest.approx(0.465, abs=1e-3)


def test_max_min_serves_spread_sensors_through_a_measured_rectifier():
    problem = reference_problem("spread", objective="max-min", harvester=p2110b())
    assert solve(problem).rates_bit_per_hz.min() >= 0.94
    assert solve(problem, "lc").objective_bit_per_hz == 0


def test_one_pattern_is_shaped_for_all_the_sensors():
    plan = solve(reference_problem("spread", objective="max-min", wet_patterns=1))
    assert count(plan, "wet") == 1
    assert plan.objective_bit_per_hz > 1.1


def test_max_min_rates_follow_the_weights():
    weights = np.array([1, 2, 4, 0.5])
    plan = solve(reference_problem("spread", objective="max-min", weights=weights))
    assert plan.rates_bit_per_hz == pytest.approx(weights * plan.objective_bit_per_hz, rel=1e-4)


@pytest.mark.parametrize("switching", [None, SLOW_BOARD, Switching(tick_s=0.02)])
def test_minimum_rates_are_met(switching):
    plan = solve(reference_problem("spread", switching=switching, min_rate_bit_per_hz=0.6))
    assert 0.6 <= plan.rates_bit_per_hz.min() < 0.7
    assert plan.rates_bit_per_hz.max() > 1.5


def test_minimum_rates_out_of_reach_are_refused_with_the_reachable_share():
    with pytest.raises(InputError, match=r"about 5[89](\.\d)? % of them is the most"):
        solve(reference_problem("spread", min_rate_bit_per_hz=2))
    with pytest.raises(InputError, match="use method auto"):
        solve(reference_problem("spread", min_rate_bit_per_hz=1), "lc")
    with pytest.raises(InputError, match="switching times"):
        solve(reference_problem("spread", min_rate_bit_per_hz=1.175, switching=Switching(min_slot_s=0.2)))
    with pytest.raises(InputError, match="cannot be served at all"):
        solve(problem_for(with_dead_link(drawn_channels(), "wit", 2), min_rate_bit_per_hz=0.1))


def test_transmit_power_is_capped():
    plan = solve(reference_problem("default", max_tx_power_w=2e-6))
    assert max(slot.tx_power_w or 0 for slot in plan.slots) == pytest.approx(2e-6)


def test_a_fast_board_loses_next_to_nothing():
    problem = reference_problem("default")
    plan = solve(replace(problem, switching=Switching(1e-5, 2e-4, 4e-6)))
    assert 0.9995 < plan.objective_bit_per_hz / solve(problem).objective_bit_per_hz < 1


def test_a_slot_that_is_not_worth_its_overhead_is_dropped_and_named():
    plan = solve(reference_problem("spread", switching=SLOW_BOARD))
    assert [slot.sensor for slot in plan.slots] == [None, 2, 4]
    assert re.match("Sensors 1, 3 get no rate: dropped.*23 ms", plan.notes[0])
    every = solve(reference_problem("spread", switching=SLOW_BOARD, min_rate_bit_per_hz=1e-3))
    assert count(every, "wit") == 4
    assert every.objective_bit_per_hz < plan.objective_bit_per_hz


@pytest.mark.parametrize("seed", [22, 23, 33])
def test_leaving_sensors_out_beforehand_gives_no_better_plan(seed):
    channels = spread_channels(64, 5, seed, reference_gain_db=-30)

    def objective(sensors):
        settings = {"switching": Switching(0.022, 0.03), "block_s": 0.4}
        return solve(problem_for(with_sensors(channels, list(sensors)), LOSSY_STATES, **settings)).objective_bit_per_hz

    fewer = [objective(sensors) for size in (1, 2) for sensors in itertools.combinations(range(5), size)]
    assert objective(range(5)) >= 0.999 * max(fewer)


def test_a_sensor_that_cannot_run_for_the_shortest_slot_does_not_loosen_the_bound():
    settings = {"weights": [1, 1000], "sensor_circuit_w": [1e-6, 3e-3], "element_circuit_w": 0.0}
    plan = solve(problem_for(drawn_channels(30, 2), switching=Switching(min_slot_s=0.03), **settings))
    assert plan.notes[0].startswith("Sensor 2 cannot be powered")
    assert plan.upper_bound_bit_per_hz < 1.01 * plan.objective_bit_per_hz


def test_a_block_too_short_for_the_board_names_one_that_works():
    problem = reference_problem("spread", switching=SLOW_BOARD, objective="max-min", block_s=0.1)
    with pytest.raises(InputError, match="too short for this board") as refusal:
        solve(problem)
    block_s = float(re.search(r"to ([\d.]+) or more", str(refusal.value))[1])
    assert solve(replace(problem, network=replace(problem.network, block_s=block_s))).objective_bit_per_hz > 0.9


def test_a_realistic_bench_serves_every_sensor_on_whole_ticks():
    settings = {"objective": "max-min", "harvester": STEEP_RECTIFIER, "element_circuit_w": 0.0}
    problem = problem_for(spread_channels(256, 3, 1, reference_gain_db=-30), LOSSY_STATES, SLOW_BOARD, **settings)
    plan = solve(problem)
    assert plan.rates_bit_per_hz.max() < 1.02 * plan.rates_bit_per_hz.min()
    assert plan.objective_bit_per_hz > max(
        0.9 * plan.upper_bound_bit_per_hz, 1.1 * solve(problem, "lc").objective_bit_per_hz
    )
    ticks = np.array([slot.duration_s for slot in plan.slots]) / 0.001
    assert ticks == pytest.approx(ticks.round())
    assert ticks.round().sum() == 1000


@pytest.mark.parametrize("harvester", [None, STEEP_RECTIFIER], ids=["linear", "measured"])
def test_the_stated_shortfall_is_what_the_sensor_lacks(harvester):
    def plan_at(level_dbm):
        settings = {"harvester": harvester, "element_circuit_w": 0.0, "source_power_dbm": level_dbm}
        return solve(problem_for(drawn_channels(16, 1), switching=Switching(0.022, 0.03), **settings))

    plan = plan_at(0)
    assert plan.objective_bit_per_hz == plan.upper_bound_bit_per_hz == 0
    short_db = float(re.match(r"Sensor 1 cannot be powered.*?([\d.]+) dB short.*would help", plan.notes[0])[1])
    assert plan_at(short_db - 0.2).objective_bit_per_hz == 0 < plan_at(short_db).objective_bit_per_hz


def test_a_sensor_on_the_foot_of_its_rectifier_is_named():
    plan = solve(problem_for(drawn_channels(64, 1), harvester=STEEP_RECTIFIER))
    assert plan.objective_bit_per_hz > 0
    assert re.match(r"Sensor 1 receives at most -\d.*dB short of the level at which it converts 30 %", plan.notes[0])


@pytest.mark.parametrize(("kind", "cause"), [("wet", "from the energy station"), ("wit", "to the access point")])
def test_max_min_still_serves_the_others_when_a_sensor_has_no_channel(kind, cause):
    plan = solve(problem_for(with_dead_link(drawn_channels(sensors=3), kind, 2), objective="max-min"))
    assert plan.objective_bit_per_hz == plan.upper_bound_bit_per_hz == 0
    assert plan.rates_bit_per_hz[0] == pytest.approx(plan.rates_bit_per_hz[2], rel=1e-4)
    assert plan.rates_bit_per_hz[0] > 1
    assert plan.notes[0] == f"Sensor 2 gets no rate: it has no channel {cause}."


def test_a_starved_surface_is_named():
    assert "can barely feed itself: harvesting leaves 5.2 %" in solve(reference_problem("weak_source")).notes[0]
    plan = solve(reference_problem("weak_source", source_power_dbm=-10, switching=SLOW_BOARD))
    assert [(slot.kind, slot.duration_s) for slot in plan.slots] == [("harvest", pytest.approx(1))]
    assert "cannot feed itself" in plan.notes[0]


def test_the_harvest_slot_follows_the_held_pattern_and_a_measured_gain():
    held = np.arange(30, dtype=np.uint8) % 4
    problem = reference_problem("default", harvest_codes=held)
    plan, channels = solve(problem), problem.channels
    assert plan.slots[0].codes.tolist() == held.tolist()
    assert slot_gains(plan)[0] == pytest.approx(abs(channels.wet_direct + channels.wet_cascade @ 1j**held) ** 2)
    strong = solve(replace(problem, channels=replace(channels, harvest_gain=np.full(6, 1e-4))))
    assert count(strong, "wet") == 0
    assert strong.objective_bit_per_hz > plan.objective_bit_per_hz
    assert strong.slots[0].duration_s >= plan.slots[0].duration_s
