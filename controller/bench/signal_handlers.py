"""Taking over the handlers of signals, and giving them back, though benches close in any order and in any thread."""

import signal
import threading
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from types import FrameType
from typing import Any

Handler = Callable[[int, FrameType | None], None]


@dataclass(eq=False)
class _Catch:
    """One block's use of one signal."""

    earlier_handler: Any
    is_over: bool = False


_catches: defaultdict[int, list[_Catch]] = defaultdict(list)
"""By signal, oldest first."""


def catch_signal(number: int, handler: Handler) -> Callable[[], None]:
    """Set a signal's handler, from the main thread. Returns the function that ends this, which any thread may call."""
    catch = _Catch(signal.getsignal(number))
    _catches[number].append(catch)
    signal.signal(number, handler)

    def end() -> None:
        catch.is_over = True
        _restore(number)

    return end


def is_caught(number: int) -> bool:
    """Whether some open block has taken over this signal."""
    return any(not catch.is_over for catch in _catches.get(number, ()))


def restore_handlers() -> None:
    """Give back the handlers of blocks that ended in another thread, which could not do so itself."""
    for number in list(_catches):
        _restore(number)


def _restore(number: int) -> None:
    """Give a signal its earlier handler, unless a block that began later is still open."""
    catches = _catches[number]
    while threading.current_thread() is threading.main_thread() and catches and catches[-1].is_over:
        signal.signal(number, catches.pop().earlier_handler)
