"""`export`: a plan, channels, a fitted link or a scan, in a form that MATLAB, a spreadsheet or a C compiler reads."""

from pathlib import Path
from typing import Any

import numpy as np

from controller.formats.export import (
    PLAN_SUFFIXES,
    export_channels,
    export_link,
    export_links,
    export_plan,
    export_suffix,
)
from controller.formats.io.arrays import read_arrays
from controller.formats.io.matlab_writer import mat_bytes
from controller.formats.io.output import write_file
from controller.formats.io.table import read_table
from controller.formats.io.table_header import Column, Header, squeeze
from controller.formats.io.text import read_bytes
from controller.formats.multiport import Multiport
from controller.formats.pattern_column import text_patterns
from controller.formats.plan import WHOLE_PLAN, load_plan, save_plan
from controller.formats.touchstone import is_touchstone
from controller.model.channels import Channels, Origin
from controller.model.errors import InputError
from controller.model.plan import Plan
from controller.runs.channels import load_channels
from controller.runs.folder import RunFolder
from controller.runs.results import current_results
from controller.runs.summary import Summary
from drivers.warning_log import WarningLog

_LINK_ARRAYS = ("direct", "cascade", "scattering", "incident", "outgoing")
_TEXT_COLUMNS = ("name", "pattern", "link")
_UNCALIBRATED = (
    "the bench was uncalibrated, so %s holds no gains: each link's shape is measured, but its strength is the "
    "geometry's or, for a plain link, on the meter's own scale"
)
_log = WarningLog(__name__)


def export(source: Plan | Channels | Multiport | str | Path, path: str | Path, *, overwrite: bool = False) -> str:
    """Write `source` for another program, and return what it was: "plan", "channels", "link", "links" or "scan".

    Args:
        source: A plan or channels, or the file that holds them; a link that `fit` saved; or the folder of a sounding
            (its channels, or its links so far), of `focus` (its link), of a run or a play (its last plan) or of a scan
            (its results).
        path: The file to write. It ends in `.mat` or `.csv` or, for a plan, in `.h`.
        overwrite: Replace a file of that name.
    """
    path = Path(path)
    if isinstance(source, Plan):
        is_mat = export_suffix(path, "a plan", PLAN_SUFFIXES) == ".mat"
        write = save_plan if is_mat else export_plan  # so that the MAT file can be run, as one from `plan` can
        write(source, path, overwrite=overwrite)
        return "plan"
    if isinstance(source, Channels | Multiport):
        export_channels(source, path, overwrite=overwrite)
        if isinstance(source, Channels):
            _warn_of_origin(source.origin, path)
        return "channels"
    if not isinstance(source, str | Path):
        raise InputError(f"export takes a plan, channels or a path, not {type(source).__name__}")
    source = Path(source)
    if source.resolve() == path.resolve():
        raise InputError(f"{path}: this is the file to be read; choose another name for the export")
    if source.name in ("results.csv", "summary.json") and source.is_file():
        source = source.parent
    if source.is_dir():
        return _export_folder(RunFolder(source), path, overwrite)
    if read_bytes(source)[:64].lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"{"):
        return export(load_plan(source), path, overwrite=overwrite)
    if source.suffix.lower() in (".json", ".csv", ".toml"):
        raise InputError(f"{source}: this is no plan or channel file; name one, or the folder of a sounding or a scan")
    arrays = {} if is_touchstone(source) else read_arrays(source, (*_LINK_ARRAYS, WHOLE_PLAN))[0]
    if WHOLE_PLAN in arrays:
        return export(load_plan(source), path, overwrite=overwrite)
    if "direct" in arrays and "cascade" in arrays:
        export_link({name: array.squeeze() for name, array in arrays.items()}, path, overwrite=overwrite)
        return "link"
    return export(load_channels(source), path, overwrite=overwrite)


def _warn_of_origin(origin: Origin, path: Path) -> None:
    """Repeat what the sounding knew of its channels, which the other program will not show."""
    if origin.simulated:
        _log.warning("the channels come from a simulated bench, so nothing in %s was measured on hardware", path)
    if origin.uncalibrated:
        _log.warning(_UNCALIBRATED, path)
    if origin.untrusted:
        _log.warning("the fit of some link in %s cannot be trusted; the sounding's report says which", path)


def _export_folder(folder: RunFolder, path: Path, overwrite: bool) -> str:
    summary = folder.read_summary()
    if path.resolve() in (folder.readings_path.resolve(), folder.results_path.resolve()):
        raise InputError(f"{path}: this file is part of the run folder; choose another name for the export")
    if summary.command == "sound" and not summary.pending_links:
        return export(load_channels(folder.path), path, overwrite=overwrite)
    if not all(link.calibrated for link in summary.sounding):
        _log.warning(_UNCALIBRATED, path)
    if summary.simulated:
        _log.warning("%s comes from a simulated bench, so nothing in %s was measured on hardware", folder.path, path)
    if summary.command in ("scan", "script"):
        with current_results(folder, summary) as results:
            _export_scan(results, folder, summary, path, overwrite)
        return "scan"
    if summary.command == "focus":
        if summary.status != "complete" or not summary.sounding:
            raise InputError(f"{folder.path}: its link is not fitted yet; continue irsctl focus with --resume")
        return export(folder.link_path("links", summary.sounding[0].link), path, overwrite=overwrite)
    if summary.command == "sound":
        if not summary.sounding:
            raise InputError(f"{folder.path}: this sounding has yet to measure any link; continue it with --resume")
        export_links({each.link: folder.read_link(each.link) for each in summary.sounding}, path, overwrite=overwrite)
        left = ", ".join(summary.pending_links)
        _log.warning("%s: this sounding has yet to measure %s, so only its other links are exported", folder.path, left)
        return "links"
    return export(load_plan(folder.last_plan_path(summary)), path, overwrite=overwrite)


def _export_scan(results: Path, folder: RunFolder, summary: Summary, path: Path, overwrite: bool) -> None:
    suffix = export_suffix(path, "a scan")
    if not results.exists():
        raise InputError(f"{folder.path}: this scan has taken no reading yet, so there is nothing to export")
    if summary.status != "complete":
        _log.warning("%s: this scan is unfinished, so only the rows so far are exported", folder.path)
    content = read_bytes(results) if suffix == ".csv" else mat_bytes(_scan_variables(results, summary))
    write_file(path, content, overwrite=overwrite)


def _scan_variables(results: Path, summary: Summary) -> dict[str, Any]:
    """A variable for each column, and the distinct patterns as codes: row r showed codebook(codebook_row(r), :)."""
    titles: list[str] = []

    def other_columns(header: Header) -> list[Column]:
        titles.extend(title.strip() for title in header.titles if title.strip().isidentifier() and title.isascii())
        return [Column(title, (squeeze(title),)) for title in titles if title not in _TEXT_COLUMNS]

    texts = [Column(name, (name,), numeric=False) for name in _TEXT_COLUMNS]
    table = read_table(results, texts, more_columns=other_columns)
    variables: dict[str, Any] = {name: table.cells[name] for name in _TEXT_COLUMNS}
    variables |= {title: table.numbers(title, blank_as_nan=True) for title in titles if title not in _TEXT_COLUMNS}
    patterns = table.cells["pattern"]
    row_of = {pattern: row for row, pattern in enumerate(dict.fromkeys(patterns), 1)}
    distinct, bits = list(row_of), summary.bits or 1
    variables["codebook"] = text_patterns(
        distinct, summary.rows * summary.columns, bits, lambda index: table.place(patterns.index(distinct[index]))
    )
    variables["codebook_row"] = np.array([row_of[pattern] for pattern in patterns])
    return {"rows": summary.rows, "columns": summary.columns, "bits": bits, "simulated": summary.simulated} | variables
