"""What to measure next on one link, as a function of the readings so far.

A sounding runs in stages that end at fixed counts of readings. After each, the link is fitted; if the fit is good
enough or the budget is spent, the predicted best pattern is measured. Since the readings alone say where a sounding
stands, resuming one is no different from continuing it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from hashlib import blake2b
from weakref import WeakKeyDictionary

import numpy as np

from controller.estimation import designs
from controller.estimation.drift import track_gain
from controller.estimation.estimate import Estimate, check_size
from controller.estimation.fit import LinkFit, checked, conclude
from controller.model.arrays import Codes, Complex, Indices, Real
from controller.model.errors import InputError
from controller.model.surface import Surface
from controller.model.units import to_db

DESIGN, REFERENCE, HELD_OUT, BEST = "design", "reference", "held-out", "best"

_CHECKS = 3
"""Readings of the best pattern. The median of three survives an outlier."""
_OPENING = 8
"""The strongest of this many first patterns becomes the reference: one in a null would show noise, not drift."""
_SMALLEST_DEFAULT_BUDGET = 96
_SMALLEST_BUDGET = 24
_GROWTH = 1.35
_GOOD_UNEXPLAINED = 0.05


@dataclass(frozen=True, eq=False)
class SoundingGoal:
    surface: Surface
    budget: int | None = None
    """The most readings to take, of all roles together. None: six for each group that can switch, and at least 96."""
    coherent: bool = False
    """Whether readings are complex."""
    seed: int = 0
    target_loss_db: float = 0.05
    """Stop once the best pattern is expected to be this near the true best. 0 spends the whole budget."""

    def __post_init__(self) -> None:
        if not self.switchable_groups:
            raise InputError("every element of the surface is stuck, so there is nothing to sound")
        check_size(self.switchable_groups)
        if self.budget is not None and self.budget < _SMALLEST_BUDGET:
            raise InputError(
                f"a budget of {self.budget} readings is too small: a link needs at least {_SMALLEST_BUDGET}"
            )

    @cached_property
    def groups(self) -> Indices:
        """Each element's group, numbered so that those with an element that can switch come first; shape (N,)."""
        surface = self.surface
        groups = np.arange(surface.elements) if surface.groups is None else surface.groups
        switchable = np.isin(np.arange(groups.max() + 1), np.delete(groups, list(surface.stuck)))
        return np.argsort(np.argsort(~switchable, kind="stable"))[groups]

    @cached_property
    def switchable_groups(self) -> int:
        return len(np.unique(np.delete(self.groups, list(self.surface.stuck))))

    @property
    def most_readings(self) -> int:
        return self.budget or max(6 * self.switchable_groups, _SMALLEST_DEFAULT_BUDGET)


@dataclass(frozen=True, eq=False)
class Readings:
    """All readings of one link, in the order taken."""

    codes: Codes
    """Shape (M, N)."""
    values: Real | Complex
    """Linear powers or complex fields, shape (M,)."""
    roles: Sequence[str]


@dataclass(frozen=True, eq=False)
class Round:
    """Patterns to measure next, in order."""

    codes: Codes
    """Shape (R, N)."""
    roles: tuple[str, ...]
    expected_total: int
    """The readings that the link will have if this round turns out to be enough."""


@dataclass(frozen=True, eq=False)
class Outcome:
    fit: LinkFit
    """At the gain that the bench had at the end."""
    measured_best_power: float
    drift_db: float
    """The range over which the bench's gain moved. The fit is corrected for it."""
    stopped_because: str


def advise(goal: SoundingGoal, readings: Readings) -> Round | Outcome:
    """The next patterns to measure, or the result. `readings` may end part of the way through a round."""
    taken = len(readings.roles)
    checks = 0
    while checks < taken and readings.roles[taken - 1 - checks] == BEST:
        checks += 1
    fitted = taken - checks
    start, _ = _stage(goal, fitted)
    spent = fitted + _CHECKS >= goal.most_readings
    if not (spent or checks or fitted == start > _OPENING):
        return _design_round(goal, readings, None)

    progress = _progress(goal, readings, fitted)
    if checks < _CHECKS and (checks or spent or progress.good_enough):
        codes = readings.codes[-1] if checks else progress.fit.best_codes
        return Round(np.tile(codes, (_CHECKS - checks, 1)), (BEST,) * (_CHECKS - checks), fitted + _CHECKS)
    if checks:
        outcome = progress.outcome(readings.codes[-1], readings.values[fitted:])
        if taken + _CHECKS >= goal.most_readings or (progress.good_enough and outcome.fit.trusted):
            return outcome
    return _design_round(goal, readings, progress)


class _Progress:
    """The fit to the first `count` readings."""

    def __init__(self, goal: SoundingGoal, readings: Readings, count: int) -> None:
        surface = goal.surface
        codes, values, states = checked(readings.codes[:count], readings.values[:count], surface.states)
        if np.iscomplexobj(values) != goal.coherent:
            raise InputError("a sounding cannot mix power readings with complex ones: use the meter that it began with")
        if surface.stuck:
            codes = codes.copy()
            codes[:, list(surface.stuck)] = list(surface.stuck.values())
        roles = np.array(readings.roles[:count])
        references = np.flatnonzero(roles == REFERENCE)
        gain = track_gain(references, values[references], count)
        self.drift_db = float(np.ptp(to_db(np.abs(gain) ** (2 if goal.coherent else 1))))
        values = values / gain
        held_out = roles == HELD_OUT
        self.estimate = Estimate(codes, values, states, ~held_out, goal.seed)
        score = self.estimate.score(codes[held_out], values[held_out])
        fit = conclude(self.estimate, score, surface.stuck)
        # A stuck element is sent the code of its group, like any other.
        group_codes = np.zeros(goal.groups.max() + 1, np.uint8)
        switched = fit.groups >= 0
        group_codes[goal.groups[switched]] = fit.best_codes[switched]
        self.fit = replace(fit, best_codes=np.where(switched, fit.best_codes, group_codes[goal.groups]))
        self.good_enough = bool(
            score
            and fit.trusted
            and score.unexplained < _GOOD_UNEXPLAINED
            and fit.expected_loss_db < goal.target_loss_db
        )

    def outcome(self, codes: Codes, values: Real | Complex) -> Outcome:
        """The result, given the readings of the predicted best pattern."""
        estimate, fit = self.estimate, self.fit
        measured = float(np.median(np.abs(values) ** 2 if estimate.coherent else values))
        predicted, uncertainty = map(np.abs, estimate.predict(codes[None]))
        sigma = np.hypot(uncertainty, estimate.solution.noise.sigma(predicted) / np.sqrt(2))[0] / predicted[0]
        error_db = float(to_db(measured / (predicted[0] * estimate.scale) ** 2))
        if abs(error_db) > np.clip(4 * to_db((1 + sigma) ** 2), 1.0, 3.0):
            warning = (
                f"the fit cannot be trusted: its best pattern measured {abs(error_db):.1f} dB "
                f"{'above' if error_db > 0 else 'below'} the prediction; check the state table, and that the meter is "
                "not overloaded"
            )
            fit = replace(fit, trusted=False, warnings=(*fit.warnings, warning))
        good = self.good_enough and fit.trusted
        reason = "the held-out error is small enough" if good else "the budget of readings is spent"
        return Outcome(fit, measured, self.drift_db, reason)


_LATEST: WeakKeyDictionary[SoundingGoal, tuple[bytes, _Progress]] = WeakKeyDictionary()


def _progress(goal: SoundingGoal, readings: Readings, count: int) -> _Progress:
    """The fit that chose the best pattern is needed again to judge it, so each goal's latest one is kept."""
    digest = blake2b(" ".join(readings.roles[:count]).encode())
    digest.update(np.ascontiguousarray(readings.codes[:count]).data)
    digest.update(np.ascontiguousarray(readings.values[:count]).data)
    if goal not in _LATEST or _LATEST[goal][0] != digest.digest():
        _LATEST[goal] = digest.digest(), _Progress(goal, readings, count)
    return _LATEST[goal][1]


def _first_stage(goal: SoundingGoal) -> tuple[int, int, int]:
    """How many design patterns, held-out patterns and references come before the first fit."""
    groups = goal.switchable_groups
    if goal.coherent:
        return designs.orthogonal_length(groups), int(np.clip(groups // 10, 6, 32)), int(np.clip(groups // 12, 4, 16))
    return 3 * groups + _OPENING, int(np.clip(groups // 4, 12, 64)), int(np.clip(groups // 6, 6, 24))


def _stage(goal: SoundingGoal, taken: int) -> tuple[int, int]:
    """Where the stage that holds reading number `taken` starts and ends, whatever the budget."""
    start, end = (0, _OPENING) if taken < _OPENING else (_OPENING, max(sum(_first_stage(goal)), 3 * _OPENING))
    while end <= taken:
        start, end = end, max(int(_GROWTH * end), end + 3 * _OPENING)
    return start, end


def _design_round(goal: SoundingGoal, readings: Readings, progress: _Progress | None) -> Round:
    """The rest of the current stage."""
    taken, last = len(readings.roles), goal.most_readings - _CHECKS
    states, groups = goal.surface.states, goal.switchable_groups
    start, end = _stage(goal, taken)
    length = min(end, last) - start
    designed, held_out, references = _first_stage(goal)
    if start == 0:
        roles = np.full(length, DESIGN)
    elif start == _OPENING:
        cut_short = end > last
        roles = _roles(
            length, *((min(held_out, last // 5), min(references, last // 8)) if cut_short else (held_out, references))
        )
    else:
        roles = _roles(length, min(held_out // 3, length // 12), min(references // 2, length // 8))
    roles = roles[taken - start :]

    rng = np.random.default_rng([goal.seed, 1, taken])
    group_codes = rng.integers(len(states), size=(len(roles), goal.groups.max() + 1), dtype=np.uint8)
    rows = np.flatnonzero(roles == DESIGN)
    if start <= _OPENING:
        # The same design on every call, entered where the readings left it.
        same_rng = np.random.default_rng([goal.seed, 0])
        design = (
            designs.orthogonal(groups, states, same_rng)
            if goal.coherent
            else designs.balanced(designed, groups, states, same_rng)
        )
        design = design[list(readings.roles).count(DESIGN) :][: len(rows)]
        group_codes[rows[: len(design)], :groups] = design
    elif not goal.coherent and len(rows):
        estimate = (progress or _progress(goal, readings, taken)).estimate
        group_codes[rows] = designs.informative(len(rows), estimate, goal.groups, rng)
    codes = group_codes[:, goal.groups]
    if start:
        codes[roles == REFERENCE] = readings.codes[np.abs(readings.values[:_OPENING]).argmax()]
    expected_total = min(max(end, _stage(goal, _OPENING)[1]), last) + _CHECKS
    return Round(codes, tuple(map(str, roles)), expected_total)


def _roles(length: int, held_out: int, references: int) -> np.ndarray:
    """References at both ends and evenly between, held-out patterns evenly among the rest."""
    roles = np.full(length, DESIGN, dtype=object)
    roles[np.linspace(0, length - 1, references).round().astype(int)] = REFERENCE
    free = np.flatnonzero(roles == DESIGN)
    roles[free[((np.arange(held_out) + 0.5) * len(free) / max(held_out, 1)).astype(int)]] = HELD_OUT
    return roles
