"""How a fault is made to strike at a random message, and what each one does. The acts take the `Strike`."""

import contextlib
import json
import math
import threading
import time
from functools import partial

from drivers.twins.server import Fault
from tests.support.faults.benches import LIMIT_DEG, TIMEOUT_S, is_move
from tests.support.faults.cases import LONG_PLAY, PHASES, listening
from tests.support.faults.processes import Job

_SLOWED_MESSAGES = 8
_SLOW_MOVE_S = 1.0
_RUNAWAY_DEG_PER_POLL = 25
_MAX_POLLS_PAST_LIMIT = 2
_UNDERFLOW = -7
_LEFT_TO_THE_LAB = ("correction", "terminals")


class Strike:
    """Lies in wait for one message to one device. Nothing is polled, so it strikes there on any machine."""

    def __init__(self, trial, rig, messages, rng, snapshot):
        self.case, self.fault, self.expect, self.rig, self.rng = trial.case, trial.struck_by, trial.expect, rig, rng
        self.job = None
        self.struck_s = None
        self.before = b""
        """The stored readings just before the fault."""
        self.signalled_s = self.made_safe_s = math.inf
        """When the job had been sent its last signal, and when `irsctl safe` had ended."""
        self.listeners = []
        """Each is called with the role and the bytes of every later message."""
        self.undo = lambda: None
        """Puts back a setting that was changed, as a person does who has read the job's error."""
        self._snapshot, self._threads = snapshot, []
        self._lock = threading.Lock()
        counts = messages[self.fault.phase]
        self._at = self.fault.at or str(rng.choice(sorted(role for role in counts if counts[role])))
        self._to_go = rng.integers(max(counts.get(self._at, 0), 1))

    @property
    def server(self):
        return self.rig.servers[self.fault.role]

    def run(self, arguments):
        """Start the job, and wait for it and for all that the fault began."""
        with listening(self.rig, self._hear):
            with self._lock:
                self.job = Job(*arguments)
            self.job.wait()
        for thread in self._threads:
            thread.join()

    def meanwhile(self, action):
        def act():
            try:
                action()
            except Exception as error:
                self.expect(False, f"the fault could not be made: {error!r}")

        thread = threading.Thread(target=act)
        thread.start()
        self._threads.append(thread)

    def _hear(self, role, message):
        with self._lock:
            if self.struck_s is None and role == self._at and PHASES[self.fault.phase](self.rig, message):
                self._to_go -= 1
                if self._to_go < 0:
                    self.struck_s, self.before = time.perf_counter(), self._snapshot()
                    self.fault.act(self)
        for listener in list(self.listeners):
            listener(role, message)


# The wire


def falter(kind, strike):
    timeouts = 1.3 if kind == "late" else strike.rng.uniform(0.3, 1.3)
    strike.server.inject(Fault(kind, 0, timeouts * strike.rig.timeout_s(strike.fault.role)))


def lose(kind, strike):
    _freeze(strike.rig)
    strike.server.inject(Fault(kind, 0, 1e6))


def power_cycle(strike):
    strike.server.power_cycle()


def slow(strike):
    """The next few messages each take up to half a timeout longer."""
    delays_s = list(strike.rng.uniform(0.1, 0.5, _SLOWED_MESSAGES) * TIMEOUT_S)
    strike.listeners.append(lambda role, _: role == strike.fault.role and delays_s and time.sleep(delays_s.pop()))


def reply_twice(strike):
    """The reply to the line before comes again, just after this line was sent."""
    with contextlib.suppress(OSError):
        strike.server._wire._connection.sendall(strike.case.bench.board["options"]["expect"].encode())


# Settings


def change_setting(choices, strike):
    twin, ((key, value),) = strike.rig.twin(strike.fault.role), choices[strike.rng.integers(len(choices))].items()

    def change():
        with twin._lock:
            if key in _LEFT_TO_THE_LAB:
                strike.undo = partial(twin.state.update, {key: twin.state[key]})
            twin.state[key] = value
            twin.changed(key)

    if strike.case.command == LONG_PLAY:  # between two messages, of which there may be none for a whole block
        strike.meanwhile(lambda: time.sleep(0.3) or change())
    else:
        change()


def throw_switch(strike):
    twin, scene = strike.rig.twin("switch"), strike.rig.scene
    other = next(link for link, true in scene._links.items() if true not in scene._placed.values())
    with twin._lock:
        twin.interpret(strike.case.bench.links[other]["commands"])


# The positioner


def turn_arm(strike):
    arm = strike.server
    with arm._lock:
        _put(arm, arm.position()["azimuth_deg"] + strike.rng.choice([-1, 1]) * strike.rng.uniform(3, 30))


def slow_arm(strike):
    if arm := strike.rig.servers.get("positioner"):
        with arm._lock:
            _set_pace(arm, _SLOW_MOVE_S)


def jam_arm(strike):
    _freeze(strike.rig)


def run_away(strike):
    """Every move from now on goes one way without end. It advances when it is asked, and so on no clock."""
    arm, step_deg, polls_past_limit = strike.server, strike.rng.choice([-1, 1]) * _RUNAWAY_DEG_PER_POLL, 0
    _freeze(strike.rig)

    def advance(role, message):
        nonlocal polls_past_limit
        if is_move(message):  # a notebook asks again
            polls_past_limit = 0
        with arm._lock:
            if role != "positioner" or not arm.moving or not message.startswith((b"+p", b"WHERE")):
                return
            _put(arm, azimuth_deg := arm.position()["azimuth_deg"] + step_deg)
            arm._go({"azimuth_deg": azimuth_deg + step_deg})
        polls_past_limit += abs(azimuth_deg) > LIMIT_DEG + 1
        if polls_past_limit == _MAX_POLLS_PAST_LIMIT + 1:
            strike.expect(False, f"the arm was left to run past its limit, to {azimuth_deg:.0f} degrees")
            strike.job.send("SIGTERM")

    strike.listeners.append(advance)


def mend_arm(arm):
    """Someone frees it, and brings it back within its limits."""
    with arm._lock:
        arm._stop()
        vars(arm).pop("move_s", None)
        if abs(arm.position()["azimuth_deg"]) > LIMIT_DEG:
            _put(arm, 0.0)


def _put(arm, azimuth_deg):
    arm._go({"azimuth_deg": float(azimuth_deg)})
    arm._origin = arm._target
    arm.position()


def _set_pace(arm, move_s):
    target = arm._target
    arm._stop()
    arm.move_s = move_s
    if arm.position() != target:
        arm._go(target)


def _freeze(rig):
    """From now on a move never ends by itself, so that a missing stop shows."""
    if arm := rig.servers.get("positioner"):
        with arm._lock:
            _set_pace(arm, 1e6)


# The process


def send_signals(names, strike):
    """Each comes up to 4 ms after the message or the signal before it."""
    if strike.case.command != "notebook":  # which goes on
        _freeze(strike.rig)

    def send():
        for name in names:
            time.sleep(strike.rng.uniform(0, 0.004))
            strike.job.send(name)
        if strike.case.command != "notebook":
            strike.signalled_s = time.perf_counter()

    strike.meanwhile(send)


def interrupt_and_terminate(strike):
    """SIGTERM comes when the notebook has caught the Ctrl-C, and has switched RF on again in its `except` clause."""

    def terminate(*_):
        if strike.rig.times_switched_on(strike.struck_s) and terminate in strike.listeners:
            strike.listeners.remove(terminate)
            strike.job.send("SIGTERM")
            strike.signalled_s = time.perf_counter()

    strike.job.send("SIGINT")
    strike.listeners.append(terminate)


def fill_disk(strike):
    strike.job.fill_disk(len(strike.before) + int(strike.rng.integers(200)))


def close_pipe(strike):
    strike.job.close_stdout()


def suspend(strike):
    """Ctrl-Z, and then `fg`."""

    def look_and_continue():
        if strike.job.wait_until_suspended():
            left_on = {role for role in strike.rig.scene.radiating() if not strike.rig.was_never_used(role)}
            strike.expect(not left_on, f"it was suspended with {left_on} on")
        strike.job.send("SIGCONT")

    strike.job.send("SIGTSTP")
    strike.meanwhile(look_and_continue)


def pause(strike):
    """The process gets no time for a while, as when a laptop naps. An SDR's tone lapses."""
    strike.job.send("SIGSTOP")
    if strike.case.bench.instruments.get("source", {}).get("kind") == "sdr-source":
        _run_dry(strike)
    strike.meanwhile(lambda: time.sleep(strike.rng.uniform(0.2, 0.8)) or strike.job.send("SIGCONT"))


def _run_dry(strike):
    """The radio is silent until it is fed again, and answers that with SoapySDR's UNDERFLOW."""
    scene, radio = strike.rig.scene, strike.rig.servers["source"]
    if "source" not in scene.radiating():
        return
    _, amplitude, frequency_hz = scene._tones["source"][-1]
    scene.emit("source", None, frequency_hz)

    def report(reply):
        del radio.outgoing
        number, error, _ = json.loads(reply)
        return json.dumps([number, error, _UNDERFLOW]).encode() + b"\n"

    def feed(role, message):
        if role == "source" and b"activateStream" in message:
            strike.listeners.remove(feed)
        elif role == "source" and b"writeStream" in message:
            strike.listeners.remove(feed)
            scene.emit("source", 20 * math.log10(amplitude), frequency_hz)
            radio.outgoing = report

    strike.listeners.append(feed)


def make_safe(strike):
    """`irsctl safe` from a second terminal. The arm is slow, so that it is often caught moving."""

    def run():
        safe = Job("safe", _patient_copy(strike.rig))
        safe.wait()
        strike.made_safe_s, rig = time.perf_counter(), strike.rig
        left = {role for role in rig.unsafe() if not rig.was_never_used(role)}
        strike.expect(safe.code == 0 and not left, f"irsctl safe, beside the job, left {left} unsafe: {safe.output}")

    slow_arm(strike)
    strike.meanwhile(run)


def second_job(strike):
    """Another lab file names the same instruments as `TCPIP0::`. The first job stands still, so that it cannot end."""

    def run():
        lab_path = _patient_copy(strike.rig)
        lab_path.write_text(lab_path.read_text().replace("TCPIP::", "TCPIP0::"))
        second = Job("measure", lab_path, "--meter", "meter")
        second.wait()
        strike.job.send("SIGCONT")
        strike.expect("in use" in second.output, f"a second job was let at the meter: {second.output}")

    strike.job.send("SIGSTOP")
    strike.meanwhile(run)


def _patient_copy(rig):
    path = rig.lab_path.with_name("second.toml")
    path.write_text(rig.patient_lab())
    return path
