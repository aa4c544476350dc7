"""A CW signal generator."""

import re

from drivers.errors import LastingError
from drivers.instruments.visa.output import OutputInstrument
from drivers.warning_log import WarningLog

_log = WarningLog(__name__)
_LEVEL_TOLERANCE_DB = 0.05
_NO_PORT_OFFSET = re.compile(r"[+-]?0*\.?0*(E[+-]?\d+)? *(DB)? *, *CPADD?")  # 0 dB, added to the channel's power


class Generator(OutputInstrument):
    """A source of one tone, whose level is that at its connector."""

    _level_dbm: float | None = None
    """At the connector."""

    def configure_source(self, frequency_hz: float, level_dbm: float) -> float:
        session, dialect, watch = self._session, self._dialect, self._watch
        self._settings.check_level(self._name, level_dbm)
        self._level_dbm = None
        self.set_output(False)
        self._set_up()
        self._check_unit()
        self._check_port_offset()
        self._tune(frequency_hz)
        # The displayed level includes the instrument's offset, and does not show its limit.
        offset_db = watch.note_number(dialect.level_offset, "DB") if session.answers(dialect.level_offset) else 0.0
        if offset_db:
            _log.warning("%s has a level offset of %g dB; levels are set at its connector.", session.place, offset_db)
        session.command(f"{dialect.level} {round(level_dbm + offset_db, 2):.12g}")
        self._displayed_dbm = session.number(f"{dialect.level}?", "DBM")
        actual_dbm = self._displayed_dbm - offset_db
        if session.answers(dialect.level_limit):
            actual_dbm = min(actual_dbm, watch.note_number(dialect.level_limit, "DBM"))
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
        if not on:
            self.make_safe()
            return
        self._check_tone()
        if not self._is_on:
            self._switch_on()

    def _check_port_offset(self) -> None:
        """Refuse a power offset at the source's port.

        On an R&S VNA the level that is read back is the channel's, which a port's offset adds to or replaces.
        """
        session, query = self._session, self._dialect.port_offset
        if session.answers(query) and not _NO_PORT_OFFSET.fullmatch(offset := self._watch.note_word(query)):
            raise LastingError(
                f"{session.place} has a power offset at its source port ({offset[:30]!a}), so max_level_dbm would not "
                f'hold. Its output stays off. Clear the offset, or add setup = ["{query[:-1]} 0,CPAD"].'
            )

    def _check_tone(self) -> None:
        session = self._session
        if self._level_dbm is None:
            raise session.fault("has not been configured: its output stays off until it has a level.")
        self._check_connection()
        self._check_tuning()
        if abs(session.number(f"{self._dialect.level}?", "DBM") - self._displayed_dbm) > _LEVEL_TOLERANCE_DB:
            raise session.fault("is no longer at the level that was set. Check that nothing else controls it.")
        self._check_still_on()
        self._watch.check()
