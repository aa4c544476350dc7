"""Calls into a lab's own code, each in a thread that can be left behind if the call never returns."""

import contextlib
import ctypes
import queue
import sys
import threading
import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

_POLL_S = 0.05
_UNWINDING_S = 0.2
_Result = TypeVar("_Result")
_in_worker = threading.local()


class Overdue(Exception):
    """A call has not returned in time."""

    def __init__(self, places: list[tuple[str, int]]) -> None:
        super().__init__()
        self.places = places
        """The file and line of each frame of the call, innermost first."""


@dataclass(eq=False)
class _Call:
    function: Callable[[], Any]
    done: threading.Event = field(default_factory=threading.Event)
    result: Any = None
    error: BaseException | None = None


class Worker:
    """Makes calls in one thread, since some libraries allow no other. While that is busy, a call gets a new one."""

    def __init__(self) -> None:
        self._idle: list[_Thread] = []
        self._home: _Thread | None = None

    def call(self, function: Callable[[], _Result], deadline_s: float) -> _Result:
        """Return or raise as `function` does, or raise `Overdue`.

        A call that is overdue, or whose caller is interrupted, gets a `KeyboardInterrupt`. That takes effect as soon as
        it runs Python code again, so a call that wakes up late sends nothing more.
        """
        if is_within_call():  # whose deadline is running
            return function()
        try:
            thread = self._idle.pop()
        except IndexError:
            try:
                thread = _Thread()
            except RuntimeError:  # Python is exiting, and starts no more threads
                return function()
        self._home = self._home or thread
        call = _Call(function)
        try:
            thread.calls.put(call)
            _wait(call, deadline_s)
            if not call.done.is_set():
                raise Overdue(thread.places())
        except BaseException:
            thread.interrupt(call)
            raise
        finally:
            self._put_back(thread, call)
        if call.error is not None:
            raise call.error
        return call.result

    def interrupt(self) -> None:
        """End the call that is under way, if there is one. This is for another thread to call."""
        if self._home and (call := self._home.running):
            self._home.interrupt(call)

    def _put_back(self, thread: "_Thread", call: _Call) -> None:
        if thread is self._home and call.done.is_set():
            self._idle.append(thread)
        else:
            thread.calls.put(None)
            if thread is self._home:
                self._home = None


def is_within_call() -> bool:
    return getattr(_in_worker, "is_set", False)


def _wait(call: _Call, deadline_s: float) -> None:
    """Wait in short steps, since on Windows no signal ends a wait. Time spent suspended is not counted."""
    waited_s = 0.0
    while waited_s < deadline_s:
        began_s = time.perf_counter()
        if call.done.wait(_POLL_S):
            return
        waited_s += min(time.perf_counter() - began_s, 4 * _POLL_S)


class _Thread(threading.Thread):
    def __init__(self) -> None:
        super().__init__(name="a lab's own code", daemon=True)
        self.calls: queue.SimpleQueue[_Call | None] = queue.SimpleQueue()
        self.running: _Call | None = None
        self._cancelled: _Call | None = None
        self._changing = threading.Lock()
        self.start()

    def run(self) -> None:
        _in_worker.is_set = True
        while (call := self.calls.get()) is not None:
            try:
                try:
                    with self._changing:
                        if call is self._cancelled:
                            raise KeyboardInterrupt
                        self.running = call
                    call.result = call.function()
                finally:
                    with self._changing:
                        self.running = None
                    time.sleep(0)  # an interrupt that came just as the call ended is raised here
            except BaseException as error:
                self.running, call.error = None, error
            call.done.set()

    def interrupt(self, call: _Call) -> None:
        with self._changing:
            if call is not self._cancelled and call is self.running:
                thread_id, error = ctypes.c_ulong(self.ident or 0), ctypes.py_object(KeyboardInterrupt)
                ctypes.pythonapi.PyThreadState_SetAsyncExc(thread_id, error)
            self._cancelled = call
        call.done.wait(_UNWINDING_S)

    def places(self) -> list[tuple[str, int]]:
        with contextlib.suppress(KeyError):
            frames = traceback.walk_stack(sys._current_frames()[self.ident or 0])
            return [(frame.f_code.co_filename, line) for frame, line in frames]
        return []
