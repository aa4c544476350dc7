"""An average-power sensor."""

import math

from drivers.errors import SettingsError
from drivers.instruments.visa.instrument import ScpiInstrument
from drivers.interfaces import LevelUnit, Reading

_LONGEST_AVERAGE_S = 0.06
_SMALLEST_W = 1e-18


class PowerSensor(ScpiInstrument):
    """A broadband meter that gives one number a reading, in watts or dBm."""

    unit: LevelUnit = "dBm"

    def configure_meter(self, frequency_hz: float) -> None:
        dialect = self._dialect
        self._set_up()
        self._tune(frequency_hz)
        self._averages = self._set_number(dialect.averages, self._settings.averages) if dialect.averages else 1.0
        if dialect.sweep_time:
            self._set_number(dialect.sweep_time, self._settings.measure_s, "S")
        self._replies_in = self._find_unit()

    def read(self) -> Reading:
        self._require_frequency()
        busy_s = self._averages * max(_LONGEST_AVERAGE_S, 2 * self._settings.measure_s)
        self._start()
        self._wait(busy_s)
        value = self._session.number(self._dialect.data, self._replies_in, busy_s)
        self._session.check("a reading")
        self._check_tuning()
        self._watch.check()
        if self._replies_in == "DBM":
            return Reading(value)
        # A zeroed sensor scatters around 0 W. A negative reading is noise, and its size is that of the noise.
        return Reading(10 * math.log10(max(abs(value), _SMALLEST_W)) + 30)

    def _find_unit(self) -> str:
        session, dialect = self._session, self._dialect
        if not dialect.unit:
            if any("UNIT" in command.upper() for command in (*dialect.setup, *self._settings.setup)):
                raise SettingsError(
                    f"[instruments.{self._name}]: setup chooses a unit, but dialect {dialect.name} cannot ask for it "
                    f"and takes every reading for {dialect.fixed_unit}. Remove the command, or give the dialect a unit."
                )
            return dialect.fixed_unit
        unit = self._watch.note_word(dialect.unit)
        if unit not in ("W", "WATT", "DBM"):
            raise session.fault(f"gives its unit as {unit[:20]!a}, not W or DBM. Check the dialect.")
        return "DBM" if unit == "DBM" else "W"
