"""The one reader of tables, as people and spreadsheets save them."""

import csv
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from controller.formats.limits import MAX_ROWS
from controller.formats.text import read_text
from controller.model.arrays import Indices, Real
from controller.model.errors import InputError

TORN_MARK = "#incomplete"
"""Ends a row that a crash cut short. Such rows are passed over, as are rows that start with `#`."""

_DELIMITERS = (",", ";", "\t", "|", " ")
_MAX_TITLE_LINES = 200
_SYMBOLS = str.maketrans({"%": " percent ", "°": " deg ", "º": " deg "})
_SIGNS = str.maketrans(dict.fromkeys("−–—‐‑‒", "-") | dict.fromkeys("\u200b\u200e\u200f", ""))
_NUMBER_AND_UNIT = re.compile(r"([-+]?) ?([\d.,][\d.,'’ ]*?)([eE][-+]?\d+)? ?([a-zA-Z%°]*)")
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,'’ ])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")
_DECIMAL_OR_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


@dataclass(frozen=True)
class Column:
    """A column headed by one of `stems`, followed by one of `units`; the unit "" admits a bare stem."""

    name: str
    stems: tuple[str, ...]
    units: Mapping[str, float] = field(default_factory=lambda: {"": 1.0})
    """Unit, in lower case → the factor that converts it to the unit in `name`."""
    required: bool = True
    numeric: bool = True


FREQUENCY_UNITS = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}


def _squeeze(header: str) -> str:
    """`Power (dBm)`, `power_dbm` and `PowerDbm` all become `powerdbm`."""
    return re.sub(r"[^a-z0-9]", "", unicodedata.normalize("NFKC", header.translate(_SYMBOLS)).lower())


def _clean(cell: str) -> str:
    """Without padding, and without the ="..." or ' that keeps a cell as text in a spreadsheet."""
    cell = cell.strip() if cell.isascii() else unicodedata.normalize("NFKC", cell.translate(_SIGNS)).strip()
    return cell.lstrip("=").strip("'\" ") if cell.startswith(("=", "'", '"')) else cell


@dataclass(frozen=True)
class Table:
    path: Path
    lines: list[int]
    """Each row's line in the file."""
    cells: dict[str, list[str]]
    units: dict[str, str]
    """The unit that each column's header gives; "" if none."""
    columns: dict[str, Column]

    def __contains__(self, name: str) -> bool:
        return name in self.cells

    def error(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.path}, line {self.lines[row]}: {cause}")

    def select(self, rows: Sequence[int]) -> "Table":
        cells = {name: [column[row] for row in rows] for name, column in self.cells.items()}
        return Table(self.path, [self.lines[row] for row in rows], cells, self.units, self.columns)

    def numbers(self, name: str, *, blank_as_nan: bool = False) -> Real:
        """The column as finite numbers in the unit of its name."""
        values = np.full(len(self.lines), np.nan)
        for row, cell in enumerate(self.cells[name]):
            if cell or not blank_as_nan:
                values[row] = self._number(name, row, cell)
        return values * self.columns[name].units[self.units[name]]

    def whole_numbers(self, name: str, below: int) -> Indices:
        values = self.numbers(name)
        for row in np.flatnonzero((values % 1 != 0) | (values < 0) | (values >= below))[:1]:
            raise self.error(row, f"{name} is {self.cells[name][row]}; it must be a whole number from 0 to {below - 1}")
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

    def _number(self, name: str, row: int, cell: str) -> float:
        match = _NUMBER_AND_UNIT.fullmatch(cell)
        if not match:
            raise self.error(row, f"{name} is {cell[:40]!r}, which is not a number" if cell else f"{name} is empty")
        sign, digits, exponent, unit = match.groups("")
        if unit and not self._unit_agrees(name, _squeeze(unit)):
            raise self.error(row, f"{name} is {cell!r}, which is not in the column's unit")
        if _DECIMAL_OR_GROUPED.fullmatch(digits):
            if self._decimal_marks == set(".,") - {digits[-4]} and not exponent:
                raise self.error(row, f"in {cell!r}, {digits[-4]!r} may mark decimals or thousands; write it plainly")
        elif grouped := _GROUPED.fullmatch(digits):
            digits = digits.replace(grouped[1], "")
        try:
            value = float(sign + digits.replace(",", ".") + exponent)
        except ValueError:
            raise self.error(row, f"{name} is {cell[:40]!r}, which is not a number") from None
        if abs(value) >= 9e37:
            raise self.error(row, f"{name} is {cell}, which is how an instrument says that it has no value")
        return value

    def _unit_agrees(self, name: str, unit: str) -> bool:
        stated = self.units[name]
        return unit == stated if stated else unit in self.columns[name].units


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return line.split()
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=delimiter != "\t"), [])


def _match(headers: Sequence[str], column: Column) -> list[tuple[int, str]]:
    """Where `column` stands and in which unit. Its exact name wins over its other spellings."""
    spellings = {stem + filler + unit: unit for stem in column.stems for filler in ("", "in") for unit in column.units}
    found = [(index, spellings[header]) for index, header in enumerate(headers) if header in spellings]
    return [hit for hit in found if headers[hit[0]] == _squeeze(column.name)] or found


def _find_header(path: Path, lines: Sequence[str], columns: Sequence[Column]) -> tuple[int, str, list[str]]:
    """The index of the header line, the delimiter, and the headers."""
    required = [column for column in columns if column.required]
    best: tuple[int, int, list[str], list[str]] = (0, 0, [], [])
    for index, line in enumerate(lines[:_MAX_TITLE_LINES]):
        for delimiter in _DELIMITERS:
            if delimiter == " " and any(other in line for other in _DELIMITERS[:-1]):
                continue
            headers = _split(line[:100_000], delimiter)
            squeezed = [_squeeze(header) for header in headers]
            absent = [column.name for column in required if not _match(squeezed, column)]
            if not absent:
                following = next((line for line in lines[index + 1 : index + 20] if line.strip()), "")
                if delimiter != " " or not any(other in following for other in ";\t|"):
                    return index, delimiter, headers
            elif len(required) - len(absent) > best[0]:
                best = (len(required) - len(absent), index, headers, absent)
    _, index, headers, absent = best
    if absent:
        found = ", ".join(repr(header.strip()[:30]) for header in headers[:12] if header.strip())
        raise InputError(f"{path}, line {index + 1}: no column {' or '.join(absent)}; the header has {found}")
    raise InputError(f"{path}: no header row with the columns {', '.join(column.name for column in required)}")


def _rows(path: Path, lines: Sequence[str], start: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The line number and cells of each row. A quoted cell may run over several lines."""
    kept = ("" if line.endswith(TORN_MARK) or line.lstrip().startswith("#") else line for line in lines[start:])
    if delimiter == " ":
        yield from enumerate((line.split() for line in kept), start + 1)
        return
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


def read_table(path: Path, columns: Sequence[Column], *, journal: bool = False) -> Table:
    """Read `columns` from a delimited text file, and ignore its other columns.

    A `journal` is one that irsctl appends to: it may have no rows, and a last line with no line end is unfinished.
    """
    text = read_text(path)
    if text.count("\n") > MAX_ROWS + _MAX_TITLE_LINES:
        raise InputError(f"{path}: more than the limit of {MAX_ROWS:,} rows")
    if "\0" in text and not journal:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{path}, line {line}: holds NUL bytes, so it is damaged or is not a text table")
    lines = text.split("\n")[: -1 if journal else None]
    del text
    header_index, delimiter, headers = _find_header(path, lines, columns)
    squeezed = [_squeeze(header) for header in headers]
    places: dict[str, tuple[int, str]] = {}
    for column in columns:
        found = _match(squeezed, column)
        if len(found) > 1:
            raise InputError(f"{path}, line {header_index + 1}: two columns could be {column.name}; rename one")
        if found:
            places[column.name] = found[0]
        elif bare := next((h for h, s in zip(headers, squeezed, strict=True) if s in column.stems), None):
            raise InputError(f"{path}, line {header_index + 1}: {bare.strip()!r} gives no unit; head it {column.name}")

    width = max(index for index, header in enumerate(headers) if header.strip()) + 1
    needed = max(index for index, _ in places.values()) + 1
    numbered: list[int] = []
    cells: dict[str, list[str]] = {name: [] for name in places}
    first_short: tuple[int, int] | None = None
    ends_in_numbers = False
    for line, row in _rows(path, lines, header_index + 1, delimiter):
        if not any(cell.strip() for cell in row) or row == headers:
            continue
        if len(row) < needed or any(cell.strip() for cell in row[width:]):
            hint = "; decimal commas need ; between the columns" if delimiter == "," and len(row) > width else ""
            raise InputError(f"{path}, line {line}: {len(row)} cells under a header of {width}{hint}")
        if len(row) < width:
            first_short = first_short or (line, len(row))
        else:
            ends_in_numbers = ends_in_numbers or bool(_NUMBER_AND_UNIT.fullmatch(row[width - 1].strip()))
        numbered.append(line)
        for name, (index, _) in places.items():
            cells[name].append(_clean(row[index]))
    if first_short and ends_in_numbers:  # remarks may be left off a row, but a lost number shifts the others
        raise InputError(f"{path}, line {first_short[0]}: {first_short[1]} cells under a header of {width}")
    if not numbered and not journal:
        raise InputError(f"{path}: no rows under the header on line {header_index + 1}")
    units = {name: unit for name, (_, unit) in places.items()}
    return Table(path, numbered, cells, units, {column.name: column for column in columns})
