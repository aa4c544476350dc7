"""A lab's settings written out again: as a run used them, or pointing at simulated devices."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import tomli_w

from controller.formats.io.output import write_file
from controller.formats.io.text import read_bytes
from controller.lab.lab import Lab
from controller.lab.schema import LabSettings


def _toml(settings: LabSettings, rename: Callable[[Path], str]) -> str:
    """The keys that were set, with each path as `rename` gives it."""

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {str(key): plain(inner) for key, inner in value.items()}
        if isinstance(value, list | tuple):
            return [plain(inner) for inner in value]
        return rename(value) if isinstance(value, Path) else value

    keys = settings.model_dump(exclude_unset=True, exclude_none=True)
    return tomli_w.dumps(plain({"version": settings.version} | keys))


def self_contained(settings: LabSettings, name: str = "lab.toml") -> dict[str, bytes]:
    """The lab file and every file that it names, by name, such that they work side by side in one folder."""
    files: dict[str, bytes] = {}

    def include(path: Path) -> str:
        copy = f"{Path(name).stem}-{len(files) + 1}-{path.name}"
        files[copy] = read_bytes(path)
        return copy

    text = _toml(settings, include)
    return files | {name: text.encode()}


def save_lab(lab: Lab, path: str | Path, *, overwrite: bool = False) -> None:
    """Write the keys that were set, with no comments. The files that they name get absolute paths."""
    write_file(Path(path), _toml(lab.settings, lambda named: named.resolve().as_posix()), overwrite=overwrite)
