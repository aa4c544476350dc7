"""Simulated benches with one known fault each, and the words by which a diagnosis must name it."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from unittest import mock

import numpy as np

import controller
from controller.model.channels import Channels
from drivers.twins.scene import Scene
from tests.support.labs import GENERATOR, small_lab


@dataclass(frozen=True)
class Fault:
    named_by: str
    """A regular expression."""
    truth: Callable = lambda lab, channels: channels
    simulation: dict = field(default_factory=dict)
    shows: Callable = lambda codes, bits: codes
    """The codes that the surface takes on when the board sets these."""
    instruments: dict | None = None


def changed(change, only=""):
    """The truth in which `change(direct, cascade as rows × columns)` has befallen the links that match `only`."""

    def truth(lab, channels):
        links = {name: channels.link(name) for name in channels.links()}
        for name, (direct, cascade) in links.items():
            if re.search(only, name):
                direct, grid = change(direct, cascade.reshape(lab.surface.rows, lab.surface.columns))
                links[name] = direct, grid.ravel()
        return Channels.from_links(links, channels.surface_gain)

    return truth


def weaker(loss_db, only=""):
    return changed(lambda direct, grid: (direct * 10 ** (-loss_db / 20), grid * 10 ** (-loss_db / 20)), only)


def moved(only):
    """Seen from 35° further round, and at another distance."""

    def change(direct, grid):
        return direct * 1j, grid * np.exp(1j * np.pi * np.sin(np.radians(35)) * np.arange(grid.shape[1]))

    return changed(change, only)


def swapped(lab, channels):
    order = [1, 0, *range(2, channels.sensors)]
    return replace(channels, wit_direct=channels.wit_direct[order], wit_cascade=channels.wit_cascade[order])


def bits_reversed(codes, bits):
    return sum(((codes >> bit) & 1) << (bits - 1 - bit) for bit in range(bits))


def by_column(direct, grid):
    return direct, grid.T


def snake(direct, grid):
    return direct, np.array([row[::-1] if number % 2 else row for number, row in enumerate(grid)])


FAULTS = {
    "3 dB lost on all links": Fault(r"One offset of -(2\.9|3\.[01]) dB on all \d links", weaker(3)),
    "6 dB gained on all links": Fault(r"One offset of \+(5\.9|6\.[01]) dB on all \d links", weaker(-6)),
    "4 dB lost on one link": Fault(r"An offset of -(3\.[89]|4\.[012]) dB on wit/1,", weaker(4, "wit/1")),
    "columns mirrored": Fault("columns are mirrored", simulation={"mirrored": True}),
    "rows upside down": Fault("rows are upside down", changed(lambda direct, grid: (direct, grid[::-1]))),
    "surface turned by 180°": Fault("reverse order", changed(lambda direct, grid: (direct, grid[::-1, ::-1]))),
    "every second row backwards": Fault("second row runs backwards", changed(snake)),
    "wired column by column": Fault("column by column", changed(by_column)),
    "codes inverted": Fault("codes are inverted", shows=lambda codes, bits: 2**bits - 1 - codes),
    "bits in the wrong order": Fault("bits of each code", shows=bits_reversed),
    "a sensor moved": Fault("antenna of sensor 1 has moved", moved("/1")),
    "the access point moved": Fault("antenna of the access point has moved", moved("wit")),
    "the surface moved": Fault("The surface or the antennas have moved", moved("")),
    "a third of the elements stuck": Fault(
        "elements have failed", shows=lambda codes, bits: np.where(np.arange(len(codes)) % 3, codes, 0)
    ),
    "two links swapped": Fault(r"wit/[12] reads as wit/[12] should", swapped),
    "no supply to the surface": Fault(
        "does not change with the pattern", changed(lambda direct, grid: (direct + grid.sum(), 0 * grid))
    ),
    "a noisy meter": Fault("too near the noise floor, and the plan predicts", simulation={"noise_floor_dbm": -40}),
    "a cable off": Fault(r"on wet/1 is too near the noise floor, though", weaker(120, "wet/1")),
    "readings that scatter": Fault(
        "Readings of one pattern differ",
        simulation={"reading_noise_db": 3},
        instruments={"generator": GENERATOR, "meter": {"kind": "power-sensor"}},
    ),
}


def run_with(fault, folder, **tables):
    """The summary of a dry run of the lab's own plan on the faulty bench."""
    tables["bench"] = {"repeats": 3, "baseline_patterns": 16, "max_play_s": 0} | tables.get("bench", {})
    tables["simulation"] = fault.simulation | tables.get("simulation", {})
    if fault.instruments:
        tables["instruments"] = fault.instruments
    lab, latch = small_lab(**tables), Scene.latch

    def miswired(scene, time_s, codes, *more, **options):
        latch(scene, time_s, fault.shows(np.asarray(codes), lab.surface.bits), *more, **options)

    truth = fault.truth(lab, lab.draw_channels())
    with mock.patch.object(Scene, "latch", miswired):
        return controller.run(lab, controller.plan(lab), folder, dry_run=True, truth=truth, report=False)
