"""`sound`: measure each link under designed patterns until its fit is good enough, and write the channels."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from controller.bench.bench import Bench
from controller.estimation.sounding.adviser import SoundingGoal, SoundingResult, advise
from controller.estimation.sounding.block_stages import uses_blocks
from controller.experiments.options import JobOptions
from controller.experiments.sound.link_log import LinkLog
from controller.experiments.sound.result import keep_link, warn_if_unmoved, write_channels
from controller.formats.fitted import COUPLING_NAME, read_coupling, save_coupling
from controller.formats.multiport import Multiport
from controller.lab.lab import Lab
from controller.lab.network import channels_for, chosen_links
from controller.lab.network import links as links_of
from controller.model.channels import Channels
from controller.model.link import SurfaceCoupling
from controller.model.link_id import parse_link
from controller.runs.recorder import Recorder
from controller.runs.records import Listener, Progress
from controller.runs.sitting import run_job
from controller.runs.sounded import START_SUFFIX, SoundedReadings, gain_limits, sight_of
from controller.runs.summary import Summary
from drivers.warning_log import WarningLog

_HARVEST = "harvest"
_log = WarningLog(__name__)


def sound(
    lab: Lab,
    folder: str | Path,
    *,
    dry_run: bool = False,
    truth: Channels | Multiport | None = None,
    resume: bool = False,
    links: str | Sequence[str] | None = None,
    redo: bool = False,
    coupling: str | Path | None = None,
    report: bool = True,
    move: Callable[[str], None] | None = None,
    progress: Progress | None = None,
    listeners: Sequence[Listener] = (),
) -> Summary:
    """Measure the channels. Once every link is done, the folder holds `channels.npz`.

    `links` are those to measure now: a name, a kind such as "wet", or a list of them. `coupling` is an earlier sounding
    of this surface, or its `coupling.npz`, to start from. The other arguments are as for `run`.
    """
    given = prepare(lab, coupling)
    if dry_run or truth is not None:
        truth = channels_for(lab, truth)
    known = links_of(lab, truth)
    options = JobOptions(
        lab, folder, dry_run, truth, resume, report=report, move=move, progress=progress, listeners=listeners
    )
    links_now = None if links is None else chosen_links(links, known)
    job = options.job("sound", known, links_now=links_now, redo=redo, keeps_entries=False)
    return run_job(job, partial(sound_links, coupling=given))


def prepare(lab: Lab, coupling: str | Path | None) -> SurfaceCoupling | None:
    """Refuse a surface or a budget that cannot be sounded, and read the coupling given, before the bench opens."""
    uses_blocks(SoundingGoal(lab.surface, lab.settings.bench.sounding_budget, coherent=True), None)
    return None if coupling is None else _read_coupling(lab, Path(coupling))


def sound_links(recorder: Recorder, coupling: SurfaceCoupling | None = None) -> None:
    """Sound the job's links that are still to do."""
    to_do = recorder.links_to_do()
    sounder = Sounder(recorder, to_do, coupling)
    recorder.folder.channels_path.unlink(missing_ok=True)  # left from before a link was reopened
    for link in to_do:
        result = sounder.sound(link)
        harvest_gain = sounder.harvest_gain(result) if parse_link(link).kind == "wet" else None
        keep_link(recorder, link, result, harvest_gain)
        recorder.finish_link(link)
        warn_if_unmoved(recorder, link)
    if not recorder.summary.pending_links:
        write_channels(recorder)


class Sounder:
    """Sounds some links one after another. Each starts from the coupling that the last found, or else that `given`."""

    readings: SoundedReadings
    """The readings of the link in hand."""

    def __init__(self, recorder: Recorder, links: Sequence[str], given: SurfaceCoupling | None) -> None:
        self._recorder, self._lab, self._links, self._given = recorder, recorder.job.lab, links, given
        for link in links:
            if recorder.bench.routes[link].meter is None:
                self._check_dc_link(link)
        self._log = LinkLog(recorder)
        self._done = 0
        """The readings of the links that this sitting has finished."""

    def sound(self, link: str) -> SoundingResult:
        """Read patterns on a link until the estimator has enough."""
        recorder, lab = self._recorder, self._lab
        goal = SoundingGoal(lab.surface, lab.settings.bench.sounding_budget, recorder.bench.routes[link].is_vna)
        self.readings = readings = self._log.visit(link, goal)
        self._limits = _readable_gains(recorder.bench)
        known, sight = self._coupling_to_start_from(link), sight_of(lab, link)
        goal = replace(goal, surface_coupling=known, limits=self._limits, sight=sight, floor=readings.floor)
        links_left = len(self._links) - self._links.index(link)
        while not isinstance(advice := advise(goal, readings.buffer.readings()), SoundingResult):
            before, total = self._done + len(readings.buffer), self._done + advice.expected_total * links_left
            for count in recorder.read(advice.codes, advice.roles):
                recorder.progress(before + count, total, f"sounding {link}")
        self._done += advice.readings
        return advice

    def harvest_gain(self, result: SoundingResult) -> float:
        """Measure the gain of the harvest slot. A fitted direct term would take up any error in the states' mean."""
        surface, readings = self._lab.surface, self.readings
        for _ in range(self._lab.settings.bench.repeats - len(readings.gains(_HARVEST))):
            self._recorder.hold(_HARVEST, surface.harvest_codes)
        gain = max(float(np.mean(readings.gains(_HARVEST))) - readings.floor, 0.0)
        if self._limits and self.is_too_weak(gain):
            _log.warning(
                "the harvest slot leaves the rectifier below its threshold, so its gain is predicted by the fit"
            )
            codes = surface.harvest_codes
            reflection = np.zeros(surface.elements, complex) if codes is None else surface.reflection(codes)
            return min(gain, float(abs(result.fit.link.field(reflection)) ** 2))
        return gain

    def is_too_weak(self, gain: float) -> bool:
        """Whether a gain lies at the meter's noise floor, or below the rectifier's threshold."""
        return gain <= (1.001 * self._limits[0] if self._limits else 2 * self.readings.floor)

    def _coupling_to_start_from(self, link: str) -> SurfaceCoupling | None:
        """The coupling that the last trusted link found, or else that given. It is stored, for `fit` to start alike."""
        folder, lab = self._recorder.folder, self._lab
        found, start = folder.path / COUPLING_NAME, folder.link_path("links", link, START_SUFFIX)
        known = _read_coupling(lab, found) if found.exists() else self._given
        if known is None:
            start.unlink(missing_ok=True)
        else:
            shape = lab.surface.rows, lab.surface.columns
            save_coupling(known, start, shape, lab.settings.network.carrier_hz, overwrite=True)
        return known

    def _check_dc_link(self, link: str) -> None:
        if parse_link(link).kind == "wit":
            raise self._lab.error(
                ("instruments",),
                f"has only a DC meter for {link}, which ends at the access point and not at a rectifier; "
                "add an RF meter, or sound only the links to the sensors, with --link wet",
            )
        if self._lab.harvester is None:
            raise self._lab.error(
                ("network", "harvester"),
                f"is missing, but {link} has only a DC meter, which needs the rectifier's curve; "
                "irsctl scan --level-dbm measures one",
            )


def _read_coupling(lab: Lab, path: Path) -> SurfaceCoupling:
    return read_coupling(path, (lab.surface.rows, lab.surface.columns), lab.settings.network.carrier_hz)


def _readable_gains(bench: Bench) -> tuple[float, float] | None:
    """The least and the greatest gain that a rectifier tells apart; None unless the link has only a DC meter."""
    nothing = bench.readings_of(np.zeros(0))
    return gain_limits(nothing.limits_db, nothing.source_dbm, nothing.loss_db)
