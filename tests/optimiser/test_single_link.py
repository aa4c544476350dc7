import itertools

import numpy as np
import pytest

from controller.model.single_link import StateHull, best_codes
from controller.model.surface import ideal_states


def gaussian(rng, *shape):
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


def assert_optimal(direct, cascade, states):
    every = np.array(list(itertools.product(states, repeat=len(cascade))))
    found = abs(direct + cascade @ states[best_codes(direct, cascade, states)])
    assert found == pytest.approx(np.abs(direct + every @ cascade).max(), rel=1e-12)


def test_equals_brute_force_for_random_tables():
    rng = np.random.default_rng(0)
    for _ in range(300):
        states = gaussian(rng, rng.integers(2, 8)) + rng.choice([0, 2])
        assert_optimal(rng.choice([0, 1, 10]) * gaussian(rng), gaussian(rng, rng.integers(1, 5)), states)


@pytest.mark.parametrize(
    "states",
    [
        ideal_states(1),
        ideal_states(2),
        [1, 1],
        [0, 1],
        [-1, 0, 1],
        [1j, 1, 1j, 0.5 + 0.5j],
        np.exp(0.3j) * np.arange(4),
    ],
    ids=["1 bit", "2 bits", "equal", "on-off", "in line", "repeated", "in line but for rounding"],
)
def test_equals_brute_force_with_ties_and_dead_elements(states):
    rng = np.random.default_rng(1)
    for _ in range(60):
        cascade = rng.choice([0, 1, -1, 1j, -1j, 1 + 1j, 2, np.exp(-1e-17j)], 4)
        assert_optimal(rng.choice([0, 1, -1j, 0.3 + 2j]), cascade, np.array(states, dtype=complex))


def test_reaches_the_last_of_256_states():
    assert best_codes(1, np.array([np.exp(2j * np.pi / 256)]), ideal_states(8)).tolist() == [255]


def test_many_links_at_once_equal_one_at_a_time():
    rng = np.random.default_rng(2)
    direct, cascade, states = gaussian(rng, 9), gaussian(rng, 9, 1500), ideal_states(3)
    singly = [best_codes(*link, states) for link in zip(direct, cascade, strict=True)]
    assert np.array_equal(StateHull(states).best_codes(direct, cascade), singly)
