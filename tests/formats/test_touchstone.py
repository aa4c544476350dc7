"""Literal Touchstone files, and those that scikit-rf writes."""

import pickle
import re

import numpy as np
import pytest
import skrf

from controller.formats.touchstone import read_touchstone
from controller.model.errors import InputError

VERSION_2 = """[Version] 2.0
! Créé le 27 août
# Hz S DB R 50
[Number of Ports] 1
[Number of Frequencies] 2
[Reference]
50
[Begin Information]
Bench two
[End Information]
[Network Data]
1e9\t-20\t90
2e9 0 180 ! last
[End]
"""
TWO_PORT = "[Version] 2.0\n# GHz S RI R 50\n[Number of Ports] 2\n[Two-Port Data Order] {}\n[Network Data]\n"


def read(tmp_path, name, content):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_touchstone(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.s1p", "# Hz S RI R 50\n1e9 0 0.1\n2e9 -1 0\n"),
        ("A.S1P", "# MHZ S MA R 50.0\r\n1000 0.1 90\r\n2000 1 -180"),
        ("a.s1p", "#\n1 0.1 90\n2 1 180\n"),
        ("a.s1p", "#db R 50 kHz\n1e6 -20 90\n\n2e6 0 180\n"),
        ("a.s1p", VERSION_2.encode("cp1252")),
        ("a.s1p", VERSION_2.encode("utf-8-sig")),
        ("a.ts", VERSION_2.encode("utf-16")),
        ("a.s1p", "# Hz S RI R\n1e9 0 0.1\n2e9 -1 0\n"),
        ("a.s1p", "# Hz S RI R (50+0j)\n1e9 0 0.1\n2e9 -1 0\n"),
        ("a.s1p", "# Hz S RI R50 Ohm\n1e9 0 0.1\n2e9 -1 0\n"),
        ("a.s1p", "  #\tGHZ\tS\tMA\tR\t75.00\n# Hz S RI\n+1.0E+000 +1.0E-001 +9.0E+001\n2. 1. 180.\n"),
        ("a.s1p", "# THz S MA R 50\n.001 .1 90\n.002 1 180\n"),
        ("a.s1p", "# Hz S RI R 50\n1.0D+09 0 1.0d-1\n2.0D+09 −1 0\n"),
        ("a.s1p", "# GHz S MA R 50,0\n1,0 0,1 90,0\n2,0 1,0 180,0\n"),
        ("a.s1p", "# GHz S MA R 50\n1.0, 0.1, 90\n2.0, 1.0, 180\n"),
        ("a.s1p", "# GHz S MA R 50\nFreq MagS11 AngS11\n1 0.1 90\n2 1 180\n\x1a"),
        ("a.s1p", "# GHz S MA\n1 0.1 90\n! Gamma ! 0 20.9\n! Port Impedance 50 0\n2 1 180\n! Port Impedance 50 0\n"),
        ("a.s1p", "# GHz S MA R 50\n2 1 180\n1 0.1 90\n"),
        ("a.s1p", "# GHz S MA R 50\n1 0.09 90\n2 1 180\n1 0.11 90\n2 1 -180\n"),
        ("a.txt", "# GHz S MA R 50\n1 0.1 90\n2 1 180\n"),
        ("a.s2p", "# GHz S MA R 50\n1 0.1 90\n2 1 180\n"),
    ],
    ids=lambda value: repr(value[:30]),
)
def test_one_port_in_every_form(tmp_path, name, content):
    sweep = read(tmp_path, name, content)
    assert sweep.frequency_hz.tolist() == [1e9, 2e9]
    assert sweep.s[:, 0, 0] == pytest.approx([0.1j, -1])


def test_impedances_become_reflections(tmp_path):
    assert read(tmp_path, "a.s1p", "# GHz Z RI R 50\n1 3 0\n2 1 0\n").s[:, 0, 0] == pytest.approx([0.5, 0])


def random_network(ports):
    rng = np.random.default_rng(ports)
    s = rng.normal(size=(3, ports, ports, 2)) @ [1, 1j] / (4 * ports)
    return skrf.Network(frequency=skrf.Frequency(1, 3, 3, "GHz"), s=s, z0=50, name="a")


@pytest.mark.parametrize("version", ["1.0", "2.0"])
@pytest.mark.parametrize("form", ["ri", "ma", "db"])
@pytest.mark.parametrize("ports", [1, 2, 3, 5, 12])
def test_files_that_scikit_rf_writes(tmp_path, ports, form, version):
    network = random_network(ports)
    text = network.write_touchstone(return_string=True, form=form, version=version)
    assert read(tmp_path, f"a.s{ports}p", text).s == pytest.approx(network.s)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("parameter", "zyhg")
def test_other_parameters_are_converted_and_only_version_1_normalises_them(tmp_path, parameter, version):
    network = random_network(2)
    ohm = {"z": [[50, 50], [50, 50]], "y": [[0.02, 0.02], [0.02, 0.02]], "h": [[50, 1], [1, 0.02]]}
    ohm["g"] = [[0.02, 1], [1, 50]]
    matrices = getattr(network, parameter) / (np.array(ohm[parameter]) if version == 1 else 1)
    text = f"# GHz {parameter} RI R 50\n" if version == 1 else TWO_PORT.format("21_12").replace(" S ", f" {parameter} ")
    for ghz, matrix in enumerate(matrices, 1):
        text += f"{ghz} {' '.join(f'{value.real} {value.imag}' for value in matrix.T.ravel())}\n"
    assert read(tmp_path, "a.s2p", text).s == pytest.approx(network.s)


@pytest.mark.parametrize("order", ["12_21", "21_12"])
@pytest.mark.parametrize("shape", ["Lower", "Upper"])
def test_half_a_two_port_matrix_is_mirrored(tmp_path, shape, order):
    text = TWO_PORT.format(f"{order}\n[Matrix Format] {shape}") + "1 .11 0 .21 0 .22 0\n"
    assert read(tmp_path, "a.ts", text).s[0].tolist() == [[0.11, 0.21], [0.21, 0.22]]


@pytest.mark.parametrize(
    ("shape", "rows"), [("Lower", "1 0\n2 0 4 0\n3 0 5 0 6 0"), ("Upper", "1 0 2 0 3 0\n4 0 5 0\n6 0")]
)
def test_half_a_larger_matrix_is_mirrored(tmp_path, shape, rows):
    text = f"[Version] 2.1\n# GHz S RI\n[Number of Ports] 3\n[Matrix Format] {shape}\n[Network Data]\n1 {rows}\n[End]"
    assert read(tmp_path, "a.ts", text).s[0].tolist() == [[1, 2, 3], [2, 4, 5], [3, 5, 6]]


def test_a_step_back_is_noise_data_only_if_the_rows_are_short(tmp_path):
    rows = "".join(f"{ghz} 0 0 .{ghz} 0 0 0 0 0\n" for ghz in (1, 3, 2, 4))
    for noise in ("", "! noise\n1 0.7 0.6 69 0.4\n4 2.7 0.5 -33 0.4\n"):
        sweep = read(tmp_path, "a.s2p", "# GHz S RI R 50\n" + rows + noise)
        assert sweep.s[:, 1, 0].tolist() == [0.1, 0.2, 0.3, 0.4]


def test_several_sweeps_in_one_file_earn_a_warning(tmp_path, caplog):
    read(tmp_path, "a.s1p", "# GHz S MA R 50\n1 1 0\n2 1 0\n1 1 170\n2 1 170\n")
    assert "very different values for 1 GHz" in caplog.text


def test_only_the_points_that_are_used_need_a_value(tmp_path):
    sweep = read(tmp_path, "a.s1p", "# GHz S DB R 50\n1 nan nan\n2 -20 170\n3 -20 -170\n4 -inf 0\n")
    assert sweep.at(2.5e9) == pytest.approx(-0.1)
    assert sweep.at(4e9) == 0
    with pytest.raises(InputError, match=r"S\(1,1\) has no value at 1.5 GHz"):
        sweep.at(1.5e9)


@pytest.mark.parametrize(
    "content",
    [
        "# GHz S RI R 50\n1 .11 0 .21 0 .12 0 .22 0\n",
        TWO_PORT.format("21_12") + "1 .11 0 .21 0 .12 0 .22 0\n",
        TWO_PORT.format("12_21") + "1 .11 0 .12 0\n.21 0 .22 0\n",
    ],
)
def test_two_ports_in_either_order(tmp_path, content):
    assert read(tmp_path, "a.s2p", content).s[0] == pytest.approx(np.array([[0.11, 0.12], [0.21, 0.22]]))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.s1p", "# GHz S MA R 50\n1 0.1x 90\n", "line 2: '0.1x' is not a number"),
        ("a.s1p", "# GHz S MA R 50\n1 nan 90\n", "line 2: 'nan' is not a number"),
        ("a.s1p", "# GHz S MA R 50\n1 0.1 90\n2 0.1", "line 3: the numbers do not make whole rows of a 1-port"),
        ("a.s1p", "# Hz S MA R 50\n-20 0.1 90\n-10 0.1 90\n", "it is a sweep of time or power, not of frequency"),
        ("a.s1p", "# dBm S MA R 50\n1 0.1 90\n", "line 1: this is a sweep of power, not of frequency"),
        ("a.s1p", "# S S RI R 50\n1 0.1 90\n", "line 1: this is a sweep of time, not of frequency"),
        ("a.s1p", "# GHz S XY R 50\n1 0.1 90\n", "line 1: 'xy' is not a Touchstone option"),
        ("a.s1p", "# GHz S MA DB\n1 0.1 90\n", "line 1: the option line says both 'db' and 'ma'"),
        ("a.s1p", "CITIFILE A.01.00\n", "line 1: this is a CITI, MDIF or CSV file"),
        ("a.s1p", "# GHz Z RI R 50\n1 -1 0\n", "these Z parameters are not those of a passive network"),
        ("a.s1p", "# GHz S DB R 50\n1 1e9 90\n", "a value is out of range"),
        ("a.s1p", "1 0.1 90\n", "line 1: data must follow an option line"),
        ("a.s1p", VERSION_2.partition("2e9")[0], "it promises 2 frequencies, but holds 1"),
        ("a.s1p", "", "it holds no data"),
        ("a.txt", "# GHz S MA R 50\n1 0.1 90 0.2 0\n", "the number of ports is unknown"),
        ("a.s9999p", "# GHz S MA R 50\n1 0.1 90\n", "line 2: the numbers do not make whole rows of a 9999-port"),
        ("a.s1p", pickle.dumps([1.0], protocol=0), "line 1: '(lp0' is not a number"),
    ],
)
def test_damage_is_named(tmp_path, name, content, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(tmp_path, name, content)


def test_random_damage_gives_a_sweep_or_a_message(tmp_path):
    rng, refused = np.random.default_rng(0), 0
    for _ in range(400):
        at = rng.integers(len(VERSION_2))
        damaged = VERSION_2[:at] + rng.choice(["", "\n", "[", "#", "!", " 7", "x"]) + VERSION_2[at + rng.integers(9) :]
        try:
            assert np.isfinite(read(tmp_path, "a.s1p", damaged).s).all()
        except InputError:
            refused += 1
    assert refused > 100
