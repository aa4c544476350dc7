"""Plans on a surface with mutual coupling: against every pattern, and on a network from a full-wave solver."""

import itertools
import json
from dataclasses import replace

import numpy as np
import pytest

from controller.checking.checker import check_plan
from controller.formats.multiport import Multiport
from controller.model.channels import Channels
from controller.model.surface import ideal_states
from controller.optimiser.planner import solve
from tests.support.needs import DATA
from tests.support.problems import LOSSY_STATES, coupled, problem_for, spread_channels

NETWORK = DATA / "fullwave" / "8x8_pitch0.25_0.npz"


def field(channels, link, reflection):
    path, gamma = channels.coupling[link], np.diag(reflection)
    bounces = np.linalg.inv(np.eye(len(gamma)) - path.scattering @ gamma)
    return channels.link(link)[0] + path.outgoing @ gamma @ bounces @ path.incident


@pytest.mark.parametrize(("objective", "shared"), [("sum", True), ("max-min", False)])
def test_a_small_surface_matches_every_pattern(objective, shared):
    """Each WET pattern is timed as a network of direct paths alone, with the best WIT gains."""
    channels = coupled(spread_channels(6, 2, 3, reference_gain_db=-10), shared=shared)
    settings = {"objective": objective, "element_circuit_w": 0.0, "wet_patterns": 1, "noise_dbm": -65}
    patterns = list(itertools.product(LOSSY_STATES, repeat=6))
    fields = np.array([[field(channels, link, pattern) for link in channels.links()] for pattern in patterns])
    wit, nothing = np.abs(fields[:, 2:]).max(axis=0) + 0j, np.zeros((2, 1), dtype=complex)
    sizes = np.abs(fields[:, :2])
    best = max(
        solve(problem_for(Channels(wet + 0j, nothing, wit, nothing, 1.0), **settings), "no-irs").objective_bit_per_hz
        for wet in sizes
        if not (sizes > wet).all(axis=1).any()
    )
    plan = solve(problem_for(channels, LOSSY_STATES, **settings))
    assert plan.objective_bit_per_hz == pytest.approx(best, rel=5e-4)
    assert plan.upper_bound_bit_per_hz is None


@pytest.mark.parametrize("path", sorted(NETWORK.parent.glob("8x8*.npz")), ids=lambda path: path.stem)
def test_a_network_read_for_another_size_of_surface_is_doubted(path, caplog):
    network = Multiport(path, np.load(path)["scattering"].astype(complex))
    network.channels(64, 1e9)
    assert not caplog.text
    for elements, doubt in ((30, "port 31 should be"), (56, "port 57 should be"), (65, "port 65 should be the last")):
        network.channels(elements, 1e9)
        assert doubt in caplog.text


@pytest.mark.parametrize("bits", [1, 2])
def test_a_full_wave_network_reaches_its_best_known_gains(bits):
    channels = Multiport(NETWORK, np.load(NETWORK)["scattering"].astype(complex)).channels(64, 1e9)
    known = json.loads(NETWORK.with_name("expected.json").read_text())[NETWORK.stem]["best_known_gain_db"]
    problem = problem_for(channels, 0.9 * ideal_states(bits), objective="max-min", element_circuit_w=0.0)
    plan = solve(problem)
    assert [slot.sensor for slot in plan.slots[-2:]] == [1, 2]
    for slot in plan.slots[-2:]:
        link = f"wit/{slot.sensor}"
        gain_db = 20 * np.log10(abs(field(channels, link, problem.surface.states[slot.codes])))
        assert gain_db >= known[f"{bits} bit"][link] - 0.05

    blind = solve(replace(problem, channels=replace(channels, coupling={})))
    assert check_plan(replace(blind, problem=problem))
