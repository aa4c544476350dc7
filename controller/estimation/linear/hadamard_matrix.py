"""The linear map from a link's coefficients to its field, for blocks of Hadamard patterns.

In a block each group has two codes, and a row of a Paley-Hadamard matrix H chooses between them. With m and h the mean
and half the difference of each group's two states, the block's fields are

    y = x₀ + Σ x[g]·m[g] + H·(x∘h).

All rows of H but one are shifts of the Legendre sequence, so H·v is a correlation: O(G·log G) by FFT, not O(G²).
"""

from collections.abc import Callable

import numpy as np

from controller.estimation.linear.paley import paley_sequence
from controller.estimation.linear.pattern_matrix import Array, PatternMatrix
from controller.model.arrays import Codes, Complex, Real


def block_rows(pair: Codes, rows: slice) -> Codes:
    """Some patterns (R, G) of the block whose two codes are `pair` (2, G). Row 0 shows every group's first code."""
    groups = pair.shape[1]
    sequence = paley_sequence(groups)
    shifts = np.lib.stride_tricks.sliding_window_view(np.tile(1 - sequence, 2), groups)
    start, stop, _ = rows.indices(len(sequence) + 1)
    second = shifts[max(start - 1, 0) : stop - 1]
    if start == 0:
        second = np.vstack([np.zeros(groups, np.uint8), second])
    return pair[0] ^ (second * (pair[0] ^ pair[1]))


class HadamardMatrix:
    """The matrix A of y = A·x, for B blocks of P patterns.

    Its coordinates are those of a `PatternMatrix`, and `pairs` has shape (B, 2, G).
    """

    real_type, complex_type = np.float32, np.complex64

    def __init__(self, pairs: Codes, states: Complex) -> None:
        from scipy import fft

        self.blocks, _, groups = pairs.shape
        coordinates = PatternMatrix(pairs[0], states)
        self.is_real = coordinates.is_real
        first, second = coordinates.table[pairs].astype(np.complex64).transpose(1, 0, 2)
        self._means = np.pad((first + second) / 2, ((0, 0), (1, 0)), constant_values=1)
        self._halves = (first - second) / 2
        signs = 2 * paley_sequence(groups).astype(np.float32) - 1
        self.block_length, self.columns = len(signs) + 1, groups + 1
        self.rows = self.blocks * self.block_length
        self._spectrum = fft.fft(np.tile(signs, 2), fft.next_fast_len(2 * len(signs)))
        self._solve = self.solver(np.ones(self.blocks), 1e-5 * self.rows)

    def times(self, x: Array) -> Array:
        """The fields A·x, for x of shape (G + 1,) or (G + 1, S)."""
        vectors = np.atleast_2d(x.T).astype(np.complex64, order="C")
        swings = vectors[:, None, 1:] * self._halves
        fields = np.empty((len(vectors), self.blocks, self.block_length), np.complex64)
        fields[..., 0] = swings.sum(axis=2)
        fields[..., 1:] = self._correlate(swings, self.block_length - 1)
        fields += (vectors @ self._means.T)[..., None]
        return fields.reshape(*x.shape[1:], self.rows).T

    def adjoint_times(self, y: Array) -> Array:
        """The adjoint product Aᴴ·y, for y of shape (B·P,) or (B·P, S)."""
        fields = np.asarray(y.T, np.complex64, order="C").reshape(-1, self.blocks, self.block_length)
        swings = self._correlate(fields[..., 1:], self.columns - 1) + fields[..., :1]
        x = fields.sum(axis=2) @ self._means.conj()
        x[:, 1:] += np.sum(swings * self._halves.conj(), axis=1)
        return x.reshape(*y.shape[1:], self.columns).T

    def least_squares(self, fields: Array) -> Array:
        """The x whose fields are nearest to y: (AᴴA)⁻¹·Aᴴ·y, for y of shape (B·P,) or (B·P, S)."""
        x = self._solve(self.adjoint_times(fields.reshape(self.rows, -1)))
        return x.reshape(self.columns, *fields.shape[1:])

    def solver(self, weights: Real, ridge: float) -> Callable[[Array], Array]:
        """The map v → (AᴴWA + ridge)⁻¹·v for v of shape (G + 1, S), where W gives each block one of `weights` (B,).

        H's columns are orthogonal, so AᴴWA is diagonal but for a term of rank B, which Woodbury's identity inverts.
        """
        strengths = self.block_length * weights
        diagonal = np.append(1e-3 * strengths.min(), strengths @ np.abs(self._halves) ** 2 + ridge)[:, None]
        means = self._means.astype(complex)
        scaled = means.conj().T / diagonal
        inner = np.linalg.solve(np.diag(1 / strengths) + means @ scaled, scaled.conj().T)
        return lambda vectors: vectors / diagonal - scaled @ (inner @ vectors)

    def _correlate(self, vectors: Array, count: int) -> Array:
        """Correlate with the signs by FFT: Σₙ sign[k + n]·vectors[..., n] for k from 0 to `count` − 1."""
        from scipy import fft

        spectra = fft.ifft(vectors, len(self._spectrum), norm="forward")
        spectra *= self._spectrum
        return fft.ifft(spectra, overwrite_x=True)[..., :count]
