"""What a search raises: a real number that follows from the links' fields."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from controller.model.arrays import Complex, Real
from controller.patterns.states import power

Utility = Callable[[Real], Real]
"""Maps power gains (..., K) to each link's utility (..., K)."""

_RELATIVE_STEP = 1e-3


class Score(ABC):
    """An objective over K links. A subclass needs only `value`, and may be quicker with its own `expansion`."""

    @abstractmethod
    def value(self, fields: Complex) -> Real:
        """The score (...) of fields y (..., K)."""

    def expansion(self, fields: Complex) -> tuple[Complex, Real]:
        """The gradient g and curvature c, both (..., K), in value(y + δ) ≈ value(y) + Σₖ 2·Re(ḡₖδₖ) + cₖ|δₖ|².

        A link whose curvature is negative is one that the search should lower. By default, from finite differences.
        """
        step = _RELATIVE_STEP * (np.abs(fields).max() or 1.0)
        offsets = step * np.eye(fields.shape[-1])
        right, left, up, down = (self.value(fields[..., None, :] + way * offsets) for way in (1, -1, 1j, -1j))
        gradient = np.asarray(right - left + 1j * (up - down), dtype=complex) / (4 * step)
        return gradient, (right + left + up + down - 4 * np.asarray(self.value(fields))[..., None]) / (4 * step**2)


@dataclass(frozen=True, eq=False)
class GainScore(Score):
    """Σₖ uₖ(|yₖ|²). A utility uₖ that rises with the gain raises link k, and one that falls lowers it."""

    utility: Utility
    peak_gains: Real
    """Each link's highest gain, roughly, shape (K,). It only sets the scale on which slopes are taken."""

    def value(self, fields: Complex) -> Real:
        return self.utility(power(fields)).sum(axis=-1)

    def expansion(self, fields: Complex) -> tuple[Complex, Real]:
        slope = slopes(self.utility, power(fields), self.peak_gains)
        return slope * fields, slope


def slopes(utility: Utility, gains: Real, peak_gains: Real) -> Real:
    """duₖ/d|yₖ|² over a step wide enough to smooth a measured rectifier."""
    high, low = 1.1 * gains + 1e-3 * peak_gains + 1e-200, 0.9 * gains
    return (utility(high) - utility(low)) / (high - low)
