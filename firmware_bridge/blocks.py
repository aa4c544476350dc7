"""The host's side of a block that repeats: starting it, counting it, replacing it and ending it."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from firmware_bridge import protocol
from firmware_bridge.client import BridgeClient, TableStep, unpack_reply
from firmware_bridge.errors import BridgeError, UnplayableError
from firmware_bridge.protocol import U32, Command, Lines, LoopState

_MAX_REPEATS_OF_PLAY = 2**16 - 1
_COUNTER_RANGE = 2**32
_POLL_S = (2e-4, 0.02)


@dataclass(frozen=True)
class BlockProgress:
    """How far a bridge has come since it was started, by its own count."""

    playing: bool
    blocks_done: int
    """Blocks that were played to their end."""
    replaced_at: int | None
    """How many whole blocks came before the newest table's first; None while that table waits for its turn."""
    blocks_torn: int = 0
    """Blocks that were cut short: by the safe state, or by firmware that cannot stop at a block's end."""


_NOT_BEGUN = BlockProgress(playing=False, blocks_done=0, replaced_at=0)


class BlockPlayer(ABC):
    """Repeats a table on a bridge. The device counts from each start, and this adds those stretches up."""

    def __init__(self, client: BridgeClient) -> None:
        self._client = client
        self._count: int | None = None
        self._earlier = _NOT_BEGUN
        self._device_count = 0
        self._started = False

    @abstractmethod
    def load(self, steps: Sequence[TableStep]) -> None: ...

    def start(self, count: int | None = None) -> None:
        """Begin to play the loaded block `count` times, by default without end, and return at once."""
        if count is not None and not 1 <= count < _COUNTER_RANGE:
            raise UnplayableError(f"a bridge counts 1 to {_COUNTER_RANGE - 1} blocks, not {count}")
        self._count = count
        self._carry_on(_NOT_BEGUN)

    def replace(self, steps: Sequence[TableStep]) -> bool:
        """Have another block take over. Returns whether that leaves no gap."""
        self._client.encode_table(steps)  # a block that cannot be played must not stop the one that can
        was_playing = self.progress().playing
        ended = self.finish()
        self.load(steps)
        if was_playing and ended.blocks_done != self._count:
            self._carry_on(replace(ended, replaced_at=ended.blocks_done))
        else:
            self._earlier, self._started = replace(ended, replaced_at=None), False
        return False

    def progress(self) -> BlockProgress:
        """Ask how far the blocks have come. Raises `BridgeError` if the device was reset or has made itself safe."""
        if not self._started:
            return self._earlier
        progress = self._ask()
        self._client.playing = progress.playing
        if not progress.playing:
            self._earlier, self._started = progress, False
        return progress

    @abstractmethod
    def finish(self) -> BlockProgress:
        """End playback as cleanly as the firmware can, and return once it has ended."""

    @abstractmethod
    def _begin(self, blocks: int) -> None:
        """Start the device. 0 blocks is without end."""

    @abstractmethod
    def _ask(self) -> BlockProgress: ...

    def _carry_on(self, earlier: BlockProgress) -> None:
        self._begin(self._count - earlier.blocks_done if self._count else 0)
        self._earlier, self._device_count, self._started = earlier, 0, True

    def _unwrapped(self, counter: int) -> int:
        """The device's count, with the wraps of its counter undone.

        The device's counter has 32 bits, which the shortest slots fill in ten days.
        """
        self._device_count += (counter - self._device_count) % _COUNTER_RANGE
        return self._device_count


class GatingPlayer(BlockPlayer):
    """The player for protocol 2, which gates RF and swaps tables with no gap.

    Tables lie at the two ends of the free memory in turn, so any two that fit can swap.
    """

    def __init__(self, client: BridgeClient, max_payload_while_playing: int) -> None:
        super().__init__(client)
        self._max_payload_while_playing = max_payload_while_playing
        self._table = range(0)
        self._block_s = self._block_before_s = 0.0

    def load(self, steps: Sequence[TableStep]) -> None:
        self._queue(steps, self._client.encode_table(steps), self._client.table_memory.start)

    def replace(self, steps: Sequence[TableStep]) -> bool:
        table, memory = self._client.encode_table(steps), self._client.table_memory
        if len(table) + len(self._table) > len(memory):
            return super().replace(steps)
        if not self._await(lambda progress: progress.replaced_at is not None).playing:
            return super().replace(steps)
        address = memory.stop - len(table) if self._table.start == memory.start else memory.start
        self._queue(steps, table, address, self._max_payload_while_playing)
        return True

    def finish(self) -> BlockProgress:
        if self._started:
            self._client.call(Command.FINISH)
        return self._await(lambda progress: False)

    def _queue(self, steps: Sequence[TableStep], table: bytes, address: int, max_payload: int | None = None) -> None:
        self._client.send_table(Command.QUEUE, address, table, len(steps), max_payload)
        self._table = range(address, address + len(table))
        self._block_before_s, self._block_s = self._block_s, sum(step.duration_us for step in steps) / 1e6

    def _begin(self, blocks: int) -> None:
        self._client.playing = True
        self._client.call(Command.LOOP, U32.pack(blocks))

    def _ask(self) -> BlockProgress:
        reply = self._client.call(Command.PROGRESS)
        state, trip, waiting, counter, handed_over_at = unpack_reply(protocol.PROGRESS_REPLY, reply)
        self._client.check_trip(trip)
        begun, earlier = self._unwrapped(counter), self._earlier
        unfinished = min(begun, 1) if state != LoopState.ENDED else 0
        torn = unfinished if state == LoopState.CUT_SHORT else 0
        since_handover = (counter - handed_over_at) % _COUNTER_RANGE
        replaced_at = None if waiting else earlier.blocks_done + begun - since_handover
        done = earlier.blocks_done + begun - unfinished
        return BlockProgress(state == LoopState.PLAYING, done, replaced_at, earlier.blocks_torn + torn)

    def _await(self, reached: Callable[[BlockProgress], bool]) -> BlockProgress:
        """Poll until something has happened that is due within two blocks, or playback has ended."""
        block_s = max(self._block_s, self._block_before_s)
        deadline_s = time.perf_counter() + self._client.patience_s(2 * block_s)
        while True:
            overdue = time.perf_counter() > deadline_s
            progress = self.progress()
            if not progress.playing or reached(progress):
                return progress
            if overdue:
                raise BridgeError("the bridge is still playing well after its block should have ended")
            time.sleep(min(max(block_s / 50, _POLL_S[0]), _POLL_S[1]))


class PlainPlayer(BlockPlayer):
    """The player for protocol 1, which repeats a table with no gap but has no gate, and can stop only at once."""

    _slots = 1
    _repeats = 0

    def load(self, steps: Sequence[TableStep]) -> None:
        self._client.load([replace(step, rf=True) for step in steps])
        self._slots = len(steps)

    def progress(self) -> BlockProgress:
        """Ask how far the blocks have come, and keep a long count going.

        `PLAY` counts to 65,535, so a larger count is started again from here, after a gap.
        """
        was_started = self._started
        progress = super().progress()
        ran_out = was_started and not progress.playing and self._device_count == self._repeats * self._slots
        if ran_out and self._count and progress.blocks_done < self._count:
            self._carry_on(progress)
            return replace(progress, playing=True)
        return progress

    def finish(self) -> BlockProgress:
        if self._started:
            self._client.stop()
        return super().progress()

    def _begin(self, blocks: int) -> None:
        self._repeats = min(blocks, _MAX_REPEATS_OF_PLAY)
        self._client.start(self._repeats)

    def _ask(self) -> BlockProgress:
        status, earlier = self._client.status(), self._earlier
        self._client.check_trip(status.trip)
        playing, steps_begun = Lines.PLAYING in status.lines, self._unwrapped(status.steps_begun)
        if not playing and steps_begun == self._repeats * self._slots:
            return replace(earlier, playing=False, blocks_done=earlier.blocks_done + self._repeats)
        done = earlier.blocks_done + max(steps_begun - 1, 0) // self._slots
        torn = 1 if steps_begun and not playing else 0
        return BlockProgress(playing, done, earlier.replaced_at, earlier.blocks_torn + torn)


def block_player(client: BridgeClient) -> BlockPlayer:
    """The player for the newest protocol that the device speaks."""
    version, max_payload_while_playing = client.newest_version()
    if version < 2:
        return PlainPlayer(client)
    return GatingPlayer(client, max_payload_while_playing)
