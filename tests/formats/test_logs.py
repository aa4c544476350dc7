"""Logs as labs keep them. Each holds the same four readings at 5.5 GHz."""

import numpy as np
import pytest

from controller.formats.readings import read_readings
from controller.formats.states import read_states
from controller.formats.vna_csv import read_sweep
from controller.model.errors import InputError

READINGS = {0x97: -62.25, 0x1A: -66.5, 0xC9: -69.75, 0x35: -61.0}
CODES = [[int(bit) for bit in f"{number:08b}"] for number in READINGS]


@pytest.fixture
def log(tmp_path):
    def read(header, *forms, **options):
        lines = [header] if header else []
        for form in forms:
            for codes, (number, dbm) in zip(CODES, READINGS.items(), strict=True):
                lines.append(form.format(hex=f"{number:02X}", dbm=dbm, codes=codes, cells=",".join(map(str, codes))))
        (tmp_path / "log.csv").write_text("\n".join(lines), encoding="utf-8")
        codes, power_dbm = read_readings(tmp_path / "log.csv", 8, 1, 2, **options)
        return codes.tolist(), power_dbm.tolist()

    return read


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("", "2024-03-01 12:00:00,0x{hex},{dbm}"),
        ("", "{dbm} {hex}"),
        ("", "{cells},{dbm}"),
        ("", '"{codes}",{dbm}'),
        ("pattern,power", "!0x{hex},{dbm}"),
        ("pattern,S21 (dB)", "0x{hex},{dbm}"),
        (",0,1,2,3,4,5,6,7,RSSI", "9,{cells},{dbm}"),
        (",".join(f"element_{n}_state" for n in range(8)) + ",power", "{cells},{dbm}"),
        (",".join(f"el_{n // 4}_{n % 4}" for n in range(8)) + ",power", "{cells},{dbm}"),
        ("power,A1,A2,A3,A4,B1,B2,B3,B4", "{dbm},{cells}"),
    ],
)
def test_forms(log, header, form):
    assert log(header, form) == (CODES, list(READINGS.values()))


@pytest.mark.parametrize(
    "title",
    [
        *("frequency_ghz", "Freq", "Center Freq [GHz]", "fc", "CF", "tx_freq", "rf_GHz", "GHz", "频率(GHz)", None),
        *("Marker Freq", "Marker 1 Frequency (GHz)", "Center Frequency (GHz)", "f_GHz"),
    ],
)
def test_frequencies_are_never_mixed_and_only_the_chosen_one_must_be_sound(log, title):
    header = title and f"pattern,{title},power_dbm"
    forms = "0x{hex},5.6," + ("n/a" if title else "-50"), "0x{hex},5.5,{dbm}"
    with pytest.raises(InputError, match=r"several frequencies \(5.5, 5.6 GHz\); choose one"):
        log(header, *forms)
    assert log(header, *forms, frequency_hz=5.5e9) == (CODES, list(READINGS.values()))


def test_a_row_that_ends_before_its_power_matters_only_at_its_own_frequency(log):
    arguments = "pattern,frequency_ghz,power_dbm", "0x{hex},5.6", "0x{hex},5.5,{dbm}"
    assert log(*arguments, frequency_hz=5.5e9) == (CODES, list(READINGS.values()))
    with pytest.raises(InputError, match="line 2: power_dbm is empty"):
        log(*arguments, frequency_hz=5.6e9)


@pytest.mark.parametrize("title", ["peak_freq_hz", "freq_offset_hz", "rbw_hz"])
def test_other_columns_in_hertz_are_no_carrier(log, title):
    assert len(log(f"pattern,{title},power_dbm", "0x{hex},10,{dbm}", "0x{hex},30,{dbm}")[0]) == 8


def test_positions_earn_a_warning_until_one_is_chosen(log, caplog):
    arguments = "pattern,Angle (deg),power_dbm", "0x{hex},10,-50", "0x{hex},30,{dbm}"
    assert log(*arguments, position={"angle_deg": 30})[1] == list(READINGS.values()) and not caplog.text
    assert len(log(*arguments)[1]) == 8 and "--position angle_deg=10" in caplog.text


@pytest.mark.parametrize(
    ("title", "key", "first", "second"),
    [
        ("theta", "theta", "10°", "30°"),
        ("Tx Power (dBm)", "tx_power_dbm", "0", "10"),
        ("level_dbm", "level_dbm", "0", "10"),
        ("Winkel", "winkel", "30", "45"),
        ("角度", "column_2", "30", "45"),
        ("Peak Freq (Hz)", "peak_freq_hz", "5600000000", "5500000000"),
        ("Stimulus", "stimulus", "5600", "5500"),
        (None, "column_2", "30", "45"),
        (None, "column_2", "-20", "0"),
    ],
)
def test_no_setting_is_mixed_in_silence(log, caplog, title, key, first, second):
    header = title and f"pattern,{title},power_dbm"
    forms = f"0x{{hex}},{first},-50.5", f"0x{{hex}},{second},{{dbm}}"
    assert log(header, *forms, position={key: float(second.strip("°"))})[1] == list(READINGS.values())
    assert "several" not in caplog.text
    assert log(header, *forms)[1] == [-50.5] * 4 + list(READINGS.values())
    assert f"--position {key}={first.strip('°')}," in caplog.text


def test_a_setting_in_words_earns_a_warning_and_bookkeeping_does_not(log, caplog):
    header = "repeat,pattern,power_dbm,rx2_dbm,Polarisation,remark"
    assert len(log(header, "1,0x{hex},{dbm},{dbm}1,H,ok", "2,0x{hex},{dbm},{dbm}2,H")[1]) == 8 and not caplog.text
    log(header, "1,0x{hex},{dbm},0,H,ok", "2,0x{hex},{dbm},0,V,redone")
    assert "several values of Polarisation (H, V)" in caplog.text and "remark" not in caplog.text


def test_a_marker_that_wanders_loses_no_rows(tmp_path):
    (tmp_path / "log.csv").write_text("pattern,Marker (MHz),power_dbm\n1,5500,-41\n2,5500.002,-42\n1,5600,-50\n")
    assert read_readings(tmp_path / "log.csv", 2, 1, 2, frequency_hz=5.5e9)[1].tolist() == [-41, -42]


@pytest.mark.parametrize("first", ["0x11,", "#DIV/0!,-60.5"])
def test_a_damaged_first_row_does_not_pass_for_a_title(log, first):
    with pytest.raises(InputError, match=r"log\.csv, line 1"):
        log(first, "0x{hex},{dbm}")


def test_too_few_element_columns_are_told_how_many_it_takes(log):
    with pytest.raises(InputError, match="each of the 8 elements"):
        log("e0,e1,power_dbm", "0,1,{dbm}")


@pytest.mark.parametrize(
    "text",
    [
        "state,mag_db,phase_deg\n00,-1,0\n01,-1,90\n11,-1,270\n10,-1,180\n",
        "".join(f"{code},{hz},-1,{90 * code + turn}\n" for hz, turn in ((5e9, -9), (6e9, 9)) for code in range(4)),
    ],
)
def test_states_in_binary_or_with_no_header(tmp_path, text):
    (tmp_path / "states.csv").write_text(text)
    assert read_states(tmp_path / "states.csv", 5.5e9)[0] == pytest.approx(10**-0.05 * 1j ** np.arange(4))


@pytest.mark.parametrize("name", ["long.s1p", "long.csv"])
def test_a_sweep_past_the_limit_is_refused(tmp_path, name):
    (tmp_path / name).write_text("1 0 0\n" * 2_000_001)
    with pytest.raises(InputError, match="more than the limit of 2,000,000 lines"):
        read_sweep(tmp_path / name)


def test_a_spreadsheets_thousands_in_a_sweep(tmp_path):
    (tmp_path / "a.csv").write_text("Freq(Hz);S11(REAL);S11(IMAG)\n2.400.000.000;0,125;0\n")
    sweep = read_sweep(tmp_path / "a.csv")
    assert (sweep.frequency_hz.item(), sweep.s.item()) == (2.4e9, 0.125)
