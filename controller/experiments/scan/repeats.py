"""Repeated readings of a scan's patterns, averaged into one for each."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from controller.bench.readings import Readings, join
from controller.lab.lab import Lab
from controller.model.arrays import Indices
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
            yield averaged(joined, np.arange(whole).reshape(-1, repeats))
            waiting = [averaged(joined, np.arange(whole, count)[:, None])] if whole < count else []


def averaged(readings: Readings, groups: Indices) -> Readings:
    """One reading for each row of `groups` (M, R), which are indices. Powers are averaged in watts."""
    means: dict[str, Any] = {
        name: array[groups[:, 0]] for name, array in vars(readings).items() if isinstance(array, np.ndarray)
    }
    if groups.shape[1] > 1:
        means["level_db"] = to_db(from_db(readings.level_db[groups]).mean(axis=1))
        if readings.s21 is not None:
            s21 = readings.s21[groups]
            means["s21"] = np.sqrt((np.abs(s21) ** 2).mean(axis=1)) * np.exp(1j * np.angle(s21.mean(axis=1)))
        if readings.dc_power_w is not None:
            means["dc_power_w"] = readings.dc_power_w[groups].mean(axis=1)
        if readings.limits_db:  # A mean that takes in a bound is no measurement.
            low_db, high_db = readings.limits_db
            means["level_db"][readings.at_most[groups].any(axis=1)] = low_db
            means["level_db"][readings.at_least[groups].any(axis=1)] = high_db
    return replace(readings, **means)
