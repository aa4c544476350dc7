"""What is to be measured at the bench, and how the user asked for it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from controller.lab.lab import Lab
from controller.model.channels import Channels
from controller.model.errors import InputError
from controller.runs.progress import Progress


@dataclass(frozen=True, eq=False)
class Job:
    command: Literal["run", "sound", "demo"]
    lab: Lab
    folder: Path
    links: Sequence[str]
    """All that the job has."""
    only: Sequence[str] | None = None
    """Those to be measured in this sitting."""
    dry_run: bool = False
    truth: Channels | None = None
    resume: bool = False
    inputs: Mapping[str, bytes] = field(default_factory=dict)
    """Files to keep beside the lab file. Like the surface, they must be the same when the job is resumed."""
    move: Callable[[str], None] | None = None
    progress: Progress | None = None
    report: bool = True
    redo: bool = False
    """The links in `only` are measured afresh, finished or not."""

    def check(self) -> None:
        if self.truth is not None and not self.dry_run:
            raise InputError("--channels gives a simulated bench its true channel, so it needs --dry-run")
        if not self.dry_run and self.lab.settings.board is None:
            raise self.lab.error(("board",), "is missing, so this lab runs only with --dry-run")
        if self.redo and not self.only:
            raise InputError("--redo needs --link, to say which link to measure again")
        for link in self.only or ():
            if link not in self.links:
                raise InputError(f"there is no link {link!r} to measure; there are: {', '.join(self.links)}")
