"""Serial settings, line ends, and the forms in which firmware gives its replies."""

import contextlib
import os
import re
import select
import threading

import pytest
from pydantic import ValidationError

from drivers.errors import DeviceError, SettingsError
from drivers.instruments.registry import check_instrument, open_instrument
from drivers.instruments.settings import InstrumentSettings
from drivers.instruments.visa.session import ScpiSession
from drivers.twins.families.generators import RohdeSmb
from tests.support import needs
from tests.support.instrument_bench import CARRIER_HZ, LEVEL_DBM, PATIENT_S, STRONG, true_dbm


@contextlib.contextmanager
def serial_generator(bench, takes=b"\n", frame=lambda line, reply: reply and reply + b"\n"):
    """A generator on a pseudo-terminal, whose commands end in `takes`. Yields its resource and its terminal."""
    needs.pseudo_terminal()
    near, far = os.openpty()
    twin, ended = RohdeSmb("source", bench.scene), threading.Event()

    def serve():
        unread = b""
        while not ended.is_set():
            if select.select([near], [], [], 0.02)[0]:
                *lines, unread = (unread + os.read(near, 4096)).split(takes)
                for line in lines:
                    os.write(near, frame(line, b";".join(twin.interpret(line.decode()))))

    thread = threading.Thread(target=serve)
    thread.start()
    try:
        yield f"ASRL{os.ttyname(far)}::INSTR", far
    finally:
        ended.set()
        thread.join()
        os.close(near)
        os.close(far)


def switch_on(bench, resource, **keys):
    settings = InstrumentSettings(**{"resource": resource, "timeout_s": PATIENT_S} | keys)
    source = bench.enter_context(contextlib.closing(open_instrument("source", settings)))
    source.configure_source(CARRIER_HZ, LEVEL_DBM)
    source.set_output(True)
    assert bench.level_dbm() == pytest.approx(true_dbm(STRONG))


def test_the_serial_keys_reach_the_port(bench):
    with serial_generator(bench) as (resource, terminal):
        import termios

        switch_on(bench, resource, baud=115200, framing="8n2", flow_control="xon_xoff")
        input_flags, _, control_flags, _, _, speed, _ = termios.tcgetattr(terminal)
    assert speed == termios.B115200 and control_flags & termios.CSTOPB and input_flags & termios.IXON


@pytest.mark.parametrize(
    ("takes", "gives", "keys"),
    [
        (b"\n", b"\r", {}),
        (b"\n", b"\r\n", {}),
        (b"\n", b"\n\r", {}),
        (b"\r", b"\r", {"write_termination": "\r", "read_termination": "CR"}),
        (b"\r\n", b"\r\n", {"write_termination": r"\r\n", "read_termination": "\r\n"}),
    ],
)
def test_line_ends_are_stated_or_learnt(bench, takes, gives, keys):
    with serial_generator(bench, takes, lambda line, reply: reply and reply + gives) as (resource, _):
        switch_on(bench, resource, **keys)


FRAMES = {
    "echo": lambda line, reply: line + b"\r\n" + (reply and reply + b"\r\n"),
    "prompt": lambda line, reply: (reply and reply + b"\r\n") + b"SCPI> ",
    "acknowledgement": lambda line, reply: (reply or b"OK") + b"\n",
    "blank lines and NULs": lambda line, reply: reply and b"\n\0" + reply + b" \n",
    "handshake": lambda line, reply: b"\x13\x11" + (reply and reply + b"\n"),
    "header": lambda line, reply: reply and re.sub(rb"\*.*", b"", line[:-1] + b" ") + reply + b"\n",
}


@pytest.mark.parametrize("frame", FRAMES)
def test_what_firmware_puts_round_a_reply_is_dropped(bench, frame):
    with serial_generator(bench, frame=FRAMES[frame]) as (resource, _):
        switch_on(bench, resource)


def test_silence_on_a_serial_line_names_its_settings(bench):
    with serial_generator(bench, takes=b"\r") as (resource, _), pytest.raises(DeviceError) as error:
        switch_on(bench, resource, baud=19200, timeout_s=0.1)
    assert 'baud = 19200, framing = "8N1", write_termination = "\\n"' in str(error.value)


@pytest.mark.parametrize("keys", [{"framing": "8X1"}, {"read_termination": ";"}, {"baud": 0}, {"flow_control": "yes"}])
def test_a_serial_key_with_a_wrong_value_is_refused(keys):
    with pytest.raises(ValidationError, match=next(iter(keys))):
        InstrumentSettings(**keys)


def test_a_baud_rate_for_a_socket_is_refused():
    with pytest.raises(SettingsError, match="baud applies only to a serial"):
        check_instrument("it", InstrumentSettings(resource="TCPIP::127.0.0.1::5025::SOCKET", baud=9600))


def answering(bench, reply):
    bench.serve("it", lambda line: b"Maker,Model,1,2\n" if line == "*IDN?" else reply + b"\n")
    return bench.enter_context(contextlib.closing(ScpiSession("it", bench.settings["it"])))


@pytest.mark.parametrize(
    ("reply", "unit", "value"),
    [
        (b"+9.15000000000E+008", "HZ", 915e6),
        (b"915000000.000Hz", "HZ", 915e6),
        (b"915 MHz", "HZ", 915e6),
        (b":SOURCE:FREQUENCY 0.915GHZ;", "HZ", 915e6),
        (b'"-10.00 dBm"', "DBM", -10),
        (b"- 10.00", "DBM", -10),
        (b"5 ms", "S", 0.005),
        (b"1.5E-06,0.0,0.0", "W", 1.5e-6),
        (b"+1.23400000E+00VDC,+0.120SECS,+00012RDNG#", "V", 1.234),
        (b"#9000000012 1.50000e+00", "V", 1.5),
    ],
)
def test_a_number_is_read_in_any_of_its_forms(bench, reply, unit, value):
    assert answering(bench, reply).number("SOUR:FREQ?", unit) == pytest.approx(value)


@pytest.mark.parametrize("reply", [b"97 dBuV", b"0.1 mW", b"-10,5", b"ERROR", b"1_0", b"-10 -20"])
def test_a_number_in_another_unit_or_in_doubt_is_refused(bench, reply):
    with pytest.raises(DeviceError, match="makes no sense"):
        answering(bench, reply).number("POW?", "DBM")


@pytest.mark.parametrize(
    ("reply", "on"), [(b"ON", True), (b"+1", True), (b"1.0E+00", True), (b"off", False), (b"+0", False)]
)
def test_a_switch_is_read_in_any_of_its_forms(bench, reply, on):
    assert answering(bench, reply).is_on("OUTP?") is on


@pytest.mark.parametrize(
    "reply", [b"0", b'+0,"No error"', b"No Error", b"0 No error", b'0,"No error;0;0 0"', b'"0,OK"']
)
def test_an_empty_error_queue_is_read_in_any_of_its_forms(bench, reply):
    session = answering(bench, reply)
    session.error_query = "SYST:ERR?"
    assert session.errors() == ""
