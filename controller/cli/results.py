"""Following a job at the bench, and printing what came of it."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from controller.cli.console import note, progress_bar, say, say_table, warn
from controller.cli.options import FAILED

if TYPE_CHECKING:
    from controller.model.plan import Plan
    from controller.reports.tables import TextTable
    from controller.runs.summary import Summary


@contextlib.contextmanager
def at_the_terminal(live: bool = False) -> Iterator[dict[str, Any]]:
    """Show a job's progress in the terminal, and yield its `progress`, `move` and `listeners` arguments."""
    from controller.bench.prompt import prompt_to_move
    from controller.runs.records import Listener, Noted, Record

    with progress_bar("measuring") as bar, contextlib.ExitStack() as stack:

        def move(link: str) -> None:
            with bar.paused():
                prompt_to_move(link)

        def tell(record: Record) -> None:
            if isinstance(record, Noted):
                note(record.text)

        listeners: list[Listener] = [tell]
        if live:
            from controller.reports.live import live_page

            page = stack.enter_context(live_page())
            note(f"Live page: {page.url}")
            listeners.append(page)
        yield {"progress": bar, "move": move, "listeners": listeners}


def say_plan(plan: "Plan") -> None:
    """Print a plan's slots, results and notes."""
    from controller.reports import tables

    say_text_table(tables.slot_table(plan))
    say("\n".join(tables.plan_lines(plan)))
    for text in plan.notes:
        if text in plan.warnings:
            warn(text)
        else:
            say(text)


def say_sounding(summary: "Summary") -> None:
    """Print how each link's sounding went, and which elements seem dead."""
    from controller.reports import tables

    say_text_table(tables.sounding_table(summary))
    for line in tables.dead_lines(summary):
        say(f"{line}\n")


def say_verdict(summary: "Summary", folder: Path, as_json: bool = False) -> None:
    """Print the verdict and where things are, or the summary as JSON. A failed validation exits with 1."""
    if as_json:
        say(summary.to_json().rstrip())
    else:
        _say_outcome(summary, folder)
    if summary.passed is False:
        raise typer.Exit(FAILED)


def _say_outcome(summary: "Summary", folder: Path) -> None:
    from controller.reports import tables

    if validation := summary.validation:
        say_text_table(tables.link_table(validation))
        say_text_table(tables.sensor_table(validation))
        say_text_table(tables.dc_table(validation))
        for line in (*tables.verdict_lines(summary), *validation.notes, *validation.failures):
            say(line)
        for cause in validation.causes:
            say(f"Likely cause: {cause}")
    if untrusted := [link.link for link in summary.sounding if not link.trusted]:
        say(f"The fit cannot be trusted on {', '.join(untrusted)}.")
    if summary.pending_links:
        say(f"Still to measure, with --resume: {', '.join(summary.pending_links)}")
    elif summary.command == "sound":
        say(f"Channels: {folder / 'channels.npz'}")
    elif summary.command == "scan":
        say(f"Results: {folder / 'results.csv'}")
    outcome = {True: "PASSED", False: "FAILED", None: "Paused" if summary.pending_links else "Done"}[summary.passed]
    where = " on a simulated bench" if summary.simulated else ""
    count = f"{summary.readings} readings"
    if summary.scan and summary.readings > summary.scan.rows:
        count = f"{summary.scan.rows} readings, and {summary.readings - summary.scan.rows} of the noise floor"
    say(f"{outcome}{where}, with {count}. Report: {folder / 'report.html'}")


def say_text_table(table: "TextTable") -> None:
    """Print a report's table, unless it is empty."""
    if table.rows:
        say_table(table.header, table.rows, table.left)
        say()
