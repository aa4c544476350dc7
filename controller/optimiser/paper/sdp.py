"""The paper's semidefinite relaxation of the WET phases, with Gaussian randomisation."""

import warnings

import numpy as np

from controller.model.arrays import Complex
from controller.model.errors import InputError
from controller.optimiser.paper.algorithm_1 import gain_prices, one_pattern_times, peak_times
from controller.optimiser.timing.budget import BlockBudget, Times
from controller.patterns.links import Links
from controller.patterns.states import unit

MAX_GROUPS = 160
_DRAWS = 100
_MAX_ITERATIONS = 20_000
_LOW_TIME_PRICE = 0.05
_SCS_INTERRUPTED = -5
"""SCS catches Ctrl-C itself, and `Problem.solve` would report this status as an ordinary failure."""


def sdp_pattern(budget: BlockBudget, links: Links, rng: np.random.Generator) -> Complex:
    """Continuous WET phases (G,): the best, by the true objective, of the top eigenvector and of Gaussian draws."""
    if links.groups > MAX_GROUPS:
        raise InputError(
            f"method sdp is practical up to {MAX_GROUPS} switchable elements, and this surface has {links.groups}; "
            "use method auto"
        )
    estimate = peak_times(budget, links)
    if estimate is None or not links.groups or not links.peak_gains[estimate.served].any():
        return links.solo_patterns[0]
    values, vectors = np.linalg.eigh(_relaxation(budget, links, estimate))
    normal = rng.standard_normal((_DRAWS, len(values), 2)) @ np.array([1, 1j])
    draws = np.vstack([vectors[:, -1], normal * np.sqrt(np.maximum(values, 0.0)) @ vectors.T])
    patterns = unit(draws[:, :-1] * draws[:, -1:].conj())
    found = [one_pattern_times(budget, links, pattern) for pattern in patterns]
    return patterns[np.argmax([times.value if times else 0.0 for times in found])]


def _relaxation(budget: BlockBudget, links: Links, estimate: Times) -> Complex:
    """V ≈ θ̃·θ̃ᴴ for θ̃ = (pattern, 1), up to a factor, shape (G + 1, G + 1).

    Times are in units of the spare time, and each sensor's energy in units of its SNR in `estimate`, which gives every
    sensor its own best pattern at once. Where the SNR is too low for the solver's logarithm, or the WET slot would be
    empty, the rate is linear in the WET gains to first order, and the relaxation maximises that instead.
    """
    import cvxpy as cp

    served = estimate.served
    paths = np.column_stack([links.cascade, links.direct])[served]
    weights = budget.weights[served] / budget.weights.max()
    lifted = cp.Variable((links.groups + 1,) * 2, hermitian=True)

    def gains(scales: np.ndarray) -> cp.Expression:
        scaled = np.sqrt(scales)[:, None] * paths
        return cp.real(cp.sum(cp.multiply(scaled @ lifted, scaled.conj()), axis=1))

    if estimate.time_price < _LOW_TIME_PRICE * budget.weights.max() or estimate.source_s[0] < 0.02 * budget.spare_s:
        prices = gain_prices(budget, estimate)
        goal = cp.sum(gains(prices[served] / (prices @ links.peak_gains)))
        constraints = [cp.real(cp.diag(lifted)) == 1]
    else:
        level = budget.weights[served] / estimate.energy_prices[served]  # 1 + SNR
        wet, wit = cp.Variable(nonneg=True), cp.Variable(len(paths), nonneg=True)
        spent = cp.Variable(len(paths), nonneg=True)
        harvested = budget.stored[served] / budget.spare_s / level + gains(
            budget.harvested_snr(np.ones(1))[served] / level
        )
        goal = weights @ (cp.multiply(np.log(level), wit) - cp.rel_entr(wit, cp.multiply(1 / level, wit) + spent))
        constraints = [
            spent + cp.multiply(budget.circuit_snr[served] / level, wit) <= harvested,
            wet + cp.sum(wit) <= 1,
            cp.real(cp.diag(lifted)) == wet,
        ]
    problem = cp.Problem(cp.Maximize(goal), [*constraints, lifted >> 0])
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # an inaccurate solution is refused below
            data, chain, inverse = problem.get_problem_data(cp.SCS, solver_opts={})
            solution = chain.solve_via_data(problem, data, solver_opts={"max_iters": _MAX_ITERATIONS})
            if solution["info"]["status_val"] == _SCS_INTERRUPTED:
                raise KeyboardInterrupt
            problem.unpack_results(solution, chain, inverse)
    except cp.SolverError as error:
        raise InputError(f"the SDP solver failed on these channels ({error}); use method auto") from error
    if problem.status != cp.OPTIMAL:
        raise InputError(f"the SDP solver ended with status {problem.status} on these channels; use method auto")
    return np.asarray(lifted.value)
