"""What a test needs besides irsctl, pytest and hypothesis."""

import importlib.util
import os
import shutil
from pathlib import Path

import pytest

DATA = Path(__file__).parents[1] / "data"


def missing(what):
    """Skip for want of a package; in CI, which must install it, fail."""
    if os.environ.get("CI"):
        pytest.fail(f"{what} is missing, and CI must install it")
    pytest.skip(f"{what} is not installed")


def program(name):
    return shutil.which(name) or missing(name)


def module(name):
    """Other people's Python, which only some tests use."""
    package = name.partition(".")[0]
    if importlib.util.find_spec(package) is None:
        missing(package)
    return importlib.import_module(name)


def posix(what):
    """Skip on Windows, which has no such thing."""
    if os.name == "nt":
        pytest.skip(f"Windows has no {what}")


def pseudo_terminal():
    posix("pseudo-terminals")


def measured_data(relative):
    """Other labs' measurements, which have no licence to be copied into this project."""
    folder = os.environ.get("IRSCTL_REFERENCE_DATA")
    if not folder:
        pytest.skip("IRSCTL_REFERENCE_DATA does not name the folder of other labs' measurements")
    return Path(folder) / relative


def copy_folder(source, target):
    """Without the files' dates and modes: for those Python calls CopyFile2 on Windows, which aborts Wine 8."""
    return shutil.copytree(source, target, copy_function=shutil.copyfile)
