"""The driver against literal transcripts, and against twins that are tiled, faulty and timed."""

import contextlib
import socket
import time

import numpy as np
import pytest

from controller.lab.lab import Lab
from drivers.boards.opensourceris import _Panel
from drivers.boards.registry import builtin_surface, check_board, open_board
from drivers.boards.settings import BoardSettings, PanelSettings
from drivers.errors import DeviceError, SettingsError
from drivers.interfaces import Step, SurfaceLayout
from drivers.twins.opensourceris import OpenSourceRisTwin, TiledSurface
from drivers.twins.server import Fault
from tests.support.board_bench import BoardBench, RecordingScene, serial_device

PANEL = SurfaceLayout(16, 16, 1)
ONE = BoardSettings(driver="opensourceris")
PAIR = BoardSettings(driver="opensourceris", panels=[{}, {"offset": (0, 16)}]), SurfaceLayout(16, 32, 1)
TOP_LEFT = np.eye(1, 256, dtype=np.uint8)[0]
SET_TOP_LEFT = b"!0x8000000000000000000000000000000000000000000000000000000000000000\n"
PROBE = (b"\r\n?Pattern\n", b"#0X0000000000000000000000000000000000000000000000000000000000000000\n")
OPENING = [PROBE, (b"?SerialNo\n", b"#SerNo:  12\n")]


@contextlib.contextmanager
def transcript(*exchanges, timeout_s=2, **panel):
    """The driver on a port that gives these replies. It must send exactly these commands, one at a time."""
    heard, remaining, line = [], list(exchanges), bytearray()

    def answer(data):
        line.extend(data)
        if not line.endswith(b"\n") or line == b"\r\n":
            return b""
        heard.append(bytes(line))
        line.clear()
        return remaining.pop(0)[1] if remaining else b""

    with serial_device(answer) as port:
        settings = BoardSettings(driver="opensourceris", timeout_s=timeout_s, panels=[{"port": port, **panel}])
        with contextlib.closing(open_board(settings, PANEL)) as board:
            yield board
    assert heard == [command for command, _ in exchanges]


def test_a_session_with_firmware_1_1():
    left_half = np.tile([1] * 8 + [0] * 8, 16)
    with transcript(
        *OPENING,
        (SET_TOP_LEFT, b"#OK\n"),
        (b"!0xFF00FF00FF00FF00FF00FF00FF00FF00FF00FF00FF00FF00FF00FF00FF00FF00\n", b"a debug build's text\n#OK\n"),
        (b"!0x0000000000000000000000000000000000000000000000000000000000000000\n", b"#OK\n"),
        timeout_s=30,
    ) as board:
        board.set_pattern(TOP_LEFT)
        board.set_pattern(left_half)
        board.make_safe()
        assert (board.identity, board.retries, board.own_clock) == ("OpenSourceRIS, serial 12", 0, False)


def test_a_session_with_firmware_1_0():
    with transcript(PROBE, (b"?SerialNo\n", b""), PROBE, (SET_TOP_LEFT, b"#OK\n")) as board:
        board.set_pattern(TOP_LEFT)
        assert board.identity == "OpenSourceRIS, firmware 1.0"


def test_a_lost_command_is_sent_again_after_resynchronising():
    with transcript(*OPENING, (SET_TOP_LEFT, b""), PROBE, (SET_TOP_LEFT, b"#OK\n")) as board:
        board.set_pattern(TOP_LEFT)
        assert board.retries == 1


def test_nothing_but_a_whole_and_timely_ok_is_success():
    late_ok = (PROBE[0], b"#OK\n" + PROBE[1])
    attempts = [(SET_TOP_LEFT, b"#ERROR\n"), late_ok, (SET_TOP_LEFT, b""), late_ok, (SET_TOP_LEFT, b"#OK")]
    with transcript(*OPENING, *attempts) as board, pytest.raises(DeviceError, match=r"does not confirm.*cable"):
        board.set_pattern(TOP_LEFT)


def test_rf_is_refused_if_the_panel_has_lost_its_pattern():
    with transcript(*OPENING, (SET_TOP_LEFT, b"#OK\n"), PROBE, timeout_s=30) as board:
        board.set_pattern(TOP_LEFT)
        with pytest.raises(DeviceError, match="no longer holds"):
            board.enable_rf(True)


@pytest.mark.parametrize(
    ("mounting", "digits"),
    [
        ({"rotation": 90}, "0000" * 14 + "80000000"),
        ({"rotation": 180}, "0000" * 15 + "0002"),
        ({"rotation": 270}, "00000001" + "0000" * 14),
        ({"mirror": True}, "0002" + "0000" * 15),
        ({"mirror": True, "rotation": 90}, "0000" * 14 + "00010000"),
    ],
)
def test_the_top_rows_second_element_on_a_turned_panel(mounting, digits):
    with transcript(*OPENING, (f"!0x{digits}\n".encode(), b"#OK\n"), timeout_s=30, **mounting) as board:
        board.set_pattern(np.roll(TOP_LEFT, 1))


@pytest.mark.parametrize("version", ["1.0", "1.1"])
@pytest.mark.parametrize("stale", [b"!0x12", b"!0x" + b"F" * 64])
def test_a_half_sent_line_is_dropped_and_never_applied(stale, version):
    scene = RecordingScene(PANEL)
    with contextlib.closing(OpenSourceRisTwin(PanelSettings(), TiledSurface(16, scene), version)) as twin:
        with socket.create_connection(("127.0.0.1", twin.port), timeout=20) as crashed:
            crashed.sendall(stale)
            crashed.shutdown(socket.SHUT_WR)
            crashed.recv(1)
        settings = ONE.model_copy(update={"port": f"socket://127.0.0.1:{twin.port}"})
        with contextlib.closing(open_board(settings, PANEL)) as board:
            board.set_pattern(TOP_LEFT)
    assert scene.shows(TOP_LEFT)
    assert len(scene.latch_times_s) == 1


def test_four_panels_mounted_every_way_make_one_surface():
    panels = [
        {"offset": (16, 0), "rotation": 90},
        {"offset": (16, 16), "rotation": 270, "mirror": True},
        {"offset": (0, 16), "rotation": 180},
        {"mirror": True},
    ]
    with BoardBench(BoardSettings(driver="opensourceris", panels=panels), SurfaceLayout(32, 32, 1)) as bench:
        board, codes = bench.open(), bench.pattern()
        board.set_pattern(codes)
        board.enable_rf(True)
        assert bench.scene.shows(codes)


def test_tiled_panels_of_firmware_1_0_get_their_first_pattern_with_nothing_in_between(monkeypatch):
    surface, written = TiledSurface(32, RecordingScene(PAIR[1])), []
    with contextlib.ExitStack() as stack:
        panels = []
        for panel in PAIR[0].panels:
            twin = stack.enter_context(contextlib.closing(OpenSourceRisTwin(panel, surface, "1.0")))
            panels.append(panel.model_copy(update={"port": f"socket://127.0.0.1:{twin.port}"}))
        board = open_board(ONE.model_copy(update={"panels": panels}), PAIR[1])
        stack.callback(board.close)
        write = _Panel._write
        monkeypatch.setattr(_Panel, "_write", lambda panel, line: (written.append(line), write(panel, line)))
        board.set_pattern(np.hstack([TOP_LEFT.reshape(16, 16)] * 2).ravel())
    first = written.index(SET_TOP_LEFT)
    assert written[first - 1 : first + 2] == [PROBE[0], SET_TOP_LEFT, SET_TOP_LEFT]


def test_the_times_achieved_are_recorded_and_not_the_times_asked_for():
    with BoardBench(ONE, PANEL) as bench:
        board, steps = bench.open(timeout_s=30), [Step(bench.pattern(), 0.05) for _ in range(3)]
        board.load(steps)
        bench.twins[0].inject(Fault("late", after=1, lasting_s=0.3))
        started_s = time.perf_counter()
        times_s = board.play()
        assert times_s[0] == 0
        assert times_s[1] >= 0.05
        assert times_s[2] >= times_s[1] + 0.3
        assert times_s[2] < times_s[3] <= time.perf_counter() - started_s
        assert bench.scene.shows(steps[-1].codes)
        for step, message in [(Step(TOP_LEFT, 0.01), "0.027 s"), (Step(TOP_LEFT, 1, absorb=True), "no absorb line")]:
            with pytest.raises(SettingsError, match=message):
                board.load([step])


def test_a_reset_is_reported_once():
    with BoardBench(ONE, PANEL) as bench:
        board = bench.open()
        bench.twins[0].inject(Fault("reset"))
        with pytest.raises(DeviceError, match="was reset"):
            board.set_pattern(TOP_LEFT)
        board.set_pattern(TOP_LEFT)
        assert bench.scene.shows(TOP_LEFT)


def test_an_unplugged_panel_is_named_and_the_other_is_still_made_safe():
    with BoardBench(*PAIR) as bench:
        board, lost = bench.open(), bench.settings.panels[0].port
        board.set_pattern(np.ones(512, int))
        bench.twins[0].close()
        for call in (lambda: board.set_pattern(bench.pattern()), board.make_safe):
            with pytest.raises(DeviceError, match=f"{lost}: the connection was lost"):
                call()
        assert bench.scene.shows(np.tile([1] * 16 + [0] * 16, 16))


def test_a_panel_that_fails_to_open_releases_the_others():
    with BoardBench(*PAIR) as bench:
        bench.twins[1].inject(Fault("mute", lasting_s=1000))
        with pytest.raises(DeviceError, match=bench.settings.panels[1].port):
            bench.open(timeout_s=1)
        bench.twins[1].heal()
        bench.open().set_pattern(np.ones(512, int))
        assert bench.scene.shows(1)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"panels": [{}, {"offset": (0, 8)}]}, "panels 1 and 2 overlap"),
        ({"panels": [{}, {"offset": (16, 16)}]}, "no panel covers row 0, column 16"),
        ({"panels": [{"port": "COM3"}, {"port": "COM3", "offset": (0, 16)}]}, "both on COM3"),
        ({"panels": [{}], "port": "COM3"}, "each of them takes the port"),
        ({"panels": [{}, {"offset": (16, 0)}]}, "panels have 32 × 16"),
        ({"absorb_line": True}, "no absorb line"),
        ({"wiring": {"invert": True}}, "is for the bridge"),
        ({"safe_code": 2}, "the last code is 1"),
    ],
)
def test_impossible_settings_are_refused(keys, message):
    with pytest.raises(SettingsError, match=message):
        check_board(BoardSettings(driver="opensourceris", **keys), PANEL)


def test_the_surface_is_built_in():
    assert builtin_surface(ONE).pitch_m == (0.020, 0.013)
    assert builtin_surface(BoardSettings(driver="opensourceris", panels=[{"rotation": 90}])).pitch_m == (0.013, 0.020)
    for carrier_hz, levels_db, phases_deg in [(5.3e9, [-2.4, -2.7], [-82, 27]), (5.545e9, [-5.15, -1.8], [-178, 8])]:
        surface = Lab({"network": {"carrier_hz": carrier_hz}, "board": {"driver": "opensourceris"}}).surface
        assert (surface.rows, surface.columns, surface.bits) == (16, 16, 1)
        assert 20 * np.log10(abs(surface.states)) == pytest.approx(levels_db)
        assert np.angle(surface.states, deg=True) == pytest.approx(phases_deg)
