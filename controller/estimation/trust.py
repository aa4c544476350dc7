"""The reasons not to trust a fit. Each function returns its doubts, and none if it finds no fault."""

from collections.abc import Collection

import numpy as np

from controller.checking.tolerances import CLEARANCE_DB
from controller.estimation.choice import Choice
from controller.estimation.coupled.estimate import MAX_COUPLED_ELEMENTS
from controller.estimation.doubt import Doubt, distrust
from controller.estimation.linear.estimate import MAX_OUTLIERS, Estimate, SightEstimate
from controller.estimation.linear.identifiability import list_elements
from controller.model.arrays import Codes, Complex, Mask, Real
from controller.model.units import from_db, to_db

SATURATED = distrust(
    "saturated", "its best pattern saturates the rectifier, so its gain cannot be measured; lower level_dbm"
)
UNSURE, NEAR_FLOOR = "unsure", "near-floor"
MAX_UNEXPLAINED = 0.4
_GOOD_MISFIT = 0.005
_MAX_MISFIT = 0.05
_MAX_UNEXPLAINED_WITHOUT_REPEATS = 0.1
_MAX_LOSS_DB = 0.5
_MAX_STATE_LOSS_DB = 0.3
_MAX_RIVAL_LEAD_DB = 0.5
_MAX_DRIFT_DB = 3.0
_MAX_STRONGER_SHARE = 0.015
_MAX_REACH = 2.5
_MIN_STRONG = 4
_STRONG_DB = 2.0
_ROOM = "a reverberant room, whose walls return the surface's own waves to it"


def misfits(choice: Choice) -> bool:
    """Whether the model leaves more than noise, and no fitted state table explains that."""
    return (choice.misfit or 0.0) > _GOOD_MISFIT and choice.free_states is None


def doubts_about_readings(choice: Choice, loss_db: float) -> list[Doubt]:
    """Doubt a fit by what the fitted and the held-out readings show. `loss_db` is the best pattern's expected loss."""
    estimate, score = choice.estimate, choice.score
    groups = len(estimate.ties.leaders)
    doubts = []
    if not estimate.is_determined:
        advised = groups + 1 if estimate.coherent else 4 * groups
        reason = f"{estimate.patterns} different patterns cannot fix {estimate.unknowns} unknowns"
        doubts.append(distrust("too-few", f"{reason}; measure at least {advised}"))
    elif score is None:
        doubts.append(distrust("untested", "there are too few readings to set some aside and test it"))
    elif np.isinf(score.unexplained):
        reason = "every pattern gave the same reading; check that the meter sweeps and that the surface switches"
        doubts.append(distrust("constant", reason))
    elif score.unexplained > (_MAX_UNEXPLAINED_WITHOUT_REPEATS if choice.misfit is None else MAX_UNEXPLAINED):
        reason = (
            f"it misses held-out readings (those kept back to test it) by {score.rms_db:.2f} dB RMS, which leaves "
            f"{min(score.unexplained, 1):.0%} of their variation unexplained"
        )
        doubts.append(_with_cause(choice, reason))
    elif choice.misfit is not None and choice.misfit > _MAX_MISFIT and choice.free_states is None:
        reason = f"beyond their noise, it leaves {min(choice.misfit, 1):.0%} of the readings' variation unexplained"
        doubts.append(_with_cause(choice, reason))
    elif loss_db > _MAX_LOSS_DB:
        reason = f"the readings leave the best pattern in doubt by about {loss_db:.1f} dB"
        doubts.append(distrust(UNSURE, f"{reason}; measure more, and more varied, patterns"))
    if estimate.is_determined and (share := estimate.outliers.mean()) > MAX_OUTLIERS:
        doubts.append(
            distrust("outliers", f"{share:.0%} of the readings do not follow it; check whether the set-up moved")
        )
    return doubts


def _with_cause(choice: Choice, reason: str) -> Doubt:
    """The doubt about a fit that explains too little, with what most likely lies behind it."""
    estimate = choice.estimate
    if isinstance(estimate, SightEstimate):
        return distrust("scattered", f"{reason}; the link is only partly in line of sight, so take more readings")
    remedy = (
        "take more readings, raise the level or group the elements, "
        "and check the state table and that the surface switches"
    )
    if len(estimate.ties.groups) > MAX_COUPLED_ELEMENTS:
        remedy += f". Mutual coupling can be the cause, and is fitted for up to {MAX_COUPLED_ELEMENTS:,} elements"
    elif not choice.knows_layout:
        remedy += ". Mutual coupling can be the cause: give the surface's rows and columns to have it fitted"
    elif _repeats_well(choice):
        cause = f"The readings repeat well, so their level is not at fault. A likely cause is {_ROOM}"
        return distrust("reverberant", f"{reason}. {cause}; another is a meter that lags behind the patterns")
    elif choice.misfit is None:
        remedy += f". The cause can also be {_ROOM}"
    return distrust("unexplained", f"{reason}; {remedy}")


def _repeats_well(choice: Choice) -> bool:
    """Whether the model, and not noise or a want of readings, accounts for most of what the fit leaves."""
    estimate = choice.estimate
    has_enough = estimate.patterns > 1.5 * estimate.unknowns
    return has_enough and (choice.misfit or 0.0) * estimate.spread > 0.8 * estimate.residual**2


def doubts_about_rival(choice: Choice, is_trusted: bool, lead_db: float, has_climbed: bool) -> list[Doubt]:
    """Say that a pattern which the meter found beat the fit's best by `lead_db`, and is kept in its place."""
    origin = "a pattern from a measured climb" if has_climbed else "the strongest pattern that was read"
    text = f"{origin} measured {lead_db:.2f} dB above the fit's best one, and is kept as the link's best"
    if is_trusted and _repeats_well(choice):
        text += f". What the fit misses is likely due to {_ROOM}"
    if is_trusted and lead_db > _MAX_RIVAL_LEAD_DB:
        return [distrust("beaten", text)]
    return [Doubt("beaten", text, "note")]


def doubts_about_stronger_readings(estimate: Estimate, best_power: float, powers: Real) -> list[Doubt]:
    """Doubt a fit if more readings beat its best pattern than spikes would explain.

    That happens when most readings lie at the meter's floor, and the fit takes the few others for outliers.
    """
    best = np.sqrt(best_power / estimate.scale**2 + estimate.floor)
    ceiling = estimate.scale * (1.1 * best + 4 * estimate.noise.sigma(np.array([best]))[0])
    count = int(np.sum(powers > ceiling**2))
    if count < max(_MIN_STRONG, _MAX_STRONGER_SHARE * len(powers)):
        return []
    remedy = "if most others are at the meter's floor, raise the level"
    return [distrust("outdone", f"{count} readings are stronger than its best pattern; {remedy}")]


def doubts_about_reach(estimate: Estimate, codes: Codes, best: Codes) -> list[Doubt]:
    """Doubt a fit whose best pattern lies so far outside those that were read that no error bar holds there.

    Its distance from their mean is measured against their own spread. For random patterns the ratio of squares is 1.
    """
    leaders = estimate.ties.leaders
    if not len(leaders) or (codes == best).all(axis=1).any():
        return []
    shown = estimate.states[codes[:: 1 + len(codes) // 2000, leaders]]
    reach = np.mean(np.abs(estimate.states[best[leaders]] - shown.mean(axis=0)) ** 2) / np.mean(shown.var(axis=0))
    if not reach > _MAX_REACH:
        return []
    nearest = (codes[:, leaders] != best[leaders]).mean(axis=1).min()
    reason = (
        f"the patterns that were read are all much alike, and its best one differs from each in {nearest:.0%} of the "
        "elements or more, so it may be tens of dB off; add random patterns"
    )
    return [distrust("extrapolated", reason)]


def notes_about_ties(estimate: Estimate) -> list[Doubt]:
    """Say which elements of a log always switched together."""
    tied = estimate.ties.sizes[estimate.ties.sizes > 1]
    if not len(tied):
        return []
    groups = f"{len(tied)} groups" if len(tied) > 1 else "1 group"
    text = (
        f"{tied.sum()} elements always switched together, in {groups}: "
        "each group is fitted as one, and its elements share the coefficient equally"
    )
    return [Doubt("tied", text, "note")]


def doubts_about_patterns(estimate: Estimate, stuck: Collection[int]) -> list[Doubt]:
    """Doubt what the patterns cannot show, whatever the readings were. Elements known to be `stuck` earn no warning."""
    doubts = []
    still = np.setdiff1d(np.flatnonzero(estimate.ties.groups < 0), np.array(list(stuck), np.intp))
    if len(still):
        others, them = (f", nor did {list_elements(still[1:])}", "them") if len(still) > 1 else ("", "it")
        text = (
            f"element {still[0]} never switched{others}: the fit cannot predict any pattern that switches {them}, "
            "and its error on the readings does not show this"
        )
        doubts.append(Doubt("never-switched", text))
    if estimate.confounded.any():
        elements = estimate.ties.elements_of(estimate.confounded)
        named = "elements" if len(elements) > 1 else "element"
        text = (
            f"the patterns do not switch {named} {list_elements(elements)} independently: "
            "only combinations of their coefficients are known"
        )
        doubts.append(Doubt("confounded", text))
    return doubts


def doubts_about_range(estimate: Estimate, low: Mask, high: Mask) -> list[Doubt]:
    """Doubt a fit if too few readings lie within a rectifier's range. `low` and `high` are the others."""
    if np.sum(~low & ~high) >= min(estimate.unknowns, len(low) / 2):
        return []
    if low.sum() > high.sum():
        reason = f"{low.mean():.0%} of the patterns left the rectifier below its threshold; raise level_dbm"
    else:
        reason = f"{high.mean():.0%} of the patterns saturated the rectifier; lower level_dbm"
    return [distrust("out-of-range", reason)]


def doubts_about_the_bench(best_power: float, floor: float, drift_db: float) -> list[Doubt]:
    """Doubt a fit whose best pattern is near the noise floor, or during which the gain moved by more than drift."""
    doubts = []
    if best_power < floor * from_db(CLEARANCE_DB):
        reason = f"its best pattern is under {CLEARANCE_DB:g} dB above the noise floor"
        doubts.append(distrust(NEAR_FLOOR, f"{reason}; raise level_dbm, or narrow the meter's bandwidth_hz"))
    if drift_db > _MAX_DRIFT_DB:
        reason = f"the reference pattern changed by {drift_db:.1f} dB; check whether the set-up moved"
        doubts.append(distrust("moved", reason))
    return doubts


def doubts_about_states(choice: Choice) -> list[Doubt]:
    """Doubt the state table if another explains the readings. The doubt is grave if the given one costs much."""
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
    return [distrust("states", text) if loss_db > _MAX_STATE_LOSS_DB else Doubt("states", text, "note")]


def doubts_at_the_best(choice: Choice, codes: Codes, readings: Real | Complex) -> list[Doubt]:
    """Doubt a fit by readings of its best pattern, which is row 0, and of patterns near it.

    The fit has not seen them.
    """
    estimate = choice.estimate
    predicted, uncertainty = map(np.abs, estimate.predict(codes))
    measured_db = to_db(np.abs(estimate.scaled(readings)) ** 2)
    errors_db = measured_db - to_db(predicted**2)
    noise_db = float(to_db((1 + estimate.noise.sigma(predicted)[0] / predicted[0]) ** 2))
    doubt_db = float(to_db((1 + uncertainty[0] / predicted[0]) ** 2))
    is_best = (codes == codes[0]).all(axis=1)
    error_db = float(np.median(errors_db[is_best]))
    if abs(error_db) > np.clip(4 * np.hypot(doubt_db, noise_db / np.sqrt(2)), 0.6, max(1.0, min(3 * noise_db, 3.0))):
        side = "above" if error_db > 0 else "below"
        remedy = "check the state table, and that the meter is not overloaded"
        if misfits(choice) and _repeats_well(choice):
            remedy = f"a likely cause is {_ROOM}, and another an overloaded meter"
        reason = f"its best pattern measured {abs(error_db):.1f} dB {side} the prediction; {remedy}"
        return [distrust("missed-best", reason)]
    if np.sum(~is_best) < 2:
        return []
    # Medians and the second highest, so that one wild reading decides nothing.
    excess_db = float(np.sort(measured_db[~is_best])[-2] - np.median(measured_db[is_best]))
    if excess_db > max(0.3, 3 * noise_db):
        return [
            distrust("no-peak", f"patterns near its best one measured {excess_db:.1f} dB stronger; take more readings")
        ]
    missed_db = float(np.median(np.abs(errors_db[~is_best] - error_db)))
    if missed_db > max(0.4, 3 * noise_db):
        return [
            distrust(
                "missed-near", f"it misses the patterns near its best one by {missed_db:.1f} dB; take more readings"
            )
        ]
    return []


def doubts_from_a_log(estimate: Estimate, codes: Codes, readings: Real | Complex) -> list[Doubt]:
    """Doubt a fit that misses those patterns of a log that come near its best one, which a log seldom holds."""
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
        return [
            distrust(
                "missed-strongest", f"it misses the strongest readings by {missed_db:.1f} dB; check the state table"
            )
        ]
    return []
