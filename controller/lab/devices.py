"""Whether a lab file's devices go together, as far as can be told without touching one."""

import math

from controller.lab.schema import RouteSettings
from controller.lab.tables import LabTables
from controller.model.errors import InputError
from controller.model.link_id import check_distinct
from drivers.errors import SettingsError
from drivers.instruments.kinds import ROLE_PROTOCOLS, Role, kinds_for
from drivers.instruments.registry import check_instrument, stated_kind
from drivers.interfaces import InstrumentKind
from drivers.positioners.registry import check_positioner, stated_axes


def kinds_named_by(key: Role) -> tuple[InstrumentKind, ...]:
    """The kinds that this key of a link may name. A link whose `meter` is a DC meter has no RF meter."""
    return kinds_for(key) + kinds_for("dc_meter") if key == "meter" else kinds_for(key)


def check_devices(lab: LabTables) -> None:
    """Refuse devices and links that do not go together, with the line and the key."""
    for name, settings in lab.settings.instruments.items():
        try:
            check_instrument(name, settings)
        except SettingsError as error:
            raise lab.error(("instruments", name), str(error).removeprefix(f"[instruments.{name}]: ")) from None
    _check_link(lab, ("bench",), lab.settings.bench)
    for link, table in lab.settings.links.items():
        _check_link(lab, ("links", link), table)
    _check_names_and_places(lab)
    _check_positioners(lab)


def _check_names_and_places(lab: LabTables) -> None:
    plain = lab.settings.plain_links
    try:
        check_distinct(lab.settings.link_names() if plain else [])
    except InputError as error:
        raise lab.error(("links",), str(error)) from None
    for link, table in lab.settings.links.items():
        for key in ("transmitter_m", "receiver_m"):
            if link not in plain and getattr(table, key):
                cause = "is for a plain link; give a network's as source_m, sensors_m and access_point_m"
                raise lab.error(("links", link, key), cause)


def _check_positioners(lab: LabTables) -> None:
    owners: dict[str, str] = {}
    for name, settings in lab.settings.positioners.items():
        try:
            check_positioner(name, settings)
        except SettingsError as error:
            raise lab.error(("positioners", name), str(error).removeprefix(f"[positioners.{name}] ")) from None
        for axis in stated_axes(settings, name):
            if owners.setdefault(axis, name) != name:
                raise lab.error(("positioners", name), f"has the axis {axis}, as [positioners.{owners[axis]}] does")


def _check_link(lab: LabTables, place: tuple[str, ...], table: RouteSettings) -> None:
    known = lab.settings.instruments
    for key in ROLE_PROTOCOLS:
        name = getattr(table, key)
        if name is None:
            continue
        if name not in known:
            raise lab.error((*place, key), f"no [instruments.{name}]; there are: {', '.join(known) or 'none'}")
        kind = stated_kind(known[name])
        if kind not in kinds_named_by(key) and (kind or key == "switch"):
            raise lab.error((*place, key), f"[instruments.{name}] must have kind {' or '.join(kinds_for(key))}")
    source = (table if place == ("bench",) else lab.settings.link(place[-1])).source
    sources = (
        [source] if source else [name for name in known if stated_kind(known[name]) in (None, *kinds_for("source"))]
    )
    cap_dbm = max((known[name].max_level_dbm for name in sources), default=math.inf)
    if table.level_dbm is not None and table.level_dbm > cap_dbm:
        raise lab.error(
            (*place, "level_dbm"),
            f"{table.level_dbm:g} dBm is above the source's max_level_dbm of {cap_dbm:g}; lower the level, "
            "or raise that cap if everything connected can take it",
        )
