"""A lab's own driver class, in a file beside the lab file or installed through an entry point."""

import contextlib
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

from controller.lab.lab import Lab
from controller.model.errors import InputError
from drivers.boards.line_options import LineOptions
from drivers.boards.registry import board_timing, check_board, open_board
from drivers.boards.settings import BoardSettings, DacSettings, PanelSettings, WiringSettings
from drivers.errors import DeviceError, SettingsError
from drivers.interfaces import SIMULATED_MARK, BoardTiming, Step, SurfaceLayout
from drivers.twins.server import TwinServer
from tests.support.board_bench import PATIENT_S, BoardBench

ROOT = Path(__file__).parents[2]
LAYOUT = SurfaceLayout(1, 4, 2)
ENTRY_POINTS = """
[irsctl.boards]
installed = my_board:MyBoard
twinned = my_board:MyBoard
absent = no_such_module:Board
unrelated = my_board:DeviceError
unfinished = my_board:HostTimedBoard

[irsctl.board_twins]
twinned = other_boards:start_twins
"""
OTHER_BOARDS = """
from drivers.boards import BoardDriver, BoardTiming, HostTimedBoard

class Faulty(HostTimedBoard):
    def send(self, codes):
        return 1 / int(codes[0])

class Forgetful(Faulty):
    def __init__(self, settings, layout):
        pass

class Choosy(Faulty):
    @classmethod
    def check(cls, settings, layout):
        settings.options["address"]

class Vague(Faulty):
    @classmethod
    def default_timing(cls, settings, layout):
        return 0.01

class Clocked(BoardDriver):
    own_clock = True

    def __init__(self, settings, layout):
        raise SystemExit("a dry run opened it")

    @classmethod
    def default_timing(cls, settings, layout):
        return BoardTiming(1e-5, 1e-3, 1e-4)

def start_twins(settings, layout, scene):
    from drivers.twins.server import TwinServer

    def serve(wire):
        while True:
            if frame := wire.receive():
                scene.latch(0.0, list(frame[1:-1]))
                wire.send(b"\\x06")

    return [TwinServer(serve)]
"""


@pytest.fixture(autouse=True)
def board_table(tmp_path, monkeypatch):
    shutil.copy(ROOT / "examples" / "my_board.py", tmp_path)
    (tmp_path / "other_boards.py").write_text(OTHER_BOARDS)
    (record := tmp_path / "my_board-1.dist-info").mkdir()
    (record / "METADATA").write_text("Name: my-board\nVersion: 1\n")
    (record / "entry_points.txt").write_text(ENTRY_POINTS)
    monkeypatch.syspath_prepend(tmp_path)
    yield lambda driver, **keys: BoardSettings.model_validate(
        {"driver": driver, "timeout_s": PATIENT_S} | keys, context={"folder": tmp_path}
    )
    for module in ("my_board", "other_boards"):
        sys.modules.pop(module, None)


@pytest.mark.parametrize("driver", ["my_board.py:MyBoard", "installed"])
def test_the_example_sets_plays_and_reports_faults(board_table, driver):
    heard, replies = [], iter([b"\x06"] * 4 + [b"\x15"])

    def serve(wire):
        while True:
            if frame := wire.receive():
                heard.append(frame.hex())
                wire.send(next(replies))

    with contextlib.closing(TwinServer(serve)) as server:
        settings = board_table(driver, port=f"socket://127.0.0.1:{server.port}", safe_code=1, guard_s=0.001)
        assert board_timing(settings, LAYOUT) == BoardTiming(0.001, 0.006, 0.0)
        with contextlib.closing(open_board(settings, LAYOUT)) as board:
            assert board.identity == driver
            board.set_pattern(np.array([0, 1, 2, 3]))
            board.load([Step(np.array([3, 3, 0, 0]), 0.01), Step(np.array([2, 0, 0, 2]), 0.02)])
            assert (board.play() >= [0, 0.01 - 1e-3, 0.03 - 1e-3]).all()
            board.make_safe()
            with pytest.raises(DeviceError, match=f"{settings.port} answered"):
                board.make_safe()
    assert heard == ["aa0001020306", "aa0303000006", "aa0200000204", "aa0101010104", "aa0101010104"]


def test_a_bug_in_the_class_is_told_with_its_line_and_what_send_returns_is_no_time(board_table):
    board = open_board(board_table("other_boards.py:Faulty"), LAYOUT)
    board.load([Step(np.array([code, 0, 0, 0]), 0.025) for code in (1, 2)])
    assert (np.diff(board.play()) >= 0).all()
    for call in (board.make_safe, lambda: board.set_pattern(np.zeros(4, int))):
        with pytest.raises(DeviceError, match=r"other_boards\.py, line 6: ZeroDivisionError"):
            call()
    with pytest.raises(SettingsError, match=r"must begin with super\(\)"):
        open_board(board_table("other_boards.py:Forgetful"), LAYOUT)


def test_a_dry_run_uses_the_labs_twin_and_never_its_port(board_table):
    with BoardBench(board_table("twinned", usb_serial="REAL"), LAYOUT) as bench:
        bench.open().set_pattern(np.array([3, 1, 2, 0]))
        assert bench.scene.shows([3, 1, 2, 0])


@pytest.mark.parametrize("driver", ["my_board.py:MyBoard", "installed", "other_boards.py:Clocked"])
def test_with_no_twin_a_board_of_the_same_timing_stands_in_and_says_so(board_table, driver, caplog):
    settings = board_table(driver, usb_serial="REAL")
    with BoardBench(settings, LAYOUT) as bench:
        board = bench.open()
        board.set_pattern(np.array([3, 1, 2, 0]))
        assert bench.scene.shows([3, 1, 2, 0])
    assert (board.timing, board.own_clock) == (board_timing(settings, LAYOUT), "Clocked" in driver)
    assert board.identity == f"stand-in for {driver}, {SIMULATED_MARK}"
    assert "own messages are not tried" in caplog.text


@pytest.mark.parametrize(
    ("driver", "message"),
    [
        ("instaled", "not installed.*bridge, opensourceris, line.*installed.*my_board.py:MyBoard"),
        ("absent", "cannot be loaded from no_such_module:Board"),
        ("unrelated", "must be a subclass"),
        ("unfinished", "lacks send"),
        ("my_board.py", "must name the class"),
        ("my_bord.py:MyBoard", r"my_bord\.py cannot be read"),
        ("my_board.py:Board", "no class Board; it has: MyBoard"),
        ("other_boards.py:Choosy", r"other_boards\.py, line 15: KeyError: 'address'"),
        ("other_boards.py:Vague", "must return a BoardTiming"),
    ],
)
def test_a_driver_that_cannot_be_used_is_explained(tmp_path, driver, message):
    with pytest.raises(InputError, match=message):
        Lab({"board": {"driver": driver}}, tmp_path / "lab.toml")


def test_the_bridge_takes_no_options():
    with pytest.raises(SettingsError, match="bridge takes none"):
        check_board(BoardSettings(options={"gain": 1}), LAYOUT)


def test_the_page_names_every_key():
    page = (ROOT / "docs" / "boards.md").read_text(encoding="utf-8")
    for table in (BoardSettings, WiringSettings, DacSettings, PanelSettings, LineOptions):
        for key in table.model_fields:
            assert re.search(rf"[`.]{key}[`\]]|^{key} = ", page, re.MULTILINE), key
