"""Codebooks in every form. Each holds the same three patterns."""

import json
import re
import subprocess

import numpy as np
import pytest
from scipy.io import savemat

from controller.formats.codebook import read_codebook
from controller.model.errors import InputError
from controller.model.surface import Surface, ideal_states
from tests.support.needs import program

SURFACE = Surface(2, 4, ideal_states(1))
CODES = np.array([[1, 0, 1, 0, 0, 1, 0, 1], [0, 0, 0, 0, 1, 1, 1, 1], [1, 1, 0, 0, 0, 0, 0, 0]])
HEX = ["0xA5", "0x0F", "0xC0"]
NAMES = ["left", "007", "wide beam"]
NUMBERED = ["pattern-1", "pattern-2", "pattern-3"]


def rows(form, delimiter=","):
    return "".join(delimiter.join(form % code for code in codes) + "\n" for codes in CODES)


def read(tmp_path, name, text, surface=SURFACE):
    (tmp_path / name).write_text(text, encoding="utf-8")
    return read_codebook(tmp_path / name, surface)


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("name,pattern\nleft,0xA5\n007,0x0F\nwide beam,0xC0\n", NAMES),
        ('Pattern;Label;\nA5;left;\n0F;="007";\nC0;wide beam;\n', NAMES),
        ("pattern\n0xA5\n0x0F\n0xC0", NUMBERED),
        ("0xA5\n0x0F\n0xC0\n", NUMBERED),
        ("left,0xA5\n007,0x0F\nwide beam,0xC0\n", NAMES),
        ("pattern\n10100101\n00001111\n11000000\n", NUMBERED),
        ("pattern\n" + "".join(f'"{codes}"\n' for codes in CODES.tolist()), NUMBERED),
        ("e0,e1,e2,e3,e4,e5,e6,e7\n" + rows("%d"), NUMBERED),
        ("1,2,3,4,5,6,7,8\n" + rows("%d"), NUMBERED),
        ("r1c1,r1c2,r1c3,r1c4,r2c1,r2c2,r2c3,r2c4\n" + rows("%d"), NUMBERED),
        (rows("%d"), NUMBERED),
        (rows("%.18e", " "), NUMBERED),
    ],
)
def test_tables(tmp_path, text, names):
    book = read(tmp_path, "book.csv", text)
    assert (book.names, book.codes.tolist()) == (names, CODES.tolist())


@pytest.mark.parametrize(
    ("document", "names"),
    [
        (HEX, NUMBERED),
        (CODES.tolist(), NUMBERED),
        (CODES.reshape(3, 2, 4).tolist(), NUMBERED),
        (dict(zip(NAMES, HEX, strict=True)), NAMES),
        (dict(zip(NAMES, CODES.tolist(), strict=True)), NAMES),
        ({"names": NAMES, "patterns": HEX, "carrier": 5e9}, NAMES),
        ({"PATTERNS": [{"DESC": name, "HEX": text} for name, text in zip(NAMES, HEX, strict=True)]}, NAMES),
    ],
)
def test_json(tmp_path, document, names):
    book = read(tmp_path, "book.json", json.dumps(document))
    assert (book.names, book.codes.tolist()) == (names, CODES.tolist())


@pytest.mark.parametrize("array", [CODES, CODES.T, CODES.reshape(3, 2, 4), CODES == 1, CODES * 1.0, np.array(HEX)])
def test_numpy(tmp_path, array):
    np.save(tmp_path / "book.npy", array)
    assert read_codebook(tmp_path / "book.npy", SURFACE).codes.tolist() == CODES.tolist()


def test_a_workspace_is_searched_for_the_one_array_that_fits(tmp_path):
    savemat(tmp_path / "book.mat", {"W": CODES.T, "fc": 5e9, "note": "Tuesday", "angles": np.arange(3)})
    assert read_codebook(tmp_path / "book.mat", SURFACE).codes.tolist() == CODES.tolist()
    savemat(tmp_path / "book.mat", {"W": CODES, "V": 1 - CODES})
    with pytest.raises(InputError, match="W and V could each be the codebook"):
        read_codebook(tmp_path / "book.mat", SURFACE)


def test_files_that_octave_saves(tmp_path):
    script = """
        names = {'left', '007', 'wide beam'};
        stack = cat(3, [1 0 1 0; 0 1 0 1], [0 0 0 0; 1 1 1 1], [1 1 0 0; 0 0 0 0]);
        save -v7 stack.mat stack names
        patterns = squeeze(num2cell(stack, [1 2])); save -v6 cell.mat patterns names
        book = struct('name', names, 'pattern', {'0xA5', '0x0F', '0xC0'}); save -v7 structs.mat book
    """
    subprocess.run([program("octave"), "--no-gui", "--norc", "--eval", script], cwd=tmp_path, check=True)
    for name in ("stack.mat", "cell.mat", "structs.mat"):
        book = read_codebook(tmp_path / name, SURFACE)
        assert (book.names, book.codes.tolist()) == (NAMES, CODES.tolist())


def test_names_are_made_distinct(tmp_path):
    assert read(tmp_path, "book.csv", "name,pattern\na,0x01\na,0x02\n,0x03\n").names == ["a", "a (2)", "pattern-3"]


def test_names_stay_as_they_were_written(tmp_path):
    cells = ["=best", "m²", "m2", "30'", "'-30", '"=""007"""']
    text = "name,pattern\n" + "".join(f"{cell},0x01\n" for cell in cells)
    assert read(tmp_path, "book.csv", text).names == ["=best", "m²", "m2", "30'", "-30", "007"]


def test_signs_and_short_patterns_earn_a_warning(tmp_path, caplog):
    assert read(tmp_path, "book.json", json.dumps((1 - 2 * CODES).tolist())).codes.tolist() == CODES.tolist()
    assert "+1 is taken as code 0" in caplog.text
    read(tmp_path, "book.csv", "pattern\n0xA5\n0xC\n")
    assert "line 3: pattern 0xC has 1 of 2 hex digits" in caplog.text


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("book.csv", "pattern\n0xA5\n0x1A5\n", "line 3: the pattern has 9 bits"),
        ("book.csv", "pattern\n0xA...\n", "line 2: pattern '0xA...' is cut short at the dots"),
        ("book.json", "[[0, 1, 0]]", "has shape 1 × 3, but M patterns for this surface are M × 8"),
        ("book.json", json.dumps((CODES + 1).tolist()), "these seem to count from 1"),
        ("book.json", json.dumps((CODES * 180).tolist()), "element 0 is 180"),
        ("book.json", '{"names": ["a", "b"], "patterns": ["0xA5"]}', "2 names for 1 patterns"),
        ("book.json", "[]", "holds no patterns"),
        ("book.json", "[0xA5]", "line 1: not valid JSON"),
    ],
)
def test_faults_are_named(tmp_path, name, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(tmp_path, name, text)


def test_a_workspaces_settings_are_no_codebook(tmp_path):
    savemat(tmp_path / "c.mat", {"config": {"carrier": 5.8e9}, "CB": np.eye(16)[:5]})
    assert read_codebook(tmp_path / "c.mat", Surface(4, 4, ideal_states(1))).codes.tolist() == np.eye(16)[:5].tolist()


@pytest.mark.parametrize(("stem", "is_warned_of"), [("beam_", True), ("e", False)])
def test_a_square_table_whose_titles_count_beams_is_not_read_by_rows_in_silence(tmp_path, caplog, stem, is_warned_of):
    lines = [",".join(f"{stem}{number}" for number in range(4)), "0,1,0,0", "1,1,0,1", "0,0,0,1", "1,0,1,1"]
    (path := tmp_path / "beams.csv").write_text("\n".join(lines))
    assert read_codebook(path, Surface(2, 2, ideal_states(1))).codes[0].tolist() == [0, 1, 0, 0]
    assert ("either way round" in caplog.text) == is_warned_of


def test_a_record_with_an_unknown_key_for_its_pattern_is_told_the_fix(tmp_path):
    (path := tmp_path / "beams.json").write_text('[{"angle": 30, "cells": [[0, 1], [1, 1]]}]')
    with pytest.raises(InputError, match='If cells is the only pattern there, call it "pattern"'):
        read_codebook(path, Surface(2, 2, ideal_states(1)))
