"""What the readings of a run follow: the plan's prediction, that of another link, or that of a miswired surface."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from controller.experiments.run.verdict import PLAYED
from controller.model.arrays import Codes, Indices, Mask, Real
from controller.model.plan import Plan
from controller.model.surface import Surface
from controller.runs.journal import FLOOR, Entry
from controller.runs.prediction import scattered_gain

Wiring = Callable[[Codes], Codes]
"""From the patterns that are sent (M, N) to those that the surface shows."""
_FOLLOWS = 0.35
"""Readings follow a prediction that leaves this share, or less, of their RMS variation unexplained."""
_FOLLOWS_IN_PART = 0.7


@dataclass(frozen=True, eq=False)
class HeldLink:
    """One link's held readings: a field amplitude (M,) for each distinct pattern (M, N), with the floor taken off."""

    name: str
    codes: Codes
    amplitude: Real
    is_random: Mask
    """Shape (M,): False for a slot's pattern."""
    floor: float
    repeat_error: float
    """The RMS change of amplitude between readings of one pattern, relative to it. 0 if none was repeated."""
    calibrated: bool


@dataclass(frozen=True)
class Agreement:
    """How one link's readings agree with a prediction that may be scaled freely."""

    offset_db: float
    unexplained: float
    """The RMS residual, relative to that of the best constant."""
    residual: float
    """The RMS residual, relative to the field."""

    def follows(self, tolerance_db: float) -> bool:
        """True if the readings follow the prediction. Less need be explained where the surface does little."""
        allowed = 10 ** (tolerance_db / 20) - 1
        if self.residual < allowed / 4:
            return self.unexplained < 1.2
        return self.unexplained < (_FOLLOWS_IN_PART if self.residual < allowed else _FOLLOWS)


def held_link(plan: Plan, name: str, entries: Sequence[Entry]) -> HeldLink | None:
    """Gather a link's held readings, but for the harvest slot's, whose prediction need not follow from its pattern."""
    floor = next((entry.gain for entry in entries if entry.role == FLOOR), 0.0)
    by_pattern: dict[bytes, list[Entry]] = {}
    for entry in entries:
        is_harvest = entry.slot is not None and plan.slots[entry.slot - 1].kind == "harvest"
        if entry.codes is not None and entry.role != PLAYED and not is_harvest and np.isfinite(entry.gain):
            by_pattern.setdefault(entry.codes.tobytes(), []).append(entry)
    if not by_pattern:
        return None
    groups = list(by_pattern.values())
    gains = [np.array([entry.gain for entry in group]) for group in groups]
    errors = [np.sqrt(each).std(ddof=1) / np.sqrt(each).mean() for each in gains if len(each) > 1]
    return HeldLink(
        name=name,
        codes=np.array([group[0].codes for group in groups]),
        amplitude=np.sqrt(np.maximum([each.mean() - floor for each in gains], 0.0)),
        is_random=np.array([all(entry.slot is None for entry in group) for group in groups]),
        floor=floor,
        repeat_error=float(np.sqrt(np.mean(np.square(errors)))) if errors else 0.0,
        calibrated=groups[0][0].calibrated,
    )


def predicted_amplitude(plan: Plan, name: str, codes: Codes) -> Real:
    """The field amplitude (M,) that the plan's channels give link `name` under the patterns (M, N)."""
    return np.abs(plan.problem.channels.field(name, plan.problem.surface.reflection(codes)))


def agreement(plan: Plan, link: HeldLink, as_link: str, wiring: Wiring) -> Agreement:
    """Fit the readings to a prediction by least squares in amplitude, relative to max(field, scattered field)."""
    predicted = predicted_amplitude(plan, as_link, wiring(link.codes))
    size = np.maximum(predicted, max(np.sqrt(scattered_gain(plan, as_link)), 1e-150))
    measured, predicted, constant = link.amplitude / size, predicted / size, size.min() / size
    scale = max(float(measured @ predicted) / max(float(predicted @ predicted), 1e-300), 1e-150)
    residual = float(np.linalg.norm(measured - scale * predicted))
    variation = float(np.linalg.norm(measured - constant * (measured @ constant) / (constant @ constant)))
    return Agreement(20 * np.log10(scale), residual / max(variation, 1e-300), residual / scale / np.sqrt(len(size)))


def is_still(plan: Plan, link: HeldLink) -> bool:
    """Whether the readings vary far less than even the random patterns should make them."""
    if not link.is_random.any():
        return False
    predicted = predicted_amplitude(plan, link.name, link.codes[link.is_random])
    return bool(link.amplitude.std() * predicted.mean() < predicted.std() * link.amplitude.mean() / 3)


def mistaken_for(plan: Plan, link: HeldLink, names: Sequence[str], wiring: Wiring) -> str | None:
    """The other link whose prediction these readings follow closely, if there is one."""
    unexplained = {name: agreement(plan, link, name, wiring).unexplained for name in names}
    closest = min(unexplained, key=unexplained.__getitem__)
    return closest if unexplained[closest] < min(_FOLLOWS, unexplained[link.name] / 2.5) else None


def likeliest_wiring(plan: Plan, links: Sequence[HeldLink], tolerance_db: float) -> tuple[str | None, Wiring]:
    """The wiring mistake, if any, that most links follow far better than any likelier one; and that wiring."""
    fault: str | None = None
    best: Wiring = as_sent
    least = np.median([agreement(plan, link, link.name, best).unexplained for link in links])
    for name, wiring in _wirings(plan.problem.surface).items():
        fits = [agreement(plan, link, link.name, wiring) for link in links]
        unexplained = np.median([fit.unexplained for fit in fits])
        if sum(fit.follows(tolerance_db) for fit in fits) > len(links) / 2 and unexplained < least / 2:
            fault, best, least = name, wiring, unexplained
    return fault, best


def _wirings(surface: Surface) -> dict[str, Wiring]:
    """The usual wiring mistakes, likeliest first, each under the words that tell the user of it."""
    order = np.arange(surface.elements).reshape(surface.rows, surface.columns)
    snake = order.copy()
    snake[1::2] = order[1::2, ::-1]
    by_column = order.reshape(surface.columns, surface.rows).T
    places = {
        "The columns are mirrored, left for right": order[:, ::-1],
        "The rows are upside down": order[::-1],
        "The elements are in reverse order, as on a surface that is turned by 180°": order[::-1, ::-1],
        "The elements are wired column by column, and not row by row": by_column,
        "Every second row runs backwards": snake,
    }
    wirings = {fault: _rearranged(place.ravel()) for fault, place in places.items()}
    codes = np.arange(len(surface.states), dtype=np.uint8)
    wirings["The codes are inverted, the highest for the lowest"] = codes[::-1].__getitem__
    if len(codes) == 2**surface.bits:
        backwards = np.array([int(f"{code:0{surface.bits}b}"[::-1], 2) for code in codes], np.uint8)
        wirings["The bits of each code are in the wrong order"] = backwards.__getitem__
    return wirings


def as_sent(codes: Codes) -> Codes:
    return codes


def _rearranged(places: Indices) -> Wiring:
    return lambda codes: codes[:, places]
