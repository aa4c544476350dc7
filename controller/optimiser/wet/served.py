"""Which sensors one WET pattern should serve, when each slot has a cost.

`slots.py` drops sensors under patterns that were shaped for them all. Fewer sensors may be better served by quite
another pattern, so this local search shapes a new one for every set of served sensors that it tries.
"""

from collections.abc import Callable, Iterator

import numpy as np

from controller.model.arrays import Complex, Mask, Real
from controller.optimiser.bound import peak_harvested_snrs
from controller.optimiser.timing.budget import BlockBudget, Times
from controller.optimiser.timing.slots import CLOSE_ENOUGH, Candidate, better, candidate_for, toggled
from controller.optimiser.timing.times import best_times
from controller.optimiser.wet.station import StationSearch

_MAX_MOVES = 6
_MARGINAL = 3


class ServedSearch:
    """A local search over the sensors to serve. `pattern_for` finds a WET pattern (G,) for energy prices (K,)."""

    def __init__(self, budget: BlockBudget, station: StationSearch, pattern_for: Callable[[Real], Complex]) -> None:
        self._budget, self._station, self._pattern_for = budget, station, pattern_for
        self._peak = peak_harvested_snrs(budget, station.peak_gains)[None]
        self._servable = budget.servable(self._peak)
        self._optimistic: dict[bytes, Times | None] = {}
        self._candidates: dict[bytes, Candidate | None] = {}
        optional = np.flatnonzero(self._servable & ~budget.required).tolist()
        alone = {k: self._optimistic_times(toggled(budget.required, k)) for k in optional}
        values = {k: times.value for k, times in alone.items() if times is not None and times.feasible}
        self._strongest = sorted(values, key=values.__getitem__, reverse=True)

    def improved(self, candidate: Candidate) -> Candidate:
        """Climbs from the candidate's served sensors, and from the strongest sensors, each alone."""
        alone = self._best_of([toggled(self._budget.required, k) for k in self._strongest[:_MARGINAL]], None)
        return better(self._climb(candidate), alone and self._climb(alone)) or candidate

    def _climb(self, candidate: Candidate) -> Candidate:
        for _ in range(_MAX_MOVES):
            before, candidate = (
                candidate,
                self._best_of(list(self._neighbours(candidate.times)), candidate) or candidate,
            )
            if not candidate.times.beats(before.times, by=CLOSE_ENOUGH):
                break
        return candidate

    def _neighbours(self, times: Times) -> Iterator[Mask]:
        """The same served sensors, then with a marginal sensor dropped, added or swapped."""
        served = times.served
        worth = times.rate_prices * times.rates - times.time_price * times.wit_s
        drop = sorted(np.flatnonzero(served & ~self._budget.required).tolist(), key=worth.__getitem__)[:_MARGINAL]
        add = [k for k in self._strongest if not served[k]][:_MARGINAL]
        yield served
        yield from (toggled(served, k) for k in drop + add)
        yield from (toggled(served, [out, into]) for out in drop[:2] for into in add[:2])

    def _best_of(self, choices: list[Mask], best: Candidate | None) -> Candidate | None:
        """The best candidate of these choices. It skips any that would lose even with each sensor's best pattern."""
        for served in choices:
            optimistic = self._optimistic_times(served)
            if optimistic is not None and optimistic.beats(best.times if best else None, by=CLOSE_ENOUGH):
                best = better(best, self._candidate(served, optimistic.energy_prices))
        return best

    def _optimistic_times(self, served: Mask) -> Times | None:
        """The best times if one pattern could give every sensor its highest harvest."""
        if (key := served.tobytes()) not in self._optimistic:
            self._optimistic[key] = best_times(self._budget, self._peak, served & self._servable)
        return self._optimistic[key]

    def _candidate(self, served: Mask, energy_prices: Real) -> Candidate | None:
        if (key := served.tobytes()) not in self._candidates:
            patterns = self._pattern_for(energy_prices)[None]
            harvested_snrs = self._budget.harvested_snr(self._station.gains(patterns))
            self._candidates[key] = candidate_for(self._budget, patterns, harvested_snrs, served)
        return self._candidates[key]
