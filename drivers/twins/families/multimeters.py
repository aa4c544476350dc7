"""Multimeters across a rectifier's load. They wake as a colleague may have left them: measuring ohms."""

import math
import time
from collections.abc import Callable, Sequence

from drivers.twins.families.scpi import Rejected, ScpiTwin, keyword, quantity

MAINS_PERIOD_S = 0.02
OVERLOAD = 9.9e37
_OVERRANGE = 1.2
_NULL_V = 0.1
_DC_VOLTS = "[:SENSe[1]]:VOLTage[:DC]"


def next_step(steps: Sequence[float]) -> Callable[[float], float]:
    """A setting that has only these values takes the first that is large enough."""
    return lambda wanted: min(step for step in steps if step >= wanted)


class DcTwin(ScpiTwin):
    """An instrument at the output of a link's rectifier."""

    def integrate_w(self, cycles: float) -> float:
        """Take this many cycles of the mains, and give the rectifier's mean power over them."""
        start_s = time.perf_counter()
        self.hold_until(start_s + cycles * MAINS_PERIOD_S)
        return self.scene.dc_power_w(self.name, start_s, start_s + cycles * MAINS_PERIOD_S)


class MultimeterTwin(DcTwin):
    """What multimeters share: a function, a range, and the voltage across the load."""

    load_ohm = 1e3
    """The resistor on the bench, which `start_instrument_twin` takes from the lab file."""
    ranges_v: Sequence[float] = (0.1, 1, 10, 100, 1000)

    def build(self) -> None:
        self._presets |= {"function": "RES", "range": self.ranges_v[-1], "nplc": 10, "automatic range": True}

    def changed(self, key: str) -> None:
        if key == "range":
            self.state["automatic range"] = False

    def shown(self, power_w: float) -> str:
        """The reading that this much power in the load gives."""
        state, voltage_v = self.state, math.sqrt(power_w * self.load_ohm)
        if state["function"] == "RES":
            return f"{self.load_ohm:+.8E}"
        if state.get("terminals") in ("REAR", False):
            voltage_v = 0.0
        if state.get("null"):
            voltage_v -= _NULL_V
        if state.get("scaled") or state.get("unit") == "DB":
            return f"{20 * math.log10(abs(voltage_v) + 1e-9):+.8E}"
        full_scale_v = self.ranges_v[-1] if state["automatic range"] else state["range"]
        return f"{OVERLOAD if voltage_v > _OVERRANGE * full_scale_v else voltage_v:+.8E}"


class _ScpiMultimeter(MultimeterTwin):
    """The commands that came down from the HP 34401A."""

    dc_volts_name = "VOLT"

    def build(self) -> None:
        super().build()
        ranges_v = self.ranges_v
        self.number(f"{_DC_VOLTS}:RANGe[:UPPer]", "range", ranges_v[-1], 0, ranges_v[-1], next_step(ranges_v))
        self.flag(f"{_DC_VOLTS}:RANGe:AUTO", "automatic range", True)
        self.setting("[:SENSe[1]]:FUNCtion[:ON]", "function", "RES", self._function, self._function_name)
        self.on(":READ?", self.read)

    def read(self, _: str) -> str:
        return self.shown(self.integrate_w(self.state["nplc"]))

    def configure(self, argument: str) -> None:
        range_text = argument.partition(",")[0]
        automatic = range_text.upper() in ("", "AUTO", "DEF")
        if not automatic:
            self.state["range"] = next_step(self.ranges_v)(quantity(range_text, 0, self.ranges_v[-1]))
        self.state |= {"function": "VOLT", "automatic range": automatic, "continuous": False}

    def _function(self, argument: str) -> str:
        return keyword(argument, ("'VOLTage[:DC]'", "'RESistance'")).strip("'")

    def _function_name(self, _: str) -> str:
        return f'"{self.dc_volts_name if self.state["function"] == "VOLT" else self.state["function"]}"'


class Keysight3446x(_ScpiMultimeter):
    idn = "Keysight Technologies,34461A,{},A.03.03-02.40-03.03-00.52-01-01"
    no_error = '+0,"No error"'

    def build(self) -> None:
        super().build()
        self.number(f"{_DC_VOLTS}:NPLCycles", "nplc", 10, 0.02, 100, next_step((0.02, 0.2, 1, 10, 100)))
        self.flag(f"{_DC_VOLTS}:NULL[:STATe]", "null", False)
        self.flag(":CALCulate[:SCALe]:STATe", "scaled", False)
        self.choice(":ROUTe:TERMinals", "terminals", "FRONt", "REAR")
        self.on(":CONFigure[:VOLTage]:DC", self.configure)


class Hp34401a(Keysight3446x):
    """An HP 34401A on RS-232, where it gives no reading until it is told to be remote."""

    idn = "HEWLETT-PACKARD,34401A,{},11-5-2"
    _remote = False

    def build(self) -> None:
        super().build()
        self.on(":SYSTem:REMote", lambda _: setattr(self, "_remote", True))

    def read(self, _: str) -> str:
        if not self._remote:
            raise Rejected(550)
        return super().read("")


class Keithley2000(_ScpiMultimeter):
    """A Keithley 2000. It wakes measuring continuously, and then rejects `READ?`."""

    idn = "KEITHLEY INSTRUMENTS INC.,MODEL 2000,{},A20  /A02"
    dc_volts_name = "VOLT:DC"

    def build(self) -> None:
        super().build()
        self.number(f"{_DC_VOLTS}:NPLCycles", "nplc", 1, 0.01, 10)
        self.flag(f"{_DC_VOLTS}:REFerence:STATe", "null", False)
        self.choice(":UNIT:VOLTage[:DC]", "unit", "V", "DB")
        self.flag(":SYSTem:FRSWitch", "terminals", True)
        self.flag(":INITiate:CONTinuous", "continuous", True)
        self.on(":CONFigure:VOLTage[:DC]", self.configure)
        self.on(":CONFigure?", self._function_name)

    def read(self, _: str) -> str:
        if self.state["continuous"]:
            raise Rejected(-213)
        return super().read("")


class KeithleyDmm6500(_ScpiMultimeter):
    idn = "KEITHLEY INSTRUMENTS,MODEL DMM6500,{},1.7.12b"
    no_error = '0,"No error;0;0 0"'
    dc_volts_name = "VOLT:DC"

    def build(self) -> None:
        super().build()
        self.number(f"{_DC_VOLTS}:NPLCycles", "nplc", 1, 0.0005, 12)
        self.flag(f"{_DC_VOLTS}:RELative:STATe", "null", False)
        self.choice(f"{_DC_VOLTS}:UNIT", "unit", "VOLT", "DB")
        self.choice(":ROUTe:TERMinals", "terminals", "FRONt", "REAR")
        self.choice("*LANG", "language", "SCPI", "TSP")


class SiglentSdm(_ScpiMultimeter):
    idn = "Siglent Technologies,SDM3055,{},1.01.01.25"
    no_error = '+0,"No error"'
    ranges_v = (0.2, 2, 20, 200, 1000)

    def build(self) -> None:
        super().build()
        self.number(f"{_DC_VOLTS}:NPLC", "nplc", 10, 0.3, 10, next_step((0.3, 1, 10)))
        self.on(":CONFigure[:VOLTage]:DC", self.configure)


class RigolDm3058(MultimeterTwin):
    """A Rigol DM3058, taken at its worst.

    It measures all the time, and answers at once with the last reading that is complete.
    """

    idn = "Rigol Technologies,DM3058,{},01.01.00.02.02.00"
    ranges_v = (0.2, 2, 20, 200, 1000)

    def build(self) -> None:
        super().build()
        self.choice(":CMDSET", "command set", "RIGOL")
        self.choice(":RATE:VOLTage:DC", "rate", "S", "M", "F")
        self.on(":FUNCtion:VOLTage:DC", lambda _: self.state.update(function="VOLT"))
        self.on(":FUNCtion:RESistance", lambda _: self.state.update(function="RES"))
        self.on(":FUNCtion?", lambda _: "DCV" if self.state["function"] == "VOLT" else "2WR")
        self.on(":MEASure:VOLTage:DC", self._choose_range)
        self.on(":MEASure:VOLTage:DC?", self._latest)

    def _choose_range(self, argument: str) -> None:
        self.state["range"] = self.ranges_v[int(keyword(argument, ("0", "1", "2", "3", "4")))]
        self.changed("range")

    def _latest(self, _: str) -> str:
        period_s = 1 / {"S": 2.5, "M": 20, "F": 123}[self.state["rate"]]
        end_s = time.perf_counter() // period_s * period_s
        return self.shown(self.scene.dc_power_w(self.name, end_s - period_s, end_s))
