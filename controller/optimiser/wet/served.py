"""Which sensors one WET pattern should serve, when each slot has a cost.

`slots.py` drops sensors under patterns that were shaped for them all. Fewer sensors may be better served by quite
another pattern, so this local search shapes a new one for every roster that it tries.
"""

from collections.abc import Callable, Iterator

import numpy as np

from controller.model.arrays import Complex, Mask, Real
from controller.optimiser.bound import peak_charges
from controller.optimiser.timing.budget import Budget, Times
from controller.optimiser.timing.slots import CLOSE_ENOUGH, Draft, better, draft_for, toggled
from controller.optimiser.timing.times import best_times
from controller.optimiser.wet.station import Station

_MAX_MOVES = 6
_MARGINAL = 3


class RosterSearch:
    """`pattern_for` gives the best WET pattern (G,) that it can find for energy prices (K,)."""

    def __init__(self, budget: Budget, station: Station, pattern_for: Callable[[Real], Complex]) -> None:
        self._budget, self._station, self._pattern_for = budget, station, pattern_for
        self._peak = peak_charges(budget, station.peak_gains)[None]
        self._servable = budget.servable(self._peak)
        self._optimistic: dict[bytes, Times | None] = {}
        self._drafts: dict[bytes, Draft | None] = {}
        optional = np.flatnonzero(self._servable & ~budget.required).tolist()
        alone = {k: self._optimistic_times(toggled(budget.required, k)) for k in optional}
        values = {k: times.value for k, times in alone.items() if times is not None and times.feasible}
        self._strongest = sorted(values, key=values.__getitem__, reverse=True)

    def improved(self, draft: Draft) -> Draft:
        """Climbs from the draft's roster, and from the strongest sensors, each alone."""
        alone = self._best_of([toggled(self._budget.required, k) for k in self._strongest[:_MARGINAL]], None)
        return better(self._climb(draft), alone and self._climb(alone)) or draft

    def _climb(self, draft: Draft) -> Draft:
        for _ in range(_MAX_MOVES):
            before, draft = draft, self._best_of(list(self._neighbours(draft.times)), draft) or draft
            if not draft.times.beats(before.times, by=CLOSE_ENOUGH):
                break
        return draft

    def _neighbours(self, times: Times) -> Iterator[Mask]:
        """The same roster, then with a marginal sensor dropped, added or swapped."""
        served = times.served
        worth = times.rate_prices * times.rates - times.time_price * times.wit_s
        drop = sorted(np.flatnonzero(served & ~self._budget.required).tolist(), key=worth.__getitem__)[:_MARGINAL]
        add = [k for k in self._strongest if not served[k]][:_MARGINAL]
        yield served
        yield from (toggled(served, k) for k in drop + add)
        yield from (toggled(served, [out, into]) for out in drop[:2] for into in add[:2])

    def _best_of(self, rosters: list[Mask], best: Draft | None) -> Draft | None:
        """A roster is skipped if it would lose even with every sensor's own best pattern at once."""
        for roster in rosters:
            optimistic = self._optimistic_times(roster)
            if optimistic is not None and optimistic.beats(best.times if best else None, by=CLOSE_ENOUGH):
                best = better(best, self._draft(roster, optimistic.energy_prices))
        return best

    def _optimistic_times(self, roster: Mask) -> Times | None:
        """The best times if one pattern could give every sensor its highest charge."""
        if (key := roster.tobytes()) not in self._optimistic:
            self._optimistic[key] = best_times(self._budget, self._peak, roster & self._servable)
        return self._optimistic[key]

    def _draft(self, roster: Mask, energy_prices: Real) -> Draft | None:
        if (key := roster.tobytes()) not in self._drafts:
            patterns = self._pattern_for(energy_prices)[None]
            charges = self._budget.charge(self._station.gains(patterns))
            self._drafts[key] = draft_for(self._budget, patterns, charges, roster)
        return self._drafts[key]
