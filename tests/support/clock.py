"""A clock that tests drive, for the host and the twins alike. On it, computing takes no time and nothing is late."""

import threading
import time

from drivers.twins.families.scpi import ScpiTwin
from drivers.twins.serial_twin import SerialTwin

_TICK_S = 1e-9
"""Each look at the clock takes this long, so that no two events share an instant."""
_BUSY_STEP_S = 5e-4


class DrivenClock:
    """Stands in for `time.perf_counter` and `time.sleep`. Time passes only when someone waits, and then at once.

    A wait is a sleep, a serial twin's reply on its way, an instrument twin at work, or the test's own `advance`. So it
    suits benches on which the host waits for each reply, and not twins that stream, such as SDRs. Sockets keep their
    real timeouts.
    """

    def __init__(self, monkeypatch):
        self._now_s, self._lock = time.perf_counter(), threading.Lock()
        say, finish = SerialTwin._say, ScpiTwin.finish

        def say_at_once(twin, due_s, data):
            say(twin, due_s, data)
            self.advance_to(due_s)

        def finish_at_once(twin):
            while twin.busy():
                self.advance(_BUSY_STEP_S)
            return finish(twin)

        monkeypatch.setattr(time, "perf_counter", self.now_s)
        monkeypatch.setattr(time, "sleep", self.advance)
        monkeypatch.setattr(SerialTwin, "_say", say_at_once)
        monkeypatch.setattr(ScpiTwin, "finish", finish_at_once)
        monkeypatch.setattr(ScpiTwin, "hold_until", lambda _twin, time_s: self.advance_to(time_s))

    def now_s(self):
        return self.advance(_TICK_S)

    def advance(self, seconds):
        with self._lock:
            self._now_s += seconds
            return self._now_s

    def advance_to(self, time_s):
        with self._lock:
            self._now_s = max(self._now_s, time_s)
