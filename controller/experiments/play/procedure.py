"""`play`: operate the network."""

import threading
from collections.abc import Sequence
from pathlib import Path

from controller.experiments.options import JobOptions
from controller.experiments.play.loop import PlayLoop
from controller.experiments.play.options import DEFAULT_PROBE_SHARE, PlayOptions
from controller.experiments.play.plan_file import PlanFile
from controller.experiments.play.recorder import PlayRecorder
from controller.experiments.play.station import station_links
from controller.experiments.run.procedure import truth_for
from controller.formats.multiport import Multiport
from controller.formats.plan import plan_json
from controller.lab.lab import Lab
from controller.model.channels import Channels
from controller.model.plan import Plan
from controller.offline.plan import check_runnable
from controller.runs.records import Listener, Progress
from controller.runs.sitting import run_job
from controller.runs.summary import Summary


def play(
    lab: Lab,
    plan: Plan | str | Path,
    folder: str | Path,
    *,
    seconds: float | None = None,
    blocks: int | None = None,
    stop: threading.Event | None = None,
    level_dbm: float | None = None,
    track: bool = False,
    probe_share: float | None = None,
    links: Sequence[str] | None = None,
    dry_run: bool = False,
    truth: Channels | Multiport | None = None,
    resume: bool = False,
    report: bool = True,
    progress: Progress | None = None,
    listeners: Sequence[Listener] = (),
) -> Summary:
    """Operate the network: repeat a plan's block, by default until Ctrl-C. What was played is the summary's `play`.

    The arguments from `dry_run` on are those of `run`.

    Args:
        lab: From `load_lab`.
        plan: A plan, or a plan file. If the file is replaced, the new plan takes over between two blocks.
        folder: The run folder to write.
        seconds: End with the block in which this time is up.
        blocks: End after so many blocks.
        stop: Once this is set, from any thread, end with the block that is playing.
        level_dbm: The station's level. By default the plan's power, or the source's cap if that is lower.
        track: Probe links between blocks, and plan again when they change.
        probe_share: The most of the time that goes to probes; by default 0.1.
        links: Track only these. By default, all that can be measured with nobody's help.
    """
    if isinstance(plan, Plan):
        file, first, name = None, plan, "the plan"
        check_runnable(lab, plan, name)
    else:
        file = PlanFile(lab, Path(plan))
        first, name = file.first, str(plan)
    if track and probe_share is None:
        probe_share = DEFAULT_PROBE_SHARE
    options = PlayOptions(
        plan=first,
        file=file,
        seconds=seconds,
        blocks=blocks,
        stop=stop or threading.Event(),
        level_dbm=level_dbm,
        probe_share=probe_share,
        links=[links] if isinstance(links, str) else list(dict.fromkeys(links or ())),
    )
    options.check(track)
    every_link = first.problem.channels.links()
    used = {*station_links(first), *((options.links or every_link) if track else ())}
    play_recorder = PlayRecorder(options)
    truth = truth_for(lab, first, name, dry_run, truth)
    job = JobOptions(
        lab, folder, dry_run, truth, resume, report=report, move=_no_move, progress=progress, listeners=listeners
    ).job(
        "play",
        [link for link in every_link if link in used],
        play_recorder.close,
        asks_for_more=lambda finished: finished.play is not None and options.blocks_left(finished.play) > 0,
        inputs={"plan.json": plan_json(first).encode()},
        # A later sitting may track other links, and have any plan for the same ones, since the file can be replaced.
        fingerprints={"number of links": every_link, "plan.json": None},
        keeps_entries=False,
        writes_entries=False,
        uses_meters=track,
    )
    return run_job(job, lambda recorder: PlayLoop(recorder, options, play_recorder).run())


def _no_move(link: str) -> None:
    """Ask nobody to move the antennas: a play visits only the links that need no move."""
