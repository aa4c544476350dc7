"""About how long a scan will take, from the lab file and what the open bench knows of itself."""

import math

import numpy as np

from controller.bench.bench import Bench
from controller.bench.positioning import axes_of
from controller.bench.simulation import MOVER
from controller.experiments.scan.grid import FREQUENCY, LINK, Grid
from controller.lab.lab import Lab

_COMMAND_S = 0.004
"""A query's way to an instrument or a board, and back."""
_COMMANDS_PER_READING = 4
_COMMANDS_PER_SETPOINT = 20
_CAPTURE_OVERHEAD = 2.0
"""Loading a table and fetching its trace take about as long as playing it."""
_SPEED_PER_S = {"deg": 6.0, "m": 0.05, "cm": 5.0, "mm": 50.0}
_BY_HAND_S = 15.0


def reading_s(bench: Bench, grid: Grid, patterns: int, *, sweeps: bool, dc: bool) -> float:
    """The time for all of a scan's readings, if every link is read as the one that the bench is at."""
    lab, route = bench.lab, bench.route
    held_s = lab.switching.guard_s + lab.settings.bench.settle_s + _COMMANDS_PER_READING * _COMMAND_S
    meter_s = 0.0
    if route.meter:
        meter = lab.settings.instruments[route.meter]
        meter_s = meter.averages * (1 / (meter.bandwidth_hz or 1e3) if route.is_vna else meter.measure_s)
    if dc and route.dc_meter:
        dc_meter = lab.settings.instruments[route.dc_meter]
        meter_s += dc_meter.settle_s + dc_meter.nplc / 50
    points = len(grid.values[FREQUENCY]) if sweeps else 1
    slot_s = None if dc or sweeps else bench.captured_slot_s(patterns)
    pattern_s = _CAPTURE_OVERHEAD * slot_s if slot_s else held_s + points * meter_s
    return grid.size / points * (patterns * pattern_s + _COMMANDS_PER_SETPOINT * _COMMAND_S)


def duration_text(bench: Bench, lab: Lab, grid: Grid, readings_s: float, share_left: float) -> str:
    """The time that a scan has left, in words.

    `lab` has the real devices, whose moves a simulated bench does not wait for.
    """
    moved = [link for link in grid.values[LINK] if link in bench.moved_by_hand or bench.routes[link].switch == MOVER]
    motors_s, by_hand = _moves(lab, grid, links_by_hand=len(moved) if len(moved) > 1 else 0)
    whole = in_words(share_left * (readings_s + motors_s + by_hand * _BY_HAND_S))
    if by_hand:
        whole += f", if each of {math.ceil(share_left * by_hand):,} moves by hand takes {_BY_HAND_S:g} s"
    if bench.simulated and (motors_s or by_hand):
        return f"about {in_words(share_left * readings_s)} when simulated, and on the bench about {whole}"
    return f"about {whole}"


def in_words(seconds: float) -> str:
    """A duration as rough text, such as `12 min`."""
    for unit, size_s, most in (("s", 1, 90), ("min", 60, 90), ("h", 3600, 48)):
        if seconds < most * size_s:
            return f"{max(float(f'{seconds / size_s:.2g}'), 1):g} {unit}"
    return f"{seconds / 86_400:,.0f} days"


def _moves(lab: Lab, grid: Grid, links_by_hand: int) -> tuple[float, int]:
    """The time for which positioners travel at a typical speed and settle, and the number of moves by hand."""
    order = grid.slowest_first(lab, links_need_hands=bool(links_by_hand))
    motors_s, by_hand = 0.0, links_by_hand
    for axis in grid.axes:
        settings, values = lab.settings.positioners[axes_of(lab)[axis]], grid.values[axis]
        passes = math.prod(len(grid.values[name]) for name in order[: order.index(axis)])
        moves = passes * len(values) if len(values) > 1 else 1
        motors_s += moves * settings.settle_s
        if settings.driver == "manual":
            by_hand += moves
        else:
            travel = passes * np.abs(np.diff(values)).sum() + (passes - 1) * abs(values[-1] - values[0])
            motors_s += travel / _SPEED_PER_S[axis.rpartition("_")[2]]
    return motors_s, by_hand
