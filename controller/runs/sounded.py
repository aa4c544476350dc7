"""A sounding's journal in the form that the estimator takes, for the job itself and for a later `fit`."""

import numpy as np

from controller.bench.readings import link_gain_db
from controller.estimation.linear.line_of_sight import Sight
from controller.estimation.sounding.buffer import ReadingBuffer
from controller.estimation.sounding.goal import ROLES, SoundingGoal
from controller.lab.lab import Lab
from controller.model.geometry import spherical_wave
from controller.model.link_id import parse_link
from controller.model.units import from_db
from controller.runs.csv_rows import csv_cell
from controller.runs.folder import RunFolder
from controller.runs.journal import FLOOR, Entry, stream_entries

STAGE = "sound"
START_SUFFIX = "+start.npz"
"""The ending of the coupling file from which a link's fit started. No link's name has a +."""


class SoundedReadings:
    """One link's readings since its setup last changed. A large surface has too many to keep as entries."""

    def __init__(self, goal: SoundingGoal) -> None:
        self._goal = goal
        self.latest: Entry | None = None
        self.begin("")

    def begin(self, setup: str) -> None:
        """Forget the readings so far, which do not compare with those of this setup."""
        self.setup, self.buffer = setup, ReadingBuffer(self._goal)
        self._others: list[Entry] = []

    def load(self, folder: RunFolder, link: str) -> None:
        """Add the link's readings that the journal holds."""
        surface = self._goal.surface
        for entry in stream_entries(folder.readings_path, surface.elements, surface.bits):
            if (entry.stage, entry.link) == (STAGE, link):
                self.add(entry)

    def add(self, entry: Entry) -> None:
        """Keep one reading, as exactly as the journal does: a resumed job must compute what an unbroken one would."""
        self.latest = entry
        if entry.setup != self.setup:
            self.begin(entry.setup)
        if entry.role not in ROLES or entry.codes is None:
            self._others.append(entry)
        elif entry.s21 is None:
            gain_db = link_gain_db(*map(_as_stored, (entry.level_db, entry.source_dbm or 0.0, entry.loss_db)))
            self.buffer.add(entry.codes, 10 ** (gain_db / 10), entry.role)
        else:
            s21 = complex(_as_stored(entry.s21.real), _as_stored(entry.s21.imag))
            self.buffer.add(entry.codes, s21 * 10 ** (_as_stored(entry.loss_db) / 20), entry.role)

    def gains(self, role: str) -> list[float]:
        """The gains of the readings of a role that is not fitted."""
        return [entry.gain for entry in self._others if entry.role == role]

    @property
    def floor(self) -> float:
        """The gain that the meter's noise amounts to; 0 if it was not measured."""
        return next(iter(self.gains(FLOOR)), 0.0)


def _as_stored(value: float) -> float:
    return float(csv_cell(value) or value)


def gain_limits(
    limits_db: tuple[float, float] | None, source_dbm: float | None, loss_db: float
) -> tuple[float, float] | None:
    """A meter's least and greatest level as gains."""
    if limits_db is None:
        return None
    least, greatest = from_db(link_gain_db(np.array(limits_db), source_dbm, loss_db))
    return float(least), float(greatest)


def sight_of(lab: Lab, link: str) -> Sight:
    """What a lab file says of a link's geometry. A place that it leaves to a default counts as unknown."""
    deployment, stated = lab.deployment(), lab.settings.geometry.model_fields_set
    if parse_link(link).kind == "wit":  # its known end is the receiver
        is_known, antenna_m = {"access_point_m", "surface_m"} <= stated, deployment.access_point_m
    else:
        is_known, antenna_m = not lab.assumed_places(link), deployment.ends_m(link)[0]
    place_m = deployment.seen_from_surface_m(antenna_m)
    if not (is_known and place_m.any()):
        return Sight(deployment.pitch_wavelengths)
    return Sight(deployment.pitch_wavelengths, spherical_wave(lab.elements_m(), place_m, lab.wavelength_m))
