"""The drivers against literal conversations, with no twin involved.

In a transcript, "> " is a line that the driver must send next and "< " is the reply. `{text}*n` repeats a text. The
replies are written in the shapes that manuals and other drivers show; none was recorded from an instrument.
"""

import re
from collections import deque
from pathlib import Path

import numpy as np
import pytest

from drivers.instruments.visa.catalogue import known_dialects

FOLDER = Path(__file__).parent / "transcripts"
CARRIER_HZ = 1.2e9
FAMILIES = [name for name in known_dialects() if name != "switch"]


class Transcript:
    def __init__(self, family):
        self.lines = deque((FOLDER / f"{family}.txt").read_text().splitlines())
        self.surprises = []

    def answer(self, line):
        expected = self.lines.popleft() if self.lines else None
        if expected != f"> {line}":
            self.surprises.append((expected, line))
            raise ConnectionError
        if not (self.lines and self.lines[0].startswith("< ")):
            return None
        reply = re.sub(r"\{(.*?)\}\*(\d+)", lambda match: match[1] * int(match[2]), self.lines.popleft()[2:])
        return reply.replace(r"\0", "\0").encode() + b"\n"


def use_analyser(analyser):
    analyser.configure_meter(CARRIER_HZ)
    # The first point is at −30 dBm and the rest at −50 dBm, so a mean in dB would be far lower.
    reading = analyser.read()
    analyser.arm(0.01, 1e-4, triggered=True)
    trace = analyser.fetch()
    points = len(trace.power)
    assert reading.level_db == pytest.approx(10 * np.log10((1e-3 + (points - 1) * 1e-5) / points))
    assert trace.power == pytest.approx([1e-6] + [1e-4] * (points - 1))
    assert trace.triggered and trace.sample_period_s == pytest.approx(0.01 / points)


def use_power_sensor(sensor):
    sensor.configure_meter(CARRIER_HZ)
    assert sensor.read().level_db == pytest.approx(-30.0)


def use_generator(generator):
    assert generator.configure_source(CARRIER_HZ, -20.0) == -20.0
    generator.set_output(True)
    generator.set_output(False)


def use_vna(vna):
    vna.configure_meter(CARRIER_HZ)
    vna.configure_source(CARRIER_HZ, -20.0)
    vna.set_output(True)
    reading = vna.read()
    sweep = vna.sweep([1e9, 1.5e9, 2e9]) + vna.sweep([1e9, 1.1e9, 2e9])
    vna.set_output(False)
    assert [each.s21 for each in sweep] == pytest.approx([0.1, 0.01j, -0.001] * 2)
    assert reading.s21 == pytest.approx(0.006 - 0.008j)
    assert reading.level_db == pytest.approx(-60.0)


def use_multimeter(meter):
    meter.configure_dc()
    assert meter.read_dc().power_w == pytest.approx(1.5**2 / 2000)


def use_source_meter(meter):
    meter.configure_dc()
    assert meter.read_dc().power_w == pytest.approx(1.8 * 250e-6)
    meter.make_safe()


USES = {
    "analyser": use_analyser,
    "power-sensor": use_power_sensor,
    "generator": use_generator,
    "vna": use_vna,
    "dc-meter": use_multimeter,
    "source-meter": use_source_meter,
}
KEYS = {"analyser": {"attenuation_db": 20}, "dc-meter": {"load_ohm": 2000}, "source-meter": {"hold_v": 1.8}}


@pytest.mark.parametrize("family", FAMILIES)
def test_the_driver_says_exactly_this(bench, family):
    transcript, kind = Transcript(family), known_dialects()[family].kind
    bench.serve("it", transcript.answer, **KEYS.get(kind, {}))
    try:
        USES[kind](bench.connect("it"))
    finally:
        assert not transcript.surprises
    assert not transcript.lines
