"""The smooth wave front that is nearest to a set of coefficients."""

import numpy as np

from controller.estimation.coupled.network import Layout
from controller.model.arrays import Complex

_BENDS = np.linspace(-0.24, 0.24, 17)
"""In radians per square element. Antennas six wavelengths from a surface of half-wave pitch give the largest."""


def nearest_front(layout: Layout, cascade: Complex) -> Complex:
    """The six terms of φ for which e^φ is most like `cascade` (N,): a scan of curvatures, and an FFT for slopes."""
    from scipy import fft

    terms = layout.front_terms
    bends = np.array(np.meshgrid(*(_BENDS if size > 2 else [0.0] for size in layout.shape))).reshape(2, -1).T
    grids = np.zeros((len(bends), *layout.shape), np.complex64)
    grids[:, layout.rows, layout.columns] = cascade * np.exp(-1j * bends @ terms[:, 3:5].T)
    padded = np.array([4 * size if size > 1 else 1 for size in layout.shape])
    spectra = np.abs(fft.fft2(grids, padded.tolist()))
    bend, *peak = np.unravel_index(spectra.argmax(), spectra.shape)
    phase = np.array([0, *(2 * np.pi * np.array(peak) / padded), *bends[bend], 0])
    for _ in range(4):
        flat = cascade * np.exp(-1j * terms @ phase)
        flat *= np.exp(-1j * np.angle(flat.sum()))
        phase += np.linalg.lstsq(terms, flat.imag / np.abs(flat).mean(), rcond=None)[0]
    front = 1j * phase
    front[0] = 0
    front[0] = np.log(np.mean(cascade * np.exp(-terms @ front)))
    return front
