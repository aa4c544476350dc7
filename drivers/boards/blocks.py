"""What `irsctl play` needs of a board that repeats a block of slots on its own clock."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from drivers.interfaces import Board, Step
from firmware_bridge.blocks import BlockProgress

__all__ = ["BlockBoard", "BlockProgress", "BlockStep"]


@dataclass(frozen=True, eq=False)
class BlockStep(Step):
    """One slot of a block that repeats."""

    rf: bool = True
    """Whether the RF-enable line may be up during this slot."""


@runtime_checkable
class BlockBoard(Board, Protocol):
    """A board that repeats a block with no gap. `make_safe` ends that at once, and so does a host that falls silent."""

    @property
    def gates_rf(self) -> bool:
        """Whether it obeys `BlockStep.rf`, marks each block's start, and changes tables and stops between blocks.

        If not, RF-enable stays as `enable_rf` set it, and `replace_block` and `finish_blocks` cut a block short.
        """

    def load_block(self, steps: Sequence[BlockStep]) -> None:
        """Get a block ready.

        With `gates_rf`, RF-enable is from now on up only in a slot that has `rf`, and only after `enable_rf(True)`.
        That lasts until `set_pattern`, `play` or `make_safe`.
        """

    def start_blocks(self, count: int | None = None) -> None:
        """Begin to play `count` blocks, by default without end, and return at once."""

    def replace_block(self, steps: Sequence[BlockStep]) -> bool:
        """Have another block take over from the one that is playing. The count goes on.

        Returns True if there is no gap: the new block then begins within two blocks from now. If the memory cannot
        hold both, the board finishes its block, is loaded and starts again, and the result is False.
        An earlier replacement that still waits for its turn is awaited first.
        """

    def block_progress(self) -> BlockProgress:
        """Ask the board how far it has played. Raises `DeviceError` if it was reset or has made itself safe."""

    def finish_blocks(self) -> BlockProgress:
        """Stop at the end of this block or, if its last slot has begun, of the next. Returns once it has stopped."""
