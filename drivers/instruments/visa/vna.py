"""A vector network analyser: source and meter in one, measuring S21 at the carrier."""

import math

from drivers.instruments.visa.generator import Generator
from drivers.interfaces import LevelUnit, Reading

_DEFAULT_IF_BANDWIDTH_HZ = 1e3
_FEWEST_POINTS = 2
_SMALLEST_S21 = 1e-15


class Vna(Generator):
    unit: LevelUnit = "dBm"
    _sweep_s: float | None = None

    def configure_meter(self, frequency_hz: float) -> None:
        session, dialect, settings = self._session, self._dialect, self._settings
        if self._level_dbm is None:
            self.set_output(False)  # it may have been left on at any level
        self._set_up()
        self._tune(frequency_hz)
        bandwidth_hz = session.set_number(dialect.bandwidth, settings.bandwidth_hz or _DEFAULT_IF_BANDWIDTH_HZ)
        self._points = round(session.set_number(dialect.points, max(settings.averages, _FEWEST_POINTS)))
        self._sweep_s = 2 * self._points / max(bandwidth_hz, 1.0)

    def read(self) -> Reading:
        """Used as a meter alone, a VNA lights the link itself, at `max_level_dbm` and only for this one sweep."""
        if self._frequency_hz is None or self._sweep_s is None:
            raise self._session.fault("has not been configured: give it a frequency first.")
        if self._level_dbm is not None:
            # With the source off, S21 is noise divided by noise and can be near 1. Nothing is transmitted.
            return _reading(self._level_dbm, self._sweep(self._sweep_s) if self._lit else 0j)
        try:
            level_dbm = self.configure_source(self._frequency_hz, self._settings.max_level_dbm)
            self.set_output(True)
            return _reading(level_dbm, self._sweep(self._sweep_s))
        finally:
            self._level_dbm = None
            self.set_output(False)

    def _sweep(self, busy_s: float) -> complex:
        session, dialect = self._session, self._dialect
        self._start()
        self._wait(busy_s)
        values = session.numbers(dialect.data, session.ask(dialect.data))
        if len(values) != 2 * self._points:
            raise session.fault(f"sent {len(values)} numbers for {self._points} complex points. Check the dialect.")
        session.check("a sweep")
        self._check_tone()
        return complex(values[0::2].mean(), values[1::2].mean())


def _reading(source_dbm: float, s21: complex) -> Reading:
    return Reading(source_dbm + 20 * math.log10(max(abs(s21), _SMALLEST_S21)), s21)
