"""Importing this does what irsctl does once in each process. That takes longer than a job, so jobs fork after it."""

import functools
import gc
import importlib
import pkgutil

import pydantic
import typer.main

import controller
import drivers
from controller.cli.app import app
from controller.reports import document

_LIBRARIES = ("filelock", "jinja2", "pyvisa_py", "rich.console", "rich.table", "scipy.optimize", "scipy.stats")


def _build_schemas(model):
    for each in model.__subclasses__():
        if each.__module__.startswith(("controller.", "drivers.")):
            each.model_rebuild()
        _build_schemas(each)


for name in (*_LIBRARIES, "encodings.idna", f"{__package__}.jobs"):
    importlib.import_module(name)
for package in (controller, drivers):
    for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
        if not module.name.endswith("__main__"):
            importlib.import_module(module.name)
_build_schemas(pydantic.BaseModel)
controller.Lab({"instruments": {"meter": {"dialect": "rs-fs"}}})  # reads the dialects
typer.main.get_command = functools.cache(typer.main.get_command)
typer.main.get_command(app)
document._template()
gc.freeze()
