"""A run's `readings.csv`. Rows are only ever added, each batch with one write, and they are read back one at a time."""

import contextlib
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

from controller.bench.readings import DC_POWER, S21, is_calibrated, link_gain_db
from controller.formats.io.output import replace_file
from controller.formats.io.table import TORN_MARK
from controller.formats.pattern import format_pattern, numbers_to_codes, pattern_number
from controller.formats.readings import ABSORBING, BOUND_COLUMNS
from controller.model.arrays import Codes
from controller.model.errors import InputError
from controller.model.units import from_db
from controller.runs.csv_rows import (
    Row,
    csv_cell,
    is_whole_row,
    number_in,
    read_columns,
    split_header,
    spoilt_row,
    stream_rows,
)
from controller.runs.quantities import STANDARD_QUANTITIES, possible_columns, value_cells, values_in
from drivers.interfaces import LevelUnit

FLOOR = "floor"
"""The role of a reading with the source off."""
_FIRST_COLUMNS = (
    *("time_utc", "stage", "link", "role", "pattern", "slot", "power_dbm", "power_dbfs", "source_dbm", "loss_db"),
    *("s21_real", "s21_imag", "setup"),
)
"""All that version 1 has. A journal keeps the columns with which it was begun, and gains one only for a quantity."""
COLUMNS = (*_FIRST_COLUMNS, "frequency_hz", DC_POWER, *BOUND_COLUMNS)
_MAX_HEADER_BYTES = 1 << 14
REMEDY = "mend that line, or restore the file"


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
    setup: str
    """Names the settings within which readings compare."""
    frequency_hz: float | None = None
    values: Mapping[str, float | complex] = field(default_factory=dict)
    """What was read besides the level, by quantity, as in `Readings.values`."""
    more: Mapping[str, str | float | None] = field(default_factory=dict)
    """The cells of the job's own columns. They are read back as text."""
    bound: str | None = None
    """`at_most_dbm` or `at_least_dbm`, if `level_db` is only that: the column in which it then stands."""

    @property
    def s21(self) -> complex | None:
        """The complex transmission between a VNA's connectors. None from any other meter."""
        return self.values.get(S21)

    @property
    def dc_power_w(self) -> float | None:
        """The power that the rectifier delivered. None if no DC meter was read."""
        return self.values[DC_POWER].real if DC_POWER in self.values else None

    @property
    def calibrated(self) -> bool:
        """Whether both the meter and the source know their level."""
        return is_calibrated(self.unit, self.source_dbm)

    @property
    def gain_db(self) -> float:
        """The gain between the antennas; with an unknown offset unless `calibrated`."""
        return link_gain_db(self.level_db, self.source_dbm, self.loss_db)

    @property
    def gain(self) -> float:
        """`gain_db` as a ratio of powers."""
        return float(from_db(self.gain_db))


def append_entries(path: Path, entries: Sequence[Entry], bits: int) -> None:
    """Add all of `entries` or, if the disk is full, none. A row that a power cut left unfinished is marked, not cut."""
    time_utc = datetime.now(UTC).isoformat(timespec="milliseconds")
    with path.open("a+b", buffering=0) as file:
        file.seek(0)
        header = file.read(_MAX_HEADER_BYTES).partition(b"\n")[0].decode("utf-8-sig", errors="replace")
        columns = split_header(header)
        _check_columns(path, columns)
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


def add_columns(path: Path, names: Sequence[str]) -> None:
    """Give the journal further columns, empty in the rows so far. A crash meanwhile leaves it as it was."""

    def widened() -> Iterator[bytes]:
        with path.open("rb") as file:
            yield file.readline().rstrip(b"\r\n") + "".join(f",{name}" for name in names).encode() + b"\n"
            for line in file:
                is_row = is_whole_row(line.decode(errors="replace"))
                yield line.rstrip(b"\r\n") + b"," * len(names) + b"\n" if is_row else line

    replace_file(path, widened())


def count_entries(path: Path) -> int:
    """The number of whole rows."""
    with path.open(encoding="utf-8", errors="replace", newline="\n") as file:
        file.readline()
        return sum(map(is_whole_row, file))


def read_rows(path: Path) -> Iterator[tuple[int, Row]]:
    """Each whole row's line number, and its cells by column."""
    _check_columns(path, read_columns(path))
    return stream_rows(path, REMEDY, is_appended=True)


def stream_entries(path: Path, elements: int, bits: int, quantities: Sequence[str] = ()) -> Iterator[Entry]:
    """Every entry, in constant memory. Those of a link that was begun again come too: see `Entry.setup`.

    The summary's `quantities` tell which of the further columns are `values`, and not the job's own.
    """
    quantities = (*STANDARD_QUANTITIES, *quantities)
    known = {*COLUMNS, *possible_columns(quantities)}
    own_columns = [name for name in read_columns(path) if name not in known]
    for number, row in read_rows(path):
        try:
            yield _entry(row, elements, bits, quantities, own_columns)
        except InputError as error:
            raise spoilt_row(path, number, error, REMEDY) from None


def read_entries(
    path: Path, elements: int, bits: int, quantities: Sequence[str] = ()
) -> dict[tuple[str, str], list[Entry]]:
    """The entries that count, by stage and link: of a link that was begun again with another setup, the last ones."""
    kept: dict[tuple[str, str], list[Entry]] = {}
    for entry in stream_entries(path, elements, bits, quantities):
        earlier = kept.setdefault((entry.stage, entry.link), [])
        if earlier and earlier[-1].setup != entry.setup:
            earlier.clear()
        earlier.append(entry)
    return kept


def _check_columns(path: Path, columns: Sequence[str]) -> None:
    if missing := [name for name in _FIRST_COLUMNS if name not in columns]:
        raise InputError(
            f"{path}, line 1: the column {missing[0]} is missing; if a spreadsheet saved this file, restore it, "
            "or save it with commas between the cells"
        )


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
            "setup": entry.setup,
            "frequency_hz": entry.frequency_hz,
            **value_cells(entry.values),
            **entry.more,
        }
        yield ",".join([csv_cell(cells.get(name)) for name in columns]) + "\n"


def _entry(row: Row, elements: int, bits: int, quantities: Sequence[str], own_columns: Sequence[str]) -> Entry:
    dbm, dbfs, values = number_in(row, "power_dbm"), number_in(row, "power_dbfs"), values_in(row, quantities)
    bound = next((name for name in BOUND_COLUMNS if row.get(name)), None)
    if bound:
        dbm = number_in(row, bound)
    if dbm is None and dbfs is None and values.keys() <= {S21}:
        raise InputError("the row has no power")
    slot, loss_db = number_in(row, "slot"), number_in(row, "loss_db")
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
        setup=row["setup"],
        frequency_hz=number_in(row, "frequency_hz"),
        values=values,
        more={name: row[name] for name in own_columns},
        bound=bound,
    )
