"""Method `auto`: the WET patterns, found from the sensors' energy prices."""

from functools import cached_property, partial

import numpy as np

from controller.model.arrays import Complex, Real
from controller.optimiser.paper.algorithm_1 import gain_prices
from controller.optimiser.timing.budget import BlockBudget
from controller.optimiser.timing.slots import CLOSE_ENOUGH, Candidate, better, candidate_for, choose_slots
from controller.optimiser.wet.served import ServedSearch
from controller.optimiser.wet.station import StationSearch
from controller.patterns.score import Utility

_MAX_PRICE_ROUNDS = 4
_MAX_GENERATIONS = 40
_MAX_POLISHES = 6
_FAIRNESS = (0.0, 2.0, 8.0)
"""How sharply a utility falls for a sensor that loses energy: from not at all to nearly max-min."""


class PatternSearch:
    """Finds WET patterns for a budget, and returns them with their times."""

    def __init__(self, station: StationSearch) -> None:
        self.station = station

    @cached_property
    def bank(self) -> tuple[Complex, Real]:
        """Places to start a search from, with their gains."""
        patterns = self.station.varied_patterns()
        return patterns, self.station.gains(patterns)

    def candidate(self, budget: BlockBudget, patterns: Complex) -> Candidate | None:
        return candidate_for(budget, patterns, budget.harvested_snr(self.station.gains(patterns)))

    def single(self, relaxed: BlockBudget, start: Complex) -> Candidate | None:
        """The best one pattern found for a sum rate with a linear rectifier. It is never worse than `start` (G,)."""
        station, best = self.station, self.candidate(relaxed, start[None])
        starts = start[None]
        for price_round in range(_MAX_PRICE_ROUNDS):
            prices = gain_prices(relaxed, best.times if best else None)
            utility = partial(np.multiply, prices)
            if not price_round:
                starts = np.concatenate([starts, station.priced_patterns(prices)])
            starts = station.shortlist(utility, starts)
            before = best
            for pattern in starts:
                best = better(best, self.candidate(relaxed, pattern[None]))
            if best is None or not best.times.beats(before.times if before else None, by=CLOSE_ENOUGH):
                break
            starts = starts[:1]
        return best

    def several(self, relaxed: BlockBudget, start: Complex) -> Candidate | None:
        """Column generation: add the patterns whose energy is worth more than their time, until none is found."""
        station, sensors = self.station, self.station.sensors
        bank, bank_gains = self.bank
        each_best = bank[np.unique(relaxed.harvested_snr(bank_gains).argmax(axis=0))]
        candidate = self.candidate(relaxed, np.concatenate([start[None], each_best]))
        for _ in range(_MAX_GENERATIONS):
            if candidate is None:
                break
            times, busy = candidate.times, candidate.busy(relaxed)
            utility = _priced(relaxed, times.energy_prices)
            worthwhile = times.time_price + CLOSE_ENOUGH * times.value / relaxed.spare_s
            for breadth in (max(3, sensors // 2), max(16, sensors)):
                found = self._improved(utility, candidate.patterns[busy], breadth)
                found = found[utility(station.gains(found)).sum(axis=1) > worthwhile]
                if len(found):
                    break
            else:
                break
            idle = station.best_of(utility, candidate.patterns[~busy], sensors + 4)
            grown = self.candidate(relaxed, np.concatenate([candidate.patterns[busy], idle, found]))
            if grown is None:
                break
            candidate = grown
        return candidate

    def _improved(self, utility: Utility, current: Complex, breadth: int) -> Complex:
        """Distinct local optima, best first, from the current patterns and from the most promising of the bank."""
        station, (bank, bank_gains) = self.station, self.bank
        found = bank[(-utility(bank_gains).sum(axis=1)).argsort(kind="stable")[:breadth]]
        return station.local_optima(utility, np.concatenate([current, found]), breadth)

    def fit(self, budget: BlockBudget, relaxed: Candidate, max_patterns: int) -> Candidate | None:
        """The best candidate found for the real budget. Fewer patterns cost less guard time, but each must do more."""
        best = choose_slots(budget, relaxed, max_patterns)
        if best is not None and best.is_close_to(relaxed):
            return best
        best = best and self._polished(budget, best)
        count, setbacks = min(max(int(relaxed.busy(budget.relaxed()).sum()), 1), max_patterns), 0
        while count and setbacks < 2:
            longest = (-relaxed.wet_s).argsort(kind="stable")[:count]
            wet_s = np.full(count, relaxed.wet_s.sum() / count)
            patterns = self.reshaped(budget, relaxed, relaxed.patterns[longest], wet_s, fairness=2.0, breadth=3)
            merged = self.candidate(budget.relaxed(), patterns)
            merged = merged and choose_slots(budget, merged, max_patterns)
            merged = merged and self._polished(budget, merged)
            if best is not None and better(best, merged) is best and count <= len(best.patterns):
                setbacks += 1
            best = better(best, merged)
            count = min(count - 1, 3 * count // 4)
        return best and self._with_best_served(budget, best)

    def best_at_prices(self, budget: BlockBudget, prices: Real, current: Complex) -> Complex:
        """The pattern found whose harvests are worth most at these energy prices (K,)."""
        return self._improved(_priced(budget, prices), current, breadth=2)[0]

    def _with_best_served(self, budget: BlockBudget, candidate: Candidate) -> Candidate:
        pattern_for = partial(self.best_at_prices, budget, current=candidate.patterns)
        if budget.max_min:
            return candidate
        found = ServedSearch(budget, self.station, pattern_for).improved(candidate)
        return candidate if found is candidate else self._polished(budget, found)

    def _polished(self, budget: BlockBudget, candidate: Candidate) -> Candidate:
        """Improve the patterns for the slots as they stand, and time them again, while that helps."""
        fairnesses = list(_FAIRNESS) if len(candidate.patterns) else []
        for _ in range(_MAX_POLISHES):
            for fairness in fairnesses.copy():
                patterns = self.reshaped(budget, candidate, candidate.patterns, candidate.wet_s, fairness, breadth=0)
                new = None
                if not np.array_equal(patterns, candidate.patterns):
                    new = candidate_for(
                        budget, patterns, budget.harvested_snr(self.station.gains(patterns)), candidate.times.served
                    )
                if new is None or not new.times.beats(candidate.times, by=CLOSE_ENOUGH):
                    fairnesses.remove(fairness)
                candidate = better(candidate, new) or candidate
        return candidate

    def reshaped(
        self, budget: BlockBudget, model: Candidate, patterns: Complex, wet_s: Real, fairness: float, breadth: int
    ) -> Complex:
        """Patterns that, run for these times, give the sensors as much as they can of the energy that `model` does."""
        station, patterns = self.station, patterns.copy()
        from_harvest = np.maximum(model.times.energy - model.wet_s @ model.harvested_snrs, 0.0)
        for _ in range(2 if breadth and len(patterns) > 1 else 1):
            for slot in range(len(patterns)):
                others = np.delete(wet_s, slot) @ budget.harvested_snr(station.gains(np.delete(patterns, slot, axis=0)))
                utility = _fair(budget, model, from_harvest + others, wet_s[slot], fairness)
                if breadth:
                    patterns[slot] = self._improved(utility, patterns[slot : slot + 1], breadth)[0]
                else:
                    patterns[slot] = station.improved(utility, patterns[slot])
        return patterns


def _priced(budget: BlockBudget, prices: Real) -> Utility:
    return lambda gains: prices * budget.harvested_snr(gains)


def _fair(budget: BlockBudget, model: Candidate, other_energy: Real, wet_s: float, fairness: float) -> Utility:
    """λₖEₖ·r^(1 − fairness)/(1 − fairness), where r is sensor k's energy relative to Eₖ, its energy in `model`."""
    times = model.times
    energy = np.where(times.served, times.energy, 1.0)
    worth = times.energy_prices * energy
    worth = np.where(budget.required, np.maximum(worth, 0.02 * worth.mean()), worth) / (1 - fairness)
    base, share = other_energy / energy + 0.02, wet_s / energy
    return lambda gains: worth * (base + share * budget.harvested_snr(gains)) ** (1 - fairness)
