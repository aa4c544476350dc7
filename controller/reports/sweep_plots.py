"""The table and the plot of one study. The plot is as wide as the text of a two-column paper."""

import csv
import io
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from controller.model.problem import Sharing
from controller.reports.figures import BLUE, GREEN, GREY, ORANGE, PURPLE, VERMILION, new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_WIDTH_IN = 7.16
_FONTS: dict[Any, Any] = {"font.size": 8, "axes.titlesize": 8}
_CASES = {
    "special": "Without sensor circuit power",
    "general": "With sensor circuit power",
    "access-point": "At the access point",
    "station": "At the energy station",
    "both": "At both",
}
_BENCHMARKS = {
    "upper-bound": ("Surface with its own supply", "black", "^", "--"),
    "random": ("Random phases", PURPLE, "d", "-."),
    "no-irs": ("No surface", GREY, "v", ":"),
}
_SHARINGS = {
    "auto": ("Best groups of sensors", VERMILION, "o", "-"),
    "always": ("One shared slot", BLUE, "s", "--"),
    "never": ("One sensor a slot", GREEN, "x", "-"),
}
_SEARCHES = {"auto": ("o", "-"), "lc": ("", "--"), "sdp": ("x", "none")}
"""Marker and line. `sdp` nearly equals `lc`, so its markers sit on that line."""
_PHASE_COLOURS = {"continuous": BLUE, "2-bit": VERMILION, "1-bit": GREEN}
_RATES = ("objective_bit_per_hz", "low_bit_per_hz", "high_bit_per_hz", "sum_throughput_bit_per_hz")


class Curve(NamedTuple):
    method: str
    phases: str
    sharing: Sharing | None = None
    """None: the lab's own."""


@dataclass(frozen=True)
class Point:
    """One curve at one value, over the draws that could be planned. Rates are None if there were none."""

    case: str
    value: float
    curve: Curve
    draws: int
    refused: int
    objective_bit_per_hz: float | None = None
    low_bit_per_hz: float | None = None
    high_bit_per_hz: float | None = None
    """With `low`, the 95 % confidence interval of the mean objective; None for a single draw."""
    sum_throughput_bit_per_hz: float | None = None


def points_csv(points: Sequence[Point], value_column: str) -> str:
    """The study's table as CSV text. It has the column `sharing` only if the study varies that."""
    header = ["case", value_column, "method", "phases", "draws", "refused", *_RATES]
    if any(point.curve.sharing for point in points):
        header.append("sharing")
    text = io.StringIO()
    writer = csv.DictWriter(text, header, extrasaction="ignore", lineterminator="\n")
    writer.writeheader()
    for point in points:
        row = vars(point) | point.curve._asdict() | {value_column: point.value}
        writer.writerow({key: f"{cell:.8g}" if isinstance(cell, float) else cell for key, cell in row.items()})
    return text.getvalue()


def study_figure(points: Sequence[Point], *, x_label: str, y_label: str, log_x: bool) -> "Figure":
    """Plot a study, with a column for each case. The top row has one search against the benchmarks of like phases.

    The other searches and phases would lie on top of it, so a second row shows how they differ from it, in per cent.
    """
    from matplotlib import rc_context

    planned = [point for point in points if point.draws]
    curves = list(dict.fromkeys(point.curve for point in planned))
    searches = [curve for curve in curves if curve.method in _SEARCHES and curve.sharing in (None, "auto")]
    reference = min(searches, key=lambda curve: curve.phases == "continuous", default=None)
    main = [curve for curve in curves if curve == reference or (curve not in searches and _is_shown(curve, curves))]
    cases, rows = list(dict.fromkeys(point.case for point in points)), 2 if len(searches) > 1 else 1
    with rc_context(_FONTS):
        figure = new_figure(_WIDTH_IN if len(cases) > 1 else 5.2, 0.5 + 2.2 * rows)
        panels = figure.subplots(rows, len(cases), sharex=True, sharey="row", squeeze=False)
        for column, case in zip(panels.T, cases, strict=True):
            of_case = {
                curve: [each for each in planned if (each.case, each.curve) == (case, curve)] for curve in curves
            }
            column[0].set_title(_CASES[case])
            for curve in main:
                _draw_means(column[0], of_case[curve], _style(curve))
            if reference is not None and rows > 1:
                for curve in searches:
                    _draw_differences(column[1], of_case[curve], of_case[reference], _style(curve))
                panels[1, 0].set_ylabel(f"Difference from {_style(reference)['label']} (%)")
            _label_x(column[-1], sorted({point.value for point in points}), x_label, log_x)
        room = 1.3 * max(point.objective_bit_per_hz or 0.0 for point in planned)  # a few draws give very long bars
        panels[0, 0].set(ylabel=y_label, ylim=(0, min(panels[0, 0].get_ylim()[1], room) or 1))
        draws = points[0].draws + points[0].refused
        titles = [f"Mean of {draws} drawn channels,\n95 % bars" if draws > 1 else "One drawn channel", "Method, phases"]
        for row, title in zip(panels, titles, strict=False):
            row[-1].legend(title=title, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, alignment="left")
        for panel in panels.flat:
            panel.grid(alpha=0.3, linewidth=0.5)
            panel.tick_params(which="both", labelsize=8)
    return figure


def _is_shown(benchmark: Curve, curves: Sequence[Curve]) -> bool:
    """Whether to draw a benchmark. One with continuous phases gives way to the same with the lab's states."""
    has_own = any(curve.method == benchmark.method and curve.phases != "continuous" for curve in curves)
    return benchmark.phases != "continuous" or not has_own


def _style(curve: Curve) -> dict[str, Any]:
    """A curve's label and look. Colour, marker and line all differ, so that it can be told apart in grey too."""
    if curve.sharing:
        label, colour, marker, line = _SHARINGS[curve.sharing]
    elif curve.method in _BENCHMARKS:
        label, colour, marker, line = _BENCHMARKS[curve.method]
    else:
        label, colour = f"{curve.method}, {curve.phases}", _PHASE_COLOURS.get(curve.phases, ORANGE)
        marker, line = _SEARCHES[curve.method]
    if curve.phases != "none" and curve.phases not in label:
        label = f"{label}, {curve.phases}"
    return {"label": label, "color": colour, "marker": marker, "linestyle": line, "linewidth": 1.1, "markersize": 4}


def _draw_means(panel: "Axes", points: list[Point], style: dict[str, Any]) -> None:
    style = style | {"marker": style["marker"] or "s", "fillstyle": "none"}
    if style["linestyle"] == "none":
        style["linestyle"] = "-"
    panel.plot([point.value for point in points], [point.objective_bit_per_hz or 0.0 for point in points], **style)
    if bars := [(point.value, point.low_bit_per_hz, point.high_bit_per_hz) for point in points if point.draws > 1]:
        panel.vlines(*zip(*bars, strict=True), color=style["color"], linewidth=0.7)


def _draw_differences(panel: "Axes", points: list[Point], reference: list[Point], style: dict[str, Any]) -> None:
    means = {point.value: point.objective_bit_per_hz for point in reference}
    percent = {
        point.value: 100 * ((point.objective_bit_per_hz or 0.0) / mean - 1)
        for point in points
        if (mean := means.get(point.value))
    }
    panel.plot(list(percent), list(percent.values()), fillstyle="none", **style)


def _label_x(panel: "Axes", values: list[float], label: str, log_x: bool) -> None:
    panel.set(xlabel=label, xscale="log" if log_x else "linear")
    if not log_x and len(values) <= 8 and all(value.is_integer() for value in values):
        panel.set_xticks(values)
