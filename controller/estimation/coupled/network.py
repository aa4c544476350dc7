"""The coupled model of one link, and its derivatives.

    y = d + bᵀ·(G⁻¹ − T)⁻¹·a,    G = diag(Γ[codes] − α)

α is the state in which an element is invisible to its neighbours: an open circuit for a dipole, a short for a slot.
Measured from there, the coupling T of two elements depends only on how many rows and columns lie between them, even at
the surface's edge, as mutual impedances do. So T is one number for each offset, the kernel. The incoming wave a and the
cascade a·b are each a smooth front e^φ, with φ quadratic in row and column, times 1 + ripple. The ripple is slight in
line of sight, and takes up whatever the room scatters.
"""

from functools import cached_property

import numpy as np

from controller.estimation.linear.pattern_matrix import Array
from controller.model.arrays import Codes, Complex, Indices, Real
from controller.model.coupling import Coupling
from controller.model.link import Link

REACH = 10
"""Elements more rows or columns apart than this are taken not to couple directly."""
_TOLERANCE = 3e-4
_MAX_BOUNCES = 60
_ENTRIES_AT_ONCE = 2**21


class Layout:
    """Where N elements lie on a grid, and where each unknown lies in the complex vector z."""

    def __init__(self, rows: Indices, columns: Indices, state_count: int) -> None:
        self.rows, self.columns = (np.unique(axis, return_inverse=True)[1] for axis in (rows, columns))
        self.elements = len(rows)
        self.shape = int(self.rows.max()) + 1, int(self.columns.max()) + 1
        self.kernel_shape = kernel_shape = min(self.shape[0], REACH + 1), min(self.shape[1], REACH + 1)
        self.offsets: Indices = np.indices(kernel_shape).reshape(2, -1).T
        """Rows and columns between two elements, for each number of the kernel; shape (K, 2)."""
        down, across = (np.abs(axis[:, None] - axis) for axis in (self.rows, self.columns))
        near = (down <= REACH) & (across <= REACH)
        self._offset_of_pair = np.where(near, down * kernel_shape[1] + across, len(self.offsets))
        y, x = self.rows - self.rows.mean(), self.columns - self.columns.mean()
        self.front_terms: Real = np.column_stack([np.ones_like(y), y, x, y * y, x * x, x * y])
        """φ = front_terms·z[front]; shape (N, 6)."""

        self.size = 0
        self.direct, self.floor = self._add(1), self._add(1)
        self.cascade_front, self.cascade_ripple = self._add(6), self._add(self.elements)
        self.incoming_front, self.incoming_ripple = self._add(6), self._add(self.elements)
        self.kernel, self.alpha = self._add(len(self.offsets)), self._add(1)
        self.state_errors = self._add(state_count)

    def _add(self, count: int) -> Indices:
        self.size += count
        return np.arange(self.size - count, self.size)

    def coupling(self, kernel: Complex) -> Complex:
        """The coupling matrix T (N, N), from the kernel's value for each offset between two elements."""
        return np.append(kernel, 0)[self._offset_of_pair]

    def sum_by_offset(self, left: Array, right: Array, offsets: Indices) -> Array:
        """Σ left[m, i]·right[m, j] over the pairs (i, j) at each of `offsets` (K, 2), by FFT; shape (M, K)."""
        from scipy import fft

        padded = [
            fft.next_fast_len(size + int(reach)) for size, reach in zip(self.shape, offsets.max(axis=0), strict=True)
        ]
        grids = np.zeros((2, len(left), *padded), left.dtype)
        grids[0][:, self.rows, self.columns], grids[1][:, self.rows, self.columns] = left, right
        spectrum = fft.ifft2(grids[0], overwrite_x=True) * fft.fft2(grids[1], overwrite_x=True)
        down, across = (
            np.cos(2 * np.pi * np.outer(np.arange(size), offset) / size) * np.where(offset, 2, 1)
            for size, offset in zip(padded, offsets.T, strict=True)
        )
        both_ways = (down[:, None] * across).reshape(-1, len(offsets))
        return spectrum.reshape(len(left), -1) @ both_ways.astype(left.dtype)


class CoupledNetwork:
    """The coupled link that the unknowns z stand for, with its fields and their derivatives."""

    def __init__(self, layout: Layout, states: Complex, z: Complex) -> None:
        self.layout, self.z = layout, z
        self.states = states + z[layout.state_errors]
        self._alpha = alpha = z[layout.alpha][0]
        self._a_front = np.exp(layout.front_terms @ z[layout.incoming_front])
        self._b_front = np.exp(layout.front_terms @ z[layout.cascade_front]) / self._a_front
        self._a = self._a_front * (1 + z[layout.incoming_ripple])
        self._b = self._b_front * (1 + z[layout.cascade_ripple])
        coupling = layout.coupling(z[layout.kernel])
        # The wave p that meets the elements obeys p = a + T·(Γ − α)·p, so p = (I + αT)⁻¹·(a + T·Γ·p).
        shift = np.linalg.inv(np.eye(layout.elements) + alpha * coupling)
        into = shift @ self._a
        self.direct = complex(z[layout.direct][0] - alpha * self._b @ into)
        self.path = Coupling(shift @ coupling, into, shift @ self._b)
        """With `direct`, the same link in the form that a field solver gives."""

    @property
    def link(self) -> Link:
        return Link(self.direct, self.path.incident * self.path.outgoing, self.path)

    def incident(self, codes: Codes, guess: Array | None = None, *, backwards: bool = False) -> Array:
        """The wave that meets each element under each pattern, shape (M, N); `backwards` if the receiver sent it."""
        medium = self._medium
        source = medium.response @ (self.path.outgoing if backwards else self.path.incident).astype(np.complex64)
        echoes = np.take_along_axis(medium.echoes, codes, axis=0)
        loads = medium.contrasts[codes] * echoes
        return echoes * _bounce(source, medium.coupling, loads, None if guess is None else guess / echoes)

    @cached_property
    def _medium(self) -> "_Medium":
        return _Medium(self.path.scattering, self.states)

    def fields(self, codes: Codes, incident: Array) -> Complex:
        """The field y under each pattern, shape (M,)."""
        reflected = self.states.astype(np.complex64)[codes] * incident
        return self.direct + (reflected @ self.path.outgoing.astype(np.complex64)).astype(complex)

    def jacobian(self, codes: Codes, forward: Array, backward: Array, free: Indices) -> Array:
        """The derivatives ∂y/∂z (M, F) for the unknowns `free`, from the incident waves p and q in both directions.

        With u = G·p and w = G·q: ∂y/∂a = w, ∂y/∂b = u, ∂y/∂T[i, j] = w[i]·u[j] and ∂y/∂G[n] = p[n]·q[n].
        """
        layout, single = self.layout, np.complex64
        loads = (self.states - self._alpha).astype(single)[codes]
        u, w, by_load = loads * forward, loads * backward, forward * backward
        by_a_front, by_b_front = (
            wave @ (layout.front_terms * vector[:, None]).astype(single)
            for wave, vector in ((w, self._a), (u, self._b))
        )
        jacobian = np.zeros((layout.size, len(codes)), single)
        jacobian[layout.direct] = 1
        jacobian[layout.cascade_front] = by_b_front.T
        jacobian[layout.incoming_front] = (by_a_front - by_b_front).T
        jacobian[layout.cascade_ripple] = (u * self._b_front.astype(single)).T
        jacobian[layout.incoming_ripple] = (w * self._a_front.astype(single)).T
        wanted = np.isin(layout.kernel, free)
        if wanted.any():
            jacobian[layout.kernel[wanted]] = layout.sum_by_offset(w, u, layout.offsets[wanted]).T
        jacobian[layout.alpha] = -by_load.sum(axis=1)
        for code in np.flatnonzero(np.isin(layout.state_errors, free)):
            jacobian[layout.state_errors[code]] = np.sum(by_load * (codes == code), axis=1)
        return np.ascontiguousarray(jacobian[free].T)


class _Medium:
    """The surface with every element in a mean state Γ₀, from which a pattern's waves settle in the fewest bounces.

    With R = (I − Γ₀S)⁻¹, p = R·a + R·S·(Γ − Γ₀)·p. What an element sends back to itself is summed at once. Γ₀ is the
    state about which the elements scatter nothing on average: the coherent potential of solid-state physics.
    """

    def __init__(self, scattering: Complex, states: Complex) -> None:
        matrix, mean = scattering.astype(np.complex64), 0j
        coupling = matrix
        for _ in range(2):
            own = coupling.diagonal().mean()
            scattered = np.mean((states - mean) / (1 - own * (states - mean)))
            mean += scattered / (1 + own * scattered)
            self.response = np.linalg.inv(np.eye(len(matrix), dtype=np.complex64) - np.complex64(mean) * matrix)
            coupling = self.response @ matrix
        self.contrasts = (states - mean).astype(np.complex64)
        self.echoes = 1 / (1 - np.outer(self.contrasts, coupling.diagonal()))
        """By what its own echoes multiply the wave at each element in each state; shape (L, N)."""
        self.coupling = coupling - np.diag(coupling.diagonal())


def _bounce(source: Array, scattering: Array, reflections: Array, guess: Array | None) -> Array:
    """Solve p = source + S·Γ·p for every row of `reflections` (M, N).

    Following the wave from bounce to bounce takes one matrix product for all patterns at once, where elimination costs
    N³ for each. Only the patterns that ring for too long are left to elimination.
    """
    first, coupling = source.astype(np.complex64), scattering.astype(np.complex64)
    waves = np.tile(first, (len(reflections), 1)) if guess is None else guess.copy()
    limit = _TOLERANCE**2 * np.vdot(source, source).real
    rows, wave, gamma = np.arange(len(waves)), waves, reflections
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(_MAX_BOUNCES // 4):
            for _ in range(4):
                last, wave = wave, (gamma * wave) @ coupling
                wave += first
            change = (wave - last).view(np.float32)
            settled = np.einsum("ij,ij->i", change, change) <= limit
            waves[rows[settled]] = wave[settled]
            if settled.any():
                rows, wave, gamma = rows[~settled], wave[~settled], gamma[~settled]
            if not len(rows):
                return waves
    step = max(1, _ENTRIES_AT_ONCE // len(source) ** 2)
    for start in range(0, len(rows), step):
        part = rows[start : start + step]
        systems = np.eye(len(source), dtype=np.complex64) - coupling * reflections[part, None, :]
        waves[part] = np.linalg.solve(systems, first[None, :, None])[..., 0]
    return waves
