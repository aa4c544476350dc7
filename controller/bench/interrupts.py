"""Work that a signal may stop, followed by clean-up that no signal can."""

import atexit
import contextlib
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from types import CodeType, FrameType
from typing import Any, Self, TypeVar

from controller.bench.blocks import OpenBlock, open_blocks
from controller.bench.signal_handlers import catch_signal, is_caught, restore_handlers
from controller.bench.thread_signals import catching_signals
from controller.bench.windows_console import hold_console, release_console
from controller.model.errors import hides_ctrl_c


def _numbers(names: str) -> list[int]:
    return [getattr(signal, f"SIG{name}") for name in names.split() if hasattr(signal, f"SIG{name}")]


_FROM_KEYBOARD = _numbers("INT BREAK")
_USUAL_SIGNALS = _FROM_KEYBOARD + _numbers("TERM HUP")
_OTHER_SIGNALS = _numbers("QUIT TSTP TTIN TTOU USR1 USR2 ALRM VTALRM PROF XCPU XFSZ PIPE POLL PWR STKFLT SYS TRAP ABRT")
"""All others that end or stop a process by default, but for those of a crash, from which no handler can return."""
if hasattr(signal, "SIGRTMIN"):
    _OTHER_SIGNALS += range(signal.SIGRTMIN, signal.SIGRTMAX + 1)
UNWINDING_S = 1.0
"""For so long after an interrupt, a further signal waits for the `except` and `finally` clauses that it set off."""
_Function = TypeVar("_Function", bound=Callable[..., Any])
_uninterruptible: set[CodeType] = set()


def uninterruptible(function: _Function) -> _Function:
    """Mark a function as clean-up: while a block is open, signals are passed over from its first instruction on.

    The handler looks for its frame. A flag would leave a gap, since a signal can come before the flag is set.
    """
    _uninterruptible.add(function.__code__)
    return function


class StoppedBySafe(KeyboardInterrupt):
    """`irsctl safe` has taken the bench away."""


class GuardedStack(contextlib.ExitStack):
    """An `ExitStack` whose clean-up no signal can cut short.

    Within the block, Ctrl-C, SIGTERM and a closed terminal raise `KeyboardInterrupt`. With `every_signal`, so does any
    other signal that would end or stop the process. Signals are passed over from the first instruction of `__exit__` to
    its last. Python raises in the main thread alone, so in any other a signal is only noted in `block`.
    """

    def __init__(self, every_signal: bool = False) -> None:
        super().__init__()
        self._every_signal = every_signal

    def __enter__(self) -> Self:
        self.block = OpenBlock(in_main_thread=threading.current_thread() is threading.main_thread())
        hold_console(self.block)
        self.callback(release_console, self.block)
        others = _OTHER_SIGNALS if self._every_signal else []
        if self.block.in_main_thread:
            for number in _USUAL_SIGNALS + others:
                handler = signal.getsignal(number)
                is_programs_own = number in others and handler not in (signal.SIG_DFL, _interrupt)
                ignored_by_nohup = handler is signal.SIG_IGN and number in _numbers("HUP")
                if handler is not None and not is_programs_own and not ignored_by_nohup:
                    self.callback(catch_signal(number, _interrupt))
        elif self._every_signal:
            self.enter_context(catching_signals(_USUAL_SIGNALS + others))
        return self

    @uninterruptible
    def __exit__(self, *failure: Any) -> bool | None:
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
        self.block.last_resorts.append(lambda: last_resort(True))
        self.callback(self.block.last_resorts.pop)
        atexit.register(last_resort, False)
        self.callback(atexit.unregister, last_resort)


def catch_ctrl_c_again() -> None:
    """Take Ctrl-C back for the open blocks. A notebook gives it to Python's own handler before each cell."""
    is_pythons = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if is_pythons and is_caught(signal.SIGINT) and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, _interrupt)


def interrupt_main_thread() -> None:
    """Do to the main thread, from another, what Ctrl-C does."""
    if sys.platform == "win32":
        signal.raise_signal(signal.SIGINT)
    else:
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)


def _interrupt(number: int, frame: FrameType | None) -> None:
    if number in _numbers("TTOU"):  # or each write to the terminal would raise it again, without end
        signal.signal(number, signal.SIG_IGN)
    blocks, now_s = open_blocks(), time.perf_counter()
    for block in blocks:
        if not block.in_main_thread:
            block.must_end = True
    while frame is not None:
        if frame.f_code in _uninterruptible:
            return
        frame = frame.f_back
    if not is_caught(number):  # the last block was left in another thread
        restore_handlers()
        if signal.getsignal(number) is not _interrupt:
            signal.raise_signal(number)
            return
    is_unwinding = isinstance(sys.exception(), KeyboardInterrupt) and any(
        now_s < block.interrupted_s + UNWINDING_S for block in blocks
    )
    for block in blocks:
        block.must_end |= number not in _FROM_KEYBOARD
        block.is_owed_interrupt = is_unwinding
        if not is_unwinding:
            block.interrupted_s = now_s
    if not is_unwinding:
        raise KeyboardInterrupt


@contextlib.contextmanager
def children_deaf_to_ctrl_c() -> Iterator[None]:
    """Processes started within this ignore Ctrl-C for good, and so print no traceback. Their parent stops them."""
    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread() and (handler := signal.getsignal(signal.SIGINT)):
            signal.signal(signal.SIGINT, signal.SIG_IGN)
            stack.callback(signal.signal, signal.SIGINT, handler)
        yield
