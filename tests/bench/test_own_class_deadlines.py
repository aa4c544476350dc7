"""No call into a lab's own class can hold the bench, or its clean-up."""

import sys
import threading
import types

import pytest

import controller
from controller.cli import main
from drivers import DeviceError, deadlines, own_class
from drivers.interfaces import Step
from tests.support.board_bench import eventually
from tests.support.labs import write_lab
from tests.support.plain_bench import PlainBench

CLASSES = """
import threading
import probe
from drivers.boards import HostTimedBoard
from drivers.positioners import PositionerDriver

def called(name):
    probe.threads.add(threading.get_ident())
    if name == probe.hangs_in:
        probe.hanging.append(threading.current_thread())
        probe.released.wait()
    probe.calls.append(name)

called("import")

class Board(HostTimedBoard):
    def __init__(self, settings, layout):
        super().__init__(settings, layout)
        called("Board")

    @classmethod
    def check(cls, settings, layout):
        called("check")

    @property
    def identity(self):
        called("identity")
        return "mine"

    def send(self, codes):
        called("send")

    def close(self):
        called("close")

class Arm(PositionerDriver):
    limits = {"azimuth_deg": (-90, 90)}
    at = {"azimuth_deg": 0}

    def __init__(self, settings):
        super().__init__(settings)
        called("Arm")

    def move(self, position):
        while position["azimuth_deg"] == 77:
            called("step")
            probe.released.wait(0.01)
        called("move")
        self.at = position

    def read(self):
        called("read")
        return self.at

    def stop(self):
        called("stop")
"""


@pytest.fixture
def probe(monkeypatch):
    probe = types.SimpleNamespace(hangs_in=None, released=threading.Event(), calls=[], hanging=[], threads=set())
    monkeypatch.setitem(sys.modules, "probe", probe)
    yield probe
    probe.released.set()


@pytest.fixture
def plain(tmp_path, probe):
    (tmp_path / "mine.py").write_text(CLASSES)
    with PlainBench(tmp_path) as plain:
        plain.tables["board"] = {"driver": "mine.py:Board", "guard_s": 0.001, "timeout_s": 30}
        plain.tables["positioners"]["arm"] = {"driver": "mine.py:Arm", "timeout_s": 30}
        yield plain


@pytest.fixture
def hasty(monkeypatch, plain, probe):
    """Short deadlines, which begin only when a call has begun to hang, so that a busy computer misses none."""
    wait = deadlines._wait
    plain.tables["board"]["timeout_s"] = plain.tables["positioners"]["arm"]["timeout_s"] = 0.01

    def wait_once_it_hangs(call, deadline_s):
        while not call.done.wait(0.001) and not any(each.running is call for each in probe.hanging):
            pass
        wait(call, deadline_s)

    monkeypatch.setattr(deadlines, "_wait", wait_once_it_hangs)
    monkeypatch.setattr(own_class, "CALL_ALLOWANCE_S", 0.05)
    monkeypatch.setattr(own_class, "OPENING_ALLOWANCE_S", 0.05)
    monkeypatch.setattr(own_class, "IMPORT_DEADLINE_S", 0.05)


@pytest.mark.parametrize("method", ["import", "check"])
def test_a_file_that_hangs_as_the_lab_is_loaded_is_named_with_its_line(plain, probe, hasty, method):
    probe.hangs_in = method
    with pytest.raises(controller.InputError, match=r"mine\.py, line 11"):
        plain.lab()


@pytest.mark.parametrize("method", ["Board", "identity", "send", "Arm", "move", "read", "stop"])
def test_a_call_that_hangs_ends_the_job_with_rf_off(plain, probe, hasty, method):
    if method == "move":
        plain.tables["positioners"]["arm"]["move_timeout_s"] = 0.01
    lab, probe.hangs_in = plain.lab(), method
    overdue = r"mine\.py, line 11: \w+ has not returned"
    with pytest.raises(DeviceError, match=overdue), controller.open_bench(lab) as bench:
        bench.go_to("wet/1", position={"azimuth_deg": 10})
        bench.read("rows")
    assert not plain.generator.is_on and len(plain.acts) <= 1


def test_a_class_that_is_slow_to_open_or_to_switch_is_given_its_time(plain, probe, monkeypatch):
    """Each call is taken to last as long as `takes_s` says, and so is overdue if its deadline is shorter."""
    takes_s, now_s, call = {"Board": 25, "send": 7}, [0.0], deadlines.Worker.call

    def timed_call(worker, function, deadline_s):
        probe.calls.clear()
        result = call(worker, function, 60)
        now_s[0] += (took_s := sum(takes_s.get(name, 0) for name in probe.calls))
        if took_s > deadline_s:
            raise deadlines.Overdue([])
        return result

    monkeypatch.setattr(deadlines.Worker, "call", timed_call)
    monkeypatch.setattr(own_class, "time", types.SimpleNamespace(perf_counter=lambda: now_s[0]))
    monkeypatch.setattr("drivers.boards.driver.sleep_until", lambda _: None)
    plain.tables["board"] = {"driver": "mine.py:Board", "guard_s": 8}
    for _ in range(2):
        assert controller.set_pattern(plain.lab(), "rows") == "mine"
    takes_s["send"] = 15
    with pytest.raises(DeviceError, match="send has not returned within 14 s"):
        controller.set_pattern(plain.lab(), "rows")


def test_a_call_that_wakes_up_late_does_nothing_more(plain, probe, hasty):
    with pytest.raises(DeviceError), controller.open_bench(plain.lab()) as bench:
        bench.read("rows")
        probe.hangs_in = "send"
        probe.calls.clear()
        bench.read("stripes")
    probe.released.set()
    for thread in probe.hanging:
        thread.join()
    assert probe.hanging and "send" not in probe.calls and not plain.generator.is_on


def test_a_close_that_hangs_holds_nothing(plain, probe, hasty):
    with controller.open_bench(plain.lab()):
        probe.hangs_in = "close"
    with controller.open_bench(plain.lab()) as bench:
        probe.hangs_in = None
        bench.read("rows")


def test_safe_ends_a_move_that_the_class_steps_itself(plain, probe):
    plain.tables["positioners"]["arm"]["move_timeout_s"] = 1000

    def move():
        with pytest.raises(KeyboardInterrupt), controller.open_bench(plain.lab()) as bench:
            bench.go_to("wet/1", position={"azimuth_deg": 77})

    thread = threading.Thread(target=move)
    thread.start()
    eventually(lambda: "step" in probe.calls)
    assert "arm: stopped" in controller.make_safe(plain.lab())
    thread.join()
    assert "step" not in probe.calls[probe.calls.index("stop") :]


def test_safe_switches_off_while_a_file_still_hangs_and_then_stops_its_arm(plain, probe, capsys):
    write_lab(plain.folder / "lab.toml", plain.tables)
    probe.hangs_in, plain.generator.settings["OUTP"] = "import", "1"
    plain.generator.told["OUTP"] = lambda _: probe.released.set()
    assert main(["safe", str(plain.folder / "lab.toml")]) == 0
    assert not plain.generator.is_on and "arm: stopped" in capsys.readouterr().out


def test_a_class_that_cannot_be_loaded_raises_the_alarm_of_its_kind(plain, capsys):
    plain.tables["positioners"]["arm"]["driver"] = "absent.py:Arm"
    assert main(["safe", str(write_lab(plain.folder / "lab.toml", plain.tables))]) == 2
    assert "IT MAY STILL BE MOVING" in (said := capsys.readouterr().err) and "RF MAY" not in said


def test_a_class_is_loaded_made_and_called_in_one_thread(plain, probe):
    del plain.tables["positioners"]
    with controller.open_bench(plain.lab()) as bench:
        bench.read(["rows", "stripes"])
    assert {"import", "Board", "send", "close"} <= set(probe.calls) and len(probe.threads) == 1


def test_a_class_that_plays_tables_itself_gets_the_tables_time(plain, monkeypatch):
    (plain.folder / "mine.py").write_text(CLASSES + "\nBoard.play = lambda self: HostTimedBoard.play(self)")
    given, wait = [], deadlines._wait
    monkeypatch.setattr(deadlines, "_wait", lambda call, time_s: (given.append(time_s), wait(call, 100)))
    with controller.open_bench(plain.lab()) as bench:
        bench.board.load([Step(controller.named_pattern(bench.lab, "rows"), 0.1)] * 2)
        bench.board.play()
        playing_s = given[-1]
        bench.read("rows")
        assert playing_s >= given[-1] + 0.2
