"""Locks that keep every other irsctl off a device, and how their holder is asked to stop.

All are files in one folder of the computer. The system drops a lock when its holder dies. Beside each lock on a device
lies a note that names its holder, and a holder is asked to stop by a file with its name.
"""

import contextlib
import hashlib
import os
import re
import secrets
import sys
import tempfile
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from drivers.addresses import device_key
from drivers.errors import BusyError, DeviceError

if TYPE_CHECKING:
    from filelock import BaseFileLock

BUSY_ADVICE = "is in use by another program. Stop the other run, or close the serial monitor."
_USER = "user" if sys.platform == "win32" else str(os.getuid())
_looking = threading.Lock()


@contextlib.contextmanager
def claimed(name: str) -> Iterator[None]:
    """Keep every other irsctl off a port. This comes before opening it, which would reset an Arduino."""
    lock = _take(_path("port", device_key(name), "lock"), name)
    if lock is None:
        raise BusyError(f"{name} {BUSY_ADVICE}")
    try:
        yield
    finally:
        lock.release()


class Claims:
    """The devices that one open bench holds, each by its `device_key`."""

    def __init__(self) -> None:
        self._name = f"{os.getpid()}-{secrets.token_hex(6)}"
        self._request = _request_path(self._name)
        self._locks: dict[str, BaseFileLock] = {}
        self._changing = threading.RLock()

    def take(self, key: str, described: str) -> None:
        """Hold a device, or raise `BusyError`. To take one twice does no harm."""
        with self._changing:
            if key in self._locks:
                return
            lock = _take(_path("device", key, "lock"), described)
            if lock is None:
                holder = holder_of(key)
                if holder and holder.pid == os.getpid():
                    raise BusyError(f"{described} is in use by a bench that this program has open. Close that first.")
                by = f" (process {holder.pid})" if holder else ""
                raise BusyError(f"{described} is in use by another irsctl{by}. Let that finish, or stop it.")
            self._locks[key] = lock
            try:
                _write(_note_path(key, _USER), self._name)
            except OSError as error:
                raise _cannot_lock(described, error) from error

    @property
    def device_keys(self) -> list[str]:
        """The devices that are held now."""
        return list(self._locks)

    def release_all(self) -> None:
        with self._changing:
            while self._locks:
                key, lock = self._locks.popitem()
                _remove(_note_path(key, _USER))
                lock.release()

    def is_asked_to_stop(self) -> bool:
        return os.access(self._request, os.F_OK)

    def answer(self) -> None:
        """Tell whoever asked for a stop that nothing will be moved or switched on again."""
        if self.is_asked_to_stop():
            with contextlib.suppress(OSError):
                self._request.with_suffix(".heard").touch()

    def is_asked_from_within(self) -> bool:
        """Whether it is this very process that asks."""
        return _read(self._request) == str(os.getpid())

    def is_asked_from_outside(self) -> bool:
        """Whether another process asks."""
        return _read(self._request) not in ("", str(os.getpid()))


@dataclass(frozen=True)
class Holder:
    """An open bench that holds a device, in this process or another."""

    name: str
    user: str

    @property
    def pid(self) -> int:
        return int(self.name.partition("-")[0])

    def holds(self, key: str) -> bool:
        return _read(_note_path(key, self.user)) == self.name and _is_locked(key)

    def is_suspended(self) -> bool:
        import psutil  # type: ignore[import-untyped]

        with contextlib.suppress(psutil.Error, OSError):
            return psutil.Process(self.pid).status() in (psutil.STATUS_STOPPED, psutil.STATUS_TRACING_STOP)
        return False

    def kill(self, key: str) -> bool:
        """End the process, unless it is this one, or its number is now that of one that does not hold the device."""
        import psutil

        with contextlib.suppress(psutil.Error, OSError):
            process, lock = psutil.Process(self.pid), os.path.realpath(_path("device", key, "lock"))
            is_the_holder = os.name == "nt" or any(file.path == lock for file in process.open_files())
            if is_the_holder and self.pid != os.getpid():
                process.kill()
                return True
        return False

    def ask_to_stop(self) -> None:
        """Ask the holder to end its work. The request stands until `withdraw`."""
        _write(_request_path(self.name), str(os.getpid()))

    def has_answered(self) -> bool:
        return _request_path(self.name).with_suffix(".heard").exists()

    def withdraw(self) -> None:
        _remove(_request_path(self.name))
        _remove(_request_path(self.name).with_suffix(".heard"))


def holder_of(key: str) -> Holder | None:
    """Who holds a device. A note counts only while its lock is held."""
    written_s = {}
    for note in _folder().glob(_note_path(key, "*").name):
        with contextlib.suppress(OSError):
            if re.fullmatch(r"\d+-[0-9a-f]+", name := _read(note)):
                written_s[Holder(name, note.suffix.removeprefix(".held-by-"))] = note.stat().st_mtime
    return max(written_s, key=written_s.__getitem__) if written_s and _is_locked(key) else None


def _is_locked(key: str) -> bool:
    """Whether anybody holds this device's lock.

    Looking means taking the lock for a moment, so threads must not look at the same time.
    """
    with _looking:
        if lock := _take(_path("device", key, "lock"), key):
            lock.release()
    return lock is None


def _take(path: Path, described: str) -> "BaseFileLock | None":
    from filelock import FileLock, Timeout  # slow to import, and planning does not need it

    lock = FileLock(path, mode=0o666, thread_local=False)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        return None
    except OSError as error:
        raise _cannot_lock(described, error) from error
    return lock


def _cannot_lock(described: str, error: OSError) -> DeviceError:
    return DeviceError(f"{described} cannot be locked: {error}. Check the temporary folder {_folder()}.")


def _folder() -> Path:
    """The folder of the locks. It is the same for every terminal and user where that can be, whatever their TMPDIR."""
    return Path("/tmp" if os.name == "posix" and os.access("/tmp", os.W_OK) else tempfile.gettempdir())


def _path(kind: str, key: str, suffix: str) -> Path:
    return _folder() / f"irsctl-{kind}-{hashlib.sha256(os.fsencode(key)).hexdigest()[:16]}.{suffix}"


def _note_path(key: str, user: str) -> Path:
    """The file in which a user notes that they hold a device.

    Each user has a note of their own, since none may replace another's file.
    """
    return _path("device", key, f"held-by-{user}")


def _request_path(holder: str) -> Path:
    return _folder() / f"irsctl-stop-{holder}"


def _write(path: Path, text: str) -> None:
    """Put a whole file in place, without following a link that somebody has left there."""
    draft = path.with_name(f"irsctl-draft-{secrets.token_hex(6)}")
    try:
        with draft.open("x", encoding="ascii") as file:
            file.write(text)
        draft.chmod(0o644)
        draft.replace(path)
    finally:
        _remove(draft)


def _read(path: Path) -> str:
    with contextlib.suppress(OSError, ValueError):
        return path.read_text(encoding="ascii")
    return ""


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()
