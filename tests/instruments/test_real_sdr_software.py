"""The SDR drivers against other people's software: SoapySDR with two of its modules, and rtl_433's server."""

import contextlib
import socket
import subprocess
import threading
import time

import numpy as np
import pytest

from controller.bench.capture import capture_steps
from drivers.errors import DeviceError
from drivers.instruments.registry import open_instrument
from drivers.instruments.settings import InstrumentSettings
from drivers.twins.server import LOOPBACK
from tests.support import needs
from tests.support.board_bench import eventually
from tests.support.hackrf import received_dbfs, sent_amplitudes, with_hackrf
from tests.support.instrument_bench import LEVEL_DBM, PATIENT_S, STRONG, WEAK, SceneBoard, random_steps, true_dbm
from tests.support.soapy import RX_CONTROL, TX_CONTROL, RedPitaya, soapy_library

CARRIER_HZ = 27e6
RATE_HZ = 250e3


@pytest.fixture
def pitaya(bench):
    soapy_library()
    bench.scene.emit("source", LEVEL_DBM, CARRIER_HZ)
    server = bench.enter_context(contextlib.closing(RedPitaya(bench.scene)))
    bench.settings["radio"] = InstrumentSettings(
        driver="soapy", resource=server.resource, sample_rate_hz=RATE_HZ, offset_db=0, timeout_s=PATIENT_S
    )
    return server


def test_soapysdr_by_itself_serves_stale_samples(bench, pitaya):
    """The control for the next test: this stream does queue what the driver must keep out."""
    library = soapy_library()
    device = library.Device(pitaya.resource)
    device.setFrequency(library.SOAPY_SDR_RX, 0, CARRIER_HZ - 25e3)
    stream = device.setupStream(library.SOAPY_SDR_RX, "CF32")
    samples = np.zeros(1000, np.complex64)
    device.activateStream(stream)
    eventually(lambda: device.readStream(stream, [samples], len(samples)).ret > 0, PATIENT_S)
    time.sleep(0.2)
    bench.show(WEAK)
    time.sleep(0.1)
    eventually(lambda: device.readStream(stream, [samples], len(samples)).ret > 0, PATIENT_S)
    device.deactivateStream(stream)
    device.closeStream(stream)
    assert 10 * np.log10(samples.var()) == pytest.approx(true_dbm(STRONG), abs=0.05)


def test_the_soapysdr_driver_keeps_stale_samples_out(bench, pitaya):
    meter = bench.connect("radio")
    meter.configure_meter(CARRIER_HZ)
    for codes, idle_s in ((STRONG, 0), (WEAK, 0.3), (STRONG, 0), (WEAK, 0)):
        time.sleep(idle_s)
        bench.show(codes)
        assert meter.read().level_db == pytest.approx(true_dbm(codes), abs=0.02)
    assert "redpitaya" in meter.identity
    assert pitaya.tuning == {(RX_CONTROL, "centre"): CARRIER_HZ - RATE_HZ / 4, (RX_CONTROL, "rate"): RATE_HZ}


def test_a_table_is_captured_through_soapysdr_at_the_default_rate(bench, pitaya):
    meter = bench.connect("radio", sample_rate_hz=None)
    meter.configure_meter(CARRIER_HZ)
    steps = random_steps(40, 1e-3)
    capture = capture_steps(SceneBoard(bench.scene, clock_error_ppm=100), meter, steps, (STRONG, WEAK), 0.0)
    assert 10 * np.log10(capture.power) == pytest.approx([true_dbm(step.codes) for step in steps], abs=0.02)


def test_a_queue_that_filled_while_the_host_was_busy_drains_again(bench, pitaya):
    meter = bench.connect("radio", sample_rate_hz=1.25e6)
    meter.configure_meter(CARRIER_HZ)
    for _ in range(5):
        meter.arm(0.06, 1e-4, triggered=False)
        sum(range(2_000_000))  # holds the interpreter, so that the stream is not read
        assert 10 * np.log10(meter.fetch().power.mean()) == pytest.approx(true_dbm(STRONG), abs=0.02)


def test_a_carrier_that_soapysdr_ignores_in_silence_is_refused(bench, pitaya):
    with pytest.raises(DeviceError, match="Check that it covers the carrier"):
        bench.connect("radio").configure_meter(2.4e9)


def test_a_radio_that_is_gone_is_a_device_error(bench, pitaya):
    meter = bench.connect("radio", timeout_s=1)
    meter.configure_meter(CARRIER_HZ)
    pitaya.close()
    with pytest.raises(DeviceError, match="'radio' at driver=redpitaya"):
        meter.read()


def test_a_soapysdr_device_with_no_channel_is_refused():
    soapy_library()
    with pytest.raises(DeviceError, match="has 0 receive channels"):
        open_instrument("radio", InstrumentSettings(driver="soapy", resource="driver=null,type=null"))


def test_the_soapysdr_source_sends_one_unbroken_tone_and_ends_in_silence(bench, pitaya):
    source = bench.connect("radio", kind="sdr-source", latency_s=0.01)
    assert source.configure_source(CARRIER_HZ, -20) == -20
    assert not pitaya.transmitted
    source.set_output(True)
    eventually(lambda: len(pitaya.transmitted) > 400_000, PATIENT_S)
    source.set_output(False)
    eventually(lambda: not pitaya.transmitting, PATIENT_S)
    samples = np.frombuffer(pitaya.transmitted, "<c8")
    cycles = (CARRIER_HZ - pitaya.tuning[TX_CONTROL, "centre"]) / pitaya.tuning[TX_CONTROL, "rate"]
    assert np.abs(samples[:50_000] - 0.1 * np.exp(2j * np.pi * cycles * np.arange(50_000))).max() < 1e-6
    assert not samples[-1000:].any()


def test_a_hackrf_serves_nothing_from_the_buffers_that_outlive_its_stream(tmp_path):
    amplitudes = [100, 10, 32] * 3
    assert with_hackrf(tmp_path, received_dbfs, amplitudes) == pytest.approx(
        20 * np.log10(np.array(amplitudes) / 127), abs=0.1
    )


def test_a_hackrf_is_on_the_air_at_the_new_level_when_it_is_said_to_be_on(tmp_path):
    assert with_hackrf(tmp_path, sent_amplitudes, [-2, -22]) == pytest.approx([101, 0, 10, 0], abs=1.5)


class Rtl433(contextlib.ExitStack):
    """rtl_433 relays to its rtl_tcp client a tone that is fed to it in real time, a quarter of the rate above DC."""

    RATE_HZ = 1_024_000
    CHUNK = 10_240

    def __init__(self, log_path):
        super().__init__()
        with socket.create_server((LOOPBACK, 0)) as free:
            self.resource = f"{LOOPBACK}:{free.getsockname()[1]}"
        self.amplitude = 0.5
        command = [needs.program("rtl_433"), "-c", "0", "-R", "0", "-r", "cu8:-", "-F", f"rtl_tcp://{self.resource}"]
        log = self.enter_context(log_path.open("wb"))
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=log, stderr=log, bufsize=0)
        self.enter_context(self._process)
        feeder = threading.Thread(target=self._feed)
        feeder.start()
        self.callback(feeder.join)
        self.callback(self._process.kill)

    def _feed(self):
        tone, due_s = (1j ** (np.arange(self.CHUNK) % 4)).view(float), time.perf_counter()
        with contextlib.suppress(OSError):
            while True:
                self._process.stdin.write(np.rint(127.5 * (1 + self.amplitude * tone)).astype(np.uint8).tobytes())
                due_s += self.CHUNK / self.RATE_HZ
                time.sleep(max(0, due_s - time.perf_counter()))

    def connect(self):
        settings = InstrumentSettings(driver="rtl_tcp", resource=self.resource, timeout_s=PATIENT_S)
        deadline_s = time.perf_counter() + PATIENT_S
        while True:
            try:
                return self.enter_context(contextlib.closing(open_instrument("dongle", settings)))
            except DeviceError:
                assert time.perf_counter() < deadline_s
                time.sleep(0.05)


def test_the_rtl_tcp_client_reads_fresh_samples_from_rtl_433(tmp_path):
    with Rtl433(tmp_path / "log") as server:
        meter = server.connect()
        meter.configure_meter(433.92e6)
        for amplitude in (0.5, 0.25, 0.5):
            server.amplitude = amplitude
            assert meter.read().level_db == pytest.approx(20 * np.log10(amplitude), abs=0.15)
    log = (tmp_path / "log").read_text()
    for command in (
        "SET_FREQ with 433664000",
        "SET_SAMPLE_RATE with 1024000",
        "SET_GAIN_MODE with 1",
        "SET_GAIN with 300",
    ):
        assert command in log
