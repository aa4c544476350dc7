"""Which model a link is given: coupling only on evidence, line of sight with few readings, and no end to a job."""

from dataclasses import replace

import numpy as np
import pytest

from controller.estimation import choice
from controller.estimation.coupled.descent import Descent
from controller.estimation.coupled.estimate import CoupledProblem
from controller.estimation.fit import fit_link
from controller.estimation.linear import estimate, power_solver
from controller.estimation.linear.line_of_sight import Sight
from controller.estimation.sounding.goal import SoundingGoal
from controller.model.surface import Surface, ideal_states
from controller.runs.sounded import sight_of
from tests.support import near_field
from tests.support.coupled_link import CoupledLink, fullwave_network, fullwave_states
from tests.support.labs import small_lab
from tests.support.planted_link import PlantedLink, sound

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def planted(direct, cascade, bits=1, **meter):
    link = PlantedLink(len(cascade), ideal_states(bits), **meter)
    link.direct, link.cascade = direct, cascade
    return link


def papers_link(seed, name, **meter):
    lab = small_lab(surface={"rows": 8, "columns": 8}, geometry={"sensors": 4, "seed": seed, "direct_loss_db": 0})
    return planted(*lab.draw_channels().link(name), **meter)


def in_a_local_minimum():
    """Links of the paper with a strong direct path, and logs of 3N powers on which the linear search goes astray."""
    for seed in range(40):
        link = papers_link(seed, "wet/4", noise_db=0.02)
        codes = np.random.default_rng(seed).integers(2, size=(216, 64), dtype=np.uint8)
        powers, held_out = link.read(codes), np.arange(216) >= 192
        if estimate.LinearEstimate(codes, powers, link.states, ~held_out, 0).residual > 0.02:
            yield link, codes, powers, held_out


def test_a_coupled_search_that_only_leaves_a_local_minimum_is_no_evidence(monkeypatch):
    monkeypatch.setattr(choice, "_RESTARTS", 0)
    solved, solve = [], CoupledProblem.solve
    monkeypatch.setattr(CoupledProblem, "solve", lambda *given: solved.append(solve(*given)) or solved[-1])
    monkeypatch.setattr(CoupledProblem, "is_promising", lambda _: True)
    for (link, codes, powers, held_out), _ in zip(in_a_local_minimum(), range(2), strict=False):
        fit = fit_link(codes, powers, link.states, held_out=held_out, columns=8)
        assert solved[-1].residual < 0.01  # It did find the link, and so beats the first linear fit.
        assert fit.model == "linear" and fit.held_out_rms_db < 0.2 and link.loss_db(fit.best_codes) < 0.05
    assert len(solved) == 2


def test_a_sounding_in_a_local_minimum_reads_on_and_searches_for_no_coupling(monkeypatch):
    monkeypatch.setattr(CoupledProblem, "solve", lambda *_: pytest.fail("coupling was searched for"))
    counts = []
    for seed in range(16):
        link = papers_link(seed, "wet/4", noise_db=0.02)
        result, readings = sound(SoundingGoal(Surface(8, 8, link.states)), link.read)
        assert result.fit.trusted and result.fit.model == "linear" and link.loss_db(result.fit.best_codes) < 0.1
        counts.append(len(readings.roles))
    assert min(counts) < 4 * 64 < max(counts) < 5 * 64


def test_a_further_model_keeps_its_name_and_its_fit(monkeypatch):
    class Halved(estimate.LinearEstimate):
        model = "halved"

        def link(self):
            direct, coefficients = super().link()
            return direct / 2, coefficients / 2

    monkeypatch.setattr(choice, "LinearEstimate", Halved)
    link, codes = PlantedLink(8, ideal_states(2), coherent=True), np.random.default_rng(0).integers(4, size=(60, 8))
    fit = fit_link(codes, link.read(codes), link.states)
    assert fit.model == "halved" and fit.cascade == pytest.approx(link.cascade / 2, abs=0.02)


def coupled_log():
    link = CoupledLink(fullwave_network("8x8_pitch0.5_0"), "wet/1", fullwave_states(1))
    codes = np.random.default_rng(0).integers(2, size=(320, 64))
    return codes, link.read(codes), link.states


def refuse(*_):
    raise np.linalg.LinAlgError


def test_a_coupled_model_that_breaks_down_gives_way_to_the_linear_one(monkeypatch):
    monkeypatch.setattr(Descent, "_normal_equations", refuse)
    fit = fit_link(*coupled_log(), columns=8)
    assert fit.model == "linear" and "the coupled model failed numerically" in fit.warnings[-1]


def test_a_coupled_model_too_large_to_be_stored_is_not_taken(monkeypatch):
    solve = CoupledProblem.solve

    def wild(problem, known):
        found = solve(problem, known)
        path = found.descent.network.path
        found.descent.network.path = replace(path, incident=path.incident * np.where(np.arange(64) == 21, 1e9, 1))
        return found

    monkeypatch.setattr(CoupledProblem, "solve", wild)
    fit = fit_link(*coupled_log(), columns=8)
    assert fit.model == "linear" and fit.doubts[-1].code == "numerical"


def test_a_linear_model_that_breaks_down_still_ends_with_a_strong_pattern(monkeypatch):
    monkeypatch.setattr(power_solver, "search", refuse)
    link = PlantedLink(16, ideal_states(1), direct_db=3)
    fit = sound(SoundingGoal(Surface(4, 4, link.states)), link.read)[0].fit
    assert any("the linear model failed numerically" in text for text in fit.warnings)
    assert link.loss_db(fit.measured_codes) < 0.5


@pytest.mark.parametrize(
    ("bits", "meter", "knows_source"),
    [(1, {}, True), (1, {}, False), (2, {"noise_db": 0.5}, True), (1, {"coherent": True}, True)],
    ids=str,
)
def test_half_a_reading_an_element_finds_a_link_in_sight(bits, meter, knows_source):
    lab, room = near_field.room_lab(bits=bits, knows_source=knows_source), near_field.drawn_room(3)
    losses = []
    for name in ("wet/1", "wet/2", "wet/3"):
        link = planted(*room.link(name), bits, **meter)
        result, readings = sound(SoundingGoal(lab.surface, 128, link.coherent, sight=sight_of(lab, name)), link.read)
        assert result.fit.model == "line-of-sight" and len(readings.roles) == 128
        losses.append(link.loss_db(result.fit.measured_codes))
    assert max(losses) < 1


def test_line_of_sight_as_a_prior_gains_with_more_readings_and_survives_a_wrong_place():
    lab, link = near_field.room_lab(), planted(*near_field.drawn_room(5).link("wet/1"))
    codes = np.random.default_rng(0).integers(2, size=(600, 256))
    powers, sight = link.read(codes), sight_of(lab, "wet/1")
    few, more = (fit_link(codes[:n], powers[:n], link.states, columns=16, sight=sight) for n in (150, 600))
    assert few.model == more.model == "line-of-sight"
    assert link.prediction_error(more) < link.prediction_error(few) / 2
    wrong = Sight(sight.pitch_wavelengths, np.exp(2j * np.pi * np.random.default_rng(1).random(256)))
    assert link.loss_db(fit_link(codes[:150], powers[:150], link.states, columns=16, sight=wrong).best_codes) < 1


@pytest.mark.parametrize("seed", range(4))
def test_a_link_with_no_line_of_sight_is_not_trusted_on_few_readings(seed):
    link = PlantedLink(144, ideal_states(1), seed)
    fit = sound(SoundingGoal(Surface(12, 12, link.states), 100), link.read)[0].fit
    assert not fit.trusted and fit.model == "linear"


def test_flips_of_one_beam_give_no_false_error_bar_and_the_best_row_is_named():
    link = planted(*near_field.drawn_room(1, side=8).link("wet/1"))
    beam = (link.cascade.real < 0).astype(np.uint8)
    for seed in range(4):
        codes = beam ^ (np.random.default_rng(seed).random((384, 64)) < 0.05)
        fit = fit_link(codes, powers := link.read(codes), link.states, columns=8)
        assert link.loss_db(fit.best_codes) < 1 or (not fit.trusted and np.isnan(fit.expected_loss_db))
        medians = {each.tobytes(): np.median(powers[(codes == each).all(axis=1)]) for each in codes}
        assert fit.measured_power == medians[fit.measured_codes.tobytes()] == max(medians.values())
