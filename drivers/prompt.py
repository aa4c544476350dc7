"""Asking the person at the bench to do something."""

import contextlib
import sys


def ask(request: str) -> str | None:
    """Print the request and wait for Enter. Returns what was typed, or None if there is nobody to answer."""
    _discard_typing()
    print(request, file=sys.stderr, flush=True)
    try:
        return input()
    except (EOFError, RuntimeError):  # the latter where there is no stdin at all
        return None


def _discard_typing() -> None:
    """Drop what has been typed, so that an earlier Enter cannot answer this prompt."""
    with contextlib.suppress(Exception):  # stdin may be a file, a pipe, a notebook's or missing
        if sys.platform == "win32":
            import msvcrt

            while msvcrt.kbhit():
                msvcrt.getwch()
        else:
            import termios

            termios.tcflush(sys.stdin, termios.TCIFLUSH)
