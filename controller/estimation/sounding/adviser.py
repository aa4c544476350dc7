"""What to measure next on one link, as a function of the readings so far.

A sounding runs in stages, and the link is fitted after each. If the fit stays poor, the remaining readings go to a
climb that needs no model. Once the fit is good enough or the budget is spent, its best pattern is measured, beside some
near it and any rival. The readings alone say where a sounding stands, so resuming is no different from continuing.
"""

from dataclasses import replace
from hashlib import blake2b
from weakref import WeakKeyDictionary

import numpy as np

from controller.estimation import trust
from controller.estimation.fit import LinkFit
from controller.estimation.linear.estimate import Estimate
from controller.estimation.sounding import designs
from controller.estimation.sounding.assessment import Assessment, SoundingResult, Stages, is_sure_of_its_gain
from controller.estimation.sounding.block_stages import BlockStages, uses_blocks
from controller.estimation.sounding.goal import BEST, CHECKS, NEAR, RIVAL, LinkReadings, Round, SoundingGoal
from controller.estimation.sounding.stages import FreeStages
from controller.model.arrays import Codes

_LATEST: WeakKeyDictionary[SoundingGoal, tuple[bytes, Assessment]] = WeakKeyDictionary()


def advise(goal: SoundingGoal, readings: LinkReadings) -> Round | SoundingResult:
    """The next patterns to measure, or the result. `readings` may end part of the way through a round."""
    stages, taken, fitted = _stages(goal, readings), len(readings.roles), _before_checks(readings)

    def fit_to(count: int) -> Estimate:
        return _assess(goal, stages, readings, count).choice.estimate

    if fitted == taken and not stages.fit_is_due(fitted):
        return stages.next_round(fit_to)

    so_far = _assess(goal, stages, readings, fitted)
    if fitted < taken or so_far.good_enough or stages.is_spent(fitted, extended=so_far.needs_more):
        has_rival = so_far.has_climbed or not so_far.fit.trusted
        roles = goal.checks(has_rival)[: max(goal.most_if_extended - fitted, 1)]
        if taken - fitted < len(roles):
            best = readings.codes[fitted] if fitted < taken else so_far.fit.best_codes
            codes = _check_patterns(goal, best, roles, fitted)
            if RIVAL in roles:
                codes[np.array(roles) == RIVAL] = stages.strongest(fitted)
            return Round(codes[taken - fitted :], roles[taken - fitted :], fitted + len(roles))
        result = so_far.result(readings)
        is_done = so_far.good_enough and result.fit.trusted and is_sure_of_its_gain(result.fit)
        failed_the_check = so_far.fit.trusted and not result.fit.trusted
        is_spent = stages.is_spent(taken, extended=so_far.needs_more or failed_the_check)
        if is_done or is_spent or trust.SATURATED in result.fit.doubts:
            return replace(result, fit=so_far.with_doubts_about_the_bench(result.fit))
    if so_far.is_poor and isinstance(stages, FreeStages) and stages.should_climb(so_far.fit):
        return stages.climbing_round()
    return stages.next_round(fit_to)


def fit_of_sounding(goal: SoundingGoal, readings: LinkReadings) -> LinkFit:
    """The fit that a sounding made of its readings, made again. It may have been cut short."""
    stages, fitted = _stages(goal, readings), _before_checks(readings)
    fittable = stages.fittable(fitted)
    so_far = Assessment(goal, stages, readings, fittable)
    was_checked = fittable == fitted < len(readings.roles)
    return so_far.with_doubts_about_the_bench(so_far.result(readings).fit if was_checked else so_far.fit)


def _stages(goal: SoundingGoal, readings: LinkReadings) -> Stages:
    in_blocks = uses_blocks(goal, readings.codes[0] if readings.roles else None)
    return BlockStages(goal, readings) if in_blocks else FreeStages(goal, readings)


def _before_checks(readings: LinkReadings) -> int:
    """How many readings there are, less the checks with which they end."""
    count = len(readings.roles)
    while count and readings.roles[count - 1] in CHECKS:
        count -= 1
    return count


def _check_patterns(goal: SoundingGoal, best: Codes, roles: tuple[str, ...], fitted: int) -> Codes:
    """A pattern near the best one for each role `NEAR`, and the best one itself for the others."""
    assert roles[0] == BEST
    codes = np.tile(goal.by_group(best), (len(roles), 1))
    near, rng = np.array(roles) == NEAR, np.random.default_rng([goal.seed, 2, fitted])
    switchable, shares = slice(goal.switchable_groups), np.linspace(0.02, 0.2, near.sum())
    codes[near, switchable] = designs.near(codes[0, switchable], shares, goal.surface.states, rng)
    return codes[:, goal.groups]


def _assess(goal: SoundingGoal, stages: Stages, readings: LinkReadings, count: int) -> Assessment:
    """The fit to the first readings. Each goal's latest is kept, since its best pattern is judged by it again."""
    digest = blake2b(" ".join(readings.roles[:count]).encode())
    digest.update(np.ascontiguousarray(readings.values[:count]).data)
    digest.update(readings.patterns([0]).data)
    if goal not in _LATEST or _LATEST[goal][0] != digest.digest():
        # A copy of the goal, or the entry would keep its own key alive.
        _LATEST[goal] = digest.digest(), Assessment(replace(goal), stages, readings, count)
    return _LATEST[goal][1]
