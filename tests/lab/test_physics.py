"""What physics forbids is never passed in silence, and what it allows earns no warning."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import expm

from controller import Lab
from controller.formats.multiport import Multiport

SMALL = {"surface": {"columns": 4}, "geometry": {"sensors": 2}}


@pytest.mark.parametrize(
    ("tables", "warning"),
    [
        ({"surface": {"pitch_m": [43, 43]}}, "surface.pitch_m: is 793 wavelengths at 5.53 GHz"),
        ({"surface": {"pitch_m": [0.027, 2.7]}}, "surface.pitch_m: is 49.8 wavelengths"),
        ({"surface": {"pitch_m": [4.3e-5, 0.043]}}, "surface.pitch_m: is 0.000793 wavelengths"),
        ({"geometry": {"source_m": [0, 7, 0]}}, "geometry: source_m: behind the surface"),
        ({"geometry": {"sensors_m": [[0, 0, 0], [0, 6.1, 0]]}}, "geometry: sensors_m: behind the surface"),
        ({"geometry": {"surface_right": [-1, 0, 0]}}, "the default sensors_m: behind the surface"),
        ({"geometry": {"source_m": [-2, 5.95, 0]}}, "geometry: gives a gain above 1"),
        ({"surface": {"pitch_m": [0.043, 0.01]}, "geometry": {"source_m": [5, 6, 0]}}, None),
        ({}, None),
    ],
)
def test_a_lab_that_cannot_be_built(caplog, tables, warning):
    Lab(tables).problem()
    assert warning in caplog.text if warning else not caplog.text


@pytest.mark.parametrize(
    ("changes", "warning"),
    [
        ({"surface_gain": 1.5}, "the surface's gain is 1.5"),
        ({"wit_direct": np.array([0, -60.0])}, "the gain of wit/2 reaches 3.6e+03"),
        ({"wet_cascade": np.array([[0.3, 0.3j, -0.3, 0.3], [0, 0, 0, 0]])}, "the gain of wet/1 reaches 1.4"),
        ({"wet_direct": np.array([0.9, 0.9])}, "the gain to all sensors together is 1.62"),
        ({"harvest_gain": np.array([0.1, 2.0])}, "harvest_gain reaches 2"),
        ({"wet_direct": np.array([0.6, 0.6]), "surface_gain": 0.2}, None),
    ],
)
def test_channels_that_give_more_than_they_get(caplog, changes, warning):
    lab = Lab(SMALL)
    lab.problem(replace(lab.draw_channels(), **changes))
    assert warning in caplog.text if warning else not caplog.text


def test_a_beam_counts_toward_the_surfaces_gain(caplog):
    lab = Lab(SMALL).changed(geometry={"station_antennas": 2})
    lab.problem(replace(lab.draw_channels(), surface_gain=np.full((2, 2), 0.7 + 0j)))
    assert "the surface's gain is 1.4" in caplog.text


def test_a_multiport_network_must_be_passive(caplog):
    couplings = np.full((8, 8), 0.02)
    couplings[:4, :4] = 0.4  # among the elements
    lossless = expm(1j * couplings)
    Lab(SMALL).problem(Multiport(Path("solver.npz"), lossless))
    assert not caplog.text
    Lab(SMALL).problem(Multiport(Path("solver.npz"), np.full((8, 8), 0.25 + 0j)))  # no entry or column is too large
    assert "solver.npz is not a passive network: it can give out 4 times the power" in caplog.text
