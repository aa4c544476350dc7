"""Taking up a run folder where an earlier sitting left it."""

import logging
import re
from collections.abc import Mapping, Sequence

from controller.bench.bench import Bench
from controller.bench.routes import instruments_needed
from controller.model.errors import InputError
from controller.runs.job import Job
from controller.runs.summary import Summary

_log = logging.getLogger(__name__)


def take_up(job: Job, summary: Summary, fingerprints: Mapping[str, str]) -> bool:
    """Refuse a folder of another job, and reopen the links to redo. Returns whether there is anything left to do."""
    _check_resumable(job, summary, fingerprints)
    if job.redo:
        _reopen(summary, job.links, job.only or ())
    for link in sorted(set(job.only or ()) - set(summary.pending_links)):
        _log.warning("%s has been measured already; --redo measures it again", link)
    if summary.status != "complete" or job.redo:
        return True
    if summary.validation and summary.validation.tolerance_db != job.lab.settings.bench.tolerance_db:
        _log.warning("%s is finished, so its verdict stands with the earlier tolerance_db", job.folder)
    return False


def take_over(bench: Bench, links: Sequence[str], alarms: Sequence[str]) -> None:
    """Answer for what an earlier sitting left unsafe, and say so of what this one does not use."""
    names = instruments_needed(bench.lab, links)
    bench.rig.take_over(names)
    for alarm in alarms:
        if "[instruments." in alarm and not any(f"[instruments.{name}]" in alarm for name in names):
            _log.warning("from an earlier sitting: %s", alarm)


def _check_resumable(job: Job, summary: Summary, fingerprints: Mapping[str, str]) -> None:
    if summary.command != job.command:
        raise InputError(f"{job.folder} was made by irsctl {summary.command}, so irsctl {job.command} cannot resume it")
    for name, now in fingerprints.items():
        if summary.fingerprints.get(name, now) != now:
            raise InputError(f"{job.folder} cannot be resumed: the {name} is not what it was; choose a new folder")


def _reopen(summary: Summary, links: Sequence[str], again: Sequence[str]) -> None:
    summary.pending_links = [link for link in links if link in again or link in summary.pending_links]
    summary.sounding = [each for each in summary.sounding if each.link not in again]
    summary.warnings = [text for text in summary.warnings if not set(re.findall(r"w[ei]t/\d+", text)) & set(again)]
    summary.attempts |= {link: summary.attempts.get(link, 1) + 1 for link in again}
    summary.passed = summary.validation = None
