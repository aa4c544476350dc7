"""The linear map from a link's coefficients to its field under each pattern."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from controller.model.arrays import Codes, Complex, Indices, Mask

Array = NDArray[Any]
"""Real or complex, in single or double precision: whichever the matrix has."""

_MAX_GROUPS_IN_DOUBLE_PRECISION = 1024
_BLOCK_ENTRIES = 2**22
_KEPT_BYTES = 900e6


class PatternMatrix:
    """The matrix A of y = A·x, for M patterns of G groups: A[m] = (1, s[codes[m, 0]], …, s[codes[m, G − 1]]).

    s = (Γ − centre)/unit is the state table with zero mean, unit power and its long axis along the real one. That keeps
    A well conditioned for any table, and makes it real for two states. A is handled in blocks of rows, which are kept
    if they fit in memory and are otherwise looked up again on each pass.
    """

    def __init__(self, codes: Codes, states: Complex, *, rough: bool = False) -> None:
        self.codes, self.states = codes, states
        self.rows, self.columns = len(codes), codes.shape[1] + 1
        self.centre = complex(states.mean())
        centred = states - self.centre
        self.unit = complex(centred.std() * np.exp(0.5j * np.angle(np.sum(centred**2))))
        self.table = centred / self.unit
        self.is_real = bool(np.abs(self.table.imag).max() < 1e-9)
        single = rough or codes.shape[1] > _MAX_GROUPS_IN_DOUBLE_PRECISION
        self.real_type = np.float32 if single else np.float64
        self.complex_type = np.result_type(self.real_type, np.complex64)
        self._entries = self.table.real.astype(self.real_type) if self.is_real else self.table.astype(self.complex_type)
        self._keeps = self.rows * self.columns * self._entries.itemsize <= _KEPT_BYTES
        self._kept: dict[int, Array] = {}

    def subset(self, rows: Indices | Mask) -> "PatternMatrix":
        return PatternMatrix(self.codes[rows], self.states)

    def in_single_precision(self) -> "PatternMatrix":
        return self if self.real_type is np.float32 else PatternMatrix(self.codes, self.states, rough=True)

    def blocks(self) -> Iterator[tuple[slice, Array]]:
        """Yield A in blocks of rows, each with the slice of rows that it holds."""
        step = max(1, _BLOCK_ENTRIES // self.columns)
        for first in range(0, self.rows, step):
            rows = slice(first, first + step)
            block = self._kept.get(first)
            if block is None:
                codes = self.codes[rows]
                block = np.ones((len(codes), self.columns), self._entries.dtype)
                block[:, 1:] = self._entries[codes]
                if self._keeps:
                    self._kept[first] = block
            yield rows, block

    def times(self, x: Array) -> Array:
        """The fields A·x, for x of shape (G + 1,) or (G + 1, S)."""
        x = x.astype(self.complex_type, copy=False)
        return np.concatenate([product(block, x) for _, block in self.blocks()])

    def adjoint_times(self, y: Array) -> Array:
        """The adjoint product Aᴴ·y, for y of shape (M,) or (M, S)."""
        conjugate = y.astype(self.complex_type, copy=False).conj()
        return np.conj(sum(product(block.T, conjugate[rows]) for rows, block in self.blocks()))

    @cached_property
    def gram(self) -> Array:
        """The upper triangle of AᴴA."""
        return gram_of(block for _, block in self.blocks())

    def least_squares(self, fields: Array) -> Array:
        """The x whose fields are nearest to y: (AᴴA)⁻¹·Aᴴ·y, for y of shape (M,) or (M, S)."""
        return solve_with_root(self._gram_root, self.adjoint_times(fields))

    @cached_property
    def _gram_root(self) -> Array:
        gram = self.gram.copy(order="F")
        gram[np.diag_indices_from(gram)] += 1e-5 * self.rows
        return inverse_root(gram)

    def link(self, x: Complex) -> tuple[Complex, Complex]:
        """The direct term (...) and coefficients (..., G) of x (..., G + 1), for the state table as it was given."""
        coefficients = x[..., 1:] / self.unit
        return x[..., 0] - self.centre * coefficients.sum(axis=-1), coefficients


def product(matrix: Array, vectors: Array) -> Array:
    """Multiply complex vectors by a matrix, without making a complex copy of a real one."""
    if matrix.dtype.kind == "c":
        return matrix @ vectors
    pairs = np.ascontiguousarray(vectors).view(matrix.dtype).reshape(len(vectors), -1)
    return (matrix @ pairs).view(vectors.dtype).reshape(len(matrix), *vectors.shape[1:])


def gram_of(blocks: Iterator[Array]) -> Array:
    """The upper triangle of Σ BᴴB, summed in place."""
    from scipy.linalg import get_blas_funcs

    total: Any = None
    for block in blocks:
        if total is None:
            total = np.zeros((block.shape[1],) * 2, block.dtype, order="F")
        update = get_blas_funcs("herk" if block.dtype.kind == "c" else "syrk", (block,))
        total = update(1.0, block.conj().T, beta=1.0, c=total, overwrite_c=True)
    return total


def inverse_root(upper: Array) -> Array:
    """The upper triangular W with W·Wᴴ = H⁻¹, from the upper triangle of a semidefinite H, which is overwritten."""
    from scipy.linalg import cholesky, get_lapack_funcs

    # Rounding alone can make a singular H indefinite; this much more on the diagonal outweighs it.
    upper[np.diag_indices_from(upper)] *= 1 + 16 * np.sqrt(len(upper)) * np.finfo(upper.dtype).eps
    factor = cholesky(upper, overwrite_a=True, check_finite=False)
    return get_lapack_funcs("trtri", (factor,))(factor, overwrite_c=True)[0]


def solve_with_root(root: Array, vectors: Array) -> Array:
    """Solve H·x = vectors, given the `inverse_root` of H."""
    return product(root, product(root.T, vectors.conj()).conj())
