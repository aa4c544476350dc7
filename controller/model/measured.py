"""A pattern whose gain on one link was read from a meter, rather than predicted."""

from dataclasses import dataclass

from controller.model.arrays import Codes, Complex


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
