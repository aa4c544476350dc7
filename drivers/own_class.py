"""A lab's own driver class in a file beside the lab file, named as `driver = "my_board.py:MyBoard"`."""

import contextlib
import hashlib
import re
import sys
import time
import traceback
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Annotated, Any, TypeVar, cast

from pydantic import AfterValidator, ValidationInfo

from drivers.deadlines import Overdue, Worker, is_within_call
from drivers.errors import DeviceError, LastingError, SettingsError
from drivers.settings import beside_lab_file, refuse_escapes

STAND_IN = "twin://"
"""How the address of a twin begins when it stands in for a whole driver, which is then never constructed."""

IMPORT_DEADLINE_S = 20.0
"""For running the file, and for each class method, none of which does I/O."""
OPENING_ALLOWANCE_S = 10.0
CALL_ALLOWANCE_S = 2.0
"""A constructor, and any other call, may take this long and twice the table's `timeout_s`."""
_FIRST_OPENING_FACTOR = 3
"""A class's first construction gets more, since it may start a vendor's program or load an FPGA."""

_Base = TypeVar("_Base")
_Result = TypeVar("_Result")
_HALTING_METHODS = ("stop", "make_safe", "close")
_free_workers: defaultdict[str, list[Worker]] = defaultdict(list)
"""By file, so that an object lives in the thread in which its file ran."""
_hung_files: dict[str, str] = {}
"""The message for each content of a file that did not finish running, so that nobody waits for it twice."""
_opened_in_s: dict[str, float] = {}
"""By file, how long the last construction took."""
_loading_since_s: dict[Worker, float] = {}
_is_left_out: ContextVar[bool] = ContextVar("own classes are left out", default=False)


class ClassFile(str):
    """The text `FILE.py:CLASS` as the lab file has it, with the file found. Making one runs no code."""

    path: Path
    class_name: str


def _find_class_file(driver: str, info: ValidationInfo) -> str:
    refuse_escapes(driver)
    if not re.search(r"\.py(:|$)", driver, re.IGNORECASE):
        return driver
    file, _, class_name = driver.rpartition(":")
    if not (file.lower().endswith(".py") and class_name.isidentifier()):
        raise ValueError('must name the class after its file, as in "my_driver.py:MyDriver"')
    found = ClassFile(driver)
    found.path = beside_lab_file(file, info).absolute()
    found.class_name = class_name
    return found


DriverName = Annotated[str, AfterValidator(_find_class_file)]
"""The `driver` key of a table: a built-in name, or a `ClassFile`."""


def load_class(driver: ClassFile, base: type[_Base]) -> type[_Base]:
    """Run the file, once for each content that it has had, and return the class. Raises `SettingsError`."""
    if _is_left_out.get():
        raise SettingsError(f"{driver} is left out")
    module = _run_file(driver.path)
    if not hasattr(module, driver.class_name):
        own = [
            name for name, each in vars(module).items() if isinstance(each, type) and each.__module__ == module.__name__
        ]
        raise SettingsError(f"{driver.path} has no class {driver.class_name}; it has: {', '.join(own) or 'none'}")
    return checked_subclass(driver, getattr(module, driver.class_name), base)


def loading_s() -> float:
    """The time for which a lab's own file, or one of its class methods, has been keeping a lab from loading."""
    now_s = time.perf_counter()
    return now_s - min(_loading_since_s.copy().values(), default=now_s)


@contextlib.contextmanager
def own_classes_left_out() -> Iterator[None]:
    """Keep this thread from loading any class of a lab's own, so that none can hang."""
    earlier = _is_left_out.set(True)
    try:
        yield
    finally:
        _is_left_out.reset(earlier)


def checked_subclass(driver: str, found: object, base: type[_Base]) -> type[_Base]:
    """Return `found` if it is a complete subclass of `base`, and otherwise raise `SettingsError`."""
    if not (isinstance(found, type) and base in found.__mro__):
        package = base.__module__.rpartition(".")[0]
        raise SettingsError(f"driver {driver!r} must be a subclass of {package}.{base.__name__}")
    if missing := sorted(getattr(found, "__abstractmethods__", ())):
        raise SettingsError(f"driver {driver!r} lacks {', '.join(missing)}")
    return found


@contextlib.contextmanager
def own_faults(driver: str, raised_as: type[Exception] = DeviceError) -> Iterator[None]:
    """Turn whatever a lab's own code raises into one message with its file and line. Other drivers' bugs pass."""
    try:
        yield
    except (DeviceError, SettingsError):
        raise
    except (Exception, SystemExit) as error:
        if not isinstance(driver, ClassFile):
            raise
        raise raised_as(_describe(error, driver.path)) from error


def ask_class(driver: str, question: Callable[[], _Result]) -> _Result:
    """Call a class method of any driver. A lab's own gets a deadline, and its faults become a `SettingsError`."""
    if not isinstance(driver, ClassFile):
        return question()
    with own_faults(driver, SettingsError):
        try:
            return _in_files_thread(driver.path, question)
        except Overdue as overdue:
            raise SettingsError(f"{_stuck(driver, overdue)}: no answer within {IMPORT_DEADLINE_S:g} s") from None


def open_own(
    driver: str,
    construct: Callable[[], _Base],
    methods: Iterable[str],
    timeout_s: float,
    duration_s: Callable[[str], float],
) -> _Base:
    """Construct a lab's own class, and give each of its `methods` and its properties a deadline.

    `duration_s` tells, by a method's name, for how long its work may rightly last, as a move's does. A call that is
    overdue raises `LastingError`, since nobody knows what it has done to the device.
    """
    guard = _Guard(driver, timeout_s, duration_s)
    device = guard.call("__init__", construct)
    for name in methods:
        if callable(getattr(type(device), name, None)) or callable(vars(device).get(name)):
            setattr(device, name, partial(guard.call, name, getattr(device, name)))
    properties = {
        name: found.getter(partial(guard.call, name, found.fget))
        for name in ("identity", "limits", "timing", "own_clock", "max_steps", "gates_rf")
        if isinstance(found := getattr(type(device), name, None), property) and found.fget
    }
    if properties:
        device.__class__ = type(type(device).__name__, (type(device),), properties)
    return device


class _Guard:
    """The thread and the deadlines of one object of a lab's own class."""

    def __init__(self, driver: str, timeout_s: float, duration_s: Callable[[str], float]) -> None:
        self._driver, self._timeout_s, self._duration_s = driver, timeout_s, duration_s
        self._file = str(driver.path if isinstance(driver, ClassFile) else driver)
        self._worker = _take_worker(self._file)
        self._is_closed = False

    def call(self, name: str, method: Callable[..., _Result], /, *arguments: Any, **keywords: Any) -> _Result:
        if is_within_call():  # the object calls itself, and may catch what it raises
            return method(*arguments, **keywords)
        if self._is_closed:
            if name == "close":
                return cast(_Result, None)
            raise DeviceError(f"{self._driver} has been closed")
        if name in _HALTING_METHODS:
            self._worker.interrupt()
        allowance_s = self._opening_allowance_s() if name == "__init__" else CALL_ALLOWANCE_S
        deadline_s = allowance_s + 2 * self._timeout_s + self._duration_s(name)
        ends_object, began_s = name in ("__init__", "close"), time.perf_counter()
        try:
            with own_faults(self._driver):
                try:
                    result = self._worker.call(partial(method, *arguments, **keywords), deadline_s)
                except Overdue as overdue:
                    key = "move_timeout_s" if name == "move" else "timeout_s"
                    raise LastingError(
                        f"{_stuck(self._driver, overdue)}: {name} has not returned within {deadline_s:.3g} s. Check "
                        f"the device, and give the class's reads a timeout; if it is only slow, raise {key}."
                    ) from None
            if name == "__init__":
                _opened_in_s[self._file] = time.perf_counter() - began_s
            ends_object = name == "close"
            return result
        finally:
            if ends_object:
                self._is_closed = True
                _free_workers[self._file].append(self._worker)

    def _opening_allowance_s(self) -> float:
        if self._file in _opened_in_s:
            return OPENING_ALLOWANCE_S + _opened_in_s[self._file]
        return _FIRST_OPENING_FACTOR * OPENING_ALLOWANCE_S


def _take_worker(file: str) -> Worker:
    try:
        return _free_workers[file].pop()
    except IndexError:
        return Worker()


def _in_files_thread(path: Path, function: Callable[[], _Result]) -> _Result:
    worker = _take_worker(str(path))
    _loading_since_s[worker] = time.perf_counter()
    try:
        return worker.call(function, IMPORT_DEADLINE_S)
    finally:
        del _loading_since_s[worker]
        _free_workers[str(path)].append(worker)


def _stuck(driver: str | Path, overdue: Overdue) -> str:
    """The driver's file, and the line of it at which a call waits."""
    file = str(driver.path if isinstance(driver, ClassFile) else driver)
    return next((f"{file}, line {line}" for name, line in overdue.places if name == file), file)


def _run_file(path: Path) -> ModuleType:
    try:
        source = path.read_bytes()
    except OSError as error:
        raise SettingsError(f"the driver file {path} cannot be read: {error.strerror}") from error
    name = "irsctl_own_" + hashlib.sha256(bytes(path) + source).hexdigest()[:16]
    if name in sys.modules:
        return sys.modules[name]
    if name in _hung_files:
        raise SettingsError(_hung_files[name])
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = str(path)
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))  # last, so that it finds its neighbours but they hide no installed package
    try:
        _in_files_thread(path, lambda: exec(compile(source, str(path), "exec"), vars(module)))
    except BaseException as error:
        del sys.modules[name]
        if isinstance(error, KeyboardInterrupt):
            raise
        if isinstance(error, Overdue):
            _hung_files[name] = (
                f"the driver cannot be loaded: {_stuck(path, error)} has not finished within {IMPORT_DEADLINE_S:g} s. "
                "Open the device in __init__, and not as the file is run"
            )
            raise SettingsError(_hung_files[name]) from None
        raise SettingsError(f"the driver cannot be loaded: {_describe(error, path)}") from error
    return module


def _describe(error: BaseException, path: Path) -> str:
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
    cause = str(error)
    if isinstance(error, SyntaxError) and error.filename == str(path):
        lines, cause = [error.lineno], error.msg
    place = f"{path}, line {lines[-1]}" if lines else str(path)
    return f"{place}: {type(error).__name__}: {cause}"
