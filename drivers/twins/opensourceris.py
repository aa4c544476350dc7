"""The twin of an OpenSourceRIS panel. It follows the firmware's receiver byte by byte, silences included."""

import re
import string
import threading
import time
from bisect import insort
from collections.abc import Callable

import numpy as np

from drivers.boards.settings import PanelSettings
from drivers.twins.scene import Scene
from drivers.twins.serial_twin import SerialTwin

_SIDE = 16
_BYTE_S = 10 / 115_200
_USB_LATENCY_S = 0.016
_SHIFT_S = 100e-6
_CLEARED_AFTER_S = 0.43
_BOOT_S = 0.53
_KEY_CHANGE_S = 3.0
_BUFFER_BYTES = 128
_ALLOWED = {"!": string.ascii_uppercase + string.digits + "-=\n", "?": string.ascii_uppercase + "\n"}


class PanelFirmware:
    """A model of an OpenSourceRIS panel's firmware.

    `latch(time_s, pattern)` gets the 256-bit number, and `say(time_s, text)` each reply as it ends.

    The receiver goes on queueing bytes during a reply. The reply's end makes it idle but leaves that queue, which then
    spoils the next line.
    """

    def __init__(
        self, latch: Callable[[float, int], None], say: Callable[[float, bytes], None], version: str = "1.1"
    ) -> None:
        self._latch = latch
        self._say = say
        self._version = version
        self._pattern = 0
        self._queue = ""
        self._started_by = self._answering = ""  # ! or ?, or empty for none
        self._wire_free_s = self._replying_until_s = self._deaf_until_s = -np.inf

    def receive(self, data: bytes, written_s: float) -> None:
        start_s = max(written_s, self._wire_free_s)
        for count, character in enumerate(data.upper().decode("latin-1"), 1):
            now_s = self._wire_free_s = start_s + count * _BYTE_S
            if self._answering and now_s >= self._replying_until_s:
                if self._started_by == self._answering:
                    self._started_by = ""
                self._answering = ""
            if now_s >= self._deaf_until_s:
                self._take(character, now_s)

    def boot(self, now_s: float, cleared_after_s: float = 0.0) -> None:
        self._pattern = 0
        self._drop_line()
        self._latch(max(now_s + cleared_after_s, self._wire_free_s + 2 * _SHIFT_S), 0)
        number = "0" if self._version == "1.0" else "  0"
        self._reply(
            now_s + _BOOT_S,
            f"\nOpen Source RIS\nFirmware version: {self._version}\nSerial no.: {number}\n"
            "Row count: 16\nColumn count: 16\n\n#READY!",
        )
        self._deaf_until_s = self._replying_until_s

    def _take(self, character: str, now_s: float) -> None:
        if len(self._queue) >= _BUFFER_BYTES:
            self._drop_line()
        elif not self._started_by and character in _ALLOWED:
            self._started_by = character
        elif character not in _ALLOWED.get(self._started_by, ""):
            self._drop_line()
        else:
            self._queue += character
            if character == "\n" and self._started_by != self._answering:
                line, self._queue = self._started_by + self._queue[:-1], ""
                self._execute(line, max(now_s, self._replying_until_s))

    def _drop_line(self) -> None:
        self._started_by = self._queue = ""

    def _execute(self, line: str, now_s: float) -> None:
        if re.fullmatch("!0X[0-9A-F]{64}", line):
            self._pattern = int(line[3:], 16)
            self._latch(now_s + _SHIFT_S, self._pattern)
            self._reply(now_s + _SHIFT_S, "#OK")
        elif line == "?PATTERN":
            self._reply(now_s, f"#0X{self._pattern:064X}")
        elif line == "?VEXT":
            self._reply(now_s, "#12.00 V")
        elif re.fullmatch("!BT-KEY=[0-9]{6}", line):
            self._reply(now_s + _KEY_CHANGE_S, "#OK")
        elif line == "?SERIALNO" and self._version != "1.0":
            self._reply(now_s, "#SerNo:   0")
        elif line == "!RESET" and self._version != "1.0":
            self.boot(now_s, _CLEARED_AFTER_S)
        else:
            self._drop_line()

    def _reply(self, now_s: float, text: str) -> None:
        self._answering = self._started_by
        self._replying_until_s = now_s + (len(text) + 1) * _BYTE_S
        self._say(self._replying_until_s, text.encode() + b"\n")


class TiledSurface:
    """Holds each panel's latch back until it is due, so that the scene hears of them all in order."""

    def __init__(self, columns: int, scene: Scene) -> None:
        self.columns = columns
        self._scene = scene
        self._lock = threading.Lock()
        self._pending: list[tuple[float, int, list[int]]] = []
        scene.follow(self._catch_up)

    def latch(self, time_s: float, pattern: int, elements: list[int]) -> None:
        self._catch_up(time.perf_counter())
        with self._lock:
            insort(self._pending, (time_s, pattern, elements))

    def _catch_up(self, time_s: float) -> None:
        with self._lock:
            while self._pending and self._pending[0][0] <= time_s:
                latched_s, pattern, elements = self._pending.pop(0)
                codes = np.array([digit == "1" for digit in f"{pattern:0256b}"], np.uint8)
                self._scene.latch(latched_s, codes, elements=elements)


class OpenSourceRisTwin(SerialTwin):
    """A simulated OpenSourceRIS panel."""

    def __init__(self, panel: PanelSettings, surface: TiledSurface, version: str = "1.1") -> None:
        elements = [_mounted(panel, *divmod(element, _SIDE), surface.columns) for element in range(_SIDE**2)]
        self._firmware = PanelFirmware(
            lambda time_s, pattern: surface.latch(time_s, pattern, elements),
            lambda time_s, reply: self._say(time_s + _USB_LATENCY_S, reply),
            version,
        )
        super().__init__()

    def _hear(self, data: bytes, now_s: float) -> None:
        self._firmware.receive(data, now_s)

    def _power_cycle(self, now_s: float) -> None:
        self._firmware.boot(now_s)


def _mounted(panel: PanelSettings, row: int, column: int, surface_columns: int) -> int:
    """The surface's number for the element that the panel knows by this row and column."""
    if panel.mirror:
        column = _SIDE - 1 - column
    for _ in range(panel.rotation // 90):
        row, column = column, _SIDE - 1 - row
    return (panel.offset[0] + row) * surface_columns + panel.offset[1] + column
