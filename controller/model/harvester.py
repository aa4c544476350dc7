"""A measured rectifier."""

from dataclasses import dataclass

import numpy as np

from controller.model.arrays import Real
from controller.model.units import dbm_to_w, w_to_dbm


@dataclass(frozen=True, eq=False)
class Harvester:
    """RF-to-DC efficiency (a fraction) against strictly rising input level, both of shape (M,)."""

    level_dbm: Real
    efficiency: Real

    def output_w(self, input_w: Real) -> Real:
        """The DC power that this RF power gives: η(P)·P, with η linear in dBm.

        Below the table it is 0, and above it the output stays level.
        """
        input_w = np.minimum(input_w, dbm_to_w(self.level_dbm[-1]))
        return input_w * np.interp(w_to_dbm(input_w), self.level_dbm, self.efficiency, left=0.0)
