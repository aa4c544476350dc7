"""`compare`: the report that sets run folders side by side."""

import json
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from controller.formats.io.output import write_file
from controller.model.errors import InputError
from controller.reports import overview
from controller.reports.comparison.folders import BestGain, Compared, read_folders
from controller.reports.comparison.scans import overlay_sections
from controller.reports.document import Box, Caption, Facts, Part, Section, pictures, render, save_plots
from controller.reports.figures import Plot, check_plot_format, legend_columns, line_style, new_figure, plain
from controller.reports.tables import TextTable, cell

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DEFAULT_NAME = "comparison.html"
_MARKERS = "os^Dv"
_MAX_LABELS = 48


@dataclass(frozen=True)
class Comparison:
    path: Path
    """Of the report."""
    folders: list[str]
    simulated: list[str]
    """Those of the folders whose readings come from simulated devices."""
    gains: list[BestGain]
    """By link, and then in the order of the folders."""
    cautions: list[str]
    """Why the folders may not be comparable."""

    def to_json(self) -> str:
        return json.dumps(asdict(self) | {"path": str(self.path)}, indent=1) + "\n"

    def gain_table(self) -> TextTable:
        rows = [
            (
                gain.link,
                gain.folder,
                _gain_cell(gain),
                cell(gain.change_db, "+z.2f", ""),
                cell(gain.over_all_zero_db, "+z.2f"),
                gain.where,
            )
            for gain in self.gains
        ]
        header = ("link", "folder", "best gain dB", "change dB", "over all-zero dB", "strongest")
        width = len(header) if any(gain.where for gain in self.gains) else len(header) - 1
        return TextTable(header[:width], [row[:width] for row in rows], (0, 1, 5))


def _gain_cell(gain: BestGain) -> str:
    if gain.unit != "dB":
        return f"none; read {gain.gain_db:.2f} {gain.unit}"
    return f"{gain.gain_db:.2f}" + ("" if gain.calibrated else " (uncalibrated)")


def compare(
    folders: Sequence[str | Path],
    output: str | Path = DEFAULT_NAME,
    *,
    plot_format: str | None = None,
    overwrite: bool = False,
) -> Comparison:
    """Write one report on two or more run folders. Changes are counted from the first.

    Args:
        folders: What `sound`, `run`, `scan` or `play` wrote, in any mixture, finished or not.
        output: An `.html` file, or a folder to put `comparison.html` in.
        plot_format: "pdf", "svg" or "png" also writes each plot as a file: for `NAME.html`, in `NAME-plots`.
        overwrite: Replace a report of that name.
    """
    if plot_format is not None:
        plot_format = check_plot_format(plot_format)
    path = _report_path(Path(output))
    compared = read_folders([Path(folders)] if isinstance(folders, str | Path) else [Path(each) for each in folders])
    gains = _with_changes([gain for folder in compared for gain in folder.best_gains()])
    simulated = [folder.name for folder in compared if folder.summary.simulated]
    comparison = Comparison(path, [folder.name for folder in compared], simulated, gains, _cautions(compared, gains))
    sections = [
        Section("", [*_boxes(compared, comparison.cautions), _folder_table(compared)]),
        Section("Best gain on each link", _gain_parts(comparison)),
        *overlay_sections(compared),
        Section("Throughput", _throughput_parts(compared)),
        Section("Sounded channels", _channel_parts(compared)),
        Section("Conditions", _condition_parts(compared)),
    ]
    title = f"irsctl compare: {', '.join(comparison.folders)}"
    write_file(path, render(title, sections, pictures(sections)), overwrite=overwrite)
    if plot_format:
        save_plots(path.with_name(f"{path.stem}-plots"), sections, plot_format)
    return comparison


def _report_path(output: Path) -> Path:
    if output.is_dir() or not (output.suffix or output.exists()):
        return output / DEFAULT_NAME
    if output.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{output}: the report's name must end in .html; --plots writes its plots as PDF or SVG")
    return output


def _with_changes(gains: Sequence[BestGain]) -> list[BestGain]:
    by_link: dict[str, list[BestGain]] = {}
    for gain in gains:
        earlier = by_link.setdefault(gain.link, [])
        if earlier and (earlier[0].calibrated, earlier[0].unit) == (gain.calibrated, gain.unit):
            gain = replace(gain, change_db=gain.gain_db - earlier[0].gain_db)
        earlier.append(gain)
    return [gain for each in by_link.values() for gain in each]


def _cautions(folders: Sequence[Compared], gains: Sequence[BestGain]) -> list[str]:
    cautions = []
    simulated = [folder.name for folder in folders if folder.summary.simulated]
    if 0 < len(simulated) < len(folders):
        cautions.append(f"Simulated readings ({', '.join(simulated)}) are set beside measured ones.")
    conditions = {folder.name: folder.conditions() for folder in folders}
    for condition in ("carrier", "scanned frequency", "surface", "bits"):
        known = {name: each[condition] for name, each in conditions.items() if condition in each}
        if len(set(known.values())) > 1:
            listed = ", ".join(f"{value} in {name}" for name, value in known.items())
            cautions.append(f"The folders differ in their {condition}: {listed}.")
    if unfinished := [folder.name for folder in folders if folder.summary.status != "complete"]:
        cautions.append(f"Not finished: {', '.join(unfinished)}.")
    for folder in folders:
        if untrusted := [each.link for each in folder.summary.sounding if not each.trusted]:
            cautions.append(f"In {folder.name}, the fit cannot be trusted on {', '.join(untrusted)}.")
    if unsent := dict.fromkeys(gain.folder for gain in gains if gain.unit != "dB"):
        cautions.append(
            f"No gain was measured in {', '.join(unsent)}, since a level there is uncalibrated. The meter's own "
            "readings are given, so a change may come from the bench's settings."
        )
    if uncalibrated := dict.fromkeys(gain.folder for gain in gains if not gain.calibrated and gain.unit == "dB"):
        cautions.append(
            f"The gains in {', '.join(uncalibrated)} are uncalibrated, so a change may come from the bench's settings. "
            "Gains over all-zero do not depend on calibration."
        )
    if gains and len({gain.link for gain in gains}) == len(gains):
        cautions.append("No link has a measured gain in more than one folder.")
    return cautions


def _boxes(folders: Sequence[Compared], cautions: Sequence[str]) -> list[Box]:
    boxes = [overview.SIMULATED] if all(folder.summary.simulated for folder in folders) else []
    if cautions:
        boxes.append(Box("care", "Compare with care.", items=cautions))
    return boxes


def _folder_table(folders: Sequence[Compared]) -> TextTable:
    rows = []
    for folder in folders:
        summary = folder.summary
        outcome = {True: "passed", False: "FAILED", None: summary.status}[summary.passed]
        rows.append((folder.name, summary.command, summary.started_utc[:19].replace("T", " "), outcome))
    return TextTable(("folder", "command", "started (UTC)", "outcome"), rows, (0, 1, 2, 3), has_verdict=True)


def _gain_parts(comparison: Comparison) -> list[Part]:
    if not comparison.gains:
        return []
    caption = (
        "Measured in a run's best slot, under a sounding's best pattern, or under a scan's strongest other than "
        "all-zero. A change is counted from the first folder that has the link."
    )
    parts: list[Part] = [comparison.gain_table(), Caption(caption)]
    comparison = replace(comparison, gains=[gain for gain in comparison.gains if gain.unit == "dB"])
    if len({gain.link for gain in comparison.gains}) > 1:
        parts.append(Plot("best-gains", "The best gain on each link in each folder", partial(_gains, comparison)))
    return parts


def _gains(comparison: Comparison) -> "Figure":
    links = list(dict.fromkeys(gain.link for gain in comparison.gains))
    folders = [name for name in comparison.folders if any(gain.folder == name for gain in comparison.gains)]
    figure = new_figure()
    axes = figure.subplots()
    for index, name in enumerate(folders):
        own = [gain for gain in comparison.gains if gain.folder == name]
        shift = 0.4 * (index + 0.5) / len(folders) - 0.2
        across, colour = [links.index(gain.link) + shift for gain in own], line_style(index)["color"]
        marker = _MARKERS[index % len(_MARKERS)]
        axes.plot(across, [gain.gain_db for gain in own], marker, color=colour, label=plain(name))
    step = math.ceil(len(links) / _MAX_LABELS)
    axes.set_xticks(range(0, len(links), step), links[::step], rotation=0 if len(links) <= 12 else 90)
    axes.set(ylabel="best gain (dB)", xlim=(-0.5, len(links) - 0.5))
    axes.grid(axis="y", alpha=0.3)
    figure.legend(loc="outside upper center", ncols=legend_columns(folders), frameon=False)
    return figure


def _throughput_parts(folders: Sequence[Compared]) -> list[Part]:
    rates = {folder.name: each for folder in folders if (each := folder.rates_bit_per_hz())}
    if not rates:
        return []
    sensors = sorted({sensor for each in rates.values() for sensor in each})
    rows = [(str(sensor), *(cell(each.get(sensor), ".4g", "") for each in rates.values())) for sensor in sensors]
    rows.append(("sum", *(f"{sum(each.values()):.4g}" for each in rates.values())))
    caption = "In bit/Hz a block. It is computed: for a run from the measured gains, and for play from the plan's."
    return [TextTable(("sensor", *rates), rows), Caption(caption)]


def _channel_parts(folders: Sequence[Compared]) -> list[Part]:
    sounded = [folder for folder in folders if folder.summary.sounding]
    if len(sounded) < 2:
        return []
    first, *others = sounded
    rows = [
        (each.link, *(cell(_likeness(first, other, each.link), ".3f", "") for other in others))
        for each in first.summary.sounding
    ]
    caption = (
        f"How like each link's elements are to those in {first.name}, apart from a common gain and phase: 1 is the "
        "same. At 0.9, a pattern that was made for the one loses about 1 dB on the other."
    )
    return [TextTable(("link", *(other.name for other in others)), rows), Caption(caption)]


def _likeness(first: Compared, other: Compared, link: str) -> float | None:
    """How alike two cascades a and b are, as |aᴴb| / ‖a‖‖b‖.

    Under two states, power cannot tell a cascade from its conjugate.
    """
    if all(each.link != link for each in other.summary.sounding):
        return None
    a, b = first.run.read_link(link).cascade, other.run.read_link(link).cascade
    if a.shape != b.shape or not (a.any() and b.any()):
        return None
    product = max(abs(np.vdot(a, b)), abs(a @ b) if other.summary.bits == 1 else 0.0)
    return float(product / np.linalg.norm(a) / np.linalg.norm(b))


def _condition_parts(folders: Sequence[Compared]) -> list[Part]:
    conditions = [folder.conditions() for folder in folders]
    names = dict.fromkeys(name for each in conditions for name in each)
    rows = [(name, *(each.get(name, "not recorded") for each in conditions)) for name in names]
    header = ("what differs", *(folder.name for folder in folders))
    differing = TextTable(header, [row for row in rows if len(set(row[1:])) > 1], tuple(range(len(header))))
    shared = Facts({row[0]: row[1] for row in rows if len(set(row[1:])) == 1})
    parts: list[Part] = [differing] if differing.rows else []
    return [*parts, "The same in every folder:", shared]
