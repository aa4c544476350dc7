import json

import numpy as np
import pytest
import scipy.io

import controller
from controller.runs.records import Ended, Measured, Noted, Progressed, Started
from drivers.errors import SettingsError
from drivers.twins.scene import Scene
from tests.support.labs import ANALYSER, GENERATOR, results, rows, small_lab, true_gain_db

QUIET = {"reading_noise_db": 0.0, "noise_floor_dbm": -200}
TABLE = {"table": {"driver": "rotctld"}}
CODES = np.random.default_rng(1).integers(0, 4, (12, 12))
CHAMBER = {
    "sensors": 1,
    "surface_m": [0, 0, 0],
    "source_m": [-3, -9, 0],
    "sensors_m": [[0, -20, 0]],
    "rician_db": 80,
    "direct_loss_db": 100,
}


def scan(lab, patterns, folder, **options):
    controller.scan(lab, patterns, folder, **{"dry_run": True, "report": False} | options)
    return results(folder)


def codes_of(row):
    return [int(digit) for digit in np.base_repr(int(row["pattern"], 16), 4).zfill(12)]


def column(table, name):
    return np.array([float(row[name]) for row in table])


def hex_of(codes):
    return f"0x{int(''.join(map(str, codes)), 4):06X}"


def test_every_row_holds_the_true_gain_of_its_pattern_link_and_level(tmp_path):
    lab = small_lab(simulation=QUIET, bench={"loss_db": 3})
    table = scan(lab, CODES, tmp_path, links=["wet/2", "wit/1"], level_dbm="-30:-10:20")
    assert len({(row["name"], row["link"], row["level_dbm"]) for row in table}) == len(table) == 13 * 2 * 2
    assert (table[0]["name"], table[0]["pattern"]) == ("all-zero", "0x000000")
    truth_db = np.array([true_gain_db(lab, row["link"], codes_of(row)) for row in table])
    assert column(table, "gain_db") == pytest.approx(truth_db, abs=0.01)
    assert column(table, "power_dbm") == pytest.approx(truth_db + column(table, "level_dbm") - 3, abs=0.01)


@pytest.mark.parametrize("name", ["hex.csv", "elements.csv", "book.json", "book.mat", "book.npy"])
def test_a_codebook_is_read_in_every_form(tmp_path, name):
    (tmp_path / "hex.csv").write_text("pattern\n" + "\n".join(map(hex_of, CODES)))
    np.savetxt(tmp_path / "elements.csv", CODES, "%d", ",")
    (tmp_path / "book.json").write_text(json.dumps(CODES.tolist()))
    scipy.io.savemat(tmp_path / "book.mat", {"book": CODES * 1.0})
    np.save(tmp_path / "book.npy", CODES.reshape(12, 3, 4))
    assert [codes_of(row) for row in scan(small_lab(), str(tmp_path / name), tmp_path / "scan")[1:]] == CODES.tolist()


@pytest.mark.parametrize("plan_name", ["plan.json", "plan.mat"])
def test_names_plans_and_random_patterns_go_together(tmp_path, plan_name):
    lab = small_lab()
    plan = controller.plan(lab)
    controller.save_plan(plan, tmp_path / plan_name)
    table = scan(lab, ["stripes,all-zero", tmp_path / plan_name, "random:2:7"], tmp_path / "scan", steer_deg=10)
    slots = ["slot-2-wet", "slot-3-wit", "slot-4-wit"]
    assert [row["name"] for row in table] == ["all-zero", "stripes", *slots, "random-1", "random-2", "steer 10"]
    assert [codes_of(row) for row in table[2:5]] == [slot.codes.tolist() for slot in plan.slots[1:]]


def test_a_name_stays_text_in_a_spreadsheet(tmp_path):
    names = ["=1+1", "-30", "1-2", "12e3", "@sum", 'a, "b"', "Strahl ü"]
    table = scan(small_lab(), dict(zip(names, CODES, strict=False)), tmp_path)
    assert [row["name"] for row in table[1:]] == ["'=1+1", "'-30", "'1-2", "'12e3", "'@sum", 'a, "b"', "Strahl ü"]


def test_a_steered_beam_peaks_where_it_was_aimed_and_squints_by_the_grating_equation(tmp_path):
    lab = small_lab(
        surface={"rows": 1, "columns": 24, "bits": 3}, geometry=CHAMBER, positioners=TABLE, simulation=QUIET
    )
    table = scan(lab, None, tmp_path, steer_deg=30, frequency_hz=[5.53e9, 4.5e9], position={"azimuth_deg": "24:48:2"})
    incident = -3 / np.hypot(3, 9)
    for frequency_hz in (5.53e9, 4.5e9):
        beam = [row for row in table if row["name"] == "steer 30" and float(row["frequency_hz"]) == frequency_hz]
        expected_deg = np.degrees(np.arcsin((0.5 + incident) * 5.53e9 / frequency_hz - incident))
        assert column(beam, "azimuth_deg")[column(beam, "gain_db").argmax()] == pytest.approx(expected_deg, abs=1.01)
    assert column(table, "read_back_azimuth_deg") == pytest.approx(column(table, "azimuth_deg"))


def test_the_slowest_thing_moves_least_and_rf_is_off_meanwhile(tmp_path, monkeypatch):
    moves, move = [], Scene.move
    monkeypatch.setattr(Scene, "move", lambda scene, to: moves.append(scene.radiating()) or move(scene, to))
    options = {"frequency_hz": [5e9, 6e9], "level_dbm": [-20, -10], "position": {"azimuth_deg": [10, 20, 30]}}
    table = scan(small_lab(positioners=TABLE), None, tmp_path, **options)
    changes = [np.count_nonzero(np.diff(column(table, name))) for name in ("azimuth_deg", "frequency_hz", "level_dbm")]
    assert changes == [2, 5, 11] and moves and not any(moves)


def test_a_vna_takes_the_frequencies_in_one_sweep(tmp_path):
    lab, frequencies_hz = small_lab(instruments={"vna": {"kind": "vna"}}, simulation=QUIET), 5e9 + 5e6 * np.arange(201)
    with controller.simulate(lab) as twins:
        table = scan(twins.lab, CODES[:1], tmp_path, frequency_hz="5e9:6e9:5e6", dry_run=False)
        truth = np.concatenate([twins.scene.true_gains("wet/1", CODES[:1], each) for each in frequencies_hz])
        assert twins.instruments["vna"].messages < len(table)
    assert column(table[201:], "frequency_hz") == pytest.approx(frequencies_hz)
    assert column(table[201:], "gain_db") == pytest.approx(10 * np.log10(truth), abs=0.01)
    direct, cascade = lab.draw_channels().link("wet/1")
    phase_deg = np.degrees(np.angle(direct + 1j ** CODES[0] @ cascade))
    assert float(table[201 + 106]["phase_deg"]) == pytest.approx(phase_deg, abs=0.1)


@pytest.mark.parametrize(
    "change",
    [
        {"links": {"wet/1": {"commands": "ROUT:CLOS (@2)"}}},
        {"instruments": {"meter": {"kind": "power-sensor"}}},
        {"instruments": {"generator": GENERATOR | {"max_level_dbm": -30}}},
    ],
    ids=["switch path", "kind of meter", "level by the cap"],
)
def test_a_scan_is_not_resumed_with_another_set_up(tmp_path, change):
    instruments = {"generator": GENERATOR, "meter": ANALYSER, "matrix": {"kind": "switch"}}
    lab = small_lab(instruments=instruments, links={"wet/1": {"commands": "ROUT:CLOS (@1)"}})

    def stop(*_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        scan(lab, CODES[:2], tmp_path, progress=stop)
    with pytest.raises(controller.InputError, match="set-up of the links is not what it was"):
        scan(lab.changed(**change), CODES[:2], tmp_path, resume=True)
    assert len(scan(lab.changed(bench={"retries": 1}), CODES[:2], tmp_path, resume=True)) == 3


def test_a_stopped_scan_keeps_its_rows_and_resumes_with_each_row_once(tmp_path):
    lab, options = small_lab(simulation=QUIET), {"links": "wet", "level_dbm": [-20, -10]}

    def stop(done, *_):
        if done > 13:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        scan(lab, CODES, tmp_path, progress=stop, **options)
    kept = results(tmp_path)
    assert 13 < len(kept) < 52 and controller.load_summary(tmp_path).status == "interrupted"
    with pytest.raises(controller.InputError, match="cannot be resumed"):
        scan(lab, CODES[::-1], tmp_path, resume=True, **options)
    with (tmp_path / "readings.csv").open("a") as journal:
        journal.write("scan,wet/2,torn")
    table = scan(lab, CODES, tmp_path, resume=True, **options)
    assert table[: len(kept)] == kept
    assert len({(row["name"], row["link"], row["level_dbm"]) for row in table}) == len(table) == 52
    truth_db = [true_gain_db(lab, row["link"], codes_of(row)) for row in table]
    assert column(table, "gain_db") == pytest.approx(truth_db, abs=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"level_dbm": "-20:0:10"}, "above max_level_dbm"),
        ({"position": {"azimuth_deg": "0:900:100"}}, "azimuth_deg = 900"),
        ({"frequency_hz": "5e9:6e9:1e4", "level_dbm": "-50:-10:1"}, "the limit is 2,000,000"),
        ({"frequency_hz": "5:6:1"}, "5.8e9"),
        ({"links": "wet/9"}, "no link"),
        ({"steer_deg": "0:100:50"}, "in front of the surface"),
    ],
)
def test_what_cannot_be_scanned_is_refused_before_any_reading(tmp_path, monkeypatch, options, message):
    levels_dbm, emit = set(), Scene.emit
    monkeypatch.setattr(Scene, "emit", lambda *call: levels_dbm.add(call[2]) or emit(*call))
    with pytest.raises((controller.InputError, SettingsError), match=message):
        scan(small_lab(positioners=TABLE), "stripes", tmp_path, **options)
    assert levels_dbm <= {None}
    assert len(scan(small_lab(), "stripes", tmp_path)) == 2


def test_listeners_get_what_the_journal_gets_and_one_that_fails_stops_nothing(tmp_path):
    records = []
    scan(small_lab(), CODES, tmp_path, listeners=[lambda record: 1 / 0, records.append])
    kinds = [type(record) for record in records]
    assert kinds.index(Started) < kinds.index(Noted) < kinds.index(Measured) and kinds[-1] is Ended
    assert "13 readings to take, in about" in records[kinds.index(Noted)].text
    heard = [entry.level_db for record in records if isinstance(record, Measured) for entry in record.entries]
    assert heard == pytest.approx(column(rows(tmp_path), "power_dbm"), abs=1e-3)
    assert [record for record in records if isinstance(record, Progressed)][-1].done == 13
    assert "a listener failed with ZeroDivisionError" in records[-1].summary.warnings[0]


def test_a_level_scan_writes_the_rectifiers_curve(tmp_path):
    top_dbm = 30 + true_gain_db(small_lab(), "wet/1", [0] * 12)
    levels_dbm = top_dbm + np.array([-25.0, -10, 5])
    (tmp_path / "true.csv").write_text("level_dbm,efficiency\n{},10\n{},30\n{},60\n".format(*levels_dbm))
    dmm = {"kind": "dc-meter", "load_ohm": 1e5, "settle_s": 0}
    instruments = {"generator": GENERATOR | {"max_level_dbm": 30}, "analyser": ANALYSER, "dmm": dmm}
    lab = small_lab(instruments=instruments, network={"harvester": str(tmp_path / "true.csv")}, simulation=QUIET)
    scan(lab, None, tmp_path / "scan", level_dbm="10:30:5")
    curve = small_lab(network={"harvester": str(tmp_path / "scan" / "harvester.csv")}).harvester
    assert curve.level_dbm == pytest.approx(top_dbm + np.arange(-20, 1, 5), abs=0.01)
    assert curve.efficiency == pytest.approx(np.interp(curve.level_dbm, levels_dbm, [0.1, 0.3, 0.6]), rel=0.03)


def test_fit_takes_the_folder_as_it_is(tmp_path):
    lab = small_lab()
    scan(lab, "random:150", tmp_path)
    assert np.abs(controller.fit(tmp_path, 12, 2, source_dbm=-10).cascade) == pytest.approx(
        np.abs(lab.draw_channels().wet_cascade[0]), rel=0.05
    )
