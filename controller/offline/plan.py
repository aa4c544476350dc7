"""From a lab and its channels to a plan, and whether a plan suits a lab."""

from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from controller.checking.checker import check_plan, playable_block_s, timing_faults
from controller.checking.delivery import measured_slot_gain, needs_phases, slot_links
from controller.formats.multiport import Multiport
from controller.formats.plan import load_plan
from controller.lab.lab import Lab
from controller.lab.network import check_has_sensors
from controller.model.arrays import Codes
from controller.model.channels import Channels
from controller.model.errors import InputError
from controller.model.plan import ASSUMED_NOTE, Plan
from controller.model.problem import Network
from controller.model.units import to_db
from controller.offline.jamming import jamming_warning
from controller.runs.channels import load_channels
from drivers.warning_log import WarningLog

_GOALS = (
    "objective",
    "weights",
    "min_rate_bit_per_hz",
    "wet_patterns",
    "sharing",
    "outage",
    "channel_error",
    "margin_db",
)
"""What a plan aimed for. It can be run whatever the lab file now aims for."""
_LAB_KEYS = {"source_power_w": "source_power_dbm", "noise_w": "noise_dbm", "max_tx_power_w": "max_tx_power_dbm"}
_CAVEATS = {
    "simulated": "The channels were sounded on a simulated bench.",
    "uncalibrated": "The channels were sounded uncalibrated: the codes hold, but times and rates rest on the geometry.",
    "untrusted": "The sounding did not trust the fit of every link, so the codes and rates may be far off.",
}
_log = WarningLog(__name__)


def plan(
    lab: Lab,
    channels: Channels | Multiport | str | Path | None = None,
    method: str = "auto",
    *,
    continuous: bool = False,
    seed: int = 0,
) -> Plan:
    """Compute a checked schedule and its codes. With no `channels` or channel file, they are drawn from the geometry.

    `seed` matters only to the methods `random` and `sdp`. A `continuous` plan is for study and cannot be run.
    """
    from controller.optimiser.planner import solve

    if seed < 0:
        raise InputError(f"the seed is {seed}, but it must be at least 0")
    problem = lab.problem(load_channels(channels) if isinstance(channels, str | Path) else channels)
    made = solve(problem, method, continuous=continuous, seed=seed)
    caveats = [text for name, text in _CAVEATS.items() if getattr(problem.channels.origin, name)]
    if problem.channels.origin.untrusted and _is_all_measured(made):
        caveats.remove(_CAVEATS["untrusted"])
    if channels is None and _names_devices(lab):
        caveats.append(_invented(lab))
    if not continuous and method != "no-irs" and (text := jamming_warning(lab, made)):
        _log.warning("%s", text)  # Not a note, as gating the station mends it with no new plan.
    return replace(made, notes=(*caveats, *_assumptions(lab, made, is_drawn=channels is None), *made.notes))


def _assumptions(lab: Lab, made: Plan, *, is_drawn: bool) -> list[str]:
    """A note on what the times and rates rest on that nobody measured or stated; none if there is no such thing."""
    network, has_harvest = lab.settings.network, any(slot.kind == "harvest" for slot in made.slots)
    keys = ["source_power_dbm", "noise_dbm", "sensor_circuit_w"]
    if has_harvest or lab.harvester is None:
        keys.append("efficiency")
    if has_harvest:
        keys.append("element_circuit_w")
    defaults = [
        f"{key} = {np.ravel(getattr(network, key))[0]:g}" for key in keys if key not in network.model_fields_set
    ]
    assumed = []
    if is_drawn and not _names_devices(lab):
        assumed.append("channels that were drawn at random for the geometry")
    was_sounded = made.problem.channels.origin.columns is not None
    if was_sounded and has_harvest and network.surface_gain_db is None:
        gain_db = to_db(float(np.abs(made.problem.channels.surface_gain).max()))
        assumed.append(f"a gain of {gain_db:.1f} dB into the surface, which no sounding measures (surface_gain_db)")
    if defaults:
        assumed.append(f"the defaults {', '.join(defaults)} of [network]")
    return [f"{ASSUMED_NOTE}the times and rates rest on {', and on '.join(assumed)}."] if assumed else []


def _is_all_measured(made: Plan) -> bool:
    """True if a sounding read every gain of the plan, so that none rests on a link's model."""
    gains = (measured_slot_gain(made.problem, slot, link) for slot in made.slots for link in slot_links(made, slot))
    return all(gain is not None for gain in gains) and not any(map(needs_phases, made.slots))


def _names_devices(lab: Lab) -> bool:
    settings = lab.settings
    return bool(settings.board or settings.instruments or settings.positioners)


def _invented(lab: Lab) -> str:
    positions = "the positions under [geometry]" if lab.settings.geometry.model_fields_set else "the paper's positions"
    return (
        f"The channels are invented, not measured: they were drawn at random for {positions}, so these codes will not "
        "suit the real surface. Measure them with irsctl sound, and give its folder with --channels."
    )


def check_surface(lab: Lab, plan: Plan, name: str) -> None:
    """Refuse a plan whose codes mean something else on this lab's surface. `name` is what to call the plan."""
    if plan.continuous or plan.method == "no-irs":
        cause = "has continuous phases" if plan.continuous else "is for a network with no surface"
        raise InputError(f"{name} {cause}, so it is for study and no board can play it")
    made_for, here = plan.problem.surface, lab.surface
    if (made_for.rows, made_for.columns) != (here.rows, here.columns):
        sizes = [f"{surface.rows} × {surface.columns} = {surface.elements}" for surface in (made_for, here)]
        raise InputError(f"{name} was made for {sizes[0]} elements, but {lab.path} has {sizes[1]}; plan again")
    if not _same(made_for.states, here.states):
        counts = ""
        if len(made_for.states) != len(here.states):
            counts = f" ({len(made_for.states)} codes, not {len(here.states)})"
        raise InputError(f"{name} was made for another state table{counts} than that of {lab.path}; plan again")
    if faults := check_plan(plan):
        raise InputError(f"{name} is not feasible: {' '.join(faults[:5])}")


def check_runnable(lab: Lab, plan: Plan, name: str) -> None:
    """Refuse a plan that this lab's board cannot play, or whose predictions do not hold for this lab."""
    check_has_sensors(lab)
    check_surface(lab, plan, name)
    if faults := timing_faults(plan, lab.switching):
        block_s = playable_block_s(plan, lab.switching)
        stretched = f", or as before with block_s = {block_s:g}" if block_s else ""
        raise InputError(
            f"{name} cannot be played by the board of {lab.path}. {faults[0]} "
            f"Plan again with this lab file, which allows for the board's timing{stretched}."
        )
    made_for, here = plan.problem.surface, lab.surface
    differing = []
    if dict(made_for.stuck) != dict(here.stuck):
        differing.append("surface.stuck")
    if here.groups is not None and not _same(made_for.groups, here.groups):
        differing.append("surface.group_rows or group_columns")
    if any(slot.kind == "harvest" for slot in plan.slots) and not _same(made_for.harvest_codes, here.harvest_codes):
        differing.append("the harvest slot's pattern (board.absorb_line, surface.harvest_pattern)")
    network = lab.problem(plan.problem.channels).network
    differing += [
        f"network.{_LAB_KEYS.get(key, key)}"
        for key in (each.name for each in fields(Network) if each.name not in _GOALS)
        if not _same(getattr(plan.problem.network, key), getattr(network, key))
    ]
    if differing:
        raise InputError(
            f"{name} was made for a lab that differs from {lab.path} in {', '.join(differing)}; plan again"
        )


def slot_pattern(lab: Lab, path: Path, slot: int) -> Codes | None:
    """The codes of a plan's slot, counted from 1; None if it absorbs."""
    plan = load_plan(path)
    check_surface(lab, plan, str(path))
    if not 1 <= slot <= len(plan.slots):
        raise InputError(f"{path} has the slots 1 to {len(plan.slots)}, not {slot}")
    return plan.slots[slot - 1].codes


def _same(first: Any, second: Any) -> bool:
    if first is None or second is None:
        return first is second
    if hasattr(first, "__dataclass_fields__"):
        return all(map(_same, asdict(first).values(), asdict(second).values()))
    return np.shape(first) == np.shape(second) and bool(np.allclose(first, second, rtol=1e-6, atol=0))
