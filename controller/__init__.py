"""Plan, push and validate harvest-then-transmit schedules on an intelligent reflecting surface.

`__all__` is the public API. Each name is imported on first use, so that a command loads only what it needs.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from controller.experiments.calibrate import calibrate
    from controller.experiments.demo import demo
    from controller.experiments.doctor import doctor
    from controller.experiments.fitting import fit
    from controller.experiments.manual import make_safe, measure, set_pattern
    from controller.experiments.patterns import named_pattern, steered_pattern
    from controller.experiments.planning import plan
    from controller.experiments.simulation import simulate
    from controller.experiments.sounding import sound
    from controller.experiments.sweep import sweep
    from controller.experiments.validation import run
    from controller.formats.channels import load_channels, save_channels
    from controller.formats.lab import Lab, load_lab
    from controller.formats.lab_copy import save_lab
    from controller.formats.plan_file import load_plan, save_plan
    from controller.formats.run_folder import load_summary
    from controller.model.channels import Channels
    from controller.model.errors import InputError
    from controller.model.schedule import Plan
    from controller.reports.page import write_report

__all__ = [
    "Channels",
    "InputError",
    "Lab",
    "Plan",
    "calibrate",
    "demo",
    "doctor",
    "fit",
    "load_channels",
    "load_lab",
    "load_plan",
    "load_summary",
    "make_safe",
    "measure",
    "named_pattern",
    "plan",
    "run",
    "save_channels",
    "save_lab",
    "save_plan",
    "set_pattern",
    "simulate",
    "sound",
    "steered_pattern",
    "sweep",
    "write_report",
]

_HOMES = {
    "experiments.calibrate": ("calibrate",),
    "experiments.demo": ("demo",),
    "experiments.doctor": ("doctor",),
    "experiments.fitting": ("fit",),
    "experiments.manual": ("make_safe", "measure", "set_pattern"),
    "experiments.patterns": ("named_pattern", "steered_pattern"),
    "experiments.planning": ("plan",),
    "experiments.simulation": ("simulate",),
    "experiments.sounding": ("sound",),
    "experiments.sweep": ("sweep",),
    "experiments.validation": ("run",),
    "formats.channels": ("load_channels", "save_channels"),
    "formats.lab": ("Lab", "load_lab"),
    "formats.lab_copy": ("save_lab",),
    "formats.plan_file": ("load_plan", "save_plan"),
    "formats.run_folder": ("load_summary",),
    "model.channels": ("Channels",),
    "model.errors": ("InputError",),
    "model.schedule": ("Plan",),
    "reports.page": ("write_report",),
}


def __dir__() -> list[str]:
    return __all__


if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        for home, names in _HOMES.items():
            if name in names:
                return getattr(import_module(f"controller.{home}"), name)
        raise AttributeError(f"module 'controller' has no attribute {name!r}")
