"""A plan file that may be replaced while it is played."""

from pathlib import Path

from controller.formats.plan import load_plan
from controller.lab.lab import Lab
from controller.model.errors import InputError
from controller.model.plan import Plan
from controller.offline.plan import check_runnable
from drivers.warning_log import WarningLog

_log = WarningLog(__name__)


class PlanFile:
    """Watches a plan file for a replacement. `first` is the plan that it held at the start."""

    def __init__(self, lab: Lab, path: Path) -> None:
        self._lab, self.path = lab, path
        self._read = self._seen = self._stamp()
        self.first = self._load()

    def replacement(self) -> Plan | None:
        """The new plan, once the file has changed and then stayed the same from one call to the next."""
        before, self._seen = self._seen, self._stamp()
        if self._seen in (None, self._read) or self._seen != before:
            return None
        self._read = self._seen
        try:
            plan = self._load()
            if plan.problem.channels.links() != self.first.problem.channels.links():
                raise InputError(f"{self.path} is now for other sensors or antennas")
        except (InputError, OSError) as error:
            keep_old_plan(error)
            return None
        return plan

    def _load(self) -> Plan:
        plan = load_plan(self.path)
        check_runnable(self._lab, plan, str(self.path))
        return plan

    def _stamp(self) -> tuple[int, int, int] | None:
        try:
            status = self.path.stat()
        except OSError:
            return None
        return status.st_mtime_ns, status.st_size, status.st_ino


def keep_old_plan(cause: Exception) -> None:
    """Warn that a new plan cannot be played, and so the old one plays on."""
    _log.warning("the old plan plays on, since the new one cannot: %s", cause)
