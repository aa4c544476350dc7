"""Open a VISA resource, and give it the driver that its dialect calls for."""

import contextlib

from drivers.errors import DeviceError, SettingsError
from drivers.instruments.kinds import KINDS
from drivers.instruments.settings import InstrumentSettings
from drivers.instruments.visa.catalogue import dialect_for, stated_dialect
from drivers.instruments.visa.dialect import Dialect
from drivers.instruments.visa.instrument import ScpiInstrument
from drivers.instruments.visa.output import off_commands
from drivers.instruments.visa.session import ScpiSession
from drivers.interfaces import Hazard, InstrumentKind

SERIAL_KEYS = ("baud", "framing", "flow_control")


def check_visa(name: str, settings: InstrumentSettings) -> None:
    stated_dialect(name, settings)
    if not settings.resource or settings.backend != "@py":
        return  # a vendor's VISA has aliases and resource types of its own
    from pyvisa import rname

    try:
        interface = rname.parse_resource_name(settings.resource).interface_type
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
    session = ScpiSession(name, settings)
    try:
        session.synchronise()
        return _instrument(name, settings, dialect_for(name, settings, session.identity), session)
    except BaseException:
        session.close()
        raise


def make_visa_safe(name: str, settings: InstrumentSettings) -> InstrumentKind:
    """With a stated dialect, the off command goes first, and no reply to `*IDN?` can hold it back."""
    dialect = stated_dialect(name, settings)
    with contextlib.closing(ScpiSession(name, settings)) as session:
        if dialect and KINDS[dialect.kind].can_do_harm:
            session.write(*off_commands(dialect))
            try:
                session.synchronise()
            except DeviceError:
                with contextlib.suppress(DeviceError):  # `make_safe` tries a new connection
                    session.go_on_unidentified()
        else:
            session.synchronise()
            # What has answered is switched off even if the lab file takes it for another kind.
            dialect = dialect or dialect_for(name, settings.model_copy(update={"kind": None}), session.identity)
        instrument = _instrument(name, settings, dialect, session)
        if isinstance(instrument, Hazard):
            instrument.make_safe()
    return dialect.kind


def _instrument(name: str, settings: InstrumentSettings, dialect: Dialect, session: ScpiSession) -> ScpiInstrument:
    driver = KINDS[dialect.kind].driver
    assert driver is not None  # the catalogue takes no dialect of another kind
    return driver(name, settings, dialect, session)
