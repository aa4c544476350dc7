"""The commands for working at the bench by hand: doctor, set, measure and safe."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

import controller
from controller.cli.console import note, say, warn
from controller.cli.options import BAD_INPUT, DEVICE_FAULT, DryRun, LabFile
from controller.model.errors import InputError

_SIMULATED = " (simulated)"


def _label(dry_run: bool, *identities: str) -> str:
    from drivers.interfaces import SIMULATED_MARK

    return _SIMULATED * (dry_run or any(SIMULATED_MARK in identity for identity in identities))


def doctor(
    lab_file: LabFile,
    link: Annotated[str, typer.Option(help="The link to measure on, where the antennas now stand.")] = "wet/1",
    dry_run: DryRun = False,
) -> None:
    """Check every device, and measure how the bench behaves."""
    findings = controller.doctor(controller.load_lab(lab_file), link=link, dry_run=dry_run)
    for finding in findings:
        verdict = finding.verdict if finding.verdict == "ok" else finding.verdict.upper()
        say(f"{verdict:<8} {finding.subject}: {finding.text}")
    verdicts = [finding.verdict for finding in findings]
    problems = verdicts.count("fault") + verdicts.count("bad setting")
    say(f"{problems} problem(s), {verdicts.count('warning')} warning(s){_label(dry_run, *(f.text for f in findings))}")
    if problems:
        raise typer.Exit(DEVICE_FAULT if "fault" in verdicts else BAD_INPUT)


def set_(
    lab_file: LabFile,
    pattern: Annotated[
        str | None,
        typer.Option(metavar="HEX", help="In hex, or all:CODE, stripes[:WIDTH], rows, checkerboard or element:N."),
    ] = None,
    plan: Annotated[Path | None, typer.Option(metavar="PLAN", help="Take the pattern from this plan's --slot.")] = None,
    slot: Annotated[int | None, typer.Option(help="The slot, counted from 1.")] = None,
    steer_deg: Annotated[
        tuple[float, float] | None,
        typer.Option(metavar="AZ EL", help="Reflect the geometry's source into this direction from the normal."),
    ] = None,
    dry_run: DryRun = False,
) -> None:
    """Put one pattern on the board and leave it there."""
    from controller.formats.pattern import format_pattern
    from controller.offline.plan import slot_pattern

    if sum(choice is not None for choice in (pattern, plan, steer_deg)) != 1:
        raise InputError("give one of --pattern, --plan with --slot, and --steer-deg")
    if (plan is None) != (slot is None):
        raise InputError("--plan and --slot go together")
    lab = controller.load_lab(lab_file)
    if plan is not None and slot is not None:
        codes = slot_pattern(lab, plan, slot)
    else:
        codes = (
            controller.steered_pattern(lab, *steer_deg) if steer_deg else controller.named_pattern(lab, pattern or "")
        )
    identity = controller.set_pattern(lab, codes, dry_run=dry_run)
    shown = "absorb" if codes is None else format_pattern(codes, lab.surface.bits)
    say(f"{shown} is on the board{_label(dry_run, identity)}")


def measure(
    lab_file: LabFile,
    meter: Annotated[str, typer.Option(metavar="NAME", help="The instrument to read.")],
    source: Annotated[str | None, typer.Option(metavar="NAME", help="A source to switch on for the reading.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, with power_dbm.")] = False,
    dry_run: DryRun = False,
) -> None:
    """Take one reading; a source goes on only with --source."""
    reading = controller.measure(controller.load_lab(lab_file), meter, source=source, dry_run=dry_run)
    if reading.clipped:
        warn(f"[instruments.{meter}] is overloaded, so the reading is too low")
    if as_json:
        say(json.dumps(asdict(reading), default=lambda s21: [s21.real, s21.imag]))
        return
    level = f"{reading.power_dbfs:.2f} dBFS" if reading.power_dbm is None else f"{reading.power_dbm:.2f} dBm"
    say(level + (f", S21 = {reading.s21:.4g}" if reading.s21 else "") + _SIMULATED * reading.simulated)


def safe(lab_file: LabFile, dry_run: DryRun = False) -> None:
    """Switch every source off, and put the board in its safe state."""
    from controller.lab.salvage import salvage_devices

    try:
        lab = controller.load_lab(lab_file)
    except InputError as error:
        if dry_run:
            raise
        note(f"error: {error}")
        lab, left_out = salvage_devices(lab_file)
        if left_out:
            note(f"error: RF MAY STILL BE ON: that error keeps irsctl from reaching {', '.join(left_out)}")
        for line in controller.make_safe(lab):
            say(line)
        raise typer.Exit(BAD_INPUT) from None
    for line in controller.make_safe(lab, dry_run=dry_run) or ["The lab file has no board and no source."]:
        say(line + _SIMULATED * dry_run)
