"""irsctl plan"""

from pathlib import Path
from typing import Annotated

import typer

import controller
from controller.cli.console import say
from controller.cli.options import Force, LabFile
from controller.cli.results import say_plan


def plan(
    lab_file: LabFile,
    output: Annotated[Path | None, typer.Option("--output", "-o", metavar="PLAN", help="The plan to write.")] = None,
    channels: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A .npz or .mat file, or a sounding's folder; by default the geometry's."),
    ] = None,
    method: Annotated[str, typer.Option(help="auto, lc, sdp, random, no-irs or upper-bound.")] = "auto",
    continuous: Annotated[bool, typer.Option("--continuous", help="Any phases, for study; cannot be run.")] = False,
    seed: Annotated[int, typer.Option(min=0, help="For the methods random and sdp.")] = 0,
    force: Force = False,
) -> None:
    """Compute the schedule and each slot's codes."""
    lab = controller.load_lab(lab_file)
    made = controller.plan(lab, channels, method, continuous=continuous, seed=seed)
    if output:
        controller.save_plan(made, output, overwrite=force)
    say_plan(made)
    say(f"Plan: {output}" if output else "Not saved: name a file with -o.")
