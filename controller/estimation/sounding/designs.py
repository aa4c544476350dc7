"""The patterns that a sounding plays, as codes of shape (R, G) for G groups."""

import numpy as np

from controller.estimation.linear.estimate import Estimate
from controller.estimation.linear.paley import paley_sequence
from controller.model.arrays import Codes, Complex, Indices, Real

_TRIALS = 512
_MAX_STEERED = 0.8
_CANDIDATES_PER_PATTERN = 2
_NEAR_BEST_SHARE = 0.1


def balanced(count: int, groups: int, states: Complex, rng: np.random.Generator) -> Codes:
    """Random patterns in which every group takes each state equally often, so that none can fail to switch."""
    column = np.resize(rng.permutation(len(states)).astype(np.uint8), count)
    return rng.permuted(np.repeat(column[None], groups, axis=0), axis=1).T


def orthogonal(groups: int, states: Complex, rng: np.random.Generator) -> Codes:
    """A Hadamard design on the two states that lie furthest apart, which gives the least noise in each coefficient."""
    is_square = paley_sequence(groups)
    shifts = np.lib.stride_tricks.sliding_window_view(np.tile(is_square, 2), groups)[: len(is_square)]
    # Inverting columns keeps them orthogonal, and avoids a uniform pattern, whose specular reflection can be huge.
    signs = np.vstack([shifts, np.ones(groups, np.uint8)]) ^ rng.integers(2, size=groups, dtype=np.uint8)
    pair = np.unravel_index(np.abs(states[:, None] - states).argmax(), (len(states),) * 2)
    return np.array(pair, np.uint8)[rng.permutation(signs)]


def informative(
    count: int, estimate: Estimate, groups: Indices, rng: np.random.Generator, limits: tuple[float, float] | None = None
) -> Codes:
    """Patterns whose readings the fit is least sure of, measured against the noise that those readings will have.

    Each candidate steers a random share of the groups to one phase, and leaves the rest random. Near a noise floor the
    choice falls on strong beams, which lift the reading clear of it. Under a dominant direct path it falls on beams
    that cancel that path or stand in quadrature to it. A few patterns lie near the best one, where the fit will be
    used. `groups` (N,) gives each element's group. Patterns expected beyond the meter's `limits` come last.
    """
    states, ties = estimate.states, estimate.ties
    direct, coefficients = estimate.link()
    by_group = np.zeros(groups.max() + 1, complex)
    by_group[groups[ties.leaders]] = coefficients
    phases = np.angle(direct + states.mean() * coefficients.sum()) + np.linspace(0, 2 * np.pi, 32, endpoint=False)
    beams = np.array(
        [np.outer(by_group * np.exp(-1j * phase), states).real.argmax(axis=1) for phase in phases], np.uint8
    )
    strongest = np.abs(direct + states[beams] @ by_group).argmax()
    beams[strongest, groups[ties.leaders]] = estimate.best_group_codes()

    def steered(beam: Indices, share: Real) -> Codes:
        shape = (len(beam), len(by_group))
        chosen = rng.integers(256, size=shape, dtype=np.uint8) < (255 * share[:, None]).astype(np.uint8)
        return np.where(chosen, beams[beam], rng.integers(len(states), size=shape, dtype=np.uint8))

    def ranked(candidates: Codes) -> Indices:
        predicted, uncertainty = estimate.predict(candidates[:, groups])
        worth = uncertainty / estimate.noise.sigma(np.abs(predicted))
        if limits:
            powers = np.abs(estimate.scale * predicted) ** 2
            outside = np.maximum(2 * limits[0] / (powers + 1e-300), powers / limits[1])
            worth = np.where(outside > 1, -outside, worth)
        return np.argsort(-worth)

    # First find which phases and shares pay, then draw the candidates from those.
    beam, share = rng.integers(len(beams), size=_TRIALS), _MAX_STEERED * rng.random(_TRIALS) ** 2
    paying = rng.choice(ranked(steered(beam, share))[: _TRIALS // 4], _CANDIDATES_PER_PATTERN * count)
    candidates = steered(beam[paying], share[paying])
    near_best = int(_NEAR_BEST_SHARE * count)
    chosen = candidates[ranked(candidates)[: count - near_best]]
    strong = steered(np.full(near_best, strongest), rng.uniform(0.5, 0.9, near_best))
    return rng.permutation(np.vstack([chosen, strong]))


def near(best: Codes, shares: Real, states: Complex, rng: np.random.Generator) -> Codes:
    """The pattern `best` (G,) with each of `shares` (R,) of its groups moved to a state next to their own; (R, G)."""
    by_angle = np.argsort(np.angle(states - states.mean()))
    place = np.argsort(by_angle)[best]
    codes = np.tile(best, (len(shares), 1))
    for row, share in zip(codes, shares, strict=True):
        moved = rng.choice(len(best), int(np.ceil(share * len(best))), replace=False)
        stride = max(1, len(states) // 8)
        row[moved] = by_angle[(place[moved] + rng.choice([-stride, stride], len(moved))) % len(states)]
    return codes
