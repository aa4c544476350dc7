"""What may change between two sittings, and what a folder that was meddled with does."""

import pytest

import controller
from drivers import DeviceError
from drivers.twins.server import Fault
from tests.support.labs import ANALYSER, GENERATOR, rows, small_lab

ONE = {"sensors": 1}


def sdr_lab(gain_db, **bench):
    instruments = {"generator": GENERATOR, "meter": {"driver": "soapy", "gain_db": gain_db, "measure_s": 0.001}}
    return small_lab(geometry=ONE, instruments=instruments, bench={"max_play_s": 0} | bench)


def job(command, lab, folder, **options):
    plan = [controller.plan(lab)] if command == "run" else []
    return getattr(controller, command)(lab, *plan, folder, **{"dry_run": True, "report": False} | options)


def stopped(command, lab, folder, after, **options):
    def stop(done, *_):
        if done >= after:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        job(command, lab, folder, progress=stop, **options)
    return (folder / "readings.csv").read_bytes()


def test_a_sounding_begins_a_link_again_when_the_receivers_gain_has_changed(tmp_path):
    before = stopped("sound", sdr_lab(30), tmp_path, after=30)
    summary = job("sound", sdr_lab(20), tmp_path, resume=True, links=["wet/1"])
    assert "wet/1 is begun again" in summary.warnings[0] and summary.sounding[0].held_out_rms_db < 0.3
    assert (tmp_path / "readings.csv").read_bytes().startswith(before)
    assert controller.fit(tmp_path / "readings.csv", 12, 2).held_out_rms_db < 0.3
    gains = [controller.load_lab(tmp_path / "inputs" / name) for name in ("lab.toml", "lab2.toml")]
    assert [lab.settings.instruments["meter"].gain_db for lab in gains] == [30, 20]


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (sdr_lab(30), sdr_lab(20)),
        (sdr_lab(30, level_dbm=-90), sdr_lab(30)),
        (sdr_lab(30, repeats=20), sdr_lab(30)),
        (sdr_lab(30, baseline_patterns=2), sdr_lab(30, baseline_patterns=20)),
    ],
    ids=["gain", "level", "repeats", "baseline"],
)
def test_a_run_resumed_with_other_settings_ends_as_a_fresh_one_would(tmp_path, first, second):
    stopped("run", first, tmp_path / "resumed", after=4)
    resumed, fresh = (job("run", second, tmp_path / name, resume=True) for name in ("resumed", "fresh"))
    assert resumed.passed and fresh.passed
    assert resumed.validation.links[0].baseline_db == pytest.approx(fresh.validation.links[0].baseline_db, abs=0.2)


def test_an_unchanged_link_goes_on_where_it_stopped_though_an_address_has_changed(tmp_path):
    lab = small_lab(geometry=ONE, bench={"max_play_s": 0})
    stopped("run", lab, tmp_path / "resumed", after=4)
    moved = lab.changed(board={"port": "COM9"})
    assert job("run", moved, tmp_path / "resumed", resume=True).readings == job("run", lab, tmp_path / "new").readings
    assert len({(row["link"], row["setup"]) for row in rows(tmp_path / "resumed")}) == 2


def test_other_wiring_is_refused_and_another_tolerance_is_noted(tmp_path):
    lab = small_lab(geometry=ONE, bench={"max_play_s": 0}, board={"rf_line": True})
    job("run", lab, tmp_path, links=["wet/1"])
    with pytest.raises(controller.InputError, match="the wiring is not what it was"):
        job("run", lab.changed(board={"wiring": {"order": "far-first"}}), tmp_path, resume=True)
    summary = job("run", lab.changed(bench={"tolerance_db": 5}), tmp_path, resume=True)
    assert summary.warnings == ["tolerance_db was 1, and every link is now judged by 5"]


@pytest.mark.parametrize("lines_left", [None, 0, 1, 3])
def test_a_folder_that_has_lost_readings_is_neither_resumed_nor_reused(tmp_path, lines_left):
    lab, readings = small_lab(geometry=ONE, bench={"max_play_s": 0}), tmp_path / "readings.csv"
    job("run", lab, tmp_path, links=["wet/1"])
    readings.write_text("".join(readings.read_text().splitlines(keepends=True)[:lines_left]))
    if lines_left is None:
        readings.unlink()
    for resume in (True, False):
        with pytest.raises(controller.InputError, match=r"held 10 readings and now holds [02];|already holds a run"):
            job("run", lab, tmp_path, resume=resume)


def test_a_folder_with_no_readings_is_reused_and_keeps_the_users_notes(tmp_path):
    lab = small_lab(geometry=ONE, bench={"max_play_s": 0})
    with pytest.raises(DeviceError):
        job("run", lab.changed(board={"port": str(tmp_path / "absent")}), tmp_path / "run", dry_run=False)
    (tmp_path / "run" / "inputs" / "notes.txt").write_text("mine")
    assert job("run", lab, tmp_path / "run").passed
    assert (tmp_path / "run" / "inputs" / "notes.txt").read_text() == "mine"
    assert controller.load_lab(tmp_path / "run" / "inputs" / "lab.toml").settings.board.port is None


def test_an_alarm_stands_until_the_source_is_known_to_be_off(tmp_path):
    impatient = {"timeout_s": 0.2}
    instruments = {"generator": GENERATOR | impatient, "analyser": ANALYSER}
    lab = small_lab(geometry=ONE, board=impatient, instruments=instruments, bench={"retries": 0})
    with controller.simulate(lab) as twins:
        generator = twins.instruments["generator"]

        def sitting(**options):
            with pytest.raises(DeviceError):
                job("sound", twins.lab, tmp_path, dry_run=False, resume=True, **options)
            return [alarm.split(":")[0] for alarm in controller.load_summary(tmp_path).not_made_safe]

        assert sitting(progress=lambda *_: generator.inject(Fault("mute", 0, 1e6))) == ["RF MAY STILL BE ON"]
        assert sitting() == ["RF MAY STILL BE ON"] and twins.scene.radiating()
        generator.heal()
        twins.boards[0].close()
        assert "RF MAY STILL BE ON" not in sitting() and not twins.scene.radiating()


def test_antennas_that_were_not_moved_are_noticed_and_their_link_can_be_redone(tmp_path, caplog):
    lab = small_lab(geometry={"sensors": 2})
    with controller.simulate(lab) as twins:

        def move(link):
            twins.scene.place("wet/2" if link == "wit/1" else link)

        summary = job("sound", twins.lab.rewired(links={}), tmp_path, dry_run=False, move=move)
        job("sound", twins.lab, tmp_path, dry_run=False, links=["wit/1"], resume=True)
        assert "wit/1 has been measured already" in caplog.text
        assert job("sound", twins.lab, tmp_path, dry_run=False, links=["wit/1"], redo=True).status == "complete"
    found, truth = controller.load_channels(tmp_path), lab.draw_channels()
    assert abs(found.wit_cascade) == pytest.approx(abs(truth.wit_cascade), rel=0.1)
    (warning,) = [text for text in summary.warnings if "moved" in text]
    assert warning.startswith("wit/1 responds to patterns just as wet/2 does")


def test_a_failed_link_of_a_run_can_be_redone(tmp_path):
    lab = small_lab(geometry=ONE, bench={"max_play_s": 0}, board={"rf_line": True})
    with controller.simulate(lab) as twins:
        unmoved = twins.lab.rewired(links={})
        assert job("run", unmoved, tmp_path, dry_run=False, move=lambda _: twins.scene.place("wet/1")).passed is False
        before = (tmp_path / "readings.csv").read_bytes()
        summary = job("run", twins.lab, tmp_path, dry_run=False, links=["wit/1"], redo=True)
    assert summary.passed and summary.warnings == ["wit/1 is begun again, as asked"]
    assert (tmp_path / "readings.csv").read_bytes().startswith(before)


def test_a_redo_that_is_interrupted_is_not_forgotten(tmp_path):
    lab = small_lab(geometry=ONE)
    job("sound", lab, tmp_path)
    stopped("sound", lab, tmp_path, after=3, links=["wet/1", "wit/1"], redo=True)
    assert not (tmp_path / "channels.npz").exists()
    assert job("sound", lab, tmp_path, resume=True).status == "complete"
    last_rows = {row["link"]: row["setup"] for row in rows(tmp_path)}
    assert [setup[-2:] for setup in last_rows.values()] == ["-2", "-2"]


def test_a_redone_link_is_not_judged_by_its_earlier_timing(tmp_path):
    lab = small_lab(geometry=ONE)
    assert job("run", lab.changed(simulation={"clock_error_ppm": 15_000}), tmp_path).passed is False
    assert job("run", lab.changed(bench={"max_play_s": 0.1}), tmp_path, links=["wet/1", "wit/1"], redo=True).passed


def test_corrected_switch_commands_begin_the_link_again(tmp_path):
    lab = small_lab(geometry=ONE, bench={"max_play_s": 0})
    with controller.simulate(lab) as twins:
        right = twins.lab.settings.links
        swapped = twins.lab.rewired(links={"wet/1": right["wit/1"], "wit/1": right["wet/1"]})
        stopped("run", swapped, tmp_path, after=4, dry_run=False)
        assert job("run", twins.lab, tmp_path, dry_run=False, resume=True).passed
