"""Which sensors should have the one shared slot, when the WET pattern may be shaped for them alone.

Every sender's circuit runs through the whole slot, so the worst-fed one caps its length. Prices do not show what
silencing that sensor would gain, and this search uses none. It shapes a WET pattern for each set of senders that it
tries, as if sharing cost every sender a fixed share of its SNR.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from controller.model.arrays import Complex, Mask, Real
from controller.optimiser.timing.budget import BlockBudget
from controller.optimiser.wet.patterns import PatternSearch

_KEPT_SNR = 0.2
_SHORTFALL_NATS = 3.0
"""The penalty for a sender that harvests none of what its circuit needs, which draws the pattern towards it."""
_LENGTHS = np.array([0.01, 0.03, 0.06, 0.1, 0.15, 0.2, 0.26, 0.32, 0.39, 0.46, 0.54, 0.62, 0.7, 0.8, 0.9])
"""The shares of the spare time that are tried for the shared slot."""


@dataclass(frozen=True, eq=False)
class Shaped:
    """Some senders' WET pattern, and each sensor's SNR (T, K) at each length of the slot if it spends all it has."""

    pattern: Complex
    snr: Real
    length: int
    """The index of the length that looks best."""


class SenderSearch:
    """Proposes sets of senders, as masks (K,), and shapes a WET pattern for each."""

    def __init__(self, search: PatternSearch, budget: BlockBudget, possible: Mask, antennas: int) -> None:
        self._search, self._budget, self._possible, self._antennas = search, budget, possible, antennas
        free_s = max(budget.spare_s - 2 * budget.guard_s, 0.0)
        self.wit_s = np.maximum(free_s * _LENGTHS, max(budget.least_s, 1e-12 * budget.spare_s))
        self.wet_s = np.maximum(free_s - self.wit_s, 0.0)
        self._bank, gains = search.bank
        self._worth = np.array([self._utility(possible, length, gains) for length in range(len(_LENGTHS))])
        """What each sensor would add, at each length and under each pattern of the bank: (T, P, K)."""

    def promising(self, count: int) -> list[Mask]:
        """The sets that do best under the bank's patterns, with at most as many sensors as there are antennas."""
        worth = self._worth.reshape(-1, len(self._possible))
        ranks = np.where(self._budget.required, -np.inf, -worth).argsort(axis=1).argsort(axis=1)
        choices = ((ranks < self._antennas) & (worth > 0)) | self._budget.required
        ranked = choices[(-(worth * choices).sum(axis=1)).argsort(kind="stable")]
        return [senders for senders in {each.tobytes(): each for each in ranked}.values() if senders.any()][:count]

    def near(self, senders: Mask, count: int) -> list[Mask]:
        """The most promising of those with one sensor dropped, added or swapped."""
        single = np.eye(len(senders), dtype=bool)
        drops, adds = senders ^ single[senders & ~self._budget.required], single[self._possible & ~senders]
        swaps = (drops[:, None] | adds).reshape(-1, len(senders))
        found = []
        for choices, most in ((drops[drops.any(axis=1)], 1), (senders | adds, 1), (swaps, count - 2)):
            promise = (self._worth @ choices.T).max(axis=(0, 1))
            found += list(choices[(-promise).argsort(kind="stable")[:most]])
        return found

    def shaped(self, senders: Mask) -> Shaped:
        station, budget = self._search.station, self._budget
        length, start = divmod(int((self._worth @ senders).argmax()), len(self._bank))
        pattern = self._bank[start]
        for _ in range(2):
            utility = partial(self._utility, senders, length)
            pattern = station.improved(utility, pattern)
            gains = station.gains(pattern)
            before, length = length, int(self._utility(senders, np.s_[:, None], gains).sum(axis=1).argmax())
            if length == before:
                break
        energy = budget.stored + np.outer(self.wet_s, budget.harvested_snr(gains))
        return Shaped(pattern, budget.snr(energy, self.wit_s[:, None]), length)

    def _utility(self, senders: Mask, length: int | tuple[slice, None], gains: Real) -> Real:
        """Each sensor's weighted rate (..., K), roughly, under WET gains (..., K)."""
        budget, wit_s = self._budget, self.wit_s[length]
        energy, circuit = (
            budget.stored + self.wet_s[length] * budget.harvested_snr(gains),
            budget.circuit_snr * wit_s + budget.guard_energy,
        )
        snr = np.clip((energy - circuit) / wit_s, 0.0, budget.max_snr)
        missing = np.maximum(circuit - energy, 0.0) / (circuit + 1e-300)
        return senders * budget.weights * wit_s * (np.log1p(_KEPT_SNR * snr) - _SHORTFALL_NATS * missing)
