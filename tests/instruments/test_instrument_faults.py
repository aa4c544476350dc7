"""Every kind of fault at every message of a short session: a `DeviceError` or a right reading, never a wrong one."""

import contextlib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from controller.bench.capture import capture_steps
from drivers.errors import DeviceError
from drivers.twins.server import Fault
from tests.support.instrument_bench import (
    CARRIER_HZ,
    LEVEL_DBM,
    PATIENT_S,
    STRONG,
    WEAK,
    InstrumentBench,
    SceneBoard,
    light,
    random_steps,
    true_dbm,
)

TIMEOUT_S = 0.25
FAULTS = [("mute", 0.008), ("mute", 1.4), ("late", 1.4), ("rubbish", 0.0), ("hang-up", 0.0), ("reset", 0.0)]
"""Each with how many timeouts it lasts."""


def meter_session(bench, meter):
    bench.scene.emit("source", LEVEL_DBM, CARRIER_HZ)
    meter.configure_meter(CARRIER_HZ)
    yield from two_readings(bench, meter)


def vna_session(bench, vna):
    light(vna)
    yield from two_readings(bench, vna)


def dc_session(bench, meter):
    """The scene's rectifier gives half of what it gets."""
    bench.scene.emit("source", LEVEL_DBM + 50, CARRIER_HZ)
    meter.configure_dc()
    for codes in (WEAK, STRONG):
        bench.show(codes)
        with contextlib.suppress(DeviceError):
            assert 10 * np.log10(2e3 * meter.read_dc().power_w) == pytest.approx(true_dbm(codes) + 50, abs=0.1)
            yield


def two_readings(bench, meter):
    for codes in (WEAK, STRONG):
        bench.show(codes)
        with contextlib.suppress(DeviceError):  # the next reading must be right even without reopening
            assert meter.read().level_db == pytest.approx(true_dbm(codes), abs=0.1)
            yield


def capture_session(bench, meter):
    bench.scene.emit("source", LEVEL_DBM, CARRIER_HZ)
    meter.configure_meter(CARRIER_HZ)
    steps = random_steps(5, 2e-3)
    capture = capture_steps(SceneBoard(bench.scene), meter, steps, (STRONG, WEAK), 0.0)
    assert 10 * np.log10(capture.power) == pytest.approx([true_dbm(step.codes) for step in steps], abs=0.1)
    yield


def source_session(bench, source):
    source.configure_source(CARRIER_HZ, LEVEL_DBM)
    source.set_output(True)
    level_dbm = bench.level_dbm()
    source.set_output(True)
    source.set_output(False)
    assert level_dbm == pytest.approx(true_dbm(STRONG), abs=0.1)
    assert not bench.scene.radiating()
    yield


CASES = {
    "keysight-x": ("meter", "analyser", meter_session, {}),
    "siglent-ssa": ("meter", "analyser", meter_session, {"dialect": "siglent-ssa", "latency_s": 0.01}),
    "rs-nrp": ("meter", "power-sensor", meter_session, {"measure_s": 1e-4}),
    "keysight-pna": ("vna", "vna", vna_session, {}),
    "keysight-3446x": ("dc", "dc-meter", dc_session, {"load_ohm": 2000, "nplc": 0.02, "settle_s": 0}),
    "keithley-2450": ("dc", "source-meter", dc_session, {"hold_v": 1.8, "nplc": 0.02, "settle_s": 0}),
    "rs-smb": ("source", "generator", source_session, {}),
    "triggered": ("meter", "analyser", capture_session, {"trigger": True}),
    "soapy": ("meter", "sdr-receiver", meter_session, {"driver": "soapy", "offset_db": -40, "sample_rate_hz": 25e4}),
    "rtl_tcp": (
        "meter",
        "sdr-receiver",
        meter_session,
        {"driver": "rtl_tcp", "offset_db": -40, "sample_rate_hz": 25e4},
    ),
    "soapy-source": ("source", "sdr-source", source_session, {"driver": "soapy", "offset_db": 0}),
}


def attempt(case, fault, timeout_s):
    """Returns the results that were got, the messages that the twin received, and the faults that struck."""
    name, kind, session, keys = CASES[case]
    ends = ("vna", "vna") if name == "vna" else ("source", "meter")
    with InstrumentBench(*ends, reading_noise_db=0.005) as bench:
        bench.start(name, kind, timeout_s=timeout_s, **keys)
        server, results = bench.servers[name], 0
        if fault:
            server.inject(fault)
        with contextlib.suppress(DeviceError):
            results = len(list(session(bench, bench.connect(name))))
        return results, server.messages, server.faults_struck


def strike(case, results, kind, after, timeouts):
    """A session that a busy machine ended before the fault could strike is repeated with a longer timeout."""
    timeout_s = TIMEOUT_S
    while True:
        got, _, struck = attempt(case, Fault(kind, after, timeouts * timeout_s), timeout_s)
        if struck or got == results or timeout_s > PATIENT_S:
            return got, struck
        timeout_s *= 2


@pytest.mark.parametrize("case", CASES)
def test_no_fault_gives_a_wrong_reading(case):
    results, messages, _ = attempt(case, None, 5.0 if case == "siglent-ssa" else PATIENT_S)
    assert results == (1 if CASES[case][2] in (capture_session, source_session) else 2)
    faults = [(kind, after, timeouts) for after in range(messages) for kind, timeouts in FAULTS]
    with ThreadPoolExecutor(16) as pool:
        outcomes = list(pool.map(lambda fault: strike(case, results, *fault), faults))
    assert sum(struck for _, struck in outcomes) > len(faults) / 4
    assert any(got < results for got, _ in outcomes)
