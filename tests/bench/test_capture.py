"""One capture of a whole table, cut into slots, on the twins."""

import contextlib
import json
import subprocess
import sys

import numpy as np
import pytest

from controller.bench.capture import SyncError, capture_steps, steps_per_capture
from controller.model.errors import InputError
from controller.runs.recording import save_recording
from drivers.boards.registry import open_board
from drivers.boards.settings import BoardSettings
from drivers.errors import DeviceError, SettingsError
from drivers.interfaces import Step, SurfaceLayout, Trace
from drivers.twins.boards import start_board_twins
from tests.support.instrument_bench import (
    CARRIER_HZ,
    ELEMENTS,
    STRONG,
    WEAK,
    InstrumentBench,
    SceneBoard,
    expect_no_trigger,
    random_steps,
    true_dbm,
)

MARKERS = STRONG, WEAK
ANALYSERS = ["keysight-x", "rs-fs", "siglent-ssa", "rigol-dsa", "rigol-dsa815", "rigol-rsa"]
SNR_DB = 30
PLAN = [
    Step(step.codes, duration_s)
    for step, duration_s in zip(random_steps(6, 0), (0.04, 0.03, 0.021, 0.025, 0.019, 0.023), strict=True)
]


def errors_db(capture, steps):
    return np.abs(10 * np.log10(capture.power) - [true_dbm(step.codes) for step in steps])


def bridge(bench):
    layout = SurfaceLayout(1, ELEMENTS, 1)
    settings, (twin,) = start_board_twins(BoardSettings(timeout_s=10), layout, bench.scene)
    bench.callback(twin.close)
    return bench.enter_context(contextlib.closing(open_board(settings, layout)))


def noisy_bench(steps):
    """The weakest slot is 30 dB above the noise, and the board's clock is 100 ppm off.

    Noise beats with the tone, by 10/ln 10·√(2/SNR) dB in each independent sample. An SDR twin has that by itself; an
    analyser twin is given it for every point of its trace, with no credit for the averaging within a point.
    """
    floor_dbm = min(true_dbm(step.codes) for step in steps) - SNR_DB
    beat_db = 10 / np.log(10) * np.sqrt(2 / 10 ** (SNR_DB / 10))
    return InstrumentBench(noise_floor_dbm=floor_dbm, reading_noise_db=beat_db, clock_error_ppm=100)


@pytest.mark.parametrize("trigger", [True, False])
@pytest.mark.parametrize("family", ANALYSERS)
def test_an_analysers_slots_are_within_a_tenth_of_a_db_at_30_db_snr(family, trigger):
    with noisy_bench(PLAN) as bench:
        meter = bench.lit_meter("analyser", dialect=family, trigger=trigger)
        capture = capture_steps(bridge(bench), meter, PLAN, MARKERS, 0.0)
    assert errors_db(capture, PLAN).max() < 0.1
    assert capture.trace.triggered == trigger
    assert np.nanmax(np.abs(capture.edge_error_s)) < 2 * capture.resolution_s


@pytest.mark.parametrize("steps", [PLAN, random_steps(100, 2e-3)], ids=["plan", "sounding"])
@pytest.mark.parametrize("driver", ["soapy", "rtl_tcp"])
def test_an_sdrs_slots_are_within_a_tenth_of_a_db_at_30_db_snr(driver, steps):
    with noisy_bench(steps) as bench:
        meter = bench.lit_meter("sdr-receiver", driver=driver, offset_db=-40)
        capture = capture_steps(bridge(bench), meter, steps, MARKERS, 0.0)
    assert errors_db(capture, steps).max() < 0.1


@pytest.mark.parametrize("trigger", [True, False])
def test_the_longest_table_is_resolved_and_its_clock_error_measured(bench, trigger):
    board, meter = SceneBoard(bench.scene, clock_error_ppm=5000), bench.lit_meter("analyser", trigger=trigger)
    steps = random_steps(steps_per_capture(board, meter, 1e-3), 1e-3)
    assert len(steps) == board.max_steps - (1 if trigger else 8)
    capture = capture_steps(board, meter, steps, None if trigger else MARKERS, 0.0)
    assert errors_db(capture, steps).max() < 0.1
    assert capture.clock_error_ppm == pytest.approx(5000, abs=200)
    seen = np.isfinite(capture.edge_error_s)
    assert seen.mean() > 0.7
    assert capture.edge_error_s[seen] == pytest.approx(0.005 * capture.edges_s[1:-1][seen], abs=1e-4)


def test_few_trace_points_or_short_slots_limit_a_capture(bench):
    board, meter = SceneBoard(bench.scene), bench.lit_meter("analyser", dialect="rigol-dsa815", trigger=True)
    assert 40 < steps_per_capture(board, meter, 1e-3) < 601 / 6
    assert steps_per_capture(board, meter, 1e-4) == steps_per_capture(board, meter, 1e-5) == 0


def test_with_no_trigger_a_slow_analyser_spends_points_on_its_arming_time(bench):
    """A DSA815 has 601 points, and its sweep may begin at any time within 0.3 s."""
    board, meter = SceneBoard(bench.scene), bench.lit_meter("analyser", dialect="rigol-dsa815")
    assert steps_per_capture(board, meter, 1e-3) == 0
    steps = random_steps(steps_per_capture(board, meter, 8e-3), 8e-3)
    assert 20 < len(steps) < (601 / 6 * 8e-3 - 0.3) / 8e-3
    assert errors_db(capture_steps(board, meter, steps, MARKERS, 0.0), steps).max() < 0.1


def test_a_table_that_starts_too_late_is_captured_again_for_longer(bench):
    board, meter = SceneBoard(bench.scene), bench.lit_meter("analyser")
    board.start_delay_s = 0.1
    steps = random_steps(20, 1e-3)
    assert errors_db(capture_steps(board, meter, steps, MARKERS, 0.0), steps).max() < 0.1
    assert meter.retries >= 1


def test_a_host_timed_board_may_latch_anywhere_within_its_guard(bench):
    board, meter = SceneBoard(bench.scene, own_clock=False, guard_s=4e-3), bench.lit_meter("analyser", trigger=True)
    board.late_s = np.random.default_rng(0).uniform(1e-3, 4e-3, 100).__getitem__
    capture = capture_steps(board, meter, PLAN, MARKERS, 0.0)
    assert errors_db(capture, PLAN).max() < 0.05
    assert not capture.trace.triggered and capture.clock_error_ppm is None


def test_one_late_edge_is_reported_and_spoils_no_power(bench):
    board, meter = SceneBoard(bench.scene), bench.lit_meter("analyser", trigger=True)
    board.late_s = lambda step: 2e-3 * (step == 2)
    steps = [Step(codes, 0.02) for codes in MARKERS * 3]
    capture = capture_steps(board, meter, steps, None, 0.0)
    assert capture.edge_error_s == pytest.approx([2e-3, 0, 0, 0, 0], abs=capture.resolution_s)
    assert errors_db(capture, steps).max() < 0.05


@pytest.mark.parametrize(("family", "markers"), [("keysight-x", None), ("rigol-dsa", MARKERS)])
@pytest.mark.parametrize("missed", [1, 4])
def test_a_sweep_that_missed_the_first_pulses_gives_no_numbers(bench, family, markers, missed):
    board, meter = SceneBoard(bench.scene), bench.lit_meter("analyser", dialect=family, trigger=True)
    board.pulses = lambda step: step >= missed
    with pytest.raises(SyncError):
        capture_steps(board, meter, random_steps(20, 1e-3), markers, 0.0)


@pytest.mark.parametrize("family", ["keysight-x", "rigol-dsa"])
def test_a_trigger_that_never_comes_is_named(bench, family):
    board, meter = SceneBoard(bench.scene), bench.lit_meter("analyser", dialect=family, trigger=True)
    board.pulses = lambda step: False
    board.play = lambda: expect_no_trigger(meter) or SceneBoard.play(board)
    with pytest.raises(DeviceError, match="saw no trigger"):
        capture_steps(board, meter, random_steps(5, 1e-3), MARKERS, 0.0)


def test_with_the_source_off_nothing_is_found(bench):
    meter = bench.lit_meter("analyser")
    bench.scene.emit("source", None, CARRIER_HZ)
    with pytest.raises(SyncError, match="source is on"):
        capture_steps(SceneBoard(bench.scene), meter, random_steps(5, 1e-3), MARKERS, 0.0)


@pytest.mark.parametrize(("markers", "count", "message"), [(None, 5, "strong and a weak"), (MARKERS, 195, "too few")])
def test_a_table_that_cannot_be_marked_is_refused(bench, markers, count, message):
    with pytest.raises(SettingsError, match=message):
        capture_steps(SceneBoard(bench.scene), bench.lit_meter("analyser"), random_steps(count, 1e-3), markers, 0.0)


def test_a_recording_is_valid_sigmf_and_its_annotations_hold_their_slots(bench, tmp_path):
    meter = bench.lit_meter("sdr-receiver", driver="soapy", offset_db=-40)
    capture = capture_steps(SceneBoard(bench.scene), meter, PLAN, MARKERS, 0.0)
    starts_s = capture.edges_s[:-1] - capture.trace_start_s
    labels = [f'wit "{index}" <ü>' for index in range(len(PLAN))]
    annotations = [*zip(starts_s, np.diff(capture.edges_s), labels, strict=True), (1e3, 1.0, "beyond the end")]
    save_recording(tmp_path / "wit.1", capture.trace, annotations[::-1])

    validate = [sys.executable, "-c", "from sigmf.validate import main; main()", tmp_path / "wit.1.sigmf-meta"]
    assert subprocess.run(validate).returncode == 0
    meta = json.loads((tmp_path / "wit.1.sigmf-meta").read_text())
    samples = np.fromfile(tmp_path / "wit.1.sigmf-data", "<c8")
    assert meta["captures"][0]["core:frequency"] == CARRIER_HZ - meta["global"]["core:sample_rate"] / 4
    assert [annotation["core:label"] for annotation in meta["annotations"]] == labels
    for annotation, step in zip(meta["annotations"], PLAN, strict=True):
        held = samples[annotation["core:sample_start"] :][: annotation["core:sample_count"]]
        assert 10 * np.log10(held.var()) - 40 == pytest.approx(true_dbm(step.codes), abs=0.03)

    samples[::-1].tofile(tmp_path / "wit.1.sigmf-data")
    assert subprocess.run(validate, capture_output=True).returncode != 0


def test_an_analysers_trace_is_no_recording(tmp_path):
    with pytest.raises(InputError, match="only an SDR"):
        save_recording(tmp_path / "wit", Trace(np.ones(9), 1e-3, True), [])
