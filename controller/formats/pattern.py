"""A pattern as text: one N·B-bit number in hex, B bits an element, element 0 in the top bits."""

import re
from collections.abc import Sequence

import numpy as np

from controller.model.arrays import Codes
from controller.model.errors import InputError
from drivers.warning_log import WarningLog

_HEX = re.compile(r"(?:!?0[xX])?([0-9a-fA-F]+)")
"""The ! is the OpenSourceRIS board's command, which its users keep in their logs."""
_SPREADSHEET_NUMBER = re.compile(r"\d+([.,]\d+)?[eE][-+]\d+|\d+[.,]\d+([eE]\d+)?")
_CODES_PER_CHUNK = 1 << 22
_log = WarningLog(__name__)


def format_pattern(codes: Codes, bits: int) -> str:
    """A pattern (N,) as hex, with `0x` and every leading zero."""
    stream = np.stack([codes.astype(np.uint8) >> bit & 1 for bit in reversed(range(bits))], axis=1).ravel()
    digits = np.packbits(np.concatenate([np.zeros(-len(stream) % 8, np.uint8), stream])).tobytes().hex().upper()
    return "0x" + digits[-((len(stream) + 3) // 4) :]


def full_width(elements: int, bits: int) -> int:
    """How many hex digits a pattern has."""
    return (elements * bits + 3) // 4


def is_hex(text: str) -> bool:
    return bool(_HEX.fullmatch(text.strip()))


def hex_digits(text: str) -> str:
    """The digits of a hex pattern, without 0x."""
    text = text.strip()
    if match := _HEX.fullmatch(text):
        return match[1]
    if _SPREADSHEET_NUMBER.fullmatch(text):
        raise InputError(
            f"pattern {text!r} is a hex pattern that a spreadsheet turned into a number, and its digits are lost; "
            "go back to the original log, and import the column as text or write it with 0x"
        )
    if "..." in text or "…" in text:
        raise InputError(f"pattern {text[:70]!r} is cut short at the dots; take all of its digits from the file itself")
    raise InputError(f"pattern {text[:70]!r} is not a hex number" if text else "the pattern is empty")


def pattern_number(text: str, elements: int, bits: int) -> int:
    """Read a hex pattern as a number, and refuse one with too many bits.

    Leading zeros may be left out, as `hex()` and spreadsheets do.
    """
    number = int(hex_digits(text), 16)
    if number.bit_length() > elements * bits:
        raise InputError(
            f"the pattern has {number.bit_length()} bits, but {elements} elements of {bits} bit(s) "
            f"have {elements * bits} ({full_width(elements, bits)} hex digits)"
        )
    return number


def shortfall(text: str, elements: int, bits: int) -> str | None:
    """What to say of a hex pattern with too few digits. Zero is zero at any width."""
    digits, width = hex_digits(text), full_width(elements, bits)
    if len(digits) >= width or not digits.strip("0"):
        return None
    return (
        f"pattern {text.strip()[:70]} has {len(digits)} of {width} hex digits, so zeros are put in front and it sets "
        "only the last elements. If its end was cut off, every element is shifted: give all the digits"
    )


def numbers_to_codes(numbers: Sequence[int], elements: int, bits: int) -> Codes:
    """Unpack patterns that are numbers into codes, of shape (len(numbers), elements)."""
    size_bytes = (elements * bits + 7) // 8
    codes = np.zeros((len(numbers), elements), np.uint8)
    step = max(1, _CODES_PER_CHUNK // elements)
    for start in range(0, len(numbers), step):
        packed = b"".join(number.to_bytes(size_bytes) for number in numbers[start : start + step])
        stream = np.unpackbits(np.frombuffer(packed, np.uint8).reshape(-1, size_bytes), axis=1)[:, -elements * bits :]
        for bit in range(bits):
            codes[start : start + step] |= stream[:, bit::bits] << (bits - 1 - bit)
    return codes


def parse_pattern(text: str, elements: int, bits: int) -> Codes:
    """The codes (N,) of a pattern that someone typed or pasted. Too few digits earn a warning."""
    number = pattern_number(text, elements, bits)
    if doubt := shortfall(text, elements, bits):
        _log.warning("%s", doubt)
    return numbers_to_codes([number], elements, bits)[0]
