"""Each family's twin on its own, and under the production driver."""

import numpy as np
import pytest

from drivers.errors import DeviceError
from drivers.instruments.visa.catalogue import known_dialects
from drivers.interfaces import SIMULATED_MARK, IfBandwidthMeter
from drivers.twins.instruments import FAMILIES
from tests.support.instrument_bench import CARRIER_HZ, LEVEL_DBM, STRONG, WEAK, true_dbm, true_s21

KINDS = {family: known_dialects()[family].kind for family in FAMILIES}


def of_kind(*kinds):
    return [family for family, kind in KINDS.items() if kind in kinds]


def test_every_dialect_has_a_twin():
    assert {*FAMILIES, "switch"} == set(known_dialects())


@pytest.mark.parametrize("family", of_kind("analyser", "power-sensor"))
def test_a_meter_reads_the_pattern_that_is_showing(bench, family):
    meter = bench.lit_meter(KINDS[family], dialect=family)
    for codes in (WEAK, STRONG, WEAK):
        bench.show(codes)
        assert meter.read().level_db == pytest.approx(true_dbm(codes), abs=0.2)
    assert (meter.kind, meter.unit) == (KINDS[family], "dBm")
    assert SIMULATED_MARK in meter.identity


@pytest.mark.parametrize("family", of_kind("generator"))
def test_a_generator_sends_its_level_only_while_on(bench, family):
    source, meter = bench.open("source", "generator", dialect=family), bench.open("meter", "analyser")
    meter.configure_meter(CARRIER_HZ)
    assert source.configure_source(CARRIER_HZ, LEVEL_DBM) == LEVEL_DBM
    assert not bench.scene.radiating()
    source.set_output(True)
    assert meter.read().level_db == pytest.approx(true_dbm(STRONG), abs=0.05)
    source.set_output(False)
    assert not bench.scene.radiating()


@pytest.mark.parametrize("family", of_kind("vna"))
def test_a_vna_gives_complex_s21(vna_bench, family):
    vna = vna_bench.open("vna", "vna", dialect=family, averages=8)
    vna.configure_meter(CARRIER_HZ)
    vna.configure_source(CARRIER_HZ, LEVEL_DBM)
    vna.set_output(True)
    assert isinstance(vna, IfBandwidthMeter) and vna.if_bandwidth_hz == 1e3
    for codes in (WEAK, STRONG):
        vna_bench.show(codes)
        reading = vna.read()
        assert reading.s21 == pytest.approx(true_s21(codes), rel=0.02)
        assert reading.level_db == pytest.approx(true_dbm(codes), abs=0.2)


@pytest.mark.parametrize("has_level", [False, True])
def test_a_vna_whose_output_is_off_gives_no_reading_and_stays_off(vna_bench, has_level):
    vna = vna_bench.open("vna", "vna")
    vna_bench.front_panel("vna", "OUTP ON")
    vna.configure_meter(CARRIER_HZ)
    if has_level:
        vna.configure_source(CARRIER_HZ, LEVEL_DBM)
    for measure in (vna.read, lambda: vna.sweep([CARRIER_HZ])):
        with pytest.raises(DeviceError, match="only while its own output is on"):
            measure()
    assert not vna_bench.scene.radiating()


@pytest.mark.parametrize("family", FAMILIES)
def test_a_twin_rejects_unknown_commands(bench, family):
    bench.start("it", KINDS[family], dialect=family)
    replies = bench.front_panel("it", "FREQ:BOGUS 1", "BOGUS?", *["SYST:ERR?"] * 3).decode().splitlines()
    assert [int(reply.split(",")[0]) for reply in replies] == ([] if family == "siglent-ssa" else [-113, -113, 0])


@pytest.mark.parametrize(
    ("twin", "dialect"),
    [("rs-fs", "keysight-x"), ("keysight-x", "rs-fs"), ("siglent-ssa", "keysight-x"), ("rigol-dsa815", "rigol-dsa")],
)
def test_another_familys_dialect_gives_no_reading(bench, twin, dialect):
    bench.start("it", "analyser", dialect=twin, timeout_s=0.5)
    with pytest.raises(DeviceError):  # any will do: a twin with no error queue can only stay silent
        meter = bench.connect("it", dialect=dialect)
        meter.configure_meter(CARRIER_HZ)
        meter.read()


@pytest.mark.parametrize(
    ("family", "messages", "start", "end"),
    [
        ("siglent-ssa", ["FORM ASC", "TRAC:DATA? 1"], b"-1", b",\0\n"),
        ("siglent-ssa", ["TRAC:DATA? 1"], b"#9000003004", b"\n"),
        ("rigol-dsa815", ["TRAC:DATA? TRACE1"], b"#9", b"E+02\n"),
        ("rigol-rsa", ["TRAC:DATA? TRACE1"], b"-1", b"E+02\n"),
        ("keysight-x", ["CALC:MARK1:Y?"], b"9.910000E+37", b"\n"),
        ("keysight-u2000", ["FETC?", "SYST:ERR?"], b"-230", b"\n"),
        ("rs-nrp", ["UNIT:POW?"], b"W", b"\n"),
        ("rs-smb", ["POW:LIM -40", "POW -20", "POW?"], b"-2.00000000000E+01", b"\n"),
        ("rs-znb", ["FORM:BORD?"], b"SWAP", b"\n"),
        ("keysight-ena", ["TRIG:SING", "SYST:ERR?"], b"-221", b"\n"),
    ],
)
def test_a_twin_has_its_familys_quirk(bench, family, messages, start, end):
    bench.start("it", KINDS[family], dialect=family)
    reply = bench.front_panel("it", *messages)
    assert reply.startswith(start) and reply.endswith(end)


def test_an_analyser_flags_a_level_above_its_reference(bench):
    meter = bench.lit_meter("analyser", reference_level_dbm=float(np.floor(true_dbm(STRONG))))
    assert meter.read().clipped
    bench.show(WEAK)
    assert not meter.read().clipped
