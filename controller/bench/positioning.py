"""Moving a lab's positioners, and knowing where they are."""

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping

from controller.bench.devices import DevicePool
from controller.lab.lab import Lab
from controller.model.errors import InputError
from drivers.errors import DeviceError, LastingError
from drivers.positioners.interface import zero_advice
from drivers.positioners.registry import stated_axes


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
        settings = lab.settings.positioners[axes[axis]]
        low, high = stated_axes(settings)[axis]
        if not (math.isfinite(value) and low <= value <= high):
            advice = "" if settings.limits.get(axis) == (low, high) else f". {zero_advice(axis)}"
            raise InputError(
                f"{axis} = {value:g} is outside {low:g} to {high:g}, the limits of [positioners.{axes[axis]}]{advice}"
            )


class Positioning:
    """All of a bench's axes as one. `check_stop` is called throughout a move, and ends it by raising."""

    def __init__(self, devices: DevicePool, check_stop: Callable[[], None] = lambda: None) -> None:
        self._devices = devices
        self._check_stop = check_stop
        self._axes = axes_of(devices.lab)
        self._reached: dict[str, float] = {}
        """The targets of the last moves that ended well."""
        self._unmoved: dict[str, float] = {}
        """Where the other axes of those positioners were found."""
        self.position: dict[str, float] = {}
        """As last read back, for each axis that has been moved; NaN if its positioner cannot tell."""
        self.moving = False
        """A positioner is at work, so a fault now may be its own."""
        self._in_doubt = False
        self._halted_by: str | None = None

    def move_to(self, position: Mapping[str, float]) -> None:
        """Move the axes that are not there yet, one positioner after another."""
        with self._at_work():
            if self._in_doubt:
                self._look_again()
            for name in dict.fromkeys(self._axes[axis] for axis in position):
                own = {axis: value for axis, value in position.items() if self._axes[axis] == name}
                if any(self._reached.get(axis) != value for axis, value in own.items()):
                    self._move(name, own)

    def confirm(self) -> None:
        """Read the positioners back, and refuse the last reading if an axis has left its place.

        An axis that irsctl had moved is a passing fault, and will be moved anew. No other is put back.
        """
        with self._at_work():
            for name in dict.fromkeys(self._axes[axis] for axis in self._reached):
                if self._devices.positioner(name).reads_back:
                    self._confirm(name)

    def doubt(self) -> None:
        """Have the next move check every axis, and move anew one that a fault has left off its target."""
        self._in_doubt = True

    def release(self) -> None:
        """Allow moves again after a stall or the like, because a new position has been asked for."""
        if self._halted_by:
            self._halted_by, self._in_doubt = None, True
            self._unmoved.clear()

    @contextlib.contextmanager
    def _at_work(self) -> Iterator[None]:
        """A block that uses the positioners. After a lasting fault in one, all are refused until `release`."""
        if self._halted_by:
            raise LastingError(f"nothing moves until a position is asked for anew, since {self._halted_by}")
        self.moving = True
        try:
            yield
        except LastingError as error:
            self._halted_by = str(error)
            raise
        self.moving = False

    def _move(self, name: str, target: dict[str, float]) -> None:
        positioner = self._devices.positioner(name)
        for axis in target:
            self._reached.pop(axis, None)
            self._unmoved.pop(axis, None)
        found = positioner.move_to(target, self._check_stop)
        self._reached |= target
        self._unmoved = {axis: value for axis, value in found.items() if axis not in self._reached} | self._unmoved
        self.position = self.position | {axis: found[axis] if positioner.reads_back else math.nan for axis in target}

    def _confirm(self, name: str) -> None:
        positioner = self._devices.positioner(name)
        found = positioner.position()
        for axis, place in (self._unmoved | self._reached).items():
            if axis in found and abs(found[axis] - place) > positioner.tolerance_of(axis):
                positioner.make_safe()
                fault = DeviceError if axis in self._reached else LastingError
                raise fault(
                    f"[positioners.{name}] went from {axis} = {place:g} to {found[axis]:g} by itself, so the reading "
                    "was dropped. Check that nothing else moves it; if its reading only wavers, raise its tolerance."
                )
        self.position = self.position | {axis: value for axis, value in found.items() if axis in self._reached}

    def _look_again(self) -> None:
        for axis, target in list(self._reached.items()):
            positioner = self._devices.positioner(self._axes[axis])
            if abs(positioner.position().get(axis, math.inf) - target) > positioner.tolerance_of(axis):
                del self._reached[axis]
        self._in_doubt = False
