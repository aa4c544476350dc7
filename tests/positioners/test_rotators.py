"""Rotators' own ways of counting and speaking: Hamlib's back ends on scripted controllers, and home-made servers."""

import contextlib
import re
import socket
import subprocess
import threading

import pytest

from drivers.errors import DeviceError, LastingError, SettingsError
from tests.positioners.test_rotctld import connected, free_port, listening
from tests.support import needs
from tests.support.board_bench import eventually, serial_device


@contextlib.contextmanager
def hamlib(model, controller):
    """The port of Hamlib's rotctld, with this model's back end on a pseudo-terminal."""
    port = free_port()
    with serial_device(controller) as device:
        command = [needs.program("rotctld"), "-m", str(model), "-r", device, "-T", "127.0.0.1", "-t", str(port)]
        with subprocess.Popen(command) as server:
            try:
                eventually(lambda: listening(port))
                yield port
            finally:
                server.kill()


class Gs232:
    """A Yaesu GS-232B, which is at its target at once."""

    def __init__(self, azimuth):
        self.targets, self._unread = [azimuth], b""

    def __call__(self, data):
        *lines, self._unread = (self._unread + data).split(b"\r")
        self.targets += [int(line[1:4]) for line in lines if line.startswith(b"W")]
        return b"AZ=%03d  EL=000\r\n" % self.targets[-1] if b"C2" in lines else b""


def test_a_gs232_is_never_sent_the_long_way_round():
    with hamlib(603, yaesu := Gs232(10)) as port, connected(port, limits={"azimuth_deg": (-80, 80)}) as arm:
        with pytest.raises(SettingsError, match=r"-60 is outside its limits, 0 to 80.*zero = \{ azimuth_deg = 180"):
            arm.move_to({"azimuth_deg": -60})
        assert arm.position()["azimuth_deg"] == 10
    assert yaesu.targets == [10]


@pytest.mark.parametrize(("reverse", "sent"), [([], 120), ("azimuth_deg", 240)])
def test_zero_and_reverse_give_a_gs232_its_own_angles(reverse, sent):
    keys = {"zero": {"azimuth_deg": 180}, "reverse": reverse, "limits": {"azimuth_deg": (-80, 400)}}
    with hamlib(603, yaesu := Gs232(180)) as port, connected(port, **keys) as arm:
        assert arm.limits["azimuth_deg"] == (-80, 180 if reverse else 270)
        assert arm.move_to({"azimuth_deg": -60}) == {"azimuth_deg": -60, "elevation_deg": 0}
    assert yaesu.targets == [180, sent]


def test_a_spid_that_cuts_its_target_down_to_a_whole_degree_has_arrived():
    unread, azimuth = bytearray(), [360]

    def rot2prog(data):
        unread.extend(data)
        if len(unread) < 13:
            return b""
        frame, unread[:] = unread[:13], unread[13:]
        if frame[11] == 0x2F:
            azimuth[0] = int(frame[1:5])
            return b""
        return bytes([0x57, *map(int, f"{azimuth[0]}0"), 1, 3, 6, 0, 0, 1, 0x20])

    with hamlib(901, rot2prog) as port, connected(port) as arm:
        assert arm.move_to({"azimuth_deg": 7.7})["azimuth_deg"] == 7


def test_a_rotator_that_gives_no_position_is_waited_for_and_not_read_back():
    heard = bytearray()
    with hamlib(201, lambda data: heard.extend(data) or b"") as port:
        with connected(port) as arm, pytest.raises(SettingsError, match=r"does not tell its position.*settle_s"):
            arm.move_to({"azimuth_deg": 20})
        with connected(port, settle_s=0.01, limits={"elevation_deg": (5, 9)}) as arm:
            with pytest.raises(SettingsError, match="give azimuth_deg too"):
                arm.move_to({"elevation_deg": 6})
            assert arm.move_to({"azimuth_deg": 30}) == {"azimuth_deg": 30} and not arm.reads_back
        eventually(lambda: b"EL5.0" in heard)
    assert re.findall(rb"AZ\S+ EL\S+", heard) == [b"AZ30.0 EL5.0"]


@contextlib.contextmanager
def home_made(answer):
    """The port of a server that gives `answer(line)` to each line, or hangs up for None; and the lines it heard."""
    heard = []

    def converse(client):
        with client, client.makefile() as lines, contextlib.suppress(OSError):
            for line in lines:
                heard.append(line.strip())
                if (reply := answer(line.strip())) is None:
                    return
                client.sendall(reply.encode())

    def serve():
        with contextlib.suppress(OSError):
            while True:
                threading.Thread(target=converse, args=[listener.accept()[0]], daemon=True).start()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=serve, daemon=True).start()
        yield listener.getsockname()[1], heard


def plain(azimuths, unknown="RPRT -1\n", **replies):
    """A rotator with only `p`, `P` and `S`, which reports these azimuths in turn and then keeps to the last."""
    azimuths = list(azimuths)

    def answer(line):
        if line == "p":
            return f"{azimuths.pop(0) if azimuths[1:] else azimuths[0]:.1f}\r\n0.0\r\n"
        return ({"P": "RPRT 0\n", "S": "RPRT 0\n"} | replies).get(line.split()[0], unknown)

    return answer


@pytest.mark.parametrize("unknown", ["RPRT -1\n", "RPRT 0\n", "", "?\n", None])
def test_a_server_with_only_the_plain_commands_is_spoken_to_in_those(unknown, monkeypatch):
    monkeypatch.setattr("drivers.positioners.rotctld._PROBE_S", 0.05)
    with home_made(plain([0, 0, 4, 10], unknown)) as (port, heard), connected(port) as arm:
        assert arm.move_to({"azimuth_deg": 10}) == {"azimuth_deg": 10, "elevation_deg": 0}
        arm.make_safe()
    assert [line for line in heard if line[0] not in "+p"] == ["P 10.000 0.000", "S"]


def test_a_count_that_jumps_from_0_to_360_is_no_journey():
    turning = plain([10, 10, 5, 0, 355, 340, 330])
    with home_made(turning) as (port, _), connected(port, limits={"azimuth_deg": (-40, 40)}) as arm:
        assert arm.move_to({"azimuth_deg": -30})["azimuth_deg"] == -30


def test_an_unknown_model_that_sets_off_the_long_way_round_is_stopped_at_the_limit():
    turning = plain([10, 10, *range(10, 331, 10)])
    with home_made(turning) as (port, heard), connected(port, limits={"azimuth_deg": (-40, 40)}) as arm:
        with pytest.raises(LastingError, match=r"went to azimuth_deg = 50, beyond its limits.*zero"):
            arm.move_to({"azimuth_deg": -30})
        assert heard[-1] == "S"


def test_a_rotator_that_cannot_stop_is_sent_to_where_it_is():
    with home_made(plain([12], S="RPRT -11\n")) as (port, heard), connected(port) as arm:
        arm.make_safe()
    assert heard[-3:] == ["S", "p", "P 12.000 0.000"]


@pytest.mark.parametrize(("code", "cause"), [(-1, "an invalid value"), (-21, "a position beyond the rotator's limits")])
def test_a_refused_position_is_not_blamed_on_the_power(code, cause):
    refusing = plain([0], P=f"RPRT {code}\n")
    with home_made(refusing) as (port, _), connected(port) as arm, pytest.raises(LastingError) as refusal:
        arm.move_to({"azimuth_deg": 500})
    assert cause in str(refusal.value) and "powered" not in str(refusal.value)


def extended(**replies):
    usual = {"_": "get_info:\nRPRT 0\n", "dump_state": "dump_state:\nRPRT 0\n", "S": "stop:\nRPRT 0\n"}
    return lambda line: reply() if callable(reply := (usual | replies)[line.split()[0].lstrip("+\\")]) else reply


def at(azimuth):
    return f"get_pos:\nAzimuth: {azimuth}\nElevation: 0\nRPRT 0\n"


@pytest.mark.parametrize(
    "state", ["0\n601\n-180.0\n450.0\n0\n90", "1\n601\nmin_az=-180\nmax_az=450\nmin_el=0\nmax_el=90"]
)
def test_a_state_with_no_labels_gives_the_model_and_limits_too(state):
    with home_made(extended(dump_state=f"dump_state:\n{state}\nRPRT 0\n")) as (port, _), connected(port) as arm:
        assert arm.limits == {"azimuth_deg": (0, 450), "elevation_deg": (0, 90)}


def test_a_doubled_position_is_not_taken_for_the_next():
    replies = iter([at(1) + at(1), at(2)])
    with home_made(extended(p=replies.__next__)) as (port, _), connected(port) as arm:
        assert [arm.position()["azimuth_deg"] for _ in range(2)] == [1, 2]


def test_another_commands_reply_does_not_confirm_a_stop():
    with home_made(extended(S=at(1))) as (port, heard), connected(port) as arm:
        with pytest.raises(DeviceError, match="another command's reply"):
            arm.make_safe()
        assert heard[-2:] == ["+S", "+S"]
