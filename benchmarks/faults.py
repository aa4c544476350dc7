"""The fault campaign: `python -m benchmarks.faults [TRIALS [WORKERS [FIRST_SEED]]]`. Linux and macOS."""

import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

from tests.support.fault_campaign import FAULTS, run_trial


def trial_in_scratch(seed):
    with tempfile.TemporaryDirectory() as folder:
        return run_trial(seed, Path(folder))


def main(count=1000, workers=4, first_seed=0):
    trials = []
    with ProcessPoolExecutor(workers, get_context("spawn")) as pool:
        for trial in pool.map(trial_in_scratch, range(first_seed, first_seed + count)):
            trials.append(trial)
            if trial.violations:
                print(trial, file=sys.stderr, flush=True)
    print("| Fault | Trials | Struck | Completed | With a counted retry | Interrupted | Failed | Violations |")
    print("|---|--:|--:|--:|--:|--:|--:|--:|")
    for name in (*FAULTS, "all"):
        group = [trial for trial in trials if name in (trial.fault, "all")]
        statuses = [trial.status for trial in group]
        counts = [
            len(group),
            sum(trial.struck for trial in group),
            statuses.count("complete"),
            sum(trial.status == "complete" and trial.retries > 0 for trial in group),
            statuses.count("interrupted"),
            statuses.count("failed"),
            sum(bool(trial.violations) for trial in group),
        ]
        print(f"| {name} | {' | '.join(map(str, counts))} |")
    return any(trial.violations for trial in trials)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
