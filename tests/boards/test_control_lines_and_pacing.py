"""Serial boards that need their control lines low or their messages in pieces, and ports that Windows refuses."""

import re

import numpy as np
import pytest
import serial

from controller.lab.lab import Lab
from controller.model.errors import InputError
from drivers.boards.registry import board_timing, open_board
from drivers.boards.settings import BoardSettings
from drivers.errors import BusyError, DeviceError
from drivers.interfaces import SurfaceLayout
from tests.boards.test_replies_in_step import Gateway
from tests.support.board_bench import BoardBench

LAYOUT = SurfaceLayout(16, 16, 1)
PLAIN = {"send": "SET {digits}\n", "expect": "OK\n"}
STRIPES = np.arange(256) % 2


def refuse_to_open(monkeypatch, message):
    """Returns the levels of RTS and DTR with which each port was to be opened."""
    levels = []

    def refuse(line):
        levels.append((line.rts, line.dtr))
        raise serial.SerialException(message)

    monkeypatch.setattr(serial.Serial, "open", refuse)
    return levels


@pytest.mark.parametrize("keys", [{}, {"rts": False}, {"dtr": False}])
@pytest.mark.parametrize("driver", ["bridge", "opensourceris", "line"])
def test_the_control_lines_are_set_before_the_port_opens(driver, keys, monkeypatch, tmp_path):
    levels = refuse_to_open(monkeypatch, "no")
    options = PLAIN if driver == "line" else {}
    with pytest.raises(DeviceError):
        open_board(BoardSettings(driver=driver, port=str(tmp_path / "tty"), options=options, **keys), LAYOUT)
    assert levels == [("rts" not in keys, "dtr" not in keys)]


@pytest.mark.parametrize(
    ("board", "message"),
    [
        ({"port": "socket://127.0.0.1:1", "rts": False}, "socket:// has no rts or dtr line"),
        ({"driver": "opensourceris", "dtr": False, "panels": [{}]}, "each of them takes its own rts and dtr"),
        ({"driver": "line", "options": PLAIN | {"chunk_pause_s": 1}}, "chunk_pause_s needs chunk_bytes"),
    ],
)
def test_a_key_that_could_have_no_effect_is_refused(board, message):
    with pytest.raises(InputError, match=re.escape(message)):
        Lab({"board": board})


class SmallBuffer(Gateway):
    """A sketch that empties its 63-byte buffer every 20 ms. What does not fit is lost."""

    name, has_reset_line = "COM5", True

    def __init__(self, monkeypatch):
        super().__init__(lambda: 0.02, monkeypatch)
        self.by_look = {}

    def write(self, data):
        for count, byte in enumerate(data):
            held = self.by_look.setdefault((self.now_s + count * 10 / 115_200) // 0.02, bytearray())
            if len(held) < 63:
                held.append(byte)
        if found := re.search(rb"SET [01]{256}\n$", b"".join(self.by_look.values())):
            super().write(found[0])


def test_a_long_message_reaches_a_small_buffer_in_pieces_and_the_error_says_so(monkeypatch):
    arduino, settings = SmallBuffer(monkeypatch), BoardSettings(driver="line", port="COM5", options=PLAIN)
    with pytest.raises(DeviceError, match=r"261 bytes can overflow.*chunk_bytes = 32.*rts = false"):
        open_board(settings, LAYOUT).set_pattern(STRIPES)

    paced = settings.model_copy(update={"options": PLAIN | {"chunk_bytes": 32}})
    board = open_board(paced, LAYOUT)
    began_s = arduino.now_s
    board.set_pattern(STRIPES)
    ((applied_s, message),) = arduino.applied
    assert message == b"SET " + b"01" * 128 + b"\n"
    assert applied_s - began_s <= board_timing(paced, LAYOUT).guard_s


def test_a_dry_run_takes_these_keys():
    options = PLAIN | {"chunk_bytes": 100, "chunk_pause_s": 0.001}
    settings = BoardSettings(driver="line", port="COM5", rts=False, options=options, timeout_s=60)
    with BoardBench(settings, LAYOUT) as bench:
        bench.open().set_pattern(STRIPES)
        assert bench.scene.shows(STRIPES)
        BoardSettings.model_validate(bench.settings.model_dump())  # as when a simulated lab's file is read


@pytest.mark.parametrize(
    ("error", "is_busy", "words"),
    [
        ("PermissionError(13, 'Zugriff verweigert', None, 5)", True, "in use"),
        ("PermissionError(13, 'A device is not functioning.', None, 31)", False, 'not functioning" (error 31)'),
        ('OSError(22, "Le délai n\'est pas tenu.", None, 121)', False, "n'est pas tenu\" (error 121)"),
        ("FileNotFoundError(2, 'Not found.', None, 2)", False, "no such port"),
    ],
)
def test_windows_own_cause_is_told(error, is_busy, words, monkeypatch, tmp_path):
    refuse_to_open(monkeypatch, f"Cannot configure port, something went wrong. Original message: {error}")
    with pytest.raises(DeviceError, match=re.escape(words)) as refusal:
        open_board(BoardSettings(port=str(tmp_path / "tty")), LAYOUT)
    assert isinstance(refusal.value, BusyError) == is_busy
