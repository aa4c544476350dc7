"""A run's `readings.csv`. Rows are only ever added, each batch with one write, and they are read back one at a time."""

import contextlib
import csv
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

from controller.formats.io.table import TORN_MARK, allow_long_cells
from controller.formats.pattern import format_pattern, numbers_to_codes, pattern_number
from controller.formats.readings import ABSORBING, BOUND_COLUMNS
from controller.model.arrays import Codes
from controller.model.errors import InputError
from controller.model.units import from_db
from drivers.interfaces import LevelUnit

FLOOR = "floor"
"""The role of a reading with the source off."""
_FIRST_COLUMNS = (
    *("time_utc", "stage", "link", "role", "pattern", "slot", "power_dbm", "power_dbfs", "source_dbm", "loss_db"),
    *("s21_real", "s21_imag", "setup"),
)
"""All that version 1 has. A journal keeps the columns with which it was begun."""
COLUMNS = (*_FIRST_COLUMNS, "frequency_hz", "dc_power_w", *BOUND_COLUMNS)
Row = dict[str, str]


@dataclass(frozen=True, eq=False, slots=True)
class Entry:
    """One completed reading."""

    stage: str
    """`sound`, `run`, `scan` or `play`."""
    link: str
    role: str
    codes: Codes | None
    """None while the surface absorbs, and for the role `floor`."""
    slot: int | None
    """The plan's slot, counted from 1."""
    level_db: float
    """NaN on a link with only a DC meter and no rectifier curve."""
    unit: LevelUnit
    source_dbm: float | None
    """None: the source is uncalibrated."""
    loss_db: float
    s21: complex | None
    setup: str
    """Names the settings within which readings compare."""
    frequency_hz: float | None = None
    dc_power_w: float | None = None
    more: Mapping[str, str | float | None] = field(default_factory=dict)
    """The cells of the job's own columns. They are read back as text."""
    bound: str | None = None
    """`at_most_dbm` or `at_least_dbm`, if `level_db` is only that: the column in which it then stands."""

    @property
    def calibrated(self) -> bool:
        return self.unit == "dBm" and self.source_dbm is not None

    @property
    def gain_db(self) -> float:
        """The gain between the antennas; with an unknown offset unless `calibrated`."""
        return self.level_db - (self.source_dbm or 0.0) + self.loss_db

    @property
    def gain(self) -> float:
        """`gain_db` as a ratio of powers."""
        return float(from_db(self.gain_db))


def append_entries(path: Path, entries: Sequence[Entry], bits: int) -> None:
    """Add all of `entries` or, if the disk is full, none. A row that a power cut left unfinished is marked, not cut."""
    time_utc = datetime.now(UTC).isoformat(timespec="milliseconds")
    with path.open("a+b", buffering=0) as file:
        file.seek(0)
        columns = _columns(path, file.read(4096).partition(b"\n")[0].decode("utf-8-sig", errors="replace"))
        data = "".join(_lines(entries, columns, bits, time_utc)).encode()
        size = file.seek(-1, os.SEEK_END) + 1
        if file.read(1) != b"\n":
            data = f" {TORN_MARK}\n".encode() + data
        try:
            while data:
                data = data[file.write(data) :]
        except OSError as error:
            with contextlib.suppress(OSError):
                file.truncate(size)
            raise OSError(error.errno, error.strerror, str(path)) from None


def count_entries(path: Path) -> int:
    with path.open("rb") as file:
        file.readline()
        return sum(_is_whole(line) for line in file)


def read_rows(path: Path) -> Iterator[tuple[int, Row]]:
    """Each whole row's line number, and its cells by column."""
    allow_long_cells()
    with path.open("rb") as file:
        columns = _columns(path, file.readline().decode("utf-8-sig", errors="replace"))
        for number, line in enumerate(file, 2):
            if _is_whole(line):
                text = line.decode(errors="replace").rstrip("\r\n")
                cells = next(csv.reader([text])) if '"' in text else text.split(",")
                if len(cells) != len(columns):
                    raise InputError(f"{path}, line {number}: {len(cells)} cells under {len(columns)} columns")
                yield number, dict(zip(columns, cells, strict=True))


def stream_entries(path: Path, elements: int, bits: int) -> Iterator[Entry]:
    """Every entry, in constant memory. Those of a link that was begun again come too: see `Entry.setup`."""
    for number, row in read_rows(path):
        try:
            yield _entry(row, elements, bits)
        except InputError as error:
            raise InputError(f"{path}, line {number}: {error}") from None


def read_entries(path: Path, elements: int, bits: int) -> dict[tuple[str, str], list[Entry]]:
    """The entries that count, by stage and link: of a link that was begun again with another setup, the last ones."""
    kept: dict[tuple[str, str], list[Entry]] = {}
    for entry in stream_entries(path, elements, bits):
        earlier = kept.setdefault((entry.stage, entry.link), [])
        if earlier and earlier[-1].setup != entry.setup:
            earlier.clear()
        earlier.append(entry)
    return kept


def number_in(row: Row, column: str) -> float | None:
    """None for an empty cell, and for a column that this journal lacks."""
    text = row.get(column, "").strip()
    with contextlib.suppress(ValueError):
        if not text or math.isfinite(float(text)):
            return float(text) if text else None
    raise InputError(f"{column} is {text[:40]!r}, which is no number")


def csv_cell(value: str | float | None) -> str:
    """A value as it stands in a row. What was not measured is left empty."""
    if isinstance(value, str):
        return '"' + value.replace('"', '""') + '"' if "," in value or '"' in value else value
    if value is None or not math.isfinite(value):
        return ""
    return f"{value:.8g}" if abs(value) < 1e5 else f"{value:.13g}"


def _is_whole(line: bytes) -> bool:
    text = line.rstrip()
    return line.endswith(b"\n") and bool(text) and not text.startswith(b"#") and not text.endswith(TORN_MARK.encode())


def _columns(path: Path, header: str) -> list[str]:
    columns = [name.strip().strip('"') for name in header.split(",")]
    if missing := [name for name in _FIRST_COLUMNS if name not in columns]:
        raise InputError(
            f"{path}, line 1: the column {missing[0]} is missing; if a spreadsheet saved this file, restore it, "
            "or save it with commas between the cells"
        )
    return columns


def _lines(entries: Sequence[Entry], columns: Sequence[str], bits: int, time_utc: str) -> Iterator[str]:
    for entry in entries:
        unpatterned = "" if entry.role == FLOOR else ABSORBING
        level_column = "power_dbm" if entry.unit == "dBm" else "power_dbfs"
        if entry.bound and entry.bound in columns:
            level_column = entry.bound
        cells = {
            "time_utc": time_utc,
            "stage": entry.stage,
            "link": entry.link,
            "role": entry.role,
            "pattern": unpatterned if entry.codes is None else format_pattern(entry.codes, bits),
            "slot": entry.slot,
            level_column: entry.level_db,
            "source_dbm": entry.source_dbm,
            "loss_db": entry.loss_db,
            "s21_real": None if entry.s21 is None else entry.s21.real,
            "s21_imag": None if entry.s21 is None else entry.s21.imag,
            "setup": entry.setup,
            "frequency_hz": entry.frequency_hz,
            "dc_power_w": entry.dc_power_w,
            **entry.more,
        }
        yield ",".join([csv_cell(cells.get(name)) for name in columns]) + "\n"


def _entry(row: Row, elements: int, bits: int) -> Entry:
    dbm, dbfs, dc_power_w = (number_in(row, name) for name in ("power_dbm", "power_dbfs", "dc_power_w"))
    bound = next((name for name in BOUND_COLUMNS if row.get(name)), None)
    if bound:
        dbm = number_in(row, bound)
    if dbm is None and dbfs is None and dc_power_w is None:
        raise InputError("the row has no power")
    slot, loss_db, real, imaginary = (number_in(row, name) for name in ("slot", "loss_db", "s21_real", "s21_imag"))
    if loss_db is None:
        raise InputError("loss_db is empty")
    codes = None
    if row["pattern"] not in ("", ABSORBING):
        codes = numbers_to_codes([pattern_number(row["pattern"], elements, bits)], elements, bits)[0]
    return Entry(
        stage=row["stage"],
        link=row["link"],
        role=row["role"],
        codes=codes,
        slot=None if slot is None else int(slot),
        level_db=next((level for level in (dbm, dbfs) if level is not None), math.nan),
        unit="dBFS" if dbm is None and dbfs is not None else "dBm",
        source_dbm=number_in(row, "source_dbm"),
        loss_db=loss_db,
        s21=None if real is None or imaginary is None else complex(real, imaginary),
        setup=row["setup"],
        frequency_hz=number_in(row, "frequency_hz"),
        dc_power_w=dc_power_w,
        more={name: text for name, text in row.items() if name not in COLUMNS},
        bound=bound,
    )
