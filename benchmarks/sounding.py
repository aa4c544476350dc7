"""`sound` and `focus` as a user calls them, on a simulated bench: `python -m benchmarks.sounding [TABLE...]`.

The tables are Markdown. Computing is the CPU time of the estimator, on one thread.
"""

import argparse
import contextlib
import itertools
import json
import logging
import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np

import controller
from benchmarks.estimation import READINGS_PER_SECOND, greedy, header, print_tables, row
from controller.experiments.sound import procedure
from controller.model.single_link import best_codes
from tests.support import near_field
from tests.support.cavity import CAVITIES, CavityLink, cavity
from tests.support.coupled_link import fullwave_lab
from tests.support.labs import small_lab

_OWN_CAVITIES = 10


@contextlib.contextmanager
def computing_times():
    """Gives a list that gains, for each link sounded meanwhile, the CPU seconds spent on deciding and fitting."""
    seconds, advise = [0.0], procedure.advise

    def timed(goal, readings):
        start = time.thread_time()
        advice = advise(goal, readings)
        seconds[-1] += time.thread_time() - start
        if isinstance(advice, procedure.SoundingResult):
            seconds.append(0.0)
        return advice

    with mock.patch.object(procedure, "advise", timed):
        yield seconds
    seconds.pop()


def job(command, lab, truth, **options):
    """The sounded links of one dry run, and the seconds of computing for each."""
    with tempfile.TemporaryDirectory() as folder, computing_times() as seconds:
        summary = command(lab, folder, dry_run=True, truth=truth, report=False, **options)
        if summary.command == "sound" and not summary.pending_links:
            controller.load_channels(folder)
    return summary.sounding, seconds


def loss_db(lab, truth, sounded):
    """How far a sounded link's best pattern falls short of the true best, on a linear link."""
    direct, cascade = truth.link(sounded.link)
    patterns = best_codes(direct, cascade, lab.surface.states), controller.named_pattern(lab, sounded.best_pattern)
    best, ours = np.abs(direct + lab.surface.states[np.array(patterns)] @ cascade)
    return 20 * np.log10(best / ours)


def linear_labs(geometry, side, bits, seed):
    """A lab and its true channels: the paper's, on a line or a square of elements, or a near-field room."""
    if geometry == "near field":
        return near_field.room_lab(side, bits), near_field.drawn_room(seed, side, own_uplinks=True)
    shape = {"rows": 1, "columns": side**2} if seed % 2 else {"rows": side, "columns": side}
    lab = small_lab(surface=shape | {"bits": bits}, geometry={"sensors": 4, "seed": seed, "direct_loss_db": 0})
    return lab, lab.draw_channels()


def linear(seed):
    header(
        f"Linear links. The ratio is of computing to the readings' time at {READINGS_PER_SECOND} a second.",
        *("Geometry", "N", "Bits", "Links", "Called coupled", "Trusted", "Worst loss (dB)", "Readings"),
        *("Ratio", "Worst ratio"),
    )
    job(controller.focus, *linear_labs("paper", 4, 1, 0))  # imports
    for geometry, side, bits in itertools.product(("paper", "near field"), (8, 16), (1, 2)):
        links, seconds, losses = [], [], []
        for draw in range(4):
            lab, truth = linear_labs(geometry, side, bits, 100 * seed + 10 * bits + draw)
            lab = lab.changed(simulation={"seed": draw})
            if draw:
                jobs = [job(controller.sound, lab, truth)]
            else:
                jobs = [job(controller.focus, lab, truth, link=link) for link in truth.links()]
            for sounded, times in jobs:
                links, seconds = links + sounded, seconds + times
                losses += [loss_db(lab, truth, each) for each in sounded]
        reading_s = np.array([link.readings for link in links]) / READINGS_PER_SECOND
        row(
            *(geometry, side**2, bits, len(links), sum(link.model == "coupled" for link in links)),
            *(sum(link.trusted for link in links), f"{max(losses):.2f}"),
            f"{reading_s.mean() * READINGS_PER_SECOND / side**2:.1f}N",
            *(f"{sum(seconds) / reading_s.sum():.2f}", f"{max(seconds / reading_s):.2f}"),
        )


def rooms(seed):
    header(
        "Reverberant rooms, N = 64 at 1 bit. Losses in dB; the last two are medians with 16N readings.",
        *("Share returned", "Rooms", "Median", "Worst", "Stored rooms", "Trusted", "Worst trusted", "Most readings"),
        *("Computing (s)", "Greedy", "Majority vote"),
    )
    known_db = json.loads((CAVITIES / "expected.json").read_text())
    for returned in (0.05, 0.3, 0.6):
        stored = [f"returned{returned}_{number}" for number in (0, 1)]
        networks = [np.load(CAVITIES / f"{name}.npz")["scattering"].astype(complex) for name in stored]
        networks += [cavity(returned, 100 * seed + 50 + number) for number in range(_OWN_CAVITIES)]
        records = []
        for number, network in enumerate(networks):
            with tempfile.TemporaryDirectory() as folder:
                lab = fullwave_lab(Path(folder), (8, 8), 1, geometry={"sensors": 1})
                np.savez(Path(folder, "truth.npz"), scattering=network)
                truth = controller.load_channels(Path(folder, "truth.npz"))
                if number % 2:
                    (sounded,), (seconds,) = job(controller.sound, lab, truth, links=["wet/1"])
                else:
                    (sounded,), (seconds,) = job(controller.focus, lab, truth)
            link = CavityLink(network, lab.surface.states)
            best_db = known_db[stored[number]]["wet/1"] if number < len(stored) else link.best_gain_db()
            patterns = [controller.named_pattern(lab, sounded.best_pattern)]
            patterns += [search(link, 16 * 64, np.random.default_rng(0)) for search in (greedy, majority_vote)]
            records.append((*(best_db - link.gain_db(np.array(patterns))), sounded.trusted, sounded.readings, seconds))
        losses, by_greedy, by_vote, trusted, readings, seconds = np.transpose(records)
        row(
            *(returned, len(losses), f"{np.median(losses):.2f}", f"{losses.max():.2f}"),
            *(" and ".join(f"{abs(loss):.2f}" for loss in losses[: len(stored)]), f"{trusted.sum():.0f}"),
            *(f"{losses[trusted > 0].max():.2f}" if trusted.any() else "–", f"{readings.max() / 64:.1f}N"),
            *(f"{seconds.mean():.1f}", f"{np.median(by_greedy):.2f}", f"{np.median(by_vote):.2f}"),
        )


def majority_vote(link, budget, rng):
    """Let the strongest tenth of some random patterns vote on each element.

    Power cannot tell a pattern from its inverse, so each is first turned to agree with the vote so far.
    """
    codes = rng.integers(2, size=(budget - 2, link.elements))
    strongest = 1 - 2 * codes[np.argsort(-link.read(codes))[: budget // 10]]
    vote = strongest[0]
    for _ in range(10):
        vote = np.where(np.where(strongest @ vote < 0, -1, 1) @ strongest < 0, -1, 1)
    both = np.array([vote < 0, vote > 0]).astype(int)
    return both[link.read(both).argmax()]


def few(seed):
    header(
        "Near-field links of 256 elements at 1 bit, with sounding_budget = 128. Losses in dB.",
        *("Rooms", "Source's place", "Links", "Line of sight", "Median", "Worst", "Trusted", "Worst trusted"),
    )
    stored = [near_field.stored_room(number) for number in range(6)]
    drawn = [near_field.drawn_room(100 * seed + 70 + number) for number in range(6)]
    for (name, truths), knows_source in itertools.product((("stored", stored), ("drawn", drawn)), (True, False)):
        lab = near_field.room_lab(knows_source=knows_source, bench={"sounding_budget": 128})
        links, losses = [], []
        for truth in truths:
            sounded = job(controller.sound, lab, truth, links=["wet/1", "wet/2", "wet/3"])[0]
            sounded += job(controller.focus, lab, truth, link="wet/4")[0]
            links, losses = links + sounded, losses + [loss_db(lab, truth, each) for each in sounded]
        trusted = [loss for loss, link in zip(losses, links, strict=True) if link.trusted]
        row(
            *(name, "given" if knows_source else "not given", len(links)),
            *(sum(link.model == "line-of-sight" for link in links), f"{np.median(losses):.2f}", f"{max(losses):.2f}"),
            *(len(trusted), f"{max(trusted):.2f}" if trusted else "–"),
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="another one draws other links")
    logging.disable(logging.WARNING)
    print_tables(parser, (linear, rooms, few))


if __name__ == "__main__":
    main()
