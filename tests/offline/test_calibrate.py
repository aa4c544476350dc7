"""Calibration from planted Touchstone files, and from a real varactor surface."""

import itertools
import re

import numpy as np
import pytest
import typer
from typer.testing import CliRunner

from controller.cli.calibrate import calibrate as calibrate_command
from controller.estimation.state_table import array_gain, choose_states
from controller.formats.states import read_states
from controller.model.errors import InputError
from controller.model.single_link import best_codes
from controller.model.surface import ideal_states
from controller.offline.calibrate import calibrate
from tests.support.needs import measured_data

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

FREQUENCY_HZ = np.linspace(4e9, 6e9, 201)
CARRIER_HZ = 5.003e9
PATH = 0.05 * np.exp(-2j * np.pi * FREQUENCY_HZ * 8e-9)
LEAKAGE = 0.2 * np.exp(-2j * np.pi * FREQUENCY_HZ * 1e-9)
STATES = np.array([0.9, 0.5j, -0.7 + 0.1j, -0.2 - 0.8j])


def measure(folder, reflections, echo=0.0, frequency_hz=FREQUENCY_HZ):
    """A horn that leaks, with each of `reflections` 4 ns away."""
    for name, reflection in reflections.items():
        s11 = LEAKAGE + PATH * reflection + echo
        rows = (f"{f:.0f} {s.real:.12e} {s.imag:.12e}\n" for f, s in zip(frequency_hz, s11, strict=True))
        (folder / f"{name}.s1p").write_text("# Hz S RI R 50\n" + "".join(rows))
    return [folder / f"{name}.s1p" for name in reflections]


@pytest.fixture
def fixture(tmp_path):
    measure(tmp_path, {"Metal plate": 1, "noDUT": 0})
    return tmp_path


def varactor(bias_v, frequency_hz=FREQUENCY_HZ):
    """A lossy resonator that the bias tunes through the carrier."""
    detuning = 1j * (frequency_hz - 4.5e9 - 0.1e9 * bias_v) / 0.15e9
    return (detuning - 0.4) / (detuning + 1)


def mean_reach(states):
    """The array gain by its definition: each element takes the state that reaches furthest along its own direction."""
    return np.outer(np.exp(2j * np.pi * np.arange(1440) / 1440), states).real.max(axis=1).mean() ** 2


def test_array_gain_has_the_known_quantisation_losses():
    losses_db = [10 * np.log10(array_gain(ideal_states(bits))) for bits in (1, 2, 3)]
    assert losses_db == pytest.approx([-3.92, -0.91, -0.22], abs=0.005)


def test_array_gain_is_what_a_large_surface_achieves():
    cascade = np.exp(2j * np.pi * np.random.default_rng(0).random(20_000)) / 20_000
    achieved = abs(STATES[best_codes(0, cascade, STATES)] @ cascade) ** 2
    assert achieved == pytest.approx(array_gain(STATES), rel=0.03)


@pytest.mark.parametrize("count", [2, 4, 8])
@pytest.mark.parametrize("seed", range(8))
def test_the_choice_of_states_matches_brute_force(count, seed):
    rng = np.random.default_rng(seed)
    candidates = rng.uniform(0.9 if seed % 2 else 0.1, 1, 11) * np.exp(1j * rng.uniform(0, 5.5, 11))
    chosen = choose_states(candidates, count)
    best = max(mean_reach(np.array(states)) for states in itertools.combinations(candidates, count))
    assert len(set(chosen)) == count
    assert mean_reach(candidates[chosen]) == pytest.approx(best, rel=1e-4)


def test_references_take_out_leakage_and_path(fixture):
    measure(fixture, {f"state{code}": state for code, state in enumerate(STATES)})
    result = calibrate(fixture, CARRIER_HZ)
    assert result.states == pytest.approx(STATES, abs=1e-8)
    assert (result.bias_v, result.warnings) == (None, ())


def test_references_may_be_named_and_files_keep_their_order(tmp_path):
    on, off, copper, foam = measure(tmp_path, {"on": 0.5j, "off": 0.9, "copper": 1, "foam": 0})
    assert calibrate([on, off, copper], CARRIER_HZ, metal=copper, empty=foam).states == pytest.approx([0.5j, 0.9])


def test_without_references_the_raw_reflection_comes_with_a_warning(tmp_path):
    result = calibrate(measure(tmp_path, {"a": 0.9, "b": -0.9}), 5e9)
    assert result.states == pytest.approx(LEAKAGE[100] + PATH[100] * np.array([0.9, -0.9]))
    assert "no metal reference" in result.warnings[0]


def test_a_surface_that_outshines_the_plate_earns_a_warning(fixture):
    measure(fixture, {"a": 2, "b": -1})
    assert "a.s1p reflects 6.0 dB more than the metal plate" in calibrate(fixture, CARRIER_HZ).warnings[0]


def test_states_count_upward_unless_the_user_chose_an_order(fixture):
    states = 0.9 * ideal_states(4)
    files = measure(fixture, {f"state{code}": state for code, state in enumerate(states)})
    references = {"metal": fixture / "Metal plate.s1p", "empty": fixture / "noDUT.s1p"}
    assert calibrate(fixture, CARRIER_HZ).states == pytest.approx(states)
    assert calibrate(sorted(fixture.iterdir()), CARRIER_HZ).states == pytest.approx(states)
    assert calibrate(files[::-1], CARRIER_HZ, **references).states == pytest.approx(states[::-1])


def test_biases_are_read_from_names(fixture):
    biases = {"bias_-1.5V": -1.5, "0,25": 0.25, "cell2_750mV": 0.75, "3V3": 3.3, "run-4p5v": 4.5, "10": 10.0}
    measure(fixture, {name: varactor(bias_v) for name, bias_v in biases.items()})
    assert calibrate(fixture, CARRIER_HZ).bias_v.tolist() == list(biases.values())


def test_repeated_runs_are_averaged_unless_they_disagree(fixture):
    measure(fixture, {"0.5_1": 0.8, "0.5_2": 0.9, "3_1": -0.5j})
    result = calibrate(fixture, CARRIER_HZ)
    assert result.states == pytest.approx([0.85, -0.5j]) and "are averaged" in result.warnings[0]
    measure(fixture, {"0.5_3": -0.9})
    with pytest.raises(InputError, match="too far apart to average"):
        calibrate(fixture, CARRIER_HZ)


def test_states_that_are_alike_earn_a_warning(fixture):
    measure(fixture, {"off_1": 0.9, "off_2": 0.901, "on_1": -0.9, "on_2": -0.9})
    assert "off_1.s1p and off_2.s1p reflect alike" in calibrate(fixture, CARRIER_HZ).warnings[0]


def test_an_amplifier_is_named_as_no_passive_network(tmp_path):
    for name, s21 in (("off", "14 0"), ("on", "13 170"), ("metal", "15 0")):
        (tmp_path / f"{name}.s2p").write_text(f"# GHz S DB R 50\n5 -20 0 {s21} -30 0 -20 0\n")
    assert "S21 is +14.0 dB, a gain above 1, so this is not a passive network" in calibrate(tmp_path, 5e9).warnings[0]


def test_only_the_points_beside_the_carrier_need_a_value_and_only_the_measured_parameter(tmp_path):
    for name, s11 in (("off", "0.4 0"), ("on", "0 0.3"), ("metal", "0.5 0")):
        rows = [f"{ghz} {value} 0 0 0 0 0 0" for ghz, value in ((3, "nan nan"), (4, "0 0"), (5, s11), (6, s11))]
        (tmp_path / f"{name}.s2p").write_text("\n".join(["# GHz S RI R 50", *rows]))
    assert calibrate(tmp_path, 5.5e9).states == pytest.approx([0.8, 0.6j])
    with pytest.raises(InputError, match=r"it has no value of S11 at 3\.5 GHz"):
        calibrate(tmp_path, 3.5e9)


def test_biases_beyond_the_dacs_reach_are_left_out(fixture):
    measure(fixture, {f"{bias_v}V": varactor(bias_v) for bias_v in range(11)})
    assert calibrate(fixture, CARRIER_HZ, bits=2).bias_v.max() > 5
    assert calibrate(fixture, CARRIER_HZ, bits=2, max_bias_v=5).bias_v.max() == 5
    with pytest.raises(InputError, match="4 biases are needed, and only 3 are within 2 V"):
        calibrate(fixture, CARRIER_HZ, bits=2, max_bias_v=2)


def test_a_time_gate_removes_an_echo_that_no_reference_has(fixture):
    wall = 0.02 * np.exp(-2j * np.pi * FREQUENCY_HZ * 25e-9)
    measure(fixture, {f"state{code}": state for code, state in enumerate(STATES)}, echo=wall)
    assert np.abs(calibrate(fixture, CARRIER_HZ).states - STATES).min() > 0.3
    gated = calibrate(fixture, CARRIER_HZ, gate_ns=(4, 12))
    assert gated.states == pytest.approx(STATES, abs=0.005) and gated.warnings == ()


@pytest.mark.parametrize(
    ("carrier_hz", "gate_ns", "warning"),
    [
        (5e9, (7, 15), "the plate's echo, at 7.99 ns, lies on the slope"),
        (5e9, (1, 9), "lies on the slope"),
        (5e9, (12, 20), "lies outside the time gate"),
        (4.05e9, (4, 12), "within 125 MHz of the sweep's end"),
    ],
)
def test_a_gate_that_distorts_earns_a_warning(fixture, carrier_hz, gate_ns, warning):
    measure(fixture, {f"state{code}": state for code, state in enumerate(STATES)})
    assert warning in calibrate(fixture, carrier_hz, gate_ns=gate_ns).warnings[0]


def test_two_port_files_at_one_frequency_use_s21(tmp_path):
    for name, s21 in (("0", "0.1 0"), ("1", "0 0.2"), ("metal", "0.2 0")):
        (tmp_path / f"{name}.s2p").write_text(f"# GHz S RI R 50\n5 0.3 0 {s21} 0.9 0 0.3 0\n")
    result = calibrate(tmp_path, 5e9)
    assert result.states == pytest.approx([0.5, 1j])
    result.save_plot(tmp_path / "plot.png")
    with pytest.raises(InputError, match="S11 is the same in every file"):
        calibrate(tmp_path, 5e9, parameter="s11")


@pytest.mark.parametrize(
    ("names", "options", "message"),
    [
        (["a"], {}, "needs 2 to 256 files besides the references, and got 1"),
        (["a", "b"], {"carrier_hz": 5.5}, "covers 4 to 6 GHz, which does not include the carrier, 5.5e-09 GHz"),
        (["a", "b"], {"bits": 2}, "2 bits need 4 files"),
        (["a", "b"], {"bits": 0}, "bits must be from 1 to 8"),
        (["1V", "2V", "c"], {"bits": 1}, "c.s1p: its name gives no bias"),
        (["1V", "1000mV"], {}, "is already the file for 1 V"),
        (["a", "b", "metal2"], {}, "both look like the metal reference; name one with --metal"),
        (["a", "b"], {"parameter": "S21"}, "a 1-port file has no S21"),
        (["a", "b"], {"gate_ns": (12, 4)}, "must start before it stops, and lie within ±50 ns"),
        (["a", "b"], {"gate_ns": (7.9, 8.1)}, "cannot resolve a time gate narrower than 1.5 ns"),
    ],
)
def test_bad_input_is_named(fixture, names, options, message):
    measure(fixture, dict(zip(names, STATES, strict=False)))
    with pytest.raises(InputError, match=re.escape(message)):
        calibrate(fixture, **{"carrier_hz": CARRIER_HZ} | options)


def test_a_mistyped_folder_is_named(tmp_path):
    with pytest.raises(InputError, match="sweps: no such file or folder"):
        calibrate(tmp_path / "sweps", 5e9)


def test_files_from_different_sweeps_are_refused(fixture):
    measure(fixture, {"a": 1j, "b": -1j}, frequency_hz=FREQUENCY_HZ + 1e6)
    with pytest.raises(InputError, match="its frequencies differ"):
        calibrate(fixture, CARRIER_HZ)


def test_the_command_writes_the_best_biases_as_a_state_table(fixture):
    measure(fixture, {f"{bias_v}V": varactor(bias_v) for bias_v in range(11)})
    best = max(itertools.combinations(range(11), 4), key=lambda four: mean_reach(varactor(np.array(four), CARRIER_HZ)))
    app, table = typer.Typer(), fixture / "states.csv"
    app.command()(calibrate_command)

    def run(*options):
        return CliRunner().invoke(app, [str(fixture), "--carrier-hz", "5.003e9", "-o", str(table), *options])

    result = run("--bits", "2")
    assert result.exit_code == 0
    assert all(f" {bias_v}V.s1p" in result.stdout for bias_v in best)
    assert (fixture / "states.png").read_bytes().startswith(b"\x89PNG")
    assert "already exists" in str(run("--bits", "1").exception)
    states, bias_v = read_states(table, CARRIER_HZ)
    assert tuple(bias_v) == best
    assert states == pytest.approx(varactor(bias_v, CARRIER_HZ), abs=2e-3)
    assert run("--bits", "1", "--gate-ns", "2", "20", "--force").exit_code == 0
    assert len(read_states(table, CARRIER_HZ)[0]) == 2


@pytest.mark.parametrize("gate_ns", [None, (0.0, 5.0)])
def test_a_real_varactor_surface(gate_ns):
    assert "the plate's echo" in calibrate(measured_data("varactor"), 11e9, gate_ns=(2, 5)).warnings[0]
    result = calibrate(measured_data("varactor"), 11e9, bits=2, gate_ns=gate_ns)
    assert 289 <= np.ptp(np.unwrap(np.angle(result.measured, deg=True), period=360)) <= 296
    assert result.measured_bias_v[np.abs(result.measured).argmin()] == 6
    assert 20 * np.log10(np.abs(result.measured).min()) == pytest.approx(-20, abs=2)
    best = max(mean_reach(np.array(states)) for states in itertools.combinations(result.measured, 4))
    assert mean_reach(result.states) == pytest.approx(best, rel=1e-4)
