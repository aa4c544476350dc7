"""What the controller needs of a positioner."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Protocol, runtime_checkable

from drivers.errors import SettingsError
from drivers.interfaces import Device

Limits = Mapping[str, tuple[float, float]]
"""The lowest and highest value of each axis. An axis's name ends in its unit, as in `azimuth_deg`."""
UNLIMITED = (-math.inf, math.inf)


@runtime_checkable
class Positioner(Device, Protocol):
    limits: Limits

    def move_to(self, position: Mapping[str, float]) -> dict[str, float]:
        """Move these axes and leave the others. Returns the position as read back, once it has arrived and settled.

        A position beyond the limits is a `SettingsError`, and nothing moves. A move that fails or is interrupted is
        stopped.
        """

    def position(self) -> dict[str, float]:
        """Where each axis is now. One that cannot be read back is missing until it has been moved."""

    def make_safe(self) -> None:
        """Stop moving."""


def check_limits(name: str, limits: Limits, position: Mapping[str, float]) -> None:
    """Raise `SettingsError` unless the positioner of this name and these limits can go to the position."""
    for axis, value in position.items():
        if axis not in limits:
            raise SettingsError(f"[positioners.{name}] has no axis {axis}; it has {', '.join(limits)}")
        if not isinstance(value, Real) or not math.isfinite(value):
            raise SettingsError(f"[positioners.{name}] {axis} must be a finite number, not {value!r}")
        low, high = limits[axis]
        if not low <= float(value) <= high:
            raise SettingsError(f"[positioners.{name}] {axis} = {value:g} is outside its limits, {low:g} to {high:g}")


def narrowed(name: str, own: Limits, stated: Limits) -> dict[str, tuple[float, float]]:
    """A positioner's own limits, within those that the lab file states."""
    limits = dict(own)
    for axis, (low, high) in stated.items():
        if axis not in own:
            raise SettingsError(f"[positioners.{name}] limits: there is no axis {axis}; there are {', '.join(own)}")
        own_low, own_high = own[axis]
        if low > own_high or high < own_low:
            raise SettingsError(
                f"[positioners.{name}] limits: {axis} can only go from {own_low:g} to {own_high:g}, "
                f"so not from {low:g} to {high:g}"
            )
        limits[axis] = max(low, own_low), min(high, own_high)
    return limits
