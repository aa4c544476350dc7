"""A one-link scene with instrument twins, and a board that writes straight into it."""

import contextlib
import socket
import time

import numpy as np

from drivers.instruments.registry import open_instrument
from drivers.instruments.settings import InstrumentSettings
from drivers.instruments.visa.port import VisaPort
from drivers.interfaces import SIMULATED_MARK, BoardTiming, Step
from drivers.twins.instruments import FAMILIES, start_instrument_twin
from drivers.twins.scene import Scene, TrueLink
from drivers.twins.server import LOOPBACK, TwinServer
from drivers.twins.settings import Impairments

CARRIER_HZ = 915e6
LEVEL_DBM = -10.0
PATIENT_S = 20.0
ELEMENTS = 8
STATES = np.array([1, -1], complex)
DIRECT = 0.01
CASCADE = 0.001 * np.exp(0.2j * np.arange(ELEMENTS)) * np.linspace(0.4, 1.0, ELEMENTS)
STRONG, WEAK = np.zeros(ELEMENTS, np.uint8), np.ones(ELEMENTS, np.uint8)


def true_s21(codes):
    return DIRECT + STATES[codes] @ CASCADE


def true_dbm(codes):
    return LEVEL_DBM + 20 * np.log10(np.abs(true_s21(codes)))


def random_steps(count, slot_s, seed=1):
    return [Step(codes, slot_s) for codes in np.random.default_rng(seed).integers(0, 2, (count, ELEMENTS), np.uint8)]


def light(vna):
    """Set a VNA up as meter and source, and switch it on."""
    vna.configure_meter(CARRIER_HZ)
    vna.configure_source(CARRIER_HZ, LEVEL_DBM)
    vna.set_output(True)


def expect_silence(monkeypatch, query):
    """Hardly wait for a query that will get no answer. Others keep their timeout, so a busy machine is no matter."""
    read = VisaPort.read
    monkeypatch.setattr(
        VisaPort, "read", lambda port, asked, wait_s: read(port, asked, 0.05 if asked == query else wait_s)
    )


def expect_no_trigger(analyser):
    """Hardly wait for a sweep. Each reply keeps its timeout, so a busy machine is no matter."""
    analyser._settings = analyser._settings.model_copy(update={"timeout_s": 0.1})


class InstrumentBench(contextlib.ExitStack):
    def __init__(self, source="source", meter="meter", response=None, **impairments):
        super().__init__()
        link = TrueLink(source, meter, DIRECT, CASCADE, dc_meter="dc", response=response)
        self.scene = Scene({"wet/1": link}, STATES, ELEMENTS, Impairments(**impairments))
        self.servers, self.settings = {}, {}

    def start(self, name, kind, **keys):
        self.settings[name], self.servers[name] = start_instrument_twin(
            name, InstrumentSettings(**keys), kind, self.scene
        )
        self.callback(self.servers[name].close)

    def connect(self, name, **changes):
        settings = self.settings[name].model_copy(update=changes)
        return self.enter_context(contextlib.closing(open_instrument(name, settings)))

    def open(self, name, kind, **keys):
        self.start(name, kind, **keys)
        return self.connect(name)

    def lit_meter(self, kind, **keys):
        """A configured meter, with the tone on."""
        self.scene.emit("source", LEVEL_DBM, CARRIER_HZ)
        meter = self.open("meter", kind, **keys)
        meter.configure_meter(CARRIER_HZ)
        return meter

    def show(self, codes):
        self.scene.latch(time.perf_counter(), codes)

    def level_dbm(self):
        """What reaches the meter at the carrier now, with no instrument."""
        field = self.scene.field("meter", np.array([time.perf_counter()]), CARRIER_HZ, 1e3)
        return 20 * np.log10(abs(field[0]) + 1e-15)

    def front_panel(self, name, *messages):
        """Speak to a twin past the driver. Returns the bytes of its replies."""
        with socket.create_connection((LOOPBACK, self.servers[name].port), PATIENT_S) as connection:
            connection.sendall("".join(f"{message}\n" for message in (*messages, "*IDN?")).encode())
            replies = b""
            while not (SIMULATED_MARK.encode() in replies and replies.endswith(b"\n")):
                replies += connection.recv(1 << 16)
        return replies[: replies.rfind(b"\n", 0, -1) + 1]

    def serve(self, name, answer, **keys):
        """An instrument of the test's own: `answer(line)` gives the bytes to send for each line, or None."""

        def converse(wire):
            unread = b""
            while True:
                *lines, unread = (unread + wire.receive()).split(b"\n")
                for line in lines:
                    if reply := answer(line.decode()):
                        wire.send(reply)

        self._listen(name, converse, keys)

    def serve_altered(self, name, family, alter=lambda line, reply: reply, **keys):
        """A family's twin whose replies pass through `alter(line, reply)`. Returns the list of the lines it hears."""
        heard = []

        class Altered(FAMILIES[family]):
            def interpret(self, line):
                heard.append(line)
                return [alter(line, reply) for reply in super().interpret(line)]

        self._listen(name, Altered(name, self.scene).serve, keys)
        return heard

    def _listen(self, name, converse, keys):
        server = self.servers[name] = self.enter_context(contextlib.closing(TwinServer(converse)))
        resource = f"TCPIP::{LOOPBACK}::{server.port}::SOCKET"
        self.settings[name] = InstrumentSettings(**{"resource": resource, "timeout_s": PATIENT_S} | keys)


class SceneBoard:
    """Latches at exactly the reported times, stretched by its clock error and delayed by `late_s(step)`."""

    def __init__(self, scene, own_clock=True, clock_error_ppm=0.0, guard_s=20e-6, max_steps=200):
        self.scene, self.own_clock, self.max_steps = scene, own_clock, max_steps
        self.timing = BoardTiming(guard_s, max(guard_s, 1e-4), 0.0)
        self.stretch = 1 + clock_error_ppm * 1e-6
        self.late_s = lambda step: 0.0
        self.pulses = lambda step: own_clock
        self.start_delay_s = 0.001

    def load(self, steps):
        assert len(steps) <= self.max_steps
        self.table = list(steps)

    def play(self):
        edges_s = np.concatenate([[0], np.cumsum([step.duration_s for step in self.table])])
        times_s = time.perf_counter() + self.start_delay_s + edges_s * self.stretch
        for index, step in enumerate(self.table):
            self.scene.latch(times_s[index] + self.late_s(index), step.codes, step.absorb)
            if self.pulses(index):
                self.scene.trigger(times_s[index])
        time.sleep(max(0, times_s[-1] - time.perf_counter()))
        return edges_s
