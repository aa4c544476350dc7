"""The ways in which a VISA instrument gives a wrong number with no error, many from public bug reports."""

import math
import socket
import time

import numpy as np
import pytest

from drivers.errors import DeviceError, SettingsError
from drivers.instruments.registry import open_instrument
from drivers.instruments.settings import InstrumentSettings
from drivers.instruments.visa.session import ScpiSession
from drivers.interfaces import SIMULATED_MARK
from drivers.twins.families.analysers import RigolDsa815, RigolRsa, SiglentSsa
from drivers.twins.server import LOOPBACK, Fault
from tests.support.instrument_bench import (
    CARRIER_HZ,
    LEVEL_DBM,
    PATIENT_S,
    STRONG,
    WEAK,
    expect_no_trigger,
    expect_silence,
    light,
    true_dbm,
    true_s21,
)

IDENTITY = b"Maker,Model,1,1.0\n"


def session_with(bench, replies, **keys):
    """A reply may be a function, to take its time."""

    def answer(line):
        reply = replies.get(line, IDENTITY if line == "*IDN?" else None)
        return reply() if callable(reply) else reply

    bench.serve("it", answer, **keys)
    session = ScpiSession("it", bench.settings["it"])
    bench.callback(session.close)
    session.synchronise()
    return session


def altered_meter(bench, family, *alter, **keys):
    bench.scene.emit("source", LEVEL_DBM, CARRIER_HZ)
    bench.serve_altered("meter", family, *alter, **keys)
    meter = bench.connect("meter")
    if meter.kind == "vna":
        light(meter)
    else:
        meter.configure_meter(CARRIER_HZ)
    return meter


@pytest.mark.parametrize("answers", [True, False])
def test_a_stalled_analyser_is_sent_no_abort_that_could_end_a_later_sweep(bench, monkeypatch, answers):
    meter, sent = bench.lit_meter("analyser", dialect="keysight-x", trigger=True), []
    meter.arm(0.01, 1e-4, triggered=True)
    if not answers:
        expect_silence(monkeypatch, "*IDN?")
        bench.servers["meter"].inject(Fault("mute", lasting_s=math.inf))
    write = meter._session.port.write
    monkeypatch.setattr(meter._session.port, "write", lambda *messages: (sent.extend(messages), write(*messages)))
    meter.close()
    assert ("ABOR" in sent) == answers


def test_a_late_reply_does_not_answer_the_next_query(bench):
    """pyvisa-py issue 376."""
    held = []
    session = session_with(
        bench,
        {"*IDN?": lambda: b"".join(held) + IDENTITY, "*OPC?": lambda: held.append(b"1\n"), "FETC?": b"-41.5\n"},
    )
    with pytest.raises(DeviceError, match=r"did not answer \*OPC\?"):
        session.ask("*OPC?", busy_s=0.05 - PATIENT_S)
    assert session.number("FETC?") == -41.5


def test_a_reply_cut_short_by_ctrl_c_does_not_answer_the_next_query(bench, monkeypatch):
    session = session_with(bench, {"A?": b"1\n", "B?": b"2\n"})

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("drivers.instruments.visa.port.VisaPort.read", interrupt)
        session.ask("A?")
    assert session.number("B?") == 2


def test_replies_left_by_a_crashed_script_are_thrown_away(bench):
    """QCoDeS issue 1672."""
    left = b'1\n-3.0E+01,-3.1E+01,-3.2E+01\nASC,8\n0,"No error"\n#14\n\n\n\n\n'
    session = session_with(bench, {"*IDN?": left + IDENTITY, "FETC?": b"-41.5\n"})
    assert session.identity == "Maker,Model,1,1.0"
    assert session.number("FETC?") == -41.5


def test_draining_an_instrument_that_never_stops_talking_ends(bench):
    """PyVISA issue 535."""
    with pytest.raises(DeviceError, match="makes no sense"):
        session_with(bench, {"*IDN?": b"1\n" * 2_000_000}, timeout_s=1)


@pytest.mark.parametrize("end", [b"\n", b"\r\n", b""])
def test_a_block_is_read_by_its_length_with_or_without_a_line_end(bench, end):
    """pyvisa-py issue 102 and PyVISA issue 348."""
    session = session_with(bench, {"TRAC?": b"#210-1.5,\n-2.5" + end, "FETC?": b"7\n"})
    assert session.numbers("TRAC?", session.ask("TRAC?")).tolist() == [-1.5, -2.5]
    assert session.number("FETC?") == 7


def test_sweeps_arrive_whole_at_full_size(bench, vna_bench):
    """PyVISA issue 207."""
    analyser = bench.lit_meter("analyser", bandwidth_hz=1e6)
    analyser.arm(0.1, 1e-6, triggered=False)
    assert len(analyser.fetch().power) == 20_001
    vna = vna_bench.open("vna", "vna", dialect="rs-znb", averages=1024, bandwidth_hz=1e5)
    light(vna)
    assert vna.read().s21 == pytest.approx(true_s21(STRONG), rel=0.002)


@pytest.mark.parametrize(("family", "twin"), [("siglent-ssa", SiglentSsa), ("rigol-dsa815", RigolDsa815)])
def test_an_opc_that_does_not_wait_gives_no_old_trace(bench, monkeypatch, family, twin):
    """LibreVNA issue 78. These twins also take far longer to start than the driver expects."""
    monkeypatch.setattr(twin, "arming_s", 0.2)
    meter = bench.lit_meter("analyser", dialect=family)
    for codes in (STRONG, WEAK):
        bench.show(codes)
        assert meter.read().level_db == pytest.approx(true_dbm(codes), abs=0.05)


@pytest.mark.parametrize("value", [b"9.91E37", b"9.9E+37", b"-9.9E37", b"9.90999953E+37", b"NAN", b"inf"])
@pytest.mark.parametrize(
    ("family", "query"), [("keysight-x", "TRAC?"), ("keysight-u2000", "FETC?"), ("keysight-pna", "CALC1:DATA?")]
)
def test_not_a_number_is_no_reading(bench, family, query, value):
    def alter(line, reply):
        return b",".join([*reply.split(b",")[:-1], value]) if line.startswith(query) else reply

    with pytest.raises(DeviceError, match="no valid value"):
        altered_meter(bench, family, alter).read()


def test_a_trace_with_points_missing_is_no_reading(bench):
    meter = altered_meter(bench, "rs-fs", lambda line, reply: reply.split(b",", 1)[1] if "TRAC? " in line else reply)
    with pytest.raises(DeviceError, match="100 of 101"):
        meter.read()


def test_a_binary_trace_is_no_reading(bench):
    with pytest.raises(DeviceError, match="makes no sense"):
        altered_meter(bench, "keysight-x", setup=("FORM REAL,32",)).read()


def test_an_analyser_in_watts_is_refused(bench):
    with pytest.raises(DeviceError, match="unit as 'W'"):
        altered_meter(bench, "keysight-x", setup=("UNIT:POW W",))


@pytest.mark.parametrize("unit", ["W", "DBM"])
def test_a_sensors_unit_is_asked_for(bench, unit):
    meter = altered_meter(bench, "rs-nrp", setup=(f"UNIT:POW {unit}",))
    assert meter.read().level_db == pytest.approx(true_dbm(STRONG), abs=0.2)


def test_negative_watts_read_as_the_noise_that_they_are(bench):
    meter = altered_meter(bench, "rs-nrp", lambda line, reply: b"-1e-10,0,0" if line == "FETC?" else reply)
    assert meter.read().level_db == pytest.approx(-70)


def test_a_slow_answer_to_an_optional_query_still_counts(bench):
    session = session_with(bench, {"SYST:ERR?": lambda: time.sleep(0.6) or b"0\n"}, timeout_s=5)
    assert session.answers("SYST:ERR?")


@pytest.mark.parametrize(("kind", "command"), [("analyser", "FREQ:CENT 1e9"), ("power-sensor", "FREQ 1e9")])
def test_a_meter_retuned_by_hand_gives_no_reading(bench, kind, command):
    meter = bench.lit_meter(kind)
    bench.front_panel("meter", command)
    with pytest.raises(DeviceError, match="instead of 915000000 Hz"):
        meter.read()


def test_a_rejected_setting_is_named(bench):
    with pytest.raises(DeviceError, match=r"'meter' at TCPIP.*-222.*after POW:ATT 99"):
        bench.lit_meter("analyser", attenuation_db=99)


def test_nothing_listening_is_a_device_error():
    with socket.socket() as unused:
        unused.bind((LOOPBACK, 0))
        resource = f"TCPIP::{LOOPBACK}::{unused.getsockname()[1]}::SOCKET"
        with pytest.raises(DeviceError, match=f"'sa' at {resource} cannot be reached"):
            open_instrument("sa", InstrumentSettings(resource=resource))


def test_a_missing_backend_is_named(bench):
    bench.start("it", "analyser")
    with pytest.raises(SettingsError, match="backend '@nonesuch' cannot be loaded"):
        bench.connect("it", backend="@nonesuch")


@pytest.mark.parametrize("latency_s", [None, 0.01])
def test_a_missed_trigger_does_not_leave_an_fsv_blocked(bench, latency_s):
    meter = bench.lit_meter("analyser", dialect="rs-fs", trigger=True, latency_s=latency_s)
    meter.arm(0.01, 1e-4, triggered=True)
    expect_no_trigger(meter)
    with pytest.raises(DeviceError, match="saw no trigger"):
        meter.fetch()
    meter.close()
    meter = bench.connect("meter", timeout_s=PATIENT_S)
    meter.configure_meter(CARRIER_HZ)
    assert meter.read().level_db == pytest.approx(true_dbm(STRONG), abs=0.05)


def test_a_dsa800_is_asked_whether_it_is_armed(bench, monkeypatch):
    monkeypatch.setattr(RigolDsa815, "arming_s", 0.6)
    meter = bench.lit_meter("analyser", dialect="rigol-dsa815", trigger=True)
    meter.arm(0.01, 1e-4, triggered=True)
    bench.scene.trigger(time.perf_counter())
    assert meter.confirms_arming
    assert 10 * np.log10(meter.fetch().power.mean()) == pytest.approx(true_dbm(STRONG), abs=0.05)


def test_a_dsa800_whose_firmware_cannot_say_so_is_waited_for(bench, monkeypatch, caplog):
    expect_silence(monkeypatch, "TRIG:SEQ:EXT:READY?")
    meter = altered_meter(bench, "rigol-dsa815", lambda line, reply: b"" if "READY" in line else reply)
    assert not meter.confirms_arming and "does not answer TRIG:SEQ:EXT:READY?" in caplog.text


def as_real(line, reply):
    return reply.replace(SIMULATED_MARK.encode(), b"A1234")


def test_a_real_rigol_on_a_raw_socket_is_advised_to_use_vxi_11(bench, caplog):
    altered_meter(bench, "rigol-dsa815", as_real)
    assert "TCPIP::HOST::INSTR" in caplog.text


def test_an_rsa_that_is_set_up_while_it_changes_mode_gives_no_reading(bench, monkeypatch, tmp_path):
    """The control for the dialect's wait, with which the same twin reads right."""
    monkeypatch.setattr(RigolRsa, "mode_change_s", math.inf)
    (tmp_path / "hasty.toml").write_text("[rigol-rsa]\nprepare_s = 0")
    with pytest.raises(DeviceError, match="zero span is needed"):
        altered_meter(bench, "rigol-rsa", dialect_file=tmp_path / "hasty.toml")


def test_a_real_rsa_is_told_that_its_dialect_is_doubtful(bench, monkeypatch, tmp_path, caplog):
    monkeypatch.setattr(RigolRsa, "mode_change_s", 0)
    (tmp_path / "hasty.toml").write_text("[rigol-rsa]\nprepare_s = 0\npause_s = 0")
    altered_meter(bench, "rigol-rsa", as_real, dialect_file=tmp_path / "hasty.toml")
    assert "this dialect is doubtful" in caplog.text


def queue_after_each_trace(bench, entries):
    """An X-Series analyser whose error queue gets these entries with each trace."""
    queue = []

    def alter(line, reply):
        if line.startswith("TRAC?"):
            queue.extend(entries)
        return queue.pop(0) if line == "SYST:ERR?" and queue else reply

    return altered_meter(bench, "keysight-x", alter)


def test_an_x_series_condition_is_a_warning_given_once(bench, caplog):
    meter = queue_after_each_trace(bench, [b'+64,"Align Now, All required"', b'+1064,"Align Now, All required"'])
    for _ in range(2):
        assert meter.read().level_db == pytest.approx(true_dbm(STRONG), abs=0.05)
    assert caplog.text.count("+64,") == 1


@pytest.mark.parametrize("entry", [b'+301,"Input Overload;ADC over range"', b'-221,"Settings conflict"'])
def test_an_x_series_overload_or_error_is_no_reading(bench, entry):
    with pytest.raises(DeviceError, match="after a sweep"):
        queue_after_each_trace(bench, [entry]).read()


def test_an_nrp_z_has_no_unit_to_choose(bench):
    with pytest.raises(SettingsError, match="takes every reading for W"):
        altered_meter(bench, "rs-nrp-z", setup=("-UNIT:POW DBM",))
