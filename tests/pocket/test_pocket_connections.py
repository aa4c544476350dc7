"""Ports, tables and mix-ups; and every fault at every message, which must never give a wrong reading."""

import contextlib
from concurrent.futures import ThreadPoolExecutor

import pytest

from drivers.errors import DeviceError, LastingError, SettingsError
from drivers.instruments.pocket.line import port_name
from drivers.instruments.registry import check_together, open_instrument
from drivers.instruments.settings import InstrumentSettings
from drivers.twins.server import Fault
from tests.support.instrument_bench import CARRIER_HZ, LEVEL_DBM, PATIENT_S, STRONG, WEAK, InstrumentBench, true_dbm
from tests.support.labs import small_lab
from tests.support.pocket_bench import serial_port

KINDS = {"tinysa-ultra": "analyser", "nanovna": "vna", "litevna": "vna"}


@pytest.mark.parametrize(
    ("resource", "port"), [("COM4", "COM4"), ("ASRL4::INSTR", "COM4"), ("ASRL/dev/ttyACM0::INSTR", "/dev/ttyACM0")]
)
def test_a_port_may_be_written_as_visa_does(resource, port):
    assert port_name("it", InstrumentSettings(driver="tinysa", resource=resource)) == port


@pytest.mark.parametrize("driver", KINDS)
def test_over_a_serial_port(driver):
    name = "vna" if KINDS[driver] == "vna" else "meter"
    with InstrumentBench("vna" if name == "vna" else "source", name) as bench:
        bench.scene.emit("source", LEVEL_DBM, CARRIER_HZ)
        bench.start(name, KINDS[driver], driver=driver, offset_db=3 if name == "vna" else None)
        with serial_port(bench.servers[name]) as port, contextlib.closing(bench.connect(name, resource=port)) as meter:
            meter.configure_meter(CARRIER_HZ)
            if name == "vna":
                meter.configure_source(CARRIER_HZ, LEVEL_DBM)
                meter.set_output(True)
            assert meter.read().level_db == pytest.approx(true_dbm(STRONG), abs=0.25)


@pytest.mark.parametrize(
    ("plugged_in", "written", "advice"),
    [
        ("tinysa-ultra", "nanovna", '"tinysa"'),
        ("tinysa-ultra", "litevna", '"tinysa"'),
        ("nanovna", "tinysa-ultra", '"nanovna"'),
        ("nanovna", "litevna", '"nanovna"'),
        ("litevna", "nanovna", '"litevna"'),
        ("litevna", "tinysa-ultra", '"litevna"'),
    ],
)
def test_the_wrong_driver_is_told_the_right_one(bench, plugged_in, written, advice):
    bench.start("it", KINDS[plugged_in], driver=plugged_in)
    with pytest.raises(LastingError, match=advice):
        bench.connect("it", driver=written, kind=KINDS[written])


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"sa": {"driver": "tinysa", "trigger": True}}, "no trigger input"),
        ({"sa": {"driver": "tinysa", "kind": "vna"}}, "serves the kinds analyser, generator"),
        ({"sa": {"driver": "tinysa", "resource": "TCPIP::127.0.0.1::INSTR"}}, "needs a serial port"),
        ({"vna": {"driver": "litevna", "bandwidth_hz": 100}}, "Use averages instead"),
        ({"vna": {"driver": "nanovna", "max_level_dbm": -30}}, "cannot keep to max_level_dbm"),
        (
            {
                "tx": {"driver": "tinysa", "kind": "generator", "resource": "COM4"},
                "rx": {"driver": "tinysa", "resource": "ASRL4::INSTR"},
            },
            "cannot generate and measure at once",
        ),
    ],
)
def test_a_table_that_cannot_work_is_refused_with_no_device_touched(tables, message):
    with pytest.raises(ValueError, match=message):
        check_together(small_lab(instruments=tables).settings.instruments)


@pytest.mark.parametrize(("resource", "message"), [("socket://127.0.0.1", "host:port"), ("absent", "cannot be opened")])
def test_a_port_that_cannot_be_opened_is_named_with_its_table(resource, message):
    with pytest.raises((DeviceError, SettingsError), match=rf"^\[instruments.sa\]: [^[]*{message}"):
        open_instrument("sa", InstrumentSettings(driver="tinysa", resource=resource))


def attempt(driver, kind, fault, timeout_s):
    """A short session. Returns how many of its two results it got, and the twin."""
    name = {"vna": "vna", "analyser": "meter", "generator": "source"}[kind]
    ends = ("vna", "vna") if kind == "vna" else ("source", "meter")
    with InstrumentBench(*ends, reading_noise_db=0.005) as bench:
        bench.start(name, kind, driver=driver, timeout_s=timeout_s, offset_db=0 if kind == "vna" else None)
        if kind == "analyser":
            bench.scene.emit("source", LEVEL_DBM, CARRIER_HZ)
        if fault:
            bench.servers[name].inject(fault)
        results = 0
        with contextlib.suppress(DeviceError):
            instrument = bench.connect(name)
            if kind != "generator":
                instrument.configure_meter(CARRIER_HZ)
            if kind == "vna":
                instrument.configure_source(CARRIER_HZ, LEVEL_DBM)
                instrument.set_output(True)
            for codes, level_dbm in ((WEAK, -26), (STRONG, -20)):
                bench.show(codes)
                with contextlib.suppress(DeviceError):  # the next result must be right even without reopening
                    if kind == "generator":
                        instrument.configure_source(CARRIER_HZ, level_dbm)
                        instrument.set_output(True)
                        got_dbm = bench.level_dbm() - level_dbm + LEVEL_DBM
                        instrument.set_output(False)
                        assert not bench.scene.radiating()
                    else:
                        got_dbm = instrument.read().level_db
                    assert got_dbm == pytest.approx(true_dbm(codes), abs=0.1)
                    results += 1
        return results, bench.servers[name]


@pytest.mark.parametrize(("driver", "kind"), [*KINDS.items(), ("tinysa", "generator")])
def test_no_fault_gives_a_wrong_reading(driver, kind):
    results, twin = attempt(driver, kind, None, PATIENT_S)
    assert results == 2
    kinds = [("mute", 0.3), ("late", 0.3), ("rubbish", 0.0), ("hang-up", 0.0), ("reset", 0.0)]
    faults = [Fault(name, after, lasting_s) for after in range(twin.messages) for name, lasting_s in kinds]
    with ThreadPoolExecutor(16) as pool:
        outcomes = list(pool.map(lambda fault: attempt(driver, kind, fault, 0.2), faults))
    assert sum(twin.faults_struck for _, twin in outcomes) > len(faults) / 4
    assert any(got < results for got, _ in outcomes)
