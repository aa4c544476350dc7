"""`play --track` at the wire. The plan is made for another channel than the true one, as after a move."""

import itertools
import threading
from dataclasses import replace

import numpy as np
import pytest

import controller
from controller.reports.live.history import History
from controller.reports.live.state import JobState
from controller.reports.live.view import LiveView
from controller.reports.tables import probe_lines
from controller.runs.played import read_log
from controller.runs.prediction import gains_by_slot
from controller.runs.records import Measured
from controller.runs.summary import PlayResult, TrackedLink
from drivers.twins.server import Fault
from tests.support.clock import DrivenClock
from tests.support.emulator import emulated_board
from tests.support.labs import rows
from tests.support.playing import blocks_seen, play_until, playing_lab, rf_windows_s

GENERATOR = {"kind": "generator", "max_level_dbm": 15}
LINE_BOARD = {"driver": "line", "absorb_line": False, "rf_line": False, "guard_s": 0.002}
QUIET_TRACKING = {"track": True, "dry_run": True, "report": False}
BENCHES = {
    "bridge and triggered analyser": {},
    "bridge and SDR": {"instruments": {"generator": GENERATOR, "sdr": {"driver": "soapy"}}},
    "VNA": {"instruments": {"vna": {"kind": "vna", "max_level_dbm": 0}}},
    "host-timed board and power sensor": {
        "board": LINE_BOARD | {"options": {"send": "SET {digits}\n", "expect": "OK\n"}},
        "instruments": {"generator": GENERATOR, "sensor": {"kind": "power-sensor", "measure_s": 0.001}},
    },
}


def moved_lab(**tables):
    """The lab, and a plan from before everything moved."""
    geometry = {"sensors": 1, "rician_db": -20} | tables.pop("geometry", {})
    lab = playing_lab(geometry=geometry, network={"element_circuit_w": 0}, **tables)
    return lab, controller.plan(lab, lab.changed(geometry={"seed": 3}).draw_channels())


def loss_db(lab, plan, link):
    """How far the plan's pattern for a link is below the one that the truth would get."""
    kind, truth = link[:3], lab.draw_channels()
    gains = [
        abs(truth.field(link, lab.surface.reflection(next(slot.codes for slot in each.slots if slot.kind == kind))))
        for each in (controller.plan(lab), plan)
    ]
    return 20 * np.log10(gains[0] / gains[1])


def track(wired, lab, plan, folder, links=("wet/1",), listeners=(), **options):
    """Until the plan that is playing suits the truth on these links."""

    def is_done(_blocks):
        return all(loss_db(lab, controller.load_plan(folder / "plan.json"), link) < 0.5 for link in links)

    assert all(loss_db(lab, plan, link) > 1 for link in links)
    summary = play_until(wired, plan, folder, is_done, track=True, listeners=listeners, **options)
    assert is_done(0)
    return summary


@pytest.fixture(autouse=True)
def save_at_once(monkeypatch):
    monkeypatch.setattr("controller.experiments.play.recorder._SAVE_PERIOD_S", 0.2)


@pytest.mark.parametrize("bench", BENCHES)
def test_it_finds_the_link_again(tmp_path, bench):
    lab, plan = moved_lab(**BENCHES[bench])
    records = []
    summary = track(lab, lab, plan, tmp_path, dry_run=True, listeners=[records.append])
    played = summary.play
    assert list(played.tracked) == ["wet/1"] and "only wet/1 can be tracked" in "".join(summary.warnings)
    assert played.plans > 1 and played.tracked["wet/1"].searches >= 1 and 0 < played.probe_s < played.seconds
    probes = sum(len(record.entries) for record in records if isinstance(record, Measured))
    assert probes == played.tracked["wet/1"].probes == read_log(tmp_path)[-1]["probes"] and not rows(tmp_path)


def test_probes_that_the_end_cuts_short_are_counted(tmp_path):
    lab, plan = moved_lab(**BENCHES["host-timed board and power sensor"])
    stop = threading.Event()

    def stop_at_a_probe(record):
        if isinstance(record, Measured):
            stop.set()

    options = {"track": True, "dry_run": True, "report": False, "listeners": [stop_at_a_probe]}
    played = controller.play(lab, plan, tmp_path, stop=stop, **options).play
    assert played.tracked["wet/1"].probes == 1 and 0 < played.probe_s < played.seconds


def test_the_user_is_told_of_borrowed_time_and_of_links_not_reached():
    tracked = {"wet/1": TrackedLink(probes=300), "wit/1": TrackedLink()}
    played = PlayResult(block_s=1, planned_dbm=0, seconds=30, probe_share=0.1, probe_s=9.6, tracked=tracked)
    took, why, missed = probe_lines(played)
    assert took == "Probes of wet/1 took 32.0% of the time, and their share is 10%."
    assert "pay back" in why and missed == "Not probed before the play ended: wit/1."
    played.seconds = 100
    assert "pay back" not in "".join(probe_lines(played))


def test_with_a_switch_it_follows_every_link_and_tears_no_block(tmp_path):
    lab, plan = moved_lab()
    with controller.simulate(lab) as twins:
        summary = track(twins.lab, lab, plan, tmp_path, links=("wet/1", "wit/1"))
        marks_s, windows_s = np.array(twins.boards[0].block_marks_s), rf_windows_s(twins.scene)
        assert not twins.scene.radiating()
    assert list(summary.play.tracked) == ["wet/1", "wit/1"] and summary.play.torn_blocks == 0
    assert [len(patterns) for patterns in blocks_seen(twins.scene, marks_s)] == [2] * summary.play.blocks
    last_slot_s = marks_s[:, None] + summary.play.block_s - 1e-3
    assert not ((windows_s[:, 0] < last_slot_s) & (last_slot_s < windows_s[:, 1])).any()


def test_a_meter_that_hangs_up_during_a_search_costs_only_a_retry(tmp_path):
    lab, plan = moved_lab()

    def strike(record):
        meter = twins.instruments["analyser"]
        if isinstance(record, Measured) and not meter.faults_struck:
            meter.inject(Fault("hang-up"))

    with controller.simulate(lab) as twins:
        assert track(twins.lab, lab, plan, tmp_path, listeners=[strike]).retries >= 1


def test_the_released_protocol_tracks_with_whole_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr("drivers.twins.bridge.PROTOCOL_VERSION", 1)
    lab, plan = moved_lab()
    played = track(lab, lab, plan, tmp_path, dry_run=True).play
    assert not played.marks_blocks and played.torn_blocks <= 1  # the last, since it can only stop at once


def test_with_several_antennas_it_stays_on_the_one_that_the_plan_needs(tmp_path):
    lab = playing_lab(geometry={"sensors": 1, "station_antennas": 2}, network={"element_circuit_w": 0})
    channels = lab.draw_channels()
    weights = np.array([0.1, 1])
    channels = replace(
        channels, wet_direct=channels.wet_direct * weights, wet_cascade=channels.wet_cascade * weights[:, None]
    )
    plan = controller.plan(lab, channels)
    summary = controller.play(lab, plan, tmp_path, blocks=2, track=True, dry_run=True, truth=channels, report=False)
    assert list(summary.play.tracked) == list(summary.conditions) == ["wet/1/2"]
    assert "sets no beam" in "".join(summary.warnings)


def test_the_real_firmware_is_stopped_probed_and_given_new_plans(tmp_path):
    lab, plan = moved_lab(bench={"capture": False})
    with controller.simulate(lab) as twins, emulated_board(lab.settings.board, lab.layout, twins.scene) as board:
        summary = track(twins.lab.rewired(board=board.settings), lab, plan, tmp_path)
        assert len(board.emulator._pins.block_marks_s) == summary.play.blocks and not board.emulator.rf_enabled
    assert summary.play.torn_blocks == 0


def test_a_still_link_under_a_dc_meter_plays_on_though_most_patterns_are_under_its_threshold(tmp_path, monkeypatch):
    DrivenClock(monkeypatch)
    lab = dc_lab(tmp_path, under_best_db=5)
    summary = controller.play(lab, controller.plan(lab), tmp_path / "run", seconds=15, **QUIET_TRACKING)
    link = summary.play.tracked["wet/1"]
    assert summary.play.blocks >= 14 and (link.state, link.searches, summary.play.plans) == ("followed", 0, 1)
    assert "had changed" not in "".join(summary.warnings)


def test_a_rectifier_that_gets_too_little_is_named_as_the_cause(tmp_path, monkeypatch):
    DrivenClock(monkeypatch)
    lab = dc_lab(tmp_path, under_best_db=5)
    options = {"seconds": 5, "level_dbm": 0} | QUIET_TRACKING
    summary = controller.play(lab, controller.plan(lab), tmp_path / "run", **options)
    assert summary.play.tracked["wet/1"].state == "too weak" and "No fit follows wet/1" in probe_lines(summary.play)[-1]
    assert "under the threshold" in "".join(summary.warnings) and "had changed" not in "".join(summary.warnings)


def dc_lab(folder, under_best_db):
    """A lab with only a DC meter, behind 3 dB of cable, whose rectifier wakes so far under the best pattern's level."""
    tables = {
        "geometry": {"sensors": 1, "rician_db": -20, "direct_loss_db": 60, "reference_gain_db": 0},
        "instruments": {"generator": GENERATOR, "dmm": {"kind": "dc-meter", "load_ohm": 2000}},
        "bench": {"loss_db": 3},
    }
    network = {"block_s": 1, "element_circuit_w": 0, "sensor_circuit_w": 0}
    plan = controller.plan(playing_lab(network=network, **tables))
    threshold_dbm = 10 - 3 + 10 * np.log10(gains_by_slot(plan, "wet/1").max()) - under_best_db
    (folder / "curve.csv").write_text(f"level_dbm,efficiency_percent\n{threshold_dbm},0\n{threshold_dbm + 20},50\n")
    return playing_lab(network=network | {"harvester": str(folder / "curve.csv")}, **tables)


@pytest.mark.parametrize(("batch_s", "is_neglected"), [(0, False), (9, True)])
def test_links_that_a_busy_computer_leaves_unprobed_are_named(tmp_path, monkeypatch, batch_s, is_neglected):
    clock, (lab, plan) = DrivenClock(monkeypatch), moved_lab(geometry={"sensors": 2})
    probed_s, state = {}, JobState()

    def be_busy(record):
        state.take(record, 0.0)
        if isinstance(record, Measured):
            probed_s[record.entries[0].link] = clock.advance(batch_s)

    with controller.simulate(lab) as twins:
        seconds = 60 if is_neglected else 5
        summary = controller.play(
            twins.lab, plan, tmp_path, seconds=seconds, track=True, report=False, listeners=[be_busy]
        )
    tracked, last = summary.play.tracked, max(probed_s, key=probed_s.get)
    for link, at_s in probed_s.items():
        assert tracked[link].since_probe_s - tracked[last].since_probe_s == pytest.approx(
            probed_s[last] - at_s, abs=0.1
        )
    for link, each in tracked.items():
        assert (f"{link} went over 20 s without a probe" in "".join(summary.warnings)) == (each.longest_gap_s > 20)
    assert any(each.since_probe_s > 20 for each in tracked.values()) == is_neglected
    state.summary, state.history, state.has_pattern = None, History(), False  # as while it plays, but with no plots
    controller.write_report(tmp_path, plots=False)
    for page in (LiveView().html(state).decode(), (tmp_path / "report.html").read_text(encoding="utf-8")):
        assert "since probe s" in page and "predicted bit/Hz" in page


def test_the_harvest_gain_of_a_moved_link_is_measured_again(tmp_path):
    lab = playing_lab(geometry={"sensors": 1, "rician_db": -20}, surface={"bits": 1})
    before = lab.changed(geometry={"seed": 3}).draw_channels()
    before = replace(before, harvest_gain=np.abs(before.wet_direct) ** 2 / 100)
    track(lab, lab, controller.plan(lab, before), tmp_path, dry_run=True)
    (found,) = controller.load_plan(tmp_path / "plan.json").problem.channels.harvest_gain
    assert 10 * np.log10(found / abs(lab.draw_channels().wet_direct[0]) ** 2) == pytest.approx(0, abs=1)


def test_where_no_new_plan_is_possible_the_old_one_is_predicted_on_the_links_as_they_now_are(tmp_path, caplog):
    lab, _ = moved_lab()
    channels = lab.draw_channels()
    lab = lab.changed(network={"min_rate_bit_per_hz": 0.9 * controller.plan(lab).sum_throughput_bit_per_hz})
    truth = replace(channels, wet_direct=channels.wet_direct / 10, wet_cascade=channels.wet_cascade / 10)
    options = {"track": True, "dry_run": True, "truth": truth}
    played = play_until(
        lab, controller.plan(lab), tmp_path, lambda _: "old plan plays on" in caplog.text, **options
    ).play
    assert played.plans == 1 and played.sensors[0].harvested_j / played.sensors[0].needed_j == pytest.approx(
        0.01, rel=0.2
    )


def test_tracking_starts_again_from_a_plan_file_that_is_replaced(tmp_path, monkeypatch):
    DrivenClock(monkeypatch)
    (lab, stale), path, purposes = moved_lab(), tmp_path / "plan.json", []
    controller.save_plan(controller.plan(lab), path)

    def replace_it_once_checked(record):
        if isinstance(record, Measured):
            purposes.append(record.entries[0].role)
            if purposes[-1] == "watch" and purposes.count("watch") == 1:
                controller.save_plan(stale, path, overwrite=True)

    options = {"seconds": 30, "listeners": [replace_it_once_checked]} | QUIET_TRACKING
    controller.play(lab, path, tmp_path / "run", **options)
    assert [purpose for purpose, _ in itertools.groupby(purposes)][:4] == ["check", "watch", "check", "search"]


def test_a_resumed_play_adds_to_each_links_counts(tmp_path, monkeypatch):
    DrivenClock(monkeypatch)
    (lab, plan), records = moved_lab(), []
    for seconds in (2, 4):
        options = {"seconds": seconds, "resume": True, "listeners": [records.append]} | QUIET_TRACKING
        link = controller.play(lab, plan, tmp_path, **options).play.tracked["wet/1"]
    probes = sum(len(record.entries) for record in records if isinstance(record, Measured))
    assert (link.probes, link.searches) == (probes, 2)
