"""The text of a lab file: parsing it, and finding the line that a key is on."""

import re
import tomllib
from pathlib import Path
from typing import Any

from controller.formats.io.schema_errors import Location
from controller.model.errors import InputError

_HINTS = (
    (r'=\s*"[^"]*\\', "a backslash in double quotes starts an escape; write the path with / or in 'single quotes'"),
    (r"[“”‘’„]", "these are typographic quotation marks; use straight ones"),
    (r"=\s*[−–]", "this is a typographic minus; use -"),
    (r"[\u00a0\u202f\u200b]", "the line holds a no-break or invisible space; type it again"),
    (r"=\s*-?\d+,\d+\s*(#.*)?$", "write decimals with a point"),
    (r"=\s*(True|False|TRUE|FALSE)\b", "write true and false in lower case"),
    (r"=\s*-?[\d.]+(e-?\d+)?\s*[a-zA-Z%]+\s*(#.*)?$", "give the number alone: its unit is in the key"),
    (r"^\s*\[links\.\w+/", 'quote the link\'s name, as in [links."wet/1"]'),
    (r"^\s*\[links\.[^\"']*[^A-Za-z0-9_.\]\"'-][^\"']*\]", 'quote such a name, as in [links."desk 2"]'),
    (r"=\s*[a-zA-Z/\\.]", "text needs quotation marks"),
)


def parse_toml(text: str, path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: brackets are nested too deeply") from None
    except ValueError as error:
        place = re.search(r" \(at line (\d+), column \d+\)", str(error))
        if not place:
            raise InputError(f"{path}: not valid TOML: {error}") from None
        line = text.split("\n")[int(place[1]) - 1].strip()[:200]
        cause = str(error)[: place.start()]
        if cause.startswith(("Cannot overwrite", "Cannot declare")):
            cause = "this is already set further up"
        else:
            cause = next((hint for pattern, hint in _HINTS if re.search(pattern, line)), f"not valid TOML: {cause}")
        raise InputError(f"{path}, line {place[1]}: {line}: {cause}") from None


def line_of(text: str, location: Location) -> int | None:
    """The line of the deepest table or key that leads to `location`."""
    wanted = [part for part in location if isinstance(part, str)]
    table: list[str] = []
    best_depth, best_line = 0, None
    for number, line in enumerate(text.split("\n"), 1):
        match = re.match(r"\s*(?:\[+([^\]=]+)\]|([^=#\[]+)=)", line)
        if not match:
            continue
        parts = [part.strip(" \t\"'") for part in (match[1] or match[2]).split(".")]
        table = parts if match[1] else table
        keys = table if match[1] else table + parts
        if keys == wanted[: len(keys)] and len(keys) > best_depth:
            best_depth, best_line = len(keys), number
    return best_line
