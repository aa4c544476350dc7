"""`run`: hold each slot's pattern and measure its links, play the block, and judge."""

import logging
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from controller.estimation.verdict import pattern_gain, served_slots
from controller.experiments.run.playback import block_steps, play_block
from controller.experiments.run.verdict import BASELINE, HELD, REFERENCE, LinkVerdict, conclude, judge_link
from controller.formats.plan import load_plan, plan_json
from controller.lab.lab import Lab
from controller.model.arrays import Codes
from controller.model.channels import Channels, link_names
from controller.model.errors import InputError
from controller.model.plan import Plan
from controller.offline.plan import check_runnable
from controller.runs.job import Job
from controller.runs.progress import Progress
from controller.runs.recorder import Session, run_job
from controller.runs.summary import Summary

_Hold = tuple[str, Codes | None, int | None]
_log = logging.getLogger(__name__)


def run(
    lab: Lab,
    plan: Plan | str | Path,
    folder: str | Path,
    *,
    dry_run: bool = False,
    truth: Channels | None = None,
    resume: bool = False,
    links: Sequence[str] | None = None,
    redo: bool = False,
    save_iq: bool = False,
    report: bool = True,
    move: Callable[[str], None] | None = None,
    progress: Progress | None = None,
) -> Summary:
    """Validate a plan, or a plan file, by measurement, and write the run folder. The verdict is the summary's `passed`.

    A dry run's true channel is `truth`, else that of the lab's geometry. `resume` continues in the same folder.
    `links` limits this call to some links, and `redo` measures those afresh. `move(link)` replaces the prompt to move
    the antenna.
    """
    made, name = (plan, "the plan") if isinstance(plan, Plan) else (load_plan(plan), str(plan))
    check_runnable(lab, made, name)
    sensors = made.problem.channels.sensors
    if dry_run and truth is None:
        truth = lab.draw_channels(sensors)
    if truth is not None and truth.sensors != sensors:
        raise InputError(f"{name} is for {sensors} sensors, but the true channels are for {truth.sensors}")
    inputs = {"plan.json": plan_json(made).encode()}
    job = Job(
        "run", lab, Path(folder), plan_links(made), links, dry_run, truth, resume, inputs, move, progress, report, redo
    )
    return run_job(job, lambda session: validate(session, made, save_iq))


def plan_links(plan: Plan) -> list[str]:
    return [link for link in link_names(plan.problem.channels.sensors) if served_slots(plan, link)]


def validate(session: Session, plan: Plan, save_iq: bool = False) -> None:
    """Measure the links that are still to do, and judge all that are done."""
    bench, summary, settings = session.bench, session.summary, session.job.lab.settings.bench
    links, to_do = plan_links(plan), session.links_to_do()
    plays = max(1, int(settings.max_play_s / plan.problem.network.block_s)) if settings.max_play_s else 0
    total = sum(len(_holds(session, plan, link, calibrated=True)) for link in to_do)
    done = 0
    judged: dict[str, LinkVerdict] = {}
    if summary.validation and (earlier_db := summary.validation.tolerance_db) != settings.tolerance_db:
        _log.warning("tolerance_db was %g, and every link is now judged by %g", earlier_db, settings.tolerance_db)

    def judge(link: str) -> None:
        entries, play = session.entries["run", link], session.folder.read_play(link)
        judged[link] = judge_link(plan, link, entries, play, settings.tolerance_db)

    for link in links:
        if link not in summary.pending_links:
            judge(link)
    for link in to_do:
        session.visit("run", link)
        table = block_steps(bench, plan) if plays else None
        holds = _holds(session, plan, link, calibrated=bench.unit == "dBm" and bench.source_dbm is not None)
        taken = sum(entry.role in (HELD, BASELINE, REFERENCE) for entry in session.entries["run", link])
        for count, hold in enumerate(holds):
            if count >= taken:
                session.hold(*hold)
            done += hold[0] != REFERENCE
            session.progress(done, total, f"measuring {link}")
        due = links.index(link) < (plays if bench.capturing_meter else 1)
        if table and due:
            play_block(session, plan, table, save_iq)
        judge(link)
        summary.validation = conclude(plan, judged, settings.tolerance_db, whole=False)
        session.finish_link(link)
    in_order = {link: judged[link] for link in links if link in judged}
    summary.validation = conclude(plan, in_order, settings.tolerance_db, whole=not summary.pending_links)
    failed = bool(summary.validation.failures)
    summary.passed = None if summary.pending_links and not failed else not failed


def _holds(session: Session, plan: Plan, link: str, calibrated: bool) -> list[_Hold]:
    """The same on every call, so that a resumed run carries on where it stopped."""
    settings = session.job.lab.settings.bench
    slots: list[_Hold] = [(HELD, plan.slots[index].codes, index + 1) for index in served_slots(plan, link)]
    baseline = plan.problem.surface.random_codes(settings.baseline_patterns, np.random.default_rng(0))
    if not calibrated:
        slots.append((REFERENCE, max(baseline, key=lambda codes: pattern_gain(plan, link, codes)), None))
    return [*slots * settings.repeats, *((BASELINE, codes, None) for codes in baseline)]
