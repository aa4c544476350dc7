"""Literal bytes: the stored sample of each version, which must never change, and the examples of docs/protocol.md."""

import re
from pathlib import Path

import pytest

from firmware_bridge import BridgeClient, FrameFormat, TableStep
from firmware_bridge.blocks import BlockProgress, block_player
from firmware_bridge.protocol import Command, Result
from tests.support.bridge_rig import Rig

SAMPLE = Path(__file__).with_name("protocol_v1.txt")
SAMPLE_2 = Path(__file__).with_name("protocol_v2.txt")
PAGE = Path(__file__).parents[2] / "docs" / "protocol.md"


def packets(path):
    """(direction, body, bytes on the wire)"""
    lines = re.findall(r"^([<>]) ([0-9a-f ]+)\| ([0-9a-f]+)$", path.read_text(encoding="utf-8"), re.MULTILINE)
    assert len(lines) > 15
    return [(direction, bytes.fromhex(body), bytes.fromhex(wire)) for direction, body, wire in lines]


def framed_as_documented(body):
    crc = 0xFFFFFFFF
    for byte in body:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0xEDB88320 * (crc & 1)
    runs = (body + (crc ^ 0xFFFFFFFF).to_bytes(4, "little")).split(b"\0")
    return b"\0" + b"".join(bytes([len(run) + 1]) + run for run in runs) + b"\0"


@pytest.mark.parametrize("path", [SAMPLE, SAMPLE_2, PAGE], ids=["version 1", "version 2", "docs"])
def test_the_framing_is_as_documented(path):
    for _, body, wire in packets(path):
        assert framed_as_documented(body) == wire


@pytest.mark.parametrize("path", [SAMPLE, SAMPLE_2, PAGE], ids=["version 1", "version 2", "docs"])
@pytest.mark.parametrize("device", ["model", "atmega328p"])
def test_a_device_answers_byte_for_byte(device, path):
    boot_notice, *session = packets(path)
    with Rig(device) as rig:
        assert rig.boot_notice == boot_notice[2]
        for (_, _, request), (_, _, reply) in zip(session[::2], session[1::2], strict=True):
            assert rig.exchange(request) == reply
            rig.wait(0.01)


class ScriptedLine:
    baudrate = 10**6

    def __init__(self, script):
        self.script = [wire for _, _, wire in script]
        self._unread = self.script.pop(0)

    @property
    def in_waiting(self):
        return len(self._unread)

    def write(self, data):
        assert data == self.script.pop(0)
        self._unread += self.script.pop(0)

    def read(self, size):
        data, self._unread = self._unread[:size], self._unread[size:]
        return data


def test_the_client_sends_the_stored_bytes(monkeypatch):
    monkeypatch.setattr("firmware_bridge.client.os.urandom", lambda count: b"\xde\xad\x00\xef")
    line = ScriptedLine(packets(SAMPLE))
    client = BridgeClient(line, FrameFormat(4, 2, 1000, 3, latch_active_low=True), b"\xff\x00\xff\x00", timeout_s=30)
    client.close()
    assert (client.name, client.min_slot_us, client.max_steps) == ("atmega328p", 200, 183)
    client.setup(b"\x7a\x01")
    client.show(b"\x01\x02\x00\x04", absorb=True)
    assert client.read_back() == b"\x01\x02\x00\x04"
    client.load([TableStep(b"\x11\x22\x33\x44", 1000, absorb=True), TableStep(b"\x00\x00\x00\x00", 250)])
    client.enable_rf(True)
    client.start(repeats=3)
    assert client.wait().steps_begun == 6
    client.stop()
    client.make_safe()
    assert line.script == []
    assert {body[1] for direction, body, _ in packets(SAMPLE) if direction == ">"} == set(range(1, 13))


def test_the_block_player_sends_the_stored_bytes(monkeypatch):
    monkeypatch.setattr("firmware_bridge.client.os.urandom", lambda count: b"\xde\xad\x00\xef")
    line = ScriptedLine(packets(SAMPLE_2))
    client = BridgeClient(line, FrameFormat(1, 1), b"\x00", timeout_s=30)
    client.close()
    player = block_player(client)
    player.load([TableStep(b"\x01", 25_000, absorb=True), TableStep(b"\x02", 20_000, rf=False)])
    client.enable_rf(True)
    player.start(1000)
    assert player.replace([TableStep(b"\x03", 50_000)])
    assert player.progress() == BlockProgress(playing=True, blocks_done=0, replaced_at=None)
    assert player.finish() == BlockProgress(playing=False, blocks_done=2, replaced_at=None)
    client.make_safe()
    assert line.script == []
    sent = {body[1] for path in (SAMPLE, SAMPLE_2) for direction, body, _ in packets(path) if direction == ">"}
    assert sent == set(Command)


def test_the_page_gives_every_number():
    page = PAGE.read_text(encoding="utf-8")
    for known in (*Command, *Result):
        assert f"| {known.value} | `{known.name}` |" in page
