"""Patterns saved as the surface is laid out, as C source or as commands; and what is said of those that do not fit."""

import io
import json
import re

import numpy as np
import pytest
from scipy.io import savemat

import controller
from controller.formats.codebook import read_codebook
from controller.lab.patterns import typed_pattern
from controller.model.errors import InputError
from controller.model.surface import Surface, ideal_states

SURFACE = Surface(3, 5, ideal_states(2))
GRIDS = np.random.default_rng(3).integers(0, 4, (2, 3, 5))
ONE, BOTH = GRIDS[:1].reshape(1, -1).tolist(), GRIDS.reshape(2, -1).tolist()


def saved(array, form="%d", delimiter=","):
    text = io.StringIO()
    np.savetxt(text, array, form, delimiter)
    return text.getvalue()


def read(tmp_path, text, name="book.txt", surface=SURFACE):
    (tmp_path / name).write_text(text, encoding="utf-8")
    return read_codebook(tmp_path / name, surface)


@pytest.mark.parametrize(
    "text",
    [
        saved(GRIDS[0]),
        saved(GRIDS[0], "%.18e", " "),
        saved(GRIDS[0], "%d", ""),
        saved(GRIDS[0], "%.2f", ";").replace(".", ","),
        saved(GRIDS[0], '"%d"', "\t").replace("\n", "\n\n"),
        "Beam of 3 May\n\n" + saved(GRIDS[0]) + ",,,,\n",
        saved(GRIDS[0]).replace("\n", "\n,,,,\n", 1),
        "0,1,2,3,4\n" + saved(GRIDS[0]),
        ",0,1,2,3,4\n" + saved(np.column_stack([range(3), GRIDS[0]])),
        "Var1,Var2,Var3,Var4,Var5\n" + saved(GRIDS[0]),
        ",1,2,3,4,5\n" + "".join(f"{label},{saved(row[None])}" for label, row in zip("ABC", GRIDS[0], strict=True)),
        str(GRIDS[0]),
        f"beam = np.{GRIDS[0]!r}",
        "W = [" + saved(GRIDS[0], "%d", " ").replace("\n", "; ") + "];",
        saved(GRIDS[0].ravel()),
    ],
)
def test_one_pattern(tmp_path, text, caplog):
    assert read(tmp_path, text).codes.tolist() == ONE and not caplog.text


@pytest.mark.parametrize(
    ("text", "names"),
    [
        (saved(GRIDS.reshape(6, 5)), ["pattern-1", "pattern-2"]),
        ("\n".join(saved(grid, "%d", "") for grid in GRIDS), ["pattern-1", "pattern-2"]),
        (f"# left\n{saved(GRIDS[0])}\nright:\n{saved(GRIDS[1])}", ["left", "right"]),
        (saved(np.transpose(BOTH)), ["pattern-1", "pattern-2"]),
    ],
)
def test_several_patterns(tmp_path, text, names):
    book = read(tmp_path, text)
    assert (book.names, book.codes.tolist()) == (names, BOTH)


def test_digit_rows_that_could_be_hex_are_never_read_in_silence(tmp_path, caplog):
    surface, text = Surface(4, 4, ideal_states(1)), "1100\n1001\n0011\n0110\n"
    assert read(tmp_path, "pattern\n" + text, surface=surface).codes.shape == (4, 16) and not caplog.text
    assert read(tmp_path, text, surface=surface).codes.tolist() == [list(map(int, text.replace("\n", "")))]
    assert "taken as the rows of the surface" in caplog.text
    assert len(read(tmp_path, text[5:], surface=surface).codes) == 3 and "a pattern in hex, since" in caplog.text


def test_diodes_that_are_on_or_off(tmp_path):
    assert read(tmp_path, "ON,off,On\nOFF,OFF,ON\n", surface=Surface(2, 3, ideal_states(1))).codes.tolist() == [
        [1, 0, 1, 0, 0, 1]
    ]


def test_c_source(tmp_path):
    first, second = (str(grid.tolist()).replace("[", "{").replace("]", ",}") for grid in GRIDS)
    source = "const int PINS[] = {2, 3, A0}; /* = {1}; */\n"
    source += f"const byte B[2][ROWS][5] PROGMEM = {{ // [0]\n{first},\n{second}}};"
    assert read(tmp_path, source, "sketch.ino").codes.tolist() == BOTH
    book = read(tmp_path, f"int left[3][5] = {first};\nint order[2] = {{1, 0}};\nint right[3][5] = {second};")
    assert (book.names, book.codes.tolist()) == (["left", "right"], BOTH)


def test_a_board_s_commands(tmp_path):
    book = read(tmp_path, "!0xA5\n!0x0F\n", surface=Surface(2, 4, ideal_states(1)))
    assert book.codes.tolist() == [[1, 0, 1, 0, 0, 1, 0, 1], [0, 0, 0, 0, 1, 1, 1, 1]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (saved(GRIDS[0].T), "5 lines with 3 codes each, but a pattern is 3 rows of 5 codes, or one line of 15; transp"),
        (saved(GRIDS[0][:2]), "a grid of 2 lines"),
        ("0,1,2,3,0\n0,1,2,3\n0,1,2,3,0\n", "line 2: 4 codes, where the other lines have 5"),
        ("0,1,2,3,0\n0,1,#N/A,3,0\n0,1,2,3,0\n", "line 2: 'n/a' is no code"),
        (saved(np.zeros((15, 5))), "may be 5 grids, or hold a pattern in each column"),
        (saved(GRIDS[0] + 1), "seem to count from 1"),
        (saved(np.add(BOTH, 1)), "seem to count from 1"),
        (saved(np.add(ONE, 1)), "seem to count from 1"),
        ("pattern\n" + saved(np.add(BOTH, 1), "%d", ""), "seem to count from 1"),
        (saved(GRIDS[0] * 90), "phases, voltages or packed bits"),
        (saved(GRIDS[0] * 2), "set bits or states"),
        ("uint8_t B[2][4] = {{0x1B, 0xFF, 0, 1}, {2, 3, 4, 5}};", "packed bytes have a sketch's own order"),
        ("int B[15] = {ON, OFF};", "macros and expressions are not read"),
        ("0x1B2C1B2C,0x0B2C1B2C\n", "give each pattern a line of its own"),
        ("0x1B2C\n0xF00F\n0x123\n", "none of the 3 patterns has more than 4 hex digits"),
    ],
)
def test_what_does_not_fit_is_told_its_true_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(tmp_path, text)


def test_short_patterns_are_judged_together_in_json_too(tmp_path, caplog):
    records = [{"name": f"b{index}", "hex": f"0x{index}B2C"} for index in range(1, 9)]
    with pytest.raises(InputError, match="none of the 8 patterns"):
        read(tmp_path, json.dumps(records), "book.json")
    read(tmp_path, json.dumps([*records, {"hex": "0x1B2C1B2C"}]), "book.json")
    assert len(caplog.records) == 1 and "7 more are short" in caplog.text


def test_codes_from_one_are_named_in_a_whole_workspace(tmp_path):
    savemat(tmp_path / "book.mat", {"fc": 5e9, "W": np.add(BOTH, 1.0), "angles": np.arange(4)})
    with pytest.raises(InputError, match=r"W, pattern 1: .* count from 1, so subtract 1"):
        read_codebook(tmp_path / "book.mat", SURFACE)


def test_one_pattern_may_be_typed_as_digits_or_as_its_file(tmp_path):
    lab, path = controller.Lab({"surface": {"rows": 3, "columns": 5}}), tmp_path / "beam.csv"
    path.write_text(saved(GRIDS[0]))
    assert [typed_pattern(lab, each).tolist() for each in (str(path), "".join(map(str, ONE[0])))] == ONE * 2
    path.write_text(saved(BOTH))
    with pytest.raises(InputError, match="holds 2 patterns"):
        typed_pattern(lab, str(path))
