"""A spectrum analyser in zero span: a reading is the mean of a short sweep, and a capture is a long one."""

import contextlib
import math
import time
from collections.abc import Callable

import numpy as np

from drivers.errors import DeviceError
from drivers.instruments.visa.instrument import POLL_S, ScpiInstrument
from drivers.instruments.visa.port import ReplyTimeout
from drivers.interfaces import LevelUnit, Reading, Trace
from drivers.warning_log import WarningLog

_log = WarningLog(__name__)
_DEFAULT_RBW_HZ = 100e3
_MIN_POINTS = 101
_SWEEPING = 8  # a bit of SCPI's operation status register
_TAIL_CHARACTERS = 200
_PLAUSIBLE_DBM = (-400.0, 100.0)
_NO_TRIGGER = "saw no trigger. Check the cable from the board's trigger output, or set trigger = false."


class Analyser(ScpiInstrument):
    """A meter that can also capture a table, with or without the board's trigger."""

    unit: LevelUnit = "dBm"
    rbw_hz = _DEFAULT_RBW_HZ
    _asked: tuple[float, int] | None = None
    _triggered: bool | None = None
    _pending = False

    @property
    def trigger_wired(self) -> bool:
        return self._settings.trigger

    @property
    def confirms_arming(self) -> bool:
        """Whether `arm` returns only when the analyser itself says that it waits for the trigger."""
        if self._settings.latency_s is not None:
            return False
        return bool(self._dialect.armed_mask) or self._session.answers(self._dialect.armed)

    def configure_meter(self, frequency_hz: float) -> None:
        session, dialect, settings = self._session, self._dialect, self._settings
        self._set_up()
        self._check_unit()
        self._warn_of_gain()
        self._tune(frequency_hz)
        self.rbw_hz = self._set_number(dialect.bandwidth, settings.bandwidth_hz or _DEFAULT_RBW_HZ, "HZ")
        if self.rbw_hz <= 0:
            raise session.fault(f"reports a resolution bandwidth of {self.rbw_hz:g} Hz. Check the dialect.")
        if dialect.attenuation and settings.attenuation_db is not None:
            self._set_number(dialect.attenuation, settings.attenuation_db, "DB")
        self._reference_dbm = settings.reference_level_dbm
        if dialect.reference_level:
            session.command(f"-{dialect.reference_level} {settings.reference_level_dbm:g}")
            if session.answers(f"{dialect.reference_level}?"):
                self._reference_dbm = self._watch.note_number(f"{dialect.reference_level}?", "DBM")
        self._asked = None

    def read(self) -> Reading:
        self._begin(self._settings.measure_s * self._settings.averages, _MIN_POINTS, triggered=False)
        trace = self.fetch()
        return Reading(10 * math.log10(trace.power.mean()), clipped=trace.clipped)

    def sample_period_s(self, duration_s: float, triggered: bool = False) -> float:
        return max(self._sweep_for_s(duration_s, triggered) / self._dialect.max_points, 2 / self.rbw_hz)

    def arm(self, duration_s: float, resolution_s: float, triggered: bool) -> None:
        if triggered and not self._dialect.trigger_external:
            raise self._session.fault("has no trigger_external commands in its dialect. Set trigger = false.")
        blind_wait_s = self._blind_wait_s(triggered)
        sweep_s = self._sweep_for_s(duration_s, triggered)
        points = math.ceil(sweep_s / max(resolution_s, 2 / self.rbw_hz))
        self._begin(sweep_s, min(max(points, _MIN_POINTS), self._dialect.max_points), triggered)
        if blind_wait_s or self._settings.latency_s == 0:
            time.sleep(max(blind_wait_s - self._dialect.pause_s, 0.0))
        elif not triggered:
            # A busy host can miss a whole sweep.
            _poll(lambda: bool(self._status() & _SWEEPING), self._sweep_s + self._dialect.arming_s)
        elif not _poll(self._is_armed, self._settings.timeout_s):
            self._abort()
            raise self._session.fault("never says that it waits for the trigger. Set latency_s to the time it needs.")

    def fetch(self) -> Trace:
        session, dialect = self._session, self._dialect
        if not self._pending:
            raise session.fault("has no sweep to fetch: arm it first.")
        self._await_sweep()
        level_dbm = session.numbers(dialect.data, self._new_trace())
        session.check("a sweep")
        self._check_tuning()
        self._watch.check()  # before the trace is judged, since a changed setting would be the cause of a wrong one
        if len(level_dbm) < 2 or not _PLAUSIBLE_DBM[0] < level_dbm.min() <= level_dbm.max() < _PLAUSIBLE_DBM[1]:
            raise session.fault(f"answered {dialect.data} with something that is no trace in dBm. Check the dialect.")
        if self._points not in (None, len(level_dbm)):
            raise session.fault(f"sent {len(level_dbm)} of {self._points} trace points. Check its connection.")
        self._pending = False
        clipped = bool(level_dbm.max() > self._reference_dbm)
        return Trace(np.power(10.0, level_dbm / 10), self._sweep_s / len(level_dbm), bool(self._triggered), clipped)

    def close(self) -> None:
        if self._pending:
            self._abort()
        super().close()

    def _abort(self) -> None:
        """Leave no sweep waiting for a trigger, since that can hold up whoever speaks to the analyser next.

        An `ABOR` that is heard late ends the next connection's sweep, and leaves the old trace. So where traces are
        not compared with the last one, it goes only to an analyser that answers.
        """
        with contextlib.suppress(DeviceError):
            if self._dialect.trust_completion:
                self._session.synchronise()
            self._session.write("ABOR")

    def _warn_of_gain(self) -> None:
        """Warn of an external gain, and watch it. A preset keeps that gain. It may be the lab's own, so it stays."""
        query = self._dialect.level_offset
        if self._frequency_hz is not None or not self._session.answers(query):
            return
        if gain_db := self._watch.note_number(query, "DB", lasting=True):
            _log.warning("%s takes an external gain of %g dB off every reading.", self._session.place, gain_db)

    def _latency_s(self) -> float:
        return self._settings.latency_or(self._dialect.arming_s)

    def _is_armed(self) -> bool:
        if self._dialect.armed_mask:
            return bool(self._status() & self._dialect.armed_mask)
        return self._session.is_on(self._dialect.armed)

    def _await_trigger(self) -> None:
        """Wait until the analyser has been triggered, if it can tell.

        `*OPC?` behind a sweep that gets no trigger blocks an R&S analyser until a device clear.
        """
        dialect = self._dialect
        if not dialect.armed_mask or not (self.confirms_arming or self._session.answers(dialect.status)):
            return
        if not _poll(lambda: not self._status() & dialect.armed_mask, self._sweep_s + self._settings.timeout_s):
            raise self._no_trigger()

    def _no_trigger(self) -> DeviceError:
        self._abort()
        return self._session.fault(_NO_TRIGGER)

    def _await_sweep(self) -> None:
        if self._triggered:
            self._await_trigger()
        latest_start_s = time.perf_counter() if self._triggered else self._started_s + self._latency_s()
        try:
            seen_to_end = self._wait(self._sweep_s) or self._dialect.trust_completion
        except ReplyTimeout:
            if self._triggered:
                raise self._session.fault(f"has gone silent, or {_NO_TRIGGER}") from None
            raise
        if not seen_to_end:
            time.sleep(max(0.0, latest_start_s + self._sweep_s - time.perf_counter()))

    def _new_trace(self) -> str:
        """A trace fills from left to right, and noise never repeats: while its end is the old one, the sweep is on."""
        deadline_s = time.perf_counter() + self._settings.timeout_s
        while (reply := self._session.ask(self._dialect.data))[-_TAIL_CHARACTERS:] == self._old_tail:
            if time.perf_counter() > deadline_s:
                if self._triggered:
                    raise self._no_trigger()
                raise self._session.fault("does not sweep: its trace stays the same. Check the dialect.")
            time.sleep(10 * POLL_S)
        return reply

    def _sweep_for_s(self, duration_s: float, triggered: bool) -> float:
        """The sweep time that covers `duration_s`.

        With no trigger the sweep may begin at any time in the blind wait, so it must last that much longer.
        """
        return duration_s if triggered else duration_s + self._blind_wait_s(triggered=False)

    def _blind_wait_s(self, triggered: bool) -> float:
        """How long to wait after starting a sweep, if the analyser cannot say, or is not believed, that it is ready."""
        dialect = self._dialect
        says_sweeping = dialect.status and dialect.answers_while_sweeping and self._settings.latency_s is None
        tells = self.confirms_arming if triggered else says_sweeping
        return 0.0 if tells else max(self._latency_s(), dialect.pause_s)

    def _begin(self, sweep_s: float, points: int, triggered: bool) -> None:
        session, dialect = self._session, self._dialect
        self._require_frequency()
        if self._pending:
            session.command("-ABOR")
        if triggered != self._triggered:
            self._triggered = None
            self._set_watched(dialect.trigger_external if triggered else dialect.trigger_free, [dialect.trigger_source])
            self._triggered = triggered
        if (sweep_s, points) != self._asked:
            self._asked = None
            # Points first: changing them makes some analysers round the sweep time anew.
            self._points = round(self._set_number(dialect.points, points)) if dialect.points else None
            self._sweep_s = self._set_number(dialect.sweep_time, float(f"{sweep_s:.6g}"), "S")
            if self._sweep_s < 0.95 * sweep_s:
                raise session.fault(f"sweeps for {self._sweep_s:g} s when asked for {sweep_s:g} s. Ask for less.")
            self._asked = sweep_s, points
        self._old_tail = None if dialect.trust_completion else session.ask(dialect.data)[-_TAIL_CHARACTERS:]
        self._pending = True
        if dialect.answers_while_sweeping:
            self._start()
        else:
            session.write(*dialect.start)  # `fetch` looks at the error queue
        self._started_s = time.perf_counter()


def _poll(condition: Callable[[], bool], patience_s: float) -> bool:
    """Ask until `condition` holds, ever less often. False if it never did."""
    began_s = time.perf_counter()
    while not condition():
        waited_s = time.perf_counter() - began_s
        if waited_s > patience_s:
            return False
        time.sleep(min(max(waited_s / 8, POLL_S / 4), 10 * POLL_S))
    return True
