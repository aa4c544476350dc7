"""A `[positioners.NAME]` table of a lab file."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import Field, field_validator

from drivers.own_class import DriverName
from drivers.settings import OneOrList, Settings

DEFAULT_TOLERANCES = {"deg": 0.5, "m": 0.001, "cm": 0.1, "mm": 1.0}
"""By the unit that ends an axis's name. Many rotators report whole degrees."""


class PositionerSettings(Settings):
    """`[positioners.NAME]`: how to reach one positioner, and how far and how exactly it may move."""

    driver: DriverName
    """`rotctld`, `manual`, or `FILE.py:CLASS`."""
    resource: str | None = Field(default=None, min_length=1)
    limits: dict[str, tuple[float, float]] = Field(default_factory=dict)
    """The lowest and highest value of each axis. They can only narrow the positioner's own."""
    zero: dict[str, float] = Field(default_factory=dict)
    """What the device reads where irsctl counts 0."""
    reverse: Annotated[tuple[str, ...], OneOrList] = ()
    """The axes on which the device counts the other way."""
    settle_s: float = Field(default=0.0, ge=0, le=3600)
    """The wait after each move, for the mast to stop swaying."""
    tolerance: dict[str, Annotated[float, Field(gt=0)]] = Field(default_factory=dict)
    """How far from its target each axis may come to rest."""
    timeout_s: float = Field(default=5.0, ge=0.01, le=600)
    """How long a reply may take, and how long an axis may stand still short of its target."""
    move_timeout_s: float = Field(default=300.0, ge=0.01, le=86_400)
    options: dict[str, Any] = Field(default_factory=dict)
    """For a lab's own driver."""

    @field_validator("limits")
    @classmethod
    def _limits_rise(cls, limits: dict[str, tuple[float, float]]) -> dict[str, tuple[float, float]]:
        for axis, (low, high) in limits.items():
            if low > high:
                raise ValueError(f"{axis} must be [lowest, highest], not [{low:g}, {high:g}]")
        return limits

    def tolerance_of(self, axis: str, defaults: Mapping[str, float] | None = None) -> float:
        """An axis's tolerance: the lab file's, or else the driver's default, or else its unit's."""
        return self.tolerance.get(axis) or (defaults or {}).get(axis) or DEFAULT_TOLERANCES[axis.rpartition("_")[2]]

    def to_device(self, axis: str, value: float) -> float:
        """What the device reads where irsctl counts `value`."""
        return _tidy(self.zero.get(axis, 0.0) + (-value if axis in self.reverse else value))

    def from_device(self, axis: str, reading: float) -> float:
        """What irsctl counts where the device gives this reading."""
        value = reading - self.zero.get(axis, 0.0)
        return _tidy(-value if axis in self.reverse else value)

    def limits_from_device(self, limits: Mapping[str, tuple[float, float]]) -> dict[str, tuple[float, float]]:
        """A device's own limits, as irsctl counts."""
        ends = {axis: [self.from_device(axis, float(end)) for end in limits[axis]] for axis in limits}
        return {axis: (high, low) if axis in self.reverse else (low, high) for axis, (low, high) in ends.items()}


def _tidy(value: float) -> float:
    """A sum without its rounding error or a minus before 0, so that 187.7 - 180 is 7.7."""
    return round(value, 12) + 0.0
