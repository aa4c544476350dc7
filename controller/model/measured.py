"""A pattern whose gain on one link was read from a meter, rather than predicted."""

from dataclasses import dataclass

import numpy as np

from controller.model.arrays import Codes, Complex
from controller.model.surface import Surface


@dataclass(frozen=True, eq=False)
class MeasuredPattern:
    """The best pattern that a sounding measured on one link, and its gain."""

    codes: Codes
    """One code for each element, shape (N,)."""
    gain: float
    """The link's power gain |y|² under `codes`: linear, and on the same scale as the channels."""
    overrules_model: bool = False
    """True if the meter showed that `codes` beat the pattern which the link's model takes to be the best."""
    states: Complex | None = None
    """The state table Γ[code] of the surface that was measured, shape (L,). None if it is not known."""

    def misfit(self, surface: Surface) -> str | None:
        """Why this surface cannot show the pattern as it was measured, as a clause; None if it can."""
        codes, states = self.codes, self.states
        if np.shape(codes) != (surface.elements,):
            return f"it has {np.size(codes)} codes, and the surface has {surface.elements} elements"
        if codes.max() >= len(surface.states):
            return f"it has code {codes.max()}, and the state table ends at {len(surface.states) - 1}"
        if states is not None and (len(states) != len(surface.states) or not np.allclose(states, surface.states)):
            return "it was measured with another state table"
        for element, code in surface.stuck.items():
            if codes[element] != code:
                return f"it gives element {element} code {codes[element]}, and that is stuck at {code}"
        if (surface.group_map.element_codes(codes[surface.group_map.leaders]) != codes).any():
            return "it gives different codes to elements that switch together"
        return None

    def is_shown_by(self, codes: Codes | None, surface: Surface) -> bool:
        """True if sending `codes` (N,) puts this very pattern on the surface, so that the measured gain holds."""
        if codes is None or self.misfit(surface):
            return False
        return np.array_equal(surface.reflection(np.asarray(codes)), surface.reflection(self.codes))
