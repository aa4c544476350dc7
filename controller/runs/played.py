"""The files of `play`: the newest plan, and a log that stays small however long it runs."""

import math
from collections.abc import Mapping
from pathlib import Path

from controller.formats.io.output import replace_file
from controller.model.errors import InputError
from controller.runs.csv_rows import number_in, spoilt_row, stream_rows

LOG_NAME = "log.csv"
PLAN_NAME = "plan.json"
"""The newest plan that was played. The first one is in the folder's `inputs`."""
MAX_LOG_ROWS = 1000
_FIRST_PERIOD_S = 0.2
_REMEDY = "restore or delete the file"


class PlayLog:
    """Rows of running totals from the start to now. When it is full, it is thinned evenly to half."""

    def __init__(self, folder: Path, resumed: bool) -> None:
        self._path = folder / LOG_NAME
        self._rows = read_log(folder) if resumed else []
        self._period_s = _FIRST_PERIOD_S

    def add(self, row: Mapping[str, float]) -> None:
        """Add the newest row. It replaces the last one, unless a period lies between that and the one before."""
        rows = self._rows
        if len(rows) > 1 and rows[-1]["time_s"] - rows[-2]["time_s"] < self._period_s:
            rows.pop()
        if len(rows) >= MAX_LOG_ROWS:
            self._period_s = 2 * rows[-1]["time_s"] / MAX_LOG_ROWS + _FIRST_PERIOD_S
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
    rows = []
    for line, cells in stream_rows(path, _REMEDY):
        try:
            numbers = {name: number_in(cells, name) for name in cells}
        except InputError as error:
            raise spoilt_row(path, line, error, _REMEDY) from None
        if numbers.get("time_s") is None:
            raise spoilt_row(path, line, "the row has no time_s", _REMEDY)
        rows.append({name: math.nan if number is None else number for name, number in numbers.items()})
    return rows


def _cell(value: float) -> str:
    return f"{round(value, 4):.13g}" if math.isfinite(value) else ""
