"""Importing this does what irsctl does once in each process. That takes longer than a job, so jobs fork after it."""

import gc
import importlib
import pkgutil

import controller
import drivers
from controller.reports import document

_LIBRARIES = ("filelock", "jinja2", "pyvisa_py", "rich.console", "rich.table", "scipy.optimize", "scipy.stats")

for name in _LIBRARIES:
    importlib.import_module(name)
for package in (controller, drivers):
    for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
        if not module.name.endswith("__main__"):
            importlib.import_module(module.name)
controller.Lab({"instruments": {"meter": {"dialect": "rs-fs"}}})  # builds the schema, and reads the dialects
document._template()
gc.freeze()
