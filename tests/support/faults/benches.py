"""The simulated benches on which faults strike."""

import contextlib
import re
from dataclasses import dataclass
from pathlib import Path

import controller
from drivers.twins.positioners import PositionerTwin

TIMEOUT_S = 0.3
SAFE_CODE = 1
EFFICIENCY = 0.5
OWN_BOARD = """
from drivers import DeviceError
from drivers.boards import HostTimedBoard, Port


class Board(HostTimedBoard):
    def __init__(self, settings, layout):
        super().__init__(settings, layout)
        self.port = Port(settings, 115_200, settings.timeout_s)
        self.port.line.timeout = settings.timeout_s

    def send(self, codes):
        self.port.line.reset_input_buffer()
        self.port.line.write(f"SET {''.join(map(str, codes))}\\n".encode())
        if self.port.line.read(3) != b"OK\\n":
            raise DeviceError("The board did not confirm.")

    def close(self):
        self.port.close()
"""
_TURNTABLE = Path(__file__).parents[3] / "examples" / "turntable.py"
_LIMITS = {"azimuth_deg": (-90, 90)}
_BRIDGE = {"driver": "bridge", "absorb_line": True, "rf_line": True}
_LINE = {"driver": "line", "guard_s": 0.004, "options": {"send": "SET {digits}\n", "expect": "OK\n", "banner": "UP\n"}}
_UNFRAMED = _LINE | {"options": {"send": "01{codes}", "expect": "a", "separator": " ", "banner": "UP\n"}}
_GENERATOR = {"kind": "generator"}
_ANALYSER = {"kind": "analyser", "bandwidth_hz": 1e6}
_FREE_RUNNING = _ANALYSER | {"dialect": "rs-fs", "timeout_s": 1.5}  # its twin is slow to work out a long trace
_SENSOR = {"kind": "power-sensor"}
_MULTIMETER = {"kind": "dc-meter", "load_ohm": 2000, "nplc": 0.02, "settle_s": 0}
_SOURCE_METER = {"kind": "source-meter", "hold_v": 1.8, "nplc": 0.02, "settle_s": 0}


@dataclass(frozen=True)
class Bench:
    """The instruments are named by their roles: `source`, `meter` and `dc`. A VNA is the `meter`."""

    board: dict
    instruments: dict
    has_turntable: bool = False
    """The positioner is the class in examples/turntable.py, and not rotctld."""
    is_own_board: bool = False
    """The twin of a line board is driven by a lab's own class."""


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
}


def lab_of(bench, folder, moves):
    is_host_timed = bench.board["driver"] != "bridge"
    is_large = bench.board["driver"] == "opensourceris"
    network = {"block_s": 0.2 if is_host_timed else 0.04, "element_circuit_w": 0, "noise_dbm": -110}
    if not is_large:
        network["carrier_hz"] = 915e6
    if "dc" in bench.instruments:
        network["harvester"] = str(folder / "rectifier.csv")
        Path(network["harvester"]).write_text(f"level_dbm,efficiency\n-150,{EFFICIENCY}\n30,{EFFICIENCY}\n")
    else:
        network["efficiency"] = EFFICIENCY
    positioner = {"driver": "rotctld", "limits": _LIMITS, "timeout_s": TIMEOUT_S}
    return controller.Lab(
        {
            "network": network,
            "surface": {"group_rows": 16, "group_columns": 6} if is_large else {"rows": 2, "columns": 3},
            "geometry": {"sensors": 1, "direct_loss_db": 10, "reference_gain_db": -10},
            "board": bench.board | {"timeout_s": TIMEOUT_S, "safe_code": SAFE_CODE},
            "instruments": {
                name: {"timeout_s": TIMEOUT_S, "measure_s": 0.001} | keys for name, keys in bench.instruments.items()
            },
            "positioners": {"positioner": positioner} if moves else {},
            "bench": {
                "repeats": 2,
                "baseline_patterns": 4,
                "sounding_budget": 24 if is_large else 48,
                "level_dbm": -20,
            },
            "simulation": {"reading_noise_db": 0.01, "noise_floor_dbm": -190},
        }
    )


class TurntableTwin(PositionerTwin):
    """The stepper table that examples/turntable.py talks to."""

    step_deg = 0.1125

    def _answer(self, line):
        match line.split():
            case ["GO", steps]:
                self._go({"azimuth_deg": int(steps) * self.step_deg})
            case ["STOP"]:
                self._stop()
        return f"{round(self.position()['azimuth_deg'] / self.step_deg)}\n"


@dataclass
class Rig:
    """A running bench."""

    simulation: object
    lab_path: Path
    servers: dict
    """Each twin by its role: `board`, `source`, `meter`, `dc` or `positioner`."""

    def __post_init__(self):
        self._history_at_start = {role: self._history(role) for role in self.servers}

    def was_never_used(self, role):
        """A board wakes with another pattern, and a pocket VNA sweeping. That is not the job's doing."""
        return role in ("board", "meter") and self._history(role) == self._history_at_start[role]

    def _history(self, role):
        return len(self.scene._latches if role == "board" else self.scene._tones.get(role, ()))

    def be_patient(self):
        """Lengthen the timeouts, which are short only so that faults pass quickly, and which a busy computer misses."""
        self.lab_path.write_text(re.sub(r"\btimeout_s = [\d.]+", "timeout_s = 10", self.lab_path.read_text()))

    def timeout_s(self, role):
        instruments = self.simulation.lab.settings.instruments
        return instruments[role].timeout_s if role in instruments else TIMEOUT_S

    @property
    def scene(self):
        return self.simulation.scene

    @property
    def rf_enabled(self):
        return getattr(self.servers["board"], "rf_enabled", False)

    def unsafe(self):
        """The roles of the devices that are on, moving or not showing the safe pattern."""
        roles = set(self.scene.radiating())
        if self.rf_enabled or (self.scene.latched()[0] != SAFE_CODE).any():
            roles.add("board")
        if "dc" in self.servers and self.servers["dc"].power_cycle.__self__.state.get("output"):
            roles.add("dc")
        if "positioner" in self.servers and self.servers["positioner"].moving:
            roles.add("positioner")
        return roles


@contextlib.contextmanager
def running(bench, lab, folder):
    with controller.simulate(lab) as simulation, contextlib.ExitStack() as stack:
        wired, positioners = simulation.lab, simulation.positioners
        if positioners and bench.has_turntable:
            table = stack.enter_context(contextlib.closing(TurntableTwin(_LIMITS, simulation.scene)))
            own = {"driver": f"{_TURNTABLE}:Turntable", "resource": f"socket://127.0.0.1:{table.port}"}
            settings = wired.settings.positioners["positioner"].model_copy(update=own)
            wired, positioners = wired.rewired(positioners={"positioner": settings}), {"positioner": table}
        if bench.is_own_board:
            (folder / "board.py").write_text(OWN_BOARD)
            own = {"driver": f"{folder / 'board.py'}:Board", "options": {}}
            wired = wired.rewired(board=wired.settings.board.model_copy(update=own))
        controller.save_lab(wired, folder / "lab.toml", overwrite=True)
        roles = {role: simulation.instruments[role] for role in bench.instruments}
        yield Rig(simulation, folder / "lab.toml", {"board": simulation.boards[0], **roles, **positioners})
