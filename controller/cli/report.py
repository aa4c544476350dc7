"""irsctl report and irsctl compare"""

from pathlib import Path
from typing import Annotated

import typer

import controller
from controller.cli.console import say, say_json, warn
from controller.cli.options import Force, Json
from controller.cli.results import say_text_table

PlotFormat = Annotated[
    str | None,
    typer.Option("--plots", metavar="FORMAT", help="Also write each plot as a file: pdf or svg for a paper, or png."),
]


def report(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help="What scan, focus, sound, run or play wrote.", show_default=False)
    ],
    plots: PlotFormat = None,
    as_json: Json = False,
) -> None:
    """Write a run folder's report.html again, finished or not.

    \b
    Examples:
      irsctl report run1
      irsctl report beams --plots pdf
    """
    path, summary = controller.write_report(folder, plot_format=plots), controller.load_summary(folder)
    if as_json:
        say_json(summary.as_dict() | {"report": str(path)})
        return
    verdict = {True: ", passed", False: ", did not pass", None: ""}[summary.passed]
    count = f"{summary.play.blocks} blocks" if summary.play else f"{summary.readings} readings"
    say(f"Status: {summary.status}{verdict}, {count}. Report: {path}")
    for cause in summary.validation.causes if summary.validation else ():
        say(f"Likely cause: {cause}")
    if plots:
        say(f"Plots: {folder / 'plots'}" if (folder / "plots").exists() else "There is nothing to plot yet.")


def compare(
    folders: Annotated[
        list[Path],
        typer.Argument(metavar="DIR", help="Folders of scan, focus, sound, run or play.", show_default=False),
    ],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="The report to write.")] = Path(
        "comparison.html"
    ),
    plots: PlotFormat = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Set two or more run folders side by side in one report.

    It has each link's best gain and its change from the first folder, scans laid over each other, throughput, and the
    conditions that differ. With --plots, the plots of NAME.html go into the folder NAME-plots.

    \b
    Examples:
      irsctl compare before after
      irsctl compare monday/beams tuesday/beams -o beams.html --plots pdf
    """
    comparison = controller.compare(folders, output, plot_format=plots, overwrite=force)
    for caution in comparison.cautions:
        warn(caution)
    if as_json:
        say(comparison.to_json().rstrip())
        return
    say_text_table(comparison.gain_table())
    where = " of simulated benches" if comparison.simulated == comparison.folders else ""
    say(f"Compared {len(folders)} folders{where}. Report: {comparison.path}")
