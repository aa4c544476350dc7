"""Work that a signal may stop, followed by clean-up that no signal can."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any

_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)]


def work_then_clean_up(work: Callable[[], None], clean_up: Callable[[BaseException | None], None]) -> None:
    """Call `clean_up` with what `work` raised, or with None. It is for `clean_up` to raise that again.

    During `work`, the first of Ctrl-C, SIGTERM and a closed terminal raises `KeyboardInterrupt`. Every other signal is
    passed over until `clean_up` has ended.
    """
    armed = True

    def interrupt(*_: Any) -> None:
        nonlocal armed
        if armed:
            armed = False
            raise KeyboardInterrupt

    previous = {}
    failure = None
    try:
        try:
            if threading.current_thread() is threading.main_thread():
                for number in _SIGNALS:
                    handler = signal.getsignal(number)
                    ignored_by_nohup = handler is signal.SIG_IGN and number.name == "SIGHUP"
                    if handler is not None and not ignored_by_nohup:
                        previous[number] = handler
                        signal.signal(number, interrupt)
            work()
        finally:
            armed = False
    except BaseException as error:
        failure = error
    try:
        clean_up(failure)
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def raise_again(failure: BaseException | None) -> None:
    if failure is not None:
        raise failure


@contextlib.contextmanager
def children_deaf_to_ctrl_c() -> Iterator[None]:
    """Processes started within this ignore Ctrl-C for good, and so print no traceback. Their parent stops them."""
    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread() and (handler := signal.getsignal(signal.SIGINT)):
            signal.signal(signal.SIGINT, signal.SIG_IGN)
            stack.callback(signal.signal, signal.SIGINT, handler)
        yield
