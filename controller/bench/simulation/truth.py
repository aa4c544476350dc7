"""The true links of a simulated bench. They are harder than the model that is fitted to them."""

from collections.abc import Callable, Mapping
from functools import lru_cache

import numpy as np

from controller.bench.simulation.fading import Fading
from controller.bench.simulation.placement import Placement
from controller.formats.states import read_states
from controller.lab.lab import Lab
from controller.model.arrays import Complex, Real
from controller.model.coupling import leaving_waves
from controller.model.errors import InputError
from controller.model.geometry import SPEED_OF_LIGHT_M_PER_S
from controller.model.link import Link
from controller.model.link_id import parse_link
from drivers.warning_log import WarningLog

_MAX_COUPLED_ELEMENTS = 1024
_log = WarningLog(__name__)


class LinkResponse:
    """One link's true field, y = d + bᵀΓ(I − SΓ)⁻¹a, where d, a and b follow time, frequency and position.

    a is the wave that comes in to each element, and b the path out from it. S is the link's own coupling (N, N) if
    `truth` has one, else `coupling`, which may be None.
    """

    def __init__(
        self, lab: Lab, link: str, truth: Link, placement: Placement, coupling: Complex | None, scale: float
    ) -> None:
        direct, cascade = truth.direct, truth.cascade
        if own := truth.coupling:
            coupling, self._incoming, outgoing = own.scattering, own.incident, own.outgoing
        else:
            self._incoming = placement.incident()
            outgoing = cascade / self._incoming
        # It is the sensor's side that changes in time. By reciprocity, a sensor that transmits can be taken to receive.
        self._is_reversed = coupling is not None and parse_link(link).kind == "wit"
        if coupling is not None and self._is_reversed:
            coupling, self._incoming, outgoing = coupling.T, outgoing, self._incoming
        start = np.append(direct, outgoing) * scale
        powers = np.append(abs(start[0]) ** 2, np.full(len(cascade), np.mean(np.abs(start[1:]) ** 2)))
        settings = lab.settings.simulation
        seed = [settings.seed, *link.encode()]
        self._fading = Fading(start, powers, settings.fading_half_life_s, settings.sudden_moves_s, seed)
        self._changes_in_time = bool(settings.fading_half_life_s or settings.sudden_moves_s)
        self._coupling = coupling
        self._change = lru_cache(maxsize=2)(lambda frequency_hz, axes: placement.change(frequency_hz, dict(axes)))

    def __call__(
        self, reflection: Complex, ages_s: Real, frequency_hz: float, position: Mapping[str, float]
    ) -> Complex:
        """The transmission (M,) under each Γ (M, N), at the age beside it."""
        change = self._change(frequency_hz, tuple(position.items()))
        ages_s = ages_s if self._changes_in_time else ages_s[:1]
        coefficients = np.array([self._fading.at(age_s) for age_s in ages_s])
        first, second = (change.outgoing, change.incoming) if self._is_reversed else (change.incoming, change.outgoing)
        incoming, outgoing = self._incoming * first, coefficients[:, 1:] * second
        if self._coupling is None:
            leaving = reflection * incoming
        else:
            leaving = leaving_waves(self._coupling, incoming, reflection)
        return coefficients[:, 0] * change.direct + np.sum(outgoing * leaving, axis=1)


def lab_coupling(lab: Lab) -> Complex | None:
    """The scattering matrix (N, N) for `[simulation] coupling_db`.

    Sᵢⱼ = c·(r₀/rᵢⱼ)²·exp(−2πj·rᵢⱼ/λ), with r₀ between nearest neighbours.
    Along a ground plane a wave falls with the square of the distance.
    """
    coupling_db, elements = lab.settings.simulation.coupling_db, lab.surface.elements
    if coupling_db is None or elements == 1:
        return None
    place = ("simulation", "coupling_db")
    if elements > _MAX_COUPLED_ELEMENTS:
        raise lab.error(place, f"can be simulated for {_MAX_COUPLED_ELEMENTS:,} elements at most, not {elements:,}")
    positions_m = lab.elements_m()
    apart_m = np.linalg.norm(positions_m[:, None] - positions_m, axis=2)
    phases = np.exp(-2j * np.pi * apart_m * lab.settings.network.carrier_hz / SPEED_OF_LIGHT_M_PER_S)
    np.fill_diagonal(apart_m, np.inf)
    coupling = 10 ** (coupling_db / 20) * (apart_m.min() / apart_m) ** 2 * phases
    excess_db = 20 * np.log10(np.linalg.norm(coupling, 2))
    if excess_db >= 0:
        limit_db = np.floor(10 * (coupling_db - excess_db)) / 10
        raise lab.error(place, f"would make this surface give out more than it takes in; the most is {limit_db:.1f}")
    return coupling


def states_by_frequency(lab: Lab) -> Callable[[float], Complex]:
    """The state table at any frequency. Past the ends of a measured table it is that of the carrier."""
    path = lab.settings.surface.states or (lab.builtin_surface and lab.builtin_surface.states_csv)
    warned = False

    @lru_cache(maxsize=2)
    def states_at(frequency_hz: float) -> Complex:
        nonlocal warned
        if not path or frequency_hz == lab.settings.network.carrier_hz:
            return lab.surface.states
        try:
            return read_states(path, frequency_hz)[0]
        except InputError:
            if not warned:
                _log.warning("outside the state table, the simulated elements reflect as they do at the carrier")
            warned = True
            return lab.surface.states

    return states_at
