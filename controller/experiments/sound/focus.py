"""`focus`: sound one link, leave its best pattern on the board, and measure what that gains."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from controller.experiments.manual import set_pattern
from controller.experiments.options import JobOptions
from controller.experiments.sound.procedure import Sounder, prepare
from controller.experiments.sound.result import keep_link
from controller.formats.multiport import Multiport
from controller.lab.lab import Lab
from controller.lab.network import channels_for, check_link
from controller.lab.network import links as links_of
from controller.lab.patterns import ALL_ZERO
from controller.model.channels import Channels
from controller.model.link import SurfaceCoupling
from controller.model.units import to_db
from controller.runs.folder import RunFolder, load_summary
from controller.runs.recorder import Recorder
from controller.runs.records import Listener, Progress, Showing
from controller.runs.sitting import run_job
from controller.runs.summary import Summary
from drivers.warning_log import WarningLog

_BEST = "focused"
_log = WarningLog(__name__)


def focus(
    lab: Lab,
    folder: str | Path,
    link: str | None = None,
    *,
    dry_run: bool = False,
    truth: Channels | Multiport | None = None,
    resume: bool = False,
    coupling: str | Path | None = None,
    report: bool = True,
    move: Callable[[str], None] | None = None,
    progress: Progress | None = None,
    listeners: Sequence[Listener] = (),
) -> Summary:
    """Find the strongest pattern of one link, by default the lab's first, and leave it on the board with RF off.

    The summary's one `sounding` has `best_pattern` and `gain_over_all_zero_db`. Other arguments are as for `sound`.
    """
    given = prepare(lab, coupling)
    if dry_run or truth is not None:
        truth = channels_for(lab, truth)
    names = links_of(lab, truth)
    if link is not None:
        check_link(link, names)
    options = JobOptions(
        lab, folder, dry_run, truth, resume, report=report, move=move, progress=progress, listeners=listeners
    )
    job = options.job("focus", [link or names[0]], keeps_entries=False)
    was_finished = resume and RunFolder(job.folder).summary_path.exists() and load_summary(folder).status == "complete"
    summary = run_job(job, partial(_focus, coupling=given))
    if was_finished:
        _log.warning("%s is finished, so its pattern is set again with no new readings", folder)
        set_pattern(lab, summary.sounding[0].best_pattern, dry_run=dry_run)
    return summary


def _focus(recorder: Recorder, coupling: SurfaceCoupling | None) -> None:
    (link,), lab = recorder.job.links, recorder.job.lab
    sounder = Sounder(recorder, [link], coupling)
    result, readings = sounder.sound(link), sounder.readings
    best = result.fit.kept_codes
    candidates = {_BEST: best, ALL_ZERO: np.zeros_like(best)}
    for turn in range(lab.settings.bench.repeats):  # by turns, so that drift favours none
        for role, codes in candidates.items():
            if len(readings.gains(role)) <= turn:
                recorder.hold(role, codes)
    gains = {role: float(np.median(readings.gains(role))) for role in candidates}
    if gains[ALL_ZERO] > gains[_BEST] and best.any():
        _log.warning("the all-zero pattern measured stronger than the best that was found, and is left in its place")
        best, gains[_BEST] = candidates[ALL_ZERO], gains[ALL_ZERO]
        result = replace(result, fit=replace(result.fit, measured_codes=best, measured_power=gains[_BEST]))

    sounded = keep_link(recorder, link, result, None)
    sounded.gain_over_all_zero_db = max(float(to_db(gains[_BEST]) - to_db(gains[ALL_ZERO])), 0.0)
    if sounder.is_too_weak(gains[ALL_ZERO]):
        _log.warning("the all-zero pattern is too weak for the meter, so the true gain over it may be greater")
    recorder.bench.leave(best)
    recorder.emit(Showing(best))
    recorder.finish_link(link)
