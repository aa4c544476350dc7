"""Requests and replies over a line that loses and garbles bytes."""

import threading
import time
from typing import Protocol

from firmware_bridge.errors import BridgeError, BridgeResetError
from firmware_bridge.protocol import (
    BITS_PER_BYTE,
    BOOT_NOTICE,
    REPLY_BIT,
    Command,
    PacketReader,
    Result,
    encode_packet,
)

_STALE_NOTICE_S = 0.15
ATTEMPTS = 10


class SerialLine(Protocol):
    """The part of an open pyserial port that is used. Its read timeout should be a tenth of `timeout_s` or less."""

    @property
    def baudrate(self) -> int: ...

    @property
    def in_waiting(self) -> int: ...

    def read(self, size: int, /) -> bytes: ...

    def write(self, data: bytes, /) -> int | None: ...


class BridgeLink:
    """The exchange with a bridge: one request at a time, repeated until it is answered.

    The device carries a repeated request out only once.

    A request may be abandoned anywhere, as by Ctrl-C: the next one starts a new packet, with a new number.
    """

    def __init__(self, line: SerialLine, timeout_s: float) -> None:
        self.retries = 0
        self._line = line
        self._timeout_s = timeout_s
        self._reader = PacketReader()
        self._lock = threading.RLock()
        self._sequence = 0
        self._bytes_heard = 0

    def request(self, command: Command, payload: bytes = b"", attempts: int = ATTEMPTS) -> tuple[int, bytes]:
        """Send a request, and return the result code and the payload of its reply."""
        with self._lock:
            self._sequence = (self._sequence + 1) % 256
            packet = encode_packet(bytes([self._sequence, command]) + payload)
            heading = bytes([self._sequence, command | REPLY_BIT])
            patience_s = self._timeout_s / ATTEMPTS + len(packet) * BITS_PER_BYTE / self._line.baudrate
            self._bytes_heard = 0
            for attempt in range(attempts):
                if (reply := self._exchange(packet, heading, patience_s)) is None:
                    continue
                if reply[2] == Result.NO_SESSION:
                    raise BridgeResetError("the bridge was reset, and has lost its pattern table")
                if attempt:
                    self.retries += 1
                return reply[2], reply[3:]
            if self._bytes_heard:
                raise BridgeError(f"the device sent {self._bytes_heard} bytes, but no reply of the bridge firmware")
            raise BridgeError("the device does not answer")

    def await_boot(self, patience_s: float) -> None:
        """Send nothing until the firmware announces itself, or the time is up.

        A notice that comes at once was kept by the USB adapter from an earlier boot, and does not count.
        """
        began_s = time.perf_counter()
        with self._lock:
            while self._exchange(b"", BOOT_NOTICE, began_s + patience_s - time.perf_counter()):
                if time.perf_counter() > began_s + min(_STALE_NOTICE_S, patience_s):
                    return

    def _exchange(self, packet: bytes, heading: bytes, patience_s: float) -> bytes | None:
        try:
            if packet:
                self._line.write(packet)
            deadline_s = time.perf_counter() + patience_s
            while True:
                overdue = time.perf_counter() > deadline_s  # judged before the read, in case this thread was held up
                data = self._line.read(self._line.in_waiting or int(not overdue))
                self._bytes_heard += len(data)
                for body in self._reader.feed(data):
                    if len(body) >= 3 and body.startswith(heading):
                        return body
                if overdue:
                    return None
        except OSError as error:
            raise BridgeError(f"the connection was lost ({error})") from error
