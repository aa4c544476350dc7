"""The problem that a lab's sensor network poses to the planner."""

from dataclasses import replace
from typing import Any

import numpy as np

from controller.lab.network_schema import PER_SENSOR_KEYS
from controller.lab.tables import LabTables
from controller.model.arrays import Real
from controller.model.channels import Channels
from controller.model.harvester import Harvester
from controller.model.problem import Network, Problem, Switching
from controller.model.surface import Surface
from controller.model.units import dbm_to_w, from_db


def build_problem(
    lab: LabTables, channels: Channels, surface: Surface, harvester: Harvester | None, switching: Switching
) -> Problem:
    """Turn the keys of `[network]` into linear units, with one value for each sensor of the channels."""
    given = lab.settings.network
    if given.surface_gain_db is not None:
        channels = replace(channels, surface_gain=float(from_db(given.surface_gain_db)))
    each: dict[str, Any] = {key: _per_sensor(lab, key, channels.sensors) for key in PER_SENSOR_KEYS}
    cap_dbm = each.pop("max_tx_power_dbm")
    network = Network(
        **given.model_dump(include={"block_s", "efficiency", "element_circuit_w", "objective", "wet_patterns"}),
        **given.model_dump(include={"sharing", "outage", "margin_db"}),
        **each,
        channel_error=None if given.channel_error_db is None else float(from_db(given.channel_error_db)),
        source_power_w=float(dbm_to_w(given.source_power_dbm)),
        noise_w=float(dbm_to_w(given.noise_dbm)),
        harvester=harvester,
        carrier_hz=given.carrier_hz,
        max_tx_power_w=None if cap_dbm is None else dbm_to_w(cap_dbm),
    )
    return Problem(network, surface, channels, switching)


def _per_sensor(lab: LabTables, key: str, sensors: int) -> Real | None:
    values = getattr(lab.settings.network, key)
    if values is not None and len(values) not in (1, sensors):
        raise lab.error(("network", key), f"lists {len(values)} values, but there are {sensors} sensors")
    return None if values is None else np.full(sensors, values, dtype=float)
