"""From an `[instruments.NAME]` table to an open pocket instrument."""

from collections.abc import Mapping

from drivers.errors import SettingsError
from drivers.instruments.pocket.line import PocketLine, port_name
from drivers.instruments.pocket.nanovna import NanoVna
from drivers.instruments.pocket.nanovna_v2 import NanoVnaV2
from drivers.instruments.pocket.tinysa import TinySaAnalyser, TinySaGenerator
from drivers.instruments.pocket.vna import NOMINAL_DBM
from drivers.instruments.settings import InstrumentSettings
from drivers.interfaces import Instrument

TINYSA_DRIVERS = ("tinysa", "tinysa-ultra")
VNA_DRIVERS = ("nanovna", "nanovna-v2", "litevna")
POCKET_DRIVERS = (*TINYSA_DRIVERS, *VNA_DRIVERS)


def check_pocket(name: str, settings: InstrumentSettings) -> None:
    """Raise `SettingsError` for what a pocket instrument cannot do. No I/O."""
    port_name(name, settings)
    place = f"[instruments.{name}]"
    if settings.trigger:
        raise SettingsError(f"{place}: a tinySA has no trigger input. Remove trigger = true.")
    if settings.driver in ("nanovna-v2", "litevna") and settings.bandwidth_hz is not None:
        raise SettingsError(f"{place}: driver {settings.driver!r} cannot set bandwidth_hz. Use averages instead.")


def check_pockets_together(instruments: Mapping[str, InstrumentSettings]) -> None:
    """Refuse settings that stop pocket instruments from measuring, though not from being made safe."""
    names_by_port: dict[str, str] = {}
    for name, settings in instruments.items():
        if settings.driver in VNA_DRIVERS and settings.max_level_dbm < NOMINAL_DBM:
            raise SettingsError(
                f"[instruments.{name}]: its level is fixed at about {NOMINAL_DBM:g} dBm, so it cannot keep to "
                f"max_level_dbm = {settings.max_level_dbm:g}. Put an attenuator on port 1, and remove the key."
            )
        if settings.driver in POCKET_DRIVERS and settings.resource:
            first = names_by_port.setdefault(port_name(name, settings), name)
            if first != name:
                raise SettingsError(
                    f"[instruments.{first}] and [instruments.{name}] are both at {settings.resource}. A tinySA cannot "
                    "generate and measure at once, and a VNA needs only one table."
                )


def open_pocket(name: str, settings: InstrumentSettings) -> Instrument:
    """Open a pocket instrument's port, and return its driver."""
    line = PocketLine(name, settings)
    try:
        if settings.driver in TINYSA_DRIVERS:
            return (TinySaGenerator if settings.kind == "generator" else TinySaAnalyser)(name, settings, line)
        return (NanoVna if settings.driver == "nanovna" else NanoVnaV2)(name, settings, line)
    except BaseException:
        line.close()
        raise
