"""The stages of a sounding whose patterns are free: random ones first, then those that the fit is least sure of."""

from collections.abc import Callable

import numpy as np

from controller.estimation import censored
from controller.estimation.choice import Choice, choose
from controller.estimation.linear.estimate import Estimate, LinearEstimate
from controller.estimation.linear.paley import orthogonal_length
from controller.estimation.sounding import designs
from controller.estimation.sounding.goal import (
    BEST,
    DESIGN,
    HELD_OUT,
    OPENING,
    REFERENCE,
    Readings,
    Round,
    SoundingGoal,
)
from controller.model.arrays import Complex, Real

_GROWTH = 1.35


class FreeStages:
    """Each stage ends at a fixed count of readings, 35 % above the last."""

    def __init__(self, goal: SoundingGoal, readings: Readings) -> None:
        self._goal, self._readings, self._checks = goal, readings, len(goal.checks)

    def fit_is_due(self, count: int) -> bool:
        """Whether a stage ends after so many readings."""
        return count == self._stage(count)[0] > OPENING or self.is_spent(count, extended=True)

    def is_spent(self, count: int, *, extended: bool) -> bool:
        """Whether the budget has no room for more than the checks."""
        return count + self._checks >= (self._goal.most_if_extended if extended else self._goal.most_readings)

    def fit(self, values: Real | Complex, noise: float | None) -> Choice:
        """The best model of `values`, which are the first readings with their drift taken out."""
        goal, surface, readings = self._goal, self._goal.surface, self._readings
        codes, roles = readings.patterns(range(len(values))), np.array(readings.roles[: len(values)])
        codes[:, list(surface.stuck)] = list(surface.stuck.values())
        used = roles != HELD_OUT
        if goal.limits:
            low, high = censored.beyond(readings.values[: len(values)].real, goal.limits)
            if 0 < np.sum(low | high) < len(values):
                values, kept = censored.filled_in(codes, values.real, low, high, surface.states, used, goal.seed)
                codes, values, used = codes[kept], values[kept], used[kept]
        linear = LinearEstimate(codes, values, surface.states, used, goal.seed)
        failed_a_check = BEST in roles
        return choose(linear, codes, values, surface.columns, noise, goal.surface_coupling, suspect=failed_a_check)

    def next_round(self, fit_to: Callable[[int], Estimate]) -> Round:
        """The rest of the current stage. `fit_to` gives the fit to so many readings."""
        goal, readings, taken = self._goal, self._readings, len(self._readings.roles)
        states, groups, last = goal.surface.states, goal.switchable_groups, goal.most_if_extended - self._checks
        start, end = self._stage(taken)
        length = min(end, last) - start
        designed, held_out, references = self._first_stage()
        if start == 0:
            roles = np.full(length, DESIGN)
        elif start > OPENING:
            roles = spread_roles(length, min(held_out // 3, length // 12), min(references // 2, length // 8))
        elif end > last:
            roles = spread_roles(length, min(held_out, last // 5), min(references, last // 8))
        else:
            roles = spread_roles(length, held_out, references)
        roles = roles[taken - start :]

        rng = np.random.default_rng([goal.seed, 1, taken])
        group_codes = rng.integers(len(states), size=(len(roles), goal.groups.max() + 1), dtype=np.uint8)
        rows = np.flatnonzero(roles == DESIGN)
        if start <= OPENING:
            # The same design on every call, entered where the readings left it.
            same_rng = np.random.default_rng([goal.seed, 0])
            if goal.coherent:
                design = designs.orthogonal(groups, states, same_rng)
            else:
                design = designs.balanced(designed, groups, states, same_rng)
            design = design[list(readings.roles).count(DESIGN) :][: len(rows)]
            group_codes[rows[: len(design)], :groups] = design
        elif not goal.coherent and len(rows):
            group_codes[rows] = designs.informative(len(rows), fit_to(start), goal.groups, rng, goal.limits)
        codes = group_codes[:, goal.groups]
        if start:
            codes[roles == REFERENCE] = readings.codes[int(np.abs(readings.values[:OPENING]).argmax())]
        expected_total = min(max(end, self._stage(OPENING)[1]), last) + self._checks
        return Round(codes, tuple(map(str, roles)), expected_total)

    def _first_stage(self) -> tuple[int, int, int]:
        """How many design patterns, held-out patterns and references come before the first fit."""
        groups = self._goal.switchable_groups
        if self._goal.coherent:
            held_out, references = np.clip(groups // 10, 6, 32), np.clip(groups // 12, 4, 16)
            return orthogonal_length(groups), int(held_out), int(references)
        return 3 * groups + OPENING, int(np.clip(groups // 4, 12, 64)), int(np.clip(groups // 6, 6, 24))

    def _stage(self, taken: int) -> tuple[int, int]:
        """Where the stage that holds reading number `taken` starts and ends."""
        goal = self._goal
        first = sum(self._first_stage())
        if not goal.coherent:
            first -= self._checks - 3  # The readings near the best pattern take the place of design patterns.
        start, end = (0, OPENING) if taken < OPENING else (OPENING, max(first, 3 * OPENING))
        linear_end = goal.most_readings - self._checks
        while end <= taken:
            start, end = end, max(int(_GROWTH * end), end + 3 * OPENING)
            if goal.budget is None and start < linear_end < end:
                end = linear_end
        return start, end


def spread_roles(length: int, held_out: int, references: int) -> np.ndarray:
    """References at both ends and evenly between, held-out patterns evenly among the rest, and else the design."""
    roles = np.full(length, DESIGN, dtype=object)
    roles[np.linspace(0, length - 1, references).round().astype(int)] = REFERENCE
    free = np.flatnonzero(roles == DESIGN)
    roles[free[((np.arange(held_out) + 0.5) * len(free) / max(held_out, 1)).astype(int)]] = HELD_OUT
    return roles
