"""A run folder's `report.html`: one file that needs nothing else, made from the folder alone."""

from collections.abc import Sequence
from pathlib import Path

from controller.formats.io.output import replace_file
from controller.formats.plan import load_plan
from controller.model.errors import InputError
from controller.reports import overview
from controller.reports.document import Section, plots_in, render
from controller.reports.document import pictures as _pictures
from controller.reports.figures import FORMATS, figure_bytes
from controller.reports.plan import plan_sections
from controller.reports.scan.sections import scan_sections
from controller.reports.sounding import sounding_sections
from controller.reports.validation import validation_sections
from controller.runs.folder import RunFolder
from controller.runs.results import refresh_results

_PRINT_DPI = 300


def write_report(folder: str | Path, *, plots: bool = True, plot_format: str | None = None) -> Path:
    """Write the report of a run folder, finished or not, and return its path.

    Args:
        folder: What `sound`, `run`, `scan` or `play` wrote.
        plots: False leaves the plots out of the page, which is much quicker.
        plot_format: "pdf", "svg" or "png" also writes each plot as a file in the folder's `plots`.
    """
    check_plot_format(plot_format)
    run = RunFolder(Path(folder))
    summary = run.read_summary()
    refresh_results(run, summary)
    plan = load_plan(run.plan_path) if run.plan_path.exists() else None
    results = [
        *scan_sections(run, summary),
        *validation_sections(run, summary, plan),
        *plan_sections(plan),
        *sounding_sections(run, summary),
    ]
    sections = [
        Section("", overview.boxes(summary, lacks_plots=not plots)),
        *results,
        overview.conditions(summary),
        overview.record(summary),
    ]
    write_page(run.report_path, f"irsctl {summary.command}: {run.path.resolve().name}", sections, plots=plots)
    if plot_format:
        save_plots(run.path / "plots", sections, plot_format)
    return run.report_path


def check_plot_format(plot_format: str | None) -> None:
    if plot_format not in (None, *FORMATS):
        raise InputError(f"plots can be written as png, pdf or svg, and not as {plot_format!r}")


def write_page(path: Path, title: str, sections: Sequence[Section], *, plots: bool = True) -> None:
    """One HTML file, with its plots inside it."""
    replace_file(path, render(title, sections, _pictures(sections) if plots else {}))


def save_plots(folder: Path, sections: Sequence[Section], plot_format: str) -> None:
    """A file for each plot, fit for print."""
    for plot in plots_in(sections):
        replace_file(folder / f"{plot.name}.{plot_format}", figure_bytes(plot.draw(), plot_format, _PRINT_DPI))
