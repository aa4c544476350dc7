"""A CW signal generator."""

import logging

from drivers.errors import DeviceError, LastingError
from drivers.instruments.visa.instrument import ScpiInstrument

_log = logging.getLogger(__name__)
_LEVEL_TOLERANCE_DB = 0.05


class Generator(ScpiInstrument):
    _level_dbm: float | None = None
    """At the connector."""
    _lit = _reconnected = False

    def configure_source(self, frequency_hz: float, level_dbm: float) -> float:
        session, dialect = self._session, self._dialect
        self._settings.check_level(self._name, level_dbm)
        self._level_dbm = None
        self.set_output(False)
        self._set_up()
        self._check_unit()
        self._tune(frequency_hz)
        # The displayed level includes the instrument's offset, and does not show its limit.
        offset_db = session.number(dialect.level_offset) if session.answers(dialect.level_offset) else 0.0
        if offset_db:
            _log.warning("%s has a level offset of %g dB; levels are set at its connector.", session.place, offset_db)
        self._displayed_dbm = session.set_number(dialect.level, round(level_dbm + offset_db, 2))
        actual_dbm = self._displayed_dbm - offset_db
        if session.answers(dialect.level_limit):
            actual_dbm = min(actual_dbm, session.number(dialect.level_limit))
        if actual_dbm > self._settings.max_level_dbm + _LEVEL_TOLERANCE_DB:
            raise session.fault(
                f"went to {actual_dbm:g} dBm when asked for {level_dbm:g} dBm, which is above max_level_dbm. "
                "Its output stays off. Choose a level within its range."
            )
        if abs(actual_dbm - level_dbm) > _LEVEL_TOLERANCE_DB:
            _log.warning("%s gives %g dBm, not the %g dBm asked for.", session.place, actual_dbm, level_dbm)
        self._level_dbm = actual_dbm
        return actual_dbm

    def set_output(self, on: bool) -> None:
        if on:
            self._check_tone()
            if self._lit:
                return
            self._switch(True)
            self._session.check("switching the output on")
            if self._session.answers(self._dialect.complete):
                self._session.number(self._dialect.complete)
            self._lit = True
            return
        self._lit = False
        try:
            self._switch(False)
        except DeviceError:
            self._reconnected = True
            self._session.reconnect()
            self._switch(False)
            self.retries += 1

    def make_safe(self) -> None:
        self.set_output(False)

    def _set_up(self) -> None:
        if not self._is_set_up:
            try:
                super()._set_up()
            finally:
                self.set_output(False)  # a lab's own commands, such as a preset, can switch it on

    def _check_tone(self) -> None:
        if self._level_dbm is None:
            raise self._session.fault("has not been configured: its output stays off until it has a level.")
        if self._reconnected:
            raise self._session.fault("lost its connection, and perhaps its settings. Check its power and cable.")
        self._check_tuning()
        if abs(self._session.number(f"{self._dialect.level}?") - self._displayed_dbm) > _LEVEL_TOLERANCE_DB:
            raise self._session.fault("is no longer at the level that was set. Check that nothing else controls it.")
        if self._lit and not self._session.is_on(self._dialect.output):
            raise LastingError(
                f"{self._session.place} has switched its output off. Check its protection, and what else controls it."
            )

    def _switch(self, on: bool) -> None:
        word = "ON" if on else "OFF"
        self._session.write(f"{self._dialect.output} {word}")
        if self._session.is_on(self._dialect.output) != on:
            raise self._session.fault(f"did not switch its output {word}. Check its front panel.")
