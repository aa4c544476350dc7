"""The twins of positioners: rotctld on its own protocol, and a stand-in for a person or a lab's own class."""

import json
import math
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Mapping

from drivers.interfaces import SIMULATED_MARK
from drivers.own_class import STAND_IN
from drivers.positioners.interface import Limits
from drivers.positioners.registry import check_positioner, stated_axes
from drivers.positioners.settings import PositionerSettings
from drivers.twins.scene import Scene
from drivers.twins.server import LOOPBACK, TwinServer, Wire

_WIDEST_DEG = 720.0


class PositionerTwin(TwinServer, ABC):
    """Axes that start as near 0 as their limits allow, and that carry on moving when their client has gone.

    It counts as irsctl does, except on the wire, where the `zero` and `reverse` of `settings` apply.
    """

    move_s = 0.02
    """How long any move takes. It is short, so that a rehearsal does not wait for motors."""

    def __init__(self, limits: Limits, scene: Scene, settings: PositionerSettings | None = None) -> None:
        self._limits = limits
        self._settings = settings or PositionerSettings(driver="rotctld")
        self._scene = scene
        self._lock = threading.RLock()
        self._origin = self._target = {axis: min(max(0.0, low), high) for axis, (low, high) in limits.items()}
        self._started_s = -math.inf
        self._told: dict[str, float] | None = None  # until the first move, things stand where the geometry has them
        super().__init__(self._converse, self._stop)

    @property
    def moving(self) -> bool:
        with self._lock:
            return self.position() != self._target

    def position(self) -> dict[str, float]:
        """Where the axes are now, which the scene is told too."""
        with self._lock:
            share = (time.perf_counter() - self._started_s) / self.move_s
            now = dict(self._target)
            if share < 1:
                now = {axis: origin + share * (now[axis] - origin) for axis, origin in self._origin.items()}
            if self._told is not None and now != self._told:
                self._told = now
                self._scene.move(now)
            return dict(now)

    @abstractmethod
    def _answer(self, line: str) -> str: ...

    def _reading(self) -> dict[str, float]:
        return {axis: self._settings.to_device(axis, value) for axis, value in self.position().items()}

    def _meant(self, target: Mapping[str, float]) -> dict[str, float]:
        return {axis: self._settings.from_device(axis, value) for axis, value in target.items()}

    def _go(self, target: Mapping[str, float]) -> None:
        with self._lock:
            self._origin, self._started_s = self.position(), time.perf_counter()
            self._target = self._target | dict(target)
            self._told = {}

    def _stop(self) -> None:
        with self._lock:
            self._origin = self._target = self.position()

    def _converse(self, wire: Wire) -> None:
        unread = b""
        while True:
            *lines, unread = (unread + wire.receive()).split(b"\n")
            for line in lines:
                if reply := self._answer(line.decode("ascii", "replace").strip()):
                    wire.send(reply.encode())


class RotctldTwin(PositionerTwin):
    """Hamlib 4.5's extended protocol, as far as the driver uses it. Like rotctld, it ignores what it does not know."""

    def __init__(self, limits: Limits, scene: Scene, settings: PositionerSettings | None = None) -> None:
        finite = {axis: (max(low, -_WIDEST_DEG), min(high, _WIDEST_DEG)) for axis, (low, high) in limits.items()}
        super().__init__(finite, scene, settings)

    def _answer(self, line: str) -> str:
        match line.split():
            case ["+_"]:
                return f"get_info:\nInfo: {SIMULATED_MARK} rotator\nRPRT 0\n"
            case ["+\\dump_state"]:
                ranges = ""
                for label, (axis, ends) in zip(("Azimuth", "Elevation"), self._limits.items(), strict=True):
                    low, high = sorted(self._settings.to_device(axis, end) for end in ends)
                    ranges += f"Minimum {label}: {low:f}\nMaximum {label}: {high:f}\n"
                return (
                    f"dump_state:\nrotctld Protocol Ver: 1\nRotor Model: 1\n{ranges}"
                    "South Zero: 0\nrot_type=AzEl\ndone\nRPRT 0\n"
                )
            case ["+p"]:
                return "get_pos:\nAzimuth: {azimuth_deg:.2f}\nElevation: {elevation_deg:.2f}\nRPRT 0\n".format(
                    **self._reading()
                )
            case ["+P", azimuth, elevation]:
                return f"set_pos: {azimuth} {elevation}\nRPRT {self._set_position(azimuth, elevation)}\n"
            case ["+S"]:
                self._stop()
                return "stop:\nRPRT 0\n"
        return ""

    def _set_position(self, azimuth: str, elevation: str) -> int:
        try:
            target = self._meant({"azimuth_deg": float(azimuth), "elevation_deg": float(elevation)})
        except ValueError:
            return -1
        if not all(low <= target[axis] <= high for axis, (low, high) in self._limits.items()):
            return -1
        self._go(target)
        return 0


class StandInTwin(PositionerTwin):
    """The twin that a dry run's stand-in driver talks to, in lines of JSON."""

    def _answer(self, line: str) -> str:
        command, _, argument = line.partition(" ")
        if command == "identify":
            return json.dumps({"identity": SIMULATED_MARK}) + "\n"
        if command == "move":
            self._go(self._meant(json.loads(argument)))
        elif command == "stop":
            self._stop()
        return json.dumps(self._reading()) + "\n"


def start_positioner_twin(
    name: str, settings: PositionerSettings, scene: Scene
) -> tuple[PositionerSettings, PositionerTwin]:
    """Start a positioner's twin, and return the settings that reach it and the twin, which the caller closes."""
    check_positioner(name, settings)
    twin: PositionerTwin
    if settings.driver == "rotctld":
        twin, scheme = RotctldTwin(stated_axes(settings), scene, settings), ""
    else:
        twin, scheme = StandInTwin(stated_axes(settings), scene, settings), STAND_IN
    return settings.model_copy(update={"resource": f"{scheme}{LOOPBACK}:{twin.port}"}), twin
