"""A reading is given out only if the switch and the positioner were where its row says, whichever thread asks."""

import threading

import pytest

import controller
from drivers import DeviceError
from tests.support.board_bench import eventually
from tests.support.labs import results
from tests.support.plain_bench import PlainBench, gain_db


@pytest.fixture
def plain(tmp_path):
    with PlainBench(tmp_path) as plain:
        yield plain


def meddle(plain, device, at_reading):
    def before_reading():
        if plain.readings == at_reading and device == "switch":
            plain.link = "wit/1"
        elif plain.readings == at_reading:
            plain.azimuth_deg = plain.target_deg = 45

    plain.before_reading = before_reading


@pytest.mark.parametrize("device", ["switch", "arm"])
@pytest.mark.parametrize("at_reading", [3, 7])
def test_a_scan_stores_no_row_of_a_bench_that_was_changed(plain, device, at_reading):
    meddle(plain, device, at_reading)
    folder = plain.folder / "scan"
    summary = controller.scan(plain.lab(), "random:3", folder, position={"azimuth_deg": [10, 20]}, report=False)
    rows = results(folder)
    assert [float(row["gain_db"]) for row in rows] == pytest.approx([-41] * 4 + [-42] * 4)
    assert summary.retries == 1 and not plain.hazards


@pytest.mark.parametrize("device", ["switch", "arm"])
def test_the_floor_is_read_again_too(plain, device):
    meddle(plain, device, 1)
    with controller.open_bench(plain.lab()) as bench:
        bench.go_to("wet/1", position={"azimuth_deg": 10})
        bench.read_floor()
        assert (plain.readings, plain.link, plain.azimuth_deg) == (2, "wet/1", 10)


def test_a_watch_shows_no_reading_of_another_link_and_throws_no_switch_under_power(plain):
    meddle(plain, "switch", 2)
    plain.generator.settings["OUTP"], shown = "1", []
    controller.watch(plain.lab(), shown.append, source="generator", link="wet/1", count=3, period_s=0)
    assert [each.power_dbm for each in shown] == pytest.approx([-50] * 3) and not plain.hazards


def test_a_watch_outlives_a_fault_that_takes_longer_than_opening_may(plain, monkeypatch):
    monkeypatch.setattr("controller.bench.state._OPENING_PATIENCE_S", 0)
    meddle(plain, "switch", 2)
    controller.watch(plain.lab(), lambda _: None, source="generator", link="wet/1", count=2, period_s=0)
    assert plain.readings == 3


def test_rf_goes_off_after_a_fault_that_the_script_catches(plain):
    plain.tables["bench"] = {"retries": 0}
    meddle(plain, "switch", 1)
    with controller.open_bench(plain.lab()) as bench:
        with pytest.raises(DeviceError):
            bench.read("rows")
        eventually(lambda: not plain.generator.is_on)
        assert bench.read("rows").gain_db == pytest.approx([-40])


def test_a_thread_that_reads_without_pause_neither_spoils_nor_starves_the_moves_of_another(plain):
    for link in plain.tables["links"].values():
        del link["commands"]
    del plain.tables["instruments"]["switch"]
    read, is_over = [], threading.Event()

    def carry(link):
        threading.Event().wait(0.05)
        assert not plain.generator.is_on
        plain.link = link

    def monitor():
        while not is_over.is_set():
            read.append(bench.read(["rows", "stripes"]))

    with controller.open_bench(plain.lab(), move=carry) as bench:
        bench.go_to("wet/1", position={"azimuth_deg": 0})
        thread = threading.Thread(target=monitor)
        thread.start()
        try:
            for link, azimuth_deg in [("wit/1", 10), ("wet/1", 20), ("wet/1", 30)]:
                bench.go_to(link, position={"azimuth_deg": azimuth_deg})
                eventually(lambda: read and read[-1].position == {"azimuth_deg": plain.target_deg})
        finally:
            is_over.set()
            thread.join()
    assert not plain.hazards
    for readings in read:
        assert readings.gain_db == pytest.approx([gain_db(readings.link, readings.position["azimuth_deg"])] * 2)
