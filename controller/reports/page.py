"""A run folder's `report.html`: one file that needs nothing else, made from the folder alone."""

from pathlib import Path

from controller.formats.io.output import replace_file
from controller.formats.plan import load_plan
from controller.reports import overview
from controller.reports.document import Section, render, renew_plots, save_plots
from controller.reports.document import pictures as _pictures
from controller.reports.figures import check_plot_format
from controller.reports.plan import plan_sections
from controller.reports.play import play_sections
from controller.reports.scan.sections import digest_folder, scan_sections
from controller.reports.scan.text import extents
from controller.reports.sounding import sounding_sections
from controller.reports.validation import validation_sections
from controller.runs.folder import RunFolder
from controller.runs.results import refresh_results


def write_report(folder: str | Path, *, plots: bool = True, plot_format: str | None = None) -> Path:
    """Write the report of a run folder, finished or not, and return its path.

    Args:
        folder: What `sound`, `run`, `scan` or `play` wrote.
        plots: False leaves the plots out of the page, which is much quicker.
        plot_format: "pdf", "svg" or "png" also writes each plot as a file in the folder's `plots`.
    """
    if plot_format is not None:
        plot_format = check_plot_format(plot_format)
    run = RunFolder(Path(folder))
    summary = run.read_summary()
    refresh_results(run, summary)
    newest = run.last_plan_path(summary)
    plan = load_plan(newest) if newest.exists() else None
    scans = digest_folder(run, summary)
    results = [
        *play_sections(run, summary),
        *scan_sections(scans, summary),
        *validation_sections(run, summary, plan),
        *plan_sections(plan),
        *sounding_sections(run, summary),
    ]
    sections = [
        Section("", overview.boxes(summary, lacks_plots=not plots)),
        *(section for section in results if not section.title),
        Section("", overview.warnings(summary.warnings)),
        *(section for section in results if section.title),
        overview.conditions(summary, extents(scans)),
        overview.record(summary),
    ]
    title = f"irsctl {summary.command}: {run.path.resolve().name}"
    replace_file(run.report_path, render(title, sections, _pictures(sections) if plots else {}))
    if plot_format:
        save_plots(run.path / "plots", sections, plot_format)
    if run.readings_path.exists():
        renew_plots(run.path / "plots", sections, run.readings_path.stat().st_mtime, redraw=plots)
    return run.report_path
