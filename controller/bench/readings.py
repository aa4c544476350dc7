"""What the bench read under a number of patterns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from controller.model.arrays import Complex, Mask, Real
from controller.model.harvester import Harvester
from controller.model.units import dbm_to_w
from drivers.interfaces import LevelUnit

_CURVE_POINTS = 4001
_SATURATION_MARGIN_DB = 0.2
"""A saturated rectifier's output is level, so noise and rounding put half of its readings just under the limit."""


@dataclass(frozen=True, eq=False)
class Readings:
    """M readings on one link, in the order of their patterns. Every array has shape (M,)."""

    link: str
    frequency_hz: Real
    level_db: Real
    """What the meter read, in its `unit`. NaN on a link with only a DC meter and no rectifier curve."""
    unit: LevelUnit
    source_dbm: float | None
    """The level at the source's connector. None: the source is uncalibrated."""
    loss_db: float
    position: Mapping[str, float]
    """Each positioner axis that has been moved, as it was read back."""
    s21: Complex | None = None
    """From a VNA: the complex transmission between its connectors."""
    dc_power_w: Real | None = None
    """From a DC meter: what the rectifier delivered."""
    limits_db: tuple[float, float] | None = None
    """The least and the greatest level that a rectifier tells apart. One beyond them reads as the limit."""

    def __len__(self) -> int:
        return len(self.level_db)

    @property
    def calibrated(self) -> bool:
        """Whether both ends know their level. If not, `gain_db` compares patterns but has an unknown offset."""
        return self.unit == "dBm" and self.source_dbm is not None

    @property
    def at_most(self) -> Mask:
        """Which levels are only an upper bound, since the power was too weak for the meter."""
        return self.level_db <= (self.limits_db[0] if self.limits_db else -np.inf)

    @property
    def at_least(self) -> Mask:
        """Which levels are only a lower bound, since the power was too strong for the meter."""
        return self.level_db >= (self.limits_db[1] - _SATURATION_MARGIN_DB if self.limits_db else np.inf)

    @property
    def power_dbm(self) -> Real:
        """The power at the meter's connector. NaN from an SDR with no `offset_db`: see `level_db`."""
        return self.level_db if self.unit == "dBm" else np.full(len(self), np.nan)

    @property
    def gain_db(self) -> Real:
        """The gain between the antennas: the reading, less the source's level, plus the cables' loss."""
        return self.level_db - (self.source_dbm or 0.0) + self.loss_db


def join(batches: Sequence[Readings]) -> Readings:
    """Batches of one setpoint, end to end."""
    names = [name for name, value in vars(batches[0]).items() if isinstance(value, np.ndarray)]
    arrays: dict[str, Any] = {name: np.concatenate([getattr(each, name) for each in batches]) for name in names}
    return replace(batches[0], **arrays)


def rectifier_limits_dbm(curve: Harvester | None) -> tuple[float, float] | None:
    """The least and the greatest RF level that a rectifier's DC power tells apart. None without a curve."""
    return None if curve is None else (rectifier_input_dbm(curve, 0.0), rectifier_input_dbm(curve, np.inf))


def rectifier_input_dbm(curve: Harvester | None, dc_power_w: float) -> float:
    """The lowest RF level at which the rectifier delivers this much. Past the curve's ends, it is that of the end."""
    if curve is None:
        return np.nan
    level_dbm = np.linspace(curve.level_dbm[0], curve.level_dbm[-1], _CURVE_POINTS)
    output_w = np.maximum.accumulate(curve.output_w(dbm_to_w(level_dbm)))
    rising = np.diff(output_w, prepend=0.0) > 0
    return float(np.interp(dc_power_w, output_w[rising], level_dbm[rising])) if rising.any() else np.nan
