"""Work that a signal may stop, followed by clean-up that no signal can."""

import atexit
import contextlib
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any, Self

from controller.bench.windows_console import OpenBlock, hold_console, release_console
from controller.model.errors import hides_ctrl_c

_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)]


class GuardedStack(contextlib.ExitStack):
    """An `ExitStack` whose clean-up no signal can cut short.

    Within the block, Ctrl-C, SIGTERM and a closed terminal raise `KeyboardInterrupt`. Further signals are passed over
    while that is being handled, and all are from the first instruction of `__exit__` to its last. Python gives signals
    to the main thread alone, so in any other only `if_never_left` protects the block.
    """

    def __enter__(self) -> Self:
        self._block = OpenBlock(in_main_thread=threading.current_thread() is threading.main_thread())
        hold_console(self._block)
        self.callback(release_console, self._block)
        if self._block.in_main_thread:
            for number in _SIGNALS:
                handler = signal.getsignal(number)
                ignored_by_nohup = handler is signal.SIG_IGN and number.name == "SIGHUP"
                if handler is not None and not ignored_by_nohup:
                    self.callback(_restore, number, handler)
                    signal.signal(number, _interrupt)
        return self

    def __exit__(self, *failure: Any) -> bool | None:
        """`_interrupt` looks for this frame. A flag would leave a gap, since a signal can come before it is set."""
        if hides_ctrl_c(failure[1]):
            interrupt = KeyboardInterrupt()
            super().__exit__(KeyboardInterrupt, interrupt, failure[2])
            raise interrupt from failure[1]
        return super().__exit__(*failure)

    def on_exit(self, clean_up: Callable[[BaseException | None], None]) -> None:
        """Call `clean_up` with what ended the block, or with None. That is raised again afterwards."""
        self.push(lambda _kind, failure, _traceback: clean_up(failure))

    def if_never_left(self, last_resort: Callable[[bool], None]) -> None:
        """Call this, from any thread, if Python exits or Windows closes the console while the block is still open.

        Its argument says whether it must hurry, which is so if Windows is about to end the process.
        """
        self._block.last_resorts.append(lambda: last_resort(True))
        self.callback(self._block.last_resorts.pop)
        atexit.register(last_resort, False)
        self.callback(atexit.unregister, last_resort)


def _interrupt(_number: int, frame: FrameType | None) -> None:
    if isinstance(sys.exception(), KeyboardInterrupt):
        return
    while frame is not None:
        if frame.f_code is GuardedStack.__exit__.__code__:
            return
        frame = frame.f_back
    raise KeyboardInterrupt


def _restore(number: int, handler: Any) -> None:
    if threading.current_thread() is threading.main_thread():  # a block can be entered in one and left in another
        signal.signal(number, handler)


@contextlib.contextmanager
def children_deaf_to_ctrl_c() -> Iterator[None]:
    """Processes started within this ignore Ctrl-C for good, and so print no traceback. Their parent stops them."""
    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread() and (handler := signal.getsignal(signal.SIGINT)):
            signal.signal(signal.SIGINT, signal.SIG_IGN)
            stack.callback(signal.signal, signal.SIGINT, handler)
        yield
