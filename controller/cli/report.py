"""irsctl report"""

from pathlib import Path
from typing import Annotated

import typer

import controller
from controller.cli.console import say


def report(folder: Annotated[Path, typer.Argument(metavar="DIR", help="A run folder.", show_default=False)]) -> None:
    """Write a run folder's report.html again, finished or not."""
    path, summary = controller.write_report(folder), controller.load_summary(folder)
    verdict = {True: ", passed", False: ", did not pass", None: ""}[summary.passed]
    say(f"Status: {summary.status}{verdict}, {summary.readings} readings. Report: {path}")
