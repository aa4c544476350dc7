"""From a pattern's codes to the messages of a `line` board."""

import re
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from drivers.boards.driver import state_count
from drivers.boards.line_options import LineOptions, placeholders, template_parts
from drivers.boards.settings import BoardSettings
from drivers.boards.wiring import chain_positions
from drivers.errors import SettingsError
from drivers.interfaces import Codes, SurfaceLayout

UNUSED = -1
_DIGITS = np.frombuffer(b"0123456789ABCDEF", np.uint8)


@dataclass(frozen=True, eq=False)
class Message:
    """One message of a pattern: its template, and the elements whose codes it carries."""

    parts: list[bytes | str]
    """Literal bytes, and the names of placeholders."""
    elements: NDArray[np.intp]
    """The element at each place of the message, or `UNUSED`."""


class LineFormat:
    """Turns patterns into a `line` board's messages.

    Making one raises `SettingsError` if the templates cannot carry this surface's patterns.
    """

    def __init__(self, settings: BoardSettings, layout: SurfaceLayout) -> None:
        if not settings.options:
            raise SettingsError(
                '[board] driver = "line" needs a table [board.options], such as send = "SET {digits}\\n" and '
                'expect = "OK\\n"'
            )
        self.options = options = LineOptions.model_validate(settings.options)
        self.bits = layout.bits
        self.messages = _messages(options, _sending_order(options, layout))
        self.reply_parts = template_parts(options.expect)
        self.code_text = _code_text(options, state_count(layout))
        self._row_length = layout.columns if options.order == "rows" else layout.rows
        self._safe_code = settings.safe_code

    def encode(self, codes: Codes) -> list[tuple[bytes, bytes]]:
        """Each message of a pattern, with the reply that confirms it."""
        padded = np.append(codes, self._safe_code).astype(np.uint8)  # which puts the safe code at the index UNUSED
        shares = [padded[message.elements] for message in self.messages]
        return [
            (self.fill(message.parts, share), self.fill(self.reply_parts, share))
            for message, share in zip(self.messages, shares, strict=True)
        ]

    def fill(self, parts: list[bytes | str], codes: Codes) -> bytes:
        return b"".join(part if isinstance(part, bytes) else self._written(part, codes) for part in parts)

    def separators(self, places: int) -> list[bytes]:
        """The separator that comes before each of so many codes in {codes}."""
        before = [self.options.separator.encode("latin-1")] * places
        if self.options.row_separator is not None:
            for place in range(0, places, self._row_length):
                before[place] = self.options.row_separator.encode("latin-1")
        return [b"", *before[1:]]

    def _written(self, placeholder: str, codes: Codes) -> bytes:
        if placeholder == "digits":
            return _DIGITS[codes].tobytes()
        if placeholder == "codes":
            pairs = zip(self.separators(len(codes)), codes.tolist(), strict=True)
            return b"".join(separator + self.code_text[code] for separator, code in pairs)
        stream = np.unpackbits(codes[:, None], axis=1)[:, -self.bits :].ravel()
        packed = np.packbits(np.pad(stream, (-len(stream) % 8, 0))).tobytes()
        if placeholder == "bytes":
            return packed
        digits = packed.hex().encode()[-((len(stream) + 3) // 4) :]
        return digits if placeholder == "lower_hex" else digits.upper()


def reply_pattern(reply: bytes) -> re.Pattern[bytes]:
    """Finds a reply at the start of a line, so that NOT OK is not OK. CR, LF and CR LF all end a line."""
    lines = re.split(rb"[\r\n]+", reply.lstrip(b"\r\n") or reply)
    return re.compile(rb"(?<![^\r\n])" + rb"[\r\n]+".join(map(re.escape, lines)))


def _sending_order(options: LineOptions, layout: SurfaceLayout) -> NDArray[np.intp]:
    """The element at each place."""
    if layout.chain_position is not None:
        if options.model_fields_set & {"order", "first"}:
            raise SettingsError("[board.wiring] map gives the elements' order, so leave out order and first")
        positions = chain_positions(layout)
        order = np.full(positions.max() + 1, UNUSED)
        order[positions] = np.arange(layout.elements)
        return order
    grid = np.arange(layout.elements).reshape(layout.rows, layout.columns)
    if options.first.startswith("bottom"):
        grid = np.flipud(grid)
    if options.first.endswith("right"):
        grid = np.fliplr(grid)
    return (grid if options.order == "rows" else grid.T).ravel()


def _messages(options: LineOptions, order: NDArray[np.intp]) -> list[Message]:
    carriers = sum(1 for template in options.send if placeholders(template))
    if len(order) % carriers:
        raise SettingsError(f"[board.options] send: {carriers} messages cannot share {len(order)} elements equally")
    shares = iter(np.split(order, carriers))
    return [
        Message(template_parts(template), next(shares) if placeholders(template) else order[:0])
        for template in options.send
    ]


def _code_text(options: LineOptions, states: int) -> list[bytes]:
    used = {name for template in (*options.send, options.expect) for name in placeholders(template)}
    if "digits" in used and states > len(_DIGITS):
        raise SettingsError(f"[board.options] one digit cannot tell {states} codes apart; use {{codes}} or {{hex}}")
    texts = list(map(str, range(states)) if options.code_text is None else options.code_text)
    if len(texts) != states or len(set(texts) - {""}) != states:
        raise SettingsError(f"[board.options] code_text needs {states} different texts, one for each code")
    if "" in (options.separator, options.row_separator):
        for short, long in pairwise(sorted(texts)):
            if long.startswith(short):
                raise SettingsError(
                    f"[board.options] with no separator, the codes {short!r} and {long!r} cannot be told apart; "
                    "give them one width in code_text"
                )
    return [text.encode("latin-1") for text in texts]
