"""The tinySA and the tinySA Ultra, each as an analyser or as a generator. Neither can be both at once."""

import math
import re
import time
from dataclasses import dataclass

import numpy as np

from drivers.errors import SettingsError
from drivers.instruments.pocket.line import PocketLine, portions
from drivers.instruments.pocket.shell import Shell
from drivers.instruments.settings import InstrumentSettings
from drivers.interfaces import InstrumentKind, LevelUnit, Reading
from drivers.warning_log import WarningLog

_log = WarningLog(__name__)
_LOWEST_HZ = 100e3
_LOW_PORT_TOP_HZ = 350e6
_ULTRA_MODE_FROM_HZ = 800e6
_DEFAULT_RBW_HZ = 100e3
_POINTS_PER_READING = 8
_MAX_POINTS = 256
_POINT = np.dtype([("mark", "S1"), ("value", "<u2")])
_QUEUED_S = 21.0  # while it generates, a setting can wait 20 s for the firmware's sweep to end
_DEFAULT_LATENCY_S = 0.4  # for about 0.2 s after `output`, the firmware can lose the next setting
_HIGH_PORT_STEPS_DBM = (-5, -2, 0, 3, 6, 9)
_HIGH_PORT_LOWEST_DBM = -38
_HIGH_PORT_SWITCH_DB = 29
_DIRECT_PATH_FROM_HZ, _MIXER_PATH_FROM_HZ = 823e6, 1130e6  # of an Ultra's output
_WARMTH_DB = 1.0  # kept in hand for the firmware's correction for temperature
_SETTINGS_QUERIES = ("zero ?", "rbw ?", "attenuate", "ext_gain")  # each prints its usage, and then its value


@dataclass(frozen=True)
class _Model:
    name: str
    top_hz: float
    rbw_hz: tuple[float, float] = (200, 850e3)
    level_dbm: tuple[float, float] = (-115, -18.5)
    """Of the low output. The firmware's help text quotes other limits than those that it clamps to."""


_BASIC = _Model("tinySA", 959e6, (2e3, 600e3), (-76, -7))
_ULTRA = _Model("tinySA Ultra", 5.33e9)
_LATER_ULTRAS = {"V0.4.6": _Model("tinySA Ultra+ ZS406", 5.42e9), "V0.5.": _Model("tinySA Ultra+ ZS407", 7.37e9)}


def _model_of(version: str) -> _Model:
    if not version.startswith("tinySA4"):
        return _BASIC
    for hardware, model in _LATER_ULTRAS.items():
        if f"HW Version:{hardware}" in version:
            return model
    return _ULTRA


class _TinySa:
    """What the analyser and the generator share. The instrument's own word decides the model."""

    def __init__(self, name: str, settings: InstrumentSettings, line: PocketLine) -> None:
        self._name, self._settings, self._line = name, settings, line
        self._shell = Shell(line)
        version = self._shell.version
        if not version.startswith("tinySA"):
            raise line.refusal(f'is no tinySA: its version is {version[:40]!a}. For a NanoVNA-H, driver = "nanovna".')
        self._model = _model_of(version)
        self.identity = f"{self._model.name}, {version}"
        self.retries = 0
        self._mode = ""

    def close(self) -> None:
        self._line.close()

    def _port_for(self, frequency_hz: float) -> str:
        """Which connector serves this frequency. Asked for one that it lacks, a tinySA says nothing."""
        model = self._model
        if not _LOWEST_HZ <= frequency_hz <= model.top_hz:
            hint = ' For a dry run of an Ultra, write driver = "tinysa-ultra".' if model is _BASIC else ""
            raise SettingsError(
                f"[instruments.{self._name}]: a {model.name} covers 0.1 to {model.top_hz / 1e6:g} MHz, "
                f"and not {frequency_hz / 1e6:g} MHz.{hint}"
            )
        return "high" if model is _BASIC and frequency_hz > _LOW_PORT_TOP_HZ else "low"

    def _enter(self, mode: str) -> None:
        """Pause in this mode. Only a change of mode resets what a user has set, so it goes through another first."""
        if mode != self._mode:
            if self._mode:
                port = mode.split()[0].upper()
                _log.warning("%s now uses its %s connector. The cable must be on that one.", self._line.place, port)
            other = "low output" if mode.endswith("input") else "low input"
            self._set(f"mode {other}", "pause", f"mode {mode}", "ext_gain 0")  # no reset clears ext_gain
            self._mode = mode
        self._set("pause")

    def _set(self, *commands: str) -> None:
        try:
            self._shell.do(*commands, busy_s=_QUEUED_S)
        finally:
            self.retries = self._shell.retries

    def _is_paused(self) -> bool:
        return self._shell.match("status", "Paused|Resumed")[0] == "Paused"


class TinySaAnalyser(_TinySa):
    """A tinySA as a meter. A reading is the mean in watts of a few points at the carrier.

    They come from `scanraw`, which the display's unit, averaging and stored traces do not touch.
    """

    kind: InstrumentKind = "analyser"
    unit: LevelUnit = "dBm"
    rbw_hz = _DEFAULT_RBW_HZ
    _frequency_hz: int | None = None
    _zero_dbm = 0

    def configure_meter(self, frequency_hz: float) -> None:
        shell, settings = self._shell, self._settings
        port = self._port_for(frequency_hz)
        lowest_hz, widest_hz = self._model.rbw_hz
        self.rbw_hz = min(max(settings.bandwidth_hz or _DEFAULT_RBW_HZ, lowest_hz), widest_hz)
        self._frequency_hz = None
        self._enter(f"{port} input")
        if self._model is not _BASIC:
            self._set("lna off")
            if frequency_hz > _ULTRA_MODE_FROM_HZ:
                self._set("ultra on")
        self._set("spur off", f"rbw {self.rbw_hz / 1e3:g}", f"attenuate {self._attenuation_db(port)}")
        self._scan(round(frequency_hz), 1)  # it applies its settings when it next measures
        self._noted = {query: shell.ask(query) for query in _SETTINGS_QUERIES}
        self._set("ext_gain 0")  # after the noting, so that no other gain can pass for the right one
        self._zero_dbm = int(shell.match("zero ?", r"(-?\d+)dBm")[1])
        rbw = shell.match("rbw ?", r"(\d+\.?\d*) ?(k?)Hz")
        self.rbw_hz = float(rbw[1]) * (1e3 if rbw[2] else 1)
        self._frequency_hz = round(frequency_hz)

    def read(self) -> Reading:
        if self._frequency_hz is None:
            raise self._line.fault("has not been configured: give it a frequency first.")
        counts = portions(_POINTS_PER_READING * self._settings.averages, _MAX_POINTS)
        level_dbm = np.concatenate([self._scan(self._frequency_hz, count) for count in counts])
        if not self._is_paused():
            self._mode, self._frequency_hz = "", None
            raise self._line.fault("has been reset or put into another mode. Leave its screen alone during a run.")
        for query, lines in self._noted.items():
            if self._shell.ask(query) != lines:
                self._mode, self._frequency_hz = "", None
                raise self._line.fault(f"has had its {query.split()[0]} changed. Leave its screen alone during a run.")
        clipped = bool(level_dbm.max() > self._settings.reference_level_dbm)
        return Reading(10 * math.log10(np.mean(10 ** (level_dbm / 10))), clipped=clipped)

    def _attenuation_db(self, port: str) -> int:
        """The input attenuation to set.

        It is always a fixed one: the automatic one follows the signal, and would step between patterns.
        """
        asked_db = self._settings.attenuation_db
        most_db = 31 if port == "low" else 0  # the high input has only an uncalibrated switch
        if asked_db is None:
            return round(min(max(self._settings.reference_level_dbm + 10, 0), most_db))
        if asked_db > most_db:
            raise SettingsError(
                f"[instruments.{self._name}]: attenuation_db can be at most {most_db} on the {port} input of a "
                f"{self._model.name}, and not {asked_db:g}."
            )
        return round(asked_db)

    def _scan(self, frequency_hz: int, points: int) -> np.ndarray:
        """Scan, and return the levels in dBm. The instrument sends each as 32·(level + zero)."""
        busy_s = points * (0.005 + 50 / self.rbw_hz)
        data = self._shell.ask_binary(f"scanraw {frequency_hz} {frequency_hz} {points}", b"{", 3 * points + 1, busy_s)
        scan = np.frombuffer(data[:-1], _POINT)
        if data[-1:] != b"}" or (scan["mark"] != b"x").any():
            raise self._line.fault("sent a broken scan. Leave its screen alone during a run, and check its USB cable.")
        return scan["value"].astype(np.int16) / 32 - self._zero_dbm  # a level below −zero wraps round


class TinySaGenerator(_TinySa):
    """A tinySA as the source of a CW tone.

    The instrument cannot be asked for its level, so only levels that it will not change are sent.
    """

    kind: InstrumentKind = "generator"
    _frequency_hz: int | None = None
    _is_on = False
    _warned_of_dbm: float | None = None

    def configure_source(self, frequency_hz: float, level_dbm: float) -> float:
        self._settings.check_level(self._name, level_dbm)
        port = self._port_for(frequency_hz)
        self._frequency_hz = None
        self.set_output(False)
        actual_dbm = self._nearest_level_dbm(port, frequency_hz, level_dbm)
        sent_dbm = actual_dbm - 0.5 if port == "high" else actual_dbm  # there the firmware rounds up to a step
        self._enter(f"{port} output")
        self._set(f"sweep cw {round(frequency_hz)}", f"level {sent_dbm:g}", "resume")
        self._check_tuning(round(frequency_hz))
        self._frequency_hz = round(frequency_hz)
        return actual_dbm

    def set_output(self, on: bool) -> None:
        if not on:
            self._is_on = False
            self._set("output off")
            if self._is_paused():  # `output` only sets a flag, which the running sweep obeys
                self._set("resume")
            self._settle()
            return
        if self._frequency_hz is None:
            raise self._line.fault("has not been configured: its output stays off until it has a level.")
        self._check_tuning(self._frequency_hz)
        if not self._is_on:
            self._set("output on")
            self._is_on = True
            self._settle()

    def make_safe(self) -> None:
        self.set_output(False)

    def _settle(self) -> None:
        time.sleep(self._settings.latency_or(_DEFAULT_LATENCY_S))

    def _check_tuning(self, frequency_hz: int) -> None:
        """Raise unless it generates at this frequency. Neither question interrupts the tone."""
        if set(self._shell.ask("frequencies")) != {str(frequency_hz)} or self._is_paused():
            self._mode = ""
            raise self._line.fault(
                f"is not generating at {frequency_hz} Hz. Check that it covers that, and leave its screen alone "
                "during a run."
            )

    def _shortfall_db(self, frequency_hz: float) -> float:
        """How far an Ultra's highest level lies under the nominal one, by its own table of its output's loss.

        The firmware adds that loss to the level. If the sum is out of reach it gives less, and tells only its screen.
        """
        if self._model is _BASIC:
            return 0.0
        table = "out_direct" if frequency_hz > _DIRECT_PATH_FROM_HZ else "out"
        if frequency_hz >= _MIXER_PATH_FROM_HZ:
            table = "out_ultra"
        printed = "\n".join(self._shell.ask(f"correction {table}", _QUEUED_S))
        points = np.array(re.findall(rf"correction {table} \d+ (\d+) (-?\d+\.?\d*)", printed), float)
        if not len(points):
            _log.warning(
                "%s does not print its table %s, so near its highest level it may give several dB less than is "
                "recorded. Update its firmware.",
                self._line.place,
                table,
            )
            return 0.0
        rising = points[points[:, 0] >= np.maximum.accumulate(points[:, 0])]  # unused rows at the end are zero
        return max(float(np.interp(frequency_hz, *rising.T)) + _WARMTH_DB, 0.0)

    def _nearest_level_dbm(self, port: str, frequency_hz: float, level_dbm: float) -> float:
        """The highest level that the instrument can give without exceeding `level_dbm`."""
        printed = re.findall(r"leveloffset ([a-z_ ]+) (-?\d+\.\d+)", "\n".join(self._shell.ask("leveloffset")))
        offsets_db = {key.replace("_", " "): float(value) for key, value in printed}
        if port == "high":
            switch_db = _HIGH_PORT_SWITCH_DB - offsets_db.get("switch", 0.0)
            steps_dbm = np.concatenate([np.subtract(_HIGH_PORT_STEPS_DBM, switch_db), _HIGH_PORT_STEPS_DBM])
            levels_dbm = steps_dbm[steps_dbm > _HIGH_PORT_LOWEST_DBM] + offsets_db.get("high output", 0.0)
        else:
            lowest_dbm, highest_dbm = self._model.level_dbm
            highest_dbm += min(offsets_db.get("low output", 0.0), 0.0) - self._shortfall_db(frequency_hz)
            levels_dbm = np.arange(lowest_dbm, highest_dbm + 0.01, 0.5)
        if level_dbm < levels_dbm[0]:
            raise SettingsError(
                f"[instruments.{self._name}]: the {port} output of a {self._model.name} goes down to "
                f"{levels_dbm[0]:g} dBm, and not to {level_dbm:g}. Raise the level, and add an attenuator."
            )
        actual_dbm = float(levels_dbm[levels_dbm <= level_dbm][-1])
        if level_dbm - actual_dbm >= 0.5 and level_dbm != self._warned_of_dbm:
            self._warned_of_dbm = level_dbm
            _log.warning("%s cannot give %g dBm, so it is set to %g dBm.", self._line.place, level_dbm, actual_dbm)
        return actual_dbm
