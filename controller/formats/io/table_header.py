"""Where a table's header is, and which column stands where in which unit."""

import csv
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from controller.model.arrays import Real
from controller.model.errors import InputError

MAX_TITLE_LINES = 200
FREQUENCY_UNITS = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
DELIMITERS = ",;\t|"
COMMENT = re.compile(r"\s*#(?!#{3,}[,;\t|]|N/?[AV]\b|[A-Z/0]+[!?])")
"""A spreadsheet's #N/A or #VALUE! in the first column starts a damaged row, not a comment."""
_LONGEST_HEADER = 100_000
_SYMBOLS = str.maketrans({"%": " percent ", "°": " deg ", "º": " deg "})


@dataclass(frozen=True)
class Column:
    """A column headed by one of `stems`, followed by one of `units`; the unit "" admits a bare stem."""

    name: str
    stems: tuple[str, ...]
    units: Mapping[str, float] = field(default_factory=lambda: {"": 1.0})
    """Unit, in lower case → the factor that converts it to the unit in `name`."""
    required: bool = True
    numeric: bool = True
    other_stems: tuple[str, ...] = ()
    """Tried one by one if no title has one of `stems`."""
    parts: Callable[[Sequence[str]], list[int]] | None = None
    """For a value that may be spread over many columns: their places among the squeezed titles, or none."""
    otherwise: str = ""
    """What else would do, for the message that it is missing."""
    verbatim: bool = False
    """The cells are somebody's own words, so their signs and superscripts are kept."""
    place: int | None = None
    """Where it stands, counted from 0, if that is known without its title."""


class NoHeader(InputError):
    """The error for a table in which no line names any of the columns."""


@dataclass(frozen=True)
class Header:
    """A table's header: where it ends, and which column stands where in which unit."""

    last_line: int
    """Counted from 1. It is that of the row of units, if there is one."""
    delimiter: str
    """A space stands for any run of white space."""
    titles: list[str]
    places: dict[str, int]
    units: dict[str, str]
    """The unit given for each column; "" if none."""
    parts: dict[str, list[int]]
    """The places of each value that is spread over many columns."""


def squeeze(title: str) -> str:
    """Reduce a title to lower-case letters and digits.

    `Power (dBm)`, `power_dbm` and `PowerDbm` all become `powerdbm`.
    """
    return re.sub(r"[^a-z0-9]", "", unicodedata.normalize("NFKC", title.translate(_SYMBOLS)).lower())


def likely_frequency_unit(values: Real) -> str:
    """The one unit in which these are frequencies from 0.1 to 100 GHz."""
    return next((unit for unit in ("hz", "khz", "mhz") if values.max() * FREQUENCY_UNITS[unit] >= 1e8), "ghz")


def find_header(path: Path, lines: Sequence[str], columns: Sequence[Column]) -> Header:
    """Find the header among a file's lines, and the place of each of `columns` in it."""
    index, delimiter, titles = _find_titles(path, lines, columns)
    return place_columns(path, lines, columns, index, delimiter, titles)


def place_columns(
    path: Path, lines: Sequence[str], columns: Sequence[Column], index: int, delimiter: str, titles: list[str]
) -> Header:
    """The header that `titles` make, if they stand on `lines[index]`."""
    squeezed = [squeeze(title) for title in titles]
    places: dict[str, int] = {}
    units: dict[str, str] = {}
    parts: dict[str, list[int]] = {}
    for column in columns:
        found = _match(squeezed, column) or [(at, "") for at, title in enumerate(squeezed) if title in column.stems]
        # Beside a column for each element, one headed `pattern` only counts or names the rows.
        if column.parts and (spread := column.parts(squeezed)):
            parts[column.name], units[column.name] = spread, ""
            continue
        if len(found) > 1:
            raise InputError(f"{path}, line {index + 1}: two columns could be {column.name}; rename one")
        if found:
            places[column.name], units[column.name] = found[0]

    present = [column for column in columns if column.name in places]
    below = _units_below(lines[index + 1 : index + 2], delimiter, places, present)
    for column in present:
        title, stated = titles[places[column.name]].strip(), units[column.name]
        unit = units[column.name] = below.get(column.name) or stated
        if not unit and "" not in column.units:
            raise InputError(f"{path}, line {index + 1}: {title!r} gives no unit; head it {column.name}")
        if unit not in column.units or (stated and column.units[stated] != column.units[unit]):
            raise InputError(f"{path}, line {index + 2}: the column {title!r} cannot be in {unit!r}")
    return Header(index + (2 if below else 1), delimiter, titles, places, units, parts)


def _units_below(
    lines: Sequence[str], delimiter: str, places: Mapping[str, int], columns: Sequence[Column]
) -> dict[str, str]:
    """Each numeric column's unit, if the line under the header is a row of units, as Origin and data loggers write."""
    row = dict(enumerate(split_line(lines[0], delimiter))) if lines else {}
    numeric = [column for column in columns if column.numeric]
    units = {column.name: squeeze(row.get(places[column.name], "")) for column in numeric}
    has_unit = any(units[column.name] in column.units.keys() - {""} for column in numeric)
    return units if has_unit and not re.search(r"\d", "".join(units.values())) else {}


def split_line(line: str, delimiter: str) -> list[str]:
    """Cut a line that may be the header into its cells."""
    line = line[:_LONGEST_HEADER]
    if delimiter == " ":
        return re.findall(r'"[^"]*"|[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?|\S+', line.lstrip("#% "))
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=delimiter != "\t"), [])


def _match(squeezed: Sequence[str], column: Column) -> list[tuple[int, str]]:
    """Where `column` stands and in which unit. Its exact name wins over its other spellings."""
    if column.place is not None:
        return [(column.place, "")]
    for stems in (column.stems, *((stem,) for stem in column.other_stems)):
        spellings = {stem + filler + unit: unit for stem in stems for filler in ("", "in") for unit in column.units}
        if found := [(index, spellings[title]) for index, title in enumerate(squeezed) if title in spellings]:
            return [hit for hit in found if squeezed[hit[0]] == squeeze(column.name)] or found
    return []


def has_column(squeezed: Sequence[str], column: Column) -> bool:
    """Whether these squeezed titles include the column, whole or in parts."""
    return bool(_match(squeezed, column) or (column.parts and column.parts(squeezed)))


def _find_titles(path: Path, lines: Sequence[str], columns: Sequence[Column]) -> tuple[int, str, list[str]]:
    """The index of the header line, the delimiter, and the titles.

    Spaces are tried last, since a title above the table may well name its columns in a sentence.
    """
    required = [column for column in columns if column.required]
    top = list(enumerate(lines[:MAX_TITLE_LINES]))
    candidates = [(index, line, delimiter) for index, line in top for delimiter in DELIMITERS if delimiter in line]
    candidates += [(index, line, " ") for index, line in top if not any(mark in line for mark in DELIMITERS)]
    nearest: tuple[int, list[str], list[str]] = (0, [], [column.name for column in required])
    for index, line, delimiter in candidates:
        titles = split_line(line, delimiter)
        squeezed = [squeeze(title) for title in titles]
        absent = [column.name for column in required if not has_column(squeezed, column)]
        if not absent:
            is_one_column = delimiter == " " and len(titles) == 1  # whose cells may have spaces in them
            return index, "\t" if is_one_column else delimiter, titles
        if len(absent) < len(nearest[2]):
            nearest = index, titles, absent
    index, titles, absent = nearest
    if titles:
        found = ", ".join(repr(title.strip()[:30]) for title in titles[:12] if title.strip())
        hints = "".join(f". {column.otherwise}" for column in required if column.otherwise and column.name in absent)
        raise InputError(f"{path}, line {index + 1}: no column {' or '.join(absent)}; the header has {found}{hints}")
    raise NoHeader(f"{path}: no header row with the columns {', '.join(absent)}")
