"""The one stream of records that a job at the bench gives to its journal, its progress display and its report."""

import contextlib
import logging
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from controller.lab.lab import Lab
from controller.model.arrays import Codes
from controller.model.errors import hides_ctrl_c
from controller.runs.journal import Entry
from controller.runs.summary import Summary

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Started:
    """The devices are open, and nothing has been measured in this sitting yet."""

    command: str
    folder: Path
    lab: Lab
    simulated: bool


@dataclass(frozen=True, eq=False)
class Measured:
    """A batch of confirmed readings, in the order in which they were taken."""

    entries: Sequence[Entry]


@dataclass(frozen=True, eq=False)
class Showing:
    """A pattern is on the board with no reading taken. None: the surface absorbs."""

    codes: Codes | None


@dataclass(frozen=True)
class Progressed:
    """How many readings are done, how many are expected in all, and what is being worked on."""

    done: int
    total: int
    title: str


@dataclass(frozen=True)
class Noted:
    """Something that the user will want to know now, such as how long the job will take."""

    text: str


@dataclass(frozen=True)
class Warned:
    text: str
    links: tuple[str, ...] = ()
    """The links that it is about. It lapses when one of them is measured again."""


@dataclass(frozen=True, eq=False)
class Ended:
    """The bench has been made safe, as far as it could be, and the summary is on the disk."""

    folder: Path
    summary: Summary
    failure: BaseException | None


Record = Started | Measured | Showing | Progressed | Noted | Warned | Ended
Listener = Callable[[Record], None]
"""Is called with each record, in the thread that measures, so it must be quick."""
Progress = Callable[[int, int, str], None]
"""Is told the fields of each `Progressed`."""


def no_progress(done: int, total: int, title: str) -> None:
    """For a caller who gave no `Progress`."""


def progress_listener(progress: Progress) -> Listener:
    def listen(record: Record) -> None:
        if isinstance(record, Progressed):
            progress(record.done, record.total, record.title)

    return listen


def dispensable(listener: Listener) -> Listener:
    """The same listener, but one that fails is dropped with a warning, and the measurement goes on."""
    has_failed = False

    def listen(record: Record) -> None:
        nonlocal has_failed
        try:
            if not has_failed:
                listener(record)
        except Exception as error:
            if hides_ctrl_c(error):
                raise
            has_failed = True
            _log.warning("a listener failed with %r, so the measurement goes on without it", error)

    return listen


@contextlib.contextmanager
def warnings_to(listener: Listener) -> Iterator[None]:
    """Turn what this thread logs as a warning into `Warned` records. `extra={"links": [...]}` names their links."""
    loggers = [logging.getLogger(name) for name in ("controller", "drivers")]
    has_no_handler, thread = not loggers[0].hasHandlers(), threading.get_ident()

    class Forwarder(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if has_no_handler and logging.lastResort:
                logging.lastResort.handle(record)
            if record.thread == thread and record.levelno == logging.WARNING:
                listener(Warned(record.getMessage(), tuple(getattr(record, "links", ()))))

    forwarder = Forwarder(logging.WARNING)
    for logger in loggers:
        logger.addHandler(forwarder)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeHandler(forwarder)
