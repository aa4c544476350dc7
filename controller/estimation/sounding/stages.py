"""The stages of a sounding whose patterns are free: random ones, those that the fit is least sure of, and a climb."""

from collections.abc import Callable

import numpy as np

from controller.estimation import censored
from controller.estimation.choice import Choice, Evidence, SearchPolicy, choose
from controller.estimation.fit import LinkFit
from controller.estimation.linear.estimate import Estimate
from controller.estimation.linear.paley import orthogonal_length
from controller.estimation.sounding import designs
from controller.estimation.sounding.climb import Landscape
from controller.estimation.sounding.drift import without_drift
from controller.estimation.sounding.goal import (
    BEST,
    CLIMB,
    DESIGN,
    HELD_OUT,
    OPENING,
    REFERENCE,
    LinkReadings,
    Round,
    SoundingGoal,
)
from controller.model.arrays import Codes, Complex, Real

_GROWTH = 1.35
_MIN_CLIMBING_ROUND = 12


class FreeStages:
    """The stages of one sounding. Each has 35 % more readings than the last, and a climb takes all that are left."""

    def __init__(self, goal: SoundingGoal, readings: LinkReadings) -> None:
        self._goal, self._readings, self._checks = goal, readings, goal.check_count
        self._last = goal.most_if_extended - self._checks
        self._is_climbing = CLIMB in readings.roles

    def fit_is_due(self, count: int) -> bool:
        """Whether a stage ends after so many readings."""
        ends_a_stage = count == self._stage(count)[0] > OPENING and not self._is_climbing
        return ends_a_stage or self.is_spent(count, extended=True)

    def is_spent(self, count: int, *, extended: bool) -> bool:
        """Whether the budget has no room for more than the checks."""
        return count + self._checks >= (self._goal.most_if_extended if extended else self._goal.most_readings)

    def is_first(self, count: int) -> bool:
        """Whether so many readings are no more than those of the first fit."""
        return count <= sum(self._first_stage())

    def fittable(self, count: int) -> int:
        """How many of the first `count` readings can be fitted: all."""
        return count

    def fit(self, values: Real | Complex, noise: float | None, *, without_climb: bool = False) -> Choice:
        """The best model of `values`, which are the first readings with their drift taken out."""
        goal, surface, count = self._goal, self._goal.surface, len(values)
        roles = np.array(self._readings.roles[:count])
        rows = np.flatnonzero(roles != CLIMB) if without_climb else np.arange(count)
        evidence = Evidence(
            codes=goal.surface.as_shown(self._readings.patterns(rows)),
            readings=values[rows],
            used=roles[rows] != HELD_OUT,
            states=surface.states,
            noise=noise,
            columns=surface.columns,
            coupling=goal.surface_coupling,
            sight=goal.sight,
            seed=goal.seed,
        )
        if goal.limits:
            evidence = censored.filled_in(evidence, *censored.beyond(self._readings.values[rows].real, goal.limits))
        policy: SearchPolicy = "full"
        if self.is_first(count):
            policy = "if-known"  # A first fit that falls short is most likely in a local minimum, for want of readings.
        elif CLIMB in roles:
            policy = "if-marked"  # The full search was made before the climb.
        return choose(evidence, policy, failed_checks=int(np.sum(roles == BEST)) // 3)

    def should_climb(self, fit: LinkFit) -> bool:
        """Whether a poor fit has had its chance. A coupled one, which is on the right track, gets half the budget."""
        taken = len(self._readings.roles)
        if self._goal.coherent and taken < 3 * self._goal.switchable_groups:
            return False  # A search for coupling needs more readings than the linear fit.
        return not self.is_first(taken) and (fit.coupling is None or 2 * taken > self._last)

    def next_round(self, fit_to: Callable[[int], Estimate]) -> Round:
        """The rest of the current stage. `fit_to` gives the fit to so many readings."""
        if self._is_climbing:
            return self.climbing_round()
        goal, readings, taken, last = self._goal, self._readings, len(self._readings.roles), self._last
        states, groups = goal.surface.states, goal.switchable_groups
        start, end = self._stage(taken)
        length = min(end, last) - start
        designed, held_out, references = self._first_stage()
        if start == 0:
            roles = np.full(length, DESIGN)
        elif start > OPENING:
            roles = spread_roles(length, min(held_out // 3, length // 12), min(references // 2, length // 8))
        elif end > last:
            roles = spread_roles(length, min(held_out, last // 8 + 2), min(references, max(last // 24, 4)))
        else:
            roles = spread_roles(length, held_out, references)

        # The whole stage is drawn on every call, and entered where the readings left it.
        rng = np.random.default_rng([goal.seed, 1, start])
        group_codes = rng.integers(len(states), size=(length, goal.groups.max() + 1), dtype=np.uint8)
        rows = np.flatnonzero(roles == DESIGN)
        if start <= OPENING:
            same_rng = np.random.default_rng([goal.seed, 0])
            if goal.coherent:
                design = designs.orthogonal(groups, states, same_rng)
            else:
                design = designs.balanced(designed, groups, states, same_rng)
            design = design[start:][: len(rows)]
            group_codes[rows[: len(design)], :groups] = design
        elif not goal.coherent and len(rows):
            group_codes[rows] = designs.informative(len(rows), fit_to(start), goal.groups, rng, goal.limits)
        codes = group_codes[:, goal.groups]
        if start:
            codes[roles == REFERENCE] = readings.reference
        expected_total = min(max(end, self._stage(OPENING)[1]), last) + self._checks
        return Round(codes[taken - start :], tuple(map(str, roles[taken - start :])), expected_total)

    def climbing_round(self) -> Round:
        """The rest of the climb's current round, which ends with the reference."""
        goal, readings, taken = self._goal, self._readings, len(self._readings.roles)
        first = readings.roles.index(CLIMB) if self._is_climbing else taken
        length = max(goal.switchable_groups // 3, _MIN_CLIMBING_ROUND)
        start = taken - (taken - first) % length
        rng, progress = np.random.default_rng([goal.seed, 6, start]), (start - first) / (self._last - first)
        codes = self._whole(self._landscape(start).next_patterns(length, progress, rng))
        codes[-1], roles = readings.reference, (CLIMB,) * (length - 1) + (REFERENCE,)
        rest = slice(taken - start, self._last - start)
        return Round(codes[rest], roles[rest], goal.most_if_extended)

    def strongest(self, count: int) -> Codes:
        """The pattern (N,) that read strongest among the first readings, spikes apart."""
        return self._whole(self._landscape(count).strongest_read()[None])[0]

    def _landscape(self, count: int) -> Landscape:
        goal = self._goal
        values, noise, _ = without_drift(goal, self._readings, count)
        codes = goal.by_group(self._readings.patterns(range(count)))[:, : goal.switchable_groups]
        amplitudes = np.abs(values) if goal.coherent else np.sqrt(values.real)
        return Landscape(codes, amplitudes, goal.surface.states, noise or 0.0)

    def _whole(self, codes: Codes) -> Codes:
        """The patterns (R, N) in which the groups that can switch have these codes."""
        groups = self._goal.groups
        return np.pad(codes, ((0, 0), (0, groups.max() + 1 - codes.shape[1])))[:, groups]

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
