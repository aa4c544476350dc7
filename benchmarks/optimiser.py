"""Speed, memory and quality of the planner, as Markdown tables: `python -m benchmarks.optimiser`.

Times are CPU times on one thread. The rows with a measured rectifier need IRSCTL_REFERENCE_DATA.
"""

import json
import multiprocessing
import os
import time
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from controller.checking.delivery import deliver, slot_gains
from controller.formats.harvester import read_harvester
from controller.lab.lab import Lab
from controller.model.problem import Switching
from controller.model.surface import ideal_states
from controller.optimiser.paper.sdp import MAX_GROUPS
from controller.optimiser.planner import solve
from controller.patterns.states import nearest_codes
from controller.runs.channels import load_channels

REFERENCE = Path(__file__).parents[1] / "tests/data/reference"
FAST_BOARD = Switching(guard_s=1e-5, min_slot_s=2e-4, tick_s=4e-6)
OPENSOURCERIS = Lab({"network": {"carrier_hz": 5.3e9}, "board": {"driver": "opensourceris", "port": "loop://"}})


def paper(elements=30, sensors=6, bits=2, seed=0):
    return Lab(
        {"surface": {"columns": elements, "bits": bits}, "geometry": {"sensors": sensors, "seed": seed}}
    ).problem()


def with_network(problem, **changes):
    return replace(problem, network=replace(problem.network, **changes))


def seconds(problem, method="auto", repeats=1):
    """The mean of several runs."""
    start = time.process_time()
    for _ in range(repeats):
        solve(problem, method)
    return (time.process_time() - start) / repeats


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
        auto_s, sdp_s = np.array([(seconds(each, repeats=50), seconds(each, "sdp")) for each in problems]).T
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
        taken_s = seconds(problem)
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
    spread = spread.problem(load_channels(REFERENCE / "spread.mat"))
    fair = with_network(spread, objective="max-min")
    slow = replace(fair, switching=OPENSOURCERIS.switching)
    cases = {
        "Paper's deployment": paper(),
        "The same, fast board": replace(paper(), switching=FAST_BOARD),
        "The same, slow board": replace(paper(), switching=OPENSOURCERIS.switching),
        "`spread.mat`, sum": spread,
        "`spread.mat`, max-min": fair,
        "`spread.mat`, max-min, one WET pattern": with_network(fair, wet_patterns=1),
        "`spread.mat`, max-min, slow board": slow,
    }
    if folder := os.environ.get("IRSCTL_REFERENCE_DATA"):
        p2110b = read_harvester(Path(folder) / "harvester/P2110B_915_measured_t1250.csv", 912.5e6, "percent")
        cases["`spread.mat`, max-min, P2110B"] = with_network(fair, harvester=p2110b)
        cases["`spread.mat`, max-min, P2110B, slow board"] = with_network(slow, harvester=p2110b)
    cases["256 elements, 64 sensors, max-min"] = with_network(paper(256, 64), objective="max-min")
    for name, problem in cases.items():
        plan = solve(problem)
        yield (
            name,
            f"{solve(problem, 'lc').objective_bit_per_hz:.3f}",
            f"{plan.objective_bit_per_hz:.3f}",
            f"{gap_percent(plan):.1f}",
            sum(slot.kind == "wet" for slot in plan.slots),
            f"{1e3 * seconds(problem, repeats=3):,.0f}",
        )


def against_reference():
    """The worst case of each kind in expected.json, which a separate implementation wrote."""
    tables = {"1_bit": ideal_states(1), "2_bit": ideal_states(2), "opensourceris_5.3GHz": OPENSOURCERIS.surface.states}
    errors, shares = {"lc": [], "sdp": []}, []
    for name, expected in json.loads((REFERENCE / "expected.json").read_text()).items():
        lab = Lab({"network": expected["network"], "surface": {"columns": expected["elements"]}})
        problem = lab.problem(load_channels(REFERENCE / f"{name}.mat"))
        for method in errors if expected["elements"] <= MAX_GROUPS else ["lc"]:
            reached = solve(problem, method, continuous=True).objective_bit_per_hz
            errors[method].append(abs(reached / expected["continuous"]["bit_per_hz"] - 1))
        for key, states in tables.items():
            plan = solve(replace(problem, surface=replace(problem.surface, states=states)))
            shares.append(plan.objective_bit_per_hz / expected[key]["best_known_bit_per_hz"])
    yield f"{max(errors['lc']):.1e}", f"{max(errors['sdp']):.1e}", f"{100 * min(shares):.3f}"


def as_printed():
    """What three of the paper's steps give if they are followed to the letter."""
    draws = range(100)
    yield (
        "Theorem 3: WET gain after 100 steps, as a share of the conjugate's (median)",
        _percent(np.median([_mm_gain(paper(seed=seed), 1) / _mm_gain(paper(seed=seed), -1) for seed in draws])),
    )
    for exponent in (3.5, 2.2):
        labs = (Lab({"geometry": {"seed": seed, "direct_exponent": exponent}}) for seed in draws)
        negative = [all(slot.kind != "wet" for slot in solve(lab.problem(), "lc").slots) for lab in labs]
        yield f"Theorem 5: draws with t₀,₂ ≤ 0, direct exponent {exponent}", _percent(np.mean(negative))
    for bits in (1, 2):
        share = np.mean([_energy_share_after_rounding(paper(bits=bits, seed=seed)) for seed in draws])
        yield f"Rounding last, {bits}-bit: the worst-hit sensor's share of its planned energy (mean)", _percent(share)


def _percent(share):
    return f"{100 * share:.0f} %"


def _mm_gain(problem, sign):
    direct, cascade = problem.channels.wet_direct, problem.channels.wet_cascade
    fields = direct + cascade.sum(axis=1)
    for _ in range(100):
        fields = direct + cascade @ np.exp(sign * 1j * np.angle(fields.conj() @ cascade))
    return np.sum(np.abs(fields) ** 2)


def _energy_share_after_rounding(problem):
    plan, states = solve(problem, "lc", continuous=True), problem.surface.states
    slots = [
        slot if slot.phases_rad is None else replace(slot, codes=nearest_codes(np.exp(1j * slot.phases_rad), states))
        for slot in plan.slots
    ]
    delivery = deliver(plan, slot_gains(replace(plan, slots=slots)))
    return (delivery.harvested_j / delivery.needed_j).min()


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
        header = ["Continuous `lc`: relative error", "`sdp`: relative error", "`auto`: share of the best known (%)"]
        table("Against the reference: worst case", header, against_reference())
        table("The paper as printed: 100 draws", ["Step", "Result"], as_printed())


if __name__ == "__main__":
    main()
