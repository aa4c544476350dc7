"""Sweeps that a network analyser or a field solver exported as a table: a frequency, and two columns a parameter."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from controller.formats.io.table_header import DELIMITERS, FREQUENCY_UNITS, likely_frequency_unit, split_line
from controller.formats.sweep import Sweep, from_pairs, ordered_sweep, parse_numbers, sweep_text
from controller.formats.touchstone import is_touchstone, read_touchstone
from controller.formats.vna_layouts import plain_layout
from controller.model.arrays import Complex, Real
from controller.model.errors import InputError
from drivers.warning_log import WarningLog

TABLE_SUFFIXES = (".csv", ".txt", ".dat", ".tsv", ".prn")
_NUMBERED_PORTS = re.compile(r"s[(\[_]?([1-9])[,_]?([1-9])(?!\d)[)\]]?")
_NAMED_PORTS = re.compile(r"(?<![a-z])st?\(([^(),]+),([^(),]+)\)")
_FREQUENCY = re.compile(r"\W*(?:data )?(?:freq[a-z]*?|f|stimulus)[\W_]*(?:in )?([kmg]?hz)?\W*")
_OTHER_SWEEP = re.compile(r"\W*(time|power)(?![a-z])")
_PARTS = {
    "re": {"re", "real"},
    "im": {"im", "imag", "imaginary"},
    "rad": {"rad", "radians"},
    "deg": {"deg", "degree", "degrees", "°"},
    "phase": {"ang", "angle", "phase", "arg", "pha"},
    "db": {"db", "log", "logmag", "mlog"},
    "ma": {"mag", "magnitude", "lin", "linear", "linmag", "abs", "amplitude", "amp"},
}
_OTHER_QUANTITY = re.compile(
    r"ohm|ω|(?<![a-z])([zy]t?|theta|phi|imp|impedance|v?swr|delay|loss|memory)(?![a-z])|/[a-z]\d"
)
_JOINED_UNIT = re.compile(r"(?<![a-z])(mag|magnitude|phase|angle)(?=db|deg|rad)")
_UNIT = re.compile(r"[\s\"(\[]*([kmg]?hz|db|deg|degrees?|°|rad|radians|lin|linear|-?)[\s\")\]]*")
_OPTION_LINE = re.compile(r"^[ \t]*+(#[ \t]*[kmgt]?hz\b|#.*\b(ri|ma|db)[ \t]+r\b|\[version\])", re.MULTILINE)
_STARTS_WITH_NUMBER = re.compile(r"[\s\"]*[-+−]?[.,]?\d")
_EXPORT = "export the sweep as Touchstone (.s1p or .s2p)"
_log = WarningLog(__name__)
Ports = tuple[int, int]


@dataclass
class TraceBlock:
    """A header and the rows under it. An analyser may write one for each trace."""

    line: int
    delimiter: str
    titles: list[str]
    frequency_at: int
    rows: list[tuple[int, list[str]]] = field(default_factory=list)


def read_sweep(path: Path) -> Sweep:
    """A Touchstone file, or a table. The name tells which, or else the content."""
    if is_touchstone(path):
        return read_touchstone(path)
    text = sweep_text(path)
    return read_touchstone(path) if _OPTION_LINE.search(text) else _read_table(path, text)


def holds_sweep(path: Path) -> bool:
    """Whether a text file is meant as a sweep, and is not a note or a state table that lies beside them."""
    text = sweep_text(path)
    return bool(_OPTION_LINE.search(text)) or any("code" not in block.titles for block in find_blocks(text))


def names_s_parameters(path: Path) -> bool:
    """Whether a table has a frequency and S-parameters, and no column for the codes of a state table."""
    titles = [title for block in find_blocks(sweep_text(path)) for title in block.titles]
    return any(map(_NUMBERED_PORTS.search, titles)) and not {"code", "state"} & set(titles)


def _read_table(path: Path, text: str) -> Sweep:
    blocks = [block for block in find_blocks(text) if block.rows]
    if not blocks:
        for line in text.split("\n"):
            if (other := _OTHER_SWEEP.match(line)) and _NUMBERED_PORTS.search(line):
                raise InputError(f"{path}: this is a sweep of {other[1]}, not of frequency; save a frequency sweep")
        raise InputError(f"{path}: no rows under a header such as Freq(Hz),S11(DB),S11(DEG); add one, or {_EXPORT}")
    return sweep_of_blocks(path, blocks)


def sweep_of_blocks(path: Path, blocks: list[TraceBlock]) -> Sweep:
    """The one sweep whose traces these blocks hold."""
    frequency_hz = _frequencies_hz(path, blocks[0])
    columns: dict[Ports, dict[str, Real]] = {}
    for block in blocks:
        if not np.array_equal(_frequencies_hz(path, block), frequency_hz):
            raise InputError(f"{path}, line {block.line}: these traces have other frequencies; export one channel")
        for at, ports, part in meanings(block):
            values = _column(path, block, at)
            if not np.array_equal(columns.setdefault(ports, {}).setdefault(part, values), values, equal_nan=True):
                raise InputError(f"{path}, line {block.line}: it has two traces of S{ports[0]}{ports[1]}; export one")
    traces = {ports: trace for ports, parts in columns.items() if (trace := _trace(parts)) is not None}
    if not traces:
        titles = ", ".join(repr(title) for title in blocks[0].titles[:6] if title)
        raise InputError(
            f"{path}, line {blocks[0].line}: the columns ({titles}) do not name both the magnitude and the phase, or "
            f"the real and the imaginary part, of an S-parameter; {_EXPORT}"
        )
    bare = [
        parts["phase"] for parts in columns.values() if "phase" in parts and not parts.keys() & {"re", "deg", "rad"}
    ]
    if np.any(bare) and not (np.abs(bare) > 2 * np.pi).any():
        _log.warning("%s: its phases have no unit and are taken as degrees; if they are radians, head them rad", path)
    size = max(map(max, traces))
    s = np.full((len(frequency_hz), size, size), np.nan, complex)
    for (out_port, in_port), trace in traces.items():
        s[:, out_port - 1, in_port - 1] = trace
    return ordered_sweep(path, frequency_hz, s)


def find_blocks(text: str) -> list[TraceBlock]:
    """Each header of a text in lower case, with its rows. A header that is repeated goes on with its block."""
    blocks: list[TraceBlock] = []
    for number, line in enumerate(plain_layout(text).split("\n"), 1):
        if not _STARTS_WITH_NUMBER.match(line):
            block = _header(number, line) if "f" in line or "stimulus" in line else None
            is_repeat = block and blocks and block.titles == blocks[-1].titles
            if block and not is_repeat:
                blocks.append(block)
            elif blocks and not blocks[-1].rows:
                _add_units(blocks[-1], line)
        elif blocks:
            blocks[-1].rows.append((number, split_line(line.strip(), blocks[-1].delimiter)))
    return blocks


def _add_units(block: TraceBlock, line: str) -> None:
    """Add a row of units to the titles of the header above it. Any other line is passed over."""
    units = split_line(line, block.delimiter)
    if len(units) == len(block.titles) and all(map(_UNIT.fullmatch, units)):
        block.titles = [f"{title} {unit}".strip() for title, unit in zip(block.titles, units, strict=True)]


def _header(number: int, line: str) -> TraceBlock | None:
    line = _NAMED_PORTS.sub(_numbered, _NUMBERED_PORTS.sub(r"s\1\2", line.strip()))
    line = _JOINED_UNIT.sub(r"\1_", re.sub(r"\|(s\d\d)\|", r"\1_mag", line))
    delimiter = next((mark for mark in DELIMITERS[::-1] if mark in line), " ")
    titles = [title.strip(' "') for title in split_line(line.lstrip("!#% "), delimiter)]
    at = next((at for at, title in enumerate(titles) if _FREQUENCY.fullmatch(title)), None)
    if at is None or not any(titles[:at] + titles[at + 1 :]):
        return None
    block = TraceBlock(number, delimiter, titles, at)
    is_remark = line[0] in "!#%" or delimiter == " "
    return None if is_remark and not meanings(block) and not _NUMBERED_PORTS.search(line) else block


def _numbered(ports: re.Match[str]) -> str:
    """Spell a solver's S(Port2:1,Port1:1) as s21.

    Ports with no numbers of their own are a reflection or a transmission.
    """
    out_port, in_port = (re.search("[1-9]", name) for name in ports.groups())
    if ports[1] == ports[2]:
        return f"s{out_port[0] * 2}" if out_port else "s11"
    return f"s{out_port[0]}{in_port[0]}" if out_port and in_port and out_port[0] != in_port[0] else "s21"


def meanings(block: TraceBlock) -> list[tuple[int, Ports, str]]:
    """The place, ports and part of each column of an S-parameter. One that names no ports has those before it."""
    found, ports = [], (1, 1)
    for at, title in enumerate(block.titles):
        named = _NUMBERED_PORTS.search(title)
        ports = (int(named[1]), int(named[2])) if named else ports
        words = set(re.findall(r"[a-z]+|°", _NUMBERED_PORTS.sub(" ", title)))
        part = next((part for part, names in _PARTS.items() if words & names), None)
        is_axis = not named and at < block.frequency_at  # such as an angle of incidence
        if part and not is_axis and not _OTHER_QUANTITY.search(title):
            found.append((at, ports, part))
    return found


def _column(path: Path, block: TraceBlock, at: int) -> Real:
    width, values = max(at for at, title in enumerate(block.titles) if title) + 1, []
    for line, cells in block.rows:
        if len(cells) < width or any(cells[width:]):
            raise InputError(f"{path}, line {line}: {len(cells)} cells under a header of {width}")
        values += parse_numbers([cells[at].strip() or "nan"], f"{path}, line {line}")
    return np.array(values)


def _frequencies_hz(path: Path, block: TraceBlock) -> Real:
    values = _column(path, block, block.frequency_at)
    unit = re.search("[kmg]?hz", block.titles[block.frequency_at])
    return values * FREQUENCY_UNITS[unit[0] if unit else likely_frequency_unit(values)]


def _trace(parts: dict[str, Real]) -> Complex | None:
    """Complex values from whichever two parts make them."""
    if "re" in parts and "im" in parts:
        return from_pairs(parts["re"], parts["im"], "ri")
    phase_deg = np.degrees(parts["rad"]) if "rad" in parts else parts.get("deg", parts.get("phase"))
    magnitude = parts.get("db", parts.get("ma"))
    if phase_deg is None or magnitude is None:
        return None
    return from_pairs(magnitude, phase_deg, "db" if "db" in parts or (magnitude < 0).any() else "ma")
