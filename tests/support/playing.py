"""A small network on simulated devices, and what the simulated sensors saw of it."""

import threading

import numpy as np

import controller
from tests.support.labs import ANALYSER, small_lab

BLOCK_S = 0.05
PATIENT_S = 60
HUNG_S = 200
LINE_BOARD = {
    "driver": "line",
    "absorb_line": False,
    "rf_line": False,
    "guard_s": 0.002,
    "options": {"send": "SET {digits}\n", "expect": "OK\n"},
}


def playing_lab(**tables):
    """A gating bridge, and a generator whose cap is above the plan's 10 dBm."""
    usual = {
        "network": {"block_s": BLOCK_S, "source_power_dbm": 10, "element_circuit_w": 1e-9, "sensor_circuit_w": 1e-9},
        "board": {"rf_line": True, "timeout_s": PATIENT_S},
    }
    for name, keys in usual.items():
        tables[name] = keys | tables.get(name, {})
    tables.setdefault("instruments", {"generator": {"kind": "generator", "max_level_dbm": 15}, "analyser": ANALYSER})
    return small_lab(**tables)


def play_until(lab, plan, folder, is_done, **options):
    """Play until `is_done(blocks)`, which is asked a few times a second and may disturb the bench."""
    stop = threading.Event()

    def ask(done, total, title):
        if is_done(done):
            stop.set()

    watchdog = threading.Timer(HUNG_S, stop.set)
    watchdog.start()
    try:
        return controller.play(lab, plan, folder, stop=stop, progress=ask, report=False, **options)
    finally:
        watchdog.cancel()


def rf_windows_s(scene):
    """When the RF-enable line rose and fell, shape (windows, 2)."""
    scene.latched()
    return np.reshape([time_s for time_s, _ in scene._gates[1:]], (-1, 2))


def blocks_seen(scene, marks_s, block_s=BLOCK_S):
    """For each block mark, the patterns that were latched until the block's end, with None for an absorbing one."""
    slack_s = 50e-6
    latches = {latch.number: latch for latch in scene._latches}.values()  # the absorb line changes with its latch
    return [
        [
            None if latch.absorb else latch.codes.tolist()
            for latch in latches
            if mark_s - slack_s <= latch.time_s < mark_s + block_s - slack_s
        ]
        for mark_s in marks_s
    ]


def patterns_of(plan):
    return [None if slot.codes is None else slot.codes.tolist() for slot in plan.slots]


def charging_s(plan):
    return sum(slot.duration_s for slot in plan.slots if slot.kind != "wit")


def highest_level_dbm(scene, source="generator"):
    return 20 * np.log10(max(amplitude for _, amplitude, _ in scene._tones[source]))
