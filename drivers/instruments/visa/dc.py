"""The DC side of a rectifier: a multimeter across its load, or a source meter in place of its storage capacitor."""

import time
from collections.abc import Mapping

from drivers.errors import LastingError, SettingsError
from drivers.instruments.visa.instrument import ScpiInstrument
from drivers.instruments.visa.output import OutputInstrument
from drivers.instruments.visa.session import NoValidValue
from drivers.interfaces import DcReading
from drivers.warning_log import WarningLog

_log = WarningLog(__name__)
_MAINS_PERIOD_S = 0.02  # at 50 Hz, the slower mains
_CONVERSIONS_PER_READING = 3  # with autozero: the input, the zero and the reference
_DC_VOLTS = ("VOLT", "VOLT:DC", "DCV")
_SHARE_OF_LIMIT = 0.99
_HOLD_TOLERANCE = 0.01
_HOLD_TOLERANCE_V = 0.005


class _DcInstrument(ScpiInstrument):
    """An instrument that integrates over cycles of the mains, in a fixed range."""

    _integration_s: float | None = None

    def _set_range_and_nplc(self, full_scale: float, unit: str) -> None:
        dialect, nplc = self._dialect, self._settings.nplc
        self._set_step(dialect.range, dialect.range_commands, "the range", full_scale, unit)
        self._integration_s = _MAINS_PERIOD_S * self._set_step(dialect.nplc, dialect.nplc_commands, "nplc", nplc, "")

    def _set_step(self, header: str, commands: Mapping[float, str], what: str, wanted: float, unit: str) -> float:
        """Choose the first step that is at least `wanted`, as instruments themselves do, and return it."""
        if not commands:
            return self._set_number(header, wanted, unit) if header else wanted
        if wanted > max(commands):
            raise SettingsError(f"[instruments.{self._name}]: {what} can be at most {max(commands):g}, not {wanted:g}.")
        step = min(step for step in commands if step >= wanted)
        self._session.command(commands[step])
        return step

    def _is_on_rear_terminals(self, lasting: bool) -> bool:
        """Ask which jacks are in use, and watch that from now on."""
        header = self._dialect.terminals
        if not (header and self._session.answers(f"{header}?")):
            return False
        return self._watch.note_word(f"{header}?", lasting) == "REAR"

    def _settle(self) -> float:
        """Wait for the rectifier, and return how long a reading may then take."""
        if self._integration_s is None:
            raise self._session.fault("has not been configured: set it up before reading.")
        time.sleep(self._settings.settle_s)
        return _CONVERSIONS_PER_READING * self._integration_s

    def _fresh_query(self) -> str:
        """The query for a reading. A meter that runs freely gives its latest, so one must first begin and end."""
        if self._dialect.free_running and self._integration_s:
            time.sleep(2 * self._integration_s)
        return self._dialect.data


class Multimeter(_DcInstrument):
    """A voltmeter across a known load: P = V²/R."""

    def configure_dc(self) -> None:
        self._settings.check_dc_keys(self._name, self.kind)
        self._set_up()
        if self._integration_s is None and self._is_on_rear_terminals(lasting=True):  # only a hand moves that switch
            _log.warning("%s is switched to its rear terminals. The load must be on those.", self._session.place)
        self._set_range_and_nplc(self._settings.range_v, "V")

    def read_dc(self) -> DcReading:
        session, settings, function = self._session, self._settings, self._dialect.function
        busy_s = self._settle()
        try:
            volts = [session.number(self._fresh_query(), "V", busy_s) for _ in range(settings.averages)]
        except NoValidValue:
            raise LastingError(
                f"{session.place} is overloaded at range_v = {settings.range_v:g}. Raise it, and check the load."
            ) from None
        session.check("a reading")
        if session.answers(function) and (measured := session.word(function)) not in _DC_VOLTS:
            raise session.fault(f"measures {measured[:20]!a}, not DC volts. Check that nothing else controls it.")
        self._watch.check()
        assert settings.load_ohm is not None  # `configure_dc` has seen to it
        voltage_v = sum(volts) / len(volts)
        return DcReading(voltage_v**2 / settings.load_ohm, voltage_v, voltage_v / settings.load_ohm)


class SourceMeter(_DcInstrument, OutputInstrument):
    """A voltage source that sinks what the rectifier delivers: P = −V·I, with I counted out of the instrument."""

    def configure_dc(self) -> None:
        session, dialect, settings = self._session, self._dialect, self._settings
        settings.check_dc_keys(self._name, self.kind)
        assert settings.hold_v is not None
        if self._is_on:  # its relay is not worn for nothing
            self._check_still_on()
            self._check_voltage(session.number(f"{dialect.level}?", "V"))
            return
        self.make_safe()
        self._set_up()
        session.run(dialect.before_off)  # this time with a look at the error queue
        self._check_terminals()
        self._limit_a = self._set_number(dialect.current_limit, settings.max_current_a, "A")
        if self._limit_a * _SHARE_OF_LIMIT > settings.max_current_a:
            raise session.fault(
                f"set a current limit of {self._limit_a:g} A, which is above max_current_a. Its output stays off."
            )
        self._set_range_and_nplc(settings.max_current_a, "A")
        self._check_voltage(self._set_number(dialect.level, settings.hold_v, "V"))
        self._check_connection()
        self._switch_on()

    def read_dc(self) -> DcReading:
        session = self._session
        if not self._is_on:
            raise session.fault("has its output off: set it up before reading.")
        busy_s = self._settle()
        self._check_still_on()  # asked for a reading with its output off, a 2400 hangs
        pairs = [self._voltage_and_current(busy_s) for _ in range(self._settings.averages)]
        session.check("a reading")
        self._check_still_on()
        self._watch.check()
        voltage_v, drawn_a = (sum(column) / len(pairs) for column in zip(*pairs, strict=True))
        return DcReading(0.0 - voltage_v * drawn_a, voltage_v, 0.0 - drawn_a)  # a plain minus would give -0.0

    def _check_terminals(self) -> None:
        """Refuse the rear terminals, which the last user may have left on, unless the lab's `setup` chooses."""
        header = self._dialect.terminals
        is_chosen = any(header.rpartition(":")[2].upper() in command.upper() for command in self._settings.setup)
        if self._is_on_rear_terminals(lasting=False) and not is_chosen:
            raise LastingError(
                f"{self._session.place} is set to its rear terminals. Its output stays off. Say where the rectifier "
                f'is, with setup = ["{header} REAR"] or setup = ["{header} FRON"].'
            )

    def _voltage_and_current(self, busy_s: float) -> tuple[float, float]:
        session, query = self._session, self._fresh_query()
        fields = session.ask(query, busy_s).split(",")[:2]  # a 2400 may add a resistance that is "not a number"
        values = session.numbers(query, ",".join(fields))
        if len(values) != 2:
            raise session.fault(f"answered {query} with one number, not a voltage and a current. Check the dialect.")
        if abs(values[1]) >= _SHARE_OF_LIMIT * self._limit_a:
            raise LastingError(
                f"{session.place} is at its current limit, {self._limit_a:g} A, and so does not hold its voltage. "
                "Check for a short or a capacitor that is still charging, or raise max_current_a."
            )
        self._check_voltage(values[0])
        return float(values[0]), float(values[1])

    def _check_voltage(self, voltage_v: float) -> None:
        hold_v = self._settings.hold_v or 0.0
        if abs(voltage_v - hold_v) > _HOLD_TOLERANCE * hold_v + _HOLD_TOLERANCE_V:
            raise self._session.fault(
                f"is at {voltage_v:g} V instead of hold_v = {hold_v:g}. Check its range, and what else controls it."
            )
