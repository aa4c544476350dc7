"""The bridge's driver, against its twin on a socket and against the firmware on a pseudo-terminal."""

import contextlib
import subprocess
import sys
import time
from types import SimpleNamespace

import numpy as np
import pytest

from drivers.boards.blocks import BlockBoard, BlockStep
from drivers.boards.registry import board_timing, open_board
from drivers.boards.settings import BoardSettings
from drivers.errors import DeviceError, SettingsError
from drivers.interfaces import SIMULATED_MARK, BoardTiming, Step, SurfaceLayout
from drivers.twins.server import Fault
from tests.support.board_bench import BoardBench, RecordingScene, eventually
from tests.support.emulator import emulated_board, released_elf

LAYOUT = SurfaceLayout(2, 4, 2)
A, B, SAFE = np.array([[0, 1, 2, 3, 3, 2, 1, 0], [1, 1, 0, 0, 3, 0, 2, 2], [2] * 8], np.uint8)
SETTINGS = BoardSettings(safe_code=2, absorb_line=True, timeout_s=5)

HOST = """
import sys, threading
import numpy as np
from drivers.boards.registry import open_board
from drivers.boards.settings import BoardSettings
from drivers.interfaces import Step, SurfaceLayout

board = open_board(BoardSettings.model_validate_json(sys.argv[1]), SurfaceLayout(2, 4, 2))
board.set_pattern(np.ones(8, int))
board.enable_rf(True)
if sys.argv[2] == "playing":
    board.load([Step(np.full(8, 3), 60, absorb=True)])
    threading.Thread(target=board.play).start()
print("ready", flush=True)
sys.stdin.read()
"""


@pytest.fixture(params=["twin", "atmega328p", "atmega2560"])
def bridge(request):
    if request.param == "twin":
        with BoardBench(SETTINGS, LAYOUT) as bench:
            (twin,) = bench.twins
            yield SimpleNamespace(
                settings=bench.settings,
                scene=bench.scene,
                pins=twin,
                reset=lambda: twin.inject(Fault("reset")),
                unplug=twin.close,
            )
        return
    scene = RecordingScene(LAYOUT)
    with emulated_board(SETTINGS.model_copy(update={"chip": request.param}), LAYOUT, scene) as arduino:
        yield SimpleNamespace(
            settings=arduino.settings, scene=scene, pins=arduino.emulator, reset=arduino.reset, unplug=arduino.close
        )


both_kinds = pytest.mark.parametrize("bridge", ["twin", "atmega328p"], indirect=True)


def opened(bridge, **changes):
    return contextlib.closing(open_board(bridge.settings.model_copy(update=changes), LAYOUT))


def test_it_sets_plays_and_goes_safe(bridge):
    with opened(bridge) as board:
        assert (SIMULATED_MARK in board.identity) == bridge.settings.port.startswith("socket")
        assert board.timing == board_timing(bridge.settings, LAYOUT) == BoardTiming(10e-6, 200e-6, 1e-6)
        board.set_pattern(A, absorb=True)
        assert bridge.scene.shows(A, absorb=True)
        board.enable_rf(True)
        assert bridge.pins.rf_enabled
        board.load([Step(A, 0.0010004), Step(B, 0.0002004), Step(A, 0.0030004, absorb=True), Step(B, 0.0002)])
        assert board.play() * 1e6 == pytest.approx([0, 1000, 1201, 4201, 4401])
        assert np.diff(bridge.scene.trigger_times_s) * 1e6 == pytest.approx([1000, 201, 3000], abs=0.5)
        assert bridge.scene.shows(B)
        board.make_safe()
        assert bridge.scene.shows(SAFE)
        assert not bridge.pins.rf_enabled


@both_kinds
def test_a_live_host_keeps_rf_up_and_a_pattern_without_rf_stays_after_close(bridge):
    with opened(bridge, timeout_s=1) as board:
        board.set_pattern(A)
        board.enable_rf(True)
        time.sleep(1.3)
        assert bridge.scene.shows(A)
        assert bridge.pins.rf_enabled
        board.enable_rf(False)
        board.set_pattern(B)
    time.sleep(1.3)
    with opened(bridge):
        assert bridge.scene.shows(B)


@both_kinds
@pytest.mark.parametrize("activity", ["holding", "playing"])
def test_a_killed_host_leaves_the_board_safe_and_free(bridge, activity):
    settings = bridge.settings.model_copy(update={"timeout_s": 1}).model_dump_json()
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOST, settings, activity], **pipes) as host:
        try:
            assert host.stdout.readline().strip() == b"ready"
            with pytest.raises(DeviceError, match=f"{bridge.settings.port} is in use by another program"):
                opened(bridge)
            eventually(lambda: bridge.scene.shows(*{"holding": (1, False), "playing": (3, True)}[activity]))
            assert bridge.pins.rf_enabled
        finally:
            host.kill()
    eventually(lambda: bridge.scene.shows(SAFE))
    assert not bridge.pins.rf_enabled
    with opened(bridge) as board:
        board.set_pattern(A)
    assert bridge.scene.shows(A)


@both_kinds
def test_a_reset_is_an_error_and_the_board_can_still_be_made_safe(bridge):
    with opened(bridge, timeout_s=2) as board:
        board.set_pattern(A)
        bridge.reset()
        with pytest.raises(DeviceError, match=f"{bridge.settings.port}: the bridge was reset.*power supply"):
            board.enable_rf(True)
        board.make_safe()
    assert bridge.scene.shows(SAFE)


@both_kinds
def test_unplugging_is_an_error_and_closing_is_not(bridge):
    with opened(bridge) as board:
        board.enable_rf(True)
        bridge.unplug()
        for call in (lambda: board.set_pattern(A), board.make_safe):
            with pytest.raises(DeviceError, match=f"{bridge.settings.port}: the connection was lost.*USB cable"):
                call()


@pytest.mark.parametrize("fault", [Fault("rubbish"), Fault("late", lasting_s=0.5), Fault("mute", lasting_s=0.1)])
def test_a_passing_fault_is_retried_and_latches_once(fault):
    with BoardBench(SETTINGS, LAYOUT) as bench:
        board = bench.open(timeout_s=2)
        before = board.retries
        bench.twins[0].inject(fault)
        board.set_pattern(A)
        assert board.retries == before + 1
        board.set_pattern(B)
        assert bench.scene.shows(B)
        assert len(bench.scene.latch_times_s) == 2


def test_what_the_board_cannot_do_is_refused_with_nothing_latched():
    with BoardBench(SETTINGS, LAYOUT) as bench:
        board = bench.open()
        for call, message in [
            (lambda: board.set_pattern(A[:7]), "8 whole numbers"),
            (lambda: board.set_pattern(A / 1), "8 whole numbers"),
            (lambda: board.set_pattern(A + 1), "codes 0 to 3"),
            (lambda: board.load([Step(A, 1e-3)] * 245), "1 to 244 slots"),
            (lambda: board.load([Step(A, 1e-4)]), "shortest slot is 0.0002 s"),
            (lambda: board.load([Step(A, np.nan)]), "slot 1 lasts nan"),
            (lambda: board.load([Step(A, 61)]), "to 60 s"),
            (board.play, "no table"),
        ]:
            with pytest.raises(SettingsError, match=message):
                call()
        assert bench.scene.latch_times_s == []


def test_a_varactor_surface_shows_its_codes_on_the_twin():
    layout = SurfaceLayout(5, 7, 2, np.array([0.5, 2, 3, 4.5]), np.random.default_rng(0).permutation(40)[:35])
    with BoardBench(BoardSettings(wiring={"dac": {"setup_words": [0x7A000000]}}, timeout_s=5), layout) as bench:
        codes = bench.pattern()
        bench.open().set_pattern(codes)
        assert bench.scene.shows(codes)


@both_kinds
def test_it_repeats_a_block_gates_rf_and_takes_another(bridge):
    with opened(bridge) as board:
        assert isinstance(board, BlockBoard)
        assert (board.gates_rf, "protocol 2" in board.identity) == (True, True)
        board.load_block([BlockStep(A, 0.006), BlockStep(B, 0.004, rf=False)])
        board.enable_rf(True)
        assert bridge.scene.gate_edges == []
        board.start_blocks()
        assert board.replace_block([BlockStep(B, 0.003, rf=False), BlockStep(A, 0.002, absorb=True)])
        eventually(lambda: board.block_progress().replaced_at is not None)
        ended = board.finish_blocks()
        assert bridge.scene.shows(A, absorb=True)
        assert not bridge.pins.rf_enabled
    old, new = ended.replaced_at, ended.blocks_done - ended.replaced_at
    assert np.diff(bridge.scene.trigger_times_s) * 1e3 == pytest.approx(([6, 4] * old + [3, 2] * new)[:-1], abs=1e-3)
    radiating_s = np.diff([time_s for time_s, _ in bridge.scene.gate_edges])[::2]
    assert radiating_s * 1e3 == pytest.approx([6] * old + [2] * new, abs=0.01)


def test_a_board_with_the_released_firmware_does_all_that_it_did():
    scene = RecordingScene(LAYOUT)
    with emulated_board(SETTINGS, LAYOUT, scene, released_elf(SETTINGS.chip)) as arduino, opened(arduino) as board:
        assert (board.gates_rf, board.identity) == (False, "irsctl bridge, protocol 1, atmega328p")
        board.set_pattern(A, absorb=True)
        assert scene.shows(A, absorb=True)
        board.load([Step(A, 0.001), Step(B, 0.002)])
        assert board.play() == pytest.approx([0, 0.001, 0.003])
        board.load_block([BlockStep(B, 0.001), BlockStep(A, 0.001, rf=False)])
        board.enable_rf(True)
        board.start_blocks(5)
        eventually(lambda: not board.block_progress().playing)
        assert (board.block_progress().blocks_done, len(scene.trigger_times_s)) == (5, 12)
        assert arduino.emulator.rf_enabled
        board.make_safe()
        assert scene.shows(SAFE)


def test_a_reset_while_a_block_repeats_is_an_error_and_the_block_must_be_loaded_again():
    with BoardBench(SETTINGS, LAYOUT) as bench:
        board = bench.open(timeout_s=2)
        board.load_block([BlockStep(A, 0.01)])
        board.start_blocks()
        bench.twins[0].power_cycle()
        with pytest.raises(DeviceError, match="was reset"):
            board.block_progress()
        board.make_safe()
        with pytest.raises(SettingsError, match="no block is loaded"):
            board.start_blocks()
