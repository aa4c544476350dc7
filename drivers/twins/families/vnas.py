"""Vector network analysers. They wake sweeping a span, with S11 selected."""

import time

import numpy as np

from drivers.twins.families.scpi import Rejected, ScpiTwin, keyword

_PARAMETERS = ("S11", "S21", "S12", "S22")


class VnaTwin(ScpiTwin):
    def build(self) -> None:
        self._traces = {"CH1_S11_1": "S11"}
        self._selected = "CH1_S11_1"
        self._sweep_s: tuple[float, float] | None = None
        self._data = np.zeros(201, complex)
        self.number(":SENSe[1]:(BANDwidth|BWIDth)[:RESolution]", "bandwidth", 1e5, 1, 1e6)
        self.number(":SENSe[1]:SWEep:POINts", "points", 201, 2, 20_001, round)
        self.number(":SOURce[1]:POWer[1][:LEVel][:IMMediate][:AMPLitude]", "level", 0, -90, 20)
        self.flag(":SENSe[1]:AVERage[:STATe]", "averaging", False)
        self.flag(":OUTPut[1][:STATe]", "output", False)

    def at_one_frequency(self) -> bool:
        return self.state["type"] in ("CW", "POIN")

    def changed(self, key: str) -> None:
        self.scene.emit(self.name, self.state["level"] if self.state["output"] else None, self.state["frequency"])

    def define(self, argument: str, unique: bool) -> None:
        name, _, parameter = (part.strip(" '\"") for part in argument.partition(","))
        if unique and name in self._traces:
            raise Rejected(-221)
        self._traces[name] = keyword(parameter, _PARAMETERS)

    def select(self, argument: str) -> None:
        if argument.strip("'\"") not in self._traces:
            raise Rejected(-224)
        self._selected = argument.strip("'\"")

    def sweep(self) -> None:
        now_s = time.monotonic()
        self._sweep_s = now_s, now_s + self.state["points"] / self.state["bandwidth"]

    def busy(self) -> bool:
        if self._sweep_s and time.monotonic() >= self._sweep_s[1]:
            self._data, self._sweep_s = self._measure(np.linspace(*self._sweep_s, round(self.state["points"]))), None
        return self._sweep_s is not None

    def data(self) -> str | bytes:
        self.busy()
        return self.values(self._data.view(float), self.state["order"] == "SWAP")

    def _measure(self, times_s: np.ndarray) -> np.ndarray:
        scene, state = self.scene, self.state
        noise = scene.rng(self.name).normal(size=(2, len(times_s), 2)).view(complex)[..., 0] / np.sqrt(2)
        if not state["output"]:
            return noise[0] / noise[1]
        if self._traces[self._selected] not in ("S21", "S12") or not self.at_one_frequency():
            return 0.1 * np.exp(1j * np.arange(len(times_s)))
        received = scene.field(self.name, times_s, state["frequency"], state["bandwidth"])
        received *= 1 + noise[0] * np.sqrt(2) * np.log(10) / 20 * scene.impairments.reading_noise_db
        return (received + noise[1] * np.sqrt(scene.noise_floor_mw)) / 10 ** (state["level"] / 20)


class KeysightPna(VnaTwin):
    idn = "Agilent Technologies,N5222A,{},A.09.90.02"
    no_error = '+0,"No error"'

    def build(self) -> None:
        super().build()
        self.number(":SENSe[1]:FREQuency[:CW]", "frequency", 1e9, 1e5, 110e9)
        self.choice(":SENSe[1]:SWEep:TYPE", "type", "LINear", "CW")
        self.choice(":SENSe[1]:SWEep:MODE", "mode", "CONTinuous", "HOLD", "SINGle")
        self.choice(":TRIGger[:SEQuence]:SOURce", "trigger", "IMMediate", "MANual", "EXTernal")
        self.choice(":FORMat[:DATA]", "format", "ASCii[,0]", "REAL,32", "REAL,64")
        self.choice(":FORMat:BORDer", "order", "NORMal", "SWAPped")
        self.on(":CALCulate[1]:PARameter[:DEFine]:EXTended", lambda text: self.define(text, unique=True))
        self.on(":CALCulate[1]:PARameter:SELect", self.select)
        self.on(":CALCulate[1]:DATA?", lambda text: keyword(text, ["SDATA"]) and self.data())

    def changed(self, key: str) -> None:
        super().changed(key)
        if self.state["mode"] == "SING":
            self.state["mode"] = "HOLD"
            self.sweep()


class KeysightEna(VnaTwin):
    idn = "Agilent Technologies,E5071C,{},B.13.01"
    no_error = '+0,"No error"'

    def build(self) -> None:
        super().build()
        self.number(":SENSe[1]:FREQuency:CENTer", "frequency", 4.25e9, 9e3, 110e9)
        self.number(":SENSe[1]:FREQuency:SPAN", "span", 8.5e9, 0, 110e9)
        self.flag(":INITiate[1]:CONTinuous", "continuous", True)
        self.choice(":TRIGger[:SEQuence]:SOURce", "trigger", "INTernal", "BUS", "MANual", "EXTernal")
        self.choice(":FORMat:DATA", "format", "ASCii", "REAL32")
        self.choice(":FORMat:BORDer", "order", "NORMal", "SWAPped")
        self.on(":CALCulate[1]:PARameter[1]:DEFine", lambda text: self.define(f"1,{text}", unique=False))
        self.on(":CALCulate[1]:PARameter[1]:SELect", lambda _: self.select("1"))
        self.on(":TRIGger[:SEQuence]:SINGle", self._single)
        self.on(":CALCulate[1][:SELected]:DATA:SDATa?", lambda _: self.data())

    def at_one_frequency(self) -> bool:
        return self.state["span"] == 0

    def _single(self, _: str) -> None:
        if self.state["trigger"] != "BUS" or not self.state["continuous"]:
            raise Rejected(-221)
        self.sweep()


class RohdeZnb(VnaTwin):
    idn = "Rohde-Schwarz,ZNB8-4Port,{},2.90.1.125"

    def build(self) -> None:
        super().build()
        self.number(":SENSe[1]:FREQuency:CW", "frequency", 1e9, 9e3, 110e9)
        self.choice(":SENSe[1]:SWEep:TYPE", "type", "LINear", "POINt")
        self.flag(":INITiate[1]:CONTinuous", "continuous", True)
        self.choice(":FORMat[:DATA]", "format", "ASCii", "REAL,32", "REAL,64")
        self.choice(":FORMat:BORDer", "order", "SWAPped", "NORMal")
        self.on(":CALCulate[1]:PARameter:SDEFine", lambda text: self.define(text, unique=False))
        self.on(":CALCulate[1]:PARameter:SELect", self.select)
        self.on(":INITiate[1][:IMMediate]", self._initiate)
        self.on(":CALCulate[1]:DATA?", lambda text: keyword(text, ["SDATa"]) and self.data())

    def _initiate(self, _: str) -> None:
        if self.state["continuous"]:
            raise Rejected(-213)
        self.sweep()
