"""Problems for the optimiser's tests, built without the file readers."""

import csv
import json
from dataclasses import replace

import numpy as np
import scipy.io

from controller.model.channels import Channels
from controller.model.geometry import Deployment, draw_channels, sensor_line_m
from controller.model.harvester import Harvester
from controller.model.problem import Network, Problem, Switching
from controller.model.surface import Surface, ideal_states
from controller.model.units import dbm_to_w
from tests.support.needs import DATA, measured_data

EXPECTED = json.loads((DATA / "reference" / "expected.json").read_text())
LOSSY_STATES = 10 ** (np.array([-2.4, -2.7]) / 20) * np.exp(1j * np.radians([-82, 27]))
"""The OpenSourceRIS cell at 5.3 GHz."""
STEEP_RECTIFIER = Harvester(np.array([-18.0, -6, -4, 0, 5, 10]), np.array([0, 0.005, 0.1, 0.3, 0.55, 0.45]))
"""Made up, with the shape of a real one: a long foot, a knee and a peak."""


def problem_for(channels, states=None, switching=None, source_power_dbm=30, noise_dbm=-100, **settings):
    """The paper's network on these channels. `settings` go to the network or the surface."""
    surface = {key: settings.pop(key) for key in ("groups", "stuck", "harvest_codes") if key in settings}
    settings = {"block_s": 1.0, "efficiency": 0.8, "sensor_circuit_w": 1e-5, "element_circuit_w": 1e-5} | settings
    for key in ("sensor_circuit_w", "weights", "min_rate_bit_per_hz", "max_tx_power_w"):
        if settings.get(key) is not None:
            settings[key] = np.ones(channels.sensors) * settings[key]
    return Problem(
        Network(source_power_w=float(dbm_to_w(source_power_dbm)), noise_w=float(dbm_to_w(noise_dbm)), **settings),
        Surface(1, channels.elements, ideal_states(2) if states is None else states, **surface),
        channels,
        switching or Switching(),
    )


def drawn_channels(elements=30, sensors=6, seed=0, **deployment):
    return draw_channels(replace(Deployment(sensors_m=sensor_line_m(sensors)), **deployment), 1, elements, seed)


def reference_channels(name):
    data = scipy.io.loadmat(DATA / "reference" / f"{name}.mat")
    return Channels(
        data["wet_direct"].ravel(),
        data["wet_cascade"],
        data["wit_direct"].ravel(),
        data["wit_cascade"],
        data["surface_gain"].item(),
    )


def reference_problem(name, states=None, **settings):
    network = EXPECTED[name]["network"] if name in EXPECTED else {"element_circuit_w": 0.0}
    return problem_for(reference_channels(name), states, **(network | settings))


def p2110b():
    with measured_data("harvester/P2110B_915_measured_t1250.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if float(row["frequency_mhz"]) == 912.5]
    level_dbm, percent = np.array([[float(row["level_dbm"]), float(row["efficiency"])] for row in rows]).T
    return Harvester(level_dbm, percent / 100)


def spread_channels(elements, sensors, seed, **deployment):
    """A table-top: sensors 2 m from the surface in different directions, and weak direct paths."""
    angles = np.random.default_rng(seed).uniform(0.3, 2.8, sensors)
    places = {"surface_m": (0, 0, 0), "source_m": (-0.5, 1, 0), "access_point_m": (6, 9, 0), "direct_loss_db": 25}
    places["sensors_m"] = tuple((2 * np.cos(angle), 2 * np.sin(angle), 0) for angle in angles)
    return drawn_channels(elements, sensors, seed, **(places | deployment))


def with_dead_link(channels, kind, sensor):
    alive = np.arange(channels.sensors) != sensor - 1
    direct, cascade = getattr(channels, f"{kind}_direct"), getattr(channels, f"{kind}_cascade")
    return replace(channels, **{f"{kind}_direct": direct * alive, f"{kind}_cascade": cascade * alive[:, None]})


def with_sensors(channels, kept):
    """Only these sensors, counted from 0."""
    parts = ("wet_direct", "wet_cascade", "wit_direct", "wit_cascade")
    return replace(channels, **{part: getattr(channels, part)[kept] for part in parts})
