"""Fit one link to readings, and judge how far the fit can be trusted."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from controller.estimation import censored, trust
from controller.estimation.choice import Choice, Evidence, attempt, choose, repeatability, with_rounding
from controller.estimation.coupled.estimate import CoupledEstimate
from controller.estimation.doubt import Doubt
from controller.estimation.linear.estimate import MIN_HELD_OUT
from controller.estimation.linear.identifiability import find_ties, label_rows
from controller.estimation.linear.line_of_sight import Sight
from controller.model.arrays import Codes, Complex, Indices, Mask, Real
from controller.model.coupling import Coupling
from controller.model.errors import InputError
from controller.model.link import Link, SurfaceCoupling

_MAX_COMPARED = 200


@dataclass(frozen=True, eq=False)
class LinkFit:
    """One link as fitted, with its best pattern and how far it can be trusted. Powers are in the readings' unit."""

    direct: complex
    cascade: Complex
    """Shape (N,). Tied elements share their coefficient equally; one that never switched has 0."""
    held_out_rms_db: float
    """The error on readings that the fit had not seen, outliers apart; NaN if there were too few."""
    trusted: bool
    warnings: tuple[str, ...]
    dead_elements: tuple[int, ...]
    """Elements that switched, yet are clearly far weaker than the typical one."""
    outliers: tuple[int, ...]
    """Rows whose readings were set aside."""
    best_codes: Codes
    best_power: float
    expected_loss_db: float
    """How far `best_codes` is likely to fall short of the true best pattern, given the noise; NaN if unknown."""
    noise_floor: float
    """The power that the meter seems to read with no signal. It is no part of |y|²."""
    groups: Indices
    """Elements that always switched together share a number; −1 for those that never switched. Shape (N,)."""
    coupling: Coupling | None = None
    """The path through the surface, if its elements were found to couple. `cascade` then only approximates it."""
    surface_coupling: SurfaceCoupling | None = None
    """The part of `coupling` that belongs to the surface. It gives the fit of another link a start."""
    field_variance: float = 0.0
    """E|δy|²: how uncertain the field of a strong pattern is."""
    doubts: tuple[Doubt, ...] = ()
    """The `warnings`, each with its code and severity."""
    model: str = "linear"
    """The model that the held-out readings chose: "linear", "coupled" or "line-of-sight"."""
    measured_codes: Codes | None = None
    """The strongest pattern that was read, shape (N,). Where the fit is not trusted, it is the safer choice."""
    measured_power: float | None = None
    """What that pattern read: the median, if it was read several times. None if the reading was only a bound."""

    @property
    def link(self) -> Link:
        """The fitted link, whose `field(states[codes])` predicts any pattern, with coupling or without."""
        return Link(self.direct, self.cascade, self.coupling)

    @property
    def kept_codes(self) -> Codes:
        """The pattern that a sounding keeps: the strongest that was measured, or else the fit's best."""
        return self.best_codes if self.measured_codes is None else self.measured_codes

    def scaled(self, factor: float) -> "LinkFit":
        """The fit to readings that are `factor` times as strong, in power."""
        link = self.link.scaled(np.sqrt(factor))
        return replace(
            self,
            direct=link.direct,
            cascade=link.cascade,
            coupling=link.coupling,
            best_power=factor * self.best_power,
            noise_floor=factor * self.noise_floor,
            field_variance=factor * self.field_variance,
            measured_power=None if self.measured_power is None else factor * self.measured_power,
        )

    def doubted(self, doubts: Sequence[Doubt], *, first: bool = False) -> "LinkFit":
        """A copy of the fit with more doubts, before or after its own. With a grave one, it is not trusted."""
        every = (*doubts, *self.doubts) if first else (*self.doubts, *doubts)
        trusted = all(doubt.severity != "grave" for doubt in every)
        return replace(self, trusted=trusted, warnings=tuple(doubt.text for doubt in every), doubts=every)


def fit_link(
    codes: Codes,
    readings: Real | Complex,
    states: Complex,
    *,
    held_out: Mask | None = None,
    seed: int = 0,
    columns: int | None = None,
    surface_coupling: SurfaceCoupling | None = None,
    sight: Sight | None = None,
    low: Mask | None = None,
    high: Mask | None = None,
) -> LinkFit:
    """Fit patterns `codes` (M, N) to `readings` (M,): linear powers in any unit, or complex fields.

    Power fixes a link only up to a common phase, and up to a conjugate if the `states` (L,) lie on a line, as two
    always do; no pattern's power depends on either.

    Args:
        held_out: Rows that only test the fit. With no mask, some patterns are held out to choose the model and give
            its error, and the link is then fitted again on all.
        seed: Of the search's random starts.
        columns: How many the surface has. If given, coupling or line of sight is fitted where it predicts better.
        surface_coupling: That of an earlier fit on the same surface, to start from.
        sight: What the geometry says of the link.
        low: Rows that are only bounds: the power was no higher than the reading.
        high: Rows in which it was no lower.
    """
    codes, readings, states = checked(codes, readings, states)
    if columns is not None and (columns < 1 or codes.shape[1] % columns):
        raise InputError(f"{codes.shape[1]} elements do not make whole rows of {columns} columns")
    mask = _choose_held_out(codes, readings, seed) if held_out is None else np.asarray(held_out, bool)
    if mask.shape != readings.shape:
        raise InputError(f"the held-out mask has shape {mask.shape}, but there are {len(readings)} readings")
    if not readings[~mask].any():
        raise InputError("no reading above zero is left to fit once the held-out rows are taken away")
    low, high = (np.zeros(len(readings), bool) if rows is None else rows for rows in (low, high))
    inside = ~(low | high)
    noise = with_rounding(_noise_of_repeats(codes[inside], readings[inside]), readings[inside])
    evidence = Evidence(codes, readings, ~mask, states, noise, columns, surface_coupling, sight, seed)
    evidence = censored.filled_in(evidence, low, high)
    choice = choose(evidence)
    if held_out is None and mask.any():
        choice = _refitted_on_all(choice, evidence)
    fit = conclude(choice, rows=evidence.rows)
    if not inside.all():
        fit = fit.doubted(trust.doubts_about_range(choice.estimate, low, high), first=True)
    if extrapolation := trust.doubts_about_reach(choice.estimate, codes, fit.best_codes):
        others = [doubt for doubt in fit.doubts if doubt.code != trust.UNSURE]
        fit = replace(fit, expected_loss_db=np.nan, doubts=()).doubted([*others, *extrapolation])
    if fit.trusted:
        fit = fit.doubted(trust.doubts_from_a_log(choice.estimate, codes[inside], readings[inside]))
    inside[list(fit.outliers) if fit.trusted else []] = False
    if inside.any():
        strongest, power = _strongest(codes[inside], readings[inside])
        fit = replace(fit, measured_codes=strongest, measured_power=power)
    return fit.doubted(trust.notes_about_ties(choice.estimate))


def _strongest(codes: Codes, readings: Real | Complex) -> tuple[Codes, float]:
    """The pattern whose readings have the highest median power, and that power."""
    powers = np.abs(readings) ** 2 if np.iscomplexobj(readings) else readings.real
    labels = label_rows(codes)
    leading = np.unique(labels[np.argsort(-powers)[:_MAX_COMPARED]])
    medians = [np.median(powers[labels == label]) for label in leading]
    return codes[np.argmax(labels == leading[np.argmax(medians)])].copy(), float(max(medians))


def _refitted_on_all(choice: Choice, evidence: Evidence) -> Choice:
    """The chosen model carried on to the held-out rows too. It keeps its score, and stays as it is if that fails."""
    chosen, notes = choice.estimate, list(choice.notes)
    refit = attempt("final", lambda: chosen.refitted(evidence.codes, evidence.readings, evidence.seed), notes)
    return replace(choice, estimate=refit if refit and refit.model == chosen.model else chosen, notes=tuple(notes))


def checked(codes: Codes, readings: Real | Complex, states: Complex) -> tuple[Codes, Real | Complex, Complex]:
    """Return the arguments of `fit_link` as arrays of the right types, or raise `InputError`."""
    codes, states = np.asarray(codes), np.asarray(states, complex)
    readings = np.asarray(readings, complex if np.iscomplexobj(readings) else float)
    if codes.ndim != 2 or readings.shape != codes.shape[:1] or codes.size == 0:
        raise InputError(f"a fit needs patterns (M, N) and readings (M,), not {codes.shape} and {readings.shape}")
    if states.ndim != 1 or not 2 <= len(states) <= 256 or not np.isfinite(states).all():
        raise InputError("a state table needs 2 to 256 finite states")
    if states.std() <= 1e-9 * np.abs(states).max():
        raise InputError("all states of the table are equal, so no pattern differs from another")
    if codes.dtype.kind not in "iub" or codes.min() < 0 or codes.max() >= len(states):
        raise InputError(f"codes must be whole numbers from 0 to {len(states) - 1}, to match the state table")
    bad = ~np.isfinite(readings) | (np.isrealobj(readings) & (readings.real < 0))
    if bad.any():
        raise InputError(f"reading {bad.argmax()} is {readings[bad.argmax()]}: it must be finite and linear, not in dB")
    if not readings.any():
        raise InputError("every reading is zero: the meter received nothing")
    return codes.astype(np.uint8, copy=False), readings, states


def conclude(choice: Choice, stuck: Collection[int] = (), rows: Indices | None = None) -> LinkFit:
    """Turn a chosen model into a `LinkFit`, element by element and with its verdict.

    Elements known to be `stuck` earn no warning.

    `rows` are those of the log that the fit was given, if not all were.
    """
    estimate, score = choice.estimate, choice.score
    ties, link, best_codes = estimate.ties, estimate.element_link(), estimate.best_codes()
    outliers = np.zeros(len(estimate.used), bool)
    outliers[estimate.used] = estimate.outliers
    if score and len(score.outliers) == np.sum(~estimate.used):
        outliers[~estimate.used] = score.outliers
    loss_db = estimate.expected_loss_db(score.optimism) if score else np.nan
    doubts = trust.doubts_about_readings(choice, loss_db)
    dead = estimate.dead_groups(score.optimism) if score and not doubts else np.zeros_like(estimate.confounded)
    doubts += trust.doubts_about_patterns(estimate, stuck)
    best_power = float(abs(link.field(estimate.states[best_codes])) ** 2)
    # The best pattern lines the fit's errors up, which overrates its field by about twice its loss. The prior takes
    # that out, but its width is only an estimate, so half of it counts as uncertain.
    overrated = 10 ** (np.nan_to_num(loss_db) / 20) - 1
    return LinkFit(
        direct=link.direct,
        cascade=link.cascade,
        held_out_rms_db=score.rms_db if score else np.nan,
        trusted=True,
        warnings=(),
        dead_elements=tuple(map(int, ties.elements_of(dead & ~estimate.confounded))),
        outliers=tuple(map(int, np.flatnonzero(outliers) if rows is None else rows[outliers])),
        best_codes=best_codes,
        best_power=best_power,
        expected_loss_db=loss_db,
        noise_floor=estimate.floor * estimate.scale**2,
        groups=ties.groups,
        coupling=link.coupling,
        surface_coupling=estimate.surface_coupling if isinstance(estimate, CoupledEstimate) else None,
        field_variance=estimate.field_variance(score.optimism if score else 1.0) + 2 * overrated**2 * best_power,
        model=estimate.model,
    ).doubted([*trust.doubts_about_states(choice), *doubts, *choice.notes])


def _noise_of_repeats(codes: Codes, readings: Real | Complex) -> float | None:
    """The repeatability of the amplitudes, from every pattern that the log holds more than once."""
    labels = label_rows(codes)
    order = np.argsort(labels, kind="stable")
    values = (readings if np.iscomplexobj(readings) else np.sqrt(readings))[order]
    return repeatability(np.diff(values)[np.diff(labels[order]) == 0])


def _choose_held_out(codes: Codes, readings: Real | Complex, seed: int) -> Mask:
    """Up to a fifth of the patterns, each with all its repeats, so that no test pattern was also fitted."""
    labels = label_rows(codes)
    patterns = int(labels.max()) + 1
    groups = len(find_ties(codes).leaders)
    spare = patterns - (groups + 1 if np.iscomplexobj(readings) else 3 * groups)
    count = min(patterns // 5, max(spare // 3, min(spare, 24), MIN_HELD_OUT), 5000)
    rng = np.random.default_rng([seed, 1])
    if count >= MIN_HELD_OUT:
        return np.isin(labels, rng.choice(patterns, count, replace=False))
    # With so few patterns, only repeats can be spared.
    repeats = np.setdiff1d(np.arange(len(labels)), np.unique(labels, return_index=True)[1])
    return np.isin(np.arange(len(labels)), rng.choice(repeats, len(repeats) // 3, replace=False))
