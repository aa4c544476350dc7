"""Plan, push and validate harvest-then-transmit schedules on an intelligent reflecting surface.

`__all__` is the public API. Each name is imported on first use, so that a command loads only what it needs.
"""

import os
import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from controller.shadowing import refuse_hidden_packages

refuse_hidden_packages()

if sys.platform == "win32":
    # Anaconda's SciPy may load Intel's Fortran runtime, which would answer Ctrl-C by aborting, with RF left on.
    os.environ.setdefault("FOR_DISABLE_CONSOLE_CTRL_HANDLER", "1")

if TYPE_CHECKING:
    from controller.bench.readings import Readings
    from controller.bench.setpoint import Setpoint
    from controller.bench.simulation import simulate
    from controller.experiments.calibration import calibrate_bench
    from controller.experiments.demo import demo
    from controller.experiments.doctor import doctor
    from controller.experiments.manual import make_safe, measure, set_pattern, watch
    from controller.experiments.play.procedure import play
    from controller.experiments.run.procedure import run
    from controller.experiments.scan.procedure import scan
    from controller.experiments.script.bench import ScriptBench, open_bench
    from controller.experiments.sound.focus import focus
    from controller.experiments.sound.procedure import sound
    from controller.formats.channels import save_channels
    from controller.formats.plan import load_plan, save_plan
    from controller.lab.lab import Lab, load_lab
    from controller.lab.patterns import named_pattern
    from controller.lab.save import save_lab
    from controller.lab.steering import focused_pattern, steered_pattern
    from controller.model.channels import Channels
    from controller.model.errors import InputError
    from controller.model.plan import Plan
    from controller.offline.calibrate import calibrate
    from controller.offline.export import export
    from controller.offline.fit import fit
    from controller.offline.plan import plan
    from controller.offline.sweep import sweep
    from controller.reports.comparison.page import compare
    from controller.reports.live import live_page
    from controller.reports.page import write_report
    from controller.runs.channels import load_channels
    from controller.runs.folder import load_summary
    from controller.runs.journal import Entry
    from controller.runs.records import Ended, Measured, Noted, Playing, Progressed, Showing, Started, Warned
    from controller.runs.summary import Summary

__all__ = [
    "Channels",
    "Ended",
    "Entry",
    "InputError",
    "Lab",
    "Measured",
    "Noted",
    "Plan",
    "Playing",
    "Progressed",
    "Readings",
    "ScriptBench",
    "Setpoint",
    "Showing",
    "Started",
    "Summary",
    "Warned",
    "calibrate",
    "calibrate_bench",
    "compare",
    "demo",
    "doctor",
    "export",
    "fit",
    "focus",
    "focused_pattern",
    "live_page",
    "load_channels",
    "load_lab",
    "load_plan",
    "load_summary",
    "make_safe",
    "measure",
    "named_pattern",
    "open_bench",
    "plan",
    "play",
    "run",
    "save_channels",
    "save_lab",
    "save_plan",
    "scan",
    "set_pattern",
    "simulate",
    "sound",
    "steered_pattern",
    "sweep",
    "watch",
    "write_report",
]

_HOMES = {
    "experiments.script.bench": ("ScriptBench", "open_bench"),
    "bench.readings": ("Readings",),
    "runs.journal": ("Entry",),
    "runs.records": ("Ended", "Measured", "Noted", "Playing", "Progressed", "Showing", "Started", "Warned"),
    "runs.summary": ("Summary",),
    "bench.setpoint": ("Setpoint",),
    "offline.calibrate": ("calibrate",),
    "experiments.calibration": ("calibrate_bench",),
    "experiments.demo": ("demo",),
    "experiments.doctor": ("doctor",),
    "offline.export": ("export",),
    "offline.fit": ("fit",),
    "experiments.manual": ("make_safe", "measure", "set_pattern", "watch"),
    "lab.patterns": ("named_pattern",),
    "lab.steering": ("focused_pattern", "steered_pattern"),
    "offline.plan": ("plan",),
    "experiments.play.procedure": ("play",),
    "bench.simulation": ("simulate",),
    "experiments.scan.procedure": ("scan",),
    "experiments.sound.focus": ("focus",),
    "experiments.sound.procedure": ("sound",),
    "offline.sweep": ("sweep",),
    "experiments.run.procedure": ("run",),
    "formats.channels": ("save_channels",),
    "runs.channels": ("load_channels",),
    "lab.lab": ("Lab", "load_lab"),
    "lab.save": ("save_lab",),
    "formats.plan": ("load_plan", "save_plan"),
    "runs.folder": ("load_summary",),
    "model.channels": ("Channels",),
    "model.errors": ("InputError",),
    "model.plan": ("Plan",),
    "reports.comparison.page": ("compare",),
    "reports.live": ("live_page",),
    "reports.page": ("write_report",),
}


def __dir__() -> list[str]:
    return __all__


if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        for home, names in _HOMES.items():
            if name in names:
                refuse_hidden_packages()  # again, since a script may have changed its path or folder
                return getattr(import_module(f"controller.{home}"), name)
        raise AttributeError(f"module 'controller' has no attribute {name!r}")
