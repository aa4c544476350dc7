"""Wiring maps: where in the chain each element is."""

from pathlib import Path

import numpy as np

from controller.formats.io.limits import MAX_BITS, MAX_ELEMENTS
from controller.formats.io.table import read_table
from controller.formats.io.table_header import Column
from controller.model.arrays import Indices
from controller.model.errors import InputError


def read_wiring_map(path: Path, elements: int) -> Indices:
    """Each element's position, shape (N,). Positions that no element takes are unused outputs."""
    table = read_table(path, [Column("element", ("element",)), Column("position", ("position",))])
    element = table.whole_numbers("element", elements)
    position = table.whole_numbers("position", MAX_ELEMENTS * MAX_BITS)
    for name, values in (("element", element), ("position", position)):
        first_line: dict[int, int] = {}
        for row, value in enumerate(values.tolist()):
            if first_line.setdefault(value, table.lines[row]) != table.lines[row]:
                raise table.error(row, f"{name} {value} is already on line {first_line[value]}")
    if len(absent := np.setdiff1d(np.arange(elements), element)):
        raise InputError(f"{path}: no row for element {absent[0]}; the surface has elements 0 to {elements - 1}")
    return position[np.argsort(element)]
