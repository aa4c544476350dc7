"""A field solver's export of all states in one table: a sweep of frequency for each value of a variable.

The variable has a column of its own, or stands in the titles, as in `dB(S(1,1)) [] - bias='3V'`, or in a line such as
`#Parameters = {bias=3}` above each sweep.
"""

import bisect
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from controller.formats.sweep import Sweep, parse_numbers, sweep_text
from controller.formats.touchstone import is_touchstone
from controller.formats.vna_csv import TraceBlock, find_blocks, meanings, sweep_of_blocks
from controller.model.errors import InputError

_PARAMETER_LINE = re.compile(r"\W*parameters\s*=\s*\{(.*)\}")
_SETTING = re.compile(r"(\$?[a-z_]\w*)\s*=\s*'?([^\s;')]+)'?")
_TITLE_AND_UNIT = re.compile(r"(.*?)[\s_]*(?:[\[(]\s*(\w*)\s*[\])]|(?<=[\s_])(m?v))?")
_VALUE_AND_UNIT = re.compile(r"([-+−]?[\d.,]+(?:e[-+]?\d+)?)\s*(m?v|)")
_BIAS = re.compile(r"\$?(v_?bias|bias|bias_?voltage|volt(s|age)?|v|vb|vr|vdc|u)")
_INCIDENCE = re.compile(r"theta|phi|angle|incid|scan|pol")
_RESULT = re.compile(r"ohm|ω|swr|delay|loss|\w\(.*\d.*\)")
_Setting = dict[str, str]
"""Each variable's value, with its unit."""


@dataclass(frozen=True, eq=False)
class ParameterSweep:
    """S sweeps, by rising bias or else in the order of the file. Each one's `path` ends in its variables' values."""

    sweeps: list[Sweep]
    bias_v: list[float] | None
    """None: the variable is no voltage, so each of its values is a state."""


def read_parameter_sweep(path: Path) -> ParameterSweep | None:
    """Read a field solver's table of several sweeps; None if the file is no such table."""
    if is_touchstone(path):
        return None
    text = sweep_text(path)
    stated = {
        number: dict(_SETTING.findall(found[1]))
        for number, line in enumerate(text.split("\n"), 1)
        if (found := _PARAMETER_LINE.match(line))
    }
    parts = [
        (of_columns | of_rows, part)
        for block in find_blocks(text)
        for of_columns, columns in _by_title(block)
        for of_rows, part in _by_row(path, columns, stated)
    ]
    names = dict.fromkeys(name for setting, _ in parts for name in setting)
    varied = [name for name in names if len({setting.get(name) for setting, _ in parts}) > 1]
    if not varied:
        return None
    groups: dict[tuple[str, ...], list[TraceBlock]] = {}
    for setting, part in parts:
        groups.setdefault(tuple(setting.get(name, "") for name in varied), []).append(part)
    bias_v = _biases_v(path, varied, list(groups))
    sweeps = []
    for values, blocks in groups.items():
        label = ", ".join(f"{name} = {value}" for name, value in zip(varied, values, strict=True))
        label = re.sub(r"(?<=\d) ?(m?)v\b", r" \1V", re.sub(r"[/\\]", " ", label))
        sweeps.append(replace(sweep_of_blocks(path, blocks), path=path.with_name(f"{path.name} ({label})")))
    if bias_v is None:
        return ParameterSweep(sweeps, None)
    order = sorted(range(len(sweeps)), key=bias_v.__getitem__)
    return ParameterSweep([sweeps[at] for at in order], sorted(bias_v))


def _by_title(block: TraceBlock) -> Iterator[tuple[_Setting, TraceBlock]]:
    """The block once for each setting that its titles name, with the titles of other settings' columns blanked."""
    settings = [dict(_SETTING.findall(title)) for title in block.titles]
    distinct = [dict(items) for items in dict.fromkeys(tuple(each.items()) for each in settings if each)]
    for setting in distinct or [{}]:
        titles = [
            _SETTING.sub("", title) if own in (setting, {}) else "-"
            for title, own in zip(block.titles, settings, strict=True)
        ]
        yield setting, replace(block, titles=titles)


def _by_row(path: Path, block: TraceBlock, stated: dict[int, _Setting]) -> Iterator[tuple[_Setting, TraceBlock]]:
    """The block's rows, by the values of its variables' columns and by the line of parameters above them."""
    variables, lines = _variable_columns(block), list(stated)
    groups: dict[tuple[tuple[str, str], ...], list[tuple[int, list[str]]]] = {}
    for line, cells in block.rows:
        above = bisect.bisect(lines, line)
        setting = dict(stated[lines[above - 1]]) if above else {}
        for at, (name, unit) in variables.items():
            if not (value := _cell(cells, at)):
                raise InputError(f"{path}, line {line}: {name} is empty, so the row belongs to no sweep")
            setting[name] = f"{value} {unit}".strip() if value[-1].isdigit() else value
        groups.setdefault(tuple(setting.items()), []).append((line, cells))
    for items, rows in groups.items():
        yield dict(items), replace(block, rows=rows)


def _variable_columns(block: TraceBlock) -> dict[int, tuple[str, str]]:
    """The name and unit, by place, of each column that is no result, and whose values last for a sweep each."""
    taken = {block.frequency_at, *(at for at, _, _ in meanings(block))}
    sweeps = max(Counter(_cell(cells, block.frequency_at) for _, cells in block.rows).values(), default=0)
    variables = {}
    for at, title in enumerate(block.titles):
        if at in taken or not title.strip("- ") or _RESULT.search(title):
            continue
        cells = [cell for _, row in block.rows if (cell := _cell(row, at))]
        is_filled = 2 * len(cells) > len(block.rows)  # as a column of remarks is not
        if is_filled and len(set(cells)) <= sweeps and (found := _TITLE_AND_UNIT.fullmatch(title)):
            variables[at] = found[1], found[2] or found[3] or ""
    return variables


def _cell(cells: list[str], at: int) -> str:
    return cells[at].strip(' "') if at < len(cells) else ""


def _biases_v(path: Path, names: list[str], settings: list[tuple[str, ...]]) -> list[float] | None:
    """Each setting's voltage, if the one variable is a bias. Variables that cannot make states are refused."""
    if angles := [name for name in names if _INCIDENCE.search(name)]:
        raise InputError(f"{path}: its sweeps differ in {angles[0]}, which is no state of a cell; export one value")
    found = [[_VALUE_AND_UNIT.fullmatch(value) for value in values] for values in zip(*settings, strict=True)]
    biases = [
        name
        for name, values in zip(names, found, strict=True)
        if all(value and (value[2] or _BIAS.fullmatch(name)) for value in values)
    ]
    if not biases or (len(biases) > 1 and biases == names):  # several biases, as on two diodes, make a state together
        return None
    if len(names) > 1:
        other = next(name for name in names if name not in biases)
        raise InputError(f"{path}: its sweeps differ in both {biases[0]} and {other}; export one value of {other}")
    return [parse_numbers([each[1]], str(path))[0] / (1000 if each[2] == "mv" else 1) for each in found[0] if each]
