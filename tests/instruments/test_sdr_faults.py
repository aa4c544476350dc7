"""Radios that pause, mirror or hear nothing, as a stand-in for the SoapySDR library that shares nothing with a twin."""

import contextlib
import struct
import sys
import time
from types import SimpleNamespace

import numpy as np
import pytest

from drivers.errors import DeviceError
from drivers.instruments.registry import open_instrument
from drivers.instruments.settings import InstrumentSettings

CARRIER_HZ = 2.45e9
RATE_HZ = 250e3


class Radio:
    """It hears `tones`, an amplitude for each frequency. `writes` are the next results of writing, and `reports` the
    stream's status queue, which only some radios have."""

    def __init__(self):
        span = SimpleNamespace(minimum=lambda: 0, maximum=lambda: 60)
        self.values = {"HardwareInfo": {}, "NumChannels": 1, "SettingInfo": [], "GainRange": span, "StreamMTU": 10}
        self.tones, self.is_swapped, self.image = {CARRIER_HZ: 0.1}, False, 0.0
        self.writes, self.reports, self.written = [], None, {}
        self._rng, self._count = np.random.default_rng(0), 0

    def __getattr__(self, name):
        if name.startswith("set") and name != "setupStream":
            return lambda *given: self.values.update({name[3:]: given[-1]})
        return lambda *_: self.values.get(name[3:], "")

    def hasGainMode(self, *_):
        return True

    def writeSetting(self, key, value):
        self.written[key] = value

    def readStream(self, stream, buffers, count, timeoutUs):
        times_s, self._count = (self._count + np.arange(count)) / RATE_HZ, self._count + count
        samples = 0.002 * self._rng.normal(size=2 * count).view(complex)
        for frequency_hz, amplitude in self.tones.items():
            samples += amplitude * np.exp(2j * np.pi * (frequency_hz - self.values["Frequency"]) * times_s)
        samples += self.image * samples.conj()
        buffers[0][:count] = samples.imag + 1j * samples.real if self.is_swapped else samples
        time.sleep(count / RATE_HZ)
        return SimpleNamespace(ret=count)

    def writeStream(self, stream, buffers, count, flags=0, timeoutUs=0):
        time.sleep(count / RATE_HZ)
        return SimpleNamespace(ret=self.writes.pop(0)() if self.writes else count)

    def readStreamStatus(self, stream, timeoutUs):
        return SimpleNamespace(ret=-5 if self.reports is None else self.reports.pop() if self.reports else -1)


@pytest.fixture
def radio(monkeypatch):
    radio = Radio()
    monkeypatch.setitem(sys.modules, "SoapySDR", SimpleNamespace(Device=lambda _: radio))
    return radio


def opened(kind, **keys):
    keys = {"driver": "soapy", "resource": "driver=mock", "sample_rate_hz": RATE_HZ, "timeout_s": 20} | keys
    return contextlib.closing(open_instrument("it", InstrumentSettings(kind=kind, **keys)))


@pytest.fixture
def clock(monkeypatch):
    """The source's time stands still unless a test moves it, so a busy machine is no pause."""
    clock = SimpleNamespace(now_s=0.0, sleep=lambda _: None)
    clock.perf_counter = lambda: clock.now_s
    monkeypatch.setattr("drivers.instruments.sdr.soapy_source.time", clock)
    return clock


@pytest.mark.parametrize("sign", ["write", "status", "none"])
def test_a_tone_that_paused_is_not_confirmed(radio, clock, sign):
    radio.reports = [-7] if sign == "status" else None  # as the stream starts, which is no pause
    with opened("sdr-source") as source:
        source.configure_source(CARRIER_HZ, -20)
        source.set_output(True)
        source.set_output(True)
        if sign == "write":
            radio.writes.append(lambda: -7)
        elif sign == "status":
            radio.reports.append(-7)
        else:
            clock.now_s += 3600
        with pytest.raises(DeviceError, match="its tone paused"):
            source.set_output(True)
        source.make_safe()


def test_a_wait_that_the_radios_queue_covers_is_no_pause(radio, clock):
    with opened("sdr-source") as source:
        source.configure_source(CARRIER_HZ, -20)
        source.set_output(True)
        for _ in range(20):  # each sees at least 33 ms of samples accepted
            source.set_output(True)
        clock.now_s += 0.5
        source.set_output(True)


@pytest.mark.parametrize(("setting", "value"), [("Frequency", 1e9), ("Gain", 3), ("GainMode", True)])
@pytest.mark.parametrize("kind", ["sdr-source", "sdr-receiver"])
def test_a_radio_that_was_retuned_is_not_confirmed(radio, clock, kind, setting, value):
    with opened(kind) as sdr:
        if kind == "sdr-source":
            sdr.configure_source(CARRIER_HZ, -20)
            sdr.set_output(True)
        else:
            sdr.configure_meter(CARRIER_HZ)
        radio.values[setting] = value
        with pytest.raises(DeviceError, match="changed, from"):
            sdr.set_output(True) if kind == "sdr-source" else sdr.read()


@pytest.mark.parametrize("image", [0.0, 0.05])
def test_a_mirrored_tone_is_read_at_its_level(radio, caplog, image):
    """With unbalanced I and Q, a weak image of it lies just where the tone is looked for."""
    radio.is_swapped, radio.image = True, image
    with opened("sdr-receiver") as meter:
        meter.configure_meter(CARRIER_HZ)
        assert [meter.read().level_db for _ in range(2)] == pytest.approx([-20, -20], abs=0.1)
        meter.arm(0.01, 1e-3, triggered=False)
        trace = meter.fetch()
    turn = np.angle(np.vdot(trace.iq[:-1], trace.iq[1:])) / (2 * np.pi)
    assert trace.iq_centre_hz + turn * RATE_HZ == pytest.approx(CARRIER_HZ, abs=1e3)
    assert caplog.text.count("mirrored") == 1 and "no tone" not in caplog.text


def test_a_stranger_at_the_mirror_frequency_is_not_taken_for_the_tone(radio, caplog):
    radio.tones = {CARRIER_HZ: 0.03, CARRIER_HZ - RATE_HZ / 2: 0.3}
    with opened("sdr-receiver") as meter:
        meter.configure_meter(CARRIER_HZ)
        assert [meter.read().level_db for _ in range(2)] == pytest.approx([20 * np.log10(0.03)] * 2, abs=0.1)
    assert not caplog.records


@pytest.mark.parametrize("comes_on", [False, True])
def test_a_receiver_that_never_found_a_tone_says_so(radio, caplog, comes_on):
    radio.tones = {}
    with opened("sdr-receiver") as meter:
        meter.configure_meter(CARRIER_HZ)
        meter.read()
        radio.tones = {CARRIER_HZ: 0.1} if comes_on else {}
        meter.read()
    assert ("found no tone" in caplog.text) != comes_on


def test_a_dongle_behind_soapy_leaves_direct_sampling_unless_the_lab_asks_for_it(radio):
    radio.values["SettingInfo"] = [SimpleNamespace(key=key) for key in ("direct_samp", "biastee")]
    with opened("sdr-receiver", resource="driver=rtlsdr,direct_samp=2") as meter:
        meter.configure_meter(CARRIER_HZ)
    assert radio.written == {}
    with opened("sdr-receiver", resource="driver=rtlsdr") as meter:
        meter.configure_meter(CARRIER_HZ)
    assert radio.written == {"direct_samp": "0"}


def test_rtl_tcp_leaves_direct_sampling_before_it_tunes(bench):
    heard = bytearray()

    def serve(wire):
        wire.send(b"RTL0" + struct.pack(">II", 5, 29))
        while True:
            heard.extend(wire.receive(0.001))
            wire.send(b"\x80" * 4096)

    bench._listen("server", serve, {})
    address = f"127.0.0.1:{bench.servers['server'].port}"
    with opened("sdr-receiver", driver="rtl_tcp", resource=address, latency_s=0.01) as meter:
        meter.configure_meter(915e6)
        while b"\x04" not in heard[::5]:
            time.sleep(0.001)
    assert heard.index(b"\x09\0\0\0\0") < heard.index(b"\x01" + struct.pack(">I", 915_000_000 - 62_500))
