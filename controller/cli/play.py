"""irsctl play"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import controller
from controller.cli.console import say
from controller.cli.options import DryRun, Folder, Json, LabFile, Live, Resume, Truth, channels_in
from controller.cli.results import at_the_terminal, say_text_table

if TYPE_CHECKING:
    from controller.runs.summary import Summary


def play(
    lab_file: LabFile,
    plan_file: Annotated[Path, typer.Argument(metavar="PLAN", help="The plan.", show_default=False)],
    output: Folder,
    seconds: Annotated[
        float | None, typer.Option(metavar="S", help="End with the block in which this time is up.")
    ] = None,
    blocks: Annotated[int | None, typer.Option(metavar="N", help="End after so many blocks.")] = None,
    level_dbm: Annotated[
        float | None,
        typer.Option(
            metavar="DBM", help="The station's level. By default the plan's power, or max_level_dbm if that is lower."
        ),
    ] = None,
    track: Annotated[
        bool, typer.Option("--track", help="Measure links between blocks, and plan again when they change.")
    ] = False,
    probe_share: Annotated[
        float | None,
        typer.Option(
            metavar="SHARE",
            help="The most of the time that --track spends on measuring, in the long run.  [default: 0.1]",
        ),
    ] = None,
    link: Annotated[
        list[str] | None,
        typer.Option(
            "--link",
            metavar="LINK",
            help="Track only this link, such as wet/2. By default, all that need nobody to move an antenna. "
            "May be repeated.",
        ),
    ] = None,
    dry_run: DryRun = False,
    channels: Truth = None,
    resume: Resume = False,
    live: Live = False,
    as_json: Json = False,
) -> None:
    """Operate the network: repeat a plan's block, and follow channels that move.

    With neither --seconds nor --blocks it plays until Ctrl-C. If the PLAN file is replaced meanwhile, the new plan
    takes over between two blocks. The energy station is silent while sensors send if the bridge's RF-enable pin is
    cabled to it, and [board] says rf_line = true. The folder gets log.csv, the newest plan and a report.

    \b
    Examples:
      irsctl play lab.toml plan.json --seconds 10 --dry-run -o rehearsal
      irsctl play lab.toml plan.json --track --live -o monday
    """
    from controller.runs.records import Ended

    lab, truth = controller.load_lab(lab_file), channels_in(channels)
    summaries: list[Summary] = []

    def keep_summary(record: object) -> None:
        if isinstance(record, Ended):
            summaries.append(record.summary)

    try:
        with at_the_terminal(live) as terminal:
            controller.play(
                lab,
                plan_file,
                output,
                seconds=seconds,
                blocks=blocks,
                level_dbm=level_dbm,
                track=track,
                probe_share=probe_share,
                links=link,
                dry_run=dry_run,
                truth=truth,
                resume=resume,
                progress=terminal["progress"],
                listeners=[*terminal["listeners"], keep_summary],
            )
    finally:  # Ctrl-C is a usual way to end, and what was played before a fault counts too
        if summaries and summaries[0].play:
            _say_result(summaries[0], output, as_json)


def _say_result(summary: "Summary", folder: Path, as_json: bool) -> None:
    from controller.reports.tables import probe_lines, sensor_table, tracked_table

    played = summary.play
    if as_json or played is None:
        say(summary.to_json().rstrip())
        return
    if played.sensors:
        say("Predicted for one block at the level that was played; no energy and no data were measured:")
        say_text_table(sensor_table(played))
        for assumption in played.assumptions:
            say(f"Assumed: {assumption}")
    if lines := probe_lines(played):
        say_text_table(tracked_table(played))
        say("\n".join(lines))
    if played.unconfirmed_blocks:
        say(f"Blocks in doubt, between a good check of the bench and a fault: {played.unconfirmed_blocks}.")
    say(f"Plans played: {played.plans}. Faults overcome: {summary.retries}. Blocks cut short: {played.torn_blocks}.")
    blocks = f"{played.blocks} block" if played.blocks == 1 else f"{played.blocks} blocks"
    where = " on a simulated bench" if summary.simulated else ""
    say(f"Played {blocks} in {played.seconds:.1f} s{where}. Report: {folder / 'report.html'}")
