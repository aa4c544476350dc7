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


def live_html(state: JobState) -> bytes:
    if not state.command:
        return render("irsctl", [Section("", [Box("plain", "Opening the devices.")])], {}, live=True)
    sections = [Section("", _ended(state) if state.summary else _running(state))]
    if plots := state.history.parts():
        sections.append(Section("Readings against time", plots))
    if pattern := _pattern(state):
        sections.append(Section("The last pattern" if state.summary else "The pattern on the board", pattern))
    title = f"irsctl {state.command}: {state.folder.resolve().name}"
    return render(title, sections, pictures(sections), live=True)


def _running(state: JobState) -> list[Part]:
    parts: list[Part] = [overview.SIMULATED] if state.simulated else []
    if progress := state.progress:
        text = f"{progress.title}: {progress.done:,}" + (f" of {progress.total:,}" if progress.total else "")
        if state.left_s is not None:
            text += f", {timedelta(seconds=state.left_s)} left"
        parts.append(Bar(text, progress.done / progress.total if progress.total else None))
    if state.warnings:
        parts.append(Box("care", "Warnings", items=list(state.warnings)))
    facts = {
        "running for": str(timedelta(seconds=round(state.elapsed_s))),
        "readings": f"{state.readings:,}",
        "carrier": tables.hertz(state.carrier_hz),
    }
    if latest := state.latest:
        values = []
        if math.isfinite(latest.gain_db):
            values.append(f"gain {latest.gain_db:.2f} dB" + ("" if latest.calibrated else " (uncalibrated)"))
        if latest.dc_power_w is not None:
            values.append(f"DC power {latest.dc_power_w * 1e6:.4g} µW")
        facts["latest"] = f"{latest.link}: {', '.join(values)}"
    return [*parts, Facts(facts), *map(Caption, state.notes)]


def _ended(state: JobState) -> list[Part]:
    assert state.summary is not None
    text = f"{state.summary.readings:,} readings are in {state.folder}, and report.html there has the results."
    return [*overview.boxes(state.summary), Box("plain", "Ended.", text)]


def _pattern(state: JobState) -> list[Part]:
    surface = state.surface
    if surface is None or not state.has_pattern:
        return []
    name, reflection = "no pattern", np.full(surface.elements, np.nan, complex)
    if state.codes is not None:
        name, reflection = tables.shortened(format_pattern(state.codes, surface.bits)), surface.reflection(state.codes)
    draw = partial(surface_maps.phase_maps, {name: reflection}, surface.columns)
    return [Plot("pattern", f"The phase of every element under {name}", draw), Caption(surface_maps.CAPTION)]
