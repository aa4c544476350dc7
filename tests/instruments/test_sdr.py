"""The SDR drivers against their twins, and against radios that misbehave as public bug reports describe."""

import sys
import time
from types import SimpleNamespace

import numpy as np
import pytest

from drivers.errors import DeviceError, SettingsError
from drivers.instruments.registry import check_together, open_instrument
from drivers.instruments.sdr.loopback import LoopbackDevice
from drivers.instruments.sdr.soapy import OVERFLOW, TIMEOUT
from drivers.instruments.settings import InstrumentSettings
from drivers.twins.families.radios import RtlTcpTwin
from drivers.twins.server import LOOPBACK, Fault
from tests.support.instrument_bench import CARRIER_HZ, LEVEL_DBM, PATIENT_S, STRONG, WEAK, true_dbm

DRIVERS = ["soapy", "rtl_tcp"]


def calibrated(bench, driver="soapy", **keys):
    return bench.lit_meter("sdr-receiver", driver=driver, offset_db=-40, **keys)


def alter_reads(monkeypatch, alter):
    """`alter(number, samples)` may change the samples, or return an error code in their place."""
    read, sizes = LoopbackDevice.readStream, []

    def altered(device, stream, buffers, count, timeoutUs):
        result = read(device, stream, buffers, count, timeoutUs)
        sizes.append(count)
        return SimpleNamespace(ret=alter(len(sizes), buffers[0]) or result.ret)

    monkeypatch.setattr(LoopbackDevice, "readStream", altered)
    return sizes


@pytest.mark.parametrize("driver", DRIVERS)
def test_no_sample_from_before_a_switch_enters_a_reading(bench, driver):
    """SoapySDR.jl issue 12. The twins wake with their AGC on, and have a DC spike."""
    meter = calibrated(bench, driver)
    for codes, idle_s in ((WEAK, 0), (STRONG, 0.3), (WEAK, 0), (STRONG, 0)):
        time.sleep(idle_s)
        bench.show(codes)
        assert meter.read().level_db == pytest.approx(true_dbm(codes), abs=0.05)
    bench.scene.emit("source", None, CARRIER_HZ)
    assert meter.read().level_db < true_dbm(STRONG) - 40


def test_a_stream_that_stalled_gives_no_old_samples(bench):
    meter = bench.open("meter", "sdr-receiver", driver="rtl_tcp", offset_db=-40)
    bench.scene.emit("source", LEVEL_DBM, CARRIER_HZ)
    bench.servers["meter"].inject(Fault("late", lasting_s=0.4))
    meter.configure_meter(CARRIER_HZ)
    bench.show(WEAK)
    assert meter.read().level_db == pytest.approx(true_dbm(WEAK), abs=0.05)


def test_buffers_that_outlive_a_restart_are_discarded_by_count(bench, monkeypatch):
    """libiio issue 983, and pyadi-iio issue 97: a queue of unknown depth holds the old level however long one waits."""
    old = (0.9 * 1j ** np.arange(10_000)).astype(np.complex64)
    alter_reads(monkeypatch, lambda number, samples: np.copyto(samples, old[: len(samples)]) if number <= 5 else None)
    assert calibrated(bench, latency_s=0.03).read().level_db == pytest.approx(true_dbm(STRONG), abs=0.05)


def test_reads_keep_one_size_that_is_a_multiple_of_256(bench, monkeypatch):
    """pyrtlsdr issue 4 and pyadi-iio issue 466."""
    sizes = alter_reads(monkeypatch, lambda *_: None)
    meter = calibrated(bench, measure_s=1e-5)
    meter.read()
    meter.arm(0.05, 1e-4, triggered=False)
    meter.fetch()
    assert len(set(sizes)) == 1 and sizes[0] % 256 == 0


def test_the_first_reads_may_time_out_or_overflow(bench, monkeypatch):
    """SoapySDR.jl issue 13."""
    alter_reads(monkeypatch, lambda number, _: (TIMEOUT, OVERFLOW)[number % 2] if number <= 10 else None)
    meter = calibrated(bench)
    assert meter.read().level_db == pytest.approx(true_dbm(STRONG), abs=0.05)
    assert meter.retries == 0


def test_a_reading_with_an_overflow_is_redone_and_counted(bench, monkeypatch):
    """SoapyAirspyHF issue 11."""
    alter_reads(monkeypatch, lambda number, _: OVERFLOW if number == 2 else None)
    meter = calibrated(bench)
    assert meter.read().level_db == pytest.approx(true_dbm(STRONG), abs=0.05)
    assert meter.retries == 1


def test_a_capture_with_an_overflow_is_refused(bench, monkeypatch):
    alter_reads(monkeypatch, lambda number, _: OVERFLOW if number == 6 else None)
    meter = calibrated(bench)
    with pytest.raises(DeviceError, match="overflowed"):
        meter.arm(0.1, 1e-4, triggered=False)
        meter.fetch()


@pytest.mark.parametrize(
    ("code", "message"), [(OVERFLOW, "overflowed"), (TIMEOUT, "too few samples"), (-2, "error -2")]
)
def test_a_radio_that_never_delivers_is_given_up(bench, monkeypatch, code, message):
    meter = calibrated(bench, timeout_s=1 if code == TIMEOUT else PATIENT_S)
    alter_reads(monkeypatch, lambda *_: code)
    with pytest.raises(DeviceError, match=message):
        meter.read()


@pytest.mark.parametrize("driver", DRIVERS)
def test_levels_are_dbfs_without_an_offset_and_clipping_is_flagged(bench, driver):
    meter = bench.lit_meter("sdr-receiver", driver=driver, gain_db=40)
    reading = meter.read()
    assert (meter.unit, reading.clipped) == ("dBFS", False)
    assert reading.level_db == pytest.approx(true_dbm(STRONG) + 40, abs=0.05)
    bench.scene.emit("source", LEVEL_DBM + 10, CARRIER_HZ)
    assert meter.read().clipped


@pytest.mark.parametrize(("offset_db", "level_dbm"), [(0, LEVEL_DBM), (None, None)])
def test_an_sdr_source_sends_its_tone_at_the_carrier(bench, offset_db, level_dbm):
    source = bench.open("source", "sdr-source", driver="soapy", offset_db=offset_db)
    meter = bench.open("meter", "analyser", bandwidth_hz=1e3)
    meter.configure_meter(CARRIER_HZ)
    assert source.configure_source(CARRIER_HZ, LEVEL_DBM) == level_dbm
    assert not bench.scene.radiating()
    source.set_output(True)
    sent_dbm = level_dbm or -16  # −6 dBFS at the twin's lowest gain
    assert meter.read().level_db == pytest.approx(true_dbm(STRONG) + sent_dbm - LEVEL_DBM, abs=0.05)
    source.set_output(False)
    assert not bench.scene.radiating()


def test_an_sdr_source_that_failed_says_so(bench):
    source = bench.open("source", "sdr-source", driver="soapy")
    source.configure_source(CARRIER_HZ, LEVEL_DBM)
    source.set_output(True)
    bench.servers["source"].inject(Fault("hang-up"))
    while bench.scene.radiating():
        time.sleep(0.01)
    with pytest.raises(DeviceError):
        source.set_output(False)


def test_an_sdr_source_that_failed_gives_the_first_cause(bench):
    source = bench.open("source", "sdr-source", driver="soapy")
    source.configure_source(CARRIER_HZ, LEVEL_DBM)
    source.set_output(True)
    bench.servers["source"].inject(Fault("hang-up"))
    while bench.scene.radiating():
        time.sleep(0.01)
    with pytest.raises(DeviceError, match="failed while transmitting"):
        source.set_output(True)


@pytest.mark.parametrize(("gain_db", "step_db"), [(None, 29), (20, 19), (34, 34)])
def test_an_e4000_gets_the_nearest_gain_of_its_table(bench, monkeypatch, caplog, gain_db, step_db):
    monkeypatch.setattr(RtlTcpTwin, "tuner_type", b"\0\0\0\1")
    monkeypatch.setattr(RtlTcpTwin, "gain_steps", (15, 40, 65, 90, 115, 140, 165, 190, 215, 240, 290, 340, 420))
    meter = bench.lit_meter("sdr-receiver", driver="rtl_tcp", gain_db=gain_db)
    assert meter.read().level_db == pytest.approx(true_dbm(STRONG) + step_db, abs=0.1)
    assert ("gain of 19 dB" in caplog.text) == (gain_db == 20)


def test_a_usrp_keeps_one_receive_stream_and_drops_what_is_left_in_it(bench, monkeypatch):
    """Each new receive stream of a B2xx breaks its own tone. One that is stopped still holds what was on its way."""
    calls = []

    class Usrp(LoopbackDevice):
        old_buffers = 0

        def _call(self, method, *arguments):
            calls.append(method)
            if method == "deactivateStream":
                self.old_buffers = 50
            return super()._call(method, *arguments)

        def readStream(self, stream, buffers, count, timeoutUs):
            if not self.old_buffers:
                return super().readStream(stream, buffers, count, timeoutUs)
            self.old_buffers -= 1
            buffers[0][:] = 0.9 * 1j ** np.arange(count)
            return SimpleNamespace(ret=count)

    monkeypatch.setitem(sys.modules, "SoapySDR", SimpleNamespace(Device=Usrp))
    bench.scene.emit("source", LEVEL_DBM, CARRIER_HZ)
    bench.start("meter", "sdr-receiver", driver="soapy", offset_db=-40)
    meter = bench.connect("meter", resource=f"driver=uhd,port={bench.servers['meter'].port}")
    meter.configure_meter(CARRIER_HZ)
    assert calls.count("setupStream") == 1
    for codes in (WEAK, STRONG, WEAK):
        bench.show(codes)
        assert meter.read().level_db == pytest.approx(true_dbm(codes), abs=0.05)
    meter.arm(0.01, 1e-4, triggered=False)
    assert not meter.fetch().clipped
    assert calls.count("setupStream") == 1


def test_two_plutos_are_refused_and_one_in_two_roles_is_not():
    def radios(*uris):
        return {
            name: InstrumentSettings(driver="soapy", resource=f"driver=plutosdr, uri={uri}")
            for name, uri in zip(("tx", "rx"), uris, strict=True)
        }

    check_together(radios("usb:1.2.5", "usb:1.2.5"))
    with pytest.raises(SettingsError, match=r"\[instruments\.tx\] and \[instruments\.rx\] name two PlutoSDRs"):
        check_together(radios("usb:1.2.5", "usb:1.3.5"))


@pytest.mark.parametrize(("stated", "levels"), [(None, [4]), ("DEBUG", [])])
def test_a_plutos_chatter_is_silenced_unless_a_log_level_is_stated(bench, monkeypatch, stated, levels):
    """4 is SOAPY_SDR_WARNING."""
    chosen = []
    monkeypatch.setitem(sys.modules, "SoapySDR", SimpleNamespace(Device=LoopbackDevice, setLogLevel=chosen.append))
    monkeypatch.delenv("SOAPY_SDR_LOG_LEVEL", raising=False)
    if stated:
        monkeypatch.setenv("SOAPY_SDR_LOG_LEVEL", stated)
    bench.start("meter", "sdr-receiver", driver="soapy")
    bench.connect("meter", resource=f"driver=plutosdr,port={bench.servers['meter'].port}")
    assert chosen == levels


def test_a_missing_soapysdr_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "SoapySDR", None)
    with pytest.raises(SettingsError, match=r"conda install.*apt install python3-soapysdr"):
        open_instrument("rx", InstrumentSettings(driver="soapy", resource="driver=null"))


def test_an_rtl_sdr_refuses_a_carrier_beyond_its_tuner(bench):
    meter = bench.open("meter", "sdr-receiver", driver="rtl_tcp")
    with pytest.raises(SettingsError, match="cannot tune to the carrier, 5530 MHz"):
        meter.configure_meter(5.53e9)


@pytest.mark.parametrize(
    ("number", "carrier_hz", "doubt"),
    [
        (5, 1.79e9, "R820T tuner is 24 to 1760 MHz"),
        (6, 13.56e6, "R828D tuner is 24 to 1760 MHz"),
        (1, 1.2e9, "E4000 tuner is 54 to 1100 and 1250 to 2147 MHz"),
        (4, 433.92e6, "FC2580 tuner is 146 to 308 and 438 to 924 MHz"),
        (5, 915e6, None),
        (1, 1.79e9, None),
    ],
)
def test_a_carrier_at_which_a_tuner_may_not_lock_gets_a_warning(bench, monkeypatch, caplog, number, carrier_hz, doubt):
    monkeypatch.setattr(RtlTcpTwin, "tuner_type", number.to_bytes(4))
    bench.open("meter", "sdr-receiver", driver="rtl_tcp").configure_meter(carrier_hz)
    assert doubt in caplog.text if doubt else not caplog.text


def test_the_same_tuner_behind_soapysdr_gets_that_warning(bench, monkeypatch, caplog):
    monkeypatch.setattr(LoopbackDevice, "getHardwareKey", lambda _: "R820T", raising=False)
    bench.open("meter", "sdr-receiver", driver="soapy").configure_meter(1.79e9)
    assert "may read only noise at 1790 MHz" in caplog.text


def test_rtl_tcp_at_another_kind_of_port_is_named(bench):
    bench.start("scpi", "analyser")
    resource = f"{LOOPBACK}:{bench.servers['scpi'].port}"
    with pytest.raises(DeviceError, match="Check that rtl_tcp is running"):
        open_instrument("rx", InstrumentSettings(driver="rtl_tcp", resource=resource, timeout_s=0.1))
