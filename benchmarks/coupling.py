"""Sounding of surfaces with mutual coupling, as Markdown tables: `python -m benchmarks.coupling [TABLE...]`.

Times are CPU times on one thread. The table `more` computes networks of its own, for which it needs nec2c.
"""

import argparse
import itertools
import logging
import tempfile
import time
from pathlib import Path
from sys import stderr

import numpy as np

import controller
from benchmarks import fullwave
from benchmarks.estimation import greedy, header, print_tables, row
from controller.estimation.fit import fit_link
from controller.estimation.sounding.goal import SoundingGoal
from controller.model.channels import Channels
from controller.model.surface import Surface
from tests.support.coupled_link import (
    LINKS,
    CoupledLink,
    best_known_db,
    fullwave_lab,
    fullwave_network,
    fullwave_states,
)
from tests.support.planted_link import patterns_of, sound

COLUMNS = ("Bits", "Noise (dB)", "Median", "Worst", "Trusted", "Worst trusted", "Readings", "Most", "Computing (s)")
COLUMNS += ("`run` passes", "Linear fit", "Greedy")
NOISES_DB = (0.05, 0.2)


def sound_network(network, shape, bits, noise_db, best_db):
    """Sound the four links in turn, as `irsctl sound` does. Returns a record of each, and whether `run` passes."""
    records, fits, known = [], {}, None
    for name in LINKS:
        link = CoupledLink(network, name, fullwave_states(bits), noise_db)
        start = time.process_time()
        outcome, readings = sound(SoundingGoal(Surface(*shape, link.states), surface_coupling=known), link.read)
        cpu_s = time.process_time() - start - link.reading_s
        fits[name] = fit = outcome.fit
        if fit.trusted and fit.surface_coupling:
            known = fit.surface_coupling
        linear = fit_link(patterns_of(readings), readings.values, link.states)
        climbed = greedy(link, 16 * link.elements, np.random.default_rng(0))
        losses = best_db(name, link) - link.gain_db(np.array([fit.measured_codes, linear.best_codes, climbed]))
        records.append((*losses, fit.trusted, len(readings.roles) / link.elements, cpu_s))
        print(name, f"{losses[0]:.2f} dB, {len(readings.roles)} readings, {cpu_s:.0f} s", *fit.warnings, file=stderr)
    return records, run_passes(network, shape, bits, fits)


def run_passes(network, shape, bits, fits):
    """Plan on the fits, and check the plan on a simulated bench whose truth is the network."""
    channels = Channels.from_links(
        {name: (fit.direct, fit.cascade) for name, fit in fits.items()},
        surface_gain=1e-3,
        coupling={name: fit.coupling for name, fit in fits.items() if fit.coupling},
    )
    with tempfile.TemporaryDirectory() as folder:
        lab = fullwave_lab(Path(folder), shape, bits)
        np.savez(Path(folder, "truth.npz"), scattering=network)
        truth = controller.load_channels(Path(folder, "truth.npz"))
        plan = controller.plan(lab, channels)
        return controller.run(lab, plan, Path(folder, "run"), dry_run=True, truth=truth, report=False).passed


def table(title, networks, noises_db=NOISES_DB):
    """`networks` holds each one's matrix, shape, and a function from bits, link name and link to the best gain."""
    header(f"{title} Losses in dB; those of the linear fit and of greedy search are medians.", *COLUMNS)
    for bits, noise_db in itertools.product((1, 2), noises_db):
        results = [
            sound_network(network, shape, bits, noise_db, lambda *link, best=best, bits=bits: best(bits, *link))
            for network, shape, best in networks
        ]
        losses, linear, climbed, trusted, readings, cpu_s = np.vstack([records for records, _ in results]).T
        row(
            *(bits, noise_db, f"{np.median(losses):.2f}", f"{losses.max():.2f}", f"{trusted.sum():.0f}/{len(losses)}"),
            f"{losses[trusted > 0].max():.2f}" if trusted.any() else "–",
            *(f"{readings.mean():.1f}N", f"{readings.max():.1f}N", f"{cpu_s.mean():.0f}, at most {cpu_s.max():.0f}"),
            f"{sum(passed for _, passed in results)}/{len(results)}",
            *(f"{np.median(linear):.1f}", f"{np.median(climbed):.1f}"),
        )


def stored(name, size):
    return fullwave_network(name), (size, size), lambda bits, link, _: best_known_db(name, bits, link)


def small():
    names = [f"8x8_pitch{pitch}_{seed}" for pitch in (0.25, 0.5) for seed in (0, 1)]
    table("Four 8 × 8 networks of four links each.", [stored(name, 8) for name in names])


def large():
    table("One 16 × 16 network of four links.", [stored("16x16_pitch0.4_2", 16)])


def more():
    cases = [(8, 8, 0.25, 14), (8, 8, 0.3, 12), (8, 8, 0.35, 11), (6, 10, 0.4, 15), (8, 8, 0.5, 13), (8, 8, 0.6, 16)]
    networks = [(fullwave.network(*case), case[:2], lambda bits, name, link: link.best_gain_db()) for case in cases]
    table("Six more networks, with rows 0.25 to 0.6 wavelengths apart.", networks, noises_db=(0.2,))


def main():
    logging.disable(logging.WARNING)
    print_tables(argparse.ArgumentParser(description=__doc__), (small, large, more))


if __name__ == "__main__":
    main()
