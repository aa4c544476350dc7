"""Somebody changes an instrument between two readings. No reading may rest on the change."""

import pytest

from drivers.errors import DeviceError, LastingError
from tests.support.instrument_bench import CARRIER_HZ, LEVEL_DBM, STRONG, light, true_dbm, true_s21
from tests.support.panel import Panel

METERS = [
    ("keysight-x", "analyser", "DISP:WIND:TRAC:Y:RLEV:OFFS 10"),
    ("keysight-x", "analyser", "TRAC1:TYPE MAXH"),
    ("keysight-x", "analyser", "FREQ:SPAN 1e6"),
    ("keysight-x", "analyser", "BAND:RES 1e3"),
    ("keysight-x", "analyser", "SWE:TIME 0.001"),
    ("keysight-x", "analyser", "UNIT:POW W"),
    ("rs-fs", "analyser", "DET POS"),
    ("rs-fs", "analyser", "SWE:POIN 501"),
    ("siglent-ssa", "analyser", "AVER:TYPE LOGP"),
    ("rigol-dsa815", "analyser", "DISP:WIN:TRAC:Y:SCAL:RLEV:OFFS -3"),
    ("keysight-u2000", "power-sensor", "UNIT:POW DBM"),
    ("keysight-u2000", "power-sensor", "CORR:GAIN2:STAT ON"),
    ("rs-nrp", "power-sensor", "CORR:DCYC:STAT ON"),
    ("rs-nrp-z", "power-sensor", "CORR:OFFS:STAT ON"),
]


def change(bench, name, command):
    assert b"-1" not in bench.front_panel(name, command, "SYST:ERR?"), "the twin does not know the command"


@pytest.mark.parametrize(("family", "kind", "command"), METERS)
def test_a_meter_that_was_changed_gives_no_reading_until_it_is_set_up_again(bench, family, kind, command):
    meter = bench.lit_meter(kind, dialect=family)
    meter.read()
    change(bench, "meter", command)
    with pytest.raises(DeviceError, match="has been changed") as fault:
        meter.read()
    assert not isinstance(fault.value, LastingError)
    again = bench.connect("meter")
    again.configure_meter(CARRIER_HZ)
    assert again.read().level_db == pytest.approx(true_dbm(STRONG), abs=0.1)


@pytest.mark.parametrize(
    ("family", "command"),
    [
        ("rs-smb", "MOD:ALL:STAT ON"),
        ("rs-smb", "FREQ:MODE LIST"),
        ("rs-smb", "POW:MODE SWE"),
        ("rs-smb", "POW:LIM -40"),
        ("rs-smb", "POW:OFFS 6"),
        ("keysight-mxg", "OUTP:MOD ON"),
        ("keysight-mxg", "POW:REF:STAT ON"),
        ("siglent-ssg", "SWE:STAT FREQ"),
    ],
)
def test_a_generator_that_was_changed_does_not_confirm_its_tone(bench, family, command):
    source = bench.open("source", "generator", dialect=family)
    source.configure_source(CARRIER_HZ, LEVEL_DBM)
    source.set_output(True)
    change(bench, "source", command)
    with pytest.raises(DeviceError, match="has been changed"):
        source.set_output(True)
    again = bench.connect("source")
    level_dbm = again.configure_source(CARRIER_HZ, LEVEL_DBM)
    again.set_output(True)
    assert bench.level_dbm() == pytest.approx(true_dbm(STRONG) + level_dbm - LEVEL_DBM)


@pytest.mark.parametrize("axis_hz", [None, [CARRIER_HZ]])
@pytest.mark.parametrize(
    ("family", "command"),
    [
        ("keysight-pna", "SENS1:SWE:TYPE LIN"),
        ("keysight-pna", "CALC1:PAR:MOD S11"),
        ("keysight-pna", "CALC1:PAR:SEL 'CH1_S11_1'"),
        ("keysight-ena", "SENS1:FREQ:SPAN 1e8"),
        ("keysight-ena", "CALC1:PAR1:DEF S22"),
        ("keysight-ena", "CALC1:PAR2:SEL"),
        ("rs-znb", "SENS1:SWE:TYPE POW"),
        ("rs-znb", "SENS1:AVER ON"),
    ],
)
def test_a_vna_that_was_changed_gives_no_reading_until_it_is_set_up_again(vna_bench, family, command, axis_hz):
    vna = vna_bench.open("vna", "vna", dialect=family)
    light(vna)
    change(vna_bench, "vna", command)
    with pytest.raises(DeviceError, match="has been changed"):
        vna.sweep(axis_hz) if axis_hz else vna.read()
    light(again := vna_bench.connect("vna"))
    assert again.read().s21 == pytest.approx(true_s21(STRONG), rel=0.02)


@pytest.mark.parametrize("then", [lambda vna: vna.read(), lambda vna: vna.configure_meter(2 * CARRIER_HZ)])
def test_a_change_that_no_set_up_would_undo_ends_the_job(vna_bench, then):
    light(vna := vna_bench.open("vna", "vna"))
    change(vna_bench, "vna", "SENS1:CORR:STAT ON")
    with pytest.raises(LastingError, match=r"CORR:STAT\? now gives '1', not '0'.*by hand"):
        then(vna)


@pytest.mark.parametrize(
    ("family", "keys", "command"),
    [
        ("keysight-3446x", {"load_ohm": 1e3}, "VOLT:NULL ON"),
        ("keysight-3446x", {"load_ohm": 1e3}, "ROUT:TERM REAR"),
        ("hp-34401a", {"load_ohm": 1e3}, "CALC:STAT ON"),
        ("keithley-2000", {"load_ohm": 1e3}, "UNIT:VOLT DB"),
        ("keithley-dmm6500", {"load_ohm": 1e3}, "VOLT:REL:STAT ON"),
        ("keithley-2400", {"hold_v": 1.8}, "SENS:FUNC:OFF 'VOLT'"),
        ("keithley-2450", {"hold_v": 1.8}, "CURR:UNIT WATT"),
        ("keithley-2450", {"hold_v": 1.8}, "SOUR:VOLT:READ:BACK OFF"),
    ],
)
def test_a_dc_meter_that_was_changed_gives_no_reading(bench, family, keys, command):
    meter = bench.open("dc", "dc-meter" if "load_ohm" in keys else "source-meter", dialect=family, **keys)
    meter.configure_dc()
    meter.read_dc()
    change(bench, "dc", command)
    with pytest.raises(DeviceError, match="has been changed"):
        meter.read_dc()


def sensor_panel(bench, **options):
    panel = Panel("Keysight Technologies,U2001A,1,1", {"FETC": "1e-6"}, **options)
    bench.serve("it", panel.answer)
    return panel


@pytest.mark.parametrize("joined", ["answered", "first only", "line by line"])
def test_a_change_is_seen_whatever_an_instrument_makes_of_joined_queries(bench, joined):
    panel = sensor_panel(bench, joined=joined)
    sensor = bench.connect("it")
    sensor.configure_meter(CARRIER_HZ)
    assert sensor.read().level_db == pytest.approx(-30)
    panel.settings["UNIT:POW"] = "DBM"
    with pytest.raises(DeviceError, match=r"UNIT:POW\? now gives 'DBM', not 'W'"):
        sensor.read()


def test_an_instrument_that_spells_a_joined_reply_otherwise_is_asked_for_each_setting(bench):
    panel = sensor_panel(bench)
    panel.settings["UNIT:POW"] = lambda: "WATT" if ";" in panel.heard[-1] else "W"
    sensor = bench.connect("it")
    sensor.configure_meter(CARRIER_HZ)
    assert [sensor.read().level_db for _ in range(2)] == pytest.approx([-30, -30])


def test_a_change_that_is_undone_while_it_is_looked_into_still_drops_the_reading(bench):
    panel = sensor_panel(bench)
    sensor = bench.connect("it")
    sensor.configure_meter(CARRIER_HZ)
    sensor.read()
    panel.settings["UNIT:POW"] = "DBM"
    panel.before["INIT:CONT?"] = lambda: panel.settings.update({"UNIT:POW": "W"})
    with pytest.raises(DeviceError, match="for a moment"):
        sensor.read()


def test_all_settings_are_confirmed_in_one_message(bench):
    panel = sensor_panel(bench)
    sensor = bench.connect("it")
    sensor.configure_meter(CARRIER_HZ)
    panel.heard.clear()
    sensor.read()
    assert panel.heard[panel.heard.index("SENS:FREQ?") + 1 :] == [
        ":INIT:CONT?;:SENS:AVER:COUN:AUTO?;:SENS:CORR:GAIN2:STAT?;:SENS:AVER:COUN?;:UNIT:POW?"
    ]


def test_a_change_during_the_set_up_is_not_taken_for_the_right_setting(bench):
    panel = sensor_panel(bench)
    panel.before["INIT:CONT?"] = lambda: panel.settings.update({"SENS:CORR:GAIN2:STAT": "1"})
    bench.connect("it").configure_meter(CARRIER_HZ)
    assert panel.settings["SENS:CORR:GAIN2:STAT"] == "0"


def test_a_doubled_reply_is_no_reading_even_where_nothing_can_be_asked(bench, tmp_path):
    (tmp_path / "bare.toml").write_text('[bare]\nkind = "dc-meter"\ndata = "READ?"\nerrors = ""\n')
    panel = Panel("Acme,DMM,1,1", {"READ": "1.0\n2.0"})
    bench.serve("it", panel.answer, dialect="bare", dialect_file=tmp_path / "bare.toml", load_ohm=1)
    meter = bench.connect("it")
    meter.configure_dc()
    with pytest.raises(DeviceError, match="nothing asked for"):
        meter.read_dc()


def source_meter_panel(bench, model, **keys):
    """At 2.5 V, whatever it is set to. As the manuals say, it tells that only if it is made to measure it."""
    panel = Panel(f"KEITHLEY INSTRUMENTS,MODEL {model},1,1", {"*LANG": "SCPI", "ROUT:TERM": "FRON"})

    def reading():
        measures = "VOLT" in panel.settings["SENS:FUNC"] or panel.settings.get("SOUR:VOLT:READ:BACK") == "1"
        return f"{2.5 if measures else panel.settings['SOUR:VOLT:LEV']},-1e-4"

    panel.settings["READ"] = reading
    bench.serve("it", panel.answer, hold_v=1.8, **keys)
    return panel, bench.connect("it")


@pytest.mark.parametrize("model", [2400, 2450])
def test_a_source_meters_voltage_is_measured(bench, model):
    _, meter = source_meter_panel(bench, model)
    meter.configure_dc()
    with pytest.raises(DeviceError, match=r"is at 2\.5 V"):
        meter.read_dc()


@pytest.mark.parametrize("model", [2400, 2450])
def test_a_source_meter_left_on_its_rear_terminals_stays_off(bench, model):
    panel, meter = source_meter_panel(bench, model)
    panel.settings["ROUT:TERM"] = "REAR"
    with pytest.raises(LastingError, match=r'rear terminals.*setup = \["ROUT:TERM REAR"\]'):
        meter.configure_dc()
    assert "OUTP ON" not in panel.heard


def test_a_lab_can_choose_the_rear_terminals(bench):
    panel, meter = source_meter_panel(bench, 2400, setup=("ROUT:TERM REAR",))
    meter.configure_dc()
    assert (panel.settings["ROUT:TERM"], panel.settings["OUTP"]) == ("REAR", "1")


def switch_panel(bench, settings=(), **keys):
    panel = Panel("Acme,SW8,1,1", dict(settings))
    bench.serve("it", panel.answer, kind="switch", **keys)
    return panel, bench.connect("it")


@pytest.mark.parametrize(
    ("commands", "header", "right", "thrown"),
    [
        (["ROUT:CLOS (@2)"], "ROUT:CLOS", "1", "0"),
        (["ROUT:OPEN:ALL", "ROUT:CLOS (@101,203)"], "ROUT:CLOS", "1,1", "1,0"),
        (["STATE:SWITCH1 3;:STATE:SWITCH2 1"], "STATE:SWITCH2", "+1", "+4"),
        (["SETA=0", "SETB=1"], "SWPORT", "2", "3"),
        ([":SP4T:1:STATE:3"], "SP4T:1:STATE", "3", "0"),
    ],
)
def test_a_switch_that_was_thrown_is_not_confirmed(bench, caplog, commands, header, right, thrown):
    state = [right]
    panel, switch = switch_panel(bench, {header: lambda: state[0]})
    switch.send(commands)
    panel.heard.clear()
    switch.confirm()
    state[0] = thrown
    with pytest.raises(DeviceError, match="has been changed"):
        switch.confirm()
    assert all("?" in line for line in panel.heard)  # RF is on, so nothing may be switched
    assert not caplog.records


def test_a_switch_is_thrown_once_where_one_of_the_opened_channels_is_closed(bench):
    panel, switch = switch_panel(bench, {"ROUT:OPEN": lambda: "1,0,1", "ROUT:CLOS": lambda: "1"})
    switch.send(["ROUT:OPEN (@1:3)", "ROUT:CLOS (@2)"])
    assert panel.heard.count("ROUT:CLOS (@2)") == 1


def test_a_relay_that_does_not_close_is_a_fault(bench):
    _, switch = switch_panel(bench, {"ROUT:CLOS": lambda: "0"})
    with pytest.raises(DeviceError, match="has not switched"):
        switch.send(["ROUT:CLOS (@2)"])


def test_a_switch_that_cannot_be_asked_says_so_once(bench, caplog):
    _, switch = switch_panel(bench)
    for command in ("PATH1", "PATH2"):
        switch.send([command])
        switch.confirm()
    assert caplog.text.count("does not tell its state") == 1


def test_a_dialect_file_can_name_a_switchs_query(bench, caplog, tmp_path):
    (tmp_path / "mine.toml").write_text('[switch]\nwatched = ["WHERE?"]\n')
    panel, switch = switch_panel(bench, {"WHERE": "LEFT"}, dialect_file=tmp_path / "mine.toml")
    switch.send(["GOLEFT"])
    panel.settings["WHERE"] = "RIGHT"
    with pytest.raises(DeviceError, match="'RIGHT', not 'LEFT'"):
        switch.confirm()
    assert not caplog.records


def test_an_external_gain_that_a_preset_keeps_is_told_and_must_stay(bench, caplog):
    numbers = {"CORR:SA:GAIN": "20", "UNIT:POW": "DBM", "TRAC": ",".join(["-50"] * 101)}
    panel = Panel("Keysight Technologies,N9020B,1,1", numbers)
    bench.serve("it", panel.answer)
    analyser = bench.connect("it")
    analyser.configure_meter(CARRIER_HZ)
    assert "external gain of 20 dB" in caplog.text
    panel.settings["CORR:SA:GAIN"] = "0"
    analyser.configure_meter(2 * CARRIER_HZ)
    with pytest.raises(LastingError, match="by hand"):
        analyser.read()


def test_a_multimeter_on_its_rear_terminals_says_so(bench, caplog):
    bench.serve("it", Panel("Keysight Technologies,34461A,1,1", {"ROUT:TERM": "REAR"}).answer, load_ohm=1e3)
    bench.connect("it").configure_dc()
    assert "rear terminals" in caplog.text


@pytest.mark.parametrize(
    ("error", "advice"),
    [
        (ValueError("Please install PyUSB to use this resource type."), "a library that this Python lacks"),
        (OSError("[Errno 13] Permission denied: '/dev/ttyUSB0'"), "may not open it"),
        (OSError("could not open port 'COM3': PermissionError(13, 'Access is denied.')"), "Another program"),
    ],
)
def test_the_cable_is_not_blamed_for_what_this_computer_lacks(bench, monkeypatch, error, advice):
    def refuse(*_, **__):
        raise error

    monkeypatch.setattr("pyvisa.ResourceManager.open_resource", refuse)
    sensor_panel(bench)
    with pytest.raises(DeviceError, match=advice) as fault:
        bench.connect("it")
    assert "cable" not in str(fault.value)
