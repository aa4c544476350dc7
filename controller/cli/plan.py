"""irsctl plan"""

import json
from pathlib import Path
from typing import Annotated

import typer

import controller
from controller.cli.console import say, warn
from controller.cli.options import Force, Json, LabFile
from controller.cli.results import say_plan


def plan(
    lab_file: LabFile,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="PLAN", help="The plan to write: .json or .mat to run it, .csv or .h to read."
        ),
    ] = None,
    channels: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="A sounding's folder, or a .npz, .mat or Touchstone channel file. Without it, channels are drawn at "
            "random for the lab's geometry, which suits only a study or a dry run.",
        ),
    ] = None,
    method: Annotated[str, typer.Option(metavar="NAME", help="How the codes are chosen; see above.")] = "auto",
    continuous: Annotated[bool, typer.Option("--continuous", help="Any phases, for study; cannot be run.")] = False,
    seed: Annotated[int, typer.Option(metavar="N", help="For the methods random and sdp.")] = 0,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Compute the schedule and each slot's codes.

    A block has up to three kinds of slot. In harvest, the surface collects its own energy. In wet (wireless energy
    transfer) it steers the station's power to the sensors, and in wit (wireless information transfer) it steers their
    signals to the access point. The goal, the limits and the allowance for channel error are under [network] in LAB.

    \b
    Methods:
      auto         The best that irsctl can find. Use this one on a bench.
      lc           The paper's low-complexity method, for single antennas.
      sdp          The paper's semidefinite relaxation, for single antennas; slow.
      random       Random codes, to compare with.
      no-irs       No surface at all, to compare with.
      upper-bound  As auto, as if the surface had its own supply.

    \b
    Examples:
      irsctl plan lab.toml --channels sounding -o plan.json
      irsctl plan lab.toml --method lc --json
    """
    from controller.formats.plan import plan_summary

    if seed and method not in ("random", "sdp"):
        warn("--seed is used only by the methods random and sdp; other channels are drawn with seed under [geometry]")
    lab = controller.load_lab(lab_file)
    made = controller.plan(lab, channels, method, continuous=continuous, seed=seed)
    if output:
        controller.save_plan(made, output, overwrite=force)
    if as_json:
        say(json.dumps(plan_summary(made)))
        for text in made.warnings:
            warn(text)
        return
    say_plan(made)
    if channels is None:
        say(f"Channels: drawn from the geometry with seed {lab.settings.geometry.seed}, not measured")
    say(f"Plan: {output}" if output else "Not saved: name a file with -o.")
