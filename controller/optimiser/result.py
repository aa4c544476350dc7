"""What a method arrives at."""

from dataclasses import dataclass, replace

import numpy as np

from controller.model.arrays import Complex
from controller.model.plan import Slot
from controller.optimiser.scheduler import Scheduler
from controller.optimiser.sharing.times import SharedCandidate
from controller.optimiser.timing.budget import BlockBudget
from controller.optimiser.timing.ticks import Schedule


@dataclass(frozen=True, eq=False)
class MethodResult:
    """A method's patterns and their schedule, which is None if it would serve no sensor or miss a minimum rate."""

    scheduler: Scheduler
    wit_patterns: Complex
    budget: BlockBudget
    schedule: Schedule | None
    shared: SharedCandidate | None = None

    @classmethod
    def of_patterns(cls, scheduler: Scheduler, wet_pattern: Complex, wit_patterns: Complex) -> "MethodResult":
        budget = scheduler.budget(wit_patterns)
        return cls(scheduler, wit_patterns, budget, scheduler.schedule_for_pattern(budget, wet_pattern))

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

    def energy_only(self, pattern: Complex) -> "MethodResult":
        """A result that serves no sensor, with one slot for the whole block."""
        budget, patterns, nothing = self.budget, pattern[None], np.zeros(len(self.budget.circuit_snr))
        if budget.harvest_slot_snr is None:
            return replace(
                self, schedule=Schedule(patterns, 0.0, np.array([budget.spare_s]), nothing, nothing, nothing)
            )
        block_s = budget.guard_s + budget.harvest_s + budget.spare_s
        return replace(self, schedule=Schedule(patterns[:0], block_s, np.empty(0), nothing, nothing, nothing))
