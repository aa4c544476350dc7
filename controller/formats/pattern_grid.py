"""Patterns in a text file of bare codes, laid out as the surface is: a line for each of its rows."""

import itertools
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from controller.formats.io.limits import MAX_CODES, MAX_ROWS
from controller.formats.io.table_header import MAX_TITLE_LINES, squeeze
from controller.formats.pattern import full_width
from controller.formats.pattern_column import OTHER_STEMS, number_patterns
from controller.model.arrays import Codes
from controller.model.errors import InputError
from controller.model.surface import Surface
from drivers.warning_log import WarningLog

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?")
_REMARK = re.compile(r"#|%|//")
_ASSIGNMENT = re.compile(r"^\s*\w+\s*=\s*(\w+\.)?(array\()?(?=\[)")
_ROW_END = re.compile(r";|\]\s*,?\s*\[")
_SWITCH_WORD = re.compile(r"\b(true|false|on|off)\b")
_MARKS = str.maketrans(dict.fromkeys("[](),;|\"'=\u00a0", " ") | {"−": "-"})
_log = WarningLog(__name__)


@dataclass
class _Block:
    """Rows of numbers that belong together, and the line of each."""

    title: str
    rows: list[list[str]] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)


def read_grids(path: Path, text: str, surface: Surface) -> tuple[list[str], Codes] | None:
    """Names ("" for none) and codes (M, N), or None if the text is a table with a pattern in each line.

    Grids follow each other, with or without an empty line or a title between them. N lines with M codes each are M
    patterns, one in each column.
    """
    lines = text.split("\n", MAX_ROWS)
    if not _is_grid(list(_blocks(lines[: MAX_TITLE_LINES + 2 * surface.rows], surface)), surface):
        return None
    if len(lines) > MAX_ROWS or len(lines) * surface.columns > MAX_CODES:
        raise InputError(f"{path}: more than the limit of {MAX_ROWS:,} lines or {MAX_CODES:,} codes")
    blocks = list(_blocks(lines, surface))
    _refuse_damaged_rows(path, lines, surface)
    first = blocks[0].rows[0]
    if len(first) == 1 and len(first[0]) == surface.columns == full_width(surface.elements, surface.bits):
        count = sum(len(block.rows) for block in blocks)
        if count % surface.rows:
            _log.warning(f"{path}: each line is taken as a pattern in hex, since {count} lines are not whole grids")
            return None
        _log.warning(f"{path}: its lines are taken as the rows of the surface; if each is a pattern in hex, add 0x")
    parts = [_patterns(path, block, surface) for block in blocks]
    is_named = len(blocks) > 1 and all(len(part) == 1 for part in parts)
    codes = np.concatenate(parts)
    return [block.title for block in blocks] if is_named else [""] * len(codes), codes


def _blocks(lines: Iterable[str], surface: Surface) -> Iterator[_Block]:
    """Cut a file's lines into blocks of numbers.

    Words end a block, and are the title of the next. An empty line ends only whole grids.
    """
    block, title = None, ""
    for number, line in enumerate(lines, 1):
        rows = [_without_label(row, surface) for row in _rows_in(line)]
        if rows and all(_NUMBER.fullmatch(cell) for row in rows for cell in row):
            block = block or _Block(title)
            block.rows += rows
            block.lines += [number] * len(rows)
            continue
        if block and (rows or _is_whole(block, surface.rows)):
            yield block
            block, title = None, ""
        title = line.strip("#%/\t ,;|:=-\"'[]") or title
    if block:
        yield block


def _without_label(row: list[str], surface: Surface) -> list[str]:
    """A row's cells, without a word such as `A` or `row1` that stands before just enough codes."""
    is_labelled = surface.rows > 1 and len(row) == surface.columns + 1 > 3 and not _NUMBER.fullmatch(row[0])
    return row[1:] if is_labelled and not row[0].startswith(("0x", "!0x")) else row


def _is_whole(block: _Block, height: int) -> bool:
    """Whether a block holds whole grids, perhaps under the columns' numbers."""
    extra = len(block.rows) % height
    return not extra or (extra == 1 and len(block.rows) > height and _counts(block.rows[0]))


def _refuse_damaged_rows(path: Path, lines: Iterable[str], surface: Surface) -> None:
    """Refuse a row of codes with something else among them, which must not pass for a title."""
    for number, line in enumerate(lines, 1):
        for row in _rows_in(re.sub(r"#(?=[A-Z]+[/!?])", "", line)):  # a spreadsheet's #N/A is no remark
            words = [cell for cell in _without_label(row, surface) if not _NUMBER.fullmatch(cell)]
            if words and len(row) - len(words) > max(len(row) / 2, 3):
                raise InputError(f"{path}, line {number}: {words[0][:30]!r} is no code; a grid holds nothing else")


def _rows_in(line: str) -> list[list[str]]:
    """The cells of each row in a line. Within brackets, as MATLAB and Python write them, it may have several rows."""
    line = _ASSIGNMENT.sub("", _REMARK.split(line.lower())[0])
    line = _SWITCH_WORD.sub(lambda word: "1" if word[0] in ("true", "on") else "0", line)
    if "[" not in line and re.search(r"[;\t|] *\S", line):
        line = re.sub(r"(?<=\d),(?=\d)", ".", line)  # beside another delimiter, a comma marks decimals
    parts = _ROW_END.split(line) if "[" in line else [line]
    return [cells for part in parts if (cells := part.translate(_MARKS).split())]


def _is_grid(blocks: list[_Block], surface: Surface) -> bool:
    """Whether the first lines hold bare codes, and are neither whole patterns nor under a header that says so."""
    if not blocks or surface.elements == 1:
        return False
    block = max(blocks, key=lambda each: len(each.rows))
    width, titles = len(block.rows[-1]), block.title.translate(_MARKS).split()
    if len(titles) == width and any(squeeze(title) in ("pattern", *OTHER_STEMS) for title in titles):
        return False
    cells = [cell for row in block.rows[-surface.rows :] for cell in row]
    if width == 1 and len(cells[-1]) == surface.columns > 1 and cells[-1].isdecimal():
        return surface.rows > 1 and all(cell.isdecimal() and int(max(cell)) < len(surface.states) for cell in cells)
    are_codes = all(-1 <= float(cell) < len(surface.states) and not re.match(r"0\d", cell) for cell in cells)
    if width >= surface.elements:  # A table reads these, but could not say what is wrong with their values.
        below_header = [float(cell) for row in block.rows[1:] or block.rows for cell in row]
        is_miscoded = not all(-1 <= value < len(surface.states) for value in below_header)
        return width == surface.elements and not block.title and is_miscoded
    if width == 1:
        return are_codes and len(block.rows) >= min(surface.elements, MAX_TITLE_LINES // 2)
    return are_codes or (surface.columns > 2 and width in (surface.columns, surface.columns + 1))


def _patterns(path: Path, block: _Block, surface: Surface) -> Codes:
    """A block's patterns (M, N)."""
    rows, columns, elements = surface.rows, surface.columns, surface.elements
    cells, lines = block.rows, block.lines
    if all(len(row) == 1 and row[0].isdecimal() for row in cells) and len(cells[-1][0]) > 1:
        cells = [list(row[0]) for row in cells]
    if len(cells) % rows == 1 and _counts(cells[0]):  # a spreadsheet's or a data frame's column numbers
        cells, lines = cells[1:], lines[1:]
    width = int(np.bincount([len(row) for row in cells]).argmax())
    for number, row in zip(lines, cells, strict=True):
        if len(row) != width:
            raise InputError(f"{path}, line {number}: {len(row)} codes, where the other lines have {width}")
    if width == columns + 1 and _counts([row[0] for row in cells]):
        cells, width = [row[1:] for row in cells], columns
    values = np.array(cells, float)
    is_stacked, is_by_column = width == columns and len(cells) % rows == 0, len(cells) == elements
    if is_stacked and is_by_column and 1 < width < elements:
        raise InputError(
            f"{path}, line {lines[0]}: these {len(cells)} lines may be {width} grids, or hold a pattern in each "
            "column; put an empty line after each grid, or save a pattern in each line"
        )
    if is_stacked or width == elements:
        step = elements // width
        return number_patterns(
            values.reshape(-1, elements), len(surface.states), lambda index: f"{path}, line {lines[index * step]}"
        )
    if is_by_column:
        return number_patterns(values.T, len(surface.states), lambda index: f"{path}, column {index + 1}")
    fix = "transpose it, or swap" if values.shape == (columns, rows) else "check"
    raise InputError(
        f"{path}, line {lines[0]}: a grid of {len(cells)} lines with {width} codes each, but a pattern is {rows} "
        f"rows of {columns} codes, or one line of {elements}; {fix} rows and columns under [surface]"
    )


def _counts(cells: list[str]) -> bool:
    """Whether the cells count up from 0 or from 1."""
    numbers = [float(cell) for cell in cells]
    return len(numbers) > 1 and numbers[0] in (0, 1) and all(b - a == 1 for a, b in itertools.pairwise(numbers))
