"""What a sounding leaves in its folder: each link's fit, and in the end the channels."""

from dataclasses import replace
from typing import Any

import numpy as np

from controller.bench.readings import link_gain_db
from controller.estimation import trust
from controller.estimation.fit import LinkFit
from controller.estimation.sounding.adviser import SoundingResult
from controller.formats.channels import save_channels
from controller.formats.fitted import COUPLING_NAME, save_coupling, save_link
from controller.formats.io.arrays import npz_bytes
from controller.formats.io.output import replace_file
from controller.formats.pattern import format_pattern, parse_pattern
from controller.model.channels import Channels, Origin
from controller.model.errors import InputError
from controller.model.link import Link
from controller.model.link_id import KINDS, parse_link
from controller.model.measured import MeasuredPattern
from controller.model.surface import Surface
from controller.model.units import from_db, to_db
from controller.runs.recorder import Recorder
from controller.runs.summary import SoundedLink
from drivers.warning_log import WarningLog

_COMPARED_PATTERNS = 64
_ALIKE = 0.15
_MIN_SHARE = 1e-6
"""The least share of its best power that an uncalibrated link's elements count for, lest dead ones inflate it."""
_log = WarningLog(__name__)


def keep_link(recorder: Recorder, link: str, result: SoundingResult, harvest_gain: float | None) -> SoundedLink:
    """Write a link's files, and put it in the summary.

    An uncalibrated link has no known gain. Its figures stay those of the meter, and so does a plain link's stored
    model. That of a sensor's link takes the geometry's strength, which a plan needs.
    """
    lab, folder, bench, fit = recorder.job.lab, recorder.folder, recorder.bench, result.fit
    scale, to_level_db = 1.0, 0.0
    if not bench.calibrated:
        to_level_db = -link_gain_db(0.0, bench.source_dbm, bench.route.loss_db)
        scale = float(from_db(to_level_db)) if parse_link(link).is_plain else _assumed_scale(recorder, link, fit)

    def level_db(gain: Any) -> Any:
        return None if gain is None else to_db(gain) + to_level_db

    scaled = fit.scaled(scale)
    save_link(scaled.direct, scaled.cascade, folder.link_path("links", link), overwrite=True, coupling=scaled.coupling)
    measured, predicted, unseen = result.agreement
    agreement = {"measured_db": level_db(measured), "predicted_db": level_db(predicted), "unseen": unseen}
    replace_file(folder.link_path("fits", link), npz_bytes(agreement))
    if fit.trusted and fit.surface_coupling is not None:
        shape, carrier_hz = (lab.surface.rows, lab.surface.columns), lab.settings.network.carrier_hz
        save_coupling(fit.surface_coupling, folder.path / COUPLING_NAME, shape, carrier_hz, overwrite=True)

    sounded = SoundedLink(
        link=link,
        readings=result.readings,
        held_out_rms_db=fit.held_out_rms_db if np.isfinite(fit.held_out_rms_db) else None,
        trusted=fit.trusted,
        calibrated=bench.calibrated,
        predicted_best_db=level_db(fit.best_power + fit.noise_floor),  # as the meter would read it
        measured_best_db=level_db(fit.measured_power),
        harvest_db=level_db(harvest_gain),
        drift_db=result.drift_db,
        stopped_because=result.stopped_because,
        dead_elements=list(fit.dead_elements),
        warnings=list(fit.warnings),
        model=fit.model,
        best_pattern=format_pattern(fit.kept_codes, lab.surface.bits),
        field_variance=scaled.field_variance,
        has_phase=bench.route.is_vna,
        found_by="model" if np.array_equal(fit.kept_codes, fit.best_codes) else "meter",
        overrules_model=result.overrules_model,
        scale_db=None if bench.calibrated else to_db(scale) - to_level_db,
        doubts=[doubt.code for doubt in fit.doubts],
    )
    by_link = {each.link: each for each in (*recorder.summary.sounding, sounded)}
    recorder.summary.sounding = [by_link[name] for name in recorder.job.links if name in by_link]
    for warning in fit.warnings:
        _log.warning("%s: %s", link, warning)
    return sounded


def _assumed_scale(recorder: Recorder, link: str, fit: LinkFit) -> float:
    """The factor that gives an uncalibrated link's powers the geometry's strength."""
    strength = max(np.sum(np.abs(fit.cascade) ** 2), _MIN_SHARE * fit.best_power, 1e-300)
    return float(_mean_strength(recorder, link) / strength)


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
    """Warn if a link responds as an earlier one does, as it would if nobody had moved the antennas.

    Fits are compared by what they predict for random patterns, since power leaves their phase and scale open.
    """
    earlier = [each.link for each in recorder.summary.sounding if _needs_hands(recorder, link, each.link)]
    if not earlier:
        return
    surface = recorder.job.lab.surface
    reflections = surface.reflection(surface.random_codes(_COMPARED_PATTERNS, np.random.default_rng(0)))

    def amplitudes(name: str) -> np.ndarray:
        return np.abs(recorder.folder.read_link(name).field(reflections))

    own = amplitudes(link)
    for name in earlier:
        other = amplitudes(name)
        if np.std(own * other.mean() - other * own.mean()) < _ALIKE * np.std(own * other.mean()):
            text = f"{link} responds to patterns just as {name} does; check that the antennas were moved"
            _log.warning("%s", text, links=(link, name))


def _needs_hands(recorder: Recorder, link: str, other: str) -> bool:
    """Whether only a person can take the bench from one sounded link to the other, in this sitting or between two."""
    known = [each for name in (link, other) if (each := recorder.summary.conditions.get(name))]  # version 1 kept none
    if link == other or len({(each.source, each.meter or each.dc_meter) for each in known}) > 1:
        return False
    commands, other_commands = (recorder.bench.lab.settings.link(name).commands for name in (link, other))
    return not commands or commands == other_commands


def write_channels(recorder: Recorder) -> None:
    """Gather the links of a finished sounding in its `channels.npz`."""
    lab, sounded = recorder.job.lab, recorder.summary.sounding
    links = {each.link: _whole_link(recorder, each) for each in sounded}
    uncalibrated = [parse_link(each.link) for each in sounded if not each.calibrated]
    of_sensors = [each for each in sounded if not parse_link(each.link).is_plain]
    has_sensors = bool(of_sensors)
    flagged = of_sensors or sounded  # A plan repeats the flags, and rests on no plain link.
    wet_phases, wit_phases = (_phases_are_measured(recorder, kind) for kind in KINDS)
    origin = Origin(
        carrier_hz=lab.settings.network.carrier_hz,
        columns=lab.surface.columns,
        simulated=recorder.summary.simulated,
        uncalibrated=not all(each.calibrated for each in flagged),
        untrusted=not all(each.trusted for each in flagged),
        wet_phases_unknown=has_sensors and not wet_phases,
        wit_phases_unknown=has_sensors and not wit_phases,
    )
    channels = Channels.of(links, _surface_gain(recorder) if has_sensors else 0.0, origin)
    if any(link.is_plain for link in uncalibrated):
        _log.warning("the bench is uncalibrated: a plain link's model predicts its meter's reading, and not a gain")
    if not all(link.is_plain for link in uncalibrated):
        _log.warning("the bench is uncalibrated: each link's shape is measured, but its strength is the geometry's")
    if channels.antennas("wet") > 1 and not wet_phases:
        _log.warning("only one VNA can measure the phases between the station's antennas, so no plan will form a beam")
    if channels.antennas("wit") > 1 and not wit_phases:
        _log.warning("only one VNA can measure the phases between the access point's antennas, so no slot is shared")
    save_channels(channels, recorder.folder.channels_path, overwrite=True)


def _whole_link(recorder: Recorder, sounded: SoundedLink) -> Link:
    """A link's stored model, with what the summary adds to it."""
    return replace(
        recorder.folder.read_link(sounded.link),
        field_variance=sounded.field_variance,
        harvest_gain=None if sounded.harvest_db is None else _gain(sounded, sounded.harvest_db),
        measured=_measured_pattern(recorder.job.lab.surface, sounded),
    )


def _gain(sounded: SoundedLink, level_db: float) -> float:
    """One of a sounded link's levels, as a power gain on the scale of its stored link."""
    return float(from_db(level_db + (sounded.scale_db or 0.0)))


def _measured_pattern(surface: Surface, sounded: SoundedLink) -> MeasuredPattern | None:
    """A link's best measured pattern, as the surface showed it. None if its reading may be the meter's own noise."""
    if sounded.best_pattern is None or sounded.measured_best_db is None or trust.NEAR_FLOOR in sounded.doubts:
        return None
    codes = surface.as_shown(parse_pattern(sounded.best_pattern, surface.elements, surface.bits))
    return MeasuredPattern(codes, _gain(sounded, sounded.measured_best_db), sounded.overrules_model, surface.states)


def _phases_are_measured(recorder: Recorder, kind: str) -> bool:
    """Whether one and the same VNA read every link of a kind."""
    summary = recorder.summary
    sounded = [each for each in summary.sounding if parse_link(each.link).kind == kind]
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
