"""The host's side of the bridge protocol."""

import contextlib
import os
import threading
import time
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from struct import Struct
from typing import Any

from firmware_bridge import protocol
from firmware_bridge.errors import BridgeError, UnplayableError
from firmware_bridge.link import BridgeLink, SerialLine
from firmware_bridge.protocol import U16, U32, Command, FrameFormat, Lines, Result, Trip

_BOOT_S = 2.5  # the slowest Arduino bootloader takes about 1.5 s
_MIN_SILENCE_S = 0.5
_CLOCK_TOLERANCE = 0.06
_TRIP_CAUSES: dict[int, str] = {
    Trip.SILENCE: "it heard nothing from this computer for too long",
    Trip.OVERRUN: "it could not shift a frame in time",
}


@dataclass(frozen=True)
class TableStep:
    """One step of a table: a frame, and how long it is shown."""

    frame: bytes
    duration_us: int
    absorb: bool = False
    rf: bool = True
    """False keeps RF-enable down during this step. That needs a `BlockPlayer`, and protocol 2."""


@dataclass(frozen=True)
class Status:
    """The device's reply to `STATUS`."""

    lines: Lines
    trip: int
    latched_address: int
    steps_begun: int


class BridgeClient:
    """A session with a bridge on an open serial port, which stays the caller's to close.

    The device's memory is used as: the safe frame, the frame of `show`, the table. While it plays or holds RF-enable
    up, a background thread tells it that the host is alive.

    Opening an Arduino's port resets it, and one early byte keeps a Mega in its bootloader for many seconds. So the
    client first listens for the firmware's boot notice. Pass `await_boot=False` if the device was not just reset.
    """

    def __init__(
        self,
        line: SerialLine,
        frames: FrameFormat,
        safe_frame: bytes,
        timeout_s: float = 2.0,
        *,
        await_boot: bool = True,
    ) -> None:
        self._link = BridgeLink(line, timeout_s)
        self._frames = frames
        self._safe_frame = self._sized(safe_frame)
        self._timeout_s = timeout_s
        self._silence_s = max(timeout_s, _MIN_SILENCE_S)
        self._table_s = self._playing_s = self._ends_s = 0.0
        self._rf_on = False
        self.playing = False
        """Whether the device may be playing, and so needs the heartbeat."""
        if await_boot:
            self._link.await_boot(max(_BOOT_S, timeout_s))
        self.connect()
        self._closed = threading.Event()
        self._heartbeat = threading.Thread(target=self._keep_alive, name="bridge heartbeat", daemon=True)
        self._heartbeat.start()

    @property
    def retries(self) -> int:
        return self._link.retries

    def connect(self) -> None:
        """Start a session, as is needed again after a reset. The latched frame stays, unless RF was left on."""
        self._rf_on = self.playing = False
        self._greet()
        frames = self._frames
        self.max_steps = protocol.steps_that_fit(self._memory_bytes, frames.frame_bytes)
        if not self.max_steps:
            raise UnplayableError(
                f"frames of {frames.frame_bytes} bytes are too large for the {self._memory_bytes} bytes of {self.name}"
            )
        self.table_memory = range(2 * frames.frame_bytes, self._memory_bytes)
        self._write(0, self._safe_frame)
        options = frames.spi_mode | (protocol.LATCH_ACTIVE_LOW if frames.latch_active_low else 0)
        shape = frames.frame_bytes, frames.burst_bytes, frames.spi_khz, options
        payload = protocol.CONFIGURE.pack(*shape, round(self._silence_s * 1e3), zlib.crc32(self._safe_frame))
        result, reply = self._link.request(Command.CONFIGURE, payload)
        if result == Result.BAD_ARGUMENT:
            raise UnplayableError(f"{self.name} cannot shift {frames.frame_bytes} bytes at {frames.spi_khz} kHz")
        self._check(Command.CONFIGURE, result)
        self.min_slot_us: int = unpack_reply(U32, reply)[0]

    def newest_version(self) -> tuple[int, int]:
        """The newest protocol that both sides speak, and the longest payload that the device takes while it plays."""
        result, reply = self._link.request(Command.VERSION)
        if result == Result.UNKNOWN_COMMAND:
            return protocol.OLDEST_VERSION, 0
        self._check(Command.VERSION, result)
        version, max_payload = unpack_reply(protocol.VERSION_REPLY, reply)
        if max_payload < protocol.COMMIT.size:
            raise BridgeError(f"the bridge takes payloads of only {max_payload} bytes while it plays")
        return min(version, protocol.VERSION), max_payload

    def setup(self, burst: bytes) -> None:
        """Shift one burst and latch nothing, as to set a DAC's range."""
        if len(burst) > self._max_payload:
            raise UnplayableError(f"a set-up burst can have {self._max_payload} bytes, not {len(burst)}")
        self.call(Command.SETUP, burst)

    def show(self, frame: bytes, absorb: bool = False) -> None:
        """Latch one frame. A loaded table stays loaded."""
        address = self._frames.frame_bytes
        payload = protocol.SHOW.pack(address, absorb, zlib.crc32(self._sized(frame)))
        if len(payload) + len(frame) <= self._max_payload:
            payload += frame
        else:
            self._write(address, frame)
        self.call(Command.SHOW, payload)

    def read_back(self) -> bytes | None:
        """The device's copy of the latched frame; None if it has none, as after a reset. Not for use while playing."""
        address, size = self.status().latched_address, self._frames.frame_bytes
        if address == protocol.NOWHERE:
            return None
        return b"".join(
            self.call(Command.READ, protocol.READ.pack(address + start, min(protocol.MAX_READ_BYTES, size - start)))
            for start in range(0, size, protocol.MAX_READ_BYTES)
        )

    def load(self, steps: Sequence[TableStep]) -> None:
        """Send a table to the device, ready for `start`."""
        if not all(step.rf for step in steps):
            raise UnplayableError("a table that keeps RF down in some slots is played by a BlockPlayer")
        self.send_table(Command.COMMIT, self.table_memory.start, self.encode_table(steps), len(steps))
        self._table_s = sum(step.duration_us for step in steps) / 1e6

    def encode_table(self, steps: Sequence[TableStep]) -> bytes:
        """A table as it lies in the device's memory. Raises `UnplayableError`, and sends nothing."""
        if not 1 <= len(steps) <= self.max_steps:
            raise UnplayableError(f"{self.name} holds 1 to {self.max_steps} slots of this surface, not {len(steps)}")
        for number, step in enumerate(steps, 1):
            if not self.min_slot_us <= step.duration_us <= protocol.MAX_SLOT_US:
                raise UnplayableError(
                    f"slot {number} lasts {step.duration_us / 1e6:g} s, but with this surface {self.name} plays slots "
                    f"of {self.min_slot_us} µs to {protocol.MAX_SLOT_US // 10**6} s"
                )
        return b"".join(U32.pack(_header(step)) + self._sized(step.frame) for step in steps)

    def send_table(
        self, command: Command, address: int, table: bytes, steps: int, max_payload: int | None = None
    ) -> None:
        """Write a table, and have it checked by `COMMIT` or `QUEUE`."""
        self._write(address, table, max_payload)
        self.call(command, protocol.COMMIT.pack(address, steps, zlib.crc32(table)))

    def start(self, repeats: int = 1) -> None:
        """Play the loaded table `repeats` times; 0 repeats it until `stop`."""
        self.playing = True
        self.call(Command.PLAY, U16.pack(repeats))
        self._playing_s = self._table_s * repeats if repeats else float("inf")
        self._ends_s = time.perf_counter() + self._playing_s

    def wait(self) -> Status:
        """Return when playback has ended, and raise if it was cut short."""
        while True:
            left_s = self._ends_s - time.perf_counter()
            time.sleep(min(max(left_s, -left_s / 4, 2e-4), self._silence_s / 4))
            status = self.status()
            self.check_trip(status.trip)
            if Lines.PLAYING not in status.lines:
                self.playing = False
                return status
            if self._playing_s - left_s > self.patience_s(self._playing_s):
                raise BridgeError("the bridge is still playing well after its table should have ended")

    def patience_s(self, playing_s: float) -> float:
        """How long to wait for what takes `playing_s` on the device's clock."""
        return (1 + _CLOCK_TOLERANCE) * playing_s + self._timeout_s

    def stop(self) -> None:
        """End playback, and keep the latched frame."""
        self.call(Command.STOP)
        self.playing = False

    def enable_rf(self, on: bool) -> None:
        self._rf_on = on
        self.call(Command.RF, bytes([on]))

    def make_safe(self) -> None:
        """Drop RF-enable, end playback and latch the safe frame. If this fails, the device's timeout takes over."""
        self._rf_on = self.playing = False
        self.call(Command.SAFE)

    def status(self) -> Status:
        lines, *rest = unpack_reply(protocol.STATUS_REPLY, self.call(Command.STATUS))
        return Status(Lines(lines), *rest)

    def close(self) -> None:
        """Fall silent. A device that is playing or has RF-enable up then makes itself safe."""
        self._closed.set()
        self._heartbeat.join()

    def call(self, command: Command, payload: bytes = b"") -> bytes:
        """Send any request, and return the payload of its reply. A refusal raises `BridgeError`."""
        result, reply = self._link.request(command, payload)
        self._check(command, result)
        return reply

    def check_trip(self, trip: int) -> None:
        if trip:
            raise BridgeError(f"the bridge went to its safe state: {_TRIP_CAUSES.get(trip, f'cause {trip}')}")

    def _greet(self) -> None:
        nonce = os.urandom(4)
        reply = self.call(Command.HELLO, nonce)
        if not reply.startswith(nonce):  # it was meant for an earlier session
            reply = self.call(Command.HELLO, nonce)
        echo, version, self._max_payload, self._memory_bytes = unpack_reply(protocol.HELLO_REPLY, reply)
        if echo != nonce:
            raise BridgeError("the bridge answered another program's greeting")
        if version != protocol.OLDEST_VERSION or self._max_payload < protocol.CONFIGURE.size:
            raise BridgeError(
                f"the bridge speaks protocol {version}, and this program speaks {protocol.OLDEST_VERSION} "
                "and what has been added to it"
            )
        self.name = "".join(chr(byte) for byte in reply[protocol.HELLO_REPLY.size :] if 32 <= byte < 127)

    def _sized(self, frame: bytes) -> bytes:
        if len(frame) != self._frames.frame_bytes:
            raise UnplayableError(f"a frame has {self._frames.frame_bytes} bytes, not {len(frame)}")
        return frame

    def _write(self, address: int, data: bytes, max_payload: int | None = None) -> None:
        chunk = (max_payload or self._max_payload) - U16.size
        for start in range(0, len(data), chunk):
            self.call(Command.WRITE, U16.pack(address + start) + data[start : start + chunk])

    def _check(self, command: Command, result: int) -> None:
        if result == Result.TRIPPED and command != Command.STATUS:
            self.check_trip(self.status().trip)
        if result != Result.OK:
            reason = next((known.name for known in Result if known == result), f"code {result}")
            raise BridgeError(f"the bridge refused {command.name} with {reason}")

    def _keep_alive(self) -> None:
        while not self._closed.wait(self._silence_s / 5):
            if self._rf_on or self.playing:
                with contextlib.suppress(BridgeError):  # a lasting fault meets the caller's next command too
                    self._link.request(Command.STATUS, attempts=1)


def _header(step: TableStep) -> int:
    return step.duration_us | (protocol.ABSORB_BIT if step.absorb else 0) | (0 if step.rf else protocol.QUIET_BIT)


def unpack_reply(layout: Struct, reply: bytes) -> tuple[Any, ...]:
    """Unpack the known fields of a reply. Later firmware may append more."""
    if len(reply) < layout.size:
        raise BridgeError("the bridge's reply is too short")
    return layout.unpack_from(reply)
