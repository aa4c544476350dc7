"""SCPI dialects as data: the built-in ones, a lab's own, and the choice among them."""

import functools
import tomllib
from fnmatch import fnmatchcase
from importlib import resources
from pathlib import Path
from typing import Any, Literal

from pydantic import Field, ValidationError

from drivers.errors import SettingsError
from drivers.instruments.settings import InstrumentSettings, ScpiText
from drivers.settings import Settings

_FORMAT_VERSION = 1
_NEEDED = {
    "analyser": ("frequency", "span", "bandwidth", "sweep_time", "start", "data"),
    "power-sensor": ("frequency", "unit", "data"),
    "generator": ("frequency", "level", "output"),
    "vna": ("frequency", "level", "output", "bandwidth", "points", "start", "data"),
    "switch": (),
}


class Dialect(Settings):
    """The keys are explained in docs/instruments.md. An empty string means that the instrument lacks the command."""

    name: str
    family: str | None
    """The built-in dialect that this one is, or descends from."""
    kind: Literal["analyser", "power-sensor", "generator", "vna", "switch"]
    models: tuple[str, ...] = ()

    # Lists of commands
    prepare: tuple[ScpiText, ...] = ()
    setup: tuple[ScpiText, ...] = ()
    trigger_external: tuple[ScpiText, ...] = ()
    trigger_free: tuple[ScpiText, ...] = ()
    start: tuple[ScpiText, ...] = ()

    # Headers: set with a value, and read back with a question mark
    frequency: ScpiText = ""
    span: ScpiText = ""
    bandwidth: ScpiText = ""
    reference_level: ScpiText = ""
    attenuation: ScpiText = ""
    sweep_time: ScpiText = ""
    points: ScpiText = ""
    averages: ScpiText = ""
    level: ScpiText = ""
    output: ScpiText = ""

    # Queries
    errors: ScpiText = "SYST:ERR?"
    complete: ScpiText = "*OPC?"
    status: ScpiText = ""
    unit: ScpiText = ""
    level_offset: ScpiText = ""
    level_limit: ScpiText = ""
    data: ScpiText = ""

    max_points: int = Field(1001, ge=101, le=100_001)
    busy_mask: int = Field(0, ge=0)
    trust_completion: bool = True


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
    except tomllib.TOMLDecodeError as error:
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
    model = identity.split(",")[1].strip().upper()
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
        try:
            dialect = Dialect.model_validate(inherited | table | {"name": name, "family": inherited.get("family")})
        except ValidationError as error:
            problems = "; ".join(f"{problem['loc'][0]}: {problem['msg']}" for problem in error.errors())
            raise SettingsError(f"{place}: {problems}") from None
        if lacking := [key for key in _NEEDED[dialect.kind] if not getattr(dialect, key)]:
            raise SettingsError(f"{place}: a dialect of kind {dialect.kind!r} needs {', '.join(lacking)}")
        dialects.pop(name, None)
        dialects[name] = dialect
    return dialects
