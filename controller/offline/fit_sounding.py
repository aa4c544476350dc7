"""`fit` on the folder of a sounding or of `focus`: the job's own fit, made again from its readings."""

from dataclasses import replace

from controller.bench.readings import rectifier_limits_dbm
from controller.estimation.fit import LinkFit
from controller.estimation.sounding.adviser import fit_of_sounding
from controller.estimation.sounding.goal import OPENING, SoundingGoal
from controller.formats.fitted import read_coupling
from controller.lab.lab import Lab
from controller.model.errors import InputError
from controller.model.link import SurfaceCoupling
from controller.model.surface import Surface
from controller.runs.folder import RunFolder
from controller.runs.journal import Entry, read_rows
from controller.runs.sounded import STAGE, START_SUFFIX, SoundedReadings, gain_limits, sight_of


def fit_sounded_link(
    folder: RunFolder, lab: Lab, surface: Surface, link: str | None, known: SurfaceCoupling | None
) -> tuple[LinkFit, Entry]:
    """The fit of one link in gains, and a reading that shows its setup. Without a `link`, there must be only one.

    The fit starts from the `known` coupling, or else from that with which the job started it.
    """
    rows = (row for _, row in read_rows(folder.readings_path) if row["stage"] == STAGE and row["pattern"])
    has_phase = {row["link"]: bool(row["s21_real"]) for row in rows}
    link = _chosen_link(folder, sorted(has_phase), link)
    goal = SoundingGoal(surface, coherent=has_phase[link])
    readings = SoundedReadings(goal)
    readings.load(folder, link)
    if readings.latest is None or len(readings.buffer) <= OPENING:
        raise InputError(f"{folder.path}: {link} has too few readings to fit; continue the job with --resume")

    entry, start = readings.latest, folder.link_path("links", link, START_SUFFIX)
    if known is None and start.exists():
        known = read_coupling(start, (surface.rows, surface.columns), None)
    limits_dbm = None if entry.dc_power_w is None else rectifier_limits_dbm(lab.harvester)
    limits = gain_limits(limits_dbm, entry.source_dbm, entry.loss_db)
    goal = replace(goal, surface_coupling=known, limits=limits, sight=sight_of(lab, link), floor=readings.floor)
    try:
        return fit_of_sounding(goal, readings.buffer.readings()), entry
    except InputError as error:
        raise InputError(f"{folder.path}: {error}") from None


def _chosen_link(folder: RunFolder, links: list[str], link: str | None) -> str:
    if not links:
        raise InputError(f"{folder.path}: no row holds a pattern")
    if link is None and len(links) > 1:
        raise InputError(f"{folder.path}: holds several links ({', '.join(links[:12])}); choose one with --link")
    if link is not None and link not in links:
        raise InputError(f"{folder.path}: no rows for link {link}; it has {', '.join(links)}")
    return link or links[0]
