"""The report's section on a sounding: how well each link's fit predicts, and what each element contributes."""

import math
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from controller.formats.pattern import parse_pattern
from controller.model.units import to_db
from controller.reports import surface_maps, tables
from controller.reports.document import Box, Caption, Facts, Part, Section
from controller.reports.figures import BLUE, GREY, PAGE_WIDTH_IN, Plot, new_figure, paged
from controller.runs.folder import RunFolder
from controller.runs.summary import SoundedLink, Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DEPTH_DB = 45.0
"""How far below the strongest reading a panel goes: one deep null must not squeeze the rest into a corner."""
_MAX_POINTS = 2000


def sounding_sections(run: RunFolder, summary: Summary) -> list[Section]:
    if not summary.sounding:
        return []
    parts: list[Part] = [
        tables.sounding_table(summary),
        Caption(
            'A "coupled" model lets neighbouring elements disturb each other, and a "line-of-sight" one assumes '
            'smooth wave fronts. "Fit error" is the RMS error on readings that the fit had not seen. "Predicted" is '
            'for the best pattern of the model. "Measured" is the reading of that pattern or, where the meter found a '
            "stronger one, of that one."
        ),
        *tables.dead_lines(summary),
    ]
    fitted = [each.link for each in summary.sounding if run.link_path("fits", each.link).exists()]
    quantity = "gain (dB)" if all(each.calibrated for each in summary.sounding) else "level (dB, uncalibrated)"
    for name, links in paged("fit", fitted):
        parts.append(
            Plot(name, "Predicted against measured gain on each link", partial(_agreement, run, links, quantity))
        )
    if fitted:
        parts.append(Caption("Each point is one pattern. Where the fit is right, the points lie on the diagonal."))
    else:
        parts.append(Caption("This folder has no fits to plot predicted against measured gain; a new sounding has."))
    for quantity, draw in (("strength", _strength_maps), ("phase", _phase_maps)):
        for name, sounded in paged(f"element-{quantity}", summary.sounding):
            description = f"The {quantity} of every element on each link"
            parts.append(Plot(name, description, partial(draw, run, sounded, summary.columns)))
    caption = (
        "These maps are fitted, and hold only as far as the fit is trusted. Each element's strength is relative to its "
        "link's RMS element, and a cross marks one that looks dead."
    )
    if any(each.model == "line-of-sight" for each in summary.sounding):
        caption += " On a line-of-sight link they mostly show the assumed wave front, and no single element."
    parts.append(Caption(f"{caption} {surface_maps.CAPTION}"))
    return [Section("The best pattern", _focus_parts(summary)), Section("Sounding", parts)]


def _focus_parts(summary: Summary) -> list[Part]:
    """The pattern that `focus` left, and its gain. Nothing until that has been measured against all-zero."""
    link = summary.sounding[0]
    if link.gain_over_all_zero_db is None or link.best_pattern is None or summary.bits is None:
        return []
    codes = parse_pattern(link.best_pattern, summary.rows * summary.columns, summary.bits)
    draw = partial(surface_maps.code_map, link.link, codes, summary.columns, summary.bits)
    return [
        Box("plain", f"{link.gain_over_all_zero_db:+.2f} dB over all-zero", f"on {link.link}, as measured."),
        Plot("best-pattern", "The code of every element in the best pattern", draw),
        Facts({"pattern": link.best_pattern}),
    ]


def _agreement(run: RunFolder, links: Sequence[str], quantity: str) -> "Figure":
    down = math.ceil(len(links) / 4)
    across = math.ceil(len(links) / down)
    panel_in = min((PAGE_WIDTH_IN - 0.4) / across, 3.6)
    figure = new_figure(max(across * panel_in + 0.4, 5.0), down * (panel_in + 0.1) + 0.7)
    for index, link in enumerate(links):
        measured_db, predicted_db, unseen = run.read_fit(link)
        top_db = max(measured_db.max(), predicted_db.max()) + 2
        limits_db = max(min(measured_db.min(), predicted_db.min()) - 2, top_db - _DEPTH_DB), top_db
        panel = figure.add_subplot(down, across, index + 1, box_aspect=1, xlim=limits_db, ylim=limits_db)
        panel.plot(limits_db, limits_db, color="black", linewidth=0.6)
        for chosen, colour, label in ((~unseen, GREY, "used for the fit"), (unseen, BLUE, "kept back as a test")):
            shown = np.flatnonzero(chosen)[:: max(math.ceil(chosen.sum() / _MAX_POINTS), 1)]
            panel.plot(predicted_db[shown], measured_db[shown], "o", color=colour, markersize=2.5, label=label)
        panel.set_title(link, fontsize=10)
        panel.tick_params(labelsize=8)
        panel.locator_params(nbins=4)
        panel.grid(alpha=0.3)
    figure.supxlabel(f"predicted {quantity}", fontsize=10)
    figure.supylabel(f"measured {quantity}", fontsize=10)
    handles, labels = panel.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=2, frameon=False, markerscale=2)
    return figure


def _strength_maps(run: RunFolder, sounded: Sequence[SoundedLink], columns: int) -> "Figure":
    powers = {each.link: np.abs(run.read_link(each.link).cascade) ** 2 for each in sounded}
    strengths_db = {link: to_db(power) - to_db(power.mean()) for link, power in powers.items()}
    colours = {"cmap": "viridis", "vmin": -20, "vmax": 5}
    dead = {each.link: each.dead_elements for each in sounded}
    return surface_maps.surface_maps(strengths_db, columns, "strength (dB)", colours, crossed=dead)


def _phase_maps(run: RunFolder, sounded: Sequence[SoundedLink], columns: int) -> "Figure":
    cascades = {each.link: run.read_link(each.link).cascade for each in sounded}
    return surface_maps.phase_maps(cascades, columns, {each.link: each.dead_elements for each in sounded})
