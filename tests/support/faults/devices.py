"""Simulated devices that irsctl has no twin of."""

import contextlib
import queue
import threading
import time

import numpy as np

from drivers.twins.positioners import PositionerTwin
from drivers.twins.server import TwinServer


class TurntableTwin(PositionerTwin):
    """The stepper table that examples/turntable.py talks to."""

    step_deg = 0.1125

    def _answer(self, line):
        match line.split():
            case ["GO", steps]:
                self._go({"azimuth_deg": int(steps) * self.step_deg})
            case ["STOP"]:
                self._stop()
        return f"{round(self.position()['azimuth_deg'] / self.step_deg)}\n"


class GatewayBoard(TwinServer):
    """A slow line board behind a serial-to-TCP gateway.

    It works through its lines in order, whether or not their sender is still there. Each reply goes to whoever is
    connected by then.
    """

    line_s = 0.08

    def __init__(self, scene):
        self._scene, self._lines, self._wire = scene, queue.Queue(), None
        super().__init__(self._converse)
        threading.Thread(target=self._work, daemon=True).start()

    def close(self):
        self._lines.put(None)
        super().close()

    def finish(self):
        """Wait for the lines that it still has."""
        self._lines.join()

    def _converse(self, wire):
        self._wire, unread = wire, b""
        while self._wire is wire:
            *lines, unread = (unread + wire.receive()).split(b"\n")
            for line in lines:
                self._lines.put(line)

    def _work(self):
        while (line := self._lines.get()) is not None:
            time.sleep(self.line_s)
            if line.startswith(b"SET "):
                reply = self.outgoing(b"OK\n")  # a late reply holds up the pattern too
                self._scene.latch(time.perf_counter(), np.frombuffer(line[4:], np.uint8) - ord("0"))
                with contextlib.suppress(OSError):
                    self._wire._connection.sendall(reply)
            self._lines.task_done()
