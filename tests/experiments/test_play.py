"""`play` as the sensors see it: the pins of the simulated or emulated board, and the simulated generator."""

import json
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

import controller
from controller.cli import main
from controller.runs.played import MAX_LOG_ROWS, PlayLog, read_log
from drivers import DeviceError
from drivers.boards.line import LineBoard
from drivers.errors import SettingsError
from drivers.twins.server import Fault
from tests.support.clock import DrivenClock
from tests.support.emulator import emulated_board, released_elf
from tests.support.labs import rows
from tests.support.playing import (
    BLOCK_S,
    LINE_BOARD,
    blocks_seen,
    charging_s,
    highest_level_dbm,
    patterns_of,
    play_until,
    playing_lab,
    rf_windows_s,
)


def is_safe(twins):
    return not twins.scene.radiating() and not twins.scene.latched()[0].any()


def other_plan(lab):
    return controller.plan(lab, lab.changed(geometry={"seed": 7}).draw_channels())


def test_blocks_follow_with_no_gap_and_rf_only_while_charging(tmp_path):
    lab = playing_lab()
    plan = controller.plan(lab)
    assert [slot.kind for slot in plan.slots] == ["harvest", "wet", "wit", "wit"]
    with controller.simulate(lab) as twins:
        summary = controller.play(twins.lab, plan, tmp_path, blocks=12, report=False)
        marks_s, windows_s = np.array(twins.boards[0].block_marks_s), rf_windows_s(twins.scene)
        assert is_safe(twins) and twins.instruments["analyser"].messages == 0
    assert np.diff(marks_s) == pytest.approx([BLOCK_S] * 11, abs=2e-6)
    assert windows_s == pytest.approx(marks_s[:, None] + [0, charging_s(plan)], abs=20e-6)
    assert blocks_seen(twins.scene, marks_s) == [patterns_of(plan)] * 12
    assert (summary.status, summary.warnings, summary.play.blocks, summary.play.torn_blocks) == ("complete", [], 12, 0)
    assert summary.play.gated and highest_level_dbm(twins.scene) == pytest.approx(10)
    assert read_log(tmp_path)[-1]["blocks"] == 12


def test_the_real_firmware_gates_at_the_slot_edges(tmp_path):
    lab = playing_lab()
    plan = controller.plan(lab)
    with controller.simulate(lab) as twins, emulated_board(lab.settings.board, lab.layout, twins.scene) as board:
        controller.play(twins.lab.rewired(board=board.settings), plan, tmp_path, blocks=4, report=False)
        marks_s, windows_s = np.array(board.emulator._pins.block_marks_s), rf_windows_s(twins.scene)
    guard_s = lab.switching.guard_s
    assert np.diff(marks_s) == pytest.approx([BLOCK_S] * 3, abs=guard_s)
    assert windows_s == pytest.approx(marks_s[:, None] + [0, charging_s(plan)], abs=guard_s)


def test_the_released_firmware_plays_and_is_told_what_it_lacks(tmp_path):
    lab = playing_lab()
    plan, elf = controller.plan(lab), released_elf("atmega328p")
    with controller.simulate(lab) as twins, emulated_board(lab.settings.board, lab.layout, twins.scene, elf) as board:
        summary = controller.play(twins.lab.rewired(board=board.settings), plan, tmp_path, blocks=3, report=False)
        assert not board.emulator.rf_enabled
    starts_s = twins.scene._triggers[:: len(plan.slots)]
    assert np.diff(starts_s) == pytest.approx([BLOCK_S] * 2, abs=20e-6)
    assert (summary.play.blocks, summary.play.gated, summary.play.marks_blocks) == (3, False, False)
    assert "cannot gate" in summary.warnings[0] and "irsctl firmware" in summary.warnings[0]


def test_a_host_timed_board_plays_with_no_meter_in_the_lab(tmp_path, monkeypatch):
    DrivenClock(monkeypatch)
    generator = {"generator": {"kind": "generator", "max_level_dbm": 15}}
    lab = playing_lab(board=LINE_BOARD, network={"element_circuit_w": 0}, instruments=generator)
    plan = controller.plan(lab)
    with controller.simulate(lab) as twins:
        summary = controller.play(twins.lab, plan, tmp_path, blocks=3, report=False)
        assert is_safe(twins)
    shown = [latch for latch in twins.scene._latches if latch.codes.any()]
    before_rf, played = shown[: -3 * len(plan.slots)], shown[-3 * len(plan.slots) :]
    assert [latch.codes.tolist() for latch in played] == patterns_of(plan) * 3
    assert before_rf and all(latch.time_s < twins.scene._tones["generator"][-2][0] for latch in before_rf)
    assert summary.play.timed_by_host and "cannot gate" in summary.warnings[0]
    planned_s = [slot.duration_s for slot in plan.slots] * 3
    assert np.diff([latch.time_s for latch in played]) == pytest.approx(planned_s[:-1], abs=1e-6)
    assert "late" not in "".join(summary.warnings)


def test_a_computer_that_is_held_up_says_so_and_keeps_the_block_its_length(tmp_path, monkeypatch):
    lab = playing_lab(board=LINE_BOARD, network={"element_circuit_w": 0})
    clock, send, plan, sent_s = DrivenClock(monkeypatch), LineBoard.send, controller.plan(lab), []

    def send_the_second_slot_late(board, codes):
        if np.array_equal(codes, plan.slots[1].codes):
            clock.advance(0.003)
        elif np.array_equal(codes, plan.slots[0].codes):
            sent_s.append(clock.now_s())
        return send(board, codes)

    monkeypatch.setattr(LineBoard, "send", send_the_second_slot_late)
    summary = controller.play(lab, plan, tmp_path, blocks=2, dry_run=True, report=False)
    assert "some slots began late" in "".join(summary.warnings)
    assert sent_s[-1] - sent_s[-2] == pytest.approx(BLOCK_S, abs=1e-6)


def test_only_a_station_in_the_band_of_the_uplink_is_said_to_jam_it(tmp_path):
    for in_band in (True, False):
        lab, folder = (
            playing_lab(board={"rf_line": False}, network={"uplink_in_band": in_band}),
            tmp_path / str(in_band),
        )
        summary = controller.play(lab, controller.plan(lab), folder, blocks=1, dry_run=True, report=False)
        page = controller.write_report(folder, plots=False).read_text(encoding="utf-8")
        assert summary.play.may_jam == ("jam" in "".join(summary.warnings)) == ("may jam" in page) == in_band
        assert "RF stays on if this computer fails" in "".join(summary.warnings)


def test_what_the_sensors_get_is_called_a_prediction_and_its_assumptions_are_named(tmp_path, capsys):
    assert main([*command_line(tmp_path), "--blocks", "1"]) == 0
    for text in (capsys.readouterr().out, (tmp_path / "run" / "report.html").read_text(encoding="utf-8")):
        assert "predicted bit/Hz" in text and "deliver" not in text
        assert "drawn from the geometry" in text and "No link is measured while it plays" in text


def test_a_bridge_with_no_cable_to_the_station_is_told_so(tmp_path):
    lab = playing_lab(board={"rf_line": False})
    summary = controller.play(lab, controller.plan(lab), tmp_path, seconds=0.12, dry_run=True, report=False)
    assert "rf_line = true" in summary.warnings[0]
    assert (summary.play.blocks, summary.play.gated, summary.play.marks_blocks) == (3, False, True)


@pytest.mark.parametrize(
    ("cap_dbm", "loss_db", "asked_dbm", "level_dbm", "shortfall_db"),
    [(4, 0, None, 4, 6), (15, 3, None, 10, 0), (15, -20, None, -10, 0), (15, 0, 7, 7, 3)],
)
def test_the_level_keeps_to_cap_and_plan_and_the_lack_is_told(
    tmp_path, cap_dbm, loss_db, asked_dbm, level_dbm, shortfall_db
):
    generator = {"generator": {"kind": "generator", "max_level_dbm": cap_dbm}}
    lab = playing_lab(instruments=generator, bench={"loss_db": loss_db})
    with controller.simulate(lab) as twins:
        summary = controller.play(
            twins.lab, controller.plan(lab), tmp_path, blocks=1, level_dbm=asked_dbm, report=False
        )
    assert highest_level_dbm(twins.scene) == pytest.approx(level_dbm)
    for sensor in summary.play.sensors:  # a plan spends all that it harvests, and this rectifier is linear
        assert sensor.harvested_j == pytest.approx(sensor.needed_j * 10 ** (-shortfall_db / 10), rel=1e-3, abs=0)
    assert ("sensor 2 will lack" in "".join(summary.warnings)) == (shortfall_db > 0)


def test_a_level_above_the_cap_is_refused_with_rf_off(tmp_path):
    lab = playing_lab()
    with controller.simulate(lab) as twins, pytest.raises(SettingsError, match="max_level_dbm"):
        controller.play(twins.lab, controller.plan(lab), tmp_path, blocks=1, level_dbm=16, report=False)
    assert not any(amplitude for tones in twins.scene._tones.values() for _, amplitude, _ in tones)


def test_a_replaced_plan_file_takes_over_between_blocks_and_a_bad_one_does_not(tmp_path, caplog):
    lab, path = playing_lab(), tmp_path / "plan.json"
    first, second = controller.plan(lab), other_plan(lab)
    controller.save_plan(first, path)

    def change_the_file(blocks):
        is_broken, was_refused = path.stat().st_size == 1, "the old plan plays on" in caplog.text
        if not is_broken and not was_refused:
            path.write_text("{")
        elif is_broken and was_refused:
            controller.save_plan(second, path, overwrite=True)
        return patterns_of(second) in blocks_seen(twins.scene, twins.boards[0].block_marks_s)

    with controller.simulate(lab) as twins:
        summary = play_until(twins.lab, path, tmp_path / "run", change_the_file)
        marks_s = twins.boards[0].block_marks_s
    seen = blocks_seen(twins.scene, marks_s)
    old = seen.count(patterns_of(first))
    assert 0 < old < len(seen) and seen[old:] == [patterns_of(second)] * (len(seen) - old)
    assert np.diff(marks_s) == pytest.approx(BLOCK_S, abs=2e-6)
    assert (summary.play.plans, summary.play.blocks, summary.play.torn_blocks) == (2, len(seen), 0)
    assert patterns_of(controller.load_plan(tmp_path / "run" / "plan.json")) == patterns_of(second)
    controller.export(tmp_path / "run", tmp_path / "last.mat")
    assert patterns_of(controller.load_plan(tmp_path / "last.mat")) == patterns_of(second)


def test_a_board_that_cannot_hold_two_plans_pauses_between_whole_blocks(tmp_path):
    lab, path = playing_lab(surface={"rows": 24, "columns": 24}, geometry={"sensors": 4}), tmp_path / "plan.json"
    first, second = controller.plan(lab), other_plan(lab)
    controller.save_plan(first, path)

    def change_the_file(blocks):
        if patterns_of(controller.load_plan(path)) == patterns_of(first):
            controller.save_plan(second, path, overwrite=True)
        return patterns_of(second) in blocks_seen(twins.scene, twins.boards[0].block_marks_s)

    with controller.simulate(lab) as twins:
        summary = play_until(twins.lab, path, tmp_path / "run", change_the_file)
        seen = blocks_seen(twins.scene, twins.boards[0].block_marks_s)
    assert seen.count(patterns_of(first)) + seen.count(patterns_of(second)) == len(seen) == summary.play.blocks
    assert summary.play.plans == 2 and "cannot hold two plans" in "".join(summary.warnings)


@pytest.mark.parametrize(("device", "kind"), [("board", "reset"), ("board", "hang-up"), ("generator", "reset")])
def test_it_plays_on_after_a_passing_fault(tmp_path, device, kind):
    lab = playing_lab(board={"timeout_s": 1})
    with controller.simulate(lab) as twins:
        server, struck_s = twins.boards[0] if device == "board" else twins.instruments[device], []

        def strike_once(blocks):
            if not struck_s:
                struck_s.append(time.perf_counter())
                server.inject(Fault(kind))
            return len(twins.scene._tones["generator"]) > 3 and twins.scene._tones["generator"][-1][1] > 0

        summary = play_until(twins.lab, controller.plan(lab), tmp_path, strike_once)
        assert is_safe(twins)
    on_again_s = twins.scene._tones["generator"][3][0]
    assert struck_s[0] < on_again_s < twins.boards[0].block_marks_s[-1]
    assert summary.status == "complete" and summary.retries >= 1 and summary.play.torn_blocks >= 1


def test_a_source_that_stays_dead_is_no_fault_overcome(tmp_path, monkeypatch):
    def fail(*_):
        raise DeviceError("dead")

    def kill(blocks):
        monkeypatch.setattr("controller.bench.devices.DevicePool.source", fail)

    DrivenClock(monkeypatch)
    lab = playing_lab(board=LINE_BOARD, bench={"retries": 1})
    with controller.simulate(lab) as twins, pytest.raises(DeviceError, match="dead"):
        play_until(twins.lab, controller.plan(lab), tmp_path, kill)
    assert controller.load_summary(tmp_path).retries == 0


def test_a_finished_play_is_resumed_only_if_more_is_asked_for(tmp_path):
    lab = playing_lab()
    plan, options = controller.plan(lab), {"resume": True, "report": False}
    with controller.simulate(lab) as twins:
        for asked, total in [({"blocks": 2}, 2), ({"blocks": 2}, 2), ({"seconds": 0.01}, 2), ({"blocks": 5}, 5)]:
            assert controller.play(twins.lab, plan, tmp_path, **asked, **options).play.blocks == total
            assert len(twins.boards[0].block_marks_s) == total
        assert play_until(twins.lab, plan, tmp_path, lambda blocks: blocks > 5, resume=True).play.blocks > 5


def test_a_board_that_fails_at_every_start_ends_the_play(tmp_path):
    lab = playing_lab(network={"block_s": 50}, board={"timeout_s": 0.2}, bench={"retries": 1})
    with controller.simulate(lab) as twins:
        with pytest.raises(DeviceError):
            play_until(twins.lab, controller.plan(lab), tmp_path, lambda _: twins.boards[0].power_cycle())
        assert not twins.scene.radiating()
    assert controller.load_summary(tmp_path).status == "failed"


def test_ctrl_c_leaves_all_safe_and_resume_plays_the_rest(tmp_path):
    lab = playing_lab()
    plan = controller.plan(lab)

    def interrupt(blocks):
        if blocks:
            raise KeyboardInterrupt

    with controller.simulate(lab) as twins:
        with pytest.raises(KeyboardInterrupt):
            play_until(twins.lab, plan, tmp_path, interrupt)
        assert is_safe(twins) and not twins.boards[0].rf_enabled
        stopped, marks = controller.load_summary(tmp_path), len(twins.boards[0].block_marks_s)
        assert stopped.status == "interrupted" and read_log(tmp_path)[-1]["blocks"] == stopped.play.blocks > 0
        with pytest.raises(controller.InputError, match="already holds a run"):
            controller.play(twins.lab, plan, tmp_path, blocks=1)
        total = stopped.play.blocks + 2
        summary = controller.play(twins.lab, other_plan(lab), tmp_path, blocks=total, resume=True, report=False)
        assert len(twins.boards[0].block_marks_s) == marks + 2
    assert (summary.status, summary.play.blocks) == ("complete", total) and not rows(tmp_path)
    assert np.all(np.diff([row["time_s"] for row in read_log(tmp_path)]) >= 0)


def test_the_bridge_cuts_rf_when_the_host_is_killed(tmp_path, monkeypatch):
    clock = DrivenClock(monkeypatch)
    lab = playing_lab(board={"timeout_s": 1})
    controller.save_plan(controller.plan(lab), tmp_path / "plan.json")
    with controller.simulate(lab) as twins:
        controller.save_lab(twins.lab, tmp_path / "lab.toml")
        arguments = ["play", tmp_path / "lab.toml", tmp_path / "plan.json", "-o", tmp_path / "run"]
        board, pause = twins.boards[0], threading.Event()
        with subprocess.Popen([sys.executable, "-m", "controller", *arguments]) as host:
            while not board.block_marks_s and host.poll() is None:
                pause.wait(0.05)
            host.kill()
        while board._clients:  # until the bridge has had the host's last message
            pause.wait(0.01)
        killed_s = clock.now_s()
        clock.advance(2)
        assert killed_s + 1 - 2 * BLOCK_S < board.block_marks_s[-1] < killed_s + 1 and not board.rf_enabled
        assert rf_windows_s(twins.scene)[-1, 1] <= killed_s + 1 and not twins.scene.latched()[0].any()
    assert "RF MAY STILL BE ON" in controller.load_summary(tmp_path / "run").not_made_safe[0]


def test_the_log_of_a_week_is_small_and_covers_all_of_it(tmp_path):
    log = PlayLog(tmp_path, resumed=False)
    for time_s in range(0, 7 * 86_400 + 1, 5):
        log.add({"time_s": time_s})
    log.save()
    times_s = [row["time_s"] for row in read_log(tmp_path)]
    assert MAX_LOG_ROWS / 2 <= len(times_s) <= MAX_LOG_ROWS and (times_s[0], times_s[-1]) == (0, 7 * 86_400)
    assert np.diff(times_s).max() < 4 * times_s[-1] / len(times_s)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--seconds 1 --blocks 1", "not both"),
        ("--seconds nan", "--seconds must be"),
        ("--seconds -1", "--seconds must be"),
        ("--blocks 0", "--blocks must be"),
        ("--level-dbm nan", "--level-dbm must be"),
        ("--probe-share 0.2", "needs --track"),
        ("--link wet/1", "needs --track"),
        ("--track --probe-share 10", "10 % is 0.1"),
        ("--track --link wet/3", "there is no link 'wet/3'"),
        ("--track --link wit/1", "would have to be carried"),
        ("--track --link wet/1 --link wet/2", "shares source and meter with wet/1"),
    ],
)
def test_bad_options_get_one_message(tmp_path, capsys, options, cause):
    assert main([*command_line(tmp_path), *options.split()]) == 2
    printed = capsys.readouterr()
    assert cause in printed.err and not printed.out


def test_the_command_prints_json(tmp_path, capsys):
    assert main([*command_line(tmp_path), "--blocks", "2", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["play"]["blocks"] == 2
    assert "2 whole blocks" in (tmp_path / "run" / "report.html").read_text(encoding="utf-8")


def command_line(folder):
    lab = playing_lab()
    controller.save_lab(lab, folder / "lab.toml")
    controller.save_plan(controller.plan(lab), folder / "plan.json")
    return ["play", str(folder / "lab.toml"), str(folder / "plan.json"), "--dry-run", "-o", str(folder / "run")]
