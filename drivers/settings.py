"""The base of every table in a lab file, and the kinds of value that several have."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, ValidationInfo, field_validator


class Settings(BaseModel):
    """The base of a lab file's tables: immutable, with no unknown keys and no NaN."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    @field_validator("*", mode="before")
    @classmethod
    def _truth_is_no_number(cls, value: Any, info: ValidationInfo) -> Any:
        if isinstance(value, bool) and cls.model_fields[str(info.field_name)].annotation is not bool:
            raise ValueError(f"must be a number or text, not {str(value).lower()}")
        return value


def refuse_escapes(path: str) -> None:
    """Refuse a path that holds a control character. TOML turns the `\\n` of "C:\\new" into a line end."""
    if any(character < " " for character in path):
        raise ValueError("a backslash in double quotes starts an escape; write the path with / or in 'single quotes'")


def beside_lab_file(path: Path | str, info: ValidationInfo) -> Path:
    """Resolve a path from the folder of the lab file."""
    refuse_escapes(str(path))
    return (info.context or {}).get("folder", Path()) / str(path).replace("\\", "/")


def listed(value: Any) -> Any:
    """Put a single value in a list, and leave a list as it is."""
    return value if isinstance(value, list | tuple | np.ndarray) else [value]


OneOrList = BeforeValidator(listed)
"""For a key that takes a list, or one value alone."""

LabPath = Annotated[Path, AfterValidator(beside_lab_file)]
"""A path in a lab file, resolved against the `folder` of the validation context."""
