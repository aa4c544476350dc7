"""`sound`: measure each link under designed patterns until its fit is good enough, and write the channels."""

import logging
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from controller.estimation.sounding import Outcome, Readings, SoundingGoal, advise
from controller.estimation.verdict import CLEARANCE_DB
from controller.experiments.batches import Batches
from controller.formats.channels import save_channels, save_link
from controller.lab.lab import Lab
from controller.model.arrays import Complex
from controller.model.channels import Channels, Origin, link_names, split_link
from controller.model.surface import Surface
from controller.model.units import from_db, to_db
from controller.runs.job import Job
from controller.runs.journal import Entry
from controller.runs.progress import Progress
from controller.runs.recorder import Session, run_job
from controller.runs.summary import SoundedLink, Summary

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
) -> Summary:
    """Measure the channels. Once every link is done, the folder holds `channels.npz`. Arguments are as for `run`."""
    SoundingGoal(lab.surface, lab.settings.bench.sounding_budget)  # refuses a surface with nothing to sound
    if dry_run and truth is None:
        truth = lab.draw_channels()
    names = link_names(truth.sensors if truth else lab.sensor_count())
    job = Job("sound", lab, Path(folder), names, links, dry_run, truth, resume, {}, move, progress, report, redo)
    return run_job(job, sound_links)


def sound_links(session: Session) -> None:
    to_do, done = session.links_to_do(), 0
    session.folder.channels_path.unlink(missing_ok=True)  # left from before a link was reopened
    fields = {each.link: session.folder.read_link(each.link) for each in session.summary.sounding}
    for position, link in enumerate(to_do):
        session.visit("sound", link)
        outcome = _sound_link(session, link, done, links_after=len(to_do) - position - 1)
        done += len(_readings(session, link))
        _keep(session, link, outcome)
        fields[link] = session.folder.read_link(link)
        if link in session.bench.moved_by_hand:
            _warn_if_unmoved(session.job.lab.surface, link, fields)
    if not session.summary.pending_links:
        _write_channels(session, fields)


def _warn_if_unmoved(surface: Surface, link: str, fields: _Fields) -> None:
    """Fits are compared by what they predict for random patterns, since power leaves their phase and scale open."""
    reflections = surface.reflection(surface.random_codes(_COMPARED_PATTERNS, np.random.default_rng(0)))
    amplitudes = {name: np.abs(direct + reflections @ cascade) for name, (direct, cascade) in fields.items()}
    own = amplitudes.pop(link)
    for name, other in amplitudes.items():
        if np.std(own * other.mean() - other * own.mean()) < _ALIKE * np.std(own * other.mean()):
            _log.warning("%s responds to patterns just as %s does; check that the antennas were moved", link, name)


def _readings(session: Session, link: str) -> list[Entry]:
    return [entry for entry in session.entries["sound", link] if entry.role not in ("floor", _HARVEST)]


def _sound_link(session: Session, link: str, done: int, links_after: int) -> Outcome:
    lab, bench = session.job.lab, session.bench
    coherent = bench.rig.kinds[bench.route.meter] == "vna"
    goal = SoundingGoal(lab.surface, lab.settings.bench.sounding_budget, coherent)
    batches = Batches(session)
    while True:
        taken = _readings(session, link)
        values = [entry.s21 * 10 ** (entry.loss_db / 20) if entry.s21 is not None else entry.gain for entry in taken]
        codes = np.array([entry.codes for entry in taken], np.uint8).reshape(len(taken), lab.surface.elements)
        advice = advise(
            goal, Readings(codes, np.array(values, complex if coherent else float), [e.role for e in taken])
        )
        if isinstance(advice, Outcome):
            return advice
        before, total = done + len(taken), done + advice.expected_total * (1 + links_after)
        for count in batches.measure(advice.codes, advice.roles, taken):
            session.progress(before + count, total, f"sounding {link}")


def _keep(session: Session, link: str, outcome: Outcome) -> None:
    lab, fit, entries = session.job.lab, outcome.fit, session.entries["sound", link]
    harvest, floor = None, next((entry.gain for entry in entries if entry.role == "floor"), 0.0)
    doubts = _doubts_about_the_bench(outcome, floor)
    warnings = [*fit.warnings, *doubts]
    if split_link(link)[0] == "wet":
        for _ in range(lab.settings.bench.repeats - sum(entry.role == _HARVEST for entry in entries)):
            session.hold(_HARVEST, lab.surface.harvest_codes)
        harvest = max(np.mean([entry.gain for entry in entries if entry.role == _HARVEST]) - floor, 0.0)
    calibrated = entries[0].calibrated
    scale = 1.0 if calibrated else _expected_strength(session, link) / max(np.sum(np.abs(fit.cascade) ** 2), 1e-300)
    path = session.folder.link_path("links", link)
    save_link(fit.direct * np.sqrt(scale), fit.cascade * np.sqrt(scale), path, overwrite=True)
    sounded = SoundedLink(
        link=link,
        readings=len(_readings(session, link)),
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
    by_link = {each.link: each for each in (*session.summary.sounding, sounded)}
    session.summary.sounding = [by_link[name] for name in session.job.links if name in by_link]
    for warning in warnings:
        _log.warning("%s: %s", link, warning)
    session.finish_link(link)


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


def _expected_strength(session: Session, link: str) -> float:
    """Σ|cascade|² as the geometry has it, which gives an uncalibrated link its scale."""
    _, cascade = session.job.lab.draw_channels(len(session.job.links) // 2).link(link)
    return float(np.sum(np.abs(cascade) ** 2))


def _write_channels(session: Session, fields: _Fields) -> None:
    lab, sounded = session.job.lab, session.summary.sounding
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
        simulated=session.summary.simulated,
        uncalibrated=not all(each.calibrated for each in sounded),
        untrusted=not all(each.trusted for each in sounded),
    )
    channels = Channels(
        direct[:sensors], cascade[:sensors], direct[sensors:], cascade[sensors:], surface_gain, harvest_gain, origin
    )
    if origin.uncalibrated:
        _log.warning("the bench is uncalibrated: each link's shape is measured, but its strength is the geometry's")
    save_channels(channels, session.folder.channels_path, overwrite=True)
