"""Which source, meter and switch serve each link."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from controller.lab.lab import Lab
from controller.lab.schema import ROLE_KINDS
from drivers.instruments.registry import stated_kind

DEFAULT_LEVEL_DBM = -10.0


@dataclass(frozen=True)
class Route:
    link: str
    source: str | None
    """None: the lab file has no source, so it is worked by hand and taken to be on."""
    meter: str
    level_dbm: float | None
    """None only for a source that is worked by hand, at a level that the lab file does not give."""
    loss_db: float
    switch: str | None
    commands: tuple[str, ...]


def instruments_needed(lab: Lab, links: Sequence[str]) -> list[str]:
    """Those that a link names, and those that might fill a role which a link leaves open."""
    instruments = lab.settings.instruments
    stated = {name: stated_kind(settings) for name, settings in instruments.items()}
    needed = set()
    for link in map(lab.settings.link, links):
        for role, kinds in ROLE_KINDS.items():
            if role == "switch" and not link.commands:
                continue
            named = getattr(link, role)
            needed |= {named} if named else {name for name, kind in stated.items() if kind in (None, *kinds)}
    return [name for name in instruments if name in needed]


def find_routes(lab: Lab, kinds: Mapping[str, str], links: Sequence[str]) -> dict[str, Route]:
    """`kinds` says what each needed instrument is."""
    return {link: _route(lab, kinds, link) for link in links}


def moved_by_hand(routes: Mapping[str, Route]) -> set[str]:
    """The links that no choice of instruments or switch commands tells from another."""
    pairs = Counter((route.source, route.meter) for route in routes.values())
    paths = Counter((route.source, route.meter, route.switch, route.commands) for route in routes.values())
    return {
        link
        for link, route in routes.items()
        if pairs[route.source, route.meter] > 1
        and (not route.commands or paths[route.source, route.meter, route.switch, route.commands] > 1)
    }


def level_for(lab: Lab, source: str, asked_dbm: float | None) -> float:
    settings = lab.settings.instruments[source]
    level_dbm = min(DEFAULT_LEVEL_DBM, settings.max_level_dbm) if asked_dbm is None else asked_dbm
    settings.check_level(source, level_dbm)
    return level_dbm


def _route(lab: Lab, kinds: Mapping[str, str], link: str) -> Route:
    given = lab.settings.link(link)

    def pick(role: str, among: Sequence[str]) -> str | None:
        if (named := getattr(given, role)) is not None:
            if kinds[named] not in among:
                raise lab.error(("instruments", named), f"is of kind {kinds[named]}, so it cannot be {link}'s {role}")
            return str(named)
        found = [name for name, kind in kinds.items() if kind in among]
        if len(found) > 1:
            cause = f'{" and ".join(found)} could each be the {role} of {link}; choose with {role} = "{found[0]}"'
            raise lab.error(("bench",), f'{cause}, here or in [links."{link}"]')
        return found[0] if found else None

    meter = given.source if not given.meter and kinds.get(given.source or "") == "vna" else None
    meter = meter or pick("meter", ROLE_KINDS["meter"])
    if meter is None:
        raise lab.error(("instruments",), "has no meter; add an analyser, a power sensor, a VNA or an SDR")
    if kinds[meter] == "vna" and given.source not in (None, meter):
        raise lab.error(("instruments", meter), f"is a VNA, which measures its own source and not {given.source}")
    alone = [kind for kind in ROLE_KINDS["source"] if kind != "vna" or given.source]
    source = meter if kinds[meter] == "vna" else pick("source", alone)
    switch = pick("switch", ROLE_KINDS["switch"]) if given.commands else None
    if given.commands and switch is None:
        raise lab.error(("links", link, "commands"), 'need an instrument with kind = "switch"')
    level_dbm = given.level_dbm if source is None else level_for(lab, source, given.level_dbm)
    return Route(link, source, meter, level_dbm, given.loss_db, switch, given.commands)
