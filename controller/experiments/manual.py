"""Single acts at the bench: one pattern, one reading, a meter watched, everything off."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from controller.bench.bench import Bench
from controller.bench.devices import DevicePool
from controller.bench.eviction import Eviction
from controller.bench.interrupts import GuardedStack
from controller.bench.opening import BenchBlock, UnsafeError
from controller.bench.routes import Route
from controller.bench.simulation import devices_of
from controller.lab.lab import Lab
from controller.lab.network import check_link
from controller.lab.network import links as links_of
from controller.lab.patterns import one_pattern
from controller.lab.salvage import salvage_devices
from controller.model.arrays import Codes
from controller.model.errors import InputError
from drivers.errors import DeviceError
from drivers.instruments.kinds import KINDS, kinds_for
from drivers.instruments.registry import stated_kind
from drivers.interfaces import InstrumentKind
from drivers.own_class import loading_s, own_classes_left_out
from drivers.warning_log import WarningLog

_DONE = {"instruments": "output off", "positioners": "stopped", "board": "safe"}
_SLOW_CLASS_S = 1.0
_log = WarningLog(__name__)


@dataclass(frozen=True)
class Measurement:
    """One reading of one meter."""

    meter: str
    power_dbm: float | None
    """None from a DC meter, and from an SDR with no `offset_db`."""
    power_dbfs: float | None
    s21: complex | None
    clipped: bool
    simulated: bool
    dc_power_w: float | None = None
    dc_voltage_v: float | None = None


def set_pattern(lab: Lab, codes: Codes | Sequence[int] | str | None, *, dry_run: bool = False) -> str:
    """Put one code an element, or a `named_pattern`, on the board, and leave it there. None raises the absorb line.

    Returns the board's identity.
    """
    pattern = None if codes is None else one_pattern(lab, codes)
    with BenchBlock(lab, dry_run=dry_run) as bench:
        board = bench.lab.settings.board
        if pattern is None and board and not board.absorb_line:
            raise lab.error(("board", "absorb_line"), "is false, so this surface cannot absorb")
        try:
            bench.leave(pattern)
        finally:
            bench.devices.leave_board()
    return bench.devices.identities["board"]


def measure(
    lab: Lab, meter: str | None = None, *, source: str | None = None, link: str | None = None, dry_run: bool = False
) -> Measurement:
    """Take one reading at the carrier, with the board left alone.

    Args:
        lab: From `load_lab`.
        meter: An instrument's name. It may be left out if the lab, or the `link`, has only one meter.
        source: An instrument to switch on for just this reading, at the bench's level. A VNA is its own source.
        link: Send this link's switch commands first, and use its level.
        dry_run: Swap every device for a simulated one.
    """
    with BenchBlock(lab, dry_run=dry_run) as bench:
        _set_up(bench, meter, source, link)
        return bench.retrying(lambda: _read(bench))


def watch(
    lab: Lab,
    show: Callable[[Measurement], object],
    meter: str | None = None,
    *,
    source: str | None = None,
    link: str | None = None,
    dry_run: bool = False,
    period_s: float = 0.1,
    count: int | None = None,
) -> None:
    """Call `show` with a reading every `period_s`, `count` times or until Ctrl-C. The rest is as for `measure`.

    If the board gates the source (`rf_line`), it is opened to raise that line, and so shows its safe pattern.
    """
    with BenchBlock(lab, dry_run=dry_run) as bench:
        _set_up(bench, meter, source, link, opens_gate=True)
        done = 0
        while count is None or done < count:
            next_s = time.perf_counter() + period_s
            show(bench.retrying(lambda: _read(bench)))
            done += 1
            time.sleep(max(next_s - time.perf_counter(), 0.0))


def make_safe(lab: Lab, *, dry_run: bool = False) -> list[str]:
    """End whatever holds the bench, switch every source off, stop every positioner, and make the board safe.

    All devices are reached at once, and no signal cuts that short. Returns what was done. What could not be done is a
    `DeviceError`.
    """
    eviction = Eviction()
    done: list[str] = []
    alarms: list[str] = []

    def take_over(wired: Lab) -> None:
        made_safe, failed = DevicePool(wired).take_over(eviction)
        places = (place.partition(".") for place in made_safe)
        done.extend(f"{name or table}: {_DONE[table]}" for table, _, name in places)
        alarms.extend(failed.values())

    with devices_of(lab, dry_run) as wired, GuardedStack(every_signal=True) as uninterrupted:
        uninterrupted.callback(eviction.close)
        uninterrupted.callback(take_over, wired)
    for holder in eviction.survivors:
        alarms.append(f"PROCESS {holder.pid} STILL HOLDS THE BENCH, and cannot be ended from here. End it by hand.")
    if alarms:
        raise UnsafeError("\n".join(alarms))
    return [f"process {holder.pid}: {outcome}" for holder, outcome in eviction.outcomes.items()] + done


@contextlib.contextmanager
def safe_despite_slow_classes(lab_file: Path) -> Iterator[None]:
    """Load a lab file within this. If one of its own classes holds that up, all else is made safe meanwhile."""
    is_loaded = threading.Event()

    def stand_by() -> None:
        while not is_loaded.wait(_SLOW_CLASS_S / 10):
            if loading_s() > _SLOW_CLASS_S:
                with own_classes_left_out(), contextlib.suppress(DeviceError, InputError):  # the caller tries again
                    make_safe(salvage_devices(lab_file)[0])
                return

    thread = threading.Thread(target=stand_by, name="safe", daemon=True)
    thread.start()
    try:
        yield
    finally:
        is_loaded.set()
        thread.join()


def _set_up(bench: Bench, meter: str | None, source: str | None, link: str | None, opens_gate: bool = False) -> None:
    """Have the bench use only these instruments. The board stays shut, unless it is opened to gate the source."""
    route = bench.retrying(lambda: _chosen_route(bench, meter, source, link))
    is_gated = bool(route.source and bench.lab.settings.board and bench.lab.settings.board.rf_line)
    bench.use_only(route, opens_board=is_gated and opens_gate)
    if is_gated and opens_gate:
        _log.warning("the board is opened to raise its RF-enable line, so it shows its safe pattern")
    elif is_gated:
        _log.warning("the board is left alone, so its RF-enable line stays down; --watch and scan raise it")


def _read(bench: Bench) -> Measurement:
    """One confirmed reading of the route's meter, under whatever pattern the board shows."""
    route = bench.route
    if route.meter is None:
        dc_meter = bench.dc_meter()
        bench.rf_on(None)
        dc = dc_meter.read_dc()
        bench.confirm()
        return Measurement(str(route.dc_meter), None, None, None, False, bench.simulated, dc.power_w, dc.voltage_v)
    bench.rf_on(None)
    reading = bench.devices.meter(route.meter).read()
    bench.confirm()
    dbm, dbfs = (reading.level_db, None) if bench.unit == "dBm" else (None, reading.level_db)
    return Measurement(route.meter, dbm, dbfs, reading.s21, reading.clipped, bench.simulated)


def _chosen_route(bench: Bench, meter: str | None, source: str | None, link: str | None) -> Route:
    """The route that the user has named. Unlike a job's, it has a source and a switch only if they were asked for."""
    lab = bench.lab
    if link is not None:
        check_link(link, links_of(lab))
    for name in filter(None, (meter, source)):
        if name not in lab.settings.instruments:
            known = ", ".join(lab.settings.instruments) or "none"
            raise InputError(f"{lab.path} has no [instruments.{name}]; there are: {known}")
    table = lab.settings.link(link) if link else lab.settings.bench
    meter = meter or table.meter or _only_meter(bench, source)
    roles = KINDS[_kind_of(bench, meter)].roles
    if "source" in roles and "meter" in roles:
        if source not in (None, meter):
            raise lab.error(("instruments", meter), f"is a VNA, which measures its own source and not {source}")
        source = meter
    switch, commands = None, table.commands if link else ()
    if commands:
        switches = [name for name, each in lab.settings.instruments.items() if each.kind == "switch"]
        if not table.switch and len(switches) != 1:
            raise lab.error(("links",), 'a link with commands needs switch = "NAME", to say where they go')
        switch = table.switch or switches[0]
    rf_meter, dc_meter = (None, meter) if "dc_meter" in roles else (meter, None)
    return Route(link or bench.links[0], source, rf_meter, table.level_dbm, table.loss_db, switch, commands, dc_meter)


def _only_meter(bench: Bench, source: str | None) -> str:
    """The name of the lab's one RF meter, or else of its one DC meter, or else of the source, which may be a VNA."""
    lab = bench.lab
    kinds = {name: _kind_of(bench, name) for name in lab.settings.instruments if name != source}
    meters = [name for name, kind in kinds.items() if kind in kinds_for("meter")]
    meters = meters or [name for name, kind in kinds.items() if kind in kinds_for("dc_meter")]
    if len(meters) > 1:
        raise InputError(
            f"{lab.path} has the meters {', '.join(meters)}; choose one with --meter, or a link with --link"
        )
    if not meters and not source:
        raise lab.error(("instruments",), "has no meter; add an analyser, a power sensor, a VNA or an SDR")
    return meters[0] if meters else str(source)


def _kind_of(bench: Bench, name: str) -> InstrumentKind:
    """An instrument's kind. One whose table leaves that open is asked."""
    return stated_kind(bench.lab.settings.instruments[name]) or bench.devices.kind_of(name)
