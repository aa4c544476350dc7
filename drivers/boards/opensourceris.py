"""The driver of OpenSourceRIS panels (github.com/mheinri/OpenSourceRIS), firmware 1.0 and 1.1.

The firmware answers a good line and ignores a bad one. It loses a command that arrives before its last reply has left,
and the one after a half-sent line.
"""

import contextlib
import re
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from drivers.boards.driver import BuiltinSurface, HostTimedBoard, sleep_until
from drivers.boards.panels import panel_elements, panels_of, tiled_shape
from drivers.boards.port import Port
from drivers.boards.settings import BoardSettings, PanelSettings, WiringSettings
from drivers.errors import DeviceError, SettingsError
from drivers.interfaces import BoardTiming, Codes, SurfaceLayout

SIDE = 16
BAUD = 115_200
_PITCH_M = (0.020, 0.013)
_TIMING = BoardTiming(guard_s=0.022, min_slot_s=0.027, tick_s=0.0)  # a reply takes 22.5 ms, and at worst 26.1 ms
_ATTEMPTS = 3
_MIN_PATIENCE_S = 0.06
_LONGEST_LINE = 256
_OK = re.compile(rb"#OK")
_PATTERN = re.compile(rb"#0X([0-9A-F]{64})")
_SERIAL_NUMBER = re.compile(rb"#SerNo: +([0-9]+)")
_ADVICE = "Check the panel's cable and power, and that this port is an OpenSourceRIS."


class _Panel:
    """One panel's conversation, with one command outstanding."""

    def __init__(self, panel: PanelSettings, settings: BoardSettings) -> None:
        self.retries = 0
        self.sent_s = 0.0
        self.restarted = False
        self.port = Port(panel, settings.baud or BAUD, settings.timeout_s)
        self._patience_s = max(settings.timeout_s / _ATTEMPTS, _MIN_PATIENCE_S)
        self._unread = b""
        self._in_step = False
        self._confirmed_again = False
        self._digits: bytes | None = None

    def identify(self) -> str:
        self._resynchronise()
        self._write(b"?SerialNo\n")
        found = self._await(_SERIAL_NUMBER, max(self._patience_s / 3, _MIN_PATIENCE_S))
        self.restarted = False
        self._in_step = found is not None
        return f"OpenSourceRIS, serial {found[1].decode()}" if found else "OpenSourceRIS, firmware 1.0"

    def get_ready(self) -> None:
        """Get in step with the panel, so that nothing delays the writing of the next pattern."""
        if not self._in_step:
            self._resynchronise()
        self._await(None, 0)

    def write_pattern(self, digits: bytes) -> None:
        self._digits, self._confirmed_again = digits, False
        self._write(b"!0x" + digits + b"\n")

    def confirm(self, digits: bytes) -> None:
        for attempt in range(_ATTEMPTS):
            if attempt:
                self.get_ready()
                self.write_pattern(digits)
            if self._await(_OK, self._patience_s):
                if attempt:
                    self.retries += 1
                self._in_step = True
                return
        raise self.failure("it does not confirm the pattern")

    def verify(self) -> None:
        """Ask for the pattern back. The panel answers in order, so a #OK that was still due comes before it."""
        held = self._resynchronise()
        if self._confirmed_again and self._digits is not None:
            self._confirmed_again = False
            raise self.failure("it confirmed a pattern twice, so the first #OK may have been an old one")
        if self._digits not in (None, held):
            raise self.failure("it no longer holds the pattern that was sent")

    def failure(self, cause: str) -> DeviceError:
        return DeviceError(f"Board on {self.port.name}: {cause}. {_ADVICE}")

    def _resynchronise(self) -> bytes:
        """Abort any half-sent line, and read past any late reply. Returns the pattern that the panel holds."""
        if not self._in_step:
            sleep_until(self.sent_s + _TIMING.min_slot_s)
        for _ in range(_ATTEMPTS):
            self._write(b"\r\n?Pattern\n")  # a bare line feed could complete a stale line, and apply it
            if found := self._await(_PATTERN, self._patience_s):
                self._in_step = True
                return found[1]
        raise self.failure("it does not answer ?Pattern")

    def _write(self, line: bytes) -> None:
        self._in_step = False
        self.sent_s = time.perf_counter()
        with self._connected():
            self.port.line.write(line)

    def _await(self, reply: re.Pattern[bytes] | None, patience_s: float) -> re.Match[bytes] | None:
        deadline_s = time.perf_counter() + patience_s
        while True:
            overdue = time.perf_counter() >= deadline_s
            with self._connected():
                data = self.port.line.read(self.port.line.in_waiting or int(not overdue))
            *lines, unread = (self._unread + data).split(b"\n")
            self._unread = unread[-_LONGEST_LINE:]
            self.restarted |= any(line.endswith(b"#READY!") for line in lines)
            self._confirmed_again |= reply is not _OK and any(map(_OK.fullmatch, lines))
            for line in lines:
                if reply and (found := reply.fullmatch(line)):
                    return found
            if overdue:
                return None

    @contextlib.contextmanager
    def _connected(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise self.failure(f"the connection was lost ({error})") from error


class OpenSourceRisBoard(HostTimedBoard):
    """The driver of one OpenSourceRIS panel, or of several that tile a surface."""

    def __init__(self, settings: BoardSettings, layout: SurfaceLayout) -> None:
        super().__init__(settings, layout)
        self._elements = [panel_elements(panel, SIDE, layout.columns) for panel in panels_of(settings)]
        self._panels: list[_Panel] = []
        try:
            for panel in panels_of(settings):
                self._panels.append(_Panel(panel, settings))
            self.identity = "; ".join(panel.identify() for panel in self._panels)
        except BaseException:
            self.close()
            raise

    @classmethod
    def default_timing(cls, settings: BoardSettings, layout: SurfaceLayout) -> BoardTiming:
        return _TIMING

    @classmethod
    def builtin_surface(cls, settings: BoardSettings) -> BuiltinSurface:
        panels = panels_of(settings)
        pitch_m = (_PITCH_M[1], _PITCH_M[0]) if panels[0].rotation % 180 else _PITCH_M
        return BuiltinSurface(*tiled_shape(panels, SIDE), 1, pitch_m, Path(__file__).with_suffix(".csv"))

    @classmethod
    def check(cls, settings: BoardSettings, layout: SurfaceLayout) -> None:
        super().check(settings, layout)
        if settings.wiring != WiringSettings():
            raise SettingsError("[board.wiring] is for the bridge; turn or mirror an OpenSourceRIS in [[board.panels]]")
        rows, columns = tiled_shape(panels_of(settings), SIDE)
        if (layout.rows, layout.columns, layout.bits) != (rows, columns, 1):
            raise SettingsError(
                f"[surface] has {layout.rows} × {layout.columns} elements of {layout.bits} bits, "
                f"but the OpenSourceRIS panels have {rows} × {columns} of 1 bit"
            )

    @property
    def retries(self) -> int:  # type: ignore[override]
        return sum(panel.retries for panel in self._panels)

    def send(self, codes: Codes) -> float:
        """Put a pattern on the panels, and return when the last was sent its part.

        All panels get their line before any reply is awaited, so they switch together.
        """
        digits = [_hex_digits(codes[elements]) for elements in self._elements]
        for panel in self._panels:
            panel.get_ready()
        for panel, own in zip(self._panels, digits, strict=True):
            panel.write_pattern(own)
        for panel, own in zip(self._panels, digits, strict=True):
            panel.confirm(own)
        self._report_restart()
        return max(panel.sent_s for panel in self._panels)

    def enable_rf(self, on: bool) -> None:
        """Refuse RF if a panel has lost its pattern, as the bridge does. There is no RF-enable line to drive."""
        if on:
            for panel in self._panels:
                panel.verify()
            self._report_restart()

    def make_safe(self) -> None:
        """Show the safe pattern. Every panel is tried, even if another has failed."""
        digits = _hex_digits(np.full(SIDE**2, self.settings.safe_code, np.uint8))
        failures = []
        for panel in self._panels:
            try:
                panel.get_ready()
                panel.write_pattern(digits)
                panel.confirm(digits)
                panel.restarted = False
            except DeviceError as error:
                failures.append(str(error))
        if failures:
            raise DeviceError("\n".join(failures))

    def close(self) -> None:
        for panel in self._panels:
            panel.port.close()

    def _report_restart(self) -> None:
        for panel in self._panels:
            if panel.restarted:
                panel.restarted = False
                raise panel.failure("it was reset, which clears its pattern")


def _hex_digits(codes: Codes) -> bytes:
    return np.packbits(codes).tobytes().hex().upper().encode()
