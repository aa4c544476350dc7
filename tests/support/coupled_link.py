"""A link of a multiport network, read by a noisy meter. It shares no code with the estimator."""

import json
import time
from pathlib import Path

import numpy as np

from tests.support.labs import small_lab

FULLWAVE = Path(__file__).parents[1] / "data" / "fullwave"
LINKS = ("wet/1", "wet/2", "wit/1", "wit/2")


def fullwave_states(bits):
    return 0.9 * np.exp(2j * np.pi * np.arange(2**bits) / 2**bits)


def fullwave_network(name):
    return np.load(FULLWAVE / f"{name}.npz")["scattering"].astype(complex)


def fullwave_lab(folder, shape, bits, **tables):
    """A lab for such a network. Its state table is written to `folder`."""
    lines = [f"{code},{20 * np.log10(0.9)},{360 * code / 2**bits}" for code in range(2**bits)]
    (folder / "states.csv").write_text("\n".join(["code,magnitude_db,phase_deg", *lines]))
    surface = {"rows": shape[0], "columns": shape[1], "bits": bits, "states": str(folder / "states.csv")}
    return small_lab(surface=surface, network={"element_circuit_w": 0}, **tables)


def best_known_db(name, bits, link):
    return json.loads((FULLWAVE / "expected.json").read_text())[name]["best_known_gain_db"][f"{bits} bit"][link]


class CoupledLink:
    """The ports of `network` are the elements, the energy station, the access point and two sensors."""

    def __init__(self, network, link, states, noise_db=0.05, seed=0, coherent=False):
        self.elements = count = len(network) - 4
        sensor = count + 1 + int(link[-1])
        start, end = (count, sensor) if link.startswith("wet") else (sensor, count + 1)
        self.direct, self.among = network[end, start], network[:count, :count].copy()
        self.into, self.out = network[:count, start], network[end, :count]
        self.states, self.noise_db, self.coherent = states, noise_db, coherent
        self.rng = np.random.default_rng([seed, 78])
        self.reading_s = 0.0

    def field(self, codes):
        """The sum over all bounces, each weaker than the last since the network is passive."""
        loads = self.states[codes]
        wave = total = loads * self.into
        while np.abs(wave).max() > 1e-7 * np.abs(self.into).max():
            wave = loads * (wave @ self.among.T)
            total = total + wave
        return self.direct + total @ self.out

    def gain_db(self, codes):
        return 20 * np.log10(np.abs(self.field(codes)))

    def read(self, codes):
        start = time.process_time()
        errors = self.rng.normal(0, self.noise_db * np.log(10) / 20, (2, len(codes)))
        fields = self.field(codes) * np.exp(errors[0] + 1j * errors[1])
        self.reading_s += time.process_time() - start
        return fields if self.coherent else np.abs(fields) ** 2

    def best_gain_db(self, starts=60):
        """The best that changes of single elements reach from many starts: a floor, not a proven optimum."""
        rng, best = np.random.default_rng(0), (0.0, None)
        for start in range(starts):
            codes = rng.integers(len(self.states), size=self.elements)
            if start >= starts // 2:
                codes = np.where(rng.random(self.elements) < 0.3, codes, best[1])
            best = max(best, self._climb(codes), key=lambda found: found[0])
        return 20 * np.log10(best[0])

    def _climb(self, codes):
        """With W = (Γ⁻¹ − S)⁻¹, a change of one element is a change of rank one."""
        inverse = np.linalg.inv(np.diag(1 / self.states[codes]) - self.among)
        while True:
            forward, backward = inverse @ self.into, self.out @ inverse
            field = self.direct + self.out @ forward
            changes = 1 / self.states[:, None] - 1 / self.states[codes]
            steps = changes / (1 + changes * inverse.diagonal())
            sizes = np.abs(field - steps * forward * backward)
            code, element = np.unravel_index(sizes.argmax(), sizes.shape)
            if sizes[code, element] <= abs(field) * (1 + 1e-9):
                return abs(field), codes
            codes[element] = code
            inverse = inverse - steps[code, element] * np.outer(inverse[:, element], inverse[element])
