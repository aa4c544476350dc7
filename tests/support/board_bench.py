"""A board with nothing else on the bench."""

import contextlib
import os
import select
import threading
import time

import numpy as np

from drivers.boards.registry import open_board
from drivers.twins.boards import start_board_twins
from drivers.twins.scene import Scene, TrueLink
from drivers.twins.settings import Impairments
from tests.support import needs

PATIENT_S = 60
"""A timeout that a passing test never waits out, however busy the machine is."""


class RecordingScene(Scene):
    def __init__(self, layout, **impairments):
        link = TrueLink("source", "meter", 0, np.ones(layout.elements, complex))
        super().__init__({"link": link}, np.ones(2**layout.bits, complex), layout.columns, Impairments(**impairments))
        self.latch_times_s, self.trigger_times_s, self.gate_edges = [], [], []

    def latch(self, time_s, codes, absorb=False, elements=slice(None)):
        self.latch_times_s.append(time_s)
        super().latch(time_s, codes, absorb, elements)

    def trigger(self, time_s):
        self.trigger_times_s.append(time_s)
        super().trigger(time_s)

    def gate(self, time_s, on):
        self.gate_edges.append((time_s, on))
        super().gate(time_s, on)

    def shows(self, codes, absorb=False):
        latched, absorbing = self.latched()
        return bool((latched == codes).all()) and absorbing == absorb


class MovedScene:
    """All that a positioner's twin needs of a scene."""

    def __init__(self):
        self.position = {}

    def move(self, position):
        self.position |= position


class BoardBench(contextlib.ExitStack):
    """The twins of a board. Whatever is opened through it closes with it."""

    def __init__(self, settings, layout, **impairments):
        super().__init__()
        self.layout = layout
        self.scene = RecordingScene(layout, **impairments)
        self.settings, self.twins = start_board_twins(settings, layout, self.scene)
        for twin in self.twins:
            self.callback(twin.close)
        self._rng = np.random.default_rng(0)

    def open(self, **changes):
        return self.enter_context(contextlib.closing(open_board(self.settings.model_copy(update=changes), self.layout)))

    def pattern(self):
        return self._rng.integers(2**self.layout.bits, size=self.layout.elements, dtype=np.uint8)


@contextlib.contextmanager
def serial_device(answer):
    """The name of a pseudo-terminal whose device sends `answer(data)`: what has arrived, or nothing every 1 ms."""
    needs.pseudo_terminal()
    import tty

    master, slave = os.openpty()
    tty.setraw(slave)
    os.set_blocking(master, False)
    finished = threading.Event()

    def serve():
        while not finished.is_set():
            data = os.read(master, 4096) if select.select([master], [], [], 0.001)[0] else b""
            with contextlib.suppress(BlockingIOError):
                os.write(master, answer(data))

    thread = threading.Thread(target=serve)
    thread.start()
    try:
        yield os.ttyname(slave)
    finally:
        finished.set()
        thread.join()
        os.close(master)
        os.close(slave)


def eventually(condition, patience_s=PATIENT_S):
    deadline_s = time.perf_counter() + patience_s
    while not condition():
        assert time.perf_counter() < deadline_s, "it never happened"
        time.sleep(0.01)
