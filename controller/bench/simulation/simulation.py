"""A lab's devices as twins on loopback, behind a hidden true channel."""

import contextlib
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from urllib.parse import quote

import numpy as np

from controller.bench.routes import DEFAULT_LEVEL_DBM, Route, find_routes, instruments_needed, moved_by_hand
from controller.bench.simulation.placement import Placement, motions_of_axes
from controller.bench.simulation.truth import LinkResponse, lab_coupling, states_by_frequency
from controller.formats.multiport import Multiport
from controller.lab.lab import Lab
from controller.lab.network import channels_for
from controller.lab.schema import LinkSettings
from controller.model.arrays import Real
from controller.model.channels import Channels
from controller.model.errors import InputError
from controller.model.link_id import parse_link
from drivers.boards.settings import BoardSettings
from drivers.instruments.kinds import kinds_for
from drivers.instruments.registry import stated_kind
from drivers.instruments.settings import InstrumentSettings
from drivers.interfaces import InstrumentKind
from drivers.twins.boards import start_board_twins
from drivers.twins.instruments import start_instrument_twin, start_switch_twin
from drivers.twins.positioners import PositionerTwin, start_positioner_twin
from drivers.twins.scene import Scene, TrueLink
from drivers.twins.server import TwinServer
from drivers.warning_log import WarningLog

MOVER = "antenna-mover"
"""A switch that stands in for the person who would carry the antenna."""
_BY_HAND = "the source that is worked by hand"
_KIND_HINTS: tuple[tuple[str, InstrumentKind], ...] = (
    ("vna|pna|znb|network", "vna"),
    ("smu|source.?meter", "source-meter"),
    ("dmm|multimeter|voltmeter|^dc", "dc-meter"),
    ("gen|source|src|^tx|^sg|smb|smw|mxg|exg|ssg|station", "generator"),
    ("power|nrp|u2000", "power-sensor"),
    ("analy|spec|meter|^rx|^sa|fsv|fsw|ssa|dsa|rsa|mxa|exa", "analyser"),
)
_log = WarningLog(__name__)


@dataclass(frozen=True, eq=False)
class Simulation:
    """The running twins of a lab, and the scene behind them."""

    lab: Lab
    """The lab with every address replaced by a twin's."""
    scene: Scene
    boards: list[TwinServer]
    instruments: dict[str, TwinServer]
    positioners: dict[str, PositionerTwin]

    def addresses(self) -> dict[str, str]:
        """Each twin's pyserial URL or resource, by its place in the lab file."""
        board = self.lab.settings.board
        assert board is not None
        ports = {f"board.panels[{n}]": panel.port for n, panel in enumerate(board.panels)} or {"board": board.port}
        meters = {f"instruments.{name}": each.resource for name, each in self.lab.settings.instruments.items()}
        movers = {f"positioners.{name}": each.resource for name, each in self.lab.settings.positioners.items()}
        return {name: str(address) for name, address in {**ports, **meters, **movers}.items()}


@contextlib.contextmanager
def simulate(lab: Lab, truth: Channels | Multiport | None = None) -> Iterator[Simulation]:
    """Serve twins of the lab's devices. The true channel is `truth`, else that of the lab's geometry and seed."""
    truth = channels_for(lab, truth)
    lab = _with_default_devices(lab)
    kinds, links = _kinds(lab), truth.links()
    routes = _routes(lab, kinds, links)
    scene = _scene(lab, truth, routes)
    tables = dict(lab.settings.links)
    for link in sorted(moved_by_hand(routes)):
        own = tables.get(link, LinkSettings())
        tables[link] = own.model_copy(update={"switch": MOVER, "commands": (f"LINK {quote(link)}",)})
        kinds[MOVER] = "switch"
    for link, route in routes.items():  # with the mover beside it, the lab's own switch is no longer the only one
        if MOVER in kinds and route.switch and not (link in tables and tables[link].switch):
            tables[link] = tables.get(link, LinkSettings()).model_copy(update={"switch": route.switch})
    wired = lab.rewired(links=tables).settings

    with contextlib.ExitStack() as running:
        assert wired.board is not None
        board, boards = start_board_twins(wired.board, lab.layout, scene)
        for server in boards:
            running.callback(server.close)
        instruments, servers = {}, {}
        for name, kind in kinds.items():
            if kind == "switch":
                served = [link for link in links if name == (wired.link(link).switch or routes[link].switch)]
                twin = start_switch_twin(name, {link: wired.link(link).commands for link in served}, scene)
            else:
                twin = start_instrument_twin(name, wired.instruments[name], kind, scene)
            instruments[name], servers[name] = twin
            running.callback(servers[name].close)
        positioners, movers = {}, {}
        for name, settings in wired.positioners.items():
            positioners[name], movers[name] = start_positioner_twin(name, settings, scene)
            running.callback(movers[name].close)
        simulated = lab.rewired(board=board, instruments=instruments, links=tables, positioners=positioners)
        yield Simulation(simulated, scene, boards, servers, movers)


@contextlib.contextmanager
def devices_of(lab: Lab, dry_run: bool, truth: Channels | Multiport | None = None) -> Iterator[Lab]:
    """The lab whose addresses are to be opened: itself or, in a dry run, one with twins."""
    if not dry_run:
        yield lab
        return
    with simulate(lab, truth) as simulation:
        yield simulation.lab


def _with_default_devices(lab: Lab) -> Lab:
    """The lab with a board and instruments where it has none. A lab with neither is a study, and needs no warning."""
    settings = lab.settings
    if settings.board and not settings.instruments:
        _log.warning(
            f"{lab.path} has no [instruments], so the simulation makes up a generator and an analyser. On the bench, "
            "a command that measures will be refused until you add a meter"
        )
    board = settings.board or BoardSettings(
        chip="ideal", baud=12_000_000, absorb_line=lab.surface.harvest_codes is None
    )
    tables = [settings.bench, *settings.links.values()]
    highest_dbm = max([DEFAULT_LEVEL_DBM, *(table.level_dbm for table in tables if table.level_dbm is not None)])
    instruments = settings.instruments or {
        "generator": InstrumentSettings(kind="generator", max_level_dbm=min(highest_dbm, 50)),
        "analyser": InstrumentSettings(kind="analyser", trigger=board.driver == "bridge", bandwidth_hz=1e6),
    }
    return lab.rewired(board=board, instruments=instruments)


def _kinds(lab: Lab) -> dict[str, InstrumentKind]:
    """The kind of each instrument, which a dry run cannot ask: by the lab file's word, else its use, else its name."""
    tables = [lab.settings.bench, *lab.settings.links.values()]
    sources, meters, dc_meters = ({getattr(each, role) for each in tables} for role in ("source", "meter", "dc_meter"))
    kinds: dict[str, InstrumentKind] = {}
    for name, settings in lab.settings.instruments.items():
        hint = next((kind for words, kind in _KIND_HINTS if re.search(words, name.lower())), None)
        if name in sources and hint != "vna":
            hint = "vna" if name in meters else "generator"
        elif name in dc_meters and hint != "source-meter":
            hint = "dc-meter"
        elif settings.trigger or (name in meters and hint in (None, "generator")):
            hint = "analyser"
        if kind := stated_kind(settings) or hint:
            kinds[name] = kind
    unknown = [name for name in lab.settings.instruments if name not in kinds]
    for name in unknown:
        lacks_source = not any(kind in kinds_for("source") for kind in kinds.values())
        kinds[name] = "generator" if lacks_source and len(lab.settings.instruments) > 1 else "analyser"
        _log.warning(
            "the simulation takes [instruments.%s] for kind = %r; state its kind to be sure", name, kinds[name]
        )
    return kinds


def _routes(lab: Lab, kinds: Mapping[str, InstrumentKind], links: list[str]) -> dict[str, Route]:
    """Each link's route, even with no meter or two to choose from. The bench refuses those where it matters."""
    has_meter = any(kind in (*kinds_for("meter"), *kinds_for("dc_meter")) for kind in kinds.values())
    needed = {name: kinds[name] for name in instruments_needed(lab, links, has_meter)}
    return find_routes(lab, needed, links, has_meter, takes_first=True)


def _is_drawn(lab: Lab, truth: Channels) -> bool:
    """Whether these are the geometry's own channels, which have plane waves, however they were handed over."""
    try:
        drawn = lab.draw_channels(truth.sensors)
        return all(np.array_equal(drawn.link(name)[1], truth.link(name)[1]) for name in truth.links())
    except InputError:
        return False


def _scene(lab: Lab, truth: Channels, routes: Mapping[str, Route]) -> Scene:
    motions, drawn = motions_of_axes(lab), _is_drawn(lab, truth)
    if truth.coupling and lab.settings.simulation.coupling_db is not None:
        _log.warning("the true channels bring their own coupling, so [simulation] coupling_db is not used")
    coupling = None if truth.coupling else lab_coupling(lab)
    links = {}
    for link, route in routes.items():
        direct, cascade = truth.link(link)
        scale_db = -route.loss_db
        if route.source is None:  # it sends 0 dBm, so that each link can have its own level
            scale_db += DEFAULT_LEVEL_DBM if route.level_dbm is None else route.level_dbm
        scale = 10 ** (scale_db / 20)
        response = LinkResponse(
            lab, link, truth.whole_link(link), Placement(lab, link, motions, drawn), coupling, scale
        )
        source = route.source or _BY_HAND
        links[link] = TrueLink(
            source, route.meter, direct * scale, cascade * scale, route.dc_meter, response, route.coupler_db
        )

    def rectifier(input_w: Real) -> Real:
        return lab.harvester.output_w(input_w) if lab.harvester else lab.settings.network.efficiency * input_w

    surface, states_at = lab.surface, states_by_frequency(lab)
    impairments = lab.settings.simulation
    scene = Scene(
        links, surface.states, surface.columns, impairments, surface.stuck, states_at=states_at, rectifier=rectifier
    )
    for link, true in links.items():
        if parse_link(link).kind != "wit" and lab.settings.board and lab.settings.board.rf_line:
            scene.obey_gate(true.source)
    if any(route.source is None for route in routes.values()):
        scene.emit(_BY_HAND, 0.0, lab.settings.network.carrier_hz)
    return scene
