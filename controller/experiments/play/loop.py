"""The loop of `play`: stretches of blocks, with probes between them if links are tracked."""

import math
import time
from typing import TYPE_CHECKING

from controller.experiments.play.assumptions import assumptions
from controller.experiments.play.options import PlayOptions
from controller.experiments.play.plan_file import keep_old_plan
from controller.experiments.play.players import block_of, player_for
from controller.experiments.play.recorder import PlayRecorder
from controller.experiments.play.station import StationSource, planned_dbm
from controller.model.errors import InputError
from controller.model.plan import Plan
from controller.runs.recorder import Recorder
from controller.runs.records import Noted
from controller.runs.summary import PlayResult
from drivers.errors import DeviceError, SettingsError

if TYPE_CHECKING:
    from controller.experiments.play.tracking import Tracking


class PlayLoop:
    """Plays one sitting. Whatever cannot be played is refused as this is made, with RF still off."""

    def __init__(self, recorder: Recorder, options: PlayOptions, play_recorder: PlayRecorder) -> None:
        self._recorder, self._options, self._play_recorder = recorder, options, play_recorder
        bench, summary = recorder.bench, recorder.summary
        summary.pending_links.clear()
        block = block_of(bench, options.plan)
        result = self._result = summary.play or PlayResult(block_s=0, planned_dbm=planned_dbm(options.plan))
        result.block_s, result.probe_share = round(block.duration_s, 9), options.probe_share
        station = self._station = StationSource(bench, options.plan, options.level_dbm)
        recorder.go_to("play", station.setpoint(station.link))
        station.note_level(result)
        self._tracking: Tracking | None = None
        if options.probe_share is not None:
            from controller.experiments.play import tracking  # it loads the planner and the estimators

            links = tracking.links_to_track(recorder, station, options.links)
            self._tracking = tracking.Tracking(recorder, station, result, links, options.plan)
        self._player = player_for(bench, block, result, tracks=self._tracking is not None)
        self._note_assumptions(options.plan)
        play_recorder.open(recorder, result)
        station.warn_of_shortfall(result, options.plan)
        self._zero_s = time.perf_counter() - result.seconds

    def run(self) -> None:
        """Play until the blocks or the time are used up, probing between stretches if links are tracked."""
        tracking, result = self._tracking, self._result
        try:
            while (left := self._options.blocks_left(self._result)) > 0:
                last_block = result.blocks + left
                self._play(min(left, tracking.idle_blocks()) if tracking else left)
                if result.blocks >= last_block:  # by the board's clock, which may be a little fast
                    break
                if tracking and tracking.is_due():
                    self._probe(tracking)
            self._confirm()
        except DeviceError:
            self._player.checks.note_fault()
            raise
        finally:
            self._player.note_cut()
            self._note_time()
        self._report()
        self._play_recorder.tell_progress()

    def _play(self, count: float) -> None:
        player, station = self._player, self._station
        if not station.feeds(self._recorder.bench.setpoint.link):
            self._confirm()
            self._recorder.go_to("play", station.setpoint(station.link))
        paused_s = player.ended_s
        for _ in player.play(None if math.isinf(count) else int(count)):
            if self._tracking:
                self._tracking.end_pause(player.started_s - paused_s)
            self._attend()
            if self._options.stop.is_set() or not station.feeds(self._recorder.bench.setpoint.link):
                player.finish()

    def _probe(self, tracking: "Tracking") -> None:
        if self._options.blocks_left(self._result) > 0:
            self._confirm()  # a probe of another link would tune the source anew, and hide its fault
            for _ in tracking.probe():
                self._attend()
                if self._options.blocks_left(self._result) <= 0:
                    return
            self._attend()

    def _attend(self) -> None:
        """Do what is due besides playing: look for a new plan, and keep the log."""
        file, tracking = self._options.file, self._tracking
        if file and (plan := file.replacement()) and self._offer(plan):
            self._recorder.emit(Noted(f"{file.path} has changed, and the new plan takes over."))
            if tracking:
                tracking.start_from(plan)
            self._note_assumptions(plan)
        if tracking and (plan := tracking.new_plan()):
            self._offer(plan)
        self._note_time()
        if tracking:
            tracking.warn_of_neglect()
        self._report()

    def _confirm(self) -> None:
        if self._player.checks.has_blocks_to_confirm:
            self._recorder.bench.retrying(self._player.checks.confirm)

    def _note_time(self) -> None:
        self._result.seconds = time.perf_counter() - self._zero_s
        if self._tracking:
            self._tracking.note_links()

    def _note_assumptions(self, plan: Plan) -> None:
        recorder, tracked = self._recorder, self._tracking.links if self._tracking else []
        is_simulated = recorder.summary.simulated
        self._result.assumptions = assumptions(plan, recorder.bench, self._station.link, tracked, is_simulated)

    def _report(self) -> None:
        self._play_recorder.report(self._player.block.plan, self._tracking.channels if self._tracking else None)

    def _offer(self, plan: Plan) -> bool:
        """Have a plan take over, if the board can play it."""
        try:
            self._player.waiting = block_of(self._recorder.bench, plan)
        except (InputError, SettingsError) as error:
            keep_old_plan(error)
            return False
        self._station.aim(plan)
        return True
