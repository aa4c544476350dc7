"""The arguments and exit codes that commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import controller

if TYPE_CHECKING:
    from controller.formats.multiport import Multiport
    from controller.model.channels import Channels

FAILED, BAD_INPUT, DEVICE_FAULT, INTERRUPTED = 1, 2, 3, 130

LabFile = Annotated[Path, typer.Argument(metavar="LAB", help="The lab file.", show_default=False)]
Folder = Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="The run folder to write.")]
Force = Annotated[bool, typer.Option("--force", help="Replace the output if it exists.")]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Swap every device for a simulated one.")]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
Live = Annotated[bool, typer.Option("--live", help="Serve a page on this computer that shows the work as it goes.")]
Truth = Annotated[
    Path | None,
    typer.Option("--channels", metavar="TRUTH", help="The simulated bench's true channel; by default the geometry's."),
]
Resume = Annotated[bool, typer.Option("--resume", help="Continue in a folder that holds an unfinished run.")]
Links = Annotated[
    list[str] | None,
    typer.Option("--link", metavar="LINK", help="Measure only this link now. May be repeated."),
]
Redo = Annotated[bool, typer.Option("--redo", help="Resume, and measure each --link afresh.")]
Strict = Annotated[bool, typer.Option("--strict", help="Exit with 1 if a fit cannot be trusted.")]
CouplingFile = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE_OR_DIR", help="Start from the coupling that an earlier sounding or fit found on this surface."
    ),
]


def channels_in(path: Path | None) -> "Channels | Multiport | None":
    """Load the channel file, if one was given."""
    return None if path is None else controller.load_channels(path)
