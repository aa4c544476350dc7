"""What a job stored, set against the simulation's hidden truth. None of the product's readers or formulas is used."""

import json

import numpy as np

from tests.support.faults.benches import EFFICIENCY


def _codes_of(pattern, surface):
    digits = f"{int(pattern, 16):0{surface.elements * surface.bits}b}"
    return np.array([int(digits[at : at + surface.bits], 2) for at in range(0, len(digits), surface.bits)], np.uint8)


def wrong_readings(rig, rows):
    """Those that are off by over 1 % in amplitude, given the pattern, frequency and position that their row states."""
    scene, lab = rig.scene, rig.simulation.lab
    channels, wrong = lab.draw_channels(), []
    for row in rows:
        codes = _codes_of("0" if row["pattern"] in ("", "absorb") else row["pattern"], lab.surface)
        scene.cover(0 if row["pattern"] == "absorb" else None)
        if row.get("azimuth_deg"):
            scene.move(rig.servers["positioner"].position() | {"azimuth_deg": float(row["azimuth_deg"])})
        gain = 0.0 if row["role"] == "floor" else scene.true_gains(row["link"], [codes], float(row["frequency_hz"]))[0]
        source_w = _watts(row["source_dbm"])
        read_gains = [_watts(row["power_dbm"]) / source_w] if row["power_dbm"] else []
        if row["dc_power_w"]:
            read_gains.append(float(row["dc_power_w"]) / EFFICIENCY / source_w)
        allowed = 0.01 * np.sqrt(gain) + 0.002 * np.linalg.norm(channels.link(row["link"])[1])
        if not read_gains or not np.abs(np.sqrt(read_gains) - np.sqrt(gain)).max() <= allowed:
            wrong.append(row | {"true_dbm": float(10 * np.log10(1e3 * source_w * gain + 1e-30))})
    return wrong


def rows_of_sweep(rig, path):
    """The rows of a calibration's Touchstone file, which has S21 with every element in the state of its name."""
    lines = [line.split() for line in path.read_text().splitlines() if line[0] not in "!#"]
    code = int(path.stem.removeprefix("state"))
    return [_row(rig, code, line[0], 0, 20 * np.log10(np.hypot(float(line[3]), float(line[4])))) for line in lines]


def rows_of_watch(rig, printed, code):
    """The rows of what `measure --watch --json` printed, while every element was in one state."""
    settings, rows = rig.simulation.lab.settings, []
    for reading in map(json.loads, printed.split("\n")[:-1]):
        source_dbm, power_dbm = settings.bench.level_dbm, reading["power_dbm"]
        if reading["s21"]:  # a pocket VNA sends at a level of its own
            source_dbm, power_dbm = 0, 20 * np.log10(np.hypot(*reading["s21"]))
        rows.append(_row(rig, code, settings.network.carrier_hz, source_dbm, power_dbm))
    return rows


def _row(rig, code, frequency_hz, source_dbm, power_dbm):
    surface = rig.simulation.lab.surface
    pattern = int(f"{code:0{surface.bits}b}" * surface.elements, 2)
    row = {"link": "wet/1", "role": "", "pattern": f"{pattern:x}", "frequency_hz": frequency_hz, "dc_power_w": ""}
    return row | {"source_dbm": source_dbm, "power_dbm": power_dbm}


def _watts(dbm):
    return 1e-3 * 10 ** (float(dbm) / 10)


def blocks_shown(rig, plan_path):
    """For each time that the surface showed a plan's patterns in order, the middle of each WIT slot."""
    slots = json.loads(plan_path.read_text())["slots"]
    patterns = [slot["codes"] for slot in slots]
    rig.scene.latched()
    latches, blocks = list(rig.scene._latches), []
    for first in range(len(latches)):
        shown = latches[first : first + len(slots)]
        if [latch.codes.tolist() for latch in shown] == patterns:
            pairs = zip(slots, shown, strict=True)
            blocks.append([latch.time_s + slot["duration_s"] / 2 for slot, latch in pairs if slot["kind"] == "wit"])
    return blocks


def gate_was_up(rig, time_s):
    return [is_up for since_s, is_up in rig.scene._gates if since_s <= time_s][-1]


def wet_gain_db(rig, plan_path):
    """The true gain of the first sensor in a plan's best WET slot."""
    lab, slots = rig.simulation.lab, json.loads(plan_path.read_text())["slots"]
    codes = [np.array(slot["codes"]) for slot in slots if slot["kind"] == "wet"]
    return 10 * np.log10(rig.scene.true_gains("wet/1", codes, lab.settings.network.carrier_hz).max())
