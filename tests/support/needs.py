"""What a test needs from outside the Python environment."""

import os
import shutil
from pathlib import Path

import pytest

DATA = Path(__file__).parents[1] / "data"


def missing(what):
    """Skip for want of a system package; in CI, which must install it, fail."""
    if os.environ.get("CI"):
        pytest.fail(f"{what} is missing, and CI must install it")
    pytest.skip(f"{what} is not installed")


def program(name):
    return shutil.which(name) or missing(name)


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
