"""A `[positioners.NAME]` table of a lab file."""

from typing import Annotated, Any

from pydantic import Field, field_validator

from drivers.own_class import DriverName
from drivers.settings import Settings

DEFAULT_TOLERANCES = {"deg": 0.5, "m": 0.001, "cm": 0.1, "mm": 1.0}
"""By the unit that ends an axis's name. Many rotators report whole degrees."""


class PositionerSettings(Settings):
    """`[positioners.NAME]`."""

    driver: DriverName
    """`rotctld`, `manual`, or `FILE.py:CLASS`."""
    resource: str | None = Field(default=None, min_length=1)
    limits: dict[str, tuple[float, float]] = Field(default_factory=dict)
    """The lowest and highest value of each axis. They can only narrow the positioner's own."""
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

    def tolerance_of(self, axis: str) -> float:
        return self.tolerance.get(axis) or DEFAULT_TOLERANCES[axis.rpartition("_")[2]]
