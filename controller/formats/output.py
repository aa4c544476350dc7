"""Writing files whole or not at all, and never over something else unasked."""

import contextlib
import os
from pathlib import Path

from controller.model.errors import InputError


def replace_file(path: Path, content: bytes | str) -> None:
    """Write beside `path` and rename, so that a crash or a full disk leaves what was there."""
    data = content.encode() if isinstance(content, str) else content
    if path.exists() and not path.is_file() and not path.is_dir():  # such as /dev/stdout, which a rename would destroy
        path.write_bytes(data)
        return
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def write_file(path: Path, content: bytes | str, *, overwrite: bool = False) -> None:
    """Write a result. A different file of that name is kept, and the call refused, unless `overwrite` is set."""
    data = content.encode() if isinstance(content, str) else content
    if path.is_dir():
        raise InputError(f"{path}: this is a folder; name a file")
    if path.is_file() and not overwrite and path.stat().st_size and path.read_bytes() != data:
        raise InputError(f"{path} already exists; choose another name, or replace it with --force")
    replace_file(path, data)
