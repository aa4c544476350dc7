"""Speed, memory and quality of the planner, as Markdown tables: `python benchmarks/optimiser.py`.

Times are CPU times on one thread. The rows with a measured rectifier need IRSCTL_REFERENCE_DATA.
"""

import multiprocessing
import os
import time
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from controller.formats.channels import load_channels
from controller.formats.harvester import read_harvester
from controller.formats.lab import Lab
from controller.formats.states import read_states
from controller.model.problem import Switching
from controller.optimiser.planner import solve

ROOT = Path(__file__).parents[1]
FAST_BOARD = Switching(guard_s=1e-5, min_slot_s=2e-4, tick_s=4e-6)
SLOW_BOARD = Switching(guard_s=0.022, min_slot_s=0.022, tick_s=1e-3)


def paper(elements=30, sensors=6, bits=2, seed=0):
    return Lab(
        {"surface": {"columns": elements, "bits": bits}, "geometry": {"sensors": sensors, "seed": seed}}
    ).problem()


def with_network(problem, **changes):
    return replace(problem, network=replace(problem.network, **changes))


def seconds(problem, method="auto", repeats=7):
    """The least of several runs."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        solve(problem, method)
        times.append(time.process_time() - start)
    return min(times)


def gap_percent(plan):
    return 100 * (plan.upper_bound_bit_per_hz / plan.objective_bit_per_hz - 1)


def table(title, header, rows):
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def against_sdp():
    solve(paper(4), "sdp")  # imports cvxpy
    for elements in (30, 128):
        problems = [paper(elements, seed=seed) for seed in range(5)]
        auto_s, sdp_s = np.array([(seconds(each, repeats=25), seconds(each, "sdp", repeats=1)) for each in problems]).T
        ratios = sdp_s / auto_s
        spread = f"{np.median(ratios):,.0f} ({ratios.min():,.0f} to {ratios.max():,.0f})"
        yield elements, f"{1e3 * np.median(auto_s):.1f}", f"{np.median(sdp_s):.2f}", spread


def scaling():
    small_s, large_s = (np.mean([seconds(paper(n, seed=seed), repeats=3) for seed in range(5)]) for n in (1024, 10240))
    yield f"{1e3 * small_s:.0f}", f"{1e3 * large_s:.0f}", f"{large_s / small_s:.1f}"


def largest():
    """Run in a process of its own, whose peak size is then this plan's."""
    with threadpool_limits(1):
        problem = paper(16384, 64)
        taken_s = seconds(problem, repeats=1)
    try:
        import resource
    except ImportError:  # Windows: count the arrays alone
        tracemalloc.start()
        solve(problem)
        return f"{taken_s:.1f}", f"{tracemalloc.get_traced_memory()[1] / 1e6:.0f} (arrays only)"
    unit = 1 if os.uname().sysname == "Darwin" else 1024
    return f"{taken_s:.1f}", f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6:.0f}"


def quality():
    for elements in (30, 128):
        for bits in (1, 2):
            problems = [paper(elements, bits=bits, seed=seed) for seed in range(100)]
            plans = [(solve(problem), solve(problem, "lc")) for problem in problems]
            gaps = [gap_percent(auto) for auto, _ in plans]
            gains = [100 * (auto.objective_bit_per_hz / lc.objective_bit_per_hz - 1) for auto, lc in plans]
            yield elements, bits, *(f"{pick(values):.2f}" for values in (gaps, gains) for pick in (np.median, max))


def real_hardware():
    spread = Lab({"network": {"element_circuit_w": 0}, "surface": {"columns": 64}})
    spread = spread.problem(load_channels(ROOT / "tests/data/reference/spread.mat"))
    fair = with_network(spread, objective="max-min")
    cases = {
        "Paper's deployment": paper(),
        "The same, fast board": replace(paper(), switching=FAST_BOARD),
        "The same, slow board": replace(paper(), switching=SLOW_BOARD),
        "`spread.mat`, sum": spread,
        "`spread.mat`, max-min": fair,
        "`spread.mat`, max-min, one WET pattern": with_network(fair, wet_patterns=1),
    }
    if folder := os.environ.get("IRSCTL_REFERENCE_DATA"):
        p2110b = read_harvester(Path(folder) / "harvester/P2110B_915_measured_t1250.csv", 912.5e6, "percent")
        cases["`spread.mat`, max-min, P2110B"] = with_network(fair, harvester=p2110b)
        cases["Table-top, max-min, P2110B, slow board"] = with_network(table_top(), harvester=p2110b)
    cases["256 elements, 64 sensors, max-min"] = with_network(paper(256, 64), objective="max-min")
    for name, problem in cases.items():
        plan = solve(problem)
        yield (
            name,
            f"{solve(problem, 'lc').objective_bit_per_hz:.3f}",
            f"{plan.objective_bit_per_hz:.3f}",
            f"{gap_percent(plan):.1f}",
            sum(slot.kind == "wet" for slot in plan.slots),
            f"{1e3 * seconds(problem, repeats=2):,.0f}",
        )


def table_top():
    """16 × 16 OpenSourceRIS cells at 5.3 GHz, externally powered, with three sensors 2 m away, well apart."""
    geometry = {
        "surface_m": [0, 0, 0],
        "source_m": [-0.5, 1, 0],
        "access_point_m": [6, 9, 0],
        "sensors_m": [[1.5, 1.3, 0], [0.2, 2, 0], [-1.5, 1.3, 0]],
        "reference_gain_db": -30,
        "direct_loss_db": 25,
    }
    network = {"element_circuit_w": 0, "objective": "max-min"}
    problem = Lab({"network": network, "surface": {"rows": 16, "columns": 16}, "geometry": geometry}).problem()
    states, _ = read_states(ROOT / "drivers/boards/opensourceris.csv", 5.3e9)
    return replace(problem, surface=replace(problem.surface, states=states), switching=SLOW_BOARD)


def main():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        table("N = 16,384, K = 64", ["Time (s)", "Peak memory of the process (MB)"], [pool.submit(largest).result()])
    with threadpool_limits(1):
        table("Against the SDP: median of 5 draws", ["N", "`auto` (ms)", "`sdp` (s)", "Ratio (range)"], against_sdp())
        table("Ten times N: mean of 5 draws", ["N = 1,024 (ms)", "N = 10,240 (ms)", "Ratio"], scaling())
        header = ["N", "Bits", "Median gap (%)", "Largest gap (%)", "Median gain over `lc` (%)", "Largest gain (%)"]
        table("Proven gap: 100 draws", header, quality())
        header = ["Case", "`lc` (bit/Hz)", "`auto` (bit/Hz)", "Gap (%)", "WET slots", "`auto` (ms)"]
        table("Real-hardware models", header, real_hardware())


if __name__ == "__main__":
    main()
