"""What the controller needs of a positioner."""

import math
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Protocol, runtime_checkable

from drivers.errors import SettingsError
from drivers.interfaces import Device

Limits = Mapping[str, tuple[float, float]]
"""The lowest and highest value of each axis. An axis's name ends in its unit, as in `azimuth_deg`."""
UNLIMITED = (-math.inf, math.inf)


@runtime_checkable
class Positioner(Device, Protocol):
    """A turntable or the like, with named axes."""

    limits: Limits
    reads_back: bool
    """Whether the positions that it gives are read from the device. If not, they are its targets."""

    def move_to(self, position: Mapping[str, float], check_stop: Callable[[], None] = ...) -> dict[str, float]:
        """Move these axes and leave the others. Returns the position as read back, once it has arrived and settled.

        A position beyond the limits is a `SettingsError`, and nothing moves. A move that fails or is interrupted is
        stopped. `check_stop` is called throughout, and ends the move by raising. A stall is a `LastingError`.
        """

    def position(self) -> dict[str, float]:
        """Where each axis is now. One that cannot be read back is missing until it has been moved.

        An axis that has left its limits, in a move or not, is stopped, and that is a `LastingError`.
        """

    def tolerance_of(self, axis: str) -> float:
        """How far from its target an axis may rest."""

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
            raise SettingsError(
                f"[positioners.{name}] {axis} = {value:g} is outside its limits, {low:g} to {high:g}. "
                + zero_advice(axis)
            )


def zero_advice(axis: str) -> str:
    """What to do about a device that does not count from where irsctl does."""
    example = 180 if axis.startswith("azimuth") else 10
    return (
        "If the positioner counts from another place, give what it reads where irsctl is to count 0, "
        f"as in zero = {{ {axis} = {example} }}"
    )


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
                f"so not from {low:g} to {high:g}. {zero_advice(axis)}"
            )
        limits[axis] = max(low, own_low), min(high, own_high)
    return limits
