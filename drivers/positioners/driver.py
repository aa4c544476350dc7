"""The base of positioner drivers, and the supervisor that gives each of them limits, waiting and a stop."""

import contextlib
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from types import MappingProxyType
from typing import Any

from drivers.deadlines import is_within_call
from drivers.errors import DeviceError, LastingError
from drivers.own_class import own_faults
from drivers.positioners.interface import Limits, check_limits, narrowed
from drivers.positioners.settings import PositionerSettings

_FIRST_POLL_S = 0.01
_MAX_POLL_S = 0.125
_STILL_POLLS = 2
_STILL_S = 0.5  # a rotator that is near its target but not on it may only be slow to start
_SAME = 1 / 25  # of the tolerance: a reading that differs by less has not changed
_MAX_FLICKER = 2  # tolerances: readings that go to and fro within this span are those of an axis at rest
_TURN_DEG = 360


class PositionerDriver(ABC):
    """Talks to one positioner. Constructing it opens the device, and should move nothing.

    A subclass sets `limits`, and has `move` and `stop`. It needs no checks and no waiting of its own. It counts as
    its device does: the lab file's `zero` and `reverse` are applied outside it.
    """

    limits: Limits = MappingProxyType({})
    """The axes, and how far each can go. If this is empty, the lab file's `limits` name them."""
    default_tolerances: Mapping[str, float] = MappingProxyType({})
    """For axes whose steps are coarser than the usual tolerance."""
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


class _Halted(BaseException):
    """Unwinds a lab's own `move`, past any `except Exception` in it."""


class SupervisedPositioner:
    """A `Positioner` made of a driver. The driver counts as its device does, and all else as irsctl does."""

    retries = 0

    def __init__(
        self, name: str, settings: PositionerSettings, driver: PositionerDriver, limits: Limits, reads_back: bool
    ) -> None:
        self._name = name
        self._settings = settings
        self._driver = driver
        self._reached: dict[str, float] = {}  # the targets of the moves that ended well
        self._least_excess: dict[str, float] = {}  # how near each axis has been to lying within its limits
        self.reads_back = reads_back
        self.identity = str(driver.identity or settings.driver)
        self.limits: Limits = narrowed(name, settings.limits_from_device(driver.limits) or limits, limits)

    def move_to(self, position: Mapping[str, float], check_stop: Callable[[], None] = lambda: None) -> dict[str, float]:
        check_limits(self._name, self.limits, position)
        target = {axis: float(value) for axis, value in position.items()}
        if self._is_at(target):
            return self.position()
        for axis in target:
            self._reached.pop(axis, None)
        check_stop()
        with self._stopped_on_failure():
            with self._watching_own_polls(target), own_faults(self._settings.driver):
                self._driver.move({axis: self._settings.to_device(axis, value) for axis, value in target.items()})
            self._await_arrival(target, check_stop)
            self._settle(check_stop)
            if (found := self._read()) is not None and not self._near(found, target):
                raise DeviceError(
                    self._says(f"moved on to {described(found)} after it had reached {described(target)}")
                )
        self._reached |= target
        return found or dict(self._reached)

    def position(self) -> dict[str, float]:
        return self._read() or dict(self._reached)

    def tolerance_of(self, axis: str) -> float:
        return self._settings.tolerance_of(axis, self._driver.default_tolerances)

    def make_safe(self) -> None:
        with own_faults(self._settings.driver):
            self._driver.stop()

    def close(self) -> None:
        with contextlib.suppress(Exception):
            self._driver.close()

    @contextlib.contextmanager
    def _stopped_on_failure(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            with contextlib.suppress(Exception):  # the first fault is the one to tell, and the bench stops it again
                self.make_safe()
            raise

    @contextlib.contextmanager
    def _watching_own_polls(self, target: Mapping[str, float]) -> Iterator[None]:
        """End a lab's own `move` that waits by calling its `read`, if that shows a stall or a limit passed.

        Nothing else can watch such a move, since few devices take two commands at once.
        """
        read, faults = self._driver.read, list[LastingError]()
        spans: dict[str, tuple[float, float]] = {}
        changed_s = time.perf_counter()

        def check(found: Mapping[str, float]) -> None:
            nonlocal spans, changed_s
            self._check_within_limits(found)
            wider = self._widened(spans, found) or {axis: (value, value) for axis, value in found.items()}
            if wider != spans:
                spans, changed_s = wider, time.perf_counter()
            elif not self._near(found, target) and time.perf_counter() - changed_s > self._settings.timeout_s:
                raise self._stall(found, target)

        def watched_read() -> Mapping[str, float] | None:
            given = read()
            if is_within_call():  # and not in a thread of the class's own
                try:
                    if found := self._as_position(given):
                        check(found)
                except LastingError as fault:
                    faults.append(fault)
                if faults:
                    raise _Halted
            return given

        self._driver.read = watched_read  # type: ignore[method-assign]
        try:
            with contextlib.suppress(_Halted):
                yield
        finally:
            self._driver.read = read  # type: ignore[method-assign]
        if faults:
            raise faults[0]

    def _is_at(self, target: Mapping[str, float]) -> bool:
        if any(self._reached.get(axis) != value for axis, value in target.items()):
            return False
        return self._near(self.position(), target)

    def _near(self, found: Mapping[str, float], target: Mapping[str, float], share: float = 1.0) -> bool:
        """Whether every axis of the target is within this share of its tolerance."""
        return all(abs(found[axis] - target[axis]) <= share * self.tolerance_of(axis) for axis in target)

    def _await_arrival(self, target: Mapping[str, float], check_stop: Callable[[], None]) -> None:
        """Poll until the position is within tolerance and has stopped changing, since nothing announces arrival."""
        if (found := self._read()) is None:
            return
        spans = {axis: (value, value) for axis, value in found.items()}
        began_s = changed_s = time.perf_counter()
        still_polls = 0
        while True:
            time.sleep(min(_FIRST_POLL_S + (time.perf_counter() - began_s) / 10, _MAX_POLL_S))
            check_stop()
            asked_s = time.perf_counter()
            found = self._read() or found
            still_polls += 1
            if (wider := self._widened(spans, found)) != spans:
                spans, changed_s, still_polls = wider, time.perf_counter(), 0
            if still_polls >= _STILL_POLLS and self._near(found, target):
                if self._near(found, target, _SAME) or asked_s - changed_s >= _STILL_S:
                    return
            elif still_polls >= _STILL_POLLS and asked_s - changed_s > self._settings.timeout_s:
                raise self._stall(found, target)
            if asked_s - began_s > self._settings.move_timeout_s:
                raise LastingError(
                    self._says(
                        f"has not come to rest at {described(target)} within move_timeout_s = "
                        f"{self._settings.move_timeout_s:g}; it is at {described(found)}"
                    )
                )

    def _widened(self, spans: Limits, found: Mapping[str, float]) -> dict[str, tuple[float, float]]:
        """The span of each axis's latest readings, with this one. It grows while the axis moves, however slowly."""
        wider = dict(spans)
        for axis, (low, high) in spans.items():
            value, tolerance = found[axis], self.tolerance_of(axis)
            if not low - _SAME * tolerance <= value <= high + _SAME * tolerance:
                low, high = min(low, value), max(high, value)
                wider[axis] = (low, high) if high - low <= _MAX_FLICKER * tolerance else (value, value)
        return wider

    def _stall(self, found: Mapping[str, float], target: Mapping[str, float]) -> LastingError:
        for axis, value in target.items():
            if axis.endswith("_deg") and abs(abs(found[axis] - value) - _TURN_DEG) <= self.tolerance_of(axis):
                return LastingError(
                    self._says(
                        f"stands at {described(found)}, a whole turn from {described(target)}: it counts angles in "
                        "another range. Check its cables. Give zero and limits that keep within that range"
                    )
                )
        return LastingError(
            self._says(
                f"stands at {described(found)}, short of {described(target)}. Check that it is powered and free to "
                "move, and that nobody stopped it; if it can come no closer, raise its tolerance"
            )
        )

    def _settle(self, check_stop: Callable[[], None]) -> None:
        """Wait for `settle_s`, and watch the limits meanwhile."""
        end_s = time.perf_counter() + self._settings.settle_s
        while (left_s := end_s - time.perf_counter()) > 0:
            time.sleep(min(left_s, _MAX_POLL_S))
            check_stop()
            self._read()

    def _read(self) -> dict[str, float] | None:
        """Where every axis is, or None if the device cannot tell. An axis that has left its limits is stopped."""
        with own_faults(self._settings.driver):
            given = self._driver.read()
        if given is None:
            self.reads_back = False
            return None
        if not (found := self._as_position(given)):
            axes = ", ".join(self.limits)
            raise DeviceError(self._says(f"gave its position as {given!r}, not as a number for each of {axes}"))
        with self._stopped_on_failure():
            self._check_within_limits(found)
        return found

    def _as_position(self, given: Any) -> dict[str, float]:
        """What a driver's `read` gave, as irsctl counts. It is empty unless every axis has a number."""
        try:
            found = {axis: self._settings.from_device(axis, float(given[axis])) for axis in self.limits}
        except (LookupError, TypeError, ValueError):
            return {}
        return found if all(map(math.isfinite, found.values())) else {}

    def _check_within_limits(self, found: Mapping[str, float]) -> None:
        """Refuse an axis that goes out of its limits. One that was parked outside them may only come nearer."""
        for axis, (low, high) in self.limits.items():
            excess = max(low - found[axis], found[axis] - high, 0.0)
            self._least_excess[axis] = min(excess, self._least_excess.get(axis, math.inf))
            if excess > self._least_excess[axis] + self.tolerance_of(axis):
                self._least_excess.clear()
                raise LastingError(
                    self._says(
                        f"went to {axis} = {found[axis]:g}, beyond its limits of {low:g} to {high:g}, and was told to "
                        "stop. Check its cables. It may have been turned by hand, be wired to run the other way, or "
                        "be going the long way round, for which see the key zero"
                    )
                )

    def _says(self, cause: str) -> str:
        return f"[positioners.{self._name}] {cause}."


def described(position: Mapping[str, float]) -> str:
    """A position as text for a message, such as `azimuth_deg = 10, elevation_deg = 0`."""
    return ", ".join(f"{axis} = {value:g}" for axis, value in position.items())
