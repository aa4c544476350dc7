"""One planner for every method and model: choose patterns, time them, bound the result, and check it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from controller.model.arrays import Complex
from controller.model.errors import InputError
from controller.model.plan import Plan
from controller.model.problem import Problem
from controller.optimiser.budget import NATS_PER_BIT, Budget, shortest_slot_s
from controller.optimiser.checker import check_plan
from controller.optimiser.links import Palette
from controller.optimiser.notes import explain, out_of_reach
from controller.optimiser.paper import as_in_paper, lc_pattern
from controller.optimiser.scheduler import Scheduler
from controller.optimiser.sdp import sdp_pattern
from controller.optimiser.slots import Draft
from controller.optimiser.ticks import Schedule

METHODS = ("auto", "lc", "sdp", "random", "no-irs", "upper-bound")


def solve(problem: Problem, method: str = "auto", *, continuous: bool = False, seed: int = 0) -> Plan:
    """A checked plan. `seed` matters to `random` and `sdp` only, and a `continuous` plan cannot be run."""
    return Planner(problem, method, seed).plan(None if continuous else problem.surface.states)


def check_method(method: str) -> None:
    if method not in METHODS:
        raise InputError(f"there is no method {method!r}; choose from {', '.join(METHODS)}")


@dataclass(frozen=True, eq=False)
class _Outcome:
    """What a method arrives at. There is no schedule if it would serve no sensor or miss a minimum rate."""

    scheduler: Scheduler
    wit_patterns: Complex
    budget: Budget
    schedule: Schedule | None

    @classmethod
    def of_patterns(cls, scheduler: Scheduler, wet_pattern: Complex, wit_patterns: Complex) -> "_Outcome":
        budget = scheduler.budget(wit_patterns)
        return cls(scheduler, wit_patterns, budget, scheduler.timed(budget, wet_pattern))

    def merit(self) -> tuple[float, int]:
        if self.schedule is None:
            return -1.0, 0
        return float(self.budget.value(self.schedule.rates)), int(np.count_nonzero(self.schedule.rates))


class Planner:
    """One method on one problem. Its plans for several state tables share the continuous solution."""

    def __init__(self, problem: Problem, method: str, seed: int) -> None:
        check_method(method)
        if method == "upper-bound":
            problem = replace(problem, network=replace(problem.network, element_circuit_w=0.0))
        self._problem, self._method, self._seed = problem, method, seed

    @cached_property
    def _paper(self) -> tuple[Scheduler, Budget]:
        """The paper's problem with continuous phases, where Theorem 1 gives the WIT patterns."""
        scheduler = Scheduler(as_in_paper(self._problem), Palette(None))
        return scheduler, scheduler.budget(scheduler.wit.solo_patterns)

    @cached_property
    def _lc_pattern(self) -> Complex:
        scheduler, budget = self._paper
        return lc_pattern(budget, scheduler.wet)

    @cached_property
    def _sdp_pattern(self) -> Complex:
        scheduler, budget = self._paper
        return sdp_pattern(budget, scheduler.wet, np.random.default_rng(self._seed))

    def plan(self, states: Complex | None) -> Plan:
        """For this state table, which must agree with the surface's on stuck and harvest codes; None: continuous."""
        problem, method = self._problem, self._method
        _refuse_misfits(problem)
        if states is not None and states is not problem.surface.states:
            problem = replace(problem, surface=replace(problem.surface, states=states))
        scheduler = Scheduler(problem, Palette(states))
        outcome = None if method in ("auto", "upper-bound") else self._benchmark(scheduler)

        # Every method's bound comes from the prices of the patterns that auto finds.
        budget, start = scheduler.budget(scheduler.wit.solo_patterns), scheduler.palette.nearest(self._lc_pattern)
        relaxed = scheduler.relaxed_optimum(budget, start)
        bound = scheduler.bound(budget, relaxed)
        if outcome is None:
            outcome = _Outcome(
                scheduler, scheduler.wit.solo_patterns, budget, scheduler.searched(budget, relaxed, start)
            )
            if budget.slot_s or not scheduler.paper_goal:  # then starting from lc's pattern is no proof of beating it
                outcome = max(outcome, self._rounded(scheduler, self._lc_pattern), key=_Outcome.merit)
        elif outcome.scheduler.absent:  # with no harvest slot to pay for, it may beat every plan that has the surface
            alone, start = outcome.scheduler, outcome.scheduler.wet.solo_patterns[0]
            bound = max(bound, alone.bound(outcome.budget, alone.relaxed_optimum(outcome.budget, start)))

        schedule = outcome.schedule or self._energy_only(outcome, start, relaxed)
        plan = Plan(
            problem=problem,
            method=method,
            slots=outcome.scheduler.slots(outcome.budget, schedule, outcome.wit_patterns),
            rates_bit_per_hz=schedule.rates / NATS_PER_BIT,
            objective_bit_per_hz=float(budget.value(schedule.rates)) / NATS_PER_BIT,
            upper_bound_bit_per_hz=bound / NATS_PER_BIT,
            notes=tuple(explain(outcome.budget, outcome.scheduler.wet, schedule)),
        )
        if faults := check_plan(plan):
            raise InputError(f"method {method} made a plan that fails its check, which is a bug in irsctl: {faults[0]}")
        return plan

    def _benchmark(self, scheduler: Scheduler) -> _Outcome:
        """The methods that fix their patterns first, and leave only the times to be solved."""
        if self._method == "no-irs":
            scheduler = Scheduler(scheduler.problem, scheduler.palette, absent=True)
            return _Outcome.of_patterns(scheduler, scheduler.wet.solo_patterns[0], scheduler.wit.solo_patterns)
        if self._method == "random":
            rng, states = np.random.default_rng(self._seed), scheduler.palette.states
            shape = (1 + len(scheduler.wet.direct), scheduler.wet.groups)
            drawn = np.exp(2j * np.pi * rng.random(shape)) if states is None else rng.choice(states, shape)
            return _Outcome.of_patterns(scheduler, drawn[0], drawn[1:])
        return self._rounded(scheduler, self._sdp_pattern if self._method == "sdp" else self._lc_pattern)

    def _rounded(self, scheduler: Scheduler, wet_pattern: Complex) -> _Outcome:
        nearest = scheduler.palette.nearest
        return _Outcome.of_patterns(scheduler, nearest(wet_pattern), nearest(self._paper[0].wit.solo_patterns))

    def _energy_only(self, outcome: _Outcome, pattern: Complex, relaxed: Draft | None) -> Schedule:
        """One slot for the whole block, unless a minimum rate was asked for."""
        budget = outcome.budget
        if budget.min_rates.any():
            raise InputError(out_of_reach(budget, self._method, relaxed))
        patterns, nothing = pattern[None], np.zeros(len(budget.drain))
        if budget.harvest_charge is None:
            return Schedule(patterns, 0.0, np.array([budget.spare_s]), nothing, nothing, nothing)
        block_s = budget.guard_s + budget.harvest_s + budget.spare_s
        return Schedule(patterns[:0], block_s, np.empty(0), nothing, nothing, nothing)


def _refuse_misfits(problem: Problem) -> None:
    network, channels, elements = problem.network, problem.channels, problem.surface.elements
    if not channels.is_plain or network.is_cautious:
        raise InputError("the planner does not yet handle several antennas, coupling, outage or margin_db")
    if channels.elements != elements:
        raise InputError(f"the channels are for {channels.elements} elements, but the surface has {elements}")
    weights = np.ones(channels.sensors) if network.weights is None else network.weights
    if not (weights > 0).any():
        raise InputError("every sensor's weight is 0; give at least one a positive weight")
    required = (weights > 0) & (network.objective == "max-min")
    if network.min_rate_bit_per_hz is not None:
        required |= network.min_rate_bit_per_hz > 0
    slots, slot_s = 1 + max(int(required.sum()), 1), shortest_slot_s(problem.switching)
    if slots * slot_s > network.block_s * (1 + 1e-12) or slots * problem.switching.guard_s >= network.block_s:
        raise InputError(
            f"a block of {network.block_s:g} s is too short for this board: the plan needs {slots} slots of at least "
            f"{slot_s * 1e3:.4g} ms each; set block_s above {slots * slot_s:.4g}, and to {10 * slots * slot_s:.2g} or "
            "more to lose little"
        )
