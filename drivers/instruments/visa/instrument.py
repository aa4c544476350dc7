"""What all SCPI instruments share: set-up, tuning, and waiting for a measurement."""

import time
from collections.abc import Sequence

from drivers.errors import LastingError
from drivers.instruments.settings import InstrumentSettings
from drivers.instruments.visa.dialect import Dialect
from drivers.instruments.visa.session import ScpiSession
from drivers.instruments.visa.watch import Watch
from drivers.interfaces import SIMULATED_MARK
from drivers.warning_log import WarningLog

_log = WarningLog(__name__)
POLL_S = 0.002
TUNING_TOLERANCE = 1e-6
_PRESET_TIMEOUTS = 2


class ScpiInstrument:
    """An open instrument and its dialect."""

    def __init__(self, name: str, settings: InstrumentSettings, dialect: Dialect, session: ScpiSession) -> None:
        self.kind = dialect.kind
        self.identity = session.identity
        self.retries = 0
        self._name = name
        self._settings = settings
        self._dialect = dialect
        self._session = session
        session.port.pause_s = dialect.pause_s
        session.positive_codes_warn = dialect.positive_codes_warn
        self._watch = Watch(session)
        self._is_set_up = False
        self._frequency_hz: float | None = None

    def close(self) -> None:
        self._session.close()

    def hold_to(self, found: dict[str, list[str]]) -> None:
        self._watch.found = found

    def _set_up(self) -> None:
        """Send the dialect's and the lab's set-up commands, once for each connection.

        That happens only when the instrument is about to be used, so opening changes nothing.
        """
        if self._is_set_up:
            return
        session, dialect = self._session, self._dialect
        self._warn_of_reports()
        session.deliver("*CLS")
        if session.answers(dialect.language) and (language := session.word(dialect.language)) != "SCPI":
            raise LastingError(
                f"{session.place} is set to the command set {language[:20]!a}. Choose SCPI in its system settings, "
                "and restart it."
            )
        session.error_query = dialect.errors if session.answers(dialect.errors) else ""
        for command in dialect.prepare:
            session.deliver(command, _PRESET_TIMEOUTS * self._settings.timeout_s)
        time.sleep(dialect.prepare_s)
        session.errors()
        self._set_watched((*dialect.setup, *self._settings.setup), dialect.watched)
        self._watch.note(dialect.watched_only, lasting=True)
        self._set_zero_span()
        if dialect.joins_queries:
            self._watch.try_joining()
        self._is_set_up = True

    def _set_watched(self, commands: Sequence[str], queries: Sequence[str]) -> None:
        """Send commands, and watch these queries from now on.

        A reply that is unlike what was sent is another spelling of it, or somebody's change. Sending again tells which.
        """
        for _ in range(2):
            self._session.run(commands)
            self._watch.note(queries)
            if self._watch.shows(commands):
                return

    def _set_number(self, header: str, value: float, unit: str = "") -> float:
        """Set a number, and watch it from now on. Returns what the instrument made of the value."""
        self._session.command(f"{header} {value:.12g}")
        return self._watch.note_number(f"{header}?", unit)

    def _warn_of_reports(self) -> None:
        """Pass on what users have reported of this family. It is of no concern in a dry run."""
        if SIMULATED_MARK in self.identity:
            return
        if self._dialect.caution:
            _log.warning("%s: %s", self._session.place, self._dialect.caution)
        if self._dialect.socket_caution and self._session.port.is_socket:
            _log.warning("%s: %s", self._session.place, self._dialect.socket_caution)

    def _set_zero_span(self) -> None:
        session, header = self._session, self._dialect.span
        if header and (span_hz := self._set_number(header, 0, "HZ")) != 0:
            raise session.fault(f"stays at a span of {span_hz:g} Hz, and zero span is needed. Check the dialect.")

    def _check_unit(self) -> None:
        session, query = self._session, self._dialect.unit
        if session.answers(query) and (unit := self._watch.note_word(query)) != "DBM":
            raise session.fault(f"gives its unit as {unit[:20]!a}, not DBM. Check the dialect and setup.")

    def _tune(self, frequency_hz: float) -> None:
        self._frequency_hz = frequency_hz
        self._session.command(f"{self._dialect.frequency} {frequency_hz:.12g}")
        self._check_tuning()

    def _require_frequency(self) -> float:
        if self._frequency_hz is None:
            raise self._session.fault("has not been configured: give it a frequency first.")
        return self._frequency_hz

    def _check_tuning(self) -> None:
        """Raise unless it is at its frequency.

        This catches a preset, or a hand on the front panel, in the middle of a run.
        """
        wanted_hz = self._require_frequency()
        tuned_hz = self._session.number(f"{self._dialect.frequency}?", "HZ")
        if abs(tuned_hz - wanted_hz) > TUNING_TOLERANCE * wanted_hz:
            raise self._session.fault(
                f"is at {tuned_hz:.10g} Hz instead of {wanted_hz:.10g} Hz. "
                "Check that it covers the carrier, and that nothing else controls it."
            )

    def _start(self) -> None:
        self._session.check("the start of a measurement", self._dialect.start)

    def _wait(self, busy_s: float) -> bool:
        """Wait for the measurement, which should need no more than `busy_s`, by every sign that the dialect has.

        Returns whether the status register was seen to go from busy to idle.
        """
        session, dialect = self._session, self._dialect
        if dialect.complete:
            session.number(dialect.complete, busy_s=busy_s)
        deadline_s = time.perf_counter() + busy_s + self._settings.timeout_s
        seen_busy = False
        while dialect.busy_mask and self._status() & dialect.busy_mask:
            seen_busy = True
            if time.perf_counter() > deadline_s:
                raise session.fault("does not finish its measurement. Check its trigger settings, or raise timeout_s.")
            time.sleep(POLL_S)
        return seen_busy

    def _status(self) -> int:
        return int(self._session.number(self._dialect.status))
