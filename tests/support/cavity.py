"""Surfaces in a reverberant room, where every element couples to every other. No code is shared with the estimator."""

from pathlib import Path

import numpy as np

CAVITIES = Path(__file__).parents[1] / "data" / "cavities"
ANTENNA_SHARE = 0.1


def cavity(returned, seed, elements=64):
    """The scattering among the elements, the station, the access point and one sensor.

    It is a block of UᵀU for a random unitary U, so that the share `returned` of what an element sends comes back.
    """
    rng, ports = np.random.default_rng([seed, 79]), elements + 3
    modes = round(elements / returned)
    columns, triangle = np.linalg.qr(rng.normal(size=(modes, ports, 2)) @ [1, 1j])
    columns = columns * np.exp(1j * np.angle(triangle.diagonal()))
    weights = np.append(np.ones(elements), np.full(3, ANTENNA_SHARE))
    return columns.T @ columns * np.outer(weights, weights)


class CavityLink:
    """The link from the station to the sensor, read by a noisy power meter."""

    def __init__(self, network, states, noise_db=0.05, seed=0):
        self.elements = count = len(network) - 3
        self.direct, self.among = network[-1, count], network[:count, :count]
        self.into, self.out = network[:count, count], network[-1, :count]
        self.states, self.noise_db, self.rng = states, noise_db, np.random.default_rng([seed, 80])

    def field(self, codes):
        systems = np.eye(self.elements) / self.states[codes][..., None] - self.among
        return self.direct + np.linalg.solve(systems, self.into[:, None] + 0 * systems[..., :1])[..., 0] @ self.out

    def gain_db(self, codes):
        return 20 * np.log10(np.abs(self.field(codes)))

    def read(self, codes):
        return 10 ** ((self.gain_db(codes) + self.rng.normal(0, self.noise_db, len(codes))) / 10)

    def best_gain_db(self, starts=12, steps=400):
        """The best that a tabu search on the truth finds: a floor, not a proven optimum."""
        rng, best = np.random.default_rng(0), 0.0
        for _ in range(starts):
            codes, banned_until = rng.integers(len(self.states), size=self.elements), np.zeros(self.elements)
            inverse = np.linalg.inv(np.diag(1 / self.states[codes]) - self.among)
            for step in range(steps):
                forward, backward = inverse @ self.into, self.out @ inverse
                changes = 1 / self.states[:, None] - 1 / self.states[codes]
                updates = changes / (1 + changes * inverse.diagonal())
                sizes = np.abs(self.direct + self.out @ forward - updates * forward * backward)
                allowed = (changes != 0) & ((banned_until <= step) | (sizes > best * (1 + 1e-9)))
                code, element = np.unravel_index(np.where(allowed, sizes, 0).argmax(), sizes.shape)
                best = max(best, sizes[code, element])
                codes[element], banned_until[element] = code, step + rng.integers(3, 12)
                inverse -= updates[code, element] * np.outer(inverse[:, element], inverse[element])
        return 20 * np.log10(best)
