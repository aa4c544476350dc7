"""Codebooks: named patterns in a table, a grid, JSON or C source, or in a MATLAB or NumPy file."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from controller.formats.c_arrays import is_c_source, read_c_arrays
from controller.formats.io.arrays import read_variables
from controller.formats.io.headerless import numbers_in
from controller.formats.io.json_file import read_json
from controller.formats.io.limits import MAX_CODES, MAX_ROWS
from controller.formats.io.table import read_table
from controller.formats.io.table_header import Column, NoHeader, squeeze
from controller.formats.io.text import read_text
from controller.formats.pattern_column import (
    OTHER_STEMS,
    check_codes,
    check_typed_lengths,
    guess_pattern_titles,
    number_patterns,
    pattern_column,
    text_patterns,
)
from controller.formats.pattern_grid import read_grids
from controller.model.arrays import Codes
from controller.model.errors import InputError
from controller.model.surface import Surface
from drivers.warning_log import WarningLog

_NAME_STEMS = ("name", "names", "label", "labels", "description", "desc", "id")
_PATTERN_KEYS = ("patterns", "pattern", "codebook", *OTHER_STEMS[:-1])
_NAME = Column("name", ("name",), required=False, numeric=False, other_stems=_NAME_STEMS[1:], verbatim=True)
_PATTERN_TITLE = re.compile(r"(beam|pattern|code_?word|config|angle|theta|phi|steer)\D*\d", re.IGNORECASE)
"""A column's title that counts patterns rather than elements."""
_CONTROL = re.compile(r"\x1b\[[\d;]*m|[\0-\x1f\x7f\ud800-\udfff]")
_log = WarningLog(__name__)


@dataclass(frozen=True, eq=False)
class Codebook:
    """Named patterns."""

    names: list[str]
    """No two are alike."""
    codes: Codes
    """Shape (M, N)."""


def read_codebook(path: Path, surface: Surface) -> Codebook:
    """The patterns of a `.json`, `.mat`, `.npy` or `.npz` file, or of text. Unnamed ones are numbered from 1."""
    suffix = path.suffix.lower()
    try:
        if suffix == ".json":
            names, codes = _Tree(path, surface).read(read_json(path, "codebook"))
        elif suffix in (".mat", ".npy", ".npz"):
            names, codes = _Tree(path, surface).read(read_variables(path, lambda name: True))
        else:
            names, codes = _read_source_or_grids(path, surface) or _read_table(path, surface)
    except RecursionError:
        raise InputError(f"{path}: brackets are nested too deeply") from None
    return Codebook(distinct_names(names), codes)


def distinct_names(names: Sequence[str]) -> list[str]:
    """Make names distinct, each on one line. An empty one gets a number, and a repeated one a count."""
    taken: Counter[str] = Counter()
    distinct = []
    for index, given in enumerate(names):
        words = unicodedata.normalize("NFC", _CONTROL.sub(" ", given)).split()
        name = first = " ".join(words) or f"pattern-{index + 1}"
        while taken[name]:
            taken[first] += 1
            name = f"{first} ({taken[first]})"
        taken[name] += 1
        distinct.append(name)
    return distinct


def _read_source_or_grids(path: Path, surface: Surface) -> tuple[list[str], Codes] | None:
    """Read names and codes from C source or from grids of codes; None if the text is neither."""
    text = read_text(path)
    if not is_c_source(path, text):
        return read_grids(path, text, surface)
    arrays = read_c_arrays(path, text)
    try:
        return _Tree(path, surface).read(arrays)
    except InputError as error:
        raise InputError(
            f"{error}. C source is read only with a number for each element, or a string for each pattern: packed "
            "bytes have a sketch's own order, so print those as hex, one pattern in each line"
        ) from None


def _read_table(path: Path, surface: Surface) -> tuple[list[str], Codes]:
    elements, states = surface.elements, len(surface.states)

    def guess(columns: list[list[str]]) -> list[str] | None:
        if titles := guess_pattern_titles(columns, elements, states):
            others = [at for at, title in enumerate(titles) if not title]
            worded = [at for at in others if not len(numbers_in(columns[at]))]
            if others:
                titles[(worded or others)[0]] = "name"
        return titles

    try:
        table = read_table(path, [pattern_column(elements, states), _NAME], guess=guess)
    except NoHeader as absence:
        raise InputError(
            f"{absence}. With no header, give each pattern a line of its own, in hex or as {elements} codes; or a "
            f"grid of {surface.rows} lines with {surface.columns} codes each"
        ) from None
    codes = text_patterns(table.cells["pattern"], elements, surface.bits, table.place, checks_length=False)
    check_typed_lengths(table.cells["pattern"], elements, surface.bits, table.place)
    if len(codes) == elements > 1 and any(map(_PATTERN_TITLE.match, table.titles)):
        _log.warning("%s: its shape fits either way round; each row is taken as a pattern, and not each column", path)
    return table.cells.get("name", [""] * len(codes)), check_codes(codes, states, table.place)


class _NoCodes(InputError):
    """An array has the shape of patterns, but holds something else than their codes."""


@dataclass(frozen=True)
class _Tree:
    """Finds the patterns in nested lists, dicts, strings and arrays, as JSON and MATLAB both have them."""

    path: Path
    surface: Surface
    _texts_read: list[tuple[str, str]] = field(default_factory=list)
    """Each pattern that was given as text, with its place."""

    def read(self, root: Any) -> tuple[list[str], Codes]:
        """The names ("" for none) and codes (M, N) of the whole file."""
        names, codes = self.patterns(root, "")
        texts, places = [text for text, _ in self._texts_read], [place for _, place in self._texts_read]
        check_typed_lengths(texts, self.surface.elements, self.surface.bits, places.__getitem__)
        return names, codes

    def patterns(self, node: Any, where: str) -> tuple[list[str], Codes]:
        """Names ("" for none) and codes (M, N). `where` is the way to `node`, such as `PATTERNS[2].HEX`."""
        if isinstance(node, dict):
            return self._keyed(node, where)
        if isinstance(node, str):
            codes = self._texts([node], where)
        elif isinstance(node, list) and node and all(isinstance(item, str) for item in node):
            codes = self._texts(node, where)
        elif (array := _as_array(node)) is not None:
            codes = self._array(array, where, first_axis_counts=isinstance(node, list))
        elif isinstance(node, list) and node:
            self._check_size(len(node), where)
            parts = [self.patterns(item, f"{where}[{index}]") for index, item in enumerate(node)]
            self._check_size(sum(len(names) for names, _ in parts), where)
            return [name for names, _ in parts for name in names], np.concatenate([codes for _, codes in parts])
        else:
            raise InputError(f"{self._at(where)}: holds no patterns, which are hex text or arrays of codes")
        return [""] * len(codes), codes

    def _keyed(self, node: dict[str, Any], where: str) -> tuple[list[str], Codes]:
        """Read a record with a key for the patterns and perhaps one for their names.

        Failing that, its keys are taken as the patterns' names.
        """
        keys = {squeeze(key): key for key in node}
        prefix = f"{where}." if where else ""
        is_json = self.path.suffix.lower() == ".json"
        stems = [stem for stem in _PATTERN_KEYS if is_json or not stem.startswith("config")]  # often a lab's settings
        key = next((keys[stem] for stem in stems if stem in keys), None)
        if key is None and len(node) == 1:
            key = next(iter(node))
            names, codes = self.patterns(node[key], prefix + key)
            if names == [""] and is_json:
                names = [key]
            return names, codes
        if key is None:
            found = self._candidates(
                {key: value for key, value in node.items() if squeeze(key) not in _NAME_STEMS}, where
            )
            if len(found) > 1:
                return list(found), np.concatenate([codes for _, codes in found.values()])
            ((key, (names, codes)),) = found.items()
        else:
            names, codes = self.patterns(node[key], prefix + key)
        given = next((node[keys[stem]] for stem in _NAME_STEMS if stem in keys), None)
        given = given.ravel().tolist() if isinstance(given, np.ndarray) else given
        given = given if isinstance(given, list) else [given]
        if len(given) == len(codes) and None not in given:
            names = [f"{name:g}" if isinstance(name, float) else str(name) for name in given]
        elif len(given) > 1:
            raise InputError(f"{self._at(where)}: {len(given)} names for {len(codes)} patterns")
        return names, codes

    def _candidates(self, node: dict[str, Any], where: str) -> dict[str, tuple[list[str], Codes]]:
        """Find the one entry that holds all the patterns, or several that hold one each.

        A workspace's other variables go.
        """
        found, faults = {}, []
        is_json = self.path.suffix.lower() == ".json"
        for key, value in node.items():
            if is_json or not isinstance(value, str) or value.lower().startswith("0x"):
                try:
                    found[key] = self.patterns(value, f"{where}.{key}".lstrip("."))
                except InputError as fault:
                    faults.append(fault)
        books = {key: entry for key, entry in found.items() if len(entry[1]) > 1}
        if len(books) > 1:
            raise InputError(f"{self._at(where)}: {' and '.join(books)} could each be the codebook; name one patterns")
        if faults and is_json and not books:
            advice = f'. If {next(iter(found))} is the only pattern there, call it "pattern"' if len(found) == 1 else ""
            raise InputError(f"{faults[0]}{advice}")
        if not found and (miscoded := [fault for fault in faults if isinstance(fault, _NoCodes)]):
            raise miscoded[0]
        if not found:
            rows, columns = self.surface.rows, self.surface.columns
            raise InputError(
                f"{self._at(where)}: none of {', '.join(list(node)[:20]) or 'its variables'} holds codes for "
                f"{rows} × {columns} elements; name the codebook patterns to be told what is wrong with it"
            )
        return books or found

    def _texts(self, texts: list[str], where: str) -> Codes:
        def place(index: int) -> str:
            return self._at(f"{where}[{index}]" if len(texts) > 1 else where)

        surface = self.surface
        self._check_size(len(texts), where)
        texts = [text.strip() for text in texts]
        codes = text_patterns(texts, surface.elements, surface.bits, place, checks_length=False)
        self._texts_read.extend((text, place(index)) for index, text in enumerate(texts))
        return check_codes(codes, len(surface.states), place)

    def _array(self, array: np.ndarray, where: str, *, first_axis_counts: bool) -> Codes:
        """Read the codes (M, N) of an array.

        Patterns are vectors of N or matrices of rows × columns, counted along the first axis or the last.
        """
        elements, grid = self.surface.elements, (self.surface.rows, self.surface.columns)
        if array.shape in ((elements,), grid):
            array = array[None]
        first, last = array.shape[1:] in ((elements,), grid), array.shape[:-1] in ((elements,), grid)
        if first and last and len(array) > 1 and not first_axis_counts:
            first = array.ndim == 2 or self.path.suffix.lower() != ".mat"  # MATLAB stacks matrices along the last
            taken = ("row" if array.ndim == 2 else "first index") if first else "last index"
            _log.warning("%s: its shape fits either way round; each %s is taken as a pattern", self._at(where), taken)
        if not array.size or not (first or last):
            is_transposed = grid[::-1] in (array.shape[:2], array.shape[-2:])
            hint = "; transpose it, or swap rows and columns under [surface]" if is_transposed else ""
            raise InputError(
                f"{self._at(where)}: has shape {' × '.join(map(str, array.shape)) or '()'}, but M patterns for this "
                f"surface are M × {elements} or M × {grid[0]} × {grid[1]}, with M first or last{hint}"
            )
        array = (array if first else np.moveaxis(array, -1, 0)).reshape(-1, elements)
        self._check_size(len(array), where)
        states = len(self.surface.states)
        try:
            return number_patterns(array, states, lambda index: f"{self._at(where)}, pattern {index + 1}")
        except InputError as fault:
            raise _NoCodes(str(fault)) from None

    def _check_size(self, count: int, where: str) -> None:
        if count > MAX_ROWS:
            raise InputError(f"{self._at(where)}: more than the limit of {MAX_ROWS:,} patterns")
        if count * self.surface.elements > MAX_CODES:
            raise InputError(f"{self._at(where)}: patterns × elements is over the limit of {MAX_CODES:,}")

    def _at(self, where: str) -> str:
        return f"{self.path}: {where}" if where and self.path.suffix.lower() != ".npy" else str(self.path)


def _as_array(node: Any) -> np.ndarray | None:
    """`node` as an array of numbers. A MATLAB cell of arrays is none: each of its items is read alone."""
    if isinstance(node, np.ndarray):
        return node
    if not isinstance(node, list) or not node or isinstance(node[0], np.ndarray | dict):
        return None
    try:
        array = np.array(node)
    except ValueError:
        return None
    return array if array.dtype.kind in "biuf" else None
