"""irsctl's warnings, which a job hears first and `logging` only afterwards.

A handler would see only what the caller's levels let through, and a run's summary must not depend on those. So every
module warns through a `WarningLog`, and `runs.records.warnings_to` makes a `Warned` record of each warning.
"""

import contextlib
import logging
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar

Hearer = Callable[[str, tuple[str, ...]], None]
"""Is given a warning's text, and the links that it is about."""

_hearers: ContextVar[tuple[Hearer, ...]] = ContextVar("hearers", default=())


class WarningLog:
    """Where one module sends its warnings and errors. `name` is the module's, and that of its logger."""

    def __init__(self, name: str) -> None:
        self._logger = logging.getLogger(name)

    def warning(self, message: str, *arguments: object, links: Sequence[str] = ()) -> None:
        """Tell this thread's hearers, and then log. The warning lapses when one of its `links` is measured again."""
        try:
            for hearer in _hearers.get():
                hearer(message % arguments if arguments else message, tuple(links))
        finally:
            self._logger.warning(message, *arguments, stacklevel=2)

    def error(self, message: str, *arguments: object) -> None:
        """Log an error. It is no warning of a job, whose summary has its own place for errors."""
        self._logger.error(message, *arguments, stacklevel=2)


@contextlib.contextmanager
def hearing_warnings(hearer: Hearer) -> Iterator[None]:
    """Give `hearer` each warning of this thread while the block lasts, however logging is set up."""
    _hearers.set((*_hearers.get(), hearer))
    try:
        yield
    finally:
        _hearers.set(tuple(other for other in _hearers.get() if other is not hearer))
