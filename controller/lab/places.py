"""Where a lab's elements and transmitters stand as the surface sees them, and whether its file really says so."""

from typing import TYPE_CHECKING

import numpy as np

from controller.model.arrays import Real
from controller.model.channels import split_link

if TYPE_CHECKING:
    from controller.lab.lab import Lab


def elements_m(lab: "Lab") -> Real:
    """Each element's place (N, 3) to the right of, above and in front of the surface's centre."""
    rows, columns = lab.surface.rows, lab.surface.columns
    pitch_m = np.array(lab.deployment().pitch_wavelengths) * lab.wavelength_m
    row, column = np.divmod(np.arange(rows * columns), columns)
    right_m, up_m = (column - (columns - 1) / 2) * pitch_m[0], ((rows - 1) / 2 - row) * pitch_m[1]
    return np.column_stack([right_m, up_m, np.zeros(rows * columns)])


def transmitter_m(lab: "Lab", link: str) -> Real:
    """The place (3,) of a link's transmitter, in the frame of `elements_m`."""
    deployment = lab.deployment()
    place_m = deployment.seen_from_surface_m(deployment.ends_m(link)[0])
    if not place_m.any():
        raise lab.error(("geometry", _transmitter_key(link)), "is where the surface stands; move one of them")
    return place_m


def assumed_places(lab: "Lab", link: str) -> list[str]:
    """The keys of `[geometry]` on which `transmitter_m` rests, and which the file leaves to the paper's values."""
    stated = lab.settings.geometry.model_fields_set
    return [key for key in (_transmitter_key(link), "surface_m") if key not in stated]


def _transmitter_key(link: str) -> str:
    kind, _ = split_link(link)
    return "source_m" if kind == "wet" else "sensors_m"
