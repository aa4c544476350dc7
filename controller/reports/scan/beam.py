"""The peak, width and side lobes of a measured beam pattern.

The terms are those of antenna measurement: the width is the half-power beam width, and the side-lobe level is the
highest lobe other than the main one, relative to the peak.
"""

from dataclasses import dataclass

import numpy as np

from controller.model.arrays import Real

_HALF_POWER_DB = 10 * np.log10(2)
_MIN_RISE_DB = 1.5
"""Past its half-power point, the main lobe ends where the gain rises again by this much. Less may be noise."""
_MIN_POINTS_IN_BEAM = 3


@dataclass(frozen=True)
class Beam:
    peak_deg: float
    peak_db: float
    """The highest reading, as it was measured."""
    width_deg: float | None
    """None: the gain does not fall to half power on both sides within the scan."""
    side_lobe_db: float | None
    """Relative to the peak. None: the scan does not reach past the main lobe."""
    side_lobe_deg: float | None
    doubts: tuple[str, ...]
    """Why a figure may be off."""


def measure_beam(angle_deg: Real, gain_db: Real) -> Beam:
    """Find a beam's peak, half-power width and highest side lobe.

    Both arrays have shape (A,), with the angles rising. A scan of the whole circle has no ends.
    """
    order = np.arange(len(angle_deg))
    unwrapped_deg = angle_deg
    closed = _is_whole_circle(angle_deg)
    if closed:  # cut the circle open opposite the peak
        unwrapped_deg = (angle_deg - angle_deg[gain_db.argmax()] + 180) % 360
        order = np.unique(unwrapped_deg.round(9), return_index=True)[1]
        order[np.isclose(unwrapped_deg[order], 180)] = gain_db.argmax()  # 0° and 360° may both have been read
    angles, gains = unwrapped_deg[order], gain_db[order]
    peak = int(gains.argmax())
    sides = np.arange(peak, -1, -1), np.arange(peak, len(gains))

    doubts = []
    if peak in (0, len(gains) - 1):
        doubts.append("the peak is at an end of the scan")
    left_deg, right_deg = (_half_power_angle(angles[side], gains[side]) for side in sides)
    width_deg = None
    if left_deg is not None and right_deg is not None:
        width_deg = right_deg - left_deg
        if np.count_nonzero((angles > left_deg) & (angles < right_deg)) < _MIN_POINTS_IN_BEAM:
            doubts.append("the steps are too coarse for this beam")

    outside = np.concatenate([side[_main_lobe_length(gains[side]) :] for side in sides])
    lobe_db = lobe_deg = None
    if len(outside):
        lobe = outside[gains[outside].argmax()]
        lobe_db, lobe_deg = float(gains[lobe] - gains[peak]), float(angle_deg[order[lobe]])
        if lobe in (0, len(gains) - 1) and not closed:
            doubts.append("the side lobe is cut off by an end of the scan")
    return Beam(float(angle_deg[order[peak]]), float(gains[peak]), width_deg, lobe_db, lobe_deg, tuple(doubts))


def _is_whole_circle(angle_deg: Real) -> bool:
    return len(angle_deg) > 3 and np.ptp(angle_deg) + np.diff(angle_deg).max() >= 360 - 1e-6


def _half_power_angle(angle_deg: Real, gain_db: Real) -> float | None:
    """The angle at which the power has halved, going outwards from the peak at index 0.

    It is the amplitude that is interpolated, since that is nearly straight.
    """
    below = np.flatnonzero(gain_db <= gain_db[0] - _HALF_POWER_DB)
    if not len(below):
        return None
    pair = [below[0], below[0] - 1]
    return float(np.interp(np.sqrt(0.5), 10 ** ((gain_db[pair] - gain_db[0]) / 20), angle_deg[pair]))


def _main_lobe_length(gain_db: Real) -> int:
    """How many readings, going outwards from the peak at index 0, come before a side lobe."""
    lowest_db = np.minimum.accumulate(gain_db)
    risen = (lowest_db <= gain_db[0] - _HALF_POWER_DB) & (gain_db >= lowest_db + _MIN_RISE_DB)
    return int(risen.argmax()) if risen.any() else len(gain_db)
