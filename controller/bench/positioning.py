"""Moving a lab's positioners, and knowing where they are."""

import math
from collections.abc import Mapping

from controller.bench.devices import DevicePool
from controller.lab.lab import Lab
from controller.model.errors import InputError
from drivers.positioners.registry import stated_axes

_SAME_PLACE = 0.05
"""In an axis's own unit. An axis that reads back further than this from where it stopped has been moved."""


def axes_of(lab: Lab) -> dict[str, str]:
    """Each axis, with the name of the positioner that has it."""
    return {axis: name for name, settings in lab.settings.positioners.items() for axis in stated_axes(settings)}


def check_position(lab: Lab, position: Mapping[str, float]) -> None:
    """Refuse an axis that the lab lacks, or a value past its stated limits. No device is touched."""
    axes = axes_of(lab)
    for axis, value in position.items():
        if axis not in axes:
            add = 'add a table such as [positioners.arm], with driver = "manual" to move it by hand, or "rotctld"'
            advice = f"its axes are {', '.join(axes)}" if axes else add
            raise InputError(f"{lab.path} has no positioner with the axis {axis!r}; {advice}")
        low, high = stated_axes(lab.settings.positioners[axes[axis]])[axis]
        if not (math.isfinite(value) and low <= value <= high):
            raise InputError(
                f"{axis} = {value:g} is outside {low:g} to {high:g}, the limits of [positioners.{axes[axis]}]"
            )


class Positioning:
    """All of a bench's axes as one."""

    def __init__(self, devices: DevicePool) -> None:
        self._devices = devices
        self._axes = axes_of(devices.lab)
        self._reached: dict[str, float] = {}
        """The targets of the last moves that ended well."""
        self.position: dict[str, float] = {}
        """As read back, for each axis that has been moved."""
        self.moving = False
        """A move has begun and not ended, so a fault now may be the positioner's."""
        self._in_doubt = False

    def move_to(self, position: Mapping[str, float]) -> None:
        """Move the axes that are not there yet, one positioner after another."""
        if self._in_doubt:
            self._look_again()
        for name in dict.fromkeys(self._axes[axis] for axis in position):
            own = {axis: value for axis, value in position.items() if self._axes[axis] == name}
            if all(self._reached.get(axis) == value for axis, value in own.items()):
                continue
            self.moving = True
            self._reached = {axis: value for axis, value in self._reached.items() if axis not in own}
            read_back = self._devices.positioner(name).move_to(own)
            self.position = self.position | {axis: read_back[axis] for axis in own}
            self._reached |= own
            self.moving = False

    def doubt(self) -> None:
        """After a fault: an axis that is no longer where it stopped will be moved anew."""
        self._in_doubt = True

    def _look_again(self) -> None:
        self.moving = True
        for axis in list(self._reached):
            now = self._devices.positioner(self._axes[axis]).position().get(axis, math.inf)
            if abs(now - self.position[axis]) > _SAME_PLACE:
                del self._reached[axis]
        self.moving = self._in_doubt = False
