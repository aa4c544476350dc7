"""The fit to a sounding's readings so far, what it still lacks, and the result once its best pattern has been read."""

from dataclasses import dataclass, replace

import numpy as np

from controller.estimation import censored, trust
from controller.estimation.choice import Choice
from controller.estimation.fit import LinkFit, conclude
from controller.estimation.sounding.block_stages import BlockStages
from controller.estimation.sounding.drift import without_drift
from controller.estimation.sounding.goal import BEST, CLIMB, HELD_OUT, RIVAL, LinkReadings, SoundingGoal
from controller.estimation.sounding.stages import FreeStages
from controller.model.arrays import Mask, Real
from controller.model.units import from_db, to_db

_GOOD_UNEXPLAINED = 0.05
_GOOD_ERROR_DB = 0.15
"""How well a coupled fit should know its best pattern's gain. It is surer of which pattern that is than of its gain."""
_MAX_BEYOND = 0.1
"""With more of the readings beyond a rectifier's range, the sounding goes on until the fit can do without them."""
_POOR_LOSS_DB = 1.0
_MIN_GAIN = 1.5
"""Of the best pattern over a typical one, in a fit that has found the surface."""
_MIN_LEAD_DB = 0.05
_OVERRATED_DB = 0.5
_MAX_COMPARED = 2000
Stages = FreeStages | BlockStages


@dataclass(frozen=True, eq=False)
class SoundingResult:
    """What the sounding of one link found."""

    fit: LinkFit
    """At the gain that the bench had at the end. Its `measured_codes` are its best pattern, or a rival that beat it."""
    overrules_model: bool
    """Whether the meter contradicted the fit: the rival won, or the fit's best pattern fell short of its prediction."""
    drift_db: float
    """The range over which the bench's gain moved. The fit is corrected for it."""
    stopped_because: str
    readings: int
    agreement: tuple[Real, Real, Mask]
    """For some readings: the power as measured, less drift; as predicted; and whether the fit had not seen it."""


class Assessment:
    """The fit to the first `count` readings of a sounding."""

    def __init__(self, goal: SoundingGoal, stages: Stages, readings: LinkReadings, count: int) -> None:
        self._goal = goal
        self._values, noise, self.drift_db = without_drift(goal, readings, count)
        self._raw_powers = readings.values[:count].real
        self.has_climbed = CLIMB in readings.roles[:count]
        self._adopt(stages.fit(self._values, noise))
        # The climb's strong readings make any misfit look small, so a linear model must then leave nothing but noise.
        is_wrong = self.is_poor or (bool(self.choice.misfit) and self.fit.coupling is None)
        self._omits_climb = self.has_climbed and is_wrong
        if self._omits_climb and isinstance(stages, FreeStages):
            # A model that is wrong would bend itself to the climb's many like patterns, and be worse everywhere else.
            self._adopt(stages.fit(self._values, noise, without_climb=True))

        beyond = np.logical_or(*censored.beyond(self._raw_powers, goal.limits)).mean() if goal.limits else 0.0
        score, fit = self.choice.score, self.fit
        self.needs_more = self.is_poor or fit.coupling is not None or _MAX_BEYOND < beyond < 1
        """True if the link needs more readings than the linear budget."""
        # A first fit that leaves even a little more than noise may have the right pattern, but the wrong coefficients.
        may_be_astray = isinstance(stages, FreeStages) and stages.is_first(count) and bool(self.choice.misfit)
        self.good_enough = bool(
            score
            and not may_be_astray
            and fit.trusted
            and not self.is_poor
            and score.unexplained < _GOOD_UNEXPLAINED
            and fit.expected_loss_db < goal.target_loss_db
            and is_sure_of_its_gain(fit)
            and (beyond < _MAX_BEYOND or len(self.choice.estimate.used) < count)
        )

    def _adopt(self, choice: Choice) -> None:
        goal, score = self._goal, choice.score
        fit = conclude(choice, goal.surface.stuck)
        if goal.limits:
            low, high = censored.beyond(self._raw_powers, goal.limits)
            fit = fit.doubted(trust.doubts_about_range(choice.estimate, low, high), first=True)
        # A stuck element is sent the code of its group, like any other.
        group_codes = np.zeros(goal.groups.max() + 1, np.uint8)
        switched = fit.groups >= 0
        group_codes[goal.groups[switched]] = fit.best_codes[switched]
        powers = np.abs(self._values) ** 2 if goal.coherent else self._values.real
        outdone = trust.doubts_about_stronger_readings(choice.estimate, fit.best_power, powers)
        self.choice, fit = choice, fit.doubted(outdone if fit.trusted else [])
        self.fit = replace(fit, best_codes=np.where(switched, fit.best_codes, group_codes[goal.groups]))
        misses_much = score is not None and trust.MAX_UNEXPLAINED < score.unexplained < np.inf
        sees_no_surface = fit.best_power < _MIN_GAIN * np.median(powers)
        is_lost = misses_much and (fit.expected_loss_db > _POOR_LOSS_DB or sees_no_surface)
        self.is_poor = bool(trust.misfits(choice) or outdone or is_lost)
        """True if the model leaves more than noise, or the readings have yet to show the link at all."""

    def result(self, readings: LinkReadings) -> SoundingResult:
        """The sounding's result, given the checks that follow the fitted readings."""
        estimate, fitted, limits = self.choice.estimate, len(self._values), self._goal.limits
        roles, values = np.array(readings.roles[fitted:]), readings.values[fitted:]
        sent = readings.patterns(range(fitted, len(readings.roles)))
        codes, own = self._goal.surface.as_shown(sent), roles != RIVAL
        powers = np.abs(values) ** 2 if estimate.coherent else values.real
        measured = float(np.median(powers[roles == BEST]))
        predicted = float(np.abs(self.fit.link.field(estimate.states[codes[0]]))) ** 2
        fit = replace(self.fit, best_codes=sent[0].copy(), best_power=predicted)
        if limits and censored.beyond(np.array(measured), limits)[1]:
            fit = fit.doubted([trust.SATURATED])
        else:
            # What the checks miss by, beyond their own scatter, is uncertainty that the fit did not know of.
            errors = np.sqrt(powers[own]) - estimate.scale * np.abs(estimate.predict(codes[own])[0])
            missed = 2 * (float(np.median(errors)) ** 2 - float(np.median(np.abs(errors - np.median(errors)))) ** 2)
            fit = replace(fit, field_variance=max(fit.field_variance, missed))
            # A fit that is already known to be wrong misses here too, and that would only suggest a false cause.
            if all(doubt.severity == "note" or doubt.code == trust.UNSURE for doubt in fit.doubts):
                fit = fit.doubted(trust.doubts_at_the_best(self.choice, codes[own], values[own]), first=True)

        fit = replace(fit, measured_codes=fit.best_codes, measured_power=measured)
        overrules = bool(not fit.trusted and measured * from_db(_OVERRATED_DB) < predicted)
        if not own.all():
            rival_codes, rival = sent[~own][0], float(np.median(powers[~own]))
            lead_db = float(to_db(rival) - to_db(measured))
            # No fit is overruled by what may well be noise, least of all one that is trusted.
            scatter_db = np.sqrt(np.mean([np.var(to_db(powers[roles == role])) for role in (BEST, RIVAL)]) * 1.5)
            needed_db = max(2 * scatter_db, _MIN_LEAD_DB) if fit.trusted else scatter_db
            if lead_db > needed_db and not np.array_equal(rival_codes, fit.best_codes):
                fit = fit.doubted(trust.doubts_about_rival(self.choice, fit.trusted, lead_db, self.has_climbed))
                fit, overrules = replace(fit, measured_codes=rival_codes, measured_power=rival), True
        if limits and np.logical_or(*censored.beyond(np.array(fit.measured_power), limits)):
            fit = replace(fit, measured_power=None)
        if trust.SATURATED in fit.doubts:
            reason = "the rectifier saturates"
        elif self.good_enough and fit.trusted and not self.has_climbed:
            reason = "the fit's error is small enough"
        else:
            reason = "the budget of readings is spent"
        return SoundingResult(fit, overrules, self.drift_db, reason, len(readings.roles), self._agreement(readings))

    def with_doubts_about_the_bench(self, fit: LinkFit) -> LinkFit:
        """A fit with the doubts that no more readings would dispel: the noise floor, and a set-up that moved."""
        best_power = fit.measured_power if fit.measured_power and not fit.trusted else fit.best_power
        return fit.doubted(trust.doubts_about_the_bench(best_power, self._goal.floor, self.drift_db))

    def _agreement(self, readings: LinkReadings) -> tuple[Real, Real, Mask]:
        estimate, fitted = self.choice.estimate, len(self._values)
        rows = np.array(sorted(readings.codes))
        roles = np.array(readings.roles)[rows]
        unseen = (rows >= fitted) | (roles == HELD_OUT) | ((roles == CLIMB) & self._omits_climb)
        shown = unseen | (np.arange(len(rows)) % (1 + len(rows) // _MAX_COMPARED) == 0)
        rows, unseen = rows[shown], unseen[shown]
        values = np.concatenate([self._values, readings.values[fitted:]])[rows]
        predicted = (
            np.abs(estimate.scale * estimate.predict(self._goal.surface.as_shown(readings.patterns(rows)))[0]) ** 2
        )
        measured = np.abs(values) ** (2 if estimate.coherent else 1)
        return measured, np.clip(predicted, *self._goal.limits or (0, None)), unseen


def is_sure_of_its_gain(fit: LinkFit) -> bool:
    """Whether a fit knows the gain of its best pattern well enough. A linear one that knows the pattern does."""
    if fit.coupling is None:
        return True
    return bool(to_db((1 + np.sqrt(fit.field_variance / 2 / fit.best_power)) ** 2) < _GOOD_ERROR_DB)
