"""One study on a lab: every method on the same channel draws, as a table and a plot."""

import importlib
import math
import os
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from controller.bench.interrupts import GuardedStack, children_deaf_to_ctrl_c
from controller.formats.io.output import write_file
from controller.lab.lab import Lab
from controller.model.arrays import Complex
from controller.model.errors import InputError
from controller.model.problem import Problem, Sharing
from controller.model.surface import Surface, ideal_states
from controller.offline.studies import STUDY_BY_NAME, AntennaStudy, Scenario, Study
from controller.optimiser.methods import METHODS, PAPER_METHODS
from controller.optimiser.planner import Planner, check_method
from controller.reports.figures import check_plot_format, figure_bytes
from controller.reports.sweep_plots import Curve, Point, points_csv, study_figure
from controller.runs.records import Progress, no_progress
from drivers.warning_log import WarningLog

STUDIES = tuple(STUDY_BY_NAME)
_QUICK_SDP_ELEMENTS = 64
_DPI = 150
_SHARINGS: tuple[Sharing, ...] = ("auto", "always", "never")
_DrawResult = tuple[float, float] | str
"""A plan's objective and sum throughput, or why it was refused."""
_log = WarningLog(__name__)


def default_studies(methods: Sequence[str] | None) -> list[str]:
    """Every study that one of the methods can do."""
    is_papers = bool(methods) and set(methods or ()) <= set(PAPER_METHODS)
    return [name for name, study in STUDY_BY_NAME.items() if not (is_papers and isinstance(study, AntennaStudy))]


def sweep_paths(study: str, folder: Path, *, overwrite: bool = False, formats: Sequence[str] = ("png",)) -> list[Path]:
    """The paths of a study's CSV and plots. Asking first spares a long run whose results could not be written."""
    if study not in STUDIES:
        raise InputError(f"there is no study {study!r}; choose from {', '.join(STUDIES)}")
    formats = [check_plot_format(name) for name in formats]
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise InputError(f"{existing}: this is a file; name a folder")
    if not os.access(existing, os.W_OK):
        raise InputError(f"{existing}: this folder cannot be written to; choose another")
    paths = [folder / f"{study}.{suffix}" for suffix in dict.fromkeys(("csv", *formats))]
    for path in paths:
        if path.is_dir():
            raise InputError(f"{path} is a folder, where a file must go; choose another folder")
        if path.exists() and not overwrite:
            raise InputError(f"{path} already exists; choose another folder, or replace it with --force")
    return paths


def sweep(
    lab: Lab,
    study: str,
    folder: str | Path,
    *,
    draws: int = 10,
    seed: int | None = None,
    workers: int = 1,
    methods: Sequence[str] | None = None,
    values: Sequence[float] | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
    formats: str | Sequence[str] = "png",
) -> list[Path]:
    """Run a study and return its files: the table, and its plot in each of `formats`, "png", "pdf" or "svg".

    The result is the same for any number of workers; 0 uses every core. By default the seed is the lab's, and every
    method runs, but `sdp` only on small surfaces, and neither it nor `lc` with several antennas. A draw that a method
    refuses is counted, left out of the mean, and logged as a warning.
    """
    formats = [formats] if isinstance(formats, str) else formats
    table_path, *plot_paths = sweep_paths(study, Path(folder), overwrite=overwrite, formats=formats)
    seed = lab.settings.geometry.seed if seed is None else seed
    if draws < 1 or seed < 0 or workers < 0:
        raise InputError("draws must be at least 1, and the seed and the number of workers at least 0")
    definition = STUDY_BY_NAME[study]
    scenarios = _scenarios(Scenario.of(lab), definition, values)
    chosen = _methods(methods, list(scenarios.values()))
    curves = _curves(lab.surface, chosen, over_antennas=isinstance(definition, AntennaStudy))
    seeds = np.random.SeedSequence(seed).generate_state(draws).tolist()
    tell = progress or no_progress
    outcomes = _plan_all(scenarios, curves, seeds, workers, lambda done, total: tell(done, total, study))

    points = [_point(*key, found) for key, found in outcomes.items()]
    refusals = [(key[2].method, why) for key, found in outcomes.items() for why in found if isinstance(why, str)]
    if not any(point.draws for point in points):
        raise InputError(f"no draw of study {study} could be planned: {refusals[0][1]}")
    for method, count in Counter(method for method, _ in refusals).items():
        example = dict(refusals)[method]
        _log.warning("%s: %d plan(s) by %s were refused and are left out, such as: %s", study, count, method, example)
    write_file(table_path, points_csv(points, definition.column), overwrite=overwrite)
    for path in plot_paths:
        figure = study_figure(points, x_label=definition.label, y_label=_objective_label(lab), log_x=definition.log_x)
        write_file(path, figure_bytes(figure, path.suffix[1:], _DPI), overwrite=overwrite)
    return [table_path, *plot_paths]


def _scenarios(base: Scenario, study: Study, values: Sequence[float] | None) -> dict[tuple[str, float], Scenario]:
    """The study's scenarios, by case and value. Raises `InputError` if one has no channels."""
    values = sorted({float(value) for value in (study.default_values(base) if values is None else values)})
    if not values or not all(map(math.isfinite, values)):
        raise InputError("give at least one value to sweep, and only finite numbers")
    cases = {value: study.cases(base, value) for value in values}
    scenarios = {(case, value): cases[value][case] for case in cases[values[0]] for value in values}
    for (_, value), scenario in scenarios.items():
        try:
            scenario.problem(seed=0)
        except InputError as error:
            raise InputError(f"{base.lab.path}, with {study.column} = {value:g}: {error}") from None
    return scenarios


def _switchable(surface: Surface) -> int:
    return surface.elements if surface.groups is None else len(np.unique(surface.groups))


def _methods(asked: Sequence[str] | None, scenarios: list[Scenario]) -> list[str]:
    for method in asked or ():
        check_method(method)
    if not asked and not all(each.is_single_antenna and each.network.sharing != "always" for each in scenarios):
        return [method for method in METHODS if method not in PAPER_METHODS]
    if not asked and max(_switchable(each.surface) for each in scenarios) > _QUICK_SDP_ELEMENTS:
        _log.warning("sdp is left out, as it is slow above %d elements; name it with --method", _QUICK_SDP_ELEMENTS)
        return [method for method in METHODS if method != "sdp"]
    return [method for method in METHODS if not asked or method in asked]


def _tables(surface: Surface, method: str) -> dict[str, Complex | None]:
    """A method's state tables, by name: the lab's own, so that all compare like for like, and the paper's.

    A measured table, or codes that the lab fixes, allow no others, but for the paper's methods with continuous phases.
    """
    if method == "no-irs":
        return {"none": surface.states}
    ideal = np.array_equal(surface.states, ideal_states(surface.bits))
    free = ideal and not surface.stuck and (surface.harvest_codes is None or not surface.harvest_codes.any())
    own: dict[str, Complex | None] = {f"{surface.bits}-bit" if ideal else "measured": surface.states}
    if method in ("random", "upper-bound"):
        return own | {"continuous": None} if free else own
    tables = own | {f"{bits}-bit": ideal_states(bits) for bits in (2, 1)} if free else own
    return tables if method == "auto" else {"continuous": None} | tables


def _curves(surface: Surface, methods: list[str], *, over_antennas: bool) -> dict[Curve, Complex | None]:
    """Each curve's state table. Over antennas, `auto` has a curve for each kind of sharing instead."""
    curves: dict[Curve, Complex | None] = {}
    for method in methods:
        tables = list(_tables(surface, method).items())
        if over_antennas and method == "auto":
            phases, states = tables[0]
            curves |= {Curve(method, phases, sharing): states for sharing in _SHARINGS}
        else:
            curves |= {Curve(method, phases): states for phases, states in tables}
    return curves


def _plan_all(
    scenarios: dict[tuple[str, float], Scenario],
    curves: dict[Curve, Complex | None],
    seeds: list[int],
    workers: int,
    progress: Callable[[int, int], None],
) -> dict[tuple[str, float, Curve], list[_DrawResult]]:
    """Each draw's outcome, by case, value and curve."""
    from joblib import Parallel, delayed

    jobs = [(place, seed) for place in scenarios for seed in seeds]
    outcomes: dict[tuple[str, float, Curve], list[_DrawResult]] = defaultdict(list)

    with GuardedStack():  # a second Ctrl-C while joblib stops its workers would hang it
        progress(0, len(jobs))
        with children_deaf_to_ctrl_c():
            results = Parallel(workers or -1, return_as="generator")(
                delayed(_plan_draw)(scenarios[place], curves, seed) for place, seed in jobs
            )
        for done, (result, ((case, value), _)) in enumerate(zip(results, jobs, strict=True), start=1):
            for curve, outcome in result.items():
                outcomes[case, value, curve].append(outcome)
            progress(done, len(jobs))
    return outcomes


def _plan_draw(scenario: Scenario, curves: dict[Curve, Complex | None], seed: int) -> dict[Curve, _DrawResult]:
    from threadpoolctl import threadpool_limits

    if any(curve.method == "sdp" for curve in curves):
        importlib.import_module("cvxpy")  # the limit below reaches only the libraries that are loaded by then
    problem = scenario.problem(seed)
    planners = {
        (curve.method, curve.sharing): Planner(_with_sharing(problem, curve.sharing), curve.method, seed)
        for curve in curves
    }
    outcomes: dict[Curve, _DrawResult] = {}
    with threadpool_limits(1):  # sums that are split among threads round differently
        for curve, states in curves.items():
            try:
                plan = planners[curve.method, curve.sharing].plan(states)
            except InputError as refusal:
                outcomes[curve] = str(refusal)
            else:
                outcomes[curve] = plan.objective_bit_per_hz, plan.sum_throughput_bit_per_hz
    return outcomes


def _with_sharing(problem: Problem, sharing: Sharing | None) -> Problem:
    return problem if sharing is None else replace(problem, network=replace(problem.network, sharing=sharing))


def _point(case: str, value: float, curve: Curve, outcomes: list[_DrawResult]) -> Point:
    from scipy.special import stdtrit

    rates = np.array([outcome for outcome in outcomes if not isinstance(outcome, str)])
    point = Point(case, value, curve, len(rates), len(outcomes) - len(rates))
    if not len(rates):
        return point
    objective, total = rates.mean(axis=0).tolist()
    point = replace(point, objective_bit_per_hz=objective, sum_throughput_bit_per_hz=total)
    if len(rates) == 1:
        return point
    reach = float(stdtrit(len(rates) - 1, 0.975) * rates[:, 0].std(ddof=1) / math.sqrt(len(rates)))
    return replace(point, low_bit_per_hz=objective - reach, high_bit_per_hz=objective + reach)


def _objective_label(lab: Lab) -> str:
    network = lab.settings.network
    name = "least throughput of a sensor" if network.objective == "max-min" else "sum throughput"
    if network.weights:
        name = f"weighted {name}"
    return f"Predicted {name} (bit/Hz)"
