"""Soundings of links that no model explains, where the meter must decide."""

import numpy as np
import pytest

from controller.estimation.sounding.adviser import fit_of_sounding
from controller.estimation.sounding.climb import Landscape
from controller.estimation.sounding.goal import SoundingGoal
from controller.model.surface import Surface, ideal_states
from tests.support.cavity import CavityLink, cavity
from tests.support.planted_link import PlantedLink, patterns_of, sound

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def room(seed, bits=1, **meter):
    return CavityLink(cavity(0.3, seed, elements=36), 0.9 * ideal_states(bits), **meter)


@pytest.mark.parametrize("bits", [1, 2])
def test_a_reverberant_room_is_climbed_and_named(bits):
    link = room(0, bits)
    goal = SoundingGoal(Surface(6, 6, link.states))
    result, readings = sound(goal, link.read)
    fit, best_db = result.fit, link.best_gain_db()
    assert len(readings.roles) == 15 * 36 and result.overrules_model
    assert not fit.trusted and "reverberant room" in fit.warnings[0] and "state table" not in " ".join(fit.warnings)
    assert link.gain_db(fit.measured_codes) > max(best_db - 1, link.gain_db(fit.best_codes) + 0.5)
    assert 10 * np.log10(fit.measured_power) == pytest.approx(link.gain_db(fit.measured_codes), abs=0.1)
    again = fit_of_sounding(goal, readings)
    assert np.array_equal(again.measured_codes, fit.measured_codes) and again.warnings == fit.warnings


def test_a_climb_that_is_cut_short_again_and_again_reads_what_an_unbroken_one_does():
    def patterns(rows_a_call):
        link = CavityLink(cavity(0.6, 1, elements=16), 0.9 * ideal_states(1), noise_db=0)
        readings = sound(SoundingGoal(Surface(4, 4, link.states), 170), link.read, rows_a_call=rows_a_call)[1]
        assert "climb" in readings.roles
        return patterns_of(readings)

    assert np.array_equal(patterns(None), patterns(5))


def test_a_climb_keeps_to_groups_and_follows_drift():
    link, groups = room(2), np.arange(36) // 3
    taken = iter(range(10**6))

    def read(codes):
        return link.read(codes) * 10 ** (-0.001 * np.array([next(taken) for _ in codes]))

    result, readings = sound(SoundingGoal(Surface(6, 6, link.states, groups=groups)), read)
    assert "climb" in readings.roles and np.array_equal(patterns_of(readings), patterns_of(readings)[:, 3 * groups])
    every_pattern = (np.arange(4096)[:, None] >> groups) & 1
    assert link.gain_db(result.fit.measured_codes) > link.gain_db(every_pattern).max() - 0.3


def test_a_spike_does_not_pass_for_the_strongest_pattern():
    link = PlantedLink(16, ideal_states(1), direct_db=0)
    codes = np.random.default_rng(0).integers(2, size=(300, 16), dtype=np.uint8)
    amplitudes = np.sqrt(link.read(codes))
    amplitudes[amplitudes.argmin()] = 3 * amplitudes.max()
    strongest = Landscape(codes, amplitudes, link.states, 0.03).strongest_read()
    assert link.power(strongest) > np.quantile(link.power(codes), 0.98)


@pytest.mark.parametrize("seed", range(3))
def test_a_meter_that_reads_its_floor_nine_times_in_ten_still_gives_a_strong_pattern(seed):
    link = PlantedLink(64, ideal_states(1), seed)
    floor = np.quantile(link.power(np.random.default_rng(0).integers(2, size=(2000, 64))), 0.92)

    def read(codes):
        return np.maximum(link.read(codes), floor * link.rng.gamma(400, 1 / 400, len(codes)))

    assert link.loss_db(sound(SoundingGoal(Surface(8, 8, link.states)), read)[0].fit.measured_codes) < 1


def test_a_climbs_strong_readings_do_not_hide_a_slight_misfit():
    link = CavityLink(cavity(0.05, 0, elements=36), 0.9 * ideal_states(1))
    result, readings = sound(SoundingGoal(Surface(6, 6, link.states)), link.read)
    measured, _, unseen = result.agreement
    assert len(measured) == len(readings.roles) and unseen[np.array(readings.roles) == "climb"].all()
    assert "climb" in readings.roles and link.gain_db(result.fit.measured_codes) > link.best_gain_db() - 0.3


@pytest.mark.parametrize("step_db", [1, 3])
def test_a_meter_that_reads_in_coarse_steps_is_not_taken_for_a_room(step_db):
    link = PlantedLink(36, ideal_states(2), direct_db=0, noise_db=0.02)

    def read(codes):
        return 10 ** (np.round(10 * np.log10(link.read(codes)) / step_db) * step_db / 10)

    result, readings = sound(SoundingGoal(Surface(6, 6, link.states)), read)
    assert "climb" not in readings.roles and "room" not in " ".join(result.fit.warnings)
    assert result.fit.model == "linear" and link.loss_db(result.fit.measured_codes) < 0.3


def test_a_trusted_fit_is_not_overruled_by_noise():
    link = CavityLink(cavity(0.02, 0, elements=16), 0.9 * ideal_states(1), noise_db=0.1)
    result, readings = sound(SoundingGoal(Surface(4, 4, link.states)), link.read)
    best, rival = (np.median(readings.values[np.array(readings.roles) == role]) for role in ("best", "rival"))
    assert best < rival < 1.01 * best and not np.array_equal(patterns_of(readings, "rival")[0], result.fit.best_codes)
    assert result.fit.trusted and not result.overrules_model
