"""The stages of a sounding in Hadamard blocks.

After the opening, every block is P design patterns, with held-out ones and references spread among them. The
first patterns of a block show both codes of every group, so the rest follow from those and need not be kept.
"""

from collections.abc import Callable

import numpy as np

from controller.estimation.choice import Choice, judged
from controller.estimation.coupled.estimate import MAX_COUPLED_GROUPS
from controller.estimation.linear.estimate import MAX_GROUPS, Estimate, LinearEstimate
from controller.estimation.linear.hadamard_matrix import HadamardMatrix, block_rows
from controller.estimation.linear.hadamard_solver import solve_blocks
from controller.estimation.linear.identifiability import Ties
from controller.estimation.linear.paley import orthogonal_length
from controller.estimation.sounding.goal import (
    CHECKS,
    DESIGN,
    HELD_OUT,
    OPENING,
    REFERENCE,
    LinkReadings,
    Round,
    SoundingGoal,
)
from controller.estimation.sounding.stages import spread_roles
from controller.model.arrays import Codes, Complex, Indices, Real
from controller.model.errors import InputError

HEAD = 64
"""Several times the longest run of one sign in a Legendre sequence, which grows as log₂ of its length."""
_CODES_AT_ONCE = 2**24
_HELD_OUT, _REFERENCES = 12, 6
_ABOVE_FLOOR = 10
_MAX_STEERED = 0.6


def uses_blocks(goal: SoundingGoal, first_pattern: Codes | None) -> bool:
    """Whether a sounding goes in blocks. Free patterns need fewer readings and can show coupling, but cost G³ to fit.

    It does not if its budget is short of the first blocks, or if its `first_pattern` shows that it began otherwise.
    """
    if goal.switchable_groups <= MAX_COUPLED_GROUPS:
        return False
    needed = OPENING + _first_blocks(goal) * len(block_roles(goal)) + goal.check_count
    if goal.most_readings >= needed:
        return first_pattern is None or np.array_equal(first_pattern, _opening(goal)[0])
    if goal.switchable_groups > MAX_GROUPS:
        raise InputError(f"a budget of {goal.budget:,} readings is too small: this surface needs {needed:,}")
    return False


def block_roles(goal: SoundingGoal) -> np.ndarray:
    """The role of each reading of a block."""
    return spread_roles(orthogonal_length(goal.switchable_groups) + _HELD_OUT + _REFERENCES, _HELD_OUT, _REFERENCES)


def _first_blocks(goal: SoundingGoal) -> int:
    return 1 if goal.coherent else 3


def _opening(goal: SoundingGoal) -> Codes:
    return goal.surface.random_codes(OPENING, np.random.default_rng([goal.seed, 3]))


class BlockEstimate(LinearEstimate):
    """A linear link from the `rows` of `readings` that hold whole blocks, whose codes are `pairs` (B, 2, G)."""

    def __init__(
        self, goal: SoundingGoal, pairs: Codes, readings: Real | Complex, rows: Indices, noise: float | None
    ) -> None:
        surface, count = goal.surface, goal.switchable_groups
        self.states, self.patterns, self.confounded = surface.states, len(rows), np.zeros(count, bool)
        self.used = np.isin(np.arange(len(readings)), rows)
        self.ties = _ties(goal)
        self.first_codes = surface.as_shown(np.zeros(surface.elements, np.uint8))
        matrix, rng = HadamardMatrix(pairs, surface.states), np.random.default_rng(goal.seed)
        self._solve(readings[rows], lambda values: solve_blocks(matrix, values, (noise or 0.0) / self.scale, rng))


class BlockStages:
    """The stages of a sounding in blocks. Each is one block, but the first is three with a power meter."""

    def __init__(self, goal: SoundingGoal, readings: LinkReadings) -> None:
        self._goal, self._readings, self._leaders = goal, readings, _ties(goal).leaders
        self._first_blocks, self._roles = _first_blocks(goal), block_roles(goal)
        self._rows = np.flatnonzero([role not in CHECKS for role in readings.roles])[OPENING:]
        """The rows of the blocks. Checks that failed can lie between two of them."""

    def fit_is_due(self, count: int) -> bool:
        """Whether a stage ends after so many readings."""
        blocks, into = divmod(int(np.sum(self._rows < count)), len(self._roles))
        return into == 0 and blocks >= self._first_blocks

    def is_spent(self, count: int, *, extended: bool) -> bool:
        """Whether the budget has no room for another block and the checks. Coupling is not fitted, so earns no more."""
        return count + len(self._roles) + self._goal.check_count > self._goal.most_readings

    def fittable(self, count: int) -> int:
        """How many of the first `count` readings make whole blocks."""
        blocks = int(np.sum(self._rows < count)) // len(self._roles)
        if blocks < self._first_blocks:
            raise InputError(f"the sounding has too few readings to fit: it needs {self._first_blocks} whole block(s)")
        return int(self._rows[blocks * len(self._roles) - 1]) + 1

    def strongest(self, count: int) -> Codes:
        """The pattern (N,) that read strongest, among those of the first readings that were kept."""
        codes, values = self._readings.codes, self._readings.values
        return codes[max((row for row in codes if row < count), key=lambda row: abs(values[row]))]

    def fit(self, values: Real | Complex, noise: float | None) -> Choice:
        """The linear model of `values`, which are the first readings with their drift taken out."""
        rows = self._rows[self._rows < len(values)].reshape(-1, len(self._roles))
        pairs = np.array([self._recorded_pair(block) for block in range(len(rows))])
        estimate = BlockEstimate(self._goal, pairs, values, rows[:, self._roles == DESIGN].ravel(), noise)
        held_out = rows[:, self._roles == HELD_OUT].ravel()
        return judged(estimate, self._readings.patterns(held_out), values[held_out], noise)

    def next_round(self, fit_to: Callable[[int], Estimate]) -> Round:
        """The next patterns of the block, as many as memory likes. `fit_to` gives the fit to so many readings."""
        goal, readings = self._goal, self._readings
        taken, (block, start) = len(readings.roles), divmod(len(self._rows), len(self._roles))
        blocks_to_go = max(self._first_blocks - block, 1)
        expected_total = max(taken, OPENING) - start + blocks_to_go * len(self._roles) + goal.check_count
        if taken < OPENING:
            return Round(_opening(goal)[taken:], (DESIGN,) * (OPENING - taken), expected_total)

        if start < HEAD:
            steers = block >= self._first_blocks and not goal.coherent
            estimate = fit_to(self._rows[block * len(self._roles) - 1] + 1) if steers else None
            pair, stop = self._new_pair(block, estimate), HEAD
        else:
            pair, stop = self._recorded_pair(block), start + _CODES_AT_ONCE // goal.surface.elements
        roles, done = self._roles[start:stop], int(np.sum(self._roles[:start] == DESIGN))
        designed, held_out = roles == DESIGN, roles == HELD_OUT
        codes = np.zeros((len(roles), goal.groups.max() + 1), np.uint8)
        codes[designed, : pair.shape[1]] = block_rows(pair, slice(done, done + int(designed.sum())))
        if goal.surface.groups is not None or goal.surface.stuck:
            codes = codes[:, goal.groups]
        codes[held_out] = goal.surface.random_codes(int(held_out.sum()), np.random.default_rng([goal.seed, 4, taken]))
        codes[roles == REFERENCE] = readings.reference
        return Round(codes, tuple(roles), expected_total)

    def _new_pair(self, block: int, estimate: Estimate | None) -> Codes:
        """A random state for each group, and the one furthest from it; shape (2, G).

        With an `estimate`, some groups instead hold still in a beam. That cancels the direct path, whose noise would
        swamp the surface's share, or lifts the readings clear of the meter's floor, at a new phase in each block.
        """
        states, rng = self._goal.surface.states, np.random.default_rng([self._goal.seed, 5, block])
        first = rng.integers(len(states), size=len(self._leaders))
        pair = np.array([first, np.abs(states[:, None] - states).argmax(axis=1)[first]], np.uint8)
        if estimate is not None:
            direct, coefficients = estimate.link()
            means = states[pair].mean(axis=0)
            wanted = estimate.scale * np.sqrt(_ABOVE_FLOOR * estimate.floor) * 1j**block * np.exp(1j * np.angle(direct))
            shift = wanted - direct - coefficients @ means
            beam = np.outer(coefficients * np.conj(shift), states).real.argmax(axis=1)
            reach = abs(coefficients @ (states[beam] - means))
            steered = reach * rng.random(len(beam)) < min(abs(shift), _MAX_STEERED * reach)
            pair[:, steered] = beam[steered]
        return pair

    def _recorded_pair(self, block: int) -> Codes:
        """The two codes of each group, as the first patterns of a block show them; shape (2, G)."""
        rows = self._rows[block * len(self._roles) :][:HEAD][self._roles[:HEAD] == DESIGN]
        head, count = self._readings.patterns(rows)[:, self._leaders], len(self._leaders)
        shows_second = block_rows(np.repeat(np.array([[0], [1]], np.uint8), count, axis=1), slice(len(rows)))
        return np.array([head[0], head[shows_second.argmax(axis=0), np.arange(count)]])


def _ties(goal: SoundingGoal) -> Ties:
    """The surface's own groups, as the ties that any of its soundings has."""
    group_map = goal.surface.group_map
    groups = np.full(goal.surface.elements, -1)
    groups[group_map.free] = group_map.group_of
    return Ties(groups, group_map.leaders)
