"""A clock that tests drive, for the host and the twins alike. On it, computing takes no time and nothing is late."""

import threading
import time

from drivers.boards.port import _SocketSerial
from drivers.twins.families.scpi import ScpiTwin
from drivers.twins.serial_twin import SerialTwin
from drivers.twins.server import Wire

_TICK_S = 1e-9
"""Each look at the clock takes this long, so that no two events share an instant."""
_BUSY_STEP_S = 5e-4


class DrivenClock:
    """Stands in for `time.perf_counter` and `time.sleep`. Time passes only when someone waits, and then at once.

    A wait is a sleep, a board's reply on its way, listening to a board that has nothing to say, an instrument at work,
    or the test's own `advance`. So it suits benches on which the host waits for each reply. It does not suit twins that
    stream, such as SDRs, or faults on a board's wire.
    """

    def __init__(self, monkeypatch):
        self._now_s, self._lock = time.perf_counter(), threading.Lock()
        self._unanswered_bytes = 0
        monkeypatch.setattr(time, "perf_counter", self.now_s)
        monkeypatch.setattr(time, "sleep", self.advance)
        self._drive_instruments(monkeypatch)
        self._drive_board_twins(monkeypatch)
        self._drive_ports(monkeypatch)

    def now_s(self):
        return self.advance(_TICK_S)

    def advance(self, seconds):
        with self._lock:
            self._now_s += seconds
            return self._now_s

    def advance_to(self, time_s):
        with self._lock:
            self._now_s = max(self._now_s, time_s)

    def _drive_instruments(self, monkeypatch):
        def finish(twin):
            while twin.busy():
                self.advance(_BUSY_STEP_S)

        monkeypatch.setattr(ScpiTwin, "finish", finish)
        monkeypatch.setattr(ScpiTwin, "hold_until", lambda _twin, time_s: self.advance_to(time_s))

    def _drive_board_twins(self, monkeypatch):
        """A reply is due at once. A twin has answered all that it has heard when it next waits for the host."""
        say, receive = SerialTwin._say, Wire.receive

        def say_at_once(twin, due_s, data):
            say(twin, due_s, data)
            self.advance_to(due_s)

        def receive_and_count(wire, *timeout_s):
            if not isinstance(wire._server, SerialTwin):
                return receive(wire, *timeout_s)
            heard = vars(wire).pop("heard", 0)
            if not wire._server._outbox:
                self._count_unanswered(-heard)
                heard = 0
            data = receive(wire, *timeout_s)
            wire.heard = heard + len(data)
            return data

        monkeypatch.setattr(SerialTwin, "_say", say_at_once)
        monkeypatch.setattr(Wire, "receive", receive_and_count)

    def _drive_ports(self, monkeypatch):
        """A read times out on this clock only if no twin still owes an answer, however slow the twin's thread is."""
        write, read = _SocketSerial.write, _SocketSerial.read

        def write_and_count(port, data):
            self._count_unanswered(len(data))
            return write(port, data)

        def read_or_time_out(port, size=1):
            if size and not self._unanswered_bytes and not port.in_waiting:
                self.advance(port.timeout)
                return b""
            return read(port, size)

        monkeypatch.setattr(_SocketSerial, "write", write_and_count)
        monkeypatch.setattr(_SocketSerial, "read", read_or_time_out)

    def _count_unanswered(self, count):
        with self._lock:
            self._unanswered_bytes += count
