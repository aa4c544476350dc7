"""Lines of text to and from a positioner's TCP server."""

import socket
import time
from collections.abc import Callable
from urllib.parse import urlsplit

from drivers.errors import DeviceError

_LONGEST_REPLY = 8192


def split_address(resource: str, default_port: int) -> tuple[str, int]:
    """The host and port of `HOST:PORT` or `HOST`. Raises `ValueError` for anything else."""
    parts = urlsplit(f"//{resource}")
    if not parts.hostname or parts.netloc != resource or parts.port == 0 or any(each in resource for each in " @"):
        raise ValueError(resource)
    parts.hostname.encode("idna")
    return parts.hostname, parts.port or default_port


class LineConnection:
    """One request at a time. One that fails or is interrupted ends its connection, so no reply is ever stale."""

    def __init__(self, address: tuple[str, int], timeout_s: float, subject: str, advice: str) -> None:
        self._address = address
        self._timeout_s = timeout_s
        self._subject = subject
        self._advice = advice
        self._socket: socket.socket | None = None

    def request(self, command: str, is_last: Callable[[str], bool]) -> list[str]:
        """Send one line, and return the reply's lines up to the one that `is_last`."""
        connection, self._socket = self._socket, None
        try:
            connection = connection or socket.create_connection(self._address, self._timeout_s)
            connection.settimeout(self._timeout_s)
            connection.sendall(command.encode() + b"\n")
            lines = self._receive(connection, is_last)
            self._socket = connection
        except TimeoutError as error:
            raise self.failure(f"no answer to {command} within {self._timeout_s:g} s") from error
        except OSError as error:
            raise self.failure(error.strerror or str(error)) from error
        finally:
            if connection and not self._socket:
                connection.close()
        return lines

    def failure(self, cause: str) -> DeviceError:
        return DeviceError(f"{self._subject} at {self._address[0]}:{self._address[1]}: {cause}. {self._advice}")

    def close(self) -> None:
        if self._socket:
            self._socket.close()
            self._socket = None

    def _receive(self, connection: socket.socket, is_last: Callable[[str], bool]) -> list[str]:
        deadline_s, received = time.perf_counter() + self._timeout_s, b""
        while len(received) < _LONGEST_REPLY:
            connection.settimeout(max(deadline_s - time.perf_counter(), 1e-3))
            if not (data := connection.recv(_LONGEST_REPLY)):
                raise ConnectionError("it hung up")
            received += data
            lines = [line.strip() for line in received.decode("ascii", "replace").split("\n")[:-1]]
            if lines and is_last(lines[-1]):
                return lines
        raise ConnectionError("its reply has no end")
