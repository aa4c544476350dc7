"""How often a failed run names the fault that was planted: python -m benchmarks.diagnosis [BENCHES]"""

import logging
import re
import sys
import tempfile
from collections import Counter

import numpy as np

from tests.support.planted_faults import FAULTS, run_with


def random_bench(seed: int) -> dict:
    """The surface is a little unlike the plan's model of it, as a real one is."""
    rng = np.random.default_rng(seed)
    rows, columns = [(3, 4), (4, 8), (8, 8), (10, 16)][seed % 4]
    return {
        "surface": {"rows": rows, "columns": columns, "bits": int(rng.integers(1, 4))},
        "geometry": {"sensors": int(rng.integers(2, 5)), "seed": seed, "direct_loss_db": float(rng.uniform(5, 30))},
        "network": {"objective": "max-min"},
        "simulation": {"seed": seed, "element_spread_deg": 3},
    }


def main(benches: int) -> None:
    logging.disable(logging.WARNING)
    print("| Planted fault | Runs that failed | Named alone | Named with another cause | Not named |")
    print("|---|--:|--:|--:|--:|")
    for name, fault in FAULTS.items():
        counts: Counter[str] = Counter()
        for seed in range(benches):
            with tempfile.TemporaryDirectory() as folder:
                summary = run_with(fault, folder, **random_bench(seed))
            if not summary.passed:
                named = [bool(re.search(fault.named_by, cause)) for cause in summary.validation.causes]
                outcome = "missed" if not any(named) else "alone" if all(named) else "among"
                counts[outcome] += 1
                if outcome != "alone":
                    print(f"{name}, bench {seed}: {summary.validation.causes}", file=sys.stderr)
        print(f"| {name} | {counts.total()} | {counts['alone']} | {counts['among']} | {counts['missed']} |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 20)
