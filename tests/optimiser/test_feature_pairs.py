"""Places where two of the planner's features meet, each against the channels' own fields or a formula."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from controller.model.measured import MeasuredPattern
from controller.model.plan import Slot
from controller.model.surface import Surface, ideal_states
from controller.optimiser.planner import solve
from controller.optimiser.wet.beams import ArrayStationSearch
from controller.optimiser.wet.outage import safe_energy_j
from controller.patterns.build import links_through
from controller.patterns.score import GainScore
from tests.support.problems import coupled, problem_for, spread_channels


def test_a_climb_on_a_coupled_surface_in_groups_ends_where_no_group_can_improve_it():
    surface = Surface(1, 48, ideal_states(2), groups=np.arange(48) // 6)
    channels = coupled(spread_channels(48, 1, 0), strength=0.95)
    links = links_through(surface, channels, ["wet/1"])
    changes = np.vstack([np.zeros(8, int), *(step * np.eye(8, dtype=int) for step in (1, 2, 3))])
    for start in np.random.default_rng(0).integers(4, size=(12, 8)):
        codes = links.state_set.codes(links.climb(GainScore(np.positive, links.peak_gains), surface.states[start]))
        found, *changed = np.abs(channels.field("wet/1", surface.states[(codes + changes) % 4][:, surface.groups]))
        assert max(changed) <= found * (1 + 1e-9)


def test_a_stations_beam_and_pattern_on_a_coupled_surface_match_every_pattern():
    """14 elements are too many for the search to list. The best beam gives the top singular value of the fields."""
    surface, shares = Surface(1, 14, ideal_states(1)), []
    every = surface.states[np.array(list(itertools.product((0, 1), repeat=14)))]
    for seed in range(3):
        channels = coupled(spread_channels(14, 3, seed, station_antennas=2), seed, strength=0.95)
        names = channels.links()[:6]
        path = channels.coupling[names[0]]
        through = every[:, :, None] * np.linalg.inv(np.eye(14) - path.scattering * every[:, None, :])
        fields = [
            channels.link(name)[0] + through @ channels.coupling[name].incident @ channels.coupling[name].outgoing
            for name in names
        ]
        best = np.linalg.svd(np.transpose(fields).reshape(-1, 3, 2), compute_uv=False)[:, 0].max() ** 2
        station = ArrayStationSearch(links_through(surface, channels, names), 2, coherent=True)
        found = station.shortlist(np.positive, station.priced_patterns(np.ones(3)))
        shares.append(station.gains(found).sum() / best)
    assert shares == pytest.approx([1, 1, 1], abs=0.01)


def test_a_soundings_uncertainty_adds_up_through_a_beam_by_power():
    channels = spread_channels(4, 1, 0, station_antennas=2)
    beam, codes = np.array([0.6, 0.8j]), np.zeros(4, np.uint8)
    size = abs((channels.wet_direct[0] + channels.wet_cascade[0].sum(axis=1)) @ beam)
    variances = dict(zip(channels.links(), size**2 * np.array([0.01, 0.03, 1]), strict=True))
    problem = problem_for(replace(channels, field_variance=variances), outage=0.05)
    deviation = np.sqrt((0.36 * 0.01 + 0.64 * 0.03) / 2)
    expected_j = 0.5 * 0.8 * (size * (1 - 1.644854 * deviation)) ** 2
    assert safe_energy_j(problem, [Slot("wet", 0.5, codes, beam=beam)]) == pytest.approx([expected_j], rel=1e-5)


def test_a_margin_counts_from_the_harvest_gain_that_was_measured_for_the_antenna_in_use():
    harvest_gain = np.array([[1e-6, 2e-6], [3e-6, 4e-6]])
    channels = replace(spread_channels(4, 2, 0, station_antennas=2), harvest_gain=harvest_gain)
    slot = Slot("harvest", 0.5, None, beam=np.array([0, 1 + 0j]))
    safe_j = safe_energy_j(problem_for(channels, margin_db=10.0), [slot])
    assert safe_j == pytest.approx(0.5 * 0.8 * harvest_gain[:, 1] / 10, rel=1e-9)


def test_a_measured_gain_in_a_shared_slot_belongs_to_its_own_sensor_and_antenna():
    channels = spread_channels(16, 2, 1, reference_gain_db=-18, access_point_antennas=2)
    codes = np.random.default_rng(0).integers(4, size=16, dtype=np.uint8)
    gain = 100 * np.abs(channels.link("wit/2/2")[1]).sum() ** 2
    channels = replace(channels, measured={"wit/2/2": MeasuredPattern(codes, gain)})
    plan = solve(problem_for(channels, sharing="always", noise_dbm=-65, min_rate_bit_per_hz=0.05))
    slot = plan.slots[-1]
    assert slot.sensors == (1, 2) and slot.codes.tolist() == codes.tolist()
    first, second = channels.wit_direct + channels.wit_cascade @ 1j**codes
    second[1] *= np.sqrt(gain) / abs(second[1])
    snr = np.array(slot.tx_powers_w) / plan.problem.network.noise_w
    sinr = snr[1] * second.conj() @ np.linalg.solve(np.eye(2) + snr[0] * np.outer(first, first.conj()), second)
    assert plan.rates_bit_per_hz[1] == pytest.approx(slot.duration_s * np.log2(1 + sinr.real))
