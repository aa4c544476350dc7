"""The host's side: retransmission, resets, limits and devices that are not ours."""

import time
from types import SimpleNamespace

import pytest

from firmware_bridge import BridgeClient, BridgeError, FrameFormat, TableStep, UnplayableError
from firmware_bridge.link import BridgeLink
from firmware_bridge.protocol import PacketReader, encode_packet
from tests.support.bridge_rig import Rig, command_over_noisy_line

FRAMES = FrameFormat(2, 2)


def editing_replies(edit):
    """A `garble` that passes requests, and each reply's body through `edit`."""

    def garble(data):
        bodies = PacketReader().feed(data)
        return b"".join(encode_packet(edit(body) if body[1] & 0x80 else body) for body in bodies)

    return garble


def test_one_byte_in_a_hundred_damaged_latches_no_wrong_frame(rig):
    commands = 1000 if rig.emulated else 10_000
    succeeded, _, wrong = command_over_noisy_line(rig, commands, error_rate=0.01)
    assert wrong == 0
    assert succeeded > 0.98 * commands


def test_on_a_far_worse_line_commands_raise_and_still_latch_nothing_wrong():
    succeeded, raised, wrong = command_over_noisy_line(Rig("model"), 300, error_rate=0.04)
    assert wrong == 0
    assert min(succeeded, raised) > 30


def test_a_lost_reply_is_retried_and_counted():
    rig = Rig("model")
    client = rig.client(FRAMES, timeout_s=0.01)
    fates = iter([True, False, True, True])
    rig.garble = lambda data: data * next(fates)
    client.show(b"ab")
    assert (rig.pins.frames, client.retries) == ([b"ab"], 1)


def test_a_request_abandoned_halfway_does_not_harm_the_next(rig):
    client = rig.client(FRAMES)

    def interrupt(data):
        rig.exchange(data[:7], patience_s=0)
        raise KeyboardInterrupt

    rig.garble = interrupt
    with pytest.raises(KeyboardInterrupt):
        client.show(b"ab")
    rig.garble = bytes
    client.make_safe()
    assert (rig.pins.frames, client.retries) == ([b"\0\0"], 0)


def test_a_reset_is_noticed_and_a_new_session_mends_it(rig):
    client = rig.client(FRAMES)
    client.load([TableStep(b"ab", 200)])
    rig.reset()
    with pytest.raises(BridgeError, match="was reset"):
        client.start()
    client.connect()
    assert client.read_back() is None
    client.show(b"cd")
    assert rig.pins.frames == [client.read_back()] == [b"cd"]


def test_playback_cut_short_is_not_reported_as_done():
    rig = Rig("model")
    client = rig.client(FRAMES, timeout_s=0.01)
    client.load([TableStep(b"ab", 200)])
    client.start(repeats=0)
    rig.wait(1)
    for call in (client.wait, lambda: client.enable_rf(True)):
        with pytest.raises(BridgeError, match="safe state: it heard nothing"):
            call()


def test_a_table_that_never_ends_is_an_error():
    rig = Rig("model")
    client = rig.client(FRAMES, timeout_s=0.01)
    client.load([TableStep(b"ab", 1000)])
    client.start()
    rig.wait = lambda duration_s: b""  # its clock has stopped
    with pytest.raises(BridgeError, match="still playing"):
        client.wait()


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        ([], "1 to 244 slots"),
        ([TableStep(b"ab", 200)] * 245, "1 to 244 slots"),
        ([TableStep(b"ab", 200), TableStep(b"ab", 199)], "slot 2 .* 200 µs to 60 s"),
        ([TableStep(b"ab", 60_000_001)], "slot 1"),
        ([TableStep(b"abc", 200)], "2 bytes, not 3"),
    ],
)
def test_an_unplayable_table_is_refused_and_the_loaded_one_kept(steps, message):
    rig = Rig("model")
    client = rig.client(FRAMES)
    client.load([TableStep(b"ok", 200)])
    with pytest.raises(UnplayableError, match=message):
        client.load(steps)
    client.start()
    rig.wait(0.01)
    assert rig.pins.frames == [b"ok"]


@pytest.mark.parametrize(
    ("frames", "message"), [(FrameFormat(490, 490), "too large"), (FrameFormat(2, 2, 100), "cannot shift")]
)
def test_frames_beyond_the_chip_are_refused(frames, message):
    with pytest.raises(UnplayableError, match=message):
        Rig("model").client(frames)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda body: body[:7] + b"\2" + body[8:], "speaks protocol 2, and this program speaks 1"),
        (lambda body: body[:3] + b"else" + body[7:], "another program's greeting"),
        (lambda body: body[:8], "too short"),
        (lambda body: body[:2] + b"\x63", "refused HELLO with code 99"),
    ],
)
def test_a_strange_greeting_is_refused(edit, message):
    rig = Rig("model")
    rig.garble = editing_replies(edit)
    with pytest.raises(BridgeError, match=message):
        rig.client(FRAMES)


def test_a_late_reply_to_an_earlier_session_does_not_fail_this_one():
    rig = Rig("model")
    rig.write(encode_packet(b"\1\1old!"))
    assert rig.client(FRAMES).name == "atmega328p"


def test_fields_that_later_firmware_appends_are_ignored():
    rig = Rig("model")
    rig.garble = editing_replies(lambda body: body + b"\x07\x08")
    client = rig.client(FRAMES)
    client.show(b"ab")
    assert (client.min_slot_us, client.status().latched_address) == (200, 2)


def test_nothing_is_sent_while_the_device_boots_and_the_notice_is_not_required(monkeypatch):
    monkeypatch.setattr("firmware_bridge.client._BOOT_S", 0.1)
    rig, written_s = Rig("model"), []
    rig.garble = lambda data: written_s.append(time.perf_counter()) or data
    opened_s = time.perf_counter()
    BridgeClient(rig, FRAMES, b"\0\0", timeout_s=0.05).close()
    assert written_s[0] - opened_s >= 0.1


def test_a_notice_left_from_an_earlier_boot_does_not_end_the_wait(monkeypatch):
    monkeypatch.undo()
    began_s, notices_s = time.perf_counter(), [0.0, 0.4]

    def read(size):
        time.sleep(0.001)
        if notices_s and time.perf_counter() - began_s >= notices_s[0]:
            notices_s.pop(0)
            return Rig("model").boot_notice
        return b""

    BridgeLink(SimpleNamespace(read=read, in_waiting=0), timeout_s=1).await_boot(60)
    assert not notices_s
