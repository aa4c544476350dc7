"""One planner for every method and model: choose patterns, time them, bound the result, and check it."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from controller.checking.checker import check_plan
from controller.model.arrays import Complex
from controller.model.errors import InputError
from controller.model.plan import Plan
from controller.model.problem import Problem
from controller.optimiser.notes import antenna_notes, cost_of_caution, explain, out_of_reach
from controller.optimiser.outcome import Outcome
from controller.optimiser.paper.algorithm_1 import as_in_paper, lc_pattern
from controller.optimiser.paper.sdp import sdp_pattern
from controller.optimiser.scheduler import Scheduler
from controller.optimiser.sharing.search import MAX_SHARING_SENSORS
from controller.optimiser.timing.budget import NATS_PER_BIT, Budget, shortest_slot_s
from controller.optimiser.timing.slots import Draft
from controller.optimiser.wet.outage import check_error_is_known
from controller.patterns.links import Palette

METHODS = ("auto", "lc", "sdp", "random", "no-irs", "upper-bound")
PAPER_METHODS = ("lc", "sdp")
"""These are for single antennas, and one sensor a slot."""


def solve(problem: Problem, method: str = "auto", *, continuous: bool = False, seed: int = 0) -> Plan:
    """A checked plan. `seed` matters to `random` and `sdp` only, and a `continuous` plan cannot be run."""
    return Planner(problem, method, seed).plan(None if continuous else problem.surface.states)


def check_method(method: str) -> None:
    if method not in METHODS:
        raise InputError(f"there is no method {method!r}; choose from {', '.join(METHODS)}")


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
        return scheduler, scheduler.budget(scheduler.wit_patterns)

    @cached_property
    def _lc_pattern(self) -> Complex:
        scheduler, budget = self._paper
        return lc_pattern(budget, scheduler.wet.links)

    @cached_property
    def _sdp_pattern(self) -> Complex:
        scheduler, budget = self._paper
        return sdp_pattern(budget, scheduler.wet.links, np.random.default_rng(self._seed))

    def plan(self, states: Complex | None) -> Plan:
        """For this state table, which must agree with the surface's on stuck and harvest codes; None: continuous."""
        problem, method = self._problem, self._method
        _refuse_misfits(problem)
        _refuse_for_antennas(problem, method)
        if states is not None and states is not problem.surface.states:
            problem = replace(problem, surface=replace(problem.surface, states=states))
        scheduler = Scheduler(replace(problem, network=problem.network.trusting()), Palette(states))
        own = self._own_scheduler(scheduler)

        # Every method's bound comes from the prices of the patterns that auto finds.
        optimum = self._relaxed_optimum(scheduler)
        bound = scheduler.bound(*optimum)
        if own is not scheduler:
            optimum = self._relaxed_optimum(own)
            if own.absent and bound is not None:  # with no harvest slot to pay for, it may beat every other plan
                bound = max(bound, own.bound(*optimum) or 0.0)
        outcome, notes = self._outcome(own, *optimum), []
        if problem.network.is_cautious:
            trusting, own = outcome, own.with_network(problem.network)
            outcome = self._outcome(own, *self._relaxed_optimum(own))
            notes.append(cost_of_caution(problem, outcome.objective, trusting.objective))
        if problem.network.channel_error is not None and problem.network.outage is None:
            notes.append("channel_error_db has no effect without outage; set outage = 0.05, say, under [network].")

        assert outcome.schedule is not None
        plan = Plan(
            problem=problem,
            method=method,
            slots=outcome.slots(),
            rates_bit_per_hz=outcome.schedule.rates / NATS_PER_BIT,
            objective_bit_per_hz=outcome.objective / NATS_PER_BIT,
            upper_bound_bit_per_hz=None if bound is None else bound / NATS_PER_BIT,
            notes=(*explain(outcome.budget, own.wet, outcome.schedule), *antenna_notes(problem), *notes),
        )
        if faults := check_plan(plan):
            raise InputError(f"method {method} made a plan that fails its check, which is a bug in irsctl: {faults[0]}")
        return plan

    def _own_scheduler(self, scheduler: Scheduler) -> Scheduler:
        """Without the surface for `no-irs`. With several antennas, `random` holds one pattern all through the block."""
        if self._method == "no-irs":
            return Scheduler(scheduler.problem, scheduler.palette, absent=True)
        if self._method == "random" and _needs_search(self._problem):
            return Scheduler(scheduler.problem, scheduler.palette, frozen=self._drawn(scheduler)[0])
        return scheduler

    def _start(self, scheduler: Scheduler) -> Complex:
        if scheduler.absent or _needs_search(self._problem):
            return scheduler.wet.solo_patterns[0]
        return scheduler.palette.nearest(self._lc_pattern)

    def _relaxed_optimum(self, scheduler: Scheduler) -> tuple[Budget, Draft | None]:
        budget = scheduler.budget(scheduler.wit_patterns)
        return scheduler.with_best_beam(budget, scheduler.relaxed_optimum(budget, self._start(scheduler)))

    def _outcome(self, scheduler: Scheduler, budget: Budget, relaxed: Draft | None) -> Outcome:
        """The best that the method finds. If that serves no sensor, one slot for the whole block."""
        problem, start = scheduler.problem, self._start(scheduler)
        if self._method in ("auto", "upper-bound") or _needs_search(problem):
            outcomes = [Outcome(scheduler, scheduler.wit_patterns, budget, scheduler.searched(budget, relaxed, start))]
        else:
            outcomes = [self._benchmark(scheduler)]
        if problem.can_share and problem.channels.sensors <= MAX_SHARING_SENSORS:
            outcomes = outcomes[0].with_sharing(relaxed, start)
        elif self._method in ("auto", "upper-bound") and not _needs_search(problem):
            is_papers = scheduler.paper_goal and not problem.network.is_cautious
            if budget.slot_s or not is_papers or problem.channels.coupling:  # then lc's start is no proof of beating it
                outcomes.append(self._rounded(scheduler, self._lc_pattern))
        best = max((outcome.secured() for outcome in outcomes), key=Outcome.merit)
        if best.schedule is None and budget.min_rates.any():
            raise InputError(out_of_reach(budget, self._method, relaxed, shared=problem.can_share))
        return best if best.schedule else best.energy_only(start)

    def _benchmark(self, scheduler: Scheduler) -> Outcome:
        """The methods that fix their patterns first, and leave only the times to be solved."""
        if self._method == "no-irs":
            return Outcome.of_patterns(scheduler, scheduler.wet.solo_patterns[0], scheduler.wit_patterns)
        if self._method == "random":
            drawn = self._drawn(scheduler)
            return Outcome.of_patterns(scheduler, drawn[0], drawn[1:])
        return self._rounded(scheduler, self._sdp_pattern if self._method == "sdp" else self._lc_pattern)

    def _drawn(self, scheduler: Scheduler) -> Complex:
        """A random pattern for the WET slot, and one for each sensor."""
        rng, states = np.random.default_rng(self._seed), scheduler.palette.states
        shape = (1 + scheduler.wet.sensors, scheduler.wit_links.groups)
        return np.exp(2j * np.pi * rng.random(shape)) if states is None else rng.choice(states, shape)

    def _rounded(self, scheduler: Scheduler, wet_pattern: Complex) -> Outcome:
        nearest = scheduler.palette.nearest
        return Outcome.of_patterns(scheduler, nearest(wet_pattern), nearest(self._paper[0].wit_patterns))


def _needs_search(problem: Problem) -> bool:
    """True if there are beams, receivers or groups to choose, which the paper's methods know nothing of."""
    return problem.channels.antennas("wet") > 1 or problem.channels.antennas("wit") > 1 or problem.can_share


def _refuse_for_antennas(problem: Problem, method: str) -> None:
    channels = problem.channels
    if method in PAPER_METHODS and _needs_search(problem):
        raise InputError(f"method {method} is the paper's, for single antennas and one sensor a slot; use method auto")
    if problem.network.sharing == "always" and channels.sensors > 1:
        if not problem.can_share:
            raise InputError(
                'sharing = "always" needs the phases between the access point\'s antennas, and these channels were '
                'sounded without them; sound with a VNA, or set sharing = "auto"'
            )
        if channels.sensors > MAX_SHARING_SENSORS:
            raise InputError(f'sharing = "always" is for at most {MAX_SHARING_SENSORS} sensors, not {channels.sensors}')


def _refuse_misfits(problem: Problem) -> None:
    network, channels, elements = problem.network, problem.channels, problem.surface.elements
    check_error_is_known(problem)
    if channels.elements != elements:
        raise InputError(f"the channels are for {channels.elements} elements, but the surface has {elements}")
    weights = np.ones(channels.sensors) if network.weights is None else network.weights
    if not (weights > 0).any():
        raise InputError("every sensor's weight is 0; give at least one a positive weight")
    required = (weights > 0) & (network.objective == "max-min")
    if network.min_rate_bit_per_hz is not None:
        required |= network.min_rate_bit_per_hz > 0
    slots = 2 if problem.can_share else 1 + max(int(required.sum()), 1)
    slot_s = shortest_slot_s(problem.switching)
    if slots * slot_s > network.block_s * (1 + 1e-12) or slots * problem.switching.guard_s >= network.block_s:
        raise InputError(
            f"a block of {network.block_s:g} s is too short for this board: the plan needs {slots} slots of at least "
            f"{slot_s * 1e3:.4g} ms each; set block_s above {slots * slot_s:.4g}, and to {10 * slots * slot_s:.2g} or "
            "more to lose little"
        )
