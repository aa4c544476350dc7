"""The surface that a lab file describes, and how its board is wired to it."""

from dataclasses import replace

import numpy as np

from controller.formats.pattern import parse_pattern
from controller.formats.states import read_states
from controller.formats.wiring_map import read_wiring_map
from controller.lab.physics import warn_of_layout
from controller.lab.places import deployment
from controller.lab.tables import LabTables
from controller.model.arrays import Codes, Complex, Indices, Real
from controller.model.errors import InputError
from controller.model.surface import Surface, ideal_states
from drivers.interfaces import SurfaceLayout


def _states(lab: LabTables) -> tuple[Complex, Real | None]:
    given = lab.settings.surface
    path = given.states or (lab.builtin_surface and lab.builtin_surface.states_csv)
    if not path:
        return ideal_states(given.bits), None
    try:
        states, bias_v = read_states(path, lab.settings.network.carrier_hz)
    except InputError as error:
        if given.states:
            raise
        cause = str(error).removeprefix(f"{path}: ")
        raise lab.error(("network", "carrier_hz"), f"in this board's own state table, {cause}") from None
    bits = lab.builtin_surface.bits if lab.builtin_surface else given.bits
    if (lab.builtin_surface or "bits" in given.model_fields_set) and (len(states) - 1).bit_length() != bits:
        raise lab.error(("surface", "states"), f"has {len(states)} codes, but the surface has {bits} bit(s)")
    return states, bias_v


def _groups(lab: LabTables, rows: int, columns: int) -> Indices | None:
    given = lab.settings.surface
    if given.group_rows == given.group_columns == 1:
        return None
    across = np.arange(columns) // given.group_columns
    return np.add.outer(np.arange(rows) // given.group_rows * (across[-1] + 1), across).ravel()


def _harvest_codes(lab: LabTables, surface: Surface) -> Codes | None:
    board, text = lab.settings.board, lab.settings.surface.harvest_pattern
    if text is None:
        absorbs = board is None or board.absorb_line
        return None if absorbs else np.full(surface.elements, board.safe_code if board else 0, np.uint8)
    if board and board.absorb_line:
        raise lab.error(("surface", "harvest_pattern"), "is not used while board.absorb_line is true; drop one")
    try:
        return surface.checked(parse_pattern(text, surface.elements, surface.bits))
    except InputError as error:
        raise lab.error(("surface", "harvest_pattern"), str(error)) from None


def build_surface(lab: LabTables) -> Surface:
    """The surface of a lab, with its state table read in."""
    rows, columns = lab.shape
    states, bias_v = _states(lab)
    stuck, board = lab.settings.surface.stuck, lab.settings.board
    for element, code in stuck.items():
        if not (0 <= element < rows * columns and 0 <= code < len(states)):
            ranges = f"elements 0 to {rows * columns - 1} and codes 0 to {len(states) - 1}"
            raise lab.error(("surface", "stuck"), f"has {element} = {code}, but the surface has {ranges}")
    for element in lab.settings.simulation.dead_elements:
        if not 0 <= element < rows * columns:
            raise lab.error(("simulation", "dead_elements"), f"the surface has no element {element}")
    if board and board.safe_code >= len(states):
        raise lab.error(("board", "safe_code"), f"the surface has codes 0 to {len(states) - 1}")
    warn_of_layout(lab, deployment(lab))
    surface = Surface(rows, columns, states, bias_v, _groups(lab, rows, columns), stuck)
    return replace(surface, harvest_codes=_harvest_codes(lab, surface))


def build_layout(lab: LabTables, surface: Surface) -> SurfaceLayout:
    """What a board's driver is told of the surface."""
    board = lab.settings.board
    map_path = board and board.wiring.map
    position = read_wiring_map(map_path, surface.elements) if map_path else None
    return SurfaceLayout(surface.rows, surface.columns, surface.bits, surface.bias_v, position)
