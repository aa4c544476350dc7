"""The fault campaign: `python -m benchmarks.faults --help`. Linux and macOS."""

import argparse
import json
import sys
import tempfile
import traceback
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict
from functools import partial
from multiprocessing import get_context
from pathlib import Path

from tests.support.faults.benches import BENCHES
from tests.support.faults.strikes import FAULTS, role_of
from tests.support.faults.trial import COMMANDS, Trial, draw_trial, run_trial


def run_in_scratch(trials, log):
    for trial in trials:
        with tempfile.TemporaryDirectory() as folder:
            try:
                run_trial(trial, Path(folder))
            except Exception:
                trial.violations.append(f"it could not be judged: {traceback.format_exc()}")
        if log:
            with log.open("a") as file:
                file.write(json.dumps(asdict(trial)) + "\n")
        if trial.violations:
            print(trial, file=sys.stderr, flush=True)
    return trials


def grouped(trials, group_of):
    groups = {}
    for trial in trials:
        groups.setdefault(group_of(trial), []).append(trial)
    return groups


def print_table(title, trials, group_of):
    print(f"| {title} | Trials | Struck | Completed | Interrupted | Failed | Readings judged | Violations |")
    print("|---|--:|--:|--:|--:|--:|--:|--:|")
    for name, group in [*sorted(grouped(trials, group_of).items()), ("all", trials)]:
        statuses = [trial.status for trial in group]
        counts = [
            len(group),
            sum(trial.struck for trial in group),
            *map(statuses.count, ("complete", "interrupted", "failed")),
            sum(trial.readings for trial in group),
            sum(bool(trial.violations) for trial in group),
        ]
        print(f"| {name} | {' | '.join(f'{count:,}' for count in counts)} |")
    print()


def kind_of_fault(trial):
    if role := role_of(trial.fault):
        return f"{role}, {'lost for good' if trial.fault.endswith('for good') else 'passing'}"
    return trial.fault


def main():
    parser = argparse.ArgumentParser(description="Run seeded trials. What is not given is drawn from each seed.")
    parser.add_argument("--trials", type=int, default=2000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--workers", type=int, default=4)
    parser.add_argument("--command", choices=COMMANDS)
    parser.add_argument("--bench", choices=BENCHES, metavar="BENCH")
    parser.add_argument("--fault", choices=FAULTS, metavar="FAULT")
    parser.add_argument("--log", type=Path, help="Keep each result in this file, and skip the seeds that it has.")
    asked = parser.parse_args()

    lines = asked.log.read_text().splitlines() if asked.log and asked.log.exists() else []
    trials = [Trial(**json.loads(line)) for line in lines]
    seeds = set(range(asked.first_seed, asked.first_seed + asked.trials)) - {trial.seed for trial in trials}
    to_do = [draw_trial(seed, asked.command, asked.bench, asked.fault) for seed in sorted(seeds)]
    alike = grouped(to_do, lambda trial: (trial.command, trial.bench))  # these share one rehearsal with no fault
    with ProcessPoolExecutor(asked.workers, get_context("spawn")) as pool:
        for group in pool.map(partial(run_in_scratch, log=asked.log), alike.values()):
            trials += group
    print_table("Job", trials, lambda trial: trial.command)
    print_table("Bench", trials, lambda trial: trial.bench)
    print_table("Fault", trials, kind_of_fault)
    return any(trial.violations for trial in trials)


if __name__ == "__main__":
    sys.exit(main())
