"""Taking up a run folder where an earlier sitting left it."""

import tomllib
from collections.abc import Mapping, Sequence
from typing import Any

from controller.bench.positioning import axes_of
from controller.model.errors import InputError
from controller.runs.fingerprints import OWN_BOARD
from controller.runs.job import Job
from controller.runs.summary import Summary
from drivers.own_class import ClassFile
from drivers.warning_log import WarningLog

_log = WarningLog(__name__)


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
        if job.command == "script":
            raise InputError(f"{job.folder} was made by irsctl {summary.command}; give a script a folder of its own")
        raise InputError(f"{job.folder} was made by irsctl {summary.command}, so irsctl {job.command} cannot resume it")
    for name, now in fingerprints.items():
        if summary.fingerprints.get(name, now) != now:
            raise InputError(f"{job.folder} cannot be resumed: the {name} is not what it was; choose a new folder")
    if OWN_BOARD not in summary.fingerprints:
        _check_options_as_first_used(job)


def _check_options_as_first_used(job: Job) -> None:
    """Refuse changed options of a lab's own classes, by the lab file that a folder of version 1 or 2 keeps."""
    try:
        first = tomllib.loads((job.folder / "inputs" / "lab.toml").read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return
    settings, axes = job.lab.settings, axes_of(job.lab)
    tables: dict[str, tuple[Any, Any]] = {"board": (settings.board, first.get("board"))}
    for name in {axes[column] for column in job.columns if column in axes}:
        tables[f"positioners.{name}"] = settings.positioners[name], first.get("positioners", {}).get(name)
    for place, (now, then) in tables.items():
        if now and then and isinstance(now.driver, ClassFile) and now.options != then.get("options", {}):
            raise InputError(
                f"{job.folder} cannot be resumed: [{place}.options] is not what it was; choose a new folder"
            )


def _reopen(summary: Summary, links: Sequence[str], again: Sequence[str]) -> None:
    summary.pending_links = [link for link in links if link in again or link in summary.pending_links]
    summary.sounding = [each for each in summary.sounding if each.link not in again]
    lapsed = {text for text, about in summary.warning_links.items() if set(about) & set(again)}
    summary.warnings = [text for text in summary.warnings if text not in lapsed]
    summary.warning_links = {text: about for text, about in summary.warning_links.items() if text not in lapsed}
    summary.attempts |= {link: summary.attempts.get(link, 1) + 1 for link in again}
    summary.passed = summary.validation = None
