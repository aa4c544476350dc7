"""Problems for the optimiser's tests, built without the file readers."""

import csv
import json
from dataclasses import replace

import numpy as np
import scipy.io

from controller.model.channels import Channels, Origin
from controller.model.coupling import Coupling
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


def coupled(channels, seed=0, strength=0.6, shared=True):
    """The same links through a surface whose elements couple at random: one matrix for all links, or one each."""
    rng, elements = np.random.default_rng(seed), channels.elements

    def scattering():
        matrix = rng.standard_normal((elements, elements, 2)) @ [1, 1j]
        return strength * (matrix + matrix.T) / np.linalg.norm(matrix + matrix.T, 2)

    common, paths = scattering(), {}
    for link in channels.links():
        incident = 0.01 * np.exp(2j * np.pi * rng.random(elements))
        paths[link] = Coupling(common if shared else scattering(), incident, channels.link(link)[1] / incident)
    return replace(channels, coupling=paths)


def mixed_problem(seed):
    """A random mix of antennas, coupling and every other model, with the method and whether phases are continuous."""
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    def sometimes(chance=0.25):
        return rng.random() < chance

    elements, sensors = pick(1, 3, 8, 14, 20), pick(1, 2, 3, 3, 4)
    antennas = {"station_antennas": pick(1, 1, 2, 3), "access_point_antennas": pick(1, 2, 2, 4)}
    channels = spread_channels(elements, sensors, seed, reference_gain_db=pick(-10, -10, -20, -35), **antennas)
    if sometimes(0.1):
        channels = with_dead_link(channels, pick("wet", "wit"), 1)
    if sometimes():
        channels = coupled(channels, seed, shared=sometimes(0.5))
        if sometimes():
            channels = replace(channels, coupling=dict(list(channels.coupling.items())[::2]))
    if sometimes():
        channels = replace(channels, origin=Origin(wet_phases_unknown=True, wit_phases_unknown=sometimes(0.5)))
    if sometimes(0.15):
        channels = replace(channels, harvest_gain=np.abs(channels.wet_direct) ** 2 * rng.uniform(0.5, 2))
    settings = {
        "noise_dbm": pick(-20, -65, -65, -100, -130),
        "element_circuit_w": pick(0.0, 1e-5, 1e-3),
        "sensor_circuit_w": pick(0.0, 1e-5, 1e-4),
        "objective": pick("sum", "max-min"),
        "harvester": pick(None, None, STEEP_RECTIFIER),
        "switching": pick(None, None, Switching(1e-5, 2e-4, 4e-6), Switching(0.022, 0.06, 0.01), Switching(0.1, 0.25)),
        "wet_patterns": pick(None, None, 1, 2),
    }
    optional = {
        "weights": rng.uniform(0.3, 3, sensors),
        "min_rate_bit_per_hz": pick(0.01, 0.5, 2) * (rng.random(sensors) < 0.7),
        "max_tx_power_w": 10 ** rng.uniform(-5, -2, sensors),
        "groups": np.arange(elements) // 3,
        "stuck": {0: 1},
        "harvest_codes": np.zeros(elements, np.uint8),
        "margin_db": 1.0,
    }
    settings |= {key: value for key, value in optional.items() if sometimes()}
    if sometimes():
        settings["outage"] = pick(1e-5, 0.01, 0.05, 0.5)
        if sometimes(0.7):
            settings["channel_error"] = pick(1e-4, 0.01, 0.1)
        else:
            variances = {link: 0.02 * np.sum(np.abs(channels.link(link)[1]) ** 2) for link in channels.links()}
            channels = replace(channels, field_variance=variances)
    if not channels.origin.wit_phases_unknown and seed % 5 == 4:
        settings["sharing"] = "always"
    problem = problem_for(channels, pick(ideal_states(1), ideal_states(2), LOSSY_STATES), **settings)
    return problem, pick("auto", "auto", "auto", "auto", "random", "no-irs", "upper-bound"), sometimes(0.1)


def with_dead_link(channels, kind, sensor):
    parts = {name: getattr(channels, name).copy() for name in (f"{kind}_direct", f"{kind}_cascade")}
    for part in parts.values():
        part[sensor - 1] = 0
    return replace(channels, **parts)


def with_sensors(channels, kept):
    """Only these sensors, counted from 0."""
    parts = ("wet_direct", "wet_cascade", "wit_direct", "wit_cascade")
    return replace(channels, **{part: getattr(channels, part)[kept] for part in parts})
