"""What `play` keeps: its part of the summary, and a log that stays small however long it runs."""

import csv
import math
from collections.abc import Mapping
from pathlib import Path

from pydantic import BaseModel, ConfigDict, Field

from controller.formats.io.output import replace_file
from controller.model.errors import InputError

LOG_NAME = "log.csv"
PLAN_NAME = "plan.json"
"""The newest plan that was played. The first one is in the folder's `inputs`."""
MOST_LOG_ROWS = 1000
_FIRST_PERIOD_S = 0.2


class _Record(BaseModel):
    model_config = ConfigDict(defer_build=True)


class PlayedSensor(_Record):
    """One block of the newest plan at the level that was played. It is worked out from the channels, not measured."""

    sensor: int
    needed_j: float
    harvested_j: float
    planned_bit_per_hz: float
    delivered_bit_per_hz: float


class TrackedLink(_Record):
    probes: int = 0
    searches: int = 0
    """How often the link had changed so much that it was fitted afresh."""
    failed_searches: int = 0
    gain_db: float | None = None
    """What the newest fit expects in the link's best slot. None: no slot uses the link."""


class PlayResult(_Record):
    block_s: float
    seconds: float = 0.0
    """From the first block's start, over all sittings."""
    blocks: int = 0
    """Whole blocks that the board confirmed. A fault or Ctrl-C can leave the last few uncounted."""
    torn_blocks: int = 0
    """Cut short by a fault or Ctrl-C, or by firmware that cannot stop at a block's end."""
    plans: int = 1
    """The first, and each that took over."""
    timed_by_host: bool = False
    gated: bool = False
    """The energy station was silent in the WIT slots."""
    marks_blocks: bool = False
    planned_dbm: float
    level_dbm: float | None = None
    """At the station's connector. None: unknown."""
    shortfall_db: float | None = None
    """How far the station was below the plan's power. None: unknown."""
    sensors: list[PlayedSensor] = Field(default_factory=list)
    probe_share: float | None = None
    """The share of the time that probes were allowed. None: nothing was tracked."""
    probe_s: float = 0.0
    """All the time without a block that probes caused."""
    tracked: dict[str, TrackedLink] = Field(default_factory=dict)


class PlayLog:
    """Rows of running totals from the start to now. When it is full, it is thinned evenly to half."""

    def __init__(self, folder: Path, resumed: bool) -> None:
        self._path = folder / LOG_NAME
        self._rows = read_log(folder) if resumed else []
        self._period_s = _FIRST_PERIOD_S

    def add(self, row: Mapping[str, float]) -> None:
        """The last row is the newest. It gives way to the next until a period lies between it and the one before."""
        rows = self._rows
        if len(rows) > 1 and rows[-1]["time_s"] - rows[-2]["time_s"] < self._period_s:
            rows.pop()
        if len(rows) >= MOST_LOG_ROWS:
            self._period_s = 2 * rows[-1]["time_s"] / MOST_LOG_ROWS + _FIRST_PERIOD_S
            by_period = {kept["time_s"] // self._period_s: kept for kept in reversed(rows)}
            rows[:] = reversed(by_period.values())
        rows.append(dict(row))

    def save(self) -> None:
        columns = list(dict.fromkeys(name for row in self._rows for name in row))
        lines = [columns, *([_cell(row.get(name, math.nan)) for name in columns] for row in self._rows)]
        replace_file(self._path, "".join(",".join(line) + "\n" for line in lines))


def read_log(folder: Path) -> list[dict[str, float]]:
    """The rows of a folder's log, with NaN for an empty cell; none if it has no log."""
    path = folder / LOG_NAME
    if not path.exists():
        return []
    with path.open(newline="", encoding="utf-8-sig", errors="replace") as file:
        reader = csv.DictReader(file)
        try:
            rows = [{name: float(text or "nan") for name, text in row.items()} for row in reader]
        except (ValueError, TypeError, csv.Error):
            raise InputError(f"{path}, line {reader.line_num}: not a row of numbers; restore or delete it") from None
    if rows and not all(math.isfinite(row.get("time_s", math.nan)) for row in rows):
        raise InputError(f"{path}: a row has no time_s; restore or delete the file")
    return rows


def _cell(value: float) -> str:
    return f"{round(value, 4):.13g}" if math.isfinite(value) else ""
