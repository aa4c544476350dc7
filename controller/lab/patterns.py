"""Patterns to put on a board by hand: in hex, by name, or as a script gives them."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from controller.formats.codebook import read_codebook
from controller.formats.pattern import parse_pattern
from controller.formats.pattern_column import digit_patterns
from controller.lab.lab import Lab
from controller.model.arrays import Codes
from controller.model.errors import InputError

ALL_ZERO = "all-zero"
NAMES = "all-zero, all:CODE, stripes, stripes:WIDTH, rows, checkerboard or element:N"
_NAMED = re.compile(r"(all|stripes|rows|checkerboard|element)(?::(\d{1,9}))?")


def named_pattern(lab: Lab, text: str) -> Codes:
    """The codes (N,) of a pattern in hex, with a digit an element, or by name.

    Named patterns set the code that is most unlike code 0 against code 0: in columns (`stripes`), `rows` or squares of
    the given width, or in one element. `all` gives every element that code, or the one named.
    """
    surface = lab.surface
    named = _NAMED.fullmatch(text.strip().lower().replace(ALL_ZERO, "all:0"))
    if not named:
        if re.search(r"[g-wyz:]", text.lower()):
            raise InputError(f"pattern {text[:70]!r} is neither a hex number nor one of {NAMES}")
        digits = digit_patterns([text.strip()], surface.elements, surface.bits, lambda _: f"pattern {text[:70]!r}")
        if digits is not None:
            return surface.checked(digits[0])
        return surface.checked(parse_pattern(text, surface.elements, surface.bits))
    name, number = named[1], None if named[2] is None else int(named[2])
    other = int(np.abs(surface.states - surface.states[0]).argmax())
    element = np.arange(surface.elements)
    if name == "all":
        return surface.checked(np.full(surface.elements, other if number is None else number)).astype(np.uint8)
    if name == "element":
        if number is None or number >= surface.elements:
            raise InputError(f"pattern {text!r}: name an element from element:0 to element:{surface.elements - 1}")
        return (other * (element == number)).astype(np.uint8)
    if number == 0:
        raise InputError(f"pattern {text!r}: the width must be at least 1")
    row, column = (index // (number or 1) for index in divmod(element, surface.columns))
    return (other * ({"stripes": column, "rows": row, "checkerboard": row + column}[name] % 2)).astype(np.uint8)


def is_a_path(text: str) -> bool:
    """Whether a text names a file. No pattern has a suffix or a slash, so a misspelt file is reported as a file."""
    return bool(re.search(r"[/\\]|\.[A-Za-z]\w*$", text)) or (len(text) < 200 and Path(text).is_file())


def typed_pattern(lab: Lab, text: str) -> Codes:
    """The codes (N,) of a `named_pattern`, or of the one pattern in the file that `text` names."""
    if not is_a_path(text):
        return named_pattern(lab, text)
    codes = read_codebook(Path(text), lab.surface).codes
    if len(codes) != 1:
        raise InputError(f"{text} holds {len(codes)} patterns, and the board shows one; irsctl scan measures them all")
    return codes[0]


def as_codes(lab: Lab, patterns: Any) -> Codes:
    """Patterns as a script gives them, as checked codes (M, N).

    They may be an array (M, N) or (M, rows, columns) of whole numbers, names and hex strings, a list of any of these,
    or one pattern alone. Of a dict from names to patterns, the patterns are taken.
    """
    surface = lab.surface
    if isinstance(patterns, Mapping):  # its keys, such as "1" or "beef", could pass for hex
        patterns = list(patterns.values())
    if isinstance(patterns, str):
        return named_pattern(lab, patterns)[None]
    if not hasattr(patterns, "__array__") and hasattr(patterns, "__iter__"):
        patterns = list(patterns)
    if isinstance(patterns, list) or getattr(getattr(patterns, "dtype", None), "kind", "") in ("U", "O"):
        if not len(patterns):
            return np.zeros((0, surface.elements), np.uint8)
        if any(isinstance(each, str) for each in patterns):
            return np.concatenate([as_codes(lab, each) for each in patterns])
    try:
        given = np.asarray(patterns)
    except ValueError:
        raise InputError(f"the patterns differ in length; each needs {surface.elements} codes") from None
    if given.dtype.kind not in "iubf":
        raise InputError("patterns are codes: whole numbers, hex strings or names, and not phases or reflections")
    one = [(surface.elements,), (surface.rows, surface.columns)]
    if given.shape not in one and given.shape[1:] not in one:
        raise InputError(
            f"the patterns have shape {given.shape}, but this surface takes (M, {surface.elements}) or "
            f"(M, {surface.rows}, {surface.columns})"
        )
    given = given.reshape(-1, surface.elements)
    with np.errstate(invalid="ignore"):
        codes = given.astype(np.uint8)
    wrong = (codes != given) | (codes >= len(surface.states))
    if wrong.any():
        pattern, element = np.argwhere(wrong)[0]
        raise InputError(
            f"pattern {pattern} has {given[pattern, element]:g} at element {element}, "
            f"but this surface has the whole codes 0 to {len(surface.states) - 1}"
        )
    return codes


def one_pattern(lab: Lab, given: Any) -> Codes:
    """The codes (N,) of a single pattern, in any form that `as_codes` takes."""
    patterns = as_codes(lab, given)
    if len(patterns) != 1:
        raise InputError(f"the board shows one pattern at a time, and these are {len(patterns)}")
    return patterns[0]
