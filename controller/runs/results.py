"""A scan's `results.csv`: one row a pattern and setpoint, made from its journal a row at a time."""

import contextlib
import math
import re
import tempfile
from collections.abc import Collection, Iterable, Iterator, Sequence
from pathlib import Path

from controller.bench.readings import link_gain_db
from controller.formats.io.output import replace_file
from controller.formats.readings import BOUND_COLUMNS, READ_BACK
from controller.model.errors import InputError
from controller.runs.csv_rows import Row, csv_cell, number_in, read_columns, spoilt_row, stream_rows
from controller.runs.folder import RunFolder
from controller.runs.journal import FLOOR, REMEDY, read_rows
from controller.runs.quantities import possible_columns
from controller.runs.summary import Summary
from drivers.warning_log import WarningLog

POINT = "point"
AIM = ("steer_deg", "steer_elevation_deg", "steer_distance_m")
"""The columns that say where a steered beam was aimed."""
REPEATS = "repeats"
_OPTIONAL = (*BOUND_COLUMNS, *AIM[1:], REPEATS)
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sept?|oct|nov|dec)(uary|ruary|ch|il|e|y|ust|ember|ober)?"
_NOT_TEXT = re.compile(
    rf"[=+\-@#'].*|true|false|[$€£(]?[\d.,:/ -]+(e[-+]?\d+)?[%)]?( ?[ap]m?)?"
    rf"|[\d ./-]*{_MONTH}[\d ,./-]*\d|\d+[ ./-]?{_MONTH}",
    re.IGNORECASE,
)
"""What a spreadsheet takes for a formula, a number, a time or a date."""
_log = WarningLog(__name__)


def scan_columns(axes: Sequence[str]) -> list[str]:
    """The columns that a scan adds to its journal."""
    return [POINT, "name", "steer_deg", "level_dbm", *axes, *(READ_BACK + axis for axis in axes), *AIM[1:], REPEATS]


def as_text_cell(name: str) -> str:
    """The cell for a name, with a ' in front if a spreadsheet would run or convert it."""
    return f"'{name}" if _NOT_TEXT.fullmatch(name) else name


def write_results(folder: RunFolder, summary: Summary) -> None:
    """Write `results.csv` from the readings so far, whether the scan is finished or not."""
    if summary.scan is None:
        return
    try:
        replace_file(folder.results_path, _lines(folder, summary))
    except PermissionError as error:
        raise InputError(
            f"{folder.results_path} cannot be brought up to date: {error.strerror}. No reading is lost. If another "
            f'program, such as Excel, has it open, close it there, and then run: irsctl report "{folder.path}"'
        ) from None


def refresh_results(folder: RunFolder, summary: Summary) -> None:
    """Write `results.csv` if it is missing or has fewer rows than the journal, as after a crash.

    The files' dates cannot tell, since copying a folder changes them.
    """
    if summary.scan is None or not folder.readings_path.exists():
        return
    if folder.results_path.exists():
        readings = sum(row["role"] != FLOOR for _, row in read_rows(folder.readings_path))
        with folder.results_path.open("rb") as file:
            if sum(line.endswith(b"\n") for line in file) > readings:  # one line is the header
                return
    write_results(folder, summary)


@contextlib.contextmanager
def current_results(folder: RunFolder, summary: Summary) -> Iterator[Path]:
    """A file with just the results that the journal gives: `results.csv` if that is one, or else a temporary one.

    Whatever reads a scan's results goes through here. A folder that has lost its journal has only `results.csv`.
    """
    if summary.scan is None or not folder.readings_path.exists() or _is_current(folder, summary):
        yield folder.results_path
        return
    if summary.status != "running" and folder.results_path.exists():
        _log.warning(
            f"{folder.results_path} is not what readings.csv gives, so the readings are used in its place; delete it, "
            "and irsctl report makes it again"
        )
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch) / folder.results_path.name
        replace_file(path, _lines(folder, summary))
        yield path


class GrowingResults:
    """Keeps `results.csv` level with a journal that is being written, at the cost of the new rows alone."""

    def __init__(self, folder: RunFolder, summary: Summary) -> None:
        self._folder, self._summary = folder, summary
        self._columns: list[str] = []
        self._journal_columns: list[str] = []
        self._journal_bytes = 0
        """How much of the journal the file has. 0: it must be written anew."""

    def update(self) -> None:
        """Add the journal's new rows, or write the file anew if they need another column."""
        folder, summary = self._folder, self._summary
        done_bytes, self._journal_bytes = self._journal_bytes, 0  # in case this is cut short
        journal_columns = read_columns(folder.readings_path)
        if done_bytes and journal_columns == self._journal_columns and folder.results_path.exists():
            rows = list(stream_rows(folder.readings_path, REMEDY, is_appended=True, from_byte=done_bytes))
            is_added = set(_columns(summary, rows)) <= set(self._columns)
        else:
            rows, is_added = [], False
        if is_added:
            with folder.results_path.open("ab") as file:
                file.write(b"".join(_rows_as_lines(folder, summary, self._columns, rows)))
        else:
            replace_file(folder.results_path, _lines(folder, summary))
            self._columns, self._journal_columns = read_columns(folder.results_path), journal_columns
        self._journal_bytes = folder.readings_path.stat().st_size


def _is_current(folder: RunFolder, summary: Summary) -> bool:
    if summary.status == "running" or not folder.results_path.exists():
        return False
    with folder.results_path.open("rb") as file:
        return all(file.readline() == line for line in _lines(folder, summary)) and not file.read(1)


def _columns(summary: Summary, rows: Iterable[tuple[int, Row]]) -> list[str]:
    """The columns of `results.csv`. Those after the axes that were read back stand only where some row needs them."""
    assert summary.scan is not None
    axes, conditions = list(summary.scan.axes), summary.conditions.values()
    columns = ["name", "pattern", "link", "frequency_hz", "level_dbm", *axes, "power_dbm", "gain_db", "steer_deg"]
    columns += [READ_BACK + axis for axis in axes]
    optional = [*_OPTIONAL, *possible_columns(summary.quantities)]
    filled: set[str] = set()
    for _, row in rows:
        filled.update(name for name in ("power_dbfs", "s21_real", *optional) if row.get(name))
    if "power_dbfs" in filled or any(each.unit == "dBFS" for each in conditions):
        columns.append("power_dbfs")
    if "s21_real" in filled or any(each.meter and each.meter == each.source for each in conditions):
        columns.append("phase_deg")
    if summary.scan.has_dc:
        columns.append("dc_power_w")
    if any(each.unit != "dBm" or each.level_dbm is None for each in conditions):
        columns.append("calibrated")
    return columns + [name for name in optional if name in filled]


def _lines(folder: RunFolder, summary: Summary) -> Iterator[bytes]:
    columns = _columns(summary, read_rows(folder.readings_path))
    yield (",".join(columns) + "\n").encode()
    yield from _rows_as_lines(folder, summary, columns, read_rows(folder.readings_path))


def _rows_as_lines(
    folder: RunFolder, summary: Summary, columns: Sequence[str], rows: Iterable[tuple[int, Row]]
) -> Iterator[bytes]:
    with_source = {link for link, each in summary.conditions.items() if each.source}
    for line, row in rows:
        if row["role"] != FLOOR:
            try:
                row |= _derived(row, with_source)
            except InputError as error:
                raise spoilt_row(folder.readings_path, line, error, REMEDY) from None
            yield (",".join([row.get(name, "") for name in columns]) + "\n").encode()


def _derived(row: Row, links_with_source: Collection[str]) -> Row:
    """The cells of a results row that the journal lacks. With nothing known of what was sent, there is no gain."""
    cells = {"name": csv_cell(row.get("name")), "calibrated": "1" if row["power_dbm"] and row["source_dbm"] else "0"}
    level_db = number_in(row, "power_dbm" if row["power_dbm"] else "power_dbfs")
    if level_db is not None and (row["source_dbm"] or row["link"] in links_with_source):
        source_dbm, loss_db = number_in(row, "source_dbm"), number_in(row, "loss_db") or 0.0
        cells["gain_db"] = csv_cell(link_gain_db(level_db, source_dbm, loss_db))
    if row["s21_real"]:
        real, imaginary = (number_in(row, name) or 0.0 for name in ("s21_real", "s21_imag"))
        cells["phase_deg"] = csv_cell(math.degrees(math.atan2(imaginary, real)))
    return cells
