"""The chip's watchdog, in simavr: it drops RF-enable when the firmware hangs, and never otherwise."""

import pytest

from firmware_bridge import FrameFormat, TableStep
from firmware_bridge.blocks import block_player
from firmware_bridge.errors import BridgeResetError
from tests.support.bridge_rig import Rig
from tests.support.emulator import released_elf

FRAMES = FrameFormat(1, 1)


@pytest.mark.parametrize("playing", [False, True], ids=["holding", "playing"])
@pytest.mark.parametrize("how", ["in a loop", "in a loop with no interrupts", "with no clock"])
def test_a_hang_drops_rf_enable_and_the_bridge_starts_again(avr, how, playing):
    client = avr.client(FRAMES)
    client.load([TableStep(b"a", 5000), TableStep(b"b", 5000)])
    client.enable_rf(True)
    if playing:
        client.start(0)
    avr.wait(0.0525)
    avr.device.upset(how)
    hung_s = avr.now_s
    assert avr.wait(0.6) == avr.boot_notice
    (_, rose), (dropped_s, on) = avr.pins.rf_edges
    assert (rose, on) == (True, False)
    assert dropped_s - hung_s == pytest.approx(0.5, abs=0.02)
    assert all(time_s < dropped_s for time_s, _ in avr.pins.latches)

    assert avr.wait(1.2) == b""  # it is not reset again
    with pytest.raises(BridgeResetError):
        client.enable_rf(True)
    avr.client(FRAMES).show(b"c")
    assert avr.pins.latches[-1][1][-1] == b"c" and not avr.rf_enabled


def test_the_same_hang_leaves_rf_enable_up_on_firmware_with_no_watchdog():
    with Rig("atmega328p", released_elf("atmega328p")) as rig:
        rig.client(FRAMES).enable_rf(True)
        rig.device.upset("in a loop")
        rig.wait(0.6)
        assert rig.rf_enabled


def test_the_largest_table_loaded_during_the_busiest_block_is_no_hang(avr):
    client = avr.client(FrameFormat(128, 128, 8000))
    step = TableStep(bytes(128), client.min_slot_us)
    player = block_player(client)
    player.load([step])
    client.enable_rf(True)
    player.start()
    assert player.replace([step] * (client.max_steps - 2))
    assert avr.wait(0.6) == b""
    assert player.progress().playing and avr.rf_enabled
