"""Open a VISA resource, and give it the driver that its dialect calls for."""

from drivers.errors import SettingsError
from drivers.instruments.kinds import KINDS
from drivers.instruments.settings import InstrumentSettings
from drivers.instruments.visa.catalogue import dialect_for, stated_dialect
from drivers.instruments.visa.instrument import ScpiInstrument
from drivers.instruments.visa.session import ScpiSession


def check_visa(name: str, settings: InstrumentSettings) -> None:
    stated_dialect(name, settings)
    if not settings.resource or settings.backend != "@py":
        return  # a vendor's VISA has aliases and resource types of its own
    from pyvisa import rname

    try:
        rname.parse_resource_name(settings.resource)
    except ValueError:
        raise SettingsError(
            f"[instruments.{name}]: {settings.resource!r} is not a VISA resource. "
            'Write it like "TCPIP::HOST::5025::SOCKET" or "TCPIP::HOST::INSTR".'
        ) from None


def open_visa(name: str, settings: InstrumentSettings) -> ScpiInstrument:
    session = ScpiSession(name, settings)
    try:
        dialect = dialect_for(name, settings, session.identity)
    except BaseException:
        session.close()
        raise
    driver = KINDS[dialect.kind].driver
    assert driver is not None  # the catalogue takes no dialect of another kind
    return driver(name, settings, dialect, session)
