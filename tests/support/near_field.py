"""Rooms in which a surface 1.3 m wide serves receivers in its near field. No code is shared with the estimator."""

from pathlib import Path

import numpy as np

import controller
from tests.support.labs import small_lab

ROOMS = Path(__file__).parents[1] / "data" / "near_field"
CARRIER_HZ = 915e6
WAVELENGTH_M = 299_792_458 / CARRIER_HZ
SOURCE_M = [-0.6, -1.5, 0.0]
REGION_M = [-0.5, -3, -0.4], [2.5, -0.8, 0.4]


def with_uplink(direct, cascade):
    """Channels whose uplinks repeat these links, since a channel file needs some."""
    return controller.Channels(direct, cascade, direct, cascade, surface_gain=1e-2)


def stored_room(number):
    room = np.load(ROOMS / f"room{number}.npz")
    return with_uplink(room["wet_direct"], room["wet_cascade"])


def drawn_room(seed, side=16, receivers=4, multipath_db=-10.0, own_uplinks=False):
    """Spherical waves both ways, elements with a cosine gain, multipath, and a direct path of any strength."""
    rng = np.random.default_rng([seed, 81])
    across = (np.arange(side) - (side - 1) / 2) * 4 * WAVELENGTH_M / side
    places = np.array([(x, 0, -z) for z in across for x in across])

    def wave(point):
        distances = np.linalg.norm(places - point, axis=1)
        return np.sqrt(-point[1] / distances) / distances * np.exp(-2j * np.pi * distances / WAVELENGTH_M)

    def scatter(*shape):
        return rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)

    cascade = 1e-3 * np.array([wave(SOURCE_M) * wave(point) for point in rng.uniform(*REGION_M, (receivers, 3))])
    sizes = np.linalg.norm(cascade, axis=1)
    cascade += 10 ** (multipath_db / 20) * sizes[:, None] / side * scatter(receivers, side * side)
    direct = sizes * 10 ** (rng.uniform(-20, 5, receivers) / 20) * scatter(receivers)
    if own_uplinks:
        other = drawn_room(seed + 10**6, side, receivers, multipath_db)
        return controller.Channels(direct, cascade, other.wet_direct, other.wet_cascade, surface_gain=1e-2)
    return with_uplink(direct, cascade)


def room_lab(side=16, bits=1, knows_source=True, **tables):
    pitch_m = 4 * WAVELENGTH_M / side
    geometry = {"sensors": 4} | ({"source_m": SOURCE_M, "surface_m": [0, 0, 0]} if knows_source else {})
    surface = {"rows": side, "columns": side, "bits": bits, "pitch_m": [pitch_m, pitch_m]}
    network = {"carrier_hz": CARRIER_HZ, "element_circuit_w": 0}
    return small_lab(surface=surface, geometry=geometry, network=network, **tables)
