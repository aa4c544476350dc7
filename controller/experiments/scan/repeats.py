"""Repeated readings of a scan's patterns, averaged into one for each."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from controller.bench.readings import Readings, join, select
from controller.lab.lab import Lab
from controller.model.units import from_db, to_db


def scan_repeats(lab: Lab) -> int:
    """How often a scan reads each point: `[bench] repeats` if the lab file states it, and else once."""
    bench = lab.settings.bench
    return bench.repeats if "repeats" in bench.model_fields_set else 1


def averaged_batches(batches: Iterable[Readings], repeats: int) -> Iterator[Readings]:
    """The means of a stream in which each pattern is read `repeats` times running, however it is cut into batches."""
    waiting: list[Readings] = []
    for batch in batches:
        waiting.append(batch)
        count = sum(map(len, waiting))
        if count >= repeats:
            joined, whole = join(waiting), count - count % repeats
            yield averaged(select(joined, slice(whole)), repeats)
            waiting = [select(joined, slice(whole, count))] if whole < count else []


def averaged(readings: Readings, repeats: int) -> Readings:
    """One reading for each run of `repeats` readings. A mean that takes in a bound is itself only that bound."""
    if repeats == 1:
        return readings

    def runs(array: NDArray[Any]) -> NDArray[Any]:
        return array.reshape(-1, repeats, *array.shape[1:])

    level_db = _mean("level_db", runs(readings.level_db))
    if readings.limits_db:
        level_db[runs(readings.at_most).any(axis=1)] = readings.limits_db[0]
        level_db[runs(readings.at_least).any(axis=1)] = readings.limits_db[1]
    values = {name: _mean(name, runs(array)) for name, array in readings.values.items()}
    return replace(select(readings, slice(0, None, repeats)), level_db=level_db, values=values)


def _mean(quantity: str, runs: NDArray[Any]) -> NDArray[Any]:
    """The mean over axis 1. Decibels are averaged as powers, and so is the magnitude of a complex value."""
    if np.iscomplexobj(runs):
        return np.sqrt((np.abs(runs) ** 2).mean(axis=1)) * np.exp(1j * np.angle(runs.mean(axis=1)))
    if quantity.endswith(("_db", "_dbm", "_dbfs")):
        return to_db(from_db(runs).mean(axis=1))
    return runs.mean(axis=1)
