"""What every positioner gets: limits, waiting, settling and a stop. Shown on a lab's own class and on a person."""

import contextlib
import io
import math
from pathlib import Path

import pytest
from pydantic import ValidationError

from drivers.errors import DeviceError, LastingError, SettingsError
from drivers.interfaces import SIMULATED_MARK
from drivers.positioners import PositionerSettings
from drivers.positioners.registry import check_positioner, open_positioner, stated_axes
from drivers.twins.positioners import start_positioner_twin
from drivers.twins.server import TwinServer
from tests.support.board_bench import PATIENT_S, MovedScene

EXAMPLES = Path(__file__).parents[2] / "examples"

FILE = """
from drivers.positioners import PositionerDriver

class Blind(PositionerDriver):
    limits = {"x_m": (0, 2), "azimuth_deg": (-90, 90)}

    def __init__(self, settings):
        super().__init__(settings)
        self.log = settings.options["log"]
        self.log.append("open")

    def move(self, position):
        self.log.append(position)
        if position.get("x_m") == 1.3:
            1 / 0

    def stop(self):
        self.log.append("stop")

class Seeing(Blind):
    def read(self):
        readings = self.settings.options["readings"]
        return {"x_m": 0, "azimuth_deg": readings.pop(0) if len(readings) > 1 else readings[0]}

class Unlimited(Blind):
    limits = {}

class Unfinished(PositionerDriver):
    pass
"""


class Clock:
    """Time that passes only by sleeping."""

    def __init__(self):
        self.now_s = 0.0

    def perf_counter(self):
        return self.now_s

    def sleep(self, seconds):
        self.now_s += seconds


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr("drivers.positioners.driver.time", clock := Clock())
    return clock


@pytest.fixture
def table(tmp_path):
    (tmp_path / "my table.py").write_text(FILE)

    def settings(driver, **keys):
        return PositionerSettings.model_validate({"driver": driver} | keys, context={"folder": tmp_path})

    return settings


@pytest.fixture
def opened(table):
    def open_class(name, readings=(), **keys):
        settings = table(f"my table.py:{name}", options={"log": [], "readings": list(readings)}, **keys)
        return open_positioner("table", settings), settings.options["log"]

    return open_class


def test_a_class_with_no_feedback_reports_its_targets_and_settles_once_for_each_move(opened, clock):
    positioner, log = opened("Blind", settle_s=1.5)
    assert positioner.position() == {}
    assert positioner.move_to({"x_m": 1}) == {"x_m": 1}
    assert positioner.move_to({"x_m": 1}) == {"x_m": 1}
    assert positioner.move_to({"azimuth_deg": -90}) == {"x_m": 1, "azimuth_deg": -90}
    assert log == ["open", {"x_m": 1}, {"azimuth_deg": -90}] and clock.now_s == 3


@pytest.mark.parametrize(
    "readings",
    [
        [0, 0, 0, 0, 4, 9, 10, 12, 11, 9.8],  # a late start, and an overshoot through the target
        [9.6, 9.6, 9.6, 9.6, 9.7, 9.8],  # a step that is smaller than the tolerance
    ],
)
def test_the_position_is_the_one_read_back_at_rest(opened, clock, readings):
    positioner, log = opened("Seeing", readings)
    assert positioner.move_to({"azimuth_deg": 10}) == {"x_m": 0, "azimuth_deg": 9.8}
    assert "stop" not in log


@pytest.mark.parametrize(
    ("readings", "message"),
    [
        ([0, 3, 7], "stands at x_m = 0, azimuth_deg = 7, short of azimuth_deg = 10"),
        ([9, 11] * 2000, "not come to rest at azimuth_deg = 10 within move_timeout_s = 300"),
        ([10, 10, 10, 12], "moved on to x_m = 0, azimuth_deg = 12"),
        ([0, math.nan], "not as a number for each of x_m, azimuth_deg"),
        ([0, None], "not as a number"),
    ],
)
def test_a_move_that_does_not_end_at_its_target_is_stopped_and_told(opened, clock, readings, message):
    positioner, log = opened("Seeing", readings)
    with pytest.raises(DeviceError, match=message):
        positioner.move_to({"azimuth_deg": 10})
    assert log[-1] == "stop"


def test_a_wider_tolerance_accepts_a_coarse_positioner(opened, clock):
    positioner, _ = opened("Seeing", [0, 7], tolerance={"azimuth_deg": 3})
    assert positioner.move_to({"azimuth_deg": 10})["azimuth_deg"] == 7


def test_a_bug_in_the_class_is_told_with_its_line_and_the_axis_is_no_longer_known(opened):
    positioner, log = opened("Blind")
    positioner.move_to({"x_m": 1})
    with pytest.raises(DeviceError, match=r"my table\.py, line 15: ZeroDivisionError"):
        positioner.move_to({"x_m": 1.3})
    assert log[-1] == "stop" and positioner.position() == {}


def test_a_person_is_asked_only_when_the_position_changes(monkeypatch, capsys):
    monkeypatch.setattr("sys.stdin", io.StringIO("\n\n"))
    person = open_positioner("horn", PositionerSettings(driver="manual"))
    for angle in (3, 3, 6):
        assert person.move_to({"azimuth_deg": angle}) == {"azimuth_deg": angle}
    asked = capsys.readouterr().err.splitlines()
    assert [line.split(",")[0] for line in asked] == ["Move to azimuth_deg = 3", "Move to azimuth_deg = 6"]
    with pytest.raises(LastingError, match="nobody answered"):
        person.move_to({"azimuth_deg": 9})


@pytest.mark.parametrize("driver", ["rotctld", "manual", "my table.py:Blind"])
def test_a_dry_run_moves_the_scene_and_nothing_real(table, driver):
    scene, own = MovedScene(), {"options": {"log": []}} if ":" in driver else {}
    real = table(driver, resource="real.invalid:4533", limits={"azimuth_deg": (-45, 45)}, timeout_s=30, **own)
    settings, twin = start_positioner_twin("table", real, scene)
    with contextlib.closing(twin), contextlib.closing(open_positioner("table", settings)) as positioner:
        assert SIMULATED_MARK in positioner.identity and "127.0.0.1" in settings.resource
        assert positioner.position()["azimuth_deg"] == 0 and not scene.position
        assert positioner.move_to({"azimuth_deg": -30})["azimuth_deg"] == scene.position["azimuth_deg"] == -30
        assert not twin.moving
        with pytest.raises(SettingsError, match="-45 to 45"):
            positioner.move_to({"azimuth_deg": 46})
    assert not settings.options.get("log")


def test_the_axes_are_known_with_no_device(table):
    assert stated_axes(table("rotctld", limits={"azimuth_deg": (0, 9)})) == {
        "azimuth_deg": (0, 9),
        "elevation_deg": (-math.inf, math.inf),
    }
    assert stated_axes(table("manual", limits={"x_m": (0, 1)})) == {"x_m": (0, 1)}
    assert stated_axes(table("my table.py:Blind", limits={"x_m": (1, 5)})) == {"x_m": (1, 2), "azimuth_deg": (-90, 90)}
    assert stated_axes(table("my table.py:Unlimited", limits={"y_mm": (1, 5)})) == {"y_mm": (1, 5)}


@pytest.mark.parametrize(
    ("driver", "keys", "message"),
    [
        ("rotctl", {}, "unknown. The drivers are: rotctld, manual"),
        ("rotctld", {"resource": "tcp://host:4533"}, "host and port"),
        ("rotctld", {"resource": "host:port"}, "host and port"),
        ("rotctld", {"limits": {"x_m": (0, 1)}}, "no axis x_m"),
        ("rotctld", {"tolerance": {"azimuth": 1}}, "no axis azimuth;"),
        ("rotctld", {"options": {"speed": 1}}, "takes none"),
        ("manual", {"limits": {"azimuth": (0, 1)}}, "ends in its unit"),
        ("manual", {"limits": {"x_m": (1, 0)}}, r"must be \[lowest, highest\]"),
        ("my table.py", {}, "must name the class"),
        ("other.py:Blind", {}, r"other\.py cannot be read"),
        ("my table.py:Bind", {}, "no class Bind; it has: Blind, Seeing"),
        ("my table.py:Unfinished", {}, "lacks move, stop"),
        ("my table.py:Unlimited", {}, "needs limits that name its axes"),
    ],
)
def test_a_table_that_cannot_work_is_explained(table, driver, keys, message):
    with pytest.raises((SettingsError, ValidationError), match=message):
        check_positioner("table", table(driver, **keys))


def test_the_example_turntable_goes_to_its_nearest_step(clock):
    heard = []

    def serve(wire):
        count = b"0"
        while True:
            if words := wire.receive().split():
                heard.append(b" ".join(words))
                count = words[1] if words[0] == b"GO" else count
                wire.send(count + b"\n")

    with contextlib.closing(TwinServer(serve)) as server:
        keys = {"driver": "turntable.py:Turntable", "resource": f"socket://127.0.0.1:{server.port}"}
        settings = PositionerSettings.model_validate(keys | {"timeout_s": PATIENT_S}, context={"folder": EXAMPLES})
        with contextlib.closing(open_positioner("table", settings)) as table:
            assert table.move_to({"azimuth_deg": 10}) == {"azimuth_deg": pytest.approx(10.0125)}
            table.make_safe()
    assert [command for command in heard if command != b"WHERE"] == [b"GO 89", b"STOP"]
