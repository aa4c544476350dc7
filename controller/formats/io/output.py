"""Writing files whole or not at all, and never over something else unasked."""

import contextlib
import os
import time
from collections.abc import Iterator
from pathlib import Path

from controller.model.errors import InputError

_RENAME_PAUSES_S = (0.02, 0.1, 0.5)


def replace_file(path: Path, content: bytes | str | Iterator[bytes]) -> None:
    """Write beside `path` and rename, so that a crash or a full disk leaves what was there."""
    content = content.encode() if isinstance(content, str) else content
    pieces = [content] if isinstance(content, bytes) else content
    if path.exists() and not path.is_file() and not path.is_dir():  # such as /dev/stdout, which a rename would destroy
        path.write_bytes(b"".join(pieces))
        return
    target = Path(os.path.realpath(path))  # a symbolic link stays one
    partial = target.with_name(f".{target.name}.{os.getpid()}.partial")
    try:
        with contextlib.suppress(FileExistsError):  # a file in the way; opening says so more clearly
            target.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            file.writelines(pieces)
            file.flush()
            os.fsync(file.fileno())
        _rename(partial, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def _rename(partial: Path, target: Path) -> None:
    """Rename a file, trying again for a while if that is refused.

    Windows refuses while another program, such as a virus scanner, is reading the target.
    """
    for pause_s in _RENAME_PAUSES_S:
        with contextlib.suppress(PermissionError):
            partial.replace(target)
            return
        time.sleep(pause_s)
    partial.replace(target)


def write_file(path: Path, content: bytes | str, *, overwrite: bool = False) -> None:
    """Write a result. A different file of that name is kept, and the call refused, unless `overwrite` is set."""
    data = content.encode() if isinstance(content, str) else content
    if path.is_dir():
        raise InputError(f"{path}: this is a folder; name a file")
    if path.is_file() and not overwrite and path.stat().st_size and path.read_bytes() != data:
        raise InputError(f"{path} already exists; choose another name, or replace it with --force")
    replace_file(path, data)
