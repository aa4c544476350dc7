"""The real ELF in simavr, cycle by cycle: edges, serial reception, stack and SPI settings."""

import numpy as np
import pytest

from firmware_bridge import FrameFormat, TableStep
from firmware_bridge.protocol import Command, encode_packet
from tests.support.bridge_rig import play_under_traffic
from tests.support.emulator import LATCH, TRIGGER


def assert_plays_exactly(avr, frames, slots):
    errors_s, right_bytes = play_under_traffic(avr, frames, slots)
    assert len(errors_s) >= slots
    assert np.ptp(errors_s) < 1e-6  # every edge against every other, which leaves no room for drift
    assert right_bytes
    assert avr.device.state.receiver_overruns == avr.device.state.compare_mismatches == 0
    assert avr.spare_stack_bytes >= 32


def test_ten_thousand_mixed_slots_under_serial_traffic(avr):
    assert_plays_exactly(avr, FrameFormat(8, 8, 8000), 10_000)


@pytest.mark.parametrize(
    "frames",
    [
        FrameFormat(128, 8, 4000, latch_active_low=True),
        FrameFormat(1, 1, 125),
        FrameFormat(32, 32, 8000),
        FrameFormat(100, 1, 8000),
        FrameFormat(150, 150, 125),
    ],
    ids=["two DACs", "one slow byte", "256 outputs", "one-byte bursts", "the longest shift"],
)
def test_the_shortest_slot_that_it_promises_holds(avr, frames):
    assert avr.client(frames).min_slot_us == avr.chip.min_slot_us(frames)
    assert_plays_exactly(avr, frames, 40)


def test_slots_around_the_timers_period_and_of_a_minute(avr):
    durations_us = [*(base + step for base in (16_384, 24_576, 32_768, 40_960) for step in (-1, 0, 1)), 60_000_000, 200]
    client = avr.client(FrameFormat(1, 1))
    client.load([TableStep(b"\1", duration_us) for duration_us in durations_us])
    client.start()
    for _ in range(2):
        avr.wait(30.2)
        client.status()
    assert np.diff(avr.pins.triggers) * 1e6 == pytest.approx(durations_us[:-1], abs=1)


@pytest.mark.parametrize("latch_active_low", [False, True])
def test_stopping_at_any_moment_leaves_the_pins_idle_and_the_status_true(avr, latch_active_low):
    client = avr.client(FrameFormat(1, 1, latch_active_low=latch_active_low))
    client.load([TableStep(bytes([number]), 200) for number in range(7)])
    for delay_us in range(200):
        client.start(0)
        avr.wait((300 + delay_us) / 1e6)
        client.stop()
        assert (avr.device.levels[LATCH], avr.device.levels[TRIGGER]) == (latch_active_low, 0)
        assert client.read_back() == avr.pins.frames[-1]
    assert avr.device.state.compare_mismatches == 0


def test_switching_rf_during_playback_never_disturbs_the_absorb_line(avr):
    client = avr.client(FrameFormat(1, 1))
    client.load([TableStep(b"\1", 200, absorb=True), TableStep(b"\2", 201)])
    client.start(0)
    for number in range(2000):
        avr.device.receive(encode_packet(bytes([number % 256, Command.RF, number % 2])), avr.now_s)
        avr.wait(400.3e-6)
    client.stop()
    delays_s = np.array([time_s for time_s, _ in avr.pins.absorbs]) - avr.pins.triggers
    assert 0 <= delays_s.min() <= delays_s.max() <= avr.chip.guard_s


def test_it_keeps_up_with_full_packets_at_one_megabaud(avr):
    client = avr.client(FrameFormat(300, 300, 8000))
    frame = np.random.default_rng(0).bytes(300)
    client.load([TableStep(frame, 10_000)] * client.max_steps)
    client.show(frame)
    assert avr.device.baud == 1e6
    assert client.retries == avr.device.state.receiver_overruns == 0
    assert avr.pins.frames == [client.read_back()] == [frame]


def test_the_spi_clock_never_exceeds_what_was_asked(avr):
    asked = [(65_000, 2), (7999, 4), (2000, 8), (1000, 16), (500, 32), (250, 64), (125, 128)]
    for number, (spi_khz, divider) in enumerate(asked):
        avr.client(FrameFormat(1, 1, spi_khz, spi_mode=number % 4)).show(b"\1")
        used_divider, control = divmod(avr.device.state.spi_setting, 256)
        assert used_divider == divider
        assert control & 0xFC == 0x50 | number % 4 << 2  # SPCR: enabled, top bit first, master, CPOL and CPHA
