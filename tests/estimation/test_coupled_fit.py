"""Fits to networks that a field solver computed, and to wrong state tables."""

from dataclasses import replace

import numpy as np
import pytest

from controller.estimation.coupled.estimate import CoupledProblem
from controller.estimation.coupled.network import CoupledNetwork, Layout
from controller.estimation.fit import fit_link
from controller.estimation.linear.estimate import LinearEstimate
from controller.estimation.sounding.goal import SoundingGoal
from controller.formats.fitted import read_coupling
from controller.model.surface import Surface, ideal_states
from tests.support.coupled_link import FULLWAVE, CoupledLink, best_known_db, fullwave_network, fullwave_states
from tests.support.planted_link import PlantedLink, sound

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
NETWORK = "8x8_pitch0.5_0"
STORED = FULLWAVE.parent / "version_2" / "coupling.npz"
"""From a sounding of 8x8_pitch0.5_1: the same surface, with the antennas elsewhere."""


def link_and_goal(name, bits, budget=None, **meter):
    link = CoupledLink(fullwave_network(NETWORK), name, fullwave_states(bits), **meter)
    return link, SoundingGoal(Surface(8, 8, link.states), budget, link.coherent)


@pytest.mark.parametrize(("bits", "meter"), [(1, {}), (2, {"noise_db": 0.2}), (2, {"coherent": True})], ids=str)
def test_a_sounding_finds_coupling_and_the_best_pattern(bits, meter):
    link, goal = link_and_goal("wet/1", bits, **meter)
    outcome, readings = sound(goal, link.read)
    fit = outcome.fit
    assert (fit.model, fit.trusted, fit.dead_elements) == ("coupled", True, ())
    assert len(readings.roles) <= 16 * 64
    assert link.gain_db(fit.best_codes) > best_known_db(NETWORK, bits, "wet/1") - 0.2
    assert 10 * np.log10(fit.best_power) == pytest.approx(link.gain_db(fit.best_codes), abs=0.4)


def test_a_budget_that_was_set_holds_and_too_small_a_one_is_not_trusted():
    link, goal = link_and_goal("wit/1", 2, budget=150)
    outcome, readings = sound(goal, link.read)
    assert len(readings.roles) == 150 and not outcome.fit.trusted


def test_a_wrong_coupling_to_start_from_does_no_harm():
    link, goal = link_and_goal("wet/2", 2)
    found = read_coupling(STORED, (8, 8), 5.53e9)
    fit = sound(replace(goal, surface_coupling=replace(found, kernel=1j * found.kernel.T)), link.read)[0].fit
    assert fit.trusted and link.gain_db(fit.best_codes) > best_known_db(NETWORK, 2, "wet/2") - 0.2


def test_a_stored_coupling_of_another_scene_lets_a_short_log_be_fitted():
    link, _ = link_and_goal("wit/1", 2)
    codes = np.random.default_rng(0).integers(4, size=(260, 64))
    known = read_coupling(STORED, (8, 8), 5.53e9)
    fit = fit_link(codes, link.read(codes), link.states, columns=8, surface_coupling=known)
    assert fit.trusted and link.gain_db(fit.best_codes) > best_known_db(NETWORK, 2, "wit/1") - 0.2
    assert fit.surface_coupling.kernel == pytest.approx(known.kernel, abs=0.03)


def test_a_log_needs_its_layout_for_coupling_and_is_not_trusted_without():
    link, _ = link_and_goal("wit/2", 2)
    codes = np.random.default_rng(0).integers(4, size=(500, 64))
    powers = link.read(codes)
    coupled, linear = fit_link(codes, powers, link.states, columns=8), fit_link(codes, powers, link.states)
    assert coupled.trusted and link.gain_db(coupled.best_codes) > best_known_db(NETWORK, 2, "wit/2") - 0.2
    assert not linear.trusted and "rows and columns" in linear.warnings[0]
    fresh = np.random.default_rng(1).integers(4, size=(50, 64))
    truth = np.abs(link.field(fresh))
    assert np.abs(coupled.link.field(link.states[fresh])) == pytest.approx(truth, abs=0.1 * truth.mean())


@pytest.mark.parametrize("true_states", [[1, -1, 1j, -1j], [1, np.exp(0.7j), -1, -np.exp(0.7j)]], ids=["order", "50°"])
def test_a_wrong_state_table_shows(true_states):
    link = PlantedLink(32, ideal_states(2), direct_db=0, noise_db=0.05)
    link.true_states = np.array(true_states)
    fit = sound(SoundingGoal(Surface(4, 8, link.states)), link.read)[0].fit
    assert not fit.trusted and "the state table looks wrong" in fit.warnings[0]


def test_a_trial_step_that_overflows_on_a_noisy_link_is_dropped_quietly():
    link = PlantedLink(64, ideal_states(1), seed=22, direct_db=-3, floor_db=-5)
    fit = sound(SoundingGoal(Surface(1, 64, link.states)), link.read)[0].fit
    assert fit.model == "linear" and link.loss_db(fit.best_codes) < 0.5


@pytest.mark.parametrize("bits", [1, 2])
@pytest.mark.parametrize(("strength", "expected"), [(0, False), (0.2, True), (1, True)])
def test_the_quick_test_tells_coupling_from_noise(bits, strength, expected):
    network = fullwave_network("16x16_pitch0.4_2")
    network[:256, :256] *= strength
    link = CoupledLink(network, "wet/1", fullwave_states(bits), noise_db=0.2)
    codes = np.random.default_rng(0).integers(2**bits, size=(850, 256), dtype=np.uint8)
    powers = link.read(codes)
    linear = LinearEstimate(codes, powers, link.states, np.ones(850, bool), 0)
    assert CoupledProblem(linear, codes, powers, 16, 0.0).is_promising() == expected


def test_the_derivatives_match_finite_differences():
    rng, layout = np.random.default_rng(0), Layout(*np.divmod(np.arange(12), 4), 4)
    z, codes = 0.05 * rng.normal(size=(layout.size, 2)) @ [1, 1j], rng.integers(4, size=(5, 12), dtype=np.uint8)

    def fields(z):
        network = CoupledNetwork(layout, ideal_states(2), z)
        return network.direct + network.path.field(network.states[codes])

    network = CoupledNetwork(layout, ideal_states(2), z)
    waves = network.incident(codes), network.incident(codes, backwards=True)
    differences = np.transpose([(fields(z + step) - fields(z)) / 1e-7 for step in 1e-7 * np.eye(layout.size)])
    assert network.jacobian(codes, *waves, np.arange(layout.size)) == pytest.approx(differences, rel=5e-3, abs=5e-3)
