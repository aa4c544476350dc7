"""The commands for working at the bench by hand: doctor, set, measure and safe."""

import contextlib
import json
import math
import re
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import controller
from controller.cli.console import note, say, say_json, status_line, warn
from controller.cli.help import PlainUsage
from controller.cli.options import BAD_INPUT, DEVICE_FAULT, DryRun, Json, LabFile
from controller.model.errors import InputError

if TYPE_CHECKING:
    from controller.experiments.manual import Measurement


_NUMBER = re.compile(r"[-+]?[\d.]+(e[-+]?\d+)?", re.IGNORECASE)


def _label(dry_run: bool, *identities: str) -> str:
    from drivers.interfaces import SIMULATED_MARK

    return " (simulated)" if dry_run or any(SIMULATED_MARK in identity for identity in identities) else ""


def doctor(
    lab_file: LabFile,
    link: Annotated[
        str | None,
        typer.Option("--link", metavar="LINK", help="The link at which the antennas now stand; by default the first."),
    ] = None,
    dry_run: DryRun = False,
    as_json: Json = False,
) -> None:
    """Check every device, and measure how the bench behaves.

    If all devices answer, RF goes on for a few readings: noise floor, repeatability, and whether the surface changes
    the power.

    \b
    Example:
      irsctl doctor lab.toml
    """
    from controller.experiments.doctor import Finding
    from controller.runs.records import Record, Warned, warnings_to

    findings: list[Finding] = []

    def note_warning(record: Record) -> None:
        if isinstance(record, Warned):
            findings.append(Finding("lab file", "warning", record.text))

    with warnings_to(note_warning):
        lab = controller.load_lab(lab_file)
    findings += controller.doctor(lab, link=link, dry_run=dry_run)
    verdicts = [finding.verdict for finding in findings]
    problems, warnings = verdicts.count("fault") + verdicts.count("bad setting"), verdicts.count("warning")
    label = _label(dry_run, *(finding.text for finding in findings))
    if as_json:
        counts = {"problems": problems, "warnings": warnings, "simulated": bool(label)}
        say_json(counts | {"findings": list(map(asdict, findings))})
    else:
        for finding in findings:
            verdict = finding.verdict if finding.verdict == "ok" else finding.verdict.upper()
            say(f"{verdict:<8} {finding.subject}: {finding.text}")
        unmeasured = f", {verdicts.count('not measured')} not measured" if "not measured" in verdicts else ""
        say(f"{problems} problem(s), {warnings} warning(s){unmeasured}{label}")
    if problems:
        raise typer.Exit(DEVICE_FAULT if "fault" in verdicts else BAD_INPUT)


class ElevationOptional(PlainUsage):
    """Lets --steer-deg go without its second value, which the parser has no way to say."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        for index, word in enumerate(args):
            if word.partition("=")[0] == "--steer-deg":
                elevation = index + (1 if "=" in word else 2)
                if len(args) == elevation or (len(args) > elevation and not _NUMBER.fullmatch(args[elevation])):
                    return super().parse_args(ctx, [*args[:elevation], "0", *args[elevation:]])
        return super().parse_args(ctx, args)


def set_(
    lab_file: LabFile,
    pattern: Annotated[
        str | None,
        typer.Option(
            metavar="HEX", help="In hex; a file with one; or all:CODE, stripes[:WIDTH], rows, checkerboard, element:N."
        ),
    ] = None,
    plan: Annotated[Path | None, typer.Option(metavar="PLAN", help="Take the pattern from this plan's --slot.")] = None,
    slot: Annotated[int | None, typer.Option(metavar="N", help="The slot, counted from 1.")] = None,
    steer_deg: Annotated[
        tuple[float, float] | None,
        typer.Option(
            metavar="AZ [EL]", help="Reflect the geometry's source into this azimuth and elevation from the normal."
        ),
    ] = None,
    steer_distance_m: Annotated[
        float | None, typer.Option(metavar="M", help="Focus that beam at this distance; by default far away.")
    ] = None,
    focus_m: Annotated[
        str | None, typer.Option(metavar="X,Y,Z", help="Focus the geometry's source on this point of the geometry.")
    ] = None,
    link: Annotated[
        str | None, typer.Option("--link", metavar="LINK", help="Steer this link's transmitter; by default the first.")
    ] = None,
    dry_run: DryRun = False,
    as_json: Json = False,
) -> None:
    """Put one pattern on the board and leave it there.

    In hex, element 0 is at the top left and has the highest bits.

    \b
    Examples:
      irsctl set lab.toml --pattern stripes:2
      irsctl set lab.toml --steer-deg 30 0
      irsctl set lab.toml --plan plan.json --slot 2
    """
    from controller.formats.pattern import format_pattern
    from controller.formats.ranges import parse_values
    from controller.lab.network import links_under
    from controller.lab.patterns import typed_pattern
    from controller.lab.steering import steering_basis
    from controller.offline.plan import slot_pattern

    if sum(choice is not None for choice in (pattern, plan, steer_deg, focus_m)) != 1:
        raise InputError("give one of --pattern, --plan with --slot, --steer-deg and --focus-m")
    if steer_distance_m is not None and steer_deg is None:
        raise InputError("--steer-distance-m needs the beam's direction, --steer-deg")
    if (plan is None) != (slot is None):
        raise InputError("--plan and --slot go together")
    if link is not None and steer_deg is None and focus_m is None:
        raise InputError("--link says whose transmitter is steered, so it needs --steer-deg or --focus-m")
    lab = controller.load_lab(lab_file)
    link = lab.links()[0] if link is None else links_under(link, lab.links())[0]
    if plan is not None and slot is not None:
        codes = slot_pattern(lab, plan, slot)
    elif steer_deg:
        codes = controller.steered_pattern(lab, *steer_deg, link=link, distance_m=steer_distance_m)
    elif focus_m is not None:
        codes = controller.focused_pattern(lab, parse_values("--focus-m", focus_m), link=link)
    else:
        codes = typed_pattern(lab, pattern or "")
    if steer_deg or focus_m:
        note(steering_basis(lab, link))
    identity = controller.set_pattern(lab, codes, dry_run=dry_run)
    shown = "absorb" if codes is None else format_pattern(codes, lab.surface.bits)
    label = _label(dry_run, identity)
    outcome = "was sent to the board, which confirms nothing" if "confirms nothing" in identity else "is on the board"
    say(json.dumps({"pattern": shown, "simulated": bool(label)}) if as_json else f"{shown} {outcome}{label}")


def measure(
    lab_file: LabFile,
    meter: Annotated[
        str | None, typer.Option(metavar="NAME", help="The instrument to read, if there are several.")
    ] = None,
    source: Annotated[str | None, typer.Option(metavar="NAME", help="A source to switch on while reading.")] = None,
    link: Annotated[
        str | None, typer.Option("--link", metavar="LINK", help="Use this link's meter, level and switch setting.")
    ] = None,
    watch: Annotated[bool, typer.Option("--watch", help="Keep reading until Ctrl-C, and show the peak.")] = False,
    count: Annotated[int | None, typer.Option(metavar="N", help="Watch for this many readings.")] = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print a line of JSON a reading, with power_dbm or dc_power_w.")
    ] = False,
    dry_run: DryRun = False,
) -> None:
    """Take one reading, or watch the power while you align an antenna.

    The board is left alone. A source goes on only with --source, and off again at the end; a VNA is its own source.

    \b
    Examples:
      irsctl measure lab.toml
      irsctl measure lab.toml --source generator --watch
    """
    from drivers.instruments.kinds import kinds_for
    from drivers.instruments.registry import stated_kind

    lab = controller.load_lab(lab_file)
    options: dict[str, Any] = {"source": source, "link": link, "dry_run": dry_run}
    if count is not None and count < 1:
        raise InputError(f"--count {count}: give 1 or more")
    kinds = {name: stated_kind(each) for name, each in lab.settings.instruments.items()}
    sources = [name for name, kind in kinds.items() if kind in kinds_for("source")]
    if source is None and sources and "vna" not in kinds.values():
        note(f"irsctl switches no source on for this reading; --source {sources[0]} does that.")
    if not (watch or count):
        reading = controller.measure(lab, meter, **options)
        if reading.clipped:
            warn(f"[instruments.{reading.meter}] is overloaded, so the reading is too low")
        say(_json_line(reading) if as_json else _reading_text(reading))
    elif as_json:
        with _until_ctrl_c():
            controller.watch(lab, lambda reading: say(_json_line(reading)), meter, count=count, **options)
    else:
        with _until_ctrl_c(), status_line() as show:
            gauge = _Gauge()
            controller.watch(lab, lambda reading: show(gauge.text(reading)), meter, count=count, **options)


@contextlib.contextmanager
def _until_ctrl_c() -> Iterator[None]:
    """Treat Ctrl-C as the normal end of a watch. A stop by `irsctl safe` is still raised."""
    from controller.bench.interrupts import StoppedBySafe

    try:
        yield
    except StoppedBySafe:
        raise
    except KeyboardInterrupt:
        pass


def _json_line(reading: "Measurement") -> str:
    return json.dumps(asdict(reading), default=lambda s21: [s21.real, s21.imag])


def _reading_text(reading: "Measurement") -> str:
    if reading.dc_power_w is not None:
        text = f"{reading.dc_power_w * 1e6:.4g} uW DC at {reading.dc_voltage_v:.4g} V"
    elif reading.power_dbm is None:
        text = f"{reading.power_dbfs:.2f} dBFS"
    else:
        text = f"{reading.power_dbm:.2f} dBm"
    if reading.s21:
        text += f", S21 = {reading.s21:.4g}"
    return text + _label(reading.simulated)


class _Gauge:
    """A bar that is full at the highest reading so far, and one mark shorter for each dB below it."""

    _MARKS = 20

    def __init__(self) -> None:
        self._peak_db = -math.inf

    def text(self, reading: "Measurement") -> str:
        level_db = reading.power_dbfs if reading.power_dbm is None else reading.power_dbm
        if level_db is None:
            level_db = 10 * math.log10(max(reading.dc_power_w or 0.0, 1e-15))
        self._peak_db = max(self._peak_db, level_db)
        below_db = self._peak_db - level_db
        bar = "#" * max(self._MARKS - round(below_db), 0)
        text = f"[{bar:<{self._MARKS}}] {below_db:4.1f} dB below the peak   {_reading_text(reading)}"
        return f"{text}  OVERLOADED" if reading.clipped else text


def safe(lab_file: LabFile, dry_run: DryRun = False) -> None:
    """Switch every source off, stop every positioner, and put the board in its safe state.

    A job or script that holds the bench is ended first. The command does all that it can, even if the lab file has an
    error or a device does not answer.

    \b
    Example:
      irsctl safe lab.toml
    """
    from controller.experiments.manual import safe_despite_slow_classes
    from controller.lab.salvage import salvage_devices

    try:
        with contextlib.nullcontext() if dry_run else safe_despite_slow_classes(lab_file):
            lab = controller.load_lab(lab_file)
    except InputError as error:
        if dry_run:
            raise
        note(f"error: {error}")
        lab, left_out = salvage_devices(lab_file)
        for danger, places in _by_danger(left_out).items():
            note(f"error: {danger}: that error keeps irsctl from reaching {', '.join(places)}")
        for line in controller.make_safe(lab):
            say(line)
        raise typer.Exit(BAD_INPUT) from None
    for line in controller.make_safe(lab, dry_run=dry_run) or ["The lab file has no board and no source."]:
        say(line + _label(dry_run))


def _by_danger(places: list[str]) -> dict[str, list[str]]:
    """Group the devices that were not reached by what may be the matter with them."""
    grouped: dict[str, list[str]] = {}
    for place in places:
        # A board is among the others, since its RF-enable line may be up.
        danger = "IT MAY STILL BE MOVING" if place.startswith("[positioners.") else "RF MAY STILL BE ON"
        grouped.setdefault(danger, []).append(place)
    return grouped
