"""Time to switch RF off when a Windows console is closed.

Windows calls a handler in a new thread, and ends the process when that returns, or after about 5 s. Python's own
handler notes a signal and returns at once, before any clean-up has run. This one holds Windows off.
"""

import contextlib
import ctypes
import functools
import signal
import sys
import threading
import time

from controller.bench.blocks import OpenBlock, end_open_blocks, note_closed, note_opened, open_blocks

CTRL_C, CTRL_BREAK, CLOSE = 0, 1, 2
"""Windows's numbers for console events. Logging off and shutting down come after these."""
_MAIN_THREAD_GRACE_S = 2.0
_POLL_S = 0.01
_last_resorts_running = threading.Lock()


def hold_console(block: OpenBlock) -> None:
    """Make a console that is closed wait for this block, until `release_console`."""
    _install_handler()
    note_opened(block)


def release_console(block: OpenBlock) -> None:
    with _last_resorts_running:  # or Python could exit in the middle of one
        note_closed(block)


def on_console_event(event: int) -> bool:
    """Handle Ctrl-C, Ctrl-Break or a closed console. Returns whether the event has been dealt with."""
    interruptible = any(block.in_main_thread for block in open_blocks())
    if event in (CTRL_C, CTRL_BREAK):
        end_open_blocks(other_threads_only=True)
    if interruptible:
        signal.raise_signal(signal.SIGINT)  # the one signal that wakes a sleeping thread on Windows
    # Ctrl-C is not passed on from a block, since the next handler may be Intel's Fortran runtime, which aborts.
    if event == CTRL_C or (event == CTRL_BREAK and interruptible):
        return interruptible
    deadline_s = time.perf_counter() + (_MAIN_THREAD_GRACE_S if interruptible else 0)
    while open_blocks() and time.perf_counter() < deadline_s:
        time.sleep(_POLL_S)
    with _last_resorts_running:
        for block in open_blocks():  # in another thread, or waiting for a reply, which no signal ends on Windows
            for last_resort in list(block.last_resorts):
                with contextlib.suppress(Exception):
                    last_resort()
    while any(block.in_main_thread for block in open_blocks()):  # Windows ends this wait
        time.sleep(_POLL_S)
    return interruptible


@functools.cache
def _install_handler() -> object:
    """Register `on_console_event` with Windows, once.

    The cache keeps the callback alive. It is never removed, since that would wait for a call that is under way.
    """
    handler = None
    if sys.platform == "win32":
        handler = ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_uint)(on_console_event)
        ctypes.windll.kernel32.SetConsoleCtrlHandler(handler, True)
    return handler
