"""The pocket drivers against literal conversations, with no twin involved.

"> " gives the bytes that the driver must send next, and "< " the reply, with Python's escapes. `[text]*n` repeats a
text. The replies have the shapes that the firmware's source prints; none was recorded from an instrument.
"""

import contextlib
import re
from collections import deque
from pathlib import Path

import numpy as np
import pytest

from drivers.instruments.registry import open_instrument
from drivers.instruments.settings import InstrumentSettings
from drivers.twins.server import LOOPBACK, TwinServer
from tests.support.instrument_bench import CARRIER_HZ, PATIENT_S


class Transcript:
    def __init__(self, name):
        text = (Path(__file__).parent / "transcripts" / f"{name}.txt").read_text(encoding="utf-8")
        text = re.sub(r"\[([^][]*)\]\*(\d+)", lambda match: match[1] * int(match[2]), text)
        lines = [line for line in text.splitlines() if not line.startswith("#")]
        self.lines = deque((line[0], line[2:].encode().decode("unicode_escape").encode("latin-1")) for line in lines)
        self.unexpected = b""

    def converse(self, wire):
        while True:
            self.unexpected += wire.receive()
            if self.lines and self.lines[0] == (">", self.unexpected):
                self.lines.popleft()
                self.unexpected, reply = b"", b""
                while self.lines and self.lines[0][0] == "<":
                    reply += self.lines.popleft()[1]
                wire.send(reply)
            elif self.unexpected and not (self.lines and self.lines[0][1].startswith(self.unexpected)):
                return


def use_analyser(analyser):
    analyser.configure_meter(CARRIER_HZ)
    assert analyser.read().level_db == pytest.approx(10 * np.log10((1e-3 + 7 * 1e-5) / 8))


def use_generator(generator):
    assert generator.configure_source(CARRIER_HZ, -20.0) == -20.0
    generator.set_output(True)
    generator.set_output(False)


def use_vna(vna):
    vna.configure_meter(CARRIER_HZ)
    assert vna.configure_source(CARRIER_HZ, -10.0) is None
    vna.set_output(True)
    reading, sweep = vna.read(), vna.sweep([0.8e9, 0.9e9, 1e9])
    vna.set_output(False)
    assert (reading.s21, reading.level_db) == pytest.approx((0.006 - 0.008j, -40.0))
    assert [each.s21 for each in sweep] == pytest.approx([0.1, 0.01j, -0.001])


@pytest.mark.parametrize(
    ("driver", "kind", "model"),
    [
        ("tinysa", "analyser", "tinySA"),
        ("tinysa", "generator", "tinySA"),
        ("tinysa-ultra", "analyser", "tinySA Ultra"),
        ("tinysa-ultra", "generator", "tinySA Ultra"),
        ("nanovna", "vna", "NanoVNA-H"),
        ("nanovna-v2", "vna", "NanoVNA V2"),
        ("litevna", "vna", "LiteVNA"),
    ],
)
def test_the_driver_says_exactly_this(driver, kind, model):
    transcript = Transcript(f"{driver}-{kind}".replace("litevna", "nanovna-v2"))
    with contextlib.closing(TwinServer(transcript.converse)) as server:
        resource = f"socket://{LOOPBACK}:{server.port}"
        settings = InstrumentSettings(driver=driver, kind=kind, resource=resource, timeout_s=PATIENT_S, latency_s=0)
        try:
            with contextlib.closing(open_instrument("it", settings)) as instrument:
                assert instrument.identity.startswith(f"{model},")
                {"analyser": use_analyser, "generator": use_generator, "vna": use_vna}[kind](instrument)
        finally:
            assert not transcript.unexpected
    assert not transcript.lines
