"""The planner with several antennas, channel error and coupling, as Markdown tables: `python -m benchmarks.antennas`.

Times are CPU times on one thread. Nearly all of the run goes to the cvxpy comparison, which comes last.
"""

import json
import time
from dataclasses import replace
from pathlib import Path

import cvxpy as cp
import numpy as np
from scipy.optimize import minimize_scalar
from threadpoolctl import threadpool_limits

from benchmarks.optimiser import gap_percent, seconds, table, with_network
from controller.checking.delivery import deliver, slot_fields, slot_gains
from controller.lab.lab import Lab
from controller.model.surface import ideal_states
from controller.optimiser.planner import solve
from controller.patterns.states import nearest_codes
from controller.runs.channels import load_channels

DATA = Path(__file__).parents[1] / "tests/data"
SHARINGS = ("never", "always", "auto")


def arrays(elements=30, station=4, access_point=4, seed=0):
    geometry = {"station_antennas": station, "access_point_antennas": access_point, "seed": seed}
    return Lab({"surface": {"columns": elements}, "geometry": geometry}).problem()


def against_floors():
    for name, floors in sorted(json.loads((DATA / "antennas/expected.json").read_text()).items()):
        problem = Lab().problem(load_channels(DATA / f"antennas/{name}.npz"))
        alone, shared, auto = (solve(with_network(problem, sharing=sharing)) for sharing in SHARINGS)
        yield (
            problem.channels.antennas("wet"),
            problem.channels.antennas("wit"),
            *(
                f"{plan.objective_bit_per_hz:.3f} ({100 * plan.objective_bit_per_hz / floors[key]:.2f} %)"
                for plan, key in ((alone, "one_sensor_a_slot"), (shared, "one_shared_slot"))
            ),
            f"{auto.objective_bit_per_hz:.3f}",
            f"{gap_percent(alone):.1f} %",
            f"{gap_percent(auto):.0f} %",
        )


def scaling():
    cases = [(elements, "Sum", {}) for elements in (128, 1024, 8192)]
    cases += [
        (128, "Sum, with outage", {"outage": 0.05, "channel_error": 0.01}),
        (128, "Max-min", {"objective": "max-min"}),
    ]
    for elements, goal, changes in cases:
        times_s = [seconds(with_network(arrays(elements, seed=seed), **changes)) for seed in range(3)]
        yield f"{elements:,}", goal, f"{np.median(times_s):.2f}", f"{max(times_s):.2f}"


def shortfalls(plan, error, rng, draws=20_000):
    """How often each sensor runs short, for single antennas and a linear rectifier."""
    network, channels = plan.problem.network, plan.problem.channels
    terms = np.column_stack([channels.wet_direct, channels.wet_cascade])
    terms = terms * (
        1 + np.sqrt(error / 2) * rng.standard_normal((draws, len(terms), 2 * terms.shape[1])).view(complex)
    )
    harvested_j = 0.0
    for slot in plan.slots:
        if slot.kind != "wit":
            fields = (
                terms[..., 0] if slot.codes is None else terms @ np.append(1, plan.problem.surface.states[slot.codes])
            )
            harvested_j += slot.duration_s * network.efficiency * network.source_power_w * np.abs(fields) ** 2
    return (harvested_j < deliver(plan, slot_gains(plan)).needed_j).mean(axis=0)


def outages():
    rng, problems = np.random.default_rng(1), [arrays(30, 1, 1, seed) for seed in range(20)]
    for error_db, outage in ((-20, None), (-20, 0.05), (-20, 0.001), (-30, 0.05), (-10, 0.05)):
        error, shares, worst = 10 ** (error_db / 10), [], 0.0
        for problem in problems:
            plan = solve(with_network(problem, outage=outage, channel_error=error))
            shares.append(100 * plan.objective_bit_per_hz / solve(problem).objective_bit_per_hz)
            worst = max(worst, shortfalls(plan, error, rng).max())
        yield error_db, outage or "Unset", f"{worst:.4f}", f"{np.median(shares):.1f} %", f"{min(shares):.1f} %"


def coupling():
    known = json.loads((DATA / "fullwave/expected.json").read_text())
    for path in sorted((DATA / "fullwave").glob("*.npz")):
        size = {key: known[path.stem][key] for key in ("rows", "columns")}
        lab = Lab({"surface": size, "network": {"objective": "max-min", "element_circuit_w": 0}})
        for bits in (1, 2):
            problem = lab.problem(load_channels(path))
            problem = replace(problem, surface=replace(problem.surface, states=0.9 * ideal_states(bits)))
            start_s, plan = time.process_time(), solve(problem)
            taken_s = time.process_time() - start_s
            blind = solve(replace(problem, channels=replace(problem.channels, coupling={})))
            best_db = known[path.stem]["best_known_gain_db"][f"{bits} bit"]
            losses_db = [_worst_wit_loss_db(each, problem.channels, best_db) for each in (plan, blind)]
            yield path.stem, bits, *(f"{loss_db:z.2f}" for loss_db in losses_db), f"{taken_s:.1f}"


def _worst_wit_loss_db(plan, channels, best_db):
    fields = {link: field for by_link in slot_fields(plan, channels) for link, field in by_link.items()}
    return max(best_db[link] - 20 * np.log10(abs(field)) for link, field in fields.items() if link.startswith("wit"))


class Alternation:
    """The usual way to the paper's problem: improve one set of variables at a time, with one shared slot.

    Each pattern comes from a semidefinite relaxation and 100 Gaussian draws. The WIT pattern minimises the weighted
    mean square error of fixed MMSE receivers. Sensors spend all that they have.
    """

    def __init__(self, problem, solver_options):
        self.solver_options = solver_options
        self.network, self.states, channels = problem.network, problem.surface.states, problem.channels
        self.wet, self.wit = (
            np.concatenate([cascade, direct[..., None]], axis=2)
            for direct, cascade in map(channels.arrays, ("wet", "wit"))
        )
        gains, beams = np.linalg.eigh(np.atleast_2d(channels.surface_gain))
        self.dc_w = self.network.efficiency * self.network.source_power_w
        draw_w = channels.elements * self.network.element_circuit_w
        harvest_s = draw_w / (draw_w + self.dc_w * gains[-1])
        self.spare_s, self.stored_j = (
            1 - harvest_s,
            harvest_s * self.dc_w * np.abs(self.wet[..., -1] @ beams[:, -1]) ** 2,
        )
        self.rng, self.relaxations = np.random.default_rng(0), 0
        self.beam, self.wit_s = beams[:, -1], self.spare_s / 2
        self.wet_pattern = self.wit_pattern = np.ones(channels.elements + 1, dtype=complex)

    def solve(self, most_rounds=10):
        """Until a round gains under 0.1 %."""
        reached = 0.0
        for _ in range(most_rounds):
            self._wet_step()
            self._wit_step()
            best = minimize_scalar(lambda wit_s: -self.rate(wit_s=wit_s), bounds=(0.01, self.spare_s), method="bounded")
            before, reached, self.wit_s = reached, -best.fun, best.x
            if reached < 1.001 * before:
                break
        return reached

    def rate(self, **changes):
        return -changes.get("wit_s", self.wit_s) * np.log2(self._errors(self._received(**changes))).sum()

    def _received(self, **changes):
        """The fields (K, M) at the access point, in units of the noise."""
        now = vars(self) | changes
        return self._amplitudes(now)[:, None] * (self.wit @ now["wit_pattern"])

    def _amplitudes(self, now):
        gains = np.abs(self.wet @ now["wet_pattern"] @ now["beam"]) ** 2
        energy_j = self.stored_j + (self.spare_s - now["wit_s"]) * self.dc_w * gains
        return np.sqrt(np.maximum(energy_j / now["wit_s"] - self.network.sensor_circuit_w, 0) / self.network.noise_w)

    def _errors(self, received):
        return np.linalg.inv(np.eye(len(received)) + received @ received.conj().T).diagonal().real

    def _wet_step(self):
        """The rate is about the sum of the logarithms of the gains, so each is priced at its reciprocal."""
        prices = 1 / (np.abs(self.wet @ self.wet_pattern) ** 2).sum(axis=1)
        paths = np.sqrt(prices)[:, None] * (self.beam @ self.wet)
        self._relax("wet_pattern", paths.conj().T @ paths)
        fields = self.wet @ self.wet_pattern
        fields /= np.linalg.norm(fields, axis=1, keepdims=True)
        beams = [self.beam, np.linalg.eigh(fields.conj().T @ fields)[1][:, -1]]
        self.beam = max(beams, key=lambda beam: self.rate(beam=beam))

    def _wit_step(self):
        received, paths = self._received(), self._amplitudes(vars(self))[:, None, None] * self.wit
        receivers = np.linalg.solve(np.eye(received.shape[1]) + received.T @ received.conj(), received.T)
        errors = np.einsum("mk,jmn->kjn", receivers.conj(), paths)
        errors[..., -1] -= np.eye(len(paths))
        errors = (errors / np.sqrt(self._errors(received))[:, None, None]).reshape(-1, paths.shape[2])
        self._relax("wit_pattern", -errors.conj().T @ errors)

    def _relax(self, name, worth):
        """Raise xᴴ·worth·x over patterns x that end in 1, and keep the draw with the best rate."""
        lifted = cp.Variable(worth.shape, hermitian=True)
        goal = cp.real(cp.sum(cp.multiply(worth.T / np.linalg.norm(worth, 2), lifted)))
        cp.Problem(cp.Maximize(goal), [lifted >> 0, cp.real(cp.diag(lifted)) == 1]).solve(cp.SCS, **self.solver_options)
        self.relaxations += 1
        values, vectors = np.linalg.eigh(lifted.value)
        drawn = self.rng.standard_normal((100, 2 * len(worth))).view(complex) @ (vectors * np.sqrt(values.clip(0))).T
        drawn = self.states[nearest_codes(np.exp(1j * np.angle(drawn / drawn[:, -1:])), self.states)]
        setattr(self, name, max([getattr(self, name), *drawn], key=lambda pattern: self.rate(**{name: pattern})))


def against_alternation():
    problem = arrays(128)
    auto = solve(problem)
    for tolerance, options in (("10⁻³", {"eps": 1e-3}), ("cvxpy's default", {})):
        other, start_s = Alternation(problem, options), time.process_time()
        reached = other.solve()
        other_s, auto_s = time.process_time() - start_s, seconds(problem, repeats=5)
        rates = f"{auto.objective_bit_per_hz:.2f}", f"{reached:.2f}"
        yield tolerance, f"{auto_s:.2f}", f"{other_s:.1f}", f"{other_s / auto_s:,.0f}", other.relaxations, *rates


def main():
    with threadpool_limits(1):
        header = ["L", "M", "One sensor a slot", "One shared slot", "`auto`", "Gap: one a slot", "Gap: `auto`"]
        table("bit/Hz, and the share of a separate implementation's", header, against_floors())
        table("K = 6, L = M = 4: 3 draws", ["N", "Goal", "Median (s)", "Longest (s)"], scaling())
        header = ["Error (dB)", "`outage`", "Worst sensor's share of draws short", "Rate kept: median", "Least"]
        table("Channel error: 20 deployments, 20,000 draws each", header, outages())
        header = ["Network", "Bits", "Worst WIT loss (dB)", "With coupling ignored (dB)", "Time (s)"]
        table("Full-wave networks, against their best known gains", header, coupling())
        header = ["Tolerance", "`auto` (s)", "cvxpy (s)", "Ratio", "Relaxations", "`auto` (bit/Hz)", "cvxpy (bit/Hz)"]
        table("Against alternating optimisation: N = 128, K = 6, L = M = 4", header, against_alternation())


if __name__ == "__main__":
    main()
