"""An average-power sensor."""

import math

from drivers.instruments.visa.instrument import ScpiInstrument
from drivers.interfaces import LevelUnit, Reading

_LONGEST_AVERAGE_S = 0.06
_SMALLEST_W = 1e-18


class PowerSensor(ScpiInstrument):
    unit: LevelUnit = "dBm"

    def configure_meter(self, frequency_hz: float) -> None:
        session, dialect = self._session, self._dialect
        self._set_up()
        self._tune(frequency_hz)
        self._averages = session.set_number(dialect.averages, self._settings.averages) if dialect.averages else 1.0
        if dialect.sweep_time:
            session.set_number(dialect.sweep_time, self._settings.measure_s)
        self._replies_in = session.ask(dialect.unit).upper()
        if self._replies_in not in ("W", "DBM"):
            raise session.fault(f"gives its unit as {self._replies_in[:20]!a}, not W or DBM. Check the dialect.")

    def read(self) -> Reading:
        self._require_frequency()
        busy_s = self._averages * max(_LONGEST_AVERAGE_S, 2 * self._settings.measure_s)
        self._start()
        self._wait(busy_s)
        value = self._session.number(self._dialect.data, busy_s)
        self._session.check("a reading")
        self._check_tuning()
        if self._replies_in == "DBM":
            return Reading(value)
        # A zeroed sensor scatters around 0 W. A negative reading is noise, and its size is that of the noise.
        return Reading(10 * math.log10(max(abs(value), _SMALLEST_W)) + 30)
