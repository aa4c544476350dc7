"""A spectrum analyser in zero span: a reading is the mean of a short sweep, and a capture is a long one."""

import math
import time

import numpy as np

from drivers.instruments.visa.instrument import POLL_S, ScpiInstrument
from drivers.instruments.visa.port import ReplyTimeout
from drivers.interfaces import LevelUnit, Reading, Trace

_DEFAULT_RBW_HZ = 100e3
_DEFAULT_LATENCY_S = 0.05
_FEWEST_POINTS = 101
_SWEEPING, _WAITING_FOR_TRIGGER = 8, 32  # bits of SCPI's operation status register
_PLAUSIBLE_DBM = (-400.0, 100.0)
_NO_TRIGGER = "saw no trigger. Check the cable from the board's trigger output, or set trigger = false."


class Analyser(ScpiInstrument):
    unit: LevelUnit = "dBm"
    _rbw_hz = _DEFAULT_RBW_HZ
    _asked: tuple[float, int] | None = None
    _triggered: bool | None = None
    _pending = False

    @property
    def trigger_wired(self) -> bool:
        return self._settings.trigger

    def configure_meter(self, frequency_hz: float) -> None:
        session, dialect, settings = self._session, self._dialect, self._settings
        self._set_up()
        self._tune(frequency_hz)
        self._rbw_hz = session.set_number(dialect.bandwidth, settings.bandwidth_hz or _DEFAULT_RBW_HZ)
        if self._rbw_hz <= 0:
            raise session.fault(f"reports a resolution bandwidth of {self._rbw_hz:g} Hz. Check the dialect.")
        if dialect.attenuation and settings.attenuation_db is not None:
            session.set_number(dialect.attenuation, settings.attenuation_db)
        if dialect.reference_level:
            session.command(f"-{dialect.reference_level} {settings.reference_level_dbm:g}")
        self._asked = None

    def read(self) -> Reading:
        self._begin(self._settings.measure_s * self._settings.averages, _FEWEST_POINTS, triggered=False)
        trace = self.fetch()
        return Reading(10 * math.log10(trace.power.mean()), clipped=trace.clipped)

    def sample_period_s(self, duration_s: float) -> float:
        return max((duration_s + self._blind_wait_s()) / self._dialect.max_points, 2 / self._rbw_hz)

    def arm(self, duration_s: float, resolution_s: float, triggered: bool) -> None:
        if triggered and not self._dialect.trigger_external:
            raise self._session.fault("has no trigger_external commands in its dialect. Set trigger = false.")
        blind_wait_s = self._blind_wait_s()
        sweep_s = duration_s + (0 if triggered else blind_wait_s)
        points = math.ceil(sweep_s / max(resolution_s, 2 / self._rbw_hz))
        self._begin(sweep_s, min(max(points, _FEWEST_POINTS), self._dialect.max_points), triggered)
        time.sleep(blind_wait_s)
        deadline_s = self._started_s + _DEFAULT_LATENCY_S
        ready = _WAITING_FOR_TRIGGER if triggered else _SWEEPING
        while not blind_wait_s and not self._status() & ready and time.monotonic() < deadline_s:
            time.sleep(POLL_S / 2)

    def fetch(self) -> Trace:
        session, dialect = self._session, self._dialect
        if not self._pending:
            raise session.fault("has no sweep to fetch: arm it first.")
        if dialect.trust_completion:
            done_s = self._started_s + self._sweep_s
        else:
            done_s = (time.monotonic() if self._triggered else self._started_s + self._latency_s()) + self._sweep_s
        try:
            self._wait(self._sweep_s)
        except ReplyTimeout:
            if self._triggered:
                raise session.fault(f"has gone silent, or {_NO_TRIGGER}") from None
            raise
        time.sleep(max(0.0, done_s - time.monotonic()))
        reply = session.ask(dialect.data)
        if reply == self._stale_reply:
            raise session.fault(_NO_TRIGGER)
        level_dbm = session.numbers(dialect.data, reply)
        if len(level_dbm) < 2 or not _PLAUSIBLE_DBM[0] < level_dbm.min() <= level_dbm.max() < _PLAUSIBLE_DBM[1]:
            raise session.fault(f"answered {dialect.data} with something that is no trace in dBm. Check the dialect.")
        if self._points not in (None, len(level_dbm)):
            raise session.fault(f"sent {len(level_dbm)} of {self._points} trace points. Check its connection.")
        session.check("a sweep")
        self._check_tuning()
        self._pending = False
        clipped = bool(level_dbm.max() > self._settings.reference_level_dbm)
        return Trace(np.power(10.0, level_dbm / 10), self._sweep_s / len(level_dbm), bool(self._triggered), clipped)

    def _latency_s(self) -> float:
        return _DEFAULT_LATENCY_S if self._settings.latency_s is None else self._settings.latency_s

    def _blind_wait_s(self) -> float:
        """How long to wait after starting a sweep, if the analyser cannot say, or is not believed, that it is ready."""
        tells = self._settings.latency_s is None and self._session.answers(self._dialect.status)
        return 0.0 if tells else self._latency_s()

    def _begin(self, sweep_s: float, points: int, triggered: bool) -> None:
        session, dialect = self._session, self._dialect
        if self._frequency_hz is None:
            self._check_tuning()
        if self._pending:
            session.command("-ABOR")
        if triggered != self._triggered:
            self._triggered = None
            session.run(dialect.trigger_external if triggered else dialect.trigger_free)
            self._triggered = triggered
        if (sweep_s, points) != self._asked:
            self._asked = None
            # Points first: changing them makes some analysers round the sweep time anew.
            self._points = round(session.set_number(dialect.points, points)) if dialect.points else None
            self._sweep_s = session.set_number(dialect.sweep_time, float(f"{sweep_s:.6g}"))
            if self._sweep_s < 0.95 * sweep_s:
                raise session.fault(f"sweeps for {self._sweep_s:g} s when asked for {sweep_s:g} s. Ask for less.")
            self._asked = sweep_s, points
        # Where nothing says that a sweep has happened, only an unchanged trace shows that no trigger came.
        self._stale_reply = session.ask(dialect.data) if triggered and not dialect.trust_completion else None
        self._pending = True
        self._start()
        self._started_s = time.monotonic()
