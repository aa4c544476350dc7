"""A plan as a C header, for firmware that plays it with no computer attached."""

import re
import textwrap
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from controller.model.errors import InputError
from controller.model.plan import Plan

_KINDS = ("harvest", "wet", "wit")
_LONGEST_US = 2**32 - 1
_TEMPLATE = """\
/* One block of a plan, written by irsctl: play the slots in order, and repeat.
 * Elements count from 0, row by row from the top left, seen from the front. Your wiring is not applied.
 * The arrays take RAM on an AVR, unless you define {upper}_STORAGE as PROGMEM before you include this file. */
#ifndef {upper}_H
#define {upper}_H

#include <stdint.h>

#ifndef {upper}_STORAGE
#ifdef __GNUC__
#define {upper}_STORAGE __attribute__((unused))
#else
#define {upper}_STORAGE
#endif
#endif

{constants}

{arrays}

#endif
"""


def plan_header(plan: Plan, path: Path) -> str:
    """Render a plan as a header in C99 that is also C++.

    Its names start with that of the file, so that a program can include several.
    """
    if plan.continuous or plan.method == "no-irs":
        cause = "has continuous phases" if plan.continuous else "is for a network with no surface"
        raise InputError(f"{path}: this plan {cause}, so no board can play it; export it as .mat or .csv")
    slots, surface, channels = plan.slots, plan.problem.surface, plan.problem.channels
    # The edges are rounded, not the durations, so that rounding errors do not add up.
    edges_us = np.rint(np.cumsum([0.0, *(slot.duration_s for slot in slots)]) * 1e6)
    if not 0 < edges_us[-1] <= _LONGEST_US:
        raise InputError(f"{path}: a header holds a block of 1 µs to 71 minutes; export this one as .mat or .csv")
    words = re.findall(r"[a-z0-9]+", path.stem.lower())
    prefix = "_".join(words if words[:1] == ["irs"] else ["irs", *words])
    upper = prefix.upper()
    constants = {
        "SLOTS": len(slots),
        "ROWS": surface.rows,
        "COLUMNS": surface.columns,
        "ELEMENTS": surface.elements,
        "BITS": surface.bits,
        "SENSORS": channels.sensors,
        "BLOCK_US": f"{edges_us[-1]:.0f}UL",
        "GUARD_US": f"{plan.problem.switching.guard_s * 1e6:.0f}UL",
    } | {kind.upper(): number for number, kind in enumerate(_KINDS)}

    def array(comment: str, c_type: str, name: str, axes: str, values: Any) -> str:
        sizes = "".join(f"[{axis}]" if axis.isdecimal() else f"[{upper}_{axis}]" for axis in axes.split())
        declaration = f"static const {c_type} {prefix}_{name}{sizes} {upper}_STORAGE"
        return f"/* {comment} */\n{declaration} = {{\n{_initialiser(values, c_type)}\n}};"

    blank, sensors = np.zeros(surface.elements, int), range(1, channels.sensors + 1)
    kinds = [f"{upper}_{slot.kind.upper()}" for slot in slots]
    absorbs = [int(slot.codes is None) for slot in slots]
    codes = [blank if slot.codes is None else slot.codes for slot in slots]
    lone_sensors = [slot.sensor or 0 for slot in slots]
    powers_w = [[slot.senders.get(sensor, 0.0) for sensor in sensors] for slot in slots]
    arrays = [
        array("HARVEST powers the surface, WET the sensors; in WIT they send.", "uint8_t", "kind", "SLOTS", kinds),
        array("Guard time included.", "uint32_t", "duration_us", "SLOTS", np.diff(edges_us).astype(np.int64)),
        array("1: raise the absorb line; the codes then mean nothing.", "uint8_t", "absorb", "SLOTS", absorbs),
        array("Each element's state.", "uint8_t", "codes", "SLOTS ELEMENTS", codes),
        array("Who sends, counted from 1. 0: none, or several.", "uint16_t", "sensor", "SLOTS", lone_sensors),
        array("What each sensor sends with.", "float", "tx_power_w", "SLOTS SENSORS", powers_w),
    ]
    if (antennas := channels.antennas("wet")) > 1:
        constants["ANTENNAS"] = antennas
        beams = np.array([np.zeros(antennas) if slot.beam is None else slot.beam for slot in slots])
        parts = np.stack([beams.real, beams.imag], -1)
        arrays.append(array("The station's weights: real, imaginary.", "float", "beam", "SLOTS ANTENNAS 2", parts))
    if surface.bias_v is not None:
        constants["STATES"] = len(surface.bias_v)
        arrays.append(array("The bias of each code.", "float", "bias_v", "STATES", surface.bias_v))
    defines = "\n".join(f"#define {upper}_{name} {value}" for name, value in constants.items())
    return _TEMPLATE.format(upper=upper, constants=defines, arrays="\n\n".join(arrays))


def _initialiser(values: Any, c_type: str) -> str:
    """The lines between the outer braces: one for each row of a matrix."""
    rows: Iterable[str] = (_literal(value, c_type) + "," for value in values)
    if np.ndim(values[0]) == 0:
        rows = [" ".join(rows)]
    return "\n".join(textwrap.fill(row, 120, initial_indent="    ", subsequent_indent="     ") for row in rows)


def _literal(value: Any, c_type: str) -> str:
    if isinstance(value, list | np.ndarray):
        return "{" + ", ".join(_literal(each, c_type) for each in value) + "}"
    return f"{np.float32(value):.8e}f" if c_type == "float" else str(value)
