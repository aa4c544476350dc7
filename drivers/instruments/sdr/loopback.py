"""A stand-in for `SoapySDR.Device` that forwards each call to a simulated radio on loopback.

It lets the SoapySDR drivers run unchanged where the library is not installed. Only `driver=irsctl-sim` selects it.
Calls and results are lines of JSON, with samples in base64.
"""

import base64
import json
import socket
import threading
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np

from drivers.instruments.sdr.stream import Samples

LOOPBACK_DRIVER = "irsctl-sim"


def _range(least: float, most: float) -> SimpleNamespace:
    return SimpleNamespace(minimum=lambda: least, maximum=lambda: most)


class LoopbackDevice:
    """A connection to a simulated radio. Any method of `SoapySDR.Device` that is not here is forwarded as it is."""

    def __init__(self, arguments: dict[str, str]) -> None:
        timeout_s = float(arguments.get("timeout", 5))
        self._socket = socket.create_connection(("127.0.0.1", int(arguments["port"])), timeout_s)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._lock = threading.Lock()
        self._unread = b""
        self._calls = 0

    def __getattr__(self, method: str) -> Callable[..., Any]:
        return lambda *arguments: self._call(method, *arguments)

    def getGainRange(self, direction: int, channel: int) -> SimpleNamespace:
        return _range(*self._call("getGainRange", direction, channel))

    def getSampleRateRange(self, direction: int, channel: int) -> list[SimpleNamespace]:
        return [_range(*bounds) for bounds in self._call("getSampleRateRange", direction, channel)]

    def readStream(self, stream: int, buffers: list[Samples], count: int, timeoutUs: int) -> SimpleNamespace:
        result, encoded = self._call("readStream", stream, count, timeoutUs)
        buffers[0][: max(result, 0)] = np.frombuffer(base64.b64decode(encoded), np.complex64)
        return SimpleNamespace(ret=result)

    def writeStream(
        self, stream: int, buffers: list[Samples], count: int, flags: int = 0, timeoutUs: int = 0
    ) -> SimpleNamespace:
        encoded = base64.b64encode(buffers[0][:count].tobytes()).decode()
        return SimpleNamespace(ret=self._call("writeStream", stream, encoded))

    def readStreamStatus(self, stream: int, timeoutUs: int) -> SimpleNamespace:
        return SimpleNamespace(ret=self._call("readStreamStatus", stream))

    def close(self) -> None:
        self._socket.close()

    def _call(self, method: str, *arguments: Any) -> Any:
        with self._lock:
            self._calls += 1
            try:
                # The first line end closes a call that Ctrl-C cut short; the number tells its reply from this one's.
                self._socket.sendall(b"\n" + json.dumps([self._calls, method, arguments]).encode() + b"\n")
                number = None
                while number != self._calls:
                    number, error, result = json.loads(self._line())
            except (OSError, ValueError):
                self.close()
                raise
        if error:
            raise RuntimeError(error)
        return result

    def _line(self) -> bytes:
        while b"\n" not in self._unread:
            if not (data := self._socket.recv(1 << 18)):
                raise ConnectionResetError("the simulated radio hung up")
            self._unread += data
        line, _, self._unread = self._unread.partition(b"\n")
        return line
