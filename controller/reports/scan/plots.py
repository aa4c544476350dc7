"""The plots that a scan's axes call for."""

import math
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from controller.model.arrays import Real
from controller.reports.figures import (
    BLUE,
    COLOURS,
    GREY,
    Plot,
    file_stem,
    legend_columns,
    line_style,
    new_figure,
    plain,
)
from controller.reports.scan import text
from controller.reports.scan.digest import Axis, Cut, HeatMap, LinkDigest, Ranked
from controller.reports.scan.rows import FREQUENCY, LEVEL, STEERING
from controller.runs.results import AIM

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_CURVES = 8
_MAX_RANKED_DRAWN = 20
_MAX_NAMES = 32
_MAX_MARKED_POINTS = 40
_DEPTH_DB = 50.0
"""How far below its top a plot goes: one deep null must not flatten the rest."""
GAIN, DC, PHASE = 1, 2, 3
"""Rows of `Cut.arrays`."""


def axis_plots(link: LinkDigest, axis: Axis) -> list[Plot]:
    """The patterns along one axis: a few as curves and, if there are more, all of them as a map."""
    if not link.is_drawn:
        return []
    shown = _shown(link)
    cuts: dict[str, Cut] = {}
    for ranked in shown:
        name = text.pattern_name(ranked)
        cuts[f"{name} ({len(cuts) + 1})" if name in cuts else name] = ranked.cuts[axis.name]
    all_zero = next((text.pattern_name(ranked) for ranked in shown if ranked.best.is_all_zero), None)
    others = (other for other in link.axes[2:] if other.varies and other is not axis)
    places = {text.setpoint_text(link, ranked.best.setpoint, [axis.name]) for ranked in shown}
    if len(places) == 1:
        title = places.pop()
    else:
        held = text.setpoint_text(link, shown[0].best.setpoint, [axis.name, *(each.name for each in link.axes[2:])])
        title = f"{held}, " if held else ""
        title += f"each pattern at its own best {' and '.join(map(text.quantity, others))}"
    score, unit = text.score_title(link)
    kinds = [(GAIN, score, f"{score} ({unit})")]
    if not link.is_dc_only:
        kinds.append((DC, "DC power", "DC power (µW)"))
    if axis.name == FREQUENCY:
        kinds.append((PHASE, "phase", "phase (degrees)"))
    plots = [
        Plot(
            file_stem(link.link, name, text.quantity(axis)),
            f"{link.link}: {name} against {text.quantity(axis)}",
            partial(curves, cuts, label, title, all_zero, column),
        )
        for column, name, label in kinds
        if any(np.isfinite(cut.arrays()[column]).any() for cut in cuts.values())
    ]
    if len(link.ranking) > len(shown):
        description = f"{link.link}: {score} of each ranked pattern against {text.quantity(axis)}"
        name = file_stem(link.link, "patterns", text.quantity(axis))
        plots.append(Plot(name, description, partial(_pattern_map, link, axis, title)))
    return plots


def map_plots(link: LinkDigest) -> list[Plot]:
    return [
        Plot(
            file_stem(link.link, "map", text.quantity(each.across), text.quantity(each.up)),
            f"{link.link}: the strongest pattern over {text.quantity(each.across)} and {text.quantity(each.up)}",
            partial(_heat_map, link, each, _leader_title(link, each)),
        )
        for each in link.maps
    ]


def steering_plot(link: LinkDigest, cut: Cut) -> Plot:
    """The steered beams against their azimuth, elevation or distance."""
    score, unit = text.score_title(link)
    across = text.quantity(cut.axis)
    draw = partial(curves, {"steered beams": cut}, f"{score} ({unit})", text.aim_text(link, [cut.axis.name]))
    name = file_stem(link.link, "steering" if cut.axis.name == STEERING else across)
    return Plot(name, f"{link.link}: {score} against the {across}", draw)


def steering_map_plots(link: LinkDigest) -> list[Plot]:
    """The steered beams over each two of azimuth, elevation and distance."""
    return [
        Plot(
            file_stem(link.link, "map", text.quantity(each.across), text.quantity(each.up)),
            f"{link.link}: the beams over the {text.quantity(each.across)} and the {text.quantity(each.up)}",
            partial(_heat_map, link, each, text.aim_text(link, [each.across.name, each.up.name])),
        )
        for each in link.steering_maps
    ]


def ranking_plots(link: LinkDigest) -> list[Plot]:
    if not link.is_drawn or len(link.ranking) < 2:
        return []
    return [Plot(file_stem(link.link, "ranking"), f"{link.link}: the strongest patterns", partial(_ranking, link))]


def curves(
    cuts: Mapping[str, Cut], label: str, title: str = "", reference: str | None = None, column: int = GAIN
) -> "Figure":
    """Cuts along one axis, by their names. A triangle marks each beam's peak."""
    figure = new_figure(height_in=4.0)
    axes = figure.subplots()
    axis = next(iter(cuts.values())).axis
    across_label, divisor = text.axis_label(axis)
    others = [name for name in cuts if name != reference]
    for name, cut in cuts.items():
        arrays = cut.arrays()
        across, values = arrays[0] / divisor, arrays[column] * (1e6 if column == DC else 1)
        style: dict[str, Any] = {"color": "black", "linestyle": ":", "linewidth": 1.2}
        if name != reference:
            style = line_style(others.index(name))
        if column == PHASE:  # a line would join +180° to −180°
            style |= {"linestyle": "none", "marker": "." if name in others[: len(COLOURS)] else "x"}
        elif len(across) <= _MAX_MARKED_POINTS:
            style["marker"] = "."
        axes.plot(across, values, label=plain(name), markersize=4, **style)
        if column == GAIN and name != reference and (beam := text.beam_of(cut)):
            axes.plot(beam.peak_deg, beam.peak_db, "v", color=style["color"], markersize=6)
    axes.set(xlabel=plain(across_label), ylabel=label)
    if column == GAIN:
        axes.set_ylim(_limits(np.concatenate([cut.arrays()[GAIN] for cut in cuts.values()]), margin=0.05))
    elif column == PHASE:
        axes.set(ylim=(-185, 185), yticks=range(-180, 181, 90))
    elif axis.name == LEVEL and axes.dataLim.y1 > 0:
        axes.set_yscale("log", nonpositive="mask")
    axes.ticklabel_format(axis="x", useOffset=False)
    axes.set_title(plain(title), loc="left", fontsize=10)
    axes.grid(alpha=0.3)
    if axis.name not in AIM or len(cuts) > 1:
        figure.legend(loc="outside lower center", ncols=legend_columns(cuts), frameon=False)
    return figure


def _shown(link: LinkDigest) -> list[Ranked]:
    """The strongest few and the all-zero pattern, in the order of the scan; of steered beams, an even choice."""
    all_zero = [ranked for ranked in link.ranking if ranked.best.is_all_zero][:1]
    others = [ranked for ranked in link.ranking if ranked not in all_zero]
    if len(others) > _MAX_CURVES:
        steered = sorted((each for each in others if each.best.is_steered), key=lambda each: each.best.aim[0] or 0.0)
        if len(steered) == len(others):
            spread = [steered[round(at)] for at in np.linspace(0, len(steered) - 1, len(COLOURS) - 1)]
            others = list(dict.fromkeys([others[0], *spread]))
        others = others[: len(COLOURS)]
    return sorted(others + all_zero, key=lambda ranked: ranked.order)


def _limits(values_db: Real, margin: float = 0.0) -> tuple[float, float]:
    """An axis's limits, at least 1 dB apart so that noise on a flat result does not look like a trend."""
    top = float(np.nanmax(values_db))
    bottom = max(float(np.nanmin(values_db)), top - _DEPTH_DB)
    pad = max(margin * (top - bottom), (1 - (top - bottom)) / 2)
    return bottom - pad, top + pad


def _mesh(figure: "Figure", link: LinkDigest, across: Axis, centres: Real, up: Real, score_db: Real) -> Any:
    axes = figure.subplots()
    label, divisor = text.axis_label(across)
    bottom, top = _limits(score_db)
    mesh = axes.pcolormesh(centres / divisor, up, score_db, shading="nearest", vmin=bottom, vmax=top, rasterized=True)
    axes.set_xlabel(plain(label))
    axes.ticklabel_format(useOffset=False)
    notes = "; white: not measured" if np.isnan(score_db).any() else ""
    extend = "min" if np.nanmin(score_db) < bottom else "neither"
    figure.colorbar(mesh, label="{} ({})".format(*text.score_title(link)) + notes, pad=0.02, extend=extend)
    return axes


def _leader_title(link: LinkDigest, heat_map: HeatMap) -> str:
    held = text.setpoint_text(link, link.leader.best.setpoint, [heat_map.across.name, heat_map.up.name])
    return text.pattern_name(link.leader) + (f", at {held}" if held else "")


def _heat_map(link: LinkDigest, heat_map: HeatMap, title: str) -> "Figure":
    figure = new_figure(height_in=4.6)
    label, divisor = text.axis_label(heat_map.up)
    up = heat_map.up_values / divisor
    axes = _mesh(figure, link, heat_map.across, heat_map.across_values, up, heat_map.score_db)
    row, column = np.unravel_index(np.nanargmax(heat_map.score_db), heat_map.score_db.shape)
    axes.plot(heat_map.across_values[column] / text.axis_label(heat_map.across)[1], up[row], "k+", markersize=10)
    axes.set_ylabel(plain(label))
    axes.set_title(plain(title), loc="left", fontsize=10)
    return figure


def _pattern_map(link: LinkDigest, axis: Axis, title: str) -> "Figure":
    patterns = sorted(link.ranking, key=lambda ranked: ranked.order)
    score_db = np.array([ranked.cuts[axis.name].scores_db for ranked in patterns])
    figure = new_figure(height_in=min(2.0 + 0.13 * len(patterns), 6.0))
    axes = _mesh(
        figure, link, axis, patterns[0].cuts[axis.name].centres, np.arange(len(patterns), dtype=float), score_db
    )
    named = range(0, len(patterns), math.ceil(len(patterns) / _MAX_NAMES))
    axes.set_yticks(named, [plain(text.pattern_name(patterns[index])) for index in named], fontsize=8)
    axes.set_title(plain(title), loc="left", fontsize=10)
    return figure


def _ranking(link: LinkDigest) -> "Figure":
    shown = link.ranking[:_MAX_RANKED_DRAWN]
    shown += [ranked for ranked in link.ranking[_MAX_RANKED_DRAWN:] if ranked.best.is_all_zero][:1]
    figure = new_figure(height_in=1.2 + 0.2 * len(shown))
    axes = figure.subplots()
    rows = np.arange(len(shown))
    axes.plot([ranked.best.score_db for ranked in shown], rows, "o", color=BLUE, label="the pattern", zorder=3)
    all_zero_db = [np.nan if ranked.all_zero_db is None else ranked.all_zero_db for ranked in shown]
    if np.isfinite(all_zero_db).any():
        axes.plot(all_zero_db, rows, "|", color="black", markersize=10, label="all-zero at the same setpoint")
    axes.hlines(rows, all_zero_db, [ranked.best.score_db for ranked in shown], color=GREY, linewidth=1)
    axes.set_yticks(rows, [plain(text.pattern_name(ranked)) for ranked in shown], fontsize=9)
    axes.set(xlabel="{} ({})".format(*text.score_title(link)), ylim=(len(shown) - 0.5, -0.5))
    axes.grid(axis="x", alpha=0.3)
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure
