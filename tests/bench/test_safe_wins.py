"""`irsctl safe` ends whatever holds the bench, and reaches all devices at once."""

import re
import subprocess
import threading

import psutil
import pytest

import controller
from controller.bench import eviction
from drivers import DeviceError
from tests.support.board_bench import eventually
from tests.support.labs import summary_json
from tests.support.needs import posix
from tests.support.plain_bench import PlainBench


@pytest.fixture
def plain(tmp_path):
    with PlainBench(tmp_path) as plain:
        yield plain


@pytest.fixture
def patient(monkeypatch):
    """No holder is killed for being slow on a busy computer."""
    monkeypatch.setattr(eviction, "_ANSWER_S", 60)


def test_a_scan_that_is_moving_ends_and_can_be_resumed(plain, patient):
    plain.is_crawling = True
    words = "scan lab.toml --patterns stripes --position azimuth_deg=0,80 -o scan"
    scan = plain.command(words)
    eventually(lambda: plain.target_deg == 80)
    acts = list(plain.acts)
    done = controller.make_safe(plain.lab())
    assert done == [f"process {scan.pid}: stopped", "generator: output off", "arm: stopped", "board: safe"]
    assert not plain.is_moving and scan.wait() == 130 and plain.acts == acts
    summary = summary_json(plain.folder / "scan")
    assert (summary["error"], summary["not_made_safe"]) == ("stopped by irsctl safe", [])
    plain.is_crawling = False
    assert plain.command(f"{words} --resume").wait() == 0


@pytest.mark.parametrize(
    "holder",
    [
        "bench.read('rows'); time.sleep(1000)",
        "while True:\n"
        "        try: bench.read('rows'); bench.go_to('wet/1', position={'azimuth_deg': time.time() % 9})\n"
        "        except BaseException: time.sleep(0.01)",
    ],
    ids=["asleep", "catches everything"],
)
def test_a_script_never_moves_or_radiates_again(plain, patient, holder):
    script = plain.script(f"with controller.open_bench(lab) as bench:\n    {holder}")
    eventually(lambda: plain.readings)
    assert controller.make_safe(plain.lab())[0] == f"process {script.pid}: stopped"
    acts = list(plain.acts)
    with controller.open_bench(plain.lab()) as bench:  # it has let go, too
        bench.leave("rows")
    assert plain.acts == acts and not plain.generator.is_on
    if "sleep(1000)" in holder:
        assert script.wait() != 0


def test_a_watch_is_ended_through_another_spelling_of_its_generator(plain, patient):
    watch = plain.command("measure lab.toml --source generator --watch")
    eventually(lambda: plain.generator.is_on)
    resource = f"tcpip0::localhost::{plain.generator.server.port}::SOCKET"
    controller.make_safe(controller.Lab({"instruments": {"other": {"kind": "generator", "resource": resource}}}))
    assert watch.wait() == 130 and plain.acts == ["on"] and not plain.generator.is_on


@pytest.mark.parametrize("state", ["suspended", "hung"])
def test_a_holder_that_cannot_hear_is_killed(plain, monkeypatch, state):
    monkeypatch.setattr(eviction, "_ANSWER_S", 0.6)
    start = "import ctypes\nwith controller.open_bench(lab) as bench:\n    bench.read('rows'); "
    if state == "hung":
        posix("libc, in which to hang with the interpreter's lock held")
        script = plain.script(start + "ctypes.PyDLL(None).system(b'echo; cat')", stdin=subprocess.PIPE)
        script.stdout.readline()
    else:
        script = plain.script(start + "print(flush=True); time.sleep(1000)")
        script.stdout.readline()
        launched = psutil.Process(script.pid)  # on Windows, perhaps only a launcher
        for process in (*launched.children(), launched):
            process.suspend()
    assert plain.generator.is_on
    done = controller.make_safe(plain.lab())
    assert re.match(r"process \d+: killed", done[0]) and "board: safe" in done
    assert script.wait() != 0 and not plain.generator.is_on


def test_a_thread_that_waits_for_its_meter_loses_the_bench_and_its_reading(plain):
    plain.tables["instruments"]["sensor"]["timeout_s"] = 100
    answers, ended = threading.Event(), []
    plain.before_reading = answers.wait

    def measure():
        with pytest.raises(KeyboardInterrupt), controller.open_bench(plain.lab()) as bench:
            bench.read("rows")
        ended.append(True)

    thread = threading.Thread(target=measure)
    thread.start()
    eventually(lambda: plain.readings)
    assert "board: safe" in controller.make_safe(plain.lab()) and not plain.generator.is_on
    answers.set()
    thread.join()
    assert ended and plain.acts == ["on"]


def test_a_bench_that_is_opened_afterwards_is_not_stopped(plain):
    with controller.open_bench(plain.lab()) as bench:
        bench.read("rows")
        controller.make_safe(plain.lab())
        with pytest.raises(KeyboardInterrupt):
            bench.read("rows")
    with controller.open_bench(plain.lab()) as bench:
        assert len(bench.read("rows")) == 1


@pytest.mark.parametrize("way", ["safe", "end of a block"])
def test_a_mute_source_delays_no_other_device(plain, way):
    """The first source answers only once all the others are safe, and is not given up on before."""
    first, waited = plain.another_generator(2), []
    plain.tables["instruments"]["a"] = {"kind": "generator", "resource": first.resource, "timeout_s": 100}
    plain.tables["links"]["wet/1"]["source"], plain.tables["links"]["wit/1"]["source"] = "generator", "a"

    def go_mute():
        def wait(_):
            eventually(lambda: not (plain.generator.is_on or plain.is_moving) and "SET 0000" in plain.board.heard)
            waited.append(True)

        plain.board.heard.clear()
        plain.generator.settings["OUTP"], plain.target_deg, plain.is_crawling, first.told["OUTP"] = "1", 80, True, wait

    if way == "safe":
        go_mute()
        controller.make_safe(plain.lab())
    else:
        with controller.open_bench(plain.lab()) as bench:
            bench.go_to("wet/1", position={"azimuth_deg": 1})
            go_mute()
    assert waited


def test_each_device_that_is_not_reached_is_named(plain):
    plain.generator.server.close()
    plain.rotator.close()
    with pytest.raises(DeviceError, match=r"RF MAY STILL BE ON.*generator.*\nIT MAY STILL BE MOVING.*arm"):
        controller.make_safe(plain.lab())
    assert "SET 0000" in plain.board.heard


def test_a_stall_is_not_tried_again(plain):
    plain.tables["positioners"]["arm"]["timeout_s"] = 1
    answer = plain._answer_rotator
    jammed = plain._served(lambda line: "get_pos:\nAzimuth: 0\nElevation: 0\nRPRT 0" if line == "+p" else answer(line))
    plain.tables["positioners"]["arm"]["resource"] = f"127.0.0.1:{jammed.port}"
    with controller.open_bench(plain.lab()) as bench:
        for act in (lambda: bench.go_to("wet/1", position={"azimuth_deg": 30}), lambda: bench.go_to("wit/1")):
            with pytest.raises(DeviceError, match="short of"):
                act()
    assert plain.acts == ["move"]
