"""What the user asked `play` to do, and whether that makes sense."""

import math
import numbers
import threading
from dataclasses import dataclass

from controller.experiments.play.plan_file import PlanFile
from controller.model.errors import InputError
from controller.model.plan import Plan
from controller.runs.summary import PlayResult

DEFAULT_PROBE_SHARE = 0.1
_MAX_PROBE_SHARE = 0.9
_MAX_SECONDS = 1e9
_MAX_BLOCKS = 1e15
_ROUNDING_BLOCKS = 1e-3


@dataclass(frozen=True, eq=False, kw_only=True)
class PlayOptions:
    """The arguments of `play`. `probe_share` is None unless links are tracked."""

    plan: Plan
    file: PlanFile | None
    seconds: float | None
    blocks: int | None
    stop: threading.Event
    level_dbm: float | None
    probe_share: float | None
    links: list[str]

    def blocks_left(self, played: PlayResult) -> float:
        """How many blocks are still to be played: a whole number, or infinity."""
        if self.stop.is_set():
            return 0
        if self.seconds is not None:
            left = math.ceil((self.seconds - played.seconds) / played.block_s - _ROUNDING_BLOCKS)
            return left if played.blocks else max(1, left)
        return math.inf if self.blocks is None else self.blocks - played.blocks

    def check(self, track: bool) -> None:
        """Raise `InputError` for options that are out of range or do not go together."""
        if self.seconds is not None and self.blocks is not None:
            raise InputError("give --seconds or --blocks, not both")
        if self.seconds is not None and not _is_within(self.seconds, _MAX_SECONDS):
            raise InputError(
                f"--seconds must be above 0 and at most {_MAX_SECONDS:g}, not {self.seconds}; "
                "leave it out to play until Ctrl-C"
            )
        if self.blocks is not None and not (_is_within(self.blocks, _MAX_BLOCKS) and self.blocks == int(self.blocks)):
            raise InputError(f"--blocks must be a whole number from 1 to {_MAX_BLOCKS:g}, not {self.blocks}")
        if self.level_dbm is not None and not (isinstance(self.level_dbm, numbers.Real) and abs(self.level_dbm) < 200):
            raise InputError(f"--level-dbm must be a level in dBm, not {self.level_dbm}")
        if not track and (self.probe_share is not None or self.links):
            raise InputError(f"{'--link' if self.links else '--probe-share'} is for tracking, so it needs --track")
        if track and not _is_within(self.probe_share, _MAX_PROBE_SHARE):
            raise InputError(
                f"--probe-share must be above 0 and at most {_MAX_PROBE_SHARE}, not {self.probe_share}; 10 % is 0.1"
            )
        known = self.plan.problem.channels.links()
        if unknown := [link for link in self.links if link not in known]:
            raise InputError(f"there is no link {unknown[0]!r} to track; there are: {', '.join(known)}")


def _is_within(value: object, most: float) -> bool:
    return isinstance(value, numbers.Real) and 0 < float(value) <= most
