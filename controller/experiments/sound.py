"""`sound`: measure each link under designed patterns until its fit is good enough, and write the channels."""

import logging
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from controller.estimation.sounding import Outcome, Readings, SoundingGoal, advise
from controller.estimation.verdict import CLEARANCE_DB
from controller.experiments.listeners import job_listeners
from controller.formats.channels import save_channels, save_link
from controller.lab.lab import Lab
from controller.model.arrays import Complex
from controller.model.channels import Channels, Origin, link_names, split_link
from controller.model.surface import Surface
from controller.model.units import from_db, to_db
from controller.runs.job import Job
from controller.runs.journal import Entry
from controller.runs.recorder import Recorder
from controller.runs.records import Listener, Progress
from controller.runs.sitting import run_job
from controller.runs.sounded import SoundedLink
from controller.runs.summary import Summary

_HARVEST = "harvest"
_COMPARED_PATTERNS = 64
_ALIKE = 0.15
_MOST_DRIFT_DB = 3.0
_Fields = dict[str, tuple[complex, Complex]]
"""Each sounded link's direct term and cascade."""
_log = logging.getLogger(__name__)


def sound(
    lab: Lab,
    folder: str | Path,
    *,
    dry_run: bool = False,
    truth: Channels | None = None,
    resume: bool = False,
    links: Sequence[str] | None = None,
    redo: bool = False,
    report: bool = True,
    move: Callable[[str], None] | None = None,
    progress: Progress | None = None,
    listeners: Sequence[Listener] = (),
) -> Summary:
    """Measure the channels. Once every link is done, the folder holds `channels.npz`. Arguments are as for `run`."""
    SoundingGoal(lab.surface, lab.settings.bench.sounding_budget)  # refuses a surface with nothing to sound
    if dry_run and truth is None:
        truth = lab.draw_channels()
    names = link_names(truth.sensors if truth else lab.sensor_count())
    job = Job(
        command="sound",
        lab=lab,
        folder=Path(folder),
        links=names,
        links_now=links,
        dry_run=dry_run,
        truth=truth,
        resume=resume,
        redo=redo,
        move=move,
        listeners=job_listeners(progress, report, listeners),
    )
    return run_job(job, sound_links)


def sound_links(recorder: Recorder) -> None:
    to_do, done = recorder.links_to_do(), 0
    recorder.folder.channels_path.unlink(missing_ok=True)  # left from before a link was reopened
    fields = {each.link: recorder.folder.read_link(each.link) for each in recorder.summary.sounding}
    for position, link in enumerate(to_do):
        recorder.visit("sound", link)
        outcome = _sound_link(recorder, link, done, links_after=len(to_do) - position - 1)
        done += len(_readings(recorder, link))
        _keep(recorder, link, outcome)
        fields[link] = recorder.folder.read_link(link)
        if link in recorder.bench.moved_by_hand:
            _warn_if_unmoved(recorder.job.lab.surface, link, fields)
    if not recorder.summary.pending_links:
        _write_channels(recorder, fields)


def _warn_if_unmoved(surface: Surface, link: str, fields: _Fields) -> None:
    """Fits are compared by what they predict for random patterns, since power leaves their phase and scale open."""
    reflections = surface.reflection(surface.random_codes(_COMPARED_PATTERNS, np.random.default_rng(0)))
    amplitudes = {name: np.abs(direct + reflections @ cascade) for name, (direct, cascade) in fields.items()}
    own = amplitudes.pop(link)
    for name, other in amplitudes.items():
        if np.std(own * other.mean() - other * own.mean()) < _ALIKE * np.std(own * other.mean()):
            text = f"{link} responds to patterns just as {name} does; check that the antennas were moved"
            _log.warning("%s", text, extra={"links": (link, name)})


def _readings(recorder: Recorder, link: str) -> list[Entry]:
    return [entry for entry in recorder.entries["sound", link] if entry.role not in ("floor", _HARVEST)]


def _sound_link(recorder: Recorder, link: str, done: int, links_after: int) -> Outcome:
    lab, bench = recorder.job.lab, recorder.bench
    coherent = bench.route.is_vna
    goal = SoundingGoal(lab.surface, lab.settings.bench.sounding_budget, coherent)
    while True:
        taken = _readings(recorder, link)
        values = [entry.s21 * 10 ** (entry.loss_db / 20) if entry.s21 is not None else entry.gain for entry in taken]
        codes = np.array([entry.codes for entry in taken], np.uint8).reshape(len(taken), lab.surface.elements)
        advice = advise(
            goal, Readings(codes, np.array(values, complex if coherent else float), [e.role for e in taken])
        )
        if isinstance(advice, Outcome):
            return advice
        before, total = done + len(taken), done + advice.expected_total * (1 + links_after)
        for count in recorder.read(advice.codes, advice.roles):
            recorder.progress(before + count, total, f"sounding {link}")


def _keep(recorder: Recorder, link: str, outcome: Outcome) -> None:
    lab, fit, entries = recorder.job.lab, outcome.fit, recorder.entries["sound", link]
    harvest, floor = None, next((entry.gain for entry in entries if entry.role == "floor"), 0.0)
    doubts = _doubts_about_the_bench(outcome, floor)
    warnings = [*fit.warnings, *doubts]
    if split_link(link)[0] == "wet":
        for _ in range(lab.settings.bench.repeats - sum(entry.role == _HARVEST for entry in entries)):
            recorder.hold(_HARVEST, lab.surface.harvest_codes)
        harvest = max(np.mean([entry.gain for entry in entries if entry.role == _HARVEST]) - floor, 0.0)
    calibrated = entries[0].calibrated
    scale = 1.0 if calibrated else _expected_strength(recorder, link) / max(np.sum(np.abs(fit.cascade) ** 2), 1e-300)
    path = recorder.folder.link_path("links", link)
    save_link(fit.direct * np.sqrt(scale), fit.cascade * np.sqrt(scale), path, overwrite=True)
    sounded = SoundedLink(
        link=link,
        readings=len(_readings(recorder, link)),
        held_out_rms_db=fit.held_out_rms_db if np.isfinite(fit.held_out_rms_db) else None,
        trusted=fit.trusted and not doubts,
        calibrated=calibrated,
        predicted_best_db=to_db(scale * fit.best_power),
        measured_best_db=to_db(scale * outcome.measured_best_power),
        harvest_db=None if harvest is None else to_db(scale * harvest),
        drift_db=outcome.drift_db,
        stopped_because=outcome.stopped_because,
        dead_elements=list(fit.dead_elements),
        warnings=warnings,
    )
    by_link = {each.link: each for each in (*recorder.summary.sounding, sounded)}
    recorder.summary.sounding = [by_link[name] for name in recorder.job.links if name in by_link]
    for warning in warnings:
        _log.warning("%s: %s", link, warning)
    recorder.finish_link(link)


def _doubts_about_the_bench(outcome: Outcome, floor: float) -> list[str]:
    reasons = []
    if outcome.fit.best_power < floor * from_db(CLEARANCE_DB):
        reasons.append(
            f"its best pattern is under {CLEARANCE_DB:g} dB above the noise floor; "
            "raise level_dbm, or narrow the meter's bandwidth_hz"
        )
    if outcome.drift_db > _MOST_DRIFT_DB:
        reasons.append(f"the reference pattern changed by {outcome.drift_db:.1f} dB; check whether the set-up moved")
    return [f"the fit cannot be trusted: {reason}" for reason in reasons]


def _expected_strength(recorder: Recorder, link: str) -> float:
    """Σ|cascade|² as the geometry has it, which gives an uncalibrated link its scale."""
    _, cascade = recorder.job.lab.draw_channels(len(recorder.job.links) // 2).link(link)
    return float(np.sum(np.abs(cascade) ** 2))


def _write_channels(recorder: Recorder, fields: _Fields) -> None:
    lab, sounded = recorder.job.lab, recorder.summary.sounding
    network, sensors = lab.settings.network, len(sounded) // 2
    direct, cascade = map(np.array, zip(*(fields[each.link] for each in sounded), strict=True))
    if network.surface_gain_db is not None:
        surface_gain = float(from_db(network.surface_gain_db))
    else:
        surface_gain = lab.deployment().mean_surface_gain(lab.surface.elements)
        if network.element_circuit_w:
            _log.warning(
                "no meter sees what the surface itself harvests, so the geometry's %.1f dB is used; "
                "set network.surface_gain_db, or element_circuit_w = 0 if the surface has its own supply",
                to_db(surface_gain),
            )
    harvest_gain = from_db([each.harvest_db for each in sounded[:sensors]])
    origin = Origin(
        carrier_hz=network.carrier_hz,
        columns=lab.surface.columns,
        simulated=recorder.summary.simulated,
        uncalibrated=not all(each.calibrated for each in sounded),
        untrusted=not all(each.trusted for each in sounded),
    )
    channels = Channels(
        direct[:sensors], cascade[:sensors], direct[sensors:], cascade[sensors:], surface_gain, harvest_gain, origin
    )
    if origin.uncalibrated:
        _log.warning("the bench is uncalibrated: each link's shape is measured, but its strength is the geometry's")
    save_channels(channels, recorder.folder.channels_path, overwrite=True)
