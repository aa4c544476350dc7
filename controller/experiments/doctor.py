"""`doctor`: try every device of a lab, and then measure how the bench behaves."""

import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from controller.bench.bench import Bench, find_markers
from controller.bench.capture import SyncError
from controller.bench.devices import DevicePool, raise_alarm
from controller.bench.interrupts import work_then_clean_up
from controller.bench.routes import level_for
from controller.bench.simulation import devices_of
from controller.lab.lab import Lab
from controller.model.arrays import Codes
from controller.model.channels import link_names
from controller.model.errors import InputError
from controller.model.units import from_db, to_db
from drivers.errors import BusyError, DeviceError, SettingsError
from drivers.interfaces import Meter, Source

Verdict = Literal["ok", "warning", "bad setting", "fault"]
_PATTERNS = 16
_REPEATS = 8


@dataclass(frozen=True)
class Finding:
    subject: str
    verdict: Verdict
    text: str


def doctor(lab: Lab, *, link: str = "wet/1", dry_run: bool = False) -> list[Finding]:
    """All that is found, problems with their fixes. If every device answers, `link` is measured with RF on."""
    links = link_names(lab.sensor_count())
    if link not in links:
        raise InputError(f"there is no link {link!r} to measure; there are: {', '.join(links)}")
    findings: list[Finding] = []
    with devices_of(lab, dry_run) as wired:
        bench = Bench(wired, links)

        def work() -> None:
            error = _attempt(findings, "board", lambda: [Finding("board", "ok", bench.rig.board().identity)])
            if isinstance(error, BusyError):
                findings.append(Finding("instruments", "warning", "not tried, since that program may be using them"))
                return
            for name in wired.settings.instruments:
                _attempt(findings, name, partial(_try_instrument, bench.rig, name))
            if all(finding.verdict in ("ok", "warning") for finding in findings):
                _attempt(findings, link, lambda: _measure(bench, link))

        def clean_up(failure: BaseException | None) -> None:
            undone = bench.rig.shut_down()
            if failure is not None:
                raise_alarm(undone, failure)
            findings.extend(Finding("clean-up", "fault", text) for text in undone)

        work_then_clean_up(work, clean_up)
    return findings


def _attempt(findings: list[Finding], subject: str, check: Callable[[], Iterable[Finding]]) -> Exception | None:
    try:
        for finding in check():
            findings.append(finding)  # one by one, so that a fault keeps those before it
    except (DeviceError, SettingsError, InputError) as error:
        findings.append(Finding(subject, "fault" if isinstance(error, DeviceError) else "bad setting", str(error)))
        return error
    return None


def _try_instrument(rig: DevicePool, name: str) -> Iterator[Finding]:
    instrument, carrier_hz = rig.instrument(name), rig.lab.settings.network.carrier_hz
    if isinstance(instrument, Source):
        instrument.configure_source(carrier_hz, level_for(rig.lab, name, None))
    if isinstance(instrument, Meter):
        instrument.configure_meter(carrier_hz)
    yield Finding(name, "ok", f"{rig.identities[f'instruments.{name}']} ({rig.kinds[name]})")
    settings = rig.lab.settings.instruments[name]
    if settings.driver != "visa" and settings.offset_db is None:
        yield Finding(name, "warning", "uncalibrated, so gains are judged against a reference pattern; set offset_db")


def _measure(bench: Bench, link: str) -> Iterator[Finding]:
    bench.open()
    if bench.moved_by_hand:
        yield Finding(
            "links", "ok", f"{len(bench.moved_by_hand)} share their instruments, so each begins with a prompt"
        )
    bench.go_to(link, None)
    unit, tolerance_db = bench.unit, bench.lab.settings.bench.tolerance_db
    floor_db = bench.read_floor().level_db if bench.route.source else None
    patterns = bench.lab.surface.random_codes(_PATTERNS, np.random.default_rng(0))
    levels_db = np.array([bench.read(codes).level_db for codes in patterns])
    strong, weak = patterns[levels_db.argmax()], patterns[levels_db.argmin()]
    repeats_db = np.array([bench.read(strong).level_db for _ in range(_REPEATS)])
    level_db, scatter_db = to_db(from_db(repeats_db).mean()), repeats_db.std(ddof=1)

    if bench.rig.kinds[bench.route.meter] == "analyser" and (floor_db is None or level_db > floor_db + 3):
        yield _tuning(bench, strong, tolerance_db)
    yield _latency(bench, strong, weak)
    if floor_db is not None and floor_db > -250:  # a VNA has no floor of its own to show
        text = f"{floor_db:.1f} {unit}, {level_db - floor_db:.1f} dB below the strongest of {_PATTERNS} random patterns"
        advice = "check cables and antennas, raise level_dbm, or narrow the meter's bandwidth_hz"
        yield _judged("noise floor", text, level_db - floor_db >= 20, advice)
    text = f"{scatter_db:.3f} dB standard deviation over {_REPEATS} readings at {level_db:.1f} {unit}"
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


def _tuning(bench: Bench, codes: Codes, tolerance_db: float) -> Finding:
    """A Gaussian filter of bandwidth B loses 12·(Δf/B)² dB, so readings at ± B/2 differ by 24·Δf/B dB."""
    analyser, carrier_hz = bench.rig.instrument(bench.route.meter), bench.lab.settings.network.carrier_hz
    levels_db = []
    for side in (1, -1):
        analyser.configure_meter(carrier_hz + side * analyser.rbw_hz / 2)
        levels_db.append(bench.read(codes).level_db)
    analyser.configure_meter(carrier_hz)
    share = (levels_db[0] - levels_db[1]) / 24
    text = f"the tone is about {share * analyser.rbw_hz / 1e3:+.1f} kHz off, which loses {12 * share**2:.2f} dB"
    advice = "share a 10 MHz reference between source and analyser, or widen the analyser's bandwidth_hz"
    return _judged("tuning", text, 12 * share**2 <= tolerance_db / 4, advice)


def _latency(bench: Bench, strong: Codes, weak: Codes) -> Finding:
    board, times_s = bench.board, []
    for codes in (weak, strong) * (_REPEATS // 2):
        began_s = time.perf_counter()
        board.set_pattern(codes)
        times_s.append(time.perf_counter() - began_s)
    text = (
        f"{np.median(times_s) * 1e3:.1f} ms from command to settled pattern (slowest {max(times_s) * 1e3:.1f} ms); "
        f"{'in a block, the board times its own slots, and ' * board.own_clock}"
        f"plans allow {board.timing.guard_s * 1e3:.3g} ms a slot"
    )
    in_time = board.own_clock or np.median(times_s) <= 1.25 * board.timing.guard_s
    return _judged("switch latency", text, in_time, f"set board.guard_s = {np.median(times_s):.3f}")


def _capture(bench: Bench, strong: Codes, weak: Codes, markers: tuple[Codes, Codes] | None) -> Finding:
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
