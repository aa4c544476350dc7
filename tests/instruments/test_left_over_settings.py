"""Generators and VNAs are not reset, so what the last user left must not move the tone or pass the cap."""

import pytest

from drivers.errors import LastingError
from tests.support.instrument_bench import CARRIER_HZ, LEVEL_DBM, STRONG, light, true_dbm, true_s21


@pytest.mark.parametrize(
    ("family", "commands"),
    [
        ("rs-smb", ["FREQ:OFFS 100e6"]),
        ("rs-smb", ["FREQ:MULT 2"]),
        ("siglent-ssg", ["FREQ:OFFS 100e6"]),
        ("keysight-mxg", ["FREQ:OFFS -1e6", "FREQ:MULT 4"]),
        ("keysight-mxg", ["FREQ:REF 1e9", "FREQ:REF:STAT ON"]),
        ("keysight-mxg", ["POW:REF 20", "POW:REF:STAT ON"]),
    ],
)
def test_a_generator_left_set_up_for_a_mixer_sends_the_tone_asked_for(bench, family, commands):
    source = bench.open("source", "generator", dialect=family)
    assert b"No error" in bench.front_panel("source", *commands, "SYST:ERR?")
    source.configure_source(CARRIER_HZ, LEVEL_DBM)
    source.set_output(True)
    assert bench.level_dbm() == pytest.approx(true_dbm(STRONG))


@pytest.mark.parametrize("offset", ["10,CPAD", "-0.5,CPAD", "0,ONLY"])
def test_a_vna_with_an_offset_at_its_port_stays_off(vna_bench, offset):
    vna = vna_bench.open("vna", "vna", dialect="rs-znb")
    vna_bench.front_panel("vna", f"SOUR1:POW1:OFFS {offset}")
    with pytest.raises(LastingError, match=r'power offset.*setup = \["SOUR1:POW1:OFFS 0,CPAD"\]'):
        vna.configure_source(CARRIER_HZ, LEVEL_DBM)
    assert not vna_bench.scene.radiating()


def test_the_advice_on_a_ports_offset_works(vna_bench):
    vna_bench.serve_altered("vna", "rs-znb", setup=("SOUR1:POW1:OFFS 0,CPAD",))
    vna_bench.front_panel("vna", "SOUR1:POW1:OFFS 10,ONLY")
    assert vna_bench.connect("vna").configure_source(CARRIER_HZ, LEVEL_DBM) == LEVEL_DBM


@pytest.mark.parametrize("command", ["SENS1:SWE:TYPE POW", "SENS1:SWE:TYPE SEGM", "TRIG:SOUR EXT", "SOUR2:POW 10"])
@pytest.mark.parametrize("family", ["keysight-pna", "keysight-ena", "rs-znb"])
def test_a_vna_left_with_another_sweep_trigger_or_channel_measures_at_its_level(bench, family, command):
    vna = bench.open("source", "vna", dialect=family)
    assert b"No error" in bench.front_panel("source", command, "SYST:ERR?")
    light(vna)
    assert bench.level_dbm() == pytest.approx(true_dbm(STRONG))
    assert abs(vna.read().s21) < abs(true_s21(STRONG)) / 100  # the sweep ends; this bench's link does not reach port 2
