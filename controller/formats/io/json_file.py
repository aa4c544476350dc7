"""JSON files, and irsctl's own versioned ones as checked records."""

import json
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from controller.formats.io.schema_errors import dotted, explain
from controller.formats.io.text import read_text
from controller.formats.io.versions import check_version
from controller.model.errors import InputError

Record = TypeVar("Record", bound=BaseModel)


def read_json(path: Path, kind: str) -> Any:
    """Parse a JSON file. `kind` says what it should be, for the message if it cannot be parsed."""
    text = read_text(path)
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: not valid JSON ({error.msg}), so it is no {kind}") from None
    except (RecursionError, ValueError):
        raise InputError(f"{path}: brackets are nested too deeply, or a number is absurdly long") from None


def read_record(path: Path, kind: str, schema: type[Record]) -> Record:
    """Read one of irsctl's versioned JSON files, and check it against `schema`."""
    document = read_json(path, kind)
    if not isinstance(document, dict) or "version" not in document:
        raise InputError(f"{path}: has no version, so it is no {kind} of irsctl's")
    check_version(path, kind, document["version"])
    try:
        return schema.model_validate(document)
    except ValidationError as error:
        location, cause = explain(error, schema)
        raise InputError(f"{path}: {dotted(location)}: {cause}") from None
