"""A plan: the slots of one block, in the order in which they are played."""

from dataclasses import dataclass
from typing import Literal

from controller.model.arrays import Codes, Complex, Real
from controller.model.problem import Problem

SlotKind = Literal["harvest", "wet", "wit"]
SAFETY_NOTE = "Safety: "
"""How the note begins that says what a plan allows for, and at what cost."""
MEASURED_NOTE = "Measured: "
"""How the note begins that says which of a plan's gains were measured."""
ASSUMED_NOTE = "Assumed: "
"""How the note begins that names the defaults on which a plan's figures rest."""


@dataclass(frozen=True, eq=False)
class Slot:
    """One stretch of a block: what it is for, how long it lasts, and what the surface shows."""

    kind: SlotKind
    duration_s: float
    """Guard time included."""
    codes: Codes | None
    """Shape (N,). None while the surface absorbs or is absent, and in a continuous plan."""
    sensor: int | None = None
    """For `wit`: the sensor that transmits, counted from 1."""
    tx_power_w: float | None = None
    phases_rad: Real | None = None
    """In a continuous plan, which is for study and cannot be run: Γ = exp(j·phase), shape (N,)."""
    beam: Complex | None = None
    """For `harvest` and `wet`, if the station has L antennas: each one's weight w, shape (L,), with ‖w‖ ≤ 1."""
    sensors: tuple[int, ...] | None = None
    """For a `wit` slot that several sensors share, in place of `sensor`."""
    tx_powers_w: tuple[float, ...] | None = None

    @property
    def senders(self) -> dict[int, float]:
        """Sensor → transmit power in W, for those that transmit in this slot, whether it is shared or not."""
        if self.sensors is not None:
            return dict(zip(self.sensors, self.tx_powers_w or (), strict=False))
        return {} if self.sensor is None else {self.sensor: self.tx_power_w or 0.0}


@dataclass(frozen=True, eq=False)
class Plan:
    """A schedule of slots, with the rates that it is predicted to give."""

    problem: Problem
    """What the plan was made for, so that it can be checked and its gains predicted with nothing else at hand."""
    method: str
    slots: tuple[Slot, ...]
    rates_bit_per_hz: Real
    """Each sensor's throughput in one block, shape (K,)."""
    objective_bit_per_hz: float
    upper_bound_bit_per_hz: float | None
    """No codes and times reach a higher objective. None where that cannot be proven."""
    notes: tuple[str, ...] = ()
    """What the user should know: dropped slots, sensors that cannot be powered, a starved surface."""

    def __repr__(self) -> str:
        slots = ", ".join(f"{slot.kind} {slot.duration_s * 1e3:.4g} ms" for slot in self.slots)
        return f"<Plan by {self.method}, {self.sum_throughput_bit_per_hz:.6g} bit/Hz: {slots}>"

    @property
    def sum_throughput_bit_per_hz(self) -> float:
        return float(self.rates_bit_per_hz.sum())

    @property
    def warnings(self) -> tuple[str, ...]:
        """The notes that tell of something amiss."""
        return tuple(note for note in self.notes if not note.startswith((SAFETY_NOTE, MEASURED_NOTE, ASSUMED_NOTE)))

    @property
    def continuous(self) -> bool:
        return any(slot.phases_rad is not None for slot in self.slots)
