"""The amplitudes that a meter tells apart. A reading at an end of that range is only a bound.

A rectifier gives nothing below its threshold and no more above saturation, so a DC meter's readings are often bounds.
"""

import math
from dataclasses import dataclass

import numpy as np

from controller.model.arrays import Mask, Real

_MARGIN = 1.015
"""In amplitude. Noise can lift a reading this far off an end of the range."""


@dataclass(frozen=True)
class MeterRange:
    """A meter's range, in amplitude |y|. The default is a meter with no limits."""

    low: float = -math.inf
    high: float = math.inf

    @classmethod
    def of_gains(cls, least_gain: float, greatest_gain: float) -> "MeterRange":
        """The range of a meter that tells these power gains apart, less a margin for noise."""
        return cls(math.sqrt(least_gain) * _MARGIN, math.sqrt(greatest_gain) / _MARGIN)

    @property
    def is_limited(self) -> bool:
        return self != MeterRange()

    def scaled(self, factor: float) -> "MeterRange":
        return MeterRange(self.low * factor, self.high * factor)

    def clip(self, amplitudes: Real) -> Real:
        """What the meter shows for these amplitudes."""
        return np.clip(amplitudes, self.low, self.high)

    def is_inside(self, amplitudes: Real) -> Mask:
        """Which readings are values, and not only bounds."""
        return (amplitudes > self.low) & (amplitudes < self.high)

    def intervals(self, readings: Real) -> tuple[Real, Real]:
        """The least and the greatest amplitude that each reading allows."""
        return np.where(readings <= self.low, 0.0, readings), np.where(readings >= self.high, np.inf, readings)

    def nearest(self, readings: Real, predicted: Real) -> Real:
        """The amplitudes that the readings allow and that lie nearest to the predicted ones."""
        return np.clip(predicted, *self.intervals(readings))

    def is_informative(self, readings: Real, predicted: Real) -> Mask:
        """Which readings say something of a prediction: all but the bounds that it keeps to."""
        return self.is_inside(readings) | (self.clip(predicted) != readings)
