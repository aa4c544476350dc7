"""Small cases against every pattern, with the times solved by cvxpy from the model's definition."""

import itertools

import cvxpy as cp
import numpy as np
import pytest

from controller.checking.delivery import slot_gains
from controller.model.problem import Switching
from controller.optimiser.bound import gain_ceiling
from controller.optimiser.planner import solve
from controller.patterns.linear import LinearLinks
from controller.patterns.states import StateSet
from tests.support.problems import LOSSY_STATES, STEEP_RECTIFIER, problem_for, spread_channels


def random_table(rng, states):
    return rng.uniform(0.3, 1, states) * np.exp(2j * np.pi * rng.random(states))


def every_reflection(surface):
    groups = np.arange(surface.elements) if surface.groups is None else surface.groups
    codes = np.array(list(itertools.product(range(len(surface.states)), repeat=groups.max() + 1)))
    return surface.reflection(codes[:, groups])


class Oracle:
    def __init__(self, problem):
        self.problem, channels = problem, problem.channels
        reflections = every_reflection(problem.surface)
        self.wit_gains = (np.abs(channels.wit_direct + reflections @ channels.wit_cascade.T) ** 2).max(axis=0)
        wet_w = self.rectified(np.abs(channels.wet_direct + reflections @ channels.wet_cascade.T) ** 2)
        self.wet_w = np.array([row for row in wet_w if not (wet_w > row).all(axis=1).any()])

    def rectified(self, gains):
        network = self.problem.network
        received_w = network.source_power_w * gains
        return network.harvester.output_w(received_w) if network.harvester else network.efficiency * received_w

    def timed(self, wet_w, served):
        """The best objective with one slot for each row of `wet_w` and for each served sensor."""
        problem, network, switching = self.problem, self.problem.network, self.problem.switching
        guard_s, snr_per_w = switching.guard_s, self.wit_gains[served] / network.noise_w
        harvest, wet, wit = cp.Variable(), cp.Variable(len(wet_w)), cp.Variable(len(served))
        spent = cp.Variable(len(served), nonneg=True)
        rates = -cp.rel_entr(wit - guard_s, wit - guard_s + spent) / np.log(2)
        harvested = (harvest - guard_s) * self.rectified(np.abs(problem.channels.wet_direct[served]) ** 2)
        harvested += (wet - guard_s) @ wet_w[:, served]
        intake_w = network.efficiency * network.source_power_w * problem.channels.surface_gain
        reflecting = cp.sum(wet) + cp.sum(wit)
        constraints = [
            cp.hstack([harvest, wet, wit]) >= max(switching.min_slot_s, guard_s),
            harvest + reflecting <= network.block_s,
            reflecting * (problem.surface.elements * network.element_circuit_w / intake_w) <= harvest - guard_s,
            spent <= cp.multiply(snr_per_w, harvested - cp.multiply(network.sensor_circuit_w[served], wit)),
        ]
        if network.max_tx_power_w is not None:
            constraints.append(spent <= cp.multiply(snr_per_w * network.max_tx_power_w[served], wit - guard_s))
        if network.min_rate_bit_per_hz is not None:
            constraints.append(rates >= network.min_rate_bit_per_hz[served])
        weights = np.ones(len(served)) if network.weights is None else network.weights[served]
        goal = weights @ rates if network.objective == "sum" else cp.min(rates / weights)
        return cp.Problem(cp.Maximize(goal), constraints).solve(solver=cp.CLARABEL)

    def best(self, most_patterns):
        sensors = list(range(self.problem.channels.sensors))
        if most_patterns is None:
            return self.timed(self.wet_w, sensors)
        drops = self.problem.switching.min_slot_s and self.problem.network.objective == "sum"
        return max(
            self.timed(np.array(wet_w), list(served))
            for count in range(1, most_patterns + 1)
            for wet_w in itertools.combinations(self.wet_w, count)
            for size in (range(1, len(sensors) + 1) if drops else [len(sensors)])
            for served in itertools.combinations(sensors, size)
        )

    def best_on_ticks(self, wet_w):
        """Every way to share the ticks among the harvest slot, the sensors, and any one row of `wet_w`."""
        problem, network, switching = self.problem, self.problem.network, self.problem.switching
        sensors, total = problem.channels.sensors, round(network.block_s / switching.tick_s)
        ticks = np.indices((total + 1,) * (sensors + 1)).reshape(sensors + 1, -1).T
        durations = np.column_stack([total - ticks.sum(axis=1), ticks]) * switching.tick_s
        long_enough = (durations > switching.guard_s) & (durations >= switching.min_slot_s)
        durations = durations[(long_enough | (durations == 0)).all(axis=1)]
        active = np.maximum(durations - switching.guard_s, 0)
        intake_j = active[:, 0] * network.efficiency * network.source_power_w * problem.channels.surface_gain
        fed = intake_j >= durations[:, 1:].sum(axis=1) * problem.surface.elements * network.element_circuit_w
        durations, active = durations[fed], active[fed]
        energy = active[:, :1] * self.rectified(np.abs(problem.channels.wet_direct) ** 2)
        energy = energy + active[:, 1:2] * wet_w[:, None] - durations[:, 2:] * network.sensor_circuit_w
        snr = np.maximum(energy, 0) / np.maximum(active[:, 2:], 1e-12) * self.wit_gains / network.noise_w
        rates = active[:, 2:] * np.log2(1 + snr)
        return (rates.sum(axis=-1) if network.objective == "sum" else rates.min(axis=-1)).max()


def small_problem(seed, elements, sensors, states, **settings):
    channels = spread_channels(elements, sensors, seed, reference_gain_db=-10)
    return problem_for(channels, states, noise_dbm=-65, element_circuit_w=1e-3, **settings)


def assert_agrees(problem, most_patterns, monkeypatch):
    """Once as small surfaces are planned, and once with the search and the bound that large ones get."""
    oracle = Oracle(problem)
    best = oracle.best(most_patterns)
    assert best > 0.01
    for listed, loss in ((4096, 5e-4), (0, 5e-3)):
        monkeypatch.setattr("controller.patterns.listed._MAX_LISTED", listed)
        plan = solve(problem)
        assert best * (1 - loss) <= plan.objective_bit_per_hz <= best * (1 + 1e-5)
        assert plan.upper_bound_bit_per_hz >= best * (1 - 1e-6)
        for slot, gains in zip(plan.slots, slot_gains(plan), strict=True):
            if slot.kind == "wit":
                assert gains[slot.sensor - 1] == pytest.approx(oracle.wit_gains[slot.sensor - 1], rel=1e-9, abs=0)


@pytest.mark.parametrize("seed", range(6))
def test_sum_rate_with_random_tables(seed, monkeypatch):
    states = random_table(np.random.default_rng(seed), 2 + seed % 3)
    assert_agrees(small_problem(seed, 4, 2, states), 1, monkeypatch)


def test_groups_and_stuck_elements(monkeypatch):
    states = random_table(np.random.default_rng(0), 3)
    problem = small_problem(1, 8, 2, states, groups=np.array([0, 1, 2, 3, 0, 1, 2, 3]), stuck={1: 2, 3: 0, 7: 1})
    assert_agrees(problem, 1, monkeypatch)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    "settings",
    [
        {"objective": "max-min"},
        {"objective": "max-min", "weights": [1, 2, 0.5]},
        {"objective": "max-min", "harvester": STEEP_RECTIFIER},
        {"objective": "max-min", "weights": [1, 1, 0.1], "min_rate_bit_per_hz": [0, 0, 0.2]},
        {"harvester": STEEP_RECTIFIER},
        {"weights": [1, 3, 2]},
        {"min_rate_bit_per_hz": 0.3},
        {"max_tx_power_w": [1e-4, 1e-3, 3e-4]},
    ],
    ids=lambda settings: "+".join(settings),
)
def test_several_patterns(seed, settings, monkeypatch):
    assert_agrees(small_problem(seed, 7, 3, LOSSY_STATES, **settings), None, monkeypatch)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("objective", ["sum", "max-min"])
@pytest.mark.parametrize("harvester", [None, STEEP_RECTIFIER], ids=["linear", "measured"])
def test_slow_switching(seed, objective, harvester, monkeypatch):
    settings = {"objective": objective, "harvester": harvester, "wet_patterns": 2}
    assert_agrees(small_problem(seed, 5, 2, LOSSY_STATES, switching=Switching(0.03, 0.08), **settings), 2, monkeypatch)


@pytest.mark.parametrize("objective", ["sum", "max-min"])
@pytest.mark.parametrize("harvester", [None, STEEP_RECTIFIER], ids=["linear", "measured"])
def test_a_block_of_only_twenty_ticks_loses_at_most_3_percent_against_all_patterns(objective, harvester):
    """Patterns are chosen before the times are rounded, so another pattern may suit the ticks better."""
    settings = {"objective": objective, "harvester": harvester, "wet_patterns": 1}
    for seed in range(15):
        problem = small_problem(seed, 5, 2, LOSSY_STATES, switching=Switching(0.022, 0.06, 0.05), **settings)
        plan, oracle = solve(problem), Oracle(problem)
        own_w = oracle.rectified(slot_gains(plan)[1:2])
        assert plan.objective_bit_per_hz == pytest.approx(oracle.best_on_ticks(own_w), rel=1e-9)
        best = oracle.best_on_ticks(oracle.wet_w)
        assert 0.97 * best <= plan.objective_bit_per_hz <= best * (1 + 1e-9)
        assert plan.upper_bound_bit_per_hz >= best


def test_gain_ceiling_is_never_below_the_best_pattern():
    rng = np.random.default_rng(0)
    for _ in range(150):
        states, sensors = random_table(rng, rng.integers(2, 5)), rng.integers(1, 8)
        paths = rng.standard_normal((sensors, 6, 2)) @ [1, 1j] * rng.choice([0, 0.1, 1, 10], 6)
        links, weights = LinearLinks(paths[:, 0], paths[:, 1:], StateSet(states)), rng.random(sensors)
        best = (links.gains(np.array(list(itertools.product(states, repeat=5)))) @ weights).max()
        assert best * (1 - 1e-12) <= gain_ceiling(links, weights) <= 3 * best
