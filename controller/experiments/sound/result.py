"""What a sounding leaves in its folder: each link's fit, and in the end the channels."""

import logging

import numpy as np

from controller.estimation.sounding.adviser import Outcome
from controller.estimation.trust import UNTRUSTED
from controller.estimation.verdict import CLEARANCE_DB
from controller.formats.channels import save_channels
from controller.formats.fitted import COUPLING_NAME, save_coupling, save_link
from controller.formats.io.arrays import npz_bytes
from controller.formats.io.output import replace_file
from controller.formats.pattern import format_pattern
from controller.model.channels import KINDS, Channels, Origin, split_link
from controller.model.errors import InputError
from controller.model.units import from_db, to_db
from controller.runs.recorder import Recorder
from controller.runs.summary import SoundedLink

_COMPARED_PATTERNS = 64
_ALIKE = 0.15
_MAX_DRIFT_DB = 3.0
_log = logging.getLogger(__name__)


def keep_link(recorder: Recorder, link: str, outcome: Outcome, floor: float, harvest_gain: float | None) -> SoundedLink:
    """Write a link's files, and put it in the summary. `floor` is the meter's noise, as a gain."""
    lab, folder, bench = recorder.job.lab, recorder.folder, recorder.bench
    fit = outcome.fit.doubted(_doubts_about_the_bench(outcome, floor))
    calibrated = bench.calibrated
    scale = 1.0 if calibrated else _mean_strength(recorder, link) / max(np.sum(np.abs(fit.cascade) ** 2), 1e-300)
    scaled = fit.link.scaled(np.sqrt(scale))
    save_link(scaled.direct, scaled.cascade, folder.link_path("links", link), overwrite=True, coupling=scaled.coupling)
    measured, predicted, unseen = outcome.agreement
    agreement = {"measured_db": to_db(scale * measured), "predicted_db": to_db(scale * predicted), "unseen": unseen}
    replace_file(folder.link_path("fits", link), npz_bytes(agreement))
    if fit.trusted and fit.surface_coupling is not None:
        shape, carrier_hz = (lab.surface.rows, lab.surface.columns), lab.settings.network.carrier_hz
        save_coupling(fit.surface_coupling, folder.path / COUPLING_NAME, shape, carrier_hz, overwrite=True)

    sounded = SoundedLink(
        link=link,
        readings=outcome.readings,
        held_out_rms_db=fit.held_out_rms_db if np.isfinite(fit.held_out_rms_db) else None,
        trusted=fit.trusted,
        calibrated=calibrated,
        predicted_best_db=to_db(scale * fit.best_power),
        measured_best_db=to_db(scale * outcome.measured_best_power),
        harvest_db=None if harvest_gain is None else to_db(scale * harvest_gain),
        drift_db=outcome.drift_db,
        stopped_because=outcome.stopped_because,
        dead_elements=list(fit.dead_elements),
        warnings=list(fit.warnings),
        model=fit.model,
        best_pattern=format_pattern(fit.best_codes, lab.surface.bits),
        field_variance=scale * fit.field_variance,
        has_phase=bench.route.is_vna,
    )
    by_link = {each.link: each for each in (*recorder.summary.sounding, sounded)}
    recorder.summary.sounding = [by_link[name] for name in recorder.job.links if name in by_link]
    for warning in fit.warnings:
        _log.warning("%s: %s", link, warning)
    return sounded


def _doubts_about_the_bench(outcome: Outcome, floor: float) -> list[str]:
    reasons = []
    if outcome.fit.best_power < floor * from_db(CLEARANCE_DB):
        reasons.append(
            f"its best pattern is under {CLEARANCE_DB:g} dB above the noise floor; "
            "raise level_dbm, or narrow the meter's bandwidth_hz"
        )
    if outcome.drift_db > _MAX_DRIFT_DB:
        reasons.append(f"the reference pattern changed by {outcome.drift_db:.1f} dB; check whether the set-up moved")
    return [UNTRUSTED + reason for reason in reasons]


def _mean_strength(recorder: Recorder, link: str) -> float:
    """The geometry's mean of Σ|cascade|² over its fading, which gives an uncalibrated link its scale."""
    lab = recorder.job.lab
    places = lab.deployment(recorder.job.truth.sensors if recorder.job.truth else None)
    ends_m = places.ends_m(link)
    try:
        there, onward = (places.path_gain(places.surface_m, end_m, places.surface_exponent) for end_m in ends_m)
    except InputError as error:
        raise lab.error(("geometry",), str(error)) from None
    return lab.surface.elements * there * onward


def warn_if_unmoved(recorder: Recorder, link: str) -> None:
    """Fits are compared by what they predict for random patterns, since power leaves their phase and scale open."""
    surface = recorder.job.lab.surface
    reflections = surface.reflection(surface.random_codes(_COMPARED_PATTERNS, np.random.default_rng(0)))

    def amplitudes(name: str) -> np.ndarray:
        return np.abs(recorder.folder.read_link(name).field(reflections))

    own = amplitudes(link)
    for name in (each.link for each in recorder.summary.sounding if each.link != link):
        other = amplitudes(name)
        if np.std(own * other.mean() - other * own.mean()) < _ALIKE * np.std(own * other.mean()):
            text = f"{link} responds to patterns just as {name} does; check that the antennas were moved"
            _log.warning("%s", text, extra={"links": (link, name)})


def write_channels(recorder: Recorder) -> None:
    """Gather the links of a finished sounding in its `channels.npz`."""
    lab, sounded = recorder.job.lab, recorder.summary.sounding
    links = {each.link: recorder.folder.read_link(each.link) for each in sounded}
    variances = {each.link: each.field_variance for each in sounded if each.field_variance is not None}
    wet_phases, wit_phases = (_phases_are_measured(recorder, kind) for kind in KINDS)
    origin = Origin(
        carrier_hz=lab.settings.network.carrier_hz,
        columns=lab.surface.columns,
        simulated=recorder.summary.simulated,
        uncalibrated=not all(each.calibrated for each in sounded),
        untrusted=not all(each.trusted for each in sounded),
        wet_phases_unknown=not wet_phases,
        wit_phases_unknown=not wit_phases,
    )
    channels = Channels.from_links(
        {name: (link.direct, link.cascade) for name, link in links.items()},
        _surface_gain(recorder),
        harvest_gain={each.link: float(from_db(each.harvest_db)) for each in sounded if each.harvest_db is not None},
        origin=origin,
        coupling={name: link.coupling for name, link in links.items() if link.coupling is not None},
        field_variance=variances if len(variances) == len(links) else None,
    )
    if origin.uncalibrated:
        _log.warning("the bench is uncalibrated: each link's shape is measured, but its strength is the geometry's")
    if channels.antennas("wet") > 1 and not wet_phases:
        _log.warning("only one VNA can measure the phases between the station's antennas, so no plan will form a beam")
    if channels.antennas("wit") > 1 and not wit_phases:
        _log.warning("only one VNA can measure the phases between the access point's antennas, so no slot is shared")
    save_channels(channels, recorder.folder.channels_path, overwrite=True)


def _phases_are_measured(recorder: Recorder, kind: str) -> bool:
    """Whether one and the same VNA read every link of a kind."""
    summary = recorder.summary
    sounded = [each for each in summary.sounding if split_link(each.link)[0] == kind]
    return all(each.has_phase for each in sounded) and len({summary.conditions[e.link].meter for e in sounded}) == 1


def _surface_gain(recorder: Recorder) -> float:
    lab = recorder.job.lab
    network = lab.settings.network
    if network.surface_gain_db is not None:
        return float(from_db(network.surface_gain_db))
    surface_gain = lab.deployment().mean_surface_gain(lab.surface.elements)
    if network.element_circuit_w:
        _log.warning(
            "no meter sees what the surface itself harvests, so the geometry's %.1f dB is used; "
            "set network.surface_gain_db, or element_circuit_w = 0 if the surface has its own supply",
            to_db(surface_gain),
        )
    return surface_gain
