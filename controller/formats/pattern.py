"""A pattern as text: one N·B-bit number in hex, B bits an element, element 0 in the top bits."""

import re
from collections.abc import Sequence

import numpy as np

from controller.model.arrays import Codes
from controller.model.errors import InputError

_HEX = re.compile(r"(?:0[xX])?([0-9a-fA-F]+)")
_SPREADSHEET_NUMBER = re.compile(r"\d+([.,]\d+)?[eE][-+]\d+|\d+[.,]\d+([eE]\d+)?")
_CODES_AT_A_TIME = 1 << 22


def format_pattern(codes: Codes, bits: int) -> str:
    stream = np.unpackbits(codes.astype(np.uint8)[:, None], axis=1)[:, -bits:].ravel()
    digits = np.packbits(np.concatenate([np.zeros(-len(stream) % 8, np.uint8), stream])).tobytes().hex().upper()
    return "0x" + digits[-((len(stream) + 3) // 4) :]


def pattern_number(text: str, elements: int, bits: int) -> int:
    """Leading zeros may be left out, as `hex()` and spreadsheets do."""
    match = _HEX.fullmatch(text.strip())
    if not match:
        if _SPREADSHEET_NUMBER.fullmatch(text.strip()):
            raise InputError(
                f"pattern {text!r} is a hex pattern that a spreadsheet turned into a number, and its digits are lost; "
                "go back to the original log, and import the column as text or write it with 0x"
            )
        raise InputError(f"pattern {text[:70]!r} is not a hex number" if text.strip() else "the pattern is empty")
    number = int(match[1], 16)
    if number.bit_length() > elements * bits:
        raise InputError(
            f"the pattern has {number.bit_length()} bits, but {elements} elements of {bits} bit(s) "
            f"have {elements * bits} ({(elements * bits + 3) // 4} hex digits)"
        )
    return number


def numbers_to_codes(numbers: Sequence[int], elements: int, bits: int) -> Codes:
    """Shape (len(numbers), elements)."""
    size_bytes = (elements * bits + 7) // 8
    codes = np.empty((len(numbers), elements), np.uint8)
    step = max(1, _CODES_AT_A_TIME // elements)
    for start in range(0, len(numbers), step):
        packed = b"".join(number.to_bytes(size_bytes) for number in numbers[start : start + step])
        stream = np.unpackbits(np.frombuffer(packed, np.uint8).reshape(-1, size_bytes), axis=1)[:, -elements * bits :]
        codes[start : start + step] = np.packbits(stream.reshape(-1, elements, bits), axis=2)[..., 0] >> (8 - bits)
    return codes


def parse_pattern(text: str, elements: int, bits: int) -> Codes:
    return numbers_to_codes([pattern_number(text, elements, bits)], elements, bits)[0]
