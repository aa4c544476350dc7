"""Whatever the models and however extreme the network, plans are feasible, finite and under one bound."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller.checking.checker import check_plan
from controller.model.errors import InputError
from controller.model.problem import Switching
from controller.model.surface import ideal_states
from controller.optimiser.planner import METHODS, solve
from tests.support.problems import LOSSY_STATES, STEEP_RECTIFIER, drawn_channels, problem_for, with_dead_link

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
BOARDS = [None, Switching(1e-5, 2e-4, 4e-6), Switching(0.022, 0.022, 1e-3), Switching(0.022), Switching(0, 0.05, 0.007)]


@st.composite
def problems(draw, real_hardware):
    elements, sensors = draw(st.sampled_from([1, 2, 5, 20])), draw(st.sampled_from([1, 2, 3, 6]))
    rng = np.random.default_rng(seed := draw(st.integers(0, 1000)))
    channels = drawn_channels(elements, sensors, seed, reference_gain_db=draw(st.sampled_from([-20, -8])))
    if draw(st.booleans()):
        channels = replace(channels, wet_direct=0 * channels.wet_direct, wit_direct=0 * channels.wit_direct)
    for kind in draw(st.sampled_from([(), (), (), ("wet",), ("wit",), ("wet", "wit")])):
        channels = with_dead_link(channels, kind, 1)
    tables = [ideal_states(1), ideal_states(2), LOSSY_STATES, rng.random(11) * np.exp(7j * rng.random(11))]
    choices = {
        "states": tables,
        "sensor_circuit_w": [1e-5, 0.0, 10 ** rng.uniform(-8, -3, sensors)],
        "element_circuit_w": [1e-5, 0.0, 1e-7],
        "groups": [None, np.arange(elements) // 2],
        "stuck": [{}, {0: 1}],
        "harvest_codes": [None, np.zeros(elements, dtype=np.uint8)],
    }
    if real_hardware:
        choices |= {
            "switching": BOARDS,
            "objective": ["sum", "max-min"],
            "harvester": [None, STEEP_RECTIFIER],
            "weights": [None, rng.uniform(0.2, 3, sensors), np.arange(sensors)[::-1] % 2 == 0],
            "max_tx_power_w": [None, 10 ** rng.uniform(-7, -3, sensors)],
            "min_rate_bit_per_hz": [None, None, 0.01 * (np.arange(sensors) == sensors - 1)],
            "wet_patterns": [None, 1, 2],
        }
    chosen = {key: options[draw(st.integers(0, len(options) - 1))] for key, options in choices.items()}
    return problem_for(channels, source_power_dbm=draw(st.sampled_from([30, 60, 45, 10, -10, -30])), **chosen)


def assert_sound(problem, continuous):
    plans = {}
    for method in ("auto", "lc", "random", "no-irs"):
        try:
            plans[method] = plan = solve(problem, method, continuous=continuous)
        except InputError as refusal:
            assert "cannot reach the minimum rates" in str(refusal)
            continue
        assert check_plan(plan) == []
        assert np.isfinite([*plan.rates_bit_per_hz, plan.upper_bound_bit_per_hz]).all()
        wet = [(slot.phases_rad if continuous else slot.codes) for slot in plan.slots if slot.kind == "wet"]
        assert len({np.asarray(pattern).tobytes() for pattern in wet}) == len(wet)
        assert plan.notes or plan.rates_bit_per_hz.all()
    if "lc" in plans:
        assert plans["auto"].objective_bit_per_hz >= plans["lc"].objective_bit_per_hz * (1 - 1e-6)
    if "auto" in plans:
        assert all(plan.upper_bound_bit_per_hz >= plans["auto"].objective_bit_per_hz for plan in plans.values())


@settings(derandomize=True, deadline=None, max_examples=100, database=None)
@given(problems(real_hardware=False), st.booleans())
def test_the_papers_problem(problem, continuous):
    assert_sound(problem, continuous)


@settings(derandomize=True, deadline=None, max_examples=80, database=None)
@given(problems(real_hardware=True), st.booleans())
def test_real_hardware_models(problem, continuous):
    assert_sound(problem, continuous)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_follows_every_model_at_once(method):
    groups, held = np.arange(12) % 6, np.ones(12, dtype=np.uint8)
    surface = {"groups": groups, "stuck": {7: 0}, "harvest_codes": held}
    network = {"objective": "max-min", "harvester": STEEP_RECTIFIER, "max_tx_power_w": 1e-4, "source_power_dbm": 55}
    plan = solve(problem_for(drawn_channels(12, 2), LOSSY_STATES, BOARDS[2], **surface, **network), method)
    assert plan.objective_bit_per_hz > 0
    for slot in plan.slots if method != "no-irs" else ():
        assert slot.codes[7] == 0
        assert np.delete(slot.codes[:6] == slot.codes[6:], 1).all()


def test_a_table_of_256_states_comes_close_to_continuous_phases():
    problem = problem_for(drawn_channels(20, 3), ideal_states(8))
    ratio = solve(problem).objective_bit_per_hz / solve(problem, continuous=True).objective_bit_per_hz
    assert 0.9999 < ratio < 1


@pytest.mark.parametrize("board", [None, Switching(1e-5, 2e-4, 1e-6)])
def test_one_sensor_gets_one_wet_slot_however_cheap_a_slot_is(board):
    problem = problem_for(drawn_channels(6, 1, seed=4), ideal_states(1), board, objective="max-min")
    assert [slot.kind for slot in solve(problem).slots] == ["harvest", "wet", "wit"]


def test_more_sensors_than_elements_are_all_served():
    assert solve(problem_for(drawn_channels(2, 24))).rates_bit_per_hz.all()
