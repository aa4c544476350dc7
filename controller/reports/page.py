"""A run folder's `report.html`: one file that needs nothing else, made from the folder alone."""

import base64
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TypeVar

from jinja2 import Environment, StrictUndefined

from controller.formats.io.output import replace_file
from controller.formats.plan import load_plan
from controller.model.plan import Plan
from controller.reports import tables
from controller.runs.folder import RunFolder
from controller.runs.summary import Summary

_PANELS_A_PICTURE = 24
_Item = TypeVar("_Item")


def write_report(folder: str | Path, *, plots: bool = True) -> Path:
    """Write the report of a run, finished or not, and return its path."""
    run = RunFolder(Path(folder))
    summary = run.read_summary()
    plan = load_plan(run.plan_path) if run.plan_path.exists() else None
    pictures = _pictures(run, summary, plan) if plots else {}
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    template = environment.from_string(Path(__file__).with_name("report.html.j2").read_text(encoding="utf-8"))
    page = template.render(
        name=run.path.resolve().name,
        summary=summary,
        plan=plan,
        tables=tables,
        plots=plots,
        pictures={name: [base64.b64encode(png).decode() for png in images] for name, images in pictures.items()},
    )
    replace_file(run.report_path, page.encode(errors="replace"))
    return run.report_path


def _pictures(run: RunFolder, summary: Summary, plan: Plan | None) -> dict[str, list[bytes]]:
    from controller.reports import run_plots

    pictures: dict[str, list[bytes]] = {"elements": []}
    for links in _pages(summary.sounding):
        cascades = {each.link: run.read_link(each.link)[1] for each in links}
        dead = {each.link: each.dead_elements for each in links}
        pictures["elements"] += run_plots.element_maps(cascades, dead, summary.columns)
    if plan:
        pictures["timeline"] = [run_plots.timeline(plan)]
        pictures["phases"] = [run_plots.phase_maps(plan, slots) for slots in _pages(range(len(plan.slots)))]
    if plan and summary.validation and summary.validation.checks:
        pictures["gains"] = [run_plots.gains(summary.validation)]
        plays = [(timing.link, run.read_play(timing.link)) for timing in summary.validation.timing]
        captured = [(link, play) for link, play in plays if play and len(play.trace_gain)]
        pictures["traces"] = [run_plots.traces(plan, dict(page)) for page in _pages(captured)]
    return pictures


def _pages(items: Sequence[_Item]) -> Iterator[Sequence[_Item]]:
    return (items[start : start + _PANELS_A_PICTURE] for start in range(0, len(items), _PANELS_A_PICTURE))
