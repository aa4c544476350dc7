"""What is exported is loaded by Octave, SciPy, Python's csv, and gcc."""

import csv
import json
import re
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat

import controller
from controller.cli import main
from controller.formats.channel_arrays import channel_arrays
from controller.formats.fitted import save_link
from controller.formats.io.matlab_writer import mat_bytes
from controller.model.channels import Channels
from controller.model.coupling import Coupling
from controller.model.errors import InputError
from controller.model.plan import Slot
from controller.offline.export import export
from tests.support.labs import small_lab
from tests.support.needs import copy_folder, program

RESULTS = """name,pattern,link,frequency_hz,level_dbm,azimuth_deg,power_dbm,gain_db,steer_deg
all-zero,0x00,wet/1,5800000000,-10,-30,-60.5,-50.5,
'1E5,0x1B,wet/1,5800000000,-10,-30,-41.25,-31.25,20
"Süd, 30° x",0x1B,wet/1,5800000000,-10,0,-52,-42,20
"""


def octave(folder, script):
    command = [program("octave"), "--no-gui", "--norc", "--quiet", "--eval", script]
    return subprocess.run(command, cwd=folder, check=True, capture_output=True, encoding="utf-8").stdout


def rows_of(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def complex_normal(*shape):
    return np.random.default_rng(shape).normal(size=(*shape, 2)) @ [1e-3, 1e-3j]


@pytest.fixture(scope="module")
def plan():
    return controller.plan(small_lab())


@pytest.fixture(scope="module")
def rich_channels():
    """Three antennas at the station, two at the access point, and a coupled surface."""
    arrays = complex_normal(2, 3), complex_normal(2, 3, 12), complex_normal(2, 2), complex_normal(2, 2, 12)
    channels = Channels(*arrays, np.array([[2, 1j, 0], [-1j, 2, 0], [0, 0, 1]]) * 1e-3)
    scattering = complex_normal(12, 12)
    paths = {link: Coupling(scattering, complex_normal(12), channels.link(link)[1]) for link in channels.links()}
    return replace(channels, coupling=paths)


@pytest.fixture(scope="module")
def rich_plan(plan, rich_channels):
    """With beams and a shared slot."""
    codes, beam = np.arange(12, dtype=np.uint8) % 4, np.array([0.6, 0.8j, 0])
    slots = (
        Slot("harvest", 0.0100004, None, beam=beam[::-1]),
        Slot("wet", 0.0400004, codes, beam=beam),
        Slot("wit", 0.0499992, 3 - codes, sensors=(1, 2), tx_powers_w=(1e-6, 2e-6)),
    )
    return replace(plan, problem=replace(plan.problem, channels=rich_channels), slots=slots)


@pytest.fixture
def scan(tmp_path):
    folder = tmp_path / "scan"
    folder.mkdir()
    summary = {"version": 2, "command": "scan", "status": "complete", "simulated": True, "started_utc": ""}
    (folder / "summary.json").write_text(json.dumps(summary | {"rows": 2, "columns": 2, "bits": 2}))
    (folder / "results.csv").write_text(RESULTS, encoding="utf-8")
    return folder


def test_octave_recomputes_a_plans_rates_from_the_file_alone(tmp_path, plan):
    controller.save_plan(plan, tmp_path / "plan.json")
    assert export(tmp_path / "plan.json", tmp_path / "plan.mat") == "plan"
    script = """p = load('plan.mat');
        for s = find(strcmp(p.kind, 'wit'))'
          k = p.sensor(s);
          y = p.wit_direct(k) + p.wit_cascade(k, :) * p.states(p.codes(s, :) + 1);
          printf('%.12g ', (p.duration_s(s) - p.guard_s) * log2(1 + p.tx_power_w(s) * abs(y)^2 / p.noise_w));
        end
        assert(islogical(p.absorb) && p.absorb(1) && all(isnan(p.codes(1, :))) && isa(p.rows, 'double'));"""
    assert list(map(float, octave(tmp_path, script).split())) == pytest.approx(plan.rates_bit_per_hz)


def test_octave_loads_beams_shared_slots_and_a_scan_and_hands_channels_back(tmp_path, rich_plan, rich_channels, scan):
    export(rich_plan, tmp_path / "plan.mat")
    export(rich_channels, tmp_path / "channels.mat")
    assert export(scan, tmp_path / "scan.mat") == "scan"
    script = """p = load('plan.mat');
        assert(p.beam(2, :), [0.6, 0.8i, 0]); assert(p.tx_powers_w(3, :), [1e-6, 2e-6]); assert(isnan(p.sensor(3)));
        c = load('channels.mat'); assert(size(c.wet_cascade), [2, 3, 12]); assert(c.links{2}, 'wet/1/2');
        save('-v7', 'back.mat', '-struct', 'c');
        s = load('scan.mat');
        assert(s.gain_db, [-50.5; -31.25; -42]); assert(s.azimuth_deg, [-30; -30; 0]); assert(isnan(s.steer_deg(1)));
        assert(s.codebook(s.codebook_row(3), :), [0, 1, 2, 3]); assert(isa(s.codebook, 'double'));
        printf('%s|', s.name{:});"""
    assert octave(tmp_path, script) == "all-zero|1E5|Süd, 30° x|"
    back = channel_arrays(controller.load_channels(tmp_path / "back.mat"))
    assert back.keys() == channel_arrays(rich_channels).keys()
    assert all(np.array_equal(back[name], array) for name, array in channel_arrays(rich_channels).items())


def test_a_plans_mat_file_is_still_a_plan(tmp_path, plan):
    export(plan, tmp_path / "plan.mat")
    assert export(tmp_path / "plan.mat", tmp_path / "again.csv") == export(plan, tmp_path / "first.csv") == "plan"
    assert rows_of(tmp_path / "again.csv") == rows_of(tmp_path / "first.csv")


def test_the_folder_of_focus_gives_its_link(tmp_path, monkeypatch):
    monkeypatch.setattr("controller.reports.page._pictures", lambda *_: {})
    controller.focus(small_lab(), tmp_path / "focus", dry_run=True)
    assert export(tmp_path / "focus", tmp_path / "link.mat") == "link"
    stored = np.load(tmp_path / "focus/links/wet-1.npz")["cascade"]
    assert loadmat(tmp_path / "link.mat")["cascade"].ravel() == pytest.approx(stored)


def test_scipy_loads_every_kind_of_value(tmp_path):
    cube = complex_normal(2, 3, 4)
    values = {"cube": cube, "texts": ["é", "", "abc"], "none": None, "no_texts": [], "flag": True, "whole": 3}
    (tmp_path / "a.mat").write_bytes(mat_bytes(values))
    loaded = loadmat(tmp_path / "a.mat")
    assert np.array_equal(loaded["cube"], cube)
    assert ["".join(cell) for cell in loaded["texts"][:, 0]] == ["é", "", "abc"]
    assert [loaded[name].tolist() for name in ("none", "no_texts", "flag", "whole")] == [[], [], [[1]], [[3.0]]]


def test_a_plan_as_csv_has_a_row_a_slot(tmp_path, plan, rich_plan):
    export(plan, tmp_path / "plan.csv")
    rows = rows_of(tmp_path / "plan.csv")
    assert [(row["kind"], float(row["duration_s"])) for row in rows] == [(s.kind, s.duration_s) for s in plan.slots]
    assert [int(rows[-1][f"code_{element}"]) for element in range(12)] == plan.slots[-1].codes.tolist()
    assert (rows[0]["absorb"], rows[0]["code_0"], rows[-1]["sensor"]) == ("1", "", "2")
    export(rich_plan, tmp_path / "rich.csv")
    _, wet, wit = rows_of(tmp_path / "rich.csv")
    assert (wet["pattern"], wet["beam_2_imag"], wit["beam_2_imag"]) == ("0x1B1B1B", "0.8", "")
    assert (wet["tx_power_2_w"], wit["tx_power_2_w"]) == ("0", "2e-06")


def test_a_continuous_plan_has_phases_and_no_header(tmp_path):
    plan = controller.plan(small_lab(), continuous=True)
    export(plan, tmp_path / "plan.csv")
    export(plan, tmp_path / "plan.mat")
    assert float(rows_of(tmp_path / "plan.csv")[-1]["phase_11_rad"]) == plan.slots[-1].phases_rad[11]
    assert np.array_equal(loadmat(tmp_path / "plan.mat")["phases_rad"][-1], plan.slots[-1].phases_rad)
    with pytest.raises(InputError, match="has continuous phases, so no board can play it"):
        export(plan, tmp_path / "plan.h")


def test_channels_as_csv_give_the_same_field(tmp_path, rich_channels):
    export(rich_channels, tmp_path / "channels.csv")
    rows = rows_of(tmp_path / "channels.csv")

    def term(link, name):
        found = (row for row in rows if (row["link"], row["term"]) == (link, name))
        return np.array([complex(float(row["real"]), float(row["imag"])) for row in found])

    link, gamma = "wit/2/1", np.diag(1j ** np.arange(12))
    inverse = np.linalg.inv(np.eye(12) - term("", "scattering").reshape(12, 12) @ gamma)
    field = term(link, "direct") + term(link, "outgoing") @ gamma @ inverse @ term(link, "incident")
    assert field == pytest.approx(rich_channels.field(link, gamma.diagonal()), rel=1e-12)
    assert np.array_equal(term("wet/2/3", "cascade"), rich_channels.wet_cascade[1, 2])
    assert term("station/1/2", "surface_gain") == [1e-3j]


def test_a_fitted_link_and_a_multiport_file(tmp_path):
    save_link(0.5j, np.array([1, 2j]), tmp_path / "link.npz")
    assert export(tmp_path / "link.npz", tmp_path / "link.mat") == "link"
    assert loadmat(tmp_path / "link.mat")["cascade"].tolist() == [[1], [2j]]
    export(tmp_path / "link.npz", tmp_path / "link.csv")
    assert [row["imag"] for row in rows_of(tmp_path / "link.csv")] == ["0.5", "0", "2"]
    (tmp_path / "a.s2p").write_text("# GHz S RI R 50\n5 .11 0 .21 0 .12 0 .22 0\n6 0 0 0 0 0 0 0 0\n")
    export(tmp_path / "a.s2p", tmp_path / "a.mat")
    assert loadmat(tmp_path / "a.mat")["scattering"][1, 0].tolist() == [0.21, 0]
    export(tmp_path / "a.s2p", tmp_path / "a.csv")
    assert list(rows_of(tmp_path / "a.csv")[2].values()) == ["5000000000", "2", "1", "0.21", "0"]


MAIN = r"""#include <stdio.h>
#include "plan.h"
#include "2 beams.h"
#include "plan.h"
int main(void) {
    for (int s = 0; s < IRS_PLAN_SLOTS; s++) {
        printf("%d %lu", irs_plan_kind[s] == IRS_PLAN_WIT, (unsigned long)irs_plan_duration_us[s]);
        printf(" %d", irs_plan_absorb[s]);
        for (int n = 0; n < IRS_PLAN_ELEMENTS; n++) printf(" %d", irs_plan_codes[s][n]);
        printf("\n");
    }
    for (int s = 0; s < IRS_2_BEAMS_SLOTS; s++) printf("%lu ", (unsigned long)irs_2_beams_duration_us[s]);
    printf("%g %g\n", (double)irs_2_beams_beam[1][1][1], (double)irs_2_beams_tx_power_w[2][1]);
    return 0;
}
"""


@pytest.mark.parametrize(("compiler", "standard"), [("gcc", "c99"), ("g++", "c++11")])
def test_two_headers_compile_into_one_program_that_prints_the_plans(tmp_path, plan, rich_plan, compiler, standard):
    export(plan, tmp_path / "plan.h")
    export(rich_plan, tmp_path / "2 beams.h")
    (tmp_path / "main.c").write_text(MAIN)
    flags = [f"-std={standard}", "-Wall", "-Wextra", "-Wconversion", "-pedantic", "-Werror"]
    subprocess.run([program(compiler), *flags, "main.c", "-o", "main"], cwd=tmp_path, check=True)
    *lines, last = subprocess.run([tmp_path / "main"], check=True, capture_output=True, text=True).stdout.splitlines()
    for line, slot in zip(lines, plan.slots, strict=True):
        is_wit, duration_us, absorbs, *codes = map(int, line.split())
        assert (is_wit, absorbs) == (slot.kind == "wit", slot.codes is None)
        assert duration_us == pytest.approx(slot.duration_s * 1e6, abs=1)
        assert absorbs or codes == slot.codes.tolist()
    assert last == "10000 40001 49999 0.8 2e-06"


def test_a_header_can_stay_in_an_avrs_flash(tmp_path, plan):
    export(plan, tmp_path / "plan.h")
    (tmp_path / "main.c").write_text(
        '#include <avr/pgmspace.h>\n#define IRS_PLAN_STORAGE PROGMEM\n#include "plan.h"\n'
        "int code(int slot) { return pgm_read_byte(&irs_plan_codes[slot][0]); }\n"
    )
    command = [program("avr-gcc"), "-mmcu=atmega328p", "-Os", "-Wall", "-Werror", "-S", "main.c"]
    subprocess.run(command, cwd=tmp_path, check=True)
    assembly = (tmp_path / "main.s").read_text()
    assert ".progmem" in assembly and ".rodata" not in assembly


def test_nothing_is_replaced_unasked_and_a_wrong_name_is_refused(tmp_path, plan, rich_plan, scan):
    export(plan, tmp_path / "plan.mat")
    export(plan, tmp_path / "plan.mat")
    for source, name, message in (
        (rich_plan, "plan.mat", "already exists"),
        (plan, "plan.xlsx", "to export a plan, end the name in .mat, .csv or .h"),
        (scan, "scan.h", "to export a scan, end the name in .mat or .csv"),
        (scan / "summary.json", "scan/readings.csv", "part of the run folder"),
        (tmp_path / "plan.mat", "plan.mat", "this is the file to be read"),
        (tmp_path / "absent.json", "a.mat", "no such file"),
        (3, "a.mat", "not int"),
    ):
        with pytest.raises(InputError, match=message):
            export(source, tmp_path / name, overwrite=message != "already exists")
    export(scan, tmp_path / "scan.csv")
    assert (tmp_path / "scan.csv").read_text(encoding="utf-8") == RESULTS


def test_the_matlab_page_can_be_followed(tmp_path, monkeypatch):
    root = Path(__file__).parents[2]
    monkeypatch.chdir(copy_folder(root / "examples", tmp_path / "examples"))
    monkeypatch.setattr("controller.reports.page._pictures", lambda *_: {})
    printed = ""
    page = (root / "docs/how-to/matlab.md").read_text(encoding="utf-8")
    for language, block in re.findall(r"^```(\w*)\n(.*?)^```", page, re.M | re.S):
        if language == "matlab":
            printed += octave(".", block)
        else:
            assert all(main(line.split()[1:]) == 0 for line in block.splitlines())
    best = max(rows_of(Path("band/results.csv")), key=lambda row: float(row["gain_db"]))
    assert printed.startswith(f"{best['name']}: {float(best['gain_db']):.1f} dB")
    assert [row["pattern"] for row in rows_of(Path("book/results.csv"))].count("0x" + "0" * 16) == 1
    assert len(rows_of(Path("book/results.csv"))) == 11
