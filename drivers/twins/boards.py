"""Starting the twins that stand in for a lab file's board."""

from dataclasses import asdict
from importlib.metadata import entry_points

from drivers.boards.panels import panels_of
from drivers.boards.registry import board_timing, check_board, load_entry_point, stand_in_for
from drivers.boards.settings import BoardSettings, PortSettings
from drivers.interfaces import SurfaceLayout
from drivers.own_class import STAND_IN
from drivers.twins.bridge import BridgeTwin
from drivers.twins.line import LineTwin
from drivers.twins.opensourceris import OpenSourceRisTwin, TiledSurface
from drivers.twins.scene import Scene
from drivers.twins.server import LOOPBACK, TwinServer
from drivers.warning_log import WarningLog

GROUP = "irsctl.board_twins"
_log = WarningLog(__name__)


def start_board_twins(
    settings: BoardSettings, layout: SurfaceLayout, scene: Scene
) -> tuple[BoardSettings, list[TwinServer]]:
    """Start a board's twins, and return the settings that reach them and the twins, which the caller closes."""
    check_board(settings, layout)
    twins = _start(settings, layout, scene)
    if not twins:
        _log.warning("a simulated board stands in for %s, so that driver's own messages are not tried", settings.driver)
        twins = _start(stand_in_for(settings, layout), layout, scene)
        address = f"{STAND_IN}{LOOPBACK}:{twins[0].port}"
        return settings.model_copy(update={"port": address, "usb_serial": None, "panels": ()}), twins
    if settings.driver == "line":  # its timing depends on the kind of port, which is about to change
        settings = settings.model_copy(update=asdict(board_timing(settings, layout)))
    places = [PortSettings(port=f"socket://{LOOPBACK}:{twin.port}").model_dump() for twin in twins]
    if not settings.panels:
        return settings.model_copy(update=places[0]), twins
    panels = tuple(panel.model_copy(update=place) for panel, place in zip(settings.panels, places, strict=True))
    return settings.model_copy(update={"panels": panels, "port": None, "usb_serial": None}), twins


def _start(settings: BoardSettings, layout: SurfaceLayout, scene: Scene) -> list[TwinServer]:
    """Start the twins of a built-in board driver. Any other driver has none."""
    if settings.driver == "line":
        return [LineTwin(settings, layout, scene)]
    if settings.driver == "bridge":
        return [BridgeTwin(settings, layout, scene)]
    if settings.driver == "opensourceris":
        surface = TiledSurface(layout.columns, scene)
        return [OpenSourceRisTwin(panel, surface) for panel in panels_of(settings)]
    installed = entry_points(group=GROUP)
    if settings.driver not in installed.names:
        return []
    return list(load_entry_point(installed[settings.driver])(settings, layout, scene))
