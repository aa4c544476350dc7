"""The options that every job at the bench takes, and the `Job` that they make."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any

from controller.experiments.listeners import job_listeners
from controller.lab.lab import Lab
from controller.model.channels import Channels
from controller.runs.job import Job
from controller.runs.records import Listener, Progress


@dataclass(frozen=True, eq=False)
class JobOptions:
    """The arguments that `sound`, `focus`, `scan`, `run` and `play` share. `run` describes them for users."""

    lab: Lab
    folder: str | Path
    dry_run: bool = False
    truth: Channels | None = None
    resume: bool = False
    _: KW_ONLY
    report: bool = True
    move: Callable[[str], None] | None = None
    progress: Progress | None = None
    listeners: Sequence[Listener] = ()

    def job(self, command: str, links: Sequence[str], *own_listeners: Listener, **details: Any) -> Job:
        """The job of one command, with `details` as its further fields. Its own listeners hear before the user's."""
        return Job(
            command=command,
            lab=self.lab,
            folder=Path(self.folder),
            links=links,
            dry_run=self.dry_run,
            truth=self.truth,
            resume=self.resume,
            move=self.move,
            listeners=[*own_listeners, *job_listeners(self.progress, self.report, self.listeners)],
            **details,
        )
