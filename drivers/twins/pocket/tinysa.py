"""The tinySA and the tinySA Ultra, with the traps of their firmware.

They wake as a user might have left them: with an external gain, a scan offset of the user's own, and automatic
attenuation and bandwidth.
"""

import struct
import time
from collections.abc import Callable

import numpy as np

from drivers.interfaces import SIMULATED_MARK
from drivers.twins.pocket.base import Command, ShellTwin
from drivers.twins.scene import Scene

_POINT_S = 1e-4
_HIGH_DRIVES_DBM = (-5, -2, 0, 3, 6, 9)
_ULTRA_TOPS_HZ = {"V0.4.5.1": 5.33e9, "V0.4.6": 5.42e9, "V0.5.3": 7.37e9}
_ULTRA_RBWS_KHZ = (0.2, 1, 3, 10, 30, 100, 300, 600, 850)
_BASIC_RBWS_KHZ = (2.6, 3.1, 11, 32, 58, 112, 335, 621)  # a few of its many
_OUTPUT_LOSS_DB = {
    "V0.4.5.1": {2.45: -1.5, 3.5: 2.0, 4.5: 3.8, 5.2: 7.5},
    "V0.4.6": {4.5: -1.5, 5.2: 2.0},
    "V0.5.3": {3.5: -1.5, 4.5: 1.4, 5.2: 2.5, 5.8: 2.5, 7.0: 10.8},
}
"""By GHz. The losses are points of the firmware's default tables; the headroom below them is made up."""


class TinySaTwin(ShellTwin):
    """A simulated tinySA or tinySA Ultra. `hardware` is an Ultra's board version; None makes the basic model."""

    line_bytes = 48
    queued = ("mode", "pause", "resume", "level", "sweep", "ext_gain", "attenuate", "rbw", "spur", "scanraw")

    def __init__(self, name: str, scene: Scene, hardware: str | None) -> None:
        self._hardware = hardware
        self.offsets_db = {"low output": 0.0, "high output": 0.0, "switch": 0.0}
        """Its stored calibration."""
        self.commands = {
            "version": self._version,
            "info": lambda _: f"{'tinySA ULTRA' if hardware else 'tinySA v0.3'}\nVersion: {self._version([])}",
            "mode": self._set_mode,
            "pause": lambda _: self._set(paused=True),
            "resume": lambda _: self._set(paused=False),
            "status": lambda _: "Paused" if self.state["paused"] else "Resumed",
            "output": self._choice("muted", on=False, off=True),
            "modulation": self._choice("modulated", off=False, am=True),
            "spur": self._choice("spur", on=True, off=False),
            "level": self._level,
            "leveloffset": self._print_offsets,
            "ext_gain": self._external_gain,
            "attenuate": self._attenuate,
            "rbw": self._rbw,
            "zero": self._zero,
            "sweep": self._sweep,
            "frequencies": self._frequencies,
            "scanraw": self._scan_raw,
        }
        if hardware:
            self.commands["correction"] = self._print_correction
            self.commands["lna"] = self._choice("lna", on=True, off=False)
            self.commands["ultra"] = self._choice("ultra", on=True, off=False)
        super().__init__(name, scene)

    def _boot(self) -> None:
        self.state: dict = {"gain_db": 20.0, "zero": 170 if self._hardware else 140, "ultra": False}
        self._reset("low input")

    def _reset(self, mode: str) -> None:
        """Enter a mode, which mutes the output and sets the level to its highest."""
        self.state |= {"mode": mode, "modulated": False, "lna": False, "spur": True, "attenuation_db": None}
        start_hz, stop_hz = (10e6, 10e6) if mode == "low output" else self._range_hz()
        self._set(muted=True, paused=False, rbw_khz=600, level_dbm=self._level_for(99), span_hz=(start_hz, stop_hz))

    def _set(self, **changes: object) -> None:
        """Change settings, and tell the scene what is sent.

        The hardware follows the settings only while the firmware sweeps.
        """
        state = self.state
        state |= changes
        if not state["paused"]:
            sending = state["mode"].endswith("output") and not state["muted"]
            level_dbm = min(state["level_dbm"], self._reach_dbm()) - (6 if state["modulated"] else 0)
            self.scene.emit(self.name, level_dbm if sending else None, float(np.mean(state["span_hz"])))

    def _reach_dbm(self) -> float:
        """The most that the output can give at its frequency. Asked for more, it gives this without a word."""
        if not self._hardware:
            return np.inf
        table = _OUTPUT_LOSS_DB[self._hardware]
        return -18.5 - float(np.interp(np.mean(self.state["span_hz"]) / 1e9, list(table), list(table.values())))

    def _print_correction(self, words: list[str]) -> str:
        if words not in (["out"], ["out_direct"], ["out_ultra"]):
            raise ValueError
        table = _OUTPUT_LOSS_DB[str(self._hardware)] if words == ["out_ultra"] else {0.01: -1.5, 1.13: -1.5}
        rows = (f"correction {words[0]} {n} {ghz * 1e9:.0f} {db:.1f}" for n, (ghz, db) in enumerate(table.items()))
        return "\n".join(["index frequency value", *rows])

    def _external_gain(self, words: list[str]) -> str | None:
        return self._query_or_set(words, f"ext_gain -100.0..+100.0\n{self.state['gain_db']:.1f}", "gain_db", float)

    def _choice(self, key: str, **values: bool) -> Command:
        def choose(words: list[str]) -> None:
            if len(words) != 1 or words[0] not in values:
                raise ValueError
            self._set(**{key: values[words[0]]})

        return choose

    def _range_hz(self) -> tuple[float, float]:
        if self._hardware:
            wide = self.state["ultra"] or self.state["mode"].endswith("output")
            return 0, _ULTRA_TOPS_HZ[self._hardware] if wide else 800e6
        return (240e6, 959e6) if self.state["mode"].startswith("high") else (0, 350e6)

    def _version(self, _: list[str]) -> str:
        if self._hardware:
            return f"tinySA4_v1.4-200-g0000000 {SIMULATED_MARK}\nHW Version:{self._hardware} "
        return f"tinySA_v1.4-200-g0000000 {SIMULATED_MARK}"

    def _set_mode(self, words: list[str]) -> None:
        port, direction = words
        if port not in (("low",) if self._hardware else ("low", "high")) or direction not in ("input", "output"):
            raise ValueError
        if self.state["mode"] != f"{port} {direction}":
            self._reset(f"{port} {direction}")

    def _level(self, words: list[str]) -> str | None:
        if words[0] == "?":
            return "usage: level -76..-6"
        self._set(level_dbm=self._level_for(float(words[0])))
        return None

    def _level_for(self, asked_dbm: float) -> float:
        """The level that it takes on. It clamps without a word, and its high output rounds up to one of a few steps."""
        if self.state["mode"].startswith("low"):
            lowest_dbm, highest_dbm = (-115, -18.5) if self._hardware else (-76, -7)
            return min(max(asked_dbm, lowest_dbm), highest_dbm + self.offsets_db["low output"])
        offset_db, switch_db = self.offsets_db["high output"], 29 - self.offsets_db["switch"]
        wanted_dbm = min(max(asked_dbm - offset_db, -38), 9)
        loss_db = switch_db if wanted_dbm <= 9 - switch_db else 0
        return min(drive for drive in _HIGH_DRIVES_DBM if drive - loss_db >= wanted_dbm) - loss_db + offset_db

    def _print_offsets(self, _: list[str]) -> str:
        offsets_db = {"low": 0.0} | self.offsets_db
        if self._hardware:
            offsets_db = {"low": 0.0, "low_output": offsets_db["low output"], "switch": offsets_db["switch"]}
        return "\n".join(f"leveloffset {key} {value:.1f}" for key, value in offsets_db.items())

    def _query_or_set(self, words: list[str], usage: str, key: str, parse: Callable[[str], object]) -> str | None:
        if len(words) != 1 or words[0] == "?":
            return f"usage: {usage}"
        self._set(**{key: parse(words[0])})
        return None

    def _attenuate(self, words: list[str]) -> str | None:
        usage = f"attenuate 0..31|auto\n{self.state['attenuation_db'] or 0:4g}"
        return self._query_or_set(words, usage, "attenuation_db", lambda word: None if word == "auto" else int(word))

    def _zero(self, words: list[str]) -> str | None:
        return self._query_or_set(words, f"zero {{level}}\n{self.state['zero']}dBm", "zero", int)

    def _rbw(self, words: list[str]) -> str | None:
        filters_khz = _ULTRA_RBWS_KHZ if self._hardware else _BASIC_RBWS_KHZ

        def nearest_filter(word: str) -> float:
            if not 0.2 <= float(word) <= (850 if self._hardware else 600):
                raise ValueError
            return next(each for each in filters_khz if each >= float(word))

        rbw_khz = self.state["rbw_khz"]
        now = f"{rbw_khz:g}kHz" if rbw_khz >= 1 else f"{rbw_khz * 1e3:g}Hz"
        return self._query_or_set(words, f"rbw 0.2..850|auto\n{now}", "rbw_khz", nearest_filter)

    def _sweep(self, words: list[str]) -> str | None:
        if not words:
            return "{:.0f} {:.0f} {}".format(*self.state["span_hz"], self._points())
        ends_hz = [words[1], words[1]] if words[0] == "cw" else [words[0], words[1]]
        self._set(span_hz=tuple(np.clip([int(each) for each in ends_hz], *self._range_hz())))
        return None

    def _points(self) -> int:
        return 450 if self._hardware else 290

    def _frequencies(self, _: list[str]) -> str:
        start_hz, stop_hz = self.state["span_hz"]
        return "\n".join(f"{each:.0f}" for each in np.linspace(start_hz, stop_hz, self._points()))

    def _scan_raw(self, words: list[str]) -> str | bytes:
        """Carry out `scanraw`.

        The last point is one step short of the stop. Outside its range it hears nothing, and does not say so.
        """
        state, points = self.state, int(words[2]) if words[2:] else self._points()
        start_hz, stop_hz = int(words[0]), int(words[1])
        if start_hz > stop_hz:
            return "frequency range is invalid"
        self._take(points * _POINT_S)
        lowest_hz, top_hz = self._range_hz()
        edges_s = time.perf_counter() + np.linspace(-1e-6, 0, points + 1)
        axis_hz = start_hz + (stop_hz - start_hz) // max(points, 1) * np.arange(points)
        power_mw = np.full(points, self.scene.noise_floor_mw)
        for tuned_hz in np.unique(axis_hz):
            if lowest_hz <= tuned_hz <= top_hz and state["mode"].endswith("input"):
                heard_mw = self.scene.measure_mw(self.name, edges_s, tuned_hz, state["rbw_khz"] * 1e3)
                power_mw = np.where(axis_hz == tuned_hz, heard_mw, power_mw)
        values = np.round(32 * (10 * np.log10(power_mw) - state["gain_db"] + state["zero"])).astype(int)
        return b"{" + b"".join(struct.pack("<cH", b"x", value & 0xFFFF) for value in values.tolist()) + b"}"
