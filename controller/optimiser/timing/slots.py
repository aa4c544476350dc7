"""Which slots a plan should have, when each costs guard time and has a least length: a local search."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from controller.model.arrays import Complex, Indices, Mask, Real
from controller.optimiser.timing.budget import BlockBudget, Times
from controller.optimiser.timing.times import best_times

CLOSE_ENOUGH = 3e-4
"""No search is made for a better plan when this one is within this fraction of the relaxed optimum."""
_IDLE = 1e-5
_TRIED_SINGLY = 3


@dataclass(frozen=True, eq=False)
class Candidate:
    """WET patterns (J, G), their harvested SNRs (J, K), and the best times for them."""

    patterns: Complex
    harvested_snrs: Real
    times: Times

    @property
    def wet_s(self) -> Real:
        return self.times.source_s[: len(self.patterns)]

    def busy(self, budget: BlockBudget) -> Mask:
        """The patterns that run beyond their least time by more than the solver's tolerance."""
        times = self.times
        energy = (self.wet_s - budget.least_s)[:, None] * self.harvested_snrs
        feeds_required = (energy > 1e-3 * times.energy)[:, budget.required].any(axis=1)
        return feeds_required | (energy @ times.energy_prices > _IDLE * times.value)

    def is_close_to(self, relaxed: "Candidate") -> bool:
        return not relaxed.times.beats(self.times, by=CLOSE_ENOUGH)


def candidate_for(
    budget: BlockBudget, patterns: Complex, harvested_snrs: Real, sensors: Mask | None = None
) -> Candidate | None:
    """Time the distinct patterns for those of the sensors that they can serve. None if a required one is left out."""
    firsts = {row.tobytes(): index for index, row in reversed(list(enumerate(harvested_snrs.astype(np.float32))))}
    if len(firsts) < len(patterns):
        distinct = sorted(firsts.values())
        patterns, harvested_snrs = patterns[distinct], harvested_snrs[distinct]
    served = budget.servable(harvested_snrs) if sensors is None else sensors & budget.servable(harvested_snrs)
    if (budget.required & ~served).any():
        return None
    times = best_times(budget, harvested_snrs, served)
    return None if times is None else Candidate(patterns, harvested_snrs, times)


def better(first: Candidate | None, second: Candidate | None) -> Candidate | None:
    """The first, unless the second beats it."""
    return second if second is not None and second.times.beats(first.times if first else None) else first


def choose_slots(budget: BlockBudget, relaxed: Candidate, max_patterns: int) -> Candidate | None:
    """The best subset found of the slots of `relaxed`, a candidate for `budget.relaxed()`. None if nothing fits."""
    if not budget.slot_s and len(relaxed.patterns) == 1 and relaxed.busy(budget)[0]:
        return relaxed
    return _SlotSearch(budget, relaxed, max_patterns).run()


class _SlotSearch:
    """A local search over choices of slots, each a mask over the J patterns followed by the K sensors."""

    def __init__(self, budget: BlockBudget, relaxed: Candidate, max_patterns: int) -> None:
        self.budget, self.relaxed, self.max_patterns = budget, relaxed, max_patterns
        self.wet = len(relaxed.patterns)
        self.optional = np.append(np.ones(self.wet, dtype=bool), ~budget.required)
        self.tried: set[bytes] = set()
        self.best: Candidate | None = None
        self.choice = np.zeros_like(self.optional)
        times = relaxed.times
        self.worth = np.append(
            relaxed.wet_s * (relaxed.harvested_snrs @ times.energy_prices),
            times.rate_prices * times.rates - times.time_price * times.wit_s,
        )
        """What each slot adds to the relaxed objective: a pattern's energy, or a sensor's rate less its time."""

    def run(self) -> Candidate | None:
        budget, times = self.budget, self.relaxed.times
        active = np.append(self.relaxed.busy(budget.relaxed()), times.served)
        long_enough = np.append(self.relaxed.wet_s, times.wit_s) > budget.least_s
        pays = self.worth > max(times.time_price * budget.guard_s, _IDLE * times.value)
        self._try(self._fitted(active & long_enough & pays))
        if self.best is None or not self.best.is_close_to(self.relaxed):
            self._try(self._fitted(active))
        if self.best is None or not self.best.is_close_to(self.relaxed):
            for choice in self._smallest_choices():
                self._try(choice)
        while self.best is not None and not self.best.is_close_to(self.relaxed):
            before = self.best
            for choice in list(self._neighbours()):
                self._try(choice)
            if not self.best.times.beats(before.times, by=_IDLE):
                break
        return self.best

    def _try(self, choice: Mask) -> None:
        """Time a choice, and then the same without the slots that stay at their least."""
        budget, relaxed = self.budget, self.relaxed
        used, sensors = choice[: self.wet], choice[self.wet :] | budget.required
        if (key := np.append(used, sensors).tobytes()) in self.tried or used.sum() > self.max_patterns:
            return
        self.tried.add(key)
        candidate = candidate_for(budget, relaxed.patterns[used], relaxed.harvested_snrs[used], sensors)
        if candidate is None:
            return
        times, choice = candidate.times, np.append(used, candidate.times.served)
        fewer = self.best is not None and choice.sum() < self.choice.sum()
        if times.beats(self.best.times if self.best else None, by=-_IDLE if fewer else _IDLE):
            self.best, self.choice = candidate, choice
        busy = used.copy()
        busy[used] = candidate.busy(budget)
        pays = times.rate_prices * times.rates > np.maximum(times.time_price * times.wit_s, _IDLE * times.value)
        self._try(np.append(busy, pays))
        self._try(np.append(busy, times.served))

    def _ranked(self, among: Mask) -> Indices:
        """The indices of the optional ones among these slots, least worth first."""
        slots = np.flatnonzero(among & self.optional)
        return slots[self.worth[slots].argsort(kind="stable")]

    def _fitted(self, choice: Mask) -> Mask:
        """Drop a choice's least worthy slots, if they are too many for the block or for the limit on patterns."""
        choice = choice | ~self.optional
        choice[self._ranked(choice & (np.arange(len(choice)) < self.wet))[::-1][self.max_patterns :]] = False
        if self.budget.slot_s:
            surplus = int(choice.sum() - self.budget.spare_s // self.budget.slot_s)
            choice[self._ranked(choice)[: max(surplus, 0)]] = False
        return choice

    def _smallest_choices(self) -> Iterator[Mask]:
        """The required sensors or one sensor, with no WET slot or with one."""
        sensors = np.arange(len(self.optional)) >= self.wet
        if self.budget.required.any():
            yield ~self.optional
            for pattern in self._ranked(~sensors)[-_TRIED_SINGLY:]:
                yield toggled(~self.optional, pattern)
            return
        servable = np.append(np.zeros(self.wet, dtype=bool), self.budget.servable(self.relaxed.harvested_snrs))
        for sensor in self._ranked(servable)[-_TRIED_SINGLY:]:
            yield toggled(~self.optional, sensor)
            yield toggled(~self.optional, [sensor, self._best_pattern_for(sensor)])

    def _best_pattern_for(self, slot: int) -> int:
        return int(self.relaxed.harvested_snrs[:, slot - self.wet].argmax())

    def _neighbours(self) -> Iterator[Mask]:
        """Drop, add or swap the marginal patterns or sensors: one of them, or the first 2, 4, 8, ..."""
        sensors = np.arange(len(self.optional)) >= self.wet
        for kind in (~sensors, np.append(np.zeros(self.wet, dtype=bool), self.relaxed.times.served)):
            drop, add = self._ranked(kind & self.choice), self._ranked(kind & ~self.choice)[::-1]
            for ranked in (drop, add):
                yield from (toggled(self.choice, slot) for slot in ranked[:_TRIED_SINGLY])
                yield from (toggled(self.choice, ranked[: 2**n]) for n in range(1, len(ranked).bit_length()))
            yield from (toggled(self.choice, [out, into]) for out in drop[:2] for into in add[:2])
        for sensor in add[:_TRIED_SINGLY]:
            if not self.choice[pattern := self._best_pattern_for(sensor)]:
                yield toggled(self.choice, [sensor, pattern])


def toggled(choice: Mask, slots: int | list[int] | Indices) -> Mask:
    choice = choice.copy()
    choice[slots] = ~choice[slots]
    return choice
