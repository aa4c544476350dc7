"""Several antennas: against a separate implementation's rates, and small cases against every pattern."""

import itertools
import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

from controller.checking.checker import check_plan
from controller.model.channels import Channels, Origin
from controller.model.errors import InputError
from controller.optimiser.planner import solve
from tests.support.needs import DATA
from tests.support.problems import LOSSY_STATES, drawn_channels, mixed_problem, problem_for

FLOORS = json.loads((DATA / "antennas" / "expected.json").read_text())


def mmse_sinr(fields, snr_per_gain):
    """The textbook formula, for fields (..., K, M) and powers over noise (..., K)."""
    scaled = fields * np.sqrt(snr_per_gain)[..., None]
    each = scaled[..., :, None] * scaled[..., None, :].conj()
    others = np.eye(fields.shape[-1]) + each.sum(axis=-3, keepdims=True) - each
    return (scaled.conj() * np.linalg.solve(others, scaled[..., None])[..., 0]).sum(axis=-1).real


def rates_by_definition(plan):
    network, channels = plan.problem.network, plan.problem.channels
    direct, cascade = channels.arrays("wit")
    rates = np.zeros(channels.sensors)
    for slot in plan.slots:
        if senders := [sensor - 1 for sensor in slot.senders]:
            fields = (direct + cascade @ plan.problem.surface.states[slot.codes])[senders]
            sinr = mmse_sinr(fields, np.array(list(slot.senders.values())) / network.noise_w)
            rates[senders] = slot.duration_s * np.log2(1 + sinr)
    return rates


@pytest.mark.parametrize("name", FLOORS)
def test_every_rate_reaches_its_floor_and_auto_beats_both(name):
    channels = Channels(**np.load(DATA / "antennas" / f"{name}.npz"))
    plans = {sharing: solve(problem_for(channels, sharing=sharing)) for sharing in ("never", "always", "auto")}
    reached = {sharing: rates_by_definition(plan).sum() for sharing, plan in plans.items()}
    assert reached["never"] >= 0.999 * FLOORS[name]["one_sensor_a_slot"]
    assert reached["always"] >= 0.999 * FLOORS[name]["one_shared_slot"]
    assert reached["auto"] >= max(reached["never"], reached["always"]) * (1 - 1e-9)
    assert all(slot.sensors is None for slot in plans["never"].slots)
    assert sum(slot.kind == "wit" for slot in plans["always"].slots) == 1


@pytest.mark.parametrize(("antennas", "seed", "floor"), [(8, 0, 13.210), (4, 1, 10.051)])
def test_a_badly_fed_sensor_does_not_hold_the_shared_slot_short(antennas, seed, floor):
    """The floors are from a search that changes one element at a time, from four random starts."""
    plan = solve(problem_for(drawn_channels(seed=seed, access_point_antennas=antennas), sharing="always"))
    assert rates_by_definition(plan).sum() >= 0.999 * floor


def best_of_every_pattern(problem):
    """The best sum rates of two sensors: in turn, and at once. The surface has its own supply.

    For each pair of patterns, the WET slot's length, the beam and the powers are tried on a grid, and then polished.
    """
    network, channels = problem.network, problem.channels
    patterns = np.array(list(itertools.product(problem.surface.states, repeat=channels.elements)))
    wet, wit = (
        direct + np.einsum("kan,pn->pka", cascade, patterns) for direct, cascade in map(channels.arrays, ("wet", "wit"))
    )
    alone = (np.abs(wit) ** 2).sum(axis=2).max(axis=0) / network.noise_w

    def energy_j(wet_y, wet_s, tilt, turn):
        beam = np.stack([np.cos(tilt * np.pi / 2), np.sin(tilt * np.pi / 2) * np.exp(2j * np.pi * turn)], axis=-1)
        gains = np.abs(wet_y[:, 0] if wet_y.shape[1] == 1 else beam @ wet_y.T) ** 2
        return wet_s[..., None] * network.efficiency * network.source_power_w * gains

    def in_turn(x, wet_y):
        wit_s = (1 - x[0])[..., None] * np.stack([x[3], 1 - x[3]], axis=-1)
        powers_w = np.maximum(energy_j(wet_y, *x[:3]) / wit_s - network.sensor_circuit_w, 0)
        return (wit_s * np.log2(1 + powers_w * alone)).sum(axis=-1)

    def at_once(x, wet_y, wit_y):
        most_w = np.maximum(energy_j(wet_y, *x[:3]) / (1 - x[0])[..., None] - network.sensor_circuit_w, 0)
        powers_w = most_w * np.minimum(2 * np.stack([x[3], 1 - x[3]], axis=-1), 1)
        return (1 - x[0]) * np.log2(1 + mmse_sinr(wit_y, powers_w / network.noise_w)).sum(axis=-1)

    beams = [np.linspace(0.1, 0.9, 3), np.arange(4) / 4] if wet.shape[2] > 1 else [[0.5], [0.5]]
    grid = np.reshape(np.meshgrid(np.linspace(0.2, 0.97, 9), *beams, [0.01, 0.25, 0.5, 0.75, 0.99]), (4, -1))
    bounds = [(1e-6, 1 - 1e-6), (0, 1), (-1, 2), (1e-9, 1 - 1e-9)]

    def polished(rate, case):
        start = grid[:, rate(grid, *case).argmax()]
        return -minimize(lambda x: -rate(x, *case), start, bounds=bounds, method="SLSQP", tol=1e-10).fun

    def best(rate, cases):
        return max(polished(rate, case) for case in sorted(cases, key=lambda case: -rate(grid, *case).max())[:6])

    return best(in_turn, [(y,) for y in wet]), best(at_once, itertools.product(wet, wit))


@pytest.mark.parametrize(("seed", "station", "access_point"), [(0, 1, 2), (1, 1, 4), (2, 2, 2), (3, 2, 3), (4, 2, 1)])
def test_small_cases_match_every_pattern(seed, station, access_point):
    antennas = {"station_antennas": station, "access_point_antennas": access_point}
    channels = drawn_channels(4, 2, seed, direct_loss_db=15, reference_gain_db=-12, **antennas)

    def plan(sharing):
        return solve(problem_for(channels, LOSSY_STATES, element_circuit_w=0.0, sharing=sharing))

    auto = plan("auto")
    in_turn, at_once = best_of_every_pattern(auto.problem)
    assert plan("never").objective_bit_per_hz == pytest.approx(in_turn, rel=5e-4)
    assert plan("always").objective_bit_per_hz == pytest.approx(at_once, rel=5e-4)
    assert auto.objective_bit_per_hz == pytest.approx(max(in_turn, at_once), rel=5e-4)
    assert auto.upper_bound_bit_per_hz >= max(in_turn, at_once)


def planned(problem, method="auto", continuous=False):
    """None if the minimum rates or the block are out of reach."""
    try:
        return solve(problem, method, continuous=continuous)
    except InputError as refusal:
        assert "minimum rates" in str(refusal) or "too short" in str(refusal)
        return None


@pytest.mark.parametrize("seed", range(12))
def test_any_mix_of_models_is_planned_and_sharing_never_loses(seed):
    problem, method, continuous = mixed_problem(seed)
    auto = planned(problem, method, continuous)
    alone = planned(replace(problem, network=replace(problem.network, sharing="never")), method, continuous)
    assert auto is None or check_plan(auto) == []
    if alone is not None and problem.network.sharing == "auto":
        assert auto.objective_bit_per_hz >= alone.objective_bit_per_hz * (1 - 1e-9)


@pytest.fixture(scope="module")
def shared_plan():
    return solve(problem_for(drawn_channels(12, 3, station_antennas=2, access_point_antennas=4), sharing="always"))


def test_phases_that_were_not_measured_are_not_used(shared_plan):
    blind = replace(shared_plan.problem.channels, origin=Origin(wet_phases_unknown=True, wit_phases_unknown=True))
    plan = solve(problem_for(blind))
    assert all(slot.sensors is None for slot in plan.slots)
    assert all(np.count_nonzero(slot.beam) == 1 for slot in plan.slots if slot.kind != "wit")
    assert sum("were not measured" in note for note in plan.notes) == 2
    with pytest.raises(InputError, match="needs the phases"):
        solve(problem_for(blind, sharing="always"))
    faults = " ".join(check_plan(replace(shared_plan, problem=replace(shared_plan.problem, channels=blind))))
    assert "several antennas at once" in faults and "is shared, but the phases" in faults


@pytest.mark.parametrize("method", ["lc", "sdp"])
def test_the_papers_methods_refuse_antennas_by_name(shared_plan, method):
    with pytest.raises(InputError, match=f"method {method} is the paper's, for single antennas"):
        solve(shared_plan.problem, method)


@pytest.mark.parametrize(
    ("index", "change", "fault"),
    [
        (1, lambda slot: {"beam": 1.01 * slot.beam}, "beam of length 1.01"),
        (1, lambda slot: {"beam": slot.beam.conj()}, "is told to spend"),
        (1, lambda _: {"beam": None}, "must have a beam of 2 weights"),
        (0, lambda slot: {"beam": slot.beam * [1, -1]}, "The surface needs"),
        (2, lambda slot: {"tx_powers_w": tuple(0.5 * power for power in slot.tx_powers_w)}, "but its slots give"),
        (2, lambda slot: {"tx_powers_w": slot.tx_powers_w[1:]}, "one transmit power each"),
        (2, lambda _: {"sensor": 1}, "cannot also have sensor"),
    ],
)
def test_the_checker_finds_a_spoilt_beam_or_shared_slot(shared_plan, index, change, fault):
    slots = list(shared_plan.slots)
    slots[index] = replace(slots[index], **change(slots[index]))
    assert fault in " ".join(check_plan(replace(shared_plan, slots=tuple(slots))))


@pytest.mark.parametrize("seed", range(2))
def test_no_change_of_one_element_improves_a_shared_slot_of_128(seed):
    problem = problem_for(drawn_channels(128, 4, seed, access_point_antennas=4), sharing="always")
    slot = solve(problem).slots[-1]
    direct, cascade = (part[[sensor - 1 for sensor in slot.senders]] for part in problem.channels.arrays("wit"))
    changes = np.vstack([np.zeros(128, int), *(step * np.eye(128, dtype=int) for step in (1, 2, 3))])
    fields = direct + np.einsum("kan,pn->pka", cascade, problem.surface.states[(slot.codes + changes) % 4])
    sinr = mmse_sinr(fields, np.array(slot.tx_powers_w) / problem.network.noise_w)
    planned, *changed = np.log2(1 + sinr).sum(axis=1)
    assert len(slot.senders) > 2 and max(changed) < planned * (1 + 1e-4)
