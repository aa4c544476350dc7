"""Digests of what must stay the same from one sitting to the next. They are stored, so none may ever change."""

import json
from hashlib import sha256
from typing import Any

import numpy as np

from controller.bench.bench import Bench
from controller.bench.positioning import axes_of
from controller.bench.routes import instruments_needed, level_for
from controller.formats.channel_arrays import channel_arrays
from controller.lab.lab import Lab
from controller.runs.job import Job
from drivers.instruments.registry import stated_kind
from drivers.own_class import ClassFile

OWN_BOARD = "board's class or its options"
_SCALE_KEYS = {"gain_db", "offset_db", "antenna", "channel", "bandwidth_hz", "setup"}
_LINE_MANNERS = ("expect", "banner", "boot_s", "chunk_bytes", "chunk_pause_s")
"""The options of a line board that change no pattern."""


def job_fingerprints(job: Job) -> dict[str, str]:
    """What is being measured. A folder in which one of these differs cannot be resumed."""
    lab, surface, truth = job.lab, job.lab.surface, job.truth
    arrays = (np.round(surface.states, 9) + 0, surface.groups, surface.harvest_codes)
    parts: dict[str, Any] = {
        "surface": (surface.rows, surface.columns, sorted(surface.stuck.items()), [_listed(each) for each in arrays]),
        "wiring": _wiring(lab),
        "carrier": lab.settings.network.carrier_hz,
        "number of links": list(job.links),
        "choice of --dry-run": job.dry_run,
        "true channel": truth and [_listed(each) for each in channel_arrays(truth).values()],
        **_own_classes(job),
        **job.inputs,
        **job.fingerprints,
    }
    return {name: _digest(part) for name, part in parts.items()}


def link_setup(bench: Bench, stage: str) -> str:
    """How the link being visited is measured. An unfinished link whose setup differs is begun again."""
    route, settings = bench.route, bench.lab.settings
    instruments = [
        (bench.devices.kinds[name], settings.instruments[name].model_dump(include=_SCALE_KEYS, exclude_defaults=True))
        for name in (route.source, route.meter)
        if name
    ]
    if route.meter is None and route.dc_meter:  # levels then come from the DC power, through the rectifier's curve
        dc_meter, curve = settings.instruments[route.dc_meter], bench.lab.harvester
        points = curve and (_listed(curve.level_dbm), _listed(curve.efficiency))
        instruments.append((bench.devices.kinds[route.dc_meter], {"at": (dc_meter.load_ohm, dc_meter.hold_v, points)}))
    source_dbm = None if bench.source_dbm is None or stage == "scan" else round(float(bench.source_dbm), 2)
    counts = (settings.bench.repeats, settings.bench.baseline_patterns) if stage == "run" else ()
    # The letter keeps a spreadsheet from taking it for a number.
    return "s" + _digest((instruments, source_dbm, float(route.loss_db), tuple(route.commands), counts))[:7]


def scale_settings(lab: Lab, link: str) -> Any:
    """What in the lab file decides the size of a link's readings."""
    own, instruments = lab.settings.link(link), []
    for name in sorted(instruments_needed(lab, [link])):
        settings = lab.settings.instruments[name]
        keys = settings.model_dump(include={*_SCALE_KEYS, "load_ohm", "hold_v"}, exclude_defaults=True)
        level_dbm = level_for(lab, name, None) if own.level_dbm is None else own.level_dbm  # a low cap sets the default
        instruments.append((stated_kind(settings), float(level_dbm), keys))
    return float(own.loss_db), tuple(own.commands), instruments


def _own_classes(job: Job) -> dict[str, Any]:
    """What a lab's own classes are told, and how each axis that the job moves is counted.

    irsctl cannot know which of a class's options matter, so all do.
    """
    settings, board = job.lab.settings, job.lab.settings.board
    is_own = board is not None and board.driver not in ("bridge", "opensourceris", "line")
    parts: dict[str, Any] = {OWN_BOARD: _class_and_options(board) if is_own else None}
    for axis, name in axes_of(job.lab).items():
        if axis in job.columns:
            positioner = settings.positioners[name]
            own = _class_and_options(positioner) if isinstance(positioner.driver, ClassFile) else None
            counting = positioner.zero.get(axis, 0.0) + 0.0, axis in positioner.reverse
            parts[f"zero, direction, class or options of {axis}"] = counting, own
    return parts


def _class_and_options(table: Any) -> str:
    name = table.driver.class_name if isinstance(table.driver, ClassFile) else table.driver
    return json.dumps([name, table.options], sort_keys=True, default=str)


def _wiring(lab: Lab) -> Any:
    """All that decides which element a code reaches, and as what."""
    if (board := lab.settings.board) is None:
        return None
    wiring = board.wiring.model_dump(exclude={"map", "spi_hz"}, exclude_defaults=True)
    panels = [(panel.offset, panel.rotation, panel.mirror) for panel in board.panels]
    if board.driver == "line":
        wiring |= {key: value for key, value in sorted(board.options.items()) if key not in _LINE_MANNERS}
    return wiring, panels, _listed(lab.layout.chain_position), _listed(lab.layout.bias_v)


def _listed(array: Any) -> Any:
    return np.asarray(array).tolist()


def _digest(part: Any) -> str:
    return sha256(repr(part).encode()).hexdigest()[:16]
