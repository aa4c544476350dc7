"""A value for each element, drawn as the surface is seen from the front."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from controller.model.arrays import Codes, Real
from controller.reports.figures import PAGE_WIDTH_IN, new_figure, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CAPTION = "The surface is seen from the front. Rows and columns count from 0: element = row × columns + column."
_MAX_ACROSS = 4


def surface_maps(
    values: Mapping[str, Real],
    columns: int,
    label: str,
    colours: Mapping[str, Any],
    ticks: Sequence[float] | None = None,
    crossed: Mapping[str, Sequence[int]] | None = None,
) -> "Figure":
    """A panel for each title's values (N,), with row and column numbers. All NaN is a surface that absorbs.

    `colours` are keywords for `imshow`, `ticks` those of the colour bar, and `crossed` the elements to mark.
    """
    rows = len(next(iter(values.values()))) // columns
    shape = float(np.clip(rows / columns, 0.1, 2.0))
    is_wide = shape <= 0.5
    down = math.ceil(len(values) / (2 if is_wide else _MAX_ACROSS))
    across = math.ceil(len(values) / down)
    panel_in = min((PAGE_WIDTH_IN - 1.3) / across, 2.4 / shape if is_wide else 3.0 / max(shape, 1))
    figure = new_figure(across * panel_in + 1.3, max(down * (0.55 + (panel_in - 0.3) * shape) + 0.35, 1.9))
    panels = [figure.add_subplot(down, across, index + 1, box_aspect=shape) for index in range(len(values))]
    for panel, (title, each) in zip(panels, values.items(), strict=True):
        image = panel.imshow(each.reshape(rows, columns), aspect="auto", interpolation="nearest", **colours)
        panel.set_title(plain(title), fontsize=10)
        panel.set(xticks=_numbers(columns, panel_in - 0.4, 0.09), yticks=_numbers(rows, (panel_in - 0.4) * shape, 0))
        panel.tick_params(labelsize=8, length=2, pad=1.5)
        if np.isnan(each).all():
            panel.text(0.5, 0.5, "absorbing", ha="center", va="center", transform=panel.transAxes, fontsize=9)
        if crossed and crossed[title]:
            row, column = np.divmod(crossed[title], columns)
            size = min(7, 1 + 80 / max(rows, columns))
            panel.plot(column, row, "x", color="red", markersize=size, scalex=False, scaley=False)
    figure.supxlabel("column", fontsize=10)
    figure.supylabel("row", fontsize=10)
    figure.colorbar(image, ax=panels, label=label, ticks=ticks, pad=0.02, aspect=min(10 * figure.get_figheight(), 35))
    return figure


def phase_maps(
    reflections: Mapping[str, Any], columns: int, crossed: Mapping[str, Sequence[int]] | None = None
) -> "Figure":
    """The phase of each title's complex values (N,)."""
    phases_deg = {title: np.angle(each, deg=True) for title, each in reflections.items()}
    colours = {"cmap": "twilight", "vmin": -180, "vmax": 180}
    return surface_maps(phases_deg, columns, "phase (degrees)", colours, range(-180, 181, 90), crossed)


def code_map(title: str, codes: Codes, columns: int, bits: int) -> "Figure":
    """A pattern's codes (N,), for where the phases that they stand for are not at hand."""
    from matplotlib import colormaps

    count = 2**bits
    colours = {"cmap": colormaps["cividis"].resampled(count), "vmin": -0.5, "vmax": count - 0.5}
    return surface_maps({title: codes.astype(float)}, columns, "code", colours, range(0, count, max(count // 8, 1)))


def _numbers(count: int, length_in: float, digit_in: float) -> range:
    """The row or column numbers to print: all if there is room, and otherwise every second, fourth and so on."""
    room = max(length_in / max(0.14, 0.05 + digit_in * len(str(count - 1))), 1)
    return range(0, count, 2 ** max(math.ceil(math.log2(count / room)), 0))
