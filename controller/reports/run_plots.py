"""The pictures of a run's report, as PNG."""

import io
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from controller.estimation.verdict import gains_by_slot
from controller.model.arrays import Complex, Real
from controller.model.plan import Plan, Slot
from controller.model.units import to_db
from controller.runs.folder import Play
from controller.runs.summary import Validation

_WIDTH_IN = 9.6
_SLOT_COLOURS = {"harvest": "#999999", "wet": "#E69F00", "wit": "#56B4E9"}
_GOOD, _BAD = "#0072B2", "#D55E00"
_PHASE = {"cmap": "twilight", "vmin": -180, "vmax": 180}
_STRENGTH = {"cmap": "viridis", "vmin": -20, "vmax": 5}
_MOST_LABELS = 48


def timeline(plan: Plan) -> bytes:
    figure = Figure(figsize=(_WIDTH_IN, 1.3), layout="constrained")
    axes = figure.subplots()
    edges_ms = 1e3 * np.cumsum([0.0, *(slot.duration_s for slot in plan.slots)])
    colours = [_SLOT_COLOURS[slot.kind] for slot in plan.slots]
    axes.barh(0, np.diff(edges_ms), 1, edges_ms[:-1], color=colours, edgecolor="white")
    if guard_ms := plan.problem.switching.guard_s * 1e3:
        axes.barh(0, guard_ms, 1, edges_ms[:-1], color="black", alpha=0.3, linewidth=0)
    for slot, start_ms, length_ms in zip(plan.slots, edges_ms, np.diff(edges_ms), strict=False):
        if (share := length_ms / edges_ms[-1]) > 0.018:
            place = start_ms + length_ms / 2
            axes.text(place, 0, _name(slot), ha="center", va="center", rotation=90 * (share < 0.07), fontsize=9)
    visible_guard = guard_ms > 0.002 * edges_ms[-1]
    axes.set(xlim=(0, edges_ms[-1]), ylim=(-0.5, 0.5), yticks=[])
    axes.set_xlabel("time in the block (ms)" + "; dark: the board is switching" * bool(visible_guard))
    return _png(figure)


def phase_maps(plan: Plan, slots: Sequence[int]) -> bytes:
    surface = plan.problem.surface
    figure, panels = _map_grid(len(slots), surface.rows, surface.columns)
    for panel, index in zip(panels, slots, strict=True):
        slot = plan.slots[index]
        absorbs = slot.codes is None
        phase_deg = (
            np.full(surface.elements, np.nan) if slot.codes is None else _degrees(surface.reflection(slot.codes))
        )
        image = _map(panel, phase_deg, surface.columns, f"{index + 1}: {_name(slot)}", _PHASE)
        if absorbs:
            panel.text(0.5, 0.5, "absorbing", ha="center", va="center", transform=panel.transAxes, fontsize=9)
    figure.colorbar(image, ax=panels, label="phase (degrees)", ticks=[-180, -90, 0, 90, 180], pad=0.02)
    return _png(figure)


def element_maps(cascades: Mapping[str, Complex], dead: Mapping[str, Sequence[int]], columns: int) -> list[bytes]:
    """Strength against the link's RMS element, with dead elements crossed; then phase."""
    rows = len(next(iter(cascades.values()))) // columns
    images = []
    for style, label in ((_STRENGTH, "strength (dB)"), (_PHASE, "phase (degrees)")):
        figure, panels = _map_grid(len(cascades), rows, columns)
        for panel, (link, cascade) in zip(panels, cascades.items(), strict=True):
            power = np.abs(cascade) ** 2
            values = _degrees(cascade) if style is _PHASE else to_db(power) - to_db(power.mean())
            image = _map(panel, values, columns, link, style)
            row, column = np.divmod(np.array(dead[link], int), columns)
            panel.plot(
                column,
                row,
                "x",
                color="red",
                markersize=min(7, 1 + 80 / max(rows, columns)),
                scalex=False,
                scaley=False,
            )
        figure.colorbar(image, ax=panels, label=label, pad=0.02)
        images.append(_png(figure))
    return images


def gains(validation: Validation) -> bytes:
    held = [check for check in validation.checks if check.mode == "held"]
    place = {(check.link, check.slot): index for index, check in enumerate(held)}
    baseline_db = {link.link: link.baseline_db for link in validation.links}
    levels_db = [*baseline_db.values(), *(check.measured_db for check in validation.checks)]
    bottom_db = max(min(*levels_db, *(check.predicted_db for check in held)), max(levels_db) - 80) - 4
    figure = Figure(figsize=(_WIDTH_IN, 3.8), layout="constrained")
    axes = figure.subplots()
    low_db = np.array([bottom_db if check.low_db is None else check.low_db for check in held])
    across = np.arange(len(held))
    axes.bar(across, [check.high_db for check in held] - low_db, 0.6, low_db, color="#dddddd", label="allowed")
    axes.hlines([check.predicted_db for check in held], across - 0.3, across + 0.3, color="black", label="predicted")
    axes.plot(across, [baseline_db[check.link] for check in held], "v", color="#999999", label="random patterns")
    for mode, marker, shift in (("held", "o", -0.12), ("played", "s", 0.12)):
        for passed in (True, False):
            if chosen := [check for check in validation.checks if (check.mode, check.passed) == (mode, passed)]:
                axes.plot(
                    [place[check.link, check.slot] + shift for check in chosen],
                    [check.measured_db for check in chosen],
                    marker,
                    color=_GOOD if passed else _BAD,
                    markersize=5,
                    label=f"measured, {mode}" + ": failed" * (not passed),
                )
    step = math.ceil(len(held) / _MOST_LABELS)
    upright = len(held) <= 14
    labels = [f"{check.link}{chr(10) if upright else ', '}slot {check.slot}" for check in held]
    axes.set_xticks(across[::step], labels[::step], rotation=0 if upright else 90, fontsize=8)
    axes.set(ylabel="gain between the antennas (dB)", ylim=(bottom_db, None))
    axes.grid(axis="y", alpha=0.3)
    figure.legend(loc="outside upper center", ncols=5, frameon=False, fontsize=8)
    return _png(figure)


def traces(plan: Plan, plays: Mapping[str, Play]) -> bytes:
    """Each link's captured gain against time, over the planned slots."""
    across = min(len(plays), 2)
    down = math.ceil(len(plays) / across)
    figure = Figure(figsize=(_WIDTH_IN, 0.9 + 1.5 * down), layout="constrained")
    panels = figure.subplots(down, across, sharex=True, squeeze=False).T.ravel()
    for panel in panels[len(plays) :]:
        panel.set_axis_off()
    for panel, (link, play) in zip(panels, plays.items(), strict=False):
        edges_ms, predicted_db = play.planned_edges_s * 1e3, to_db(gains_by_slot(plan, link))
        spans = list(zip(edges_ms[:-1], np.diff(edges_ms), strict=True))
        colours = [_SLOT_COLOURS[slot.kind] for slot in plan.slots]
        whole_height = panel.get_xaxis_transform()
        panel.broken_barh(spans, (0, 1), facecolors=colours, edgecolor="black", alpha=0.25, transform=whole_height)
        measured_db = to_db(play.trace_gain)
        panel.plot(play.trace_time_s * 1e3, measured_db, color=_GOOD, linewidth=1.6, label="measured")
        panel.stairs(predicted_db, edges_ms, baseline=None, color="black", linestyle=":", label="predicted", zorder=3)
        top_db = max(measured_db.max(), predicted_db.max()) + 3
        panel.set(
            xlim=(0, edges_ms[-1]), ylim=(max(min(measured_db.min(), predicted_db.min()) - 3, top_db - 70), top_db)
        )
        panel.set_title(link, fontsize=9, loc="left")
        panel.tick_params(labelsize=8)
    figure.supxlabel("time in the block (ms)", fontsize=10)
    figure.supylabel("gain (dB)", fontsize=10)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
    return _png(figure)


def _name(slot: Slot) -> str:
    return slot.kind if slot.sensor is None else f"wit/{slot.sensor}"


def _degrees(values: Complex) -> Real:
    return np.degrees(np.angle(values))


def _map_grid(count: int, rows: int, columns: int) -> tuple[Figure, list[Any]]:
    """Wide surfaces get wide panels."""
    shape = float(np.clip(rows / columns, 0.1, 2.0))
    across = min(count, 6 if shape > 0.5 else 2)
    down = math.ceil(count / across)
    panel_in = (_WIDTH_IN - 1.2) / max(across, 4 if shape > 0.5 else 1)
    size = across * panel_in + 1.2, max(down * (0.35 + panel_in * shape), 1.7)
    figure = Figure(figsize=size, layout="constrained")
    panels = [figure.add_subplot(down, across, index + 1, box_aspect=shape) for index in range(count)]
    return figure, panels


def _map(panel: Any, values: Real, columns: int, title: str, style: Mapping[str, Any]) -> Any:
    panel.set(xticks=[], yticks=[])
    panel.set_title(title, fontsize=9)
    return panel.imshow(values.reshape(-1, columns), aspect="auto", interpolation="nearest", **style)


def _png(figure: Figure) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=110, metadata={"Software": None})
    return image.getvalue()
