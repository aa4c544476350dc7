"""A problem as the solvers see it, and the steps from its patterns to a schedule."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from controller.model.arrays import Complex, Real
from controller.model.plan import Slot
from controller.model.problem import Network, Problem, Switching
from controller.optimiser.bound import gain_ceilings, peak_charges, upper_bound
from controller.optimiser.paper.algorithm_1 import has_paper_goal
from controller.optimiser.timing.budget import Budget, make_budget
from controller.optimiser.timing.slots import CLOSE_ENOUGH, Draft, better, choose_slots, draft_for
from controller.optimiser.timing.ticks import Schedule, finish
from controller.optimiser.wet.harvest import Harvest
from controller.optimiser.wet.patterns import PatternSearch
from controller.optimiser.wet.station import ArrayStation, Station
from controller.patterns.coupled import CoupledLinks, CoupledSurface
from controller.patterns.links import Links, Palette, Wiring, power, unit
from controller.patterns.search import solo_patterns

_MAX_BEAM_ROUNDS = 8


class Scheduler:
    """A problem's links for one palette; or with the surface taken away, or `frozen` in one pattern (G,)."""

    def __init__(
        self, problem: Problem, palette: Palette, *, absent: bool = False, frozen: Complex | None = None
    ) -> None:
        self.problem, self.palette, self.absent, self._frozen = problem, palette, absent, frozen
        self.wiring, network, channels = Wiring(problem.surface), problem.network, problem.channels
        self.wit_links, wet_links = self._links("wit"), self._links("wet")
        if (antennas := channels.antennas("wet")) == 1:
            self.wet = Station(wet_links)
        else:
            self.wet = ArrayStation(wet_links, antennas, coherent=not channels.origin.wet_phases_unknown)
        self.harvest = self._harvest()
        self.search = PatternSearch(self.wet)
        self.paper_goal = has_paper_goal(network)
        self.most_patterns = network.wet_patterns or (1 if self.paper_goal else channels.sensors + 1)

    def _links(self, kind: str) -> Links:
        channels = self.problem.channels
        direct, cascade = channels.arrays(kind)
        direct, nothing = direct.ravel().astype(complex), np.empty((direct.size, 0), dtype=complex)
        if self.absent:
            return Links(direct, nothing, self.palette)
        links = self.wiring.links(direct, cascade.reshape(len(direct), -1), self.palette)
        if any(name.startswith(kind) for name in channels.coupling):
            surface = CoupledSurface(
                channels, [name for name in channels.links() if name.startswith(kind)], self.wiring
            )
            links = CoupledLinks(links.direct, links.cascade, self.palette, surface, np.eye(len(direct), dtype=complex))
        return links if self._frozen is None else Links(links.fields(self._frozen), nothing, self.palette)

    def _harvest(self) -> Harvest:
        needed = not self.absent and self.problem.network.element_circuit_w > 0
        return Harvest(self.problem, self.wet, self.wiring.harvest_codes(), needed=needed)

    def with_network(self, network: Network) -> "Scheduler":
        """For a network that differs only in its allowance for channel error. Patterns found so far are kept."""
        other = copy.copy(self)
        other.problem = replace(self.problem, network=network)
        other.harvest = other._harvest()
        return other

    @cached_property
    def wit_patterns(self) -> Complex:
        """The best pattern for each sensor in a slot of its own, shape (K, G)."""
        return solo_patterns(self.wit_links, self.wet.sensors)

    def budget(self, wit_patterns: Complex) -> Budget:
        """With sensor k sending under wit_patterns[k]. Maximum-ratio combining adds up its antennas' gains."""
        sensors = np.arange(self.wet.sensors)
        gains = self.wit_links.gains(wit_patterns).reshape(len(sensors), len(sensors), -1)
        return self.harvest.budget(gains[sensors, sensors].sum(axis=1))

    def with_best_beam(self, budget: Budget, relaxed: Draft | None) -> tuple[Budget, Draft | None]:
        """The budget with a better harvest beam, and its relaxed optimum with patterns that suit that beam."""
        first = budget
        for _ in range(_MAX_BEAM_ROUNDS):
            if relaxed is None:
                break
            before = relaxed
            for other in self.harvest.other_budgets(budget, before.times):
                found = draft_for(self.narrowed(other).relaxed(), before.patterns, before.charges)
                if found is not None and found.times.beats(before.times):
                    budget, relaxed = other, found
                    break
            if not relaxed.times.beats(before.times, by=CLOSE_ENOUGH / 10):
                break
        if budget is not first and relaxed is not None:
            relaxed = better(relaxed, self.relaxed_optimum(budget, relaxed.patterns[relaxed.wet_s.argmax()]))
        return budget, relaxed

    def narrowed(self, budget: Budget) -> Budget:
        return _narrowed(budget, budget.charge(self.wet.peak_gains[None]))

    def relaxed_optimum(self, budget: Budget, start: Complex) -> Draft | None:
        """The best patterns found, from `start` (G,), when switching costs the least that it can."""
        relaxed = self.narrowed(budget).relaxed()
        if self.paper_goal and self.most_patterns == 1:
            return self.search.single(relaxed, start)
        return self.search.several(relaxed, start)

    def bound(self, budget: Budget, relaxed: Draft | None) -> float | None:
        """No plan beats this. None for a coupled surface, for whose gains no useful ceiling is known."""
        problem, channels, times = self.problem, self.problem.channels, relaxed.times if relaxed else None
        if channels.coupling and not self.absent:
            return None
        if channels.antennas("wet") == channels.antennas("wit") == 1 and not problem.can_share:
            return upper_bound(budget, self.wet.links, times)
        # A budget that no choice of beams and receivers can better.
        if problem.can_share:
            problem = replace(problem, switching=Switching())
        harvest = None
        if budget.harvest_charge is not None:
            harvest = power(self.harvest.fields).sum(axis=1), float(np.linalg.eigvalsh(self.harvest.surface_gain)[-1])
        best = make_budget(problem, gain_ceilings(self.wit_links, channels.sensors), harvest)
        if harvest is not None:
            best = replace(best, harvest_charge=peak_charges(best, harvest[0]))
        return upper_bound(best, self.wet.links, times, shared=problem.can_share)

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
        slots = []
        if schedule.harvest_s:
            codes = self.wiring.harvest_codes()
            slots.append(Slot("harvest", schedule.harvest_s, codes, beam=_tidy_beam(budget.harvest_beam)))
        shared = schedule.shared or [(np.array([k]), wit_patterns[k]) for k in np.flatnonzero(schedule.wit_s)]
        groups = self.wit_links.groups
        shown = self._shown([*schedule.patterns[:, :groups], *(pattern for _, pattern in shared)])
        for pattern, wet_s in zip(schedule.patterns, schedule.wet_s.tolist(), strict=True):
            beam = _tidy_beam(pattern[groups:]) if len(pattern) > groups else None
            slots.append(Slot("wet", wet_s, beam=beam, **next(shown)))
        for sensors, _ in shared:
            duration_s, numbers = float(schedule.wit_s[sensors[0]]), (sensors + 1).tolist()
            powers_w = (schedule.snr[sensors] / budget.snr_per_w[sensors]).tolist()
            if len(sensors) == 1:
                slots.append(Slot("wit", duration_s, sensor=numbers[0], tx_power_w=powers_w[0], **next(shown)))
            else:
                slots.append(
                    Slot("wit", duration_s, sensors=tuple(numbers), tx_powers_w=tuple(powers_w), **next(shown))
                )
        return tuple(slots)

    def _shown(self, patterns: list[Complex]) -> Iterator[dict[str, Any]]:
        """What the surface shows under each pattern, as a slot's keywords."""
        if self._frozen is not None:
            patterns = [self._frozen for _ in patterns]
        if self.absent or not patterns:
            return ({"codes": None} for _ in patterns)
        if self.palette.states is None:
            return ({"codes": None, "phases_rad": phases} for phases in self.wiring.phases_rad(np.array(patterns)))
        return ({"codes": codes} for codes in self.wiring.codes(np.array(patterns)))


def _tidy_beam(beam: Complex | None) -> Complex | None:
    """Turned so that the strongest antenna has the phase 0."""
    return None if beam is None else beam * unit(beam).conj()[np.abs(beam).argmax()]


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
