"""A log's further columns, where they show that its rows were taken at several angles, levels or the like."""

import re

import numpy as np

from controller.formats.io.table import Table
from controller.formats.io.table_header import squeeze
from controller.model.arrays import Real
from drivers.warning_log import WarningLog

_AXIS = re.compile(r"angle|azimuth|elevation|position|distance|theta|polari[sz]|^(phi|az|el|pol)(deg)?$")
_BOOKKEEPING = re.compile(
    r"time|date|temp|humid|iter|repeat|trial|idx|index|count|best|snr|noise|phase|std|^(n|no|id|t|rep|element|row|col)$"
)
_FEW = 8
_log = WarningLog(__name__)


def warn_if_mixed(table: Table, name: str) -> None:
    """Warn if a column holds several settings, since a channel holds at one only."""
    cells, title = [cell for cell in table.cells[name] if cell], squeeze(name)
    is_axis = _AXIS.search(title)
    if len(set(cells)) < 2 or not (is_axis or (not _BOOKKEEPING.search(title) and _is_stepped(cells))):
        return
    if np.isfinite(table.readable_numbers(name)).mean() > 0.5:
        advice = several_values(table, name)
    elif is_axis or all(re.match(r"[-+]?\d", cell) for cell in cells):
        held = ", ".join(sorted(set(cells))[:_FEW])
        advice = f"holds several values of {name} ({held}); save the rows of one in a file of their own"
    else:
        return  # remarks
    _log.warning("%s %s, unless it leaves the link as it is: all these rows are fitted as one", table.path, advice)


def several_values(table: Table, name: str) -> str:
    """What a column of numbers holds, and how to choose."""
    stops = table.readable_numbers(name)
    stops = stops[np.isfinite(stops)]
    key = re.sub(r"[^a-z0-9]+", "_", name.lower()).strip("_")
    example = f", as in --position {key}={stops[0]:.10g}" if len(stops) else ""
    return f"holds several values of {name} ({listing(stops)}); choose one{example}"


def listing(values: Real) -> str:
    """The distinct values as text, shortened if they are many."""
    texts = [f"{value:.9g}" for value in np.unique(values)]
    return ", ".join(texts if len(texts) <= _FEW else [*texts[:4], "...", texts[-1]])


def _is_stepped(cells: list[str]) -> bool:
    """Whether a column looks like a setting.

    A setting has few values, or holds each for a while, or goes round them. A reading does none of these.
    """
    _, labels, counts = np.unique(cells, return_inverse=True, return_counts=True)
    is_held = np.count_nonzero(np.diff(labels)) <= len(cells) / 4
    goes_round = np.median(counts) >= 0.8 * counts.max()
    return bool(len(counts) <= len(cells) / 2 and (len(counts) <= _FEW or is_held or goes_round))
