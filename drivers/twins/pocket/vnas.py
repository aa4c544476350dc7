"""The NanoVNA-H, and the NanoVNA V2 or LiteVNA. They wake sweeping, and their source never stops."""

import struct
import time
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from drivers.instruments.pocket.nanovna_v2 import SIMULATED_MINOR
from drivers.interfaces import SIMULATED_MARK
from drivers.twins.pocket.base import PocketTwin, ShellTwin
from drivers.twins.scene import Complex, Scene

RAW_LOSS_DB = 4.0
"""What the twins' raw S21 lacks, unless the lab file's `offset_db` says otherwise."""
RAW_DELAY_S = 0.5e-9
_LEVEL_DBM = -10.0
_RADIATES_FROM_HZ = 1e6  # below it an antenna for a surface sends nothing, so the scene takes the source for off
_WAKING_SPAN_HZ = (100_000_000, 900_000_000)
_QUEUE_RECORDS = 127
_WRITE_BYTES = {0x20: 1, 0x21: 2, 0x22: 4, 0x23: 8}
_READ_BYTES = {0x10: 1, 0x11: 2, 0x12: 4}
_COMMAND_BYTES = {0x18: 3} | dict.fromkeys(_READ_BYTES, 2) | {code: 2 + size for code, size in _WRITE_BYTES.items()}


class _FrontEnd(NamedTuple):
    """A pocket VNA's source and receivers."""

    name: str
    scene: Scene
    loss_db: float
    top_hz: float

    def tune(self, frequency_hz: float) -> None:
        self.scene.emit(self.name, _LEVEL_DBM if frequency_hz >= _RADIATES_FROM_HZ else None, frequency_hz)

    def raw_s21(self, time_s: float, frequencies_hz: Sequence[int]) -> Complex:
        """The uncalibrated S21 at these frequencies, with noise. Past the range, it is only noise."""
        scene, axis_hz = self.scene, np.array(frequencies_hz, float)
        s21 = np.zeros(len(axis_hz), complex)
        heard = (axis_hz >= _RADIATES_FROM_HZ) & (axis_hz <= self.top_hz)
        if heard.any():
            distinct_hz, which = np.unique(axis_hz[heard], return_inverse=True)
            s21[heard] = scene.transmission(self.name, time_s, distinct_hz)[which]
        noise = scene.rng(self.name).normal(size=(2, len(s21), 2)).view(complex)[..., 0]
        s21 *= 1 + noise[0] * np.log(10) / 20 * scene.impairments.reading_noise_db
        s21 += noise[1] * np.sqrt(scene.noise_floor_mw / 2 / 10 ** (_LEVEL_DBM / 10))
        return s21 * 10 ** (-self.loss_db / 20) * np.exp(-2j * np.pi * axis_hz * RAW_DELAY_S)


class NanoVnaTwin(ShellTwin):
    """A NanoVNA-H.

    It holds a calibration, a delay and an S21 offset from some other job, and applies each unless told not to.
    """

    line_bytes = 64

    def __init__(self, name: str, scene: Scene, loss_db: float) -> None:
        self._front_end = _FrontEnd(name, scene, loss_db, 2.7e9)
        self.commands = {
            "version": lambda _: f"1.2.40 {SIMULATED_MARK}",
            "info": lambda _: "Board: NanoVNA-H\nVersion: 1.2.40 [p:101, IF:12k, ADC:192k, Lcd:320x240]",
            "bandwidth": self._bandwidth,
            "frequencies": lambda _: "\n".join(map(str, self._axis_hz)),
            "scan": self._scan,
            "pause": lambda _: None,
            "resume": lambda _: self._front_end.tune(_WAKING_SPAN_HZ[1]),
        }
        super().__init__(name, scene)

    def _boot(self) -> None:
        self.divider = 3
        self._axis_hz = np.linspace(*_WAKING_SPAN_HZ, 101).astype(int).tolist()
        self._front_end.tune(_WAKING_SPAN_HZ[1])

    def _bandwidth(self, words: list[str]) -> str:
        if words:
            self.divider = int(words[0]) & 0x1FF
        return f"bandwidth {self.divider} ({4000 // (self.divider + 1)}Hz)"

    def _scan(self, words: list[str]) -> str | bytes | None:
        start_hz, stop_hz = int(words[0]), int(words[1])
        points, mask = int(words[2]) if words[2:] else 101, int(words[3], 0) if words[3:] else 0
        if not 0 < start_hz <= stop_hz:
            return "frequency range is invalid"
        if not 0 < points <= 101:
            return "sweep points exceeds range 101"
        self._take(points * (self.divider + 1) / 4000)
        axis_hz = self._axis_hz = np.linspace(start_hz, stop_hz, points).round().astype(int).tolist()
        if mask & 6 or not words[3:]:
            self._front_end.tune(axis_hz[-1])
        s21 = self._front_end.raw_s21(time.perf_counter(), axis_hz)
        if not mask & 8:
            s21 = (s21 - 0.002j) * 1.7
        if not mask & 16:
            s21 *= np.exp(2j * np.pi * np.array(axis_hz) * 0.3e-9)
        if not mask & 32:
            s21 *= 10 ** (6 / 20)
        columns = [(1, "I", axis_hz), (2, "f", [0.1] * points), (2, "f", [0.0] * points)]
        columns += [(4, "f", s21.real.tolist()), (4, "f", s21.imag.tolist())]
        rows = list(zip(*(values for bit, _, values in columns if mask & bit), strict=True))
        if mask & 128:
            layout = "<" + "".join(code for bit, code, _ in columns if mask & bit)
            return struct.pack("<HH", mask, points) + b"".join(struct.pack(layout, *row) for row in rows)
        lines = ["".join(f"{each} " if isinstance(each, int) else f"{each:.9f} " for each in row) for row in rows]
        return "\n".join(lines) or None


class _Record(NamedTuple):
    """One point of a sweep, which sees the scene as it was when the point began."""

    began_s: float
    point: int
    frequency_hz: int


class NanoVnaV2Twin(PocketTwin):
    """A NanoVNA V2 or LiteVNA, which sweeps into a queue, and drops new records while that is full.

    The record that is under way goes on when the queue is emptied, and even when the sweep is changed.
    """

    record_s = 2e-4

    def __init__(self, name: str, scene: Scene, loss_db: float, top_hz: float, hardware: int) -> None:
        self._front_end = _FrontEnd(name, scene, loss_db, top_hz)
        self.versions = bytes([2, 1, hardware, 2, SIMULATED_MINOR])
        super().__init__(name, scene)

    def _boot(self) -> None:
        self._registers = bytearray(256 + 8)
        self._unread = b""
        self._queue: deque[_Record] = deque()
        self._under_way = _Record(time.perf_counter(), 0, 0)
        self._sweep_as_on_screen()

    def _sweep_as_on_screen(self) -> None:
        """Go back to the sweep on its screen.

        It radiates, but its records hold only noise: the scene is not asked about frequencies that nobody chose.
        """
        self._start_sweep(0, 0, 101, 1)
        self._front_end.tune(_WAKING_SPAN_HZ[1])

    def _start_sweep(self, start_hz: int, step_hz: int, points: int, repeats: int) -> None:
        self._sweep = start_hz, step_hz, min(max(points, 1), 1024), max(repeats, 1)
        self._records_begun = 0
        self._front_end.tune(start_hz + step_hz * (self._sweep[2] - 1))

    def _hear(self, data: bytes, now_s: float) -> None:
        self._unread += data
        while self._unread:
            length = _COMMAND_BYTES.get(self._unread[0], 1)
            if len(self._unread) < length:
                return
            command, self._unread = self._unread[:length], self._unread[length:]
            now_s = max(now_s, self._under_way.began_s)
            self._run_until(now_s)
            reply = self._obey(command)
            self._reply(max(now_s, self._under_way.began_s), reply)

    def _reply(self, due_s: float, data: bytes) -> None:
        """Queue a reply. Replies that are due together share a USB packet."""
        if self._outbox and self._outbox[-1][0] >= due_s:
            due_s, earlier = self._outbox.pop()
            data = earlier + data
        self._say(due_s, data)

    def _obey(self, command: bytes) -> bytes:
        code, registers = command[0], self._registers
        registers[0xF0:0xF5] = self.versions
        if code == 0x0D:
            return b"2"
        if code in _READ_BYTES:
            return bytes(registers[command[1] : command[1] + _READ_BYTES[code]])
        if code == 0x18 and command[1] == 0x30:
            return self._read_queue(command[2] or self._sweep[2])
        if code in _WRITE_BYTES:
            address = command[1]
            registers[address : address + _WRITE_BYTES[code]] = command[2:]
            if address in (0x00, 0x10, 0x20, 0x22):
                self._start_sweep(*struct.unpack_from("<Q8xQ8xHH", registers))
            elif address == 0x30:
                self._queue.clear()
            elif address == 0x26 and registers[address] == 2:
                self._sweep_as_on_screen()
        return b""

    def _run_until(self, now_s: float) -> None:
        while (due := int((now_s - self._under_way.began_s) / self.record_s)) > 0:
            if len(self._queue) < _QUEUE_RECORDS:
                self._queue.append(self._finish_records(1))
            else:
                self._finish_records(due)

    def _finish_records(self, count: int) -> _Record:
        """Move on by this many records. Returns the one that was under way."""
        start_hz, step_hz, points, repeats = self._sweep
        self._records_begun += count
        point = (self._records_begun - 1) // repeats % points
        finished = self._under_way
        self._under_way = _Record(finished.began_s + count * self.record_s, point, start_hz + point * step_hz)
        return finished

    def _read_queue(self, count: int) -> bytes:
        records = [self._queue.popleft() if self._queue else self._finish_records(1) for _ in range(count)]
        now_s = time.perf_counter()
        past = [each for each in records if each.began_s < now_s]
        s21 = [self._front_end.raw_s21(each.began_s, [each.frequency_hz])[0] for each in past]
        s21.extend(self._front_end.raw_s21(now_s, [each.frequency_hz for each in records[len(past) :]]))
        stored = 1.7 if self._registers[0x26] == 3 else 1.0  # a LiteVNA's mode that applies its own calibration
        return b"".join(_packed(record.point, stored * value) for record, value in zip(records, s21, strict=True))


def _packed(point: int, s21: complex) -> bytes:
    """One point as the 32 bytes of its record.

    The forward wave has a phase of its own, as on early firmware, so only the ratio is S21.
    """
    forward = 2**28 * np.exp(1j * (0.7 + point))
    waves = np.array([forward, 0.1 * forward, s21 * forward]).view(float).clip(-(2**31), 2**31 - 1)
    record = struct.pack("<6iH5x", *waves.round().astype(int).tolist(), point)
    checksum = 0x46
    for byte in record:
        checksum = (checksum ^ (checksum << 1 | 1) ^ byte) & 0xFF
    return record + bytes([checksum])
