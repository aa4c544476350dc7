"""One seeded trial of the fault campaign: `irsctl sound` or `run` in a process of its own, against twins in this one.

The readings are judged against the planted channel with none of the product's readers or formulas.
"""

import contextlib
import csv
import functools
import io
import json
import multiprocessing
import os
import signal
import sys
import time
from dataclasses import dataclass, field

import numpy as np

import controller
from drivers.twins.server import Fault

TIMEOUT_S = 0.3
WIRE_FAULTS = ("mute", "late", "rubbish", "hang-up", "unplug")
FAULTS = (
    *(f"board {kind}" for kind in ("unplug", "reset", "mute", "unplug for good", "mute for good")),
    *(f"{role} {kind}" for role in ("source", "meter") for kind in (*WIRE_FAULTS[:4], "mute for good")),
    "source unplug for good",
    "board reset while the meter reads",
    "full disk",
    "Ctrl-C",
    "Ctrl-C twice",
    "SIGTERM",
    "SIGKILL",
)
_BRIDGE = {"driver": "bridge", "absorb_line": True, "safe_code": 1}
_GENERATOR = {"kind": "generator"}
BENCHES = {
    "bridge, triggered analyser": (_BRIDGE, _GENERATOR, {"kind": "analyser", "trigger": True, "bandwidth_hz": 1e6}),
    "bridge, free-running analyser": (_BRIDGE, _GENERATOR, {"dialect": "rs-fs", "bandwidth_hz": 1e6}),
    "bridge, power sensor": (_BRIDGE, _GENERATOR, {"kind": "power-sensor"}),
    "bridge, VNA": (_BRIDGE, None, {"kind": "vna"}),
    "OpenSourceRIS, analyser": ({"driver": "opensourceris", "safe_code": 1}, _GENERATOR, {"kind": "analyser"}),
}
_EXIT_CODES = {"complete": (0,), "interrupted": (130, -signal.SIGKILL), "failed": (3,)}


@dataclass
class Trial:
    seed: int
    command: str
    bench: str
    fault: str
    struck: bool = False
    status: str = ""
    retries: int = 0
    violations: list = field(default_factory=list)

    def expect(self, condition, violation):
        if not condition:
            self.violations.append(violation)


def _lab(bench):
    board, source, meter = BENCHES[bench]
    instruments = {"meter": meter} | ({"source": source} if source else {})
    host_timed = board["driver"] != "bridge"
    return controller.Lab(
        {
            "network": {"block_s": 0.2 if host_timed else 0.04, "element_circuit_w": 0, "noise_dbm": -110},
            "surface": {"group_rows": 16, "group_columns": 6} if host_timed else {"rows": 2, "columns": 3},
            "geometry": {"sensors": 1, "direct_loss_db": 10},
            "board": board | {"timeout_s": TIMEOUT_S},
            "instruments": {
                name: keys | {"timeout_s": TIMEOUT_S, "measure_s": 0.001} for name, keys in instruments.items()
            },
            "bench": {"repeats": 2, "baseline_patterns": 4, "sounding_budget": 24 if host_timed else 48},
            "simulation": {"reading_noise_db": 0.01, "noise_floor_dbm": -160},
        }
    )


def _child(arguments, pipe, reported, disk_limit):
    import resource

    from controller.cli import console, main
    from controller.reports import page

    page._pictures = lambda *_: {}  # they take longer than all the rest of a trial
    console.ProgressBar.__call__ = lambda self, done, *_: setattr(reported, "value", done)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGUSR1, lambda *_: resource.setrlimit(resource.RLIMIT_FSIZE, (disk_limit.value,) * 2))
    sys.stdout = sys.stderr = output = io.StringIO()
    code = main(arguments)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    pipe.send(output.getvalue())
    os._exit(code)


@functools.cache
def _processes():
    context = multiprocessing.get_context("forkserver")
    modules = ("cli", "experiments.validation", "experiments.sounding", "experiments.manual", "reports.page")
    context.set_forkserver_preload([__name__, "pyvisa_py", "rich.table", *(f"controller.{name}" for name in modules)])
    return context


class _Irsctl:
    def __init__(self, *arguments):
        context = _processes()
        self.reported, self.disk_limit = context.RawValue("q", 0), context.RawValue("q", 0)
        self._pipe, theirs = context.Pipe(duplex=False)
        shared = [str(argument) for argument in arguments], theirs, self.reported, self.disk_limit
        self.process = context.Process(target=_child, args=shared)
        self.process.start()
        theirs.close()

    def send(self, number):
        with contextlib.suppress(ProcessLookupError):
            os.kill(self.process.pid, number)

    def wait(self):
        """The exit code and all that was printed."""
        output = ""
        with contextlib.suppress(EOFError):
            output = self._pipe.recv() if self._pipe.poll(120) else "hung"
        self.process.join(5)
        self.process.kill()
        return self.process.exitcode, output


@contextlib.contextmanager
def _bench(command, bench, folder):
    """The twins, each role's server, and the command line."""
    lab = _lab(bench)
    with controller.simulate(lab) as simulation:
        controller.save_lab(simulation.lab, folder / "lab.toml", overwrite=True)
        controller.save_plan(controller.plan(lab), folder / "plan.json", overwrite=True)
        meter = simulation.instruments["meter"]
        servers = {"board": simulation.boards[0], "meter": meter, "source": simulation.instruments.get("source", meter)}
        yield simulation, servers, [command, folder / "lab.toml", *[folder / "plan.json"] * (command == "run")]


_MESSAGES = {}


def _messages_when_clean(command, bench, folder):
    if (command, bench) not in _MESSAGES:
        with _bench(command, bench, folder) as (_, servers, arguments):
            code, output = _Irsctl(*arguments, "-o", folder / "clean").wait()
            assert code == 0, output
            _MESSAGES[command, bench] = {role: server.messages for role, server in servers.items()}
    return _MESSAGES[command, bench]


def _readings(run):
    path = run / "readings.csv"
    return path.read_bytes() if path.exists() else b""


def _rows(run):
    return list(csv.DictReader(io.StringIO(_readings(run).decode())))


def _wrong_readings(run, lab):
    truth, surface = lab.draw_channels(), lab.surface
    wrong = []
    for row in _rows(run):
        direct, cascade = truth.link(row["link"])
        amplitude = 10 ** ((float(row["power_dbm"]) - float(row["source_dbm"])) / 20)
        if row["role"] == "floor":
            expected = 0.0
        elif row["pattern"] == "absorb":
            expected = abs(direct)
        else:
            bits = f"{int(row['pattern'], 16):0{surface.elements * surface.bits}b}"
            codes = [int(bits[at : at + surface.bits], 2) for at in range(0, len(bits), surface.bits)]
            expected = abs(direct + surface.states[codes] @ cascade)
        if abs(amplitude - expected) > 0.01 * expected + 0.002 * np.linalg.norm(cascade):
            wrong.append(row)
    return wrong


def _inject(trial, rng, servers, messages, start, run):
    """Start the command and strike. Returns it, with the bytes of the readings just before the fault."""
    role, _, kind = trial.fault.partition(" ")
    if kind == "reset while the meter reads":
        step, meter = 1 + rng.integers(messages["meter"]), servers["meter"]
        hear = meter.incoming

        def reset_then_hear(data):
            if meter.messages >= step and not trial.struck:
                trial.struck = True
                servers["board"].power_cycle()
            return hear(data)

        meter.incoming = reset_then_hear
        irsctl = start()
        while irsctl.process.is_alive() and not trial.struck:
            time.sleep(0.001)
        meter.incoming = hear
        return irsctl, _readings(run)
    if role in servers:
        lasting_s = 1e6 if kind.endswith("for good") else TIMEOUT_S * (1.3 if kind == "late" else rng.uniform(0.3, 1.3))
        servers[role].inject(Fault(kind.split()[0], int(rng.integers(messages[role])), lasting_s))
        irsctl = start()
        while irsctl.process.is_alive() and not servers[role].faults_struck:
            time.sleep(0.001)
        trial.struck = bool(servers[role].faults_struck)
        return irsctl, _readings(run)
    step, irsctl = 1 + rng.integers(messages["meter"]), start()
    while irsctl.process.is_alive() and servers["meter"].messages < step:
        time.sleep(0.0005)
    time.sleep(rng.uniform(0, 0.003))
    before, trial.struck = _readings(run), irsctl.process.is_alive()
    irsctl.disk_limit.value = len(before) + int(rng.integers(200))
    numbers = {"full disk": signal.SIGUSR1, "SIGTERM": signal.SIGTERM, "SIGKILL": signal.SIGKILL}
    irsctl.send(numbers.get(trial.fault, signal.SIGINT))
    if trial.fault == "Ctrl-C twice":
        time.sleep(rng.uniform(0, 0.004))
        irsctl.send(signal.SIGINT)
    return irsctl, before


def _board_is_safe(simulation):
    codes, _ = simulation.scene.latched()
    return (codes == 1).all() and not getattr(simulation.boards[0], "rf_enabled", False)


def _check_safety(trial, simulation, output, lab_path, touched):
    board = simulation.boards[0]
    if trial.fault == "SIGKILL" or trial.fault.startswith("board"):
        deadline_s = time.monotonic() + 3
        while getattr(board, "rf_enabled", False) and time.monotonic() < deadline_s:
            time.sleep(0.02)
        trial.expect(not getattr(board, "rf_enabled", False), "the firmware's timeout left RF-enable up")
    if trial.fault != "SIGKILL":
        lost = trial.fault.removesuffix(" for good").split()[0] if trial.fault.endswith("for good") else None
        source_lost = lost == "source" or (lost == "meter" and "source" not in simulation.instruments)
        for source in simulation.scene.radiating():
            named = f"RF MAY STILL BE ON: switch [instruments.{source}] off" in output
            trial.expect(source_lost and named, f"{source} was left on")
        if touched and not _board_is_safe(simulation):
            trial.expect(lost == "board" and "THE BOARD MAY NOT BE SAFE" in output, "the board was not left safe")
    for server in (*simulation.boards, *simulation.instruments.values()):
        server.heal()
    code, output = _Irsctl("safe", lab_path).wait()
    trial.expect(code == 0 and _board_is_safe(simulation), f"irsctl safe did not make the board safe: {output}")
    trial.expect(not simulation.scene.radiating(), "irsctl safe left a source on")


def _check_folder(trial, run, code, output):
    """Returns whether the board was ever opened."""
    summary = controller.load_summary(run)
    stored = json.loads((run / "summary.json").read_text())
    trial.status, trial.retries = summary.status, summary.retries
    trial.expect(stored["status"] == summary.status, "summary.json is not what was loaded")
    trial.expect(stored["readings"] == len(_rows(run)), "the count of readings is wrong")
    # A signal can land after the work is done. A limit on file size can also refuse the summary, as no full disk does.
    late = summary.status == "complete" and trial.fault.split()[0] not in ("board", "source", "meter")
    unsaved = (trial.fault, summary.status, code) == ("full disk", "interrupted", 3)
    trial.expect(code in _EXIT_CODES[summary.status] or late or unsaved, f"exit {code} for {summary.status}: {output}")
    trial.expect("Traceback" not in output and "a bug in irsctl" not in output, f"it crashed: {output}")
    if trial.fault.split()[0] in ("board", "source", "meter") and not trial.fault.endswith("for good"):
        trial.expect(summary.status == "complete", f"a passing fault ended the job: {output}")
    return bool(summary.readings)


def run_trial(seed, folder, fault=None):
    rng = np.random.default_rng(seed)
    trial = Trial(seed, *(str(rng.choice(each)) for each in (("sound", "run"), list(BENCHES), FAULTS)))
    trial.fault = fault or trial.fault
    messages, run = _messages_when_clean(trial.command, trial.bench, folder), folder / "run"
    with _bench(trial.command, trial.bench, folder) as (simulation, servers, arguments):
        irsctl, before = _inject(trial, rng, servers, messages, lambda: _Irsctl(*arguments, "-o", run), run)
        code, output = irsctl.wait()
        touched = _check_folder(trial, run, code, output)
        _check_safety(trial, simulation, output, folder / "lab.toml", touched)
        after = _readings(run)
        kept = after.startswith(before[: before.rfind(b"\n") + 1]) and len(_rows(run)) >= irsctl.reported.value
        trial.expect(kept, "a completed reading was lost")

        code, output = _Irsctl(*arguments, "-o", run, "--resume").wait()
        summary = controller.load_summary(run)
        trial.expect((code, summary.status) == (0, "complete"), f"it did not resume: {output}")
        trial.expect(summary.passed if trial.command == "run" else (run / "channels.npz").exists(), "it has no result")
        trial.expect(_readings(run).startswith(after), "resuming changed what was written")
        trial.expect(not simulation.scene.radiating() and _board_is_safe(simulation), "resuming left the bench unsafe")
        trial.expect(not (wrong := _wrong_readings(run, simulation.lab)), f"wrong readings: {wrong[:2]}")
    return trial
