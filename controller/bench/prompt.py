"""Asking the person at the bench to move the antennas."""

import contextlib
import sys

from controller.model.channels import split_link
from controller.model.errors import InputError


def prompt_to_move(link: str) -> None:
    kind, sensor = split_link(link)
    ends = ("the energy station", f"sensor {sensor}") if kind == "wet" else (f"sensor {sensor}", "the access point")
    _discard_typing()
    print(f"{link}: put the source at {ends[0]} and the meter at {ends[1]}, then press Enter.", file=sys.stderr)
    try:
        input()
    except (EOFError, RuntimeError):  # the latter where there is no stdin at all
        raise InputError(
            f"nobody answered the prompt to move the antenna to {link}; to work unattended, "
            f"measure one link at a time with --link {link} --resume, or give each link its switch commands"
        ) from None


def _discard_typing() -> None:
    """An Enter that was pressed earlier must not answer this prompt."""
    with contextlib.suppress(Exception):  # stdin may be a file, a pipe, a notebook's or missing
        if sys.platform == "win32":
            import msvcrt

            while msvcrt.kbhit():
                msvcrt.getwch()
        else:
            import termios

            termios.tcflush(sys.stdin, termios.TCIFLUSH)
