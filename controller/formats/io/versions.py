"""The version of each stored format that this release writes. Every earlier one stays readable."""

from pathlib import Path

from controller.model.errors import InputError

CURRENT = {"lab file": 1, "channel file": 3, "coupling file": 1, "fitted link": 2, "plan": 3, "run folder": 3}


def check_version(path: Path, kind: str, version: object, otherwise: str = "") -> None:
    """Refuse a stored version that makes no sense, or that is newer than this release reads."""
    if isinstance(version, bool) or not isinstance(version, int | float) or version % 1 or version < 1:
        raise InputError(f"{path}: version is {version!r}, which no {kind} has")
    if version > CURRENT[kind]:
        advice = f"upgrade irsctl or, {otherwise}" if otherwise else "upgrade irsctl"
        raise InputError(
            f"{path}: {kind} version {version:g} is newer than this irsctl reads ({CURRENT[kind]}); {advice}"
        )
