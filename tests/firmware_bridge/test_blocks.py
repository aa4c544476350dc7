"""A block that repeats (protocol 2), on the Python model and on the firmware of both chips in simavr."""

from struct import pack, unpack

import numpy as np
import pytest

from firmware_bridge import BridgeError, FrameFormat, TableStep, UnplayableError
from firmware_bridge.blocks import BlockProgress, block_player
from firmware_bridge.protocol import Command, Result
from tests.support.bridge_rig import Rig, crc, gating_errors, loop_with_replacements
from tests.support.emulator import BLOCK

FRAMES = FrameFormat(1, 1)
HARVEST, WET, WIT = TableStep(b"h", 300, absorb=True), TableStep(b"e", 500), TableStep(b"i", 200, rf=False)
BLOCK_OF_THREE = [HARVEST, WET, WIT]


def started(rig, steps=BLOCK_OF_THREE, count=None, **options):
    client = rig.client(FRAMES, **options)
    player = block_player(client)
    player.load(steps)
    client.enable_rf(True)
    player.start(count)
    return client, player


def shown(rig):
    return b"".join(rig.pins.frames)


def test_rf_is_up_in_the_slots_that_ask_for_it_and_at_no_other_time(rig):
    client, player = started(rig, count=3)
    rig.wait(0.01)
    client.enable_rf(True)  # as the bench does, to check that nothing was lost
    rig.wait(0.001)
    assert player.progress() == BlockProgress(playing=False, blocks_done=3, replaced_at=0)
    assert shown(rig) == b"heiheihei"
    first_s, late_us = rig.pins.triggers[0], rig.chip.guard_s * 1e6
    assert [on for _, on in rig.pins.rf_edges] == [True, False] * 3
    edges_us = [(time_s - first_s) * 1e6 for time_s, _ in rig.pins.rf_edges]
    assert edges_us == pytest.approx([0, 800, 1000, 1800, 2000, 2800], abs=late_us)
    assert (np.array(rig.pins.blocks) - first_s) * 1e6 == pytest.approx([0, 1000, 2000], abs=late_us)
    client.show(b"x")
    assert rig.rf_enabled


@pytest.mark.parametrize(
    "frames",
    [FrameFormat(8, 8, 8000), FrameFormat(128, 8, 4000, latch_active_low=True), FrameFormat(40, 40, 125)],
    ids=["64 outputs", "two DACs", "a shift of 3 ms"],
)
def test_tables_take_over_between_blocks_with_every_edge_on_time(rig, frames):
    steps = loop_with_replacements(rig, frames, replacements=60 if frames.frame_bytes == 8 else 4)
    latch_errors_s, rf_errors_s, mark_errors_s = gating_errors(rig, steps)
    assert np.ptp(latch_errors_s) < 1e-6  # which leaves no room for a gap
    for errors_s in (rf_errors_s, mark_errors_s):
        assert -1e-9 <= errors_s.min() <= errors_s.max() <= rig.chip.guard_s
    if rig.emulated:
        assert 10e-6 < min(rig.device.block_pulses_s) <= max(rig.device.block_pulses_s) < 30e-6
        assert rig.device.state.receiver_overruns == rig.device.state.compare_mismatches == 0
        assert rig.spare_stack_bytes >= 32


def test_finishing_at_any_moment_ends_with_a_whole_block_and_rf_down(rig):
    client = rig.client(FRAMES)
    player = block_player(client)
    player.load([WIT, WET])
    client.enable_rf(True)
    for delay_us in range(0, 700, 14):
        rig.pins.latches.clear()
        player.start()
        rig.wait(delay_us / 1e6)
        client.call(Command.FINISH)
        rig.wait(0.0014)
        assert shown(rig) == b"ie" * player.progress().blocks_done != b""
        assert not rig.rf_enabled


def test_switching_rf_off_holds_through_the_slots_that_would_radiate(rig):
    client, _ = started(rig)
    for delay_us in range(0, 1000, 20):
        client.enable_rf(True)
        rig.wait(0.001 + delay_us / 1e6)
        client.enable_rf(False)
        edges = len(rig.pins.rf_edges)
        rig.wait(0.001)
        assert (rig.rf_enabled, len(rig.pins.rf_edges)) == (False, edges)
    assert edges >= 100


def test_a_host_that_dies_leaves_rf_down_within_the_timeout(rig):
    _, player = started(rig, [WET], timeout_s=0.5)
    died_s = rig.now_s
    rig.wait(0.6)
    (_, rose), (fell_s, _) = rig.pins.rf_edges
    assert rose
    assert fell_s - died_s == pytest.approx(0.5, abs=0.002)
    assert shown(rig).endswith(b"e\0")
    with pytest.raises(BridgeError, match="heard nothing"):
        player.progress()


@pytest.mark.parametrize("command", [Command.STOP, Command.SAFE])
def test_a_block_that_is_cut_short_is_counted_as_torn_and_drops_rf(rig, command):
    client, player = started(rig, [TableStep(b"e", 10_000), WIT])
    rig.wait(0.025)
    client.call(command)
    assert not rig.rf_enabled
    assert player.progress() == BlockProgress(playing=False, blocks_done=2, replaced_at=0, blocks_torn=1)


def test_nothing_can_change_a_table_that_plays_or_waits(rig):
    client, _ = started(rig, [TableStep(b"a", 20_000), TableStep(b"b", 20_000)])  # at the addresses 2 to 11
    table = pack("<I", 20_000) + b"c"
    queue = pack("<HH", 100, 1) + crc(table)
    for command in (Command.CONFIGURE, Command.SHOW, Command.COMMIT, Command.PLAY, Command.SETUP, Command.LOOP):
        assert rig.ask(command)[0] == Result.BUSY
    assert [rig.ask(Command.WRITE, pack("<H", at) + b"xx")[0] for at in (1, 11, 12)] == [Result.BUSY, Result.BUSY, 0]
    assert rig.ask(Command.QUEUE, queue)[0] == Result.BAD_CHECKSUM
    assert rig.ask(Command.WRITE, pack("<H", 100) + table)[0] == rig.ask(Command.QUEUE, queue)[0] == Result.OK
    for _ in range(2):  # first the new table waits, and then its first frame is shifted
        assert unpack("<BBBII", rig.ask(Command.PROGRESS)[1]) == (1, 0, 1, 1, 0)
        assert rig.ask(Command.QUEUE, queue)[0] == rig.ask(Command.WRITE, b"\x02\0x")[0] == Result.BUSY
        rig.wait(0.02)
    assert unpack("<BBBII", rig.ask(Command.PROGRESS)[1]) == (1, 0, 0, 2, 1)
    assert [rig.ask(Command.WRITE, pack("<H", at) + b"x")[0] for at in (2, 104)] == [Result.OK, Result.BUSY]
    assert shown(rig) == b"abc"
    assert client.read_back() == b"c"


def test_two_tables_that_do_not_fit_together_follow_after_a_gap_and_the_count_holds(rig, monkeypatch):
    monkeypatch.setattr("firmware_bridge.blocks.time.sleep", rig.wait)
    slots = rig.client(FRAMES).max_steps // 2
    _, player = started(rig, [WET] * slots, count=3)
    assert player.replace([WIT] * (slots + 2)) is False
    rig.wait(3 * slots * 500e-6)
    assert player.progress() == BlockProgress(playing=False, blocks_done=3, replaced_at=1)
    assert shown(rig) == b"e" * slots + b"i" * 2 * (slots + 2)


def test_two_tables_that_just_fit_take_turns_with_no_gap(monkeypatch):
    rig = Rig("model")
    monkeypatch.setattr("firmware_bridge.blocks.time.sleep", rig.wait)
    blocks = [[WET] * 94, [WIT] * 200]
    client, player = started(rig, blocks[0])
    assert client.max_steps == 294
    assert all(player.replace(blocks[turn % 2]) for turn in range(1, 5))  # each waits for the one before
    player.finish()
    assert shown(rig).replace(b"e" * 94, b"").replace(b"i" * 200, b"") == b""
    assert np.diff(rig.pins.triggers).max() == pytest.approx(500e-6)


@pytest.mark.parametrize("steps", [[], [TableStep(b"a", 199)], [WET] * 295, [TableStep(b"ab", 200)]])
def test_a_block_that_cannot_be_played_leaves_the_playing_one_alone(steps):
    _, player = started(Rig("model"))
    with pytest.raises(UnplayableError):
        player.replace(steps)
    assert player.progress().playing


def test_a_replacement_after_the_last_block_starts_nothing():
    rig = Rig("model")
    _, player = started(rig, count=2)
    rig.wait(0.01)
    assert player.replace([WET]) is False
    rig.wait(0.01)
    assert player.progress() == BlockProgress(playing=False, blocks_done=2, replaced_at=None)
    assert shown(rig) == b"heihei"


def test_the_count_goes_on_past_the_devices_32_bits():
    rig = Rig("model")
    _, player = started(rig, [WET])
    for counter in (2**31, 2**32 - 2):
        rig.device._playback.blocks_begun = counter
        player.progress()
    rig.wait(0.005)
    player.replace([WIT])
    rig.wait(0.005)
    progress = player.finish()
    assert 2**32 < progress.replaced_at < progress.blocks_done == rig.device._playback.blocks_begun


def test_a_block_that_never_ends_is_an_error():
    rig = Rig("model")
    _, player = started(rig, timeout_s=0.01)
    rig.wait = lambda duration_s: b""  # its clock has stopped
    with pytest.raises(BridgeError, match="still playing"):
        player.finish()


def test_the_block_pin_stays_an_input_until_a_block_is_played(avr):
    client = avr.client(FRAMES)
    client.load([WET])
    client.start()
    avr.wait(0.002)
    assert (len(avr.pins.triggers), avr.device.levels[BLOCK]) == (1, 2)
