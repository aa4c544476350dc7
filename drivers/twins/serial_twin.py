"""What the twins of serial devices have in common."""

import threading
import time
from abc import ABC, abstractmethod

from drivers.twins.server import TwinServer, Wire

_POLL_S = 0.05


class SerialTwin(TwinServer, ABC):
    """The base of simulated serial devices.

    A serial line has one far end, so a new connection displaces the old one. The device's state carries over.
    """

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._wire: Wire | None = None
        self._outbox: list[tuple[float, bytes]] = []
        super().__init__(self._converse, self._locked_power_cycle)

    @abstractmethod
    def _hear(self, data: bytes, now_s: float) -> None:
        """Take bytes that the host wrote at `now_s`."""

    @abstractmethod
    def _power_cycle(self, now_s: float) -> None: ...

    def _connect(self) -> None:
        """React to a host that has opened the port. Most devices cannot tell."""

    def _say(self, due_s: float, data: bytes) -> None:
        """Queue bytes that reach the host at `due_s`."""
        if data:
            self._outbox.append((due_s, data))

    def _locked_power_cycle(self) -> None:
        with self._lock:
            self._outbox.clear()
            self._power_cycle(time.perf_counter())

    def _converse(self, wire: Wire) -> None:
        with self._lock:
            self._wire = wire
            self._connect()
            self._outbox = [entry for entry in self._outbox if entry[0] > time.perf_counter()]
        data = b""
        while True:
            with self._lock:
                if self._wire is not wire:
                    return
                if data:
                    self._hear(data, time.perf_counter())
                wait_s = min(self._outbox[0][0] - time.perf_counter(), _POLL_S) if self._outbox else _POLL_S
                due = self._outbox.pop(0)[1] if wait_s <= 0 else b""
            if due:
                wire.send(due)
            data = wire.receive(max(wait_s, 0))
