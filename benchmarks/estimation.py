"""Quality, speed and memory of sounding and fitting, as Markdown tables: `python -m benchmarks.estimation [TABLE...]`.

Times are CPU times on one thread. The table of real readings needs IRSCTL_REFERENCE_DATA.
"""

import argparse
import itertools
import multiprocessing
import os
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from math import isqrt
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from controller.estimation.fit import fit_link
from controller.estimation.sounding.goal import SoundingGoal
from controller.formats.io.table import read_table
from controller.formats.io.table_header import Column
from controller.formats.readings import read_readings
from controller.model.surface import Surface, ideal_states
from controller.model.units import from_db
from tests.support.planted_link import PlantedLink, sound

TARGET_DB = 0.3
READINGS_PER_SECOND = 500
DIRECT_PATHS = {"none": -np.inf, "equal": 0.0, "+15 dB": 15.0}


def greedy(link, budget, rng):
    """Try the other states of one element after another, and keep any that beats the best reading so far."""
    levels = len(link.states)
    codes = rng.integers(levels, size=link.elements)
    best = link.read(codes[None])[0]
    for step in range((budget - 1) // (levels - 1)):
        trials, element = np.tile(codes, (levels - 1, 1)), step % link.elements
        trials[:, element] = (codes[element] + np.arange(1, levels)) % levels
        powers = link.read(trials)
        if powers.max() > best:
            codes, best = trials[powers.argmax()], powers.max()
    return codes


def conditional_sample_mean(link, budget, rng):
    """Give each element the state under which random patterns were strongest on average."""
    codes = rng.integers(len(link.states), size=(budget, link.elements))
    powers = link.read(codes)
    return np.argmax([powers @ (codes == c) / (codes == c).sum(axis=0) for c in range(len(link.states))], axis=0)


def best_of_random(link, budget, rng):
    codes = rng.integers(len(link.states), size=(budget, link.elements))
    return codes[link.read(codes).argmax()]


BASELINES = (greedy, conditional_sample_mean, best_of_random)
COMPARISON = ("Greedy", "Conditional mean", "Best of random")


def header(title, *columns):
    print(f"\n{title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def soundings(draws, elements, bits, budget, **bench):
    """For each draw, the loss in dB, the readings an element, and whether the fit was trusted."""
    results = []
    for seed in range(draws):
        link = PlantedLink(elements, ideal_states(bits), seed, **bench)
        goal = SoundingGoal(Surface(isqrt(elements), isqrt(elements), link.states), budget, link.coherent, seed)
        outcome, readings = sound(goal, link.read)
        results.append((link.loss_db(outcome.fit.measured_codes), len(readings.roles) / elements, outcome.fit.trusted))
    return map(np.array, zip(*results, strict=True))


def baseline_losses(draws, elements, bits, budget, **bench):
    """Each baseline's median loss on the same links, with the whole budget."""
    for baseline in BASELINES:
        links = (PlantedLink(elements, ideal_states(bits), seed, **bench) for seed in range(draws))
        losses = [link.loss_db(baseline(link, budget, np.random.default_rng(link.seed))) for link in links]
        yield f"{np.median(losses):.1f}"


def targets(draws):
    for readings_an_element in (6, 4):
        header(
            f"A budget of {readings_an_element}N readings, 0.2 dB of noise. Losses in dB; the baselines' are medians.",
            *("N", "Bits", "Direct path", "Within 0.3 dB", "Median", "Worst", "Mean readings", *COMPARISON),
        )
        for elements, bits, path in itertools.product((64, 256), (1, 2), DIRECT_PATHS):
            case = (draws if elements == 64 else draws * 2 // 5, elements, bits, readings_an_element * elements)
            losses, readings, _ = soundings(*case, direct_db=DIRECT_PATHS[path])
            row(
                *(elements, bits, path, f"{np.sum(losses <= TARGET_DB)}/{len(losses)}"),
                *(f"{abs(np.median(losses)):.2f}", f"{losses.max():.2f}", f"{readings.mean():.1f}N"),
                *baseline_losses(*case, direct_db=DIRECT_PATHS[path]),
            )


def degradation(draws):
    elements, budget = 64, 6 * 64
    faults = {
        "1 dB of noise": {"noise_db": 1.0},
        "Drift of 3 dB in 6N readings": {"drift_db_per_reading": 3 / budget},
        "2 % outliers of 5 to 20 dB": {"outlier_share": 0.02},
        "6 dead elements": {"dead": (3, 4, 20, 33, 47, 63)},
        "Odd states 20° off": {"odd_state_error_deg": 20.0},
        "Noise floor 10 dB below": {"floor_db": -10.0},
    }
    faults["All six"] = {name: value for fault in faults.values() for name, value in fault.items()}
    header(
        "N = 64, a budget of 6N, an equal direct path. Losses in dB; the baselines' are medians.",
        *("Bench", "Bits", "Within 0.3 dB", "Median", "Worst", "Trusted", "Worst trusted", *COMPARISON),
    )
    for (name, fault), bits in itertools.product(faults.items(), (1, 2)):
        case = (draws // 2, elements, bits, budget)
        losses, _, trusted = soundings(*case, direct_db=0.0, **fault)
        row(
            *(name, bits, f"{np.sum(losses <= TARGET_DB)}/{len(losses)}", f"{abs(np.median(losses)):.2f}"),
            *(f"{losses.max():.2f}", trusted.sum(), f"{losses[trusted].max():.2f}" if trusted.any() else "–"),
            *baseline_losses(*case, direct_db=0.0, **fault),
        )


def vna(draws):
    header("Complex readings, 0.2 dB of noise, 2 bits.", "N", "Within 0.3 dB", "Worst (dB)", "Mean readings")
    for elements in (64, 256):
        losses, readings, _ = soundings(draws // 2, elements, 2, None, direct_db=0.0, coherent=True)
        row(elements, f"{np.sum(losses <= TARGET_DB)}/{len(losses)}", f"{losses.max():.2f}", f"{readings.mean():.1f}N")


def real(_):
    if not (folder := os.environ.get("IRSCTL_REFERENCE_DATA")):
        print("\nReal readings: skipped, since IRSCTL_REFERENCE_DATA is not set.")
        return
    splits = ("Rows 0, 3, 6…", "Rows 1, 4, 7…", "Rows 2, 5, 8…", "Greedy climb")
    header("Real readings: RMS error in dB on the rows held out.", "File", "Layout", *splits, "Codebook rows alone")
    files = ("columns16.csv", 16), ("lab_log_256.csv", 256)
    for (name, elements), columns in itertools.product(files, (None, 16)):
        path = Path(folder, "readings", name)
        codes, power_dbm = read_readings(path, elements, 1, 2)
        number, powers = read_table(path, [Column("n", ("n",))]).numbers("n"), from_db(power_dbm)
        fits = [
            fit_link(codes, powers, ideal_states(1), held_out=mask, columns=columns)
            for mask in (*(np.arange(len(codes)) % 3 == first for first in range(3)), number // 1000 == 1)
        ]
        codebook = fit_link(codes[number < 1000], powers[number < 1000], ideal_states(1))
        errors = (f"{fit.held_out_rms_db:.2f}" for fit in fits)
        row(
            name, "given" if columns else "not given", *errors, codebook.warnings[0].partition(":")[0].partition(",")[0]
        )


def timed_sounding(elements, bits, direct_db, seed, noise_db=0.2):
    """The CPU seconds of all fits and designs of a sounding, its readings, and its loss."""
    link, simulating_s = PlantedLink(elements, ideal_states(bits), seed, direct_db, noise_db), []

    def read(codes):
        start = time.process_time()
        powers = link.read(codes)
        simulating_s.append(time.process_time() - start)
        return powers

    start = time.process_time()
    outcome, readings = sound(SoundingGoal(Surface(1, elements, link.states), seed=seed), read)
    return (
        time.process_time() - start - sum(simulating_s),
        len(readings.roles),
        link.loss_db(outcome.fit.measured_codes),
    )


def speed(_):
    header(
        f"N = 256: every fit of a sounding, against its readings at {READINGS_PER_SECOND} a second; 10 draws.",
        *("Bits", "Direct path", "Computing (s)", "Reading (s)", "Median ratio", "Worst ratio"),
    )
    timed_sounding(16, 1, 0.0, 0)  # imports
    for bits, path in itertools.product((1, 2), DIRECT_PATHS):
        cpu_s, readings, _ = np.transpose([timed_sounding(256, bits, DIRECT_PATHS[path], seed) for seed in range(10)])
        reading_s = readings / READINGS_PER_SECOND
        ratios = cpu_s / reading_s
        row(bits, path, *(f"{x:.2f}" for x in (cpu_s.mean(), reading_s.mean(), np.median(ratios), ratios.max())))


def sounding_alone(*case):
    """As `timed_sounding`, with the peak memory of the process in bytes."""
    with threadpool_limits(1):
        result = timed_sounding(*case)
    return *result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def large(_):
    header(
        f"Large surfaces: a whole sounding, against its readings at {READINGS_PER_SECOND} a second.",
        *("N", "Bits", "Direct path", "Noise (dB)", "Readings", "Loss (dB)", "Computing (s)", "Ratio", "Peak (GB)"),
    )
    cases = [(2, "equal", 0.05), (2, "equal", 0.2), (1, "none", 0.2), (1, "+15 dB", 0.2)]
    for elements, (bits, path, noise_db) in [*itertools.product((4096, 16_384), cases), (65_536, cases[1])]:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            job = pool.submit(sounding_alone, elements, bits, DIRECT_PATHS[path], 0, noise_db)
            cpu_s, readings, loss_db, peak_bytes = job.result()
        row(
            *(f"{elements:,}", bits, path, noise_db, f"{readings / elements:.1f}N", f"{loss_db:.2f}", f"{cpu_s:.1f}"),
            *(f"{cpu_s * READINGS_PER_SECOND / readings:.2f}", f"{peak_bytes / 1e9:.2f}"),
        )


def print_tables(parser, tables):
    """Print the tables that the command line names, or all. Each is a function, and is given the `parser`'s options."""
    by_name = {table.__name__: table for table in tables}
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"any of {', '.join(by_name)}; all by default")
    options = vars(parser.parse_args())
    names = options.pop("tables")
    if unknown := set(names) - set(by_name):
        parser.error(f"no table {unknown.pop()}")
    with threadpool_limits(1):
        for name in names or by_name:
            by_name[name](*options.values())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=100, help="links drawn for each row at N = 64")
    print_tables(parser, (targets, degradation, vna, real, speed, large))


if __name__ == "__main__":
    main()
