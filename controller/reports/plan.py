"""The report's section on a plan: its slots in time, its patterns and its beams."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from controller.model.plan import Plan
from controller.reports import surface_maps, tables
from controller.reports.document import Caption, Part, Section
from controller.reports.figures import GREY, ORANGE, SKY, Plot, new_figure, paged

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SLOT_COLOURS = {"harvest": GREY, "wet": ORANGE, "wit": SKY}


def plan_sections(plan: Plan | None) -> list[Section]:
    if plan is None:
        return []
    words = (
        "In a wet slot the sensors harvest (wireless energy transfer). "
        "In wit/k sensor k sends its data (wireless information transfer)"
    )
    if any(slot.sensors for slot in plan.slots):
        words += ", and in wit/1+2 sensors 1 and 2 send at once"
    if any(slot.kind == "harvest" for slot in plan.slots):
        words += ". In the harvest slot the surface powers itself"
    parts: list[Part] = [
        Plot("timeline", "The slots of one block along a time axis", partial(_timeline, plan)),
        Caption(f"{words}."),
        tables.slot_table(plan),
        *tables.plan_lines(plan),
        *plan.notes,
    ]
    if (beams := tables.beam_table(plan)).rows:
        parts += [beams, Caption("The energy station's beams: each antenna's share of the power, and its phase.")]
    for name, slots in paged("slot-phases", range(len(plan.slots))):
        parts.append(Plot(name, "The phase of every element in each slot", partial(_phase_maps, plan, slots)))
    return [Section("Plan", [*parts, Caption(surface_maps.CAPTION)])]


def _timeline(plan: Plan) -> "Figure":
    figure = new_figure(height_in=1.3)
    axes = figure.subplots()
    edges_ms = 1e3 * np.cumsum([0.0, *(slot.duration_s for slot in plan.slots)])
    colours = [SLOT_COLOURS[slot.kind] for slot in plan.slots]
    axes.barh(0, np.diff(edges_ms), 1, edges_ms[:-1], color=colours, edgecolor="white")
    if guard_ms := plan.problem.switching.guard_s * 1e3:
        axes.barh(0, guard_ms, 1, edges_ms[:-1], color="black", alpha=0.3, linewidth=0)
    for slot, start_ms, length_ms in zip(plan.slots, edges_ms, np.diff(edges_ms), strict=False):
        name, share = tables.slot_name(slot), length_ms / edges_ms[-1]
        fits_across = share > 0.011 * len(name)
        if fits_across or (share > 0.02 and len(name) <= 10):
            rotation = 0 if fits_across else 90
            axes.text(start_ms + length_ms / 2, 0, name, ha="center", va="center", rotation=rotation, fontsize=9)
    axes.set(xlim=(0, edges_ms[-1]), ylim=(-0.5, 0.5), yticks=[])
    guard_shows = guard_ms > 0.002 * edges_ms[-1]
    axes.set_xlabel("time in the block (ms)" + ("; dark: the board is switching" if guard_shows else ""))
    return figure


def _phase_maps(plan: Plan, indices: Sequence[int]) -> "Figure":
    surface, reflections = plan.problem.surface, {}
    for index in indices:
        slot = plan.slots[index]
        reflection = np.full(surface.elements, np.nan) if slot.codes is None else surface.reflection(slot.codes)
        reflections[f"{index + 1}: {tables.shortened(tables.slot_name(slot))}"] = reflection
    return surface_maps.phase_maps(reflections, surface.columns)
