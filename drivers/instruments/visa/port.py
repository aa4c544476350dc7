"""Lines to and from a PyVISA resource, with every failure of a backend turned into a `DeviceError`."""

import contextlib
import json
import socket
import threading
import time
from collections.abc import Iterator
from typing import Any

from drivers.errors import DeviceError, LastingError, SettingsError
from drivers.instruments.settings import InstrumentSettings
from drivers.instruments.visa.replies import cleaned

_LONGEST_REPLY_BYTES = 4_000_000
_LINE_END_WAIT_S = 0.05
_SERIAL_CHUNK_BYTES = 128  # the timeout holds for each chunk, and a trace takes many seconds at 9600 baud
_LOADING = threading.Lock()
"""PyVISA makes one manager for each backend. Of two that threads make at once, one closes its resources."""


class ReplyTimeout(DeviceError):
    """The error for a reply that did not come in time. The connection itself may still be sound."""


class _WatchedSocket(socket.socket):
    """A socket that raises when the instrument hangs up.

    pyvisa-py takes the end of a stream for silence, and spins on it until the timeout.
    """

    def recv(self, size: int, flags: int = 0, /) -> bytes:
        if data := super().recv(size, flags):
            return data
        raise ConnectionResetError("the instrument hung up")


class VisaPort:
    """One open resource. Unless the lab file gives it, a stream's line end is learnt from the first line."""

    pause_s = 0.0
    """After each command that is no query."""

    def __init__(self, name: str, settings: InstrumentSettings) -> None:
        with _LOADING:
            import pyvisa

        self.place = f"Instrument {name!r} at {settings.resource}"
        self.silence_advice = "Check that it is on and that no other program holds it, or raise timeout_s."
        self._timeout_s = settings.timeout_s
        self._timeout_set_s: float | None = None
        self._write_end = settings.write_termination or "\n"
        self._read_end = (settings.read_termination or "\n")[-1].encode()
        self._unread = b""
        try:
            with _LOADING:
                manager = pyvisa.ResourceManager(settings.backend)
        except Exception as error:
            raise SettingsError(
                f"[instruments.{name}]: the VISA backend {settings.backend!r} cannot be loaded ({error}). "
                'Install it, or use backend = "@py".'
            ) from None
        # pyvisa's __del__ reads this, and prints a traceback if Ctrl-C came before its __init__ had set it.
        pyvisa.resources.Resource._session = None
        with self._translated("opening"):
            self._resource: Any = manager.open_resource(settings.resource, open_timeout=int(settings.timeout_s * 1e3))
        self.is_socket: bool = isinstance(self._resource, pyvisa.resources.TCPIPSocket)
        self.is_serial = isinstance(self._resource, pyvisa.resources.SerialInstrument)
        # Sockets and serial lines are bare streams: they have neither a device clear nor a mark at a message's end.
        self._is_stream = self.is_socket or self.is_serial
        self._knows_line_end = settings.read_termination is not None or not self._is_stream
        try:
            with self._translated("setting up the connection"):
                self._set_line_ends()
                self._tune_socket()
                if self.is_serial:
                    self._set_up_serial_line(settings)
        except DeviceError:
            self.close()
            raise
        self.clear()

    def write(self, *messages: str) -> None:
        """Send messages.

        Unless they must be paced, messages leave a stream as one packet, so one reply shows that all arrived.
        """
        with self._translated(messages[0]):
            self._set_timeout(self._timeout_s)
            for packet in [self._write_end.join(messages)] if self._is_stream and not self.pause_s else messages:
                self._resource.write(packet)
                if self.pause_s and "?" not in packet:
                    time.sleep(self.pause_s)

    def read(self, asked: str, timeout_s: float) -> str:
        """Read the next line, `cleaned`."""
        with self._translated(asked, timeout_s):
            self._set_timeout(timeout_s)
            if not self._is_stream:
                return cleaned(self._rest_of_line())
            if not self._knows_line_end:
                return cleaned(self._first_line(timeout_s))
            line, self._unread = self._unread or self._resource.read_bytes(1), b""
            if line == b"#":
                line += self._block()
            elif line not in b"\r\n":
                line += self._rest_of_line()
        return cleaned(line)

    def has_reply(self, asked: str, wait_s: float) -> bool:
        """Whether a line that is not empty begins on a stream within this time."""
        with contextlib.suppress(ReplyTimeout), self._translated(asked, wait_s):
            self._set_timeout(wait_s)
            while self._unread in b"\r\n":
                self._unread = self._resource.read_bytes(1)
        return self._unread not in b"\r\n"

    def clear(self) -> None:
        """A device clear, where the bus has one: it drops unread replies and ends a wait for a trigger."""
        if not self._is_stream:
            with contextlib.suppress(Exception):
                self._resource.clear()

    def close(self) -> None:
        with contextlib.suppress(Exception):
            self._resource.close()

    def _set_line_ends(self) -> None:
        self._resource.write_termination = self._write_end
        self._resource.read_termination = self._read_end.decode()

    def _set_timeout(self, timeout_s: float) -> None:
        if timeout_s != self._timeout_set_s:  # on a serial line, each change sets the whole port up anew
            self._resource.timeout = max(timeout_s * 1e3, 1)
            self._timeout_set_s = timeout_s

    def _set_up_serial_line(self, settings: InstrumentSettings) -> None:
        from pyvisa.constants import ControlFlow, Parity, StopBits

        line = self._resource
        line.chunk_size = _SERIAL_CHUNK_BYTES
        if settings.baud:
            line.baud_rate = settings.baud
        if settings.framing:
            line.data_bits = int(settings.framing[0])
            line.parity = {"N": Parity.none, "E": Parity.even, "O": Parity.odd}[settings.framing[1]]
            line.stop_bits = {"1": StopBits.one, "2": StopBits.two}[settings.framing[2]]
        if settings.flow_control:
            line.flow_control = ControlFlow[settings.flow_control]
        self.silence_advice = (
            f"Check that it is on, and that its serial settings are those of the lab file: baud = {line.baud_rate}, "
            f'framing = "{settings.framing or "8N1"}", write_termination = {json.dumps(self._write_end)}.'
        )

    def _first_line(self, timeout_s: float) -> bytes:
        """Read byte by byte up to a CR or an LF. A CR that no LF follows is this instrument's line end."""
        line, deadline_s = b"", time.perf_counter() + timeout_s
        while not line.endswith((b"\r", b"\n")):
            line += self._resource.read_bytes(1)
            if time.perf_counter() > deadline_s and len(line) > _SERIAL_CHUNK_BYTES:
                return line
        if line.endswith(b"\r"):
            self._set_timeout(_LINE_END_WAIT_S)
            with contextlib.suppress(ReplyTimeout), self._translated("a line", _LINE_END_WAIT_S):
                self._unread = self._resource.read_bytes(1)
            if self._unread == b"\n":
                self._unread = b""
            else:
                self._read_end = b"\r"
                self._set_line_ends()
        self._knows_line_end = True
        return line

    def _rest_of_line(self) -> bytes:
        """Read up to the line end. Over USB, pyvisa-py reports each full chunk as the end of the message."""
        line = b""
        while len(line) < _LONGEST_REPLY_BYTES:
            line += (part := self._resource.read_bytes(_LONGEST_REPLY_BYTES, break_on_termchar=True))
            if not part or part.endswith(self._read_end) or len(part) % self._resource.chunk_size:
                break
        return line

    def _block(self) -> bytes:
        """Read by the declared length, since the bytes may hold line ends and only some models add one after them."""
        block = self._resource.read_bytes(1)
        if block not in b"123456789":
            return block if block == self._read_end else block + self._rest_of_line()
        block += self._resource.read_bytes(int(block))
        if block[1:].isdigit():
            block += self._resource.read_bytes(min(int(block[1:]), _LONGEST_REPLY_BYTES))
        if not block.endswith(self._read_end):
            self._set_timeout(_LINE_END_WAIT_S)
            with contextlib.suppress(ReplyTimeout), self._translated("a block", _LINE_END_WAIT_S):
                block += self._rest_of_line()
        return block

    def _tune_socket(self) -> None:
        """Make the socket send at once, and raise when the instrument hangs up.

        pyvisa-py cannot set TCP_NODELAY through VISA, and without it a write and a query take 44 ms.
        """
        session: Any = getattr(self._resource.visalib, "sessions", {}).get(self._resource.session)
        if type(getattr(session, "interface", None)) is socket.socket:
            session.interface = _WatchedSocket(fileno=session.interface.detach())
            session.interface.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    @contextlib.contextmanager
    def _translated(self, doing: str, timeout_s: float = 0.0) -> Iterator[None]:
        from pyvisa.constants import StatusCode

        try:
            yield
        except DeviceError:
            raise
        except Exception as error:  # backends raise anything from OSError to a bare Exception
            if timeout_s and getattr(error, "error_code", None) == StatusCode.error_timeout:
                raise ReplyTimeout(
                    f"{self.place} did not answer {doing} within {timeout_s:.3g} s. {self.silence_advice}"
                ) from None
            cause = " ".join(str(error).split())
            if "please install" in cause.lower():
                raise LastingError(
                    f"{self.place} needs a library that this Python lacks ({cause}). Install it, or name a vendor's "
                    "VISA as backend."
                ) from None
            advice = "Check its power, cable and address."
            if "permission denied" in cause.lower() or "insufficient permissions" in cause.lower():
                advice = "This user may not open it: on Linux, join the port's group (dialout), or add a udev rule."
            elif "access is denied" in cause.lower() or "resource busy" in cause.lower():
                advice = "Another program holds it: close that one."
            raise DeviceError(f"{self.place} cannot be reached ({doing}: {cause}). {advice}") from None
