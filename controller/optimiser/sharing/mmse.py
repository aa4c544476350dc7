"""Sensors that share a WIT slot: their rates at a linear MMSE receiver, as a score for the search.

Row k of Z (S, M) is sensor k's field at the M antennas, scaled so that ‖zₖ‖² is its SNR if it sent alone. With
B = (I + ZZᴴ)⁻¹, its mean square error is Bₖₖ and 1 + SINRₖ = 1/Bₖₖ (Tse and Viswanath, Fundamentals of Wireless
Communication, 2005, section 8.3).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from controller.model.arrays import Complex, Real
from controller.patterns.score import Score
from controller.patterns.states import power


def spectral_efficiencies(scaled: Complex) -> Real:
    """ln(1 + SINR) (..., S) of Z (..., S, M), through the smaller of its two Gram matrices. Fast, for searching."""
    sensors, antennas = scaled.shape[-2:]
    adjoint = scaled.conj().swapaxes(-1, -2)
    if sensors <= antennas:
        errors = np.einsum("...kk->...k", np.linalg.inv(np.eye(sensors) + scaled @ adjoint)).real
    else:
        errors = (
            1
            - np.einsum("...km,...mk->...k", scaled, np.linalg.solve(np.eye(antennas) + adjoint @ scaled, adjoint)).real
        )
    return -np.log(np.clip(errors, 1e-30, 1.0))


def exact_spectral_efficiencies(scaled: Complex) -> Real:
    """ln(1 + SINR) (..., S) of Z (..., S, M), through singular values, which keep their precision at any SNR."""
    vectors, sizes, _ = np.linalg.svd(scaled)
    snr = np.zeros(scaled.shape[:-1])
    snr[..., : sizes.shape[-1]] = sizes**2
    shares = power(vectors) / (1 + snr[..., None, :])
    sinr = (shares * snr[..., None, :]).sum(axis=-1) / shares.sum(axis=-1)
    return np.log1p(sinr) * scaled.any(axis=-1)


@dataclass(frozen=True, eq=False)
class SharedSlotScore(Score):
    """What a pattern is worth to the S sensors of a slot, at fixed powers."""

    amplitudes: Real
    """Z = amplitudes·y, shape (S,)."""
    utility: Callable[[Real], Real]
    """Maps ln(1 + SINR) (..., S) to each sensor's utility (..., S)."""

    def value(self, fields: Complex) -> Real:
        """The total utility (...) of fields (..., S·M)."""
        return self.utility(spectral_efficiencies(self._scaled(fields))).sum(axis=-1)

    def expansion(self, fields: Complex) -> tuple[Complex, Real]:
        """The gradient (..., S·M), and no curvature. With u′ the utilities' slopes, ∂value/∂Z̄ = B·diag(u′/Bₖₖ)·B·Z."""
        scaled = self._scaled(fields)
        inverse = np.linalg.inv(np.eye(len(self.amplitudes)) + scaled @ scaled.conj().swapaxes(-1, -2))
        errors = np.clip(inverse.diagonal(axis1=-2, axis2=-1).real, 1e-30, 1.0)
        reached = -np.log(errors)
        step = 1e-4 * reached + 1e-12
        slopes = (self.utility(reached + step) - self.utility(reached)) / step
        gradient = self.amplitudes[:, None] * (inverse * (slopes / errors)[..., None, :] @ (inverse @ scaled))
        return gradient.reshape(fields.shape), np.zeros(fields.shape)

    def _scaled(self, fields: Complex) -> Complex:
        return self.amplitudes[:, None] * fields.reshape(*fields.shape[:-1], len(self.amplitudes), -1)
