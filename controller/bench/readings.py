"""What the bench read under a number of patterns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from controller.model.arrays import Codes, Complex, Indices, Mask, Real
from controller.model.harvester import Harvester
from controller.model.units import dbm_to_w
from drivers.interfaces import LevelUnit, Reading

S21, DC_POWER = "s21", "dc_power_w"
"""The quantities that a VNA and a DC meter add to a reading's level."""
_CURVE_POINTS = 4001
_SATURATION_MARGIN_DB = 0.2
"""A saturated rectifier's output is level, so noise and rounding put half of its readings just under the limit."""


def link_gain_db(level_db: Any, source_dbm: float | None, loss_db: float) -> Any:
    """The gain between the antennas, for one level or an array: the level, less the source's, plus the cables' loss.

    An uncalibrated source counts as 0 dBm, which leaves an unknown offset.
    """
    return level_db - (source_dbm or 0.0) + loss_db


def is_calibrated(unit: LevelUnit, source_dbm: float | None) -> bool:
    """Whether both the meter and the source know their level, so that a gain has no unknown offset."""
    return unit == "dBm" and source_dbm is not None


@dataclass(frozen=True, eq=False)
class Readings:
    """M readings on one link, in the order of their patterns.

    The arrays have shape (M,), or (M, F) if each reading is a vector over F frequencies.
    """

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
    values: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    """What was read besides the level, real or complex, by a name that ends in its unit. NaN where it is missing.

    Beside vectors, a quantity that has one value for the whole band keeps the shape (M,).
    """
    codes: Codes | None = None
    """The patterns, shape (M, N). None: the surface absorbed, or the source was off."""
    limits_db: tuple[float, float] | None = None
    """The least and the greatest level that a rectifier tells apart. One beyond them reads as the limit."""

    def __len__(self) -> int:
        return len(self.level_db)

    @property
    def s21(self) -> Complex | None:
        """The complex transmission between a VNA's connectors. None from any other meter."""
        return self.values.get(S21)

    @property
    def dc_power_w(self) -> Real | None:
        """The power that the rectifier delivered. None if no DC meter was read."""
        return self.values.get(DC_POWER)

    @property
    def calibrated(self) -> bool:
        """Whether both ends know their level. If not, `gain_db` compares patterns but has an unknown offset."""
        return is_calibrated(self.unit, self.source_dbm)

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
        return self.level_db if self.unit == "dBm" else np.full(self.level_db.shape, np.nan)

    @property
    def gain_db(self) -> Real:
        """The gain between the antennas: the reading, less the source's level, plus the cables' loss."""
        return link_gain_db(self.level_db, self.source_dbm, self.loss_db)


def values_of(readings: Sequence[Reading]) -> dict[str, NDArray[Any]]:
    """What a meter's readings hold besides their levels, as an array for each quantity."""
    each_one = [each.values if each.s21 is None else {S21: each.s21, **each.values} for each in readings]
    names = dict.fromkeys(name for values in each_one for name in values)
    return {name: np.array([values.get(name, np.nan) for values in each_one]) * 1.0 for name in names}


def select(readings: Readings, rows: Indices | slice) -> Readings:
    """Some of the readings, by their indices."""
    return replace(
        readings,
        frequency_hz=readings.frequency_hz[rows],
        level_db=readings.level_db[rows],
        values={name: array[rows] for name, array in readings.values.items()},
        codes=None if readings.codes is None else readings.codes[rows],
    )


def join(batches: Sequence[Readings]) -> Readings:
    """Batches of one setpoint, end to end. A quantity is NaN in the batches that lack it."""
    shapes = {name: array.shape[1:] for batch in batches for name, array in batch.values.items()}
    values = {
        name: np.concatenate([batch.values.get(name, np.full((len(batch), *shape), np.nan)) for batch in batches])
        for name, shape in shapes.items()
    }
    codes = [batch.codes for batch in batches if batch.codes is not None]
    return replace(
        batches[0],
        frequency_hz=np.concatenate([batch.frequency_hz for batch in batches]),
        level_db=np.concatenate([batch.level_db for batch in batches]),
        values=values,
        codes=np.concatenate(codes) if len(codes) == len(batches) else None,
    )


def as_vector(sweep: Readings) -> Readings:
    """A sweep's F readings under one pattern, as one reading of shape (1, F)."""
    return replace(
        sweep,
        frequency_hz=sweep.frequency_hz[None],
        level_db=sweep.level_db[None],
        values={name: array[None] for name, array in sweep.values.items()},
        codes=None if sweep.codes is None else sweep.codes[:1],
    )


def as_scalars(readings: Readings) -> Readings:
    """Vectors of shape (M, F) as M·F readings of one frequency each, pattern by pattern. Others stay as they are."""
    if readings.level_db.ndim == 1:
        return readings
    count = readings.level_db.shape[1]
    return replace(
        readings,
        frequency_hz=readings.frequency_hz.ravel(),
        level_db=readings.level_db.ravel(),
        values={name: each.ravel() if each.ndim > 1 else each.repeat(count) for name, each in readings.values.items()},
        codes=None if readings.codes is None else readings.codes.repeat(count, axis=0),
    )


@lru_cache(maxsize=8)  # Every reading of a DC meter asks for them.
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
