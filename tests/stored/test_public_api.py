"""The names, arguments and flags that have been released. Add to the list freely, and take nothing from it."""

import dataclasses
import inspect

import pydantic
import typer

import controller
import drivers
import drivers.boards
import firmware_bridge
import irsctl
from controller.cli.app import app
from controller.formats.io.schema_errors import models_in
from tests.support.needs import DATA

WITH_MEMBERS = ("ScriptBench", "Setpoint", "Readings", "Entry", "Summary", "Started", "Measured", "Showing", "Playing",
                "Progressed", "Noted", "Warned", "Ended", "Lab", "Channels")  # fmt: skip


def arguments(name, function):
    parameters = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    for place, parameter in enumerate(parameters):
        yield f"{name} {'keyword' if parameter.kind == parameter.KEYWORD_ONLY else place} {parameter.name}"


def members(name, kind):
    """A class's own fields, properties and methods. Those of a summary's parts follow, as `Summary.scan.rows`."""
    if issubclass(kind, pydantic.BaseModel):
        for key, field in kind.model_fields.items():
            if not field.exclude:
                yield f"{name}.{key}"
                for part in models_in(field.annotation):
                    yield from members(f"{name}.{key}", part)
    elif dataclasses.is_dataclass(kind):
        yield from (f"{name}.{field.name}" for field in dataclasses.fields(kind))
    for key, member in vars(kind).items():
        if not key.startswith(("_", "model_")):
            yield f"{name}.{key}"
            if inspect.isfunction(member):
                yield from arguments(f"{name}.{key}", member)


def offered():
    for package in (controller, drivers, drivers.boards, firmware_bridge):
        for name in package.__all__:
            yield f"{package.__name__}.{name}"
            if inspect.isfunction(value := getattr(package, name)):
                yield from arguments(f"{package.__name__}.{name}", value)
    for name in WITH_MEMBERS:
        yield from members(f"controller.{name}", getattr(controller, name))
    commands = [("irsctl", typer.main.get_command(app))]
    for name, command in commands:
        commands += [(f"{name} {word}", inner) for word, inner in getattr(command, "commands", {}).items()]
        yield name
        yield from (f"{name} {flag}" for option in command.params for flag in option.opts if flag.startswith("-"))


def test_every_public_name_has_a_docstring():
    assert not [name for name in controller.__all__ if not getattr(controller, name).__doc__]


def test_everything_released_is_still_offered():
    released = set((DATA / "released.txt").read_text().splitlines())
    assert len(released) > 100 and not released - set(offered())


def test_irsctl_has_the_very_names_of_controller():
    assert dir(irsctl) == dir(controller) and not hasattr(irsctl, "bench")
    assert [name for name in controller.__all__ if getattr(irsctl, name) is not getattr(controller, name)] == []
