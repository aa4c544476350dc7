"""The live page as a job sees it: one more listener, which only takes notes."""

import contextlib
import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from controller.model.errors import InputError
from controller.reports.live.state import JobState
from controller.runs.records import Record, Started
from drivers.warning_log import WarningLog

_SEND_PERIOD_S = 0.5
_LONGEST_END_S = 5.0
_log = WarningLog(__name__)


class LivePage:
    """A listener for `sound`, `run`, `scan` or `play`. It never waits for the server or for a browser."""

    def __init__(self, url: str) -> None:
        self.url = url
        self._state, self._started_s = JobState(), time.perf_counter()
        self._lock = threading.Lock()

    def __call__(self, record: Record) -> None:
        with self._lock:
            if isinstance(record, Started):
                self._started_s = time.perf_counter()
                if self._state.command:  # the page has served an earlier job
                    self._state = JobState()
            self._state.take(record, time.perf_counter() - self._started_s)

    def _snapshot(self) -> bytes:
        with self._lock:
            if self._state.summary is None:
                self._state.elapsed_s = time.perf_counter() - self._started_s
            return pickle.dumps(self._state)


@contextlib.contextmanager
def live_page(port: int = 0) -> Iterator[LivePage]:
    """Serve a read-only page on 127.0.0.1 while the block lasts. Give the result to a job as one of its `listeners`.

    Args:
        port: 0 takes any free port. The address is the result's `url`.
    """
    if not 0 <= port <= 65535:
        raise InputError(f"the live page's port must be from 0 to 65535, and not {port}")
    server = _start_server(port)
    assert server.stdin is not None and server.stdout is not None
    try:
        with server.stdout:
            answer = server.stdout.readline().decode(errors="replace").strip()
        if not answer.isdecimal():
            server.stdin.close()
            raise InputError(f"the live page cannot be served on port {port}: {answer or 'its process did not start'}")
        page, ended = LivePage(f"http://127.0.0.1:{answer}/"), threading.Event()
        threading.Thread(target=_send_states, args=(page, server.stdin, ended), daemon=True).start()
        try:
            yield page
        finally:
            ended.set()
            with contextlib.suppress(subprocess.TimeoutExpired):
                server.wait(_LONGEST_END_S)
    finally:
        server.kill()
        server.wait()


def _start_server(port: int) -> "subprocess.Popen[bytes]":
    """Start the server in a process group of its own, so that it outlives Ctrl-C for long enough to show it."""
    paths = [str(Path(__file__).parents[3]), *filter(None, [os.environ.get("PYTHONPATH")])]
    flags = 0
    if sys.platform == "win32":
        flags = subprocess.CREATE_NEW_PROCESS_GROUP | subprocess.BELOW_NORMAL_PRIORITY_CLASS
    return subprocess.Popen(
        [sys.executable, "-P", "-m", "controller.reports.live.server", str(port)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(paths)},
        start_new_session=True,
        creationflags=flags,
    )


def _send_states(page: LivePage, pipe: IO[bytes], ended: threading.Event) -> None:
    """Send the server each new state, from a thread that a full pipe may stop. Closing the pipe ends the server."""
    sent, is_last = b"", False
    try:
        with pipe:
            while not is_last:
                is_last = ended.wait(_SEND_PERIOD_S)
                if (snapshot := page._snapshot()) != sent:
                    pipe.write(snapshot)
                    pipe.flush()
                    sent = snapshot
    except OSError:
        if not ended.is_set():
            _log.warning("the live page has stopped, and the measurement goes on without it")
