"""A lab's settings written out again: as a run used them, or pointing at simulated devices."""

from pathlib import Path

import tomli_w

from controller.formats.io.output import write_file
from controller.formats.io.text import read_bytes
from controller.lab.lab import Lab
from controller.lab.schema import LabSettings, as_tables


def self_contained(settings: LabSettings, name: str = "lab.toml") -> dict[str, bytes]:
    """The lab file and every file that it names, by name, such that they work side by side in one folder."""
    files: dict[str, bytes] = {}

    def include(path: Path) -> str:
        copy = f"{Path(name).stem}-{len(files) + 1}-{path.name}"
        files[copy] = read_bytes(path)
        return copy

    text = tomli_w.dumps(as_tables(settings, include))
    return files | {name: text.encode()}


def save_lab(lab: Lab, path: str | Path, *, overwrite: bool = False) -> None:
    """Write the keys that were set, with no comments. The files that they name get absolute paths."""
    tables = as_tables(lab.settings)
    write_file(Path(path), tomli_w.dumps(tables), overwrite=overwrite)
