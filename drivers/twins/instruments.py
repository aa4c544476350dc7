"""Start an instrument's twin on loopback, and give the settings with which the production driver reaches it."""

from collections.abc import Mapping, Sequence

from drivers.instruments.kinds import KINDS
from drivers.instruments.pocket.connect import POCKET_DRIVERS
from drivers.instruments.registry import LINE_KEYS, check_instrument
from drivers.instruments.sdr.loopback import LOOPBACK_DRIVER
from drivers.instruments.settings import InstrumentSettings
from drivers.instruments.visa.catalogue import stated_dialect
from drivers.interfaces import InstrumentKind
from drivers.twins.families import analysers, generators, multimeters, sensors, source_meters, vnas
from drivers.twins.families.radios import RtlTcpTwin, SoapyTwin
from drivers.twins.families.scpi import ScpiTwin
from drivers.twins.families.switch import SwitchTwin
from drivers.twins.pocket.start import start_pocket_twin
from drivers.twins.scene import Scene
from drivers.twins.server import LOOPBACK, TwinServer
from drivers.warning_log import WarningLog

_log = WarningLog(__name__)
_SDR_LATENCY_S = 0.01

FAMILIES: dict[str, type[ScpiTwin]] = {
    "keysight-x": analysers.KeysightX,
    "rs-fs": analysers.RohdeFsv,
    "siglent-ssa": analysers.SiglentSsa,
    "rigol-dsa": analysers.RigolDsa,
    "rigol-dsa815": analysers.RigolDsa815,
    "rigol-rsa": analysers.RigolRsa,
    "keysight-u2000": sensors.KeysightU2000,
    "rs-nrp": sensors.RohdeNrp,
    "rs-nrp-z": sensors.RohdeNrpZ,
    "rs-smb": generators.RohdeSmb,
    "keysight-mxg": generators.KeysightMxg,
    "siglent-ssg": generators.SiglentSsg,
    "keysight-pna": vnas.KeysightPna,
    "keysight-ena": vnas.KeysightEna,
    "rs-znb": vnas.RohdeZnb,
    "keysight-3446x": multimeters.Keysight3446x,
    "hp-34401a": multimeters.Hp34401a,
    "keithley-2000": multimeters.Keithley2000,
    "keithley-dmm6500": multimeters.KeithleyDmm6500,
    "rigol-dm3058": multimeters.RigolDm3058,
    "siglent-sdm": multimeters.SiglentSdm,
    "keithley-2400": source_meters.Keithley2400,
    "keithley-2450": source_meters.Keithley2450,
}


def start_instrument_twin(
    name: str, settings: InstrumentSettings, kind: InstrumentKind, scene: Scene
) -> tuple[InstrumentSettings, TwinServer]:
    """Start an instrument's twin, and return the settings that reach it and its server.

    `kind` is the use that the bench makes of the instrument; the scene knows it by `name`.
    """
    settings = settings.model_copy(update={"kind": kind})
    check_instrument(name, settings)
    if kind == "switch":
        return start_switch_twin(name, {}, scene)
    if settings.driver in POCKET_DRIVERS:
        return start_pocket_twin(name, settings, scene)
    if settings.driver != "visa":
        return _start_radio(name, settings, scene)
    dialect = stated_dialect(name, settings)
    family = (dialect and dialect.family) or KINDS[kind].default_twin
    if settings.dialect_file or settings.setup:
        _log.warning(
            "The twin of %r speaks the built-in dialect %s, so a dry run does not try your dialect_file or setup.",
            name,
            family,
        )
    twin = FAMILIES[family](name, scene)
    if isinstance(twin, multimeters.MultimeterTwin) and settings.load_ohm:
        twin.load_ohm = settings.load_ohm
    return _start_scpi(twin, settings)


def start_switch_twin(
    name: str, routes: Mapping[str, Sequence[str]], scene: Scene
) -> tuple[InstrumentSettings, TwinServer]:
    """Start an RF switch's twin, and return the settings that reach it and its server.

    `routes` gives each link's commands. When they have arrived, the scene connects that link.
    """
    return _start_scpi(SwitchTwin(name, routes, scene), InstrumentSettings(kind="switch"))


def _start_scpi(twin: ScpiTwin, settings: InstrumentSettings) -> tuple[InstrumentSettings, TwinServer]:
    server = TwinServer(twin.serve, twin.power_cycle)
    resource = f"TCPIP::{LOOPBACK}::{server.port}::SOCKET"
    changes: dict[str, object] = {
        "resource": resource,
        "backend": "@py",
        "dialect": None,
        "dialect_file": None,
        "setup": (),
    }
    return settings.model_copy(update=changes | dict.fromkeys(LINE_KEYS)), server


def _start_radio(name: str, settings: InstrumentSettings, scene: Scene) -> tuple[InstrumentSettings, TwinServer]:
    twin: RtlTcpTwin | SoapyTwin = (RtlTcpTwin if settings.driver == "rtl_tcp" else SoapyTwin)(name, settings, scene)
    server = TwinServer(twin.serve, twin.power_cycle)
    resource = f"{LOOPBACK}:{server.port}"
    if settings.driver == "soapy":
        resource = f"driver={LOOPBACK_DRIVER},port={server.port},timeout={settings.timeout_s:g}"
    latency_s = settings.latency_or(_SDR_LATENCY_S)
    return settings.model_copy(update={"resource": resource, "latency_s": latency_s}), server
