"""Literal Touchstone files."""

import pickle
import re

import numpy as np
import pytest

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
    ],
    ids=range(7),
)
def test_one_port_in_every_form(tmp_path, name, content):
    sweep = read(tmp_path, name, content)
    assert sweep.frequency_hz.tolist() == [1e9, 2e9]
    assert sweep.s[:, 0, 0] == pytest.approx([0.1j, -1])


def test_impedances_become_reflections(tmp_path):
    assert read(tmp_path, "a.s1p", "# GHz Z RI R 50\n1 3 0\n2 1 0\n").s[:, 0, 0] == pytest.approx([0.5, 0])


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
        ("a.s1p", "# GHz S MA R 50\n1 0,1 90\n", "line 2: '0,1' is not a number; Touchstone needs decimal points"),
        ("a.s1p", "# GHz S MA R 50\n1 nan 90\n", "line 2: 'nan' is not a number"),
        ("a.s1p", "# GHz S MA R 50\n1 0.1 90\n2 0.1", "line 3: the numbers do not make whole rows of a 1-port"),
        ("a.s1p", "# GHz S MA R 50\n2 0.1 90\n1 0.1 90\n", "the frequencies must rise, and do not after 2 GHz"),
        ("a.s1p", "# THz S MA R 50\n1 0.1 90\n", "line 1: 'thz' is not a Touchstone option"),
        ("a.s1p", "# GHz S DB R 50\n1 1e9 90\n", "a value is out of range"),
        ("a.s1p", "1 0.1 90\n", "line 1: data must follow an option line"),
        ("a.s1p", VERSION_2.partition("2e9")[0], "it promises 2 frequencies, but holds 1"),
        ("a.s1p", "", "it holds no data"),
        ("a.txt", "# GHz S MA R 50\n1 0.1 90\n", "the number of ports is unknown"),
        ("a.s9999p", "# GHz S MA R 50\n1 0.1 90\n", "it has 9999 ports, and only 1 to 4 can be read"),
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
