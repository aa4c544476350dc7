"""Which source, meters and switch serve each link."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from controller.lab.lab import Lab
from controller.model.link_id import parse_link
from drivers.instruments.kinds import ROLE_PROTOCOLS, Role, kinds_for
from drivers.instruments.registry import stated_kind
from drivers.warning_log import WarningLog

DEFAULT_LEVEL_DBM = -10.0
_SENDING_ROLES: tuple[Role, ...] = ("source", "switch")
_IMPURE_ABOVE_HZ = {"tinysa": 350e6, "tinysa-ultra": 823e6, "nanovna": 300e6}
"""By driver: from where a pocket source sends a square wave, a mixer's other products, or a stronger fundamental."""
_log = WarningLog(__name__)


@dataclass(frozen=True)
class Route:
    """The instruments of one link, by their names in the lab file."""

    link: str
    source: str | None
    """None: the lab file has no source, so it is worked by hand and taken to be on."""
    meter: str | None
    """None: the link has only a DC meter."""
    level_dbm: float | None
    """None only for a source that is worked by hand, at a level that the lab file does not give."""
    loss_db: float
    """The lab file's, plus `coupler_db`."""
    switch: str | None
    commands: tuple[str, ...]
    dc_meter: str | None = None
    coupler_db: float = 0.0
    """How much more the rectifier gets than `meter` reads."""

    @property
    def ends(self) -> tuple[str | None, str | None]:
        """What sends and what receives. Links that share both are told apart by a switch, or by a person."""
        return self.source, self.meter or self.dc_meter

    @property
    def is_vna(self) -> bool:
        """One instrument is both source and meter, so it reads phase, and reads nothing with its source off."""
        return self.meter is not None and self.meter == self.source

    @property
    def reads_floor(self) -> bool:
        """Whether the noise floor can be measured: irsctl can switch the source off, and a meter then still listens."""
        return self.source is not None and self.meter is not None and not self.is_vna


def instruments_needed(lab: Lab, links: Sequence[str], uses_meters: bool = True) -> list[str]:
    """The instruments that these links name, and those that might fill a role which a link leaves open."""
    instruments = lab.settings.instruments
    stated = {name: stated_kind(settings) for name, settings in instruments.items()}
    needed = set()
    for link in map(lab.settings.link, links):
        for role in ROLE_PROTOCOLS if uses_meters else _SENDING_ROLES:
            if named := getattr(link, role):
                needed.add(named)
            elif role == "dc_meter":
                needed |= {name for name, kind in stated.items() if kind in kinds_for(role)}
            elif role != "switch" or link.commands:
                needed |= {name for name, kind in stated.items() if kind in (None, *kinds_for(role))}
    return [name for name in instruments if name in needed]


def find_routes(
    lab: Lab, kinds: Mapping[str, str], links: Sequence[str], uses_meters: bool = True, *, takes_first: bool = False
) -> dict[str, Route]:
    """Each link's route. `kinds` says what each needed instrument is.

    A role that several instruments could fill is refused, unless `takes_first`.
    """
    routes = {link: _route(lab, kinds, link, uses_meters, takes_first) for link in links}
    if not takes_first:
        _warn_of_impure_sources(lab, kinds, routes)
    return routes


def moved_by_hand(routes: Mapping[str, Route]) -> set[str]:
    """The links that no choice of instruments or switch commands tells from another."""
    paths = {link: (route.ends, route.switch, route.commands) for link, route in routes.items()}
    links_between, links_along = Counter(route.ends for route in routes.values()), Counter(paths.values())
    return {
        link
        for link, route in routes.items()
        if links_between[route.ends] > 1 and (not route.commands or links_along[paths[link]] > 1)
    }


def level_for(lab: Lab, source: str, asked_dbm: float | None) -> float:
    """The level to set: the one asked for, which must be within the source's cap, or else the default."""
    settings = lab.settings.instruments[source]
    level_dbm = min(DEFAULT_LEVEL_DBM, settings.max_level_dbm) if asked_dbm is None else asked_dbm
    settings.check_level(source, level_dbm)
    return level_dbm


def _route(lab: Lab, kinds: Mapping[str, str], link: str, uses_meters: bool, takes_first: bool) -> Route:
    given = lab.settings.link(link)
    vnas = [name for name, kind in kinds.items() if kind in kinds_for("source") and kind in kinds_for("meter")]

    def pick(role: Role, passed_over: Sequence[str] = ()) -> str | None:
        if (named := getattr(given, role)) is not None:
            if kinds[named] not in kinds_for(role):
                raise lab.error(("instruments", named), f"is of kind {kinds[named]}, so it cannot be {link}'s {role}")
            return str(named)
        found = [name for name, kind in kinds.items() if kind in kinds_for(role) and name not in passed_over]
        if len(found) > 1 and not takes_first:
            cause = f'{" and ".join(found)} could each be the {role} of {link}; choose with {role} = "{found[0]}"'
            raise lab.error(("bench",), f'{cause}, here or in [links."{link}"]{_hint_for(link)}')
        return found[0] if found else None

    meter: str | None
    dc_meter: str | None
    if not uses_meters:  # but a VNA that is the source is set up as a meter too
        sender = pick("source", passed_over=vnas) or pick("source")
        meter, dc_meter = (sender if sender in vnas else None), None
    elif kinds.get(given.meter or "") in kinds_for("dc_meter"):
        meter, dc_meter = None, given.meter
    else:
        meter = given.source if given.source in vnas and not given.meter else pick("meter")
        dc_meter = pick("dc_meter") if meter is None or given.dc_meter or _shares_dc_meter(lab, link) else None
    if uses_meters and meter is None and dc_meter is None:
        raise lab.error(("instruments",), "has no meter; add an analyser, a power sensor, a VNA or an SDR")
    if meter in vnas and given.source not in (None, meter):
        raise lab.error(("instruments", str(meter)), f"is a VNA, which measures its own source and not {given.source}")
    source = meter if meter in vnas else pick("source", passed_over=vnas)
    switch = pick("switch") if given.commands else None
    if given.commands and switch is None:
        raise lab.error(("links", link, "commands"), 'need an instrument with kind = "switch"')
    level_dbm = given.level_dbm if source is None else level_for(lab, source, given.level_dbm)
    coupler_db = (lab.settings.instruments[dc_meter].coupler_db or 0.0) if meter and dc_meter else 0.0
    loss_db = given.loss_db + coupler_db
    return Route(link, source, meter, level_dbm, loss_db, switch, given.commands, dc_meter, coupler_db)


def _warn_of_impure_sources(lab: Lab, kinds: Mapping[str, str], routes: Mapping[str, Route]) -> None:
    """A power sensor or a rectifier takes all that a source sends for the carrier."""
    heard_whole = [each for each in routes.values() if each.dc_meter or kinds.get(each.meter or "") == "power-sensor"]
    for source in dict.fromkeys(route.source for route in heard_whole if route.source in lab.settings.instruments):
        above_hz = _IMPURE_ABOVE_HZ.get(lab.settings.instruments[str(source)].driver)
        if above_hz and lab.settings.network.carrier_hz > above_hz:
            _log.warning(
                f"above {above_hz / 1e6:g} MHz, [instruments.{source}] sends other frequencies beside the carrier, and "
                "a power sensor or a rectifier takes them all in; put a band filter at the source's output"
            )


def _shares_dc_meter(lab: Lab, link: str) -> bool:
    """Whether a link gets a DC meter that no link names. Every WET link does, since those end at a rectifier."""
    return parse_link(link).kind == "wet" and not any(table.dc_meter for table in lab.settings.links.values())


def _hint_for(link: str) -> str:
    """Words for a lab that is asked for an uplink, and may have none."""
    if parse_link(link).kind != "wit":
        return ""
    return ". If your receivers are not sensors, give each a name, as in [links.bob], and leave out the sensors"
