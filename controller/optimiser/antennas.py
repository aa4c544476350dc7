"""What several antennas add to a method: a beam for the harvest slot, shared slots, and a bound that covers both."""

from dataclasses import replace

import numpy as np

from controller.model.arrays import Complex
from controller.model.problem import Problem, Switching
from controller.optimiser.bound import gain_ceilings, peak_harvested_snrs, upper_bound
from controller.optimiser.methods import Method, RelaxedOptimum
from controller.optimiser.result import MethodResult
from controller.optimiser.scheduler import Scheduler
from controller.optimiser.sharing.search import MAX_SHARING_SENSORS, sharing_search
from controller.optimiser.sharing.times import SharedCandidate, finish_shared
from controller.optimiser.timing.budget import make_budget
from controller.optimiser.timing.slots import CLOSE_ENOUGH, better, candidate_for
from controller.patterns.states import power

_MAX_BEAM_ROUNDS = 8


def has_antenna_choices(problem: Problem) -> bool:
    """True if there are beams, receivers or groups of senders to choose, which the paper's methods know nothing of."""
    return problem.channels.antennas("wet") > 1 or problem.channels.antennas("wit") > 1 or problem.can_share


class AntennaMethod(Method):
    """A method for several antennas or shared slots. Even a benchmark then searches, for its beams and its senders."""

    def relaxed_optimum(self, scheduler: Scheduler) -> RelaxedOptimum:
        """Improve the harvest slot's beam too, and then find the patterns that suit that beam."""
        budget, relaxed = first = super().relaxed_optimum(scheduler)
        for _ in range(_MAX_BEAM_ROUNDS):
            if relaxed is None:
                break
            before = relaxed
            for other in scheduler.harvest.other_budgets(budget, before.times):
                found = candidate_for(scheduler.narrowed(other).relaxed(), before.patterns, before.harvested_snrs)
                if found is not None and found.times.beats(before.times):
                    budget, relaxed = other, found
                    break
            if not relaxed.times.beats(before.times, by=CLOSE_ENOUGH / 10):
                break
        if budget is not first.budget and relaxed is not None:
            relaxed = better(relaxed, scheduler.relaxed_optimum(budget, relaxed.patterns[relaxed.wet_s.argmax()]))
        return RelaxedOptimum(budget, relaxed)

    def bound(self, scheduler: Scheduler, optimum: RelaxedOptimum) -> float | None:
        """Bound the objective with a budget that no choice of beams and receivers can better."""
        problem, wet, wit = scheduler.problem, scheduler.wet.links.envelope(), scheduler.wit_links.envelope()
        if wet is None or wit is None:
            return None
        if problem.can_share:
            problem = replace(problem, switching=Switching())
        harvest = None
        if optimum.budget.harvest_slot_snr is not None:
            slot = scheduler.harvest
            harvest = power(slot.fields).sum(axis=1), float(np.linalg.eigvalsh(slot.surface_gain)[-1])
        best = make_budget(problem, gain_ceilings(wit, problem.channels.sensors), harvest)
        if harvest is not None:
            best = replace(best, harvest_slot_snr=peak_harvested_snrs(best, harvest[0]))
        return upper_bound(best, wet, optimum.candidate.times if optimum.candidate else None, shared=problem.can_share)

    def own_scheduler(self, scheduler: Scheduler) -> Scheduler:
        """The scheduler that the method plans with. Here `random` holds one pattern all through the block."""
        if self.name == "random":
            return Scheduler(scheduler.problem, scheduler.state_set, frozen=self._drawn(scheduler)[0])
        return super().own_scheduler(scheduler)

    def _start(self, scheduler: Scheduler) -> Complex:
        return scheduler.wet.solo_patterns[0]

    def _results(self, scheduler: Scheduler, optimum: RelaxedOptimum) -> list[MethodResult]:
        """The result with one sensor a slot, and those with shared slots, as far as the network's `sharing` allows."""
        problem, alone = scheduler.problem, self._searched(scheduler, optimum)
        is_free = problem.network.sharing == "auto"
        if not problem.can_share or problem.channels.sensors > MAX_SHARING_SENSORS:
            return [alone]
        if is_free and problem.channels.overruled("wit"):  # a shared slot's pattern would rest on such a model's word
            return [alone]
        shared = [_of_shared(alone, each) for each in self._shared_candidates(alone, optimum) if each is not None]
        return [alone if is_free else replace(alone, schedule=None), *shared]

    def _shared_candidates(self, alone: MethodResult, optimum: RelaxedOptimum) -> list[SharedCandidate | None]:
        """The best with one shared slot and, if the choice is free, the best with several."""
        scheduler, schedule = alone.scheduler, alone.schedule
        budget = scheduler.narrowed(alone.budget)
        loose = replace(budget, guard_s=0.0, least_s=0.0, tick_s=0.0)
        if schedule is not None and len(schedule.patterns) and schedule.rates[budget.required].all():
            patterns = schedule.patterns
        elif model := optimum.candidate or scheduler.relaxed_optimum(loose, self._start(scheduler)):
            fitted = scheduler.search.fit(loose, model, scheduler.max_patterns)
            patterns = (fitted if fitted and len(fitted.patterns) else model).patterns[: scheduler.max_patterns]
        else:
            return []
        if (model := scheduler.search.candidate(loose, patterns)) is None:
            return []
        search = sharing_search(scheduler, budget, model)
        one_slot = search.one_slot()
        if budget.network.sharing == "auto" and (several := search.several_slots(one_slot)) is not one_slot:
            return [one_slot, several]
        return [one_slot]


def _of_shared(alone: MethodResult, candidate: SharedCandidate) -> MethodResult:
    budget = replace(candidate.budget, weights=alone.budget.weights, max_min=alone.budget.max_min)
    return replace(alone, budget=budget, schedule=finish_shared(candidate), shared=candidate)
