"""The reasons not to trust a fit. Each function returns its warnings, and none if it finds no fault."""

from collections.abc import Collection

import numpy as np

from controller.estimation.censored import beyond
from controller.estimation.choice import Choice
from controller.estimation.coupled.estimate import MAX_COUPLED_ELEMENTS
from controller.estimation.linear.estimate import MAX_OUTLIERS, Estimate
from controller.estimation.linear.identifiability import list_elements
from controller.model.arrays import Codes, Complex, Real
from controller.model.units import to_db

UNTRUSTED = "the fit cannot be trusted: "
SATURATED = f"{UNTRUSTED}its best pattern saturates the rectifier, so its gain cannot be measured; lower level_dbm"
_MAX_UNEXPLAINED = 0.4
_MAX_MISFIT = 0.05
_MAX_UNEXPLAINED_WITHOUT_REPEATS = 0.1
_MAX_LOSS_DB = 0.5
_MAX_STATE_LOSS_DB = 0.3
_MIN_STRONG = 4
_STRONG_DB = 2.0


def doubts_about_readings(choice: Choice, loss_db: float) -> list[str]:
    """What the fitted and the held-out readings show. `loss_db` is the best pattern's expected loss."""
    estimate, score = choice.estimate, choice.score
    groups = len(estimate.ties.leaders)
    reasons = []
    if not estimate.is_determined:
        advised = groups + 1 if estimate.coherent else 4 * groups
        reasons.append(
            f"{estimate.patterns} different patterns cannot fix {estimate.unknowns} unknowns; "
            f"measure at least {advised}"
        )
    elif score is None:
        reasons.append("there are too few readings to set some aside and test it")
    elif np.isinf(score.unexplained):
        reasons.append("every pattern gave the same reading; check that the meter sweeps and that the surface switches")
    elif score.unexplained > (_MAX_UNEXPLAINED_WITHOUT_REPEATS if choice.misfit is None else _MAX_UNEXPLAINED):
        reasons.append(
            f"it misses held-out readings (those kept back to test it) by {score.rms_db:.2f} dB RMS, which leaves "
            f"{min(score.unexplained, 1):.0%} of their variation unexplained; {_remedy(choice)}"
        )
    elif choice.misfit is not None and choice.misfit > _MAX_MISFIT and choice.free_states is None:
        reasons.append(
            f"beyond their noise, it leaves {min(choice.misfit, 1):.0%} of the readings' variation unexplained; "
            f"{_remedy(choice)}"
        )
    elif loss_db > _MAX_LOSS_DB:
        reasons.append(
            f"the readings leave the best pattern in doubt by about {loss_db:.1f} dB; measure more, and more varied, "
            "patterns"
        )
    if (share := estimate.outliers.mean()) > MAX_OUTLIERS:
        reasons.append(f"{share:.0%} of the readings do not follow it; check whether the set-up moved")
    return [UNTRUSTED + reason for reason in reasons]


def _remedy(choice: Choice) -> str:
    remedy = (
        "take more readings, raise the level or group the elements, "
        "and check the state table and that the surface switches"
    )
    if len(choice.estimate.ties.groups) > MAX_COUPLED_ELEMENTS:
        return f"{remedy}. Mutual coupling can be the cause, and is fitted for up to {MAX_COUPLED_ELEMENTS:,} elements"
    if not choice.knows_layout:
        return f"{remedy}. Mutual coupling can be the cause: give the surface's rows and columns to have it fitted"
    return remedy


def doubts_about_patterns(estimate: Estimate, stuck: Collection[int]) -> list[str]:
    """What the patterns cannot show, whatever the readings were. Elements known to be `stuck` earn no warning."""
    doubts = []
    still = np.setdiff1d(np.flatnonzero(estimate.ties.groups < 0), np.array(list(stuck), np.intp))
    if len(still):
        others, them = (f", nor did {list_elements(still[1:])}", "them") if len(still) > 1 else ("", "it")
        doubts.append(
            f"element {still[0]} never switched{others}: the fit cannot predict any pattern that switches {them}, "
            "and its error on the readings does not show this"
        )
    if estimate.confounded.any():
        elements = estimate.ties.elements_of(estimate.confounded)
        named = "elements" if len(elements) > 1 else "element"
        doubts.append(
            f"the patterns do not switch {named} {list_elements(elements)} independently: "
            "only combinations of their coefficients are known"
        )
    return doubts


def doubts_about_range(estimate: Estimate, powers: Real, limits: tuple[float, float]) -> list[str]:
    """Whether too few readings lie within the `limits` of a rectifier to fix the link."""
    low, high = beyond(powers, limits)
    if np.sum(~low & ~high) >= min(estimate.unknowns, len(powers) / 2):
        return []
    if low.sum() > high.sum():
        return [f"{UNTRUSTED}{low.mean():.0%} of the patterns left the rectifier below its threshold; raise level_dbm"]
    return [f"{UNTRUSTED}{high.mean():.0%} of the patterns saturated the rectifier; lower level_dbm"]


def doubts_about_states(choice: Choice) -> list[str]:
    """A warning if another state table explains the readings. It begins with `UNTRUSTED` if that costs much."""
    if choice.free_states is None:
        return []
    given, fitted = choice.estimate.states, choice.free_states.fitted_states()
    patterns = np.array([choice.free_states.best_codes(), choice.estimate.best_codes()])
    best, ours = np.abs(choice.free_states.predict(patterns)[0])
    loss_db = max(float(to_db((best / ours) ** 2)), 0.0)
    shown = ", ".join(f"{abs(state):.2f} at {np.angle(state, deg=True).round() % 360:.0f}°" for state in fitted[:8])
    if len(given) > 8:
        shown += ", …"
    text = (
        f"the state table looks wrong, which costs about {loss_db:.1f} dB: the readings fit the states {shown} "
        "(up to a common factor and offset); check the order of the codes, or measure them with irsctl calibrate"
    )
    return [UNTRUSTED + text if loss_db > _MAX_STATE_LOSS_DB else text]


def doubts_at_the_best(estimate: Estimate, codes: Codes, readings: Real | Complex) -> list[str]:
    """What readings of the best pattern, which is row 0, and of patterns near it show. The fit has not seen them."""
    predicted, uncertainty = map(np.abs, estimate.predict(codes))
    measured_db = to_db(np.abs(estimate.scaled(readings)) ** 2)
    errors_db = measured_db - to_db(predicted**2)
    noise_db = float(to_db((1 + estimate.noise.sigma(predicted)[0] / predicted[0]) ** 2))
    doubt_db = float(to_db((1 + uncertainty[0] / predicted[0]) ** 2))
    is_best = (codes == codes[0]).all(axis=1)
    error_db = float(np.median(errors_db[is_best]))
    if abs(error_db) > np.clip(4 * np.hypot(doubt_db, noise_db / np.sqrt(2)), 0.6, max(1.0, min(3 * noise_db, 3.0))):
        side = "above" if error_db > 0 else "below"
        return [
            f"{UNTRUSTED}its best pattern measured {abs(error_db):.1f} dB {side} the prediction; "
            "check the state table, and that the meter is not overloaded"
        ]
    if np.sum(~is_best) < 2:
        return []
    # Medians and the second highest, so that one wild reading decides nothing.
    excess_db = float(np.sort(measured_db[~is_best])[-2] - np.median(measured_db[is_best]))
    if excess_db > max(0.3, 3 * noise_db):
        return [f"{UNTRUSTED}patterns near its best one measured {excess_db:.1f} dB stronger; take more readings"]
    missed_db = float(np.median(np.abs(errors_db[~is_best] - error_db)))
    if missed_db > max(0.4, 3 * noise_db):
        return [f"{UNTRUSTED}it misses the patterns near its best one by {missed_db:.1f} dB; take more readings"]
    return []


def doubts_from_a_log(estimate: Estimate, codes: Codes, readings: Real | Complex) -> list[str]:
    """A log seldom holds the best pattern. Those of its patterns that come near it, or beat it, are the evidence."""
    best = float(np.abs(estimate.predict(estimate.best_codes()[None])[0][0]))
    amplitudes = np.abs(estimate.scaled(readings))
    rows = np.argsort(-amplitudes)[: 8 * _MIN_STRONG]
    rows = rows[to_db((amplitudes[rows] / best) ** 2) > -_STRONG_DB]
    if len(rows) < _MIN_STRONG:
        return []
    # The fit sets spikes aside as outliers; what counts here is a miss that most of the strong readings share.
    predicted = np.abs(estimate.predict(codes[rows])[0])
    missed_db = float(np.median(np.abs(to_db((amplitudes[rows] / predicted) ** 2))))
    noise_db = float(to_db((1 + estimate.noise.sigma(np.array([best]))[0] / best) ** 2))
    if missed_db > max(1.0, 3 * noise_db) and len(rows) > MAX_OUTLIERS * len(readings) / 3:
        return [f"{UNTRUSTED}it misses the strongest readings by {missed_db:.1f} dB; check the state table"]
    return []
