"""Links as a search sees them, whatever their model.

A pattern is the reflection of each of the G groups, shape (G,), so that one code serves state tables and continuous
phases alike.

| Subclass | Its fields | Its search |
|---|---|---|
| `LinearLinks` | direct + cascade·pattern | Exact projections, then changes of single groups |
| `CoupledLinks` | Through a scattering matrix | Tabu search |
| `MeasuredLinks` | Another's, but as measured under a few patterns | The other's, and those patterns |
| `ListedLinks` | Another's | Every pattern of a list |
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from controller.model.arrays import Complex, Indices, Real
from controller.patterns.score import GainScore, Score
from controller.patterns.states import StateSet, power

_PRINCIPAL_MIXES = np.array([[1, 0], [1, 0.7], [1, 0.7j], [1, -0.7], [1, -0.7j]])
_MIXED_BEAMS = 96


@dataclass(frozen=True)
class Effort:
    """How hard a climb tries."""

    single_changes: int = 48
    """How many of the most promising changes a linear search tries alone in each round."""
    patience: int = 0
    """How many changes with no record a coupled search makes before it stops."""
    least_gain: float | None = None
    """A round that raises the score by no more than this is the last. None: a small share of the score."""


USUAL_EFFORT = Effort()


@dataclass(frozen=True, eq=False)
class Links(ABC):
    """K links through one surface.

    `direct` (K,) and `cascade` (K, G) are their linear model. Where that is only an approximation, the patterns that
    follow from it are places to start from.
    """

    direct: Complex
    cascade: Complex
    state_set: StateSet

    @abstractmethod
    def fields(self, patterns: Complex) -> Complex:
        """The links' fields y (..., K) under patterns (..., G)."""

    @abstractmethod
    def only(self, rows: Indices) -> Self:
        """Some of the links."""

    @abstractmethod
    def combined(self, weights: Complex) -> "Links":
        """The links whose fields are weights·y, for weights (S, K)."""

    @abstractmethod
    def ascend(self, score: Score, patterns: Complex, keep: int) -> Complex:
        """Improve patterns (S, G) in large steps, and return the best `keep` of them, best first."""

    @abstractmethod
    def climb(self, score: Score, pattern: Complex, effort: Effort = USUAL_EFFORT) -> Complex:
        """Improve a pattern (G,) in small steps."""

    @abstractmethod
    def envelope(self) -> "Links | None":
        """Linear links whose gains are at least these under every pattern, for proving bounds. None if unknown."""

    @property
    def is_linear(self) -> bool:
        """True if `direct` and `cascade` are the model itself, and not an approximation of it."""
        return True

    @property
    def listed(self) -> Complex | None:
        """All the patterns (P, G) that a search may choose from, if they are few enough to try each."""
        return None

    @property
    def groups(self) -> int:
        return self.cascade.shape[1]

    def gains(self, patterns: Complex) -> Real:
        """The links' power gains |y|² (..., K) under patterns (..., G)."""
        return power(self.fields(patterns))

    def best_of(self, score: Score, patterns: Complex, count: int = 1) -> Complex:
        """The `count` of these patterns that have the highest scores, best first."""
        return patterns[(-score.value(self.fields(patterns))).argsort(kind="stable")[:count]]

    def distinct(self, score: Score, patterns: Complex) -> Complex:
        """One pattern for each score that these patterns reach, best first."""
        return patterns[np.unique(-score.value(self.fields(patterns)), return_index=True)[1]]

    def local_optima(self, score: Score, starts: Complex, count: int) -> Complex:
        """Search from starts (S, G), and return up to `count` different good patterns, best first."""
        found = self.distinct(score, self.ascend(score, starts, keep=count))
        return self.distinct(score, np.array([self.climb(score, pattern) for pattern in found]))

    def shortlist(self, score: Score, starts: Complex) -> Complex:
        """Search quickly from starts (S, G), and return the patterns that are worth a closer look, best first."""
        return self.climb(score, self.ascend(score, starts, keep=3)[0])[None]

    def steer(self, directions: Complex) -> Complex:
        """The patterns (S, G) that maximise |uᴴy| exactly on the linear model, for each row u of directions (S, K)."""
        mix = directions.conj()
        return self.state_set.strongest(mix @ self.direct, mix @ self.cascade)

    @cached_property
    def solo_patterns(self) -> Complex:
        """The best pattern for each link on its own, on the linear model, shape (K, G)."""
        return self.state_set.strongest(self.direct, self.cascade)

    @cached_property
    def peak_gains(self) -> Real:
        """Each link's gain under its solo pattern, on the linear model, shape (K,)."""
        return power(self.direct + np.einsum("kg,kg->k", self.cascade, self.solo_patterns))

    def strongest_patterns(self, receivers: int) -> Complex:
        """The pattern that maximises the sum of the gains of each receiver's links, shape (receivers, G).

        That sum is its gain after maximum-ratio combining or transmission. Links go by receiver, and then by antenna.
        """
        patterns = []
        for rows in np.arange(len(self.direct)).reshape(receivers, -1):
            own = self.only(rows)
            score = GainScore(np.positive, own.peak_gains)
            starts = np.concatenate([own.solo_patterns[:8], own.principal_beams(np.ones(len(rows)))])
            patterns.append(own.climb(score, own.ascend(score, starts, keep=6)[0]))
        return np.array(patterns)

    def varied_patterns(self) -> Complex:
        """Places to start a search from, whatever its score."""
        return self.mixed_beams(_MIXED_BEAMS)

    def mixed_beams(self, count: int) -> Complex:
        """Patterns that split the surface among two or more links, from a fixed random stream, shape (count, G)."""
        rng, links = np.random.default_rng(0), len(self.direct)
        sizes = np.geomspace(2, links + 1, count).astype(int)
        members = rng.random((count, links)).argsort(axis=1) < sizes[:, None]
        shares = members * rng.uniform(0.6, 1, members.shape) * np.exp(2j * np.pi * rng.random(members.shape))
        return self.steer(shares / np.sqrt(np.where(self.peak_gains > 0, self.peak_gains, 1.0)))

    def principal_beams(self, weights: Real) -> Complex:
        """Patterns along the top eigenvector of the weighted K×K Gram matrix, alone and mixed with the second."""
        root = np.sqrt(weights)
        gram = self.cascade @ self.cascade.conj().T + np.outer(self.direct, self.direct.conj()) / max(self.groups, 1)
        top = np.linalg.eigh(root[:, None] * gram * root)[1].T[::-1][:2]
        return self.steer(root * (_PRINCIPAL_MIXES @ top if len(top) == 2 else top))
