"""Fits to planted links, and to another lab's readings."""

import numpy as np
import pytest
from scipy.optimize import least_squares

from controller.estimation.fit import fit_link
from controller.estimation.linear import estimate, pattern_matrix
from controller.formats.io.table import read_table
from controller.formats.io.table_header import Column
from controller.formats.readings import read_readings
from controller.model.errors import InputError
from controller.model.surface import ideal_states
from tests.support.needs import measured_data
from tests.support.planted_link import PlantedLink

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

TABLES = {
    "1 bit": ideal_states(1),
    "2 bits": ideal_states(2),
    "lossy pair": np.array([0.8, 0.55 * np.exp(2.6j)]),
    "on and off": np.array([0, 1 + 0j]),
    "varactor": np.array([0.46 + 0.37j, 0.19j, 0.2 - 0.56j, 0.89 - 0.43j]),
    "three states": np.array([1, 0.5j, -0.8]),
}


def random_codes(link, rows):
    return np.random.default_rng(link.seed).integers(len(link.states), size=(rows, link.elements))


@pytest.mark.parametrize("table", TABLES)
@pytest.mark.parametrize("direct_db", [-np.inf, 0])
def test_powers_give_the_link(table, direct_db):
    link = PlantedLink(32, TABLES[table], direct_db=direct_db)
    codes = random_codes(link, 8 * 32)
    fit = fit_link(codes, link.read(codes), link.states)
    assert (fit.trusted, fit.warnings) == (True, ())
    assert link.loss_db(fit.best_codes) < 0.1
    assert link.prediction_error(fit) < 0.05
    assert fit.best_power == pytest.approx(link.power(fit.best_codes), rel=0.1)


@pytest.mark.parametrize("scale", [1e-18, 1e6])
def test_clean_powers_give_the_coefficients_up_to_a_phase_in_any_unit(scale):
    link = PlantedLink(16, ideal_states(2), direct_db=0)
    codes = random_codes(link, 128)
    fit = fit_link(codes, scale * link.power(codes), link.states)
    assert fit.cascade * link.direct / fit.direct == pytest.approx(link.cascade, abs=1e-3)
    assert abs(fit.direct) ** 2 / scale == pytest.approx(1, rel=1e-3)


def test_fields_give_the_coefficients_themselves():
    link = PlantedLink(32, TABLES["varactor"], direct_db=0, coherent=True, outlier_share=0.03)
    codes = random_codes(link, 128)
    fit = fit_link(codes, link.read(codes), link.states)
    assert fit.cascade == pytest.approx(link.cascade, abs=0.04)
    assert fit.outliers == tuple(link.spoilt_rows) != ()


def test_outliers_are_found_and_do_no_harm():
    link = PlantedLink(32, ideal_states(2), outlier_share=0.03)
    codes = random_codes(link, 320)
    fit = fit_link(codes, link.read(codes), link.states)
    assert fit.outliers == tuple(link.spoilt_rows) != ()
    assert link.prediction_error(fit) < 0.03


def test_a_noise_floor_is_told_from_the_link():
    link = PlantedLink(16, ideal_states(2), floor_db=-6)
    codes = random_codes(link, 600)
    assert fit_link(codes, link.read(codes), link.states).noise_floor == pytest.approx(0.25, rel=0.2)


def test_a_long_log_read_in_blocks_gives_the_link(monkeypatch):
    monkeypatch.setattr(pattern_matrix, "_BLOCK_ENTRIES", 20_000)
    monkeypatch.setattr(pattern_matrix, "_KEPT_BYTES", 0)
    monkeypatch.setattr(pattern_matrix, "_MAX_GROUPS_IN_DOUBLE_PRECISION", 0)
    link = PlantedLink(16, ideal_states(2))
    codes = random_codes(link, 12_000)
    assert link.prediction_error(fit_link(codes, link.read(codes), link.states)) < 0.003


def test_held_out_rows_do_not_reach_the_fit():
    link = PlantedLink(16, ideal_states(2))
    codes, held_out = random_codes(link, 200), np.arange(200) % 4 == 0
    powers = link.read(codes)
    honest, raised = (fit_link(codes, powers * gain**held_out, link.states, held_out=held_out) for gain in (1, 10**0.2))
    assert np.array_equal(honest.cascade, raised.cascade)
    assert raised.held_out_rms_db == pytest.approx(2, abs=0.15)


def test_elements_that_switched_together_are_fitted_as_one():
    link = PlantedLink(32, ideal_states(1), direct_db=0)
    codes = np.tile(random_codes(link, 100)[:, :8], 4)
    fit = fit_link(codes, link.read(codes), link.states)
    assert fit.trusted
    assert fit.groups.tolist() == list(range(8)) * 4
    assert "32 elements always switched together, in 8 groups" in fit.warnings[0]
    assert np.abs(fit.cascade[:8]) == pytest.approx(np.abs(link.cascade.reshape(4, 8).mean(axis=0)), abs=0.01)


@pytest.mark.parametrize(
    ("column", "warning"),
    [
        (lambda codes: 1, "element 5 never switched:"),
        (lambda codes: 1 - codes[:, 2], "do not switch elements 2, 5 independently"),
    ],
)
def test_a_shortfall_in_rank_is_named_though_the_held_out_error_is_small(column, warning):
    link = PlantedLink(12, ideal_states(1), direct_db=0)
    codes = random_codes(link, 150)
    codes[:, 5] = column(codes)
    fit = fit_link(codes, link.read(codes), link.states)
    assert fit.held_out_rms_db < 0.5
    assert not fit.trusted
    assert warning in fit.warnings[0]


@pytest.mark.parametrize(
    ("rows", "read", "warning"),
    [
        (40, lambda powers: powers, "40 different patterns cannot fix 65 unknowns; measure at least 128"),
        (250, lambda powers: np.roll(powers, 1), "misses held-out readings"),
        (250, np.ones_like, "every pattern gave the same reading"),
    ],
)
def test_a_bad_fit_says_so(rows, read, warning):
    link = PlantedLink(32, ideal_states(2))
    codes = random_codes(link, rows)
    fit = fit_link(codes, read(link.read(codes)), link.states)
    assert not fit.trusted
    assert warning in fit.warnings[0]


@pytest.mark.parametrize(
    ("codes", "readings", "states", "message"),
    [
        ([[0], [1]], [1.0], [1, -1], "a fit needs patterns"),
        ([[0], [2]], [1.0, 2.0], [1, -1], "codes must be whole numbers from 0 to 1"),
        ([[0], [1]], [1.0, -45.0], [1, -1], "reading 1 is -45.0: it must be finite and linear"),
        ([[0], [1]], [0.0, 0.0], [1, -1], "every reading is zero"),
        ([[0], [1]], [1.0, 2.0], [1, 1], "all states of the table are equal"),
    ],
)
def test_bad_arguments_are_named(codes, readings, states, message):
    with pytest.raises(InputError, match=message):
        fit_link(codes, readings, states)


@pytest.mark.parametrize("rows", [1, 2, 30])
def test_a_log_of_one_pattern_is_not_trusted(rows):
    fit = fit_link(np.ones((rows, 4), int), np.linspace(1, 1.1, rows), ideal_states(1))
    assert not fit.trusted
    assert "element 0 never switched, nor did 1, 2, 3" in fit.warnings[-1]


def test_too_many_independent_elements_are_refused():
    codes = np.random.default_rng(0).integers(2, size=(60, estimate.MAX_GROUPS + 1))
    with pytest.raises(InputError, match="8,193 elements switch on their own"):
        fit_link(codes, np.ones(60), ideal_states(1))


@pytest.fixture(params=[("columns16.csv", 16), ("lab_log_256.csv", 256)], ids=["16 columns", "256 elements"])
def real(request):
    """Patterns, powers, and each row's number: a codebook below 1000, then a greedy climb, then a descent from 2000."""
    name, elements = request.param
    path = measured_data(f"readings/{name}")
    codes, power_dbm = read_readings(path, elements, 1, 2)
    return codes, 10 ** (power_dbm / 10), read_table(path, [Column("n", ("n",))]).numbers("n")


@pytest.mark.parametrize("split", [0, 2, "climb"])
def test_real_readings_are_predicted(real, split):
    codes, powers, number = real
    held_out = number // 1000 == 1 if split == "climb" else np.arange(len(codes)) % 3 == split
    fit = fit_link(codes, powers, ideal_states(1), held_out=held_out)
    predicted = np.abs(fit.direct + ideal_states(1)[codes] @ fit.cascade) ** 2
    rms_db = np.sqrt(np.mean((10 * np.log10(predicted / powers)[held_out]) ** 2))
    assert max(rms_db, fit.held_out_rms_db) <= (0.55 if split == "climb" else 0.45)
    assert fit.trusted


def test_real_readings_with_deep_nulls_are_predicted_as_well_as_by_plain_least_squares(real):
    """Rows 1, 4, 7… hold two nulls that the linear model misses by 3 dB, so no fit of it reaches 0.45 dB there."""
    codes, powers, _ = real
    held_out, amplitudes = np.arange(len(codes)) % 3 == 1, np.sqrt(powers / powers.mean())
    matrix = np.column_stack([np.ones(len(codes)), 1 - 2.0 * codes[:, :16]])

    def errors(x):
        return (np.abs(matrix @ x.view(complex)) - amplitudes)[~held_out]

    starts = 0.2 * np.random.default_rng(0).normal(size=(4, 34))
    plain = min((least_squares(errors, start) for start in starts), key=lambda result: result.cost).x.view(complex)
    plain_db = np.sqrt(np.mean((20 * np.log10(np.abs(matrix @ plain) / amplitudes))[held_out] ** 2))
    assert fit_link(codes, powers, ideal_states(1), held_out=held_out).held_out_rms_db < plain_db + 0.01


def test_a_real_codebook_never_switches_element_8(real):
    codes, powers, number = real
    fit = fit_link(codes[number < 1000], powers[number < 1000], ideal_states(1))
    assert not fit.trusted
    assert fit.warnings[0].startswith("element 8 never switched")


def test_coupling_predicts_the_real_readings_far_better(real):
    codes, powers = real[:2]
    held_out = powers > np.quantile(powers, 0.9)
    linear, coupled = (fit_link(codes, powers, ideal_states(1), held_out=held_out, columns=c) for c in (None, 16))
    assert coupled.model == "coupled" and coupled.held_out_rms_db < linear.held_out_rms_db / 2


def test_noisy_fields_do_not_overrate_the_best_pattern():
    """With the noise as strong as a random pattern, plain least squares overrates it by several deviations."""
    states, errors = ideal_states(1), []
    for seed in range(100):
        link = PlantedLink(48, states, seed, floor_db=0, coherent=True)
        codes = link.rng.integers(2, size=(200, 48))
        fit = fit_link(codes, link.read(codes), states)
        errors.append((np.sqrt(fit.best_power) - abs(link.field(fit.best_codes))) / np.sqrt(fit.field_variance / 2))
    assert np.mean(np.array(errors) > 1.645) <= 0.05
    assert abs(np.mean(errors)) < 0.4 < np.std(errors)
