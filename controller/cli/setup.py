"""The commands that need no hardware: demo and sim."""

import contextlib
import itertools
import time
from pathlib import Path
from typing import Annotated

import typer

import controller
from controller.cli.console import note, progress_bar, say
from controller.cli.options import Force, Json, LabFile, Truth, channels_in
from controller.cli.results import say_plan, say_sounding, say_verdict


def demo(
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="DIR", help="The run folder; by default irsctl-demo.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Show the whole loop on a simulated bench: learn the channels, plan, and check the plan by measurement.

    \b
    Example:
      irsctl demo -o first-look
    """
    names = itertools.chain(["irsctl-demo"], (f"irsctl-demo-{number}" for number in itertools.count(2)))
    folder = output or next(path for path in map(Path, names) if not path.exists())
    with progress_bar("demo") as bar:
        summary = controller.demo(folder, progress=bar)
    if not as_json:
        say("1. The channels, learnt from power readings alone:\n")
        say_sounding(summary)
        say("2. The plan:\n")
        say_plan(controller.load_plan(folder / "inputs" / "plan.json"))
        say("\n3. The plan, pushed to the board and measured:\n")
    say_verdict(summary, folder, as_json)


def sim(
    lab_file: LabFile,
    channels: Truth = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="LAB", help="Write a lab file that points at them.")
    ] = None,
    force: Force = False,
) -> None:
    """Serve the lab's devices, simulated, to any program on this computer.

    Each speaks its own protocol on a loopback port, until Ctrl-C.

    \b
    Example:
      irsctl sim lab.toml -o simulated.toml
    """
    from controller.bench.interrupts import GuardedStack

    lab = controller.load_lab(lab_file)
    with controller.simulate(lab, channels_in(channels)) as simulation:
        if output:
            controller.save_lab(simulation.lab, output, overwrite=force)
        with contextlib.suppress(KeyboardInterrupt), GuardedStack():
            say("\n".join(f"{name}: {address}" for name, address in simulation.addresses().items()))
            note("Serving simulated devices until Ctrl-C.")
            while True:
                time.sleep(1)
