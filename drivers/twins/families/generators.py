"""Signal generators. They wake as a colleague may have left them: in dBµV, and with modulation on."""

from drivers.twins.families.scpi import ScpiTwin

_MODULATION_LOSS_DB = 3.0
_SWEPT_LOSS_DB, _SWEPT_HZ = 10.0, 100e6  # where a sweep or a list has got to
_DBUV_AT_0_DBM = 107.0


class GeneratorTwin(ScpiTwin):
    """What generators share: one tone, which is sent into the scene while the output is on."""

    lowest_dbm = -120.0

    def build(self) -> None:
        self.number("[:SOURce[1]]:FREQuency[:CW]", "frequency", 1e9, 9e3, 110e9)
        self.number("[:SOURce[1]]:POWer[:LEVel][:IMMediate][:AMPLitude]", "level", -30, self.lowest_dbm, 30)
        self.number("[:SOURce[1]]:POWer[:LEVel][:IMMediate]:OFFSet", "offset", 0, -100, 100)
        self.number("[:SOURce[1]]:FREQuency:OFFSet", "frequency offset", 0, -67e9, 67e9)
        self.flag(":OUTPut[1][:STATe]", "output", False)
        self.choice(":UNIT:POWer", "unit", "DBUV", "DBM")

    def tone(self) -> tuple[float, float]:
        """The level in dBm and the frequency at the connector. What is set and read back includes the offsets."""
        state = self.state
        level_dbm = state["level"] - state["offset"]
        if state["unit"] == "DBUV":
            level_dbm -= _DBUV_AT_0_DBM
        level_dbm = min(level_dbm, state.get("limit", 30))
        if state["modulation"]:
            level_dbm -= _MODULATION_LOSS_DB
        if state.get("level mode") in ("SWE", "LIST"):
            level_dbm -= _SWEPT_LOSS_DB
        if state["mode"] in ("LIST", "FREQ"):
            return level_dbm, _SWEPT_HZ
        return level_dbm, (state["frequency"] - state["frequency offset"]) / state.get("multiplier", 1)

    def changed(self, key: str) -> None:
        level_dbm, frequency_hz = self.tone()
        self.scene.emit(self.name, level_dbm if self.state["output"] else None, frequency_hz)


class RohdeSmb(GeneratorTwin):
    idn = "Rohde&Schwarz,SMB100A,1406.6000k03/{},3.1.19.15-3.20.390.24"

    def build(self) -> None:
        super().build()
        self.number("[:SOURce[1]]:POWer:LIMit[:AMPLitude]", "limit", 30, -120, 30)
        self.number("[:SOURce[1]]:FREQuency:MULTiplier", "multiplier", 1, 1, 10_000)
        self.flag("[:SOURce[1]]:MODulation[:ALL][:STATe]", "modulation", True)
        self.choice("[:SOURce[1]]:FREQuency:MODE", "mode", "CW", "FIXed", "LIST")
        self.choice("[:SOURce[1]]:POWer:MODE", "level mode", "CW", "FIXed", "SWEep")


class KeysightMxg(GeneratorTwin):
    idn = "Agilent Technologies, N5182B, {}, B.01.96"
    no_error = '+0,"No error"'
    lowest_dbm = -144.0

    def build(self) -> None:
        super().build()
        self.flag(":OUTPut:MODulation[:STATe]", "modulation", True)
        self.choice("[:SOURce]:FREQuency:MODE", "mode", "CW", "FIXed", "LIST")
        self.choice("[:SOURce]:POWer:MODE", "level mode", "FIXed", "LIST")
        self.number("[:SOURce]:FREQuency:MULTiplier", "multiplier", 1, 0.001, 1000)
        self.number("[:SOURce]:FREQuency:REFerence", "reference frequency", 0, 0, 110e9)
        self.flag("[:SOURce]:FREQuency:REFerence:STATe", "relative frequency", False)
        self.number("[:SOURce]:POWer:REFerence", "reference level", 0, -400, 300)
        self.flag("[:SOURce]:POWer:REFerence:STATe", "relative level", False)

    def tone(self) -> tuple[float, float]:
        level_dbm, frequency_hz = super().tone()
        if self.state["relative level"]:
            level_dbm += self.state["reference level"]
        if self.state["relative frequency"]:
            frequency_hz += self.state["reference frequency"]
        return level_dbm, frequency_hz


class SiglentSsg(GeneratorTwin):
    idn = "Siglent Technologies,SSG3032X,{}, 03.01.16r2"
    lowest_dbm = -110.0

    def build(self) -> None:
        super().build()
        self.flag("[:SOURce]:MODulation", "modulation", True)
        self.choice("[:SOURce]:SWEep:STATe", "mode", "OFF", "FREQuency")
