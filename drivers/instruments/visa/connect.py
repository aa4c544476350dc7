"""Open a VISA resource, and give it the driver that its dialect calls for."""

import contextlib
import re

from drivers.errors import DeviceError, SettingsError
from drivers.instruments.kinds import KINDS
from drivers.instruments.settings import InstrumentSettings
from drivers.instruments.visa.catalogue import dialect_for, stated_dialect
from drivers.instruments.visa.dialect import Dialect
from drivers.instruments.visa.gpib_adapter import adapter_stream
from drivers.instruments.visa.instrument import ScpiInstrument
from drivers.instruments.visa.output import off_commands
from drivers.instruments.visa.session import ScpiSession
from drivers.interfaces import Hazard, InstrumentKind
from drivers.warning_log import WarningLog

_log = WarningLog(__name__)
SERIAL_KEYS = ("baud", "framing", "flow_control")
_RF_SOURCES: tuple[InstrumentKind, ...] = ("generator", "vna")


def check_visa(name: str, settings: InstrumentSettings) -> None:
    """Raise `SettingsError` for a dialect, resource or key that cannot work. No I/O."""
    stated_dialect(name, settings)
    stream = adapter_stream(settings.resource)
    if settings.gpib_address is not None and stream and not re.match(r"ASRL|.*::SOCKET$", stream, re.IGNORECASE):
        raise SettingsError(
            f"[instruments.{name}]: gpib_address is for a Prologix-style adapter, with a resource like "
            '"PRLGX-TCPIP::HOST::1234::INTFC" or "PRLGX-ASRL::/dev/ttyUSB0::INTFC". With a GPIB card or a VXI-11 '
            f'gateway, write "GPIB::{settings.gpib_address}::INSTR" or '
            f'"TCPIP::HOST::gpib0,{settings.gpib_address}::INSTR" instead.'
        )
    if not settings.resource or settings.backend != "@py":
        return  # a vendor's VISA has aliases and resource types of its own
    from pyvisa import rname

    try:
        interface = rname.parse_resource_name(stream).interface_type
    except ValueError:
        raise SettingsError(
            f"[instruments.{name}]: {settings.resource!r} is not a VISA resource. "
            'Write it like "TCPIP::HOST::INSTR", "TCPIP::HOST::5025::SOCKET", "ASRL/dev/ttyUSB0::INSTR" or, for COM3, '
            '"ASRL3::INSTR".'
        ) from None
    for key in SERIAL_KEYS:
        if interface != "ASRL" and getattr(settings, key):
            raise SettingsError(f"[instruments.{name}]: {key} applies only to a serial (ASRL) resource. Remove it.")


def open_visa(name: str, settings: InstrumentSettings) -> ScpiInstrument:
    """Connect to an instrument, identify it, and return the driver for its dialect."""
    session = ScpiSession(name, settings)
    try:
        session.synchronise()
        return _instrument(name, settings, dialect_for(name, settings, session.identity), session)
    except BaseException:
        session.close()
        raise


def make_visa_safe(name: str, settings: InstrumentSettings) -> InstrumentKind:
    """Switch an instrument off, and return its kind.

    With a stated dialect, the off command goes first, and no reply to `*IDN?` can hold it back.
    """
    loose = _without_mistakes(name, settings)
    dialect = stated_dialect(name, loose)
    with contextlib.closing(ScpiSession(name, settings)) as session:
        if dialect and KINDS[dialect.kind].can_do_harm:
            _send_off(session, dialect)
        else:
            try:
                session.synchronise()
                dialect = dialect or dialect_for(name, loose, session.identity)
            except (DeviceError, SettingsError) as unknown:
                if settings.kind not in _RF_SOURCES:
                    raise
                dialect = Dialect(name="standard", family=None, kind=settings.kind, output="OUTP")
                try:
                    _send_off(session, dialect)
                except DeviceError:
                    raise unknown from None  # the first failure names the cause, such as a refused connection
                _log.warning("%s is of no known dialect, so it got SCPI's standard OUTP OFF.", session.place)
        instrument = _instrument(name, settings, dialect, session)
        if isinstance(instrument, Hazard):
            instrument.make_safe()
    if settings.kind and KINDS[settings.kind].can_do_harm and not KINDS[dialect.kind].can_do_harm:
        raise SettingsError(
            f"[instruments.{name}]: kind is {settings.kind!r}, but {settings.resource} is {session.identity!r}, of "
            f"kind {dialect.kind!r}. Nothing was switched off. Check resource."
        )
    return dialect.kind


def _without_mistakes(name: str, settings: InstrumentSettings) -> InstrumentSettings:
    """The settings, without the keys that could keep an instrument from being switched off.

    A source must go off even if its table takes it for another kind, or names a dialect or file that is wrong.
    """
    if settings.kind == "switch":
        return settings
    for dropped in (["kind"], ["kind", "dialect_file"], ["kind", "dialect"]):
        loose = settings.model_copy(update=dict.fromkeys(dropped))
        try:
            dialect = stated_dialect(name, loose)
        except SettingsError as error:
            _log.warning("%s Going on without it.", str(error).rstrip(".") + ".")
            continue
        if dialect is None or KINDS[dialect.kind].can_do_harm or settings.kind not in _RF_SOURCES:
            return loose
    return settings.model_copy(update={"kind": None, "dialect": None, "dialect_file": None})


def _send_off(session: ScpiSession, dialect: Dialect) -> None:
    """Send the off command, and get the conversation into a state in which it can be confirmed."""
    session.write(*off_commands(dialect))
    try:
        session.synchronise()
    except DeviceError:
        with contextlib.suppress(DeviceError):  # `make_safe` tries a new connection
            session.go_on_unidentified()


def _instrument(name: str, settings: InstrumentSettings, dialect: Dialect, session: ScpiSession) -> ScpiInstrument:
    driver = KINDS[dialect.kind].driver
    assert driver is not None  # the catalogue takes no dialect of another kind
    return driver(name, settings, dialect, session)
