"""`driver = "line"`: its bytes against ones worked out by hand, its faults, its twin, and the OpenRIS example."""

import contextlib
import itertools
import re
from pathlib import Path

import numpy as np
import pytest

from controller.lab.lab import Lab, load_lab
from controller.model.errors import InputError
from drivers.boards.line_format import LineFormat
from drivers.boards.registry import board_timing, open_board
from drivers.boards.settings import BoardSettings
from drivers.errors import DeviceError
from drivers.interfaces import BoardTiming, Step, SurfaceLayout
from drivers.twins.server import Fault, TwinServer
from tests.support.board_bench import PATIENT_S, BoardBench, eventually, serial_device

OPENRIS = Path(__file__).parents[2] / "examples" / "openris.toml"
LAYOUT = SurfaceLayout(2, 3, 2)
CODES = np.array([0, 1, 2, 3, 3, 1], np.uint8)
PLAIN = {"send": "SET {digits}\n", "expect": "OK\n"}
FORMS = [
    ({"send": "SET {digits}\n"}, [b"SET 012331\n"]),
    ({"send": "!0x{hex}\r\n"}, [b"!0x1BD\r\n"]),
    ({"send": "{lower_hex}"}, [b"1bd"]),
    ({"send": "\u00aa{bytes}\u0000"}, [b"\xaa\x01\xbd\x00"]),
    ({"send": "{codes}\n"}, [b"0,1,2,3,3,1\n"]),
    ({"send": "[{codes}]", "separator": " ", "row_separator": "; "}, [b"[0 1 2; 3 3 1]"]),
    ({"send": "V {codes}\n", "code_text": ["0", "1", "1.5", "10"]}, [b"V 0,1,1.5,10,10,1\n"]),
    ({"send": "{codes}\n", "code_text": ["00", "01", "11", "10"], "separator": ""}, [b"000111101001\n"]),
    ({"send": '{"set": {"codes": [{codes}]}}\n'}, [b'{"set": {"codes": [0,1,2,3,3,1]}}\n']),
    ({"send": '{{"hex": "{hex}"}}'}, [b'{"hex": "1BD"}']),
    ({"send": "{digits}\n", "order": "columns"}, [b"031321\n"]),
    ({"send": "{digits}\n", "first": "top-right"}, [b"210133\n"]),
    ({"send": "{codes}\n", "order": "columns", "first": "bottom-left", "row_separator": ";"}, [b"3,0;3,1;1,2\n"]),
    ({"send": ["A{hex}\n", "B{hex}\n", "LATCH\n"]}, [b"A06\n", b"B3D\n", b"LATCH\n"]),
    ({"send": ["{digits}\n"] * 3}, [b"01\n", b"23\n", b"31\n"]),
]


def line(options, **keys):
    return BoardSettings(**{"driver": "line", "options": options, "guard_s": 0, "timeout_s": PATIENT_S} | keys)


@contextlib.contextmanager
def scripted(replies, options=PLAIN, **keys):
    """The driver, and what a server heard that gives these replies in turn. None hangs up."""
    heard, replies = [], iter(replies)

    def serve(wire):
        while True:
            if data := wire.receive():
                heard.append(data)
                if (reply := next(replies, b"")) is None:
                    return
                wire.send(reply)

    with contextlib.closing(TwinServer(serve)) as server:
        settings = line(options, port=f"socket://127.0.0.1:{server.port}", **keys)
        with contextlib.closing(open_board(settings, LAYOUT)) as board:
            yield board, heard


@pytest.mark.parametrize(("options", "messages"), FORMS)
def test_the_bytes_on_the_wire(options, messages):
    with scripted(itertools.repeat(b"OK\n"), options | {"expect": "OK\n"}) as (board, heard):
        board.set_pattern(CODES)
    assert heard == messages


@pytest.mark.parametrize("options", [options for options, _ in FORMS])
def test_every_form_has_a_twin(options):
    with BoardBench(line(options | {"expect": "k"}, usb_serial="REAL", baud=12_000_000), LAYOUT) as bench:
        board = bench.open()
        for codes in [bench.pattern() for _ in range(20)]:
            board.set_pattern(codes)
            assert bench.scene.shows(codes)


@pytest.mark.parametrize("placeholder", ["hex", "bytes", "codes"])
@pytest.mark.parametrize("layout", [SurfaceLayout(1, 1, 1), SurfaceLayout(3, 7, 3), SurfaceLayout(64, 64, 8)])
def test_the_twin_echoes_patterns_of_any_width(placeholder, layout):
    options = {"send": f"<{{{placeholder}}}>", "expect": "={hex}\n"}
    with BoardBench(line(options, baud=12_000_000), layout) as bench:
        bench.open().set_pattern(codes := bench.pattern())
        assert bench.scene.shows(codes)


def test_a_map_gives_the_order_and_unused_places_get_the_safe_code():
    layout = SurfaceLayout(1, 3, 2, chain_position=np.array([4, 0, 2]))
    settings = line(PLAIN, safe_code=3)
    assert LineFormat(settings, layout).encode(np.array([0, 1, 2], np.uint8)) == [(b"SET 13230\n", b"OK\n")]
    with BoardBench(settings, layout) as bench:
        bench.open().set_pattern(np.array([0, 1, 2]))
        assert bench.scene.shows([0, 1, 2])


@pytest.mark.parametrize("reply", [b"OK\n", b"OK\r\n", b"OK\r", b"SET 012331\r\nOK\r\n> ", b"\xff\xfe\nOK\n"])
def test_a_confirmation_may_end_its_line_any_way_and_follow_other_lines(reply):
    with scripted([reply] * 2) as (board, _):
        board.set_pattern(CODES)
        board.make_safe()
        assert board.retries == 0


@pytest.mark.parametrize(
    ("expect", "reply"),
    [
        ("OK\n", b"NOT OK\n"),
        ("OK\n", b"OK?\n"),
        ("OK\n", b"OK"),
        ("OK\n", b""),
        ("a", b"bad"),
        ("{digits}\n", b"012330\n"),
    ],
)
def test_nothing_else_confirms(expect, reply):
    with (
        scripted(itertools.repeat(reply), PLAIN | {"expect": expect}, timeout_s=0.02) as (board, _),
        pytest.raises(DeviceError, match=r"Board on socket.*sent 'SET 012331\\n'.*was expected.*Check"),
    ):
        board.set_pattern(CODES)


def test_a_board_that_hangs_up_is_connected_again_once():
    with scripted([None, b"OK\n", None, None]) as (board, heard):
        board.set_pattern(CODES)
        assert (board.retries, len(heard)) == (1, 2)
        with pytest.raises(DeviceError, match="connection was lost"):
            board.set_pattern(CODES)


def test_a_confirmation_that_came_twice_does_not_confirm_the_next_pattern():
    with scripted([b"OK\nOK\n", None, None]) as (board, _):
        board.set_pattern(CODES)
        with pytest.raises(DeviceError):
            board.make_safe()


def test_a_board_that_confirms_nothing_is_called_so():
    with BoardBench(line({"send": "{hex}\n"}), LAYOUT) as bench:
        board = bench.open()
        board.load([Step(bench.pattern(), 0.005), Step(CODES, 0.005)])
        board.play()
        assert "confirms nothing" in board.identity
        eventually(lambda: len(bench.scene.latch_times_s) == 2)
        assert bench.scene.shows(CODES)


def test_a_banner_shows_a_reset_once():
    with BoardBench(line(PLAIN | {"banner": "READY\n"}), LAYOUT) as bench:
        board = bench.open()
        board.set_pattern(CODES)
        bench.twins[0].power_cycle()
        with pytest.raises(DeviceError, match="was reset"):
            eventually(lambda: board.enable_rf(True))
        board.set_pattern(CODES)
        board.enable_rf(True)
        assert bench.scene.shows(CODES)


@pytest.mark.parametrize("reply", [b"", b"READY\nOK\n"], ids=["still starting", "started meanwhile"])
def test_a_reset_whose_banner_has_not_come_yet_confirms_no_reading(reply):
    with scripted([b"OK\n", reply], PLAIN | {"banner": "READY\n"}, timeout_s=PATIENT_S if reply else 1) as (board, _):
        board.set_pattern(CODES)
        with pytest.raises(DeviceError, match="was reset" if reply else "did not answer"):
            board.enable_rf(True)


def test_the_twin_takes_a_whole_pattern_after_a_connection_broke_between_its_messages():
    with BoardBench(line({"send": ["{digits}\n"] * 3, "expect": "k"}), LAYOUT) as bench:
        bench.twins[0].inject(Fault("hang-up", after=1))
        bench.open().set_pattern(CODES)
        assert bench.scene.shows(CODES)


def test_nothing_is_sent_to_a_serial_board_before_its_banner():
    polls, heard_early = itertools.count(), bytearray()

    def arduino(data):
        if next(polls) < 50:
            heard_early.extend(data)
            return b""
        return b"ready\r\n"

    options = PLAIN | {"banner": "ready", "boot_s": PATIENT_S}
    with serial_device(arduino) as port, contextlib.closing(open_board(line(options, port=port), LAYOUT)):
        assert next(polls) > 50 and not heard_early


def test_timing_allows_for_the_wire_and_a_dry_run_keeps_it():
    layout = SurfaceLayout(16, 16, 1)
    slow = BoardSettings(driver="line", options=PLAIN, port="COM5", baud=9600)
    assert board_timing(slow, layout) == BoardTiming(0.295, 0.3, 0)  # 264 bytes take 275 ms
    assert board_timing(slow.model_copy(update={"guard_s": 0.5}), layout) == BoardTiming(0.5, 0.505, 0)
    usual = BoardSettings(driver="line", options=PLAIN, port="COM5")
    with BoardBench(usual, layout) as bench:
        assert bench.open().timing == board_timing(usual, layout) == BoardTiming(0.043, 0.048, 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "board.options.send: is missing"),
        ({"send": "SET\n"}, "send: has no place for the pattern"),
        ({"send": "SET {pattern}\n"}, "has {pattern}, but the placeholders are {digits}, {hex}"),
        ({"send": "SET {hex:064X}\n"}, "has {hex:064X}, but"),
        ({"send": "SET {}\n"}, "has {}, but"),
        ({"send": r"SET {hex}\n"}, "a backslash that would be sent as it is"),
        ({"send": "“{hex}”"}, "not one byte"),
        ({"send": 5}, "must be a valid string"),
        (PLAIN | {"expects": "OK"}, "did you mean expect?"),
        (PLAIN | {"baud": 9600}, "baud belongs under [board]"),
        (PLAIN | {"separator": " "}, "applies only to {codes}"),
        (PLAIN | {"order": "row"}, "board.options.order: must be 'rows' or 'columns'"),
        ({"send": ["{hex}"] * 7}, "7 messages cannot share 30 elements"),
        ({"send": ["{hex}", "GO"], "expect": "{hex}"}, "every message of send must carry"),
        ({"send": "{codes}", "code_text": ["a", "b"]}, "needs 32 different texts"),
        ({"send": "{codes}", "separator": ""}, "'1' and '10' cannot be told apart"),
        (PLAIN, "one digit cannot tell 32 codes apart"),
    ],
)
def test_templates_that_cannot_work_are_explained(options, message):
    with pytest.raises(InputError, match=re.escape(message)):
        Lab({"surface": {"bits": 5}, "board": {"driver": "line", "options": options}})


def test_a_fault_in_a_template_is_told_with_its_line(tmp_path):
    (path := tmp_path / "lab.toml").write_text('[board]\ndriver = "line"\n[board.options]\n\nsend = "{bits}"\n')
    with pytest.raises(InputError, match=r"line 5: board\.options\.send"):
        load_lab(path)
    path.write_text('[board]\ndriver = "line"\n')
    with pytest.raises(InputError, match=r"needs a table \[board\.options\]"):
        load_lab(path)


def test_the_openris_example_sends_what_its_server_takes():
    """The server reads 1,025 bytes at once. Its client puts the cell (r, c) in row c, at 30 - 2r and 31 - 2r."""
    lab, requests = load_lab(OPENRIS), []

    def serve(wire):
        while True:
            if len(request := wire.receive()) == 1025:
                requests.append(request.decode())
                wire.send(b"a")

    codes = np.random.default_rng(0).integers(2, size=(16, 16))
    with contextlib.closing(TwinServer(serve)) as server:
        here = lab.settings.board.model_copy(
            update={"port": f"socket://127.0.0.1:{server.port}", "timeout_s": PATIENT_S}
        )
        with contextlib.closing(open_board(here, lab.layout)) as board:
            board.set_pattern(codes.ravel())
    expected = [["0"] * 32 for _ in range(16)]
    for row, column in zip(*codes.nonzero(), strict=True):
        expected[column][31 - 2 * row] = "1"
    assert requests == ["01" + ";".join(" ".join(row) for row in expected)]
