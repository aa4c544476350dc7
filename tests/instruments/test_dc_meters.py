"""Multimeters and source meters against a planted rectifier, and their twins against PyMeasure's clients."""

import contextlib
import math

import pytest

from drivers.errors import DeviceError, LastingError, SettingsError
from drivers.instruments.registry import check_together, make_instrument_safe, may_do_harm
from drivers.instruments.settings import InstrumentSettings
from drivers.interfaces import DcMeter, Hazard
from drivers.twins.server import Fault
from tests.support.instrument_bench import CARRIER_HZ, LEVEL_DBM, STRONG, WEAK, InstrumentBench, true_dbm
from tests.support.needs import module

MULTIMETERS = ["keysight-3446x", "hp-34401a", "keithley-2000", "keithley-dmm6500", "rigol-dm3058", "siglent-sdm"]
SOURCE_METERS = ["keithley-2400", "keithley-2450"]
SENT_DBM = 40.0
LOAD_OHM, HOLD_V = 2000.0, 1.8
QUICK = {"nplc": 0.2, "settle_s": 0}


def true_w(codes):
    """The scene's rectifier gives half of what it gets."""
    return 10 ** ((true_dbm(codes) - LEVEL_DBM + SENT_DBM) / 10) / 1e3 / 2


@pytest.fixture
def bench():
    with InstrumentBench(reading_noise_db=0) as bench:
        bench.scene.emit("source", SENT_DBM, CARRIER_HZ)
        yield bench


def multimeter(bench, **keys):
    meter = bench.open("dc", "dc-meter", **QUICK | {"load_ohm": LOAD_OHM} | keys)
    meter.configure_dc()
    return meter


def source_meter(bench, **keys):
    meter = bench.open("dc", "source-meter", **QUICK | {"hold_v": HOLD_V} | keys)
    meter.configure_dc()
    return meter


def is_on(bench):
    return bench.front_panel("dc", "OUTP?") == b"1\n"


@pytest.mark.parametrize("family", MULTIMETERS + SOURCE_METERS)
def test_a_reading_is_the_power_of_the_pattern_that_is_showing(bench, family, caplog):
    meter = (multimeter if family in MULTIMETERS else source_meter)(bench, dialect=family, averages=2)
    for codes in (WEAK, STRONG, WEAK):
        bench.show(codes)
        reading = meter.read_dc()
        assert reading.power_w == pytest.approx(true_w(codes), rel=1e-5)
        assert reading.voltage_v * reading.current_a == pytest.approx(reading.power_w)
        voltage_v = math.sqrt(true_w(codes) * LOAD_OHM) if family in MULTIMETERS else HOLD_V
        assert reading.voltage_v == pytest.approx(voltage_v, rel=1e-5)
    assert isinstance(meter, DcMeter) and isinstance(meter, Hazard) == (family in SOURCE_METERS)
    assert not caplog.text


@pytest.mark.parametrize("family", MULTIMETERS)
def test_an_overload_is_no_reading(bench, family):
    with pytest.raises(LastingError, match=r"overloaded at range_v = 0\.1"):
        multimeter(bench, dialect=family, range_v=0.1).read_dc()


@pytest.mark.parametrize("family", MULTIMETERS)
def test_ohms_are_not_taken_for_volts(bench, family):
    meter = multimeter(bench, dialect=family)
    bench.front_panel("dc", ":FUNC:RES" if family == "rigol-dm3058" else 'FUNC "RES"')
    with pytest.raises(DeviceError, match="not DC volts"):
        meter.read_dc()


def test_a_meter_in_its_script_language_is_told_to_change_it(bench):
    meter = bench.open("dc", "source-meter", hold_v=HOLD_V)
    bench.front_panel("dc", "*LANG TSP")
    with pytest.raises(LastingError, match="command set 'TSP'"):
        meter.configure_dc()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"kind": "dc-meter"}, "needs load_ohm"),
        ({"kind": "source-meter"}, "needs hold_v"),
        ({"dialect": "keithley-2450", "hold_v": 5.1}, "above max_voltage_v = 5"),
        ({"kind": "analyser", "load_ohm": 50}, "load_ohm belongs to kind 'dc-meter'"),
        ({"kind": "dc-meter", "load_ohm": 50, "hold_v": 1}, "hold_v belongs to kind 'source-meter'"),
    ],
)
def test_a_table_must_say_what_the_dc_side_is(keys, message):
    with pytest.raises(SettingsError, match=rf"\[instruments\.dc\].*{message}"):
        check_together({"dc": InstrumentSettings(**keys)})


def test_a_voltage_above_the_cap_never_reaches_the_wire(bench):
    meter = bench.open("dc", "source-meter", hold_v=12)
    messages = bench.servers["dc"].messages
    with pytest.raises(SettingsError, match="above max_voltage_v"):
        meter.configure_dc()
    assert bench.servers["dc"].messages == messages


@pytest.mark.parametrize(
    ("query", "reply", "message"), [("ILIM?", b"0.1", "above max_current_a"), ("LEV?", b"18", "18 V")]
)
def test_a_source_meter_that_sets_more_than_it_was_asked_stays_off(bench, query, reply, message):
    heard = bench.serve_altered(
        "dc", "keithley-2450", lambda line, true: reply if query in line else true, hold_v=HOLD_V
    )
    with pytest.raises(DeviceError, match=message):
        bench.connect("dc").configure_dc()
    assert "OUTP ON" not in heard


@pytest.mark.parametrize("family", SOURCE_METERS)
def test_a_source_meter_at_its_current_limit_gives_no_reading(bench, family):
    with pytest.raises(LastingError, match=r"at its current limit, 0\.0001 A"):
        source_meter(bench, dialect=family, max_current_a=1e-4).read_dc()


@pytest.mark.parametrize(("family", "query"), [("keithley-2400", "OUTP:SMOD?"), ("keithley-2450", "OUTP:VOLT:SMOD?")])
def test_safe_leaves_a_source_meter_open_circuit_with_no_set_up(bench, family, query):
    """Its preset "off" is 0 V, which would drain the capacitor."""
    bench.start("dc", "source-meter", dialect=family)
    bench.front_panel("dc", "OUTP ON")
    assert may_do_harm(bench.settings["dc"])
    assert make_instrument_safe("dc", bench.settings["dc"]) == "source-meter"
    assert bench.front_panel("dc", "OUTP?", query) == b"0\nHIMP\n"


def test_a_source_meter_goes_off_over_a_new_connection(bench):
    meter = source_meter(bench)
    assert is_on(bench)
    bench.servers["dc"].inject(Fault("hang-up"))
    meter.make_safe()
    assert not is_on(bench)


@pytest.mark.parametrize(("command", "message"), [("OUTP OFF", "switched its output off"), ("SOUR:VOLT 3", "at 3 V")])
def test_a_hand_on_the_source_meter_gives_no_reading(bench, command, message):
    meter = source_meter(bench, dialect="keithley-2400")
    bench.front_panel("dc", command)
    with pytest.raises(DeviceError, match=message):
        meter.read_dc()


@contextlib.contextmanager
def pymeasure_client(bench, client, kind, **keys):
    """Afterwards, the twin must have rejected nothing."""
    vendor = module("pymeasure.instruments." + ("hp" if client.startswith("HP") else "keithley"))
    bench.start("dc", kind, **keys)
    meter = getattr(vendor, client)(
        bench.settings["dc"].resource, visa_library="@py", read_termination="\n", timeout=20_000
    )
    with contextlib.closing(meter.adapter):
        yield meter
    assert int(bench.front_panel("dc", "SYST:ERR?").split(b",")[0]) == 0


@pytest.mark.filterwarnings("ignore::FutureWarning")
class TestPyMeasureReadsTheTwins:
    @pytest.mark.parametrize(
        ("family", "client"), [("keithley-2000", "Keithley2000"), ("keithley-dmm6500", "KeithleyDMM6500")]
    )
    def test_keithley_multimeters(self, bench, family, client):
        with pymeasure_client(bench, client, "dc-meter", dialect=family, load_ohm=LOAD_OHM) as meter:
            meter.measure_voltage(max_voltage=5)
            meter.voltage_nplc = 0.1
            assert (meter.mode, meter.voltage_range) == ("voltage", 10)
            assert meter.voltage**2 / LOAD_OHM == pytest.approx(true_w(STRONG), rel=1e-5)

    @pytest.mark.parametrize("family", ["keysight-3446x", "hp-34401a"])
    def test_keysight_multimeters(self, bench, family):
        with pymeasure_client(bench, "HP34401A", "dc-meter", dialect=family, load_ohm=LOAD_OHM) as meter:
            if family == "hp-34401a":
                meter.remote_control_enabled = True
            meter.function_, meter.range_, meter.nplc = "DCV", 10, 0.2
            assert meter.reading**2 / LOAD_OHM == pytest.approx(true_w(STRONG), rel=1e-5)

    def test_2400(self, bench):
        with pymeasure_client(bench, "Keithley2400", "source-meter", dialect="keithley-2400") as meter:
            meter.source_mode, meter.output_off_state = "voltage", "disconnected"
            meter.compliance_current, meter.current_range, meter.current_nplc = 0.01, 0.01, 0.1
            meter.source_voltage, meter.source_enabled = HOLD_V, True
            assert -meter.current * HOLD_V == pytest.approx(true_w(STRONG), rel=1e-5)

    def test_2450(self, bench):
        with pymeasure_client(bench, "Keithley2450", "source-meter", dialect="keithley-2450") as meter:
            meter.apply_voltage(compliance_current=0.01)
            meter.measure_current(nplc=0.1, current=0.01, auto_range=False)
            meter.source_voltage, meter.voltage_output_off_state = HOLD_V, "HIMP"
            meter.enable_source()
            assert -meter.current * HOLD_V == pytest.approx(true_w(STRONG), rel=1e-5)
