from dataclasses import replace

import numpy as np
import pytest

from controller.checking.checker import check_plan, playable_block_s, timing_faults
from controller.checking.delivery import deliver, slot_gains
from controller.model.channels import Channels
from controller.model.plan import Plan, Slot
from controller.model.problem import Network, Problem, Switching
from controller.model.surface import Surface
from controller.optimiser.planner import solve
from tests.support.problems import reference_problem

# Worked by hand. Active times are 0.2, 0.3 and 0.2 s. The sensor harvests 0.5·2·(0.2·1 + 0.3·16) = 5 J, and spends
# 0.3·10 J on its circuit and 0.2·10 J on an SNR of 10·9/30 = 3. The surface needs 0.7·2·1 = 1.4 J and gets 0.2·10 J.
ONE = np.ones(1, dtype=complex)
PROBLEM = Problem(
    Network(1.0, 2.0, 30.0, 0.5, np.array([10.0]), 1.0),
    Surface(1, 2, np.array([1, -1], dtype=complex)),
    Channels(ONE, np.array([[1, -2]], dtype=complex), ONE, np.array([[-1, -1]], dtype=complex), 10.0),
    Switching(0.1, 0.2, 0.05),
)
SLOTS = (Slot("harvest", 0.3, None), Slot("wet", 0.4, np.array([0, 1])), Slot("wit", 0.3, np.array([1, 1]), 1, 10.0))
PLAN = Plan(PROBLEM, "auto", SLOTS, np.array([0.4]), 0.4, 0.5)


def with_slot(index, **changes):
    return replace(PLAN, slots=(*SLOTS[:index], replace(SLOTS[index], **changes), *SLOTS[index + 1 :]))


def with_part(part, **changes):
    return replace(PLAN, problem=replace(PROBLEM, **{part: replace(getattr(PROBLEM, part), **changes)}))


def test_a_plan_worked_by_hand_passes():
    assert slot_gains(PLAN).tolist() == [[1], [16], [9]]
    assert check_plan(PLAN) == []


@pytest.mark.parametrize(
    ("wet_gain", "harvested_j", "snr"), [(16, 5, 3), (26, 8, 3), (12, 3.8, 4 * 9 / 30), (6, 2, 0)], ids=str
)
def test_delivery_cuts_power_back_to_the_energy_at_hand(wet_gain, harvested_j, snr):
    delivery = deliver(PLAN, np.array([[1.0], [wet_gain], [9.0]]))
    assert delivery.harvested_j == pytest.approx([harvested_j])
    assert delivery.needed_j == pytest.approx([5])
    assert delivery.rates_bit_per_hz == pytest.approx([0.2 * np.log2(1 + snr)])


BROKEN = {
    "must name a sensor from 1 to 1": [with_slot(2, sensor=sensor) for sensor in (0, 2, None, 1.0)],
    "must be positive and finite": [with_slot(1, duration_s=s) for s in (-0.1, 0, np.nan, np.inf)],
    "finite and not negative": [with_slot(2, tx_power_w=power_w) for power_w in (-1, None, np.nan)],
    "not a whole number from 0 to 1": [with_slot(1, codes=np.array([0, code])) for code in (2, -1, 0.5)],
    "has 3 codes for a surface of 2": [with_slot(1, codes=np.zeros(3, dtype=int))],
    "has no codes": [with_slot(1, codes=None), with_part("surface", harvest_codes=np.zeros(2, dtype=np.uint8))],
    "phase that is not finite": [with_slot(1, codes=None, phases_rad=np.array([0, np.nan]))],
    "absorbs in that slot": [with_slot(0, codes=np.array([0, 0]))],
    "absent from this plan": [replace(PLAN, method="no-irs")],
    "does not hold the surface's harvest pattern": [
        replace(with_part("surface", harvest_codes=np.array([0, 0])), slots=with_slot(0, codes=np.array([0, 1])).slots)
    ],
    "only a wit slot": [with_slot(1, sensor=1)],
    "no known kind": [with_slot(1, kind="sleep")],
    "stuck at 0": [with_part("surface", stuck={1: 0})],
    "elements of group 0": [with_part("surface", groups=np.array([0, 0]))],
    "no slots": [replace(PLAN, slots=())],
    "out of order": [replace(PLAN, slots=SLOTS[::-1])],
    "Sensor 1 has 2 wit slots": [replace(PLAN, slots=(*SLOTS, SLOTS[2]))],
    "at most 1 are allowed": [replace(with_part("network", wet_patterns=1), slots=(*SLOTS[:2], *SLOTS[1:]))],
    "no surface that needs one": [with_part("network", element_circuit_w=0.0)],
    "1.05 s in all": [with_slot(1, duration_s=0.45)],
    "less than the shortest slot": [with_part("switching", min_slot_s=0.35)],
    "no more than the guard time": [with_part("switching", guard_s=0.3)],
    "whole number of 200 ms ticks": [with_part("switching", tick_s=0.2)],
    "The surface needs 2.1 J but harvests 2 J": [with_part("network", element_circuit_w=1.5)],
    "told to spend 5.0002 J but harvests 5 J": [with_slot(2, tx_power_w=10.001)],
    "harvests 4.9 J": [with_part("channels", harvest_gain=np.array([0.5]))],
    "above its cap of 9 W": [with_part("network", max_tx_power_w=np.array([9.0]))],
    "less than its minimum": [with_part("network", min_rate_bit_per_hz=np.array([0.41]))],
    "bit/Hz for sensor 1": [replace(PLAN, rates_bit_per_hz=np.array([0.401])), with_slot(2, codes=np.array([0, 1]))],
    "claims 2 rates": [replace(PLAN, rates_bit_per_hz=np.array([0.4, 0]))],
    "but reaches 0.2": [with_part("network", objective="max-min", weights=np.array([2.0]))],
    "above its upper bound": [replace(PLAN, upper_bound_bit_per_hz=0.39)],
}


@pytest.mark.parametrize("fault", BROKEN)
def test_each_violation_is_named(fault):
    for plan in BROKEN[fault]:
        assert fault in " ".join(check_plan(plan))


def test_a_fast_board_can_play_a_plan_that_ignored_it():
    plan, board = solve(reference_problem("default")), Switching(1e-5, 2e-4, 4e-6)
    assert timing_faults(plan, board) == []
    assert playable_block_s(plan, board) == 1


@pytest.mark.parametrize(
    ("board", "fault"),
    [
        (Switching(min_slot_s=0.2), "shortest slot is 200 ms"),
        (Switching(guard_s=0.022), "the board takes 22 ms"),
        (Switching(tick_s=0.05), "tick of 50 ms"),
    ],
)
def test_the_named_block_length_cures_a_timing_fault(board, fault):
    plan = solve(reference_problem("default"))
    assert fault in timing_faults(plan, board)[0]
    assert timing_faults(solve(reference_problem("default", block_s=playable_block_s(plan, board))), board) == []
    assert timing_faults(solve(reference_problem("default", switching=board)), board) == []


def test_no_block_length_cures_an_empty_slot():
    assert playable_block_s(with_slot(1, duration_s=0.0), PROBLEM.switching) is None
