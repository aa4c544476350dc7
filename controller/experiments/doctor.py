"""`doctor`: try every device of a lab, and then measure how the bench behaves."""

import contextlib
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from controller.bench.bench import Bench
from controller.bench.capture import Markers, SyncError, find_markers
from controller.bench.devices import DevicePool
from controller.bench.opening import BenchBlock, UnsafeError
from controller.bench.routes import level_for
from controller.lab.lab import Lab
from controller.lab.network import links_under
from controller.model.arrays import Codes
from controller.model.errors import InputError
from controller.model.units import from_db, to_db
from controller.runs.records import Record, Warned, warnings_to
from drivers.errors import BusyError, DeviceError, SettingsError
from drivers.interfaces import DcMeter, FilteredMeter, Hazard, Meter, Source
from drivers.positioners.driver import described

Verdict = Literal["ok", "not measured", "warning", "bad setting", "fault"]
_PATTERNS = 16
_REPEATS = 8


@dataclass(frozen=True)
class Finding:
    """One line of the doctor's report."""

    subject: str
    verdict: Verdict
    text: str


def doctor(lab: Lab, *, link: str | None = None, dry_run: bool = False) -> list[Finding]:
    """Try every device, and return all that is found: problems come with their fixes.

    If every device answers, `link` is measured with RF on. It is by default the lab's first.
    """
    link = lab.links()[0] if link is None else links_under(link, lab.links())[0]
    findings: list[Finding] = []

    def note(record: Record) -> None:
        if isinstance(record, Warned) and all(finding.text != record.text for finding in findings):
            findings.append(Finding("bench", "warning", record.text))

    with warnings_to(note), contextlib.suppress(UnsafeError), BenchBlock(lab, dry_run=dry_run) as bench:
        _examine(bench, link, findings)
    if dry_run:
        findings = _with_made_up_devices(lab, findings)
    return findings + [Finding("clean-up", "fault", alarm) for alarm in bench.alarms.values()]


def _with_made_up_devices(lab: Lab, findings: list[Finding]) -> list[Finding]:
    """A dry run's findings, in which no device is ok that the file lacks. A lab with no device at all is a study."""
    board, instruments = lab.settings.board, lab.settings.instruments
    if bool(board) == bool(instruments):
        return findings
    made_up = ("generator", "analyser") if board else ("board",)
    findings = [
        Finding(each.subject, "not measured", "the lab file has none, so the dry run made one up")
        if each.subject in made_up
        else each
        for each in findings
    ]
    if not board:
        text = f"{lab.path} has no [board], so on the bench a command that shows a pattern will be refused"
        findings.append(Finding("bench", "warning", text))
    return findings


def _examine(bench: Bench, link: str, findings: list[Finding]) -> None:
    devices, settings = bench.devices, bench.lab.settings
    error = _attempt(findings, "board", partial(_try_board, devices))
    if isinstance(error, BusyError):
        findings.append(Finding("instruments", "warning", "not tried, since that program may be using them"))
        return
    for name in settings.instruments:
        _attempt(findings, name, partial(_try_instrument, devices, name))
    for name in settings.positioners:
        _attempt(findings, name, partial(_try_positioner, devices, name))
    if not any(finding.verdict in ("bad setting", "fault") for finding in findings):
        _attempt(findings, link if settings.instruments else "instruments", lambda: _measure(bench, link))
        if others := [name for name in settings.plain_links if name != link]:
            findings.append(Finding("other links", "not measured", f"{', '.join(others)}; name one with --link"))


def _attempt(findings: list[Finding], subject: str, check: Callable[[], Iterable[Finding]]) -> Exception | None:
    try:
        for finding in check():
            findings.append(finding)  # one by one, so that a fault keeps those before it
    except (DeviceError, SettingsError, InputError) as error:
        findings.append(Finding(subject, "fault" if isinstance(error, DeviceError) else "bad setting", str(error)))
        return error
    return None


def _try_board(devices: DevicePool) -> Iterator[Finding]:
    yield Finding("board", "not measured" if _is_mute(devices.lab) else "ok", devices.board().identity)


def _is_mute(lab: Lab) -> bool:
    """Whether the board is one that never answers, so that only its port can be seen to work."""
    board = lab.settings.board
    return board is not None and board.driver == "line" and not board.options.get("expect")


def _try_positioner(devices: DevicePool, name: str) -> Iterator[Finding]:
    """Open a positioner and read where it is. Nothing is moved."""
    positioner = devices.positioner(name)
    place = described(positioner.position())
    yield Finding(name, "ok", f"{positioner.identity}, at {place}" if place else positioner.identity)


def _try_instrument(devices: DevicePool, name: str) -> Iterator[Finding]:
    instrument, carrier_hz = devices.instrument(name), devices.lab.settings.network.carrier_hz
    if isinstance(instrument, Source):
        instrument.configure_source(carrier_hz, level_for(devices.lab, name, None))
    if isinstance(instrument, Meter):
        instrument.configure_meter(carrier_hz)
    # A source meter stays off until it is read.
    if isinstance(instrument, DcMeter) and not isinstance(instrument, Hazard):
        instrument.configure_dc()
    yield Finding(name, "ok", f"{instrument.identity} ({instrument.kind})")
    if instrument.kind in ("sdr-receiver", "sdr-source") and devices.lab.settings.instruments[name].offset_db is None:
        yield Finding(name, "warning", "uncalibrated, so gains are judged against a reference pattern; set offset_db")


def _measure(bench: Bench, link: str) -> Iterator[Finding]:
    bench.open()
    if bench.moved_by_hand:
        yield Finding(
            "links", "ok", f"{len(bench.moved_by_hand)} share their instruments, so each begins with a prompt"
        )
    bench.go_to(link)
    unit, tolerance_db = bench.unit, bench.lab.settings.bench.tolerance_db
    if bench.route.source is None:
        yield _source_by_hand(bench)
    floor = bench.read_floor()
    floor_db = None if floor is None else float(floor.level_db[0])
    patterns = bench.lab.surface.random_codes(_PATTERNS, np.random.default_rng(0))
    levels_db = np.array([_level_db(bench, codes) for codes in patterns])
    if bench.route.dc_meter:
        yield _dc(bench, patterns[np.nan_to_num(levels_db, nan=0.0).argmax()])
    if np.isnan(levels_db).any():
        yield Finding(
            "surface", "not measured", f"{link} has no RF meter; give the rectifier's curve as network.harvester"
        )
        return
    if bench.is_off_curve(levels_db).all():
        yield Finding(
            "surface", "not measured", f"the level on {link} lies off the rectifier's curve; change level_dbm"
        )
        return
    strong, weak = patterns[levels_db.argmax()], patterns[levels_db.argmin()]
    repeats_db = np.array([_level_db(bench, strong) for _ in range(_REPEATS)])
    level_db, scatter_db = to_db(from_db(repeats_db).mean()), repeats_db.std(ddof=1)

    meter = bench.devices.meter(bench.route.meter) if bench.route.meter else None
    if isinstance(meter, FilteredMeter) and (floor_db is None or level_db > floor_db + 3):
        yield _tuning(bench, meter, strong, tolerance_db)
    yield _latency(bench, strong, weak)
    if floor_db is None:
        yield Finding("noise floor", "not measured", "no meter listens on this link with the source off")
    else:
        text = f"{floor_db:.1f} {unit}, {level_db - floor_db:.1f} dB below the strongest of {_PATTERNS} random patterns"
        advice = "check cables and antennas, raise level_dbm, or narrow the meter's bandwidth_hz"
        yield _judged("noise floor", text, level_db - floor_db >= 20, advice)
    text = f"{scatter_db:.3f} dB standard deviation over {_REPEATS} readings at {level_db:.1f} {unit}"
    if meter is None:
        text += ", as the rectifier's curve gives it"
    advice = "raise the meter's averages or measure_s, and keep people and cables still"
    yield _judged("repeatability", text, scatter_db <= tolerance_db / 4, advice)
    changes = levels_db.std(ddof=1) > max(2.5 * scatter_db, 0.01)
    text = f"{_PATTERNS} random patterns span {np.ptp(levels_db):.1f} dB on {link}"
    advice = (
        "changing the pattern does not change the power: check the surface's supply and data cable, the carrier, "
        "that the analyser's bandwidth_hz takes in the tone, and that both antennas point at the surface"
    )
    yield _judged("surface", text, changes, advice)
    markers = find_markers(zip(patterns, from_db(levels_db), strict=True))
    if changes and bench.can_capture(markers):
        yield _capture(bench, strong, weak, markers)
    elif bench.board.own_clock and bench.lab.settings.has_network:
        yield Finding(
            "capture", "not measured", "no meter records the slots as they change, so a run cannot check their timing"
        )


def _source_by_hand(bench: Bench) -> Finding:
    level_dbm = bench.route.level_dbm
    level = "an unknown level, so readings give no gain" if level_dbm is None else f"level_dbm = {level_dbm:g}"
    return Finding(
        "source", "not measured", f"the lab file has none, so one is taken to be on at the carrier, at {level}"
    )


def _level_db(bench: Bench, codes: Codes) -> float:
    """Take one held reading, so that a capture's faults show only where the capture is tried."""
    return float(bench.hold(codes).level_db[0])


def _dc(bench: Bench, codes: Codes) -> Finding:
    read_w = bench.hold(codes, dc=True).dc_power_w
    assert read_w is not None
    power_w = float(read_w[0])
    advice = "check the rectifier's wiring and polarity, and that level_dbm is enough to drive it"
    return _judged("rectifier", f"delivers {power_w * 1e6:.4g} µW on {bench.route.link}", power_w > 0, advice)


def _tuning(bench: Bench, analyser: FilteredMeter, codes: Codes, tolerance_db: float) -> Finding:
    """Find how far the tone is from the analyser's centre.

    A Gaussian filter of bandwidth B loses 12·(Δf/B)² dB, so readings at ± B/2 differ by 24·Δf/B dB.
    """
    carrier_hz, levels_db, retries = bench.frequency_hz, [], bench.retries
    for side in (1, -1):
        analyser.configure_meter(carrier_hz + side * analyser.rbw_hz / 2)
        levels_db.append(_level_db(bench, codes))
        if bench.retries > retries:  # the analyser may have been tuned back to the carrier
            bench.retune()
            return Finding("tuning", "not measured", "a passing fault came between the readings; try again")
    analyser.configure_meter(carrier_hz)
    share = (levels_db[0] - levels_db[1]) / 24
    text = f"the tone is about {share * analyser.rbw_hz / 1e3:+z.1f} kHz off, which loses {12 * share**2:.2f} dB"
    advice = "share a 10 MHz reference between source and analyser, or widen the analyser's bandwidth_hz"
    return _judged("tuning", text, 12 * share**2 <= tolerance_db / 4, advice)


def _latency(bench: Bench, strong: Codes, weak: Codes) -> Finding:
    board, times_s = bench.board, []
    for codes in (weak, strong) * (_REPEATS // 2):
        began_s = time.perf_counter()
        board.set_pattern(codes)
        times_s.append(time.perf_counter() - began_s)
    span = (
        "to send a pattern that the board does not confirm"
        if _is_mute(bench.lab)
        else "from command to settled pattern"
    )
    text = f"{np.median(times_s) * 1e3:.1f} ms {span} (slowest {max(times_s) * 1e3:.1f} ms)"
    if board.own_clock and not bench.lab.settings.has_network:
        return Finding("switch latency", "ok", text)
    text += "; "
    if board.own_clock:
        text += "in a block, the board times its own slots, and "
    text += f"plans allow {board.timing.guard_s * 1e3:.3g} ms a slot"
    in_time = board.own_clock or np.median(times_s) <= 1.25 * board.timing.guard_s
    return _judged("switch latency", text, in_time, f"set board.guard_s = {np.median(times_s):.3f}")


def _capture(bench: Bench, strong: Codes, weak: Codes, markers: Markers | None) -> Finding:
    timing = bench.board.timing
    slot_s = max(0.01, timing.min_slot_s, 3 * (timing.guard_s + bench.lab.settings.bench.settle_s))
    try:
        capture = bench.capture([bench.step(codes, slot_s) for codes in (strong, weak) * 3], markers)
    except SyncError as error:
        return Finding("capture", "warning", f"{error} With capture = false in [bench], slots are read one by one.")
    seen_s = capture.edge_error_s[np.isfinite(capture.edge_error_s)]
    if not len(seen_s):
        return Finding("capture", "warning", "the trace shows no slot edge, so a run cannot confirm the timing")
    if not capture.trace.triggered:  # the trace is then aligned by its edges, which hides any delay
        scatter_ms = max(np.ptp(seen_s) / 2, capture.resolution_s) * 1e3
        return Finding("capture", "ok", f"with no trigger, the slots are found in the trace to ± {scatter_ms:.3f} ms")
    text = f"the power changes {np.median(seen_s) * 1e3:.3f} ± {capture.resolution_s * 1e3:.3f} ms after a slot begins"
    in_time = np.median(seen_s) <= timing.guard_s + 2 * capture.resolution_s
    return _judged("capture", text, in_time, "raise board.guard_s to cover that")


def _judged(subject: str, text: str, good: object, advice: str) -> Finding:
    return Finding(subject, "ok", text) if good else Finding(subject, "warning", f"{text}; {advice}")
