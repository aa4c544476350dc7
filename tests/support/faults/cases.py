"""A case is a command on a bench: its arguments, the devices that it uses, and its rehearsal with no fault."""

import contextlib
import json
import os
import time
from collections import Counter
from dataclasses import dataclass

import controller
from tests.support.faults import benches, jobs
from tests.support.faults.benches import BENCHES
from tests.support.faults.processes import Job

LONG_PLAY = "play, long block"
COMMANDS = ("sound", "run", "scan", "play", "play --track", LONG_PLAY, "calibrate", "measure --watch", *jobs.SCRIPTS)
STATE_TABLE = "states.csv"
_MOVING = ("scan", *jobs.SCRIPTS)
_PLAY_S = 1.4
"""Long enough for `play` to check its source."""
_WATCHED_READINGS = 8

PHASES = {
    "any": lambda rig, message: True,
    "RF on": lambda rig, message: bool(rig.scene.radiating()),
    "reading": lambda rig, message: bool(rig.scene.radiating()) and message.startswith((b"INIT", b"READ?")),
    "uplink on": lambda rig, message: "uplink" in rig.scene.radiating(),
    "move": lambda rig, message: benches.is_move(message),
}
"""The messages at which a fault can be made to strike."""


@dataclass(frozen=True)
class Case:
    command: str
    bench_name: str

    @property
    def bench(self):
        return BENCHES[self.bench_name]

    @property
    def plays(self):
        return self.command.startswith("play")

    @property
    def has_run_folder(self):
        return self.plays or self.command in ("sound", "run", "scan")

    @property
    def is_one_link(self):
        """A DC meter cannot sound a WIT link."""
        return self.command == "sound" and "meter" not in self.bench.instruments

    @property
    def is_possible(self):
        instruments = self.bench.instruments
        if self.bench.has_gateway:  # it is too slow for a plan's slots
            return self.command in _MOVING
        if self.command == "calibrate":
            return set(instruments) == {"meter"}
        if self.command == LONG_PLAY:
            return self.bench.scpi_kind("source") is not None
        return "meter" in instruments or self.command not in ("run", "measure --watch")

    @property
    def roles(self):
        """The devices that the job uses."""
        roles = {"board", *self.bench.instruments} - {"uplink"}
        if self.command in ("play", LONG_PLAY) and "source" in roles:
            roles -= {"meter", "dc"}
        if self.command in ("sound", "play --track", "measure --watch") and "meter" in roles:
            roles -= {"dc"}
        if self.command == "measure --watch":
            roles -= {"board"}
        return roles | {"positioner"} if self.command in _MOVING else roles

    def running(self, folder, blocking_role=None):
        lab = benches.lab_of(self.bench, folder, self.command in _MOVING, self.command == LONG_PLAY)
        return benches.running(self.bench, lab, folder, blocking_role)

    def blocks(self, rig):
        return max(1, round(_PLAY_S / rig.simulation.lab.settings.network.block_s))

    def arguments(self, rig, run, is_endless=False):
        """A plan is looked for beside the folder `run`."""
        if self.command in jobs.SCRIPTS:
            return [self.command, rig.lab_path, run]
        command, carrier_hz = self.command.split()[0].rstrip(","), rig.simulation.lab.settings.network.carrier_hz
        frequencies = ["--frequency-hz", ",".join(str(detuning * carrier_hz) for detuning in jobs.DETUNINGS)]
        if command == "measure":
            source = ["--source", "source"] if "source" in self.roles else []
            count = [] if is_endless else ["--count", _WATCHED_READINGS]
            return [command, rig.lab_path, "--watch", "--json", "--link", "wet/1", "--meter", "meter", *source, *count]
        if command == "calibrate":
            run.mkdir(exist_ok=True)
            return [command, rig.lab_path, *frequencies, "--force", "-o", run / STATE_TABLE]
        own = [run.parent / "plan.json"] if command in ("run", "play") else []
        if self.is_one_link:
            own += ["--link", "wet/1"]
        if self.plays:
            own += ["--blocks", self.blocks(rig)]
        if self.command == "play --track":
            link = "wit/1" if "uplink" in self.bench.instruments else "wet/1"
            own += ["--track", "--probe-share", 0.5, "--link", link]
        if command == "scan":
            own += ["--patterns", f"random:{jobs.PATTERNS - 1}", *frequencies]
            own += ["--position", "azimuth_deg=" + ",".join(map(str, jobs.AZIMUTHS_DEG))]
        return [command, rig.lab_path, *own, "-o", run]

    def was_only_late(self, run):
        """A board that the host times is late on a busy computer, and a run rightly fails for that."""
        if self.command != "run" or self.bench.board["driver"] == "bridge":
            return False
        summary = controller.load_summary(run)
        failures = summary.validation.failures if summary.status == "complete" else []
        return bool(failures) and len(failures) == sum(each.passed is False for each in summary.validation.timing)

    def rehearse(self, folder, rehearsals):
        """Put the plan in `folder`, and count the messages to each device in each phase when nothing goes wrong.

        Processes share both through the folder `rehearsals`, so that a case is rehearsed once.
        """
        path = rehearsals / f"{self.command} on {self.bench_name}.json"
        if not path.exists():
            draft = rehearsals / f"{os.getpid()}-{time.time_ns()}"
            draft.write_text(json.dumps(self._rehearsal(folder)))
            draft.replace(path)
        rehearsal = json.loads(path.read_text())
        (folder / "plan.json").write_text(rehearsal["plan"])
        return rehearsal["messages"]

    def _rehearsal(self, folder):
        messages, plan = {phase: Counter() for phase in PHASES}, folder / "plan.json"

        def count(rig, role, message):
            for phase, holds in PHASES.items():
                messages[phase][role] += holds(rig, message)

        plan.touch()
        with self.running(folder) as rig, listening(rig, lambda *heard: count(rig, *heard)):
            rig.be_patient()
            if self.plays or self.command == "run":
                assert Job("plan", rig.lab_path, "--force", "-o", plan).wait() == 0
            job = Job(*self.arguments(rig, folder / "clean"))
            is_done = job.wait() == 0 or self.was_only_late(folder / "clean")
            assert is_done, f"it fails with no fault, by {job.code}: {job.output}"
        return {"plan": plan.read_text(), "messages": messages}


@contextlib.contextmanager
def listening(rig, listener):
    """Call `listener` with the role and the bytes of each message, before its device hears it."""

    def tap(role, hear):
        def incoming(message):
            listener(role, message)
            return hear(message)

        return incoming

    hearing = {role: server.incoming for role, server in rig.servers.items()}
    for role, server in rig.servers.items():
        server.incoming = tap(role, hearing[role])
    try:
        yield
    finally:
        for role, server in rig.servers.items():
            server.incoming = hearing[role]


CASES = [case for command in COMMANDS for name in BENCHES if (case := Case(command, name)).is_possible]
