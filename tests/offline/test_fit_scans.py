"""Fits to a scan over levels, with a source that does not give the levels that it is asked for."""

import numpy as np
import pytest

import controller
from tests.support.labs import small_lab

SOURCES = {
    "coarse steps": {"tx": {"driver": "tinysa", "kind": "generator", "latency_s": 0}, "rx": {"driver": "tinysa"}},
    "one level": {"vna": {"driver": "nanovna-v2", "offset_db": 0}},
}


@pytest.mark.parametrize("source", SOURCES)
def test_each_row_counts_at_the_level_that_was_sent(tmp_path, source):
    lab = small_lab(network={"carrier_hz": 868e6}, instruments=SOURCES[source], bench={"loss_db": 2})
    lab = lab.changed(simulation={"reading_noise_db": 0, "noise_floor_dbm": -170})  # a V2's noise follows the clock
    controller.scan(lab, "random:50", tmp_path, level_dbm=[-21, -10], dry_run=True, report=False)
    true_sizes = np.abs(lab.draw_channels().wet_cascade[0])
    for level_dbm in (None, -21, -10):
        fit = controller.fit(tmp_path, level_dbm=level_dbm)
        assert fit.trusted and np.abs(fit.cascade) == pytest.approx(true_sizes, rel=0.05)
