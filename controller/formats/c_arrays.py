"""The arrays of whole numbers or of strings that a C header or an Arduino sketch defines."""

import json
import re
from pathlib import Path
from typing import Any

from controller.model.errors import InputError

SOURCE_SUFFIXES = (".h", ".hpp", ".c", ".cc", ".cpp", ".ino")
_STRING_OR_COMMENT = re.compile(r'("(?:\\.|[^"\\\n])*")|//[^\n]*|/\*.*?\*/', re.DOTALL)
_DEFINITION = re.compile(r"\b(\w+)\s*(?:\[[^\[\]]*\]\s*)+\w*\s*=\s*(\{[^;]*\})\s*;")
_TOKEN = re.compile(r'"(?:\\.|[^"\\\n])*"|[{},]|[^\s{},]+')
_INTEGER = re.compile(r"([-+]?(?:0x[\da-f]+|0b[01]+|[1-9]\d{0,30}|0))[ul]{0,3}", re.IGNORECASE)
_WORDS = {"{": "[", "}": "]", ",": ",", "LOW": "0", "HIGH": "1", "false": "0", "true": "1"}


def is_c_source(path: Path, text: str) -> bool:
    return path.suffix.lower() in SOURCE_SUFFIXES or bool(re.search(r"\]\s*\w*\s*=\s*\{", text[:10_000]))


def read_c_arrays(path: Path, text: str) -> dict[str, Any]:
    """Read the arrays that C source defines, by name, as nested lists.

    One that needs a compiler to be understood is left out.
    """
    text = _STRING_OR_COMMENT.sub(lambda found: found[1] or " ", text)
    arrays: dict[str, Any] = {}
    for name, body in _DEFINITION.findall(text):
        if name in arrays:
            raise InputError(f"{path}: this C source defines {name} twice; keep the one that is meant")
        tokens = "".join(map(_as_json, _TOKEN.findall(body)))
        try:
            arrays[name] = json.loads(tokens.replace(",]", "]"))
        except ValueError:
            continue
    if not arrays:
        raise InputError(
            f"{path}: this C source has no array of plain numbers, and macros and expressions are not read; save the "
            "patterns as CSV, one in each line"
        )
    return arrays


def _as_json(token: str) -> str:
    if integer := _INTEGER.fullmatch(token):
        return f" {int(integer[1], 0)}"
    return token if token.startswith('"') else _WORDS.get(token, "?")
