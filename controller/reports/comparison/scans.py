"""Scans of one link, laid over each other."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from controller.reports.comparison.folders import Compared
from controller.reports.document import Caption, Folded, Part, Section
from controller.reports.figures import Plot, file_stem
from controller.reports.scan import plots, text
from controller.reports.scan.digest import MAX_RANKED, Cut, LinkDigest, Ranked
from controller.reports.tables import TextTable

_ROWS_SHOWN = 12
_Scans = Mapping[str, LinkDigest]
"""By the name of their folder."""


def overlay_sections(folders: Sequence[Compared]) -> list[Section]:
    sections = []
    for link in dict.fromkeys(link for folder in folders for link in folder.scans):
        scans = {folder.name: folder.scans[link] for folder in folders if link in folder.scans}
        first = next(iter(scans.values()))
        scans = {name: scan for name, scan in scans.items() if scan.score is first.score}
        if len(scans) > 1:
            sections.append(Section(f"{link}: scans", [*_steering(scans), *_along_axes(scans), *_by_pattern(scans)]))
    return sections


def _shared_patterns(scans: _Scans) -> list[dict[str, Ranked]]:
    """Each pattern that every scan has ranked, whatever its name, strongest in the first scan first."""
    rankings = {
        name: {(ranked.best.pattern, ranked.best.is_all_zero): ranked for ranked in reversed(scan.ranking)}
        for name, scan in scans.items()
    }
    first = next(iter(rankings.values()))
    shared = [key for key in first if all(key in ranking for ranking in rankings.values())]
    shared.sort(key=lambda key: -first[key].best.score_db)
    return [{name: ranking[key] for name, ranking in rankings.items()} for key in shared]


def _steering(scans: _Scans) -> list[Part]:
    cuts = {name: scan.steering for name, scan in scans.items() if scan.steering is not None}
    return _overlay(next(iter(scans.values())), cuts, "steered beams") if len(cuts) > 1 else []


def _along_axes(scans: _Scans) -> list[Part]:
    """Plot one pattern along each axis: the strongest that the scans share, or else each scan's own strongest."""
    parts: list[Part] = []
    for axis in dict.fromkeys(axis.name for scan in scans.values() for axis in scan.by_interest):
        along = {name: scan for name, scan in scans.items() if axis in scan.ranking[0].cuts}
        if len(along) < 2:
            continue
        shared = (each for each in _shared_patterns(along) if not next(iter(each.values())).best.is_all_zero)
        chosen = next(shared, {name: scan.leader for name, scan in along.items()})
        cuts = {}
        for name, ranked in chosen.items():
            held = text.setpoint_text(along[name], ranked.best.setpoint, without=[axis])
            cuts[f"{name}: {text.pattern_name(ranked)}" + (f", {held}" if held else "")] = ranked.cuts[axis]
        parts += _overlay(next(iter(along.values())), cuts)
    return parts


def _overlay(link: LinkDigest, cuts: Mapping[str, Cut], title: str = "") -> list[Part]:
    score, unit = text.score_title(link)
    across = text.quantity(next(iter(cuts.values())).axis)
    draw = partial(plots.curves, cuts, f"{score} ({unit})", title)
    parts: list[Part] = [Plot(file_stem(link.link, score, across), f"{link.link}: {score} against {across}", draw)]
    with_dc = {name: cut for name, cut in cuts.items() if np.isfinite(cut.arrays()[plots.DC]).any()}
    if len(with_dc) > 1 and not link.is_dc_only:
        draw = partial(plots.curves, with_dc, "DC power (µW)", title, column=plots.DC)
        parts.append(Plot(file_stem(link.link, "DC power", across), f"{link.link}: DC power against {across}", draw))
    if rows := [(name, *text.beam_cells(beam)) for name, cut in cuts.items() if (beam := text.beam_of(cut))]:
        parts.append(TextTable(("folder", *text.beam_header(link)), rows, (0, 6)))
    return parts


def _by_pattern(scans: _Scans) -> list[Part]:
    first, *others = scans
    rows = []
    for shared in _shared_patterns(scans):
        base_db = shared[first].best.score_db
        changes = (f"{shared[name].best.score_db - base_db:+z.2f}" for name in others)
        rows.append((text.pattern_name(shared[first]), f"{base_db:.2f}", *changes))
    header = ("pattern", f"{first}, {text.score_title(scans[first])[1]}", *(f"{name}, change dB" for name in others))
    caption = "The patterns that all these scans have, each at its strongest position."
    if held := [f"{name} at {at}" for name, scan in scans.items() if (at := text.ranked_at(scan))]:
        caption += f" They are taken in {', and in '.join(held)}."
    if any(scan.is_ranking_cut for scan in scans.values()):
        caption += f" Only the strongest {MAX_RANKED} of each scan are looked at."
    parts: list[Part] = [TextTable(header, rows[:_ROWS_SHOWN]), Caption(caption)]
    if len(rows) > _ROWS_SHOWN:
        parts.append(Folded(f"All {len(rows)} patterns", TextTable(header, rows)))
    return parts
