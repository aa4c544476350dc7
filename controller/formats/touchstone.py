"""Touchstone 1 and 2 files, as network analysers and field solvers write them."""

import io
import math
import re
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from controller.formats.io.text import read_text
from controller.model.arrays import Complex, Real
from controller.model.errors import InputError

SUFFIX = re.compile(r"\.(s(\d+)p|ts)", re.IGNORECASE)
_OPTIONS = (("ghz", "hz", "khz", "mhz"), ("s", "y", "z", "g", "h"), ("ma", "db", "ri"))
"""What the option line may say, each with its default first."""
_MOST_PORTS = 4


@dataclass(frozen=True, eq=False)
class Sweep:
    frequency_hz: Real
    """Rising, shape (F,)."""
    s: Complex
    """s[f, i, j] is the wave out of port i + 1 for a wave into port j + 1; shape (F, P, P)."""


def read_touchstone(path: Path) -> Sweep:
    """scikit-rf's text parser gets the checked text. Its `Network(path)` would first try to unpickle the file."""
    from skrf.io.touchstone import Touchstone

    numbered = _checked_lines(path)
    lines = list(numbered.values())
    keywords = dict(re.findall(r"^\[(.+?)\] ?(.*)$", "\n".join(line for line in lines if line[0] == "["), re.MULTILINE))
    suffix = SUFFIX.fullmatch(path.suffix)
    ports = keywords.get("number of ports", suffix and suffix[2])
    if not ports:
        raise InputError(f"{path}: the number of ports is unknown; a Touchstone 1 file's name must end in .s1p or .s2p")
    if not ports.isdecimal() or not 1 <= int(ports) <= _MOST_PORTS:
        raise InputError(f"{path}: it has {ports} ports, and only 1 to {_MOST_PORTS} can be read")
    text = io.StringIO("\n".join(lines))
    text.name = f"sweep.s{int(ports)}p"
    try:
        with warnings.catch_warnings(action="ignore"):
            parsed = Touchstone(text)
    except (ValueError, IndexError, KeyError, TypeError):
        raise InputError(
            f"{path}{_odd_line(numbered, int(ports))}: the numbers do not make whole rows of a {int(ports)}-port "
            "Touchstone file; is it cut short?"
        ) from None
    frequency_hz, s = parsed.get_sparameter_arrays()
    promised = keywords.get("number of frequencies")
    if not len(frequency_hz):
        raise InputError(f"{path}: it holds no data")
    if promised and promised.lstrip("0") != str(len(frequency_hz)):
        raise InputError(f"{path}: it promises {promised} frequencies, but holds {len(frequency_hz)}")
    for at in np.flatnonzero(np.diff(frequency_hz) <= 0)[:1]:
        raise InputError(f"{path}: the frequencies must rise, and do not after {frequency_hz[at] / 1e9:g} GHz")
    if not np.isfinite(s).all():
        raise InputError(f"{path}: a value is out of range; does the option line give the right format?")
    return Sweep(frequency_hz, s)


def _odd_line(lines: dict[int, str], ports: int) -> str:
    """Where a row first has the wrong length. Past two ports a row runs over several lines, and no line is to blame."""
    odd = (number for number, line in lines.items() if line[0] not in "#[" and len(line.split()) != 1 + 2 * ports**2)
    return next((f", line {number}" for number in odd if ports <= 2), "")


def _checked_lines(path: Path) -> dict[int, str]:
    """The lines by number, without comments, spelt as the parser expects. Its own errors would give no place."""
    lines: dict[int, str] = {}
    has_options = skipping = False
    for number, raw in enumerate(read_text(path).split("\n"), 1):
        line = " ".join(raw.partition("!")[0].lower().split())
        if line in ("[begin information]", "[end information]"):
            skipping = line.startswith("[begin")
        elif line == "[end]":
            break
        elif not line or skipping:
            continue
        elif line[0] == "#":
            lines[number] = _option_line(line, f"{path}, line {number}")
            has_options = True
        elif line[0] == "[":
            lines[number] = re.sub(r"\] ?", "] ", line, count=1).strip()
        else:
            for word in line.split():
                if not _is_number(word):
                    hint = "; Touchstone needs decimal points, and spaces between numbers" if "," in word else ""
                    raise InputError(f"{path}, line {number}: {word[:30]!r} is not a number{hint}")
            if not has_options:
                raise InputError(f"{path}, line {number}: data must follow an option line, such as '# Hz S RI R 50'")
            lines[number] = line
    return lines


def _option_line(line: str, place: str) -> str:
    """The format lets the options come in any order, or be left out."""
    resistance = re.search(r"\br ([\d.e+]+)( [\d.e+]+)*", line)
    words = (line.replace(resistance[0], "") if resistance else line)[1:].split()
    for word in words:
        if not any(word in choices for choices in _OPTIONS):
            raise InputError(f"{place}: {word[:30]!r} is not a Touchstone option, as in '# Hz S RI R 50'")
    chosen = [next((word for word in words if word in choices), choices[0]) for choices in _OPTIONS]
    return f"# {' '.join(chosen)} r {resistance[1] if resistance else 50}"


def _is_number(word: str) -> bool:
    try:
        return math.isfinite(float(word))
    except ValueError:
        return False
