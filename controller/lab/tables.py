"""The tables of a lab file, checked against its schema. All else that a lab has is worked out from these."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from controller.formats.io.limits import MAX_ELEMENTS
from controller.formats.io.schema_errors import Location, dotted, explain
from controller.formats.io.versions import check_version
from controller.lab.schema import LabSettings
from controller.lab.toml import line_of
from controller.model.errors import InputError
from controller.model.geometry import SPEED_OF_LIGHT_M_PER_S
from drivers.boards.registry import builtin_surface
from drivers.errors import SettingsError


class LabTables:
    """A lab file's settings, and the errors that point at one of its keys. `tables` holds what TOML would give."""

    def __init__(self, tables: Mapping[str, Any], path: Path, text: str) -> None:
        self.path = path
        self._text = text
        check_version(path, "lab file", tables.get("version", 1))
        try:
            self.settings = LabSettings.model_validate(tables, context={"folder": path.parent})
        except ValidationError as error:
            raise self.error(*explain(error, LabSettings)) from None
        try:
            self.builtin_surface = builtin_surface(self.settings.board) if self.settings.board else None
        except SettingsError as error:
            raise self._board_error(error) from None

    def error(self, location: Location, cause: str) -> InputError:
        """An error that names the file, the line and the key."""
        location = tuple(part for part in location if part != "[key]")
        line = line_of(self._text, location)
        return InputError(f"{self.path}{f', line {line}' if line else ''}: {dotted(location)}: {cause}")

    @property
    def wavelength_m(self) -> float:
        """The carrier's wavelength."""
        return SPEED_OF_LIGHT_M_PER_S / self.settings.network.carrier_hz

    @property
    def shape(self) -> tuple[int, int]:
        """The surface's rows and columns: those of a board that brings its own surface, or else the file's."""
        given, builtin = self.settings.surface, self.builtin_surface
        for key in given.model_fields_set & {"rows", "columns", "bits"}:
            if builtin and getattr(given, key) != getattr(builtin, key):
                cause = f"is {getattr(given, key)}, but this board has {getattr(builtin, key)}; leave the key out"
                raise self.error(("surface", key), cause)
        rows, columns = (builtin.rows, builtin.columns) if builtin else (given.rows, given.columns)
        if rows * columns > MAX_ELEMENTS:
            raise self.error(("surface",), f"{rows} × {columns} elements is over the limit of {MAX_ELEMENTS:,}")
        return rows, columns

    def _board_error(self, error: SettingsError) -> InputError:
        return self.error(("board",), str(error).removeprefix("[board] "))
