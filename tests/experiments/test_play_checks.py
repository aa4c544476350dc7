"""`play` confirms the bench as it plays, however long a block is and whatever times it."""

import socket
import threading

import pytest

import controller
from drivers import DeviceError
from drivers.boards.bridge import BridgeBoard
from drivers.boards.line import LineBoard
from tests.support.clock import DrivenClock
from tests.support.playing import LINE_BOARD, PATIENT_S, play_until, playing_lab

VNA = {"vna": {"kind": "vna", "max_level_dbm": 15}}


def turn_the_knob(twin, level_dbm=20):
    """Set a twin's level behind irsctl's back, as another client."""
    with socket.create_connection(("127.0.0.1", twin.port)) as connection:
        connection.sendall(f":SOUR:POW {level_dbm};*OPC?\n".encode())
        assert connection.recv(64).strip().endswith(b"1")


@pytest.mark.parametrize(
    ("board", "driver", "call"),
    [(LINE_BOARD, LineBoard, "play"), ({}, BridgeBoard, "finish_blocks")],
    ids=["host-timed", "bridge in its last block"],
)
def test_a_source_that_was_turned_up_goes_off_while_the_board_is_still_busy(tmp_path, monkeypatch, board, driver, call):
    DrivenClock(monkeypatch)
    monkeypatch.setattr("controller.experiments.play.checks.CHECK_PERIOD_S", 0.01)
    lab, wait_for_board, went_off = (
        playing_lab(board=board, network={"element_circuit_w": 0}),
        getattr(driver, call),
        [],
    )

    def last_until_the_source_is_off(board):
        if not went_off:
            assert twins.scene.radiating()
            turn_the_knob(twins.instruments["generator"])
            went_off.append(
                any(threading.Event().wait(0.01) or not twins.scene.radiating() for _ in range(100 * PATIENT_S))
            )
        return wait_for_board(board)

    monkeypatch.setattr(driver, call, last_until_the_source_is_off)
    with controller.simulate(lab) as twins:
        summary = play_until(twins.lab, controller.plan(lab), tmp_path, lambda _: True)
    assert went_off == [True] and summary.retries == summary.play.torn_blocks == 1
    assert "no longer at the level" in "".join(summary.warnings)


def test_the_source_goes_off_within_a_host_timed_block_if_the_switch_is_thrown(tmp_path, monkeypatch):
    DrivenClock(monkeypatch)
    monkeypatch.setattr("controller.experiments.play.checks.CHECK_PERIOD_S", 0.01)
    lab = playing_lab(
        board=LINE_BOARD,
        network={"element_circuit_w": 0},
        geometry={"sensors": 1},
        instruments=VNA | {"switch": {"kind": "switch"}},
        links={"wet/1": {"commands": "ROUT:CLOS (@1)"}, "wit/1": {"commands": "ROUT:CLOS (@2)"}},
    )
    wait_for_board, went_off = LineBoard.play, []

    def last_until_the_source_is_off(board):
        if not went_off:
            assert twins.scene.radiating()
            with socket.create_connection(("127.0.0.1", twins.instruments["switch"].port)) as connection:
                connection.sendall(b"ROUT:CLOS (@2)\n")
            went_off.append(
                any(threading.Event().wait(0.01) or not twins.scene.radiating() for _ in range(100 * PATIENT_S))
            )
        return wait_for_board(board)

    monkeypatch.setattr(LineBoard, "play", last_until_the_source_is_off)
    with controller.simulate(lab) as twins:
        summary = play_until(twins.lab, controller.plan(lab), tmp_path, lambda _: True)
    assert went_off == [True] and summary.retries == summary.play.torn_blocks == 1
    assert "ROUT:CLOS? (@1) now gives" in "".join(summary.warnings)


@pytest.mark.parametrize("board", [LINE_BOARD, {}], ids=["host-timed", "bridge"])
@pytest.mark.parametrize("source", ["generator", "vna"])
def test_blocks_before_a_failed_check_are_in_doubt_and_at_most_a_second_long(tmp_path, monkeypatch, board, source):
    clock, struck_s = DrivenClock(monkeypatch), []
    lab = playing_lab(
        board=board, network={"element_circuit_w": 0}, **({"instruments": VNA} if source == "vna" else {})
    )

    def strike_once(done, total, title):
        if done >= 25 and not struck_s:
            turn_the_knob(twins.instruments[source])
            struck_s.append(clock.now_s())

    with controller.simulate(lab) as twins:
        summary = controller.play(
            twins.lab, controller.plan(lab), tmp_path, blocks=80, progress=strike_once, report=False
        )
    off_s = next(
        time_s for time_s, amplitude, _ in twins.scene._tones[source] if time_s > struck_s[0] and not amplitude
    )
    assert off_s - struck_s[0] < 1 and summary.retries == 1 and summary.play.blocks == 80
    assert (off_s - struck_s[0]) / 0.05 - 1 <= summary.play.unconfirmed_blocks <= 23


@pytest.mark.parametrize("board", [LINE_BOARD, {}], ids=["host-timed", "bridge"])
def test_a_play_shorter_than_a_second_is_confirmed_at_its_end(tmp_path, monkeypatch, board):
    DrivenClock(monkeypatch)
    lab = playing_lab(board=board, network={"element_circuit_w": 0}, bench={"retries": 0})

    def strike(done, total, title):
        turn_the_knob(twins.instruments["generator"], -30)

    with controller.simulate(lab) as twins, pytest.raises(DeviceError, match="no longer at the level"):
        controller.play(twins.lab, controller.plan(lab), tmp_path, blocks=4, progress=strike, report=False)
    played = controller.load_summary(tmp_path).play
    assert played.blocks == played.unconfirmed_blocks == 4


def test_a_probe_of_another_link_does_not_hide_that_the_station_was_turned_down(tmp_path, monkeypatch):
    DrivenClock(monkeypatch)
    lab, turned = playing_lab(geometry={"sensors": 1}), []

    def strike_once(done, total, title):
        if not turned:
            turned.append(turn_the_knob(twins.instruments["generator"], -30))

    with controller.simulate(lab) as twins:
        options = {"blocks": 3, "track": True, "links": ["wit/1"], "progress": strike_once, "report": False}
        summary = controller.play(twins.lab, controller.plan(lab), tmp_path, **options)
    assert summary.play.unconfirmed_blocks == summary.retries == 1
