"""A lab's own driver, installed through an entry point: the one that docs/boards.md works through."""

import contextlib
import re
import sys
from pathlib import Path

import numpy as np
import pytest

from drivers.boards.registry import board_timing, check_board, open_board
from drivers.boards.settings import BoardSettings, DacSettings, PanelSettings, WiringSettings
from drivers.errors import DeviceError, SettingsError
from drivers.interfaces import BoardTiming, Step, SurfaceLayout
from tests.support.board_bench import BoardBench, serial_device

PAGE = (Path(__file__).parents[2] / "docs" / "boards.md").read_text(encoding="utf-8")
LAYOUT = SurfaceLayout(1, 4, 2)
ENTRY_POINTS = """
[irsctl.boards]
digits = digit_board:DigitBoard
twinned = digit_board:DigitBoard
absent = no_such_module:Board
unrelated = digit_board:DeviceError
unfinished = digit_board:HostTimedBoard

[irsctl.board_twins]
twinned = digit_board:start_twins
"""
TWIN = """
def start_twins(settings, layout, scene):
    from drivers.twins.server import TwinServer

    def serve(wire):
        while True:
            if line := wire.receive().strip():
                scene.latch(0.0, list(map(int, line.decode())))
                wire.send(b"ok\\n")

    return [TwinServer(serve)]
"""


@pytest.fixture(autouse=True)
def installed(tmp_path, monkeypatch):
    (example,) = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)
    (tmp_path / "digit_board.py").write_text(example + TWIN)
    (record := tmp_path / "digit_board-1.dist-info").mkdir()
    (record / "METADATA").write_text("Name: digit-board\nVersion: 1\n")
    (record / "entry_points.txt").write_text(ENTRY_POINTS)
    monkeypatch.syspath_prepend(tmp_path)
    yield
    sys.modules.pop("digit_board", None)


def test_the_documented_driver_sets_plays_and_reports_faults():
    heard, replies = bytearray(), iter([b"ok\n"] * 4 + [b"no\n"])

    def answer(data):
        heard.extend(data)
        return next(replies) if data.endswith(b"\n") else b""

    with serial_device(answer) as port:
        settings = BoardSettings(driver="digits", port=port, safe_code=1, guard_s=0.001, timeout_s=30)
        assert board_timing(settings, LAYOUT) == BoardTiming(0.001, 0.01, 0.0)
        with contextlib.closing(open_board(settings, LAYOUT)) as board:
            board.set_pattern(np.array([0, 1, 2, 3]))
            board.load([Step(np.array([3, 3, 0, 0]), 0.01), Step(np.array([2, 0, 0, 2]), 0.02)])
            assert (board.play() >= [0, 0.01, 0.03]).all()
            board.make_safe()
            with pytest.raises(DeviceError, match=port):
                board.make_safe()
    assert heard == b"0123\n3300\n2002\n1111\n1111\n"


def test_a_dry_run_uses_the_labs_twin_and_never_its_port():
    with BoardBench(BoardSettings(driver="twinned", usb_serial="REAL", timeout_s=30), LAYOUT) as bench:
        bench.open().set_pattern(np.array([3, 1, 2, 0]))
        assert bench.scene.shows([3, 1, 2, 0])
    with pytest.raises(SettingsError, match="'digits' has no twin"):
        BoardBench(BoardSettings(driver="digits", port="COM5"), LAYOUT)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"driver": "digit"}, "not installed.*bridge, opensourceris.*digits"),
        ({"driver": "absent"}, "cannot be loaded from no_such_module:Board"),
        ({"driver": "unrelated"}, "must be a subclass"),
        ({"driver": "unfinished"}, "lacks default_timing, send"),
        ({"options": {"gain": 1}}, "bridge takes none"),
    ],
)
def test_a_driver_that_cannot_be_used_is_explained(keys, message):
    with pytest.raises(SettingsError, match=message):
        check_board(BoardSettings(**keys), LAYOUT)


def test_the_page_names_every_key():
    for table in (BoardSettings, WiringSettings, DacSettings, PanelSettings):
        for key in table.model_fields:
            assert re.search(rf"[`.]{key}[`\]]|^{key} = ", PAGE, re.MULTILINE), key
