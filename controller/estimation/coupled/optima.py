"""The strongest patterns of one coupled link, from the search that the planner uses too."""

import numpy as np

from controller.model.arrays import Codes
from controller.model.link import Link
from controller.model.surface import Surface
from controller.patterns.build import searchable
from controller.patterns.score import GainScore

_AIMS = np.exp(2j * np.pi * np.arange(16) / 16)
_TABU_SEARCHES = 4


def strongest_patterns(link: Link, surface: Surface) -> Codes:
    """Different local optima (R, N) of a link's gain, the strongest first. The first is not proven to be the best."""
    links = searchable(surface, [link])
    score, state_set = GainScore(np.positive, links.peak_gains), links.state_set
    # Each start aims the uncoupled cascade at another phase, since coupling favours some of them.
    starts = state_set.strongest(_AIMS * np.abs(links.cascade).sum() * 1e3, np.tile(links.cascade, (len(_AIMS), 1)))
    climbed = np.array([links.climb(score, start) for start in starts])
    found = links.distinct(score, np.concatenate([links.ascend(score, climbed, _TABU_SEARCHES), climbed]))
    return surface.group_map.element_codes(state_set.codes(found))
