"""What each method does, with single antennas and one sensor a slot."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from controller.model.arrays import Complex
from controller.model.errors import InputError
from controller.model.problem import Problem
from controller.optimiser.bound import upper_bound
from controller.optimiser.paper.algorithm_1 import as_in_paper, lc_pattern
from controller.optimiser.paper.sdp import sdp_pattern
from controller.optimiser.result import MethodResult
from controller.optimiser.scheduler import Scheduler
from controller.optimiser.timing.budget import BlockBudget
from controller.optimiser.timing.slots import Candidate
from controller.patterns.states import StateSet

METHODS = ("auto", "lc", "sdp", "random", "no-irs", "upper-bound")
PAPER_METHODS = ("lc", "sdp")
"""The paper's own methods, which are for single antennas and one sensor a slot."""


class RelaxedOptimum(NamedTuple):
    """The best WET patterns found when switching costs the least that it can, and the budget that they are for."""

    budget: BlockBudget
    candidate: Candidate | None
    """None if no sensor can be served."""


class Method:
    """One of `METHODS`, on one problem."""

    def __init__(self, problem: Problem, name: str, seed: int) -> None:
        self._problem, self.name, self._seed = problem, name, seed
        self.searches = name in ("auto", "upper-bound")
        """True if it searches for its patterns. The others fix theirs first, and leave only the times to be solved."""

    def relaxed_optimum(self, scheduler: Scheduler) -> RelaxedOptimum:
        budget = scheduler.budget(scheduler.wit_patterns)
        return RelaxedOptimum(budget, scheduler.relaxed_optimum(budget, self._start(scheduler)))

    def bound(self, scheduler: Scheduler, optimum: RelaxedOptimum) -> float | None:
        """An objective, in nats, that no plan beats. None where nothing is known to cap the links' gains."""
        wet, wit = scheduler.wet.links.envelope(), scheduler.wit_links.envelope()
        if wet is None or wit is None:
            return None
        times = optimum.candidate.times if optimum.candidate else None
        return upper_bound(scheduler.harvest.budget(wit.peak_gains), wet, times)

    def own_scheduler(self, scheduler: Scheduler) -> Scheduler:
        """The scheduler that the method plans with: the one given, or for `no-irs` one without the surface."""
        return Scheduler(scheduler.problem, scheduler.state_set, absent=True) if self.name == "no-irs" else scheduler

    def result(
        self,
        scheduler: Scheduler,
        optimum: RelaxedOptimum,
        adjusted: Callable[[MethodResult], MethodResult] = lambda result: result,
    ) -> MethodResult:
        """The best of the method's results, once each is `adjusted`. If it serves no sensor, one slot for the block."""
        best = max(map(adjusted, self._results(scheduler, optimum)), key=MethodResult.merit)
        if best.schedule is None and optimum.budget.min_rates.any():
            raise InputError(self._out_of_reach(optimum))
        return best if best.schedule else best.energy_only(self._start(scheduler))

    def _results(self, scheduler: Scheduler, optimum: RelaxedOptimum) -> list[MethodResult]:
        if self.name == "no-irs":
            return [MethodResult.of_patterns(scheduler, scheduler.wet.solo_patterns[0], scheduler.wit_patterns)]
        if self.name == "random":
            drawn = self._drawn(scheduler)
            return [MethodResult.of_patterns(scheduler, drawn[0], drawn[1:])]
        if self.name in PAPER_METHODS:
            return [self._rounded(scheduler, self._sdp_pattern if self.name == "sdp" else self._lc_pattern)]
        results, channels = [self._searched(scheduler, optimum)], self._problem.channels
        is_papers = scheduler.paper_goal and not scheduler.problem.network.is_robust
        if (
            optimum.budget.slot_s or not is_papers or channels.coupling
        ):  # then starting from lc is no proof of beating it
            if channels.measured:  # lc knows nothing of those, so only the start is worth timing
                results.append(MethodResult.of_patterns(scheduler, self._start(scheduler), scheduler.wit_patterns))
            else:
                results.append(self._rounded(scheduler, self._lc_pattern))
        return results

    def _searched(self, scheduler: Scheduler, optimum: RelaxedOptimum) -> MethodResult:
        schedule = scheduler.best_schedule(optimum.budget, optimum.candidate, self._start(scheduler))
        return MethodResult(scheduler, scheduler.wit_patterns, optimum.budget, schedule)

    def _start(self, scheduler: Scheduler) -> Complex:
        """The WET pattern that the search starts from: lc's, unless the meter knows a better one."""
        is_one_measured_link = self._problem.channels.sensors == 1 and self._problem.channels.measured
        if scheduler.absent or scheduler.is_held_to_a_list or is_one_measured_link:
            return scheduler.wet.solo_patterns[0]
        return scheduler.state_set.nearest(self._lc_pattern)

    @cached_property
    def _paper(self) -> tuple[Scheduler, BlockBudget]:
        """The paper's problem with continuous phases, where Theorem 1 gives the WIT patterns."""
        scheduler = Scheduler(as_in_paper(self._problem), StateSet(None))
        return scheduler, scheduler.budget(scheduler.wit_patterns)

    @cached_property
    def _lc_pattern(self) -> Complex:
        scheduler, budget = self._paper
        return lc_pattern(budget, scheduler.wet.links)

    @cached_property
    def _sdp_pattern(self) -> Complex:
        scheduler, budget = self._paper
        return sdp_pattern(budget, scheduler.wet.links, np.random.default_rng(self._seed))

    def _rounded(self, scheduler: Scheduler, wet_pattern: Complex) -> MethodResult:
        """Round this WET pattern and the paper's WIT patterns to the nearest states, and time them."""
        nearest = scheduler.state_set.nearest
        return MethodResult.of_patterns(scheduler, nearest(wet_pattern), nearest(self._paper[0].wit_patterns))

    def _drawn(self, scheduler: Scheduler) -> Complex:
        """A random pattern for the WET slot, and one for each sensor."""
        rng, states = np.random.default_rng(self._seed), scheduler.state_set.states
        shape = (1 + scheduler.wet.sensors, scheduler.wit_links.groups)
        return np.exp(2j * np.pi * rng.random(shape)) if states is None else rng.choice(states, shape)

    def _out_of_reach(self, optimum: RelaxedOptimum) -> str:
        """Why the minimum rates are not met, given the best that `auto` finds when switching costs the least."""
        budget, relaxed = optimum
        start = f"method {self.name} cannot reach the minimum rates"
        cure = "lower them, or raise the source power or the block length"
        if budget.network.is_robust:
            cure = f"{cure}, or allow for less channel error"
        if relaxed is None:
            return f"{start}: a sensor that has one cannot be served at all; plan without them to see why"
        if not relaxed.times.feasible:
            hardest = int((relaxed.times.rate_prices * budget.min_rates).argmax()) + 1
            reached = f"about {100 * relaxed.times.value:.3g} % of them is the most"
            if self._problem.can_share:
                reached += " with one sensor a slot, sharing falls short too"
            return f"{start}: {reached}, and sensor {hardest} is the hardest to serve; {cure}"
        if self.searches:
            return f"{start} with the board's switching times and the wet patterns allowed; {cure}"
        return f"{start}; use method auto, {cure}"
