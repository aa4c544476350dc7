"""Finding and holding a port, and the ways in which serial devices are known to misbehave."""

import contextlib
import errno
import re
import socket
import time
from types import SimpleNamespace

import numpy as np
import pytest
import serial
from serial import rfc2217

from drivers.boards.port import Port, _ComPort
from drivers.boards.registry import open_board
from drivers.boards.settings import BoardSettings, PortSettings
from drivers.errors import DeviceError, SettingsError
from drivers.interfaces import SurfaceLayout
from drivers.twins.opensourceris import PanelFirmware
from drivers.twins.server import TwinServer
from firmware_bridge.chips import CHIPS
from firmware_bridge.model import DeviceModel
from tests.support.board_bench import serial_device
from tests.support.bridge_rig import PinLog

LAYOUT = SurfaceLayout(16, 16, 1)
DRIVERS = ["bridge", "opensourceris"]


@pytest.fixture(autouse=True)
def no_bootloader(monkeypatch):
    monkeypatch.setattr("firmware_bridge.client._BOOT_S", 0)


def genuine(driver):
    """A device's `answer`, and the list of its latches."""
    if driver == "bridge":
        pins = PinLog()
        model = DeviceModel(CHIPS["atmega328p"], pins)
        return lambda data: model.receive(data, time.perf_counter()), pins.latches
    latches, replies = [], []
    panel = PanelFirmware(lambda *latch: latches.append(latch), lambda _, reply: replies.append(reply))
    seconds = iter(range(10**9))

    def answer(data):
        replies.clear()
        panel.receive(data, next(seconds))
        return b"".join(replies)

    return answer, latches


def opened(driver, timeout_s=0.1, **connection):
    return contextlib.closing(open_board(BoardSettings(driver=driver, timeout_s=timeout_s, **connection), LAYOUT))


def plug_in(monkeypatch, **serial_numbers):
    """As Windows lists FTDI chips, with no product name."""
    ports = [SimpleNamespace(device=name, serial_number=number, vid=0x0403) for name, number in serial_numbers.items()]
    monkeypatch.setattr("serial.tools.list_ports.comports", lambda: ports)


@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize("kind", ["mute", "echo", "endless line", "binary", "the other board", "half replies"])
def test_a_wrong_device_is_named_within_its_timeouts(driver, kind):
    rng, own = np.random.default_rng(0), genuine(driver)[0]
    answer = {
        "mute": lambda data: b"",
        "echo": lambda data: data,
        "endless line": lambda data: b"x",
        "binary": lambda data: rng.bytes(20),
        "the other board": genuine(DRIVERS[driver == "bridge"])[0],
        "half replies": lambda data: own(data)[:-3],
    }[kind]
    with serial_device(answer) as port:
        started_s = time.perf_counter()
        with pytest.raises(DeviceError, match=f"Board on {port}: .*Check .*(irsctl firmware|an OpenSourceRIS)"):
            opened(driver, port=port)
        assert time.perf_counter() - started_s < 10
        Port(PortSettings(port=port), 115_200, 1).close()  # it was released


@pytest.mark.parametrize("driver", DRIVERS)
def test_stale_rubbish_after_opening_and_replies_in_pieces_do_no_harm(driver):
    answer, latches = genuine(driver)
    pending = bytearray()
    stale = iter([b"\xff\xfe\x00#OK\n\x80 half a li"])

    def dribble(data):
        if data:
            pending.extend(next(stale, b"") + answer(data))
        piece, pending[:] = bytes(pending[:3]), pending[3:]
        return piece

    with serial_device(dribble) as port, opened(driver, timeout_s=1, port=port) as board:
        board.set_pattern(np.ones(256, int))
        assert len(latches) == 1


@pytest.mark.parametrize("driver", DRIVERS)
def test_an_absent_port_lists_those_that_are_there(driver, tmp_path, monkeypatch):
    plug_in(monkeypatch, COM7="D3012345")
    with pytest.raises(DeviceError, match=r"ttyUSB9 cannot be opened .*COM7 \(usb_serial D3012345\)"):
        opened(driver, port=str(tmp_path / "ttyUSB9"))
    with pytest.raises(SettingsError, match=r"needs a port or a usb_serial.*COM7"):
        opened(driver)


def test_an_address_with_no_server_and_a_file_that_is_no_port(tmp_path):
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        url = f"socket://127.0.0.1:{reserved.getsockname()[1]}"
        with pytest.raises(DeviceError, match=f"{url} cannot be opened.*server is running"):
            opened("bridge", port=url)
    (tmp_path / "notes").write_text("mine")
    with pytest.raises(DeviceError, match="notes cannot be opened"):
        opened("bridge", port=str(tmp_path / "notes"))
    assert (tmp_path / "notes").read_text() == "mine"


@pytest.mark.parametrize("port", ["socket://127.0.0.1", "socket://127.0.0.1:port", "pigeon://loft"])
def test_a_malformed_url_is_bad_input(port):
    with pytest.raises(SettingsError, match=re.escape(port)):
        opened("bridge", port=port)


@pytest.mark.parametrize(
    ("error", "advice"),
    [
        (serial.SerialException(errno.EACCES, "could not open port"), "dialout group"),
        (serial.SerialException("could not open port 'COM5': PermissionError(13, 'Access is denied.')"), "in use"),
        (serial.SerialException("could not open port 'COM5': FileNotFoundError(2, 'File not found.')"), "no such port"),
    ],
)
def test_a_refusal_by_the_system_is_explained(error, advice, monkeypatch, tmp_path):
    def refuse(self):
        raise error

    monkeypatch.setattr(serial.Serial, "open", refuse)
    with pytest.raises(DeviceError, match=advice):
        opened("bridge", port=str(tmp_path / "tty"))


def test_a_com_port_takes_a_read_that_timed_out_for_silence_and_no_other_failure(monkeypatch):
    def fail(self, size):
        raise serial.SerialException(f"GetOverlappedResult failed (OSError(22, '', None, {windows_error}))")

    monkeypatch.setattr(serial.Serial, "read", fail)
    windows_error = 1460
    assert _ComPort().read(1) == b""
    windows_error = 31
    with pytest.raises(serial.SerialException):
        _ComPort().read(1)


@pytest.mark.parametrize(("asked", "listed"), [("D301", "D301"), ("d301", "D301A"), ("D301A", "D301")])
def test_a_usb_serial_number_finds_the_port_wherever_it_is(asked, listed, monkeypatch, tmp_path):
    with serial_device(lambda data: b"") as port:
        plug_in(monkeypatch, **{str(tmp_path / "other"): "D30", str(tmp_path / "clone"): None, port: listed})
        with contextlib.closing(Port(PortSettings(usb_serial=asked), 115_200, 1)) as found:
            assert found.name == port


def test_a_usb_serial_number_that_is_absent_or_shared(monkeypatch):
    plug_in(monkeypatch, COM3="0001", COM4="0001")
    with pytest.raises(DeviceError, match="COM3 and COM4 share"):
        opened("bridge", usb_serial="0001")
    plug_in(monkeypatch)
    with pytest.raises(DeviceError, match=r"serial number 0002.*check the cable"):
        opened("bridge", usb_serial="0002")


def test_a_port_is_held_under_all_its_names_and_against_other_programs(tmp_path):
    with serial_device(lambda data: b"") as port:
        (alias := tmp_path / "by-id").symlink_to(port)
        with contextlib.closing(Port(PortSettings(port=port), 115_200, 1)):
            with pytest.raises(DeviceError, match="by-id is in use"):
                opened("bridge", port=str(alias))
            with pytest.raises(serial.SerialException, match="lock"):
                serial.Serial(port, exclusive=True)
        with serial.Serial(port, exclusive=True), pytest.raises(DeviceError, match="close the serial monitor"):
            opened("bridge", port=port)


@pytest.mark.filterwarnings("ignore::DeprecationWarning:serial.rfc2217")
def test_a_bridge_behind_an_rfc2217_server():
    answer, latches = genuine("bridge")

    def serve(wire):
        server = rfc2217.PortManager(serial.serial_for_url("loop://"), SimpleNamespace(write=wire.send))
        while True:
            wire.send(b"".join(server.escape(answer(b"".join(server.filter(wire.receive()))))))

    with (
        contextlib.closing(TwinServer(serve)) as server,
        opened("bridge", timeout_s=1, port=f"rfc2217://127.0.0.1:{server.port}") as board,
    ):
        board.set_pattern(np.ones(256, int))
    assert [bursts for _, bursts in latches] == [[b"\xff" * 32]]


def test_low_latency_is_asked_for_and_rts_stays_asserted(monkeypatch):
    asked = []
    monkeypatch.setattr(serial.Serial, "set_low_latency_mode", lambda self, on: asked.append(on), raising=False)
    with serial_device(lambda data: b"") as name, contextlib.closing(Port(PortSettings(port=name), 115_200, 1)) as port:
        assert (asked, port.line.rts, port.line.rtscts) == ([True], True, False)
