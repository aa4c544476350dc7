"""Problems that cannot be planned as they are posed, each refused with its remedy."""

import numpy as np

from controller.model.errors import InputError
from controller.model.problem import Problem
from controller.optimiser.antennas import has_antenna_choices
from controller.optimiser.methods import PAPER_METHODS
from controller.optimiser.sharing.search import MAX_SHARING_SENSORS
from controller.optimiser.timing.budget import shortest_slot_s
from controller.optimiser.wet.outage import check_error_is_known


def check_problem(problem: Problem, method: str) -> None:
    """Raise `InputError` if this method cannot plan this problem."""
    _refuse_misfits(problem)
    _refuse_for_antennas(problem, method)


def _refuse_for_antennas(problem: Problem, method: str) -> None:
    channels = problem.channels
    if method in PAPER_METHODS and has_antenna_choices(problem):
        raise InputError(f"method {method} is the paper's, for single antennas and one sensor a slot; use method auto")
    if problem.network.sharing == "always" and channels.sensors > 1:
        if not problem.can_share:
            raise InputError(
                'sharing = "always" needs the phases between the access point\'s antennas, and these channels were '
                'sounded without them; sound with a VNA, or set sharing = "auto"'
            )
        if channels.sensors > MAX_SHARING_SENSORS:
            raise InputError(f'sharing = "always" is for at most {MAX_SHARING_SENSORS} sensors, not {channels.sensors}')


def _refuse_misfits(problem: Problem) -> None:
    network, channels, elements = problem.network, problem.channels, problem.surface.elements
    check_error_is_known(problem)
    if channels.elements != elements:
        raise InputError(f"the channels are for {channels.elements} elements, but the surface has {elements}")
    weights = np.ones(channels.sensors) if network.weights is None else network.weights
    if not (weights > 0).any():
        raise InputError("every sensor's weight is 0; give at least one a positive weight")
    required = (weights > 0) & (network.objective == "max-min")
    if network.min_rate_bit_per_hz is not None:
        required |= network.min_rate_bit_per_hz > 0
    slots = 2 if problem.can_share else 1 + max(int(required.sum()), 1)
    slot_s = shortest_slot_s(problem.switching)
    if slots * slot_s > network.block_s * (1 + 1e-12) or slots * problem.switching.guard_s >= network.block_s:
        raise InputError(
            f"a block of {network.block_s:g} s is too short for this board: the plan needs {slots} slots of at least "
            f"{slot_s * 1e3:.4g} ms each; set block_s above {slots * slot_s:.4g}, and to {10 * slots * slot_s:.2g} or "
            "more to lose little"
        )
