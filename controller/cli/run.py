"""irsctl run"""

from pathlib import Path
from typing import Annotated

import typer

import controller
from controller.cli.console import warn
from controller.cli.options import DryRun, Folder, Json, LabFile, Links, Live, Redo, Resume, Truth, channels_in
from controller.cli.results import at_the_terminal, say_verdict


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
    live: Live = False,
    as_json: Json = False,
) -> None:
    """Check a plan by measurement: set each slot's pattern, measure it, and judge it.

    It exits with 1 if a reading, the timing or a sensor's energy is not as planned. A link such as wet/1 carries
    energy from the station to sensor 1, and wit/1 that sensor's data to the access point.

    \b
    Examples:
      irsctl run lab.toml plan.json -o run --dry-run
      irsctl run lab.toml plan.json -o run --link wet/2 --redo
    """
    lab, truth = controller.load_lab(lab_file), channels_in(channels)
    with at_the_terminal(live) as terminal:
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
        warn("the simulation had the geometry's channel; if the plan was made for another, give that with --channels")
    say_verdict(summary, output, as_json)
