"""The fault campaign: `python -m benchmarks.faults --help`. Linux and macOS."""

import argparse
import importlib
import json
import sys
import tempfile
import traceback
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import asdict
from multiprocessing import get_context
from pathlib import Path

from tests.support.faults.benches import BENCHES
from tests.support.faults.cases import COMMANDS
from tests.support.faults.faults import FAULTS
from tests.support.faults.processes import start_nursery
from tests.support.faults.trial import Trial, draw_trial, run_trial

GROUPS = {
    "kind": ("Kind of fault", lambda trial: trial.struck_by.kind),
    "job": ("Job", lambda trial: trial.command),
    "bench": ("Bench", lambda trial: trial.bench),
    "fault": ("Fault", lambda trial: trial.fault),
}


def judged(trial, rehearsals):
    try:
        return run_trial(trial, rehearsals)
    except Exception:
        trial.violations.append(f"it could not be judged: {traceback.format_exc()}")
        return trial


def run_trials(trials, workers):
    """Yield each trial as it ends."""
    importlib.import_module("tests.support.faults.warm_start")  # once, for all the processes that fork from this one
    with tempfile.TemporaryDirectory() as rehearsals:
        pool = ProcessPoolExecutor(workers, get_context("fork"), initializer=start_nursery, initargs=["fork"])
        try:
            for ended in as_completed([pool.submit(judged, trial, Path(rehearsals)) for trial in trials]):
                yield ended.result()
        finally:
            pool.shutdown(cancel_futures=True)


def read_log(path):
    """The trials by seed. Of a seed that was run again, the last counts."""
    lines = path.read_text().splitlines() if path and path.exists() else []
    return {trial.seed: trial for trial in (Trial(**json.loads(line)) for line in lines)}


def print_table(trials, title, group_of):
    groups = {}
    for trial in trials:
        groups.setdefault(group_of(trial), []).append(trial)
    print(f"| {title} | Trials | Struck | Completed | Interrupted | Failed | Readings judged | Violations |")
    print("|---|--:|--:|--:|--:|--:|--:|--:|")
    for name, group in [*sorted(groups.items()), ("All", trials)]:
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


def parse_arguments():
    parser = argparse.ArgumentParser(description="Run seeded trials. What is not given is drawn from each seed.")
    parser.add_argument("--trials", type=int, default=5000, help="With 0, only the table of the log is printed.")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--seeds", type=int, nargs="+", help="Run just these, even if the log has them.")
    parser.add_argument("--workers", type=int, default=10, help="Trials at once. A trial mostly waits.")
    parser.add_argument("--command", choices=COMMANDS)
    parser.add_argument("--bench", choices=BENCHES, metavar="BENCH")
    parser.add_argument("--fault", choices=FAULTS, metavar="FAULT", nargs="+", help="The seeds take turns at these.")
    parser.add_argument("--log", type=Path, help="Add each trial to this file, and skip the seeds that it has.")
    parser.add_argument("--by", choices=GROUPS, nargs="+", default=["kind"], help="The rows of the tables.")
    return parser.parse_args()


def main():
    asked = parse_arguments()
    done, faults = read_log(asked.log), asked.fault or [None]
    seeds = asked.seeds or [
        seed for seed in range(asked.first_seed, asked.first_seed + asked.trials) if seed not in done
    ]
    try:
        to_do = [draw_trial(seed, asked.command, asked.bench, faults[seed % len(faults)]) for seed in seeds]
    except ValueError as error:
        return str(error)
    for trial in run_trials(to_do, min(asked.workers, len(to_do))) if to_do else ():
        done[trial.seed] = trial
        if asked.log:
            with asked.log.open("a") as file:
                file.write(json.dumps(asdict(trial)) + "\n")
        if trial.violations:
            print(trial, file=sys.stderr, flush=True)

    trials = list(done.values())
    for name in asked.by:
        print_table(trials, *GROUPS[name])
    print(f"Attempts that a stalled computer made void: {sum(len(trial.void_attempts) for trial in trials)}")
    print(f"CPU time a trial: {sum(trial.cpu_s for trial in trials) / max(len(trials), 1):.2f} s")
    if violated := sorted(trial.seed for trial in trials if trial.violations):
        print("Seeds with a violation:", *violated)
    return bool(violated)


if __name__ == "__main__":
    sys.exit(main())
