"""How much energy each sensor can count on, when its channels may be wrong.

A slot's field is y + δ, with δ complex Gaussian. Two estimates of the energy that is missed with a chance of at most
`outage` are made, and the higher is taken:

- A proven one. |y + δ| ≥ |y| + Re(δ·ȳ/|y|), whose quantiles are those of a real Gaussian. The slots share out the
  outage, so by the union bound it holds however their errors are related.
- A sampled one, where `channel_error` says how they are related: an order statistic of many draws, three standard
  deviations on the safe side.

If `channel_error` is set for channels whose sounding found its own uncertainty, the outage holds under each.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from statistics import NormalDist

import numpy as np

from controller.model.arrays import Complex, Real
from controller.model.coupling import leaving_waves
from controller.model.errors import InputError
from controller.model.link_id import parse_link, sensor_links
from controller.model.plan import Slot
from controller.model.problem import Network, Problem
from controller.model.units import dbm_to_w, from_db
from controller.optimiser.timing.budget import harvested_w
from controller.patterns.states import power

_DRAWS = 1 << 15
_MAX_DEVIATIONS = 8.0
"""No error of more standard deviations than this is allowed for, on the high side."""
_MIN_SHARE = 1e-3


def check_error_is_known(problem: Problem) -> None:
    network = problem.network
    if network.outage is not None and network.channel_error is None and not problem.channels.field_variance:
        raise InputError(
            "outage is set, but nothing says how wrong these channels may be: set channel_error_db under [network], "
            "or plan from a sounding, which stores its own uncertainty, or use margin_db in place of outage"
        )


def typical_losses(problem: Problem, reflected_power: float | Real) -> Real:
    """About how far each sensor's |y| falls at the outage's quantile, shape (K,), where elements have this |Γ|².

    It guides the search for patterns. What a finished plan may spend comes from `safe_energy_j`.
    """
    network, channels = problem.network, problem.channels
    if network.outage is None:
        return np.zeros(channels.sensors)
    direct, cascade = channels.arrays("wet")
    variance = (network.channel_error or 0.0) * (power(direct) + (power(cascade) * reflected_power).sum(axis=2))
    if channels.field_variance:
        sounded = [channels.field_variance[link] for link in channels.links()[: direct.size]]
        variance = np.maximum(variance, np.reshape(sounded, direct.shape))
    return _deviations(network.outage) * np.sqrt(variance.mean(axis=1) / 2)


def safe_energy_j(problem: Problem, slots: Sequence[Slot]) -> Real:
    """What each sensor may spend (K,) of the energy of these `harvest` and `wet` slots. Never above predicted."""
    network, channels = problem.network, problem.channels
    active_s = np.array([slot.duration_s - problem.switching.guard_s for slot in slots])
    energy_j = np.zeros(channels.sensors)
    for k in range(channels.sensors):
        fields, covariance = _fields_and_covariance(problem, slots, k + 1)
        predicted_j = active_s * harvested_w(network, power(fields))
        if predicted_j.sum() > 0:
            shares = predicted_j / predicted_j.sum() + _MIN_SHARE
            energy_j[k] = active_s @ _proven_w(network, fields, covariance.diagonal().real, shares / shares.sum())
            if network.channel_error is not None:
                energy_j[k] = max(energy_j[k], _sampled_j(network, fields, covariance, active_s))
            energy_j[k] = min(energy_j[k], predicted_j.sum())
    if network.channel_error is not None and channels.field_variance:
        as_sounded = replace(problem, network=replace(network, channel_error=None))
        return np.minimum(energy_j, safe_energy_j(as_sounded, slots))
    return energy_j


def _deviations(chance: float) -> float:
    """The standard deviations by which a real Gaussian falls short with this chance."""
    return -NormalDist().inv_cdf(chance)


def _fields_and_covariance(problem: Problem, slots: Sequence[Slot], sensor: int) -> tuple[Complex, Complex]:
    """One sensor's field in each of J slots, and the covariance (J, J) of its errors; only the diagonal if sounded."""
    channels, surface, error = problem.channels, problem.surface, problem.network.channel_error
    reflections = np.zeros((len(slots), surface.elements), dtype=complex)
    for reflection, slot in zip(reflections, slots, strict=True):
        if slot.codes is not None:
            reflection[:] = surface.states[slot.codes]
        elif slot.phases_rad is not None:
            reflection[:] = np.exp(1j * slot.phases_rad)
            reflection[list(surface.stuck)] = surface.states[list(surface.stuck.values())]
    fields, covariance = np.zeros(len(slots), dtype=complex), np.zeros((len(slots),) * 2, dtype=complex)
    for link in sensor_links("wet", sensor, channels.antennas("wet")):
        direct, cascade = channels.link(link)
        if path := channels.coupling.get(link):
            reflected = path.outgoing * leaving_waves(path.scattering, path.incident, reflections)
        else:
            reflected = cascade * reflections
        terms = np.column_stack([np.full(len(slots), direct), reflected])
        antenna = parse_link(link).antenna - 1
        for row, slot in zip(terms, slots, strict=True):
            gain = None if slot.kind == "harvest" else problem.measured_gain(link, slot.codes)
            if slot.kind == "harvest" and channels.harvest_gain is not None:
                gain = np.reshape(channels.harvest_gain, (channels.sensors, -1))[sensor - 1, antenna]
            if gain is not None:  # the direct term takes up the difference from the prediction
                predicted = row.sum()
                row[0] += math.sqrt(gain) * (predicted / abs(predicted) if predicted else 1) - predicted
        weights = np.array([1.0 if slot.beam is None else slot.beam[antenna] for slot in slots], dtype=complex)
        terms *= weights[:, None]
        fields += terms.sum(axis=1)
        if error is not None:
            covariance += error * terms @ terms.conj().T
        elif problem.network.outage is not None:
            covariance += channels.field_variance[link] * np.diag(power(weights))
    return fields, covariance


def _proven_w(network: Network, fields: Complex, variances: Real, shares: Real) -> Real:
    """The DC power (J,) that each slot gives, but for its share of the outage."""
    lowest = highest = np.abs(fields)
    if network.outage is not None:
        deviation = np.sqrt(variances / 2)
        lowest = np.maximum(lowest - deviation * [_deviations(network.outage * share) for share in shares], 0.0)
        highest = highest + _MAX_DEVIATIONS * deviation
    gains = np.array([lowest**2 / from_db(network.margin_db), highest**2])
    if network.harvester:  # its output may fall as its input rises; then it is least at an end or at a table's level
        levels = dbm_to_w(network.harvester.level_dbm)[:, None] / network.source_power_w
        gains = np.vstack([gains, np.clip(levels, *gains)])
    return harvested_w(network, gains).min(axis=0)


def _sampled_j(network: Network, fields: Complex, covariance: Complex, active_s: Real) -> float:
    """The energy that all but the outage's share of many draws reach; 0 if it is too rare for them to show."""
    expected = (network.outage or 0.0) * _DRAWS
    rank = int(expected - 3 * math.sqrt(expected)) - 1
    if rank < 10:
        return 0.0
    values, vectors = np.linalg.eigh(covariance)
    drawn = fields[:, None] + vectors * np.sqrt(np.maximum(values, 0.0)) @ _unit_errors(len(fields))
    energy_j = active_s @ harvested_w(network, power(drawn) / from_db(network.margin_db))
    return float(np.partition(energy_j, rank)[rank])


@lru_cache(maxsize=2)
def _unit_errors(slots: int) -> Complex:
    return np.random.default_rng(0).standard_normal((slots, 2 * _DRAWS)).view(complex) / math.sqrt(2)
