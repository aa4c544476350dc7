"""A scan's report: for each link, a section for each thing that was scanned, and the ranking."""

from controller.reports.document import Box, Caption, Folded, Part, Section
from controller.reports.scan import plots, text
from controller.reports.scan.digest import MAX_LINKS_DRAWN, MAX_RANKED, Axis, LinkDigest, digest_scan
from controller.reports.tables import TextTable
from controller.runs.folder import RunFolder
from controller.runs.results import current_results
from controller.runs.summary import Summary

_ROWS_SHOWN = 12
_BEAM_CAPTION = Caption(
    "A triangle marks a beam's peak. Its width lies between the half-power points, and its side lobe is the highest "
    "one, relative to the peak."
)
_AIM_CAPTION = Caption("This is where each beam was aimed, by an assumed geometry. Where it went was not measured.")


def digest_folder(run: RunFolder, summary: Summary) -> list[LinkDigest]:
    """Each link of a scan's folder; none for the folder of another command, or if nothing was read."""
    if summary.command not in ("scan", "script"):
        return []
    with current_results(run, summary) as path:
        axes = list(summary.scan.axes) if summary.scan else []
        return digest_scan(path, axes, summary.carrier_hz) if path.exists() else []


def scan_sections(links: list[LinkDigest], summary: Summary) -> list[Section]:
    if not links:
        return []
    head: list[Part] = [Box("plain", "Result", items=[text.best_line(link) for link in links])]
    if unsent := [link.link for link in links if link.score.is_reading]:
        caution = (
            f"The lab file gives no source and no level_dbm for {', '.join(unsent)}, so these are the meter's own "
            "readings, and no gains. Differences between them hold as long as the source was steady."
        )
        head.append(Box("care", "No gain was measured.", caution))
    with_gain = [link.link for link in links if not link.is_dc_only and not link.score.is_reading]
    if relative := [link for link in with_gain if not is_calibrated(summary, link)]:
        caution = f"Gains on {', '.join(relative)} have an unknown offset. Differences between them hold."
        head.append(Box("care", "Uncalibrated.", caution))
    if inferred := [link for link in with_gain if link in summary.conditions and not summary.conditions[link].meter]:
        caution = f"{', '.join(inferred)} has no RF meter, so its gains follow from DC power and the rectifier's curve."
        head.append(Box("care", "Gains are inferred.", caution))
    if len(links) > MAX_LINKS_DRAWN:
        head.append(Caption(f"Only the first {MAX_LINKS_DRAWN} links have plots. results.csv has every reading."))
    return [Section("", head), *(section for link in links for section in _link_sections(link))]


def is_calibrated(summary: Summary, link: str) -> bool:
    conditions = summary.conditions.get(link)
    return conditions is not None and conditions.unit == "dBm" and conditions.level_dbm is not None


def _link_sections(link: LinkDigest) -> list[Section]:
    score = text.score_title(link)[0]
    sections = []
    for cut in link.steering_cuts:
        parts: list[Part] = [plots.steering_plot(link, cut)]
        if beam := text.beam_of(cut):
            parts += [TextTable(text.beam_header(link), [text.beam_cells(beam)], (5,)), _BEAM_CAPTION]
        sections.append(Section(f"{link.link}: {score} against the {text.quantity(cut.axis)}", [*parts, _AIM_CAPTION]))
    if maps := plots.steering_map_plots(link):
        sections.append(Section(f"{link.link}: {score} of the steered beams", [*maps, _AIM_CAPTION]))
    if link.is_drawn:
        for axis in link.by_interest:
            sections.append(Section(f"{link.link}: {score} against {text.quantity(axis)}", _axis_parts(link, axis)))
    if maps := plots.map_plots(link):
        caption = "The strongest of the scan's own patterns, with a cross at its highest reading."
        if any(each.is_binned for each in link.maps):
            caption += " There are more setpoints than cells, so a cell shows the strongest of its readings."
        sections.append(Section(f"{link.link}: {score} over two axes", [*maps, Caption(caption)]))
    return [*sections, Section(f"{link.link}: ranking", _ranking_parts(link))]


def _axis_parts(link: LinkDigest, axis: Axis) -> list[Part]:
    parts: list[Part] = [*plots.axis_plots(link, axis)]
    if axis.is_binned():
        parts.append(Caption("There are more setpoints than points, so a point is the strongest of its readings."))
    if (beams := text.beam_table(link, axis)).rows:
        is_short = len(beams.rows) <= 2 * _ROWS_SHOWN
        parts += [beams if is_short else Folded(f"Peak, width and side lobe of {len(beams.rows)} patterns", beams)]
        parts.append(_BEAM_CAPTION)
    return parts


def _ranking_parts(link: LinkDigest) -> list[Part]:
    parts: list[Part] = [*plots.ranking_plots(link), text.ranking_table(link, _ROWS_SHOWN)]
    if held := text.ranked_at(link):
        parts.append(Caption(f"Patterns are ranked at {held}."))
    if len(link.ranking) > _ROWS_SHOWN + 1:
        title = f"The strongest {MAX_RANKED}; results.csv has them all" if link.is_ranking_cut else "Every pattern"
        parts.append(Folded(title, text.ranking_table(link)))
    return parts
