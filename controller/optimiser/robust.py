"""What `outage` and `margin_db` add to a method: no sensor is told to spend more than it can count on."""

from dataclasses import replace

import numpy as np

from controller.optimiser.methods import Method
from controller.optimiser.result import MethodResult
from controller.optimiser.scheduler import Scheduler
from controller.optimiser.sharing.times import finish_shared, shared_candidate
from controller.optimiser.timing.budget import BlockBudget
from controller.optimiser.timing.slots import candidate_for
from controller.optimiser.timing.ticks import finish
from controller.optimiser.wet.outage import safe_energy_j

_MAX_CORRECTIONS = 12
_FREE_CORRECTIONS = 2
"""After so many corrections, a sensor's allowance can only fall, so that the loop ends."""


def robust_result(method: Method, scheduler: Scheduler) -> MethodResult:
    """The method's result for a scheduler whose network allows for channel error."""
    return method.result(scheduler, method.relaxed_optimum(scheduler), adjusted=with_outage_margin)


def with_outage_margin(result: MethodResult) -> MethodResult:
    """Time a result again until no sensor spends more than it can count on.

    The search knew the effect of channel error only roughly. Here each sensor's harvest is scaled to the energy that is
    safe with the slots as they stand, which hardly changes when the times then do.
    """
    problem, station = result.scheduler.problem, result.scheduler.wet
    for correction in range(_MAX_CORRECTIONS):
        budget, schedule = result.budget, result.schedule
        if schedule is None:
            return result
        safe = budget.snr_per_w * safe_energy_j(problem, [slot for slot in result.slots() if slot.kind != "wit"])
        counted = (schedule.wet_s - budget.guard_s) @ budget.harvested_snr(station.gains(schedule.patterns))
        if budget.harvest_slot_snr is not None:
            counted = counted + (schedule.harvest_s - budget.guard_s) * budget.harvest_slot_snr
        spent = (schedule.wit_s - budget.guard_s) * schedule.snr + schedule.wit_s * budget.circuit_snr
        factors, served = np.divide(safe, counted, out=np.ones_like(safe), where=counted > 0), schedule.rates > 0
        is_tight = correction >= _FREE_CORRECTIONS or (factors[served] < 1.001).all()
        if is_tight and (spent <= safe * (1 - 1e-9))[served].all():
            return result
        factors *= 1 - 1e-4 * 2**correction
        result = _retimed(result, budget.scaled(factors if correction < _FREE_CORRECTIONS else factors.clip(0, 1)))
    return replace(result, schedule=None)


def _retimed(result: MethodResult, budget: BlockBudget) -> MethodResult:
    """Time the same slots for another budget."""
    assert result.schedule is not None
    patterns, served, shared = result.schedule.patterns, result.schedule.rates > 0, result.shared
    harvested_snrs = budget.harvested_snr(result.scheduler.wet.gains(patterns))
    served &= budget.servable(harvested_snrs)
    narrowed = budget.without(~served)
    if shared is None:
        candidate = candidate_for(narrowed, patterns, harvested_snrs, served)
        schedule = finish(narrowed, candidate) if candidate and candidate.times.feasible else None
    else:
        groups = shared.groups_of(served)
        shared = shared_candidate(narrowed, patterns, harvested_snrs, groups, shared.times.source_s, shared.powers)
        schedule = finish_shared(shared) if shared else None
    return replace(result, budget=budget, schedule=schedule)
