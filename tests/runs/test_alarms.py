"""What a resumed job answers for: the devices that an earlier sitting left unsafe, and how its rows were made."""

import json

import pytest

import controller
from drivers import DeviceError
from tests.support.labs import summary_json
from tests.support.plain_bench import PlainBench

OWN_CLASSES = """
from drivers.boards import HostTimedBoard
from drivers.positioners import PositionerDriver

class Board(HostTimedBoard):
    def send(self, codes): ...

class Other(Board): ...

class Arm(PositionerDriver):
    limits = {"azimuth_deg": (-90, 90)}
    def move(self, position): ...
    def stop(self): ...
"""


@pytest.fixture
def plain(tmp_path):
    with PlainBench(tmp_path) as plain:
        yield plain


def scan(plain, **options):
    return controller.scan(plain.lab(), "random:4", plain.folder / "scan", resume=True, report=False, **options)


def kill_a_scan(plain, at_reading):
    def kill():
        lit.append(plain.generator.is_on)
        if sum(lit) == at_reading:
            job.kill()
            job.wait()

    lit, plain.before_reading = [], kill
    job = plain.command("scan lab.toml --patterns random:4 -o scan")
    job.wait()
    assert plain.generator.is_on and controller.load_summary(plain.folder / "scan").not_made_safe


@pytest.mark.parametrize("at_reading", [1, 3])
def test_an_alarm_outlasts_a_sitting_with_another_generator_under_the_same_name(plain, at_reading):
    kill_a_scan(plain, at_reading)
    plain.tables["instruments"]["generator"]["resource"] = plain.another_generator(2).resource
    summary = scan(plain)
    assert plain.generator.is_on and summary.unsafe_devices == ["instruments.generator"]
    assert "RF MAY STILL BE ON" in summary.not_made_safe[0] and str(plain.generator.server.port) in str(summary)


def test_a_source_that_is_no_longer_used_is_switched_off_before_the_next_reading(plain):
    kill_a_scan(plain, 3)
    instruments, seen = plain.tables["instruments"], []
    instruments["old"] = instruments["generator"]
    instruments["generator"] = {"kind": "generator", "resource": plain.another_generator(2).resource}
    plain.tables["bench"] = {"source": "generator"}
    plain.before_reading = lambda: seen.append(plain.generator.is_on)
    summary = scan(plain)
    assert seen and not any(seen) and summary.not_made_safe == [] and summary.held_devices == {}


def test_an_arm_that_was_not_stopped_keeps_its_alarm_until_it_is(plain):
    def fail():
        plain.rotator.hangs_up = True

    plain.tables["bench"] = {"retries": 0}
    plain.before_reading, positions = fail, {"azimuth_deg": [10]}
    with pytest.raises(DeviceError):
        scan(plain, position=positions)
    plain.board.close()
    with pytest.raises(DeviceError):
        scan(plain, position=positions)
    assert controller.load_summary(plain.folder / "scan").unsafe_devices == ["positioners.arm"]
    plain.rotator.hangs_up = False
    with pytest.raises(DeviceError):
        scan(plain, position=positions)
    assert controller.load_summary(plain.folder / "scan").not_made_safe == []


@pytest.mark.parametrize(
    ("table", "change", "refusal"),
    [
        ("board", {"options": {"reverse": False, "first": 0}}, "board's class or its options"),
        ("board", {"driver": "mine.py:Other"}, "board's class or its options"),
        ("board", {"options": {"first": 0, "reverse": True}, "timeout_s": 9}, None),
        ("arm", {"options": {"steps_per_deg": 8}}, "options of azimuth_deg"),
        ("arm", {"zero": {"azimuth_deg": 5}}, "zero"),
        ("arm", {"reverse": ["azimuth_deg"]}, "direction"),
        ("arm", {"zero": {"azimuth_deg": 0}, "settle_s": 0.001}, None),
    ],
)
def test_rows_of_two_wirings_or_two_ways_of_counting_are_not_mixed(plain, table, change, refusal):
    def interrupt(*_):
        if plain.readings:
            raise KeyboardInterrupt

    (plain.folder / "mine.py").write_text(OWN_CLASSES)
    board = plain.tables["board"] = {"driver": "mine.py:Board", "options": {"reverse": True, "first": 0}}
    arm = plain.tables["positioners"]["arm"] = {"driver": "mine.py:Arm", "options": {"steps_per_deg": 4}}
    with pytest.raises(KeyboardInterrupt):
        scan(plain, position={"azimuth_deg": [10]}, progress=interrupt)
    {"board": board, "arm": arm}[table].update(change)
    if refusal:
        with pytest.raises(controller.InputError, match=refusal):
            scan(plain, position={"azimuth_deg": [10]})
    else:
        assert scan(plain, position={"azimuth_deg": [10]}).status == "complete"


@pytest.mark.parametrize("place", ["board", "positioners.arm"])
def test_a_folder_without_the_digests_is_compared_with_its_lab_file(plain, place):
    (plain.folder / "mine.py").write_text(OWN_CLASSES)
    board = plain.tables["board"] = {"driver": "mine.py:Board", "options": {"gears": [1, 2]}}
    arm = plain.tables["positioners"]["arm"] = {"driver": "mine.py:Arm", "options": {"gears": [1, 2]}}
    scan(plain, position={"azimuth_deg": [10]})
    stored = summary_json(plain.folder / "scan")
    stored["fingerprints"] = {name: each for name, each in stored["fingerprints"].items() if "class" not in name}
    (plain.folder / "scan" / "summary.json").write_text(json.dumps(stored))
    assert scan(plain, position={"azimuth_deg": [10]}).status == "complete"
    (board if place == "board" else arm)["options"] = {"gears": [2, 1]}
    with pytest.raises(controller.InputError, match=f"{place}.options"):
        scan(plain, position={"azimuth_deg": [10]})
