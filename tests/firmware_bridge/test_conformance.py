"""What docs/protocol.md asks of a device, held against the Python model and the firmware of both chips."""

from struct import pack, unpack

import numpy as np
import pytest

from firmware_bridge.protocol import Command, Result, encode_packet
from tests.support.bridge_rig import Rig, crc

HELLO, CONFIGURE, WRITE, READ, SHOW, COMMIT, PLAY, STOP, SAFE, RF, STATUS, SETUP = range(1, 13)
VERSION, QUEUE, LOOP, FINISH, PROGRESS = range(13, 18)
PLAYING, RF_ON, ABSORBING = 1, 2, 4
SAFE_FRAME, A, B, C = b"\x5a\x5a", b"\x00\x01", b"\x80\xff", b"\x12\x34"
TABLE_AT, NOWHERE = 4, 0xFFFF
DONE = (Result.OK, b"")


def configuration(safe_frame=SAFE_FRAME, burst_bytes=None, spi_khz=8000, options=0, silence_ms=1000):
    size = len(safe_frame)
    return pack("<HHHBH", size, size if burst_bytes is None else burst_bytes, spi_khz, options, silence_ms) + crc(
        safe_frame
    )


def begin(rig, safe_frame=SAFE_FRAME, **settings):
    """Returns the shortest slot."""
    assert rig.ask(HELLO, b"abcd")[0] == Result.OK
    assert rig.ask(WRITE, b"\0\0" + safe_frame) == DONE
    result, reply = rig.ask(CONFIGURE, configuration(safe_frame, **settings))
    assert result == Result.OK
    return unpack("<I", reply)[0]


def showing(frame, absorb=0, address=2):
    return pack("<HB", address, absorb) + crc(frame) + frame


def table_of(*steps):
    return b"".join(pack("<I", word) + frame for frame, word in steps)


def load(rig, *steps):
    table = table_of(*steps)
    assert rig.ask(WRITE, pack("<H", TABLE_AT) + table) == DONE
    return rig.ask(COMMIT, pack("<HH", TABLE_AT, len(steps)) + crc(table))[0]


def play(rig, *steps, repeats=1):
    assert load(rig, *steps) == Result.OK
    assert rig.ask(PLAY, pack("<H", repeats)) == DONE


def status(rig):
    """Lines, trip, latched address, steps begun."""
    return unpack("<BBHI", rig.ask(STATUS)[1])


def test_it_announces_itself_and_touches_nothing_until_told(rig):
    assert rig.boot_notice == encode_packet(b"\x00\x80\x00")
    begin(rig)
    assert status(rig) == (0, 0, NOWHERE, 0)
    assert rig.pins.latches == rig.pins.triggers == rig.pins.bursts == []
    assert not rig.rf_enabled


def test_hello_gives_version_and_capacity(rig):
    memory = {"atmega328p": 1472, "atmega2560": 7616}[rig.chip.name]
    reply = b"\0a\0b\x01\xf8" + pack("<H", memory) + rig.chip.name.encode()
    assert rig.ask(HELLO, b"\0a\0b") == (Result.OK, reply)


def test_commands_need_a_session_and_then_a_configuration(rig):
    assert {rig.ask(command)[0] for command in range(CONFIGURE, PROGRESS + 1)} == {Result.NO_SESSION}
    assert {rig.ask(command)[0] for command in (0, 18, 127)} == {Result.UNKNOWN_COMMAND}
    rig.ask(HELLO, b"abcd")
    later = SHOW, COMMIT, PLAY, STOP, SAFE, RF, SETUP, QUEUE, LOOP, FINISH, PROGRESS
    assert {rig.ask(command)[0] for command in later} == {Result.NOT_CONFIGURED}


def test_a_reset_ends_the_session_and_drops_the_lines(rig):
    begin(rig)
    rig.ask(SHOW, showing(A, absorb=1))
    rig.ask(RF, b"\1")
    assert rig.reset() == rig.boot_notice
    assert not rig.rf_enabled
    assert [on for _, on in rig.pins.absorbs] == [True, False]
    assert rig.ask(STATUS)[0] == Result.NO_SESSION
    assert rig.pins.frames == [A]


def test_configure_refuses_what_cannot_work(rig):
    rig.ask(HELLO, b"abcd")
    assert rig.ask(CONFIGURE, configuration())[0] == Result.BAD_CHECKSUM
    rig.ask(WRITE, b"\0\0" + SAFE_FRAME)
    wrong = [{"burst_bytes": 0}, {"burst_bytes": 3}, {"spi_khz": 124}, {"options": 8}, {"silence_ms": 0}]
    for settings in [*wrong, {"safe_frame": b""}, {"safe_frame": bytes(8000)}]:
        assert rig.ask(CONFIGURE, configuration(**settings))[0] == Result.BAD_ARGUMENT, settings
    assert rig.ask(CONFIGURE, configuration()) == (Result.OK, pack("<I", 200))
    assert rig.ask(CONFIGURE, configuration())[0] == Result.BUSY


def test_payloads_of_the_wrong_length_are_refused(rig):
    begin(rig)
    lengths = {HELLO: (3, 5), CONFIGURE: (12, 14), WRITE: (0, 2), READ: (2, 4), SHOW: (6, 8, 10), COMMIT: (7, 9)}
    lengths |= {PLAY: (1, 3), STOP: (1,), SAFE: (1,), RF: (0, 2), STATUS: (1,), SETUP: (0,)}
    lengths |= {VERSION: (1,), QUEUE: (7, 9), LOOP: (2, 5), FINISH: (1,), PROGRESS: (1,)}
    for command, wrong in lengths.items():
        for length in wrong:
            assert rig.ask(command, b"\x01" * length) == (Result.BAD_ARGUMENT, b""), (command, length)
    assert rig.pins.latches == rig.pins.bursts == []


def test_memory_is_written_and_read_up_to_its_end(rig):
    begin(rig)
    end, data = rig.chip.memory_bytes, bytes(range(1, 247))
    assert rig.ask(WRITE, pack("<H", end - 246) + data) == DONE
    assert rig.ask(READ, pack("<HB", end - 32, 32)) == (Result.OK, data[-32:])
    for address in (end - 1, 0xFFFF, 1):  # the last is in the safe frame
        assert rig.ask(WRITE, pack("<H", address) + b"xy")[0] == Result.BAD_ARGUMENT
    for address, count in [(end - 1, 2), (0xFFFF, 2), (0, 33)]:
        assert rig.ask(READ, pack("<HB", address, count))[0] == Result.BAD_ARGUMENT


def test_show_shifts_in_bursts_and_latches_with_no_trigger(rig):
    begin(rig, bytes(6), burst_bytes=2)
    assert rig.ask(SHOW, showing(A + B + C, absorb=1, address=6)) == DONE
    assert [bursts for _, bursts in rig.pins.latches] == [[A, B, C]]
    assert rig.pins.triggers == []
    assert status(rig) == (ABSORBING, 0, 6, 0)


def test_show_from_memory_needs_the_right_checksum(rig):
    begin(rig)
    rig.ask(WRITE, b"\x10\0" + B)
    assert rig.ask(SHOW, showing(A, address=16)[:7])[0] == Result.BAD_CHECKSUM
    assert rig.ask(SHOW, showing(B, address=16)[:7]) == DONE
    assert rig.pins.frames == [B]
    rig.ask(WRITE, b"\x11\0x")
    assert status(rig)[2] == NOWHERE


def test_setup_shifts_and_latches_nothing(rig):
    begin(rig)
    assert rig.ask(SETUP, b"\x7a\0\x01") == DONE
    assert (rig.pins.bursts, rig.pins.latches) == ([b"\x7a\0\x01"], [])


@pytest.mark.parametrize("options", [0, 4])
def test_a_table_plays_on_time_with_triggers_and_the_absorb_line(rig, options):
    begin(rig, options=options)
    play(rig, (A, 1000 | 2**31), (B, 200), (C, 70_001), repeats=2)
    rig.wait(0.14)
    assert status(rig) == (PLAYING, 0, 20, 6)
    rig.wait(0.004)
    assert status(rig) == (0, 0, 20, 6)
    assert rig.pins.frames == [A, B, C, A, B, C]
    latched_s = np.array([time_s for time_s, _ in rig.pins.latches])
    assert (latched_s - latched_s[0]) * 1e6 == pytest.approx([0, 1000, 1200, 71_201, 72_201, 72_401], abs=1)
    assert rig.pins.triggers == pytest.approx(latched_s, abs=1e-6)
    absorbed_s, levels = zip(*rig.pins.absorbs, strict=True)
    assert levels == (True, False, True, False)
    assert absorbed_s == pytest.approx(latched_s[[0, 1, 3, 4]], abs=rig.chip.guard_s)


def test_a_table_repeats_until_stopped_and_can_be_played_again(rig):
    begin(rig)
    play(rig, (A, 300), (B, 300), repeats=0)
    rig.wait(0.03)
    for command in (CONFIGURE, WRITE, SHOW, COMMIT, PLAY, SETUP):
        assert rig.ask(command)[0] == Result.BUSY
    assert rig.ask(STOP) == DONE
    rig.wait(0.01)
    lines, _, address, begun = status(rig)
    assert (lines, begun) == (0, len(rig.pins.latches))
    assert begun > 100
    assert rig.ask(READ, pack("<HB", address, 2))[1] == rig.pins.frames[-1]
    assert rig.ask(SHOW, showing(C)) == rig.ask(PLAY, b"\1\0") == DONE
    rig.wait(0.01)
    assert rig.pins.frames[begun:] == [C, A, B]


def test_durations_are_checked_on_commit(rig):
    shortest_us = begin(rig, bytes(4), spi_khz=125)
    assert shortest_us > 200
    for duration_us in (0, shortest_us - 1, 60_000_001, 2**31):
        assert load(rig, (A + B, 1000), (B + C, duration_us)) == Result.BAD_DURATION
        assert rig.ask(PLAY, b"\1\0")[0] == Result.NO_TABLE
    assert load(rig, (A + B, shortest_us), (B + C, 60_000_000 | 2**31)) == Result.OK


def test_a_half_uploaded_table_never_plays(rig):
    begin(rig)
    assert rig.ask(PLAY, b"\1\0")[0] == Result.NO_TABLE
    assert load(rig, (A, 500), (B, 500)) == Result.OK
    replacement = table_of((C, 600), (A, 600))
    rig.ask(WRITE, pack("<H", TABLE_AT) + replacement[:6])
    assert rig.ask(PLAY, b"\1\0")[0] == Result.NO_TABLE
    assert rig.ask(COMMIT, pack("<HH", TABLE_AT, 2) + crc(replacement))[0] == Result.BAD_CHECKSUM
    for steps in (0, 0xFFFF):
        assert rig.ask(COMMIT, pack("<HH", TABLE_AT, steps) + crc(b""))[0] == Result.BAD_ARGUMENT
    assert rig.ask(PLAY, b"\1\0")[0] == Result.NO_TABLE
    rig.wait(0.01)
    assert rig.pins.latches == []


def test_a_repeated_request_is_answered_but_carried_out_once(rig):
    begin(rig)
    load(rig, (A, 200))
    for _ in range(3):
        assert rig.ask(PLAY, b"\1\0", sequence=99) == DONE
        rig.wait(0.002)
    assert rig.pins.frames == [A]
    assert rig.ask(SHOW, showing(B), sequence=99) == rig.ask(SHOW, showing(B), sequence=100) == DONE
    assert rig.pins.frames == [A, B, B]


def test_damaged_packets_get_silence_and_do_not_harm_the_next(rig):
    begin(rig)
    good = encode_packet(bytes([50, SHOW]) + showing(A))
    flipped = [good[:at] + bytes([good[at] ^ 0x10]) + good[at + 1 :] for at in range(1, len(good) - 1)]
    too_long, too_short = encode_packet(bytes([51, SETUP]) + b"x" * 249), encode_packet(b"\x01")
    own_reply = encode_packet(bytes([52, SHOW | 0x80]) + showing(A))
    for bad in [*flipped, good[:-4], too_long, too_short, own_reply, b"\xff" * 700]:
        assert rig.exchange(bad, patience_s=0.002) == b""
    assert rig.ask(SHOW, showing(B)) == DONE
    assert rig.pins.frames == [B]


@pytest.mark.parametrize("playing", [False, True], ids=["holding", "playing"])
def test_silence_makes_it_safe_and_it_stays_so(rig, playing):
    begin(rig, silence_ms=50)
    rig.ask(RF, b"\1")
    if playing:
        play(rig, (A, 900 | 2**31), (B, 900 | 2**31), repeats=0)
    else:
        rig.ask(SHOW, showing(A, absorb=1))
    for _ in range(3):
        rig.wait(0.045)
        assert status(rig)[:2] == (playing | RF_ON | ABSORBING, 0)
    for _ in range(5):
        rig.exchange(b"noise\0", patience_s=0)
        rig.wait(0.0106)
    assert not rig.rf_enabled
    assert rig.pins.frames[-1] == SAFE_FRAME
    assert status(rig)[:3] == (0, 1, 0)
    for command, payload in [(RF, b"\1"), (SHOW, showing(B)), (PLAY, b"\1\0")]:
        assert rig.ask(command, payload)[0] == Result.TRIPPED
    assert rig.ask(SAFE) == rig.ask(SHOW, showing(B)) == DONE


def test_silence_ends_playback_even_with_rf_off(rig):
    begin(rig, silence_ms=20)
    play(rig, (A, 60_000_000))
    rig.wait(0.025)
    assert rig.pins.frames == [A, SAFE_FRAME]


def test_a_pattern_with_rf_off_outlasts_silence_and_a_new_session(rig):
    begin(rig, silence_ms=10)
    rig.ask(SHOW, showing(A, absorb=1))
    load(rig, (B, 200))
    rig.wait(0.1)
    begin(rig)
    assert rig.pins.frames == [A]
    assert status(rig) == (ABSORBING, 0, 2, 0)
    assert rig.ask(PLAY, b"\1\0")[0] == Result.NO_TABLE


@pytest.mark.parametrize("request_", [(SAFE, b""), (HELLO, b"efgh")], ids=["safe", "hello"])
def test_safe_and_a_new_session_end_playback_and_rf(rig, request_):
    begin(rig)
    rig.ask(RF, b"\1")
    play(rig, (A, 200 | 2**31), repeats=0)
    rig.wait(0.002)
    assert rig.rf_enabled
    assert rig.ask(*request_)[0] == Result.OK
    rig.wait(0.002)
    assert not rig.rf_enabled
    assert rig.pins.frames[-2:] == [A, SAFE_FRAME]
    assert status(rig)[:3] == (0, 0, 0)


def test_the_model_and_the_firmware_agree_on_random_requests(avr):
    rng = np.random.default_rng(1)
    model = Rig("model", modelled=avr.chip.name)
    results = set()
    for _ in range(2200):
        frame, address = rng.bytes(2), int(rng.choice([0, 2, 4, 4, 4, 9, avr.chip.memory_bytes - 3]))
        table = table_of((A, 200), (B, int(rng.choice([199, 250 | 2**31, 250 | 2**30], p=[0.3, 0.4, 0.3]))))
        plausible = {
            HELLO: rng.bytes(4 if rng.random() < 0.2 else 3),
            CONFIGURE: configuration(table[:2], int(rng.integers(3)), int(rng.integers(9000)), int(rng.integers(4))),
            WRITE: pack("<H", address) + table,
            READ: pack("<HB", address, rng.integers(34)),
            SHOW: showing(frame, int(rng.integers(3)), address),
            COMMIT: pack("<HH", address, 2) + crc(table),
            QUEUE: pack("<HH", address, 2) + crc(table),
            PLAY: pack("<H", rng.integers(1, 3)),
            LOOP: pack("<I", rng.integers(1, 3)),
            RF: bytes([rng.integers(3)]),
            SETUP: frame,
        }
        command = int(rng.integers(len(Command) + 1))
        payload = plausible.get(command, b"") if rng.random() < 0.9 else rng.bytes(int(rng.integers(16)))
        reply = avr.ask(command, payload)
        assert model.ask(command, payload) == reply, (command, payload)
        results.add(reply[0])
        for rig in (avr, model):
            rig.wait(0.002 if command in (PLAY, LOOP) else 0)
    assert [bursts for _, bursts in avr.pins.latches] == [bursts for _, bursts in model.pins.latches]
    assert [on for _, on in avr.pins.absorbs] == [on for _, on in model.pins.absorbs]
    assert [on for _, on in avr.pins.rf_edges] == [on for _, on in model.pins.rf_edges]
    assert len(avr.pins.triggers) == len(model.pins.triggers) > 0
    assert len(avr.pins.blocks) == len(model.pins.blocks) > 0
    assert results == set(Result) - {Result.TRIPPED}
