"""What every solver of a link shares: Student noise on the readings, a prior whose width is learnt, and the result.

Each minimises `robust_cost` plus a Gaussian prior's ½·λ·‖θ‖². Between descents it calls `estimate_noise`, and learns λ
with `learnt_precision`.
"""

from dataclasses import dataclass

import numpy as np

from controller.model.arrays import Complex, Mask, Real

DRAWS = 32
TAIL = 6.0
"""Degrees of freedom of the Student distribution that residuals are taken to follow."""
OUTLIER_SIGMAS = 6.0
LENGTH_OVER_PART = 1.75
"""The median of a complex residual's length, over that of its real part's. `Noise` is that of the length."""
MEDIAN_OF_HALF_NORMAL = 0.6745
_SMALLEST_NOISE = 1e-5
_KNEES = 2.0 ** np.arange(-2, 6)


@dataclass(frozen=True)
class Noise:
    """The readings' noise: one of amplitude b has standard deviation scale·√(b² + knee²).

    Above the knee the error is a fixed number of dB, as a meter's is. Below it the error is a fixed amplitude, as that
    of thermal noise or of a slightly wrong model is.
    """

    scale: float
    knee: float

    def sigma(self, amplitudes: Real) -> Real:
        return self.scale * np.hypot(amplitudes, self.knee)


@dataclass(frozen=True, eq=False)
class Solution:
    """A solved link, in the coordinates of a `PatternMatrix` and for amplitudes scaled to about 1."""

    x: Complex
    """Shape (G + 1,)."""
    deviations: Complex
    """Draws of the error in x that the noise leaves, shape (G + 1, DRAWS)."""
    floor: float
    """The power that the meter reads with no signal."""
    noise: Noise
    outliers: Mask
    """Shape (M,)."""


def estimate_noise(residuals: Real, amplitudes: Real, leverage: Real) -> Noise:
    """The likeliest noise for these residuals, all of shape (M,).

    A fit absorbs the share `leverage` of a reading's noise variance. With few readings that is most of it.
    """
    step = -(-len(residuals) // 20_000)
    freedom = np.clip(1 - leverage[::step], 1e-3, 1)
    knees = _KNEES * max(float(np.median(amplitudes)), 1e-3)
    shapes = np.hypot(amplitudes[::step], knees[:, None])
    ratios = np.abs(residuals[::step]) / np.sqrt(freedom) / shapes
    scales = np.maximum(np.median(ratios, axis=1) / MEDIAN_OF_HALF_NORMAL, _SMALLEST_NOISE / shapes.mean(axis=1))
    squares = np.minimum(ratios / scales[:, None], OUTLIER_SIGMAS) ** 2
    surprise = np.log(scales[:, None] * shapes) + (TAIL + 1) / 2 * np.log1p(squares / TAIL)
    best = np.argmin(surprise @ freedom)
    return Noise(float(scales[best]), float(knees[best]))


def robust_cost(residuals: Real | Complex, sigma: Real) -> float:
    """The negative log likelihood of Student noise, less a constant: (ν + 1)/2·Σ log(1 + |r|²/(ν·σ²))."""
    return float((TAIL + 1) / 2 * np.log1p(np.abs(residuals) ** 2 / (TAIL * sigma**2)).sum())


def robust_weights(residuals: Real, sigma: Real) -> Real:
    """The least-squares weights at which `robust_cost` has the same gradient."""
    return (TAIL + 1) / (TAIL * sigma**2 + residuals**2)


def determined_count(variance_ratios: Real) -> float:
    """How many real unknowns the readings fix, given each one's variance over that of its prior. At least 1."""
    return max(float(np.sum(1 - variance_ratios)), 1.0)


def learnt_precision(determined: float, offsets: Real | Complex) -> float:
    """The prior's λ by MacKay's rule: the `determined_count` over the squared distance from the prior's centre.

    See MacKay, Bayesian interpolation, Neural Computation 4, 1992.
    """
    return determined / max(float(np.sum(np.abs(offsets) ** 2)), 1e-12)


def first_precision(offsets: Complex, readings: Real | Complex) -> float:
    """The prior's λ before anything is learnt, for complex `offsets` from its centre.

    The search for phases knows no prior and may have inflated them, so the readings' own variance caps their size.
    """
    return 2 * len(offsets) / max(min(float(np.sum(np.abs(offsets) ** 2)), 3 * float(np.var(readings))), 1e-12)
