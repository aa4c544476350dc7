"""`play` and its tracking, as Markdown tables: `python -m benchmarks.tracking [targets] [wire] [memory]`.

`targets` runs the tracker and the planner in simulated time, where a reading takes one unit. `wire` and `memory` run
`play` itself on the simulated bench, by the wall clock.
"""

import gc
import logging
import sys
import tempfile
import threading
import time
import tracemalloc
from pathlib import Path

import numpy as np

import controller
from controller.model.single_link import StateHull
from controller.runs import played
from controller.runs.records import Showing
from tests.support.moving_network import MovingNetwork, follow

N = 64
CASES = [(2, 0), (1, 0), (2, -20), (1, -20), (2, 10), (2, 20)]
"""Bits, and the direct path in dB over what the elements scatter."""
FADING_SEEDS, MOVE_SEEDS = 4, 30
GENERATOR = {"kind": "generator", "max_level_dbm": 10}
BRIDGE = {"driver": "bridge", "rf_line": True}
LINE = {"driver": "line", "guard_s": 0.001, "options": {"send": "SET {hex}\n", "expect": "OK\n"}}
BENCHES = {
    "Bridge, triggered analyser": (BRIDGE, {"kind": "analyser", "trigger": True, "bandwidth_hz": 1e6}),
    "Host-timed board, power sensor": (LINE, {"kind": "power-sensor"}),
}


def targets():
    print("| Bits | Direct path | Fading: tracked | worst | fixed plan | Move: readings | worst | time | Still: cost |")
    print("|--:|--:|--:|--:|--:|--:|--:|--:|--:|")
    for bits, direct_db in CASES:
        fading = np.array(
            [
                follow(MovingNetwork(seed, bits, direct_db, half_life=1000 * N), 2000 * N, seed=seed).energies(40)
                for seed in range(FADING_SEEDS)
            ]
        )
        readings, times = np.transpose(
            [
                follow(MovingNetwork(seed, bits, direct_db, moves=[1000 + seed]), 3000, seed=seed).recovery(1000 + seed)
                for seed in range(MOVE_SEEDS)
            ]
        )
        still = min(follow(MovingNetwork(seed, bits, direct_db), 500 * N, seed=seed).energies(4)[0] for seed in (0, 1))
        print(
            f"| {bits} | {direct_db} dB | {fading[:, 0].mean():.1%} | {fading[:, 0].min():.1%} | "
            f"{fading[:, 1].mean():.1%} | {np.median(readings) / N:.1f}N | {readings.max() / N:.1f}N | "
            f"{np.median(times) / N:.1f}N | {1 - still:.1%} |",
            flush=True,
        )


def wire_lab(bench, **simulation):
    board, meter = BENCHES[bench]
    return controller.Lab(
        {
            "network": {"block_s": 0.1, "source_power_dbm": 10, "element_circuit_w": 0, "sensor_circuit_w": 0},
            "surface": {"rows": 8, "columns": 8, "bits": 2},
            "geometry": {"sensors": 1, "rician_db": -20},
            "board": board,
            "instruments": {"generator": GENERATOR, "meter": meter | {"measure_s": 0.001}},
            "simulation": {"reading_noise_db": 0.2} | simulation,
        }
    )


def reading_time_s(lab):
    """Of one reading in a batch of N."""
    codes = lab.surface.random_codes(N, np.random.default_rng(0))
    with controller.open_bench(lab, dry_run=True) as bench:
        bench.read(codes)
        began_s = time.perf_counter()
        for _ in range(5):
            bench.read(codes)
        return (time.perf_counter() - began_s) / (5 * N)


def watched_play(lab, seconds, folder):
    """The summary's `play`, and rows of the time, the probes so far, and the true gain of the WET pattern that is
    playing and of the first one, each over that of the truth's best."""
    rows, shown, probes = [], [], [0]

    def listen(record):
        probes[0] += len(getattr(record, "entries", ()))
        if isinstance(record, Showing):
            shown.append(record.codes)

    def sample():
        while not ended.wait(0.1):
            if shown:
                age_s = time.perf_counter() - twins.scene._started_s
                rows.append((age_s, probes[0], shown[-1], twins.scene._links["wet/1"].response._fading.at(age_s)))

    plan, ended = controller.plan(lab), threading.Event()
    with controller.simulate(lab) as twins:
        threading.Thread(target=sample, daemon=True).start()
        options = {"track": True, "links": ["wet/1"], "listeners": [listen], "report": False}
        summary = controller.play(twins.lab, plan, folder, seconds=seconds, **options)
        ended.set()
        incoming = twins.scene._links["wet/1"].response._incoming
    hull, results = StateHull(lab.surface.states), []
    for age_s, count, codes, x in rows:
        cascade = x[1:] * incoming
        patterns = [codes, shown[0], hull.best_codes(x[:1], cascade[None])[0]]
        results.append((age_s, count, *np.abs(x[0] + lab.surface.states[np.array(patterns)] @ cascade) ** 2))
    return summary.play, np.array(results)


def wire(scratch):
    print("| Bench | A reading | Fading: tracked | fixed plan | probes' share | Move: readings | time | Still: cost |")
    print("|---|--:|--:|--:|--:|--:|--:|--:|")
    for number, bench in enumerate(BENCHES):
        reading_s = reading_time_s(wire_lab(bench))
        half_life_s = 1000 * N * reading_s
        faded, rows = watched_play(wire_lab(bench, fading_half_life_s=half_life_s), half_life_s, scratch / f"f{number}")
        tracked, fixed = rows[:, 2:4].sum(axis=0) / rows[:, 4].sum()
        playing = faded.blocks * faded.block_s / faded.seconds
        share = faded.probe_s / faded.seconds
        seconds = max(15, 60 * N * reading_s)
        _, rows = watched_play(wire_lab(bench, sudden_moves_s=[5]), seconds, scratch / f"m{number}")
        short = np.flatnonzero(rows[:, 2] < rows[:, 4] / 10**0.05)
        before, back = rows[short[0] - 1], rows[min(short[-1] + 1, len(rows) - 1)]
        move = f"{(back[1] - before[1]) / N:.1f}N | {back[0] - 5:.1f} s" if short[-1] + 1 < len(rows) else "never |"
        still, rows = watched_play(wire_lab(bench), 4 * seconds, scratch / f"s{number}")
        cost = 1 - still.blocks * still.block_s / still.seconds * rows[:, 2].sum() / rows[:, 3].sum()
        print(
            f"| {bench} | {reading_s * 1e3:.1f} ms | {tracked * playing:.1%} | {fixed:.1%} | {share:.1%} | {move} | "
            f"{cost:.1%} |",
            flush=True,
        )


def memory(scratch):
    """What the host's code holds, apart from the twins, whose histories have their own bounds."""
    lab, sizes = wire_lab(next(iter(BENCHES)), fading_half_life_s=30), {}
    simulation = ("*/twins/*", "*/firmware_bridge/model.py", "<string>")  # the last is the scene's named tuples
    own = [tracemalloc.Filter(False, pattern) for pattern in simulation]

    def note(done, total, title):
        if done >= 30 * 2 ** len(sizes):
            gc.collect()
            traces = tracemalloc.take_snapshot().filter_traces(own).traces
            sizes[done] = sum(trace.size for trace in traces)

    plan, played.MAX_LOG_ROWS = controller.plan(lab), 20  # so that the log is full from the start, as after a day
    controller.play(lab, plan, scratch / "warm", seconds=5, track=True, dry_run=True, report=False)
    tracemalloc.start()
    controller.play(lab, plan, scratch / "memory", seconds=241, track=True, dry_run=True, report=False, progress=note)
    print("| Seconds of tracking | Held by the host (kB) |\n|--:|--:|")
    for seconds, size in sizes.items():
        print(f"| {seconds} | {size / 1e3:.0f} |")


def main():
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as scratch:
        parts = {"targets": targets, "wire": lambda: wire(Path(scratch)), "memory": lambda: memory(Path(scratch))}
        for name in sys.argv[1:] or parts:
            parts[name]()
            print()


if __name__ == "__main__":
    main()
