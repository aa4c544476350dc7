"""Repeating a block: on the board's own clock where it can do that, and otherwise from here, a block at a time."""

import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import cast

import numpy as np

from controller.bench.bench import Bench
from controller.experiments.play.checks import BenchChecks
from controller.experiments.run.playback import block_steps
from controller.model.errors import InputError
from controller.model.plan import Plan
from controller.offline.jamming import jamming_warning
from controller.runs.summary import PlayResult
from drivers.boards.blocks import BlockBoard, BlockProgress, BlockStep
from drivers.errors import DeviceError
from drivers.warning_log import WarningLog

_POLL_S = (5e-4, 0.1)
_MAX_COUNTED_BLOCKS = 2**32 - 1
_log = WarningLog(__name__)


@dataclass(frozen=True, eq=False)
class Block:
    """A plan, and its slots as the board plays them."""

    plan: Plan
    steps: list[BlockStep]

    @property
    def duration_s(self) -> float:
        return sum(step.duration_s for step in self.steps)


def block_of(bench: Bench, plan: Plan) -> Block:
    """A plan as the bench's board plays it. Raises `InputError` if the board cannot hold it."""
    table = block_steps(bench, plan)
    if table is None:
        raise InputError("the plan has too many slots for the board; plan fewer, with network.wet_patterns")
    steps, starts = table
    radiates = np.repeat([slot.kind != "wit" for slot in plan.slots], np.diff(starts))
    gated = [BlockStep(s.codes, s.duration_s, s.absorb, bool(rf)) for s, rf in zip(steps, radiates, strict=True)]
    return Block(plan, gated)


class Player(ABC):
    """Plays stretches of whole blocks, and counts them in `result`. A fault ends a stretch early."""

    def __init__(self, bench: Bench, block: Block, result: PlayResult) -> None:
        self._bench, self._result = bench, result
        self.block = block
        """What is playing, or was played last."""
        self.waiting: Block | None = None
        """What takes over as soon as it can."""
        self.started_s = self.ended_s = time.perf_counter()
        """When the last stretch began and ended."""
        self._is_playing = self._is_finishing = False
        self.checks = BenchChecks(bench, result)

    @abstractmethod
    def play(self, count: int | None) -> Iterator[None]:
        """Play up to `count` blocks, and yield now and then and at the end, for the caller's other work."""

    def finish(self) -> None:
        """Make the stretch that is playing end at the end of a block."""
        self._is_finishing = True

    def note_cut(self) -> None:
        """Count the block that was playing, if one was, as torn."""
        if self._is_playing:
            self._result.torn_blocks += 1
        self._is_playing = False

    def _take_over(self) -> None:
        if self.waiting is not None:
            self.block, self.waiting = self.waiting, None
            self._result.plans += 1


class HostPlayer(Player):
    """Plays one block a stretch, on a board that cannot repeat a block."""

    def play(self, count: int | None) -> Iterator[None]:
        self._take_over()
        self._bench.retrying(self._play_one)
        self._bench.retrying(self.checks.confirm_if_due)
        yield

    def _play_one(self) -> None:
        bench, steps = self._bench, self.block.steps
        self.note_cut()
        if not bench.rf_is_on:
            self.checks.note_fault()
            bench.rf_on(steps[0])
        board = bench.devices.board()
        board.load(steps)
        self.started_s = time.perf_counter()
        self._is_playing = True
        with self.checks.watching_source():
            edges_s = board.play()
        self._is_playing = False
        self._result.blocks += 1
        self.ended_s = time.perf_counter()
        late_s = edges_s - np.cumsum([0.0, *(step.duration_s for step in steps)])
        if late_s.max() > max(board.timing.guard_s, self.block.duration_s / 100):
            _log.warning("some slots began late, since this computer or the board was busy; a bridge keeps time itself")


class BridgePlayer(Player):
    """Plays on a board that repeats a block with no gap, and asks it how far it is."""

    def __init__(self, bench: Bench, block: Block, result: PlayResult) -> None:
        super().__init__(bench, block, result)
        self.may_tear = True
        """Whether firmware that cannot change plans between blocks may cut one short, or waits for a pause."""
        self._queued: Block | None = None
        self._fruitless = 0
        """Stretches in a row that a fault has ended before their first block was done."""

    @property
    def _board(self) -> BlockBoard:
        return cast(BlockBoard, self._bench.devices.board())

    def play(self, count: int | None) -> Iterator[None]:
        bench, result = self._bench, self._result
        if count is not None:
            count = min(count, _MAX_COUNTED_BLOCKS)
        self._take_over()
        self._queued, self._is_finishing = None, False
        bench.retrying(lambda: self._start(count))
        blocks_before, torn_before = result.blocks, result.torn_blocks
        due_s = self.started_s + (count or np.inf) * self.block.duration_s
        while True:
            asked_s = time.perf_counter()
            progress = bench.retrying(self._poll)
            if progress is None:
                self._note_fault(made_progress=result.blocks > blocks_before)
                break
            result.blocks = blocks_before + progress.blocks_done
            result.torn_blocks = torn_before + progress.blocks_torn
            if not progress.playing:
                self.ended_s = max(self.ended_s, min(due_s, asked_s))
                self._is_playing, self._fruitless = False, 0
                break
            self.ended_s = asked_s
            yield
            left_s = due_s - time.perf_counter()
            time.sleep(float(np.clip(max(left_s, -left_s / 4), *_POLL_S)))
        yield

    def _start(self, count: int | None) -> None:
        """Start the board. The block is loaded before RF comes on, since loading closes the gate."""
        bench = self._bench
        bench.restore()
        if not bench.rf_is_on:
            self.checks.note_fault()
            self._board.set_pattern(self.block.steps[0].codes, self.block.steps[0].absorb)
        self._board.load_block(self.block.steps)
        bench.rf_on(None)
        self._board.start_blocks(count)
        self._is_playing = True
        self.started_s = self.ended_s = time.perf_counter()

    def _poll(self) -> BlockProgress | None:
        """The board's progress, or None if a fault has stopped it and the bench has been opened again."""
        if not self._bench.rf_is_on:
            self._bench.restore()
            return None
        board = self._board
        if self._is_finishing:
            with self.checks.watching_source():
                progress = board.finish_blocks()
        else:
            progress = board.block_progress()
        if self._queued is not None and progress.replaced_at is not None:
            self.block, self._queued = self._queued, None
            self._result.plans += 1
            if self.waiting is self.block:
                self.waiting = None
        if progress.playing:
            self.checks.confirm_if_due()
            if self.waiting is not None and self._queued is None and (board.gates_rf or self.may_tear):
                self._queued = self.waiting
                with self.checks.watching_source():
                    has_no_gap = board.replace_block(self._queued.steps)
                if not has_no_gap and board.gates_rf:
                    _log.warning("the board cannot hold two plans at once, so it pauses between blocks to change them")
        return progress

    def _note_fault(self, made_progress: bool) -> None:
        self.note_cut()
        self.checks.note_fault()
        self._fruitless = 0 if made_progress else self._fruitless + 1
        if self._fruitless > self._bench.lab.settings.bench.retries:
            raise DeviceError(
                f"the bench failed {self._fruitless} times in a row before a block was done, as the warnings say. "
                "Check the board's power supply, and that RF does not get into its USB cable."
            )


def player_for(bench: Bench, block: Block, result: PlayResult, tracks: bool) -> Player:
    """The player that suits the board. It notes in `result` what the board can do, and warns of what it cannot."""
    board, settings = bench.board, bench.lab.settings.board
    can_gate = isinstance(board, BlockBoard) and board.gates_rf
    result.marks_blocks, result.timed_by_host = can_gate, not board.own_clock
    result.gated = can_gate and bool(settings and settings.rf_line)
    jamming = jamming_warning(bench.lab, block.plan, board_can_gate=can_gate)
    result.may_jam = jamming is not None
    if jamming:
        _log.warning("%s", jamming)
    if not isinstance(board, BlockBoard):
        _log.warning(
            "with this board, sensors get no mark at a block's start, and RF stays on if this computer fails. "
            "A bridge does better."
        )
        return HostPlayer(bench, block, result)
    if not can_gate:
        _log.warning(
            "the bridge has the firmware of protocol 1, so sensors get no mark at a block's start, and a new plan "
            "cuts a block short. Flash it with irsctl firmware."
        )
    elif not result.gated:
        _log.warning(
            "RF stays on if this computer fails. Cable the bridge's RF-enable pin to the station, and set "
            "rf_line = true under [board]."
        )
    player = BridgePlayer(bench, block, result)
    player.may_tear = not tracks
    return player
