"""An arm that stalls, runs away or is turned: on a whole bench, with a class whose arm the test moves."""

import csv
import itertools
import math

import pytest

from controller import load_lab, open_bench, scan
from drivers.errors import LastingError
from drivers.positioners import PositionerSettings
from drivers.positioners.registry import open_positioner
from tests.positioners.test_positioners import Clock
from tests.positioners.test_rotators import home_made

CLASSES = """
from drivers.positioners import PositionerDriver
from tests.positioners.test_staying_in_place import Arm

class Blind(PositionerDriver):
    limits = {"azimuth_deg": (0, 360), "x_m": (0, 1)}

    def move(self, position):
        Arm.here.go(position["azimuth_deg"])

    def stop(self):
        Arm.here.stop()

class Seeing(Blind):
    def read(self):
        return Arm.here.read()

class Waiting(Seeing):
    def move(self, position):
        from drivers.positioners.driver import time

        super().move(position)
        for _ in range(1000):
            time.sleep(1)
            try:
                if self.read()["azimuth_deg"] == position["azimuth_deg"]:
                    return
            except Exception:
                pass
"""
LAB = """
[surface]
columns = 4
bits = 1
[geometry]
sensors = 1
[board]
driver = "line"
port = "socket://127.0.0.1:{board}"
guard_s = 0
options = {{ send = "{{hex}}\\n" }}
[instruments.meter]
kind = "power-sensor"
resource = "TCPIP::127.0.0.1::{sensor}::SOCKET"
timeout_s = 60
[positioners.arm]
driver = "arm.py:{name}"
zero = {{ azimuth_deg = 180 }}
limits = {{ azimuth_deg = [-20, 20] }}
"""


class Arm:
    """It counts from 0 to 360. A move follows `path`, one place a poll, if there is one; else it ends at once."""

    here = None

    def __init__(self):
        self.azimuth, self.x_m, self.path, self.log = 180.0, 0.0, None, []
        self.at_reading = {}
        self._readings, self._left = itertools.count(), iter(())

    def go(self, azimuth):
        self.log.append(azimuth)
        self._left = iter(self.path or [azimuth])
        self.azimuth = next(self._left)

    def stop(self):
        self.log.append("stop")
        self._left = iter(())

    def read(self):
        self.azimuth = next(self._left, self.azimuth)
        return {"azimuth_deg": self.azimuth, "x_m": self.x_m}

    def level_dbm(self):
        """A level that tells where the arm truly was."""
        vars(self).update(self.at_reading.get(next(self._readings), {}))
        return -self.azimuth / 4

    @property
    def moves(self):
        return [each for each in self.log if each != "stop"]


@pytest.fixture
def arm(monkeypatch, tmp_path):
    monkeypatch.setattr("drivers.positioners.driver.time", Clock())
    monkeypatch.setattr(Arm, "here", Arm())
    (tmp_path / "arm.py").write_text(CLASSES)
    return Arm.here


@pytest.fixture
def lab(arm, tmp_path):
    held = {"*IDN": "Maker,U2001A,0,1", "SYST:ERR": '0,"No error"', "UNIT:POW": "DBM"}

    def answer(command):
        header, _, value = command.strip(": ").partition(" ")
        if header.startswith(("READ", "FETC")):
            return str(arm.level_dbm() if held["UNIT:POW"] == "DBM" else 10 ** (arm.level_dbm() / 10 - 3))
        if header.endswith("?"):
            return held.get(header[:-1], "1")
        held[header] = value
        return ""

    def sensor(line):
        reply = ";".join(filter(None, map(answer, line.split(";"))))
        return reply and reply + "\n"

    def load(name="Seeing"):
        (tmp_path / "lab.toml").write_text(LAB.format(board=board, sensor=meter, name=name))
        return load_lab(tmp_path / "lab.toml")

    with home_made(lambda line: "") as (board, _), home_made(sensor) as (meter, _):
        yield load


def scanned(lab, tmp_path):
    scan(lab, ["0x1", "0x2"], tmp_path / "run", report=False, position={"azimuth_deg": [-10, 10]})
    with (tmp_path / "run" / "results.csv").open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def test_no_row_keeps_an_angle_from_which_the_arm_was_turned(arm, lab, tmp_path, caplog):
    arm.at_reading = {1: {"azimuth": 175.0}, 5: {"azimuth": 190.25}}
    rows = scanned(lab(), tmp_path)
    assert [float(row["read_back_azimuth_deg"]) for row in rows] == [-10, -10, -10, 10, 10.25, 10.25]
    assert [float(row["power_dbm"]) for row in rows] == pytest.approx(
        [-42.5] * 3 + [-47.5, -47.5625, -47.5625], abs=0.01
    )
    assert arm.log[:4] == [170, "stop", "stop", 170]
    assert "went from azimuth_deg = -10 to -5" in caplog.text


def test_a_move_that_waits_for_a_slow_arm_is_left_to_arrive(arm, lab):
    arm.path = [180 + step / 2 for step in range(21)]
    with open_bench(lab("Waiting")) as bench:
        bench.go_to("wet/1", position={"azimuth_deg": 10})
        assert bench.position == {"azimuth_deg": 10} and arm.log == [190]


@pytest.mark.parametrize(
    ("path", "message", "end"),
    [(range(180, 0, -3), "azimuth_deg = -21, beyond its limits", 159), ([180, 183] + [184] * 8 + [190], "short", 184)],
    ids=["runs away", "stalls"],
)
def test_a_move_that_waits_by_polling_is_stopped_like_any_other(arm, lab, path, message, end):
    arm.path = list(path)
    with pytest.raises(LastingError, match=message), open_bench(lab("Waiting")) as bench:
        bench.go_to("wet/1", position={"azimuth_deg": 10})
    assert arm.azimuth == end and arm.log[:2] == [190, "stop"] and arm.moves == [190]


def test_a_class_that_cannot_read_leaves_the_read_back_empty(arm, lab, tmp_path):
    rows = scanned(lab("Blind"), tmp_path)
    assert {(float(row["azimuth_deg"]), row["read_back_azimuth_deg"]) for row in rows} == {(-10, ""), (10, "")}
    assert arm.moves == [170, 190]


@pytest.mark.parametrize(
    ("change", "message"),
    [({"azimuth": 225.0}, "azimuth_deg = 45, beyond its limits"), ({"x_m": 0.5}, "from x_m = 0 to 0.5")],
)
def test_an_arm_that_is_turned_past_its_limits_or_on_another_axis_is_not_put_back(arm, lab, tmp_path, change, message):
    arm.at_reading = {1: change}
    with pytest.raises(LastingError, match=message):
        scanned(lab(), tmp_path)
    assert arm.moves == [170] and arm.log[1] == "stop"


@pytest.mark.parametrize(
    ("path", "ends_at", "message"),
    [
        (range(180, 0, -2), 158, "beyond its limits of -20 to 20"),
        ([180, 183], 183, "short of azimuth_deg = 10"),
        ([180, 183] + [184, 183] * 10_000, 183, "short of azimuth_deg = 10"),
    ],
    ids=["the wrong way", "jammed", "jammed, with a reading that flickers"],
)
def test_a_stopped_arm_stays_stopped_until_a_position_is_asked_for(arm, lab, path, ends_at, message):
    arm.path = path
    with open_bench(lab()) as bench:
        with pytest.raises(LastingError, match=message):
            bench.go_to("wet/1", position={"azimuth_deg": 10})
        assert arm.log[:2] == [190, "stop"] and arm.azimuth == pytest.approx(ends_at, abs=1)
        for going_on in (lambda: bench.read("0x1"), lambda: bench.go_to("wet/1")):
            with pytest.raises(LastingError, match="nothing moves until"):
                going_on()
        assert arm.moves == [190]

        arm.path = None
        bench.go_to("wet/1", position={"azimuth_deg": 5})
        assert bench.read("0x1").position == {"azimuth_deg": 5}


def seeing(tmp_path, **keys):
    table = {"driver": "arm.py:Seeing", "limits": {"azimuth_deg": (160, 200)}} | keys
    return open_positioner("arm", PositionerSettings.model_validate(table, context={"folder": tmp_path}))


def test_an_arm_that_was_parked_outside_its_limits_may_come_in_but_not_go_further_out(arm, tmp_path):
    arm.path = range(0, 171, 10)
    assert seeing(tmp_path).move_to({"azimuth_deg": 170})["azimuth_deg"] == 170
    arm.path = range(100, 0, -1)
    with pytest.raises(LastingError, match="azimuth_deg = 98, beyond"):
        seeing(tmp_path).move_to({"azimuth_deg": 170})


def test_the_limits_are_watched_while_the_mast_settles(arm, tmp_path):
    arm.path = [190] * 8 + list(range(191, 360))
    with pytest.raises(LastingError, match="azimuth_deg = 201, beyond"):
        seeing(tmp_path, settle_s=60).move_to({"azimuth_deg": 190})


def test_an_arm_that_creeps_has_not_stalled(arm, tmp_path):
    arm.path = [180 + step / 500 for step in range(1001)]
    assert math.isclose(seeing(tmp_path).move_to({"azimuth_deg": 182})["azimuth_deg"], 182, abs_tol=0.5)


def test_a_whole_turn_from_the_target_is_not_blamed_on_the_power(arm, tmp_path):
    arm.path = [360]
    with pytest.raises(LastingError, match=r"a whole turn from azimuth_deg = 0.*zero"):
        seeing(tmp_path, limits={}).move_to({"azimuth_deg": 0})
