"""Every table gives the same values however it was saved, and names the line of whatever is damaged."""

import codecs
import re

import numpy as np
import pytest

from controller.formats.harvester import read_harvester
from controller.formats.io import table as table_module
from controller.formats.io.limits import MAX_FILE_BYTES, MAX_ROWS
from controller.formats.readings import read_readings
from controller.formats.states import read_states
from controller.formats.wiring_map import read_wiring_map
from controller.model.errors import InputError


def readings_hold(path):
    codes, power_dbm = read_readings(path, 4, 2, 4)
    assert codes.tolist() == [[0, 1, 2, 3], [3, 3, 0, 0], [0, 0, 0, 2]]
    assert power_dbm.tolist() == [-45.38, -7.0, -51.125]


def states_hold(path):
    states, bias_v = read_states(path, None)
    assert states == pytest.approx([0.1j, -(10 ** (-1.5 / 20)) * 1j])
    assert bias_v.tolist() == [0.5, 12.0]


def harvester_holds(path):
    curve = read_harvester(path, 915e6)
    assert curve.level_dbm.tolist() == [-10.5, 0.0]
    assert curve.efficiency == pytest.approx([0.003, 0.315])


def wiring_holds(path):
    assert read_wiring_map(path, 3).tolist() == [7, 0, 1200]


TABLES = {
    readings_hold: ("pattern,power_dbm", "Pattern (hex),Power (dBm)", "0x1B,-45.38\n0xF0,-7\n0x02,-51.125\n"),
    states_hold: (
        "code,magnitude_db,phase_deg,bias_v",
        "State,Magnitude [dB],Phase (°),Bias voltage / V",
        "1,-1.5,-90,12\n0,-20,90,0.5\n",
    ),
    harvester_holds: ("level_dbm,efficiency", "Input power in dBm,Efficiency (%)", "-10.5,0.3\n0,31.5\n"),
    wiring_holds: ("element,position", "Element #,Position ", "2,1200\n0,7\n1,0\n"),
}


def each_line(change):
    return lambda text: "".join(change(line) + "\n" for line in text.splitlines())


FORMS = {
    "clean": lambda text: text,
    "UTF-8 mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 big-endian": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "UTF-16 with no mark": lambda text: text.encode("utf-16-le"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "Windows-1252": lambda text: ("Meßreihe März\n" + text.replace("-", "–")).encode("cp1252"),
    "Windows-1251": lambda text: ("Измерения\n" + text).encode("cp1251"),
    "Shift JIS": lambda text: ("測定結果\n" + text).encode("shift_jis"),
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", "\r"),
    "CR CR LF": lambda text: text.replace("\n", "\r\r\n"),
    "no last line end": str.rstrip,
    "semicolons": lambda text: text.replace(",", "; "),
    "tabs": lambda text: text.replace(",", "\t"),
    "aligned with spaces": lambda text: text.replace(",", "    "),
    "numpy.savetxt": lambda text: "# " + text.replace(",", " "),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "quoted decimal commas": each_line(lambda line: '"' + line.replace(",", '","').replace(".", ",") + '"'),
    "trailing separator": each_line(lambda line: line + ","),
    "leading empty column": each_line(lambda line: "," + line),
    "title": lambda text: "sep=,\nBench 2, 30 April,,\n\n" + text,
    "title that names the columns": lambda text: f"Log of {text.splitlines()[0].replace(',', ' and ')}\n{text}",
    "empty rows": lambda text: text.replace("\n", "\n\n,,\n  \n"),
    "rows of dashes": lambda text: text.replace("\n", "\n-,-\n--------\n"),
    "comments": lambda text: text.replace("\n", "\n# moved the horn, 5 cm\n"),
    "repeated header": lambda text: text + text.splitlines()[0],
    "upper case": str.upper,
    "typographic minus": lambda text: text.replace("-", "−"),
    "no-break spaces": lambda text: text.replace(",", "\u00a0,\u00a0"),
    "columns reversed": each_line(lambda line: ",".join(line.split(",")[::-1])),
}


def saved(tmp_path, content):
    path = tmp_path / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize("holds", TABLES)
@pytest.mark.parametrize("form", FORMS)
def test_a_table_reads_the_same_in_every_form(tmp_path, holds, form):
    header, _, rows = TABLES[holds]
    holds(saved(tmp_path, FORMS[form](f"{header}\n{rows}")))


@pytest.mark.parametrize("holds", TABLES)
@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "cp850"])
def test_headers_may_have_spaces_and_units(tmp_path, holds, encoding):
    _, header, rows = TABLES[holds]
    holds(saved(tmp_path, f"{header}\n{rows}".encode(encoding)))


@pytest.mark.parametrize(
    ("holds", "text"),
    [
        (readings_hold, "pattern,power\n1b,-45.38 dBm\nf0,-7dBm\n2,-5.1125E+01\n"),
        (readings_hold, 'pattern;power_dbm\n="1B";-45,38\n\'F0;-7\n="02";-51,125\n'),
        (readings_hold, 'note,pattern,power_dbm,remark\n"a, ""b""\nc",1B,-45.38\n,F0,-7,door\n,02,-51.125\n'),
        (readings_hold, "N; Pattern; Power; Rx Angle;\n0; 0x1B; -45.38; 49;\n1; 0xF0; -7; 49;\n2; 0x2; -51.125; 49;"),
        (readings_hold, "Power (dBm)  Pattern\n-45.38 1B\n-7 F0\n-51.125 02\n"),
        (readings_hold, "Pattern,Power\n-,dBm\n1B,-45.38\nF0,-7\n02,-51.125\n"),
        (states_hold, "code,mag,phase,bias\n,dB,rad,mV\n0,-20,1.57079633,500\n1,-1.5,-1.57079633,12000\n"),
        (states_hold, "code,mag,phase,bias\n0,-20 dB,1.57079633 rad,500 mV\n1,-1.5 dB,-90°,12 V\n"),
        (states_hold, "code,magnitude_db,phase_deg,bias_v,frequency_hz\n0,-20,90,.5,\n1,-1.5,270,12.,\n"),
        (harvester_holds, "level_dbm;efficiency\n-10,5;0,3 %\n0;31,5 %\n"),
        (harvester_holds, "level_dbm,efficiency\n0,0.315\n-10.5,0.003\n0,0.315\n"),
        (harvester_holds, 'frequency_hz,level_dbm,efficiency\n"915,000,000",-10.5,0.3\n915 000 000,0,31.5\n'),
        (wiring_holds, "element,position\n0.000,7.000\n1.000,0.000\n2.000,1200.000\n"),
    ],
)
def test_cells_as_people_type_them(tmp_path, holds, text):
    holds(saved(tmp_path, text))


LOG = "pattern,power_dbm\n0x1B,-45.38\n"
STATES = "code,magnitude_db,phase_deg\n0,-1,0\n"
CURVE = "level_dbm,efficiency\n-10,0.3\n"
WIRING = "element,position\n0,7\n"


@pytest.mark.parametrize(
    ("read", "content", "message"),
    [
        (readings_hold, LOG + "1E+05,-7\n", "line 3: pattern '1E+05' is a hex pattern that a spreadsheet turned"),
        (readings_hold, "pattern;power_dbm\n1,00E+05;-7\n", "line 2: pattern '1,00E+05' is a hex pattern that a"),
        (readings_hold, LOG + "\n0xFG,-7\n", "line 4: pattern '0xFG' is not a hex number"),
        (readings_hold, LOG + "0x1FF,-7\n", "line 3: the pattern has 9 bits, but 4 elements of 2 bit(s) have 8"),
        (readings_hold, LOG + ",-7\n", "line 3: the pattern is empty"),
        (readings_hold, LOG + "#N/A,-7\n", "line 3: pattern '#N/A' is not a hex number"),
        (readings_hold, LOG + "######,-7\n", "line 3: pattern '######' is not a hex number"),
        (readings_hold, LOG + "0xF0,\n", "line 3: power_dbm is empty"),
        (readings_hold, LOG + "0xF0,NaN\n", "line 3: power_dbm is 'NaN', which is not a number"),
        (readings_hold, LOG + "0xF0,-4.5.3\n", "line 3: power_dbm is '-4.5.3', which is not a number"),
        (readings_hold, LOG + "0xF0,9.91E37\n", "line 3: power_dbm is 9.91E37, which is how an instrument says"),
        (readings_hold, LOG + "0xF0,-4538\n", "line 3: -4538 dBm is no received power; is a decimal mark lost?"),
        (readings_hold, LOG + "0xF0,3 mW\n", "line 3: power_dbm is '3 mW', which is not in the column's unit"),
        (readings_hold, LOG + "0xF0,-45,38\n", "line 3: 3 cells under a header of 2; decimal commas need ;"),
        (readings_hold, LOG + "0xF", "line 3: 1 cells under a header of 2"),
        (readings_hold, LOG + '0xF0,"-7\n0x02,-8\n', "line 3: a quotation mark is never closed"),
        (readings_hold, LOG + "\0\0\0", "line 3: holds NUL bytes"),
        (readings_hold, "pattern,power_dbm,angle\n1B,-45,49\nF0,49\n", "line 3: 2 cells under a header of 3"),
        (readings_hold, "pattern,power\n1B,2e-5\nF0,3e-5\n", "the powers may be linear or in dBm"),
        (readings_hold, "pattern,Power (mW)\n1B,2e-5\n", "line 1: no column power_dbm; the header has 'pattern'"),
        (readings_hold, "pattern power (mW)\n1B 2e-5\n", "line 1: no column power_dbm"),
        (readings_hold, "pattern,power,rx power\n1B,-4,-5\n", "line 1: two columns could be power_dbm"),
        (readings_hold, "pattern,power_dbm\n", "no rows under the header on line 1"),
        (readings_hold, "0x1B,-45.38\n", "no header row with the columns pattern, power_dbm"),
        (readings_hold, "", "no header row"),
        (readings_hold, b"PK\x03\x04 a workbook", "this is a workbook or an archive, not text; save a table as CSV"),
        (readings_hold, LOG.encode("utf-16")[:-1], "damaged UTF-16 text at byte"),
        (states_hold, STATES, "needs at least the codes 0 and 1"),
        (states_hold, STATES + "2,-1,90\n", "no row for code 1"),
        (states_hold, STATES + "1,-1,90\n1,-2,-80\n", "line 4: code 1 is already on line 3"),
        (states_hold, STATES + "1.5,-1,90\n", "line 3: code is 1.5; it must be a whole number from 0 to 255"),
        (states_hold, STATES + "1,-1,360\n", "every code has the same reflection"),
        (states_hold, STATES + "1,180,-1\n", "line 3: a reflection of +180 dB is not credible"),
        (states_hold, STATES + "1,-1,3 rad\n", "line 3: phase_deg is '3 rad', which is not in the column's unit"),
        (states_hold, "code,magnitude,phase\n0,0.9,0\n1,0.8,170\n", "the magnitudes may be linear or in dB"),
        (states_hold, "code,magnitude,phase\n0,-1,0\n1,-1,3.1\n", "the phases may be radians or degrees"),
        (states_hold, "code,mag,phase,frequency\n0,-1,0,5.3\n", "line 1: 'frequency' gives no unit"),
        (states_hold, "code,mag,phase_deg\n,dB,rad\n0,-1,0\n", "line 2: the column 'phase_deg' cannot be in 'rad'"),
        (states_hold, "code;mag;phase;freq_mhz\n1;-1,5;90;5.300\n", "line 2: in '5.300', '.' may mark decimals or"),
        (harvester_holds, CURVE + "-5,0.8\n", "peaks at 0.8; is that percent or a fraction?"),
        (harvester_holds, CURVE + "0,315\n", "line 3: an efficiency of 315 (percent) is outside 0 to 100 %"),
        (harvester_holds, CURVE + "0,31\n0,52\n-10,9\n", "line 4: line 3 gives another efficiency for the same level"),
        (harvester_holds, "level_dbm,efficiency\n0,31\n", "line 2: a curve needs at least two levels"),
        (wiring_holds, WIRING + "1,7\n2,3\n", "line 3: position 7 is already on line 2"),
        (wiring_holds, WIRING + "0,1\n2,3\n", "line 3: element 0 is already on line 2"),
        (wiring_holds, WIRING + "2,3\n", "no row for element 1"),
        (wiring_holds, WIRING + "3,3\n", "line 3: element is 3; it must be a whole number from 0 to 2"),
        (wiring_holds, WIRING + "#REF!,3\n", "line 3: element is '#REF!', which is not a number"),
        (wiring_holds, WIRING + '1,"1,000"\n2,3\n', "line 3: in '1,000', ',' may mark decimals or thousands"),
    ],
    ids=lambda value: value[:40] if isinstance(value, str) else None,
)
def test_what_is_ambiguous_or_damaged_is_named(tmp_path, read, content, message):
    path = saved(tmp_path, content)
    with pytest.raises(InputError, match=re.escape(message)) as caught:
        read(path)
    assert str(caught.value).startswith(str(path))


def test_a_missing_file_and_a_folder_are_named(tmp_path):
    with pytest.raises(InputError, match=r"absent\.csv: no such file"):
        readings_hold(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="this is a folder"):
        readings_hold(tmp_path)


@pytest.mark.parametrize("holds", TABLES)
def test_random_damage_gives_values_or_a_message(tmp_path, holds):
    header, _, rows = TABLES[holds]
    rng, clean, refused = np.random.default_rng(0), f"{header}\n{rows}".encode(), 0
    for _ in range(300):
        at = rng.integers(len(clean))
        damage = rng.choice(list(b'\0\n\r\t ,;"#.-e9%(\xff'), rng.integers(3)).astype(np.uint8).tobytes()
        try:
            holds(saved(tmp_path, clean[:at] + damage + clean[at + rng.integers(3) :]))
        except InputError:
            refused += 1
        except (AssertionError, AttributeError) as error:  # another number, or an optional column renamed
            assert error.__traceback__.tb_next.tb_next is None
    assert refused > 100


def test_too_many_rows_are_refused_before_any_is_parsed(tmp_path, monkeypatch):
    monkeypatch.delattr(table_module, "find_header")
    with pytest.raises(InputError, match="more than the limit of 2,000,000 rows"):
        readings_hold(saved(tmp_path, LOG + "0,1\n" * (MAX_ROWS + 1000)))


def test_too_large_a_file_is_refused_before_it_is_opened(tmp_path, monkeypatch):
    path = tmp_path / "huge.csv"
    with path.open("wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    with monkeypatch.context() as patch, pytest.raises(InputError, match="larger than the limit of 1024 MiB"):
        patch.setattr(type(path), "open", None)
        readings_hold(path)
    path.unlink()


def test_short_patterns_cannot_expand_past_the_limit(tmp_path):
    with pytest.raises(InputError, match="rows × elements is over the limit"):
        read_readings(saved(tmp_path, LOG + "0,-1\n" * 9000), 65_536, 1, 2)
