"""The tracker and the planner against a planted network that changes, in simulated time: a reading takes 1 ms of it."""

from dataclasses import dataclass, field, replace

import numpy as np

import controller
from controller.bench.simulation.fading import Fading
from controller.checking.delivery import deliver, slot_fields, slot_gains
from controller.estimation.tracking.network import link_trackers, tracked_channels
from controller.estimation.tracking.schedule import ProbeSchedule
from controller.model.channels import Channels
from controller.optimiser.planner import solve

READING_S = 1e-3


class MovingNetwork:
    """Rayleigh links of 64 elements. Times are counted in readings, and only the `tracked` links change.

    `direct_db` is the direct path's mean power over that of all the elements under a random pattern.
    """

    def __init__(self, seed, bits=2, direct_db=0.0, sensors=1, tracked=None, half_life=None, moves=(), block=50):
        tables = {"surface": {"rows": 8, "columns": 8, "bits": bits}, "geometry": {"sensors": sensors}}
        network = {"block_s": block * READING_S, "element_circuit_w": 0, "sensor_circuit_w": 0}
        problem = controller.Lab(tables | {"network": network}).problem()
        self.rng, self.block = np.random.default_rng([seed, 0]), block
        self.tracked = tracked or [name for name in problem.channels.links() if name.startswith("wet")]
        powers = np.append(64 * 10 ** (direct_db / 10), np.ones(64)) * 1e-8
        self._fading = {}
        for number, name in enumerate(problem.channels.links()):
            start = self.rng.standard_normal(130).view(complex) * np.sqrt(powers / 2)
            changes = (half_life, moves) if name in self.tracked else (None, ())
            self._fading[name] = Fading(start, powers, *changes, [seed, 1, number])
        self.problem = replace(problem, channels=self.channels(0))

    def channels(self, now):
        links = {name: fading.at(now) for name, fading in self._fading.items()}
        return Channels.from_links({name: (x[0], x[1:]) for name, x in links.items()}, 1e-3)

    def read(self, link, patterns, now, noise_db):
        x = np.array([self._fading[link].at(now + index) for index in range(len(patterns))])
        gains = np.abs(x[:, 0] + np.sum(self.problem.surface.states[patterns] * x[:, 1:], axis=1)) ** 2
        return gains * 10 ** (self.rng.normal(0, noise_db, len(gains)) / 10)


def harvested_j(plan, truth):
    """By all sensors in one block."""
    return float(deliver(plan, slot_gains(plan, slot_fields(plan, truth))).harvested_j.sum())


@dataclass
class History:
    """What was played: for each stretch of blocks, its start, its end, the readings before it, and its plan."""

    network: MovingNetwork
    trackers: dict
    stretches: list = field(default_factory=list)
    readings: int = 0

    def energies(self, samples=100):
        """With tracking and with the first plan, each over that of a planner which knows the truth and never probes."""
        begins, ends = np.array([stretch[:2] for stretch in self.stretches]).T
        tracked = fixed = ideal = 0.0
        for now in (np.arange(samples) + 0.5) * ends[-1] / samples:
            truth = self.network.channels(now)
            tracked += harvested_j(self.stretches[max(np.searchsorted(begins, now) - 1, 0)][3], truth)
            fixed += harvested_j(self.stretches[0][3], truth)
            ideal += harvested_j(solve(replace(self.network.problem, channels=truth)), truth)
        return tracked / ideal * np.sum(ends - begins) / ends[-1], fixed / ideal

    def recovery(self, moved_at, within_db=0.5):
        """The readings and the time from a move until every later plan is this close to the truth's own."""
        truth = self.network.channels(moved_at)
        least_j = harvested_j(solve(replace(self.network.problem, channels=truth)), truth) / 10 ** (within_db / 10)
        before = max(readings for begin, _, readings, _ in self.stretches if begin <= moved_at)
        back = np.inf, np.inf
        for begin, end, readings, plan in reversed(self.stretches):
            if end <= moved_at or harvested_j(plan, truth) < least_j:
                break
            back = readings - before, max(begin - moved_at, 0)
        return back


def follow(network, duration, share=0.1, noise_db=0.2, seed=0):
    """What `irsctl play --track` does, with no bench: probe, and play whole blocks. A new plan is one block late."""
    trackers = link_trackers(network.problem, network.tracked, seed)
    schedule, history = ProbeSchedule(trackers, share, network.block), History(network, trackers)
    plan, planned_at, now = solve(network.problem), 0, 0
    while now < duration:
        end = now + network.block * max(1, int(np.ceil(schedule.idle_s(now) / network.block)))
        if planned_at != (revision := sum(tracker.revision for tracker in trackers.values())):
            history.stretches.append((now, now + network.block, history.readings, plan))
            plan = solve(replace(network.problem, channels=tracked_channels(network.problem, trackers)))
            planned_at, now = revision, now + network.block
        history.stretches.append((now, end, history.readings, plan))
        now = end
        while probes := schedule.due(now):
            schedule.update(network.read(probes.link, probes.codes, now, noise_db), len(probes.codes))
            now += len(probes.codes)
            history.readings += len(probes.codes)
    return history
