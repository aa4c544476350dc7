"""One plain sentence from a pydantic validation error."""

import difflib
import typing
from collections.abc import Iterator
from typing import Any

from pydantic import BaseModel, ValidationError
from pydantic.fields import FieldInfo

Location = tuple[str | int, ...]
_NAMES_FOR_CARRIER = {
    stem + unit
    for stem in ("frequency", "freq", "f", "fc", "f0", "carrier", "carrier_frequency", "center_frequency")
    for unit in ("", "_hz", "_khz", "_mhz", "_ghz")
}
"""What people call `carrier_hz`. The nearest spelling would be another key."""


def models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    """The pydantic models anywhere in a type annotation."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from models_in(argument)


def _keys_at(root: type[BaseModel], location: Location) -> dict[str, FieldInfo]:
    """The keys of the table at `location`, which may also hold list indices and users' names."""
    models = [root]
    for part in location:
        fields = [model.model_fields[part] for model in models if isinstance(part, str) and part in model.model_fields]
        models = [inner for field in fields for inner in models_in(field.annotation)] or models
    return {key: field for model in models for key, field in model.model_fields.items()}


def _where(root: type[BaseModel], key: str, known: dict[str, FieldInfo]) -> str | None:
    if key in known:
        return f"did you mean {key}?"
    homes = [table for table in root.model_fields if key in _keys_at(root, (table,))]
    return f"did you mean {key}, under [{homes[0]}]?" if homes else None


def _suggestion(root: type[BaseModel], location: Location) -> str:
    key, known = str(location[-1]), _keys_at(root, location[:-1])
    homes = [table for table in root.model_fields if key in _keys_at(root, (table,)) and key not in root.model_fields]
    if key != "carrier_hz" and key.lower() in _NAMES_FOR_CARRIER and (hint := _where(root, "carrier_hz", known)):
        return hint
    if homes:
        return f"it belongs under [{homes[0]}]"
    near = difflib.get_close_matches(key.lower(), known, n=1) or [
        name for name in known if name.startswith(key.lower())
    ]
    return f"did you mean {near[0]}?" if near else f"the keys here are {', '.join(known)}"


def explain(error: ValidationError, root: type[BaseModel]) -> tuple[Location, str]:
    """Where the first fault is, and what it is. Unknown keys come first, since they often cause the rest.

    A field's `description` is added as a hint.
    """
    fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
    location = fault["loc"]
    if fault["type"] == "extra_forbidden":
        return location, f"unknown key; {_suggestion(root, location)}"
    if fault["type"] == "missing":
        return location, "is missing"
    if fault["type"] == "value_error":
        return location, str(fault["ctx"]["error"])
    given = repr(fault["input"])[:60]
    if fault["type"] in ("model_type", "dict_type"):
        return location, f"must be a table of keys, not {given}"
    rule = fault["msg"].replace("Input should", "must").replace("tuple", "list").partition(", unable to parse")[0]
    field = _keys_at(root, location[:-1]).get(str(location[-1])) if location else None
    return location, f"{rule}, not {given}" + (f"; {field.description}" if field and field.description else "")


def dotted(location: Location) -> str:
    """A location as text, such as `slots[2].kind`."""
    return "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in location).lstrip(".")
