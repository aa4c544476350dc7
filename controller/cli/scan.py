"""irsctl scan"""

from typing import Annotated

import typer

import controller
from controller.cli.console import say, say_json
from controller.cli.options import DryRun, Folder, Json, LabFile, Live, Resume, Truth, channels_in
from controller.cli.results import at_the_terminal, say_text_table, say_verdict
from controller.model.errors import InputError

_RANKED = 10


def scan(
    lab_file: LabFile,
    output: Folder,
    patterns: Annotated[
        list[str] | None,
        typer.Option(
            metavar="FILE_OR_NAME",
            help="A codebook (.csv, .txt, .json, .mat, .npy, .h) or a plan; random:COUNT[:SEED]; a pattern in hex; "
            "or all:CODE, stripes[:WIDTH], rows, checkerboard, element:N. May be repeated.",
        ),
    ] = None,
    link: Annotated[
        list[str] | None,
        typer.Option("--link", metavar="LINK", help="A link, by default the lab's first; or all. May be repeated."),
    ] = None,
    steer_deg: Annotated[
        str | None, typer.Option(metavar="RANGE", help="Add a beam steered to each of these azimuths from the normal.")
    ] = None,
    steer_elevation_deg: Annotated[
        str | None, typer.Option(metavar="RANGE", help="The elevations of those beams; by default 0.")
    ] = None,
    steer_distance_m: Annotated[
        str | None, typer.Option(metavar="RANGE", help="Focus those beams at these distances; by default far away.")
    ] = None,
    focus_m: Annotated[
        list[str] | None,
        typer.Option(metavar="X,Y,Z", help="Add a beam focused on this point of the lab's geometry. May be repeated."),
    ] = None,
    frequency_hz: Annotated[str | None, typer.Option(metavar="RANGE", help="By default the lab's carrier.")] = None,
    level_dbm: Annotated[
        str | None, typer.Option(metavar="RANGE", help="The source's levels, within its max_level_dbm.")
    ] = None,
    position: Annotated[
        list[str] | None,
        typer.Option(metavar="AXIS=RANGE", help="Where a positioner goes, such as azimuth_deg=-60:60:5. One an axis."),
    ] = None,
    no_dc: Annotated[bool, typer.Option("--no-dc", help="Leave out a link's DC meter, which is slow.")] = False,
    dry_run: DryRun = False,
    channels: Truth = None,
    resume: Resume = False,
    live: Live = False,
    as_json: Json = False,
) -> None:
    """Measure any patterns at any links, frequencies, levels and positions.

    A RANGE is START:STOP:STEP with STOP included, or a list with commas. The all-zero pattern is always measured too.
    The folder gets results.csv and a report. A scan has at most 2,000,000 rows.

    \b
    Examples:
      irsctl scan lab.toml --patterns codebook.csv -o book
      irsctl scan lab.toml --steer-deg 0,30 --position azimuth_deg=-60:60:2 -o beams
      irsctl scan lab.toml --patterns stripes --frequency-hz 5e9:6e9:10e6 -o band
    """
    from controller.reports.scan import text
    from controller.reports.scan.sections import digest_folder
    from controller.runs.folder import RunFolder

    steers = steer_deg or steer_elevation_deg or steer_distance_m or focus_m
    if not (patterns or steers or frequency_hz or level_dbm or position):
        raise InputError("say what to scan, with --patterns FILE_OR_NAME or --steer-deg START:STOP:STEP")
    lab, truth = controller.load_lab(lab_file), channels_in(channels)
    with at_the_terminal(live) as terminal:
        summary = controller.scan(
            lab,
            patterns or None,
            output,
            links=link,
            steer_deg=steer_deg,
            steer_elevation_deg=steer_elevation_deg,
            steer_distance_m=steer_distance_m,
            focus_m=focus_m,
            frequency_hz=frequency_hz,
            level_dbm=level_dbm,
            position=_positions(position or []),
            dc=not no_dc,
            dry_run=dry_run,
            truth=truth,
            resume=resume,
            **terminal,
        )
    links = digest_folder(RunFolder(output), summary)
    if as_json:
        say_json(summary.as_dict() | {"links": [text.link_json(each) for each in links]})
        return
    for each in links:
        say_text_table(text.ranking_table(each, _RANKED))
        say(f"{text.best_line(each)}\n")
    say_verdict(summary, output)


def _positions(options: list[str]) -> dict[str, str]:
    positions = {}
    for option in options:
        axis, equals, values = (part.strip() for part in option.partition("="))
        if not equals:
            example = f"{axis}=-60:60:5" if axis[:1].isalpha() else f"azimuth_deg={option}"
            raise InputError(f"--position {option}: give an axis and its values, as in --position {example}")
        if axis in positions:
            raise InputError(f"--position names {axis} twice; give its values once, with commas between them")
        positions[axis] = values
    return positions
