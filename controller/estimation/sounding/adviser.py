"""What to measure next on one link, as a function of the readings so far.

A sounding runs in stages. After each, the link is fitted; if the fit is good enough or the budget is spent, the
predicted best pattern and some near it are measured. Since the readings alone say where a sounding stands, resuming
one is no different from continuing it.
"""

from dataclasses import dataclass, replace
from hashlib import blake2b
from weakref import WeakKeyDictionary

import numpy as np

from controller.estimation import censored, trust
from controller.estimation.choice import repeatability
from controller.estimation.fit import LinkFit, checked, conclude
from controller.estimation.linear.estimate import Estimate
from controller.estimation.sounding import designs
from controller.estimation.sounding.block_stages import BlockStages, uses_blocks
from controller.estimation.sounding.drift import track_gain
from controller.estimation.sounding.goal import BEST, HELD_OUT, NEAR, REFERENCE, Readings, Round, SoundingGoal
from controller.estimation.sounding.stages import FreeStages
from controller.model.arrays import Codes, Mask, Real
from controller.model.errors import InputError
from controller.model.units import to_db

__all__ = ["Outcome", "Readings", "Round", "SoundingGoal", "advise"]
_GOOD_UNEXPLAINED = 0.05
_GOOD_MISFIT = 0.005
_GOOD_ERROR_DB = 0.15
"""How well a coupled fit should know its best pattern's gain. It is surer of which pattern that is than of its gain."""
_MAX_BEYOND = 0.1
"""With more of the readings beyond a rectifier's range, the sounding goes on until the fit can do without them."""
_MAX_COMPARED = 2000
Stages = FreeStages | BlockStages


@dataclass(frozen=True, eq=False)
class Outcome:
    fit: LinkFit
    """At the gain that the bench had at the end."""
    measured_best_power: float
    drift_db: float
    """The range over which the bench's gain moved. The fit is corrected for it."""
    stopped_because: str
    readings: int
    agreement: tuple[Real, Real, Mask]
    """For some readings: the power as measured, less drift; as predicted; and whether the fit had not seen it."""


def advise(goal: SoundingGoal, readings: Readings) -> Round | Outcome:
    """The next patterns to measure, or the result. `readings` may end part of the way through a round."""
    in_blocks = uses_blocks(goal, readings.codes[0] if readings.roles else None)
    stages = BlockStages(goal, readings) if in_blocks else FreeStages(goal, readings)

    def fit_to(count: int) -> Estimate:
        return _progress(goal, stages, readings, count).choice.estimate

    fitted = taken = len(readings.roles)
    while fitted and readings.roles[fitted - 1] in (BEST, NEAR):
        fitted -= 1
    if fitted == taken and not stages.fit_is_due(fitted):
        return stages.next_round(fit_to)

    progress = _progress(goal, stages, readings, fitted)
    if fitted < taken or progress.good_enough or stages.is_spent(fitted, extended=progress.needs_more):
        checks = min(len(goal.checks), max(goal.most_if_extended - fitted, 1))
        if taken - fitted < checks:
            best = readings.codes[fitted] if fitted < taken else progress.fit.best_codes
            rest = slice(taken - fitted, checks)
            return Round(_check_patterns(goal, best, fitted)[rest], goal.checks[rest], fitted + checks)
        outcome = progress.outcome(readings, fitted)
        if trust.SATURATED in outcome.fit.warnings:
            return replace(outcome, stopped_because="the rectifier saturates")
        failed_the_check = progress.fit.trusted and not outcome.fit.trusted
        if progress.good_enough and outcome.fit.trusted and _is_sure_of_its_gain(outcome.fit):
            return outcome
        if stages.is_spent(taken, extended=progress.needs_more or failed_the_check):
            return outcome
    return stages.next_round(fit_to)


def _is_sure_of_its_gain(fit: LinkFit) -> bool:
    if fit.coupling is None:
        return True
    return bool(to_db((1 + np.sqrt(fit.field_variance / 2 / fit.best_power)) ** 2) < _GOOD_ERROR_DB)


def _check_patterns(goal: SoundingGoal, best: Codes, fitted: int) -> Codes:
    """A pattern for each of `goal.checks`."""
    by_group = np.zeros(goal.groups.max() + 1, np.uint8)
    by_group[goal.groups] = best
    codes = np.tile(by_group, (len(goal.checks), 1))
    near, rng = np.array(goal.checks) == NEAR, np.random.default_rng([goal.seed, 2, fitted])
    switchable = slice(goal.switchable_groups)
    codes[near, switchable] = designs.near(by_group[switchable], int(near.sum()), goal.surface.states, rng)
    return codes[:, goal.groups]


class _Progress:
    """The fit to the first `count` readings."""

    def __init__(self, goal: SoundingGoal, stages: Stages, readings: Readings, count: int) -> None:
        self._stuck, self._limits = goal.surface.stuck, goal.limits
        _, values, _ = checked(np.zeros((count, 1), np.uint8), readings.values[:count], goal.surface.states)
        if np.iscomplexobj(values) != goal.coherent:
            raise InputError("a sounding cannot mix power readings with complex ones: use the meter that it began with")
        references = np.flatnonzero(np.array(readings.roles[:count]) == REFERENCE)
        beyond = np.logical_or(*censored.beyond(values.real, goal.limits)) if goal.limits else np.zeros(count, bool)
        references = references[~beyond[references]]
        gain = track_gain(references, values[references], count)
        self.drift_db = float(np.ptp(to_db(np.abs(gain) ** (2 if goal.coherent else 1))))
        # Taking drift out also flattens the references' own noise, so that comes from them as they were read.
        repeats = values[references] if goal.coherent else np.sqrt(values[references])
        steps = np.diff(repeats) / np.abs(gain[references[1:]]) ** (1 if goal.coherent else 0.5)
        self._values = values / gain
        self.choice = choice = stages.fit(self._values, repeatability(steps))
        fit = conclude(choice, self._stuck)
        if goal.limits:
            fit = fit.doubted(trust.doubts_about_range(choice.estimate, values.real, goal.limits), first=True)
        # A stuck element is sent the code of its group, like any other.
        group_codes = np.zeros(goal.groups.max() + 1, np.uint8)
        switched = fit.groups >= 0
        group_codes[goal.groups[switched]] = fit.best_codes[switched]
        self.fit = replace(fit, best_codes=np.where(switched, fit.best_codes, group_codes[goal.groups]))
        misfits = (choice.misfit or 0.0) > _GOOD_MISFIT and choice.free_states is None
        self.needs_more = misfits or fit.coupling is not None or _MAX_BEYOND < beyond.mean() < 1
        """Than a linear link's budget allows."""
        self.good_enough = bool(
            choice.score
            and fit.trusted
            and not misfits
            and choice.score.unexplained < _GOOD_UNEXPLAINED
            and fit.expected_loss_db < goal.target_loss_db
            and _is_sure_of_its_gain(fit)
            and (beyond.mean() < _MAX_BEYOND or len(choice.estimate.used) < count)
        )

    def outcome(self, readings: Readings, fitted: int) -> Outcome:
        """The result, given the checks that follow the first `fitted` readings."""
        estimate = self.choice.estimate
        codes, values = readings.patterns(range(fitted, len(readings.roles))), readings.values[fitted:]
        fit = replace(self.fit, best_codes=codes[0].copy())
        codes[:, list(self._stuck)] = list(self._stuck.values())
        predicted = float(np.abs(fit.link.field(estimate.states[codes[0]])))
        powers = np.abs(values) ** 2 if estimate.coherent else values
        measured = float(np.median(powers[np.array(readings.roles[fitted:]) == BEST]))
        # What the checks miss by, beyond their own scatter, is uncertainty that the fit did not know of.
        errors = np.sqrt(powers) - estimate.scale * np.abs(estimate.predict(codes)[0])
        missed = 2 * (float(np.median(errors)) ** 2 - float(np.median(np.abs(errors - np.median(errors)))) ** 2)
        fit = replace(fit, best_power=predicted**2, field_variance=max(fit.field_variance, missed))
        if self._limits and censored.beyond(np.array(measured), self._limits)[1]:
            fit = replace(fit, field_variance=self.fit.field_variance).doubted([trust.SATURATED])
        else:
            fit = fit.doubted(trust.doubts_at_the_best(estimate, codes, values))
        good = self.good_enough and fit.trusted
        reason = "the fit's error is small enough" if good else "the budget of readings is spent"
        return Outcome(fit, measured, self.drift_db, reason, len(readings.roles), self._agreement(readings))

    def _agreement(self, readings: Readings) -> tuple[Real, Real, Mask]:
        estimate, fitted = self.choice.estimate, len(self._values)
        rows = np.array(sorted(readings.codes))
        unseen = (rows >= fitted) | (np.array(readings.roles)[rows] == HELD_OUT)
        shown = unseen | (np.arange(len(rows)) % (1 + len(rows) // _MAX_COMPARED) == 0)
        rows, unseen = rows[shown], unseen[shown]
        codes = readings.patterns(rows)
        codes[:, list(self._stuck)] = list(self._stuck.values())
        values = np.concatenate([self._values, readings.values[fitted:]])[rows]
        predicted = np.abs(estimate.scale * estimate.predict(codes)[0]) ** 2
        return np.abs(values) ** (2 if estimate.coherent else 1), np.clip(predicted, *self._limits or (0, None)), unseen


_LATEST: WeakKeyDictionary[SoundingGoal, tuple[bytes, _Progress]] = WeakKeyDictionary()


def _progress(goal: SoundingGoal, stages: Stages, readings: Readings, count: int) -> _Progress:
    """The fit that chose the best pattern is needed again to judge it, so each goal's latest one is kept."""
    digest = blake2b(" ".join(readings.roles[:count]).encode())
    digest.update(np.ascontiguousarray(readings.values[:count]).data)
    digest.update(readings.patterns([0]).data)
    if goal not in _LATEST or _LATEST[goal][0] != digest.digest():
        _LATEST[goal] = digest.digest(), _Progress(goal, stages, readings, count)
    return _LATEST[goal][1]
