"""The faults: what each does, which cases it can strike, and what may become of the job."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from tests.support.faults import strikes
from tests.support.faults.cases import LONG_PLAY
from tests.support.faults.jobs import SCRIPTS

PASSING, CHANGED, LOST, STOPPED, DISTURBED = KINDS = (
    "A device falters",
    "A device is changed or moved",
    "A device is lost",
    "The job is stopped",
    "The job is disturbed",
)
"""A job must outlive a device that falters. After a change it may fail, and after a disturbance end or go on."""


@dataclass(frozen=True)
class Fault:
    name: str
    kind: str
    act: Callable
    """It is given the `Strike`."""
    role: str | None = None
    """The device that it strikes; None for the process."""
    at: str | None = None
    """The device at one of whose messages it strikes; None for any."""
    phase: str = "any"
    needs: Callable = lambda case: True

    def applies(self, case):
        """Whether the job has the device, and could know of the fault."""
        if case.command in _ONLY and self.name not in _ONLY[case.command]:
            return False
        return {self.role, self.at} - {None} <= case.roles and self.needs(case)

    @property
    def kills(self):
        return self.name.startswith("SIGKILL")


_ONLY = {
    LONG_PLAY: ("source turned above its cap", "irsctl safe", "SIGQUIT"),
    "two threads": ("meter slowed", "positioner slowed", "positioner turned", "source reset", "irsctl safe"),
}
"""The few faults of the jobs that are there for one question."""
_SCPI_SETTINGS = {
    "source turned down": {"generator": [{"level": -40}, {"offset": 6}, {"level mode": "LIST"}]},
    "source turned above its cap": {"generator": [{"level": 10}]},
    "source retuned": {"generator": [{"frequency": 1.3e9}, {"frequency offset": 1e8}, {"mode": "LIST"}]},
    "source switched off": {"generator": [{"output": False}]},
    "source modulated": {"generator": [{"modulation": True}]},
    "meter retuned": {"analyser": [{"centre": 1.3e9}], "vna": [{"frequency": 1.3e9}]},
    "meter put in another mode": {
        "analyser": [{"span": 1e8}, {"detector": "POS"}, {"trace mode": "MAXH"}],
        "vna": [{"type": "LIN"}, {"type": "POW"}],
    },
    "meter put in another unit": {
        "analyser": [{"unit": "W"}, {"level offset": 10}],
        "power-sensor": [{"unit": "W"}, {"unit": "DBM"}, {"offset on": True}],
    },
    "dc put in another mode": {
        "dc-meter": [{"function": "RES"}, {"null": True}],
        "source-meter": [{"function": "'VOLT'"}, {"level": 1.2}, {"output": False}, {"unit": "WATT"}],
    },
}
"""What a hand on the front panel changes: one of these settings, by the instrument's kind."""
_OTHER_SIGNALS = ("SIGUSR1", "SIGUSR2", "SIGALRM", "SIGXCPU", "SIGVTALRM")


def _hears_of_resets(case):
    return not (case.bench.is_own_board or case.bench.has_gateway)  # they have no banner


def _wire_faults(role):
    for name in ("mute", "late", "rubbish", "unplug" if role == "board" else "hang-up", "reset"):
        is_stall = (role, name) == ("positioner", "reset")
        needs = _hears_of_resets if (role, name) == ("board", "reset") else Fault.needs
        act = partial(strikes.falter, name)
        yield Fault(f"{role} {name}", CHANGED if is_stall else PASSING, act, role, role, needs=needs)
    yield Fault(f"{role} slowed", PASSING, strikes.slow_arm if role == "positioner" else strikes.slow, role, role)
    yield Fault(f"{role} mute for good", LOST, partial(strikes.lose, "mute"), role, role)


def _front_panel(name, settings):
    role = name.split()[0]

    def act(strike):
        strikes.change_setting(settings[strike.case.bench.scpi_kind(role)], strike)

    return Fault(name, CHANGED, act, role, phase="RF on", needs=lambda case: case.bench.scpi_kind(role) in settings)


def _labs_own_setting(name, kind, setting, phase):
    """The fault of a setting that irsctl leaves to the lab. A notebook that goes on after the error has accepted it."""
    role = name.split()[0]

    def needs(case):
        return case.bench.scpi_kind(role) == kind and case.command != "notebook"

    return Fault(name, CHANGED, partial(strikes.change_setting, [setting]), role, role, phase, needs)


def _signal(name, *signals, **keys):
    return Fault(name, STOPPED, partial(strikes.send_signals, signals), **keys)


def _has_line_driver(case):
    return case.bench.board["driver"] == "line" and not case.bench.is_own_board


def _has_gateway(case):
    return case.bench.has_gateway


def _has_sdr_source(case):
    return case.bench.instruments.get("source", {}).get("kind") == "sdr-source"


def _tracks_uplink(case):
    return case.command == "play --track" and "uplink" in case.bench.instruments


_ALL = (
    *(fault for role in ("board", "source", "meter", "dc", "switch", "positioner") for fault in _wire_faults(role)),
    Fault("board reset while the meter reads", PASSING, strikes.power_cycle, "board", "meter", needs=_hears_of_resets),
    Fault("source reset while the meter reads", PASSING, strikes.power_cycle, "source", "meter"),
    Fault("dc reset while the meter reads", PASSING, strikes.power_cycle, "dc", "meter"),
    Fault("board replies twice", PASSING, strikes.reply_twice, "board", "board", needs=_has_line_driver),
    Fault("board replies twice behind a gateway", PASSING, strikes.reply_twice, "board", "board", "RF on",
          needs=_has_gateway),
    Fault("board late behind a gateway", PASSING, partial(strikes.falter, "late"), "board", "board", "RF on",
          needs=_has_gateway),
    Fault("source runs dry while the meter reads", PASSING, strikes.pause, "source", "meter", "reading",
          needs=_has_sdr_source),
    Fault("process paused", PASSING, strikes.pause),
    Fault("second job, by another spelling", PASSING, strikes.second_job, at="meter", phase="RF on",
          needs=lambda case: case.bench.scpi_kind("source") and case.bench.scpi_kind("meter")),
    *(_front_panel(name, settings) for name, settings in _SCPI_SETTINGS.items()),
    _labs_own_setting("meter given a correction", "vna", {"correction": True}, "RF on"),
    _labs_own_setting("dc switched to its rear jacks", "dc-meter", {"terminals": "REAR"}, "reading"),
    Fault("switch thrown", CHANGED, strikes.throw_switch, "switch"),
    Fault("positioner turned", CHANGED, strikes.turn_arm, "positioner"),
    Fault("positioner jams", LOST, strikes.jam_arm, "positioner", "positioner", "move"),
    Fault("positioner runs away", LOST, strikes.run_away, "positioner", "positioner", "move"),
    Fault("board unplug for good", LOST, partial(strikes.lose, "unplug"), "board", "board"),
    Fault("source unplug for good", LOST, partial(strikes.lose, "unplug"), "source", "source"),
    Fault("source lost, and still at the resume", LOST, partial(strikes.lose, "unplug"), "source", "source", "RF on",
          needs=lambda case: case.has_run_folder),
    Fault("board class hangs", LOST, partial(strikes.lose, "mute"), "board", "board",
          needs=lambda case: case.bench.is_own_board),
    Fault("positioner class hangs", LOST, partial(strikes.lose, "mute"), "positioner", "positioner",
          needs=lambda case: case.bench.has_turntable),
    _signal("Ctrl-C", "SIGINT"),
    _signal("Ctrl-C twice", "SIGINT", "SIGINT"),
    _signal("SIGTERM", "SIGTERM"),
    _signal("closed terminal", "SIGHUP"),
    _signal("SIGQUIT", "SIGQUIT"),
    Fault("another signal", STOPPED, lambda strike: strikes.send_signals([strike.rng.choice(_OTHER_SIGNALS)], strike)),
    Fault("Ctrl-C, then SIGTERM", STOPPED, strikes.interrupt_and_terminate, phase="RF on",
          needs=lambda case: case.command == "notebook"),
    _signal("SIGKILL", "SIGKILL"),
    _signal("SIGKILL, then a mute source", "SIGKILL", role="source", phase="RF on"),
    _signal("SIGKILL, then a resume with no safe", "SIGKILL", phase="RF on", needs=lambda case: case.has_run_folder),
    _signal("SIGKILL in a probe, then a resume with no --track", "SIGKILL", phase="uplink on", needs=_tracks_uplink),
    Fault("irsctl safe", STOPPED, strikes.make_safe),
    Fault("Ctrl-Z", DISTURBED, strikes.suspend),
    Fault("closed pipe", DISTURBED, strikes.close_pipe, needs=lambda case: case.command not in SCRIPTS),
    Fault("closed pipe of a watch", DISTURBED, strikes.close_pipe, needs=lambda case: "--watch" in case.command),
    Fault("full disk", DISTURBED, strikes.fill_disk, needs=lambda case: case.has_run_folder),
)  # fmt: skip
FAULTS = {fault.name: fault for fault in _ALL}
