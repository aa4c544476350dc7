"""`--track`: probe links between blocks, and plan again while the board plays."""

import logging
import math
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import replace

import numpy as np
import scipy.optimize  # noqa: F401  A fit would load it on first use, while the sensors wait.

from controller.bench.routes import Route, find_routes, moved_by_hand
from controller.estimation.tracking.network import link_trackers, tracked_channels
from controller.estimation.tracking.schedule import Probes, ProbeSchedule
from controller.experiments.play.plan_file import keep_old_plan
from controller.experiments.play.station import StationSource
from controller.model.errors import InputError
from controller.model.plan import Plan
from controller.model.problem import Problem
from controller.model.units import from_db
from controller.optimiser.planner import solve
from controller.runs.recorder import Recorder
from controller.runs.summary import PlayResult, TrackedLink

_DRIFT_PER_S = 6.0
"""Links that are tracked are expected to change, even within a capture."""
_log = logging.getLogger(__name__)


class Tracking:
    """Follows `links`, starting from what a plan was made for. Times are those of `time.perf_counter`."""

    def __init__(
        self, recorder: Recorder, station: StationSource, result: PlayResult, links: Sequence[str], plan: Plan
    ):
        self._recorder, self._station, self._result, self._links = recorder, station, result, links
        recorder.bench.drift_per_s = _DRIFT_PER_S
        for link in links:
            result.tracked.setdefault(link, TrackedLink())
        self._charged_s: float | None = None
        """How much of the present pause has been counted. None: there was no probe in it."""
        self.start_from(plan)

    def start_from(self, plan: Plan) -> None:
        """Forget what has been learnt."""
        assert self._result.probe_share is not None
        self._first = plan
        self._trackers = link_trackers(plan.problem, self._links)
        self._schedule = ProbeSchedule(self._trackers, self._result.probe_share, self._result.block_s)
        self._began_s = time.perf_counter()
        self._planned_revision, self._has_failed_to_plan = 0, False
        self._planning: Future[Plan] | None = None

    def idle_blocks(self) -> int:
        """How many blocks to play before the next probe."""
        return max(1, math.ceil(self._schedule.idle_s(time.perf_counter() - self._began_s) / self._result.block_s))

    def probe(self) -> Iterator[None]:
        """With the board stopped: read all that is due, and yield after each batch."""
        schedule = self._schedule
        while probes := schedule.due(time.perf_counter() - self._began_s):
            began_s, spent_s, gains = time.perf_counter(), 0.0, list[float]()
            for batch in self._read(probes):
                gains += batch
                batch_s = time.perf_counter() - began_s - spent_s  # counted now, since the play may end at the yield
                spent_s += batch_s
                self._charged_s = (self._charged_s or 0.0) + batch_s
                self._result.probe_s += batch_s
                yield
                if schedule is not self._schedule:  # the user has given a new plan
                    return
            self._update(probes, gains, spent_s)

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
            self._planning = None
        revision = sum(tracker.revision for tracker in self._trackers.values())
        if self._planning is None and revision != self._planned_revision:
            problem = self._first.problem
            problem = replace(problem, channels=tracked_channels(problem, self._trackers))
            self._planning, self._planned_revision = _solve_aside(problem, self._first.method), revision
        return plan

    def _read(self, probes: Probes) -> Iterator[list[float]]:
        recorder, bench = self._recorder, self._recorder.bench
        if bench.setpoint != (setpoint := self._station.setpoint(probes.link)):
            recorder.go_to("play", setpoint)
        done = 0
        for readings in bench.batches(probes.codes):
            recorder.store(readings, [probes.purpose] * len(readings), probes.codes[done : done + len(readings)])
            done += len(readings)
            self._result.tracked[probes.link].probes += len(readings)
            calibrated = readings.calibrated and not self._first.problem.channels.origin.uncalibrated
            self._trackers[probes.link].calibrated = calibrated
            yield from_db(readings.gain_db).tolist()

    def _update(self, probes: Probes, gains: list[float], spent_s: float) -> None:
        tracker, counts = self._trackers[probes.link], self._result.tracked[probes.link]
        searches, failures = tracker.searches, tracker.failed_searches
        self._schedule.update(np.nan_to_num(gains), spent_s)
        counts.searches += tracker.searches - searches
        if tracker.failed_searches > failures:
            counts.failed_searches += 1
            _log.warning(
                "%s had changed, and no fit explains its readings: it may be blocked, too near the meter's noise, or "
                "changing faster than this bench can measure",
                probes.link,
            )


def links_to_track(recorder: Recorder, station: StationSource, chosen: Sequence[str] | None) -> list[str]:
    """Those of the bench's links that need nobody to carry an antenna. `chosen` ones are taken to be set up."""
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
    """A dry run has a switch in place of the person who carries the antenna, and the lab itself will have neither."""
    bench, instruments = recorder.bench, recorder.job.lab.settings.instruments
    if not instruments:
        return bench.routes
    kinds = {name: kind for name, kind in bench.devices.kinds.items() if name in instruments}
    return find_routes(recorder.job.lab, kinds, bench.links)


def _solve_aside(problem: Problem, method: str) -> Future[Plan]:
    """In a thread that nothing waits for, since a large problem can take longer than a user waits after Ctrl-C."""
    future: Future[Plan] = Future()

    def work() -> None:
        try:
            future.set_result(solve(problem, method))
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=work, name="planner", daemon=True).start()
    return future
