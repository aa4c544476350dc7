"""Likely causes of a failed run, from the readings that it has already taken.

Each link was read under the plan's patterns and under random ones. A cause is a change to the prediction, such as
mirroring every pattern, and it is named only if the readings follow the changed prediction and not the plan's.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from controller.checking.delivery import measured_slot_gain
from controller.checking.tolerances import CLEARANCE_DB
from controller.experiments.run.evidence import (
    Agreement,
    HeldLink,
    agreement,
    as_sent,
    held_link,
    is_still,
    likeliest_wiring,
    mistaken_for,
    predicted_amplitude,
)
from controller.experiments.run.verdict import HELD
from controller.model.link_id import parse_link
from controller.model.plan import Plan
from controller.model.units import from_db, to_db
from controller.runs.journal import Entry
from controller.runs.summary import Validation

_MIN_PATTERNS = 6
"""Fewer readings than this fit one of the many causes by chance."""
_MIN_LOST_SHARE = 0.8
"""The share of a station's links that must be lost for its antenna to be blamed."""
_MAX_NAMED = 6
_RESOUND = "sound again, and plan again"


def diagnose(plan: Plan, entries: Mapping[str, Sequence[Entry]], validation: Validation) -> list[str]:
    """A sentence for each likely cause of the failed checks, with its remedy. `entries` has each link's readings."""
    gathered = (held_link(plan, result.link, entries.get(result.link, ())) for result in validation.links)
    links = [link for link in gathered if link is not None]
    failed = {result.link for result in validation.links if not result.passed}
    faint = [link for link in links if link.amplitude.max() ** 2 < link.floor * from_db(CLEARANCE_DB)]
    causes = _too_near_the_floor(plan, [link for link in faint if link.name in failed])

    links = [link for link in links if link not in faint and len(link.codes) >= _MIN_PATTERNS]
    wrong = {check.link for check in validation.checks if check.mode == HELD and not check.passed}
    right = [link.name for link in links if link.name not in wrong]
    overruled = plan.problem.channels.overruled()
    for link in links:
        if link.name in overruled and (link.name in wrong or (link.name in failed and not link.calibrated)):
            causes.append(_wrong_with_no_model(plan, link.name, validation))
    links = [link for link in links if link.name not in overruled]  # Their readings never did follow their models.
    causes += _wrong_when_played(right, validation) + _wrong_dc_power(plan, right, validation)
    # With no calibration, a link also fails if its random patterns do not follow the prediction.
    for link in links:
        is_doubted = link.name in failed and not link.calibrated
        if is_doubted and not agreement(plan, link, link.name, as_sent).follows(validation.tolerance_db):
            wrong.add(link.name)
    if any(link.name in wrong for link in links):
        causes += _wrong_when_held(plan, links, wrong, validation)
    if not failed:
        causes += _wrong_with_right_gains(validation)
    return causes


def _wrong_with_no_model(plan: Plan, link: str, validation: Validation) -> str:
    """The cause on a link whose model the meter overruled: either that model's word, or a change since the sounding."""
    slots = [check.slot for check in validation.checks if check.link == link and not check.passed]
    if slots and all(measured_slot_gain(plan.problem, plan.slots[slot - 1], link) is None for slot in slots):
        return (
            f"The sounding found the model of {link} poor, and only gains that it predicts are off. Allow for it with "
            "network.margin_db and bench.tolerance_db."
        )
    return (
        f"A pattern no longer reads on {link} as it did in the sounding. Its model is too poor to tell why: check "
        f"level_dbm and the cables. In a reverberant room, anything that moves changes the link; {_RESOUND}."
    )


def _wrong_with_right_gains(validation: Validation) -> list[str]:
    causes = []
    if any(timing.passed is False for timing in validation.timing):
        causes.append(
            "The gains are right and the slots' edges are not. The board may switch more slowly than board.guard_s "
            "says, or its clock may be off; a board that this computer times needs an idle computer or a longer block."
        )
    if validation.has_wrong_phases:
        causes.append(
            "Each antenna's gain is right, and the phases between the antennas are not. A cable or a switch path is "
            f"not the one that was sounded, or has been bent, or the VNA has drifted; put it back, or {_RESOUND}."
        )
    elif validation.starved_sensors():
        causes.append(
            "Every gain is within the tolerance and energy still falls short, as where the rectifier's curve is "
            "steep. Plan again with network.margin_db or outage."
        )
    return causes


def _wrong_when_held(plan: Plan, links: Sequence[HeldLink], wrong: set[str], validation: Validation) -> list[str]:
    """Causes of wrong held gains: first the surface and its wiring, then each link's level, and then its shape."""
    tolerance_db, names = validation.tolerance_db, [result.link for result in validation.links]
    still = [link for link in links if is_still(plan, link)]
    if len(still) > len(links) / 2:
        return [
            f"The power on {_listed(still, len(names))} does not change with the pattern. The surface may have no "
            "supply or no data, or the meter hears something else; check its cables, and run irsctl doctor."
        ]
    fault, wiring = likeliest_wiring(plan, links, tolerance_db)
    causes = []
    if fault:
        causes.append(
            f"{fault}: with that, the readings follow the prediction. Correct the wiring under [board], or sound again."
        )
    fits = {link: agreement(plan, link, link.name, wiring) for link in links}
    following = {link: fit for link, fit in fits.items() if fit.follows(tolerance_db)}
    lost = [link for link in links if link not in following and link.name in wrong]
    if len(lost) <= len(following):  # otherwise the few that follow may do so by chance
        # Beside another fault, a small offset may be no more than its side effect.
        least_db = 2 * tolerance_db if fault or len(lost) > 1 else tolerance_db / 2
        causes += _offsets(following, wrong, len(names), tolerance_db, least_db)
    for link in list(lost):
        if other := mistaken_for(plan, link, names, wiring):
            causes.append(
                f"{link.name} reads as {other} should. The antenna was at the wrong place, or the cables or the "
                "switch commands of these links are swapped."
            )
            lost.remove(link)
    # A few repeats can agree by chance, so where most links are unsteady, all are taken to be.
    is_noisy = np.median([link.repeat_error for link in links]) > 10 ** (tolerance_db / 20) - 1
    if unsteady := [link for link in lost if is_noisy or link.repeat_error > 0.7 * fits[link].residual]:
        worst_db = 20 * np.log10(1 + max(link.repeat_error for link in (links if is_noisy else unsteady)))
        causes.append(
            f"Readings of one pattern differ by up to {worst_db:.1f} dB RMS, which spoils "
            f"{_listed(unsteady, len(names))}. Look for drift, interference or someone in the beam, or raise "
            "bench.repeats."
        )
    if moved := [link for link in lost if link not in unsteady]:
        causes.append(_what_moved(moved, links, len(following)))
    return causes or [f"The readings nearly follow the prediction, and no one cause stands out; {_RESOUND}."]


def _too_near_the_floor(plan: Plan, faint: Sequence[HeldLink]) -> list[str]:
    """Causes of faint links: either the plan expects no more, or the signal has been lost on its way."""
    clearances_db = {
        link: to_db(predicted_amplitude(plan, link.name, link.codes).max() ** 2 / link.floor) for link in faint
    }
    expected = [link for link in faint if clearances_db[link] < CLEARANCE_DB + 3]
    lost = [link for link in faint if link not in expected]
    causes = []
    if expected:
        lacking_db = 2 * CLEARANCE_DB - min(clearances_db[link] for link in expected)
        causes.append(
            f"The signal on {_listed(expected)} is too near the noise floor, and the plan predicts as much. Gain about "
            f"{lacking_db:.0f} dB: raise level_dbm, or narrow the meter's bandwidth_hz."
        )
    if lost:
        causes.append(
            f"The signal on {_listed(lost)} is too near the noise floor, though it should be "
            f"{min(clearances_db[link] for link in lost):.0f} dB or more above it. Check that the source is on, that "
            "the cables are joined, and that the antennas are in place."
        )
    return causes


def _wrong_when_played(names: Sequence[str], validation: Validation) -> list[str]:
    """The cause if links whose held readings passed, `names`, read clearly otherwise while the block plays."""
    held_db = {(check.link, check.slot): check.measured_db for check in validation.checks if check.mode == HELD}
    differing = [
        check.link
        for check in validation.checks
        if check.link in names and not check.passed
        if abs(check.measured_db - held_db[check.link, check.slot]) > validation.tolerance_db / 2
    ]
    if not differing:
        return []
    return [
        f"The gain on {', '.join(dict.fromkeys(differing))} is right while a pattern is held, and wrong while the "
        "block plays. The surface may need longer to settle than board.guard_s, or the bench drifted in between."
    ]


def _wrong_dc_power(plan: Plan, names: Sequence[str], validation: Validation) -> list[str]:
    """The cause if links whose held readings passed, `names`, give the wrong DC power."""
    failed = [check for check in validation.dc if check.passed is False and check.link in names]
    if not failed:
        return []
    wrong, curve = dict.fromkeys(check.link for check in failed), plan.problem.network.harvester
    if curve is not None:
        top_w = curve.output_w(np.array(np.inf))
        if all(check.measured_w > check.predicted_w >= top_w * (1 - 1e-9) for check in failed):
            return [
                f"The rectifier on {', '.join(wrong)} gets more than {curve.level_dbm[-1]:.1f} dBm, where the curve of "
                "network.harvester ends and its output is taken to stay level. Measure the curve up to a higher level, "
                "or lower level_dbm."
            ]
    return [
        f"The RF power on {', '.join(wrong)} is right and the DC power is not, so look behind the antenna: "
        "network.harvester or efficiency may not be this rectifier's, or load_ohm not its load."
    ]


def _offsets(
    fits: Mapping[HeldLink, Agreement], wrong: set[str], count: int, spread_db: float, least_db: float
) -> list[str]:
    """Causes for links that follow the patterns at the wrong level.

    Those within `spread_db` have something in common.
    """
    offsets_db = {link: fit.offset_db for link, fit in fits.items() if link.calibrated}
    groups: list[list[HeldLink]] = []
    for link in sorted(offsets_db, key=offsets_db.__getitem__):
        if abs(offsets_db[link]) < least_db:
            continue
        if not groups or offsets_db[link] - offsets_db[groups[-1][0]] > spread_db:
            groups.append([])
        groups[-1].append(link)
    causes = []
    for group in groups:
        if not any(link.name in wrong for link in group):
            continue
        offset_db = np.median([offsets_db[link] for link in group])
        named = _listed([link for link in fits if link in group], count)
        what = "a cable, an attenuator or an amplifier"
        if len(group) < count:
            what = "a cable, a connector or the aim of an antenna"
        causes.append(
            f"{'One' if len(group) > 1 else 'An'} offset of {offset_db:+.1f} dB on {named}, whatever the pattern. "
            f"Check level_dbm and {what} there; if the bench is as you want it, add {-offset_db:+.1f} dB to loss_db."
        )
    return causes


def _what_moved(lost: Sequence[HeldLink], links: Sequence[HeldLink], following: int) -> str:
    """Name what moved: that which the `lost` links share, while so many `following` links are as predicted."""
    if len(lost) > 1 and not following:
        return (
            "No link follows its prediction. The surface or the antennas have moved, elements have failed, or the "
            f"plan was made for other channels or states than this bench has; {_RESOUND}."
        )
    ids = [parse_link(link.name) for link in lost]
    kinds, sensors = {each.kind for each in ids}, {each.sensor for each in ids}
    of_that_kind = [link for link in links if parse_link(link.name).kind in kinds]
    if len(lost) == 1:
        suspect = "An antenna"
    elif len(sensors) == 1:
        suspect = f"The antenna of sensor {min(sensors)}"
    elif len(kinds) == 1 and len(lost) >= _MIN_LOST_SHARE * len(of_that_kind):
        suspect = f"The antenna of the {'energy station' if 'wet' in kinds else 'access point'}"
    else:
        return (
            f"The power on {_listed(lost)} strays from the prediction, and no one antenna explains that. Several "
            f"antennas or the surface have moved, elements have failed, or the state table is wrong; {_RESOUND}."
        )
    return (
        f"{suspect} has moved, or something stands in its way: the power on {_listed(lost)} no longer follows the "
        f"patterns as predicted. Put it back, or {_RESOUND}."
    )


def _listed(links: Sequence[HeldLink], out_of: int = 0) -> str:
    """Name some links, as in `wet/1, wit/1` or `all 6 links`."""
    if len(links) == out_of > 1:
        return f"all {len(links)} links"
    names = ", ".join(link.name for link in links[:_MAX_NAMED])
    return names if len(links) <= _MAX_NAMED else f"{names} and {len(links) - _MAX_NAMED} more"
