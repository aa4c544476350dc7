"""The commands for getting started with no hardware: demo, init and sim."""

import contextlib
import itertools
import time
from pathlib import Path
from typing import Annotated

import typer

import controller
from controller.cli.console import note, progress_bar, say
from controller.cli.options import Force, LabFile, Truth, channels_in
from controller.cli.results import conclude, say_plan, say_sounding


def demo(
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="DIR", help="The run folder; by default irsctl-demo.")
    ] = None,
) -> None:
    """Sound, plan, run and report on a simulated bench."""
    names = itertools.chain(["irsctl-demo"], (f"irsctl-demo-{number}" for number in itertools.count(2)))
    folder = output or next(path for path in map(Path, names) if not path.exists())
    with progress_bar("demo") as bar:
        summary = controller.demo(folder, progress=bar)
    say("1. The channels, learnt from power readings alone:\n")
    say_sounding(summary)
    say("2. The plan:\n")
    say_plan(controller.load_plan(folder / "inputs" / "plan.json"))
    say("\n3. The plan, pushed to the board and measured:\n")
    conclude(summary, folder)


def init(
    path: Annotated[Path | None, typer.Argument(metavar="LAB", help="The file; by default lab.toml.")] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="LAB", help="The same, as an option.")
    ] = None,
    force: Force = False,
) -> None:
    """Write a commented lab file."""
    from controller.formats.io.output import write_file

    path = output or path or Path("lab.toml")
    write_file(path, (Path(__file__).parent / "template.toml").read_bytes(), overwrite=force)
    say(f"Wrote {path}. Next: irsctl plan {path} -o plan.json, then irsctl run {path} plan.json --dry-run -o run")


def sim(
    lab_file: LabFile,
    channels: Truth = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="LAB", help="Write a lab file that points at the twins.")
    ] = None,
    force: Force = False,
) -> None:
    """Serve twins of the lab's devices on loopback until stopped."""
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
