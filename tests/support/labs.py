"""Small labs that run quickly, and what their run folders hold."""

import csv
import json

import numpy as np
import tomli_w

import controller

BRIDGE = {"driver": "bridge", "absorb_line": True}
GENERATOR = {"kind": "generator"}
ANALYSER = {"kind": "analyser", "trigger": True, "bandwidth_hz": 1e6, "measure_s": 0.001}


def small_tables(**tables):
    """Two sensors and 3 × 4 elements. A table that is given is merged in, apart from `instruments`; None drops it."""
    small = {
        "network": {"block_s": 0.1},
        "surface": {"rows": 3, "columns": 4},
        "geometry": {"sensors": 2, "direct_loss_db": 15},
        "board": BRIDGE,
        "instruments": {"generator": GENERATOR, "analyser": ANALYSER},
        "bench": {"repeats": 1, "baseline_patterns": 6},
    }
    small["network"] |= {"noise_dbm": -120, "sensor_circuit_w": 1e-7}
    for name, keys in tables.items():
        if keys is None:
            del small[name]
        else:
            small[name] = keys if name == "instruments" else small.get(name, {}) | keys
    return small


def small_lab(**tables):
    return controller.Lab(small_tables(**tables))


def write_lab(path, tables):
    path.write_text(tomli_w.dumps(tables))
    return path


def rows(folder):
    with (folder / "readings.csv").open(newline="") as file:
        return list(csv.DictReader(file))


def summary_json(folder):
    return json.loads((folder / "summary.json").read_text())


def results(folder):
    with (folder / "results.csv").open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def true_gain_db(lab, link, codes):
    """The answer key for ideal two-bit states, from the drawn channel alone."""
    direct, cascade = lab.draw_channels().link(link)
    return 20 * np.log10(np.abs(direct + 1j ** np.asarray(codes) @ cascade))
