"""`run`: hold each slot's pattern and measure its links, play the block, and judge."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from controller.experiments.options import JobOptions
from controller.experiments.run.conclusion import judge_plan
from controller.experiments.run.diagnosis import diagnose
from controller.experiments.run.playback import block_steps, play_block
from controller.experiments.run.verdict import BASELINE, HELD, REFERENCE, LinkVerdict, judge_link
from controller.formats.multiport import Multiport
from controller.formats.plan import load_plan, plan_json
from controller.lab.lab import Lab
from controller.lab.network import network_channels
from controller.lab.patterns import ALL_ZERO
from controller.model.arrays import Codes
from controller.model.channels import Channels
from controller.model.errors import InputError
from controller.model.plan import Plan
from controller.offline.jamming import jamming_warning
from controller.offline.plan import check_runnable
from controller.runs.prediction import pattern_gain, served_slots
from controller.runs.recorder import Recorder
from controller.runs.records import Listener, Progress
from controller.runs.sitting import run_job
from controller.runs.summary import Summary
from drivers.boards.blocks import BlockBoard
from drivers.warning_log import WarningLog

_Hold = tuple[str, Codes | None, int | None]
_log = WarningLog(__name__)


def run(
    lab: Lab,
    plan: Plan | str | Path,
    folder: str | Path,
    *,
    dry_run: bool = False,
    truth: Channels | Multiport | None = None,
    resume: bool = False,
    links: Sequence[str] | None = None,
    redo: bool = False,
    save_iq: bool = False,
    report: bool = True,
    move: Callable[[str], None] | None = None,
    progress: Progress | None = None,
    listeners: Sequence[Listener] = (),
) -> Summary:
    """Validate a plan by measurement, and write the run folder. The verdict is the summary's `passed`.

    Args:
        lab: From `load_lab`.
        plan: A plan, or a plan file.
        folder: The run folder to write.
        dry_run: Swap every device for a simulated one.
        truth: A dry run's true channels; by default those of the lab's geometry.
        resume: Continue in a folder that holds an unfinished run.
        links: Measure only these now.
        redo: Resume, and measure `links` afresh.
        save_iq: Keep an SDR's captures as SigMF recordings.
        report: Write `report.html` at the end.
        move: Is called with a link's name, in place of the prompt, when the antennas must be carried there.
        progress: Is called with the readings done, the readings expected, and a title.
        listeners: Each is called with every record. One that fails is dropped, and the run goes on.
    """
    made, name = (plan, "the plan") if isinstance(plan, Plan) else (load_plan(plan), str(plan))
    check_runnable(lab, made, name)
    truth = truth_for(lab, made, name, dry_run, truth)
    inputs = {"plan.json": plan_json(made).encode()}
    options = JobOptions(
        lab, folder, dry_run, truth, resume, report=report, move=move, progress=progress, listeners=listeners
    )
    job = options.job("run", plan_links(made), links_now=links, redo=redo, inputs=inputs)
    return run_job(job, lambda recorder: validate(recorder, made, save_iq))


def truth_for(lab: Lab, plan: Plan, name: str, dry_run: bool, truth: Channels | Multiport | None) -> Channels | None:
    """A dry run's true channels, which must have the plan's links. `name` is what to call the plan."""
    sensors = plan.problem.channels.sensors
    if dry_run or truth is not None:
        truth = network_channels(lab, truth, sensors)
    if truth is not None and truth.sensors != sensors:
        raise InputError(f"{name} is for {sensors} sensors, but the true channels are for {truth.sensors}")
    if truth is not None and truth.links() != plan.problem.channels.links():
        raise InputError(f"{name} is for other numbers of antennas than the true channels; give those with --channels")
    if truth is not None and (overruled := truth.overruled()):
        _log.warning(
            "the simulation follows the model of %s, which the meter contradicted, so it will not give the gains that "
            "were measured. Give the sounding's own true channels with --channels, or use the bench.",
            ", ".join(overruled),
        )
    return truth


def plan_links(plan: Plan) -> list[str]:
    """The links that some slot of the plan uses."""
    return [link for link in plan.problem.channels.links() if served_slots(plan, link)]


def validate(recorder: Recorder, plan: Plan, save_iq: bool = False) -> None:
    """Measure the links that are still to do, and judge all that are done."""
    bench, summary, settings = recorder.bench, recorder.summary, recorder.job.lab.settings.bench
    links, to_do = plan_links(plan), recorder.links_to_do()
    plays = max(1, int(settings.max_play_s / plan.problem.network.block_s)) if settings.max_play_s else 0
    total = sum(len(_holds(recorder, plan, link, calibrated=True)) for link in to_do)
    done = 0
    judged: dict[str, LinkVerdict] = {}
    if summary.validation and (earlier_db := summary.validation.tolerance_db) != settings.tolerance_db:
        _log.warning("tolerance_db was %g, and every link is now judged by %g", earlier_db, settings.tolerance_db)

    def judge(link: str) -> None:
        entries, play = recorder.entries["run", link], recorder.folder.read_playback(link)
        # A link of an earlier sitting may have no route now. Version 1 kept no conditions, and had only RF meters.
        measured = summary.conditions.get(link)
        is_dc_only, coupler_db = (measured.meter is None, measured.coupler_db) if measured else (False, 0.0)
        judged[link] = judge_link(plan, link, entries, play, settings.tolerance_db, is_dc_only, coupler_db)

    for link in to_do:
        if bench.routes[link].meter is None and plan.problem.network.harvester is None:
            cause = f"is needed, since {link} has only a DC meter; irsctl scan --level-dbm measures the curve"
            raise recorder.job.lab.error(("network", "harvester"), cause)
    for link in links:
        if link not in summary.pending_links:
            judge(link)
    for link in to_do:
        recorder.visit("run", link)
        if link == to_do[0]:  # Not sooner: asking for the board would settle on a link with no prompt to move there.
            _warn_of_jamming(recorder, plan)
        table = block_steps(bench, plan) if plays else None
        for count in _measure_held(recorder, plan, link):
            recorder.progress(min(done + count, total), total, f"measuring {link}")
        done += len(_holds(recorder, plan, link, calibrated=True))
        due = links.index(link) < (plays if bench.capturing_meter else 1)
        if table and due:
            play_block(recorder, plan, table, save_iq)
        judge(link)
        summary.validation = judge_plan(plan, judged, settings.tolerance_db, whole=False)
        recorder.finish_link(link)
    in_order = {link: judged[link] for link in links if link in judged}
    summary.validation = judge_plan(plan, in_order, settings.tolerance_db, whole=not summary.pending_links)
    if summary.validation.failures:
        entries = {link: recorder.entries["run", link] for link in in_order}
        summary.validation.causes = diagnose(plan, entries, summary.validation)
        summary.passed = False
    else:
        summary.passed = None if summary.pending_links else True


def _warn_of_jamming(recorder: Recorder, plan: Plan) -> None:
    board = recorder.bench.board
    can_gate = isinstance(board, BlockBoard) and board.gates_rf
    if text := jamming_warning(recorder.job.lab, plan, board_can_gate=can_gate):
        _log.warning("%s", text)


def _measure_held(recorder: Recorder, plan: Plan, link: str) -> Iterator[int]:
    """Take those of the link's held readings that are still missing, and yield how many there are."""
    bench = recorder.bench
    holds = _holds(recorder, plan, link, bench.calibrated)
    done = sum(entry.role in (HELD, BASELINE, REFERENCE, ALL_ZERO) for entry in recorder.entries["run", link])
    while done < len(holds):
        role, codes, slot = holds[done]
        if role == BASELINE:
            baseline = np.array([each for kind, each, _ in holds[done:] if kind == BASELINE])
            yield from (done + count for count in recorder.read(baseline, [BASELINE] * len(baseline)))
            done += len(baseline)
        else:
            recorder.hold(role, codes, slot, dc=role == HELD and bench.route.dc_meter is not None)
            done += 1
            yield done


def _holds(recorder: Recorder, plan: Plan, link: str, calibrated: bool) -> list[_Hold]:
    """A link's held readings, in order. They are the same on every call, so that a resumed run can carry on."""
    settings = recorder.job.lab.settings.bench
    slots: list[_Hold] = [(HELD, plan.slots[index].codes, index + 1) for index in served_slots(plan, link)]
    baseline = plan.problem.surface.random_codes(settings.baseline_patterns, np.random.default_rng(0))
    if not calibrated:
        slots.append((REFERENCE, _reference_pattern(plan, link, baseline), None))
    all_zero: _Hold = (ALL_ZERO, np.zeros(plan.problem.surface.elements, np.uint8), None)
    return [*slots * settings.repeats, *((BASELINE, codes, None) for codes in baseline), all_zero]


def _reference_pattern(plan: Plan, link: str, baseline: Codes) -> Codes:
    """The pattern that sets an uncalibrated link's scale: the baseline's strongest, unless its model is overruled."""
    channels = plan.problem.channels
    if link in channels.overruled():
        return channels.measured[link].codes
    return max(baseline, key=lambda codes: pattern_gain(plan, link, codes))
