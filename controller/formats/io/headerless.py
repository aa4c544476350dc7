"""Tables with no header row: what the columns hold is told from their values, and said aloud."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from controller.formats.io.table_header import (
    COMMENT,
    DELIMITERS,
    MAX_TITLE_LINES,
    Column,
    Header,
    NoHeader,
    place_columns,
    split_line,
)
from controller.model.arrays import Real
from controller.model.errors import InputError
from drivers.warning_log import WarningLog

Guess = Callable[[list[list[str]]], list[str] | None]
"""From the first cells of each column, its title ("" to ignore it); None if the values do not tell."""
_ROWS_SAMPLED = 2_000
_VALUE = re.compile(r"[-+−]?[\d.,]+([eE][-+]?\d+)? ?(%|°|dBm?)?|(0[xX])?[a-fA-F]*+\d[\da-fA-F]*+|!?0[xX]\S+|[fF]+")
_log = WarningLog(__name__)


def numbers_in(cells: Sequence[str]) -> Real:
    """A column's plain numbers, or no numbers if more than a tenth of its cells are something else."""
    plain = (cell.replace("−", "-").replace(",", ".").rstrip("%°dBm ") for cell in cells)
    values = [float(cell) for cell in plain if re.fullmatch(r"[-+]?(\d++\.?\d*|\.\d+)([eE][-+]?\d+)?", cell)]
    return np.array(values if len(values) >= 0.9 * len(cells) else [])


def supply_header(
    path: Path, lines: Sequence[str], columns: Sequence[Column], guess: Guess | None, absence: NoHeader
) -> Header:
    """The header that `guess` finds for the rows. Failing that, the error shows the line to add."""
    first, delimiter, rows = _first_rows(lines)
    if not rows:
        raise absence
    above = split_line(lines[first - 1], delimiter) if first and not lines[first - 1].startswith("#") else []
    named = [title.strip()[:30] for title in above if title.strip()]
    if len(named) == len(rows[0]) > 1:  # A header after all. Its words may say that the values are something else.
        raise InputError(f"{absence}; line {first} has {', '.join(map(repr, named[:12]))}")
    titles = guess([list(cells) for cells in zip(*rows, strict=True)]) if guess else None
    if titles is None:
        example = [column.name for column in columns if column.required]
        example += ["other"] * min(len(rows[0]) - len(example), 3)
        raise NoHeader(
            f"{absence}; above line {first + 1}, add a line that names each column in its own place, "
            f"such as {delimiter.join(example)}"
        )
    titles = [title or f"column_{place}" for place, title in enumerate(titles, 1)]
    if len(titles) > 1:
        shown = titles if len(titles) <= 10 else [*titles[:4], "...", *titles[-4:]]
        _log.warning("%s has no header row; its columns are taken as %s", path, delimiter.join(shown))
    return place_columns(path, [], columns, first - 1, delimiter, titles)


def _first_rows(lines: Sequence[str]) -> tuple[int, str, list[list[str]]]:
    """The index of the first line of values, the delimiter, and the first rows that have the usual number of cells."""
    sample = {
        index: line
        for index, line in enumerate(lines[: MAX_TITLE_LINES + _ROWS_SAMPLED])
        if line.strip(DELIMITERS + " -") and not COMMENT.match(line)
    }
    # The comma comes last, since beside another delimiter it marks decimals.
    usual = (mark for mark in ";\t|," if 2 * sum(mark in line for line in sample.values()) > len(sample))
    delimiter = next(usual, " ")
    rows = {}
    for index, line in sample.items():
        cells = [cell.strip(" \u00a0'=\"") for cell in split_line(line.rstrip(delimiter + " "), delimiter)]
        rows[index] = cells, sum(bool(_VALUE.fullmatch(cell)) for cell in cells)
    widths = [len(cells) for cells, values in rows.values() if values]
    if not widths:
        return 0, delimiter, []
    width = int(np.bincount(widths).argmax())
    kept = {index: cells for index, (cells, values) in rows.items() if values and len(cells) == width}
    # A first row whose last cell is empty is a damaged row, and must not pass for a title.
    full = (
        index for index, (_, values) in rows.items() if values and len(split_line(lines[index], delimiter)) >= width
    )
    return min(min(kept), next(full, len(lines))), delimiter, list(kept.values())
