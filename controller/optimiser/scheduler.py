"""A problem as the solvers see it, and the steps from its patterns to a schedule."""

from functools import cached_property

import numpy as np

from controller.model.arrays import Complex, Real
from controller.model.plan import Slot
from controller.model.problem import Problem
from controller.optimiser.bound import upper_bound
from controller.optimiser.budget import Budget, make_budget
from controller.optimiser.links import Links, Palette, Wiring, power
from controller.optimiser.paper import has_paper_goal
from controller.optimiser.patterns import PatternSearch
from controller.optimiser.slots import Draft, choose_slots
from controller.optimiser.ticks import Schedule, finish


class Scheduler:
    """A problem's links for one palette, or with the surface taken away."""

    def __init__(self, problem: Problem, palette: Palette, *, absent: bool = False) -> None:
        self.problem, self.palette, self.absent = problem, palette, absent
        self.wiring, network, channels = Wiring(problem.surface), problem.network, problem.channels
        self.wet = self._links(channels.wet_direct, channels.wet_cascade)
        self.wit = self._links(channels.wit_direct, channels.wit_cascade)
        self.search = PatternSearch(self.wet)
        self.paper_goal = has_paper_goal(network)
        self.most_patterns = network.wet_patterns or (1 if self.paper_goal else channels.sensors + 1)

    def _links(self, direct: Complex, cascade: Complex) -> Links:
        if self.absent:
            return Links(np.asarray(direct, dtype=complex), np.empty((len(direct), 0), dtype=complex), self.palette)
        return self.wiring.links(direct, cascade, self.palette)

    @cached_property
    def _harvest_gains(self) -> Real | None:
        channels, codes = self.problem.channels, self.wiring.harvest_codes()
        if self.absent or not self.problem.network.element_circuit_w:
            return None
        if channels.harvest_gain is not None:
            return channels.harvest_gain
        reflected = 0j if codes is None else channels.wet_cascade @ self.problem.surface.states[codes]
        return power(channels.wet_direct + reflected)

    def budget(self, wit_patterns: Complex) -> Budget:
        return make_budget(self.problem, self.wit.own_gains(wit_patterns), self._harvest_gains)

    def relaxed_optimum(self, budget: Budget, start: Complex) -> Draft | None:
        """The best patterns found, from `start` (G,), when switching costs the least that it can."""
        relaxed = _narrowed(budget, budget.charge(self.wet.peak_gains[None])).relaxed()
        if self.paper_goal and self.most_patterns == 1:
            return self.search.single(relaxed, start)
        return self.search.several(relaxed, start)

    def bound(self, budget: Budget, relaxed: Draft | None) -> float:
        return upper_bound(budget, self.wet, relaxed.times if relaxed else None)

    def searched(self, whole: Budget, relaxed: Draft | None, start: Complex) -> Schedule | None:
        """The best schedule found with any patterns. None if it would serve no sensor or miss a minimum rate."""
        peak = whole.charge(self.wet.peak_gains[None])
        budget: Budget | None = _narrowed(whole, peak)
        while budget is not None:
            draft = relaxed and self.search.fit(budget, relaxed, self.most_patterns)
            if draft and draft.times.feasible and (schedule := finish(budget, draft)):
                return schedule
            if budget := _without_weakest(budget, peak):
                relaxed = self.relaxed_optimum(budget, start)
        return None

    def timed(self, whole: Budget, pattern: Complex) -> Schedule | None:
        """As `searched`, with one given WET pattern."""
        charges = whole.charge(self.wet.gains(pattern[None]))
        budget: Budget | None = _narrowed(whole, charges)
        while budget is not None:
            relaxed = self.search.draft(budget.relaxed(), pattern[None])
            draft = relaxed and choose_slots(budget, relaxed, 1)
            if draft and draft.times.feasible and (schedule := finish(budget, draft)):
                return schedule
            budget = _without_weakest(budget, charges)
        return None

    def slots(self, budget: Budget, schedule: Schedule, wit_patterns: Complex) -> tuple[Slot, ...]:
        served = np.flatnonzero(schedule.wit_s).tolist()
        patterns = np.concatenate([schedule.patterns, wit_patterns[served]])
        unset, continuous = [None] * len(patterns), self.palette.states is None
        codes = iter(unset if self.absent or continuous else self.wiring.codes(patterns))
        phases = iter(self.wiring.phases_rad(patterns) if continuous and not self.absent else unset)
        slots = [Slot("harvest", schedule.harvest_s, self.wiring.harvest_codes())] if schedule.harvest_s else []
        slots += [Slot("wet", wet_s, next(codes), phases_rad=next(phases)) for wet_s in schedule.wet_s.tolist()]
        for k in served:
            power_w = float(schedule.snr[k] / budget.snr_per_w[k])
            slots.append(Slot("wit", float(schedule.wit_s[k]), next(codes), k + 1, power_w, next(phases)))
        return tuple(slots)


def _narrowed(budget: Budget, charges: Real) -> Budget:
    """Without the sensors that these patterns cannot serve.

    One of those would hold a max-min objective at 0, or draw the patterns of a relaxed budget away from the others.
    """
    return budget.without(~budget.servable(charges)) if budget.max_min or budget.slot_s else budget


def _without_weakest(budget: Budget, charges: Real) -> Budget | None:
    """For max-min, without the sensor that is hardest to serve; None if there is no such way out."""
    optional = (budget.weights > 0) & (budget.min_rates == 0)
    if not budget.max_min or not optional.any():
        return None
    strength = budget.sources(charges).max(axis=0) / (1 + budget.drain)
    return budget.without(np.arange(len(optional)) == np.where(optional, strength, np.inf).argmin())
