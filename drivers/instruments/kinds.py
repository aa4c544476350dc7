"""The kinds of instrument, one row each: what it is good for, whether it can do harm, and what drives it."""

from dataclasses import dataclass
from typing import Literal

from drivers.instruments.visa.analyser import Analyser
from drivers.instruments.visa.dc import Multimeter, SourceMeter
from drivers.instruments.visa.generator import Generator
from drivers.instruments.visa.instrument import ScpiInstrument
from drivers.instruments.visa.power_sensor import PowerSensor
from drivers.instruments.visa.switch import RfSwitch
from drivers.instruments.visa.vna import Vna
from drivers.interfaces import DcMeter, InstrumentKind, Meter, Source, Switch

Role = Literal["source", "meter", "switch", "dc_meter"]
ROLE_PROTOCOLS: dict[Role, type] = {"source": Source, "meter": Meter, "switch": Switch, "dc_meter": DcMeter}


@dataclass(frozen=True)
class Kind:
    """One kind of instrument."""

    roles: tuple[Role, ...]
    """The keys of `[bench]` and `[links]` that may name it. It follows the protocol of each."""
    can_do_harm: bool = False
    """It is a `Hazard`. This is known before it is opened, so that one that cannot be reached raises the alarm."""
    driver: type[ScpiInstrument] | None = None
    """The class that drives it over VISA; None if no instrument of the kind speaks SCPI."""
    dialect_keys: tuple[str, ...] = ()
    """What a dialect of this kind must give."""
    default_twin: str = ""
    """The dialect that its twin speaks if the lab file names none."""


KINDS: dict[InstrumentKind, Kind] = {
    "analyser": Kind(
        roles=("meter",),
        driver=Analyser,
        dialect_keys=("frequency", "span", "bandwidth", "sweep_time", "start", "data"),
        default_twin="keysight-x",
    ),
    "power-sensor": Kind(
        roles=("meter",),
        driver=PowerSensor,
        dialect_keys=("frequency", "unit or fixed_unit", "data"),
        default_twin="rs-nrp",
    ),
    "generator": Kind(
        roles=("source",),
        can_do_harm=True,
        driver=Generator,
        dialect_keys=("frequency", "level", "output"),
        default_twin="rs-smb",
    ),
    "vna": Kind(
        roles=("source", "meter"),
        can_do_harm=True,
        driver=Vna,
        dialect_keys=("frequency", "level", "output", "bandwidth", "points", "start", "data"),
        default_twin="keysight-pna",
    ),
    "sdr-receiver": Kind(roles=("meter",)),
    "sdr-source": Kind(roles=("source",), can_do_harm=True),
    "switch": Kind(roles=("switch",), driver=RfSwitch),
    "dc-meter": Kind(
        roles=("dc_meter",),
        driver=Multimeter,
        dialect_keys=("data",),
        default_twin="keysight-3446x",
    ),
    "source-meter": Kind(
        roles=("dc_meter",),
        can_do_harm=True,
        driver=SourceMeter,
        dialect_keys=("level", "current_limit", "output", "data"),
        default_twin="keithley-2450",
    ),
}
SCPI_KINDS = tuple(name for name, kind in KINDS.items() if kind.driver)


def kinds_for(role: Role) -> tuple[InstrumentKind, ...]:
    """The kinds that can play this role."""
    return tuple(name for name, kind in KINDS.items() if role in kind.roles)
