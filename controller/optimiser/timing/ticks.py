"""From a candidate's times to durations that the board can time, with the powers and rates that they give."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from controller.model.arrays import Complex, Indices, Real
from controller.optimiser.timing.budget import BlockBudget
from controller.optimiser.timing.slots import Candidate, candidate_for

_MAX_MOVES = 100
_MOVABLE = 24
RATE_MARGINS = (1e-5, 1e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3)


@dataclass(frozen=True, eq=False)
class Schedule:
    """The slots as the board can time them, and the rates that they give.

    Durations include the guard, and are 0 where there is no such slot. Per-sensor arrays have shape (K,).
    """

    patterns: Complex
    harvest_s: float
    wet_s: Real
    wit_s: Real
    snr: Real
    rates: Real
    shared: tuple[tuple[Indices, Complex], ...] | None = None
    """The sensors and the pattern of each WIT slot. None: each served sensor has a slot to itself."""


def finish(budget: BlockBudget, candidate: Candidate) -> Schedule | None:
    """Round a feasible candidate to ticks. If that breaks a minimum rate, aim higher and retry; None if in vain."""
    schedule = _rounded(budget, candidate)
    for margin in RATE_MARGINS:
        if (schedule.rates >= budget.min_rates).all():
            return schedule
        stricter = replace(budget, min_rates=budget.min_rates * (1 + margin))
        again = candidate_for(stricter, candidate.patterns, candidate.harvested_snrs, candidate.times.served)
        if again is None or not again.times.feasible:
            return None
        schedule = _rounded(budget, again)
    return schedule if (schedule.rates >= budget.min_rates).all() else None


def _rounded(budget: BlockBudget, candidate: Candidate) -> Schedule:
    """Round each slot's active time beyond its least: the sources' first, and then the served sensors'."""
    times, sources, wet = candidate.times, budget.sources(candidate.harvested_snrs), len(candidate.patterns)
    served = np.flatnonzero(times.served)
    least_s = np.full(len(sources) + len(served), budget.least_s)
    least_s[wet : len(sources)] = 0.0
    extra_s = np.maximum(np.append(times.source_s, times.wit_s[served]) - least_s, 0.0)

    def outcome(extra_s: Real) -> tuple[Real, Real, Real]:
        active_s = least_s + extra_s
        wit_s = np.zeros((*active_s.shape[:-1], len(budget.circuit_snr)))
        wit_s[..., served] = active_s[..., len(sources) :]
        snr = budget.snr(budget.stored + active_s[..., : len(sources)] @ sources, wit_s)
        return wit_s, snr, wit_s * np.log1p(snr)

    if budget.tick_s:
        extra_s = whole_ticks(budget, extra_s, wet + len(served), lambda options: outcome(options)[2])
    wit_s, snr, rates = outcome(extra_s)
    durations_s = least_s + extra_s + budget.guard_s
    harvest_s = 0.0 if budget.harvest_slot_snr is None else budget.harvest_s + float(durations_s[wet])
    return Schedule(
        candidate.patterns, harvest_s, durations_s[:wet], (wit_s + budget.guard_s) * (rates > 0), snr, rates
    )


def whole_ticks(budget: BlockBudget, extra_s: Real, slots: int, rates_of: Callable[[Real], Real]) -> Real:
    """Round the times beyond the least, then move single ticks while that helps.

    `slots` counts the WET and WIT slots, and `rates_of` maps rows of such times to rows of rates (..., K).
    """
    tick_s = budget.tick_s
    ticks = _largest_remainders(extra_s / tick_s, round((budget.spare_s - slots * budget.slot_s) / tick_s))
    for _ in range(_MAX_MOVES):
        options = _one_tick_moves(ticks)
        rates = rates_of(options * tick_s)
        missed = np.maximum(1 - (rates + 1e-300) / (budget.min_rates + 1e-300), 0.0).sum(axis=1)
        silent = (rates[:, budget.required] == 0).sum(axis=1)
        value = budget.value(rates)
        value[0] *= 1 + 1e-6  # a move must be worth making
        if not (best := np.lexsort((-value, silent, missed))[0]):
            break
        ticks = options[best]
    return ticks * tick_s


def _largest_remainders(shares: Real, total: int) -> Real:
    whole = np.floor(shares)
    whole[(whole - shares).argsort(kind="stable")[: max(total - int(whole.sum()), 0)]] += 1
    return whole


def _one_tick_moves(ticks: Real) -> Real:
    """The ticks as they are, then with one moved between any two of the shortest slots and the longest."""
    order = ticks.argsort(kind="stable")
    movable = np.eye(len(ticks))[np.append(order[:-1][:_MOVABLE], order[-1])]
    options = ticks + (movable[:, None] - movable).reshape(-1, len(ticks))
    return options[options.min(axis=1) >= 0]
