"""`[board.options]` for `driver = "line"`: the templates of a board's messages."""

import difflib
import re
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from drivers.settings import OneOrList, Settings

PLACEHOLDERS = ("digits", "hex", "lower_hex", "bytes", "codes")
_PLACEHOLDER_LIST = ", ".join(f"{{{name}}}" for name in PLACEHOLDERS)
_PLACEHOLDER = r"\{([A-Za-z_]\w*(?:[:!][^{}\s]*)?|)\}"


def template_parts(template: str) -> list[bytes | str]:
    """A template's literal bytes and the names of its placeholders, in order.

    Other braces stand for themselves, as JSON needs. A template with {{ in it doubles them all, as in Python.
    """
    marks = r"\{\{|\}\}|" + _PLACEHOLDER if "{{" in template else _PLACEHOLDER
    parts: list[bytes | str] = []
    done = 0
    for mark in re.finditer(marks, template):
        parts.append(template[done : mark.start()].encode("latin-1"))
        parts.append(mark[0][0].encode() if mark[1] is None else mark[1])
        done = mark.end()
    parts.append(template[done:].encode("latin-1"))
    return [part for part in parts if part != b""]


def placeholders(template: str) -> list[str]:
    """The names of a template's placeholders, in order."""
    return [part for part in template_parts(template) if isinstance(part, str)]


def _sendable(text: str) -> str:
    if escape := re.search(r"\\([nr]|x[0-9A-Fa-f]{2}|u[0-9A-Fa-f]{4})", text):
        raise ValueError(
            f'has a backslash that would be sent as it is, in {escape[0]}; write "\\n", "\\r" or a byte such as '
            '"\\u00AA" with one backslash, in double quotes'
        )
    if wide := re.search(r"[^\x00-\xff]", text):
        raise ValueError(f'has the character {wide[0]!r}, which is not one byte; write bytes as "\\u0000" to "\\u00FF"')
    return text


def _known_placeholders(template: str) -> str:
    for name in placeholders(template):
        if name not in PLACEHOLDERS:
            raise ValueError(f"has {{{name}}}, but the placeholders are {_PLACEHOLDER_LIST}")
    return template


def _carries_the_pattern(templates: tuple[str, ...]) -> tuple[str, ...]:
    if not any(map(placeholders, templates)):
        raise ValueError(f'has no place for the pattern; put in one of {_PLACEHOLDER_LIST}, as in "SET {{digits}}\\n"')
    if "" in templates:
        raise ValueError("has an empty message")
    return templates


_Text = Annotated[str, AfterValidator(_sendable)]
_Template = Annotated[_Text, AfterValidator(_known_placeholders)]


class LineOptions(Settings):
    """`[board.options]` of a `line` board: what is sent to it, and what it answers."""

    send: Annotated[tuple[_Template, ...], OneOrList, AfterValidator(_carries_the_pattern)]
    """One message, or several. Those with a placeholder carry equal shares of the pattern, in turn."""
    expect: _Template = ""
    """The reply that confirms a message. Empty: the board gives none."""
    banner: _Text = ""
    """What the board says when it has started."""
    boot_s: float | None = Field(default=None, ge=0, le=600)
    """The longest wait after opening the port; by default 2 s on a serial port, and none on a socket."""
    chunk_bytes: int | None = Field(default=None, ge=1)
    """Send at most so many bytes at a time, for a board with a small buffer."""
    chunk_pause_s: float = Field(default=0.03, ge=0, le=10)
    """The pause after each chunk."""
    order: Literal["rows", "columns"] = "rows"
    first: Literal["top-left", "top-right", "bottom-left", "bottom-right"] = "top-left"
    code_text: tuple[_Text, ...] | None = None
    """How {codes} writes each code; by default as a decimal number."""
    separator: _Text = ","
    row_separator: _Text | None = None
    """In place of `separator` after each row, or each column if that is the order."""

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, keys: Any) -> Any:
        for key in keys:
            if key not in cls.model_fields:
                near = difflib.get_close_matches(key, cls.model_fields, n=1)
                hint = f"did you mean {near[0]}?" if near else f"the keys here are {', '.join(cls.model_fields)}"
                raise ValueError(f"{key} is not a key of the line driver; {hint}")
        return keys

    @model_validator(mode="after")
    def _every_key_has_an_effect(self) -> Self:
        used = {name for template in (*self.send, self.expect) for name in placeholders(template)}
        idle = sorted(self.model_fields_set & {"code_text", "separator", "row_separator"})
        if idle and "codes" not in used:
            raise ValueError(f"{idle[0]} applies only to {{codes}}, which send does not have")
        if "chunk_pause_s" in self.model_fields_set and self.chunk_bytes is None:
            raise ValueError("chunk_pause_s needs chunk_bytes, such as 32, to say how much is sent between pauses")
        if placeholders(self.expect) and not all(map(placeholders, self.send)):
            raise ValueError("expect echoes the pattern, so every message of send must carry some of it")
        return self
