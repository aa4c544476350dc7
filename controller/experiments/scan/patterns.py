"""The patterns of a scan, from wherever the user has them."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from controller.formats.codebook import distinct_names, read_codebook
from controller.formats.io.limits import MAX_CODES, MAX_ROWS
from controller.formats.plan import is_plan_file, load_plan
from controller.lab.lab import Lab
from controller.lab.patterns import ALL_ZERO, as_codes, steered_pattern
from controller.model.arrays import Codes
from controller.model.errors import InputError
from controller.model.plan import Plan
from controller.offline.plan import check_surface

_RANDOM = re.compile(r"random(?::(\d{1,12}))?(?::(\d{1,12}))?")
_Named = tuple[list[str], Codes]


@dataclass(frozen=True, eq=False)
class ScanPatterns:
    """M patterns, of which the first is the all-zero reference."""

    names: list[str]
    codes: Codes
    """Shape (M, N)."""
    steer_deg: Mapping[int, float]
    """The azimuth of each steered beam, by its row in `codes`."""


def gather_patterns(lab: Lab, given: Any, steer_deg: Sequence[float], elevation_deg: float, link: str) -> ScanPatterns:
    """The reference, then the `given` patterns in their order, then beams steered from the `link`'s transmitter."""
    names, parts = [ALL_ZERO], [np.zeros((1, lab.surface.elements), np.uint8)]
    for own_names, codes in _parts(lab, given) if given is not None else ():
        kept = [row for row, name in enumerate(own_names) if name != ALL_ZERO or codes[row].any()]
        names += [own_names[row] for row in kept]
        parts.append(codes if len(kept) == len(codes) else codes[kept])
    _check_count(lab, len(names) + len(steer_deg))
    steered = dict(enumerate(steer_deg, len(names)))
    for azimuth_deg in steer_deg:
        names.append(f"steer {azimuth_deg:g}")
        parts.append(steered_pattern(lab, azimuth_deg, elevation_deg, link=link)[None].astype(np.uint8))
    return ScanPatterns(distinct_names(names), np.concatenate(parts), steered)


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
    if isinstance(given, Path) or _is_a_path(given):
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


def _is_a_path(text: str) -> bool:
    """No name or hex pattern has a suffix or a slash, so a misspelt file is reported as a file."""
    return bool(re.search(r"[/\\]|\.[A-Za-z]\w*$", text)) or (len(text) < 200 and Path(text).is_file())


def _slots(lab: Lab, plan: Plan, name: str) -> _Named:
    """A slot in which the surface absorbs has no pattern."""
    check_surface(lab, plan, name)
    shown = {f"slot-{n}-{slot.kind}": slot.codes for n, slot in enumerate(plan.slots, 1) if slot.codes is not None}
    return list(shown), as_codes(lab, list(shown.values()))


def _check_count(lab: Lab, count: int) -> None:
    most = min(MAX_ROWS, MAX_CODES // lab.surface.elements)
    if count > most:
        raise InputError(f"a scan of this surface takes at most {most:,} patterns, and these are {count:,}; split it")
