"""The base of positioner drivers, and the supervisor that gives each of them limits, waiting and a stop."""

import contextlib
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Mapping
from types import MappingProxyType

from drivers.errors import DeviceError
from drivers.own_class import own_faults
from drivers.positioners.interface import Limits, check_limits, narrowed
from drivers.positioners.settings import PositionerSettings

_FIRST_POLL_S = 0.01
_LONGEST_POLL_S = 0.2
_STILL_POLLS = 2
_STILL_S = 0.5  # a rotator that is near its target but not on it may only be slow to start
_SAME = 1 / 25  # of the tolerance: a reading that differs by less has not changed


class PositionerDriver(ABC):
    """Talks to one positioner. Constructing it opens the device, and should move nothing.

    A subclass sets `limits`, and has `move` and `stop`. It needs no checks and no waiting of its own.
    """

    limits: Limits = MappingProxyType({})
    """The axes, and how far each can go. If this is empty, the lab file's `limits` name them."""
    identity = ""

    def __init__(self, settings: PositionerSettings) -> None:
        self.settings = settings

    @abstractmethod
    def move(self, position: dict[str, float]) -> None:
        """Send these axes on their way, and leave the others. Without `read`, return only when they have arrived."""

    @abstractmethod
    def stop(self) -> None:
        """Halt every axis. This is called on every exit, also in the middle of a `move` that was interrupted."""

    def read(self) -> Mapping[str, float] | None:
        """Where every axis is now; None if the device cannot tell."""
        return None

    def close(self) -> None:  # noqa: B027
        """Release the port."""


class SupervisedPositioner:
    """A `Positioner` made of a driver."""

    retries = 0

    def __init__(self, name: str, settings: PositionerSettings, driver: PositionerDriver, limits: Limits) -> None:
        self._name = name
        self._settings = settings
        self._driver = driver
        self._reached: dict[str, float] = {}  # the targets of the moves that ended well
        self.identity = str(driver.identity or settings.driver)
        self.limits: Limits = narrowed(name, driver.limits or limits, limits)

    def move_to(self, position: Mapping[str, float]) -> dict[str, float]:
        check_limits(self._name, self.limits, position)
        target = {axis: float(value) for axis, value in position.items()}
        if self._is_at(target):
            return self.position()
        for axis in target:
            self._reached.pop(axis, None)
        try:
            with own_faults(self._settings.driver):
                self._driver.move(dict(target))
            self._await_arrival(target)
            time.sleep(self._settings.settle_s)
            if (found := self._read()) is not None and not self._near(found, target):
                raise self._failure(f"moved on to {described(found)} after it had reached {described(target)}")
        except BaseException:
            with contextlib.suppress(Exception):  # the first fault is the one to tell, and the bench stops it again
                self.make_safe()
            raise
        self._reached |= target
        return found or dict(self._reached)

    def position(self) -> dict[str, float]:
        return self._read() or dict(self._reached)

    def make_safe(self) -> None:
        with own_faults(self._settings.driver):
            self._driver.stop()

    def close(self) -> None:
        with contextlib.suppress(Exception):
            self._driver.close()

    def _is_at(self, target: Mapping[str, float]) -> bool:
        if any(self._reached.get(axis) != value for axis, value in target.items()):
            return False
        return self._near(self.position(), target)

    def _near(self, found: Mapping[str, float], target: Mapping[str, float], share: float = 1.0) -> bool:
        """Whether every axis of the target is within this share of its tolerance."""
        return all(abs(found[axis] - target[axis]) <= share * self._settings.tolerance_of(axis) for axis in target)

    def _await_arrival(self, target: Mapping[str, float]) -> None:
        """Nothing announces arrival, so poll until the position is within tolerance and has stopped changing."""
        if (resting := self._read()) is None:
            return
        began_s = changed_s = time.perf_counter()
        still_polls = 0
        while True:
            time.sleep(min(_FIRST_POLL_S + (time.perf_counter() - began_s) / 10, _LONGEST_POLL_S))
            asked_s = time.perf_counter()
            found = self._read() or resting
            still_polls += 1
            if not self._near(found, resting, _SAME):
                resting, changed_s, still_polls = found, time.perf_counter(), 0
            if still_polls >= _STILL_POLLS and self._near(found, target):
                if self._near(found, target, _SAME) or asked_s - changed_s >= _STILL_S:
                    return
            elif still_polls >= _STILL_POLLS and asked_s - changed_s > self._settings.timeout_s:
                raise self._failure(
                    f"stands at {described(found)}, short of {described(target)}. Check that it is powered and free "
                    "to move; if it can come no closer, raise its tolerance"
                )
            if asked_s - began_s > self._settings.move_timeout_s:
                raise self._failure(
                    f"has not come to rest at {described(target)} within move_timeout_s = "
                    f"{self._settings.move_timeout_s:g}; it is at {described(found)}"
                )

    def _read(self) -> dict[str, float] | None:
        with own_faults(self._settings.driver):
            given = self._driver.read()
        if given is None:
            return None
        with contextlib.suppress(LookupError, TypeError, ValueError):
            found = {axis: float(given[axis]) for axis in self.limits}
            if all(map(math.isfinite, found.values())):
                return found
        raise self._failure(f"gave its position as {given!r}, not as a number for each of {', '.join(self.limits)}")

    def _failure(self, cause: str) -> DeviceError:
        return DeviceError(f"[positioners.{self._name}] {cause}.")


def described(position: Mapping[str, float]) -> str:
    return ", ".join(f"{axis} = {value:g}" for axis, value in position.items())
