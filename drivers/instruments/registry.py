"""From an `[instruments.NAME]` table to an open instrument."""

from typing import Protocol

from drivers.errors import SettingsError
from drivers.instruments.sdr.receiver import SdrReceiver
from drivers.instruments.sdr.rtl_tcp import RtlTcpRadio, rtl_tcp_address, rtl_tcp_rate_hz
from drivers.instruments.sdr.soapy import SoapyRadio, soapy_arguments
from drivers.instruments.sdr.soapy_source import SoapySource
from drivers.instruments.settings import InstrumentKind, InstrumentSettings
from drivers.instruments.visa.analyser import Analyser
from drivers.instruments.visa.dialect import dialect_for, stated_dialect
from drivers.instruments.visa.generator import Generator
from drivers.instruments.visa.power_sensor import PowerSensor
from drivers.instruments.visa.session import ScpiSession
from drivers.instruments.visa.switch import RfSwitch
from drivers.instruments.visa.vna import Vna
from drivers.interfaces import Device

_VISA_DRIVERS = {
    "analyser": Analyser,
    "power-sensor": PowerSensor,
    "generator": Generator,
    "vna": Vna,
    "switch": RfSwitch,
}
_KINDS = {"visa": tuple(_VISA_DRIVERS), "soapy": ("sdr-receiver", "sdr-source"), "rtl_tcp": ("sdr-receiver",)}


class Instrument(Device, Protocol):
    @property
    def kind(self) -> InstrumentKind: ...


def stated_kind(settings: InstrumentSettings) -> InstrumentKind | None:
    """What the settings alone say. None: only `*IDN?` can tell. An SDR receives, unless its kind says otherwise."""
    if settings.kind:
        return settings.kind
    if settings.driver != "visa":
        return "sdr-receiver"
    try:
        dialect = stated_dialect("", settings)
    except SettingsError:
        return None  # `check_instrument` reports it, with the instrument's name
    return dialect.kind if dialect else None


def check_instrument(name: str, settings: InstrumentSettings) -> None:
    """Raise a `SettingsError` for what is wrong in the table, touching no device. A dry run needs no `resource`."""
    place = f"[instruments.{name}]"
    if settings.kind not in (None, *_KINDS[settings.driver]):
        kinds = ", ".join(_KINDS[settings.driver])
        raise SettingsError(f"{place}: driver {settings.driver!r} serves the kinds {kinds}, not {settings.kind!r}.")
    if settings.trigger and stated_kind(settings) not in (None, "analyser"):
        raise SettingsError(f"{place}: only a spectrum analyser takes the board's trigger. Remove trigger = true.")
    foreign = (
        ("offset_db", "gain_db", "sample_rate_hz", "antenna")
        if settings.driver == "visa"
        else ("dialect", "dialect_file", "setup")
    )
    for key in foreign:
        if getattr(settings, key) not in (None, ()):
            raise SettingsError(f"{place}: {key} does not apply to driver {settings.driver!r}. Remove it.")
    if settings.driver == "visa":
        stated_dialect(name, settings)
    elif settings.driver == "rtl_tcp":
        rtl_tcp_rate_hz(name, settings)
    if settings.resource:
        {"visa": _check_visa_resource, "soapy": soapy_arguments, "rtl_tcp": rtl_tcp_address}[settings.driver](
            name, settings
        )


def open_instrument(name: str, settings: InstrumentSettings) -> Instrument:
    """Connect and identify. No setting is changed and no RF is switched on."""
    check_instrument(name, settings)
    if not settings.resource:
        raise SettingsError(f"[instruments.{name}]: resource is missing. Give the address, or use --dry-run.")
    if settings.driver == "rtl_tcp":
        return SdrReceiver(settings, RtlTcpRadio(name, settings))
    if settings.driver == "soapy":
        if settings.kind == "sdr-source":
            return SoapySource(name, settings)
        return SdrReceiver(settings, SoapyRadio(name, settings))
    session = ScpiSession(name, settings)
    try:
        dialect = dialect_for(name, settings, session.identity)
    except BaseException:
        session.close()
        raise
    return _VISA_DRIVERS[dialect.kind](name, settings, dialect, session)


def _check_visa_resource(name: str, settings: InstrumentSettings) -> None:
    if settings.backend != "@py":
        return  # a vendor's VISA has aliases and resource types of its own
    from pyvisa import rname

    try:
        rname.parse_resource_name(settings.resource)
    except ValueError:
        raise SettingsError(
            f"[instruments.{name}]: {settings.resource!r} is not a VISA resource. "
            'Write it like "TCPIP::HOST::5025::SOCKET" or "TCPIP::HOST::INSTR".'
        ) from None
