"""`play --track` at the wire. The plan is made for another channel than the true one, as after a move."""

import threading
from dataclasses import replace

import numpy as np
import pytest

import controller
from controller.reports.tables import probe_lines
from controller.runs.played import read_log
from controller.runs.records import Measured
from controller.runs.summary import PlayResult, TrackedLink
from drivers.twins.server import Fault
from tests.support.emulator import emulated_board
from tests.support.labs import rows
from tests.support.playing import blocks_seen, play_until, playing_lab, rf_windows_s

GENERATOR = {"kind": "generator", "max_level_dbm": 15}
LINE_BOARD = {"driver": "line", "absorb_line": False, "rf_line": False, "guard_s": 0.002}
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
