"""A script's and a scan's speed on the simulated bench, as Markdown tables: `python -m benchmarks.scan`."""

import multiprocessing
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

import controller

PATTERNS = 2000
SWEEP_POINTS = 1000


def bench_lab(side, chip, instruments):
    surface = {"rows": side, "columns": side, "bits": 1}
    tables = {"surface": surface, "geometry": {"sensors": 1}, "board": {"chip": chip}, "instruments": instruments}
    return controller.Lab(tables)


def timed(action):
    began_s = time.perf_counter()
    result = action()
    return time.perf_counter() - began_s, result


def one_by_one(lab, codes):
    for each in codes:
        controller.set_pattern(lab, each)
        controller.measure(lab, source="generator")


def script(lab, codes):
    with controller.open_bench(lab) as bench:
        bench.go_to("wet/1")
        return bench.read(codes).gain_db


def scan(lab, codes):
    with tempfile.TemporaryDirectory() as folder:
        controller.scan(lab, codes, folder, report=False)


def reading_rates():
    """From opening the devices to closing them; the median of three."""
    print("| Surface and bridge | `set_pattern` and `measure` | `open_bench` | `scan` | `open_bench` over the first |")
    print("|---|--:|--:|--:|--:|")
    instruments = {"generator": {"kind": "generator"}, "analyser": {"kind": "analyser", "trigger": True}}
    for side, chip, name in ((8, "atmega328p", "Uno"), (16, "atmega328p", "Uno"), (16, "atmega2560", "Mega")):
        lab = bench_lab(side, chip, instruments)
        codes = lab.surface.random_codes(PATTERNS, np.random.default_rng(0))
        with controller.simulate(lab) as twins:
            true = twins.scene.true_gains("wet/1", codes, lab.settings.network.carrier_hz)
            read = 10 ** (script(twins.lab, codes) / 10)
            assert np.abs(np.sqrt(read) - np.sqrt(true)).max() < 0.05 * np.sqrt(true.mean())
            rates = [
                len(some) / np.median([timed(partial(way, twins.lab, some))[0] for _ in range(3)])
                for way, some in ((one_by_one, codes[:20]), (script, codes), (scan, codes))
            ]
        print(
            f"| {side} × {side}, {name} | {' | '.join(f'{rate:,.0f}' for rate in rates)} | {rates[1] / rates[0]:.0f} |"
        )


def swept_scan(rows):
    """Processor seconds and peak megabytes of a process that scans and reports. The simulated devices count too."""
    lab = bench_lab(8, "atmega328p", {"vna": {"kind": "vna", "bandwidth_hz": 1e6}})
    with tempfile.TemporaryDirectory() as folder:
        began_s, frequencies_hz = time.process_time(), np.linspace(5e9, 6e9, SWEEP_POINTS)
        summary = controller.scan(
            lab, f"random:{rows // SWEEP_POINTS - 1}", folder, frequency_hz=frequencies_hz, dry_run=True
        )
        assert summary.readings == rows
        return time.process_time() - began_s, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def scaling():
    print("| Rows | Processor seconds | Times the row above | Peak MB |\n|--:|--:|--:|--:|")
    earlier_s = None
    for rows in (10_000, 100_000, 1_000_000):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            seconds, megabytes = fresh.submit(swept_scan, rows).result()
        print(f"| {rows:,} | {seconds:.1f} | {f'{seconds / earlier_s:.1f}' if earlier_s else ''} | {megabytes:.0f} |")
        earlier_s = seconds


if __name__ == "__main__":
    reading_rates()
    print()
    scaling()
