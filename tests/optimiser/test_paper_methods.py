"""The paper's problem, against a separate implementation's figures and against the paper's own formulas."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import scs
from scipy.special import lambertw

from controller.checking.delivery import slot_gains
from controller.model.errors import InputError
from controller.model.surface import ideal_states
from controller.optimiser.paper.algorithm_1 import mm_step
from controller.optimiser.planner import solve
from controller.optimiser.timing.closed_form import best_snr
from controller.patterns.linear import LinearLinks
from controller.patterns.states import StateSet
from tests.support.problems import EXPECTED, LOSSY_STATES, drawn_channels, problem_for, reference_problem

TABLES = {"1_bit": ideal_states(1), "2_bit": ideal_states(2), "opensourceris_5.3GHz": LOSSY_STATES}


def seconds(plan, kind):
    return sum(slot.duration_s for slot in plan.slots if slot.kind == kind)


@pytest.mark.parametrize("case", EXPECTED)
def test_continuous_plans_match_the_reference(case):
    expected, problem = EXPECTED[case], reference_problem(case)
    for method in ("lc", "sdp") if expected["elements"] == 30 else ("lc",):
        plan = solve(problem, method, continuous=True)
        assert plan.continuous
        assert plan.sum_throughput_bit_per_hz == pytest.approx(expected["continuous"]["bit_per_hz"], rel=1e-5)
        assert seconds(plan, "harvest") == pytest.approx(expected["harvest_s"], abs=1e-6)
        assert seconds(plan, "wet") == pytest.approx(expected["continuous"]["wet_s"], abs=1e-4)
    assert solve(problem, continuous=True).objective_bit_per_hz >= expected["continuous"]["bit_per_hz"] * (1 - 1e-5)


@pytest.mark.parametrize("table", TABLES)
@pytest.mark.parametrize("case", EXPECTED)
def test_discrete_plans_reach_the_reference(case, table):
    expected, problem = EXPECTED[case][table], reference_problem(case, TABLES[table])
    lc, auto = solve(problem, "lc"), solve(problem)
    assert lc.objective_bit_per_hz == pytest.approx(expected["rounded_bit_per_hz"], rel=1e-3)
    assert auto.objective_bit_per_hz >= max(0.999 * expected["best_known_bit_per_hz"], lc.objective_bit_per_hz)
    assert auto.upper_bound_bit_per_hz >= expected["best_known_bit_per_hz"] - 1e-6  # the figure has six decimals


def test_an_empty_wet_slot_is_left_out_and_explained():
    plan = solve(reference_problem("strong_direct"))
    assert [slot.kind for slot in plan.slots] == ["harvest"] + ["wit"] * 6
    assert "no wet slot" in plan.notes[0]


@pytest.mark.parametrize("drain", [0, 0.3, 1, 50, 1e6])
@pytest.mark.parametrize("price", [1e-3, 0.5, 4, 30])
def test_snr_is_the_lambert_w_solution(price, drain):
    expected = np.expm1(1 + price + lambertw((drain - 1) * np.exp(-1 - price)).real)
    assert best_snr(price, drain) == pytest.approx(expected, rel=1e-9)


def test_snr_keeps_its_precision_at_the_branch_point():
    assert best_snr(1e-20, 0.0) == pytest.approx(np.sqrt(2e-20), rel=1e-9, abs=0)


def test_wet_time_is_theorem_4():
    plan = solve(reference_problem("no_sensor_circuit"), "lc")
    network, gains = plan.problem.network, slot_gains(plan)
    worth = gains[2:].diagonal() * network.efficiency * network.source_power_w / network.noise_w
    c, s = seconds(plan, "harvest") * worth @ gains[0], worth @ gains[1]
    x = np.expm1(lambertw((s - 1) / np.e).real + 1)
    assert seconds(plan, "wet") == pytest.approx((x * (1 - seconds(plan, "harvest")) - c) / (s + x), rel=1e-9)


def test_every_mm_step_raises_the_objective():
    channels, weights = drawn_channels(40, 5, rician_db=-20), np.arange(1.0, 6)
    links = LinearLinks(channels.wet_direct, channels.wet_cascade, StateSet(None))
    pattern, values = np.ones(40, dtype=complex), []
    for _ in range(8):
        values.append(weights @ links.gains(pattern))
        pattern = mm_step(links, weights, links.fields(pattern))
    assert (np.diff(values) > 0).all()


@pytest.mark.parametrize(("bits", "target"), [(1, 0.02), (2, 0.04)])
def test_median_proven_gap_on_the_papers_deployment(bits, target):
    plans = [solve(problem_for(drawn_channels(seed=seed), ideal_states(bits))) for seed in range(30)]
    assert np.median([plan.upper_bound_bit_per_hz / plan.objective_bit_per_hz - 1 for plan in plans]) <= target


def test_benchmarks_rank_as_in_the_paper():
    problem = reference_problem("default")
    plans = [solve(problem, method) for method in ("no-irs", "random", "lc", "auto", "upper-bound")]
    assert (np.diff([plan.objective_bit_per_hz for plan in plans]) > 0).all()
    assert all(slot.codes is None and slot.kind != "harvest" for slot in plans[0].slots)
    assert plans[-1].problem.network.element_circuit_w == 0
    assert seconds(plans[-1], "harvest") == 0


def test_only_random_depends_on_the_seed():
    def codes(method, seed):
        return [slot.codes.tolist() for slot in solve(reference_problem("default"), method, seed=seed).slots[1:]]

    assert codes("auto", 0) == codes("auto", 1)
    assert codes("random", 0) == codes("random", 0) != codes("random", 1)


@pytest.mark.parametrize("source_power_dbm", [-30, 60])
def test_sdp_stays_accurate_at_extreme_powers(source_power_dbm):
    problem = problem_for(drawn_channels(12, 3), source_power_dbm=source_power_dbm, element_circuit_w=0.0)
    sdp, auto = (solve(problem, method, continuous=True).objective_bit_per_hz for method in ("sdp", "auto"))
    assert sdp == pytest.approx(auto, rel=1e-4, abs=0)


def test_an_unfinished_sdp_is_refused(monkeypatch):
    monkeypatch.setattr("controller.optimiser.paper.sdp._MAX_ITERATIONS", 3)
    with pytest.raises(InputError, match=r"SDP solver .*use method auto"):
        solve(problem_for(drawn_channels(8, 2, direct_loss_db=30)), "sdp")


def test_ctrl_c_inside_the_sdp_solver_is_an_interruption_and_not_a_refusal(monkeypatch):
    monkeypatch.setattr(scs, "solve", lambda *_, **__: {"info": {"status_val": scs.SIGINT}})
    with pytest.raises(KeyboardInterrupt):
        solve(problem_for(drawn_channels(4, 2)), "sdp")


def test_refusals_say_what_to_do():
    with pytest.raises(InputError, match="this surface has 256; use method auto"):
        solve(reference_problem("powered_256"), "sdp")
    with pytest.raises(InputError, match="no method 'best'; choose from auto, lc"):
        solve(reference_problem("default"), "best")
    with pytest.raises(InputError, match="for 8 elements, but the surface has 30"):
        solve(replace(reference_problem("default"), channels=drawn_channels(8)))


def test_auto_loads_no_heavy_library():
    script = """
import sys, numpy as np
from controller.model import geometry, problem, surface
from controller.optimiser.planner import solve
channels = geometry.draw_channels(geometry.Deployment(), 1, 30, 0)
for objective in ("sum", "max-min"):
    network = problem.Network(1.0, 1.0, 1e-13, 0.8, np.full(6, 1e-5), 1e-5, objective=objective)
    solve(problem.Problem(network, surface.Surface(1, 30, surface.ideal_states(2)), channels))
print(*{"scipy", "cvxpy", "matplotlib"} & set(sys.modules))
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout == "\n"
