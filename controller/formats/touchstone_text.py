"""The text of a Touchstone file: its option line, its keywords, and its lines of numbers."""

import re
from dataclasses import dataclass, field
from pathlib import Path

from controller.formats.io.table_header import FREQUENCY_UNITS
from controller.formats.sweep import parse_numbers, sweep_text
from controller.model.errors import InputError

_UNITS = FREQUENCY_UNITS | {"thz": 1e12}
_OTHER_SWEEPS = dict.fromkeys(("sec", "ms", "us", "ns", "ps"), "time") | {"dbm": "power", "deg": "phase"}
_RESISTANCE = re.compile(r"(?<![a-z])r(?:(?![a-z])|(?=s\d\d))(.*?)(?=\b(?:[kmgt]?hz|[syzgh]|ma|db|ri)\b|$)")
"""R and what follows it: nothing, one value, a value a port, a complex value, or a unit."""
_REAL_PART = re.compile(r"(?<![-+\w.,])\+?(\d++(?:[.,]\d*+)?+(?:e[-+]?\d++)?+)(?![ij])")
_KEYWORD = re.compile(r"\[(.*?)\](.*)")
_KEYWORDS = (
    *("version", "number of ports", "two port data order", "number of frequencies", "number of noise frequencies"),
    *("reference", "matrix format", "mixed mode order", "network data", "interconnect port groups"),
)
_CONTINUED = ("reference", "mixed mode order", "interconnect port groups")
_LONGEST_OPTIONS = 20_000
_COLUMN_TITLES = re.compile(r"freq.*[syz]\W?\d\W?\d")


@dataclass(frozen=True)
class OptionLine:
    """What the option line says. The defaults are the standard's."""

    unit_hz: float = 1e9
    parameter: str = "s"
    form: str = "ma"
    reference_ohm: tuple[float, ...] = (50.0,)
    """One for all ports, or one for each. None at all after a bare R, or R 0: the data are not renormalised."""


@dataclass
class TouchstoneText:
    """A file's parts, in lower case and without comments."""

    options: OptionLine | None = None
    keywords: dict[str, str] = field(default_factory=dict)
    """What follows each keyword of version 2. Hyphens in a keyword are spaces here."""
    lines: dict[int, list[float]] = field(default_factory=dict)
    """The numbers on each line of data, by the line's number."""


def split_touchstone(path: Path) -> TouchstoneText:
    """Read the file, and sort its lines into options, keywords and data."""
    text, keyword = TouchstoneText(), ""
    data: dict[int, str] = {}
    for number, raw in enumerate(sweep_text(path).split("\n"), 1):
        line = raw.partition("!")[0].strip().strip("\0")
        found = _KEYWORD.match(line)
        name = " ".join(re.split(r"[-_\s]+", found[1].strip())) if found else ""
        if not line or (keyword == "begin information" and name != "end information"):
            continue
        if name in ("end", "noise data"):
            break
        if found:
            if name not in (*_KEYWORDS, "begin information", "end information"):
                raise InputError(f"{path}, line {number}: [{found[1][:40]}] is not a keyword of Touchstone 2.1")
            keyword, text.keywords[name] = name, found[2].strip()
        elif line[0] == "#":
            if text.options is None:  # later ones are void
                text.options = _options(line[:_LONGEST_OPTIONS], f"{path}, line {number}")
        elif keyword in _CONTINUED:
            text.keywords[keyword] += f" {line}"
        elif text.options is None:
            _refuse_start(line, f"{path}, line {number}")
        elif data or not _COLUMN_TITLES.match(line):
            data[number] = line
    separators = str.maketrans(dict.fromkeys(";" if _has_decimal_commas(list(data.values())) else ",;", " "))
    for number, line in data.items():
        text.lines[number] = parse_numbers(line.translate(separators).split(), f"{path}, line {number}")
    return text


def _has_decimal_commas(lines: list[str]) -> bool:
    """Whether commas mark decimals, as under a German or French Windows, and do not part the numbers."""
    return not any(re.search(r"\.\d*(e[-+]?\d+)?,|,\d*[.,]|,\D|,$", line) for line in lines if "," in line)


def _refuse_start(line: str, place: str) -> None:
    if line.startswith(("citifile", "var ", "begin ")):
        raise InputError(f"{place}: this is a CITI, MDIF or CSV file; export the sweep as Touchstone (.s1p or .s2p)")
    parse_numbers(re.split(r"[\s,;]+", line)[:1], place)
    raise InputError(f"{place}: data must follow an option line, such as '# Hz S RI R 50'")


def _options(line: str, place: str) -> OptionLine:
    """Parse the option line, whose options may come in any order or be left out."""
    resistance = _RESISTANCE.search(line)
    words = re.findall(r"[^\s,;#]+", _RESISTANCE.sub(" ", line, count=1))
    other = "time" if words.count("s") > 1 else next(filter(None, map(_OTHER_SWEEPS.get, words)), None)
    if other:
        raise InputError(f"{place}: this is a sweep of {other}, not of frequency; save a frequency sweep")
    chosen = []
    for choices in (("ghz", *_UNITS), ("s", "y", "z", "g", "h"), ("ma", "db", "ri")):
        given = sorted(set(words) & set(choices))
        if len(given) > 1:
            raise InputError(f"{place}: the option line says both {given[0]!r} and {given[1]!r}")
        chosen.append(given[0] if given else choices[0])
    for word in words:
        if word not in chosen:
            raise InputError(f"{place}: {word[:30]!r} is not a Touchstone option, as in '# Hz S RI R 50'")
    reference_ohm = resistances_ohm(resistance[1]) if resistance else OptionLine.reference_ohm
    return OptionLine(_UNITS[chosen[0]], chosen[1], chosen[2], reference_ohm)


def resistances_ohm(text: str) -> tuple[float, ...]:
    """The real parts of the values in `text`; none if one of them is 0."""
    values = tuple(float(value.replace(",", ".")) for value in _REAL_PART.findall(text))
    return values if all(values) else ()
