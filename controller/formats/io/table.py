"""The one reader of tables, as people and spreadsheets save them."""

import contextlib
import csv
import re
import sys
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from controller.formats.io.headerless import Guess, supply_header
from controller.formats.io.limits import MAX_BITS, MAX_ELEMENTS, MAX_ROWS
from controller.formats.io.table_header import (
    COMMENT,
    MAX_TITLE_LINES,
    Column,
    Header,
    NoHeader,
    find_header,
    place_columns,
    squeeze,
)
from controller.formats.io.text import read_text
from controller.model.arrays import Indices, Mask, Real
from controller.model.errors import InputError

TORN_MARK = "#incomplete"
"""Ends a row that a crash cut short. Such rows are passed over, as are rows that start with `#`."""
NO_VALUE = 9e37
"""SCPI instruments write 9.9E37 or 9.91E37 where they have no value."""

_NOT_PLAIN = re.compile(r"[^-+.0-9eE]")
_SIGNS = str.maketrans(dict.fromkeys("−–—‐‑‒", "-") | dict.fromkeys("\u200b\u200e\u200f", ""))
_NUMBER_AND_UNIT = re.compile(r"([-+]?) ?([\d.,][\d.,'’ ]*?)([eE][-+]?\d+)? ?([a-zA-Z%°]*)")
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,'’ ])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")
_DECIMAL_OR_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def _clean(cell: str) -> str:
    """A cell without padding, and without the ="..." or ' that keeps it as text in a spreadsheet."""
    cell = cell.strip() if cell.isascii() else unicodedata.normalize("NFKC", cell.translate(_SIGNS)).strip()
    return cell.lstrip("=").strip("'\" ") if cell.startswith(("=", "'", '"')) else cell


def _as_written(cell: str) -> str:
    """A cell without padding, and without one ="...", pair of quotes or leading ' around it."""
    cell = cell.strip()
    for opening, closing in (('="', '"'), ('"', '"'), ("'", "'"), ("'", "")):
        if cell.startswith(opening) and cell.endswith(closing):
            return cell.removeprefix(opening).removesuffix(closing)
    return cell


@dataclass(frozen=True)
class Table:
    """The wanted columns of a text file, as cells that remember their lines."""

    path: Path
    lines: list[int]
    """Each row's line in the file."""
    cells: dict[str, list[str]]
    units: dict[str, str]
    """The unit that each column's header gives; "" if none."""
    columns: dict[str, Column]
    titles: list[str]
    """Of every column in the file."""

    def __contains__(self, name: str) -> bool:
        return name in self.cells

    def place(self, row: int) -> str:
        return f"{self.path}, line {self.lines[row]}"

    def error(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.place(row)}: {cause}")

    def has_unit(self, name: str) -> bool:
        """Whether the header, or else every cell, says which unit the column is in."""
        return bool(self.units[name]) or all(cell[-1:].isalpha() or cell.endswith("°") for cell in self.cells[name])

    def select(self, rows: Sequence[int] | Indices) -> "Table":
        cells = {name: [column[row] for row in rows] for name, column in self.cells.items()}
        return replace(self, lines=[self.lines[row] for row in rows], cells=cells)

    def numbers(self, name: str, *, blank_as_nan: bool = False) -> Real:
        """The column as finite numbers in the unit of its name."""
        if (plain := self._plain_numbers(name)) is not None and (blank_as_nan or not np.isnan(plain).any()):
            return plain
        values = np.full(len(self.lines), np.nan)
        for row, cell in enumerate(self.cells[name]):
            if cell or not blank_as_nan:
                values[row] = self._number(name, row, cell)
        return values

    def readable_numbers(self, name: str) -> Real:
        """The column as numbers in the unit of its name, with NaN for each cell that is no number."""
        if (plain := self._plain_numbers(name)) is not None:
            return plain
        values = np.full(len(self.lines), np.nan)
        for row, cell in enumerate(self.cells[name]):
            with contextlib.suppress(InputError):
                values[row] = self._number(name, row, cell)
        return values

    def refuse_rows(self, is_bad: Mask, cause: Callable[[int], str]) -> None:
        """Raise the error of the first bad row, if there is one."""
        if is_bad.any():
            row = int(is_bad.argmax())
            raise self.error(row, cause(row))

    def whole_numbers(self, name: str, below: int) -> Indices:
        """The column as whole numbers from 0 to `below` − 1."""
        values, cells = self.numbers(name), self.cells[name]
        if any(cell.isdecimal() for cell in cells):
            for row, cell in enumerate(cells):
                if _DECIMAL_OR_GROUPED.fullmatch(cell):
                    raise self._ambiguous(row, cell, cell[-4])
        self.refuse_rows(
            (values % 1 != 0) | (values < 0) | (values >= below),
            lambda row: f"{name} is {cells[row]}; it must be a whole number from 0 to {below - 1}",
        )
        return values.astype(np.intp)

    @cached_property
    def _decimal_marks(self) -> set[str]:
        """The marks that some cell of the table proves to be decimal ones."""
        numeric = [cell for name, cells in self.cells.items() if self.columns[name].numeric for cell in cells]
        return {
            mark
            for mark in ".,"
            if any(cell.count(mark) == 1 and not _DECIMAL_OR_GROUPED.match(cell) for cell in numeric)
        }

    def _plain_numbers(self, name: str) -> Real | None:
        """The whole column at once, if each cell is empty or a number as a program writes it."""
        cells = self.cells[name]
        if _NOT_PLAIN.search("".join(cells)) or self._decimal_marks == {","}:
            return None
        try:
            values = np.array([float(cell or "nan") for cell in cells])
        except ValueError:
            return None
        return None if (np.abs(values) >= NO_VALUE).any() else values * self.columns[name].units[self.units[name]]

    def _number(self, name: str, row: int, cell: str) -> float:
        match = _NUMBER_AND_UNIT.fullmatch(cell)
        if not match:
            raise self.error(row, f"{name} is {cell[:40]!r}, which is not a number" if cell else f"{name} is empty")
        sign, digits, exponent, unit = match.groups("")
        factors, stated = self.columns[name].units, self.units[name]
        factor = factors.get(squeeze(unit) if unit else stated)
        if factor is None or (stated and factor != factors[stated]):
            raise self.error(row, f"{name} is {cell!r}, which is not in the column's unit")
        if _DECIMAL_OR_GROUPED.fullmatch(digits):
            if self._decimal_marks == set(".,") - {digits[-4]} and not exponent:
                raise self._ambiguous(row, cell, digits[-4])
        elif grouped := _GROUPED.fullmatch(digits):
            digits = digits.replace(grouped[1], "")
        try:
            value = float(sign + digits.replace(",", ".") + exponent)
        except ValueError:
            raise self.error(row, f"{name} is {cell[:40]!r}, which is not a number") from None
        if abs(value) >= NO_VALUE:
            raise self.error(row, f"{name} is {cell}, which is how an instrument says that it has no value")
        return value * factor

    def _ambiguous(self, row: int, cell: str, mark: str) -> InputError:
        return self.error(row, f"in {cell!r}, {mark!r} may mark decimals or thousands; use no thousands separator")


def allow_long_cells() -> None:
    """Raise the `csv` module's limit on a cell, which is shorter than the pattern of a large surface."""
    csv.field_size_limit(max(csv.field_size_limit(), MAX_ELEMENTS * MAX_BITS // 2))  # twice the longest pattern


def _rows(path: Path, lines: Sequence[str], start: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The line number and cells of each row. A quoted cell may run over several lines."""
    kept = ("" if line.endswith(TORN_MARK) or COMMENT.match(line) else line for line in lines[start:])
    if delimiter == " ":
        yield from enumerate((line.split() for line in kept), start + 1)
        return
    allow_long_cells()
    reader = csv.reader((line.rstrip(" ") for line in kept), delimiter=delimiter, skipinitialspace=delimiter != "\t")
    first = start + 1
    try:
        for row in reader:
            last = start + reader.line_num
            if last > first and sum(line.count('"') for line in lines[first - 1 : last]) % 2:
                raise InputError(f"{path}, line {first}: a quotation mark is never closed")
            yield first, row
            first = last + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {first}: damaged row ({error})") from None


def read_table(
    path: Path,
    columns: Sequence[Column],
    *,
    guess: Guess | None = None,
    more_columns: Callable[[Header], list[Column]] | None = None,
) -> Table:
    """Read `columns` from a delimited text file, and ignore its other columns. An empty optional one is absent.

    `guess` gives the titles of a table that has none. `more_columns` picks further columns once the titles are known.
    """
    text = read_text(path)
    if text.count("\n") > MAX_ROWS + MAX_TITLE_LINES:
        raise InputError(f"{path}: more than the limit of {MAX_ROWS:,} rows")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{path}, line {line}: holds NUL bytes, so it is damaged or is not a text table")
    lines = text.split("\n")
    del text
    try:
        header = find_header(path, lines, columns)
    except NoHeader as absence:
        header = supply_header(path, lines, columns, guess, absence)
    needed = max([*header.places.values(), *map(max, header.parts.values())]) + 1
    if more_columns and (more := more_columns(header)):
        columns = [*columns, *more]
        found = place_columns(path, [], more, header.last_line - 1, header.delimiter, header.titles)
        header.places.update(found.places)
        header.units.update(found.units)
    delimiter, places = header.delimiter, header.places
    width = max(index for index, title in enumerate(header.titles) if title.strip()) + 1
    numeric = [column for column in columns if column.numeric and column.name in places]
    chooser = min((places[column.name] for column in numeric if not column.required), default=width)
    last_value = max((places[column.name] for column in numeric if column.required), default=0)
    numbered: list[int] = []
    cells: dict[str, list[str]] = {name: [] for name in (*places, *header.parts)}
    cleaner = {column.name: _as_written if column.verbatim else _clean for column in columns}
    first_short: tuple[int, int] | None = None
    ends_in_numbers = False
    for line, row in _rows(path, lines, header.last_line, delimiter):
        if not any(cell.strip().strip("-") for cell in row) or row == header.titles:
            continue
        if chooser < len(row) <= last_value:  # Its frequency may show that nobody needs the value that it lacks.
            row += [""] * (width - len(row))
        if len(row) < needed or any(cell.strip() for cell in row[width:]):
            hint = "; decimal commas need ; between the columns" if delimiter == "," and len(row) > width else ""
            raise InputError(f"{path}, line {line}: {len(row)} cells under a header of {width}{hint}")
        if len(row) < width:
            first_short = first_short or (line, len(row))
            row += [""] * (width - len(row))
        else:
            ends_in_numbers = ends_in_numbers or bool(_NUMBER_AND_UNIT.fullmatch(row[width - 1].strip()))
        numbered.append(line)
        for name, index in places.items():
            cells[name].append(sys.intern(cleaner[name](row[index])))  # Most columns repeat a few values.
        for name, indices in header.parts.items():
            cells[name].append(" ".join([_clean(row[index]).replace(",", ".") or "(empty)" for index in indices]))
    if first_short and ends_in_numbers:  # remarks may be left off a row, but a lost number shifts the others
        raise InputError(f"{path}, line {first_short[0]}: {first_short[1]} cells under a header of {width}")
    if not numbered:
        raise InputError(f"{path}: no rows under the header on line {header.last_line}")
    for column in columns:
        if not column.required and not any(cells.get(column.name, ())):
            cells.pop(column.name, None)
    titles = [title.strip() for title in header.titles]
    return Table(path, numbered, cells, header.units, {column.name: column for column in columns}, titles)
