"""Many patterns as labs write them down: in hex, as a string of digits, as a list, or with a column an element."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np

from controller.formats.io.limits import MAX_CODES
from controller.formats.io.table_header import Column, has_column
from controller.formats.pattern import full_width, hex_digits, is_hex, numbers_to_codes, pattern_number, shortfall
from controller.model.arrays import Codes
from controller.model.errors import InputError
from drivers.warning_log import WarningLog

PATTERN = Column("pattern", ("pattern",), {"": 1.0, "hex": 1.0}, numeric=False)
OTHER_STEMS = ("hex", "codeword", "codes", "configuration", "config", "rispattern", "bits")
Place = Callable[[int], str]
"""Names the place of the pattern with this index, such as `log.csv, line 3`."""
_NUMBERED = re.compile(r"([a-z]*)(\d+)(?:([a-z]+)(\d+))?(?:state|code|bit)?")
_LIST_MARKS = str.maketrans("[](),;", " " * 6)
_LIKELY_LEADING_ZEROS = 3
_MIN_PHASE_STEP_DEG = 45
_log = WarningLog(__name__)


def pattern_column(elements: int, states: int) -> Column:
    """The column `pattern`, which may instead be one numbered column an element."""
    return replace(
        PATTERN,
        other_stems=OTHER_STEMS,
        parts=lambda titles: _element_places(titles, elements, states) or _numbered_run(titles, elements),
        otherwise=f"A numbered column for each of the {elements} elements would do too, such as e0, e1 and so on",
    )


def _element_places(titles: Sequence[str], elements: int, states: int) -> list[int]:
    """Where titles such as e0, e1, ..., or r1c1, r1c2, ... stand, in the order of their numbers."""
    series: dict[tuple[str, str], dict[tuple[int, int], int]] = {}
    for place, title in enumerate(titles):
        if found := _NUMBERED.fullmatch(title):
            stem, first, second_stem, second = found.groups("")
            numbers = int(first[:9]), int(second[:9] or 0)
            row_first = numbers[::-1] if stem.startswith("c") and second_stem.startswith("r") else numbers
            series.setdefault((stem, second_stem), {})[row_first] = place
    for (stem, second_stem), places in series.items():
        firsts = [first for first, _ in places]
        if len(places) != elements or elements == 1 or min(firsts) > 1:
            continue
        if not second_stem and max(firsts) - min(firsts) != elements - 1:
            continue
        if stem or max(firsts) >= states:  # Bare numbers that could all be codes are a row of values.
            return [places[numbers] for numbers in sorted(places)]
    return []


def _numbered_run(titles: Sequence[str], elements: int) -> list[int]:
    """Where N neighbours with titles such as A1, A2, B1, B2 or el_0_0, el_0_1 stand, if there is no pattern column."""
    if elements == 1 or has_column(titles, replace(PATTERN, other_stems=OTHER_STEMS)):
        return []
    runs = groupby(range(len(titles)), key=lambda place: bool(re.fullmatch(r"[a-z]+\d+", titles[place])))
    fitting = [places for is_numbered, run in runs if len(places := list(run)) == elements and is_numbered]
    return fitting[0] if len(fitting) == 1 else []


def guess_pattern_titles(columns: list[list[str]], elements: int, states: int) -> list[str] | None:
    """Guess which column, or which N columns, of a table with no header hold the patterns.

    The others get the title "".
    """
    codes = {str(code) for code in range(states)} | ({"-1", "+1"} if states == 2 else set())
    coded = [at for at, cells in enumerate(columns) if all(_whole(cell) in codes for cell in set(cells))]
    titles = [""] * len(columns)
    if len(coded) == elements > 1 and coded[-1] - coded[0] == elements - 1:
        titles[coded[0] : coded[-1] + 1] = [f"e{element}" for element in range(elements)]
        return titles
    bits = (states - 1).bit_length()
    widths = {full_width(elements, bits), elements, elements * bits}
    signs: list[Callable[[list[str]], bool]] = [
        lambda cells: 2 * sum(cell.lower().startswith(("0x", "!0x")) for cell in cells) > len(cells),
        lambda cells: elements > 1 and all(len(cell.translate(_LIST_MARKS).split()) == elements for cell in cells),
        lambda cells: all(len(cell) in widths and re.fullmatch(r"[\da-fA-F]+", cell) for cell in cells),
        lambda cells: all(re.fullmatch(r"[\da-fA-F]+", cell) for cell in cells) and not "".join(cells).isdecimal(),
    ]
    for sign in signs:
        found = [at for at, cells in enumerate(columns) if sign(cells)]
        if len(found) == 1:
            titles[found[0]] = "pattern"
            return titles
    return None


def _whole(cell: str) -> str:
    """A number's shortest spelling: 1 for 1.0, or for NumPy's 1.000e+00. Other text stays as it is."""
    try:
        return f"{float(cell.replace(',', '.')):g}"
    except ValueError:
        return cell


def text_patterns(texts: Sequence[str], elements: int, bits: int, place: Place, *, checks_length: bool = True) -> Codes:
    """Codes (M, N) from patterns that are all in one form. A codebook leaves their length to `check_typed_lengths`."""
    if len(texts) * elements > MAX_CODES:
        raise InputError(f"{place(MAX_CODES // elements)}: rows × elements is over the limit of {MAX_CODES:,}")
    if texts and elements > 1 and len(texts[0].translate(_LIST_MARKS).split()) == elements:
        return _listed_patterns(texts, elements, 2**bits, place)
    if (digits := digit_patterns(texts, elements, bits, place)) is not None:
        return digits
    numbers = []
    for index, text in enumerate(texts):
        try:
            numbers.append(pattern_number(text, elements, bits))
        except InputError as error:
            raise InputError(f"{place(index)}: {error}") from None
    if checks_length:
        _warn_of_short_patterns(texts, elements, bits, place, typed=False)
    return numbers_to_codes(numbers, elements, bits)


def check_typed_lengths(texts: Sequence[str], elements: int, bits: int, place: Place) -> None:
    """Warn once of a codebook's short hex patterns, and refuse it if they all seem to be for a smaller surface."""
    hexadecimal = [index for index, text in enumerate(texts) if is_hex(text)]
    width = full_width(elements, bits)
    lengths = [len(digits) for index in hexadecimal if (digits := hex_digits(texts[index])).strip("0")]
    is_all_hex = len(hexadecimal) == len(texts) and len(lengths) > 1
    longest = max(lengths, default=0)
    are_alike = 2 * lengths.count(longest) > len(lengths) and (longest > 1 or len(texts) == width)
    if is_all_hex and are_alike and longest <= width / 2:
        raise InputError(
            f"{place(0)}: none of the {len(texts)} patterns has more than {longest} hex digits, and {elements} "
            f"elements of {bits} bit(s) take {width}. Check rows, columns and bits under [surface]; if each line is "
            "a part of a pattern, join them; or, to set only the last elements, put zeros in front"
        )
    checked = [texts[index] for index in hexadecimal]
    _warn_of_short_patterns(checked, elements, bits, lambda index: place(hexadecimal[index]), typed=True)


def _warn_of_short_patterns(texts: Sequence[str], elements: int, bits: int, place: Place, *, typed: bool) -> None:
    width = full_width(elements, bits)
    candidates = (index for index, text in enumerate(texts) if len(text) < width + 2)
    short = [index for index in candidates if shortfall(texts[index], elements, bits)]
    if not short:
        return
    # A program's hex() drops leading zeros from every pattern alike, and seldom more than a few.
    digits = [hex_digits(text) for text in texts]
    pads_some = any(len(each) > 1 and each[0] == "0" for each in digits)
    shortest = min(short, key=lambda index: len(digits[index]))
    if typed or pads_some or max(map(len, digits)) < width or width - len(digits[shortest]) > _LIKELY_LEADING_ZEROS:
        others = f" ({len(short) - 1} more are short)" if len(short) > 1 else ""
        _log.warning("%s: %s%s", place(shortest), shortfall(texts[shortest], elements, bits), others)


def digit_patterns(texts: Sequence[str], elements: int, bits: int, place: Place) -> Codes | None:
    """Codes (M, N) from strings with a digit an element, or in binary; None unless some are too long to be hex."""
    if not texts or all(len(text.lstrip("0xX")) <= full_width(elements, bits) for text in texts):
        return None
    if all(re.fullmatch(rf"0b[01]{{1,{elements * bits}}}|[01]{{{elements * bits}}}", text) for text in texts):
        return numbers_to_codes([int(text, 2) for text in texts], elements, bits)
    if all(re.fullmatch(rf"[0-9]{{{elements}}}", text) for text in texts):
        digits = np.frombuffer("".join(texts).encode(), np.uint8) - np.uint8(ord("0"))
        return number_patterns(digits.reshape(-1, elements), 2**bits, place)
    return None


def _listed_patterns(texts: Sequence[str], elements: int, states: int, place: Place) -> Codes:
    values = np.empty((len(texts), elements), np.float32)
    for index, text in enumerate(texts):
        words = text.lower().replace("true", "1").replace("false", "0").translate(_LIST_MARKS).split()
        if len(words) != elements:
            raise InputError(f"{place(index)}: {len(words)} codes, but the surface has {elements} elements")
        try:
            with np.errstate(over="ignore"):
                values[index] = words
        except ValueError as error:
            raise InputError(f"{place(index)}: a code is {str(error).rpartition(': ')[2][:40]}, not a number") from None
    return number_patterns(values, states, place)


def number_patterns(values: np.ndarray, states: int, place: Place) -> Codes:
    """Codes (M, N) from numbers (M, N): the codes themselves or, for two states, the signs +1 and −1."""
    if states == 2 and (values == -1).any() and ((values == 1) | (values == -1)).all():
        _log.warning("%s: the patterns hold signs; +1 is taken as code 0, and -1 as code 1", place(0))
        return (values == -1).astype(np.uint8)
    with np.errstate(invalid="ignore"):
        codes = values.real.astype(np.uint8)
    is_bad = (codes != values) | (codes > states - 1)
    if is_bad.any():
        index, element = np.unravel_index(is_bad.argmax(), values.shape)
        raise InputError(
            f"{place(int(index))}: element {element} is {values[index, element].item():g}, "
            f"but a code is a whole number from 0 to {states - 1}; {_likely_cause(values, states)}"
        )
    return codes


def _likely_cause(values: np.ndarray, states: int) -> str:
    """What numbers that are not all codes may be, and what to do about it."""
    if np.iscomplexobj(values) and values.imag.any():
        return "reflections must first be made codes"
    values = values.real
    if not np.isfinite(values).all():
        return "a value is missing"
    if (values % 1 == 0).all():
        if values.min() >= 1 and values.max() == states:
            return "these seem to count from 1, so subtract 1"
        if values.min() >= 0 and values.max() < _MIN_PHASE_STEP_DEG:
            return "if the surface has more states, set bits or states under [surface]"
    return "phases, voltages or packed bits must first be made codes, one for each element"


def check_codes(codes: Codes, states: int, place: Place) -> Codes:
    """Return `codes` (M, N), or raise `InputError` if the state table lacks one of them."""
    highest = codes.max(axis=1)
    if highest.max() >= states:
        index = int((highest >= states).argmax())
        raise InputError(
            f"{place(index)}: the pattern has code {highest[index]}, but the state table ends at {states - 1}"
        )
    return codes
