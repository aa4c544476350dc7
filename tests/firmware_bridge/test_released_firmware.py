"""Boards that still have the first release's firmware, which is built here from a frozen copy of its sources."""

import numpy as np
import pytest

from firmware_bridge import FrameFormat, TableStep
from firmware_bridge.blocks import BlockProgress, block_player
from tests.support.bridge_rig import EMULATED, Rig
from tests.support.emulator import released_elf

FRAMES = FrameFormat(1, 1)
WET, WIT = TableStep(b"e", 5000), TableStep(b"i", 2000, rf=False)


@pytest.fixture(params=["model", *EMULATED])
def released(request):
    with Rig(request.param, None if request.param == "model" else released_elf(request.param), version=1) as rig:
        yield rig


def test_it_repeats_a_block_with_no_gap_and_with_nothing_that_is_new(released):
    client = released.client(FRAMES)
    assert client.newest_version()[0] == 1
    player = block_player(client)
    player.load([WET, WIT])
    client.enable_rf(True)
    player.start(3)
    released.wait(0.01)
    assert player.progress() == BlockProgress(playing=True, blocks_done=1, replaced_at=0)
    released.wait(0.02)
    assert player.progress() == player.finish() == BlockProgress(playing=False, blocks_done=3, replaced_at=0)
    assert np.diff(released.pins.triggers) * 1e6 == pytest.approx([5000, 2000, 5000, 2000, 5000], abs=1)
    assert [on for _, on in released.pins.rf_edges] == [True]
    assert released.pins.blocks == []


def test_replacing_and_finishing_cut_a_block_short_and_say_so(released):
    player = block_player(released.client(FRAMES))
    player.load([WET, WIT])
    player.start()
    released.wait(0.008)
    assert player.replace([TableStep(b"n", 4000)]) is False
    released.wait(0.009)
    assert player.finish() == BlockProgress(playing=False, blocks_done=3, replaced_at=1, blocks_torn=2)
    assert b"".join(released.pins.frames) == b"eiennn"


def test_a_count_beyond_its_16_bits_is_played_in_stretches(monkeypatch):
    monkeypatch.setattr("firmware_bridge.blocks._MAX_REPEATS_OF_PLAY", 4)
    rig = Rig("model", version=1)
    player = block_player(rig.client(FRAMES))
    player.load([WET, WIT])
    player.start(10)
    while player.progress().playing:
        rig.wait(0.01)
    assert player.progress() == BlockProgress(playing=False, blocks_done=10, replaced_at=0)
    assert b"".join(rig.pins.frames) == b"ei" * 10


def test_the_model_of_version_1_answers_every_new_command_as_it_does():
    with Rig("atmega328p", released_elf("atmega328p")) as real:
        model = Rig("model", version=1)
        for rig in (real, model):
            rig.client(FRAMES)
        for command in range(13, 19):
            assert real.ask(command) == model.ask(command) == (1, b"")
