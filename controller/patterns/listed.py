"""Links whose patterns come from a list, each of which a search simply tries."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from controller.model.arrays import Complex, Indices, Real
from controller.patterns.links import USUAL_EFFORT, Effort, Links
from controller.patterns.score import Score
from controller.patterns.states import power

_MAX_LISTED = 4096
_SHORTLIST = 8


def every_pattern(links: Links) -> Complex | None:
    """All the patterns of a surface small enough to list them, shape (L^G, G)."""
    states = links.state_set.states
    if not links.groups:
        return np.empty((1, 0), dtype=complex)
    if states is None or links.groups > _MAX_LISTED.bit_length() or len(states) ** links.groups > _MAX_LISTED:
        return None
    return states[np.indices((len(states),) * links.groups).reshape(links.groups, -1).T]


def listed_if_small(links: Links) -> Links:
    """The same links, searched exhaustively if the surface is small enough for that."""
    patterns = every_pattern(links)
    return links if patterns is None else ListedLinks.of(links, patterns, is_complete=True)


@dataclass(frozen=True, eq=False)
class ListedLinks(Links):
    """Other links, for which every search returns patterns of one list, wherever it starts."""

    source: Links
    patterns: Complex
    """Shape (P, G)."""
    table: Complex
    """y under each pattern, shape (P, K)."""
    is_complete: bool
    """True if the list has every pattern that the surface can show."""

    @classmethod
    def of(cls, links: Links, patterns: Complex, *, is_complete: bool = False) -> "ListedLinks":
        """Work out the links' fields under each of the patterns, once."""
        return cls(links.direct, links.cascade, links.state_set, links, patterns, links.fields(patterns), is_complete)

    @property
    def is_linear(self) -> bool:
        return self.source.is_linear

    @property
    def listed(self) -> Complex:
        return self.patterns

    def fields(self, patterns: Complex) -> Complex:
        return self.table.copy() if patterns is self.patterns else self.source.fields(patterns)

    def only(self, rows: Indices) -> "ListedLinks":
        return self._with_source(self.source.only(rows), self.table[:, rows])

    def combined(self, weights: Complex) -> "ListedLinks":
        return self._with_source(self.source.combined(weights), self.table @ weights.T)

    def envelope(self) -> Links | None:
        return self.source.envelope()

    def ascend(self, score: Score, patterns: Complex, keep: int) -> Complex:
        return self.best_of(score, self.patterns, keep)

    def climb(self, score: Score, pattern: Complex, effort: Effort = USUAL_EFFORT) -> Complex:
        return self.best_of(score, self.patterns)[0]

    def local_optima(self, score: Score, starts: Complex, count: int) -> Complex:
        return self.best_of(score, self.patterns, count)

    def shortlist(self, score: Score, starts: Complex) -> Complex:
        return self.best_of(score, self.patterns, _SHORTLIST)

    def steer(self, directions: Complex) -> Complex:
        if self.is_complete:  # the linear model's exact solution is then in the list, and quicker to find
            return self.source.steer(directions)
        return self.patterns[power(directions.conj() @ self.table.T).argmax(axis=1)]

    @cached_property
    def solo_patterns(self) -> Complex:
        return self.strongest_patterns(len(self.direct))

    @cached_property
    def peak_gains(self) -> Real:
        return power(self.table).max(axis=0)

    def strongest_patterns(self, receivers: int) -> Complex:
        gains = power(self.table).reshape(len(self.patterns), receivers, -1).sum(axis=2)
        return self.patterns[gains.argmax(axis=0)]

    def varied_patterns(self) -> Complex:
        return self.patterns

    def _with_source(self, source: Links, table: Complex) -> "ListedLinks":
        return replace(self, direct=source.direct, cascade=source.cascade, source=source, table=table)
