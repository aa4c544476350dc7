"""irsctl run"""

from pathlib import Path
from typing import Annotated

import typer

import controller
from controller.cli.console import warn
from controller.cli.options import DryRun, Folder, LabFile, Links, Redo, Resume, Truth, channels_in
from controller.cli.results import at_the_terminal, conclude


def run(
    lab_file: LabFile,
    plan_file: Annotated[Path, typer.Argument(metavar="PLAN", help="The plan.", show_default=False)],
    output: Folder,
    dry_run: DryRun = False,
    channels: Truth = None,
    resume: Resume = False,
    link: Links = None,
    redo: Redo = False,
    save_iq: Annotated[bool, typer.Option("--save-iq", help="Keep an SDR's captures as SigMF recordings.")] = False,
) -> None:
    """Push a plan to the board, measure it, and judge it."""
    lab, truth = controller.load_lab(lab_file), channels_in(channels)
    with at_the_terminal() as terminal:
        summary = controller.run(
            lab,
            plan_file,
            output,
            dry_run=dry_run,
            truth=truth,
            resume=resume,
            links=link or None,
            redo=redo,
            save_iq=save_iq,
            **terminal,
        )
    if summary.passed is False and dry_run and truth is None:
        warn("the twins had the geometry's channel; if the plan was made for another, give that with --channels")
    conclude(summary, output)
