"""Levenberg-Marquardt descent on the coupled model, under Student noise and a Gaussian prior."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from controller.estimation.coupled.network import CoupledNetwork, Layout
from controller.estimation.linear.pattern_matrix import Array, gram_of, inverse_root
from controller.estimation.linear.solution import (
    Noise,
    determined_count,
    estimate_noise,
    learnt_precision,
    robust_cost,
    robust_weights,
)
from controller.model.arrays import Codes, Complex, Indices, Real

_MAX_TRIES = 6


@dataclass(frozen=True, eq=False)
class Sample:
    """The readings to fit."""

    layout: Layout
    states: Complex
    codes: Codes
    values: Real | Complex
    """Amplitudes or fields, scaled to about 1; shape (M,)."""
    good_error: float
    """A typical residual that is as small as noise allows, or too small to matter."""


class Descent:
    """One search, from the unknowns `z`. Its prior is that each part of z is within `width` of `centre`."""

    def __init__(self, sample: Sample, z: Complex, centre: Complex, width: Real) -> None:
        self.sample, self.centre, self.width = sample, centre, width.copy()
        self.network = CoupledNetwork(sample.layout, sample.states, z)
        self._forward = self.network.incident(sample.codes)
        self._backward: Array | None = None
        self._fields = self.network.fields(sample.codes, self._forward)
        self._damping, self._determined = 1e-2, np.inf
        self._learn_noise(0)

    @property
    def z(self) -> Complex:
        return self.network.z

    @property
    def residuals(self) -> Real | Complex:
        return self._readings(self._fields, self.z) - self.sample.values

    @property
    def error(self) -> float:
        """The typical residual, by which searches on the same readings are compared."""
        return float(np.mean(np.sqrt(np.abs(self.residuals))) ** 2)

    def run(self, free: Indices, steps: int, least_gain: float = 0.01) -> "Descent":
        """Move the unknowns `free`, until two steps in a row lower the noise by less than the share `least_gain`."""
        slow = 0
        for _ in range(steps):
            gain = self._step(free) / len(self._fields)
            self._learn_noise(len(free))
            slow = slow + 1 if gain < least_gain else 0
            if slow == 2 or gain == 0:
                break
        return self

    def covariance_root(self, free: Indices) -> Array:
        """A square root W of the covariance of (Re z, Im z) at `free`, interleaved: W·Wᵀ is that; shape (2F, 2F)."""
        hessian, _ = self._normal_equations(free)
        return inverse_root(hessian)

    def learn_widths(self, free: Indices, families: Sequence[Indices]) -> None:
        """Scale each family's prior by MacKay's rule: its squared size over the unknowns that readings determine."""
        root = self.covariance_root(free)
        variances = np.zeros(len(self.z))
        variances[free] = np.einsum("ij,ij->i", root, root).reshape(-1, 2).sum(axis=1)
        ratios = variances / 2 / self.width**2  # of the real part, and as much again of the imaginary
        self._determined = determined_count(np.repeat(ratios[free], 2))
        for family in families:
            offsets = (self.z - self.centre)[family] / self.width[family]
            precision = learnt_precision(determined_count(np.repeat(ratios[family], 2)), offsets)
            self.width[family] *= np.clip(precision**-0.5, 0.3, 3)

    def _readings(self, fields: Complex, z: Complex) -> Real | Complex:
        if np.iscomplexobj(self.sample.values):
            return fields
        return np.sqrt(np.abs(fields) ** 2 + z[self.sample.layout.floor].real ** 2 + 1e-24)

    def _learn_noise(self, unknowns: int) -> None:
        """Learn the noise from the residuals. With more unknowns than readings they can vanish, so it has a floor."""
        model = np.abs(self._readings(self._fields, self.z))
        equations = len(model) * (2 if np.iscomplexobj(self.sample.values) else 1)
        share = min(2 * unknowns, self._determined) / equations
        noise = estimate_noise(np.abs(self.residuals), model, np.full(len(model), min(share, 0.9)))
        self.noise = Noise(max(noise.scale, 0.6 * self.sample.good_error / np.hypot(1, noise.knee)), noise.knee)
        self.sigma = self.noise.sigma(model)

    def _cost(self, fields: Complex, z: Complex) -> float:
        prior = float(np.sum(np.abs((z - self.centre) / self.width) ** 2)) / 2
        return robust_cost(self._readings(fields, z) - self.sample.values, self.sigma) + prior

    def _normal_equations(self, free: Indices) -> tuple[Real, Real]:
        """The upper triangle of the Gauss-Newton Hessian, and the gradient, in the real unknowns."""
        codes, floor = self.sample.codes, self.sample.layout.floor[0]
        self._backward = self.network.incident(codes, self._backward, backwards=True)
        slopes = self.network.jacobian(codes, self._forward, self._backward, free).conj()
        residuals = self.residuals
        roots = np.sqrt(robust_weights(np.abs(residuals), self.sigma))
        if np.iscomplexobj(residuals):
            slopes *= roots[:, None].astype(np.float32)
            slopes = np.vstack([slopes, 1j * slopes])
            misses = np.concatenate([roots * residuals.real, roots * residuals.imag])
        else:
            model = self._readings(self._fields, self.z)
            slopes *= (roots * self._fields / model)[:, None].astype(np.complex64)
            slopes[:, free == floor] = (roots * self.z[floor].real / model)[:, None]
            misses = roots * residuals
        rows = slopes.view(np.float32)
        precision = np.repeat(self.width[free] ** -2.0, 2)
        hessian = gram_of(iter([rows])).astype(float, order="F")
        # The second term outweighs the rounding of single precision, where the readings leave a direction open.
        hessian[np.diag_indices_from(hessian)] += precision + 3e-6 * hessian.diagonal()
        return hessian, misses.astype(np.float32) @ rows + precision * (self.z - self.centre)[free].view(float)

    def _step(self, free: Indices) -> float:
        """Take one step, and return the fall in the negative log posterior; 0 if no step downhill was found."""
        from scipy.linalg import cho_factor, cho_solve

        sample = self.sample
        hessian, gradient = self._normal_equations(free)
        before, diagonal = self._cost(self._fields, self.z), hessian.diagonal().copy()
        for _ in range(_MAX_TRIES):
            hessian[np.diag_indices_from(hessian)] = diagonal * (1 + self._damping)
            z = self.z.copy()
            # A step into a resonance, or past the range of single precision, is only too long.
            with contextlib.suppress(np.linalg.LinAlgError), np.errstate(over="ignore", invalid="ignore"):
                factor = cho_factor(hessian, check_finite=False)
                z[free] -= cho_solve(factor, gradient, check_finite=False).view(complex)
                network = CoupledNetwork(sample.layout, sample.states, z)
                forward = network.incident(sample.codes, self._forward)
                fields = network.fields(sample.codes, forward)
                gain = before - self._cost(fields, z)
                if gain > 0:
                    self.network, self._forward, self._fields = network, forward, fields
                    self._damping /= 5
                    return gain
            self._damping = max(8 * self._damping, 1e-5)
        self._damping = 1e-2
        return 0.0
