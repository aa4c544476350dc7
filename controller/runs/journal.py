"""A run's `readings.csv`: rows are only ever added, each batch with one write."""

import contextlib
import os
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from controller.formats.io.table import TORN_MARK, read_table
from controller.formats.io.table_header import Column
from controller.formats.pattern import format_pattern
from controller.formats.readings import ABSORBING, PATTERN, rows_of_last_setups, table_patterns
from controller.model.arrays import Codes
from controller.model.units import from_db
from drivers.interfaces import LevelUnit

_TEXT = ("stage", "link", "role")
_NUMBERS = ("slot", "power_dbm", "power_dbfs", "source_dbm", "loss_db", "s21_real", "s21_imag")
HEADER = ",".join(["time_utc", *_TEXT, "pattern", *_NUMBERS, "setup"]) + "\n"
_COLUMNS = [
    PATTERN,
    *(Column(name, (name.replace("_", ""),), numeric=name in _NUMBERS) for name in (*_TEXT, *_NUMBERS, "setup")),
]


@dataclass(frozen=True, eq=False)
class Entry:
    """One completed reading."""

    stage: str
    """`sound` or `run`."""
    link: str
    role: str
    codes: Codes | None
    """None while the surface absorbs, and for the role `floor`, which is read with the source off."""
    slot: int | None
    """The plan's slot, counted from 1."""
    level_db: float
    unit: LevelUnit
    source_dbm: float | None
    """None: the source is uncalibrated."""
    loss_db: float
    s21: complex | None
    setup: str
    """Names the settings within which readings compare."""

    @property
    def calibrated(self) -> bool:
        return self.unit == "dBm" and self.source_dbm is not None

    @property
    def gain(self) -> float:
        """The power gain between the antennas; on an arbitrary scale unless `calibrated`."""
        return float(from_db(self.level_db - (self.source_dbm or 0.0) + self.loss_db))


def _row(entry: Entry, bits: int, time_utc: str) -> str:
    unpatterned = "" if entry.role == "floor" else ABSORBING
    pattern = unpatterned if entry.codes is None else format_pattern(entry.codes, bits)
    levels = [entry.level_db if entry.unit == unit else None for unit in ("dBm", "dBFS")]
    s21 = [None, None] if entry.s21 is None else [entry.s21.real, entry.s21.imag]
    numbers = [entry.slot, *levels, entry.source_dbm, entry.loss_db, *s21]
    cells = ["" if number is None else f"{number:.8g}" for number in numbers]
    return ",".join([time_utc, entry.stage, entry.link, entry.role, pattern, *cells, entry.setup]) + "\n"


def append_entries(path: Path, entries: Sequence[Entry], bits: int) -> None:
    """Add all of `entries` or, if the disk is full, none. A row that a power cut left unfinished is marked, not cut."""
    time_utc = datetime.now(UTC).isoformat(timespec="milliseconds")
    data = "".join(_row(entry, bits, time_utc) for entry in entries).encode()
    with path.open("a+b", buffering=0) as file:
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
        return sum(line.endswith(b"\n") and not line.rstrip().endswith(TORN_MARK.encode()) for line in file)


def read_entries(path: Path, elements: int, bits: int) -> list[Entry]:
    """Those that count: of a link that was begun again with another setup, only the last ones."""
    table = read_table(path, _COLUMNS, journal=True)
    table = table.select(rows_of_last_setups(table))
    patterned = [row for row, cell in enumerate(table.cells["pattern"]) if cell not in ("", ABSORBING)]
    codes = dict(zip(patterned, table_patterns(table.select(patterned), elements, bits), strict=True))
    numbers = np.column_stack([table.numbers(name, blank_as_nan=name != "loss_db") for name in _NUMBERS])
    entries = []
    for row, values in enumerate(np.where(np.isnan(numbers), None, numbers).tolist()):  # type: ignore[call-overload]
        slot, dbm, dbfs, source_dbm, loss_db, real, imaginary = values
        if dbm is None and dbfs is None:
            raise table.error(row, "the row has no power")
        stage, link, role, setup = (table.cells[name][row] for name in (*_TEXT, "setup"))
        level_db, unit = (dbfs, "dBFS") if dbm is None else (dbm, "dBm")
        s21 = None if real is None or imaginary is None else complex(real, imaginary)
        slot = None if slot is None else int(slot)
        entries.append(Entry(stage, link, role, codes.get(row), slot, level_db, unit, source_dbm, loss_db, s21, setup))  # type: ignore[arg-type]
    return entries
