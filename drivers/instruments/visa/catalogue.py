"""The known SCPI dialects: the built-in ones, a lab's own, and the choice among them."""

import difflib
import functools
import tomllib
from fnmatch import fnmatchcase
from importlib import resources
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from drivers.errors import SettingsError
from drivers.instruments.kinds import KINDS, SCPI_KINDS
from drivers.instruments.settings import InstrumentSettings
from drivers.instruments.visa.dialect import Dialect
from drivers.instruments.visa.replies import model_of

_FORMAT_VERSION = 1


def known_dialects(dialect_file: Path | None = None) -> dict[str, Dialect]:
    """The built-in dialects, then the file's. A table that has the name of an earlier one changes its keys."""
    if dialect_file is None:
        return _built_in()
    try:
        raw = dialect_file.read_bytes()
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", errors="replace")
        return _extended(_built_in(), tomllib.loads(text), str(dialect_file))
    except OSError as error:
        raise SettingsError(f"{dialect_file}: cannot read the dialect file: {error.strerror}") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise SettingsError(f"{dialect_file}: not valid TOML: {error}") from None


def stated_dialect(name: str, settings: InstrumentSettings) -> Dialect | None:
    """The dialect that the lab file asks for, if any."""
    dialects = known_dialects(settings.dialect_file)
    wanted = settings.dialect or ("switch" if settings.kind == "switch" else None)
    if wanted is None:
        return None
    if wanted not in dialects:
        raise SettingsError(f"[instruments.{name}]: there is no dialect {wanted!r}. Known: {', '.join(dialects)}.")
    return _of_stated_kind(name, settings, dialects[wanted])


def dialect_for(name: str, settings: InstrumentSettings, identity: str) -> Dialect:
    """The stated dialect, or else the last one whose `models` match the second field of the `*IDN?` reply."""
    if stated := stated_dialect(name, settings):
        return stated
    dialects = known_dialects(settings.dialect_file).values()
    model = model_of(identity)
    for dialect in reversed(dialects):
        if any(fnmatchcase(model, pattern.upper()) for pattern in dialect.models):
            return _of_stated_kind(name, settings, dialect)
    choices = ", ".join(dialect.name for dialect in dialects if settings.kind in (None, dialect.kind))
    raise SettingsError(
        f"[instruments.{name}]: no dialect is known for {identity!r} at {settings.resource}. "
        f"Set dialect to the nearest of {choices}, or describe it in a dialect_file."
    )


def _of_stated_kind(name: str, settings: InstrumentSettings, dialect: Dialect) -> Dialect:
    if settings.kind not in (None, dialect.kind):
        raise SettingsError(
            f"[instruments.{name}]: kind is {settings.kind!r}, but the instrument's dialect, {dialect.name}, is of "
            f"kind {dialect.kind!r}. Check kind, dialect and resource."
        )
    return dialect


@functools.cache
def _built_in() -> dict[str, Dialect]:
    text = resources.files(__package__).joinpath("dialects.toml").read_text(encoding="utf-8")
    dialects = _extended({}, tomllib.loads(text), "dialects.toml")
    return {name: dialect.model_copy(update={"family": name}) for name, dialect in dialects.items()}


def _extended(known: dict[str, Dialect], tables: dict[str, Any], source: str) -> dict[str, Dialect]:
    if (version := tables.pop("version", _FORMAT_VERSION)) != _FORMAT_VERSION:
        raise SettingsError(f"{source}: this irsctl reads dialect files of version {_FORMAT_VERSION}, not {version!r}")
    dialects = dict(known)
    for name, table in tables.items():
        if not isinstance(table, dict):
            raise SettingsError(f"{source}: {name!r} must stand under a [dialect-name] heading")
        place = f"{source}, [{name}]"
        base = str(table.pop("extends", name))
        inherited = dialects[base].model_dump() if base in dialects else {}
        if base != name:
            if not inherited:
                raise SettingsError(f"{place}: extends {base!r}, which is not one of {', '.join(dialects)}")
            del inherited["models"]
        dialects.pop(name, None)
        dialects[name] = _checked(place, name, inherited, table)
    return dialects


def _checked(place: str, name: str, inherited: dict[str, Any], table: dict[str, Any]) -> Dialect:
    keys = ["extends", *(key for key in Dialect.model_fields if key not in ("name", "family"))]
    for key in table:
        if key not in keys:
            near = difflib.get_close_matches(key.lower(), keys, n=1)
            hint = f"did you mean {near[0]}?" if near else f"the keys are {', '.join(keys)}"
            raise SettingsError(f"{place}: unknown key {key!r}; {hint}")
    if not inherited and "kind" not in table:
        raise SettingsError(f"{place}: a new dialect needs kind, or extends with the name of the nearest one")
    if inherited and table.get("kind", inherited["kind"]) != inherited["kind"]:
        raise SettingsError(f"{place}: kind must stay {inherited['kind']!r}, like the dialect that it is based on")
    try:
        dialect = Dialect.model_validate(inherited | table | {"name": name, "family": inherited.get("family")})
    except ValidationError as error:
        problem = error.errors()[0]
        cause = problem["msg"].removeprefix("Value error, ").replace("Input should", "must").replace("tuple", "list")
        raise SettingsError(f"{place}: {problem['loc'][0]}: {cause}") from None
    if dialect.kind not in SCPI_KINDS:
        raise SettingsError(f"{place}: kind: must be one of {', '.join(SCPI_KINDS)}")
    needed = list(KINDS[dialect.kind].dialect_keys)
    if dialect.busy_mask or dialect.armed_mask:
        needed.append("status")
    if dialect.linear_sweep or dialect.segment_sweep:
        needed += ["stimulus", "end_sweep"]
    if lacking := [key for key in needed if not any(getattr(dialect, each) for each in key.split(" or "))]:
        raise SettingsError(f"{place}: this {dialect.kind} dialect needs {', '.join(lacking)}")
    return dialect
