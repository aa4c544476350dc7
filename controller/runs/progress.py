"""How long jobs tell of their progress."""

from collections.abc import Callable

Progress = Callable[[int, int, str], None]
"""Is told how many readings or draws are done, how many are expected in all, and what is being worked on."""


def unheard(done: int, total: int, title: str) -> None:
    """For a caller who gave no `Progress`."""
