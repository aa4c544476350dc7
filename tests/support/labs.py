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


def dc_lab(folder, from_db, to_db):
    """A rectifier that works between these levels, relative to what the best pattern of wet/1 brings it."""
    direct, cascade = small_lab(geometry={"sensors": 1}).draw_channels().link("wet/1")
    top_dbm = 30 + 20 * np.log10(abs(direct) + 0.9 * np.abs(cascade).sum())
    (folder / "curve.csv").write_text(f"level_dbm,efficiency\n{top_dbm + from_db},5\n{top_dbm + to_db},60\n")
    dmm = {"kind": "dc-meter", "load_ohm": 1e5, "settle_s": 0, "nplc": 0.02}
    instruments = {"generator": GENERATOR | {"max_level_dbm": 30}, "dmm": dmm}
    network = {"harvester": str(folder / "curve.csv")}
    return small_lab(geometry={"sensors": 1}, instruments=instruments, network=network, bench={"level_dbm": 30})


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
