"""The rotctld driver against Hamlib's own server with its dummy rotator, and the twin against the same server."""

import contextlib
import socket
import subprocess
import time

import pytest

from drivers.errors import DeviceError, SettingsError
from drivers.positioners import PositionerSettings
from drivers.positioners.registry import open_positioner
from drivers.twins.positioners import RotctldTwin
from drivers.twins.server import Fault, TwinServer
from tests.support import needs
from tests.support.board_bench import MovedScene, eventually


def ask(port, command):
    with socket.create_connection(("127.0.0.1", port), 30) as connection:
        connection.sendall(command.encode() + b"\n")
        reply = b""
        while b"RPRT" not in reply or not reply.endswith(b"\n"):
            reply += connection.recv(4096)
    return reply.decode()


def listening(port):
    with contextlib.suppress(OSError):
        return ask(port, "+_")


def connected(port, **keys):
    settings = PositionerSettings(driver="rotctld", resource=f"127.0.0.1:{port}", **{"timeout_s": 30} | keys)
    return contextlib.closing(open_positioner("table", settings))


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as placeholder:
        return placeholder.getsockname()[1]


@pytest.fixture
def rotctld():
    """The port of a rotator that turns at 6° a second."""
    port = free_port()
    with subprocess.Popen([needs.program("rotctld"), "-m", "1", "-T", "127.0.0.1", "-t", str(port)]) as server:
        try:
            eventually(lambda: listening(port))
            yield port
        finally:
            server.kill()


@pytest.fixture
def twin():
    with contextlib.closing(RotctldTwin({"azimuth_deg": (-180, 450), "elevation_deg": (0, 90)}, MovedScene())) as twin:
        yield twin


def test_a_move_returns_when_the_rotator_has_arrived_and_leaves_the_other_axis(rotctld):
    with connected(rotctld) as table:
        assert table.identity == "rotctld, Dummy rotator"
        assert table.move_to({"elevation_deg": 1.5}) == {"azimuth_deg": 0, "elevation_deg": 1.5}
        assert table.move_to({"azimuth_deg": -3}) == {"azimuth_deg": -3, "elevation_deg": 1.5}
        assert "Azimuth: -3.00\nElevation: 1.50\n" in ask(rotctld, "+p")


def test_the_limits_are_the_rotators_own_within_the_lab_files(rotctld):
    with connected(rotctld, limits={"azimuth_deg": (-400, 60)}) as table:
        assert table.limits == {"azimuth_deg": (-180, 60), "elevation_deg": (0, 90)}
        for position, message in [
            ({"azimuth_deg": 61}, "outside its limits, -180 to 60"),
            ({"azimuth_deg": 1, "elevation_deg": -1}, "elevation_deg = -1 is outside"),
            ({"azimuth_deg": float("nan")}, "finite number"),  # which rotctld would accept
            ({"azimuth_deg": "10,5"}, "finite number"),
            ({"x_m": 1}, "no axis x_m"),
        ]:
            with pytest.raises(SettingsError, match=message):
                table.move_to(position)
        assert table.position() == {"azimuth_deg": 0, "elevation_deg": 0}
    with pytest.raises(SettingsError, match="can only go from 0 to 90"):
        connected(rotctld, limits={"elevation_deg": (-20, -10)})


@pytest.mark.parametrize("ending", [KeyboardInterrupt, DeviceError])
def test_a_move_that_is_cut_short_is_stopped(rotctld, monkeypatch, ending):
    def interrupt(_):
        raise KeyboardInterrupt

    with connected(rotctld, move_timeout_s=0.1) as table, monkeypatch.context() as patch, pytest.raises(ending):
        if ending is KeyboardInterrupt:
            patch.setattr("drivers.positioners.driver.time.sleep", interrupt)
        table.move_to({"azimuth_deg": 440})
    stopped = ask(rotctld, "+p")
    time.sleep(0.2)  # in which it would turn on by 1.2°
    assert ask(rotctld, "+p") == stopped


def test_the_twin_answers_as_rotctld_does(rotctld, twin):
    for command in ("+\\dump_state", "+p", "+P 0.000 0.000", "+P 451.000 0.000", "+P 0.000 -1.000", "+P a b", "+S"):
        assert ask(twin.port, command) == ask(rotctld, command)


def test_the_bytes_on_the_wire():
    heard = []
    replies = {
        b"+_\n": b"get_info:\nRPRT -11\n",
        b"+\\dump_state\n": b"dump_state:\n0\n1\nRPRT 0\n",
        b"+p\n": b"get_pos:\r\nAzimuth: 30,00\r\nElevation: 7,00\r\nRPRT 0\r\n",
        b"+P 30.250 7.000\n": b"set_pos: 30.250 7.000\nRPRT 0\n",
        b"+P 500.000 7.000\n": b"set_pos: 500.000 7.000\nRPRT -1\n",
        b"+S\n": b"stop:\nRPRT 0\n",
    }

    def serve(wire):
        while True:
            if command := wire.receive():
                heard.append(command)
                wire.send(replies[command])

    with contextlib.closing(TwinServer(serve)) as server, connected(server.port) as table:
        assert table.move_to({"azimuth_deg": 30.25}) == {"azimuth_deg": 30, "elevation_deg": 7}  # whole degrees
        with pytest.raises(DeviceError, match=r"an invalid value \(RPRT -1\)"):
            table.move_to({"azimuth_deg": 500})
    assert heard[:4] == [b"+_\n", b"+\\dump_state\n", b"+p\n", b"+P 30.250 7.000\n"]
    assert heard[-2:] == [b"+P 500.000 7.000\n", b"+S\n"]


@pytest.mark.parametrize("kind", ["rubbish", "hang-up"])
def test_a_fault_in_mid_move_is_told_and_the_rotator_stopped(twin, kind):
    twin.move_s = 1e4
    with connected(twin.port, timeout_s=1) as table:
        twin.inject(Fault(kind, after=3))
        with pytest.raises(DeviceError, match=f"rotctld at 127.0.0.1:{twin.port}"):
            table.move_to({"azimuth_deg": 90})
        eventually(lambda: not twin.moving)


def test_a_stop_gets_through_although_the_connection_has_died(twin):
    twin.move_s = 1e4
    with connected(twin.port) as table:
        ask(twin.port, "+P 90 0")
        assert twin.moving
        twin.inject(Fault("hang-up"))
        table.make_safe()
    assert not twin.moving


def test_no_server_is_explained():
    with pytest.raises(DeviceError, match="Check that rotctld is running"):
        connected(free_port())
