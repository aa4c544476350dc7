"""The process that serves the live page. Drawing there cannot hold up the thread that measures.

It prints its port, and then reads one pickled `JobState` after another from its parent, until the pipe closes.
"""

import contextlib
import os
import pickle
import socketserver
import sys
import threading
import time
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler

from controller.reports.live.state import JobState
from controller.reports.live.view import LiveView

LOOPBACK = "127.0.0.1"
LAST_LOOK_S = 4.0
"""How long an open page is given to fetch the end of the job."""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'unsafe-inline'; connect-src 'self'"


class _Server(socketserver.ThreadingTCPServer):
    """Serves the page. Unlike `HTTPServer` it looks up no host name, which is slow with no network."""

    daemon_threads = True
    allow_reuse_address = os.name != "nt"  # on Windows that would take a port which is in use

    def __init__(self, port: int) -> None:
        super().__init__((LOOPBACK, port), _Handler)
        self.state = JobState()
        self.sent: JobState | None = None
        self.asked_s = -LAST_LOOK_S
        self._view = LiveView()
        self._drawing = threading.Lock()

    def page(self) -> tuple[JobState, bytes]:
        """The newest state and its page, which is drawn only now that someone looks."""
        with self._drawing:
            state = self.state
            return state, self._view.html(state)

    def wait_for_last_look(self) -> None:
        deadline_s = time.perf_counter() + LAST_LOOK_S
        if time.perf_counter() < self.asked_s + LAST_LOOK_S:
            while self.sent is not self.state and time.perf_counter() < deadline_s:
                time.sleep(0.05)


class _Handler(BaseHTTPRequestHandler):
    """Answers GET with the page, and nothing else."""

    server: _Server
    timeout = 10

    def do_GET(self) -> None:
        # A web site can point its own name at 127.0.0.1, and would then be allowed to read the page.
        if self.headers.get("Host", LOOPBACK).partition(":")[0].lower() not in (LOOPBACK, "localhost"):
            self.send_error(HTTPStatus.FORBIDDEN, f"Open this page as {LOOPBACK} or localhost")
            return
        if self.path.partition("?")[0] != "/":
            self.send_error(HTTPStatus.NOT_FOUND)
            return
        self.server.asked_s = time.perf_counter()
        state, page = self.server.page()
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", "text/html; charset=utf-8")
        self.send_header("Content-Length", str(len(page)))
        self.send_header("Content-Security-Policy", _POLICY)
        self.send_header("Cache-Control", "no-store")
        self.end_headers()
        self.wfile.write(page)
        self.server.sent, self.server.asked_s = state, time.perf_counter()


def serve(port: int) -> None:
    try:
        server = _Server(port)
    except OSError as error:
        print(error.strerror, flush=True)
        return
    print(server.server_address[1], flush=True)
    if sys.platform != "win32":
        os.nice(10)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    with contextlib.suppress(EOFError, pickle.UnpicklingError):
        while True:
            server.state = pickle.load(sys.stdin.buffer)
    server.wait_for_last_look()


if __name__ == "__main__":
    serve(int(sys.argv[1]))
    os._exit(0)  # a thread that is still drawing must not delay the end
