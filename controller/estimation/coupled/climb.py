"""The strongest patterns of one coupled link. No exact method is known, so this is an iterated local search."""

import numpy as np

from controller.model.arrays import Codes, Complex, Mask
from controller.model.coupling import Coupling, Waves
from controller.model.single_link import StateHull

_ROUNDS = 10
_ENTRIES_AT_ONCE = 2**16
_MAX_STATES_TRIED = 16
_MAX_CHANGES_PER_ELEMENT = 8


def strongest_patterns(direct: complex, path: Coupling, states: Complex, start: Codes, free: Mask) -> Codes:
    """Different local optima (R, N), the strongest first. Elements that are not `free` keep their code of `start`."""
    rng = np.random.default_rng(0)
    width = int(np.clip(_ENTRIES_AT_ONCE // len(start) ** 2, 3, 12))
    tried = StateHull(states).codes if len(states) > _MAX_STATES_TRIED else np.arange(len(states), dtype=np.uint8)
    # The first starts aim the uncoupled cascade at phases all round the circle. Later ones shake the best so far.
    aims = np.exp(2j * np.pi * np.arange(2 * width) / (2 * width))[:, None, None]
    starts = tried[np.argmax((aims * np.outer(path.incident * path.outgoing, states[tried])).real, axis=2)]
    found: dict[bytes, float] = {}
    for _ in range(_ROUNDS):
        for codes in np.where(free, starts, start):
            size = _climb(direct, path, states, tried, codes, free)
            found[codes.tobytes()] = size
        ranked = np.array([np.frombuffer(key, np.uint8) for key in sorted(found, key=lambda key: -found[key])])
        starts = ranked[rng.integers(min(len(ranked), 3), size=width)]
        shaken = rng.random(starts.shape) < rng.uniform(0.1, 0.6, (width, 1))
        starts = np.where(shaken, rng.choice(tried, starts.shape), starts)
    return ranked


def _climb(direct: complex, path: Coupling, states: Complex, tried: Codes, codes: Codes, free: Mask) -> float:
    """Make the best change of one free element of `codes`, in place, until none helps. Returns |y|."""
    waves = Waves(path.scattering, path.incident[None], path.outgoing[None], states[codes])
    for _ in range(_MAX_CHANGES_PER_ELEMENT * len(codes)):
        field = direct + waves.fields[0]
        sizes = np.where(free, np.abs(field + waves.slopes() * waves.steps(states[tried, None])), 0)
        choice, element = divmod(int(sizes.argmax()), len(codes))
        if not sizes[choice, element] > abs(field) * (1 + 1e-9):
            break
        codes[element] = tried[choice]
        waves.change(element, states[codes[element]])
    return float(abs(direct + waves.fields[0]))
