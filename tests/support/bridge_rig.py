"""A bridge on a clock that the test moves, so that nothing depends on how fast this machine is."""

import contextlib
import itertools
import json
import os
import subprocess
import zlib
from pathlib import Path

import numpy as np

from firmware_bridge import BridgeClient, BridgeError, FrameFormat, TableStep
from firmware_bridge.blocks import block_player
from firmware_bridge.chips import CHIPS
from firmware_bridge.model import DeviceModel
from firmware_bridge.protocol import Command, PacketReader, encode_packet
from firmware_bridge.toolchain import SOURCES
from tests.support import needs
from tests.support.emulator import Emulator

EMULATED = ["atmega328p", "atmega2560"]
DEVICES = ["model", *EMULATED]
_STEP_S = 200e-6


class PinLog:
    """`latches` holds (time, the bursts since the last latch)."""

    def __init__(self):
        self.latches, self.triggers, self.absorbs, self.bursts = [], [], [], []
        self.rf_edges, self.blocks = [], []

    def shift(self, burst):
        self.bursts.append(burst)

    def latch(self, time_s):
        self.latches.append((time_s, self.bursts))
        self.bursts = []

    def trigger(self, time_s):
        self.triggers.append(time_s)

    def absorb(self, time_s, on):
        self.absorbs.append((time_s, on))

    def rf_enable(self, time_s, on):
        self.rf_edges.append((time_s, on))

    def block(self, time_s):
        self.blocks.append(time_s)

    @property
    def frames(self):
        """For frames of one burst: what shift registers would show."""
        return [bursts[-1] for _, bursts in self.latches]


class Rig:
    """The device model or an emulated chip. It is also a serial line: each write runs it until it has answered."""

    baudrate = 10**9

    def __init__(self, kind, elf=None, modelled="atmega328p", version=2):
        self.pins = PinLog()
        self.emulated = kind != "model"
        self.chip = CHIPS[kind if self.emulated else modelled]
        if self.emulated:
            self.device = Emulator(kind, self.pins, elf)
        else:
            self.device = DeviceModel(self.chip, self.pins, version=version)
        self.now_s = 0.0
        self.patience_s = 0.2
        self.garble = lambda data: data
        self._unread = b""
        self._sequence = itertools.count(1)
        self.boot_notice = self.reset()

    @property
    def rf_enabled(self):
        return self.device.rf_enabled

    def wait(self, duration_s):
        self.now_s += duration_s
        return self.device.receive(b"", self.now_s)

    def reset(self):
        return self.device.reset(self.now_s) + self.wait(0.01)

    def exchange(self, data, patience_s=0.03):
        """The bytes that the device sends, up to the end of its first packet."""
        heard = self.device.receive(data, self.now_s) + self.wait(len(data) * 10e-6)
        deadline_s = self.now_s + patience_s
        while self.emulated and heard.count(0) < 2 and self.now_s < deadline_s:
            heard += self.wait(_STEP_S)
        return heard

    def ask(self, command, payload=b"", sequence=None):
        """The result and the payload of the reply."""
        sequence = next(self._sequence) % 256 if sequence is None else sequence
        (body,) = PacketReader().feed(self.exchange(encode_packet(bytes([sequence, command]) + payload), 0.2))
        assert body[:2] == bytes([sequence, command | 0x80])
        return body[2], body[3:]

    def client(self, frames, safe_frame=None, timeout_s=60):
        client = BridgeClient(self, frames, safe_frame or bytes(frames.frame_bytes), timeout_s, await_boot=False)
        client.close()  # which only ends its heartbeat, a thread on the wall clock
        return client

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        if self.emulated:
            self.device.close()

    @property
    def spare_stack_bytes(self):
        """How far the stack has stayed from the variables, at its deepest."""
        return self.device.state.lowest_stack + 1 - self.device.variables_end

    @property
    def in_waiting(self):
        return len(self._unread)

    def write(self, data):
        self._unread += self.garble(self.exchange(self.garble(data), self.patience_s))

    def read(self, size):
        data, self._unread = self._unread[:size], self._unread[size:]
        return data


def play_under_traffic(rig, frames, slots, seed=0):
    """Play `slots` or more of mixed lengths while the host sends without a pause.

    Returns each latch edge's error in seconds, counted from the first edge, and whether every burst was right.
    """
    rng = np.random.default_rng(seed)
    client = rig.client(frames)
    steps = min(client.max_steps, 100)
    durations_us = client.min_slot_us + rng.integers(0, 400, steps) * rng.integers(0, 2, steps)
    durations_us[[1, steps // 2]] = client.min_slot_us, 25_001  # the second is made of timer hops
    table = [TableStep(rng.bytes(frames.frame_bytes), int(us), bool(rng.integers(2))) for us in durations_us]
    repeats = -(-slots // steps)
    client.load(table)
    client.start(repeats)
    ends_s = rig.now_s + repeats * durations_us.sum() / 1e6 + 0.02
    for sequence in itertools.count():
        chatter = encode_packet(bytes([sequence % 256, Command.STATUS])) * 5 + rng.bytes(150)
        rig.device.receive(chatter, rig.now_s)
        rig.wait(len(chatter) * 10e-6)
        if rig.now_s > ends_s:
            break
    rig.wait(0.05)
    assert client.status().steps_begun == len(rig.pins.latches) == len(rig.pins.triggers) == repeats * steps
    latched_s = np.array([time_s for time_s, _ in rig.pins.latches])
    programmed_s = np.cumsum([0, *np.tile(durations_us, repeats)[:-1]]) / 1e6
    right = [b"".join(bursts) for _, bursts in rig.pins.latches] == [step.frame for step in table] * repeats
    return latched_s - latched_s[0] - programmed_s, right


def loop_with_replacements(rig, frames, replacements, seed=0):
    """Repeat random blocks of the shortest slots, and replace each at a random moment, as `irsctl play` does.

    Returns the steps that should have been played, each with whether it begins a block, by the device's own counts.
    """
    rng = np.random.default_rng(seed)
    client = rig.client(frames)
    player = block_player(client)

    def block():
        slots = rng.integers(1, min(client.max_steps // 2, 12) + 1)
        durations_us = client.min_slot_us + rng.integers(0, 300, slots) * rng.integers(0, 2, slots)
        return [TableStep(rng.bytes(frames.frame_bytes), int(us), *(rng.random(2) < 0.5)) for us in durations_us]

    def two_blocks_s():
        return 2 * sum(step.duration_us for each in blocks[-2:] for step in each) / 1e6

    blocks, firsts = [block()], [0]
    player.load(blocks[0])
    client.enable_rf(True)
    player.start()
    for _ in range(replacements):
        rig.wait(rng.random() * 2e-3)
        blocks.append(block())
        assert player.replace(blocks[-1])
        rig.wait(two_blocks_s())
        firsts.append(player.progress().replaced_at)
    client.call(Command.FINISH)
    rig.wait(two_blocks_s())
    repeats = np.diff([*firsts, player.progress().blocks_done])
    assert client.retries == 0
    played = [each for each, count in zip(blocks, repeats, strict=True) for _ in range(count)]
    return [(step, number == 0) for each in played for number, step in enumerate(each)]


def gating_errors(rig, steps):
    """How late each latch edge, RF-enable edge and block mark was, against what `loop_with_replacements` returned."""
    pins = rig.pins
    assert [b"".join(bursts) for _, bursts in pins.latches] == [step.frame for step, _ in steps]
    due_s = pins.triggers[0] + np.cumsum([0, *(step.duration_us for step, _ in steps)]) / 1e6
    levels = np.array([False, *(step.rf for step, _ in steps), False])
    changes = np.flatnonzero(levels[1:] != levels[:-1])
    assert [on for _, on in pins.rf_edges] == levels[changes + 1].tolist()
    latch_errors_s = [time_s for time_s, _ in pins.latches] - due_s[:-1]
    rf_errors_s = [time_s for time_s, _ in pins.rf_edges] - due_s[changes]
    return latch_errors_s, rf_errors_s, pins.blocks - due_s[:-1][[first for _, first in steps]]


def command_over_noisy_line(rig, commands, error_rate, seed=0):
    """Show random frames, and now and then load and play a table, while bytes are changed or dropped both ways.

    Returns how many commands succeeded, how many raised, and how many left a wrong, a second or no latch behind.
    """
    rng = np.random.default_rng(seed)

    def garble(data):
        damaged = bytearray(data)
        for index in np.flatnonzero(rng.random(len(data)) < error_rate)[::-1]:
            damaged[index : index + 1] = [damaged[index] ^ rng.integers(1, 256)] if rng.random() < 0.5 else []
        return bytes(damaged)

    client = rig.client(FrameFormat(32, 32, 8000), timeout_s=1e-3)
    rig.garble, rig.patience_s = garble, 0.002
    succeeded = wrong = 0
    for number in range(commands):
        frames, allowed = [rng.bytes(32) for _ in range(1 if number % 20 else 3)], [[]]
        rig.pins.latches.clear()
        with contextlib.suppress(BridgeError):
            if len(frames) == 1:
                client.show(frames[0])
            else:
                client.load([TableStep(frame, 200) for frame in frames])
                client.start()
            succeeded, allowed = succeeded + 1, []
        rig.wait(1e-3)
        wrong += rig.pins.frames not in [*allowed, frames]
    return succeeded, commands - succeeded, wrong


def fuzz_core(folder, seed, rounds):
    """Run the C core on this machine under sanitizers. Returns how often each result and event was seen."""
    program = Path(folder, "fuzz")
    if not program.exists():
        core = [SOURCES / name for name in ("bridge.c", "packet.c", "player.c")]
        strict = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wconversion", "-Werror", "-O1", "-g"]
        sanitizers = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-no-pie"]
        harness = Path(__file__).parents[1] / "firmware_bridge" / "fuzz.c"
        command = [needs.program("gcc"), *strict, *sanitizers, "-I", SOURCES, harness, *core, "-o", program]
        subprocess.run(command, check=True)
    environment = {**os.environ, "ASAN_OPTIONS": "detect_leaks=0"}  # the leak checker needs ptrace
    done = subprocess.run([program, str(seed), str(rounds)], capture_output=True, text=True, env=environment)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def crc(data):
    return zlib.crc32(data).to_bytes(4, "little")
