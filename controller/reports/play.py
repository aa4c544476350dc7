"""The report's sections on `play`: what was played, what the sensors get, and how the links moved."""

from collections.abc import Mapping, Sequence
from datetime import timedelta
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from controller.reports.document import Box, Caption, Facts, Part, Section
from controller.reports.figures import BLUE, Plot, legend_columns, line_style, new_figure, paged, plain, time_unit
from controller.reports.tables import probe_lines, sensor_table, tracked_table
from controller.runs.folder import RunFolder
from controller.runs.played import read_log
from controller.runs.summary import PlayResult, Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

STATES_CAPTION = (
    "A state is what a link's last probes showed: followed by its fit; changed, and awaiting a fresh fit; "
    "unexplained by a fresh fit; too weak for its rectifier; or unchecked so far."
)
_GAIN, _RATE = " gain_db", "sum_bit_per_hz"
_Log = Sequence[Mapping[str, float]]


def play_sections(run: RunFolder, summary: Summary) -> list[Section]:
    played = summary.play
    if played is None:
        return []
    sections = [Section("", [_played_box(played), Facts(_facts(played))])]
    if played.sensors:
        sections.append(Section("Predicted energy and throughput", prediction_parts(played)))
    if played.tracked:
        sections.append(Section("Tracking", _tracking_parts(played, read_log(run.path))))
    return sections


def prediction_parts(played: PlayResult) -> list[Part]:
    """What each sensor is predicted to get, and what that rests on."""
    caption = (
        "For one block of the newest plan, at the level that was played. These figures are predicted from the "
        "channels: no harvested energy and no data were measured."
    )
    assumed = [Box("plain", "Assumed", items=played.assumptions)] if played.assumptions else []
    return [sensor_table(played), Caption(caption), *assumed]


def _played_box(played: PlayResult) -> Box:
    length = timedelta(seconds=round(played.seconds)) if played.seconds >= 60 else f"{played.seconds:.3g} s"
    return Box("plain", "Played", f"{played.blocks:,} whole blocks of {played.block_s * 1e3:g} ms in {length}.")


def _facts(played: PlayResult) -> dict[str, str]:
    level = "not known" if played.level_dbm is None else f"{played.level_dbm:g} dBm"
    if played.is_short:
        level += f", {played.shortfall_db:.1f} dB short"
    in_wit_slots = "gated, by the line that the lab file says it obeys" if played.gated else "not gated"
    if played.may_jam:
        in_wit_slots += ", so it may jam the access point"
    doubts = {"blocks in doubt after a fault": f"{played.unconfirmed_blocks:,}"} if played.unconfirmed_blocks else {}
    return {
        "station's level": f"{level}; the plan is for {played.planned_dbm:g} dBm",
        "station in wit slots": in_wit_slots,
        "slots timed by": "this computer" if played.timed_by_host else "the board",
        "block marks": "sent to the sensors" if played.marks_blocks else "none",
        "blocks cut short": f"{played.torn_blocks:,}",
        **doubts,
        "plans played": f"{played.plans:,}",
    }


def _tracking_parts(played: PlayResult, log: _Log) -> list[Part]:
    parts: list[Part] = [*probe_lines(played), tracked_table(played), Caption(STATES_CAPTION)]
    if len(log) < 2:
        return parts
    columns = [name for name in log[-1] if name.endswith(_GAIN)]
    for name, shown in paged("tracked-gains", columns):
        parts.append(Plot(name, "Each link's gain and the throughput against time", partial(_tracked, log, shown)))
    caption = "Both are predicted, from the newest fits. A link's gain is that of its best slot."
    return [*parts, Caption(caption)]


def _tracked(log: _Log, columns: Sequence[str]) -> "Figure":
    unit, unit_s = time_unit(log[-1]["time_s"])
    across = np.array([row["time_s"] for row in log]) / unit_s
    figure = new_figure(height_in=4.8)
    gains, rate = figure.subplots(2, sharex=True, height_ratios=(2, 1))
    links = [column.removesuffix(_GAIN) for column in columns]
    for index, (link, column) in enumerate(zip(links, columns, strict=True)):
        gains.plot(across, [row[column] for row in log], label=plain(link), **line_style(index))
    rate.plot(across, [row.get(_RATE, np.nan) for row in log], color=BLUE, drawstyle="steps-post")
    gains.set_ylabel("predicted gain (dB)")
    rate.set(xlabel=f"time ({unit})", ylabel="predicted\nbit/Hz a block", xlim=(0, None), ylim=(0, None))
    for axes in (gains, rate):
        axes.ticklabel_format(useOffset=False)
        axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=legend_columns(links), frameon=False)
    return figure
