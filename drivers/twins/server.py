"""The loopback server that every twin stands behind, and the faults that can be injected into its wire."""

import contextlib
import select
import socket
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

LOOPBACK = "127.0.0.1"
FaultKind = Literal["mute", "late", "rubbish", "hang-up", "unplug", "reset"]
_RUBBISH = b"\xfe\x13#9garbled\x00\xff,,e+\n"
_POLL_S = 0.05


@dataclass(frozen=True)
class Fault:
    """A fault to inject into a twin's wire. It strikes when the twin has received `after` more messages.

    `mute` swallows what is sent to the twin, and `unplug` drops and refuses connections, both for `lasting_s`. `late`
    holds the next reply back for `lasting_s`, `rubbish` replaces it, `hang-up` drops the connection once, and `reset`
    power-cycles the twin.
    """

    kind: FaultKind
    after: int = 0
    lasting_s: float = 0.0


class Wire:
    """One client's connection. Both methods raise `ConnectionError` once it has ended."""

    def __init__(self, connection: socket.socket, server: "TwinServer") -> None:
        self._connection = connection
        self._server = server

    def receive(self, timeout_s: float = _POLL_S) -> bytes:
        """What has arrived, or nothing after `timeout_s`."""
        if not select.select([self._connection], [], [], timeout_s)[0]:
            return b""
        data = self._connection.recv(65536)
        if not data:
            raise ConnectionError("the client hung up")
        return self._server.incoming(data)

    def send(self, data: bytes) -> None:
        self._connection.sendall(self._server.outgoing(data))


class TwinServer:
    """A loopback server that calls `serve` in a thread for each client, until closed.

    `reset` is the twin's power cycle.
    """

    def __init__(self, serve: Callable[[Wire], None], reset: Callable[[], None] = lambda: None) -> None:
        self.messages = 0
        self.faults_struck = 0
        self._serve = serve
        self.power_cycle = reset
        self._pending: tuple[int, Fault] | None = None
        self._active: Fault | None = None
        self._active_until_s = 0.0
        self._closed = False
        self._clients: dict[socket.socket, threading.Thread] = {}
        self._listener = socket.create_server((LOOPBACK, 0))
        self.port: int = self._listener.getsockname()[1]
        self._acceptor = threading.Thread(target=self._accept, daemon=True)
        self._acceptor.start()

    def inject(self, fault: Fault) -> None:
        self._pending = (self.messages + fault.after, fault)

    def heal(self) -> None:
        self._pending = self._active = None

    def close(self) -> None:
        if self._closed:
            return
        self._closed = True
        socket.create_connection((LOOPBACK, self.port)).close()  # the portable way to wake accept()
        self._acceptor.join()
        self._listener.close()
        for connection, thread in list(self._clients.items()):
            with contextlib.suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)
            thread.join(1.0)

    def incoming(self, data: bytes) -> bytes:
        """Count a message to the twin, strike with a fault that is due, and return what gets through."""
        self.messages += 1
        if self._pending and self.messages > self._pending[0]:
            fault, self._pending = self._pending[1], None
            self.faults_struck += 1
            self._active, self._active_until_s = fault, time.perf_counter() + fault.lasting_s
            if fault.kind == "reset":
                self.power_cycle()
                return b""
            if fault.kind in ("hang-up", "unplug"):
                raise ConnectionError("injected fault")
        return b"" if self._suffering("mute") else data

    def outgoing(self, data: bytes) -> bytes:
        """Return what the client gets of a reply, under the fault that is active."""
        fault = self._active
        if fault and fault.kind in ("late", "rubbish"):
            self._active = None
            if fault.kind == "rubbish":
                return _RUBBISH
            time.sleep(fault.lasting_s)
        return b"" if self._suffering("mute") else data

    def _suffering(self, kind: FaultKind) -> bool:
        fault = self._active
        return fault is not None and fault.kind == kind and time.perf_counter() < self._active_until_s

    def _accept(self) -> None:
        while not self._closed:
            connection, _ = self._listener.accept()
            if self._closed or self._suffering("unplug"):
                connection.close()
                continue
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            thread = self._clients[connection] = threading.Thread(target=self._attend, args=[connection], daemon=True)
            thread.start()

    def _attend(self, connection: socket.socket) -> None:
        with connection, contextlib.suppress(OSError):
            self._serve(Wire(connection, self))
        del self._clients[connection]
