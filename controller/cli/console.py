"""The terminal: results on stdout; progress, warnings and errors on stderr. No text is ever read as markup."""

import codecs
import contextlib
import errno
import json
import logging
import os
import select
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import timedelta
from pathlib import Path
from typing import Any, TextIO

from controller.bench.blocks import end_open_blocks

_LOG_PERIOD_S = 10.0
_READER_POLL_S = 0.2
_MAX_REMEMBERED = 1000
_IN_ASCII = {"×": "x", "−": "-", "±": "+/-", "°": " deg", "µ": "u", "…": "...", "ᴴ": "^H"}
_lost: set[TextIO] = set()
"""The streams whose reader has gone during this command."""


def allow_any_code_page() -> None:
    """Spell out what the output's encoding lacks. On Windows, a pipe or a file gets a legacy code page."""

    def spelt(error: UnicodeError) -> tuple[str | bytes, int]:
        if not isinstance(error, UnicodeEncodeError):  # a program that calls `main` may read the stream back
            return codecs.backslashreplace_errors(error)
        lacking = error.object[error.start : error.end]
        return "".join(_IN_ASCII.get(char) or json.dumps(char)[1:-1] for char in lacking), error.end

    codecs.register_error("irsctl", spelt)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="irsctl")


def say(text: str = "") -> None:
    """Print a line of results on stdout."""
    _write(_shown(text) + "\n")


def say_json(result: Any) -> None:
    """Print a value as JSON on stdout."""
    say(json.dumps(result, indent=1))


def note(text: str) -> None:
    """Print a line on stderr. It never fails, since clean-up must go on when the terminal has gone."""
    try:
        print(_shown(text), file=sys.stderr, flush=True)
    except OSError as error:
        if _has_no_reader(sys.stderr, error):
            _lose(sys.stderr)


def warn(text: str) -> None:
    note(f"warning: {text}")


@contextlib.contextmanager
def printed_warnings() -> Iterator[None]:
    """Print each warning and error that irsctl logs, once."""
    said: set[str] = set()

    class Printer(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if (message := record.getMessage()) not in said:
                if len(said) >= _MAX_REMEMBERED:  # a network may play for weeks
                    said.clear()
                said.add(message)
                note(f"{record.levelname.lower()}: {message}")

    printer, loggers = Printer(logging.WARNING), [logging.getLogger(name) for name in ("controller", "drivers")]
    for logger in loggers:
        logger.addHandler(printer)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeHandler(printer)


def say_table(header: Sequence[str], rows: Iterable[Sequence[str]], left: Sequence[int] = (0,)) -> None:
    """Print a table. Columns are right-aligned, apart from those in `left`."""
    from rich.box import SIMPLE_HEAD
    from rich.console import Console
    from rich.table import Table

    table = Table(box=SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for index, title in enumerate(header):
        table.add_column(title, justify="left" if index in left else "right", overflow="fold")
    for row in rows:
        table.add_row(*map(_shown, row))
    console = Console(markup=False, emoji=False, highlight=False, width=None if sys.stdout.isatty() else 200)
    with console.capture() as capture:
        console.print(table)
    _write(capture.get())


class ProgressBar:
    """A progress bar on stderr.

    Call it with (done, total) and, optionally, a new title. In a log it is a line a title and every ten seconds.
    """

    def __init__(self, title: str) -> None:
        self._title = title
        self._bar: Any = None
        self._start: tuple[float, int] | None = None
        self._logged: tuple[float, str] = (0.0, "")

    def __call__(self, done: int, total: int, title: str | None = None) -> None:
        now_s = time.perf_counter()
        self._title = title or self._title
        self._start = self._start if self._start and self._start[1] <= done else (now_s, done)
        status = f"{done}/{total}" if total else str(done)  # a total of 0: until it is stopped
        if total and (gained := done - self._start[1]) > 0:
            status += f", {timedelta(seconds=round((now_s - self._start[0]) * (total - done) / gained))} left"
        if sys.stderr.isatty():
            self._draw(done, total, status)
        elif self._title != self._logged[1] or now_s > self._logged[0] + _LOG_PERIOD_S:
            self._logged = now_s, self._title
            note(f"{self._title}: {status}")

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        """Make room for a prompt, and leave the wait for its answer out of the time remaining."""
        self.clear()
        paused_s = time.perf_counter()
        yield
        if self._start:
            self._start = self._start[0] + time.perf_counter() - paused_s, self._start[1]

    def clear(self) -> None:
        if self._bar:
            with contextlib.suppress(OSError):
                self._bar.stop()
            self._bar = None

    def _draw(self, done: int, total: int, status: str) -> None:
        if self._bar is None:
            from rich.console import Console
            from rich.progress import BarColumn, Progress, TextColumn

            columns = TextColumn("{task.description}", markup=False), BarColumn(), TextColumn("{task.fields[status]}")
            self._bar = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
            self._bar.add_task(self._title, total=None, status=status)
            self._bar.start()
        self._bar.update(0, completed=done, total=total or None, description=self._title, status=status)


@contextlib.contextmanager
def status_line() -> Iterator[Callable[[str], None]]:
    """A function that shows a line in place of the one before. In a log, each is a line of its own."""
    if not sys.stdout.isatty():
        yield say
        return
    from rich.console import Console
    from rich.live import Live
    from rich.text import Text

    with Live(console=Console(), auto_refresh=False, redirect_stdout=False) as live:
        yield lambda text: live.update(Text(_shown(text)), refresh=True)


@contextlib.contextmanager
def progress_bar(title: str) -> Iterator[ProgressBar]:
    """Show a `ProgressBar`, and clear it on the way out."""
    bar = ProgressBar(title)
    try:
        yield bar
    finally:
        bar.clear()


def _write(text: str) -> None:
    try:
        print(text, end="", flush=True)
    except OSError as error:
        if not _has_no_reader(sys.stdout, error):
            raise
        _lose(sys.stdout)


@contextlib.contextmanager
def minding_the_reader(of_stdout_too: bool) -> Iterator[None]:
    """End an open bench when the pipe or terminal closes, though nothing is written. Windows tells only a writer."""
    is_over = threading.Event()
    _lost.clear()

    def mind() -> None:
        while not is_over.wait(_READER_POLL_S):
            if _lost or _has_hung_up(sys.stderr) or (of_stdout_too and _has_hung_up(sys.stdout)):
                end_open_blocks()

    threading.Thread(target=mind, name="reader", daemon=True).start()
    try:
        yield
    finally:
        is_over.set()


def drop_lost_output() -> bool:
    """Silence each stream whose reader has gone, or Python would fail as it flushes. Returns whether there was one."""
    gone = [stream for stream in (sys.stdout, sys.stderr) if _has_hung_up(stream)]
    for stream in gone:
        _silence(stream)
    return bool(gone)


def _has_no_reader(stream: TextIO, error: OSError) -> bool:
    return error.errno in (errno.EPIPE, errno.EINVAL) or _has_hung_up(stream)  # Windows gives EINVAL


def _has_hung_up(stream: TextIO) -> bool:
    with contextlib.suppress(AttributeError, OSError, ValueError):  # there may be no poll, or no file behind it
        poll = select.poll()
        poll.register(stream, select.POLLHUP | select.POLLERR)
        return any(events & (select.POLLHUP | select.POLLERR) for _, events in poll.poll(0))
    return False


def _lose(stream: TextIO) -> None:
    """Give up a stream whose reader has gone, as `head` does.

    That ends the work at a bench that is open, and changes nothing else.
    """
    _lost.add(stream)
    end_open_blocks()
    _silence(stream)


def _silence(stream: TextIO) -> None:
    with contextlib.suppress(OSError, ValueError), Path(os.devnull).open("w") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


def _shown(text: str) -> str:
    """Escape unprintable characters, so that a name from a file or an instrument cannot steer the terminal."""
    return "".join(char if char.isprintable() or char in "\n\t" else ascii(char)[1:-1] for char in text)
