"""About how long a scan will take, from the lab file and what the open bench knows of itself."""

import math
from collections.abc import Sequence

import numpy as np

from controller.bench.bench import Bench
from controller.bench.positioning import axes_of
from controller.experiments.scan.grid import FREQUENCY, Grid

_COMMAND_S = 0.004
"""A query's way to an instrument or a board, and back."""
_COMMANDS_A_READING = 4
_COMMANDS_A_SETPOINT = 20
_CAPTURE_OVERHEAD = 2.0
"""Loading a table and fetching its trace take about as long as playing it."""
_SPEED_PER_S = {"deg": 6.0, "m": 0.05, "cm": 5.0, "mm": 50.0}
_BY_HAND_S = 15.0


def expected_s(bench: Bench, grid: Grid, order: Sequence[str], patterns: int, *, sweeps: bool, dc: bool) -> float:
    """The whole scan, if every link is read as the one that the bench is at. Motors get a typical speed."""
    lab, route = bench.lab, bench.route
    held_s = lab.switching.guard_s + lab.settings.bench.settle_s + _COMMANDS_A_READING * _COMMAND_S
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
    reading_s = grid.size / points * (patterns * pattern_s + _COMMANDS_A_SETPOINT * _COMMAND_S)
    return reading_s + (0.0 if bench.simulated else _moving_s(bench, grid, order))


def in_words(seconds: float) -> str:
    for unit, size_s, most in (("s", 1, 90), ("min", 60, 90), ("h", 3600, 48)):
        if seconds < most * size_s:
            return f"{max(float(f'{seconds / size_s:.2g}'), 1):g} {unit}"
    return f"{seconds / 86_400:,.0f} days"


def _moving_s(bench: Bench, grid: Grid, order: Sequence[str]) -> float:
    total_s = _BY_HAND_S * len(bench.moved_by_hand)
    for axis in grid.axes:
        settings, values = bench.lab.settings.positioners[axes_of(bench.lab)[axis]], grid.values[axis]
        passes = math.prod(len(grid.values[name]) for name in order[: order.index(axis)])
        travel = passes * np.abs(np.diff(values)).sum() + (passes - 1) * abs(values[-1] - values[0])
        moves = passes * len(values) if len(values) > 1 else 1
        total_s += moves * settings.settle_s
        total_s += moves * _BY_HAND_S if settings.driver == "manual" else travel / _SPEED_PER_S[axis.rpartition("_")[2]]
    return total_s
