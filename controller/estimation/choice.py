"""Choose between the linear model and the coupled one, by readings that neither has seen."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from controller.estimation.coupled.estimate import (
    MAX_COUPLED_ELEMENTS,
    MAX_COUPLED_GROUPS,
    CoupledEstimate,
    CoupledProblem,
)
from controller.estimation.linear.estimate import Estimate, HeldOutScore
from controller.estimation.link import SurfaceCoupling
from controller.model.arrays import Codes, Complex, Real

_SUSPECT_RATIO = 1.7
"""The noise of repeats is known to about a quarter, so a residual must be this many times it to be more than noise."""
_NEGLIGIBLE = 0.03
"""A residual under this share of the readings' own variation cannot matter to any pattern."""
_MIN_GROUPS = 4
_MIN_REPEATS = 3
_MAX_FITTED_STATES = 16
_QUICK_UP_TO, _SLOW_ABOVE = 100, 400
"""Numbers of ports. The longer a search would take, the more reason is asked for before it is begun."""
_SMALL_SHARE = 0.05
_log = logging.getLogger(__name__)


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


def repeatability(steps: Real | Complex) -> float | None:
    """The standard deviation of amplitudes or fields, from the differences between successive repeats of a pattern."""
    if len(steps) < _MIN_REPEATS:
        return None
    sizes = np.abs(steps)
    return float(np.sqrt(np.mean(sizes[sizes <= 5 * np.quantile(sizes, 0.6)] ** 2) / 2))


def judged(estimate: Estimate, codes: Codes, readings: Real | Complex, noise: float | None) -> Choice:
    """An estimate with its score on held-out rows. `noise` is the `repeatability`, in the unit of the amplitudes."""
    score = estimate.score(codes, readings)
    if noise is None or score is None or estimate.spread <= 1e-16:
        return Choice(estimate, score, None)
    # The fit's own residual knows the noise better than a few held-out rows, unless it has too few rows to leave one.
    residual = float(estimate.noise.sigma(np.ones(1))[0]) * max(1.0, score.optimism / 2)
    noise /= estimate.scale
    if residual < max(_SUSPECT_RATIO * noise, _NEGLIGIBLE * np.sqrt(estimate.spread)):
        return Choice(estimate, score, 0.0)
    return Choice(estimate, score, (residual**2 - noise**2) / estimate.spread)


def choose(
    linear: Estimate,
    codes: Codes,
    readings: Real | Complex,
    columns: int | None,
    noise: float | None,
    known: SurfaceCoupling | None = None,
    *,
    suspect: bool = False,
) -> Choice:
    """The simplest model that the rows held out from `linear` support. With no `columns`, coupling is not tried.

    Richer models are tried only if the linear one leaves more than the `noise`, or is `suspect` for another reason.
    """
    held_out = codes[~linear.used], readings[~linear.used]
    chosen = replace(judged(linear, *held_out, noise), knows_layout=columns is not None)
    if chosen.score is None or not _NEGLIGIBLE**2 < chosen.score.unexplained < np.inf or not linear.is_determined:
        return chosen
    if (chosen.misfit == 0 and not suspect) or not _MIN_GROUPS <= len(linear.ties.leaders) <= MAX_COUPLED_GROUPS:
        return chosen

    good_error = max(0.7 * (noise or 0.0) / linear.scale, 0.5 * _NEGLIGIBLE * np.sqrt(linear.spread))
    problem = CoupledProblem(linear, codes, readings, columns or codes.shape[1], good_error)
    ports, explains_most = len(problem.leaders), chosen.score.unexplained < _SMALL_SHARE and not suspect
    if (ports > _SLOW_ABOVE or (ports > _QUICK_UP_TO and explains_most)) and not problem.is_promising():
        return chosen

    def with_free_states(choice: Choice) -> Choice:
        if not 3 <= len(linear.states) <= _MAX_FITTED_STATES:
            return choice  # Any two states are as good as any other two.
        freed = problem.solve_with_free_states(choice.estimate)
        explains = freed.noise.sigma(np.ones(1)) < 0.7 * choice.estimate.noise.sigma(np.ones(1))
        return (
            replace(choice, free_states=freed) if explains and _is_better(freed, choice.estimate, *held_out) else choice
        )

    chosen = with_free_states(chosen)
    if columns is None or codes.shape[1] > MAX_COUPLED_ELEMENTS:
        return chosen
    if chosen.free_states and judged(chosen.free_states, *held_out, noise).misfit == 0:
        return chosen
    if ports > _SLOW_ABOVE:
        _log.warning("fitting the coupling of so many elements can take an hour; grouping them makes it far quicker")
    coupled = problem.solve(known)
    if not _is_better(coupled, chosen.free_states or linear, *held_out):
        return chosen
    chosen = judged(coupled, *held_out, noise)
    return chosen if chosen.misfit == 0 else with_free_states(chosen)


def _is_better(richer: Estimate, simpler: Estimate, codes: Codes, readings: Real | Complex) -> bool:
    """Whether the richer model's errors are smaller by a tenth, and by 2.5 standard errors of the paired difference.

    The errors' square roots are compared, so that one wild reading decides nothing.
    """
    values = simpler.scaled(readings)
    ours, theirs = (np.sqrt(np.abs(estimate.predict(codes)[0] - values)) for estimate in (richer, simpler))
    gains = theirs - ours
    return bool(ours.mean() ** 2 < 0.9 * theirs.mean() ** 2 and gains.mean() > 2.5 * gains.std() / np.sqrt(len(gains)))
