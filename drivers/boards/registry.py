"""From a `[board]` table to its driver."""

from importlib.metadata import EntryPoint, entry_points
from typing import Any

from drivers.boards.driver import BoardDriver, BuiltinSurface, state_count, with_overrides
from drivers.boards.settings import BoardSettings
from drivers.errors import SettingsError
from drivers.interfaces import Board, BoardTiming, SurfaceLayout

GROUP = "irsctl.boards"
_BUILT_IN = {
    "bridge": "drivers.boards.bridge:BridgeBoard",
    "opensourceris": "drivers.boards.opensourceris:OpenSourceRisBoard",
}


def open_board(settings: BoardSettings, layout: SurfaceLayout) -> Board:
    """Take the board for this process alone. Its pattern stays as it is."""
    check_board(settings, layout)
    return _driver(settings)(settings, layout)


def check_board(settings: BoardSettings, layout: SurfaceLayout) -> None:
    """Raise `SettingsError` if the board cannot switch this surface. No I/O, so the port may be left out."""
    if settings.safe_code >= state_count(layout):
        raise SettingsError(
            f"[board] safe_code is {settings.safe_code}, but the last code is {state_count(layout) - 1}"
        )
    if settings.options and settings.driver in _BUILT_IN:
        raise SettingsError(f"[board.options] is for a lab's own driver; {settings.driver} takes none")
    _driver(settings).check(settings, layout)


def board_timing(settings: BoardSettings, layout: SurfaceLayout) -> BoardTiming:
    """What the planner must allow for. No I/O."""
    return with_overrides(_driver(settings).default_timing(settings, layout), settings)


def builtin_surface(settings: BoardSettings) -> BuiltinSurface | None:
    return _driver(settings).builtin_surface(settings)


def load_entry_point(entry: EntryPoint) -> Any:
    try:
        return entry.load()
    except Exception as error:  # a lab's own module can raise anything
        raise SettingsError(f"[board] driver {entry.name!r} cannot be loaded from {entry.value}: {error}") from error


def _driver(settings: BoardSettings) -> type[BoardDriver]:
    name = settings.driver
    if name in _BUILT_IN:
        return EntryPoint(name, _BUILT_IN[name], GROUP).load()
    installed = entry_points(group=GROUP)
    if name not in installed.names:
        known = ", ".join([*_BUILT_IN, *sorted(installed.names)])
        raise SettingsError(f"[board] driver {name!r} is not installed. The drivers here are: {known}")
    driver = load_entry_point(installed[name])
    if not (isinstance(driver, type) and BoardDriver in driver.__mro__):
        raise SettingsError(f"[board] driver {name!r} must be a subclass of drivers.boards.BoardDriver")
    if missing := sorted(driver.__abstractmethods__):  # type: ignore[attr-defined]
        raise SettingsError(f"[board] driver {name!r} lacks {', '.join(missing)}")
    return driver
