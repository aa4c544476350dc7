"""Tracking together with coupling, antennas, measured patterns and meters with limits, against planted truths."""

from dataclasses import replace

import numpy as np
import pytest

import controller
from controller.estimation.tracking.meter_range import MeterRange
from controller.estimation.tracking.network import link_trackers, tracked_channels
from controller.estimation.tracking.schedule import ProbeSchedule
from controller.model.coupling import Coupling
from controller.model.measured import MeasuredPattern
from controller.optimiser.planner import solve

N = 16


def problem_of(seed=0, bits=2, group_rows=1, **geometry):
    tables = {
        "surface": {"rows": 4, "columns": 4, "bits": bits, "group_rows": group_rows},
        "geometry": {"sensors": 1, "rician_db": -20, "seed": seed} | geometry,
        "network": {"element_circuit_w": 0, "sensor_circuit_w": 0},
    }
    return controller.Lab(tables).problem()


def with_channels(problem, **changes):
    return replace(problem, channels=replace(problem.channels, **changes))


def gains_in(problem):
    """A function that gives a link's true gains under some patterns."""
    return lambda link, codes: np.abs(problem.channels.field(link, problem.surface.reflection(codes))) ** 2


class Probing:
    """Trackers on their schedule, in simulated time: a reading takes 1 s of it, and has 0.1 dB of noise."""

    def __init__(self, problem, links, limits=None):
        self.problem, self.trackers, self.limits = problem, link_trackers(problem, links), limits
        for tracker in self.trackers.values():
            tracker.meter_range = MeterRange.of_gains(*limits) if limits else MeterRange()
        self.schedule, self.now_s, self.rng = ProbeSchedule(self.trackers, 0.1, 50), 0, np.random.default_rng(0)
        self.probed = []

    def keeps_groups(self, codes):
        groups = self.problem.surface.element_groups
        return all(np.ptp(codes[:, groups == group], axis=1).max() == 0 for group in set(groups))

    def follow(self, true_gains, seconds=4000):
        end_s = self.now_s + seconds
        while self.now_s < end_s:
            while probes := self.schedule.due(self.now_s):
                assert probes.codes.dtype == np.uint8 and self.keeps_groups(probes.codes)
                gains = true_gains(probes.link, probes.codes) * 10 ** self.rng.normal(0, 0.01, len(probes.codes))
                self.schedule.update(np.clip(gains, *self.limits) if self.limits else gains, len(gains))
                self.probed += [(probes.link, probes.purpose)] * len(gains)
                self.now_s += len(gains)
            self.now_s += max(50, self.schedule.idle_s(self.now_s))
        return replace(self.problem, channels=tracked_channels(self.problem, self.trackers))


def misfit(found, truth, link):
    """The error of the gains under random patterns, as a fraction of their size."""
    codes = truth.surface.random_codes(200, np.random.default_rng(9))
    true_gains = gains_in(truth)(link, codes)
    return np.linalg.norm(gains_in(found)(link, codes) - true_gains) / np.linalg.norm(true_gains)


def test_a_coupled_network_is_followed_on_the_sensors_side_of_each_link():
    rng = np.random.default_rng(1)
    scattering = 0.08 * rng.standard_normal((N, 2 * N)).view(complex)
    station, access_point, before, after = 0.03 * rng.standard_normal((4, 2 * N)).view(complex)

    def network(sensor):
        wet = Coupling(scattering=scattering, incident=station, outgoing=sensor)
        wit = Coupling(scattering=scattering, incident=sensor, outgoing=access_point)
        cascades = {"wet_cascade": (station * sensor)[None], "wit_cascade": (sensor * access_point)[None]}
        directs = {"wet_direct": np.array([3e-3j]), "wit_direct": np.array([3e-3 + 0j])}
        return with_channels(problem_of(), coupling={"wet/1": wet, "wit/1": wit}, **cascades, **directs)

    found = Probing(network(before), ["wet/1", "wit/1"]).follow(gains_in(network(after)))
    assert max(misfit(found, network(after), link) for link in ("wet/1", "wit/1")) < 0.05
    assert np.array_equal(found.channels.coupling["wet/1"].incident, station)
    assert np.array_equal(found.channels.coupling["wit/1"].outgoing, access_point)


def test_a_station_with_two_antennas_forms_no_beam_once_a_link_has_moved():
    before, after = (problem_of(seed, station_antennas=2, access_point_antennas=2) for seed in (0, 1))
    probing = Probing(before, ["wet/1/1", "wet/1/2"])

    def antennas_used(problem):
        return max(np.count_nonzero(slot.beam) for slot in solve(problem).slots if slot.beam is not None)

    assert antennas_used(probing.follow(gains_in(before))) == 2
    moved = probing.follow(gains_in(after))
    assert antennas_used(moved) == 1 and not moved.channels.origin.wit_phases_unknown


def test_a_fit_never_replaces_a_measured_harvest_gain():
    before = with_channels(problem_of(bits=1), harvest_gain=np.array([1.25e-7]))
    probing = Probing(before, ["wet/1"])
    assert probing.follow(gains_in(problem_of(1, bits=1))).channels.harvest_gain == [1.25e-7]
    assert probing.trackers["wet/1"].searches == 1


def room(seed):
    """A problem whose measured pattern is 6 dB stronger than its model says, and the gains that no model explains."""
    problem = problem_of(seed)
    codes = problem.surface.random_codes(1, np.random.default_rng(seed))[0]
    best = 4 * gains_in(problem)("wet/1", problem.surface.random_codes(500, np.random.default_rng(0))).max()
    ripple = np.random.default_rng(seed).standard_normal(N)

    def true_gains(link, patterns):
        gains = gains_in(problem)(link, patterns) * (1.1 + np.cos(5.0 * patterns @ ripple))
        return np.where((patterns == codes).all(axis=1), best, gains)

    return with_channels(problem, measured={"wet/1": MeasuredPattern(codes, best, overrules_model=True)}), true_gains


@pytest.mark.parametrize("calibrated", [True, False])
def test_a_measured_pattern_stays_while_it_holds_however_poor_the_model(calibrated):
    problem, true_gains = room(0)
    probing = Probing(problem, ["wet/1"])
    probing.trackers["wet/1"].calibrated, scale = calibrated, 1 if calibrated else 1e4
    found = probing.follow(lambda link, codes: scale * true_gains(link, codes), 20_000)
    assert found.channels.measured == problem.channels.measured
    assert {purpose for _, purpose in probing.probed} == {"check", "watch"}


@pytest.mark.parametrize("when_s", [0, 4000])
@pytest.mark.parametrize("change_db", [-2, 2, None])
def test_a_measured_pattern_goes_when_its_link_changes_and_the_others_stay(change_db, when_s):
    problem, true_gains = room(0)
    codes = problem.channels.measured["wet/1"].codes
    uplink = MeasuredPattern(codes, gains_in(problem)("wit/1", codes))
    problem = with_channels(problem, measured={**problem.channels.measured, "wit/1": uplink})

    def before(link, patterns):
        return true_gains(link, patterns) if link == "wet/1" else gains_in(problem)(link, patterns)

    def after(link, patterns):
        if link == "wit/1":
            return before(link, patterns)
        if change_db is None:
            return gains_in(problem_of(1))(link, patterns)
        return before(link, patterns) * np.where((patterns == codes).all(axis=1), 10 ** (change_db / 10), 1)

    probing = Probing(problem, ["wet/1", "wit/1"])
    probing.follow(before, when_s)
    assert probing.follow(after).channels.measured == {"wit/1": uplink}


def limits_for(problem, below, above=0.0):
    """A meter's limits that leave these shares of random patterns under and over its range."""
    gains = gains_in(problem)("wet/1", problem.surface.random_codes(1000, np.random.default_rng(0)))
    return np.quantile(gains, below), np.quantile(gains, 1 - above) if above else 1.0


@pytest.mark.parametrize(("below", "above"), [(0.5, 0), (0.9, 0), (0.99, 0), (0.2, 0.4)])
@pytest.mark.parametrize("seed", range(3))
def test_a_still_link_is_only_watched_however_many_readings_are_bounds(seed, below, above):
    problem = problem_of(seed)
    probing = Probing(problem, ["wet/1"], limits_for(problem, below, above))
    probing.follow(gains_in(problem), 10_000)
    assert probing.trackers["wet/1"].revision == 0 and len(probing.probed) <= 25 + 0.013 * 10_000


def loss_db(found, truth):
    """How far the pattern planned for the WET link lies under that planned from the truth."""
    planned = np.array([solve(each).slots[0].codes for each in (found, truth)])
    got, best = gains_in(truth)("wet/1", planned)
    return 10 * np.log10(best / got)


@pytest.mark.parametrize(("bits", "below", "above"), [(1, 0.6, 0), (2, 0.6, 0), (2, 0.85, 0), (2, 0.2, 0.3)])
@pytest.mark.parametrize("seed", range(3))
def test_a_moved_link_is_found_from_readings_that_are_mostly_bounds(seed, bits, below, above):
    before, after = problem_of(seed, bits), problem_of(seed + 10, bits)
    probing = Probing(before, ["wet/1"], limits_for(after, below, above))
    probing.follow(gains_in(before), 500)
    found = probing.follow(gains_in(after), 6000)
    assert loss_db(before, after) > 1 and loss_db(found, after) < 0.5
    assert probing.trackers["wet/1"].state == "followed"


@pytest.mark.parametrize(("seed", "bits", "below"), [(16, 2, 0.5), (12, 1, 0.85)])
def test_a_move_is_noticed_though_the_threshold_hides_how_far_the_readings_fell(seed, bits, below):
    before, after = problem_of(seed, bits), problem_of(seed + 100, bits)
    probing = Probing(before, ["wet/1"], limits_for(after, below))
    probing.follow(gains_in(before), 500)
    assert loss_db(probing.follow(gains_in(after), 6000), after) < 0.5


def test_probes_that_keep_within_a_meters_range_switch_groups_together():
    before, after = problem_of(0, group_rows=2), problem_of(10, group_rows=2)
    probing = Probing(before, ["wet/1"], limits_for(after, 0.6))
    assert loss_db(probing.follow(gains_in(after)), after) < 0.5


def test_an_uncalibrated_meters_limits_and_harvest_gain_are_put_on_the_plans_scale():
    before, after, scale = with_channels(problem_of(0), harvest_gain=np.array([1e-7])), problem_of(10), 1e4
    probing = Probing(before, ["wet/1"], [scale * limit for limit in limits_for(before, 0.5)])
    tracker = probing.trackers["wet/1"]
    tracker.calibrated = False
    probing.follow(lambda link, codes: scale * gains_in(before)(link, codes))
    assert (tracker.state, tracker.revision) == ("followed", 0)
    tracker.take_harvest_gain(probing.limits[0])
    assert tracker.harvest_gain == 0  # a bound promises the sensor nothing
    tracker.take_harvest_gain(scale * 3e-5)
    found = probing.follow(lambda link, codes: scale * gains_in(after)(link, codes))
    assert found.channels.harvest_gain == pytest.approx([3e-5], rel=0.05) and misfit(found, after, "wet/1") < 0.1


def test_the_margin_against_outage_follows_the_error_of_a_new_fit():
    before, after = with_channels(problem_of(0), field_variance={"wet/1": 1e-20, "wit/1": 2e-20}), problem_of(10)
    found = Probing(before, ["wet/1"]).follow(gains_in(after))
    codes = after.surface.random_codes(200, np.random.default_rng(0))
    errors = np.sqrt(gains_in(found)("wet/1", codes)) - np.sqrt(gains_in(after)("wet/1", codes))
    mean_gain, variance = gains_in(after)("wet/1", codes).mean(), found.channels.field_variance
    assert 2 * np.mean(errors**2) < variance["wet/1"] < 0.05 * mean_gain and variance["wit/1"] == 2e-20


def test_a_link_that_sinks_under_the_threshold_is_called_too_weak_and_found_when_it_returns():
    before, after = problem_of(0), problem_of(10)
    probing = Probing(before, ["wet/1"], limits_for(before, 0.6))
    probing.follow(gains_in(before), 500)
    probing.follow(lambda link, codes: np.zeros(len(codes)))
    assert (probing.trackers["wet/1"].state, probing.trackers["wet/1"].searches) == ("too weak", 1)
    assert loss_db(probing.follow(gains_in(after)), after) < 0.5


def test_every_link_is_looked_at_before_a_long_search_and_watched_while_its_time_is_paid_back():
    before, after = (problem_of(seed, sensors=3) for seed in (0, 1))
    probing = Probing(before, ["wet/1", "wet/2", "wet/3"])
    probing.follow(gains_in(before))
    del probing.probed[:]
    rng = np.random.default_rng(0)

    def first_link_is_chaos(link, codes):
        return gains_in(after if link == "wet/1" else before)(link, codes) * (
            rng.exponential(size=len(codes)) ** 3 if link == "wet/1" else 1
        )

    probing.follow(first_link_is_chaos, 40_000)
    until_search = probing.probed[: probing.probed.index(("wet/1", "search"))]
    assert until_search[-2:] == [("wet/2", "watch"), ("wet/3", "watch")]
    assert len(probing.probed) <= 0.1 * 40_000 + 4 * 10 * (N + 1)
    assert probing.probed[len(probing.probed) // 2 :].count(("wet/3", "watch")) >= 10
