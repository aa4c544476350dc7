"""What every command's report has: the verdict at its head, and the conditions and the record at its foot."""

from controller.reports import tables
from controller.reports.document import Box, Facts, Section
from controller.runs.summary import Summary

SIMULATED = Box("care", "Simulated.", "These readings come from simulated devices, not from a physical bench.")


def boxes(summary: Summary, lacks_plots: bool = False) -> list[Box]:
    """In the order of their urgency, since a phone shows only the first few."""
    found = []
    if summary.not_made_safe:
        found.append(Box("bad", "The bench was not left safe.", items=summary.not_made_safe))
    if summary.simulated:
        found.append(SIMULATED)
    if summary.status != "complete":
        found.append(_unfinished(summary, lacks_plots))
    if summary.passed is not None and summary.validation:
        lines = summary.validation.failures + tables.verdict_lines(summary)
        found.append(
            Box("good", "Validation passed.", items=lines)
            if summary.passed
            else Box("bad", "Validation failed.", items=lines)
        )
    if untrusted := [link.link for link in summary.sounding if not link.trusted]:
        found.append(Box("bad", f"The fit cannot be trusted on {', '.join(untrusted)}."))
    elif summary.sounding and not summary.validation:
        found.append(Box("good", "The fit can be trusted on every link that was sounded."))
    if summary.warnings:
        found.append(Box("care", "Warnings", items=summary.warnings))
    return found


def _unfinished(summary: Summary, lacks_plots: bool) -> Box:
    items = []
    if summary.pending_links:
        remedy = "" if summary.command == "demo" else " Repeat the command with --resume."
        items.append(f"Still to measure: {', '.join(summary.pending_links)}.{remedy}")
    if lacks_plots:
        items.append("irsctl report adds the plots to this page.")
    tone = "bad" if summary.status == "failed" else "care"
    return Box(tone, f"{summary.status.capitalize()}.", summary.error or "", items)  # type: ignore[arg-type]


def record(summary: Summary) -> Section:
    facts = {
        "time (UTC)": f"{summary.started_utc} to {summary.ended_utc or '?'}",
        "surface": f"{summary.rows} × {summary.columns} elements",
        "readings": f"{summary.readings}, with {summary.retries} retries",
        **{name.replace(".", " ", 1): identity for name, identity in summary.devices.items()},
        "software": ", ".join(f"{package} {version}" for package, version in summary.software.items()),
    }
    return Section("Record", [Facts(facts)])
