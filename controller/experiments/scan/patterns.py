"""The patterns of a scan, from wherever the user has them."""

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from controller.experiments.scan.grid import numbers
from controller.formats.codebook import distinct_names, read_codebook
from controller.formats.io.limits import MAX_CODES, MAX_ROWS
from controller.formats.plan import is_plan_file, load_plan
from controller.lab.lab import Lab
from controller.lab.patterns import ALL_ZERO, as_codes, is_a_path
from controller.lab.steering import Aim, aim_at_point, aimed_patterns
from controller.model.arrays import Codes
from controller.model.errors import InputError
from controller.model.plan import Plan
from controller.offline.plan import check_surface

_RANDOM = re.compile(r"random(?::(\d{1,12}))?(?::(\d{1,12}))?")
Beam = tuple[str, Aim]
"""A steered beam's name and aim."""
_Named = tuple[list[str], Codes]


@dataclass(frozen=True, eq=False)
class ScanPatterns:
    """M patterns, of which the first is the all-zero reference."""

    names: list[str]
    codes: Codes
    """Shape (M, N)."""
    aims: Mapping[int, Aim]
    """Where each steered beam is aimed, by its row in `codes`. They are the last rows."""


def steered_beams(lab: Lab, azimuth_deg: Any, elevation_deg: Any, distance_m: Any, focus_m: Any) -> list[Beam]:
    """A beam for each combination of the angles and distances, and then one for each point.

    An angle that is left out is 0. With no angle and no distance, there are only the points.
    """
    beams = []
    is_level = elevation_deg is None or (isinstance(elevation_deg, int | float) and elevation_deg == 0)
    if azimuth_deg is not None or distance_m is not None or not is_level:
        azimuths = [0.0] if azimuth_deg is None else numbers("--steer-deg", azimuth_deg)
        elevations = [0.0] if is_level else numbers("--steer-elevation-deg", elevation_deg)
        distances: Sequence[float | None] = [None] if distance_m is None else numbers("--steer-distance-m", distance_m)
        _check_count(lab, len(azimuths) * len(elevations) * len(distances))
        for distance, elevation, azimuth in itertools.product(distances, elevations, azimuths):
            name = f"steer {azimuth:g}" + (f" el {elevation:g}" if len(elevations) > 1 else "")
            beams.append((name if distance is None else f"{name} at {distance:g} m", Aim(azimuth, elevation, distance)))
    for point_m in _points(focus_m):
        aim = aim_at_point(lab, point_m)
        beams.append(("focus " + " ".join(f"{each:g}" for each in point_m), aim))
    return beams


def _points(given: Any) -> list[list[float]]:
    """The points to focus on, from one or several, each given as three numbers or as the text "x,y,z"."""
    if given is None:
        return []
    items = [given] if isinstance(given, str) or not np.iterable(given) else list(given)
    is_one_point = bool(items) and isinstance(items[0], int | float | np.number)
    return [numbers("--focus-m", point) for point in ([items] if is_one_point else items)]


def gather_patterns(lab: Lab, given: Any, beams: Sequence[Beam], link: str) -> ScanPatterns:
    """A scan's patterns: the reference, the `given` ones, and then beams steered from the `link`'s transmitter."""
    names, parts = [ALL_ZERO], [np.zeros((1, lab.surface.elements), np.uint8)]
    for own_names, codes in _parts(lab, given) if given is not None else ():
        kept = [row for row, name in enumerate(own_names) if name != ALL_ZERO or codes[row].any()]
        names += [own_names[row] for row in kept]
        parts.append(codes if len(kept) == len(codes) else codes[kept])
    _check_count(lab, len(names) + len(beams))
    aims = {row: aim for row, (_, aim) in enumerate(beams, len(names))}
    if beams:
        names += [name for name, _ in beams]
        parts.append(aimed_patterns(lab, list(aims.values()), link))
    return ScanPatterns(distinct_names(names), np.concatenate(parts), aims)


def _parts(lab: Lab, given: Any) -> Iterator[_Named]:
    if isinstance(given, Plan):
        yield _slots(lab, given, "the plan")
    elif isinstance(given, str | Path):
        yield from _from_text(lab, given)
    elif isinstance(given, Mapping):
        for name, patterns in given.items():
            codes = as_codes(lab, patterns)
            yield [str(name)] * len(codes), codes
    elif isinstance(given, list | tuple) and any(isinstance(each, str | Path | Plan | Mapping) for each in given):
        for each in given:
            yield from _parts(lab, each)
    else:
        codes = as_codes(lab, given)
        yield [f"pattern-{number}" for number in range(1, len(codes) + 1)], codes


def _from_text(lab: Lab, given: str | Path) -> Iterator[_Named]:
    if isinstance(given, Path) or is_a_path(given):
        path = Path(given)
        if is_plan_file(path):
            yield _slots(lab, load_plan(path), str(path))
        else:
            codebook = read_codebook(path, lab.surface)
            yield codebook.names, codebook.codes
        return
    for name in map(str.strip, given.split(",")):
        if random := _RANDOM.fullmatch(name.lower()):
            if not random[1] or not int(random[1]):
                raise InputError(f"pattern {name!r}: say how many, as in random:100, or random:100:SEED")
            count, seed = int(random[1]), int(random[2] or 0)
            _check_count(lab, count)
            names = [f"random-{number}" for number in range(1, count + 1)]
            yield names, lab.surface.random_codes(count, np.random.default_rng(seed))
        else:
            yield [name], as_codes(lab, name)


def _slots(lab: Lab, plan: Plan, name: str) -> _Named:
    """A plan's patterns, named after their slots. A slot in which the surface absorbs has none."""
    check_surface(lab, plan, name)
    shown = {f"slot-{n}-{slot.kind}": slot.codes for n, slot in enumerate(plan.slots, 1) if slot.codes is not None}
    return list(shown), as_codes(lab, list(shown.values()))


def _check_count(lab: Lab, count: int) -> None:
    most = min(MAX_ROWS, MAX_CODES // lab.surface.elements)
    if count > most:
        raise InputError(f"a scan of this surface takes at most {most:,} patterns, and these are {count:,}; split it")
