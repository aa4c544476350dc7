"""The table and the plot of one study."""

import csv
import io
from collections.abc import Sequence
from dataclasses import astuple, dataclass, fields

_COLOURS = {"auto": "#D55E00", "lc": "#0072B2", "sdp": "#009E73", "upper-bound": "black", "random": "#CC79A7"}
_MARKERS = {"auto": ".", "lc": "s", "sdp": "x", "upper-bound": "^", "random": "d"}
_LINES = {"continuous": "-", "2-bit": "--", "1-bit": ":", "none": "-"}
_CASES = {"special": "Special case: no sensor circuit power", "general": "General case: with sensor circuit power"}


@dataclass(frozen=True)
class Point:
    """One curve at one value, over the draws that could be planned. Rates are None if there were none."""

    case: str
    value: float
    method: str
    phases: str
    draws: int
    refused: int
    objective_bit_per_hz: float | None = None
    low_bit_per_hz: float | None = None
    high_bit_per_hz: float | None = None
    """With `low`, the 95 % confidence interval of the mean objective; None for a single draw."""
    sum_throughput_bit_per_hz: float | None = None


def points_csv(points: Sequence[Point], value_column: str) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(value_column if field.name == "value" else field.name for field in fields(Point))
    writer.writerows([f"{cell:.8g}" if isinstance(cell, float) else cell for cell in astuple(row)] for row in points)
    return text.getvalue()


def points_png(points: Sequence[Point], *, x_label: str, y_label: str, log_x: bool) -> bytes:
    """A panel for each case. Colour and marker give the method, and the line style gives the phases."""
    from matplotlib.figure import Figure

    cases = list(dict.fromkeys(point.case for point in points))
    figure = Figure(figsize=(2.2 + 4.2 * len(cases), 4.2), layout="constrained")
    panels = figure.subplots(1, len(cases), sharey=True, squeeze=False)[0]
    legend = {}
    for panel, case in zip(panels, cases, strict=True):
        planned = [point for point in points if point.case == case and point.draws]
        for method, phases in dict.fromkeys((point.method, point.phases) for point in planned):
            curve = [point for point in planned if (point.method, point.phases) == (method, phases)]
            colour = _COLOURS.get(method, "grey")
            (legend[method if phases == "none" else f"{method}, {phases}"],) = panel.plot(
                [point.value for point in curve],
                [point.objective_bit_per_hz for point in curve],
                color=colour,
                linestyle=_LINES.get(phases, "-."),
                linewidth=1.1,
                marker=_MARKERS.get(method, "v"),
                markersize=6,
                fillstyle="full" if method == "auto" else "none",
                zorder=3 if method == "auto" else 2,
            )
            band = [(point.value, point.low_bit_per_hz, point.high_bit_per_hz) for point in curve if point.draws > 1]
            if band:
                panel.fill_between(*zip(*band, strict=True), color=colour, alpha=0.08, linewidth=0)
        panel.set(xlabel=x_label, xscale="log" if log_x else "linear")
        if not log_x and all(float(point.value).is_integer() for point in points):
            panel.locator_params(axis="x", integer=True)
        panel.set_title(_CASES[case], fontsize="medium")
        panel.grid(alpha=0.3)
    room = 1.3 * max(point.objective_bit_per_hz or 0.0 for point in points)  # a few draws give very wide bands
    panels[0].set(ylabel=y_label, ylim=(0, min(panels[0].get_ylim()[1], room) or 1))
    draws = points[0].draws + points[0].refused
    title = f"Mean of {draws} draws,\nwith 95 % bands" if draws > 1 else "One draw"
    figure.legend(legend.values(), legend.keys(), loc="outside right center", title=title, frameon=False)
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=90, metadata={"Software": None})
    return image.getvalue()
