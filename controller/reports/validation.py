"""The report's sections on a run: predicted against measured gain, energy and throughput, and timing."""

import math
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from controller.model.plan import Plan
from controller.model.units import to_db
from controller.reports import tables
from controller.reports.document import Caption, Folded, Part, Section
from controller.reports.figures import BLUE, GREY, VERMILION, Plot, new_figure, paged
from controller.reports.plan import SLOT_COLOURS
from controller.runs.folder import Playback, RunFolder
from controller.runs.prediction import gains_by_slot
from controller.runs.summary import Summary, Validation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_LABELS = 48


def validation_sections(run: RunFolder, summary: Summary, plan: Plan | None) -> list[Section]:
    validation = summary.validation
    if plan is None or validation is None or not validation.checks:
        return []
    sections = [Section("Predicted against measured", _gain_parts(validation))]
    if validation.sensors:
        caption = (
            "Predicted from the measured gains, with the source power, noise, circuits and rectifier of the lab file. "
            "No data were sent."
        )
        if not validation.dc:
            caption += " No harvested power was measured."
        parts: list[Part] = [tables.sensor_table(validation), Caption(caption), *validation.notes]
        sections.append(Section("Energy and throughput", parts))
    if validation.dc:
        caption = "What each rectifier delivered while the slot's pattern was held, at the bench's own level."
        sections.append(Section("Harvested DC power", [tables.dc_table(validation), Caption(caption)]))
    if validation.timing:
        sections.append(Section("Timing", _timing_parts(run, plan, validation)))
    return sections


def _gain_parts(validation: Validation) -> list[Part]:
    caption = (
        f"A gain may stray from its prediction by {validation.tolerance_db:g} dB, and by more near a null or the noise "
        'floor. "Held" is a reading under the standing pattern; "played" is cut from a capture of the whole block. '
        "The gains over all-zero and over random patterns are those of the link's best slot. All-zero, with every "
        "element alike, is a plain reflector."
    )
    if not all(link.calibrated for link in validation.links):
        caption += (
            ' "Relative" gains come from an uncalibrated bench, and are scaled so that a reference pattern agrees with '
            "its prediction."
        )
    return [
        tables.link_table(validation),
        Plot("gains", "Predicted and measured gain of each link in its slots", partial(_gains, validation)),
        Caption(caption),
        Folded("Every check", tables.check_table(validation)),
    ]


def _timing_parts(run: RunFolder, plan: Plan, validation: Validation) -> list[Part]:
    plays = [(timing.link, run.read_playback(timing.link)) for timing in validation.timing]
    captured = [(link, play) for link, play in plays if play and len(play.trace_gain)]
    plots = [
        Plot(name, "Captured gain against time, over the planned slots", partial(_traces, plan, dict(page)))
        for name, page in paged("traces", captured)
    ]
    caption = Caption("An edge that the power does not show is taken as the board reported it.")
    return [tables.timing_table(validation), caption, *plots]


def _gains(validation: Validation) -> "Figure":
    held = [check for check in validation.checks if check.mode == "held"]
    place = {(check.link, check.slot): index for index, check in enumerate(held)}
    baseline_db = {link.link: link.baseline_db for link in validation.links}
    all_zero_db = {link.link: link.all_zero_db for link in validation.links if link.all_zero_db is not None}
    levels_db = [*baseline_db.values(), *all_zero_db.values(), *(check.measured_db for check in validation.checks)]
    bottom_db = max(min(*levels_db, *(check.predicted_db for check in held)), max(levels_db) - 80) - 4
    figure = new_figure()
    axes = figure.subplots()
    low_db = np.array([bottom_db if check.low_db is None else check.low_db for check in held])
    across = np.arange(len(held))
    axes.bar(across, [check.high_db for check in held] - low_db, 0.6, low_db, color="#dddddd", label="allowed")
    axes.hlines([check.predicted_db for check in held], across - 0.3, across + 0.3, color="black", label="predicted")
    axes.plot(across, [baseline_db[check.link] for check in held], "v", color=GREY, label="random patterns")
    if all_zero_db:
        axes.plot(across, [all_zero_db.get(check.link, np.nan) for check in held], "kx", label="all-zero")
    for mode, marker, shift in (("held", "o", -0.12), ("played", "s", 0.12)):
        for passed in (True, False):
            if chosen := [check for check in validation.checks if (check.mode, check.passed) == (mode, passed)]:
                axes.plot(
                    [place[check.link, check.slot] + shift for check in chosen],
                    [check.measured_db for check in chosen],
                    marker,
                    color=BLUE if passed else VERMILION,
                    markersize=5,
                    label=f"measured, {mode}" if passed else f"measured, {mode}: failed",
                )
    step = math.ceil(len(held) / _MAX_LABELS)
    upright = len(held) <= 12
    separator = "\n" if upright else ", "
    labels = [f"{check.link}{separator}slot {check.slot}" for check in held]
    axes.set_xticks(across[::step], labels[::step], rotation=0 if upright else 90, fontsize=8)
    axes.set(ylabel="gain between the antennas (dB)", ylim=(bottom_db, None))
    axes.grid(axis="y", alpha=0.3)
    figure.legend(loc="outside upper center", ncols=4, frameon=False, fontsize=9)
    return figure


def _traces(plan: Plan, plays: Mapping[str, Playback]) -> "Figure":
    """Each link's captured gain against time, over the planned slots."""
    across = min(len(plays), 2)
    down = math.ceil(len(plays) / across)
    figure = new_figure(height_in=0.9 + 1.4 * down)
    panels = figure.subplots(down, across, sharex=True, squeeze=False).T.ravel()
    for panel in panels[len(plays) :]:
        panel.set_axis_off()
    for panel, (link, play) in zip(panels, plays.items(), strict=False):
        edges_ms, predicted_db = play.planned_edges_s * 1e3, to_db(gains_by_slot(plan, link))
        spans = list(zip(edges_ms[:-1], np.diff(edges_ms), strict=True))
        colours = [SLOT_COLOURS[slot.kind] for slot in plan.slots]
        whole_height = panel.get_xaxis_transform()
        panel.broken_barh(spans, (0, 1), facecolors=colours, edgecolor="black", alpha=0.25, transform=whole_height)
        measured_db = to_db(play.trace_gain)
        panel.plot(play.trace_time_s * 1e3, measured_db, color=BLUE, linewidth=1.6, label="measured")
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
    return figure
