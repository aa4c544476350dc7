"""Whole soundings of planted links."""

import numpy as np
import pytest

from controller.estimation.sounding import designs
from controller.estimation.sounding.adviser import LinkReadings, SoundingGoal, SoundingResult, advise
from controller.lab.lab import Lab
from controller.model.errors import InputError
from controller.model.surface import Surface, ideal_states
from tests.support.planted_link import PlantedLink, patterns_of, sound

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def goal_for(link, budget=None, **surface):
    return SoundingGoal(Surface(1, link.elements, link.states, **surface), budget, link.coherent, link.seed)


@pytest.mark.parametrize("bits", [1, 2])
@pytest.mark.parametrize("direct_db", [-np.inf, 0, 15])
@pytest.mark.parametrize(("elements", "seed"), [(64, 1000), (64, 1001), (64, 1002), (256, 1003)])
def test_the_best_pattern_is_found_within_6n_readings(elements, bits, direct_db, seed):
    link = PlantedLink(elements, ideal_states(bits), seed, direct_db)
    outcome, readings = sound(goal_for(link), link.read)
    assert link.loss_db(outcome.fit.best_codes) < 0.3
    assert outcome.fit.trusted
    assert len(readings.roles) <= 6 * elements
    assert outcome.fit.model == "linear"
    assert readings.roles[-1] == "near"
    assert np.array_equal(patterns_of(readings, "best")[-1], outcome.fit.best_codes)
    assert outcome.fit.measured_power == pytest.approx(link.power(outcome.fit.best_codes), rel=0.15)


@pytest.mark.parametrize(("seed", "name"), [(9, "bob"), (23, "eve"), (28, "bob")])
def test_a_shallow_local_minimum_does_not_stand(seed, name):
    """With 1 bit and a strong direct path, a wrong cascade can explain all but 0.5 % of the readings' variance."""
    surface = {"rows": 8, "columns": 8, "bits": 1}
    links = {"bob": {}, "eve": {}}
    lab = Lab({"network": {"carrier_hz": 5.8e9}, "surface": surface, "links": links, "geometry": {"seed": seed}})
    truth, rng = lab.draw_channels().whole_link(name), np.random.default_rng(seed)

    def read(codes):
        return np.abs(truth.field(lab.surface.states[codes])) ** 2 * 10 ** (rng.normal(0, 0.04, len(codes)) / 10)

    fitted = sound(SoundingGoal(lab.surface, None, False, 0), read)[0].fit.cascade
    overlap = max(abs(np.vdot(truth.cascade, each)) for each in (fitted, fitted.conj()))
    assert overlap > 0.95 * np.linalg.norm(truth.cascade) * np.linalg.norm(fitted)


def test_a_clear_link_stops_early_and_a_noisy_one_spends_its_budget():
    for noise_db, reason, counts in ((0.2, "small enough", range(257)), (1.5, "budget", [384])):
        link = PlantedLink(64, ideal_states(2), seed=1, noise_db=noise_db)
        outcome, readings = sound(goal_for(link), link.read)
        assert reason in outcome.stopped_because
        assert len(readings.roles) in counts


@pytest.mark.parametrize(
    "fault", [{"noise_db": 1.0}, {"outlier_share": 0.02}, {"odd_state_error_deg": 20}, {"floor_db": -10}], ids=str
)
def test_a_poor_bench_costs_little(fault):
    link = PlantedLink(64, ideal_states(2), direct_db=0, **fault)
    assert link.loss_db(sound(goal_for(link), link.read)[0].fit.best_codes) < 0.3


@pytest.mark.parametrize("coherent", [False, True])
def test_drift_is_measured_and_taken_out(coherent):
    link = PlantedLink(64, ideal_states(2), direct_db=0, drift_db_per_reading=0.02, coherent=coherent)
    outcome, readings = sound(goal_for(link), link.read)
    assert outcome.drift_db == pytest.approx(0.02 * len(readings.roles), abs=0.6)
    assert link.prediction_error(outcome.fit) < 0.08


def test_a_step_in_gain_between_two_days_is_taken_out():
    link = PlantedLink(64, ideal_states(2), direct_db=0)

    def read(codes):
        rows = link.taken + np.arange(len(codes))
        return link.read(codes) * np.where(rows < 120, 0.5, 1)

    outcome, _ = sound(goal_for(link), read)
    assert outcome.drift_db == pytest.approx(3, abs=0.6)
    assert link.loss_db(outcome.fit.best_codes) < 0.1


def test_dead_elements_are_pointed_out():
    link = PlantedLink(64, ideal_states(2), dead=(0, 17, 40), fading=False)
    assert sound(goal_for(link), link.read)[0].fit.dead_elements == (0, 17, 40)


def test_a_signal_below_the_floor_is_lifted_by_steered_patterns():
    link = PlantedLink(32, ideal_states(2), floor_db=3)
    outcome, readings = sound(goal_for(link, budget=600), link.read)
    designed = link.power(patterns_of(readings, "design"))
    assert designed[-100:].mean() > 3 * designed[:100].mean()
    assert link.loss_db(outcome.fit.best_codes) < 0.3


def test_a_vna_needs_little_more_than_a_reading_an_element():
    link = PlantedLink(64, np.array([0.9, 0.4j, -0.7]), direct_db=0, coherent=True)
    outcome, readings = sound(goal_for(link), link.read)
    assert len(readings.roles) < 1.5 * 64
    assert outcome.fit.cascade == pytest.approx(link.cascade, abs=0.03)


@pytest.mark.parametrize("groups", [1, 3, 16, 30, 256])
def test_the_vna_design_is_orthogonal(groups):
    signs = 1 - 2.0 * designs.orthogonal(groups, ideal_states(1), np.random.default_rng(0))
    matrix = np.column_stack([np.ones(len(signs)), signs])
    assert np.array_equal(matrix.T @ matrix, len(signs) * np.eye(groups + 1))


def test_groups_switch_together_and_stuck_elements_earn_no_warning():
    link = PlantedLink(40, ideal_states(1), direct_db=0)
    groups, stuck = np.arange(40) // 4, {0: 1, 1: 1, 2: 1, 3: 1, 9: 0}

    def shown(codes):
        codes = codes.copy()
        codes[..., list(stuck)] = list(stuck.values())
        return codes

    outcome, readings = sound(goal_for(link, groups=groups, stuck=stuck), lambda codes: link.read(shown(codes)))
    every_pattern = (np.arange(1024)[:, None] >> groups) & 1
    assert np.array_equal(patterns_of(readings), patterns_of(readings)[:, 4 * groups])
    assert outcome.fit.warnings == ()
    assert link.power(shown(outcome.fit.best_codes)) > 0.97 * link.power(shown(every_pattern)).max()


@pytest.mark.parametrize("coherent", [False, True])
@pytest.mark.parametrize("rows_a_call", [1, 7])
def test_a_sounding_resumes_from_any_reading(coherent, rows_a_call):
    link = PlantedLink(16, ideal_states(2), direct_db=10, noise_db=0.5, coherent=coherent)
    outcome, readings = sound(goal_for(link, budget=150), link.read, rows_a_call=rows_a_call)
    again = advise(goal_for(link, budget=150), readings)
    assert isinstance(again, SoundingResult)
    assert np.array_equal(again.fit.cascade, outcome.fit.cascade)
    assert len(readings.roles) <= 150
    assert link.loss_db(outcome.fit.best_codes) < 0.3


def test_too_small_a_budget_is_not_trusted_and_a_larger_one_carries_on():
    link = PlantedLink(64, ideal_states(2))
    outcome, first = sound(goal_for(link, budget=100), link.read)
    assert (outcome.fit.trusted, len(first.roles)) == (False, 100)
    assert "cannot fix 129 unknowns" in outcome.fit.warnings[0]
    outcome, _ = sound(goal_for(link), link.read, first)
    assert outcome.fit.trusted
    assert link.loss_db(outcome.fit.best_codes) < 0.3


@pytest.mark.parametrize(
    ("meter", "warning"),
    [
        (lambda powers: np.minimum(powers, 8), "below the prediction"),
        (lambda powers: np.roll(powers, 1), "misses held-out readings"),
        (np.ones_like, "every pattern gave the same reading"),
    ],
    ids=["overloaded", "a pattern behind", "frozen"],
)
def test_a_faulty_meter_is_not_trusted(meter, warning):
    link = PlantedLink(32, ideal_states(2))
    outcome, _ = sound(goal_for(link), lambda codes: meter(link.read(codes)))
    assert not outcome.fit.trusted
    assert warning in outcome.fit.warnings[0]


def test_impossible_goals_are_refused_before_any_reading():
    states = ideal_states(1)
    with pytest.raises(InputError, match="needs at least 24"):
        SoundingGoal(Surface(1, 4, states), budget=10)
    with pytest.raises(InputError, match="every element of the surface is stuck"):
        SoundingGoal(Surface(1, 1, states, stuck={0: 0}))
    with pytest.raises(InputError, match=r"this surface needs 49,\d\d\d"):
        sound(SoundingGoal(Surface(128, 128, states), budget=20_000), None)


def test_powers_and_fields_cannot_be_mixed():
    link = PlantedLink(8, ideal_states(1))
    _, readings = sound(goal_for(link), link.read)
    with pytest.raises(InputError, match="cannot mix"):
        advise(goal_for(link), LinkReadings(readings.codes, readings.values + 0j, readings.roles))
