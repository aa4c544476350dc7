"""One planner for every method and model: choose patterns, time them, bound the result, and check it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from controller.model.arrays import Complex, Mask, Real
from controller.model.errors import InputError
from controller.model.problem import Problem
from controller.model.schedule import Plan, Slot, SlotKind
from controller.optimiser.bound import upper_bound
from controller.optimiser.budget import NATS_PER_BIT, Budget, make_budget, shortest_slot_s
from controller.optimiser.checker import check_plan
from controller.optimiser.links import Links, Palette, Wiring, power
from controller.optimiser.notes import explain
from controller.optimiser.paper import as_in_paper, has_paper_goal, lc_pattern
from controller.optimiser.patterns import PatternSearch
from controller.optimiser.sdp import sdp_pattern
from controller.optimiser.slots import Draft, choose_slots
from controller.optimiser.ticks import Schedule, finish

METHODS = ("auto", "lc", "sdp", "random", "no-irs", "upper-bound")


def solve(problem: Problem, method: str = "auto", *, continuous: bool = False, seed: int = 0) -> Plan:
    """A checked plan. `seed` matters to `random` and `sdp` only, and a `continuous` plan cannot be run."""
    return solve_tables(problem, method, [None if continuous else problem.surface.states], seed=seed)[0]


def solve_tables(problem: Problem, method: str, tables: Sequence[Complex | None], *, seed: int = 0) -> list[Plan]:
    """A plan for each state table (None: continuous phases), all rounded from one continuous solution.

    The tables must agree with the surface's own on any stuck or harvest codes.
    """
    if method not in METHODS:
        raise InputError(f"there is no method {method!r}; choose from {', '.join(METHODS)}")
    if method == "upper-bound":
        problem = replace(problem, network=replace(problem.network, element_circuit_w=0.0))
    _refuse_misfits(problem, method)
    phases = _PaperPhases(problem, method, seed)
    plans = []
    for states in tables:
        if states is not None and states is not problem.surface.states:
            problem = replace(problem, surface=replace(problem.surface, states=states))
        plans.append(_plan(_Scene(problem, Palette(states)), method, phases, seed))
    return plans


class _Scene:
    """A problem's links for one palette, or with the surface taken away."""

    def __init__(self, problem: Problem, palette: Palette, *, absent: bool = False) -> None:
        self.problem, self.palette, self.absent = problem, palette, absent
        self.wiring, channels = Wiring(problem.surface), problem.channels
        self.wet = self._links(channels.wet_direct, channels.wet_cascade)
        self.wit = self._links(channels.wit_direct, channels.wit_cascade)
        self.search = PatternSearch(self.wet)

    def _links(self, direct: Complex, cascade: Complex) -> Links:
        if self.absent:
            return Links(np.asarray(direct, dtype=complex), np.empty((len(direct), 0), dtype=complex), self.palette)
        return self.wiring.links(direct, cascade, self.palette)

    def budget(self, wit_patterns: Complex) -> Budget:
        return make_budget(self.problem, self.wit.own_gains(wit_patterns), self._harvest_gains)

    @cached_property
    def _harvest_gains(self) -> Real | None:
        channels, codes = self.problem.channels, self.wiring.harvest_codes()
        if self.absent or not self.problem.network.element_circuit_w:
            return None
        if channels.harvest_gain is not None:
            return channels.harvest_gain
        reflected = 0j if codes is None else channels.wet_cascade @ self.problem.surface.states[codes]
        return power(channels.wet_direct + reflected)

    @property
    def most_patterns(self) -> int:
        network = self.problem.network
        return network.wet_patterns or (1 if has_paper_goal(network) else len(self.wet.direct) + 1)


class _PaperPhases:
    """Continuous phases for the paper's problem: Theorem 1's for WIT (K, G), and MM's and the SDP's for WET (G,)."""

    def __init__(self, problem: Problem, method: str, seed: int) -> None:
        scene = _Scene(as_in_paper(problem), Palette(None))
        self.wit = scene.wit.solo_patterns
        budget = scene.budget(self.wit)
        self.sdp = sdp_pattern(budget, scene.wet, np.random.default_rng(seed)) if method == "sdp" else None
        self.lc = lc_pattern(budget, scene.wet)


def _plan(scene: _Scene, method: str, phases: _PaperPhases, seed: int) -> Plan:
    """Every method's bound comes from the prices of the patterns that `auto` finds."""
    problem, palette = scene.problem, scene.palette
    wit_patterns, rounded = scene.wit.solo_patterns, palette.nearest(phases.lc)
    budget = scene.budget(wit_patterns)
    relaxed = _relaxed_optimum(scene, _narrowed(budget, budget.charge(scene.wet.peak_gains[None])), rounded)
    bound = upper_bound(budget, scene.wet, relaxed.times if relaxed else None)

    if method in ("auto", "upper-bound"):
        schedule = _searched(scene, budget, relaxed, rounded)
        if budget.slot_s or not has_paper_goal(problem.network):  # the search for slots is not exact, so make sure
            lc_wit = palette.nearest(phases.wit)
            lc = _timed(scene, lc_budget := scene.budget(lc_wit), rounded)
            if _merit(lc_budget, lc) > _merit(budget, schedule):
                wit_patterns, budget, schedule = lc_wit, lc_budget, lc
    else:
        if method == "no-irs":
            scene = _Scene(problem, palette, absent=True)
            wit_patterns, rounded = scene.wit.solo_patterns, scene.wet.solo_patterns[0]
        elif method == "random":
            drawn = _random_patterns(scene, seed)
            wit_patterns, rounded = drawn[1:], drawn[0]
        else:
            wit_patterns = palette.nearest(phases.wit)
            rounded = rounded if phases.sdp is None else palette.nearest(phases.sdp)
        budget = scene.budget(wit_patterns)
        schedule = _timed(scene, budget, rounded)
        if method == "no-irs":  # with no harvest slot to pay for, it may beat every plan that has the surface
            alone = scene.search.draft(
                _narrowed(budget, budget.charge(scene.wet.peak_gains[None])).relaxed(), rounded[None]
            )
            bound = max(bound, upper_bound(budget, scene.wet, alone.times if alone else None))

    if schedule is None:
        schedule = _energy_only(budget, rounded, method, relaxed)
    plan = Plan(
        problem=problem,
        method=method,
        slots=_slots(scene, budget, schedule, wit_patterns),
        rates_bit_per_hz=schedule.rates / NATS_PER_BIT,
        objective_bit_per_hz=float(budget.value(schedule.rates)) / NATS_PER_BIT,
        upper_bound_bit_per_hz=bound / NATS_PER_BIT,
        notes=tuple(explain(budget, scene.wet, schedule)),
    )
    if faults := check_plan(plan):
        raise InputError(f"method {method} made a plan that fails its check, which is a bug in irsctl: {faults[0]}")
    return plan


def _refuse_misfits(problem: Problem, method: str) -> None:
    network, channels, elements = problem.network, problem.channels, problem.surface.elements
    if channels.elements != elements:
        raise InputError(f"the channels are for {channels.elements} elements, but the surface has {elements}")
    weights = np.ones(channels.sensors) if network.weights is None else network.weights
    if not np.any(weights > 0):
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


def _narrowed(budget: Budget, charges: Real) -> Budget:
    """For max-min, without the sensors that these patterns cannot serve, so that the others still are."""
    return budget.without(~budget.servable(charges)) if budget.max_min else budget


def _without_weakest(budget: Budget, charges: Real) -> Budget | None:
    """For max-min, without the sensor that is hardest to serve; None if there is no such way out."""
    optional: Mask = (budget.weights > 0) & (budget.min_rates == 0)
    if not budget.max_min or not optional.any():
        return None
    strength = budget.sources(charges).max(axis=0) / (1 + budget.drain)
    return budget.without(np.arange(len(optional)) == np.where(optional, strength, np.inf).argmin())


def _relaxed_optimum(scene: _Scene, budget: Budget, start: Complex) -> Draft | None:
    if has_paper_goal(scene.problem.network) and scene.most_patterns == 1:
        return scene.search.single(budget.relaxed(), start)
    return scene.search.several(budget.relaxed(), start)


def _searched(scene: _Scene, whole: Budget, relaxed: Draft | None, start: Complex) -> Schedule | None:
    peak = whole.charge(scene.wet.peak_gains[None])
    budget: Budget | None = _narrowed(whole, peak)
    while budget is not None:
        draft = relaxed and scene.search.fit(budget, relaxed, scene.most_patterns)
        if draft and draft.times.feasible:
            return finish(budget, draft)
        if budget := _without_weakest(budget, peak):
            relaxed = _relaxed_optimum(scene, budget, start)
    return None


def _timed(scene: _Scene, whole: Budget, pattern: Complex) -> Schedule | None:
    """The best schedule found with one given WET pattern."""
    charges = whole.charge(scene.wet.gains(pattern[None]))
    budget: Budget | None = _narrowed(whole, charges)
    while budget is not None:
        relaxed = scene.search.draft(budget.relaxed(), pattern[None])
        draft = relaxed and choose_slots(budget, relaxed, 1)
        if draft and draft.times.feasible:
            return finish(budget, draft)
        budget = _without_weakest(budget, charges)
    return None


def _merit(budget: Budget, schedule: Schedule | None) -> tuple[float, int]:
    return (-1.0, 0) if schedule is None else (float(budget.value(schedule.rates)), int((schedule.rates > 0).sum()))


def _random_patterns(scene: _Scene, seed: int) -> Complex:
    """One for WET, and then one for each sensor."""
    rng, states = np.random.default_rng(seed), scene.palette.states
    shape = (1 + len(scene.wet.direct), scene.wet.groups)
    return np.exp(2j * np.pi * rng.random(shape)) if states is None else rng.choice(states, shape)


def _energy_only(budget: Budget, pattern: Complex, method: str, relaxed: Draft | None) -> Schedule:
    """The schedule when no sensor is served, unless a minimum rate was asked for."""
    if budget.min_rates.any():
        raise InputError(_out_of_reach(budget, method, relaxed))
    nothing = np.zeros(len(budget.drain))
    if budget.harvest_charge is None:
        return Schedule(pattern[None], 0.0, np.array([budget.spare_s]), nothing, nothing, nothing)
    block_s = budget.guard_s + budget.harvest_s + budget.spare_s
    return Schedule(pattern[None][:0], block_s, np.empty(0), nothing, nothing, nothing)


def _out_of_reach(budget: Budget, method: str, relaxed: Draft | None) -> str:
    start = f"method {method} cannot reach the minimum rates"
    cure = "lower them, or raise the source power or the block length"
    if relaxed is None:
        return f"{start}: a sensor that has one cannot be served at all; plan without them to see why"
    if not relaxed.times.feasible:
        hardest = int((relaxed.times.rate_prices * budget.min_rates).argmax()) + 1
        reached = f"about {100 * relaxed.times.value:.3g} % of them is the most"
        return f"{start}: {reached}, and sensor {hardest} is the hardest to serve; {cure}"
    if method in ("auto", "upper-bound"):
        return f"{start} with the board's switching times and the wet patterns allowed; {cure}"
    return f"{start}; use method auto, {cure}"


def _slots(scene: _Scene, budget: Budget, schedule: Schedule, wit_patterns: Complex) -> tuple[Slot, ...]:
    served = np.flatnonzero(schedule.wit_s).tolist()
    patterns = np.concatenate([schedule.patterns, wit_patterns[served]])
    unset = [None] * len(patterns)
    continuous = scene.palette.states is None
    codes = unset if scene.absent or continuous else scene.wiring.codes(patterns)
    phases = scene.wiring.phases_rad(patterns) if continuous and not scene.absent else unset
    parts: list[tuple[SlotKind, float, int | None, float | None]] = [
        ("wet", s, None, None) for s in schedule.wet_s.tolist()
    ]
    parts += [("wit", float(schedule.wit_s[k]), k + 1, float(schedule.snr[k] / budget.snr_per_w[k])) for k in served]
    harvest = [Slot("harvest", schedule.harvest_s, scene.wiring.harvest_codes())] if schedule.harvest_s else []
    return (
        *harvest,
        *(Slot(kind, s, codes[at], sensor, power_w, phases[at]) for at, (kind, s, sensor, power_w) in enumerate(parts)),
    )
