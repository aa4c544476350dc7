"""Average-power sensors: broadband, and slow in proportion to their averaging."""

import math
import time

import numpy as np

from drivers.twins.families.scpi import Rejected, ScpiTwin

_AUTOMATIC_AVERAGES = 4
_OFFSET_FACTOR = 10.0  # for an attenuator that the last user had
_DUTY_CYCLE = 0.5


class SensorTwin(ScpiTwin):
    """What power sensors share: a measurement that is started, takes its time, and is fetched."""

    def build(self) -> None:
        self._interval_s: tuple[float, float] | None = None
        self._result_w: float | None = None
        self.number("[:SENSe[1]]:FREQuency", "frequency", 50e6, 9e3, 110e9)
        self.number("[:SENSe[1]]:AVERage:COUNt", "averages", 4, 1, 1024, round)
        self.flag("[:SENSe[1]]:AVERage:COUNt:AUTO", "automatic", True)
        self.flag("[:SENSe[1]]:AVERage[:STATe]", "averaging", True)
        self.flag(":INITiate:CONTinuous", "continuous", False)
        self.choice(":FORMat[:DATA]", "format", "ASCii")
        self.on(":INITiate[:IMMediate]", self.initiate)

    def one_average_s(self) -> float:
        return 0.045

    def initiate(self, _: str) -> None:
        if self.state["continuous"] or self.busy():
            raise Rejected(-213)
        averages = _AUTOMATIC_AVERAGES if self.state["automatic"] else self.state["averages"]
        now_s = time.perf_counter()
        self._interval_s = now_s, now_s + self.one_average_s() * (averages if self.state["averaging"] else 1)

    def busy(self) -> bool:
        if self._interval_s and time.perf_counter() >= self._interval_s[1]:
            power_mw = self.scene.measure_mw(self.name, np.array(self._interval_s), 0.0, math.inf)[0]
            # Zeroing takes the floor's mean away, which leaves readings near it on either side of 0 W.
            self._result_w, self._interval_s = (power_mw - self.scene.noise_floor_mw) / 1e3, None
        return self._interval_s is not None

    def result(self) -> str:
        if self._result_w is None:
            raise Rejected(-230)
        shown_w = self._result_w * (_OFFSET_FACTOR if self.state["offset on"] else 1)
        if self.state.get("duty cycle on"):
            shown_w /= _DUTY_CYCLE
        if self.state.get("unit", "W") == "W":
            return f"{shown_w:+.8E}"
        return f"{10 * math.log10(shown_w) + 30 if shown_w > 0 else 9.91e37:+.8E}"


class KeysightU2000(SensorTwin):
    idn = "Agilent Technologies,U2000A,{},A1.03.05"
    no_error = '+0,"No error"'

    def build(self) -> None:
        super().build()
        self.choice(":UNIT:POWer", "unit", "DBM", "W")
        self.flag("[:SENSe[1]]:CORRection:GAIN2:STATe", "offset on", False)
        self.on(":FETCh?", self._fetch)
        self.on(":READ?", self._read)

    def changed(self, key: str) -> None:
        self._result_w = self._interval_s = None

    def _fetch(self, _: str) -> str:
        self.finish()
        return self.result()

    def _read(self, _: str) -> str:
        self.initiate("")
        return self._fetch("")


class RohdeNrp(SensorTwin):
    """An R&S NRP sensor. `FETC?` does not wait: during a measurement it gives the one before."""

    idn = "ROHDE&SCHWARZ,NRP18S,{},02.50.21"
    summary_bit, measuring_bit = 0, 2
    has_unit_command = True

    def build(self) -> None:
        super().build()
        if self.has_unit_command:
            self.choice(":UNIT:POWer", "unit", "W", "DBM")
        self.choice("[:SENSe[1]]:FUNCtion", "function", "'POWer:AVG'")
        self.flag("[:SENSe[1]]:CORRection:OFFSet:STATe", "offset on", False)
        self.flag("[:SENSe[1]]:CORRection:DCYCle:STATe", "duty cycle on", False)
        self.choice("[:SENSe[1]]:AVERage:TCONtrol", "control", "MOVing", "REPeat")
        self.number("[:SENSe[1]][:POWer][:AVG]:APERture", "aperture", 0.02, 8e-6, 2)
        self.on(":STATus:OPERation:CONDition?", lambda _: str(self.summary_bit if self.busy() else 0))
        self.on(":STATus:OPERation:MEASuring:CONDition?", lambda _: str(self.measuring_bit if self.busy() else 0))
        self.on(":FETCh?", self._fetch)

    def one_average_s(self) -> float:
        return 2 * self.state["aperture"] + 1e-4

    def _fetch(self, _: str) -> str:
        self.busy()
        return self.result() + ",0.0,0.0"


class RohdeNrpZ(RohdeNrp):
    idn = "ROHDE&SCHWARZ,NRP-Z21,{},04.18"
    summary_bit, measuring_bit = 16, 0
    has_unit_command = False
