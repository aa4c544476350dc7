"""The `with` blocks of this process that have clean-up to do, and what has befallen each."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field


@dataclass(eq=False)
class OpenBlock:
    """A `with` block that has clean-up to do. A signal's handler may only set these fields; a watchdog acts on them."""

    in_main_thread: bool
    last_resorts: list[Callable[[], None]] = field(default_factory=list)
    """What must be done, in a hurry, even if the block is never left."""
    must_end: bool = False
    """Something has come that ends the bench for good, whatever the script catches."""
    is_left: bool = False
    is_safe: bool = False
    """Its bench has been shut down."""
    interrupted_s: float = -math.inf
    """When a signal last raised `KeyboardInterrupt` in it."""
    is_owed_interrupt: bool = False
    """A signal has come while an earlier one was being handled, and is still to be raised."""


_open_blocks: list[OpenBlock] = []


def open_blocks() -> list[OpenBlock]:
    return list(_open_blocks)


def note_opened(block: OpenBlock) -> None:
    _open_blocks.append(block)


def note_closed(block: OpenBlock) -> None:
    block.is_left = True
    _open_blocks.remove(block)


def end_open_blocks(other_threads_only: bool = False) -> None:
    """Have each open bench shut down, and its job interrupted."""
    for block in open_blocks():
        if not (other_threads_only and block.in_main_thread):
            block.must_end = True
