"""What every command's report has: the verdict at its head, and the conditions and the record at its foot."""

import re
from collections.abc import Collection, Mapping

from controller.reports import tables
from controller.reports.document import Box, Caption, Facts, Section
from controller.runs.summary import Summary

SIMULATED = Box("care", "Simulated.", "These readings come from simulated devices, not from a physical bench.")


def boxes(summary: Summary, lacks_plots: bool = False) -> list[Box]:
    """The boxes at the top of a report, most urgent first, since a phone shows only the first few."""
    found = []
    if summary.not_made_safe:
        found.append(Box("bad", "The bench was not left safe.", items=summary.not_made_safe))
    if summary.simulated:
        found.append(SIMULATED)
    if summary.status != "complete":
        found.append(_unfinished(summary, lacks_plots))
    if validation := summary.validation:
        lines = validation.failures + tables.result_lines(summary)
        if summary.passed:
            found.append(Box("good", "Validation passed.", items=lines))
        elif summary.passed is False and validation.causes:
            found.append(Box("bad", "Validation failed.", "The readings point to this:", validation.causes))
            found.append(Box("bad", "What was found", items=lines))
        elif summary.passed is False:
            found.append(Box("bad", "Validation failed.", items=lines))
        if validation.not_measured:
            found.append(Box("care", "Not measured", items=validation.not_measured))
    if untrusted := [link.link for link in summary.sounding if not link.trusted]:
        found.append(Box("bad", f"The fit cannot be trusted on {', '.join(untrusted)}."))
    elif summary.sounding and not summary.validation:
        found.append(Box("good", "The fit can be trusted on every link that was sounded."))
    return found


def warnings(texts: Collection[str]) -> list[Box]:
    return [Box("care", "Warnings", items=list(texts))] if texts else []


def _unfinished(summary: Summary, lacks_plots: bool) -> Box:
    items = []
    if summary.pending_links:
        remedy = "" if summary.command in ("demo", "script") else " Repeat the command with --resume."
        items.append(f"Still to measure: {', '.join(summary.pending_links)}.{remedy}")
    if lacks_plots:
        items.append("irsctl report adds the plots to this page.")
    title = f"{summary.status.capitalize()}."
    return Box("bad" if summary.status == "failed" else "care", title, summary.error or "", items)


def devices(summary: Summary) -> dict[str, str]:
    """What each device said it is, under a name such as `board` or `instrument generator`."""
    return {re.sub(r"^(instrument|positioner)s\.", r"\1 ", name): said for name, said in summary.devices.items()}


def conditions(summary: Summary, scanned: Mapping[str, str]) -> Section:
    """What someone who repeats or cites the measurement must know. `scanned` has the extent of each axis."""
    bits = f", {summary.bits} bit" if summary.bits else ""
    facts = {
        "carrier": tables.hertz(summary.carrier_hz),
        "surface": f"{summary.rows} × {summary.columns} elements{bits}",
        **{f"scanned {name}": extent for name, extent in scanned.items()},
        **devices(summary),
    }
    if not summary.conditions:
        caption = "The summary has no link's level, loss or bandwidth. The settings are in inputs/lab.toml."
        return Section("Conditions", [Facts(facts), Caption(caption)])
    caption = (
        "Gains are between the antennas: the reading, less the source's level, plus the cables' loss. That loss was "
        "not measured here: it is the lab file's loss_db, or 0 if there is none."
    )
    return Section("Conditions", [Facts(facts), tables.conditions_table(summary), Caption(caption)])


def record(summary: Summary) -> Section:
    facts = {
        "time (UTC)": f"{summary.started_utc} to {summary.ended_utc or '?'}",
        "readings": f"{summary.readings:,}",
        "retries": str(summary.retries),
        "software": ", ".join(f"{package} {version}" for package, version in summary.software.items()),
    }
    if summary.play:  # its probes are not kept
        del facts["readings"]
    return Section("Record", [Facts(facts)])
