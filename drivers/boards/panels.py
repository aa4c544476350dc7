"""How several square panels tile one surface."""

import numpy as np
from numpy.typing import NDArray

from drivers.boards.settings import BoardSettings, PanelSettings, PortSettings
from drivers.errors import SettingsError


def panels_of(settings: BoardSettings) -> tuple[PanelSettings, ...]:
    """The panels of a board. With no `[[board.panels]]`, the board itself is the one panel."""
    if settings.panels and (settings.port or settings.usb_serial):
        raise SettingsError("[board] has panels, so each of them takes the port or usb_serial, and [board] takes none")
    if settings.panels and not (settings.rts and settings.dtr):
        raise SettingsError("[board] has panels, so each of them takes its own rts and dtr, and [board] takes neither")
    return settings.panels or (PanelSettings(**settings.model_dump(include=set(PortSettings.model_fields))),)


def tiled_shape(panels: tuple[PanelSettings, ...], side: int) -> tuple[int, int]:
    """The rows and columns of the surface, which the panels must cover exactly once."""
    rows, columns = np.max([panel.offset for panel in panels], axis=0) + side
    owner = np.zeros((rows, columns), np.uint8)
    named: dict[str, int] = {}
    for number, panel in enumerate(panels, 1):
        row, column = panel.offset
        area = owner[row : row + side, column : column + side]
        if area.any():
            raise SettingsError(
                f"[board] panels {area.max()} and {number} overlap; each covers {side} × {side} elements"
            )
        area[:] = number
        if (name := panel.port or panel.usb_serial) and named.setdefault(name, number) != number:
            raise SettingsError(f"[board] panels {named[name]} and {number} are both on {name}")
    if not owner.all():
        row, column = divmod(int(owner.argmin()), columns)
        raise SettingsError(f"[board] no panel covers row {row}, column {column}; the panels must fill a rectangle")
    return int(rows), int(columns)


def panel_elements(panel: PanelSettings, side: int, surface_columns: int) -> NDArray[np.intp]:
    """The surface's number for each of a panel's elements, in the panel's own order, shape (side²,)."""
    rows, columns = np.add(np.indices((side, side)), np.reshape(panel.offset, (2, 1, 1)))
    upright = np.rot90(rows * surface_columns + columns, panel.rotation // 90)
    return (np.fliplr(upright) if panel.mirror else upright).ravel()
