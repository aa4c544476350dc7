"""The bridge device in Python. One conformance suite holds it and the C firmware to the same behaviour."""

import math
import struct
import zlib
from dataclasses import dataclass
from typing import Protocol

from firmware_bridge import protocol
from firmware_bridge.chips import Chip
from firmware_bridge.protocol import NOWHERE, U16, U32, Command, FrameFormat, Lines, LoopState, Result, Trip

_MAX_PAYLOAD = protocol.MAX_PACKET_BYTES - 2 - U32.size
_MAX_PAYLOAD_WHILE_PLAYING = 22
_LAST_COMMAND = {1: Command.SETUP, 2: Command.PROGRESS}
_BEFORE_CONFIGURE = {Command.HELLO, Command.CONFIGURE, Command.WRITE, Command.READ, Command.STATUS, Command.VERSION}
_NOT_WHILE_LOOPING = {Command.CONFIGURE, Command.SHOW, Command.COMMIT, Command.PLAY, Command.SETUP, Command.LOOP}
_NOT_WHILE_PLAYING = _NOT_WHILE_LOOPING | {Command.WRITE, Command.QUEUE}


class Pins(Protocol):
    """What is wired to the device."""

    def shift(self, burst: bytes) -> None:
        """Take the bytes that left over SPI while the select line was low."""

    def latch(self, time_s: float) -> None: ...

    def trigger(self, time_s: float) -> None: ...

    def absorb(self, time_s: float, on: bool) -> None: ...

    def rf_enable(self, time_s: float, on: bool) -> None: ...

    def block(self, time_s: float) -> None:
        """Take a pulse of the block line."""


@dataclass
class _Playback:
    """A table on its way through the timer. A table is the range of its steps' addresses."""

    table: range = range(0)
    coming_step: int | None = None
    """The step whose frame is shifted and waits for its edge; None if the end is next."""
    started_s: float = 0.0
    due_us: int = 0
    """From the start to the next edge."""
    repeats: int = 0
    looping: bool = False
    finishing: bool = False
    queued: range | None = None
    """Set until that table's first step has begun."""
    handing_over: bool = False
    steps_begun: int = 0
    blocks_begun: int = 0
    handed_over_at: int = 0

    def move_on(self, step: int) -> None:
        """Count the step that has just begun, and choose the next."""
        self.steps_begun += 1
        if step == self.table.start:
            if self.handing_over:
                self.handed_over_at, self.queued, self.handing_over = self.blocks_begun, None, False
            self.blocks_begun += 1
        if step != self.table[-1]:
            self.coming_step = step + self.table.step
        elif self.finishing or self.blocks_begun == self.repeats:
            self.coming_step = None
        else:
            if self.queued:
                self.table, self.handing_over = self.queued, True
            self.coming_step = self.table.start


class _RefusalError(Exception):
    def __init__(self, result: Result) -> None:
        self.result = result


def _require(condition: object, result: Result = Result.BAD_ARGUMENT) -> None:
    if not condition:
        raise _RefusalError(result)


class DeviceModel:
    """A bridge with no clock and no thread: the caller gives the time, and events are stamped with when they were due.

    With `version` 1 it is a bridge that still has the firmware of that version.
    """

    def __init__(
        self,
        chip: Chip,
        pins: Pins,
        name: str | None = None,
        clock_error_ppm: float = 0.0,
        version: int = protocol.VERSION,
    ) -> None:
        self.rf_enabled = False
        """The RF-enable pin: RF is on in `lines`, and the gate is open."""
        self._last_command = _LAST_COMMAND[version]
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
        self._heard_s = 0.0
        self._silence_us = self._min_slot_us = 0
        self._playback = _Playback()
        self._set_gate(is_open=True)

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
            playback = self._playback
            edge_s = playback.started_s + playback.due_us * self._microsecond_s if self._playing else math.inf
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
        """Carry out a command, and return the payload of its reply.

        Each command has the method of its name: `HELLO` has `_hello`.
        """
        _require(Command.HELLO <= number <= self._last_command, Result.UNKNOWN_COMMAND)
        command = Command(number)
        _require(self._greeted or command == Command.HELLO, Result.NO_SESSION)
        _require(self._configured or command in _BEFORE_CONFIGURE, Result.NOT_CONFIGURED)
        refused = _NOT_WHILE_LOOPING if self._playback.looping else _NOT_WHILE_PLAYING
        _require(not (self._playing and command in refused), Result.BUSY)
        return getattr(self, f"_{command.name.lower()}")(payload)

    def _hello(self, nonce: bytes) -> bytes:
        _require(len(nonce) == 4)
        if self.lines & (Lines.PLAYING | Lines.RF):
            self._safe(b"")
        self._set_gate(is_open=True)
        self._greeted, self._configured, self._table, self._trip = True, False, range(0), Trip.NONE
        return protocol.HELLO_REPLY.pack(nonce, protocol.OLDEST_VERSION, _MAX_PAYLOAD, len(self._memory)) + self._name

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
        self._set_gate(is_open=True)

    def _commit(self, payload: bytes, flags: int = protocol.ABSORB_BIT) -> None:
        address, steps, checksum = protocol.COMMIT.unpack(payload)
        self._table = range(0)
        stride = U32.size + self._frames.frame_bytes
        _require(steps)
        self._verify(address, steps * stride, checksum)
        table = range(address, address + steps * stride, stride)
        for step in table:
            _require(self._min_slot_us <= self._header(step) & ~flags <= protocol.MAX_SLOT_US, Result.BAD_DURATION)
        self._table = table

    def _queue(self, payload: bytes) -> None:
        _require(len(payload) == protocol.COMMIT.size)
        _require(not (self._playing and self._playback.queued), Result.BUSY)
        self._commit(payload, protocol.ABSORB_BIT | protocol.QUIET_BIT)
        self._playback.queued = self._table
        if not self._playing:
            self._set_gate(is_open=False)

    def _play(self, payload: bytes) -> None:
        self._start(U16.unpack(payload)[0], looping=False)

    def _loop(self, payload: bytes) -> None:
        self._start(U32.unpack(payload)[0], looping=True)

    def _finish(self, payload: bytes) -> None:
        _require(not payload)
        self._playback.finishing = True

    def _stop(self, payload: bytes) -> None:
        _require(not payload)
        if self._playing and self._playback.looping:
            self._set_gate(is_open=False)
        self.lines &= ~Lines.PLAYING

    def _safe(self, payload: bytes) -> None:
        _require(not payload)
        self.lines &= Lines.ABSORB
        self._set_gate(is_open=True)
        self._trip = Trip.NONE
        self._latch(0, absorb=False)

    def _rf(self, payload: bytes) -> None:
        _require(payload in (b"\0", b"\1"))
        _require(not (payload[0] and self._trip), Result.TRIPPED)
        self.lines = self.lines | Lines.RF if payload[0] else self.lines & ~Lines.RF
        self._set_gate(self._gate_is_open)

    def _status(self, payload: bytes) -> bytes:
        _require(not payload)
        return protocol.STATUS_REPLY.pack(self.lines, self._trip, self._latched, self._playback.steps_begun % 2**32)

    def _progress(self, payload: bytes) -> bytes:
        _require(not payload)
        playback = self._playback
        counts = playback.blocks_begun % 2**32, playback.handed_over_at % 2**32
        state = LoopState.CUT_SHORT if playback.looping else LoopState.ENDED
        if self._playing:
            state = LoopState.PLAYING
        return protocol.PROGRESS_REPLY.pack(state, self._trip, playback.queued is not None, *counts)

    def _version(self, payload: bytes) -> bytes:
        _require(not payload)
        return protocol.VERSION_REPLY.pack(protocol.VERSION, _MAX_PAYLOAD_WHILE_PLAYING)

    def _setup(self, burst: bytes) -> None:
        _require(burst)
        self._pins.shift(burst)

    def _store(self, address: int, data: bytes) -> None:
        end, frame_bytes = address + len(data), self._frames.frame_bytes
        _require(data and end <= len(self._memory) and not (self._configured and address < frame_bytes))
        if self._playing:
            table = self._playback.table
            _require(not self._playback.queued and (end <= table.start or address >= table.stop), Result.BUSY)
        self._memory[address:end] = data
        if address < self._table.stop and end > self._table.start:
            self._table = range(0)
        if address < self._latched + frame_bytes and end > self._latched:
            self._latched = NOWHERE

    def _verify(self, address: int, count: int, checksum: int) -> None:
        _require(address + count <= len(self._memory))
        self.checksummed_bytes += count
        _require(zlib.crc32(self._memory[address : address + count]) == checksum, Result.BAD_CHECKSUM)

    def _header(self, step: int) -> int:
        return U32.unpack_from(self._memory, step)[0]

    def _start(self, repeats: int, looping: bool) -> None:
        _require(not self._trip, Result.TRIPPED)
        _require(self._table, Result.NO_TABLE)
        self._playback = _Playback(self._table, self._table.start, self._now_s, self._min_slot_us, repeats, looping)
        self.lines |= Lines.PLAYING

    def _begin_step(self) -> None:
        playback = self._playback
        step = playback.coming_step
        if step is None:
            self.lines &= ~Lines.PLAYING
            self._set_gate(is_open=not playback.looping)
            playback.looping = False
            return
        header = self._header(step)
        self._latch(step + U32.size, bool(header & protocol.ABSORB_BIT))
        self._set_gate(is_open=not header & protocol.QUIET_BIT)
        self._pins.trigger(self._now_s)
        if playback.looping and step == playback.table.start:
            self._pins.block(self._now_s)
        playback.due_us += header & ~(protocol.ABSORB_BIT | protocol.QUIET_BIT)
        playback.move_on(step)

    def _set_gate(self, is_open: bool) -> None:
        self._gate_is_open = is_open
        if self.rf_enabled != (is_open and Lines.RF in self.lines):
            self.rf_enabled = not self.rf_enabled
            self._pins.rf_enable(self._now_s, self.rf_enabled)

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
