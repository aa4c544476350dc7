"""A scan's `results.csv`: one row a pattern and setpoint, made from its journal a row at a time."""

import math
import re
from collections.abc import Iterator, Sequence

from controller.formats.io.output import replace_file
from controller.model.errors import InputError
from controller.runs.folder import RunFolder
from controller.runs.journal import FLOOR, Row, csv_cell, number_in, read_rows
from controller.runs.summary import Summary

POINT = "point"
READ_BACK = "read_back_"
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sept?|oct|nov|dec)(uary|ruary|ch|il|e|y|ust|ember|ober)?"
_NOT_TEXT = re.compile(
    rf"[=+\-@#'].*|true|false|[$€£(]?[\d.,:/ -]+(e[-+]?\d+)?[%)]?( ?[ap]m?)?"
    rf"|[\d ./-]*{_MONTH}[\d ,./-]*\d|\d+[ ./-]?{_MONTH}",
    re.IGNORECASE,
)
"""What a spreadsheet takes for a formula, a number, a time or a date."""


def scan_columns(axes: Sequence[str]) -> list[str]:
    """Those that a scan adds to its journal."""
    return [POINT, "name", "steer_deg", "level_dbm", *axes, *(READ_BACK + axis for axis in axes)]


def as_text_cell(name: str) -> str:
    """A name that a spreadsheet would run or convert gets a ' in front."""
    return f"'{name}" if _NOT_TEXT.fullmatch(name) else name


def write_results(folder: RunFolder, summary: Summary) -> None:
    """Of the readings so far, whether the scan is finished or not."""
    if summary.scan is None:
        return
    axes, conditions = list(summary.scan.axes), summary.conditions.values()
    columns = ["name", "pattern", "link", "frequency_hz", "level_dbm", *axes, "power_dbm", "gain_db", "steer_deg"]
    columns += [READ_BACK + axis for axis in axes]
    if any(each.unit == "dBFS" for each in conditions):
        columns.append("power_dbfs")
    if any(each.meter and each.meter == each.source for each in conditions):
        columns.append("phase_deg")
    if summary.scan.has_dc:
        columns.append("dc_power_w")
    try:
        replace_file(folder.results_path, _lines(folder, columns))
    except PermissionError as error:
        raise InputError(
            f"{folder.results_path} cannot be brought up to date: {error.strerror}. No reading is lost. If another "
            f'program, such as Excel, has it open, close it there, and then run: irsctl report "{folder.path}"'
        ) from None


def refresh_results(folder: RunFolder, summary: Summary) -> None:
    """Write `results.csv` if it is missing or behind the journal, as it is after a crash."""
    results, journal = folder.results_path, folder.readings_path
    if journal.exists() and (not results.exists() or results.stat().st_mtime < journal.stat().st_mtime):
        write_results(folder, summary)


def _lines(folder: RunFolder, columns: Sequence[str]) -> Iterator[bytes]:
    yield (",".join(columns) + "\n").encode()
    for line, row in read_rows(folder.readings_path):
        if row["role"] != FLOOR:
            try:
                row |= _derived(row)
            except InputError as error:
                raise InputError(f"{folder.readings_path}, line {line}: {error}") from None
            yield (",".join([row.get(name, "") for name in columns]) + "\n").encode()


def _derived(row: Row) -> Row:
    cells = {"name": csv_cell(row.get("name"))}
    level_db = number_in(row, "power_dbm" if row["power_dbm"] else "power_dbfs")
    if level_db is not None:
        cells["gain_db"] = csv_cell(
            level_db - (number_in(row, "source_dbm") or 0.0) + (number_in(row, "loss_db") or 0.0)
        )
    if row["s21_real"]:
        real, imaginary = (number_in(row, name) or 0.0 for name in ("s21_real", "s21_imag"))
        cells["phase_deg"] = csv_cell(math.degrees(math.atan2(imaginary, real)))
    return cells
