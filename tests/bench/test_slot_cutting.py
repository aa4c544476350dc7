"""Captures of planted traces, in no real time: many clocks, levels and mishaps."""

import numpy as np
import pytest

from controller.bench.capture import SyncError, capture_steps
from drivers.interfaces import BoardTiming, Step, Trace


class PlantedRig:
    """Board and meter in one. A step's "codes" are its amplitude."""

    own_clock, max_steps, retries = True, 400, 0
    timing = BoardTiming(1e-5, 2e-4, 1e-6)

    def __init__(self, rng, trigger, snr_db=30.0, clock_error_ppm=0.0):
        self.rng, self.trigger_wired, self.noise = rng, trigger, 10 ** (-snr_db / 10)
        self.stretch = 1 + clock_error_ppm * 1e-6
        self.start_s = 0.0 if trigger else rng.uniform(0.001, 0.006)
        self.spoil = lambda power: power

    def load(self, steps):
        self.powers = np.array([step.codes[0] for step in steps]) ** 2
        self.edges_s = np.cumsum([0, *(step.duration_s for step in steps)])

    def play(self):
        return self.edges_s

    confirms_arming = True

    def sample_period_s(self, duration_s, triggered=False):
        return 1e-5

    def arm(self, duration_s, resolution_s, triggered):
        self.duration_s, self.period_s = duration_s, max(resolution_s, 1e-5)

    def fetch(self):
        knots_s = np.concatenate([[-1], self.start_s + self.edges_s[:-1] * self.stretch, [100]])
        energy = np.cumsum([0, *(np.append(1.0, self.powers) * np.diff(knots_s))])
        times_s = np.arange(0, self.duration_s + self.period_s, self.period_s)
        power = self.spoil(np.diff(np.interp(times_s, knots_s, energy)) / self.period_s)
        noise = self.rng.normal(0, np.sqrt(self.noise / 2), 2 * len(power)).view(complex)
        return Trace(np.abs(np.sqrt(power) + noise) ** 2, self.period_s, self.trigger_wired)

    def worst_sigmas(self, durations_s, settle_s=0.0):
        """The largest error of a slot's power, in standard deviations of a perfectly placed mean."""
        amplitudes = self.rng.uniform(0.5, 1.5, len(durations_s))
        steps = [Step(np.array([level]), time_s) for level, time_s in zip(amplitudes, durations_s, strict=True)]
        capture = capture_steps(self, self, steps, (np.array([1.5]), np.array([0.5])), settle_s)
        sigma = np.sqrt(2 * amplitudes**2 * self.noise / ((durations_s - settle_s) / self.period_s - 2))
        return (np.abs(capture.power - amplitudes**2 - self.noise) / sigma).max()


def durations(rng):
    return np.full(rng.choice([1, 30, 300]), 1e-3) if rng.integers(2) else rng.uniform(0.005, 0.1, rng.integers(1, 9))


@pytest.mark.parametrize("trigger", [True, False])
def test_a_sound_capture_is_never_refused_and_is_as_good_as_its_noise_allows(trigger):
    for seed in range(150):
        rng = np.random.default_rng(seed)
        rig = PlantedRig(rng, trigger, rng.choice([20, 30, 50]), rng.choice([0, 100, -100, 5000, -15_000]))
        assert rig.worst_sigmas(durations(rng)) < 5.5, seed
        assert rig.retries == 0, seed


@pytest.mark.parametrize("latency_s", [0.0, 0.006, 0.021])
def test_a_slow_board_is_aligned_though_its_guard_is_most_of_a_marker(latency_s):
    for seed in range(60):
        rng = np.random.default_rng(seed)
        rig = PlantedRig(rng, trigger=False, snr_db=25)
        rig.own_clock, rig.timing = False, BoardTiming(0.022, 0.022, 0.0)
        rig.start_s += latency_s
        levels = rng.uniform(0.5, 1.5, 5)
        steps = [Step(np.array([level]), rng.uniform(0.07, 0.11)) for level in levels]
        capture = capture_steps(rig, rig, steps, (np.array([1.5]), np.array([0.3])), 0.0)
        assert rig.retries == 0 and capture.power == pytest.approx(levels**2, rel=0.1), seed
        assert np.nanmax(np.abs(capture.edge_error_s), initial=0) < 2 * capture.resolution_s, seed


def right_or_refused(rig, durations_s):
    """Returns whether the capture was refused."""
    try:
        assert rig.worst_sigmas(durations_s) < 5.5
    except SyncError:
        return True
    return False


@pytest.mark.parametrize("trigger", [True, False])
def test_a_capture_that_starts_at_the_wrong_time_is_right_or_refused(trigger):
    refused = 0
    for seed in range(100):
        rng = np.random.default_rng(seed)
        rig = PlantedRig(rng, trigger)
        rig.confirms_arming, rig.start_s = False, rng.uniform(-0.02, 0.05)
        refused += right_or_refused(rig, durations(rng))
    assert refused > 20


def test_samples_lost_in_silence_leave_a_capture_right_or_refused():
    """libiio issue 1167."""
    refused = 0
    for seed in range(100):
        rng = np.random.default_rng(seed)
        rig, share, lost = PlantedRig(rng, trigger=False), rng.uniform(), rng.choice([4, 8, 16, 32, 80])
        rig.spoil = lambda power, share=share, lost=lost: np.delete(
            np.pad(power, (0, lost), "edge"), int(share * len(power)) + np.arange(lost)
        )
        refused += right_or_refused(rig, np.full(200, 1e-3))
    assert refused > 20


def test_a_burst_of_interference_leaves_a_capture_right_or_refused():
    refused = 0
    for seed in range(50):
        rng = np.random.default_rng(seed)
        rig, share = PlantedRig(rng, trigger=True), rng.uniform()
        rig.spoil = lambda power, share=share: power + 3.0 * (np.abs(np.arange(len(power)) - share * len(power)) < 15)
        refused += right_or_refused(rig, np.full(3, 0.05))
    assert refused > 20


@pytest.mark.parametrize("trigger", [True, False])
def test_settling_time_is_left_out(trigger):
    rig = PlantedRig(np.random.default_rng(0), trigger, snr_db=40)

    def settle(power):
        taps = np.exp(-np.arange(0, 1e-3, rig.period_s) / 1e-4)
        return np.convolve(np.pad(power, (len(taps) - 1, 0), "edge"), taps / taps.sum(), "valid")

    rig.spoil = settle
    assert rig.worst_sigmas(np.full(20, 4e-3), settle_s=1e-3) < 5.5
