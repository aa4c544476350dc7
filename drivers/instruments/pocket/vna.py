"""What the pocket VNAs share: raw S21, a level that irsctl does not set, and a source that cannot be switched off."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from drivers.errors import SettingsError
from drivers.instruments.pocket.line import PocketLine
from drivers.instruments.settings import InstrumentSettings
from drivers.instruments.visa.vna import even_segments
from drivers.interfaces import SIMULATED_MARK, InstrumentKind, LevelUnit, Reading
from drivers.warning_log import WarningLog

_log = WarningLog(__name__)
PARKED_HZ = 50_000
"""The low end of their range. With no way to switch the source off, "off" means a tone here, which no antenna sends."""
NOMINAL_DBM = -10.0
_SMALLEST_S21 = 1e-15


class PocketVna(ABC):
    """A pocket VNA, which measures S21 from port 1 to port 2 with no stored calibration applied.

    With `offset_db` the readings are corrected by it, and are powers for a source at `NOMINAL_DBM`. Without, they are
    |S21| in dB, and the source is uncalibrated.
    """

    kind: InstrumentKind = "vna"
    identity: str
    _model: str
    _top_hz: float
    _most_points: int

    def __init__(self, name: str, settings: InstrumentSettings, line: PocketLine) -> None:
        self._name, self._settings, self._line = name, settings, line
        self.unit: LevelUnit = "dBFS" if settings.offset_db is None else "dBm"
        self.retries = 0
        self._frequency_hz: float | None = None
        self._is_source = False
        self._is_on = False
        self._warnings: set[str] = set()

    @abstractmethod
    def _measure_at(self, frequency_hz: int, count: int) -> NDArray[np.complex128]:
        """Measure `count` fresh values of S21 at one frequency. The source stays at this frequency."""

    @abstractmethod
    def _measure_span(self, start_hz: int, stop_hz: int, points: int) -> NDArray[np.complex128]:
        """Measure fresh S21 at two or more evenly spaced frequencies, ends included."""

    @abstractmethod
    def _ping(self) -> None:
        """Raise unless it still answers. One that has restarted does not: its USB port went with it."""

    def close(self) -> None:
        self._line.close()

    def configure_source(self, frequency_hz: float, level_dbm: float) -> float | None:
        self._settings.check_level(self._name, level_dbm)
        self._check_range(frequency_hz)
        self.set_output(False)
        if level_dbm != NOMINAL_DBM:
            self._warn_once(
                f"cannot be set to {level_dbm:g} dBm: it keeps its own level, of about {NOMINAL_DBM:g} dBm."
            )
        self._frequency_hz, self._is_source = frequency_hz, True
        return None if self._settings.offset_db is None else NOMINAL_DBM

    def configure_meter(self, frequency_hz: float) -> None:
        self._check_range(frequency_hz)
        if not self._is_on or frequency_hz != self._frequency_hz:
            self.set_output(False)
        self._frequency_hz = frequency_hz

    def set_output(self, on: bool) -> None:
        if not on:
            self._is_on = False
            self._measure_at(PARKED_HZ, 1)
            if SIMULATED_MARK not in self.identity:
                self._warn_once("cannot switch its source off, so it is parked at 50 kHz whenever RF is off.")
        elif self._is_on:
            self._ping()
        elif self._is_source:
            self._measure_at(self._carrier_hz(), 1)
            self._is_on = True
        else:
            raise self._line.fault("has not been configured: its output stays off until it has a frequency.")

    def make_safe(self) -> None:
        self.set_output(False)

    def read(self) -> Reading:
        carrier_hz = self._carrier_hz()
        self._require_output()
        return self._reading(self._measure_at(carrier_hz, self._settings.averages).mean())

    def sweep(self, frequencies_hz: Sequence[float]) -> list[Reading]:
        axis_hz = [float(frequency_hz) for frequency_hz in frequencies_hz]
        if not all(low < high for low, high in itertools.pairwise(axis_hz)):
            raise SettingsError(f"[instruments.{self._name}]: the frequencies of a sweep must rise.")
        for frequency_hz in axis_hz:
            self._check_range(frequency_hz)
        self._require_output()
        self._is_on = False  # until the source is back at the carrier
        averages, s21 = self._settings.averages, list[complex]()
        while len(s21) < len(axis_hz):
            start_hz, stop_hz, points = even_segments(axis_hz[len(s21) : len(s21) + self._most_points])[0]
            if points == 1:
                s21.append(self._measure_at(round(start_hz), averages).mean())
            else:
                spans = [self._measure_span(round(start_hz), round(stop_hz), points) for _ in range(averages)]
                s21.extend(np.mean(spans, axis=0))
        self.set_output(True)
        return [self._reading(value) for value in s21]

    def _carrier_hz(self) -> int:
        if self._frequency_hz is None:
            raise self._line.fault("has not been configured: give it a frequency first.")
        return round(self._frequency_hz)

    def _require_output(self) -> None:
        if not self._is_on:
            raise self._line.fault("measures only while its own output is on.")

    def _check_range(self, frequency_hz: float) -> None:
        """Refuse a frequency that the instrument does not cover. Past its range it goes on giving numbers."""
        if not PARKED_HZ <= frequency_hz <= self._top_hz:
            raise SettingsError(
                f"[instruments.{self._name}]: a {self._model} covers 0.05 to {self._top_hz / 1e6:g} MHz, "
                f"and not {frequency_hz / 1e6:g} MHz."
            )

    def _reading(self, raw_s21: complex) -> Reading:
        offset_db = self._settings.offset_db
        s21 = complex(raw_s21) * 10 ** ((offset_db or 0.0) / 20)
        gain_db = 20 * math.log10(max(abs(s21), _SMALLEST_S21))
        return Reading(gain_db if offset_db is None else gain_db + NOMINAL_DBM, s21)

    def _warn_once(self, text: str) -> None:
        if text not in self._warnings:
            self._warnings.add(text)
            _log.warning("%s %s", self._line.place, text)
