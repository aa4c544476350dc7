"""Vector network analysers. They wake sweeping a span, with S11 selected."""

import math
import time

import numpy as np

from drivers.twins.families.scpi import Rejected, ScpiTwin, keyword, quantity

_PARAMETERS = ("S11", "S21", "S12", "S22")
_LOWEST_HZ, _HIGHEST_HZ = 9e3, 110e9
_LOWEST_DBM = -90.0
_CORRECTION = 1.25j  # of a calibration that was made with other cables
_TOP_OF_POWER_SWEEP_DBM = 0.0


class VnaTwin(ScpiTwin):
    """What VNAs share: a source, an axis of frequencies, and named traces of which one is selected."""

    most_points = 20_001

    def build(self) -> None:
        self._traces = {"CH1_S11_1": "S11"}
        self._selected = "CH1_S11_1"
        self._segments: list[np.ndarray] = []
        self._sweep_s: tuple[float, float] | None = None
        self._data = np.zeros(201, complex)
        self.number(":SENSe[1]:FREQuency:STARt", "start", 1e7, _LOWEST_HZ, _HIGHEST_HZ)
        self.number(":SENSe[1]:FREQuency:STOP", "stop", 8.5e9, _LOWEST_HZ, _HIGHEST_HZ)
        self.number(":SENSe[1]:(BANDwidth|BWIDth)[:RESolution]", "bandwidth", 1e5, 1, 1e6)
        self.number(":SENSe[1]:SWEep:POINts", "points", 201, 2, self.most_points, round)
        self.number(":SOURce[1]:POWer[1][:LEVel][:IMMediate][:AMPLitude]", "level", 0, _LOWEST_DBM, 20)
        self.number(":SOURce2:POWer[1]", "level of channel 2", _LOWEST_DBM, _LOWEST_DBM, 20)
        self.flag(":SENSe[1]:AVERage[:STATe]", "averaging", False)
        self.flag(":SENSe[1]:CORRection[:STATe]", "correction", False)
        self.on(":CALCulate[1]:PARameter:SELect?", lambda _: f'"{self._selected}"')
        self.on(":CALCulate[1]:PARameter:CATalog?", lambda _: '"' + ",".join(map(",".join, self._traces.items())) + '"')
        self.flag(":OUTPut[1][:STATe]", "output", False)

    def axis_hz(self) -> np.ndarray:
        """The frequency of each point of a sweep."""
        state, points = self.state, round(self.state["points"])
        if state["type"] == "SEGM" and self._segments:
            return np.concatenate(self._segments)
        if state["type"] in ("CW", "POIN", "POW"):
            return np.full(points, state["frequency"])
        return np.linspace(state["start"], state["stop"], points)

    def port_level_dbm(self) -> float:
        return _TOP_OF_POWER_SWEEP_DBM if self.state["type"] == "POW" else self.state["level"]

    def sweeps_other_channels(self) -> bool:
        raise NotImplementedError

    def changed(self, key: str) -> None:
        """Tell the scene what the port now sends.

        Channels take turns at the port. The scene is given the highest level of those that sweep.
        """
        state = self.state
        if key in ("start", "stop") and state["start"] > state["stop"]:  # one end pushes the other
            state["start"] = state["stop"] = state[key]
        level_dbm = self.port_level_dbm()
        if self.sweeps_other_channels():
            level_dbm = max(level_dbm, state["level of channel 2"])
        self.scene.emit(self.name, level_dbm if state["output"] else None, float(self.axis_hz()[0]))

    def define(self, argument: str, unique: bool) -> None:
        name, _, parameter = (part.strip(" '\"") for part in argument.partition(","))
        if unique and name in self._traces:
            raise Rejected(-221)
        self._traces[name] = keyword(parameter, _PARAMETERS)

    def select(self, argument: str) -> None:
        if argument.strip("'\"") not in self._traces:
            raise Rejected(-224)
        self._selected = argument.strip("'\"")

    def add_segment(self, start: str, stop: str, points: str) -> None:
        start_hz, stop_hz = (quantity(text, _LOWEST_HZ, _HIGHEST_HZ) for text in (start, stop))
        room = self.most_points - sum(map(len, self._segments))
        self._segments.append(np.linspace(start_hz, stop_hz, round(quantity(points, 1, room))))

    def segment_rows(self, count: str, fields: list[str], width: int) -> list[list[str]]:
        """Forget the old segments, and cut a table of new ones into its rows."""
        if len(fields) != width * quantity(count, 1, 201):
            raise Rejected(-224)
        self._segments.clear()
        return [fields[first : first + width] for first in range(0, len(fields), width)]

    def sweep(self) -> None:
        now_s = time.perf_counter()
        waits_for_trigger = self.state["trigger"] in ("EXT", "MAN")
        duration_s = math.inf if waits_for_trigger else len(self.axis_hz()) / self.state["bandwidth"]
        self._sweep_s = now_s, now_s + duration_s

    def busy(self) -> bool:
        if self._sweep_s and time.perf_counter() >= self._sweep_s[1]:
            self._data, self._sweep_s = self._measure(*self._sweep_s), None
        return self._sweep_s is not None

    def data(self) -> str | bytes:
        self.busy()
        return self.values(self._data.view(float), self.state["order"] == "SWAP")

    def stimulus(self, _: str) -> str:
        return ",".join(f"{frequency_hz:+.11E}" for frequency_hz in self.axis_hz())

    def _measure(self, start_s: float, end_s: float) -> np.ndarray:
        scene, state, axis_hz = self.scene, self.state, self.axis_hz()
        noise = scene.rng(self.name).normal(size=(2, len(axis_hz), 2)).view(complex)[..., 0] / np.sqrt(2)
        if not state["output"]:
            return noise[0] / noise[1]
        if self._traces[self._selected] not in ("S21", "S12"):
            return 0.1 * np.exp(1j * np.arange(len(axis_hz)))
        sent = 10 ** (self.port_level_dbm() / 20)
        if np.ptp(axis_hz) == 0:
            times_s = np.linspace(start_s, end_s, len(axis_hz))
            received = scene.field(self.name, times_s, axis_hz[0], state["bandwidth"])
        else:
            received = sent * scene.transmission(self.name, start_s, axis_hz)
        received *= 1 + noise[0] * np.sqrt(2) * np.log(10) / 20 * scene.impairments.reading_noise_db
        if state["correction"]:
            received *= _CORRECTION
        return (received + noise[1] * np.sqrt(scene.noise_floor_mw)) / sent


class KeysightPna(VnaTwin):
    idn = "Agilent Technologies,N5222A,{},A.09.90.02"
    no_error = '+0,"No error"'

    def build(self) -> None:
        super().build()
        self.number(":SENSe[1]:FREQuency[:CW]", "frequency", 1e9, 1e5, _HIGHEST_HZ)
        self.choice(":SENSe[1]:SWEep:TYPE", "type", "LINear", "CW", "SEGMent", "POWer")
        self.choice(":SENSe[1]:SWEep:MODE", "mode", "CONTinuous", "HOLD", "SINGle")
        self.flag(":SENSe[1]:SEGMent:POWer[:LEVel]:CONTrol", "segment levels", False)
        self.flag(":SENSe[1]:SEGMent:BWIDth[:RESolution]:CONTrol", "segment bandwidths", False)
        self.flag(":SOURce[1]:POWer[1][:LEVel]:SLOPe:STATe", "slope", False)
        self.choice(":TRIGger[:SEQuence]:SOURce", "trigger", "IMMediate", "MANual", "EXTernal")
        self.choice(":FORMat[:DATA]", "format", "ASCii[,0]", "REAL,32", "REAL,64")
        self.choice(":FORMat:BORDer", "order", "NORMal", "SWAPped")
        self._presets["all held"] = False
        self.on(":SYSTem:CHANnels:HOLD", lambda _: self.state.update({"all held": True, "mode": "HOLD"}))
        self.on(":SENSe[1]:SEGMent:LIST", self._segment_list)
        self.on(":SENSe[1]:X[:VALues]?", self.stimulus)
        self.on(":CALCulate[1]:PARameter[:DEFine]:EXTended", lambda text: self.define(text, unique=True))
        self.on(":CALCulate[1]:PARameter:SELect", self.select)
        self.on(":CALCulate[1]:PARameter:MODify", lambda text: self.define(f"{self._selected},{text}", unique=False))
        self.on(":CALCulate[1]:DATA?", lambda text: keyword(text, ["SDATA"]) and self.data())

    def sweeps_other_channels(self) -> bool:
        return not self.state["all held"]

    def changed(self, key: str) -> None:
        super().changed(key)
        if self.state["mode"] == "SING":
            self.state["mode"] = "HOLD"
            self.sweep()

    def _segment_list(self, argument: str) -> None:
        form, count, *fields = argument.split(",")
        keyword(form, ["SSTOP"])
        for _state, points, start, stop, _bandwidth, _dwell, _level in self.segment_rows(count, fields, 7):
            self.add_segment(start, stop, points)


class KeysightEna(VnaTwin):
    """A Keysight ENA. It has no sweep type for one frequency: that is a linear sweep whose ends meet."""

    idn = "Agilent Technologies,E5071C,{},B.13.01"
    no_error = '+0,"No error"'
    most_points = 1601

    def build(self) -> None:
        super().build()
        self.number(":SENSe[1]:FREQuency:CENTer", "centre", 4.255e9, _LOWEST_HZ, _HIGHEST_HZ)
        self.number(":SENSe[1]:FREQuency:SPAN", "span", 8.49e9, 0, _HIGHEST_HZ)
        self.number(":SENSe[1]:FREQuency[:CW]", "frequency", 1e9, _LOWEST_HZ, _HIGHEST_HZ)
        self.choice(":SENSe[1]:SWEep:TYPE", "type", "LINear", "SEGMent", "POWer")
        self.flag(":SOURce[1]:POWer:PORT:COUPle", "coupled ports", True)
        self.flag(":SOURce[1]:POWer[:LEVel]:SLOPe:STATe", "slope", False)
        self.flag(":INITiate[1]:CONTinuous", "continuous", True)
        self.choice(":TRIGger[:SEQuence]:SOURce", "trigger", "INTernal", "BUS", "MANual", "EXTernal")
        self.flag(":TRIGger[:SEQuence]:POINt", "point trigger", False)
        self.choice(":TRIGger[:SEQuence]:SCOPe", "scope", "ALL", "ACTive")
        self._presets["active channel"] = 1
        self.on(":DISPlay:WINDow[1]:ACTivate", lambda _: self.state.update({"active channel": 1}))
        self.on(":DISPlay:WINDow2:ACTivate", lambda _: self.state.update({"active channel": 2}))
        self.choice(":FORMat:DATA", "format", "ASCii", "REAL32")
        self.choice(":FORMat:BORDer", "order", "NORMal", "SWAPped")
        self.on(":SENSe[1]:SEGMent:DATA", self._segment_data)
        self.on(":SENSe[1]:FREQuency:DATA?", self.stimulus)
        self.on(":CALCulate[1]:PARameter[1]:DEFine", lambda text: self.define(f"1,{text}", unique=False))
        self.on(":CALCulate[1]:PARameter[1]:DEFine?", lambda _: self._traces.get("1", "S11"))
        self.on(":CALCulate[1]:PARameter[1]:SELect", lambda _: self.select("1"))
        self._traces["2"] = "S11"
        self.on(":CALCulate[1]:PARameter2:SELect", lambda _: self.select("2"))
        self.on(":SERVice:CHANnel[1]:TRACe:ACTive?", lambda _: "+2" if self._selected == "2" else "+1")
        self.on(":TRIGger[:SEQuence]:SINGle", self._single)
        self.on(":CALCulate[1][:SELected]:DATA:SDATa?", lambda _: self.data())

    def sweeps_other_channels(self) -> bool:
        return self.state["scope"] == "ALL" or self.state["active channel"] != 1

    def changed(self, key: str) -> None:
        state = self.state
        if key in ("centre", "span"):
            state["start"], state["stop"] = state["centre"] - state["span"] / 2, state["centre"] + state["span"] / 2
        super().changed(key)
        state["centre"], state["span"] = (state["start"] + state["stop"]) / 2, state["stop"] - state["start"]

    def _segment_data(self, argument: str) -> None:
        fields = argument.split(",")
        if fields[:6] != ["5", "0", "0", "0", "0", "0"] or len(fields) < 7:  # start and stop, and no other column
            raise Rejected(-224)
        for start, stop, points in self.segment_rows(fields[6], fields[7:], 3):
            self.add_segment(start, stop, points)

    def _single(self, _: str) -> None:
        if self.state["trigger"] != "BUS" or not self.state["continuous"]:
            raise Rejected(-221)
        self.sweep()


class RohdeZnb(VnaTwin):
    """An R&S ZNB.

    The level that it reads back is the channel's. A port's offset is added to that (CPAD) or replaces it (ONLY).
    """

    idn = "Rohde-Schwarz,ZNB8-4Port,{},2.90.1.125"

    def build(self) -> None:
        super().build()
        self.number(":SENSe[1]:FREQuency:CW", "frequency", 1e9, _LOWEST_HZ, _HIGHEST_HZ)
        self.choice(":SENSe[1]:SWEep:TYPE", "type", "LINear", "POINt", "SEGMent", "POWer")
        self.flag(":SENSe[1]:SEGMent[1]:POWer[:LEVel]:CONTrol", "segment levels", False)
        self.flag(":SENSe[1]:SEGMent[1]:BWIDth[:RESolution]:CONTrol", "segment bandwidths", False)
        self.number(":SOURce[1]:POWer[1][:LEVel][:IMMediate]:SLOPe", "slope", 0, -40, 40)
        self.setting(
            ":SOURce[1]:POWer[1][:LEVel][:IMMediate]:OFFSet",
            "port offset",
            (0.0, "CPAD"),
            self._port_offset,
            lambda _: "{:g},{}".format(*self.state["port offset"]),
        )
        self.flag(":INITiate[1]:CONTinuous", "continuous", True)
        self.flag(":INITiate:CONTinuous:ALL", "all continuous", True)
        self.choice(":INITiate[1][:IMMediate]:SCOPe", "scope", "ALL", "SINGle")
        self.choice(":TRIGger[1][:SEQuence]:SOURce", "trigger", "IMMediate", "MANual", "EXTernal")
        self.choice(":FORMat[:DATA]", "format", "ASCii", "REAL,32", "REAL,64")
        self.choice(":FORMat:BORDer", "order", "SWAPped", "NORMal")
        self.on(":SENSe[1]:SEGMent:DELete:ALL", lambda _: self._segments.clear())
        self.on(r":SENSe[1]:SEGMent\d+:DEFine", self._define_segment)
        self.on(":CALCulate[1]:PARameter:SDEFine", lambda text: self.define(text, unique=False))
        self.on(":CALCulate[1]:PARameter:SELect", self.select)
        self.on(":INITiate[1][:IMMediate]", self._initiate)
        self.on(":CALCulate[1]:DATA?", lambda text: keyword(text, ["SDATa"]) and self.data())
        self.on(":CALCulate[1]:DATA:STIMulus?", self.stimulus)

    def sweeps_other_channels(self) -> bool:
        return self.state["all continuous"] or self.state["scope"] == "ALL"

    def port_level_dbm(self) -> float:
        offset_db, mode = self.state["port offset"]
        return offset_db if mode == "ONLY" else super().port_level_dbm() + offset_db

    def _port_offset(self, argument: str) -> tuple[float, str]:
        offset, _, mode = argument.partition(",")
        return quantity(offset, -300, 300), keyword(mode, ["CPADd", "ONLY"])

    def _define_segment(self, argument: str) -> None:
        fields = argument.split(",")  # start, stop, points, level, time, a field that is unused, and bandwidth
        if len(fields) < 7:
            raise Rejected(-224)
        self.add_segment(*fields[:3])

    def _initiate(self, _: str) -> None:
        if self.state["continuous"]:
            raise Rejected(-213)
        self.sweep()
