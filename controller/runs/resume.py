"""Taking up a run folder where an earlier sitting left it."""

import logging
from collections.abc import Mapping, Sequence

from controller.model.errors import InputError
from controller.runs.job import Job
from controller.runs.summary import Summary

_log = logging.getLogger(__name__)


def check_resume(job: Job, summary: Summary, fingerprints: Mapping[str, str]) -> bool:
    """Refuse a folder of another job, and reopen the links to redo. Returns whether there is anything left to do."""
    _check_resumable(job, summary, fingerprints)
    if job.redo:
        _reopen(summary, job.links, job.links_now or ())
    for link in sorted(set(job.links_now or ()) - set(summary.pending_links)):
        _log.warning("%s has been measured already; --redo measures it again", link)
    if summary.status != "complete" or job.redo or job.asks_for_more(summary):
        return True
    if summary.validation and summary.validation.tolerance_db != job.lab.settings.bench.tolerance_db:
        _log.warning("%s is finished, so its verdict stands with the earlier tolerance_db", job.folder)
    return False


def _check_resumable(job: Job, summary: Summary, fingerprints: Mapping[str, str]) -> None:
    if summary.command != job.command:
        raise InputError(f"{job.folder} was made by irsctl {summary.command}, so irsctl {job.command} cannot resume it")
    for name, now in fingerprints.items():
        if summary.fingerprints.get(name, now) != now:
            raise InputError(f"{job.folder} cannot be resumed: the {name} is not what it was; choose a new folder")


def _reopen(summary: Summary, links: Sequence[str], again: Sequence[str]) -> None:
    summary.pending_links = [link for link in links if link in again or link in summary.pending_links]
    summary.sounding = [each for each in summary.sounding if each.link not in again]
    lapsed = {text for text, about in summary.warning_links.items() if set(about) & set(again)}
    summary.warnings = [text for text in summary.warnings if text not in lapsed]
    summary.warning_links = {text: about for text, about in summary.warning_links.items() if text not in lapsed}
    summary.attempts |= {link: summary.attempts.get(link, 1) + 1 for link in again}
    summary.passed = summary.validation = None
