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
from controller.optimiser.sharing.mmse import SlotGoal, climb_shared, efficiencies
from controller.optimiser.sharing.senders import SharedRosters
from controller.optimiser.sharing.times import Group, SharedDraft, shared_draft
from controller.optimiser.timing.budget import Budget
from controller.optimiser.timing.slots import CLOSE_ENOUGH, Draft
from controller.patterns.links import Links
from controller.patterns.search import every_pattern, mixed_beams

MAX_SHARING_SENSORS = 64
Members = tuple[int, ...]
Grouping = frozenset[Members]

_MAX_REGROUPINGS = 5
_MAX_REFINEMENTS = 12
_MAX_NEIGHBOURS = 60
_TIMED_IN_FULL = 3
_FIRST_ROSTERS, _NEARBY_ROSTERS, _REFINED_ROSTERS = 4, 5, 2
_MIXED_STARTS = 24
_QUICK_SINGLES, _THOROUGH_SINGLES = 12, 96
_LENGTHS = np.geomspace(1.5, 0.01, 24)
"""The slot lengths at which a group's profit is tried, as shares of all the time that sensors now send for."""
_FAIRNESS = 4.0
_WET_FAIRNESS = (0.9, 0.0, 3.0, 8.0)


class _Trial(NamedTuple):
    """A roster for the one shared slot, with its weighted sum rate at full powers and roughly the best times."""

    roster: Mask
    value: float
    wet_pattern: Complex
    wet_s: float
    group: Group


class SharingSearch:
    """Starts from a draft in which sensors send one at a time, which need not be feasible."""

    def __init__(self, scheduler: Scheduler, budget: Budget, draft: Draft) -> None:
        self._scheduler, self._budget, self._draft = scheduler, budget, draft
        self._antennas = scheduler.problem.channels.antennas("wit")
        self._listed = every_pattern(scheduler.wit_links)
        self._wit_gains = budget.snr_per_w * budget.network.noise_w
        self._known: dict[Members, Complex] = {}
        """The last pattern found for each group."""
        self._sensors = tuple(np.flatnonzero(budget.servable(draft.charges)).tolist())

    def one_slot(self) -> SharedDraft | None:
        """The paper's problem: one WIT slot. A sensor that would cost the others more than it adds stays silent."""
        if not self._sensors:
            return None
        profits = _Profits(self, self._budget, self._draft)
        best = self._timed(profits, frozenset([self._sensors]))
        best = best and self._refined(best, thorough=False)
        if not self._budget.max_min:
            for found in self._other_rosters():
                best = _better(best, self._refined(found, thorough=False))
        if self._listed is not None or self._budget.max_min:
            best = self._regrouped(best, single=True, tried=set())
        return best and self._refined(best, thorough=True)

    def _other_rosters(self) -> Iterator[SharedDraft]:
        """The best few drafts with one shared slot, and one WET pattern that is shaped for its senders."""
        budget, station = self._budget, self._scheduler.wet
        possible = budget.servable(budget.charge(station.peak_gains[None]))
        rosters = SharedRosters(self._scheduler.search, budget, possible, self._antennas)
        tried: dict[bytes, _Trial] = {}

        def best_after(more: list[Mask]) -> _Trial | None:
            for roster in more:
                if roster.tobytes() not in tried:
                    tried[roster.tobytes()] = self._trial(rosters, roster)
            return max(tried.values(), key=lambda trial: trial.value, default=None)

        best, before = best_after(rosters.promising(_FIRST_ROSTERS)), None
        for _ in range(_MAX_REGROUPINGS):
            if best is None or best is before:
                break
            before, best = best, best_after(rosters.near(best.roster, _NEARBY_ROSTERS))
        for trial in sorted(tried.values(), key=lambda trial: -trial.value)[:_REFINED_ROSTERS]:
            patterns = trial.wet_pattern[None]
            charges = budget.charge(station.gains(patterns))
            source_s = np.append(trial.wet_s, np.zeros(len(budget.sources(charges)) - 1))
            if found := shared_draft(budget, patterns, charges, (trial.group,), source_s):
                yield found

    def _trial(self, rosters: SharedRosters, roster: Mask) -> "_Trial":
        shaped, sensors = rosters.shaped(roster), np.flatnonzero(roster)
        links, weights = self.links(sensors), self._budget.weights[sensors]
        snr = shaped.snr[:, sensors]
        goal = self.goal(sensors, snr[shaped.length], rosters.wit_s[shaped.length], lambda rates: weights * rates)
        starts = self.starts(tuple(sensors.tolist()))
        values = goal.value(links.fields(starts))
        pattern = climb_shared(links, goal, starts[values.argmax()], _QUICK_SINGLES, 1e-3 * values.max())
        values = rosters.wit_s * (efficiencies(np.sqrt(snr)[..., None] * self.fields(sensors, pattern)) @ weights)
        length = int(values.argmax())
        group = self.group(sensors, pattern, rosters.wit_s[length])
        return _Trial(roster, float(values[length]), shaped.pattern, rosters.wet_s[length], group)

    def several_slots(self, one_slot: SharedDraft | None) -> SharedDraft | None:
        """Any grouping. It starts from runs of sensors of like energy, at the prices of both extremes."""
        best, tried = one_slot, {_grouping(one_slot)} if one_slot else set()
        models = [(self._budget, self._draft), *([(one_slot.budget, one_slot)] if one_slot else [])]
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

    def group(self, members: Members | Indices, pattern: Complex, active_s: float) -> Group:
        sensors = np.asarray(members)
        self._known[tuple(sensors.tolist())] = pattern
        return Group(sensors, pattern, self.fields(sensors, pattern), active_s)

    def fields(self, sensors: Indices, patterns: Complex) -> Complex:
        """y (..., S, M), scaled as a `Group` holds it."""
        fields = self.links(sensors).fields(patterns).reshape(*patterns.shape[:-1], len(sensors), self._antennas)
        return fields / np.sqrt(self._wit_gains[sensors, None])

    def goal(self, sensors: Indices, snr: Real, active_s: float, utility: Callable[[Real], Real]) -> SlotGoal:
        return SlotGoal(np.sqrt(snr / self._wit_gains[sensors]), lambda efficiency: utility(active_s * efficiency))

    def starts(self, members: Members) -> Complex:
        """Patterns that may suit a group: its sensors' own, and those of the groups that are most like it."""
        if self._listed is not None:
            return self._listed
        alike = sorted(self._known, key=lambda other: len(set(other) ^ set(members)))[:3]
        return np.array([*(self._known[other] for other in alike), *self._scheduler.wit_patterns[list(members[:4])]])

    def _timed(self, profits: "_Profits", grouping: Grouping) -> SharedDraft | None:
        """If the slots do not fit into the block, WET slots give way, the shortest first."""
        model, groups = profits.model, tuple(profits.best_slot(members)[1] for members in sorted(grouping))
        kept = (-model.wet_s).argsort(kind="stable")
        for count in range(len(kept), -1, -1):
            if found := _with_wet_slots(profits.budget, model, kept[:count], groups):
                return found
        return None

    def _regrouped(self, best: SharedDraft | None, *, single: bool, tried: set[Grouping]) -> SharedDraft | None:
        """Move to better groupings nearby while there are any. With few patterns to try, more can be timed."""
        if best is None:
            return None
        for _ in range(_MAX_REGROUPINGS):
            before, current, profits = best, _grouping(best), _Profits(self, best.budget, best)
            tried.add(current)
            nearby = (other for other in self._neighbours(current, best) if not single or len(other) == 1)
            untried = islice((other for other in nearby if other not in tried), _MAX_NEIGHBOURS)
            ranked = sorted(dict.fromkeys(untried), key=profits.total, reverse=True)
            for grouping in ranked[: _TIMED_IN_FULL if self._listed is None else 4 * _TIMED_IN_FULL]:
                if self._listed is None and profits.total(grouping) < profits.total(current) - 0.02 * best.times.value:
                    break
                tried.add(grouping)
                found = self._timed(profits, grouping)
                if found and (self._listed is not None or not best.times.beats(found.times, by=0.02)):
                    best = _better(best, self._refined(found, thorough=False)) or best
            if not best.times.beats(before.times, by=CLOSE_ENOUGH):
                break
        return best

    def _neighbours(self, grouping: Grouping, draft: SharedDraft) -> Iterator[Grouping]:
        """With one sensor silenced, alone or moved; then two groups merged, or two sensors swapped. Weakest first."""

        def moved(changes: dict[int, int | None]) -> Grouping:
            slots = slot_of | changes
            return frozenset(
                tuple(k for k in sorted(slots) if slots[k] == slot) for slot in set(slots.values()) - {None}
            )

        groups = sorted(grouping)
        slot_of: dict[int, int | None] = dict.fromkeys(self._sensors)
        slot_of |= {k: slot for slot, members in enumerate(groups) for k in members}
        weakest = sorted(self._sensors, key=lambda k: draft.times.rates[k])
        for k in weakest:
            silent = [] if draft.budget.required[k] else [None]
            yield from filter(None, (moved({k: slot}) for slot in (*silent, *range(len(groups) + 1))))
        for first, second in combinations(range(len(groups)), 2):
            yield moved(dict.fromkeys(groups[second], first))
        for j, k in combinations(weakest, 2):
            if slot_of[j] != slot_of[k] and not (
                None in (slot_of[j], slot_of[k]) and draft.budget.required[[j, k]].any()
            ):
                yield moved({j: slot_of[k], k: slot_of[j]})

    def _refined(self, draft: SharedDraft, *, thorough: bool) -> SharedDraft:
        """Improve the WIT patterns, the WET slots and the harvest beam in turn, and time each change."""
        thorough = thorough or self._listed is not None
        for round_number in range(_MAX_REFINEMENTS if thorough else 1):
            before, widely = draft, thorough and round_number < 2
            draft = _without_silent(self._with_wit_patterns(draft, widely))
            draft = self._with_wet_patterns(draft, widely and (round_number == 0 or self._listed is not None))
            for budget in self._scheduler.harvest.other_budgets(draft.budget, draft.times):
                found = _retimed(draft, budget=budget, charges=draft.charges)
                if found and found.times.beats(draft.times):
                    draft = found
                    break
            if not draft.times.beats(before.times, by=CLOSE_ENOUGH / 3):
                break
        return draft

    def _with_wit_patterns(self, draft: SharedDraft, widely: bool) -> SharedDraft:
        groups = []
        for slot, group in enumerate(draft.groups):
            links, utility = self.links(group.sensors), _rate_utility(draft.budget, draft, group.sensors)
            goal = self.goal(group.sensors, draft.snr[group.sensors], group.active_s, utility)
            if self._listed is not None:  # the powers may suit a runner-up better, once they are solved again
                count = 6 if len(group.sensors) > 1 else 1  # A sensor alone is best off with its strongest.
                for pattern in self._listed[(-goal.value(links.fields(self._listed))).argsort()[:count]]:
                    changed = self.group(group.sensors, pattern, draft.groups[slot].active_s)
                    others = (*draft.groups[:slot], changed, *draft.groups[slot + 1 :])
                    draft = _better(draft, _retimed(replace(draft, groups=others), full_power=True)) or draft
                continue
            starts = group.pattern[None]
            if widely:
                mixed = mixed_beams(links, _MIXED_STARTS)
                starts = np.concatenate([starts, mixed[(-goal.value(links.fields(mixed))).argsort()[:3]]])
            progress = 1e-6 * draft.times.value
            found = np.array([climb_shared(links, goal, start, _THOROUGH_SINGLES, progress) for start in starts])
            groups.append(self.group(group.sensors, found[goal.value(links.fields(found)).argmax()], group.active_s))
        if all(np.array_equal(new.pattern, old.pattern) for new, old in zip(groups, draft.groups, strict=False)):
            return draft
        return _better(draft, _retimed(replace(draft, groups=tuple(groups)))) or draft

    def _with_wet_patterns(self, draft: SharedDraft, widely: bool) -> SharedDraft:
        """Reshape the WET slots; add one if its energy is worth its time; drop those that have become idle."""
        scheduler, budget = self._scheduler, draft.budget
        search = scheduler.search
        for fairness in _WET_FAIRNESS if len(draft.patterns) else ():
            breadth = 3 if widely and (fairness == _WET_FAIRNESS[0] or self._listed is not None) else 0
            patterns = search.reshaped(budget, draft, draft.patterns, draft.wet_s, fairness, breadth)
            if not np.allclose(patterns, draft.patterns, atol=1e-4):
                found = _retimed(
                    replace(draft, patterns=patterns), charges=budget.charge(scheduler.wet.gains(patterns))
                )
                draft = _better(draft, found) or draft
            if (not widely or self._listed is None) and (draft.budget.plain_sum or fairness > 1):
                break
        if len(draft.patterns) < scheduler.most_patterns:
            pattern = search.best_at_prices(budget, draft.times.energy_prices, draft.patterns)[None]
            charge = budget.charge(scheduler.wet.gains(pattern))
            if charge[0] @ draft.times.energy_prices > draft.times.time_price * (1 + CLOSE_ENOUGH):
                patterns, charges = np.concatenate([pattern, draft.patterns]), np.concatenate([charge, draft.charges])
                source_s = np.append(0.05 * draft.times.source_s.sum(), draft.times.source_s)
                found = shared_draft(budget, patterns, charges, draft.groups, source_s, draft.snr)
                draft = _better(draft, found) or draft
        if len(draft.patterns) and (budget.slot_s or not draft.busy(budget).all()):
            busy = np.flatnonzero(draft.busy(budget))
            kept = busy if len(busy) < len(draft.patterns) else draft.wet_s.argsort()[1:]
            found = _with_wet_slots(budget, draft, kept, draft.groups)
            if found and not draft.times.beats(found.times, by=1e-6):
                draft = found
        return draft


class _Profits:
    """The profit of any group at the energies and prices of one draft."""

    def __init__(self, search: SharingSearch, budget: Budget, model: Draft) -> None:
        self.budget, self.model, self._search = budget, model, search
        sending_s = max(budget.spare_s - model.times.source_s.sum(), 1e-6 * budget.spare_s)
        self._lengths_s = np.maximum(sending_s * _LENGTHS, budget.least_s)
        self._slots: dict[Members, tuple[float, Group]] = {}

    def total(self, grouping: Grouping) -> float:
        return sum(self.best_slot(members)[0] for members in grouping)

    def best_slot(self, members: Members) -> tuple[float, Group]:
        """A group's profit, and the slot that earns it. Every sensor spends all that it has."""
        if members not in self._slots:
            search, sensors, budget, times = self._search, np.array(members), self.budget, self.model.times
            lengths_s, utility = self._lengths_s[:, None], _rate_utility(budget, self.model, sensors)
            snr = budget.snr(times.energy, lengths_s + np.zeros_like(times.energy))[:, sensors]
            costs = times.time_price * (self._lengths_s + budget.guard_s)

            def profits(patterns: Complex, lengths: slice) -> Real:
                scaled = search.fields(sensors, patterns)[..., None, :, :] * np.sqrt(snr[lengths, :, None])
                return utility(lengths_s[lengths] * efficiencies(scaled)).sum(axis=-1) - costs[lengths]

            starts = search.starts(members)
            pattern = starts[profits(starts, slice(1, None, 4)).max(axis=1).argmax()]
            length = int(profits(pattern, slice(None)).argmax())
            if len(members) > 1:
                goal = search.goal(sensors, snr[length], self._lengths_s[length], utility)
                pattern = climb_shared(search.links(sensors), goal, pattern, _QUICK_SINGLES, 1e-3 * times.value)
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


def _rate_utility(budget: Budget, model: Draft, sensors: Indices) -> Callable[[Real], Real]:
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
        np.maximum((times.rate_prices[sensors] - weights) * needed, 0.02 * times.value / len(budget.drain)) * required
    )
    return lambda rates: weights * rates + worth * (0.02 + rates / needed) ** (1 - _FAIRNESS) / (1 - _FAIRNESS)


def _grouping(draft: SharedDraft) -> Grouping:
    return frozenset(tuple(group.sensors.tolist()) for group in draft.groups)


def _better(first: SharedDraft | None, second: SharedDraft | None) -> SharedDraft | None:
    return second if second is not None and second.times.beats(first.times if first else None) else first


def _retimed(
    draft: SharedDraft, *, budget: Budget | None = None, charges: Real | None = None, full_power: bool = False
) -> SharedDraft | None:
    """Solved again, from the draft's times."""
    snr = None if full_power else draft.powers
    charges = draft.charges if charges is None else charges
    return shared_draft(budget or draft.budget, draft.patterns, charges, draft.groups, draft.times.source_s, snr)


def _with_wet_slots(budget: Budget, model: Draft, kept: Indices, groups: tuple[Group, ...]) -> SharedDraft | None:
    source_s = np.append(model.wet_s[kept], model.times.source_s[len(model.patterns) :])
    return shared_draft(budget, model.patterns[kept], model.charges[kept], groups, source_s)


def _without_silent(draft: SharedDraft) -> SharedDraft:
    """Without the sensors whose best power is next to nothing, as their circuits would only limit their slot."""
    heard = draft.budget.required | (draft.times.rates * draft.budget.weights > 1e-6 * draft.times.value)
    if heard[draft.times.served].all():
        return draft
    found = _retimed(replace(draft, groups=draft.groups_of(heard)))
    return found if found and not draft.times.beats(found.times, by=1e-5) else draft
