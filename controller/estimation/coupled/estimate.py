"""A coupled link as solved from readings, with what it predicts and how sure it is."""

import contextlib
from functools import cached_property

import numpy as np

from controller.estimation.coupled.descent import Descent, Sample
from controller.estimation.coupled.fronts import nearest_front
from controller.estimation.coupled.network import Layout
from controller.estimation.coupled.optima import strongest_patterns
from controller.estimation.coupled.screen import has_structure
from controller.estimation.coupled.search import Search
from controller.estimation.linear.estimate import Estimate, LinearEstimate
from controller.estimation.linear.solution import DRAWS, OUTLIER_SIGMAS
from controller.model.arrays import Codes, Complex, Indices, Mask, Real
from controller.model.coupling import Coupling
from controller.model.errors import InputError
from controller.model.link import Link, SurfaceCoupling
from controller.model.surface import Surface
from controller.model.units import to_db

MAX_COUPLED_GROUPS = 1024
MAX_COUPLED_ELEMENTS = 1024
"""However they are grouped, a coupled link is stored and planned with a matrix of N × N."""
_RIVALS = 32
_CHECKED_ROWS = 4
_MAX_SIZE = 1e3
"""Of a coupling, and of one element's path beside a typical reading. Real ones are under 1."""
_ROWS_AT_ONCE = 2048


class CoupledProblem:
    """The readings of a linear fit, set up for coupled ones on a surface of so many `columns`.

    Each group of tied elements is one port. Where none are tied, an element that never switched is a port too, since
    it still scatters onto its neighbours.
    """

    def __init__(
        self, linear: Estimate, codes: Codes, readings: Real | Complex, columns: int, good_error: float
    ) -> None:
        self.linear, self.columns, ties = linear, columns, linear.ties
        alone = ties.sizes.max() == 1 and len(ties.groups) <= MAX_COUPLED_GROUPS
        self.leaders: Indices = np.arange(len(ties.groups)) if alone else ties.leaders
        """The first element of each port."""
        self.port_of_element: Indices = self.leaders if alone else ties.groups
        self.switched: Mask = ties.groups[self.leaders] >= 0
        layout = Layout(*np.divmod(self.leaders, columns), len(linear.states))
        values = linear.scaled(readings[linear.used])
        self.sample = Sample(layout, linear.states, codes[np.ix_(linear.used, self.leaders)], values, good_error)
        direct, coefficients = linear.link()
        cascade = np.zeros(layout.elements, complex)
        cascade[self.switched] = coefficients / linear.scale
        self._linear_link = direct / linear.scale, cascade
        self._search = Search(self.sample, *self._linear_link)

    def is_promising(self) -> bool:
        """Whether the linear fit's residuals have the marks of coupling, or of a wrong state table."""
        return has_structure(self.sample, *self._linear_link)

    def can_start_from(self, known: SurfaceCoupling) -> bool:
        """Whether a coupling was found on a surface that is grouped as this one is."""
        return known.kernel.shape == self.sample.layout.kernel_shape

    def solve(self, known: SurfaceCoupling | None) -> "CoupledEstimate":
        """The best coupled link that is found, starting from the `known` coupling if that can be done."""
        if known is not None and self.can_start_from(known):
            with contextlib.suppress(np.linalg.LinAlgError):
                return CoupledEstimate(self, self._search.best(known), self._search.free)
        return CoupledEstimate(self, self._search.best(None), self._search.free)

    def solve_with_free_states(self, start: Estimate) -> "CoupledEstimate":
        """The model of `start`, coupled or not, with the state table fitted as well."""
        descent = start.descent if isinstance(start, CoupledEstimate) else None
        return CoupledEstimate(self, *self._search.with_free_states(descent))


class CoupledEstimate(Estimate):
    """A link through a surface whose elements couple, at the end of a descent."""

    model = "coupled"

    def __init__(self, problem: CoupledProblem, descent: Descent, free: Indices) -> None:
        self._problem, self.descent, self._free = problem, descent, free
        linear, layout = problem.linear, problem.sample.layout
        self.states, self.used, self.coherent, self.scale = linear.states, linear.used, linear.coherent, linear.scale
        self.first_codes, self.ties, self.confounded = linear.first_codes, linear.ties, linear.confounded
        self.patterns, self.spread = linear.patterns, linear.spread
        self.noise = descent.noise
        self.floor = 0.0 if self.coherent else float(descent.z[layout.floor[0]].real ** 2)
        self.outliers = np.abs(descent.residuals) > OUTLIER_SIGMAS * descent.sigma
        root = descent.covariance_root(free)
        draws = root @ np.random.default_rng(0).normal(size=(len(root), DRAWS))
        self._deviations = (draws[::2] + 1j * draws[1::2]).astype(np.complex64)

    @property
    def surface_coupling(self) -> SurfaceCoupling:
        layout, z = self._problem.sample.layout, self.descent.z
        return SurfaceCoupling(z[layout.kernel].reshape(layout.kernel_shape), complex(z[layout.alpha[0]]))

    def refitted(self, codes: Codes, readings: Real | Complex, seed: int) -> Estimate:
        """Carry the descent on to all rows of the log, unless those tie the elements differently."""
        linear = LinearEstimate(codes, readings, self.states, np.ones(len(codes), bool), seed)
        if not np.array_equal(linear.ties.groups, self.ties.groups):
            return self
        linear.scale = self.scale
        last = self.descent
        problem = CoupledProblem(linear, codes, readings, self._problem.columns, last.sample.good_error)
        descent = Descent(problem.sample, last.z, last.centre, last.width).run(self._free, 10)
        return CoupledEstimate(problem, descent, self._free)

    def fitted_states(self) -> Complex:
        """The state table as fitted, moved by the common factor and offset that bring it nearest to the given one."""
        tables = [self.descent.network.states]
        if not self.coherent:
            tables.append(tables[0].conj())  # Power cannot tell a table from its mirror image.
        bases = [np.column_stack([np.ones(len(table)), table]) for table in tables]
        moved = [basis @ np.linalg.lstsq(basis, self.states, rcond=None)[0] for basis in bases]
        return min(moved, key=lambda table: float(np.linalg.norm(table - self.states)))

    def check(self) -> None:
        """Raise a FloatingPointError unless the link is of a sane size, and predicts as the search found it to."""
        super().check()
        path, codes = self.descent.network.path, self._problem.sample.codes[:_CHECKED_ROWS]
        sizes = np.abs(path.scattering).max(), np.abs(path.incident).max() * np.abs(path.outgoing).max()
        if not max(sizes) < _MAX_SIZE:
            raise FloatingPointError
        try:
            exact = self.descent.network.direct + path.field(self.descent.network.states[codes])
        except InputError:
            raise FloatingPointError from None
        if not np.abs(exact - self._fields(codes)[0]).max() < 0.05 * max(np.abs(exact).max(), 1):
            raise FloatingPointError

    def nearest_linear_links(self) -> tuple[Link, Link]:
        """The linear link that is nearest to this one, and the smooth front that is nearest to that."""
        linear, problem = super().element_link(), self._problem
        members = problem.port_of_element[:, None] == np.arange(len(problem.leaders))
        layout = problem.sample.layout
        front = np.exp(layout.front_terms @ nearest_front(layout, linear.cascade @ members))
        return linear, Link(linear.direct, (members / members.sum(axis=0)) @ front)

    def element_link(self) -> Link:
        network = self.descent.network
        ports = network.path
        member = self._problem.port_of_element[:, None] == np.arange(len(ports.incident))
        share = member / np.sqrt(member.sum(axis=0))
        # Readings fix only the product of the two waves, and the search may have let one grow as the other shrank.
        size = np.sqrt(np.mean(np.abs(ports.incident) ** 2))
        incident, outgoing = share @ ports.incident / size, share @ ports.outgoing * size * self.scale
        path = Coupling(share @ ports.scattering @ share.T, incident, outgoing)
        return Link(network.direct * self.scale, super().element_link().cascade, path)

    def predict(self, codes: Codes) -> tuple[Real | Complex, Real]:
        fields, changes = self._fields(codes[:, self._problem.leaders])
        if self.coherent:
            return fields, np.sqrt(np.mean(np.abs(changes) ** 2, axis=1))
        amplitudes = np.sqrt(np.abs(fields) ** 2 + self.floor)
        return amplitudes, np.sqrt(np.mean(_along(fields, changes) ** 2, axis=1))

    def link(self) -> tuple[complex, Complex]:
        """The linear link that is nearest over random patterns: each coefficient is the mean of ∂y/∂Γ."""
        network, codes = self.descent.network, self._problem.sample.codes[:128]
        forward = network.incident(codes)
        coefficients = np.mean(forward * network.incident(codes, backwards=True), axis=0).astype(complex)
        coefficients = coefficients[self._problem.switched]
        direct = np.mean(network.fields(codes, forward) - self.states[codes[:, self._problem.switched]] @ coefficients)
        return complex(direct * self.scale), coefficients * self.scale

    def best_group_codes(self) -> Codes:
        return self._optima[0, self._problem.switched]

    def expected_loss_db(self, optimism: float) -> float:
        """The mean shortfall of the best pattern, over links that the readings also allow.

        For each such link it is the gain of the best rival optimum, or of all single changes together.
        """
        best, count = self._optima[0], len(self.states)
        elements = np.flatnonzero(self._problem.switched)
        by_angle = np.argsort(np.angle(self.states - self.states.mean()))
        place = np.argsort(by_angle)[best[elements]]
        neighbours = []
        for step in {1, count - 1}:
            changed = np.tile(best, (len(elements), 1))
            changed[np.arange(len(elements)), elements] = by_angle[(place + step) % count]
            neighbours.append(changed)
        rivals = self._optima[:_RIVALS]
        fields, changes = self._fields(np.vstack([rivals, *neighbours]))
        levels_db = to_db((np.abs(fields[:, None]) + optimism * _along(fields, changes)) ** 2)
        gains_db = np.maximum(levels_db - levels_db[0], 0)
        return float(np.mean(np.maximum(gains_db[: len(rivals)].max(axis=0), gains_db[len(rivals) :].sum(axis=0))))

    def dead_groups(self, optimism: float) -> Mask:
        """Groups 20 dB below the median. The coupled fit does not give each its own error bar."""
        strength = np.abs(self.link()[1]) / self.ties.sizes
        return strength < 0.1 * np.median(strength)

    @cached_property
    def _optima(self) -> Codes:
        """Different local optima (R, ports) of the link's gain, the strongest first."""
        network, problem = self.descent.network, self._problem
        first = self.first_codes[problem.leaders]
        still = {int(port): int(first[port]) for port in np.flatnonzero(~problem.switched)}
        return strongest_patterns(network.link, Surface(1, len(first), network.states, stuck=still))

    def _fields(self, codes: Codes) -> tuple[Complex, Complex]:
        """The fields of codes (R, ports), and their first-order changes (R, DRAWS) under each draw of the unknowns."""
        network, fields, changes = self.descent.network, [], []
        for first in range(0, len(codes), _ROWS_AT_ONCE):
            part = codes[first : first + _ROWS_AT_ONCE]
            forward, backward = network.incident(part), network.incident(part, backwards=True)
            fields.append(network.fields(part, forward))
            changes.append(network.jacobian(part, forward, backward, self._free) @ self._deviations)
        return np.concatenate(fields), np.concatenate(changes).astype(complex)


def _along(fields: Complex, changes: Complex) -> Real:
    """The change of |y| to first order. The rest of `changes` turns y, and is large: power leaves its phase open."""
    return (np.exp(-1j * np.angle(fields))[:, None] * changes).real
