"""Soundings of large surfaces."""

import numpy as np
import pytest

from controller.estimation.linear.hadamard_matrix import HadamardMatrix, block_rows
from controller.estimation.linear.pattern_matrix import PatternMatrix
from controller.estimation.sounding.goal import SoundingGoal
from controller.model.surface import Surface, ideal_states
from tests.support.planted_link import PlantedLink, sound

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
VARACTOR = np.array([0.46 + 0.37j, 0.19j, 0.2 - 0.56j, 0.89 - 0.43j])
ELEMENTS = 1100


def test_the_fast_products_are_those_of_the_patterns_written_out():
    rng = np.random.default_rng(0)
    pairs = rng.integers(4, size=(3, 2, 21), dtype=np.uint8)
    fast = HadamardMatrix(pairs, VARACTOR)
    dense = PatternMatrix(np.vstack([block_rows(pair, slice(None)) for pair in pairs]), VARACTOR)
    x, y = (rng.normal(size=(size, 2)) @ [1, 1j] for size in (22, fast.rows))
    assert fast.times(x) == pytest.approx(dense.times(x), abs=1e-4)
    assert fast.adjoint_times(y) == pytest.approx(dense.adjoint_times(y), abs=1e-4)


@pytest.mark.parametrize(
    ("states", "bench"),
    [
        (ideal_states(1), {}),
        (VARACTOR, {"direct_db": 0, "outlier_share": 0.02}),
        (ideal_states(2), {"direct_db": 15, "drift_db_per_reading": 3e-4}),
        (ideal_states(2), {"coherent": True}),
    ],
    ids=["1 bit", "outliers", "direct path and drift", "VNA"],
)
def test_blocks_find_the_best_pattern_and_few_patterns_are_kept(states, bench):
    link = PlantedLink(ELEMENTS, states, **bench)
    outcome, readings = sound(SoundingGoal(Surface(1, ELEMENTS, states), None, link.coherent), link.read)
    assert outcome.fit.trusted and link.loss_db(outcome.fit.best_codes) < 0.15
    assert len(readings.roles) <= 6 * ELEMENTS and len(readings.codes) < len(readings.roles) / 8


def test_blocks_resume_from_any_reading_with_groups_and_stuck_elements():
    link, stuck = PlantedLink(2 * ELEMENTS, ideal_states(1), direct_db=0), {0: 1, 1: 1, 5: 0}
    goal = SoundingGoal(Surface(2, ELEMENTS, link.states, groups=np.arange(2 * ELEMENTS) // 2, stuck=stuck))

    def read(codes):
        assert np.array_equal(codes[:, ::2], codes[:, 1::2])
        codes = codes.copy()
        codes[:, list(stuck)] = list(stuck.values())
        return link.read(codes)

    fit = sound(goal, read, rows_a_call=37)[0].fit
    fresh = goal.surface.random_codes(100, np.random.default_rng(5))
    assert fit.trusted
    assert np.abs(fit.link.field(goal.surface.reflection(fresh))) == pytest.approx(np.sqrt(read(fresh)), abs=0.25)


def test_noisy_fields_in_blocks_give_the_best_patterns_true_gain():
    surface = Surface(33, 33, ideal_states(1))
    link = PlantedLink(surface.elements, surface.states, 1, floor_db=-5, coherent=True)
    fit = sound(SoundingGoal(surface, coherent=True), link.read)[0].fit
    error = np.sqrt(fit.best_power) - abs(link.field(fit.best_codes))
    assert abs(error) < 1.645 * np.sqrt(fit.field_variance / 2) < 0.06 * np.sqrt(fit.best_power)
