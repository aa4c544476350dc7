"""Lines of text to and from a positioner's TCP server."""

import socket
import time
from collections.abc import Callable
from urllib.parse import urlsplit

from drivers.errors import DeviceError

_MAX_REPLY_BYTES = 8192


def split_address(resource: str, default_port: int) -> tuple[str, int]:
    """The host and port of `HOST:PORT` or `HOST`. Raises `ValueError` for anything else."""
    parts = urlsplit(f"//{resource}")
    if not parts.hostname or parts.netloc != resource or parts.port == 0 or any(each in resource for each in " @"):
        raise ValueError(resource)
    parts.hostname.encode("idna")
    return parts.hostname, parts.port or default_port


class LineConnection:
    """A TCP connection that exchanges lines of text, one request at a time.

    A request that fails or is interrupted ends its connection, and so does anything that comes unasked. So a late or
    doubled reply is left behind on the old connection.
    """

    def __init__(self, address: tuple[str, int], timeout_s: float, subject: str, advice: str) -> None:
        self.name = f"{subject} at {address[0]}:{address[1]}"
        self._address = address
        self._timeout_s = timeout_s
        self._advice = advice
        self._socket: socket.socket | None = None

    def request(self, command: str, is_whole: Callable[[list[str]], bool], timeout_s: float | None = None) -> list[str]:
        """Send one line, and return the first lines that make a whole reply."""
        timeout_s = timeout_s or self._timeout_s
        if self._socket and _has_spoken(self._socket):
            self.close()
        connection, self._socket = self._socket, None
        try:
            connection = connection or socket.create_connection(self._address, timeout_s)
            connection.settimeout(timeout_s)
            connection.sendall(command.encode() + b"\n")
            lines, surplus = _receive(connection, is_whole, timeout_s)
            if not surplus:
                self._socket = connection
        except TimeoutError as error:
            raise self.failure(f"no answer to {command} within {timeout_s:g} s") from error
        except OSError as error:
            raise self.failure(error.strerror or str(error)) from error
        finally:
            if connection and not self._socket:
                connection.close()
        return lines

    def failure(self, cause: str) -> DeviceError:
        return DeviceError(f"{self.name}: {cause}. {self._advice}")

    def close(self) -> None:
        if self._socket:
            self._socket.close()
            self._socket = None


def _has_spoken(connection: socket.socket) -> bool:
    """Whether the server has sent anything but blank lines, or has hung up, since its last reply."""
    connection.settimeout(0)
    try:
        data = connection.recv(_MAX_REPLY_BYTES)
    except BlockingIOError:
        return False
    except OSError:
        return True
    return not data.isspace()


def _receive(
    connection: socket.socket, is_whole: Callable[[list[str]], bool], timeout_s: float
) -> tuple[list[str], bool]:
    """A reply's lines, and whether more came after them."""
    deadline_s, received = time.perf_counter() + timeout_s, b""
    while len(received) < _MAX_REPLY_BYTES:
        connection.settimeout(max(deadline_s - time.perf_counter(), 1e-3))
        if not (data := connection.recv(_MAX_REPLY_BYTES)):
            raise ConnectionError("it hung up")
        received += data
        *ended, rest = [line.strip() for line in received.decode("ascii", "replace").split("\n")]
        lines = [line for line in ended if line]
        for count in range(1, len(lines) + 1):
            if is_whole(lines[:count]):
                return lines[:count], bool(lines[count:] or rest)
    raise ConnectionError("its reply has no end")
