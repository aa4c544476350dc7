"""What the columns of each table mean."""

import numpy as np
import pytest

from controller.formats.harvester import read_harvester, save_harvester
from controller.formats.pattern import format_pattern, parse_pattern
from controller.formats.readings import read_readings
from controller.formats.states import read_states
from controller.model.errors import InputError
from tests.support.needs import measured_data

CURVE_950 = "950,-10,0.1\n950,0,0.3\n"


@pytest.fixture
def table(tmp_path):
    def write(text):
        (tmp_path / "table.csv").write_text(text)
        return tmp_path / "table.csv"

    return write


@pytest.mark.parametrize(
    ("text", "bits", "codes"),
    [("0x8001", 1, [1, *[0] * 14, 1]), ("0x1B", 2, [0, 1, 2, 3]), ("0x147", 3, [5, 0, 7]), ("0x00FF", 8, [0, 255])],
)
def test_element_0_is_in_the_top_bits(text, bits, codes):
    assert parse_pattern(text, len(codes), bits).tolist() == codes
    assert format_pattern(np.array(codes), bits) == text


@pytest.mark.parametrize("bits", range(1, 9))
@pytest.mark.parametrize("elements", [1, 7, 30, 257])
def test_patterns_agree_with_binary_strings(elements, bits):
    codes = np.random.default_rng(bits).integers(2**bits, size=elements)
    number = int("".join(f"{code:0{bits}b}" for code in codes), 2)
    assert int(format_pattern(codes, bits), 16) == number
    assert parse_pattern(f"{number:x}", elements, bits).tolist() == codes.tolist()


def test_a_code_that_the_state_table_lacks_is_refused(table):
    with pytest.raises(InputError, match="line 3: the pattern has code 3, but the state table ends at 2"):
        read_readings(table("pattern,power_dbm\n0x12,-4\n0x13,-5\n"), 4, 2, 3)


def test_one_link_is_taken_from_a_log_of_several(table):
    path = table("link,pattern,power_dbm\nwet/1,,-99\nwet/1,absorb,-60\nwet/1,0x2,-40\nwit/1,0x1,-50\n")
    codes, power_dbm = read_readings(path, 2, 1, 2, "wet/1")
    assert (codes.tolist(), power_dbm.tolist()) == ([[1, 0]], [-40])
    with pytest.raises(InputError, match=r"several links \(wet/1, wit/1\); choose one with --link"):
        read_readings(path, 2, 1, 2)
    with pytest.raises(InputError, match="no rows for link wet/2; it has wet/1, wit/1"):
        read_readings(path, 2, 1, 2, "wet/2")


def test_an_uncalibrated_log_is_read_with_a_warning(table, caplog):
    _, levels = read_readings(table("pattern,power_dbm,power_dbfs\n0x2,,-20.5\n0x1,,-30\n"), 2, 1, 2)
    assert levels.tolist() == [-20.5, -30]
    assert "dBFS" in caplog.text


def test_the_longest_pattern_is_read(table):
    codes, _ = read_readings(table(f"pattern,power_dbm\n0x{'ab' * 65_536},-30\n"), 65_536, 8, 256)
    assert codes.shape == (1, 65_536) and (codes == 0xAB).all()


def test_states_are_interpolated_across_a_phase_wrap(table):
    path = table("code,Frequency (GHz),mag,phase\n0,5.2,-2,170\n0,5.4,-4,-170\n1,5.4,0,40\n1,5.2,0,0\n")
    states, bias_v = read_states(path, 5.3e9)
    assert states == pytest.approx([-(10 ** (-3 / 20)), np.exp(1j * np.radians(20))])
    assert bias_v is None
    with pytest.raises(InputError, match=r"from 5\.2 to 5\.4 GHz, which does not include carrier_hz = 5\.53 GHz"):
        read_states(path, 5.53e9)
    with pytest.raises(InputError, match="depend on frequency"):
        read_states(path, None)


def test_a_harvester_is_interpolated_between_frequencies(table):
    path = table("frequency_mhz,level_dbm,efficiency\n900,-10,-0.02\n900,0,30\n1000,-10,8\n1000,0,50\n")
    assert read_harvester(path, 925e6).efficiency == pytest.approx([0.02, 0.35])
    with pytest.raises(InputError, match="from 900 to 1000 MHz, which does not include 2450 MHz"):
        read_harvester(path, 2.45e9)


def test_a_curve_from_another_band_earns_a_warning(table, caplog):
    read_harvester(table("frequency_mhz,level_dbm,efficiency\n915,-10,1\n915,0,30\n"), 2.45e9)
    assert "measured at 915 MHz, and the carrier is 2450 MHz" in caplog.text


def test_a_stated_unit_settles_a_doubt_but_cannot_contradict_the_file(table):
    path = table("level_dbm,efficiency\n-20,0.2\n-15,0.8\n")
    assert read_harvester(path, 915e6, "percent").efficiency == pytest.approx([0.002, 0.008])
    assert read_harvester(path, 915e6, "fraction").efficiency == pytest.approx([0.2, 0.8])
    with pytest.raises(InputError, match="contradicts"):
        read_harvester(table("level_dbm,efficiency (%)\n-20,0.2\n-15,0.8\n"), 915e6, "fraction")


def test_a_saved_curve_reads_back(tmp_path):
    path, level_dbm, dc_power_w = tmp_path / "a.csv", [0, -10, 0, -20, 5], [3e-4, 1e-5, 5e-4, -1e-9, np.nan]
    save_harvester(path, level_dbm, dc_power_w, 915e6)
    curve = read_harvester(path, 915e6)
    assert (curve.level_dbm.tolist(), curve.efficiency.tolist()) == ([-20, -10, 0], [0, 0.1, 0.4])
    with pytest.raises(InputError, match="at 0 dBm the rectifier would be 200 % efficient"):
        save_harvester(tmp_path / "b.csv", [-10, 0], [1e-5, 2e-3])


@pytest.mark.parametrize("bad", ["250", "-40", "n/a", "", "9.91E37"])
def test_a_bad_value_matters_only_in_rows_that_are_used(table, bad):
    path = table(
        f"frequency_mhz,level_dbm,efficiency\n850,-10,{bad}\n850,0,0.3\n915,-10,0.18\n915,0,0.41\n" + CURVE_950
    )
    assert read_harvester(path, 915e6).efficiency.tolist() == [0.18, 0.41]
    with pytest.raises(InputError):
        read_harvester(path, 900e6)
    path = table(f"code,freq_ghz,magnitude_db,phase_deg\n0,5,{bad},0\n1,5,0,90\n0,6,0,0\n1,6,0,180\n")
    assert read_states(path, 6e9)[0] == pytest.approx([1, -1])
    path = table(f"pattern,frequency_hz,power_dbm\n0x1,5e9,{bad}\n0x2,6e9,-40\n")
    assert read_readings(path, 2, 1, 2, frequency_hz=6e9)[1].tolist() == [-40]


def test_repeats_are_averaged(table):
    assert read_harvester(table("level_dbm,efficiency\n0,31\n-10,4\n0,33\n"), 1e9).efficiency == pytest.approx(
        [0.04, 0.32]
    )
    states, _ = read_states(table("code,magnitude_db,phase_deg\n0,0,0\n1,0,179\n0,0,0\n1,0,-179\n"), None)
    assert states == pytest.approx([1, -1], abs=2e-4)


def test_a_state_with_gain_earns_a_warning(table, caplog):
    read_states(table("code,magnitude_db,phase_deg\n0,1.5,0\n1,4.8,180\n"), None)
    assert "code 1 reflects +4.80 dB, a gain above 1" in caplog.text


def test_a_measured_rectifier_gives_its_published_figures():
    curve = read_harvester(measured_data("harvester/P2110B_915_measured_t1250.csv"), 912.5e6)
    efficiency = np.interp([-10, 0], curve.level_dbm, curve.efficiency)
    assert efficiency == pytest.approx([0.003, 0.31], rel=0.2)


def test_a_labs_own_log_equals_its_tidy_copy():
    codes, power_dbm = read_readings(measured_data("readings/columns16.csv"), 16, 1, 2)
    wide_codes, wide_dbm = read_readings(measured_data("readings/lab_log_256.csv"), 256, 1, 2)
    assert np.array_equal(wide_codes, np.tile(codes, 16))
    assert np.array_equal(wide_dbm, power_dbm)
