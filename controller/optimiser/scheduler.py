"""A problem as the solvers see it, and the steps from its patterns to a schedule."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from controller.model.arrays import Complex, Real
from controller.model.plan import Slot
from controller.model.problem import Network, Problem
from controller.optimiser.paper.algorithm_1 import has_paper_goal
from controller.optimiser.timing.budget import BlockBudget
from controller.optimiser.timing.slots import Candidate, choose_slots
from controller.optimiser.timing.ticks import Schedule, finish
from controller.optimiser.wet.beams import ArrayStationSearch
from controller.optimiser.wet.harvest import Harvest
from controller.optimiser.wet.patterns import PatternSearch
from controller.optimiser.wet.station import StationSearch
from controller.patterns.build import links_through
from controller.patterns.linear import LinearLinks
from controller.patterns.links import Links
from controller.patterns.listed import ListedLinks, listed_if_small
from controller.patterns.states import StateSet, unit


class Scheduler:
    """A problem's links for one set of states; or with the surface `absent`, or `frozen` in one pattern (G,)."""

    def __init__(
        self, problem: Problem, state_set: StateSet, *, absent: bool = False, frozen: Complex | None = None
    ) -> None:
        self.problem, self.state_set, self.absent, self._frozen = problem, state_set, absent, frozen
        self.paper_goal = has_paper_goal(problem.network)
        self.max_patterns = problem.network.wet_patterns or (1 if self.paper_goal else problem.channels.sensors + 1)
        self.is_held_to_a_list = False
        """True if the WET patterns must come from a list that lacks some which the surface could show."""
        self.wet_model, self.wit_model = self._links("wet"), self._links("wit")
        self.wit_links = listed_if_small(self.wit_model)
        self._set_wet_links(listed_if_small(self.wet_model))

    def _links(self, kind: str) -> Links:
        channels = self.problem.channels
        names = [name for name in channels.links() if name.startswith(kind)]
        nothing = np.empty((len(names), 0), dtype=complex)
        if self.absent:
            return LinearLinks(channels.arrays(kind)[0].ravel().astype(complex), nothing, self.state_set)
        links = links_through(self.problem.surface, channels, names, self.state_set)
        return links if self._frozen is None else LinearLinks(links.fields(self._frozen), nothing, self.state_set)

    def _set_wet_links(self, links: Links) -> None:
        channels = self.problem.channels
        self.wet = StationSearch(links)
        if (antennas := channels.antennas("wet")) > 1:
            self.wet = ArrayStationSearch(links, antennas, coherent=not channels.origin.wet_phases_unknown)
        self.harvest = self._harvest()
        self.search = PatternSearch(self.wet)

    def _harvest(self) -> Harvest:
        return Harvest(self.problem, self.wet, needed=not self.absent and self.problem.network.element_circuit_w > 0)

    def with_wet_list(self, links: ListedLinks) -> "Scheduler":
        """A scheduler whose WET slots show only listed patterns. None may suit all sensors, so each can have a slot."""
        other = copy.copy(self)
        other.is_held_to_a_list = True
        other.max_patterns = self.problem.network.wet_patterns or self.problem.channels.sensors + 1
        other._set_wet_links(links)
        return other

    def with_wit_links(self, links: Links, patterns: Complex) -> "Scheduler":
        """A scheduler with other WIT links, and these patterns (K, G) for the sensors' own slots."""
        other = copy.copy(self)
        other.wit_links, other.wit_patterns = links, patterns
        return other

    def with_network(self, network: Network) -> "Scheduler":
        """A scheduler for a network that differs only in its allowance for error. It keeps the patterns found."""
        other = copy.copy(self)
        other.problem = replace(self.problem, network=network)
        other.harvest = other._harvest()
        return other

    @cached_property
    def wit_patterns(self) -> Complex:
        """The best pattern for each sensor in a slot of its own, shape (K, G)."""
        return self.wit_links.strongest_patterns(self.wet.sensors)

    def budget(self, wit_patterns: Complex) -> BlockBudget:
        """The budget if sensor k sends under wit_patterns[k]. Maximum-ratio combining adds up its antennas' gains."""
        sensors = np.arange(self.wet.sensors)
        gains = self.wit_links.gains(wit_patterns).reshape(len(sensors), len(sensors), -1)
        return self.harvest.budget(gains[sensors, sensors].sum(axis=1))

    def narrowed(self, budget: BlockBudget) -> BlockBudget:
        """The budget without the sensors that even their own best patterns cannot serve."""
        return _narrowed(budget, budget.harvested_snr(self.wet.peak_gains[None]))

    def relaxed_optimum(self, budget: BlockBudget, start: Complex) -> Candidate | None:
        """The best patterns found, from `start` (G,), when switching costs the least that it can."""
        relaxed = self.narrowed(budget).relaxed()
        if self.paper_goal and self.max_patterns == 1:
            return self.search.single(relaxed, start)
        return self.search.several(relaxed, start)

    def best_schedule(self, whole: BlockBudget, relaxed: Candidate | None, start: Complex) -> Schedule | None:
        """The best schedule found with any patterns. None if it would serve no sensor or miss a minimum rate."""
        peak = whole.harvested_snr(self.wet.peak_gains[None])
        budget: BlockBudget | None = _narrowed(whole, peak)
        while budget is not None:
            candidate = relaxed and self.search.fit(budget, relaxed, self.max_patterns)
            if candidate and candidate.times.feasible and (schedule := finish(budget, candidate)):
                return schedule
            if budget := _without_weakest(budget, peak):
                relaxed = self.relaxed_optimum(budget, start)
        return None

    def schedule_for_pattern(self, whole: BlockBudget, pattern: Complex) -> Schedule | None:
        """The best schedule with this one WET pattern. None if it would serve no sensor or miss a minimum rate."""
        harvested_snrs = whole.harvested_snr(self.wet.gains(pattern[None]))
        budget: BlockBudget | None = _narrowed(whole, harvested_snrs)
        while budget is not None:
            relaxed = self.search.candidate(budget.relaxed(), pattern[None])
            candidate = relaxed and choose_slots(budget, relaxed, 1)
            if candidate and candidate.times.feasible and (schedule := finish(budget, candidate)):
                return schedule
            budget = _without_weakest(budget, harvested_snrs)
        return None

    def slots(self, budget: BlockBudget, schedule: Schedule, wit_patterns: Complex) -> tuple[Slot, ...]:
        slots = []
        if schedule.harvest_s:
            slots.append(Slot("harvest", schedule.harvest_s, self.harvest.codes, beam=_tidy_beam(budget.harvest_beam)))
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
        group_map = self.problem.surface.group_map
        if self.state_set.states is None:
            phases_rad = np.angle(group_map.element_reflections(np.array(patterns)))
            return ({"codes": None, "phases_rad": phases} for phases in phases_rad)
        return ({"codes": codes} for codes in group_map.element_codes(self.state_set.codes(np.array(patterns))))


def _tidy_beam(beam: Complex | None) -> Complex | None:
    """Turn a beam so that its strongest antenna has the phase 0."""
    return None if beam is None else beam * unit(beam).conj()[np.abs(beam).argmax()]


def _narrowed(budget: BlockBudget, harvested_snrs: Real) -> BlockBudget:
    """The budget without the sensors that these patterns cannot serve.

    One of those would hold a max-min objective at 0, or draw the patterns of a relaxed budget away from the others.
    """
    return budget.without(~budget.servable(harvested_snrs)) if budget.max_min or budget.slot_s else budget


def _without_weakest(budget: BlockBudget, harvested_snrs: Real) -> BlockBudget | None:
    """A max-min budget without the sensor that is hardest to serve; None if there is no such way out."""
    optional = (budget.weights > 0) & (budget.min_rates == 0)
    if not budget.max_min or not optional.any():
        return None
    strength = budget.sources(harvested_snrs).max(axis=0) / (1 + budget.circuit_snr)
    return budget.without(np.arange(len(optional)) == np.where(optional, strength, np.inf).argmin())
