"""The commands from measured power to a verdict: sound, fit, plan, run and report."""

from pathlib import Path
from typing import Annotated

import typer

import controller
from controller.cli.console import say, warn
from controller.cli.options import DryRun, Folder, Force, LabFile, Links, Redo, Resume, Truth, channels_in
from controller.cli.results import at_the_terminal, conclude, say_plan, say_sounding


def sound(
    lab_file: LabFile,
    output: Folder,
    dry_run: DryRun = False,
    channels: Truth = None,
    resume: Resume = False,
    link: Links = None,
    redo: Redo = False,
) -> None:
    """Measure the channels, and write channels.npz for plan."""
    lab, truth = controller.load_lab(lab_file), channels_in(channels)
    with at_the_terminal() as terminal:
        summary = controller.sound(
            lab, output, dry_run=dry_run, truth=truth, resume=resume, links=link or None, redo=redo, **terminal
        )
    say_sounding(summary)
    conclude(summary, output)


def plan(
    lab_file: LabFile,
    output: Annotated[Path | None, typer.Option("--output", "-o", metavar="PLAN", help="The plan to write.")] = None,
    channels: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A .npz or .mat file, or a sounding's folder; by default the geometry's."),
    ] = None,
    method: Annotated[str, typer.Option(help="auto, lc, sdp, random, no-irs or upper-bound.")] = "auto",
    continuous: Annotated[bool, typer.Option("--continuous", help="Any phases, for study; cannot be run.")] = False,
    seed: Annotated[int, typer.Option(min=0, help="For the methods random and sdp.")] = 0,
    force: Force = False,
) -> None:
    """Compute the schedule and each slot's codes."""
    lab = controller.load_lab(lab_file)
    made = controller.plan(lab, channels, method, continuous=continuous, seed=seed)
    if output:
        controller.save_plan(made, output, overwrite=force)
    say_plan(made)
    say(f"Plan: {output}" if output else "Not saved: name a file with -o.")


def run(
    lab_file: LabFile,
    plan_file: Annotated[Path, typer.Argument(metavar="PLAN", help="The plan.", show_default=False)],
    output: Folder,
    dry_run: DryRun = False,
    channels: Truth = None,
    resume: Resume = False,
    link: Links = None,
    redo: Redo = False,
    save_iq: Annotated[bool, typer.Option("--save-iq", help="Keep an SDR's captures as SigMF recordings.")] = False,
) -> None:
    """Push a plan to the board, measure it, and judge it."""
    lab, truth = controller.load_lab(lab_file), channels_in(channels)
    with at_the_terminal() as terminal:
        summary = controller.run(
            lab,
            plan_file,
            output,
            dry_run=dry_run,
            truth=truth,
            resume=resume,
            links=link or None,
            redo=redo,
            save_iq=save_iq,
            **terminal,
        )
    if summary.passed is False and dry_run and truth is None:
        warn("the twins had the geometry's channel; if the plan was made for another, give that with --channels")
    conclude(summary, output)


def report(folder: Annotated[Path, typer.Argument(metavar="DIR", help="A run folder.", show_default=False)]) -> None:
    """Write a run folder's report.html again, finished or not."""
    path, summary = controller.write_report(folder), controller.load_summary(folder)
    verdict = {True: ", passed", False: ", did not pass", None: ""}[summary.passed]
    say(f"Status: {summary.status}{verdict}, {summary.readings} readings. Report: {path}")


def fit(
    readings: Annotated[Path, typer.Argument(help="A CSV file with pattern and power_dbm.", show_default=False)],
    elements: Annotated[int, typer.Option(metavar="N", help="Elements in a pattern.")],
    bits: Annotated[int, typer.Option(metavar="B", help="Bits an element.")],
    output: Annotated[Path | None, typer.Option("--output", "-o", metavar="LINK", help="The .npz to write.")] = None,
    states: Annotated[Path | None, typer.Option(metavar="CSV", help="A state table; by default the ideal one.")] = None,
    carrier_hz: Annotated[float | None, typer.Option(help="Where to read a state table with frequencies.")] = None,
    source_dbm: Annotated[float | None, typer.Option(help="The source's level, to fit gain and not mW.")] = None,
    link: Annotated[str | None, typer.Option(help="The link to take from a run's readings.csv.")] = None,
    force: Force = False,
) -> None:
    """Fit one link to any lab's log of patterns and powers."""
    from controller.formats.channels import save_link
    from controller.formats.pattern import format_pattern
    from controller.model.units import to_db

    fitted = controller.fit(
        readings, elements, bits, states=states, carrier_hz=carrier_hz, source_dbm=source_dbm, link=link
    )
    if output:
        save_link(fitted.direct, fitted.cascade, output, overwrite=force)
    for text in fitted.warnings:
        warn(text)
    if fitted.held_out_rms_db >= 0:
        say(f"Held-out error: {fitted.held_out_rms_db:.2f} dB RMS, with {len(fitted.outliers)} outlier(s) set aside")
    if fitted.dead_elements:
        say(f"Elements that look dead: {', '.join(map(str, fitted.dead_elements))}")
    say(f"Best pattern: {format_pattern(fitted.best_codes, bits)}")
    doubt = "" if fitted.trusted else " (not to be trusted: see the warning)"
    say(f"Its predicted power: {to_db(fitted.best_power) + (source_dbm or 0.0):.2f} dBm{doubt}")
    say(f"Link: {output}" if output else "Not saved: name a file with -o.")
