"""The one stream of records that a job at the bench gives to its journal, its progress display and its report."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path

from controller.lab.lab import Lab
from controller.model.arrays import Codes
from controller.model.errors import hides_ctrl_c
from controller.runs.journal import Entry
from controller.runs.summary import PlayResult, Summary
from drivers.warning_log import WarningLog, hearing_warnings

_log = WarningLog(__name__)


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


@dataclass(frozen=True, eq=False)
class Playing:
    """A copy of what `play` has counted and predicts so far. It comes a few times a second."""

    result: PlayResult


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
    """A warning, which the summary keeps."""

    text: str
    links: tuple[str, ...] = ()
    """The links that it is about. It lapses when one of them is measured again."""


@dataclass(frozen=True, eq=False)
class Ended:
    """The bench has been made safe, as far as it could be, and the summary is on the disk."""

    folder: Path
    summary: Summary
    failure: BaseException | None


Record = Started | Measured | Showing | Playing | Progressed | Noted | Warned | Ended
Listener = Callable[[Record], None]
"""Is called with each record, in the thread that measures, so it must be quick."""
Progress = Callable[[int, int, str], None]
"""Is told the fields of each `Progressed`."""


def no_progress(done: int, total: int, title: str) -> None:
    """Show no progress: the default for a caller who gave no `Progress`."""


def progress_listener(progress: Progress) -> Listener:
    """A listener that passes each `Progressed` on to a `Progress` function."""

    def listen(record: Record) -> None:
        if isinstance(record, Progressed):
            progress(record.done, record.total, record.title)

    return listen


def dispensable(listener: Listener) -> Listener:
    """Wrap a listener, so that if it fails it is dropped with a warning and the measurement goes on."""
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


def warnings_to(listener: Listener) -> AbstractContextManager[None]:
    """Give a listener this thread's warnings as `Warned` records, whatever the levels of `logging` are."""
    return hearing_warnings(lambda text, links: listener(Warned(text, links)))
