"""What is to be measured at the bench, and how the user asked for it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from controller.bench.opening import check_dry_run
from controller.lab.lab import Lab
from controller.lab.network import check_link
from controller.model.channels import Channels
from controller.model.errors import InputError
from controller.runs.records import Listener
from controller.runs.summary import Summary


@dataclass(frozen=True, eq=False, kw_only=True)
class Job:
    """One command's work in one run folder."""

    command: str
    lab: Lab
    folder: Path
    links: Sequence[str]
    """Every link of the job, measured or not."""
    links_now: Sequence[str] | None = None
    """Those to be measured in this sitting. None: all that are left."""
    dry_run: bool = False
    truth: Channels | None = None
    resume: bool = False
    redo: bool = False
    """`links_now` are measured afresh, finished or not."""
    asks_for_more: Callable[[Summary], bool] = lambda finished: False
    """Whether a folder that was finished is to be resumed all the same."""
    inputs: Mapping[str, bytes] = field(default_factory=dict)
    """Files to keep beside the lab file. Like the surface, they must be the same when the job is resumed."""
    fingerprints: Mapping[str, object] = field(default_factory=dict)
    """Whatever else must be the same when the job is resumed, by the words for it. Its `repr` is digested."""
    columns: Sequence[str] = ()
    """The journal's further columns, which `Entry.more` fills."""
    keeps_entries: bool = True
    """False: readings are only written, so that memory does not grow with their number."""
    writes_entries: bool = True
    """False: readings only go to the listeners, so that the folder does not grow either."""
    uses_meters: bool = True
    """False: only the board, the source and the switch are opened, and the lab needs no meter."""
    move: Callable[[str], None] | None = None
    listeners: Sequence[Listener] = ()

    def check(self) -> None:
        check_dry_run(self.dry_run, self.truth)
        if not self.dry_run and self.lab.settings.board is None:
            raise self.lab.error(("board",), "is missing, so this lab runs only with --dry-run")
        if self.redo and not self.links_now:
            raise InputError("--redo needs --link, to say which link to measure again")
        for link in self.links_now or ():
            check_link(link, self.links)
