"""The energy station's side of a problem: what a WET slot can give the sensors, and the search for good slots."""

from functools import cached_property

import numpy as np

from controller.model.arrays import Complex, Real
from controller.patterns.links import Links
from controller.patterns.score import GainScore, Utility


class StationSearch:
    """The search for WET patterns at a station with one antenna. A utility gives each sensor's worth of its gain."""

    def __init__(self, links: Links) -> None:
        self.links, self.sensors = links, len(links.direct)

    def gains(self, patterns: Complex) -> Real:
        """Each sensor's power gain (..., K)."""
        return self.links.gains(patterns)

    @cached_property
    def solo_patterns(self) -> Complex:
        """The best pattern for each sensor on its own."""
        return self.links.strongest_patterns(self.sensors)

    @cached_property
    def peak_gains(self) -> Real:
        """Each sensor's gain under its own best pattern, shape (K,)."""
        return self.gains(self.solo_patterns).diagonal()

    def varied_patterns(self) -> Complex:
        """Places to start a search from, whatever its goal."""
        return np.concatenate([self.solo_patterns, self.links.varied_patterns()])

    def priced_patterns(self, prices: Real) -> Complex:
        """Places to start a search for the largest Σₖ priceₖ·gainₖ from."""
        return np.concatenate([self.solo_patterns, self.links.principal_beams(prices)])

    def best_of(self, utility: Utility, patterns: Complex, count: int = 1) -> Complex:
        """The `count` patterns with the highest utility, best first."""
        return patterns[(-utility(self.gains(patterns)).sum(axis=1)).argsort(kind="stable")[:count]]

    def improved(self, utility: Utility, pattern: Complex) -> Complex:
        """The best pattern found from this one start."""
        score = self._score(utility)
        return self.links.climb(score, self.links.ascend(score, pattern[None], keep=1)[0])

    def local_optima(self, utility: Utility, starts: Complex, count: int) -> Complex:
        """Search from several starts, and return up to `count` different good patterns, best first."""
        return self.links.local_optima(self._score(utility), starts, count)

    def shortlist(self, utility: Utility, starts: Complex) -> Complex:
        """Search quickly from several starts, and return the patterns that are worth timing, best first."""
        return self.links.shortlist(self._score(utility), starts)

    def _score(self, utility: Utility) -> GainScore:
        return GainScore(utility, self.links.peak_gains)
