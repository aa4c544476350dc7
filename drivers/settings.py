"""The base of every table in a lab file."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, ConfigDict, ValidationInfo, field_validator


class Settings(BaseModel):
    """Immutable, with no unknown keys and no NaN."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    @field_validator("*", mode="before")
    @classmethod
    def _truth_is_no_number(cls, value: Any, info: ValidationInfo) -> Any:
        if isinstance(value, bool) and cls.model_fields[str(info.field_name)].annotation is not bool:
            raise ValueError(f"must be a number or text, not {str(value).lower()}")
        return value


def _beside_lab_file(path: Path, info: ValidationInfo) -> Path:
    if any(character < " " for character in str(path)):
        raise ValueError("a backslash in double quotes starts an escape; write the path with / or in 'single quotes'")
    return (info.context or {}).get("folder", Path()) / str(path).replace("\\", "/")


LabPath = Annotated[Path, AfterValidator(_beside_lab_file)]
"""A path in a lab file, resolved against the `folder` of the validation context."""
