"""The level cap, the output switch, and text that must not turn into commands."""

import pytest
from pydantic import ValidationError

from drivers.errors import DeviceError, SettingsError
from drivers.instruments.settings import InstrumentSettings
from drivers.twins.instruments import start_switch_twin
from drivers.twins.scene import Scene, TrueLink
from drivers.twins.server import Fault
from drivers.twins.settings import Impairments
from tests.support.instrument_bench import CARRIER_HZ, CASCADE, ELEMENTS, LEVEL_DBM, STATES, STRONG, true_dbm


def lit_source(bench, kind="generator", **keys):
    source = bench.open("source", kind, **keys)
    source.configure_source(CARRIER_HZ, LEVEL_DBM)
    source.set_output(True)
    return source


def received_dbm(bench):
    meter = bench.open("meter", "analyser")
    meter.configure_meter(CARRIER_HZ)
    return meter.read().level_db


@pytest.mark.parametrize("level_dbm", [-9.9, 30, float("nan")])
@pytest.mark.parametrize(("kind", "driver"), [("generator", "visa"), ("vna", "visa"), ("sdr-source", "soapy")])
def test_a_level_above_the_cap_never_reaches_the_wire(bench, kind, driver, level_dbm):
    source = bench.open("source", kind, driver=driver)
    messages = bench.servers["source"].messages
    with pytest.raises(SettingsError, match="max_level_dbm = -10"):
        source.configure_source(CARRIER_HZ, level_dbm)
    with pytest.raises(DeviceError, match="not been configured"):
        source.set_output(True)
    assert bench.servers["source"].messages == messages


def test_a_generator_that_cannot_go_low_enough_stays_off(bench):
    bench.serve_altered("source", "keysight-mxg", lambda line, reply: b"-5" if line == "SOUR:POW?" else reply)
    source = bench.connect("source")
    with pytest.raises(DeviceError, match="went to -5 dBm"):
        source.configure_source(CARRIER_HZ, -30)
    with pytest.raises(DeviceError):
        source.set_output(True)
    assert not bench.scene.radiating()


@pytest.mark.parametrize(("command", "level_dbm"), [("POW:OFFS -20", -10), ("POW:OFFS 7", -10), ("POW:LIM -25", -25)])
def test_the_level_is_that_at_the_connector_despite_an_offset_or_limit(bench, caplog, command, level_dbm):
    source = bench.open("source", "generator", dialect="rs-smb")
    bench.front_panel("source", command)
    assert source.configure_source(CARRIER_HZ, LEVEL_DBM) == level_dbm
    source.set_output(True)
    assert received_dbm(bench) == pytest.approx(true_dbm(STRONG) + level_dbm - LEVEL_DBM, abs=0.05)
    assert "'source'" in caplog.text


def test_a_labs_own_setup_leaves_the_output_off(bench):
    bench.serve_altered("source", "rs-smb", setup=("SOUR:POW 20", "OUTP ON"))
    source = bench.connect("source")
    source.configure_source(CARRIER_HZ, LEVEL_DBM)
    assert not bench.scene.radiating()
    source.set_output(True)
    assert received_dbm(bench) == pytest.approx(true_dbm(STRONG), abs=0.05)


def test_a_level_raised_by_hand_is_not_switched_on(bench):
    source = bench.open("source", "generator")
    source.configure_source(CARRIER_HZ, LEVEL_DBM)
    bench.front_panel("source", "POW 20")
    with pytest.raises(DeviceError, match="no longer at the level"):
        source.set_output(True)
    assert not bench.scene.radiating()


@pytest.mark.parametrize("kind", ["generator", "vna"])
def test_switching_on_again_notices_that_the_tone_went_off(bench, kind):
    source = lit_source(bench, kind)
    source.set_output(True)
    bench.front_panel("source", "OUTP OFF")
    with pytest.raises(DeviceError, match="switched its output off"):
        source.set_output(True)
    assert not bench.scene.radiating()


def test_opening_changes_nothing_and_switching_off_needs_no_setup(bench):
    lit_source(bench).close()
    source = bench.connect("source")
    assert bench.scene.radiating()
    source.set_output(False)
    assert not bench.scene.radiating()


def test_switching_off_survives_a_dropped_connection(bench):
    source = lit_source(bench)
    bench.servers["source"].inject(Fault("hang-up"))
    source.set_output(False)
    assert not bench.scene.radiating() and source.retries == 1
    with pytest.raises(DeviceError, match="perhaps its settings"):
        source.set_output(True)


@pytest.mark.parametrize("text", ["*CLS\nOUTP ON", "*CLS\rOUTP ON", "*CLS\0", "FREQ 1\u2028OUTP ON", "POW −10"])
def test_a_command_is_one_line_of_ascii(bench, text):
    for keys in ({"setup": (text,)}, {"resource": text}):
        with pytest.raises(ValidationError, match="one line of plain ASCII"):
            InstrumentSettings(**keys)
    switch = bench.open("switch", "switch")
    messages = bench.servers["switch"].messages
    with pytest.raises(SettingsError, match="one line of plain ASCII"):
        switch.send(["*CLS", text])
    assert bench.servers["switch"].messages == messages


@pytest.mark.parametrize("family", ["rs-smb", "keysight-pna"])
def test_names_and_identities_are_never_sent(bench, family):
    name = "left';:OUTP ON\n"
    heard = bench.serve_altered(name, family, lambda line, reply: reply.replace(b"-SIM", b";:OUTP ON"))
    bench.connect(name).configure_source(CARRIER_HZ, LEVEL_DBM)
    assert heard and not any("OUTP ON" in line or "left" in line for line in heard)


def test_a_switch_connects_the_link_whose_commands_it_gets(bench):
    links = {name: TrueLink("source", "meter", direct, 0 * CASCADE) for name, direct in (("a", 0.1), ("b", 0.01))}
    bench.scene = Scene(links, STATES, ELEMENTS, Impairments())
    routes = {"a": ["ROUT:OPEN (@2)", "ROUT:CLOS (@1)"], "b": ["ROUT:OPEN (@1)", "ROUT:CLOS? (@2)"]}
    bench.settings["switch"], server = start_switch_twin("switch", routes, bench.scene)
    bench.callback(server.close)
    switch, meter = bench.connect("switch"), bench.lit_meter("analyser")
    for link, level_dbm in (("b", -50), ("a", -30)):
        switch.send(routes[link])
        assert meter.read().level_db == pytest.approx(level_dbm, abs=0.05)
    with pytest.raises(DeviceError, match=r"-113.*after ROUT:CLOS \(@3\)"):
        switch.send(["ROUT:CLOS (@3)"])
