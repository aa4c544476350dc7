"""The CSV files that irsctl writes in a run folder, read a row at a time so that their length costs no memory.

A lab's own tables come in many dialects, and go through `formats.io.table`.
"""

import csv
import math
from collections.abc import Iterator
from pathlib import Path

from controller.formats.io.table import TORN_MARK, allow_long_cells
from controller.model.errors import InputError

Row = dict[str, str]
"""The cells of one row, by column."""


def read_columns(path: Path) -> list[str]:
    """The names in a file's first line."""
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        return split_header(file.readline())


def split_header(line: str) -> list[str]:
    """The names of the columns in a header line."""
    return [name.strip().strip('"') for name in line.split(",")]


def stream_rows(path: Path, remedy: str, *, is_appended: bool = False, from_byte: int = 0) -> Iterator[tuple[int, Row]]:
    """Each row's line number and cells. Empty rows are skipped, and a spoilt one is refused with the `remedy`.

    In a file that `is_appended` to, only the rows that were written to their end count. With `from_byte`,
    the file's size at some earlier time, only the rows since then come, and lines are counted from there.
    """
    allow_long_cells()
    with path.open(encoding="utf-8-sig", errors="replace", newline="\n" if is_appended else None) as file:
        columns = split_header(file.readline())
        if len(columns) == 1 and columns[0] and not columns[0].isidentifier():
            raise spoilt_row(path, 1, "this is no header with commas between its columns", remedy)
        if from_byte:
            file.seek(from_byte)
        for number, line in enumerate(file, 2):
            if is_whole_row(line) if is_appended else line.strip(", \n"):
                text = line.rstrip("\r\n")
                try:
                    cells = next(csv.reader([text])) if '"' in text else text.split(",")
                except csv.Error as error:
                    raise spoilt_row(path, number, error, remedy) from None
                if len(cells) != len(columns):
                    raise spoilt_row(path, number, f"{len(cells)} cells under {len(columns)} columns", remedy)
                yield number, dict(zip(columns, cells, strict=True))


def is_whole_row(line: str) -> bool:
    """Whether a line is a row that was written to its end, and not a comment or what a power cut left."""
    text = line.rstrip()
    return line.endswith("\n") and bool(text) and not text.startswith("#") and not text.endswith(TORN_MARK)


def spoilt_row(path: Path, line: int, cause: object, remedy: str) -> InputError:
    """The error for a row that cannot be read."""
    return InputError(f"{path}, line {line}: {cause}; {remedy}")


def number_in(row: Row, column: str) -> float | None:
    """The number in a cell. None if the cell is empty, or the file lacks that column."""
    text = row.get(column, "").strip()
    if not text:
        return None
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{column} is {text[:40]!r}, which is no number")
    return number


def csv_cell(value: str | float | None) -> str:
    """A value as it stands in a row. What was not measured is left empty."""
    if isinstance(value, str):
        return '"' + value.replace('"', '""') + '"' if "," in value or '"' in value else value
    if value is None or not math.isfinite(value):
        return ""
    return f"{value:.8g}" if abs(value) < 1e5 else f"{value:.13g}"
