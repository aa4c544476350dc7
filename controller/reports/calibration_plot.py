"""The picture of a calibration."""

from typing import TYPE_CHECKING

import numpy as np

from controller.model.arrays import Complex, Indices, Real
from controller.model.single_link import StateHull
from controller.model.units import to_db
from controller.reports.figures import new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_LABELS = 8
_UNUSED = "0.75"


def calibration_figure(
    frequency_hz: Real,
    sweeps: Complex,
    carrier_hz: float,
    measured: Complex,
    bias_v: Real | None,
    chosen: Indices,
    title: str,
) -> "Figure":
    """The states in the complex plane, beside magnitude and phase against frequency and, for a varactor, bias.

    `sweeps` (S, F), `measured` (S,) and `bias_v` (S,) cover every file. Those `chosen` as states are in colour.
    """
    from matplotlib import colormaps

    layout = [["plane", "level"], ["plane", "phase"]]
    if bias_v is not None:
        layout = [[*row, f"{row[1]} by bias"] for row in layout]
    figure = new_figure(4.2 * len(layout[0]) + 1, 5)
    panels = figure.subplot_mosaic(layout, per_subplot_kw={"plane": {"projection": "polar"}})  # type: ignore[arg-type]
    few = len(chosen) <= _MAX_LABELS
    colours = (
        colormaps["tab10"](np.arange(len(chosen))) if few else colormaps["viridis"](np.linspace(0, 1, len(chosen)))
    )

    plane, states = panels["plane"], measured[chosen]
    corners = StateHull(states).corners
    plane.plot(np.angle(measured), np.abs(measured), ".", color=_UNUSED)
    plane.fill(np.angle(corners), np.abs(corners), facecolor="0.5", edgecolor="black", alpha=0.15)
    for code, (state, colour) in enumerate(zip(states, colours, strict=True)):
        label = f"code {code}" + ("" if bias_v is None else f", {bias_v[chosen[code]]:g} V")
        plane.plot(np.angle(state), abs(state), "o", color=colour, label=label)
    plane.set_ylim(0, 1.1 * np.abs(measured).max())
    if few:
        figure.legend(loc="outside lower center", ncols=min(len(chosen), 4), frameon=False)

    # Each phase is unwrapped away from its value at the carrier, and those follow one another without a jump.
    carrier_deg = np.unwrap(np.angle(measured, deg=True), period=360)
    phases_deg = np.unwrap(np.angle(sweeps, deg=True), period=360)
    offsets_deg = carrier_deg - phases_deg[:, np.abs(frequency_hz - carrier_hz).argmin()]
    phases_deg += 360 * np.round(offsets_deg / 360)[:, None]
    for name, label, curves, at_carrier in (
        ("level", "Magnitude (dB)", to_db(np.abs(sweeps) ** 2), to_db(np.abs(measured) ** 2)),
        ("phase", "Phase (degrees)", phases_deg, carrier_deg),
    ):
        panel = panels[name]
        panel.plot(frequency_hz / 1e9, curves.T, color=_UNUSED, linewidth=0.5)
        for at, colour in zip(chosen, colours, strict=True):
            panel.plot(frequency_hz / 1e9, curves[at], color=colour, linewidth=1.2)
        panel.scatter(np.full(len(chosen), carrier_hz / 1e9), at_carrier[chosen], s=16, c=colours, zorder=3)
        panel.axvline(carrier_hz / 1e9, color="black", linestyle=":", linewidth=0.8)
        panel.set(xlabel="Frequency (GHz)", ylabel=label)
        panel.locator_params(axis="x", nbins=5)
        panel.grid(alpha=0.3)
        if bias_v is not None:
            panel = panels[f"{name} by bias"]
            panel.plot(bias_v, at_carrier, ".-", color=_UNUSED)
            panel.scatter(bias_v[chosen], at_carrier[chosen], c=colours, zorder=3)
            panel.set(xlabel="Bias (V)", ylabel=label)
            panel.grid(alpha=0.3)
    figure.suptitle(title)
    return figure
