"""From a `[board]` table to its driver."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import asdict
from functools import partial
from importlib.metadata import EntryPoint, entry_points
from typing import Any

from drivers.boards.blocks import BlockBoard
from drivers.boards.driver import BoardDriver, BuiltinSurface, HostTimedBoard, state_count, with_overrides
from drivers.boards.settings import BoardSettings
from drivers.errors import SettingsError
from drivers.interfaces import SIMULATED_MARK, Board, BoardTiming, Step, SurfaceLayout
from drivers.own_class import STAND_IN, ClassFile, ask_class, checked_subclass, load_class, open_own, own_faults

GROUP = "irsctl.boards"
_BUILT_IN = {
    "bridge": "drivers.boards.bridge:BridgeBoard",
    "opensourceris": "drivers.boards.opensourceris:OpenSourceRisBoard",
    "line": "drivers.boards.line:LineBoard",
}
_TABLE_METHODS = ("load", "play", "load_block", "replace_block", "finish_blocks")
"""These may last three passes through a table, as `replace_block` can, and some time for each step."""
_ALLOWANCE_PER_STEP_S = 0.05
_FASTEST_BAUD = 12_000_000


def open_board(settings: BoardSettings, layout: SurfaceLayout) -> Board:
    """Take the board for this process alone. Its pattern stays as it is."""
    check_board(settings, layout)
    if settings.port and settings.port.startswith(STAND_IN):
        address = settings.port.replace(STAND_IN, "socket://", 1)
        board = open_board(stand_in_for(settings, layout).model_copy(update={"port": address}), layout)
        board.identity = f"stand-in for {settings.driver}, {SIMULATED_MARK}"
        return board
    if settings.driver in _BUILT_IN:
        return _driver(settings)(settings, layout)
    return _open_own_class(settings, layout)


def check_board(settings: BoardSettings, layout: SurfaceLayout) -> None:
    """Raise `SettingsError` if the board cannot switch this surface. No I/O, so the port may be left out."""
    if settings.safe_code >= state_count(layout):
        raise SettingsError(
            f"[board] safe_code is {settings.safe_code}, but the last code is {state_count(layout) - 1}"
        )
    if settings.options and settings.driver in ("bridge", "opensourceris"):
        raise SettingsError(
            f'[board.options] is for driver = "line" or a lab\'s own driver; {settings.driver} takes none'
        )
    ask_class(settings.driver, partial(_driver(settings).check, settings, layout))


def board_timing(settings: BoardSettings, layout: SurfaceLayout) -> BoardTiming:
    """What the planner must allow for. No I/O."""
    timing = ask_class(settings.driver, partial(_driver(settings).default_timing, settings, layout))
    with own_faults(settings.driver, SettingsError):
        if not isinstance(timing, BoardTiming) or not all(0 <= time_s <= 60 for time_s in asdict(timing).values()):
            raise SettingsError(
                f"[board] driver {settings.driver!r}: default_timing must return a BoardTiming with times from 0 to "
                f"60 s, not {timing!r}"
            )
    return with_overrides(timing, settings)


def builtin_surface(settings: BoardSettings) -> BuiltinSurface | None:
    """The surface that is part of this board; None if it has none."""
    return ask_class(settings.driver, partial(_driver(settings).builtin_surface, settings))


def stand_in_for(settings: BoardSettings, layout: SurfaceLayout) -> BoardSettings:
    """A built-in board with the timing of a lab's own, for a dry run: an ideal bridge, or a host-timed line board."""
    shared = settings.model_dump(include={"timeout_s", "safe_code", "absorb_line", "rf_line"})
    shared |= asdict(board_timing(settings, layout)) | {"baud": _FASTEST_BAUD}
    if getattr(_driver(settings), "own_clock", False) or settings.absorb_line or settings.rf_line:
        return BoardSettings(driver="bridge", chip="ideal", **shared)
    return BoardSettings(driver="line", options={"send": "{hex}\n", "expect": "OK\n", "banner": "READY\n"}, **shared)


def load_entry_point(entry: EntryPoint) -> Any:
    """Import an installed driver, or raise `SettingsError`."""
    try:
        return entry.load()
    except Exception as error:  # a lab's own module can raise anything
        raise SettingsError(f"[board] driver {entry.name!r} cannot be loaded from {entry.value}: {error}") from error


def _driver(settings: BoardSettings) -> type[BoardDriver]:
    name = settings.driver
    if isinstance(name, ClassFile):
        return load_class(name, BoardDriver)  # type: ignore[type-abstract]
    if name in _BUILT_IN:
        return EntryPoint(name, _BUILT_IN[name], GROUP).load()
    installed = entry_points(group=GROUP)
    if name not in installed.names:
        known = ", ".join([*_BUILT_IN, *sorted(installed.names)])
        raise SettingsError(
            f"[board] driver {name!r} is not installed. The drivers here are: {known}, or a class of your own, as in "
            '"my_board.py:MyBoard"'
        )
    return checked_subclass(name, load_entry_point(installed[name]), BoardDriver)  # type: ignore[type-abstract]


def _open_own_class(settings: BoardSettings, layout: SurfaceLayout) -> Board:
    """Open a lab's own class, with a deadline on each call into its code.

    If the class is in a file, whatever its methods raise becomes a `DeviceError` that names the line.
    """
    own_class, table_s, switching_s = _driver(settings), 0.0, 0.0

    def duration_s(method: str) -> float:
        return switching_s + (table_s if method in _TABLE_METHODS else 0.0)

    def timed(load: Callable[[Sequence[Step]], Any], steps: Sequence[Step]) -> Any:
        nonlocal table_s
        table_s = max(table_s, sum(3 * step.duration_s + _ALLOWANCE_PER_STEP_S for step in steps))
        return load(steps)

    # What it inherits from HostTimedBoard calls only `send`, and so a long table has a deadline for each pattern.
    names = [name for name in (*dir(BlockBoard), "send") if not name.startswith("_")]
    own = [name for name in names if getattr(own_class, name, None) is not vars(HostTimedBoard).get(name)]
    board = open_own(settings.driver, partial(own_class, settings, layout), own, settings.timeout_s, duration_s)
    if not isinstance(getattr(board, "timing", None), BoardTiming):
        with contextlib.suppress(Exception):
            board.close()
        raise SettingsError(
            f"[board] driver {settings.driver!r}: its __init__ must begin with super().__init__(settings, layout)"
        )
    switching_s = board.timing.guard_s  # a slow surface's `send` may wait until it has switched
    for name in ("load", "load_block", "replace_block"):
        if hasattr(board, name):
            setattr(board, name, partial(timed, getattr(board, name)))
    if not getattr(board, "identity", None):
        board.identity = str(settings.driver)
    return board
