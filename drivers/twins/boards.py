"""Starting the twins that stand in for a lab file's board."""

from importlib.metadata import entry_points

from drivers.boards.panels import panels_of
from drivers.boards.registry import check_board, load_entry_point
from drivers.boards.settings import BoardSettings
from drivers.errors import SettingsError
from drivers.interfaces import SurfaceLayout
from drivers.twins.bridge import BridgeTwin
from drivers.twins.opensourceris import OpenSourceRisTwin, TiledSurface
from drivers.twins.scene import Scene
from drivers.twins.server import LOOPBACK, TwinServer

GROUP = "irsctl.board_twins"


def start_board_twins(
    settings: BoardSettings, layout: SurfaceLayout, scene: Scene
) -> tuple[BoardSettings, list[TwinServer]]:
    """The settings with every real port replaced by a twin's address, and the twins, which the caller closes."""
    check_board(settings, layout)
    twins = _start(settings, layout, scene)
    places = [{"port": f"socket://{LOOPBACK}:{twin.port}", "usb_serial": None} for twin in twins]
    if not settings.panels:
        return settings.model_copy(update=places[0]), twins
    panels = tuple(panel.model_copy(update=place) for panel, place in zip(settings.panels, places, strict=True))
    return settings.model_copy(update={"panels": panels, "port": None, "usb_serial": None}), twins


def _start(settings: BoardSettings, layout: SurfaceLayout, scene: Scene) -> list[TwinServer]:
    if settings.driver == "bridge":
        return [BridgeTwin(settings, layout, scene)]
    if settings.driver == "opensourceris":
        surface = TiledSurface(layout.columns, scene)
        return [OpenSourceRisTwin(panel, surface) for panel in panels_of(settings)]
    installed = entry_points(group=GROUP)
    if settings.driver not in installed.names:
        raise SettingsError(
            f'[board] driver {settings.driver!r} has no twin. For a dry run, set driver = "bridge" with your board\'s '
            f"guard_s and min_slot_s, or register a twin in the entry point group {GROUP}"
        )
    return list(load_entry_point(installed[settings.driver])(settings, layout, scene))
