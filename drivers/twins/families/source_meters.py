"""Source meters that hold a rectifier's output at a voltage. They wake as sources of current, and "off" is 0 V."""

import math

from drivers.twins.families.multimeters import OVERLOAD, DcTwin, next_step
from drivers.twins.families.scpi import Rejected, keyword

_NO_VALUE = 9.91e37
_OVERRANGE = 1.05
_RANGES_A = tuple(_OVERRANGE * 10.0**power for power in range(-6, 1))
_OFF_STATES = ("NORMal", "HIMPedance", "ZERO", "GUARd")
_FUNCTIONS = ("'VOLTage[:DC]'", "'CURRent[:DC]'", "'RESistance'")
_CURRENT = "[:SENSe[1]]:CURRent[:DC]"


class SourceMeterTwin(DcTwin):
    """What source meters share: a voltage that is held, up to a limit of current."""

    def build(self) -> None:
        self.choice(":SOURce[1]:FUNCtion[:MODE]", "source", "CURRent", "VOLTage")
        self.number(":SOURce[1]:VOLTage[:LEVel][:IMMediate][:AMPLitude]", "level", 0, -210, 210)
        self.flag(":SOURce[1]:VOLTage:RANGe:AUTO", "automatic source range", True)
        self.choice(":ROUTe:TERMinals", "terminals", "FRONt", "REAR")
        self.number(f"{_CURRENT}:RANGe[:UPPer]", "range", _RANGES_A[2], 0, _RANGES_A[-1], next_step(_RANGES_A))
        self.flag(f"{_CURRENT}:RANGe:AUTO", "automatic range", True)
        self.number(f"{_CURRENT}:NPLCycles", "nplc", 1, 0.01, 10)
        self.choice(":FORMat[:DATA]", "format", "ASCii")
        self.flag(":OUTPut[1][:STATe]", "output", False)

    def changed(self, key: str) -> None:
        if key == "range":
            self.state["automatic range"] = False
        if key == "terminals":
            self.state["output"] = False

    def measure(self) -> tuple[float, float]:
        """The voltage, and the current out of the instrument. At the limit the voltage gives way."""
        state, power_w = self.state, self.integrate_w(self.state["nplc"])
        if not state["output"] or state["source"] != "VOLT" or state["level"] <= 0:
            return 0.0, 0.0
        if state["terminals"] == "REAR":  # the rectifier is at the front
            power_w = 0.0
        current_a = -min(power_w / state["level"], state["limit"])
        voltage_v = max(state["level"], power_w / state["limit"])
        if not state["automatic range"] and -current_a > state["range"]:
            current_a = math.copysign(OVERLOAD, current_a)
        return voltage_v, current_a


class Keithley2400(SourceMeterTwin):
    """A Keithley 2400.

    Asked for a reading with its output off, it gives no reply. A voltage that it does not measure is the set one.
    """

    idn = "KEITHLEY INSTRUMENTS INC.,MODEL 2400,{},C30   Mar 17 2006 09:29:29/A02  /K/J"
    _ELEMENTS = ("VOLTage", "CURRent", "RESistance", "TIME", "STATus")

    def build(self) -> None:
        super().build()
        self.number(f"{_CURRENT}:PROTection[:LEVel]", "limit", _RANGES_A[2], 1e-9, _RANGES_A[-1])
        self.choice(":OUTPut[1]:SMODe", "off state", *_OFF_STATES)
        self.choice(":SOURce[1]:VOLTage:MODE", "mode", "FIXed")
        self.flag(":SOURce[1]:CLEar:AUTO", "automatic off", False)
        self.flag(":SYSTem:RSENse", "four wires", False)
        self.flag("[:SENSe[1]]:FUNCtion:CONCurrent", "concurrent", True)
        self.setting("[:SENSe[1]]:FUNCtion[:ON]", "function", "'CURR'", self._with, lambda _: self.state["function"])
        self.on("[:SENSe[1]]:FUNCtion:OFF", self._without)
        self.flag("[:SENSe[1]]:AVERage[:STATe]", "averaging", False)
        self.number(":TRIGger[:SEQuence[1]]:COUNt", "triggers", 1, 1, 2500, round)
        self.number(":ARM[:SEQuence[1]][:LAYer[1]]:COUNt", "arms", 1, 1, 2500, round)
        every = self._elements(",".join(self._ELEMENTS))
        self.setting(":FORMat:ELEMents[:SENSe[1]]", "elements", every, self._elements, lambda _: self.state["elements"])
        self.on(":READ?", self._read)
        self.on(":MEASure:CURRent[:DC]?", self._measure_current)

    def _with(self, argument: str) -> str:
        """The functions that are measured once these are on too."""
        kept = self.state["function"].split(",") if self.state["concurrent"] else []
        return ",".join(sorted({*filter(None, kept), *(keyword(each, _FUNCTIONS) for each in argument.split(","))}))

    def _without(self, argument: str) -> None:
        dropped = [keyword(each, _FUNCTIONS) for each in argument.split(",")]
        self.state["function"] = ",".join(each for each in self.state["function"].split(",") if each not in dropped)

    def _elements(self, argument: str) -> str:
        return ",".join(keyword(element, self._ELEMENTS) for element in argument.split(","))

    def _measure_current(self, _: str) -> str:
        self.state |= {"function": "'CURR'", "output": True}
        return self._read("")

    def _read(self, _: str) -> str:
        if not self.state["output"]:
            raise Rejected(803)
        voltage_v, current_a = self.measure()
        if "CURR" not in self.state["function"]:
            current_a = _NO_VALUE
        if "VOLT" not in self.state["function"]:
            voltage_v = self.state["level"]
        values = {"VOLT": voltage_v, "CURR": current_a, "RES": _NO_VALUE, "TIME": 1.0, "STAT": 21508.0}
        return ",".join(f"{value:+.6E}" for name, value in values.items() if name in self.state["elements"])


class Keithley2450(SourceMeterTwin):
    """A Keithley 2450. Each source function has an off state of its own."""

    idn = "KEITHLEY INSTRUMENTS,MODEL 2450,{},1.7.12b"
    no_error = '0,"No error;0;0 0"'

    def build(self) -> None:
        super().build()
        self.number(":SOURce[1]:VOLTage:ILIMit[:LEVel]", "limit", _RANGES_A[2], 1e-9, _RANGES_A[-1])
        self.choice(":OUTPut[1]:VOLTage[:DC]:SMODe", "off state", *_OFF_STATES)
        self.choice(":OUTPut[1]:CURRent[:DC]:SMODe", "off state of the current source", *_OFF_STATES)
        self.flag(f"{_CURRENT}:RSENse", "four wires", False)
        self.choice("[:SENSe[1]]:FUNCtion[:ON]", "function", *_FUNCTIONS)
        self.flag(":SOURce[1]:VOLTage:READ:BACK", "read-back", False)
        self.choice(f"{_CURRENT}:UNIT", "unit", "AMP", "WATT")
        self.flag(f"{_CURRENT}:RELative:STATe", "relative", False)
        self.flag(f"{_CURRENT}:AVERage[:STATe]", "averaging", False)
        self.number("[:SENSe[1]]:COUNt", "count", 1, 1, 300_000, round)
        self.choice("*LANG", "language", "SCPI", "TSP")
        self.on(":READ?", self._read)

    def _read(self, argument: str) -> str:
        _buffer, *elements = argument.split(",")
        names = [keyword(element, ("SOURce", "READing")) for element in elements] or ["READ"]
        voltage_v, current_a = self.measure()
        if self.state["unit"] == "WATT":
            current_a *= voltage_v
        values = {
            "SOUR": voltage_v if self.state["read-back"] else self.state["level"],
            "READ": current_a if self.state["function"] == "'CURR'" else voltage_v,
        }
        return ",".join(f"{values[name]:.6E}" for name in names)
