"""The tracker against a planted truth, in simulated time. The targets are those of docs/playing.md."""

import numpy as np
import pytest

import controller
from controller.estimation.tracking.link import LinkTracker
from controller.estimation.tracking.models import CoupledModel, LinearModel
from controller.model.coupling import Coupling
from tests.support.moving_network import MovingNetwork, follow

N = 64


def carry_out(task, gains_of):
    """Returns how many readings it took."""
    count, gains = 0, None
    while True:
        try:
            codes = task.send(gains)
        except StopIteration:
            return count
        count, gains = count + len(codes), gains_of(codes)


@pytest.mark.parametrize(("bits", "direct_db"), [(1, -20), (2, 15)])
def test_a_fading_link_gives_80_percent_within_the_share(bits, direct_db):
    history = follow(MovingNetwork(1, bits, direct_db, half_life=1000 * N), 400 * N)
    tracked, fixed = history.energies(samples=12)
    assert tracked >= 0.8 and history.readings <= 0.105 * 400 * N
    assert history.trackers["wet/1"].revision > 20 and tracked / 0.9 > fixed


@pytest.mark.parametrize("bits", [1, 2])
@pytest.mark.parametrize("seed", range(3))
def test_after_a_move_it_is_back_within_6n_readings(seed, bits):
    assert follow(MovingNetwork(seed, bits, moves=[1000]), 2500, seed=seed).recovery(1000)[0] <= 6 * N


def test_a_still_link_costs_at_most_2_percent_and_keeps_its_plan():
    history = follow(MovingNetwork(0), 300 * N)
    assert history.energies(samples=2)[0] >= 0.98
    assert len({id(stretch[3]) for stretch in history.stretches}) == 1


def test_links_share_the_stated_time():
    history = follow(MovingNetwork(0, sensors=2, half_life=1000 * N), 150 * N, share=0.04)
    assert 0.02 < (history.readings - 2 * 25) / (150 * N) <= 0.045


def test_groups_and_stuck_elements_are_found_as_they_are():
    surface = controller.Lab({"surface": {"rows": 4, "columns": 6, "group_rows": 2, "stuck": {"3": 1}}}).surface
    rng, model = np.random.default_rng(0), LinearModel(surface)
    old, new = rng.standard_normal((2, 50)).view(complex)

    def gains_of(codes):
        return np.abs(new[0] + surface.reflection(codes) @ new[1:]) ** 2

    tracker = LinkTracker(model, model.pack(old[0], old[1:]), 0)
    carry_out(tracker.check(), gains_of)
    assert tracker.lost
    carry_out(tracker.search(), gains_of)
    codes, (direct, cascade, _) = surface.random_codes(20, rng), tracker.link()
    assert np.abs(direct + surface.reflection(codes) @ cascade) ** 2 == pytest.approx(gains_of(codes), abs=0.05)


@pytest.mark.parametrize("transmits", [False, True])
def test_a_coupled_link_is_found_again_after_its_sensor_has_moved(transmits):
    surface, rng = controller.Lab({"surface": {"rows": 4, "columns": 4}}).surface, np.random.default_rng(1)
    scattering = 0.05 * rng.standard_normal((16, 32)).view(complex)
    incident, outgoing, moved = rng.standard_normal((3, 32)).view(complex)
    a, b = (moved, outgoing) if transmits else (incident, moved)

    def gains_of(codes):
        gammas = [np.diag(reflection) for reflection in surface.reflection(codes)]
        return np.array([abs(2 + b @ g @ np.linalg.inv(np.eye(16) - scattering @ g) @ a) ** 2 for g in gammas])

    model = CoupledModel(surface, Coupling(scattering=scattering, incident=incident, outgoing=outgoing), transmits)
    tracker = LinkTracker(model, model.pack(1.0, incident * outgoing), 0)
    carry_out(tracker.check(), gains_of)
    carry_out(tracker.search(), gains_of)
    codes, (direct, _, coupling) = surface.random_codes(20, rng), tracker.link()
    assert np.abs(direct + coupling.field(surface.reflection(codes))) ** 2 == pytest.approx(gains_of(codes), abs=1)


def test_a_link_that_goes_dark_is_found_when_it_returns():
    surface, rng = controller.Lab({"surface": {"rows": 4, "columns": 4}}).surface, np.random.default_rng(2)
    model, (old, new) = LinearModel(surface), rng.standard_normal((2, 34)).view(complex)
    tracker = LinkTracker(model, old, 0)

    def gains_under(x):
        return lambda codes: np.abs(x[0] + surface.states[codes] @ x[1:]) ** 2 + 1e-6 * rng.exponential(size=len(codes))

    carry_out(tracker.check(), gains_under(old))
    for truth in (0 * old, new):
        for _ in range(30):
            carry_out(tracker.search() if tracker.lost else tracker.watch(), gains_under(truth))
    codes = surface.random_codes(20, rng)
    assert tracker.gains(codes) == pytest.approx(gains_under(new)(codes), abs=0.5) and tracker.searches <= 4


def test_many_links_are_first_checked_within_the_share():
    history = follow(MovingNetwork(0, sensors=6), 1000)
    assert 75 <= history.readings <= 100 + 25


def test_when_one_link_has_moved_the_others_are_looked_at_at_once():
    readings, time = follow(MovingNetwork(0, sensors=3, moves=[1500]), 4000).recovery(1500)
    assert readings <= 3 * 6 * N and time <= 3 * 6 * N
