"""A bench that is used as a notebook uses it: with no `with` block, run again, dropped, and with a folder."""

import gc
import logging
import pydoc
import signal
import subprocess
import threading
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import irsctl
from drivers.errors import BusyError
from tests.support.board_bench import eventually
from tests.support.labs import results, small_lab, summary_json, true_gain_db
from tests.support.needs import posix
from tests.support.plain_bench import PlainBench, gain_db

QUIET = {"reading_noise_db": 0.0, "noise_floor_dbm": -200}
RELEASED_MEMBERS = """
    alarms antennas_are_placed bandwidth_hz batches board calibrated can_capture can_sweep capture captured_slot_s
    capturing_meter check confirm count_retry curve_ends_dbm dc_meter devices drift_per_s frequency_hz go_to hold
    is_off_curve keeps_pattern lab leave links loaded made_safe moved_by_hand open play position read read_floor
    readings_of restore retries retrying retune rf_is_on rf_off rf_on route routes setpoint shut_down simulated
    source_dbm step stop sweep try_out unit uses_meters
"""


@pytest.fixture
def plain(tmp_path):
    with PlainBench(tmp_path) as bench:
        yield bench
        assert not bench.hazards


def in_a_thread(work):
    thread = threading.Thread(target=work)
    thread.start()
    thread.join()


def test_a_bench_works_with_no_block_until_it_is_closed(plain):
    bench = irsctl.open_bench(plain.lab())
    assert not plain.acts and not bench.closed
    bench.go_to("wit/1")
    assert bench.read("rows").gain_db == pytest.approx([-60]) and plain.generator.is_on
    bench.close()
    bench.close()
    assert bench.closed and not plain.generator.is_on
    with pytest.raises(irsctl.InputError, match="the bench is closed"):
        bench.read("rows")
    for _ in range(2):
        with bench as again:
            assert again.read("rows").gain_db == pytest.approx([-40])
        assert not plain.generator.is_on


def test_a_script_sees_a_few_members_and_can_still_use_every_released_one(plain):
    with irsctl.open_bench(plain.lab()) as bench:
        shown = " ".join(name for name in dir(bench) if not name.startswith("_"))
        assert shown == "close closed folder go_to lab leave links read show stop sweep"
        assert "retrying" not in pydoc.render_doc(bench)
        assert [name for name in RELEASED_MEMBERS.split() if not hasattr(bench, name)] == []
        bench.uses_meters = False
        with pytest.raises(irsctl.InputError, match="no meter"):
            bench.read("rows")
    assert "board" in bench.made_safe


@pytest.mark.parametrize("ending", ["", ".__enter__()"])
def test_a_cell_can_be_run_twice_and_its_folder_keeps_both(plain, tmp_path, ending):
    cell = f"bench = irsctl.open_bench(lab, folder=folder, report=False){ending}\nbench.read(['rows', 'stripes'])"
    names = {"irsctl": irsctl, "lab": plain.lab(), "folder": tmp_path / "mine"}
    exec(cell, names)
    first = names["bench"]
    exec(cell, names)
    with pytest.raises(irsctl.InputError, match="open_bench was called again"):
        first.read("rows")
    first.close()
    assert plain.generator.is_on
    names["bench"].close()
    assert [row["name"] for row in results(tmp_path / "mine")] == ["rows", "stripes"] * 2
    summary = irsctl.load_summary(tmp_path / "mine")
    assert (summary.status, summary.readings, summary.scan.rows, summary.scan.patterns) == ("complete", 4, 4, 2)
    assert not plain.generator.is_on and not summary.not_made_safe and not summary.warnings


def test_a_bench_that_a_block_or_another_thread_holds_is_not_taken_away(plain):
    refusals = []

    def open_another():
        with pytest.raises(BusyError, match="this program has open") as refusal:
            irsctl.open_bench(plain.lab())
        refusals.append(refusal)

    with irsctl.open_bench(plain.lab()) as bench:
        bench.read("rows")
        open_another()
        assert plain.generator.is_on
    bench = irsctl.open_bench(plain.lab())
    in_a_thread(open_another)
    assert len(refusals) == 2 and len(bench.read("rows")) == 1
    bench.close()


@pytest.mark.parametrize("way", ["deleted", "in a cycle", "in another thread"])
def test_a_bench_that_is_dropped_is_made_safe_and_its_folder_finished(plain, tmp_path, way, request):
    handler = signal.default_int_handler  # Tests that were started in the background would ignore Ctrl-C.
    earlier = signal.signal(signal.SIGINT, handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, earlier))
    holder = [irsctl.open_bench(plain.lab(), folder=tmp_path / "mine", report=False)]
    holder[0].read("rows")
    if way == "in another thread":
        in_a_thread(holder.clear)
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
    elif way == "in a cycle":
        holder.append(holder)
    del holder
    if way == "in a cycle":
        gc.collect()
    assert not plain.generator.is_on and len(results(tmp_path / "mine")) == 1
    assert summary_json(tmp_path / "mine")["error"] == "the script did not close the bench"
    assert signal.getsignal(signal.SIGINT) is handler
    irsctl.open_bench(plain.lab(), folder=tmp_path / "mine", report=False).close()


@pytest.mark.parametrize("ending", ["", "1 / 0", "os.kill(os.getpid(), signal.SIGTERM); time.sleep(1000)"])
def test_a_script_that_never_closes_its_bench_leaves_it_safe_with_its_results(plain, tmp_path, ending):
    if "SIGTERM" in ending:
        posix("SIGTERM to catch")
    script = plain.script(f"bench = controller.open_bench(lab, folder='mine')\nbench.read('rows')\n{ending}")
    said = script.communicate()[0]
    assert plain.acts == ["on"] and not plain.generator.is_on and bool(said) == bool(ending)
    summary = summary_json(tmp_path / "mine")
    assert summary["status"] == "interrupted" and not summary["not_made_safe"]
    assert len(results(tmp_path / "mine")) == 1 and (tmp_path / "mine" / "report.html").exists()


def test_benches_that_close_in_any_order_keep_the_signals_caught_until_the_last(plain):
    handler = signal.getsignal(signal.SIGTERM)
    first, second = irsctl.open_bench(small_lab(), dry_run=True), irsctl.open_bench(plain.lab())
    second.read("rows")
    first.close()
    assert signal.getsignal(signal.SIGTERM) is not handler
    second.close()
    assert signal.getsignal(signal.SIGTERM) is handler


def test_ctrl_c_in_a_later_cell_switches_rf_off(plain):
    bench = irsctl.open_bench(plain.lab())
    signal.signal(signal.SIGINT, signal.default_int_handler)  # as a notebook does before each cell
    bench.read("rows")
    with pytest.raises(KeyboardInterrupt):
        signal.raise_signal(signal.SIGINT)
    eventually(lambda: not plain.generator.is_on)
    bench.close()


def test_a_bench_that_safe_has_ended_makes_way_for_the_next(plain, tmp_path):
    bench = irsctl.open_bench(plain.lab(), folder=tmp_path / "mine", report=False)
    bench.read("rows")
    irsctl.make_safe(plain.lab())
    with pytest.raises(KeyboardInterrupt):
        bench.read("rows")
    with irsctl.open_bench(plain.lab(), folder=tmp_path / "mine", report=False) as bench:
        bench.read("rows")
    assert len(results(tmp_path / "mine")) == 2


def test_each_row_has_its_setpoint_and_a_pattern_keeps_its_name(plain, tmp_path):
    heard, places = [], [("wet/1", 10), ("wit/1", 20)]
    with irsctl.open_bench(plain.lab(), folder=tmp_path / "mine", report=False, listeners=[heard.append]) as bench:
        bench.read("all:0")
        for link, azimuth_deg in places:
            bench.go_to(link, position={"azimuth_deg": azimuth_deg})
            bench.read([0, 1, 1, 0])
            bench.read({"+30, mine": "rows"})
        logging.getLogger("controller.offline.fit").warning("about something else")
        rows = results(tmp_path / "mine")
    assert rows == results(tmp_path / "mine")
    assert [row["name"] for row in rows] == ["all-zero", *["pattern-2", "'+30, mine"] * 2]
    assert [(row["link"], row["azimuth_deg"]) for row in rows[::2]] == [("wet/1", ""), ("wet/1", "10"), ("wit/1", "20")]
    assert [float(row["gain_db"]) for row in rows[2::2]] == pytest.approx([gain_db(*place) for place in places])
    assert [type(record) for record in heard] == [irsctl.Started, *[irsctl.Measured] * 5, irsctl.Ended]
    assert plain.acts == ["on", "move", "on", "move", "on"]


def test_a_search_of_ones_own_has_the_results_of_a_scan_and_is_reported_fitted_and_exported(tmp_path):
    lab, codes = small_lab(simulation=QUIET), np.random.default_rng(0).integers(0, 4, (150, 12))
    bench = irsctl.open_bench(lab, dry_run=True, folder=tmp_path / "mine")
    bench.go_to("wit/2")
    read_db = np.concatenate([bench.read(part).gain_db for part in (codes[:3], codes[3:], [])])
    early = irsctl.fit(tmp_path / "mine")
    bench.close()
    irsctl.scan(lab, "stripes", tmp_path / "scan", dry_run=True, report=False)
    rows = results(tmp_path / "mine")
    assert list(rows[0]) == list(results(tmp_path / "scan")[0])
    assert [float(row["gain_db"]) for row in rows] == pytest.approx(read_db, abs=1e-4)
    assert read_db == pytest.approx(true_gain_db(lab, "wit/2", codes), abs=0.01)
    for link in (early, irsctl.fit(tmp_path / "mine")):
        assert true_gain_db(lab, "wit/2", link.best_codes) >= read_db.max() - 0.01
    irsctl.export(tmp_path / "mine", tmp_path / "mine.mat")
    assert (scipy.io.loadmat(tmp_path / "mine.mat")["codebook"] == codes).all()
    assert f"pattern-{read_db.argmax() + 1}" in (tmp_path / "mine" / "report.html").read_text(encoding="utf-8")


def test_a_sweep_goes_into_the_folder_with_its_frequencies_and_phases(tmp_path):
    lab = small_lab(instruments={"meter": {"kind": "vna"}})
    with irsctl.open_bench(lab, dry_run=True, folder=tmp_path / "mine", report=False) as bench:
        s21 = bench.sweep("stripes", [5.7e9, 5.8e9]).s21
    rows = results(tmp_path / "mine")
    assert [(row["name"], float(row["frequency_hz"])) for row in rows] == [("stripes", 5.7e9), ("stripes", 5.8e9)]
    assert [float(row["phase_deg"]) for row in rows] == pytest.approx(np.angle(s21, deg=True), abs=1e-3)


def test_a_folder_of_another_job_or_surface_is_refused_and_left_as_it_was(tmp_path):
    irsctl.scan(small_lab(), "stripes", tmp_path / "scan", dry_run=True, report=False)
    with irsctl.open_bench(small_lab(), dry_run=True, folder=tmp_path / "mine", report=False) as bench:
        bench.read("stripes")
    before = {path: path.read_bytes() for path in tmp_path.glob("*/*.*") if not path.name.startswith(".")}
    with pytest.raises(irsctl.InputError, match="made by irsctl scan"):
        irsctl.open_bench(small_lab(), dry_run=True, folder=tmp_path / "scan")
    with pytest.raises(irsctl.InputError, match="the surface is not what it was"):
        irsctl.open_bench(small_lab(surface={"rows": 2}), dry_run=True, folder=tmp_path / "mine")
    with pytest.raises(irsctl.InputError, match="script"):
        irsctl.scan(small_lab(), "stripes", tmp_path / "mine", dry_run=True, resume=True)
    assert before == {path: path.read_bytes() for path in before}


@pytest.mark.parametrize("has_folder", [False, True])
def test_a_lab_with_only_a_board_shows_patterns(plain, tmp_path, caplog, has_folder):
    for table in ("instruments", "links", "positioners"):
        del plain.tables[table]
    bench = irsctl.open_bench(plain.lab(), folder=tmp_path / "mine" if has_folder else None)
    bench.show([1, 0, 0, 1])
    assert plain.board.heard[-1] == "SET 1001"
    with pytest.raises(irsctl.InputError, match=r"has no meter.*bench.show"):
        bench.read("rows")
    bench.leave([0, 1, 1, 1])
    bench.close()
    assert plain.board.heard[-1] == "SET 0111" and not caplog.text


def test_a_lab_with_a_source_and_no_meter_shows_a_pattern_with_rf_on(plain):
    del plain.tables["instruments"]["sensor"]
    with irsctl.open_bench(plain.lab()) as bench:
        bench.go_to("wit/1")
        bench.show("rows")
        assert plain.generator.is_on and plain.link == "wit/1"
    assert not plain.generator.is_on


def test_results_that_a_spreadsheet_holds_stop_no_reading_and_catch_up(plain, tmp_path, monkeypatch, caplog):
    opens = Path.open

    def refuse_results(path, *arguments, **options):
        if path.name == "results.csv":
            raise PermissionError
        return opens(path, *arguments, **options)

    with irsctl.open_bench(plain.lab(), folder=tmp_path / "mine", report=False) as bench:
        bench.read("rows")
        with monkeypatch.context() as spreadsheet:
            spreadsheet.setattr(Path, "open", refuse_results)
            bench.read("stripes")
        bench.read("all:1")
        assert [row["name"] for row in results(tmp_path / "mine")] == ["rows", "stripes", "all:1"]
    assert caplog.text.count("results.csv lags") == 1


def test_two_threads_fill_one_folder_with_whole_rows(plain, tmp_path):
    with irsctl.open_bench(plain.lab(), folder=tmp_path / "mine", report=False) as bench:
        other = threading.Thread(target=lambda: [bench.read({"monitor": "rows"}) for _ in range(10)])
        other.start()
        for link in ("wet/1", "wit/1") * 5:
            bench.go_to(link)
            bench.read("stripes")
        other.join()
        rows = results(tmp_path / "mine")
    assert len(rows) == 20 and all(float(row["gain_db"]) == pytest.approx(gain_db(row["link"], 0)) for row in rows)


@pytest.mark.parametrize("is_interactive", [False, True])
def test_after_safe_only_a_person_can_open_the_bench_again(plain, tmp_path, is_interactive):
    script = plain.script(f"""
if {is_interactive}:
    sys.ps1 = '>>> '
try:
    with controller.open_bench(lab) as bench:
        bench.read('rows')
        time.sleep(1000)
except KeyboardInterrupt:
    input()
for again in (lambda: controller.open_bench(lab).read('rows'), lambda: controller.scan(lab, 'rows', 'scan')):
    try:
        again()
    except KeyboardInterrupt as refusal:
        print(refusal)
""", stdin=subprocess.PIPE)  # fmt: skip
    eventually(lambda: plain.readings)
    irsctl.make_safe(plain.lab())
    said = script.communicate(b"\n")[0].decode()
    assert script.returncode == 0 and not plain.generator.is_on
    assert said.count("irsctl safe has stopped this program") == (0 if is_interactive else 2)
    assert plain.acts == ["on"] * (3 if is_interactive else 1)
