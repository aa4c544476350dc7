"""One seeded trial: start a job, strike, judge what it left, then run `irsctl safe` and resume."""

import contextlib
import functools
import tempfile
import threading
import time
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from tests.support.faults.benches import TIMEOUT_S
from tests.support.faults.cases import CASES, Case
from tests.support.faults.faults import FAULTS
from tests.support.faults.judge import Judge
from tests.support.faults.processes import Job
from tests.support.faults.strikes import Strike

_MAX_STALL_S = TIMEOUT_S / 3
_MAX_ATTEMPTS = 4
_TICK_S = 0.04


@dataclass
class Trial:
    seed: int
    command: str
    bench: str
    fault: str
    struck: bool = False
    status: str = ""
    retries: int = 0
    readings: int = 0
    violations: list = field(default_factory=list)
    too_slow: list = field(default_factory=list)
    """Those of the violations that a computer which stalls can cause by itself, since its devices miss timeouts."""
    stall_s: float = 0.0
    """The longest time for which the simulated devices were kept from running."""
    void_attempts: list = field(default_factory=list)
    """For each earlier attempt that a stall spoilt, what came of it."""
    cpu_s: float = 0.0

    @property
    def case(self):
        return Case(self.command, self.bench)

    @property
    def struck_by(self):
        return FAULTS[self.fault]

    def expect(self, condition, violation, needs_time=False):
        if not condition:
            self.violations.append(violation)
            if needs_time:
                self.too_slow.append(violation)


@functools.cache
def _cases_of(fault):
    return [case for case in CASES if FAULTS[fault].applies(case)]


def draw_trial(seed, command=None, bench=None, fault=None):
    """What is not given is drawn: first the fault, then a command that it can strike, and then a bench."""
    rng = np.random.default_rng(seed)
    choices = [(name, case.command, case.bench_name) for name in FAULTS for case in _cases_of(name)]
    for place, given in enumerate((fault, command, bench)):
        choices = [choice for choice in choices if given in (None, choice[place])]
    if not choices:
        raise ValueError("no trial has that fault, command and bench")
    for place in range(3):
        drawn = rng.choice(sorted({choice[place] for choice in choices}))
        choices = [choice for choice in choices if choice[place] == drawn]
    ((fault, command, bench),) = choices
    return Trial(seed, command, bench, fault)


def run_trial(drawn, rehearsals):
    """The judged trial. `rehearsals` is a folder that trials share.

    An attempt is void if the computer stalled and the only thing wrong was a matter of time. A wrong reading, or a
    device left on and not named, is never excused.
    """
    void_attempts, started_s = [], time.process_time() + Job.total_cpu_s
    while True:
        trial = replace(drawn, violations=[], too_slow=[], void_attempts=void_attempts)
        with tempfile.TemporaryDirectory() as folder:
            _attempt(trial, Path(folder), rehearsals)
        trial.cpu_s = round(time.process_time() + Job.total_cpu_s - started_s, 3)
        is_void = trial.violations and trial.violations == trial.too_slow and trial.stall_s > _MAX_STALL_S
        if not is_void or len(void_attempts) + 1 == _MAX_ATTEMPTS:
            return trial
        void_attempts.append(f"after a stall of {trial.stall_s} s, {trial.violations[0]}")


def _attempt(trial, folder, rehearsals):
    case, fault = trial.case, trial.struck_by
    messages = case.rehearse(folder, rehearsals)
    with case.running(folder, fault.role if fault.name.endswith("class hangs") else None) as rig:
        judge = Judge(trial, rig, folder / "run")
        strike = Strike(trial, rig, messages, np.random.default_rng([trial.seed, 1]), judge.stored)
        with _timing_stalls(trial):
            strike.run(case.arguments(rig, judge.run, is_endless=fault.name == "closed pipe of a watch"))
        trial.struck = strike.struck_s is not None
        judge.judge(strike)


@contextlib.contextmanager
def _timing_stalls(trial):
    """A thread beside those of the simulated devices notes how late it wakes."""
    done = threading.Event()

    def tick():
        while not done.is_set():
            due_s = time.perf_counter() + _TICK_S
            done.wait(_TICK_S)
            trial.stall_s = max(trial.stall_s, round(time.perf_counter() - due_s, 3))

    thread = threading.Thread(target=tick)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
