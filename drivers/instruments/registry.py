"""From an `[instruments.NAME]` table to an open instrument."""

import contextlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from drivers.errors import SettingsError
from drivers.instruments.kinds import KINDS, SCPI_KINDS
from drivers.instruments.pocket.connect import check_pocket, check_pockets_together, open_pocket
from drivers.instruments.sdr.receiver import SdrReceiver
from drivers.instruments.sdr.rtl_tcp import RtlTcpRadio, check_rtl_tcp
from drivers.instruments.sdr.soapy import SoapyRadio, check_one_pluto, check_soapy
from drivers.instruments.sdr.soapy_source import SoapySource
from drivers.instruments.settings import InstrumentSettings
from drivers.instruments.visa.catalogue import stated_dialect
from drivers.instruments.visa.connect import SERIAL_KEYS, check_visa, make_visa_safe, open_visa
from drivers.interfaces import Hazard, Instrument, InstrumentKind


@dataclass(frozen=True)
class Driver:
    """One value of `driver =`: a way to reach instruments."""

    kinds: tuple[InstrumentKind, ...]
    default_kind: InstrumentKind | None
    """The kind where the lab file states none. None: the instrument is asked."""
    keys: tuple[str, ...]
    """Those keys that it takes and some other driver does not."""
    check: Callable[[str, InstrumentSettings], None]
    """Raises a `SettingsError` for what is wrong in the table, and touches no device. `resource` may be empty."""
    open: Callable[[str, InstrumentSettings], Instrument]
    make_safe: Callable[[str, InstrumentSettings], InstrumentKind] | None = None
    """Its own way to switch off, if it has a surer one than to open the instrument first."""


def _open_soapy(name: str, settings: InstrumentSettings) -> Instrument:
    if settings.kind == "sdr-source":
        return SoapySource(name, settings)
    return SdrReceiver(settings, SoapyRadio(name, settings))


def _open_rtl_tcp(name: str, settings: InstrumentSettings) -> Instrument:
    return SdrReceiver(settings, RtlTcpRadio(name, settings))


LINE_KEYS = (*SERIAL_KEYS, "gpib_address", "read_termination", "write_termination")
_VISA_KEYS = ("dialect", "dialect_file", "setup", *LINE_KEYS)
_SDR_KEYS = ("offset_db", "gain_db", "sample_rate_hz", "antenna")
_TINYSA = Driver(("analyser", "generator"), "analyser", ("baud",), check_pocket, open_pocket)
_POCKET_VNA = Driver(("vna",), "vna", ("baud", "offset_db"), check_pocket, open_pocket)
DRIVERS = {
    "visa": Driver(SCPI_KINDS, None, _VISA_KEYS, check_visa, open_visa, make_visa_safe),
    "soapy": Driver(("sdr-receiver", "sdr-source"), "sdr-receiver", _SDR_KEYS, check_soapy, _open_soapy),
    "rtl_tcp": Driver(("sdr-receiver",), "sdr-receiver", _SDR_KEYS, check_rtl_tcp, _open_rtl_tcp),
    "tinysa": _TINYSA,
    "tinysa-ultra": _TINYSA,
    "nanovna": _POCKET_VNA,
    "nanovna-v2": _POCKET_VNA,
    "litevna": _POCKET_VNA,
}
CONNECTION_KEYS = (
    "driver",
    "resource",
    "backend",
    "kind",
    "dialect",
    "dialect_file",
    "channel",
    "timeout_s",
    *LINE_KEYS,
)
"""All that `make_instrument_safe` needs of a table."""


def stated_kind(settings: InstrumentSettings) -> InstrumentKind | None:
    """The instrument's kind as its settings give it; None if only the instrument can tell."""
    if kind := settings.kind or DRIVERS[settings.driver].default_kind:
        return kind
    try:
        dialect = stated_dialect("", settings)
    except SettingsError:
        return None  # `check_instrument` reports it, with the instrument's name
    return dialect.kind if dialect else None


def may_do_harm(settings: InstrumentSettings) -> bool:
    """Whether it is a `Hazard`, or could turn out to be one when it is opened."""
    kind = stated_kind(settings)
    return kind is None or KINDS[kind].can_do_harm


def check_instrument(name: str, settings: InstrumentSettings) -> None:
    """Raise a `SettingsError` for what is wrong in the table, touching no device. A dry run needs no `resource`."""
    place, driver = f"[instruments.{name}]", DRIVERS[settings.driver]
    if settings.kind not in (None, *driver.kinds):
        kinds = ", ".join(driver.kinds)
        raise SettingsError(f"{place}: driver {settings.driver!r} serves the kinds {kinds}, not {settings.kind!r}.")
    if settings.trigger and stated_kind(settings) not in (None, "analyser"):
        raise SettingsError(f"{place}: only a spectrum analyser takes the board's trigger. Remove trigger = true.")
    for key in [key for other in DRIVERS.values() for key in other.keys if key not in driver.keys]:
        if getattr(settings, key) not in (None, ()):
            raise SettingsError(f"{place}: {key} does not apply to driver {settings.driver!r}. Remove it.")
    driver.check(name, settings)


def check_together(instruments: Mapping[str, InstrumentSettings]) -> None:
    """Raise a `SettingsError` for what would stop a lab from measuring, though not from making its instruments safe."""
    check_pockets_together(instruments)
    check_one_pluto({name: settings for name, settings in instruments.items() if settings.driver == "soapy"})
    for name, settings in instruments.items():
        if kind := stated_kind(settings):
            settings.check_dc_keys(name, kind)


def open_instrument(name: str, settings: InstrumentSettings) -> Instrument:
    """Connect and identify. No setting is changed and no RF is switched on."""
    check_instrument(name, settings)
    _require_resource(name, settings)
    return DRIVERS[settings.driver].open(name, settings)


def make_instrument_safe(name: str, settings: InstrumentSettings) -> InstrumentKind:
    """Open the instrument, switch it off if it can do harm, and close it. Returns its kind.

    If the table names the dialect, the command is sent whatever the instrument says to `*IDN?`. The table is not
    checked: a mistake in it must not keep an output on.
    """
    _require_resource(name, settings)
    driver = DRIVERS[settings.driver]
    if driver.make_safe:
        return driver.make_safe(name, settings)
    with contextlib.closing(driver.open(name, settings)) as instrument:
        if isinstance(instrument, Hazard):
            instrument.make_safe()
        return instrument.kind


def _require_resource(name: str, settings: InstrumentSettings) -> None:
    if not settings.resource:
        raise SettingsError(f"[instruments.{name}]: resource is missing. Give the address, or use --dry-run.")
