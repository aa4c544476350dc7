"""`play` as the sensors see it: the pins of the simulated or emulated board, and the simulated generator."""

import json
import subprocess
import sys
import time

import numpy as np
import pytest

import controller
from controller.cli import main
from controller.runs.played import MAX_LOG_ROWS, PlayLog, read_log
from drivers import DeviceError
from drivers.errors import SettingsError
from drivers.twins.server import Fault
from tests.support.emulator import emulated_board, released_elf
from tests.support.labs import rows
from tests.support.playing import (
    BLOCK_S,
    PATIENT_S,
    blocks_seen,
    charging_s,
    highest_level_dbm,
    patterns_of,
    play_until,
    playing_lab,
    rf_windows_s,
)

LINE_BOARD = {
    "driver": "line",
    "absorb_line": False,
    "rf_line": False,
    "guard_s": 0.002,
    "options": {"send": "SET {digits}\n", "expect": "OK\n"},
}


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


def test_a_host_timed_board_plays_with_no_meter_in_the_lab(tmp_path):
    generator = {"generator": {"kind": "generator", "max_level_dbm": 15}}
    lab = playing_lab(board=LINE_BOARD, network={"element_circuit_w": 0}, instruments=generator)
    plan = controller.plan(lab)
    with controller.simulate(lab) as twins:
        summary = controller.play(twins.lab, plan, tmp_path, blocks=3, report=False)
        assert is_safe(twins)
    shown = [latch.codes.tolist() for latch in twins.scene._latches if latch.codes.any()]
    assert shown[1:] == patterns_of(plan) * 3
    assert summary.play.timed_by_host and "cannot gate" in summary.warnings[0]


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

    monkeypatch.setattr("controller.experiments.play.players._SOURCE_CHECK_PERIOD_S", 0)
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


def test_the_bridge_cuts_rf_when_the_host_is_killed(tmp_path):
    lab = playing_lab(board={"timeout_s": 1})
    controller.save_plan(controller.plan(lab), tmp_path / "plan.json")
    with controller.simulate(lab) as twins:
        controller.save_lab(twins.lab, tmp_path / "lab.toml")
        arguments = ["play", tmp_path / "lab.toml", tmp_path / "plan.json", "-o", tmp_path / "run"]
        deadline_s = time.perf_counter() + PATIENT_S
        with subprocess.Popen([sys.executable, "-m", "controller", *arguments]) as host:
            while not twins.boards[0].block_marks_s and host.poll() is None and time.perf_counter() < deadline_s:
                time.sleep(0.05)
            host.kill()
        killed_s = time.perf_counter()
        time.sleep(1.3)
        assert twins.boards[0].block_marks_s and not twins.boards[0].rf_enabled
        assert rf_windows_s(twins.scene)[-1, 1] < killed_s + 1.3 and not twins.scene.latched()[0].any()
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
