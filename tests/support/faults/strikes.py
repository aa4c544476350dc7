"""The faults, and how each is made to strike at a random message."""

import threading
import time

from drivers.twins.server import Fault

_WIRE = ("mute", "late", "rubbish", "hang-up", "reset", "mute for good")
_SIGNALS = {
    "Ctrl-C": "SIGINT",
    "Ctrl-C twice": "SIGINT",
    "SIGTERM": "SIGTERM",
    "closed terminal": "SIGHUP",
    "SIGKILL": "SIGKILL",
    "full disk": "SIGUSR1",
}
FAULTS = (
    *(f"board {kind}" for kind in ("mute", "late", "rubbish", "unplug", "reset", "mute for good", "unplug for good")),
    *(f"{role} reset while the meter reads" for role in ("board", "source", "dc")),
    *(f"{role} {kind}" for role in ("source", "meter", "dc", "positioner") for kind in _WIRE),
    "source unplug for good",
    "positioner jam for good",
    *_SIGNALS,
)


def role_of(fault):
    """The device that the fault strikes; None for one that strikes the process."""
    return None if fault in _SIGNALS else fault.split()[0]


class Strike:
    """Lies in wait at one message to one twin. Nothing is polled, so it strikes at that message on any machine."""

    def __init__(self, fault, rig, messages, rng, snapshot):
        self.fault, self.rig, self.rng = fault, rig, rng
        self.struck = False
        self.before = b""
        """The stored readings just before the fault."""
        self.job = None
        self.job_started = threading.Event()
        self.freezes = False
        """A move that is under way would never end by itself, so that a missing stop shows."""
        self._snapshot = snapshot
        role = "meter" if fault.endswith("meter reads") else role_of(fault)
        role = role or str(rng.choice([role for role, count in messages.items() if count]))
        self._server, self._step = rig.servers[role], rng.integers(max(messages[role], 1))
        self._hear, self._server.incoming = self._server.incoming, self._wait_for_the_step

    def withdraw(self):
        self._server.incoming = self._hear

    def _wait_for_the_step(self, data):
        if self._server.messages >= self._step and not self.struck:
            self.job_started.wait()
            self.struck, self.before = True, self._snapshot()
            if self.freezes:
                freeze(self.rig.servers["positioner"])
            self._strike()
        return self._hear(data)

    def _strike(self):
        fault, rng = self.fault, self.rng
        if fault in _SIGNALS:
            self.job.disk_limit.value = len(self.before) + int(rng.integers(200))
            threading.Thread(target=self._signal, args=rng.uniform(0, 0.004, 2)).start()
        elif fault.endswith("meter reads"):
            self.rig.servers[role_of(fault)].power_cycle()
        elif "jam" not in fault:
            kind = fault.split()[1]
            lasting_s = self.rig.timeout_s(role_of(fault)) * (1.3 if kind == "late" else rng.uniform(0.3, 1.3))
            self._server.inject(Fault(kind, 0, 1e6 if fault.endswith("for good") else lasting_s))

    def _signal(self, delay_s, gap_s):
        time.sleep(delay_s)
        self.job.send(_SIGNALS[self.fault])
        if self.fault == "Ctrl-C twice":
            time.sleep(gap_s)
            self.job.send("SIGINT")


def freeze(positioner):
    """From now on it crawls toward its target."""
    with positioner._lock:
        target = positioner._target
        positioner._stop()
        positioner.move_s = 1e6
        if positioner.position() != target:
            positioner._go(target)


def thaw(positioner):
    positioner._stop()
    vars(positioner).pop("move_s", None)
