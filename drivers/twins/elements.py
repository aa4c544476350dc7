"""What the elements of a simulated surface really reflect, which is not quite what the state table says."""

from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import NDArray

from drivers.interfaces import Codes
from drivers.twins.settings import Impairments


class TrueElements:
    """The state table with the faults of `[simulation]`: wiring, dead elements, a wrong table, and spread."""

    def __init__(
        self,
        states_at: Callable[[float], NDArray[np.complex128]],
        shape: tuple[int, int, int],
        impairments: Impairments,
        stuck: Mapping[int, int],
    ) -> None:
        """Draw the elements' faults. `shape` is the rows, the columns and the number of states."""
        rows, columns, states = shape
        self._states_at = states_at
        self._stuck = dict.fromkeys(impairments.dead_elements, 0) | dict(stuck)
        self._table_error = np.exp(1j * np.radians(impairments.state_error_deg) * (np.arange(states) % 2))
        order = np.arange(rows * columns).reshape(rows, columns)
        self._wired_to = (order[:, ::-1] if impairments.mirrored else order).ravel()
        self._spread = None
        if impairments.element_spread_db or impairments.element_spread_deg:
            level, phase = np.random.default_rng([impairments.seed, 1]).standard_normal((2, rows * columns, states))
            level_db, phase_deg = impairments.element_spread_db * level, impairments.element_spread_deg * phase
            self._spread = 10 ** (level_db / 20) * np.exp(1j * np.radians(phase_deg))

    def reflection(self, sent: Codes, frequency_hz: float) -> NDArray[np.complex128]:
        """Γ (M, N) for the codes (M, N) that the board has latched."""
        states = self._states_at(frequency_hz) * self._table_error
        codes = np.minimum(sent[:, self._wired_to], len(states) - 1)
        if self._stuck:
            codes[:, list(self._stuck)] = list(self._stuck.values())
        if self._spread is None:
            return states[codes]
        return states[codes] * self._spread[np.arange(codes.shape[1]), codes]
