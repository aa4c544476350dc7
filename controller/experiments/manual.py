"""Single acts at the bench: one pattern, one reading, everything off."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from controller.bench.devices import DevicePool, raise_alarm
from controller.bench.interrupts import work_then_clean_up
from controller.bench.routes import level_for
from controller.bench.simulation import devices_of
from controller.lab.lab import Lab
from controller.lab.patterns import named_pattern
from controller.model.arrays import Codes
from controller.model.errors import InputError
from drivers.instruments.settings import SOURCE_KINDS
from drivers.interfaces import SIMULATED_MARK, Meter, Reading, Source


@dataclass(frozen=True)
class Measurement:
    meter: str
    power_dbm: float | None
    """None from an SDR with no `offset_db`."""
    power_dbfs: float | None
    s21: complex | None
    clipped: bool
    simulated: bool


def set_pattern(lab: Lab, codes: Codes | Sequence[int] | str | None, *, dry_run: bool = False) -> str:
    """Put one code an element, or a `named_pattern`, on the board, and leave it there. None raises the absorb line.

    Returns the board's identity.
    """
    codes = named_pattern(lab, codes) if isinstance(codes, str) else codes
    with devices_of(lab, dry_run) as wired:
        board = wired.settings.board
        if codes is None and board and not board.absorb_line:
            raise lab.error(("board", "absorb_line"), "is false, so this surface cannot absorb")
        rig = DevicePool(wired)
        try:
            safe = np.full(lab.surface.elements, board.safe_code if board else 0)
            rig.board().set_pattern(np.asarray(safe if codes is None else codes), absorb=codes is None)
            return rig.identities["board"]
        finally:
            rig.close()


def measure(lab: Lab, meter: str, *, source: str | None = None, dry_run: bool = False) -> Measurement:
    """One reading at the carrier, with the board left alone. A `source` is on for just this reading."""
    readings: list[Reading] = []
    with devices_of(lab, dry_run) as wired:
        for name in filter(None, (meter, source)):
            if name not in wired.settings.instruments:
                known = ", ".join(wired.settings.instruments) or "none"
                raise InputError(f"{lab.path} has no [instruments.{name}]; there are: {known}")
        rig, carrier_hz = DevicePool(wired), lab.settings.network.carrier_hz
        opened = {}

        def work() -> None:
            for name, role in ((meter, Meter), (source, Source)):
                if name is not None:
                    opened[name] = rig.instrument(name)
                    if not isinstance(opened[name], role):
                        cause = f"is of kind {rig.kinds[name]}, which is no {role.__name__.lower()}"
                        raise lab.error(("instruments", name), cause)
            opened[meter].configure_meter(carrier_hz)
            if source:
                opened[source].configure_source(carrier_hz, level_for(wired, source, lab.settings.bench.level_dbm))
                opened[source].set_output(True)
            readings.append(opened[meter].read())
            if source:
                opened[source].set_output(True)  # confirms that it stayed on

        work_then_clean_up(work, lambda failure: raise_alarm(rig.shut_down(), failure))
    reading, in_dbm = readings[0], opened[meter].unit == "dBm"
    return Measurement(
        meter=meter,
        power_dbm=reading.level_db if in_dbm else None,
        power_dbfs=None if in_dbm else reading.level_db,
        s21=reading.s21,
        clipped=reading.clipped,
        simulated=dry_run or SIMULATED_MARK in opened[meter].identity,
    )


def make_safe(lab: Lab, *, dry_run: bool = False) -> list[str]:
    """Switch every source off and put the board in its safe state, each whatever becomes of the others.

    Returns what was done. What could not be done is a `DeviceError`.
    """
    with devices_of(lab, dry_run) as wired:
        rig = DevicePool(wired)
        rig.take_over(wired.settings.instruments)
        work_then_clean_up(lambda: None, lambda failure: raise_alarm(rig.shut_down(), failure))
    done = [f"{name}: output off" for name, kind in rig.kinds.items() if kind in SOURCE_KINDS]
    return done + ["board: safe"] * ("board" in rig.identities)
