"""Which sensors should share a WIT slot, and with which patterns, when the access point has several antennas.

Hold each sensor's energy fixed, and charge for time at its price. A group of sensors then has a profit of its own: the
most that its rates are worth, less the cost of its slot. Profits add up, so they rank many groupings cheaply. Only the
most promising are timed in full, which also gives new energies and prices.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import combinations, islice
from typing import NamedTuple

import numpy as np

from controller.model.arrays import Complex, Indices, Mask, Real
from controller.optimiser.scheduler import Scheduler
from controller.optimiser.sharing.mmse import SharedSlotScore, spectral_efficiencies
from controller.optimiser.sharing.senders import SenderSearch
from controller.optimiser.sharing.times import SenderGroup, SharedCandidate, shared_candidate
from controller.optimiser.timing.budget import BlockBudget
from controller.optimiser.timing.slots import CLOSE_ENOUGH, Candidate
from controller.patterns.links import Effort, Links

MAX_SHARING_SENSORS = 64
Members = tuple[int, ...]
Grouping = frozenset[Members]

_MAX_REGROUPINGS = 5
_MAX_REFINEMENTS = 12
_MAX_NEIGHBOURS = 60
_FIRST_CHOICES, _NEARBY_CHOICES, _REFINED_CHOICES = 4, 5, 2
_MIXED_STARTS = 24
_LENGTHS = np.geomspace(1.5, 0.01, 24)
"""The slot lengths at which a group's profit is tried, as shares of all the time that sensors now send for."""
_FAIRNESS = 4.0
_WET_FAIRNESS = (0.9, 0.0, 3.0, 8.0)


class _Trial(NamedTuple):
    """The senders of the one shared slot, with their weighted sum rate at full powers and roughly the best times."""

    senders: Mask
    value: float
    wet_pattern: Complex
    wet_s: float
    group: SenderGroup


class SharingSearch:
    """The search for shared slots. It starts from a candidate, feasible or not, in which sensors send one at a time."""

    _timed_in_full = 3
    """How many of the most profitable groupings nearby are timed."""
    _hopeless_loss = 0.02
    """A grouping that looks worse than the best by more than this share of the objective is given up."""
    _spares_no_effort = False

    def __init__(self, scheduler: Scheduler, budget: BlockBudget, candidate: Candidate) -> None:
        self._scheduler, self._budget, self._candidate = scheduler, budget, candidate
        self._antennas = scheduler.problem.channels.antennas("wit")
        self._wit_gains = budget.snr_per_w * budget.network.noise_w
        self._known: dict[Members, Complex] = {}
        """The last pattern found for each group."""
        self._sensors = tuple(np.flatnonzero(budget.servable(candidate.harvested_snrs)).tolist())

    def one_slot(self) -> SharedCandidate | None:
        """The paper's problem: one WIT slot. A sensor that would cost the others more than it adds stays silent."""
        if not self._sensors:
            return None
        profits = _Profits(self, self._budget, self._candidate)
        best = self._timed(profits, frozenset([self._sensors]))
        best = best and self._refined(best, thorough=False)
        if not self._budget.max_min:
            for found in self._with_other_senders():
                best = _better(best, self._refined(found, thorough=False))
        if self._spares_no_effort or self._budget.max_min:
            best = self._regrouped(best, single=True, tried=set())
        return best and self._refined(best, thorough=True)

    def _with_other_senders(self) -> Iterator[SharedCandidate]:
        """The best few candidates with one shared slot, and one WET pattern that is shaped for its senders."""
        budget, station = self._budget, self._scheduler.wet
        possible = budget.servable(budget.harvested_snr(station.peak_gains[None]))
        choices = SenderSearch(self._scheduler.search, budget, possible, self._antennas)
        tried: dict[bytes, _Trial] = {}

        def best_after(more: list[Mask]) -> _Trial | None:
            for senders in more:
                if senders.tobytes() not in tried:
                    tried[senders.tobytes()] = self._trial(choices, senders)
            return max(tried.values(), key=lambda trial: trial.value, default=None)

        best, before = best_after(choices.promising(_FIRST_CHOICES)), None
        for _ in range(_MAX_REGROUPINGS):
            if best is None or best is before:
                break
            before, best = best, best_after(choices.near(best.senders, _NEARBY_CHOICES))
        for trial in sorted(tried.values(), key=lambda trial: -trial.value)[:_REFINED_CHOICES]:
            patterns = trial.wet_pattern[None]
            harvested_snrs = budget.harvested_snr(station.gains(patterns))
            source_s = np.append(trial.wet_s, np.zeros(len(budget.sources(harvested_snrs)) - 1))
            if found := shared_candidate(budget, patterns, harvested_snrs, (trial.group,), source_s):
                yield found

    def _trial(self, choices: SenderSearch, senders: Mask) -> "_Trial":
        shaped, sensors = choices.shaped(senders), np.flatnonzero(senders)
        links, weights = self.links(sensors), self._budget.weights[sensors]
        snr = shaped.snr[:, sensors]
        score = self.score(sensors, snr[shaped.length], choices.wit_s[shaped.length], lambda rates: weights * rates)
        starts = self.starts(tuple(sensors.tolist()))
        values = score.value(links.fields(starts))
        pattern = links.climb(score, starts[values.argmax()], _quick(values.max()))
        values = choices.wit_s * (
            spectral_efficiencies(np.sqrt(snr)[..., None] * self.fields(sensors, pattern)) @ weights
        )
        length = int(values.argmax())
        group = self.group(sensors, pattern, choices.wit_s[length])
        return _Trial(senders, float(values[length]), shaped.pattern, choices.wet_s[length], group)

    def several_slots(self, one_slot: SharedCandidate | None) -> SharedCandidate | None:
        """The best found with any grouping. It starts from runs of like energy, at the prices of both extremes."""
        best, tried = one_slot, {_grouping(one_slot)} if one_slot else set()
        models = [(self._budget, self._candidate), *([(one_slot.budget, one_slot)] if one_slot else [])]
        for budget, model in models:
            profits = _Profits(self, budget, model)
            grouping = profits.best_runs(self._sensors, longest=2 * self._antennas)
            if grouping not in tried:
                tried.add(grouping)
                found = self._timed(profits, grouping)
                best = _better(best, found and self._refined(found, thorough=False))
        best = self._regrouped(best, single=False, tried=tried)
        return best if best is None or best is one_slot else self._refined(best, thorough=True)

    def links(self, members: Members | Indices) -> Links:
        """The links of some sensors, by sensor and then by antenna."""
        rows = np.add.outer(np.asarray(members) * self._antennas, np.arange(self._antennas)).ravel()
        return self._scheduler.wit_links.only(rows)

    def group(self, members: Members | Indices, pattern: Complex, active_s: float) -> SenderGroup:
        sensors = np.asarray(members)
        self._known[tuple(sensors.tolist())] = pattern
        return SenderGroup(sensors, pattern, self.fields(sensors, pattern), active_s)

    def fields(self, sensors: Indices, patterns: Complex) -> Complex:
        """The sensors' fields (..., S, M), scaled as a `SenderGroup` holds it."""
        fields = self.links(sensors).fields(patterns).reshape(*patterns.shape[:-1], len(sensors), self._antennas)
        return fields / np.sqrt(self._wit_gains[sensors, None])

    def score(self, sensors: Indices, snr: Real, active_s: float, utility: Callable[[Real], Real]) -> SharedSlotScore:
        return SharedSlotScore(
            np.sqrt(snr / self._wit_gains[sensors]), lambda efficiency: utility(active_s * efficiency)
        )

    def starts(self, members: Members) -> Complex:
        """Patterns that may suit a group: its sensors' own, and those of the groups that are most like it."""
        alike = sorted(self._known, key=lambda other: len(set(other) ^ set(members)))[:3]
        return np.array([*(self._known[other] for other in alike), *self._scheduler.wit_patterns[list(members[:4])]])

    def _timed(self, profits: "_Profits", grouping: Grouping) -> SharedCandidate | None:
        """Time a grouping. If its slots do not fit into the block, WET slots give way, the shortest first."""
        model, groups = profits.model, tuple(profits.best_slot(members)[1] for members in sorted(grouping))
        kept = (-model.wet_s).argsort(kind="stable")
        for count in range(len(kept), -1, -1):
            if found := _with_wet_slots(profits.budget, model, kept[:count], groups):
                return found
        return None

    def _regrouped(self, best: SharedCandidate | None, *, single: bool, tried: set[Grouping]) -> SharedCandidate | None:
        """Move to better groupings nearby while there are any."""
        if best is None:
            return None
        for _ in range(_MAX_REGROUPINGS):
            before, current, profits = best, _grouping(best), _Profits(self, best.budget, best)
            tried.add(current)
            nearby = (other for other in self._neighbours(current, best) if not single or len(other) == 1)
            untried = islice((other for other in nearby if other not in tried), _MAX_NEIGHBOURS)
            ranked = sorted(dict.fromkeys(untried), key=profits.total, reverse=True)
            for grouping in ranked[: self._timed_in_full]:
                if profits.total(grouping) < profits.total(current) - self._hopeless_loss * best.times.value:
                    break
                tried.add(grouping)
                found = self._timed(profits, grouping)
                if found and (self._spares_no_effort or not best.times.beats(found.times, by=self._hopeless_loss)):
                    best = _better(best, self._refined(found, thorough=False)) or best
            if not best.times.beats(before.times, by=CLOSE_ENOUGH):
                break
        return best

    def _neighbours(self, grouping: Grouping, candidate: SharedCandidate) -> Iterator[Grouping]:
        """Groupings with one sensor silenced, alone or moved, weakest first; then with a merger, or with a swap."""

        def moved(changes: dict[int, int | None]) -> Grouping:
            slots = slot_of | changes
            return frozenset(
                tuple(k for k in sorted(slots) if slots[k] == slot) for slot in set(slots.values()) - {None}
            )

        groups = sorted(grouping)
        slot_of: dict[int, int | None] = dict.fromkeys(self._sensors)
        slot_of |= {k: slot for slot, members in enumerate(groups) for k in members}
        weakest = sorted(self._sensors, key=lambda k: candidate.times.rates[k])
        for k in weakest:
            silent = [] if candidate.budget.required[k] else [None]
            yield from filter(None, (moved({k: slot}) for slot in (*silent, *range(len(groups) + 1))))
        for first, second in combinations(range(len(groups)), 2):
            yield moved(dict.fromkeys(groups[second], first))
        for j, k in combinations(weakest, 2):
            if slot_of[j] != slot_of[k] and not (
                None in (slot_of[j], slot_of[k]) and candidate.budget.required[[j, k]].any()
            ):
                yield moved({j: slot_of[k], k: slot_of[j]})

    def _refined(self, candidate: SharedCandidate, *, thorough: bool) -> SharedCandidate:
        """Improve the WIT patterns, the WET slots and the harvest beam in turn, and time each change."""
        thorough = thorough or self._spares_no_effort
        for round_number in range(_MAX_REFINEMENTS if thorough else 1):
            before, widely = candidate, thorough and round_number < 2
            candidate = _without_silent(self._with_wit_patterns(candidate, widely))
            candidate = self._with_wet_patterns(candidate, widely and (round_number == 0 or self._spares_no_effort))
            for budget in self._scheduler.harvest.other_budgets(candidate.budget, candidate.times):
                found = _retimed(candidate, budget=budget, harvested_snrs=candidate.harvested_snrs)
                if found and found.times.beats(candidate.times):
                    candidate = found
                    break
            if not candidate.times.beats(before.times, by=CLOSE_ENOUGH / 3):
                break
        return candidate

    def _with_wit_patterns(self, candidate: SharedCandidate, widely: bool) -> SharedCandidate:
        """Improve each shared slot's pattern at the candidate's powers, and time the result."""
        groups = []
        for group in candidate.groups:
            links, score = self.links(group.sensors), self._slot_score(candidate, group)
            starts = group.pattern[None]
            if widely:
                starts = np.concatenate([starts, links.best_of(score, links.mixed_beams(_MIXED_STARTS), 3)])
            found = np.array([links.climb(score, start, _thorough(candidate.times.value)) for start in starts])
            groups.append(self.group(group.sensors, links.best_of(score, found)[0], group.active_s))
        if all(np.array_equal(new.pattern, old.pattern) for new, old in zip(groups, candidate.groups, strict=False)):
            return candidate
        return _better(candidate, _retimed(replace(candidate, groups=tuple(groups)))) or candidate

    def _slot_score(self, candidate: SharedCandidate, group: SenderGroup) -> SharedSlotScore:
        utility = _rate_utility(candidate.budget, candidate, group.sensors)
        return self.score(group.sensors, candidate.snr[group.sensors], group.active_s, utility)

    def _with_wet_patterns(self, candidate: SharedCandidate, widely: bool) -> SharedCandidate:
        """Reshape the WET slots; add one if its energy is worth its time; drop those that have become idle."""
        scheduler, budget = self._scheduler, candidate.budget
        search = scheduler.search
        for fairness in _WET_FAIRNESS if len(candidate.patterns) else ():
            breadth = 3 if widely and (fairness == _WET_FAIRNESS[0] or self._spares_no_effort) else 0
            patterns = search.reshaped(budget, candidate, candidate.patterns, candidate.wet_s, fairness, breadth)
            if not np.allclose(patterns, candidate.patterns, atol=1e-4):
                found = _retimed(
                    replace(candidate, patterns=patterns),
                    harvested_snrs=budget.harvested_snr(scheduler.wet.gains(patterns)),
                )
                candidate = _better(candidate, found) or candidate
            if not (widely and self._spares_no_effort) and (candidate.budget.plain_sum or fairness > 1):
                break
        if len(candidate.patterns) < scheduler.max_patterns:
            pattern = search.best_at_prices(budget, candidate.times.energy_prices, candidate.patterns)[None]
            harvested_snr = budget.harvested_snr(scheduler.wet.gains(pattern))
            if harvested_snr[0] @ candidate.times.energy_prices > candidate.times.time_price * (1 + CLOSE_ENOUGH):
                patterns = np.concatenate([pattern, candidate.patterns])
                harvested_snrs = np.concatenate([harvested_snr, candidate.harvested_snrs])
                source_s = np.append(0.05 * candidate.times.source_s.sum(), candidate.times.source_s)
                found = shared_candidate(budget, patterns, harvested_snrs, candidate.groups, source_s, candidate.snr)
                candidate = _better(candidate, found) or candidate
        if len(candidate.patterns) and (budget.slot_s or not candidate.busy(budget).all()):
            busy = np.flatnonzero(candidate.busy(budget))
            kept = busy if len(busy) < len(candidate.patterns) else candidate.wet_s.argsort()[1:]
            found = _with_wet_slots(budget, candidate, kept, candidate.groups)
            if found and not candidate.times.beats(found.times, by=1e-6):
                candidate = found
        return candidate


class _ExhaustiveSharingSearch(SharingSearch):
    """The search for shared slots whose patterns come from a list. With few patterns to try, more can be timed."""

    _timed_in_full, _hopeless_loss, _spares_no_effort = 12, np.inf, True

    def starts(self, members: Members) -> Complex:
        return self._scheduler.wit_links.varied_patterns()

    def _with_wit_patterns(self, candidate: SharedCandidate, widely: bool) -> SharedCandidate:
        """Time each slot's best few patterns, since the powers may suit a runner-up better once solved again."""
        for slot, group in enumerate(candidate.groups):
            count = 6 if len(group.sensors) > 1 else 1  # A sensor alone is best off with its strongest.
            links, score = self.links(group.sensors), self._slot_score(candidate, group)
            for pattern in links.local_optima(score, group.pattern[None], count):
                changed = self.group(group.sensors, pattern, candidate.groups[slot].active_s)
                groups = (*candidate.groups[:slot], changed, *candidate.groups[slot + 1 :])
                found = _retimed(replace(candidate, groups=groups), full_power=True)
                candidate = _better(candidate, found) or candidate
        return candidate


def sharing_search(scheduler: Scheduler, budget: BlockBudget, candidate: Candidate) -> SharingSearch:
    """The search that suits the scheduler's WIT links."""
    search = SharingSearch if scheduler.wit_links.listed is None else _ExhaustiveSharingSearch
    return search(scheduler, budget, candidate)


def _quick(objective: float) -> Effort:
    return Effort(single_changes=12, patience=3, least_gain=1e-3 * objective)


def _thorough(objective: float) -> Effort:
    return Effort(single_changes=96, patience=24, least_gain=1e-6 * objective)


class _Profits:
    """The profit of any group at the energies and prices of one candidate."""

    def __init__(self, search: SharingSearch, budget: BlockBudget, model: Candidate) -> None:
        self.budget, self.model, self._search = budget, model, search
        sending_s = max(budget.spare_s - model.times.source_s.sum(), 1e-6 * budget.spare_s)
        self._lengths_s = np.maximum(sending_s * _LENGTHS, budget.least_s)
        self._slots: dict[Members, tuple[float, SenderGroup]] = {}

    def total(self, grouping: Grouping) -> float:
        return sum(self.best_slot(members)[0] for members in grouping)

    def best_slot(self, members: Members) -> tuple[float, SenderGroup]:
        """A group's profit, and the slot that earns it. Every sensor spends all that it has."""
        if members not in self._slots:
            search, sensors, budget, times = self._search, np.array(members), self.budget, self.model.times
            lengths_s, utility = self._lengths_s[:, None], _rate_utility(budget, self.model, sensors)
            snr = budget.snr(times.energy, lengths_s + np.zeros_like(times.energy))[:, sensors]
            costs = times.time_price * (self._lengths_s + budget.guard_s)

            def profits(patterns: Complex, lengths: slice) -> Real:
                scaled = search.fields(sensors, patterns)[..., None, :, :] * np.sqrt(snr[lengths, :, None])
                return utility(lengths_s[lengths] * spectral_efficiencies(scaled)).sum(axis=-1) - costs[lengths]

            starts = search.starts(members)
            pattern = starts[profits(starts, slice(1, None, 4)).max(axis=1).argmax()]
            length = int(profits(pattern, slice(None)).argmax())
            if len(members) > 1:
                score = search.score(sensors, snr[length], self._lengths_s[length], utility)
                pattern = search.links(sensors).climb(score, pattern, _quick(times.value))
            earned = profits(pattern, slice(None))
            self._slots[members] = float(earned.max()), search.group(members, pattern, self._lengths_s[earned.argmax()])
        return self._slots[members]

    def best_runs(self, sensors: Members, longest: int) -> Grouping:
        """The best way to cut the sensors, in order of energy, into groups: dynamic programming."""
        order = sorted(sensors, key=lambda k: -self.model.times.energy[k])
        best: list[Grouping] = [frozenset()]
        for end in range(1, len(order) + 1):
            options = [best[first] | {tuple(sorted(order[first:end]))} for first in range(max(end - longest, 0), end)]
            if not self.budget.required[order[end - 1]] and best[-1]:
                options.append(best[-1])
            best.append(max(options, key=self.total))
        return best[-1]


def _rate_utility(budget: BlockBudget, model: Candidate, sensors: Indices) -> Callable[[Real], Real]:
    """What rates (..., S) are worth to some sensors. Near the rates of `model`, the slopes are its prices.

    A sum counts each rate by its weight. What max-min or a minimum rate adds to that is α-fair: it falls steeply below
    the rate that is needed, and saturates above it.
    """
    times, required = model.times, budget.required[sensors]
    weights = budget.weights[sensors] if times.feasible and not budget.max_min else np.zeros(len(sensors))
    if not required.any():
        return lambda rates: weights * rates
    needed = budget.min_rates * (1.0 if times.feasible else times.value)
    if budget.max_min and times.feasible:
        needed = np.maximum(needed, budget.weights * times.value)
    needed = np.maximum(needed[sensors], 1e-30)
    worth = (
        np.maximum((times.rate_prices[sensors] - weights) * needed, 0.02 * times.value / len(budget.circuit_snr))
        * required
    )
    return lambda rates: weights * rates + worth * (0.02 + rates / needed) ** (1 - _FAIRNESS) / (1 - _FAIRNESS)


def _grouping(candidate: SharedCandidate) -> Grouping:
    return frozenset(tuple(group.sensors.tolist()) for group in candidate.groups)


def _better(first: SharedCandidate | None, second: SharedCandidate | None) -> SharedCandidate | None:
    return second if second is not None and second.times.beats(first.times if first else None) else first


def _retimed(
    candidate: SharedCandidate,
    *,
    budget: BlockBudget | None = None,
    harvested_snrs: Real | None = None,
    full_power: bool = False,
) -> SharedCandidate | None:
    """Solve a changed candidate's times and powers again, starting from its own."""
    snr = None if full_power else candidate.powers
    harvested_snrs = candidate.harvested_snrs if harvested_snrs is None else harvested_snrs
    return shared_candidate(
        budget or candidate.budget, candidate.patterns, harvested_snrs, candidate.groups, candidate.times.source_s, snr
    )


def _with_wet_slots(
    budget: BlockBudget, model: Candidate, kept: Indices, groups: tuple[SenderGroup, ...]
) -> SharedCandidate | None:
    source_s = np.append(model.wet_s[kept], model.times.source_s[len(model.patterns) :])
    return shared_candidate(budget, model.patterns[kept], model.harvested_snrs[kept], groups, source_s)


def _without_silent(candidate: SharedCandidate) -> SharedCandidate:
    """Drop the sensors whose best power is next to nothing, as their circuits would only limit their slot."""
    heard = candidate.budget.required | (
        candidate.times.rates * candidate.budget.weights > 1e-6 * candidate.times.value
    )
    if heard[candidate.times.served].all():
        return candidate
    found = _retimed(replace(candidate, groups=candidate.groups_of(heard)))
    return found if found and not candidate.times.beats(found.times, by=1e-5) else candidate
