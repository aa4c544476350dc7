"""The simulated benches on which faults strike."""

import contextlib
import re
import time
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path

import controller
from tests.support.faults.devices import GatewayBoard, TurntableTwin

TIMEOUT_S = 0.3
SAFE_CODE = 1
EFFICIENCY = 0.5
LIMIT_DEG = 90
CAP_DBM = -10
LONG_BLOCK_S = 8
_OWN_CLASSES = Path(__file__).with_name("own_classes.py")
_LIMITS = {"azimuth_deg": (-LIMIT_DEG, LIMIT_DEG)}
_BRIDGE = {"driver": "bridge", "absorb_line": True, "rf_line": True}
_LINE = {"driver": "line", "guard_s": 0.004, "options": {"send": "SET {digits}\n", "expect": "OK\n", "banner": "UP\n"}}
_UNFRAMED = _LINE | {"options": {"send": "01{codes}", "expect": "a", "separator": " ", "banner": "UP\n"}}
_GATEWAY = _LINE | {"options": {"send": "SET {digits}\n", "expect": "OK\n"}}
_GENERATOR = {"kind": "generator", "max_level_dbm": CAP_DBM}
_ANALYSER = {"kind": "analyser", "bandwidth_hz": 1e6}
_FREE_RUNNING = _ANALYSER | {"dialect": "rs-fs", "timeout_s": 1.5}  # its twin is slow to work out a long trace
_SENSOR = {"kind": "power-sensor"}
_SDR_SOURCE = {"driver": "soapy", "kind": "sdr-source", "sample_rate_hz": 4e5, "offset_db": 0}
_SDR_RECEIVER = _SDR_SOURCE | {"kind": "sdr-receiver", "sample_rate_hz": 1e5, "offset_db": -10, "measure_s": 0.01}
_SDR_RECEIVER["timeout_s"] = 1.5  # its twin makes the samples only when they are asked for
_SWITCHED = {"wet/1": {"commands": "ROUT:CLOS (@101)"}, "wit/1": {"commands": "ROUT:CLOS (@102)"}}
_MULTIMETER = {"kind": "dc-meter", "load_ohm": 2000, "nplc": 0.02, "settle_s": 0}
_SOURCE_METER = {"kind": "source-meter", "hold_v": 1.8, "nplc": 0.02, "settle_s": 0}


@dataclass(frozen=True)
class Bench:
    """The instruments are named by their roles: `source`, `meter`, `dc`, `switch`, and `uplink` for a second source.

    A VNA is the `meter`.
    """

    board: dict
    instruments: dict
    has_turntable: bool = False
    """The positioner is the class in examples/turntable.py, and not rotctld."""
    is_own_board: bool = False
    """The twin of a line board is driven by a lab's own class."""
    links: dict = field(default_factory=dict)

    @property
    def has_gateway(self):
        return self.board is _GATEWAY

    def scpi_kind(self, role):
        """The kind of an instrument that speaks SCPI, and None for any other."""
        keys = self.instruments.get(role, {})
        return None if "driver" in keys else keys.get("kind")


BENCHES = {
    "bridge, triggered analyser": Bench(_BRIDGE, {"source": _GENERATOR, "meter": _ANALYSER | {"trigger": True}}),
    "bridge, free-running analyser": Bench(_BRIDGE, {"source": _GENERATOR, "meter": _FREE_RUNNING}),
    "bridge, power sensor": Bench(_BRIDGE, {"source": _GENERATOR, "meter": _SENSOR}, has_turntable=True),
    "bridge, VNA": Bench(_BRIDGE, {"meter": {"kind": "vna"}}),
    "OpenSourceRIS, analyser": Bench({"driver": "opensourceris"}, {"source": _GENERATOR, "meter": _ANALYSER}),
    "bridge, multimeter alone": Bench(_BRIDGE, {"source": _GENERATOR, "dc": _MULTIMETER}),
    "bridge, power sensor, source meter": Bench(_BRIDGE, {"source": _GENERATOR, "meter": _SENSOR, "dc": _SOURCE_METER}),
    "bridge, LiteVNA": Bench(_BRIDGE, {"meter": {"driver": "litevna", "offset_db": 3}}, has_turntable=True),
    "line board, two tinySAs": Bench(
        _LINE, {"source": {"driver": "tinysa-ultra", "kind": "generator"}, "meter": {"driver": "tinysa-ultra"}}
    ),
    "unframed line board, NanoVNA-H": Bench(
        _UNFRAMED, {"meter": {"driver": "nanovna", "offset_db": 3, "bandwidth_hz": 4e3}}
    ),
    "own board class, power sensor": Bench(_LINE, {"source": _GENERATOR, "meter": _SENSOR}, is_own_board=True),
    "line board behind a gateway, power sensor": Bench(_GATEWAY, {"source": _GENERATOR, "meter": _SENSOR}),
    "line board, RF switch, power sensor": Bench(
        _LINE, {"source": _GENERATOR, "meter": _SENSOR, "switch": {"kind": "switch"}}, links=_SWITCHED
    ),
    "bridge, two generators, power sensor": Bench(
        _BRIDGE,
        {"source": _GENERATOR, "uplink": _GENERATOR, "meter": _SENSOR},
        links={"wet": {"source": "source"}, "wit": {"source": "uplink"}},
    ),
    "bridge, SDR source, power sensor": Bench(_BRIDGE, {"source": _SDR_SOURCE, "meter": _SENSOR}),
    "bridge, SDR receiver": Bench(_BRIDGE, {"source": _GENERATOR, "meter": _SDR_RECEIVER}),
}


def lab_of(bench, folder, moves, has_long_block=False):
    is_host_timed = bench.board["driver"] != "bridge"
    is_large = bench.board["driver"] == "opensourceris"
    network = {"block_s": 0.2 if is_host_timed else 0.04, "element_circuit_w": 0, "noise_dbm": -110}
    if has_long_block:
        network["block_s"] = LONG_BLOCK_S
    if not is_large:
        network["carrier_hz"] = 915e6
    if "dc" in bench.instruments:
        network["harvester"] = str(folder / "rectifier.csv")
        Path(network["harvester"]).write_text(f"level_dbm,efficiency\n-150,{EFFICIENCY}\n30,{EFFICIENCY}\n")
    else:
        network["efficiency"] = EFFICIENCY
    positioner = {"driver": "rotctld", "limits": _LIMITS, "timeout_s": TIMEOUT_S, "move_timeout_s": 15}
    return controller.Lab(
        {
            "network": network,
            "surface": {"group_rows": 16, "group_columns": 6} if is_large else {"rows": 2, "columns": 3},
            "geometry": {"sensors": 1, "direct_loss_db": 10, "reference_gain_db": -10},
            "board": bench.board | {"timeout_s": TIMEOUT_S, "safe_code": SAFE_CODE},
            "instruments": {
                name: {"timeout_s": TIMEOUT_S, "measure_s": 0.001} | keys for name, keys in bench.instruments.items()
            },
            "links": bench.links,
            "positioners": {"positioner": positioner} if moves else {},
            "bench": {
                "repeats": 2 if bench.has_turntable or not moves else 1,  # they double the cost of a scan
                "baseline_patterns": 4,
                "sounding_budget": 24,
                "level_dbm": -20,
            },
            "simulation": {"reading_noise_db": 0.01, "noise_floor_dbm": -190},
        }
    )


@dataclass
class Rig:
    """A running bench, and a record of what it was made to do."""

    simulation: object
    lab: controller.Lab
    lab_path: Path
    servers: dict
    """Each simulated device by its role: `board`, `positioner`, or the name of an instrument."""

    def __post_init__(self):
        self._history_at_start = {role: self._history(role) for role in self.servers}
        self.moves_s = []
        """When each command to move came."""
        self.moves_with_rf_on = 0
        if "positioner" in self.servers:
            self._answer, self.servers["positioner"]._answer = self.servers["positioner"]._answer, self._note_move

    def _note_move(self, line):
        if is_move(line.encode()):
            self.moves_s.append(time.perf_counter())
            self.moves_with_rf_on += bool(self.scene.radiating())
        return self._answer(line)

    def was_never_used(self, role):
        """A board wakes with another pattern, and a pocket VNA sweeping. That is not the job's doing."""
        return role in ("board", "meter") and self._history(role) == self._history_at_start[role]

    def _history(self, role):
        return len(self.scene._latches if role == "board" else self.scene._tones.get(role, ()))

    def patient_lab(self):
        """The lab file with long timeouts. They are short only so that faults pass quickly."""
        return re.sub(r"\b(timeout_s = |timeout=)[\d.]+", r"\g<1>10", self.lab_path.read_text())

    def be_patient(self):
        self.lab_path.write_text(self.patient_lab())

    def timeout_s(self, role):
        instruments = self.lab.settings.instruments
        return instruments[role].timeout_s if role in instruments else TIMEOUT_S

    def twin(self, role):
        """The instrument behind a server."""
        return self.servers[role].power_cycle.__self__

    @property
    def scene(self):
        return self.simulation.scene

    @property
    def rf_enabled(self):
        return getattr(self.servers["board"], "rf_enabled", False)

    def times_switched_on(self, since_s):
        return sum(
            time_s > since_s and amplitude > 0 and before == 0
            for tones in list(self.scene._tones.values())
            for (_, before, _), (time_s, amplitude, _) in pairwise(tones)
        )

    def longest_above_cap_s(self):
        longest_s = 0.0
        for tones in self.scene._tones.values():
            for (time_s, amplitude, _), (end_s, *_) in pairwise([*tones, (time.perf_counter(),)]):
                if amplitude > 10 ** ((CAP_DBM + 1) / 20):
                    longest_s = max(longest_s, end_s - time_s)
        return longest_s

    def unsafe(self):
        """The roles of the devices that are on, moving or not showing the safe pattern."""
        if isinstance(self.servers["board"], GatewayBoard):
            self.servers["board"].finish()
        roles = set(self.scene.radiating())
        if self.rf_enabled or (self.scene.latched()[0] != SAFE_CODE).any():
            roles.add("board")
        if "dc" in self.servers and self.twin("dc").state.get("output"):
            roles.add("dc")
        if "positioner" in self.servers and self.servers["positioner"].moving:
            roles.add("positioner")
        return roles


def is_move(message):
    return message.startswith((b"+P", b"GO"))


@contextlib.contextmanager
def running(bench, lab, folder, blocking_role=None):
    """The `Rig`. The lab's own class for the device of `blocking_role` has no timeout."""
    with controller.simulate(lab) as simulation, contextlib.ExitStack() as stack:
        wired = simulation.lab
        servers = {role: simulation.instruments[role] for role in bench.instruments}
        servers |= {"board": simulation.boards[0], **simulation.positioners}

        def own_class(role, name):
            return {"driver": f"{_OWN_CLASSES}:{name}", "options": {"blocks": role == blocking_role}}

        def start(role, server):
            servers[role] = stack.enter_context(contextlib.closing(server))
            return f"socket://127.0.0.1:{server.port}"

        if simulation.positioners and bench.has_turntable:
            address = start("positioner", TurntableTwin(_LIMITS, simulation.scene))
            own = own_class("positioner", "Turntable") | {"resource": address}
            settings = wired.settings.positioners["positioner"].model_copy(update=own)
            wired = wired.rewired(positioners={"positioner": settings})
        if "switch" in bench.instruments:  # its twin comes with the default timeout
            switch = wired.settings.instruments["switch"].model_copy(update={"timeout_s": TIMEOUT_S})
            wired = wired.rewired(instruments=wired.settings.instruments | {"switch": switch})
        if bench.has_gateway:
            address = start("board", GatewayBoard(simulation.scene))
            wired = wired.rewired(board=wired.settings.board.model_copy(update={"port": address}))
        if bench.is_own_board:
            wired = wired.rewired(board=wired.settings.board.model_copy(update=own_class("board", "Board")))
        controller.save_lab(wired, folder / "lab.toml", overwrite=True)
        yield Rig(simulation, wired, folder / "lab.toml", servers)
