"""irsctl export"""

import json
from pathlib import Path
from typing import Annotated

import typer

from controller.cli.console import say
from controller.cli.options import Force, Json


def export(
    source: Annotated[
        Path,
        typer.Argument(
            metavar="SOURCE",
            help="A plan, a channel file, a fitted link, or a run folder.",
            show_default=False,
        ),
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="The file to write. Its ending picks the format.")
    ],
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Write a plan, channels or a scan for MATLAB, a spreadsheet or C.

    .mat is for MATLAB and Octave, .csv for spreadsheets, and .h, which only a plan can be, for your own firmware. A
    sounding's folder gives its channels, that of focus its link, a run's its plan, and a scan's its results.

    \b
    Examples:
      irsctl export plan.json -o plan.mat
      irsctl export plan.json -o plan.h
      irsctl export scan1 -o scan1.mat
    """
    from controller.offline import export as exporting

    kind = exporting.export(source, output, overwrite=force)
    say(json.dumps({"exported": kind, "output": str(output)}) if as_json else f"Wrote the {kind} to {output}")
