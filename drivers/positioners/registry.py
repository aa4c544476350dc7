"""From a `[positioners.NAME]` table to its driver."""

import contextlib
import re
from functools import partial

from drivers.errors import SettingsError
from drivers.own_class import STAND_IN, ClassFile, load_class, open_own, own_faults
from drivers.positioners.connection import split_address
from drivers.positioners.driver import PositionerDriver, SupervisedPositioner
from drivers.positioners.interface import UNLIMITED, Limits, Positioner, narrowed
from drivers.positioners.manual import ManualPositioner
from drivers.positioners.rotctld import DEFAULT_PORT, Rotctld
from drivers.positioners.settings import DEFAULT_TOLERANCES, PositionerSettings
from drivers.positioners.stand_in import StandInPositioner

_BUILT_IN: dict[str, type[PositionerDriver]] = {"rotctld": Rotctld, "manual": ManualPositioner}
_AXIS_NAME = re.compile(rf"[a-z][a-z0-9_]*_({'|'.join(DEFAULT_TOLERANCES)})")


def open_positioner(name: str, settings: PositionerSettings) -> Positioner:
    """Connect, and move nothing."""
    check_positioner(name, settings)
    if settings.driver == "rotctld" and not settings.resource:
        raise SettingsError(f'[positioners.{name}] needs a resource such as "127.0.0.1:4533", except in a dry run')
    simulated = (settings.resource or "").startswith(STAND_IN)
    with own_faults(settings.driver), contextlib.ExitStack() as on_failure:
        driver = StandInPositioner(settings) if simulated else _construct(name, settings)
        on_failure.callback(driver.close)
        reads_back = _driver(name, settings).read is not PositionerDriver.read
        positioner = SupervisedPositioner(name, settings, driver, stated_axes(settings, name), reads_back)
        on_failure.pop_all()
    return positioner


def check_positioner(name: str, settings: PositionerSettings) -> None:
    """Raise `SettingsError` for a table that cannot work. No I/O, so the resource may be left out."""
    axes = stated_axes(settings, name)
    for key in ("tolerance", "zero", "reverse"):
        if unknown := [axis for axis in getattr(settings, key) if axis not in axes]:
            raise SettingsError(
                f"[positioners.{name}] {key}: there is no axis {unknown[0]}; there are {', '.join(axes)}"
            )
    if settings.options and settings.driver in _BUILT_IN:
        raise SettingsError(f"[positioners.{name}] options are for a lab's own driver; {settings.driver} takes none")
    resource = settings.resource or ""
    if resource.startswith(STAND_IN) or (resource and settings.driver == "rotctld"):
        try:
            split_address(resource.removeprefix(STAND_IN), DEFAULT_PORT)
        except ValueError:
            raise SettingsError(
                f'[positioners.{name}] resource must be a host and port, as in "127.0.0.1:4533", not {resource!r}'
            ) from None


def stated_axes(settings: PositionerSettings, name: str = "NAME") -> Limits:
    """The axes, with the limits that are known without asking the device; infinite where none are."""
    own = _driver(name, settings).limits
    if not own and not settings.limits and settings.driver == "manual":
        own = {"azimuth_deg": UNLIMITED}
    try:
        limits = settings.limits_from_device(own) if own else settings.limits
    except (LookupError, TypeError, ValueError):
        limits = {}
    if not limits or not all(low <= high for low, high in limits.values()):
        raise SettingsError(
            f"[positioners.{name}] needs limits that name its axes, in its class or in the lab file: "
            "limits = { azimuth_deg = [-90, 90] }"
        )
    for axis in limits:
        if not _AXIS_NAME.fullmatch(str(axis)):
            units = ", ".join(f"_{unit}" for unit in DEFAULT_TOLERANCES)
            raise SettingsError(
                f"[positioners.{name}] the axis {axis!r} needs a name in lower case that ends in its unit: {units}"
            )
    return narrowed(name, limits, settings.limits)


def _construct(name: str, settings: PositionerSettings) -> PositionerDriver:
    """Open the driver. Each call into a lab's own class gets a deadline, which allows `move` its `move_timeout_s`."""
    construct = partial(_driver(name, settings), settings)
    if not isinstance(settings.driver, ClassFile):
        return construct()
    return open_own(
        settings.driver,
        construct,
        ("move", "read", "stop", "close"),
        settings.timeout_s,
        duration_s=lambda method: settings.move_timeout_s if method == "move" else 0.0,
    )


def _driver(name: str, settings: PositionerSettings) -> type[PositionerDriver]:
    if isinstance(settings.driver, ClassFile):
        try:
            return load_class(settings.driver, PositionerDriver)  # type: ignore[type-abstract]
        except SettingsError as error:
            raise SettingsError(f"[positioners.{name}] {error}") from error
    if settings.driver not in _BUILT_IN:
        raise SettingsError(
            f"[positioners.{name}] driver {settings.driver!r} is unknown. The drivers are: {', '.join(_BUILT_IN)}, "
            'or a class of your own, as in "turntable.py:Turntable"'
        )
    return _BUILT_IN[settings.driver]
