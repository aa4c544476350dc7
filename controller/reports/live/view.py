"""The live page's content, made of the report's own parts."""

import math
from datetime import timedelta
from functools import partial

import numpy as np

from controller.formats.pattern import format_pattern
from controller.reports import overview, surface_maps, tables
from controller.reports.document import Bar, Box, Caption, Facts, Part, Section, pictures, render
from controller.reports.figures import Plot
from controller.reports.live.state import JobState
from controller.reports.play import STATES_CAPTION, prediction_parts
from controller.runs.summary import PlayResult


class LiveView:
    """The live page's layout. Its plots are drawn again only when there is a new reading or pattern."""

    def __init__(self) -> None:
        self._drawn: tuple[object, ...] = ()
        self._pictures: dict[str, str] = {}

    def html(self, state: JobState) -> bytes:
        if not state.command:
            return render("irsctl", [Section("", [Box("plain", "Opening the devices.")])], {}, live=True)
        sections = _sections(state)
        shown = state.folder, state.readings, state.has_pattern, None if state.codes is None else state.codes.tobytes()
        if shown != self._drawn:
            self._drawn, self._pictures = shown, pictures(sections)
        return render(f"irsctl {state.command}: {state.folder.resolve().name}", sections, self._pictures, live=True)


def _sections(state: JobState) -> list[Section]:
    sections = [Section("", _ended(state) if state.summary else _running(state))]
    if played := (state.summary.play if state.summary else state.played):
        sections += _play_sections(played)
    if plots := state.history.parts(joins_points=state.command != "play"):
        if state.command == "play":
            plots.append(Caption("These are the probes. Most are random patterns, far weaker than those played."))
        sections.append(Section("Readings against time", plots))
    elif state.command == "play":
        sections.append(Section("", [Caption("There are no gains to show: play reads a meter only with --track.")]))
    if pattern := _pattern(state):
        sections.append(Section("The last pattern" if state.summary else "The pattern on the board", pattern))
    return sections


def _play_sections(played: PlayResult) -> list[Section]:
    sections = []
    if played.tracked:
        counts = Facts({"plans played": f"{played.plans:,}"})
        sections.append(Section("Tracking", [tables.tracked_table(played), Caption(STATES_CAPTION), counts]))
    if played.sensors:
        sections.append(Section("Predicted energy and throughput", prediction_parts(played)))
    return sections


def _running(state: JobState) -> list[Part]:
    parts: list[Part] = [overview.SIMULATED] if state.simulated else []
    if progress := state.progress:
        text = f"{progress.title}: {progress.done:,}" + (f" of {progress.total:,}" if progress.total else "")
        if state.left_s is not None:
            text += f", {timedelta(seconds=state.left_s)} left"
        parts.append(Bar(text, progress.done / progress.total if progress.total else None))
    facts = {"running for": str(timedelta(seconds=round(state.elapsed_s))), "readings": f"{state.readings:,}"}
    if latest := state.latest:
        values = []
        if math.isfinite(latest.gain_db):
            is_gain = latest.calibrated and not latest.bound
            bound = f"{latest.bound.removesuffix('_dbm').replace('_', ' ')} " if latest.bound else ""
            values.append(f"gain {latest.gain_db:.2f} dB" if is_gain else f"{bound}{latest.level_db:.2f} {latest.unit}")
        if latest.dc_power_w is not None:
            values.append(f"DC power {latest.dc_power_w * 1e6:.4g} µW")
        facts["latest"] = f"{latest.link}: {', '.join(values)} at {tables.hertz(latest.frequency_hz)}"
    return [*parts, Facts(facts), *map(Caption, state.notes), *overview.warnings(state.warnings)]


def _ended(state: JobState) -> list[Part]:
    assert state.summary is not None
    ended = Box("plain", "Ended.", f"The results are in {state.folder}.")
    return [*overview.boxes(state.summary), ended, *overview.warnings(state.summary.warnings)]


def _pattern(state: JobState) -> list[Part]:
    surface = state.surface
    if surface is None or not state.has_pattern:
        return []
    name, reflection = "no pattern", np.full(surface.elements, np.nan, complex)
    if state.codes is not None:
        name, reflection = tables.shortened(format_pattern(state.codes, surface.bits)), surface.reflection(state.codes)
    draw = partial(surface_maps.phase_maps, {name: reflection}, surface.columns)
    caption = surface_maps.CAPTION
    if state.command == "play":
        caption = f"The board steps through the plan's slots, and this is the pattern of one, or of a probe. {caption}"
    return [Plot("pattern", f"The phase of every element under {name}", draw), Caption(caption)]
