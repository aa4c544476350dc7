"""Choose among the models of a link, by readings that none of them has seen.

The linear model comes first. Line of sight is tried if the readings are few, and a fitted state table and then coupling
if the linear model leaves more than noise. One that fails numerically gives way to the simpler, with a note.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, TypeVar

import numpy as np

from controller.estimation.coupled.estimate import (
    MAX_COUPLED_ELEMENTS,
    MAX_COUPLED_GROUPS,
    CoupledEstimate,
    CoupledProblem,
)
from controller.estimation.doubt import Doubt
from controller.estimation.linear.estimate import Estimate, HeldOutScore, LinearEstimate, SightEstimate
from controller.estimation.linear.line_of_sight import Sight
from controller.model.arrays import Codes, Complex, Indices, Mask, Real
from controller.model.errors import InputError
from controller.model.link import SurfaceCoupling
from controller.model.units import to_db

_SUSPECT_RATIO = 1.7
"""The noise of repeats is known to about a quarter, so a residual must be this many times it to be more than noise."""
_NEGLIGIBLE = 0.03
"""A residual under this share of the readings' own variation cannot matter to any pattern."""
_MIN_GROUPS = 4
_MIN_GROUPS_IN_SIGHT = 16
_MAX_UNEXPLAINED_IN_SIGHT = 0.8
_MIN_REPEATS = 3
_MAX_FITTED_STATES = 16
_QUICK_UP_TO, _SLOW_ABOVE = 32, 400
"""Numbers of ports. The longer a search would take, the more reason is asked for before it is begun."""
_SMALL_SHARE = 0.05
_SAME_STATES = 0.03
_RESTARTS = 3
_CLEARLY_LOWER = 0.8
"""A residual under this share of another shows that the other fit was in a local minimum."""
SearchPolicy = Literal["if-known", "if-marked", "full"]
"""When to search for coupling: if another link had it; also if a quick test finds its marks; or whenever it may pay."""
_Model = TypeVar("_Model", bound=Estimate)
_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Evidence:
    """The readings of one link, and what else is known of it."""

    codes: Codes
    """Shape (M, N)."""
    readings: Real | Complex
    """Linear powers or complex fields, shape (M,)."""
    used: Mask
    """The rows to fit. The others are held out, to test the fits."""
    states: Complex
    noise: float | None = None
    """The `repeatability`, in the unit of the amplitudes."""
    columns: int | None = None
    """The surface's. Without them, only the linear model can be fitted."""
    coupling: SurfaceCoupling | None = None
    """What another link found, to start from."""
    sight: Sight | None = None
    seed: int = 0
    rows: Indices | None = None
    """Where each of these readings stands in the log, if some of the log's were dropped."""

    @property
    def held_out(self) -> tuple[Codes, Real | Complex]:
        return self.codes[~self.used], self.readings[~self.used]


@dataclass(frozen=True, eq=False)
class Choice:
    """The model that was chosen, and how well it does."""

    estimate: Estimate
    score: HeldOutScore | None
    misfit: float | None
    """The share of the readings' variance that the estimate misses, beyond what noise accounts for. None if no
    repeated readings show the noise."""
    knows_layout: bool = True
    """Whether the surface's rows and columns were given, without which coupling cannot be fitted."""
    free_states: CoupledEstimate | None = None
    """The same model with a fitted state table, if that explains what the estimate misses."""
    notes: tuple[Doubt, ...] = ()
    """What could not be done, such as a model that failed numerically."""


def repeatability(steps: Real | Complex) -> float | None:
    """The standard deviation of amplitudes or fields, from the differences between successive repeats of a pattern."""
    if len(steps) < _MIN_REPEATS:
        return None
    sizes = np.abs(steps)
    return float(np.sqrt(np.mean(sizes[sizes <= 5 * np.quantile(sizes, 0.6)] ** 2) / 2))


def with_rounding(noise: float | None, readings: Real | Complex) -> float | None:
    """The `repeatability`, raised to the rounding of a meter that reads in coarse steps, which repeats do not show."""
    if noise is None or np.iscomplexobj(readings):
        return noise
    levels_db = np.unique(to_db(readings).round(3))
    if not 1 < len(levels_db) < len(readings) / 3:
        return noise
    rounding_db = np.diff(levels_db).min() / np.sqrt(12)
    return max(noise, float(np.sqrt(np.median(readings.real)) * rounding_db * np.log(10) / 20))


def judged(estimate: Estimate, codes: Codes, readings: Real | Complex, noise: float | None) -> Choice:
    """An estimate with its score on held-out rows. `noise` is the `repeatability`, in the unit of the amplitudes."""
    score = estimate.score(codes, readings)
    if noise is None or score is None or estimate.spread <= 1e-16:
        return Choice(estimate, score, None)
    # The fit's own residual knows the noise better than a few held-out rows, unless it has too few rows to leave one.
    residual = estimate.residual * max(1.0, score.optimism / 2)
    noise /= estimate.scale
    if residual < max(_SUSPECT_RATIO * noise, _NEGLIGIBLE * np.sqrt(estimate.spread)):
        return Choice(estimate, score, 0.0)
    return Choice(estimate, score, (residual**2 - noise**2) / estimate.spread)


def choose(evidence: Evidence, policy: SearchPolicy = "full", *, failed_checks: int = 0) -> Choice:
    """The simplest model that the held-out rows support.

    Args:
        policy: How readily coupling is searched for, which takes seconds to minutes.
        failed_checks: How often a fit has failed at its best pattern. After one, the richer models are tried even if
            the linear one leaves only noise. After two, which chance cannot explain, no quick test stands in their way.
    """
    chooser = _Chooser(evidence)
    chosen = chooser.choose(policy, failed_checks)
    return replace(chosen, knows_layout=evidence.columns is not None, notes=tuple(chooser.notes))


def attempt(name: str, fit: Callable[[], _Model], notes: list[Doubt]) -> _Model | None:
    """Run a fit and return its estimate. If its arithmetic breaks down, add to `notes` and return None."""
    try:
        with np.errstate(all="ignore"):
            estimate = fit()
            estimate.check()
        return estimate
    except InputError:
        raise
    except (ArithmeticError, ValueError):  # which LinAlgError is too
        note = Doubt("numerical", f"the {name} model failed numerically, so a simpler one is used", "note")
        if note not in notes:
            notes.append(note)
        return None


def fit_linear(evidence: Evidence, notes: list[Doubt]) -> LinearEstimate:
    """The linear fit or, if that fails numerically, a plain regression of the amplitudes."""
    given = evidence.codes, evidence.readings, evidence.states, evidence.used, evidence.seed
    return attempt("linear", lambda: LinearEstimate(*given), notes) or LinearEstimate(*given, regress=True)


def _unexplained(choice: Choice) -> float:
    return choice.score.unexplained if choice.score else np.inf


class _Chooser:
    """One choice in the making, with the notes that it has gathered."""

    def __init__(self, evidence: Evidence) -> None:
        self._evidence, self._held_out = evidence, evidence.held_out
        self._given = evidence.codes, evidence.readings, evidence.states, evidence.used
        self.notes: list[Doubt] = []

    def choose(self, policy: SearchPolicy, failed_checks: int) -> Choice:
        chosen = self._judged(fit_linear(self._evidence, self.notes))
        if not _NEGLIGIBLE**2 < _unexplained(chosen) < np.inf:
            return chosen
        if in_sight := self._line_of_sight(chosen):
            return in_sight
        linear = chosen.estimate
        if not linear.is_determined or not _MIN_GROUPS <= len(linear.ties.leaders) <= MAX_COUPLED_GROUPS:
            return chosen
        if policy == "if-known" and self._evidence.coupling is None:
            return chosen
        if policy == "full" and chosen.misfit != 0:
            chosen = self._restarted(chosen)
        if chosen.misfit == 0 and not failed_checks:
            return chosen
        if not (problem := self._worth_a_search(chosen, policy, failed_checks)):
            return chosen
        return self._richer(chosen, problem)

    def _judged(self, estimate: Estimate) -> Choice:
        return judged(estimate, *self._held_out, self._evidence.noise)

    def _line_of_sight(self, linear: Choice) -> Choice | None:
        """The fit that starts from a smooth front, if the readings are few and it predicts them better."""
        evidence, columns, groups = self._evidence, self._evidence.columns, len(linear.estimate.ties.leaders)
        plenty = groups + 1 if linear.estimate.coherent else 2.9 * groups
        if columns is None or groups < _MIN_GROUPS_IN_SIGHT or linear.estimate.patterns >= plenty:
            return None
        given, best = evidence.sight or Sight(), linear
        # The lab file may be wrong about the antenna's place, so a fit that does poorly is tried without it too.
        for sight in [given] if given.wave is None else [given, Sight()]:
            fit = partial(SightEstimate, *self._given, columns, sight, evidence.noise)
            if estimate := attempt("line-of-sight", fit, self.notes):
                best = min(best, self._judged(estimate), key=_unexplained)
            if _unexplained(best) < _MAX_UNEXPLAINED_IN_SIGHT / 2:
                break
        return best if best is not linear and _unexplained(best) < _MAX_UNEXPLAINED_IN_SIGHT else None

    def _restarted(self, chosen: Choice) -> Choice:
        """The best of some more linear fits to powers, since the search for their phases can end in a local minimum."""
        for restart in range(0 if chosen.estimate.coherent else _RESTARTS):
            fit = partial(LinearEstimate, *self._given, self._evidence.seed + 1 + restart)
            other = attempt("linear", fit, self.notes)
            if other is None or abs(np.log(other.residual / chosen.estimate.residual)) < 0.02:
                break  # Two searches agree.
            if other.residual < _CLEARLY_LOWER * chosen.estimate.residual:
                chosen = self._judged(other)
            if chosen.misfit == 0:
                break
        return chosen

    def _worth_a_search(self, chosen: Choice, policy: SearchPolicy, failed_checks: int) -> CoupledProblem | None:
        """The problem for the richer models; None if solving it would take long and nothing points to them."""
        problem = self._problem(chosen.estimate)
        ports = len(problem.leaders)
        explains_most = (_unexplained(chosen) < _SMALL_SHARE or chosen.misfit == 0) and failed_checks < 2
        if policy == "full" and (ports <= _QUICK_UP_TO or (ports <= _SLOW_ABOVE and not explains_most)):
            return problem
        return problem if self._evidence.coupling is not None or problem.is_promising() else None

    def _problem(self, linear: Estimate) -> CoupledProblem:
        evidence = self._evidence
        good_error = max(0.7 * (evidence.noise or 0.0) / linear.scale, 0.5 * _NEGLIGIBLE * np.sqrt(linear.spread))
        columns = evidence.columns or evidence.codes.shape[1]
        return CoupledProblem(linear, evidence.codes, evidence.readings, columns, good_error)

    def _richer(self, chosen: Choice, problem: CoupledProblem) -> Choice:
        """Try a fitted state table, and then coupling, and return the choice that results."""
        evidence = self._evidence
        chosen = self._with_free_states(chosen, problem)
        if evidence.columns is None or evidence.codes.shape[1] > MAX_COUPLED_ELEMENTS:
            return chosen
        if chosen.free_states and self._judged(chosen.free_states).misfit == 0:
            return chosen
        if len(problem.leaders) > _SLOW_ABOVE:
            _log.warning(
                "fitting the coupling of so many elements can take an hour; grouping them makes it far quicker"
            )
        if evidence.coupling is not None and not problem.can_start_from(evidence.coupling):
            text = "the coupling to start from does not suit this surface as it is grouped, and is not used"
            self.notes.append(Doubt("other-coupling", text, "note"))
        coupled = attempt("coupled", lambda: problem.solve(evidence.coupling), self.notes)
        if coupled is None:
            return chosen
        # The coupled search may only have left a local minimum, or have gained by its prior of a smooth front. So it
        # must also beat the linear fit that is given both: the start that it found, and that prior.
        start, front = coupled.nearest_linear_links()
        rival = attempt("linear", lambda: LinearEstimate(*self._given, 0, start=start, centre=front), self.notes)
        simpler = [each for each in (chosen.free_states or chosen.estimate, rival) if each]
        if not all(self._is_better(coupled, each) for each in simpler):
            return self._judged(rival) if rival and rival.residual < _CLEARLY_LOWER * simpler[0].residual else chosen
        chosen = self._judged(coupled)
        return chosen if chosen.misfit == 0 else self._with_free_states(chosen, problem)

    def _with_free_states(self, chosen: Choice, problem: CoupledProblem) -> Choice:
        if not 3 <= len(self._evidence.states) <= _MAX_FITTED_STATES:
            return chosen  # Any two states are as good as any other two.
        given = start = chosen.estimate
        if not isinstance(given, CoupledEstimate) and (reordered := self._reordered(chosen)):
            start, problem = reordered, self._problem(reordered)
        freed = attempt("free-state", lambda: problem.solve_with_free_states(start), self.notes)
        if freed is None or freed.residual >= 0.7 * given.residual or not self._is_better(freed, given):
            return chosen
        if np.abs(freed.fitted_states() - self._evidence.states).max() < _SAME_STATES * self._evidence.states.std():
            return chosen  # Whatever it gained, the table was not at fault.
        if not isinstance(given, CoupledEstimate):  # As for coupling: it may only have left a local minimum.
            nearest, _ = freed.nearest_linear_links()
            rival = attempt("linear", lambda: LinearEstimate(*self._given, 0, start=nearest), self.notes)
            if rival is not None and not self._is_better(freed, rival):
                return self._judged(rival)
        return replace(chosen, free_states=freed)

    def _reordered(self, chosen: Choice) -> Estimate | None:
        """A better linear fit with the states in Gray's order or their bits reversed, as a miswired board has them.

        Such a table is too far from the given one for a descent to find.
        """
        evidence, count = self._evidence, len(self._evidence.states)
        bits = count.bit_length() - 1
        if count != 2**bits or _unexplained(chosen) < _SMALL_SHARE:
            return None
        codes = np.arange(count)
        for order in (np.argsort(codes ^ codes >> 1), codes.reshape((2,) * bits).T.ravel()):
            given = evidence.codes, evidence.readings, evidence.states[order], evidence.used, evidence.seed
            other = attempt("linear", partial(LinearEstimate, *given), self.notes)
            if other and self._is_better(other, chosen.estimate):
                return other
        return None

    def _is_better(self, richer: Estimate, simpler: Estimate) -> bool:
        """Whether the richer model's held-out errors are smaller by a fifth, and by 2.5 standard errors.

        The errors' square roots are compared, so that one wild reading decides nothing.
        """
        codes, readings = self._held_out
        ours, theirs = (
            np.sqrt(each.scale * np.abs(each.predict(codes)[0] - each.scaled(readings))) for each in (richer, simpler)
        )
        gains = theirs - ours
        is_sure = gains.mean() > 2.5 * gains.std() / np.sqrt(len(gains))
        return bool(is_sure and ours.mean() ** 2 < 0.8 * theirs.mean() ** 2)
