"""All of a cell's states in one export of a field solver."""

import numpy as np
import pytest

import controller
from controller.formats.states import read_states
from controller.model.errors import InputError

CELL = {7: (0.9, -120), 1: (0.95, 150), 10: (0.6, -100), 3: (0.8, 65), 5: (0.7, -30)}
"""Magnitude and degrees at 3.5 GHz, by bias."""
RISING = [size * np.exp(1j * np.radians(deg)) for _, (size, deg) in sorted(CELL.items())]
GHZ = (3.4, 3.5, 3.6)
PAIR = '"mag(S(Top:1,Top:1)) []{0}","ang_deg(S(Top:1,Top:1)) [deg]{0}"'


def pair(bias, ghz):
    return f"{CELL[bias][0]},{CELL[bias][1] - 120 * (ghz - 3.5):.3f}"


def long_form(title, cell="{}", frequencies=GHZ):
    rows = (f"{cell.format(bias)},{ghz},{pair(bias, ghz)}\n" for bias in CELL for ghz in frequencies)
    return f"{title},Freq [GHz],{PAIR.format('')}\n" + "".join(rows)


WIDE = "Freq [GHz]," + ",".join(PAIR.format(f" - bias='{bias}V' theta='0deg'") for bias in CELL) + "\n"
WIDE += "".join(f"{ghz}," + ",".join(pair(bias, ghz) for bias in CELL) + "\n" for ghz in GHZ)
BLOCKS = "".join(
    f'#Parameters = {{w=3; vbias={bias}}}\n#"Frequency / GHz"\t"S1,1 [Magnitude]"\t"S1,1 [Phase]"\n#-----\n'
    + "".join(f"{ghz},{pair(bias, ghz)}\n".replace(",", "\t") for ghz in GHZ)
    for bias in CELL
)


def calibrated(tmp_path, text, **options):
    (tmp_path / "cell.csv").write_text(text)
    return controller.calibrate(tmp_path / "cell.csv", 3.5e9, **options)


@pytest.mark.parametrize(
    "text",
    [
        long_form("bias [V]"),
        long_form("Vd [mV]", "{}000"),
        long_form("tune", "{}V"),
        long_form("bias [V]", "{} V"),
        long_form("bias_v", frequencies=[3.5]),
        long_form("theta [deg],bias [V]", "0,{}"),
        WIDE,
        BLOCKS,
    ],
)
def test_each_layout_gives_the_cell_by_rising_bias(tmp_path, text):
    result = calibrated(tmp_path, text)
    assert result.bias_v.tolist() == sorted(CELL) and result.states == pytest.approx(RISING)
    assert "= 1" in result.describe()


def test_another_variable_gives_states_in_the_file_s_order(tmp_path):
    result = calibrated(tmp_path, long_form("$C [pF]"))
    assert result.bias_v is None and np.abs(result.states) == pytest.approx([size for size, _ in CELL.values()])


def test_references_and_the_choice_of_biases_apply(tmp_path):
    (tmp_path / "metal.s1p").write_text("# GHz S MA R 50\n" + "".join(f"{ghz} 1 90\n" for ghz in GHZ))
    result = calibrated(tmp_path, WIDE, bits=2, max_bias_v=8, metal=tmp_path / "metal.s1p")
    assert result.bias_v.tolist() == [1, 3, 5, 7] and result.states == pytest.approx(np.array(RISING[:4]) / 1j)


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        (long_form("theta [deg]"), {}, "differ in theta, which is no state"),
        (long_form("w [mm],bias [V]", "{0},{0}"), {}, "both bias and w; export one value of w"),
        (long_form("state"), {"bits": 1}, "--bits chooses among biases"),
        (long_form("bias [V]"), {"bits": 3}, "it has 5 sweeps"),
        (long_form("bias [V]", "2"), {}, "a column such as bias"),
    ],
)
def test_what_cannot_be_states_is_refused(tmp_path, text, options, cause):
    with pytest.raises(InputError, match=cause):
        calibrated(tmp_path, text, **options)


def test_as_a_state_table_it_is_sent_to_calibrate(tmp_path):
    (tmp_path / "cell.csv").write_text(long_form("bias [V]"))
    with pytest.raises(InputError, match="irsctl calibrate makes one"):
        read_states(tmp_path / "cell.csv", 3.5e9)
