"""The steps of every plan: choose patterns, time them, bound the result, and check it."""

from dataclasses import replace

from controller.checking.checker import check_plan
from controller.model.arrays import Complex
from controller.model.errors import InputError
from controller.model.plan import Plan
from controller.model.problem import Problem
from controller.optimiser.antennas import AntennaMethod, has_antenna_choices
from controller.optimiser.measured import held_to_measurements, with_usable_measurements
from controller.optimiser.methods import METHODS, Method
from controller.optimiser.notes import plan_notes
from controller.optimiser.refusals import check_problem
from controller.optimiser.robust import robust_result
from controller.optimiser.scheduler import Scheduler
from controller.optimiser.timing.budget import NATS_PER_BIT
from controller.patterns.states import StateSet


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
        self._problem = problem
        self._method = (AntennaMethod if has_antenna_choices(problem) else Method)(problem, method, seed)

    def plan(self, states: Complex | None) -> Plan:
        """Plan for a state table that agrees with the surface's on stuck and harvest codes; None: continuous phases."""
        problem, method = self._problem, self._method
        check_problem(problem, method.name)
        if states is not None and states is not problem.surface.states:
            problem = replace(problem, surface=replace(problem.surface, states=states))
        problem, set_aside = with_usable_measurements(problem)

        # 1. The best patterns when switching costs next to nothing. Their prices prove the bound, for every method.
        scheduler = Scheduler(replace(problem, network=problem.network.nominal()), StateSet(states))
        if method.searches:
            scheduler = held_to_measurements(scheduler)
        optimum = method.relaxed_optimum(scheduler)
        bound = method.bound(scheduler, optimum)

        # 2. A benchmark may have a surface of its own: none at all, or one that never changes.
        if (own := method.own_scheduler(scheduler)) is not scheduler:
            scheduler, optimum = own, method.relaxed_optimum(own)
            if own.absent and bound is not None:  # with no harvest slot to pay for, it may beat every other plan
                bound = max(bound, method.bound(own, optimum) or 0.0)

        # 3. The method's own patterns, with times and powers that the board can play.
        result = nominal = method.result(scheduler, optimum)
        if problem.network.is_robust:
            result = robust_result(method, scheduler.with_network(problem.network))

        # 4. The plan, which code that shares nothing with all the above must pass.
        assert result.schedule is not None
        slots = result.slots()
        plan = Plan(
            problem=problem,
            method=method.name,
            slots=slots,
            rates_bit_per_hz=result.schedule.rates / NATS_PER_BIT,
            objective_bit_per_hz=result.objective / NATS_PER_BIT,
            upper_bound_bit_per_hz=None if bound is None else bound / NATS_PER_BIT,
            notes=(*set_aside, *plan_notes(problem, slots, result, nominal)),
        )
        if faults := check_plan(plan):
            raise InputError(
                f"method {method.name} made a plan that fails its check, which is a bug in irsctl: {faults[0]}"
            )
        return plan
