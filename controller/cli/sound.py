"""irsctl sound and irsctl focus"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import controller
from controller.cli.console import say
from controller.cli.options import (
    FAILED,
    CouplingFile,
    DryRun,
    Folder,
    Json,
    LabFile,
    Links,
    Live,
    Redo,
    Resume,
    Strict,
    Truth,
    channels_in,
)
from controller.cli.results import at_the_terminal, say_sounding, say_verdict

if TYPE_CHECKING:
    from controller.runs.summary import Summary


def sound(
    lab_file: LabFile,
    output: Folder,
    dry_run: DryRun = False,
    channels: Truth = None,
    resume: Resume = False,
    link: Links = None,
    redo: Redo = False,
    coupling: CouplingFile = None,
    strict: Strict = False,
    live: Live = False,
    as_json: Json = False,
) -> None:
    """Measure a model of each link, and write channels.npz.

    Each link is read under designed patterns until a model predicts it. If the elements turn out to couple to each
    other, that is fitted too; if no model fits, the meter guides a climb. Both take more readings, unless the lab file
    sets sounding_budget.

    The links are those that the lab file names, such as [links.bob]. With sensors, wet/K runs from the energy station
    to sensor K, and wit/K from there to the access point; a third number names an antenna.

    \b
    Examples:
      irsctl sound lab.toml --dry-run -o sounding
      irsctl sound lab.toml --link bob --resume -o sounding
      irsctl sound lab.toml --coupling sounding --strict -o next-day
    """
    lab, truth = controller.load_lab(lab_file), channels_in(channels)
    with at_the_terminal(live) as terminal:
        summary = controller.sound(
            lab,
            output,
            dry_run=dry_run,
            truth=truth,
            resume=resume,
            links=link or None,
            redo=redo,
            coupling=coupling,
            **terminal,
        )
    if not as_json:
        say_sounding(summary)
        _say_if_only_uplinks_are_left(summary)
    _say_verdict(summary, output, as_json, strict)


def focus(
    lab_file: LabFile,
    output: Folder,
    link: Annotated[
        str | None, typer.Option("--link", metavar="LINK", help="Which of the lab's links; by default the first.")
    ] = None,
    dry_run: DryRun = False,
    channels: Truth = None,
    resume: Resume = False,
    coupling: CouplingFile = None,
    strict: Strict = False,
    live: Live = False,
    as_json: Json = False,
) -> None:
    """Find the best pattern for one transmitter and one receiver, and leave it on the board.

    It sounds that one link, and measures the pattern's gain over all-zero, under which the surface is a plain
    reflector. The source is off afterwards.

    \b
    Example:
      irsctl focus lab.toml -o focused
    """
    from controller.experiments.sound.focus import focus as focus_link

    lab, truth = controller.load_lab(lab_file), channels_in(channels)
    with at_the_terminal(live) as terminal:
        summary = focus_link(
            lab, output, link, dry_run=dry_run, truth=truth, resume=resume, coupling=coupling, **terminal
        )
    if not as_json:
        say_sounding(summary)
        say(f"Left on the board: {summary.sounding[0].best_pattern}")
        say(f"Its gain over all-zero, as measured: {summary.sounding[0].gain_over_all_zero_db:+.2f} dB")
    _say_verdict(summary, output, as_json, strict)


def _say_if_only_uplinks_are_left(summary: "Summary") -> None:
    """Tell a lab that has measured its receivers how to do without uplinks."""
    from controller.model.link_id import parse_link

    done = {parse_link(each.link).kind for each in summary.sounding}
    if "wit" not in done and {parse_link(link).kind for link in summary.pending_links} == {"wit"}:
        say(
            "Only a plan needs the uplinks, and irsctl export writes the links so far. If your receivers are not "
            "sensors, give each a name in the lab file, as in [links.bob], and leave out the sensors."
        )


def _say_verdict(summary: "Summary", folder: Path, as_json: bool, strict: bool) -> None:
    say_verdict(summary, folder, as_json)
    if strict and not all(link.trusted for link in summary.sounding):
        raise typer.Exit(FAILED)
