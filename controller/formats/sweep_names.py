"""What the names of a calibration's files say: which are references, which are repeats, and each one's bias."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from controller.formats.touchstone import is_touchstone
from controller.formats.vna_csv import TABLE_SUFFIXES, holds_sweep
from controller.model.arrays import Real
from controller.model.errors import InputError

_REFERENCE_NAMES = {
    "metal": re.compile(r"(?<![a-z])(metal|plate|pec)(?![a-z])", re.IGNORECASE),
    "empty": re.compile(r"(?<![a-z])(empty|no[-_ ]?dut)(?![a-z])", re.IGNORECASE),
}
_RUN_MARK = re.compile(r"[-_ ]?(?:(?<![a-z])(?:run|rep|repeat|trial|take)[-_ ]?\d+(?![.,p]?\d| ?m?v)|\(\d+\)$|#\d+$)")
_LAST_COUNT, _FIRST_COUNT = re.compile(r"(?<=\w)[-_ ]\d+$"), re.compile(r"^\d+[-_ ](?=.)")
_NUMBER = re.compile(r"((?:(?<![^_ =])[-+])?\d+(?:[.,p]\d+)?)")
_VOLTAGE = re.compile(r"((?:^|(?<=[_ =]))-)?(?<![\d.,])(\d+)(?:[.,p](\d+))?[_ ]?(m?)v(?:olts?|dc)?(\d*)(?![a-z])")
_BIAS_WORD = re.compile(r"v?bias|volt(s|age)?|v|vb|vr|vdc|u")
_OTHER_WORD = re.compile(
    r"state|code|pha?se|phi|theta|angle|deg(rees?)?|f|freq\w*|[kmg]?hz|c|cap\w*|[pf]f|[cm]?m|ma|dbm?"
)


@dataclass(frozen=True, eq=False)
class NamedSweeps:
    """The files of S states or biases, in the order of their codes."""

    runs: list[list[Path]]
    """The files of each one: several, if it was measured again."""
    bias_v: Real | None
    """Rising, shape (S,). None: the files are states."""
    doubts: list[str]


def list_sweeps(files: Iterable[Path | str]) -> list[Path]:
    """The files, with each folder's sweeps in its place. A folder's tables count only if it has no Touchstone file."""
    paths = []
    for path in _undo_wildcard_order([Path(file) for file in files]):
        if not path.exists():
            raise InputError(f"{path}: no such file or folder")
        if not path.is_dir():
            paths.append(path)
            continue
        inside = [file for file in path.iterdir() if file.name[0] != "." and not file.is_dir()]
        found = [file for file in inside if is_touchstone(file)]
        found = found or [file for file in inside if file.suffix.lower() in TABLE_SUFFIXES and holds_sweep(file)]
        if not found:
            raise InputError(f"{path}: this folder holds no Touchstone files (.s1p, .s2p or .ts), and no sweeps as CSV")
        paths += sorted(found, key=_counting_order)
    return paths


def take_reference(paths: list[Path], given: Path | str | None, kind: str) -> tuple[list[Path], list[Path]]:
    """Split the paths into the runs of the "metal" or the "empty" reference, and the others."""
    named = [path for path in paths if _REFERENCE_NAMES[kind].search(path.stem)]
    if len(named) == len(paths):  # The word is part of every name, so it marks none.
        named = []
    others = [path for path in paths if path not in named]
    if given is not None:
        return [Path(given)], [path for path in others if path.resolve() != Path(given).resolve()]
    for path in named[1:]:
        if not _are_runs(named[0], path):
            raise InputError(f"{named[0]} and {path} both look like the {kind} reference; name one with --{kind}")
    return named, others


def read_names(paths: list[Path], states: int | None) -> NamedSweeps:
    """Sort files into states or biases. With more of them than `states`, their names must give biases."""
    stems = [_RUN_MARK.sub("", path.stem.lower()).strip("_ ") for path in paths]
    if len(set(stems)) < 2:  # The run numbers are all that tells them apart.
        stems = [path.stem.lower() for path in paths]
    repeats: dict[tuple[Path, str, int], list[Path]] = {}
    seen: Counter[str] = Counter()
    for path, stem in zip(paths, stems, strict=True):
        seen[path.stem.lower()] += 1  # A name that is given twice stands for two codes.
        repeats.setdefault((path.parent, stem, seen[path.stem.lower()]), []).append(path)
    must_choose = states is not None and len(repeats) > states
    voltages, doubts = _voltages(stems, must_choose)
    if voltages is None and must_choose:
        path = next((path for path, stem in zip(paths, stems, strict=True) if _voltage(stem) is None), paths[0])
        raise InputError(
            f"{path}: its name gives no bias; name it like 3.5{path.suffix}, bias_3.5V{path.suffix} or "
            f"3.5V_run2{path.suffix}"
        )
    if voltages is None:
        return NamedSweeps(list(repeats.values()), None, [])
    by_bias: dict[float, list[Path]] = {}
    for path, voltage in zip(paths, voltages, strict=True):
        runs = by_bias.setdefault(voltage, [])
        if runs and not _are_runs(runs[0], path):
            raise InputError(f"{path}: {runs[0]} is already the file for {voltage:g} V")
        runs.append(path)
    return NamedSweeps([by_bias[voltage] for voltage in sorted(by_bias)], np.array(sorted(by_bias)), doubts)


def _undo_wildcard_order(paths: list[Path]) -> list[Path]:
    """Put numbered files in counting order, if they came in alphabetical order.

    A shell's wildcard puts state10 before state2. Any order but an alphabetical one is the user's own, and stays.
    """
    is_reference = [any(name.search(path.stem) for name in _REFERENCE_NAMES.values()) for path in paths]
    series = [path for path, skip in zip(paths, is_reference, strict=True) if all(is_reference) or not skip]
    series = [path for path in series if re.search(r"\d", path.stem)]
    names = [path.name for path in series]
    alphabetical = sorted(names), sorted(names, key=lambda name: re.sub(r"[\W_]", "", name))  # by locale
    if names in alphabetical and len({re.sub(r"\d+", "", name) for name in names}) == 1:
        counted, members = iter(sorted(series, key=_counting_order)), set(series)
        return [next(counted) if path in members else path for path in paths]
    return paths


def _counting_order(path: Path) -> str:
    """A sort key that puts state2 before state10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), path.name.lower())


def _are_runs(first: Path, second: Path) -> bool:
    """Whether two names differ only in a run number."""
    stems = [_RUN_MARK.sub("", path.stem.lower()).strip("_ ") for path in (first, second)]
    return any(count.sub("", stems[0]) == count.sub("", stems[1]) for count in (_LAST_COUNT, _FIRST_COUNT))


def _voltages(stems: list[str], must_choose: bool) -> tuple[list[float] | None, list[str]]:
    """Each name's voltage, or None if they are states; and what is doubtful about that reading."""
    if not must_choose and all(stem.isdecimal() for stem in stems):
        return None, []  # Whole numbers alone may as well be codes, bit patterns or phases.
    stated = [voltage for stem in stems if (voltage := _voltage(stem)) is not None]
    if len(stated) == len(stems):
        split = [
            (stem, volts) for stem, volts in zip(stems, stated, strict=True) if re.search(r"(?<!\w\w)\d_\dv", stem)
        ]
        if split:
            return stated, [f"{split[0][0]!r} is taken as {split[0][1]:g} V; write a decimal mark as . or p, not as _"]
        return stated, []
    for count in (None, _LAST_COUNT, _FIRST_COUNT):
        found = _varying_number([count.sub("", stem) for stem in stems] if count else stems)
        if found is None:
            continue
        before, numbers, after = found
        if _OTHER_WORD.fullmatch(before) or _OTHER_WORD.fullmatch(after):
            break
        voltages = [_as_float(number) for number in numbers]
        is_labelled = bool(_BIAS_WORD.fullmatch(before))
        has_decimals = any(re.search("[.,p]", number) for number in numbers)
        if is_labelled and (has_decimals or must_choose):
            return voltages, []
        if has_decimals or (must_choose and not before and not count):
            doubt = f"the names give no unit, so {stems[0]!r} is taken as a bias of {voltages[0]:g} V, and so on"
            return voltages, [doubt] if before or after or not has_decimals else []
    return None, []


def _varying_number(stems: list[str]) -> tuple[str, list[str], str] | None:
    """The one number in which the names differ: the word before it, each name's number, and the word after it.

    None if they differ otherwise.
    """
    pieces = [_NUMBER.split(stem) for stem in stems]  # text, number, text, ...
    if len(set(map(len, pieces))) > 1:
        return None
    varying = [at for at, column in enumerate(zip(*pieces, strict=True)) if len(set(column)) > 1]
    if len(varying) != 1 or varying[0] % 2 == 0:
        return None
    at = varying[0]
    before, after = (re.findall("[a-z]+", pieces[0][side]) or [""] for side in (at - 1, at + 1))
    return before[-1], [each[at] for each in pieces], after[0]


def _voltage(stem: str) -> float | None:
    """The voltage in a file's name: 3.5 V for `3.5`, `bias_3.5v`, `3p5v`, `3v5` or `3500mv`."""
    if _NUMBER.fullmatch(stem):
        return _as_float(stem)
    found = _VOLTAGE.findall(stem)
    if len(found) != 1:
        return None
    sign, whole, fraction, milli, fraction_after_unit = found[0]
    return float(f"{sign}{whole}.{fraction or fraction_after_unit}") / (1000 if milli else 1)


def _as_float(number: str) -> float:
    return float(re.sub("[,p]", ".", number))
