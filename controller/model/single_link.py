"""The codes that maximise one link, exactly, for any state table.

If the best y = direct + Σₙ cascade[n]·Γ[codes[n]] has phase φ, every element shows the state that reaches furthest
along φ. As φ turns once, each element steps round the corners of the table's convex hull, so sorting the angles of
those N·H steps and keeping a running sum visits every candidate in O(N·H·log(N·H)).
"""

import numpy as np

from controller.model.arrays import Codes, Complex, Indices

_STEPS_AT_ONCE = 1 << 15  # keeps the working arrays in the cache, and memory flat for many links


def _hull_codes(states: Complex) -> Indices:
    """The codes at the corners of the convex hull, anticlockwise (Andrew's monotone chain)."""
    points: list[complex] = states.tolist()
    ordered = sorted({points.index(point) for point in points}, key=lambda at: (points[at].real, points[at].imag))
    corners: list[int] = []
    for half in (ordered, ordered[::-1]):
        chain: list[int] = []
        for code in half:
            while len(chain) > 1:
                edge, onward = points[chain[-1]] - points[chain[-2]], points[code] - points[chain[-1]]
                if (edge.conjugate() * onward).imag > 0:
                    break
                chain.pop()
            chain.append(code)
        corners += chain[:-1]
    return np.array(corners or ordered, dtype=np.intp)


class StateHull:
    """The H corners of a state table's convex hull: no other state is needed to maximise a link."""

    def __init__(self, states: Complex) -> None:
        codes = _hull_codes(states)
        edges = states[np.append(codes[1:], codes[0])] - states[codes]
        normals_rad = np.angle(-1j * edges) % (2 * np.pi)
        order = (np.arange(len(codes)) + normals_rad.argmin()) % len(codes)
        self.codes = codes[order].astype(np.uint8)
        self.corners: Complex = states[self.codes]
        self._edges = edges[order]
        self._normals_rad = normals_rad[order]

    def best_codes(self, direct: Complex, cascade: Complex) -> Codes:
        """The best codes (S, N) for each of S links, given direct terms (S,) and cascades (S, N)."""
        codes = np.empty(cascade.shape, dtype=np.uint8)
        if codes.size:
            at_once = max(1, _STEPS_AT_ONCE // (cascade.shape[1] * len(self.codes)))
            for first in range(0, len(codes), at_once):
                rows = slice(first, first + at_once)
                codes[rows] = self._sweep(direct[rows], cascade[rows])
        return codes

    def _sweep(self, direct: Complex, cascade: Complex) -> Codes:
        links, elements = cascade.shape
        step_rad = self._normals_rad[:, None] + (np.angle(cascade) % (2 * np.pi))[:, None, :]
        wrapped = step_rad >= 2 * np.pi
        step_rad -= 2 * np.pi * wrapped
        corner = -wrapped.sum(axis=1)  # where each element stands at φ = 0, counted back from the end
        order = step_rad.reshape(links, -1).argsort(axis=1)
        steps = (self._edges[:, None] * cascade[:, None, :]).reshape(links, -1)
        path = np.take(steps, order + np.arange(0, steps.size, steps.shape[1])[:, None])
        path[:, 0] += direct + (cascade * self.corners[corner]).sum(axis=1)
        taken = np.abs(path.cumsum(axis=1, out=path)).argmax(axis=1) + 1
        for link, count in enumerate(taken.tolist()):
            corner[link] += np.bincount(order[link, :count] % elements, minlength=elements)
        return self.codes.take(corner, mode="wrap")


def best_codes(direct: complex, cascade: Complex, states: Complex) -> Codes:
    """The codes (N,) that maximise |direct + Σₙ cascade[n]·states[codes[n]]|, for cascade (N,) and states (L,)."""
    hull = StateHull(np.asarray(states, dtype=complex))
    return hull.best_codes(np.array([direct], dtype=complex), np.asarray(cascade, dtype=complex)[None])[0]
