"""Fit one link, y = direct + Σ cascade[n]·Γ[codes[n]], to readings, and judge how far the fit can be trusted."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from controller.estimation.estimate import FEWEST_HELD_OUT, MOST_OUTLIERS, Estimate, HeldOutScore
from controller.estimation.identifiability import find_ties, label_rows, list_elements
from controller.model import single_link
from controller.model.arrays import Codes, Complex, Indices, Mask, Real
from controller.model.errors import InputError

_MOST_UNEXPLAINED = 0.4
_MOST_LOSS_DB = 1.0


@dataclass(frozen=True, eq=False)
class LinkFit:
    """Powers are in the unit of the readings."""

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


def fit_link(
    codes: Codes, readings: Real | Complex, states: Complex, *, held_out: Mask | None = None, seed: int = 0
) -> LinkFit:
    """Fit patterns `codes` (M, N) to `readings` (M,): linear powers in any unit, or complex fields.

    Rows in the mask `held_out` only test the fit. With no mask, some patterns are held out for the error figure and the
    link is then fitted again on all. Power fixes a link only up to a common phase, and up to a conjugate if the
    `states` (L,) lie on a line, as two always do; no pattern's power depends on either.
    """
    codes, readings, states = checked(codes, readings, states)
    mask = _choose_held_out(codes, readings, seed) if held_out is None else np.asarray(held_out, bool)
    if mask.shape != readings.shape:
        raise InputError(f"the held-out mask has shape {mask.shape}, but there are {len(readings)} readings")
    if not readings[~mask].any():
        raise InputError("no reading above zero is left to fit once the held-out rows are taken away")
    estimate = Estimate(codes, readings, states, ~mask, seed)
    score = estimate.score(codes[mask], readings[mask])
    if held_out is None and mask.any():
        estimate = Estimate(codes, readings, states, np.ones_like(mask), seed)
    fit = conclude(estimate, score)
    sizes = estimate.ties.sizes
    if np.any(sizes > 1):
        tied = sizes[sizes > 1]
        note = (
            f"{tied.sum()} elements always switched together, in {len(tied)} group{'s' * (len(tied) > 1)}: "
            "each group is fitted as one, and its elements share the coefficient equally"
        )
        fit = replace(fit, warnings=(*fit.warnings, note))
    return fit


def checked(codes: Codes, readings: Real | Complex, states: Complex) -> tuple[Codes, Real | Complex, Complex]:
    """The arguments of `fit_link` as arrays of the right types, or an InputError."""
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


def conclude(estimate: Estimate, score: HeldOutScore | None, stuck: Collection[int] = ()) -> LinkFit:
    """The fit, element by element, with its verdict. Elements known to be `stuck` earn no warning."""
    ties, states = estimate.ties, estimate.states
    direct, coefficients = estimate.link()
    group_codes = single_link.best_codes(direct, coefficients, states)
    switched = ties.groups >= 0
    cascade = np.zeros(len(switched), complex)
    cascade[switched] = (coefficients / ties.sizes)[ties.groups[switched]]
    best_codes = estimate.first_codes.copy()
    best_codes[switched] = group_codes[ties.groups[switched]]

    outliers = np.zeros(len(estimate.used), bool)
    outliers[estimate.used] = estimate.solution.outliers
    if score and not estimate.used.all():
        outliers[~estimate.used] = score.outliers
    loss_db = estimate.expected_loss_db(group_codes, score.optimism) if score else np.nan
    doubts = _doubts_about_readings(estimate, score, loss_db)
    dead = estimate.dead_groups(score.optimism) if score and not doubts else np.zeros_like(estimate.confounded)
    warnings = (*doubts, *_doubts_about_patterns(estimate, stuck))
    return LinkFit(
        direct=direct,
        cascade=cascade,
        held_out_rms_db=score.rms_db if score else np.nan,
        trusted=not warnings,
        warnings=warnings,
        dead_elements=tuple(map(int, ties.elements_of(dead & ~estimate.confounded))),
        outliers=tuple(map(int, np.flatnonzero(outliers))),
        best_codes=best_codes,
        best_power=float(abs(direct + states[best_codes] @ cascade) ** 2),
        expected_loss_db=loss_db,
        noise_floor=estimate.solution.floor * estimate.scale**2,
        groups=ties.groups,
    )


def _doubts_about_readings(estimate: Estimate, score: HeldOutScore | None, loss_db: float) -> list[str]:
    groups = len(estimate.ties.leaders)
    unknowns, advised = (groups + 1, groups + 1) if estimate.coherent else (2 * groups + 1, 4 * groups)
    reasons = []
    if estimate.patterns < min(unknowns, len(estimate.states) ** min(groups, 8)):
        reasons.append(
            f"{estimate.patterns} different patterns cannot fix {unknowns} unknowns; measure at least {advised}"
        )
    elif score is None:
        reasons.append("there are too few readings to hold some out and test it")
    elif np.isinf(score.unexplained):
        reasons.append("every pattern gave the same reading; check that the meter sweeps and that the surface switches")
    elif score.unexplained > _MOST_UNEXPLAINED:
        reasons.append(
            f"it misses held-out readings by {score.rms_db:.2f} dB RMS, which leaves {min(score.unexplained, 1):.0%} "
            "of their variation unexplained; take more readings, raise the level or group the elements, and check the "
            "state table and that the surface switches"
        )
    elif loss_db > _MOST_LOSS_DB:
        reasons.append(
            f"the readings leave the best pattern in doubt by about {loss_db:.1f} dB; measure more, and more varied, "
            "patterns"
        )
    if (share := estimate.solution.outliers.mean()) > MOST_OUTLIERS:
        reasons.append(f"{share:.0%} of the readings do not follow it; check whether the set-up moved")
    return [f"the fit cannot be trusted: {reason}" for reason in reasons]


def _doubts_about_patterns(estimate: Estimate, stuck: Collection[int]) -> list[str]:
    doubts = []
    still = np.setdiff1d(np.flatnonzero(estimate.ties.groups < 0), np.array(list(stuck), np.intp))
    if len(still):
        others, them = (f", nor did {list_elements(still[1:])}", "them") if len(still) > 1 else ("", "it")
        doubts.append(
            f"element {still[0]} never switched{others}: the fit cannot predict any pattern that switches {them}, "
            "and the held-out error does not show this"
        )
    if estimate.confounded.any():
        elements = estimate.ties.elements_of(estimate.confounded)
        doubts.append(
            f"the patterns do not switch element{'s' * (len(elements) > 1)} {list_elements(elements)} independently: "
            "only combinations of their coefficients are known"
        )
    return doubts


def _choose_held_out(codes: Codes, readings: Real | Complex, seed: int) -> Mask:
    """Up to a fifth of the patterns, each with all its repeats, so that no test pattern was also fitted."""
    labels = label_rows(codes)
    patterns = int(labels.max()) + 1
    groups = len(find_ties(codes).leaders)
    spare = patterns - (groups + 1 if np.iscomplexobj(readings) else 3 * groups)
    count = min(patterns // 5, max(spare // 3, min(spare, 24), FEWEST_HELD_OUT), 5000)
    rng = np.random.default_rng([seed, 1])
    if count >= FEWEST_HELD_OUT:
        return np.isin(labels, rng.choice(patterns, count, replace=False))
    # With so few patterns, only repeats can be spared.
    repeats = np.setdiff1d(np.arange(len(labels)), np.unique(labels, return_index=True)[1])
    return np.isin(np.arange(len(labels)), rng.choice(repeats, len(repeats) // 3, replace=False))
