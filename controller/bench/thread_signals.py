"""Catching signals for a bench that is open in a thread other than the main one.

Only the main thread may call `signal.signal`. Any thread may call `faulthandler.register`, whose handler writes a
traceback to a file. With a pipe for that file, a thread of ours learns of the signal. It has the benches shut down, and
then lets the signal do what it would have done. Windows has no such call, and tells `windows_console` instead.
"""

import contextlib
import faulthandler
import os
import selectors
import signal
import sys
import threading
import time
from collections.abc import Iterator, Sequence

from controller.bench.blocks import end_open_blocks, open_blocks

_LEAVING_S = 2.0
"""How long a thread gets to leave its block, once the bench is safe, before the signal takes effect."""
_POLL_S = 0.05


class _Catcher:
    """The signals of this process, caught for as long as any thread has a bench open."""

    def __init__(self, numbers: Sequence[int]) -> None:
        self.users = 0
        self._caught: int | None = None
        self._handlers: dict[int, object] = {}
        self._pipes = selectors.DefaultSelector()
        self._written_ends: dict[int, int] = {}
        self._is_over = threading.Event()
        for number in numbers:
            handler = signal.getsignal(number)
            if handler in (signal.SIG_DFL, signal.default_int_handler) and number != signal.SIGABRT:
                self._catch(number, passes_on=handler is signal.default_int_handler)
                self._handlers[number] = handler
        self._listener = threading.Thread(target=self._listen, name="signals", daemon=True)
        self._listener.start()

    def close(self) -> None:
        self._is_over.set()
        self._listener.join()
        self._hear(0)
        self._pass_on()
        for key in list(self._pipes.get_map().values()):
            os.close(key.fd)
        for written_end in self._written_ends.values():
            os.close(written_end)
        self._pipes.close()

    def let_go(self) -> None:
        while self._handlers:
            number, handler = self._handlers.popitem()
            if signal.getsignal(number) is handler:  # or the main thread has set another since
                faulthandler.unregister(number)

    def _catch(self, number: int, passes_on: bool) -> None:
        told_as = number if number in list(signal.Signals) else signal.SIGTERM  # the real-time signals share a pipe
        if told_as not in self._written_ends:
            read_end, self._written_ends[told_as] = os.pipe()
            os.set_blocking(self._written_ends[told_as], False)
            self._pipes.register(read_end, selectors.EVENT_READ, None if passes_on else told_as)
        faulthandler.register(number, self._written_ends[told_as], all_threads=False, chain=passes_on)

    def _hear(self, timeout_s: float) -> None:
        for key, _ in self._pipes.select(timeout_s):
            os.read(key.fd, 1 << 16)
            self._caught = self._caught or key.data
            end_open_blocks(other_threads_only=key.data is None)

    def _listen(self) -> None:
        while not self._is_over.is_set() and self._caught is None:
            self._hear(_POLL_S)
        while not self._is_over.is_set() and not all(block.is_safe for block in open_blocks() if block.last_resorts):
            time.sleep(_POLL_S)
        if not self._is_over.wait(_LEAVING_S):
            self._pass_on()

    def _pass_on(self) -> None:
        self.let_go()
        number, self._caught = self._caught, None
        if number is not None:
            os.kill(os.getpid(), number)


_catcher: _Catcher | None = None
_changing = threading.Lock()


@contextlib.contextmanager
def catching_signals(numbers: Sequence[int]) -> Iterator[None]:
    """Make each of these signals end every open bench, unless the program has a handler of its own for it."""
    global _catcher
    if sys.platform == "win32":
        yield
        return
    with _changing:
        catcher = _catcher = _catcher or _Catcher(numbers)
        catcher.users += 1
    try:
        yield
    finally:
        with _changing:
            catcher.users -= 1
            if not catcher.users:
                _catcher = None
                catcher.close()


def _forget_in_child() -> None:
    """Stop catching signals in a forked child, such as a pool's worker: a signal to it is none to the bench."""
    if _catcher is not None:
        _catcher.let_go()


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_forget_in_child)
