"""Hearing irsctl's own warnings before `logging` can filter them out.

Every module warns with `logging.getLogger(__name__).warning(...)`. A handler would see only what the caller's levels
let through, and a run's summary must not depend on those. So the `warning` method of irsctl's own loggers is wrapped:
it first tells this thread's hearers, and then logs as usual. No level, handler or other package's logger is changed.
"""

import contextlib
import functools
import logging
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any

Hearer = Callable[[logging.LogRecord], None]

_PACKAGES = ("controller", "drivers")
_hearers: ContextVar[tuple[Hearer, ...]] = ContextVar("hearers", default=())


@contextlib.contextmanager
def hearing_warnings(hearer: Hearer) -> Iterator[None]:
    """Give `hearer` each warning of this thread while the block lasts, however logging is set up."""
    _wrap_own_loggers()
    _hearers.set((*_hearers.get(), hearer))
    try:
        yield
    finally:
        _hearers.set(tuple(other for other in _hearers.get() if other is not hearer))


@functools.cache
def _wrap_own_loggers() -> None:
    """Wrap the logger of every module. They are found by their files, since many are imported only when needed."""
    root = Path(__file__).parents[2]
    for package in _PACKAGES:
        for path in (root / package).rglob("*.py"):
            module = ".".join(path.relative_to(root).with_suffix("").parts).removesuffix(".__init__")
            _wrap(logging.getLogger(module))


def _wrap(logger: logging.Logger) -> None:
    """Make one logger's `warning` tell the hearers first."""

    def warning(message: object, *arguments: object, **options: Any) -> None:
        extra = options.get("extra")
        record = logger.makeRecord(logger.name, logging.WARNING, "", 0, message, arguments, None, extra=extra)
        try:
            for hearer in _hearers.get():
                hearer(record)
        finally:
            options["stacklevel"] = options.get("stacklevel", 1) + 1  # the log names the line that warned
            type(logger).warning(logger, message, *arguments, **options)

    vars(logger)["warning"] = warning
