"""Local search for a WET pattern that maximises Σₖ uₖ(|yₖ|²), for any per-sensor utilities uₖ."""

from collections.abc import Callable

import numpy as np

from controller.model.arrays import Complex, Real
from controller.patterns.coupled import CoupledLinks, tabu_search
from controller.patterns.links import Links, power, unit

Utility = Callable[[Real], Real]
"""Maps power gains (..., K) to each sensor's utility (..., K)."""

_MAX_LISTED = 4096
_MAX_ROUNDS = 25
_PROGRESS = 1e-5
_SINGLE_MOVES = 48
_TABU_PATIENCE = 100
_COMMON_PHASES = np.exp(2j * np.pi * np.arange(12) / 12)
_PRINCIPAL_MIXES = np.array([[1, 0], [1, 0.7], [1, 0.7j], [1, -0.7], [1, -0.7j]])


def every_pattern(links: Links) -> Complex | None:
    """All the patterns of a surface small enough to list them, shape (L^G, G)."""
    states = links.palette.states
    if not links.groups:
        return np.empty((1, 0), dtype=complex)
    if states is None or links.groups > _MAX_LISTED.bit_length() or len(states) ** links.groups > _MAX_LISTED:
        return None
    return states[np.indices((len(states),) * links.groups).reshape(links.groups, -1).T]


def mixed_beams(links: Links, count: int) -> Complex:
    """Patterns that split the surface among two or more sensors, from a fixed random stream, shape (count, G)."""
    rng, sensors = np.random.default_rng(0), len(links.direct)
    sizes = np.geomspace(2, sensors + 1, count).astype(int)
    members = rng.random((count, sensors)).argsort(axis=1) < sizes[:, None]
    shares = members * rng.uniform(0.6, 1, members.shape) * np.exp(2j * np.pi * rng.random(members.shape))
    return links.steer(shares / np.sqrt(np.where(links.peak_gains > 0, links.peak_gains, 1.0)))


def principal_beams(links: Links, weights: Real) -> Complex:
    """Patterns along the top eigenvector of the weighted K×K Gram matrix, alone and mixed with the second."""
    root = np.sqrt(weights)
    gram = links.cascade @ links.cascade.conj().T + np.outer(links.direct, links.direct.conj()) / max(links.groups, 1)
    top = np.linalg.eigh(root[:, None] * gram * root)[1].T[::-1][:2]
    return links.steer(root * (_PRINCIPAL_MIXES @ top if len(top) == 2 else top))


def solo_patterns(links: Links, sensors: int) -> Complex:
    """For each sensor, the pattern that maximises the sum of the gains of its links, shape (K, G).

    That is its gain after maximum-ratio combining or transmission. The links go by sensor and then by antenna.
    """
    if sensors == len(links.direct) and not isinstance(links, CoupledLinks):
        return links.solo_patterns
    listed, patterns = every_pattern(links), []
    for rows in np.arange(len(links.direct)).reshape(sensors, -1):
        own = links.only(rows)
        if listed is not None:
            patterns.append(listed[own.gains(listed).sum(axis=1).argmax()])
            continue
        starts = np.concatenate([own.solo_patterns[:8], principal_beams(own, np.ones(len(rows)))])
        patterns.append(climb(own, np.positive, ascend(own, np.positive, starts, keep=6)[0], own.peak_gains))
    return np.array(patterns)


def slopes(utility: Utility, gains: Real, peak_gains: Real) -> Real:
    """duₖ/d|yₖ|² over a step wide enough to smooth a measured rectifier."""
    high, low = 1.1 * gains + 1e-3 * peak_gains + 1e-200, 0.9 * gains
    return (utility(high) - utility(low)) / (high - low)


def ascend(links: Links, utility: Utility, patterns: Complex, keep: int) -> Complex:
    """Project the links on u = slope∘y and solve that one link exactly, until that stops helping.

    Starts from patterns (S, G), and after the first round carries on with the best `keep`. Returns them, best first.
    """
    if isinstance(links, CoupledLinks):
        return _ascend_coupled(links, utility, patterns, keep)
    fields = links.fields(patterns)
    values = utility(power(fields)).sum(axis=1)
    for _ in range(_MAX_ROUNDS):
        directions = np.maximum(slopes(utility, power(fields), links.peak_gains), 0.0) * fields
        steered = links.steer(directions)
        new_fields = links.fields(steered)
        gain = utility(power(new_fields)).sum(axis=1) - values
        better = gain > 0
        patterns = np.where(better[:, None], steered, patterns)
        fields[better] = new_fields[better]
        values += gain * better
        best = (-values).argsort(kind="stable")[:keep]
        patterns, fields, values = patterns[best], fields[best], values[best]
        if (gain[best] <= _PROGRESS * np.abs(values)).all():
            break
    return patterns


def _ascend_coupled(links: CoupledLinks, utility: Utility, patterns: Complex, keep: int) -> Complex:
    """Tabu search from the best starts. Coupling favours some common phases of a beam, so a wide search tries many."""

    def score(fields: Complex) -> Real:
        return utility(power(fields)).sum(axis=-1)

    def best(patterns: Complex) -> Complex:
        return patterns[np.unique(-score(links.fields(patterns)), return_index=True)[1][:keep]]

    if keep > 1:
        fields = links.fields(best(patterns)[0])
        aligned = unit((slopes(utility, power(fields), links.peak_gains) * fields).conj() @ links.cascade).conj()
        patterns = np.concatenate([patterns, links.palette.nearest(np.outer(_COMMON_PHASES, aligned))])
    patience = min(_TABU_PATIENCE, 4 * links.groups)
    return best(np.array([tabu_search(links, score, pattern, patience) for pattern in best(patterns)]))


def climb(links: Links, utility: Utility, pattern: Complex, peak_gains: Real) -> Complex:
    """Change groups one by one. Each round ranks every group's best change by the slopes, and makes the best run of
    them, or the best one alone, by the true utility; so the number of rounds hardly grows with G.

    `peak_gains` (K,) only set the scale on which slopes are taken.
    """
    if isinstance(links, CoupledLinks):
        return tabu_search(links, lambda fields: utility(power(fields)).sum(axis=-1), pattern, patience=0)
    pattern = pattern.copy()
    for _ in range(_MAX_ROUNDS if links.groups else 0):
        fields = links.fields(pattern)
        gains = power(fields)
        value = utility(gains).sum()
        targets, promise = _best_changes(links, pattern, slopes(utility, gains, peak_gains), fields)
        order = (-promise).argsort()[: max(int((promise > 0).sum()), _SINGLE_MOVES)]
        changes = links.cascade.T[order] * (targets - pattern)[order, None]
        singles = changes[:_SINGLE_MOVES]
        tried = utility(power(fields + np.concatenate([singles, changes.cumsum(axis=0)]))).sum(axis=1)
        best = int(tried.argmax())
        if tried[best] <= value:
            break
        moved = order[best] if best < len(singles) else order[: best - len(singles) + 1]
        pattern[moved] = targets[moved]
        if tried[best] - value <= _PROGRESS * abs(value):
            break
    return pattern


def _best_changes(links: Links, pattern: Complex, slopes: Real, fields: Complex) -> tuple[Complex, Real]:
    """For each group, the other reflection that raises Σₖ slopeₖ·|yₖ|² most, and by how much. Both have shape (G,)."""
    gradient, curvature = (slopes * fields.conj()) @ links.cascade, slopes @ links.element_gains
    states = links.palette.states
    if states is None:
        turn = np.angle(unit(gradient.conj() - curvature * pattern) / pattern)
        options = pattern * np.exp(1j * np.clip(turn, -0.5, 0.5))[None]
    else:
        options = np.broadcast_to(states[:, None], (len(states), links.groups))
    change = options - pattern
    promise = np.where(change == 0, -np.inf, 2 * (gradient * change).real + curvature * power(change))
    best, group = promise.argmax(axis=0), np.arange(links.groups)
    return options[best, group], promise[best, group]
