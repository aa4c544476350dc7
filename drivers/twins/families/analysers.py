"""Spectrum analysers. A sweep begins a moment after `INIT`, or at the trigger, and takes its sweep time."""

import math
import time

import numpy as np

from drivers.twins.families.scpi import Rejected, ScpiTwin, block, keyword

_HIGHEST_HZ = 110e9  # twins cover any carrier, whatever model they name
_PEAK_DETECTOR_BIAS = 1.25
_CONVERTER_NOISE_DB = 1e-5


def _one_three_ten(bandwidth_hz: float) -> float:
    return min(
        (step * 10.0**power for power in range(7) for step in (1, 3)), key=lambda hz: abs(math.log(hz / bandwidth_hz))
    )


class AnalyserTwin(ScpiTwin):
    """What spectrum analysers share: single sweeps, free or triggered, of the power in the scene."""

    arming_s = 0.002
    shortest_sweep_s = 1e-6
    armed_status = 32
    trace_mode_header = ":TRACe[1]:MODE"
    waits_for_sweep = True
    """False: `*OPC?` answers at once, and the trace stays the old one until the sweep has ended."""

    def build(self) -> None:
        self._initiated_s: float | None = None
        self._trace_dbm = np.full(101, -200.0)
        self.number("[:SENSe]:FREQuency:CENTer", "centre", 1.5e9, 0, _HIGHEST_HZ)
        self.number("[:SENSe]:FREQuency:SPAN", "span", 3e9, 0, _HIGHEST_HZ)
        self.number("[:SENSe]:SWEep:TIME", "sweep", 0.02, 0, 1000, lambda s: max(s, self.shortest_sweep_s))
        self.flag(":INITiate:CONTinuous", "continuous", True)
        self.choice(":UNIT:POWer", "unit", "DBM", "W")
        self.number(":DISPlay[:WIN[Dow][1]]:TRACe:Y[:SCALe]:RLEVel:OFFSet", "level offset", 0, -300, 300)
        self.choice(self.trace_mode_header, "trace mode", "WRITe", "MAXHold")
        self.flag(":CALCulate:MARKer[1]:STATe", "marker", False)
        self.on(":CALCulate:MARKer[1]:MAXimum[:MAX]", lambda _: self.state.update(marker=True))
        self.on(":CALCulate:MARKer[1]:Y?", lambda _: f"{self.trace().max() if self.state['marker'] else 9.91e37:.6E}")
        self.on(":INITiate[:IMMediate]", self._initiate)
        self.on(":ABORt", lambda _: self.changed(""))
        self.on(":TRACe[:DATA]?", self.trace_reply)

    def changed(self, key: str) -> None:
        if key in ("", "continuous"):
            self._initiated_s = None

    def busy(self) -> bool:
        return self.waits_for_sweep and self._sweeping()

    def awaits_trigger(self) -> bool:
        initiated_s = self._initiated_s
        return (
            initiated_s is not None and time.perf_counter() >= initiated_s + self.arming_s and self._start_s() is None
        )

    def status(self, _: str) -> str:
        if not self._sweeping() or time.perf_counter() < (self._initiated_s or 0) + self.arming_s:
            return "0"
        return str(self.armed_status) if self._start_s() is None else "8"

    def trace(self) -> np.ndarray:
        if self.state["continuous"]:
            self._measure(time.perf_counter() - self.state["sweep"])
        self._sweeping()
        return self._trace_dbm if self.state["unit"] == "DBM" else 10 ** (self._trace_dbm / 10 - 3)

    def trace_reply(self, argument: str) -> str | bytes:
        keyword(argument, ["TRACE1"])
        return self.values(self.trace(), self.state.get("order", "SWAP") == "SWAP")

    def _initiate(self, _: str) -> None:
        if self.state["continuous"] or self._sweeping():
            raise Rejected(-213)
        self._initiated_s = time.perf_counter()

    def _start_s(self) -> float | None:
        if self._initiated_s is None:
            return None
        ready_s = self._initiated_s + self.arming_s
        return self.scene.first_trigger_after(ready_s) if self.state["trigger"].startswith("EXT") else ready_s

    def _sweeping(self) -> bool:
        start_s = self._start_s()
        if start_s is not None and time.perf_counter() >= start_s + self.state["sweep"]:
            self._measure(start_s)
            self._initiated_s = None
        return self._initiated_s is not None

    def _measure(self, start_s: float) -> None:
        state = self.state
        edges_s = start_s + np.linspace(0, state["sweep"], round(state["points"]) + 1)
        centre_hz = state["centre"] * (1 + self.scene.impairments.frequency_error_ppm * 1e-6)
        power_mw = self.scene.measure_mw(self.name, edges_s, centre_hz, max(state["rbw"], state["span"]))
        if state["span"] > state["rbw"]:
            power_mw[np.arange(len(power_mw)) != len(power_mw) // 2] = self.scene.noise_floor_mw
        if state["detector"] in ("POS", "NORM", "APE"):
            power_mw *= _PEAK_DETECTOR_BIAS
        level_dbm = 10 * np.log10(power_mw) + state["level offset"] - state.get("external gain", 0)
        if state["trace mode"] == "MAXH":
            level_dbm = np.maximum(level_dbm, self._trace_dbm.max())
        if state.get("updating", True):
            self._trace_dbm = level_dbm + self.scene.rng(self.name).normal(0, _CONVERTER_NOISE_DB, len(power_mw))


class KeysightX(AnalyserTwin):
    idn = "Keysight Technologies,N9020B,{},A.27.05"
    trace_mode_header = ":TRACe[1]:TYPE"
    no_error = '+0,"No error"'

    def build(self) -> None:
        super().build()
        self.choice(":INSTrument[:SELect]", "mode", "SA")
        self.flag(":TRACe[1]:UPDate[:STATe]", "updating", True)
        self.number("[:SENSe]:CORRection:SA[:RF]:GAIN", "external gain", 0, -120, 120)
        self.number("[:SENSe]:(BANDwidth|BWIDth)[:RESolution]", "rbw", 3e6, 1, 8e6)
        self.number("[:SENSe]:SWEep:POINts", "points", 1001, 1, 100_001, round)
        self.number("[:SENSe]:POWer[:RF]:ATTenuation", "attenuation", 10, 0, 70)
        self.number(":DISPlay:WINDow[1]:TRACe:Y[:SCALe]:RLEVel", "reference", 0, -170, 30)
        self.choice("[:SENSe]:DETector:TRACe[1]", "detector", "NORMal", "AVERage", "POSitive", "SAMPle")
        self.choice("[:SENSe]:AVERage:TYPE", "average", "LOG", "RMS", "SCALar")
        self.choice(":TRIGger[:SEQuence]:SOURce", "trigger", "IMMediate", "EXTernal1", "EXTernal2")
        self.choice(":TRIGger[:SEQuence]:EXTernal1:SLOPe", "slope", "POSitive", "NEGative")
        self.choice(":FORMat[:TRACe][:DATA]", "format", "ASCii", "REAL,32", "REAL,64")
        self.choice(":FORMat:BORDer", "order", "NORMal", "SWAPped")
        self.on(":STATus:OPERation:CONDition?", self.status)

    def changed(self, key: str) -> None:
        super().changed(key)
        if key in ("points", "sweep") and self.state["points"] > 1:
            intervals = self.state["points"] - 1
            self.state["sweep"] = math.ceil(self.state["sweep"] / intervals / 1e-7 - 1e-6) * 1e-7 * intervals


class RohdeFsv(AnalyserTwin):
    """An R&S FSV.

    A `*OPC?` behind a sweep that gets no trigger holds up every later command, over a new connection too.
    """

    idn = "Rohde&Schwarz,FSV-7,1307.9002K07/{},2.30 SP1"
    trace_mode_header = ":DISPlay[:WINDow]:TRACe[1]:MODE"
    _blocked = False

    def finish(self) -> None:
        self._blocked = True
        super().finish()
        self._blocked = False

    def interpret(self, message: str) -> list[bytes]:
        self._blocked = self._blocked and self._sweeping()
        return [] if self._blocked and self.awaits_trigger() else super().interpret(message)

    def build(self) -> None:
        super().build()
        self.number("[:SENSe]:(BANDwidth|BWIDth)[:RESolution]", "rbw", 3e6, 1, 10e6)
        self.number("[:SENSe]:SWEep:POINts", "points", 691, 101, 32_001, round)
        self.number(":INPut:ATTenuation", "attenuation", 10, 0, 75)
        self.number(":DISPlay[:WINDow]:TRACe:Y[:SCALe]:RLEVel", "reference", -10, -130, 30)
        self.choice("[:SENSe]:DETector[:FUNCtion]", "detector", "APEak", "RMS", "POSitive", "SAMPle", "AVERage")
        self.choice(":TRIGger[:SEQuence]:SOURce", "trigger", "IMMediate", "EXTernal")
        self.choice(":TRIGger[:SEQuence]:SLOPe", "slope", "POSitive", "NEGative")
        self.choice(":FORMat[:DATA]", "format", "ASCii", "REAL,32")
        self.on(":STATus:OPERation:CONDition?", self.status)


class SiglentSsa(AnalyserTwin):
    """A Siglent SSA.

    What is not known of the real one is taken at its worst: no error queue, and an `*OPC?` that does not wait.
    """

    idn = "Siglent Technologies,SSA3075X Plus,{},3.2.2.5.0"
    has_error_queue = False
    waits_for_sweep = False
    arming_s = 0.01
    shortest_sweep_s = 917e-6

    def build(self) -> None:
        super().build()
        self._presets["points"] = 751
        self.number("[:SENSe]:BWIDth[:RESolution]", "rbw", 1e6, 1, 1e6, _one_three_ten)
        self.number("[:SENSe]:POWer[:RF]:ATTenuation", "attenuation", 20, 0, 51)
        self.number(":DISPlay:WINDow:TRACe:Y[:SCALe]:RLEVel", "reference", 0, -100, 30)
        self.choice("[:SENSe]:DETector:TRACe[1][:FUNCtion]", "detector", "POSitive", "AVERage", "SAMPle")
        self.choice("[:SENSe]:AVERage:TYPE", "average", "LOGPower", "POWer", "VOLTage")
        self.choice(":TRIGger[:SEQuence]:SOURce", "trigger", "IMMediate", "EXTernal")
        self.choice(":TRIGger[:SEQuence]:RFBurst:SLOPe", "slope", "POSitive", "NEGative")
        self.choice(":FORMat[:TRACe][:DATA]", "format", "REAL", "ASCii")

    def trace_reply(self, argument: str) -> str | bytes:
        keyword(argument, ["1"])
        reply = self.values(self.trace(), little_endian=True)
        return reply + ",\0" if isinstance(reply, str) else reply


class RigolDsa815(AnalyserTwin):
    idn = "Rigol Technologies,DSA815,{},00.01.19.00.02"
    window = "WINdow"
    armed_status = 0
    waits_for_sweep = False
    arming_s = 0.2
    shortest_sweep_s = 20e-6
    silent_while_sweeping = True

    def build(self) -> None:
        super().build()
        self._presets["points"] = 601
        self.number("[:SENSe]:BANDwidth:RESolution", "rbw", 1e6, 10, 1e6, _one_three_ten)
        self.number("[:SENSe]:POWer:RF:ATTenuation", "attenuation", 10, 0, 30)
        self.number(f":DISPlay:{self.window}:TRACe:Y:SCALe:RLEVel", "reference", 0, -100, 20)
        self.choice(":TRIGger:SEQuence:SOURce", "trigger", "IMMediate", "EXTernal")
        self.choice(":TRIGger:SEQuence:EXTernal:SLOPe", "slope", "POSitive", "NEGative")
        self.choice(":FORMat[:TRACe][:DATA]", "format", "ASCii", "REAL,32")
        self.choice(":FORMat:BORDer", "order", "NORMal", "SWAPped")
        self.on(":STATus:OPERation:CONDition?", self.status)
        self.on(":TRIGger:SEQuence:EXTernal:READy?", lambda _: str(int(self.awaits_trigger())))
        self.build_detector()

    def interpret(self, message: str) -> list[bytes]:
        """Carry out a message, holding a query until the end of a sweep that has begun.

        One user found a DSA815 silent during a sweep.
        """
        start_s = self._start_s()
        if self.silent_while_sweeping and "?" in message and start_s is not None:
            self.hold_until(start_s + self.state["sweep"])
        return super().interpret(message)

    def build_detector(self) -> None:
        self.choice("[:SENSe]:DETector[:FUNCtion]", "detector", "POSitive", "RMS", "SAMPle", "NORMal")

    def trace_reply(self, argument: str) -> str | bytes:
        reply = super().trace_reply(argument)
        return block(b" " + reply.replace(",", ", ").encode()) if isinstance(reply, str) else reply


class RigolDsa(RigolDsa815):
    idn = "Rigol Technologies,DSA875,{},00.00.00.00.03"

    def build(self) -> None:
        super().build()
        self.number("[:SENSe]:SWEep:POINts", "points", 601, 101, 3001, round)


class RigolRsa(RigolDsa815):
    idn = "Rigol Technologies,RSA5065,{},00.01.00"
    window = "WINDow"
    arming_s = 0.01
    shortest_sweep_s = 1e-3
    silent_while_sweeping = False
    mode_change_s = 7.5
    _mode_ready_s = 0.0
    trace_reply = AnalyserTwin.trace_reply

    def build(self) -> None:
        super().build()
        self.number("[:SENSe]:SWEep:POINts", "points", 801, 101, 10_001, round)
        self.choice(":INSTrument[:SELect]", "mode", "RTSA", "SA")

    def changed(self, key: str) -> None:
        super().changed(key)
        if key == "mode":
            self._mode_ready_s = time.perf_counter() + self.mode_change_s
        elif key and time.perf_counter() < self._mode_ready_s:  # the new mode will start from its own presets
            self.state[key] = self._presets[key]
        if key == "span" and self.state["mode"] == "RTSA":
            self.state["span"] = max(self.state["span"], 5e3)

    def build_detector(self) -> None:
        self.choice("[:SENSe]:DETector:TRACe[1]", "detector", "POSitive", "RAVerage", "AVERage", "SAMPle")
