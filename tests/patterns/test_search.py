"""One search for any score, on linear and on coupled links, against brute force and the channels' own fields."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from controller.model.surface import Surface, ideal_states
from controller.patterns.build import links_through
from controller.patterns.score import GainScore, Score
from tests.support.problems import coupled, spread_channels

MODELS = [lambda channels: channels, coupled]
NAMES = ["wet/1", "wet/2"]


def searched_gains(surface, channels, score_for):
    """Each link's gain, by the channels themselves, under the codes that the search finds."""
    links = links_through(surface, channels, NAMES)
    pattern = links.local_optima(score_for(links), np.vstack([links.solo_patterns, links.mixed_beams(6)]), count=8)[0]
    reflection = surface.reflection(surface.group_map.element_codes(links.state_set.codes(pattern)))
    return np.array([abs(channels.field(name, reflection)) ** 2 for name in NAMES])


def weighted(weights):
    return lambda links: GainScore(lambda gains: gains * weights, links.peak_gains)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("seed", range(3))
def test_a_link_is_nulled_alone_and_beside_one_that_is_served(model, seed):
    surface, channels = Surface(1, 48, ideal_states(1)), model(spread_channels(48, 2, seed))
    scattered = np.sum(np.abs(channels.link("wet/2")[1]) ** 2)
    assert searched_gains(surface, channels, weighted([0, -1]))[1] < 1e-3 * scattered
    served, nulled = searched_gains(surface, channels, weighted([1, -300]))
    assert nulled < 0.03 * scattered and served > 0.5 * searched_gains(surface, channels, weighted([1, 0]))[0]


class WeakerLink(Score):
    """A score with no expansion of its own."""

    def value(self, fields):
        return -((np.abs(fields) ** -4).sum(axis=-1) ** 0.25)


@pytest.mark.parametrize("model", MODELS)
def test_a_score_needs_only_a_value_and_groups_and_stuck_elements_are_kept(model):
    surface = Surface(1, 20, ideal_states(1), groups=np.arange(20) // 2, stuck={3: 1, 4: 0, 5: 1})
    channels = model(spread_channels(20, 2, 2))
    every = surface.reflection(np.array(list(itertools.product((0, 1), repeat=10)))[:, surface.groups])
    best = WeakerLink().value(np.transpose([channels.field(name, every) for name in NAMES])).max()
    found = WeakerLink().value(np.sqrt(searched_gains(surface, channels, lambda links: WeakerLink())))
    assert found == pytest.approx(best, rel=1e-9)


def test_the_default_expansion_is_that_of_the_formula():
    fields, weights = np.array([[1 + 2j, -0.5j], [0.3, 2 - 1j]]), np.array([2.0, -3.0])
    gradient, curvature = Score.expansion(GainScore(lambda gains: weights * gains, np.ones(2)), fields)
    assert gradient == pytest.approx(weights * fields) and curvature == pytest.approx(np.tile(weights, (2, 1)))


def test_the_group_map_leaves_out_stuck_elements_and_groups():
    surface = Surface(1, 6, ideal_states(2), groups=np.array([2, 2, 0, 0, 1, 1]), stuck={0: 3, 4: 1, 5: 2})
    group_map = surface.group_map
    assert (group_map.count, group_map.leaders.tolist(), group_map.sizes.tolist()) == (2, [2, 1], [2, 1])
    assert group_map.element_codes(np.array([1, 2], np.uint8)).tolist() == [3, 2, 1, 1, 1, 2]
    assert replace(surface, stuck={}).group_map.count == 3
