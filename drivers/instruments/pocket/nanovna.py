"""The NanoVNA-H and -H4, through the text shell of DiSlord's NanoVNA-D firmware."""

import struct

import numpy as np
from numpy.typing import NDArray

from drivers.instruments.pocket.line import PocketLine, portions
from drivers.instruments.pocket.shell import Shell
from drivers.instruments.pocket.vna import PocketVna
from drivers.instruments.settings import InstrumentSettings

_FREQUENCY, _S21, _NO_CALIBRATION, _NO_DELAY, _NO_S21_OFFSET, _BINARY = 1, 4, 8, 16, 32, 128
_MASK = _FREQUENCY | _S21 | _NO_CALIBRATION | _NO_DELAY | _NO_S21_OFFSET | _BINARY
_POINT = np.dtype([("frequency_hz", "<u4"), ("s21", "<c8")])
_DEFAULT_BANDWIDTH_HZ = 1e3
_LARGEST_DIVIDER = 511
_SLOWEST_POINT_S = 0.3  # at the narrowest bandwidth, which it may have been left at
_USEFUL_TOP_HZ = 1.5e9


class NanoVna(PocketVna):
    """A NanoVNA-H or -H4. Its `scan` measures afresh, and leaves the source paused on the last point."""

    if_bandwidth_hz: float | None = None
    _model = "NanoVNA-H"
    _top_hz = 2.7e9
    _most_points = 101

    def __init__(self, name: str, settings: InstrumentSettings, line: PocketLine) -> None:
        super().__init__(name, settings, line)
        self._shell = Shell(line)
        if self._shell.version.startswith("tinySA"):
            raise line.refusal('is a tinySA. Write driver = "tinysa" or "tinysa-ultra".')
        board = next(iter(self._shell.ask("info")), self._model)
        self.identity = f"{board.removeprefix('Board: ')}, {self._shell.version}"
        self._point_s = _SLOWEST_POINT_S

    def configure_meter(self, frequency_hz: float) -> None:
        super().configure_meter(frequency_hz)
        widest_hz = self._set_divider(0)
        divider = round(widest_hz / (self._settings.bandwidth_hz or _DEFAULT_BANDWIDTH_HZ)) - 1
        self.if_bandwidth_hz = self._set_divider(min(max(divider, 0), _LARGEST_DIVIDER))
        self._point_s = 0.01 + 2 / self.if_bandwidth_hz

    def _set_divider(self, divider: int) -> int:
        """`bandwidth n` means the widest one over n + 1. Returns it in Hz."""
        return int(self._shell.match(f"bandwidth {divider}", rf"bandwidth {divider} \(([1-9]\d*)Hz\)")[1])

    def _check_range(self, frequency_hz: float) -> None:
        super()._check_range(frequency_hz)
        if frequency_hz > _USEFUL_TOP_HZ:
            self._warn_once("works on a weak harmonic above 1.5 GHz, and may show only noise over the air.")

    def _measure_at(self, frequency_hz: int, count: int) -> NDArray[np.complex128]:
        """Measure `count` values at one frequency.

        No scan has one point: the firmware divides the span by the points less one.
        """
        counts = portions(count, self._most_points)
        return np.concatenate([self._measure_span(frequency_hz, frequency_hz, max(each, 2)) for each in counts])

    def _measure_span(self, start_hz: int, stop_hz: int, points: int) -> NDArray[np.complex128]:
        command, head = f"scan {start_hz} {stop_hz} {points} {_MASK}", struct.pack("<HH", _MASK, points)
        data = self._shell.ask_binary(command, head, points * _POINT.itemsize, points * self._point_s)
        scan = np.frombuffer(data, _POINT)
        if np.abs(scan["frequency_hz"] - np.linspace(start_hz, stop_hz, points)).max() > 1:
            raise self._line.fault(f"answered {command!r} with other frequencies. Check its USB cable.")
        if not np.isfinite(scan["s21"]).all():
            raise self._line.fault("sent an S21 that is no number. Check its battery, and that it covers the carrier.")
        return scan["s21"].astype(complex)

    def _ping(self) -> None:
        self._shell.ask("version")
