"""A lab's own driver class in a file beside the lab file, named as `driver = "my_board.py:MyBoard"`."""

import contextlib
import hashlib
import re
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Annotated, TypeVar

from pydantic import AfterValidator, ValidationInfo

from drivers.errors import DeviceError, SettingsError
from drivers.settings import beside_lab_file, refuse_escapes

STAND_IN = "twin://"
"""How the address of a twin begins when it stands in for a whole driver, which is then never constructed."""

_Base = TypeVar("_Base")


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
    module = _run_file(driver.path)
    if not hasattr(module, driver.class_name):
        own = [
            name for name, each in vars(module).items() if isinstance(each, type) and each.__module__ == module.__name__
        ]
        raise SettingsError(f"{driver.path} has no class {driver.class_name}; it has: {', '.join(own) or 'none'}")
    return checked_subclass(driver, getattr(module, driver.class_name), base)


def checked_subclass(driver: str, found: object, base: type[_Base]) -> type[_Base]:
    """`found`, if it is a complete subclass of `base`."""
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


def _run_file(path: Path) -> ModuleType:
    try:
        source = path.read_bytes()
    except OSError as error:
        raise SettingsError(f"the driver file {path} cannot be read: {error.strerror}") from error
    name = "irsctl_own_" + hashlib.sha256(bytes(path) + source).hexdigest()[:16]
    if name in sys.modules:
        return sys.modules[name]
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = str(path)
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))  # last, so that it finds its neighbours but they hide no installed package
    try:
        exec(compile(source, str(path), "exec"), vars(module))
    except BaseException as error:
        del sys.modules[name]
        if isinstance(error, KeyboardInterrupt):
            raise
        raise SettingsError(f"the driver cannot be loaded: {_describe(error, path)}") from error
    return module


def _describe(error: BaseException, path: Path) -> str:
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
    cause = str(error)
    if isinstance(error, SyntaxError) and error.filename == str(path):
        lines, cause = [error.lineno], error.msg
    place = f"{path}, line {lines[-1]}" if lines else str(path)
    return f"{place}: {type(error).__name__}: {cause}"
