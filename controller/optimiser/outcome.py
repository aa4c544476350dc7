"""What a method arrives at, and the two steps that may follow: sharing slots, and allowing for channel error."""

from dataclasses import dataclass, replace

import numpy as np

from controller.model.arrays import Complex
from controller.model.plan import Slot
from controller.optimiser.scheduler import Scheduler
from controller.optimiser.sharing.search import SharingSearch
from controller.optimiser.sharing.times import SharedDraft, finish_shared, shared_draft
from controller.optimiser.timing.budget import Budget
from controller.optimiser.timing.slots import Draft, draft_for
from controller.optimiser.timing.ticks import Schedule, finish
from controller.optimiser.wet.outage import safe_energy_j

_MAX_CORRECTIONS = 12
_FREE_CORRECTIONS = 2
"""After so many corrections, a sensor's allowance can only fall, so that the loop ends."""


@dataclass(frozen=True, eq=False)
class Outcome:
    """There is no schedule if it would serve no sensor or miss a minimum rate."""

    scheduler: Scheduler
    wit_patterns: Complex
    budget: Budget
    schedule: Schedule | None
    shared: SharedDraft | None = None

    @classmethod
    def of_patterns(cls, scheduler: Scheduler, wet_pattern: Complex, wit_patterns: Complex) -> "Outcome":
        budget = scheduler.budget(wit_patterns)
        return cls(scheduler, wit_patterns, budget, scheduler.timed(budget, wet_pattern))

    @property
    def objective(self) -> float:
        return 0.0 if self.schedule is None else float(self.budget.value(self.schedule.rates))

    def merit(self) -> tuple[float, int, float]:
        """The objective; then, for a max-min one held at 0, the sensors that are served and how well."""
        if self.schedule is None:
            return -1.0, 0, 0.0
        rates = self.schedule.rates
        return self.objective, int(np.count_nonzero(rates)), float(self.budget.without(rates == 0).value(rates))

    def slots(self) -> tuple[Slot, ...]:
        assert self.schedule is not None
        return self.scheduler.slots(self.budget, self.schedule, self.wit_patterns)

    def energy_only(self, pattern: Complex) -> "Outcome":
        """One slot for the whole block."""
        budget, patterns, nothing = self.budget, pattern[None], np.zeros(len(self.budget.drain))
        if budget.harvest_charge is None:
            return replace(
                self, schedule=Schedule(patterns, 0.0, np.array([budget.spare_s]), nothing, nothing, nothing)
            )
        block_s = budget.guard_s + budget.harvest_s + budget.spare_s
        return replace(self, schedule=Schedule(patterns[:0], block_s, np.empty(0), nothing, nothing, nothing))

    def with_sharing(self, relaxed: Draft | None, start: Complex) -> list["Outcome"]:
        """Given the outcome with one sensor a slot, every outcome that the network's `sharing` allows."""
        scheduler, budget = self.scheduler, self.scheduler.narrowed(self.budget)
        is_free = budget.network.sharing == "auto"
        outcomes = [self if is_free else replace(self, schedule=None)]
        loose = replace(budget, guard_s=0.0, least_s=0.0, tick_s=0.0)
        if self.schedule is not None and len(self.schedule.patterns) and self.schedule.rates[budget.required].all():
            patterns = self.schedule.patterns
        elif model := relaxed or scheduler.relaxed_optimum(loose, start):
            fitted = scheduler.search.fit(loose, model, scheduler.most_patterns)
            patterns = (fitted if fitted and len(fitted.patterns) else model).patterns[: scheduler.most_patterns]
        else:
            return outcomes
        if (model := scheduler.search.draft(loose, patterns)) is None:
            return outcomes
        search = SharingSearch(scheduler, budget, model)
        drafts = [one_slot := search.one_slot()]
        if is_free and (several := search.several_slots(one_slot)) is not one_slot:
            drafts.append(several)
        return outcomes + [self._of_shared(draft) for draft in drafts if draft is not None]

    def _of_shared(self, draft: SharedDraft) -> "Outcome":
        budget = replace(draft.budget, weights=self.budget.weights, max_min=self.budget.max_min)
        return replace(self, budget=budget, schedule=finish_shared(draft), shared=draft)

    def secured(self) -> "Outcome":
        """In a cautious plan, timed again until no sensor spends more than it can count on.

        The search knew the effect of channel error only roughly. Here each sensor's charges are scaled to the energy
        that is safe with the slots as they stand, which hardly changes when the times then do.
        """
        outcome, problem = self, self.scheduler.problem
        if not problem.network.is_cautious:
            return self
        for correction in range(_MAX_CORRECTIONS):
            budget, schedule = outcome.budget, outcome.schedule
            if schedule is None:
                return outcome
            safe = budget.snr_per_w * safe_energy_j(problem, [slot for slot in outcome.slots() if slot.kind != "wit"])
            counted = (schedule.wet_s - budget.guard_s) @ budget.charge(self.scheduler.wet.gains(schedule.patterns))
            if budget.harvest_charge is not None:
                counted = counted + (schedule.harvest_s - budget.guard_s) * budget.harvest_charge
            spent = (schedule.wit_s - budget.guard_s) * schedule.snr + schedule.wit_s * budget.drain
            factors, served = np.divide(safe, counted, out=np.ones_like(safe), where=counted > 0), schedule.rates > 0
            is_tight = correction >= _FREE_CORRECTIONS or (factors[served] < 1.001).all()
            if is_tight and (spent <= safe * (1 - 1e-9))[served].all():
                return outcome
            factors *= 1 - 1e-4 * 2**correction
            outcome = outcome._retimed(budget.scaled(factors if correction < _FREE_CORRECTIONS else factors.clip(0, 1)))
        return replace(outcome, schedule=None)

    def _retimed(self, budget: Budget) -> "Outcome":
        """The same slots under other charges."""
        assert self.schedule is not None
        patterns, served = self.schedule.patterns, self.schedule.rates > 0
        charges = budget.charge(self.scheduler.wet.gains(patterns))
        served &= budget.servable(charges)
        narrowed, schedule = budget.without(~served), None
        if self.shared is None:
            draft = draft_for(narrowed, patterns, charges, served)
            schedule = finish(narrowed, draft) if draft and draft.times.feasible else None
        else:
            groups = self.shared.groups_of(served)
            shared = shared_draft(narrowed, patterns, charges, groups, self.shared.times.source_s, self.shared.powers)
            schedule = finish_shared(shared) if shared else None
        return replace(self, budget=budget, schedule=schedule)
