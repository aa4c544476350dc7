"""`--track`: probe links between blocks, and plan again while the board plays."""

import math
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import replace

import numpy as np
import scipy.optimize  # noqa: F401  A fit would load it on first use, while the sensors wait.

from controller.bench.bench import Bench
from controller.bench.readings import rectifier_limits_dbm
from controller.bench.routes import Route, find_routes, moved_by_hand
from controller.estimation.tracking.meter_range import MeterRange
from controller.estimation.tracking.network import link_trackers, tracked_channels
from controller.estimation.tracking.schedule import Probes, ProbeSchedule
from controller.experiments.play.plan_file import keep_old_plan
from controller.experiments.play.station import StationSource
from controller.model.channels import Channels
from controller.model.errors import InputError
from controller.model.link_id import parse_link
from controller.model.plan import Plan
from controller.model.problem import Problem
from controller.model.units import from_db
from controller.optimiser.planner import solve
from controller.runs.recorder import Recorder
from controller.runs.sounded import gain_limits
from controller.runs.summary import PlayResult, TrackedLink
from drivers.warning_log import WarningLog

_DRIFT_PER_S = 6.0
"""How fast a tracked link may change within a capture, as a fraction of its amplitude."""
_MAX_GAP_S = 20.0
_MAX_GAP_BLOCKS = 5
"""A link that has had no probe for longer than both of these gets a warning."""
_log = WarningLog(__name__)


class Tracking:
    """Follows `links`, starting from what a plan was made for. Times are those of `time.perf_counter`."""

    def __init__(
        self, recorder: Recorder, station: StationSource, result: PlayResult, links: Sequence[str], plan: Plan
    ):
        self._recorder, self._station, self._result, self.links = recorder, station, result, links
        recorder.bench.drift_per_s = _DRIFT_PER_S
        for link in links:
            result.tracked.setdefault(link, TrackedLink())
        self._charged_s: float | None = None
        """How much of the present pause has been counted. None: there was no probe in it."""
        self._probed_s = dict.fromkeys(links, time.perf_counter())
        self._neglected: set[str] = set()
        self.start_from(plan)
        self.note_links()

    def start_from(self, plan: Plan) -> None:
        """Begin anew from a plan's channels, and forget what has been learnt."""
        assert self._result.probe_share is not None
        self._first = plan
        self._trackers = link_trackers(plan.problem, self.links)
        bench = self._recorder.bench
        for link, tracker in self._trackers.items():
            if bench.routes[link].meter is None:
                tracker.meter_range = _rectifier_range(bench, link, self._result.level_dbm)
        self.channels: Channels | None = None
        """The links as they were last planned for, or found to allow no plan. None: as in the first plan."""
        self._schedule = ProbeSchedule(self._trackers, self._result.probe_share, self._result.block_s)
        self._began_s = time.perf_counter()
        self._planned_revision, self._has_failed_to_plan = 0, False
        self._planning: Future[Plan] | None = None
        self._planning_channels = plan.problem.channels

    def idle_blocks(self) -> int:
        """How many blocks to play before the next probe."""
        return max(1, math.ceil(self._schedule.idle_s(time.perf_counter() - self._began_s) / self._result.block_s))

    def is_due(self) -> bool:
        """Whether there are probes to read now."""
        return self._schedule.due(time.perf_counter() - self._began_s) is not None

    def note_links(self) -> None:
        """Bring each link's state, and its time since its last probe, up to date in the result."""
        for link, tracker in self._trackers.items():
            noted, gap_s = self._result.tracked[link], time.perf_counter() - self._probed_s[link]
            noted.state, noted.since_probe_s = tracker.state, gap_s
            noted.longest_gap_s = max(noted.longest_gap_s or 0.0, gap_s)

    def warn_of_neglect(self) -> None:
        """Warn, once for each link, if it has gone so long without a probe that it may only look healthy."""
        allowed_s = max(_MAX_GAP_S, _MAX_GAP_BLOCKS * self._result.block_s)
        for link in self.links:
            if link not in self._neglected and (self._result.tracked[link].longest_gap_s or 0.0) > allowed_s:
                self._neglected.add(link)
                _log.warning(
                    "%s went over %g s without a probe, so what is predicted for it may be out of date. The readings "
                    "are slow, or this computer is busy; track fewer links, with --link.",
                    link,
                    allowed_s,
                    links=[link],
                )

    def probe(self) -> Iterator[None]:
        """Read all probes that are due, and yield after each batch. The board must have stopped."""
        schedule = self._schedule
        while probes := schedule.due(time.perf_counter() - self._began_s):
            began_s, spent_s, gains = time.perf_counter(), 0.0, list[float]()
            for batch in self._read(probes):
                gains += batch
                batch_s = time.perf_counter() - began_s - spent_s  # counted now, since the play may end at the yield
                spent_s += batch_s
                self._count_time(batch_s)
                yield
                if schedule is not self._schedule:  # the user has given a new plan
                    return
            revision = self._trackers[probes.link].revision
            self._update(probes, gains, spent_s)
            if self._trackers[probes.link].revision != revision:
                self._measure_harvest_gain(probes.link)

    def end_pause(self, pause_s: float) -> None:
        """Count the rest of the time between two stretches: for stopping, fitting, switching back and starting."""
        if self._charged_s is not None:
            rest_s = max(pause_s - self._charged_s, 0.0)
            self._schedule.charge(rest_s)
            self._result.probe_s += rest_s
        self._charged_s = None

    def new_plan(self) -> Plan | None:
        """A plan for the links as they are now known, if one has become ready. This never waits."""
        plan = None
        if self._planning is not None and self._planning.done():
            try:
                plan = self._planning.result()
            except (ValueError, ArithmeticError) as error:  # such as a minimum rate that is now out of reach
                if not self._has_failed_to_plan:  # once, since its figures differ each time
                    keep_old_plan(error)
                self._has_failed_to_plan = True
            self._planning, self.channels = None, self._planning_channels
        revision = sum(tracker.revision for tracker in self._trackers.values())
        if self._planning is None and revision != self._planned_revision:
            problem = self._first.problem
            self._planning_channels = tracked_channels(problem, self._trackers)
            problem = replace(problem, channels=self._planning_channels)
            self._planning, self._planned_revision = _solve_aside(problem, self._first.method), revision
        return plan

    def _read(self, probes: Probes) -> Iterator[list[float]]:
        recorder, bench = self._recorder, self._recorder.bench
        if bench.setpoint != (setpoint := self._station.setpoint(probes.link)):
            recorder.go_to("play", setpoint)
        tracker = self._trackers[probes.link]
        if bench.route.meter is None:
            tracker.meter_range = _rectifier_range(bench, probes.link, bench.source_dbm)
        for readings in bench.batches(probes.codes):
            recorder.store(readings, [probes.purpose] * len(readings))
            self._count_probes(probes.link, len(readings))
            tracker.calibrated = readings.calibrated and not self._first.problem.channels.origin.uncalibrated
            yield from_db(readings.gain_db).tolist()

    def _count_probes(self, link: str, count: int) -> None:
        self.note_links()  # so that the gap which ends here is counted in full
        self._result.tracked[link].probes += count
        self._probed_s[link] = time.perf_counter()

    def _measure_harvest_gain(self, link: str) -> None:
        """Read a changed link's gain in the harvest slot again, if the plan rests on a measurement of it."""
        problem, recorder = self._first.problem, self._recorder
        has_harvest_slot = any(slot.kind == "harvest" for slot in self._first.slots)
        if not has_harvest_slot or problem.channels.harvest_gain is None or parse_link(link).kind != "wet":
            return
        began_s, codes = time.perf_counter(), problem.surface.harvest_codes
        readings = recorder.bench.hold(codes)
        recorder.store(readings, ["harvest"])
        self._count_probes(link, 1)
        self._trackers[link].take_harvest_gain(float(from_db(readings.gain_db[0])))
        spent_s = time.perf_counter() - began_s
        self._schedule.charge(spent_s)
        self._count_time(spent_s)

    def _count_time(self, spent_s: float) -> None:
        self._charged_s = (self._charged_s or 0.0) + spent_s
        self._result.probe_s += spent_s

    def _update(self, probes: Probes, gains: list[float], spent_s: float) -> None:
        tracker, counts = self._trackers[probes.link], self._result.tracked[probes.link]
        searches, failures, state = tracker.searches, tracker.failed_searches, tracker.state
        self._schedule.update(np.nan_to_num(gains), spent_s)
        counts.searches += tracker.searches - searches
        counts.failed_searches += tracker.failed_searches - failures
        if tracker.state == state:
            return
        if tracker.state == "too weak":
            _log.warning(
                "%s cannot be followed while every pattern leaves its rectifier under the threshold; raise the "
                "station's level, or give the link an RF meter",
                probes.link,
            )
        elif tracker.state == "unexplained":
            _log.warning(
                "%s had changed, and no fit explains its readings: it may be blocked, too near the meter's noise, or "
                "changing faster than this bench can measure",
                probes.link,
            )


def _rectifier_range(bench: Bench, link: str, source_dbm: float | None) -> MeterRange:
    """The gains that a link's rectifier tells apart while its source is at this level."""
    limits = gain_limits(rectifier_limits_dbm(bench.lab.harvester), source_dbm, bench.routes[link].loss_db)
    return MeterRange.of_gains(*limits) if limits else MeterRange()


def links_to_track(recorder: Recorder, station: StationSource, chosen: Sequence[str] | None) -> list[str]:
    """The links to track, which need nobody to carry an antenna. `chosen` ones are taken to be set up."""
    lab, routes = recorder.job.lab, _routes_in_the_lab(recorder)
    by_hand = moved_by_hand(routes)
    obstacles: dict[str, str] = {}
    placed: dict[tuple[str | None, str | None], str] = {}
    for link in chosen or routes:
        route = routes[link]
        if route.meter is None and lab.harvester is None:
            obstacles[link] = "it has only a DC meter, and [network] has no harvester curve"
        elif link not in by_hand:
            continue
        elif not station.feeds(link) and (not chosen or route.source == routes[station.link].source):
            obstacles[link] = "a source would have to be carried to another antenna"
        elif placed.setdefault(route.ends, link) != link:
            obstacles[link] = (
                f"it shares source and meter with {placed[route.ends]}; give it a meter or switch commands"
            )
    links = [link for link in chosen or routes if link not in obstacles]
    if obstacles and (chosen or not links):
        link, obstacle = next(iter(obstacles.items()))
        raise InputError(f"--track cannot follow {link}: {obstacle}")
    if obstacles:
        text = f"only {', '.join(links)} can be tracked with nobody's help, and not {', '.join(obstacles)}"
        if placed:
            text += f". The antennas are taken to stand at {', '.join(placed.values())}; if not, say where with --link"
        _log.warning("%s", text)
    return links


def _routes_in_the_lab(recorder: Recorder) -> Mapping[str, Route]:
    """The routes of the lab's own instruments, without the switch that a dry run adds in place of a person."""
    bench, instruments = recorder.bench, recorder.job.lab.settings.instruments
    if not instruments:
        return bench.routes
    kinds = {name: kind for name, kind in bench.devices.kinds.items() if name in instruments}
    return find_routes(recorder.job.lab, kinds, bench.links)


def _solve_aside(problem: Problem, method: str) -> Future[Plan]:
    """Plan in a thread that nothing waits for, since a large problem can take longer than Ctrl-C may."""
    future: Future[Plan] = Future()

    def work() -> None:
        try:
            future.set_result(solve(problem, method))
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=work, name="planner", daemon=True).start()
    return future
