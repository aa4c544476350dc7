"""Lines to and from a PyVISA resource, with every failure of a backend turned into a `DeviceError`."""

import contextlib
import socket
import time
from collections.abc import Iterator
from typing import Any

from drivers.errors import DeviceError, SettingsError
from drivers.instruments.settings import InstrumentSettings

_LONGEST_REPLY_BYTES = 4_000_000
_BLOCK_END_WAIT_S = 0.05


class ReplyTimeout(DeviceError):
    """Nothing came. The connection itself may still be sound."""


class _WatchedSocket(socket.socket):
    """pyvisa-py takes the end of a stream for silence, and spins on it until the timeout."""

    def recv(self, size: int, flags: int = 0, /) -> bytes:
        if data := super().recv(size, flags):
            return data
        raise ConnectionResetError("the instrument hung up")


class VisaPort:
    pause_s = 0.0
    """After each command that is no query."""

    def __init__(self, name: str, settings: InstrumentSettings) -> None:
        import pyvisa

        self.place = f"Instrument {name!r} at {settings.resource}"
        self._timeout_s = settings.timeout_s
        # Sockets and serial lines are bare streams: they have neither a device clear nor a mark at a message's end.
        self._is_stream = settings.resource.upper().endswith("SOCKET") or settings.resource.upper().startswith("ASRL")
        try:
            manager = pyvisa.ResourceManager(settings.backend)
        except Exception as error:
            raise SettingsError(
                f"[instruments.{name}]: the VISA backend {settings.backend!r} cannot be loaded ({error}). "
                'Install it, or use backend = "@py".'
            ) from None
        with self._translated("opening"):
            resource: Any = manager.open_resource(settings.resource, open_timeout=int(settings.timeout_s * 1e3))
            resource.read_termination = resource.write_termination = "\n"
            self._resource = resource
            self._tune_socket()
        self.clear()

    def write(self, *messages: str) -> None:
        """Unless they must be paced, messages leave a stream as one packet, so one reply shows that all arrived."""
        with self._translated(messages[0]):
            self._resource.timeout = self._timeout_s * 1e3
            for packet in ["\n".join(messages)] if self._is_stream and not self.pause_s else messages:
                self._resource.write(packet)
                if self.pause_s and "?" not in packet:
                    time.sleep(self.pause_s)

    def read(self, asked: str, timeout_s: float) -> str:
        """The next line, without NULs, outer spaces or the header of a definite-length block."""
        with self._translated(asked, timeout_s):
            self._resource.timeout = max(timeout_s * 1e3, 1)
            line = self._resource.read_bytes(1) if self._is_stream else self._rest_of_line()
            if self._is_stream and line == b"#":
                line += self._block()
            elif self._is_stream and line != b"\n":
                line += self._rest_of_line()
        if line[:1] == b"#" and line[1:2].isdigit():
            line = line[2 + int(line[1:2]) :]
        return line.replace(b"\0", b"").decode("latin-1").strip()

    def clear(self) -> None:
        """A device clear, where the bus has one: it drops unread replies and ends a wait for a trigger."""
        if not self._is_stream:
            with contextlib.suppress(Exception):
                self._resource.clear()

    def close(self) -> None:
        with contextlib.suppress(Exception):
            self._resource.close()

    def _rest_of_line(self) -> bytes:
        """Over USB, pyvisa-py reports each full chunk as the end of the message."""
        line = b""
        while len(line) < _LONGEST_REPLY_BYTES:
            line += (part := self._resource.read_bytes(_LONGEST_REPLY_BYTES, break_on_termchar=True))
            if not part or part.endswith(b"\n") or len(part) % self._resource.chunk_size:
                break
        return line

    def _block(self) -> bytes:
        """Read by the declared length, since the bytes may hold line ends and only some models add one after them."""
        block = self._resource.read_bytes(1)
        if block not in b"123456789":
            return block if block == b"\n" else block + self._rest_of_line()
        block += self._resource.read_bytes(int(block))
        if block[1:].isdigit():
            block += self._resource.read_bytes(min(int(block[1:]), _LONGEST_REPLY_BYTES))
        if not block.endswith(b"\n"):
            self._resource.timeout = _BLOCK_END_WAIT_S * 1e3
            with contextlib.suppress(ReplyTimeout), self._translated("a block", _BLOCK_END_WAIT_S):
                block += self._rest_of_line()
        return block

    def _tune_socket(self) -> None:
        """pyvisa-py cannot set TCP_NODELAY through VISA, and without it a write and a query take 44 ms."""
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
                    f"{self.place} did not answer {doing} within {timeout_s:.3g} s. "
                    "Check that it is on and that no other program holds it, or raise timeout_s."
                ) from None
            cause = " ".join(str(error).split())
            raise DeviceError(
                f"{self.place} cannot be reached ({doing}: {cause}). Check its power, cable and address."
            ) from None
