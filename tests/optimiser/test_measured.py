"""Plans from channels that hold measured patterns, against gains that the test plants."""

from dataclasses import replace

import numpy as np
import pytest

import controller
from controller.checking.checker import check_plan
from controller.checking.delivery import slot_gains
from controller.model.errors import InputError
from controller.model.measured import MeasuredPattern
from controller.model.problem import Switching
from controller.model.surface import ideal_states
from controller.optimiser.planner import solve
from tests.support.problems import coupled, drawn_channels, mixed_problem, problem_for, spread_channels

STATES = ideal_states(2)


def model_gain(channels, link, codes):
    return abs(channels.field(link, STATES[codes])) ** 2


def with_measured(channels, links, over_best_db, overrules):
    """Each link gets random codes, with a gain so far from the sum of its paths in phase, which no pattern beats."""
    rng, measured = np.random.default_rng(3), dict(channels.measured)
    for link in links:
        direct, cascade = channels.link(link)
        gain = (abs(direct) + np.abs(cascade).sum()) ** 2 * 10 ** (over_best_db / 10)
        measured[link] = MeasuredPattern(rng.integers(4, size=channels.elements, dtype=np.uint8), gain, overrules)
    return replace(channels, measured=measured)


def codes_of(plan, kind):
    return [slot.codes.tolist() for slot in plan.slots if slot.kind == kind]


@pytest.mark.parametrize("elements", [4, 24])
@pytest.mark.parametrize("model", [lambda channels: channels, coupled])
@pytest.mark.parametrize("settings", [{}, {"objective": "max-min", "switching": Switching(0.01, 0.02, 0.001)}])
@pytest.mark.parametrize(("over_best_db", "overrules"), [(-4, True), (6, False)])
def test_one_sensor_gets_its_measured_patterns_at_their_gains(elements, model, settings, over_best_db, overrules):
    channels = model(spread_channels(elements, 1, 0, reference_gain_db=-15))
    channels = with_measured(channels, ["wet/1", "wit/1"], over_best_db, overrules)
    plan = solve(problem_for(channels, element_circuit_w=0, **settings))
    (wet, wit), guard_s = plan.slots, plan.problem.switching.guard_s
    assert [wet.codes.tolist(), wit.codes.tolist()] == [each.codes.tolist() for each in channels.measured.values()]
    harvested_j = (wet.duration_s - guard_s) * 0.8 * channels.measured["wet/1"].gain
    assert wit.tx_power_w * (wit.duration_s - guard_s) + 1e-5 * wit.duration_s == pytest.approx(harvested_j)
    rate = (wit.duration_s - guard_s) * np.log2(1 + wit.tx_power_w * channels.measured["wit/1"].gain / 1e-13)
    assert plan.sum_throughput_bit_per_hz == pytest.approx(rate)
    assert (plan.upper_bound_bit_per_hz is None) == (overrules or bool(channels.coupling))
    assert not plan.warnings and "read the gain of wet/1 in slot 1, wit/1 in slot 2" in plan.notes[0]


def test_a_weaker_candidate_changes_nothing():
    channels = drawn_channels()
    plain, offered = (
        solve(problem_for(each)) for each in (channels, with_measured(channels, channels.links(), -9, False))
    )
    assert offered.objective_bit_per_hz == pytest.approx(plain.objective_bit_per_hz, rel=1e-6) and not offered.notes
    assert codes_of(offered, "wit") == codes_of(plain, "wit")


def test_the_models_own_best_is_planned_at_its_measured_gain_and_not_dodged():
    channels = spread_channels(40, 1, 0, reference_gain_db=-18)
    _, wet, wit = solve(problem_for(channels)).slots
    measured = {
        link: MeasuredPattern(slot.codes, 0.9 * model_gain(channels, link, slot.codes))
        for link, slot in (("wet/1", wet), ("wit/1", wit))
    }
    problem = problem_for(replace(channels, measured=measured), switching=Switching(1e-5, 2e-4, 4e-6))
    assert slot_gains(solve(problem))[1:, 0] == pytest.approx([each.gain for each in measured.values()], rel=1e-9)
    assert not check_plan(solve(problem, "lc")), "the bound covers codes that the model rates above the measured gain"


@pytest.mark.parametrize(("objective", "over_best_db"), [("sum", 0), ("max-min", -3)])
def test_other_sensors_keep_their_models_beside_an_overruled_one(objective, over_best_db):
    """A sum rate aims only at the strongest sensor, so there the measured gain must be the highest."""
    link = "wet/2"
    channels = with_measured(spread_channels(32, 3, 1, reference_gain_db=-18), [link], over_best_db, True)
    plan = solve(problem_for(channels, objective=objective, noise_dbm=-65, element_circuit_w=0))
    measured, wet = channels.measured[link], codes_of(plan, "wet")
    assert measured.codes.tolist() in wet and plan.rates_bit_per_hz.all()
    for codes, gains in zip(wet, slot_gains(plan), strict=False):
        expected = [model_gain(channels, f"wet/{each}", codes) for each in (1, 2, 3)]
        if codes == measured.codes.tolist():
            expected[1] = measured.gain
        assert gains == pytest.approx(expected, rel=1e-9) and gains[1] <= measured.gain * (1 + 1e-9)
    is_warned = any("wet/2 in slot" in text and "the meter contradicted" in text for text in plan.warnings)
    assert is_warned == (len(wet) > 1)


def test_a_neighbours_pattern_is_not_chosen_on_the_word_of_an_overruled_model():
    channels = spread_channels(32, 2, 1, reference_gain_db=-18)
    twins = replace(channels, wet_direct=channels.wet_direct[[0, 0]], wet_cascade=channels.wet_cascade[[0, 0]])
    twins = with_measured(twins, ["wet/2"], -4, True)
    assert codes_of(solve(problem_for(twins, element_circuit_w=0)), "wet") == [twins.measured["wet/2"].codes.tolist()]


def test_overruled_links_at_several_antennas_keep_their_patterns_and_share_no_slot():
    channels = spread_channels(16, 2, 1, reference_gain_db=-18, station_antennas=2, access_point_antennas=2)
    channels = with_measured(channels, channels.links(), -3, True)
    plan = solve(problem_for(channels, objective="max-min", noise_dbm=-65))
    for slot in plan.slots[1:]:
        own = [link for link in channels.links() if link.startswith(f"wit/{slot.sensor}" if slot.sensor else "wet")]
        assert slot.codes.tolist() in [channels.measured[link].codes.tolist() for link in own]
    assert any(text.startswith("No slot is shared") for text in plan.warnings)


def test_a_margin_and_an_outage_count_from_the_measured_gain():
    channels = with_measured(spread_channels(16, 1, 0, reference_gain_db=-18), ["wet/1"], -3, True)
    gain = channels.measured["wet/1"].gain
    channels = replace(channels, field_variance=dict.fromkeys(channels.links(), gain / 100))
    wet, wit = solve(problem_for(channels, element_circuit_w=0, margin_db=1.0, outage=0.05)).slots
    safe_gain = gain * (1 - 1.6449 * np.sqrt(0.01 / 2)) ** 2 / 10**0.1
    assert (wit.tx_power_w + 1e-5) * wit.duration_s == pytest.approx(wet.duration_s * 0.8 * safe_gain, rel=2e-3)


def test_the_papers_method_says_that_its_gains_rest_on_an_overruled_model():
    plan = solve(problem_for(with_measured(drawn_channels(sensors=1), ["wit/1"], -3, True)), "lc")
    assert "The gain of wit/1 in slot 3 is predicted by a model that the meter contradicted" in plan.warnings[0]


@pytest.mark.parametrize(
    ("settings", "states", "cause"),
    [
        ({"states": ideal_states(1)}, None, "it has code 3, and the state table ends at 1"),
        ({}, 0.9 * STATES, "it was measured with another state table"),
        ({"stuck": {1: 0}}, None, "it gives element 1 code 1, and that is stuck at 0"),
        ({"groups": np.arange(8) // 2}, None, "it gives different codes to elements that switch together"),
    ],
)
def test_codes_that_do_not_fit_the_surface_are_set_aside_with_a_warning(settings, states, cause):
    channels = drawn_channels(8, 1)
    measured = {"wit/1": MeasuredPattern(np.arange(8, dtype=np.uint8) % 4, 1.0, True, states)}
    plan = solve(problem_for(replace(channels, measured=measured), **settings))
    assert plan.objective_bit_per_hz == solve(problem_for(channels, **settings)).objective_bit_per_hz
    assert f"pattern of wit/1 is not used: {cause}. So the plan rests on the model" in plan.warnings[0]


def test_the_checker_holds_a_stored_plan_to_its_measured_gains(tmp_path):
    channels = with_measured(drawn_channels(sensors=1), ["wet/1", "wit/1"], -3, True)
    controller.save_plan(solve(problem_for(channels)), tmp_path / "plan.json")
    plan = controller.load_plan(tmp_path / "plan.json")
    assert not check_plan(plan) and '"version": 3' in (tmp_path / "plan.json").read_text()
    weaker = {link: replace(each, gain=0.99 * each.gain) for link, each in channels.measured.items()}
    faults = check_plan(replace(plan, problem=replace(plan.problem, channels=replace(channels, measured=weaker))))
    assert "Sensor 1 is told to spend" in faults[0] and "The plan claims" in faults[1]


@pytest.mark.parametrize("seed", range(16))
def test_any_mix_of_models_with_measured_patterns_passes_the_checker(seed):
    (problem, method, continuous), rng = mixed_problem(seed), np.random.default_rng(seed)
    channels, surface, measured = problem.channels, problem.surface, {}
    for link in channels.links():
        codes = surface.random_codes(1, rng)[0]
        codes[list(surface.stuck)] = list(surface.stuck.values())
        if rng.random() < 0.7:
            gain = np.abs(channels.link(link)[1]).sum() ** 2 * rng.uniform(0.2, 2)
            measured[link] = MeasuredPattern(codes, gain, bool(rng.random() < 0.4))
    problem = replace(problem, channels=replace(channels, measured=measured))
    try:
        plan = solve(problem, method, continuous=continuous)
    except InputError as refusal:
        assert "minimum rates" in str(refusal) or "too short" in str(refusal)
    else:
        assert not check_plan(plan) and set(plan.problem.channels.measured) == set(measured)
