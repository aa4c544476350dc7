"""The bridge device in Python. One conformance suite holds it and the C firmware to the same behaviour."""

import math
import struct
import zlib
from typing import Protocol

from firmware_bridge import protocol
from firmware_bridge.chips import Chip
from firmware_bridge.protocol import NOWHERE, U16, U32, Command, FrameFormat, Lines, Result, Trip

_MAX_PAYLOAD = protocol.MAX_PACKET_BYTES - 2 - U32.size
_BEFORE_CONFIGURE = {Command.HELLO, Command.CONFIGURE, Command.WRITE, Command.READ, Command.STATUS}
_NOT_WHILE_PLAYING = {Command.CONFIGURE, Command.WRITE, Command.SHOW, Command.COMMIT, Command.PLAY, Command.SETUP}


class Pins(Protocol):
    """What is wired to the device."""

    def shift(self, burst: bytes) -> None:
        """These bytes left over SPI while the select line was low."""

    def latch(self, time_s: float) -> None: ...

    def trigger(self, time_s: float) -> None: ...

    def absorb(self, time_s: float, on: bool) -> None: ...


class _RefusalError(Exception):
    def __init__(self, result: Result) -> None:
        self.result = result


def _require(condition: object, result: Result = Result.BAD_ARGUMENT) -> None:
    if not condition:
        raise _RefusalError(result)


class DeviceModel:
    """It has no clock and no thread: the caller gives the time, and events are stamped with when they were due."""

    def __init__(self, chip: Chip, pins: Pins, name: str | None = None, clock_error_ppm: float = 0.0) -> None:
        self.lines = Lines(0)
        self.checksummed_bytes = 0
        self._chip = chip
        self._pins = pins
        self._name = (name or chip.name).encode("ascii")
        self._microsecond_s = 1e-6 / (1 + clock_error_ppm * 1e-6)
        self._now_s = -math.inf
        self._power_up()

    def _power_up(self) -> None:
        self.lines = Lines(0)
        self._reader = protocol.PacketReader()
        self._memory = bytearray(self._chip.memory_bytes)
        self._greeted = self._configured = False
        self._frames = FrameFormat(0, 0)
        self._table = range(0)  # the address of each step
        self._latched = NOWHERE
        self._trip = Trip.NONE
        self._last_request = self._last_reply = b""
        self._heard_s = self._started_s = 0.0
        self._silence_us = self._min_slot_us = self._played_us = self._steps_begun = self._repeats = 0

    def reset(self, now_s: float) -> bytes:
        """Restart, and return the boot notice. The chips on the SPI pins keep their outputs."""
        self.advance(now_s)
        self._set_absorb(False)
        self._power_up()
        return protocol.encode_packet(protocol.BOOT_NOTICE)

    def receive(self, data: bytes, now_s: float) -> bytes:
        """Take bytes from the host, and return those that the device sends back."""
        self.advance(now_s)
        return b"".join(self._answer(body) for body in self._reader.feed(data) if not body[1] & protocol.REPLY_BIT)

    def advance(self, now_s: float) -> None:
        """Carry out everything that is due by `now_s`."""
        while self.lines & (Lines.PLAYING | Lines.RF):
            silent_s = self._heard_s + self._silence_us * self._microsecond_s
            edge_s = self._started_s + self._played_us * self._microsecond_s if self._playing else math.inf
            if min(silent_s, edge_s) > now_s:
                break
            self._now_s = min(silent_s, edge_s)
            if edge_s < silent_s:
                self._begin_step()
            else:
                self._safe(b"")
                self._trip = Trip.SILENCE
        self._now_s = max(self._now_s, now_s)

    @property
    def _playing(self) -> bool:
        return Lines.PLAYING in self.lines

    def _answer(self, body: bytes) -> bytes:
        self._heard_s = self._now_s
        self.checksummed_bytes += len(body)
        if body != self._last_request:
            try:
                result, reply = Result.OK, self._execute(body[1], body[2:]) or b""
            except _RefusalError as refusal:
                result, reply = refusal.result, b""
            except struct.error:
                result, reply = Result.BAD_ARGUMENT, b""
            self._last_request = body
            self._last_reply = protocol.encode_packet(bytes([body[0], body[1] | protocol.REPLY_BIT, result]) + reply)
        return self._last_reply

    def _execute(self, number: int, payload: bytes) -> bytes | None:
        _require(number in list(Command), Result.UNKNOWN_COMMAND)
        command = Command(number)
        _require(self._greeted or command == Command.HELLO, Result.NO_SESSION)
        _require(self._configured or command in _BEFORE_CONFIGURE, Result.NOT_CONFIGURED)
        _require(not (self._playing and command in _NOT_WHILE_PLAYING), Result.BUSY)
        return getattr(self, f"_{command.name.lower()}")(payload)

    def _hello(self, nonce: bytes) -> bytes:
        _require(len(nonce) == 4)
        if self.lines & (Lines.PLAYING | Lines.RF):
            self._safe(b"")
        self._greeted, self._configured, self._table, self._trip = True, False, range(0), Trip.NONE
        return protocol.HELLO_REPLY.pack(nonce, protocol.VERSION, _MAX_PAYLOAD, len(self._memory)) + self._name

    def _configure(self, payload: bytes) -> bytes:
        frame_bytes, burst_bytes, spi_khz, options, silence_ms, checksum = protocol.CONFIGURE.unpack(payload)
        _require(not self._configured, Result.BUSY)
        _require(frame_bytes and burst_bytes and frame_bytes % burst_bytes == 0 and options < 8 and silence_ms)
        self._verify(0, frame_bytes, checksum)
        frames = FrameFormat(frame_bytes, burst_bytes, spi_khz, options & 3, bool(options & protocol.LATCH_ACTIVE_LOW))
        min_slot_us = self._chip.min_slot_us(frames) or 0
        _require(min_slot_us)
        if frame_bytes != self._frames.frame_bytes:
            self._latched = NOWHERE
        self._frames, self._min_slot_us, self._silence_us = frames, min_slot_us, 1000 * silence_ms
        self._configured = True
        return U32.pack(min_slot_us)

    def _write(self, payload: bytes) -> None:
        self._store(U16.unpack_from(payload)[0], payload[U16.size :])

    def _read(self, payload: bytes) -> bytes:
        address, count = protocol.READ.unpack(payload)
        _require(count <= protocol.MAX_READ_BYTES and address + count <= len(self._memory))
        return bytes(self._memory[address : address + count])

    def _show(self, payload: bytes) -> None:
        address, absorb, checksum = protocol.SHOW.unpack_from(payload)
        frame = payload[protocol.SHOW.size :]
        _require(absorb <= 1 and len(frame) in (0, self._frames.frame_bytes))
        _require(not self._trip, Result.TRIPPED)
        if frame:
            self._store(address, frame)
        self._verify(address, self._frames.frame_bytes, checksum)
        self._latch(address, bool(absorb))

    def _commit(self, payload: bytes) -> None:
        address, steps, checksum = protocol.COMMIT.unpack(payload)
        self._table = range(0)
        stride = U32.size + self._frames.frame_bytes
        _require(steps)
        self._verify(address, steps * stride, checksum)
        table = range(address, address + steps * stride, stride)
        for step in table:
            _require(self._min_slot_us <= self._step_at(step)[0] <= protocol.MAX_SLOT_US, Result.BAD_DURATION)
        self._table = table

    def _play(self, payload: bytes) -> None:
        (repeats,) = U16.unpack(payload)
        _require(not self._trip, Result.TRIPPED)
        _require(self._table, Result.NO_TABLE)
        self._started_s, self._played_us, self._steps_begun, self._repeats = self._now_s, self._min_slot_us, 0, repeats
        self.lines |= Lines.PLAYING

    def _stop(self, payload: bytes) -> None:
        _require(not payload)
        self.lines &= ~Lines.PLAYING

    def _safe(self, payload: bytes) -> None:
        _require(not payload)
        self.lines &= Lines.ABSORB
        self._trip = Trip.NONE
        self._latch(0, absorb=False)

    def _rf(self, payload: bytes) -> None:
        _require(payload in (b"\0", b"\1"))
        _require(not (payload[0] and self._trip), Result.TRIPPED)
        self.lines = self.lines | Lines.RF if payload[0] else self.lines & ~Lines.RF

    def _status(self, payload: bytes) -> bytes:
        _require(not payload)
        return protocol.STATUS_REPLY.pack(self.lines, self._trip, self._latched, self._steps_begun % 2**32)

    def _setup(self, burst: bytes) -> None:
        _require(burst)
        self._pins.shift(burst)

    def _store(self, address: int, data: bytes) -> None:
        end, frame_bytes = address + len(data), self._frames.frame_bytes
        _require(data and end <= len(self._memory) and not (self._configured and address < frame_bytes))
        self._memory[address:end] = data
        if address < self._table.stop and end > self._table.start:
            self._table = range(0)
        if address < self._latched + frame_bytes and end > self._latched:
            self._latched = NOWHERE

    def _verify(self, address: int, count: int, checksum: int) -> None:
        _require(address + count <= len(self._memory))
        self.checksummed_bytes += count
        _require(zlib.crc32(self._memory[address : address + count]) == checksum, Result.BAD_CHECKSUM)

    def _step_at(self, address: int) -> tuple[int, bool]:
        absorb, duration_us = divmod(U32.unpack_from(self._memory, address)[0], protocol.ABSORB_BIT)
        return duration_us, bool(absorb)

    def _begin_step(self) -> None:
        if self._repeats and self._steps_begun == self._repeats * len(self._table):
            self.lines &= ~Lines.PLAYING
            return
        address = self._table[self._steps_begun % len(self._table)]
        duration_us, absorb = self._step_at(address)
        self._latch(address + U32.size, absorb)
        self._pins.trigger(self._now_s)
        self._steps_begun += 1
        self._played_us += duration_us

    def _latch(self, address: int, absorb: bool) -> None:
        for start in range(address, address + self._frames.frame_bytes, self._frames.burst_bytes):
            self._pins.shift(bytes(self._memory[start : start + self._frames.burst_bytes]))
        self._pins.latch(self._now_s)
        self._latched = address
        self._set_absorb(absorb)

    def _set_absorb(self, on: bool) -> None:
        if on != (Lines.ABSORB in self.lines):
            self.lines ^= Lines.ABSORB
            self._pins.absorb(self._now_s, on)
