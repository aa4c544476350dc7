"""Every signal that can be caught switches RF off, and so does a closed pipe or terminal."""

import os
import signal
import subprocess
import sys

import pytest

import controller
from tests.support.board_bench import eventually
from tests.support.labs import summary_json
from tests.support.plain_bench import PlainBench, default_signals

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such signals")


@pytest.fixture
def plain(tmp_path):
    with PlainBench(tmp_path) as plain:
        yield plain


@pytest.fixture
def planned(plain):
    controller.save_plan(controller.plan(plain.lab()), plain.folder / "plan.json")
    return plain


def test_each_signal_that_would_end_or_stop_the_process_ends_the_bench(plain):
    harmless = {"SIGCHLD", "SIGCONT", "SIGURG", "SIGWINCH", "SIGINFO"}
    beyond_help = {"SIGKILL", "SIGSTOP", "SIGSEGV", "SIGBUS", "SIGFPE", "SIGILL", "SIGEMT"}
    numbers = [int(each) for each in signal.Signals if each.name not in harmless | beyond_help]
    script = plain.script(f"""
for number in {numbers}:
    signal.signal(number, signal.SIG_DFL)
    try:
        with controller.open_bench(lab) as bench:
            bench.read('rows')
            os.kill(os.getpid(), number)
            time.sleep(1000)
    except KeyboardInterrupt:
        assert signal.getsignal(number) is signal.SIG_DFL
        print(number, flush=True)
        input()
""", stdin=subprocess.PIPE, bufsize=0)  # fmt: skip
    for count, number in enumerate(numbers, 1):
        assert script.stdout.readline() == b"%d\n" % number
        assert plain.acts == ["on"] * count and not plain.generator.is_on
        script.stdin.write(b"\n")


def test_a_signal_that_the_script_handles_itself_is_left_to_it(plain):
    heard = []
    earlier = signal.signal(signal.SIGUSR1, lambda *_: heard.append(True))
    try:
        with controller.open_bench(plain.lab()) as bench:
            signal.raise_signal(signal.SIGUSR1)
            assert heard and len(bench.read("rows")) == 1
    finally:
        signal.signal(signal.SIGUSR1, earlier)


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_a_script_that_has_caught_ctrl_c_has_rf_off_and_hears_the_next_signal(plain, name):
    script = plain.script(f"""
with controller.open_bench(lab) as bench:
    try:
        bench.read('rows')
        signal.raise_signal(signal.SIGINT)
    except KeyboardInterrupt:
        input()
        bench.read('rows')
        try:
            signal.raise_signal(signal.SIGINT)
            time.sleep(1000)
        except KeyboardInterrupt:
            signal.raise_signal(signal.{name})
            time.sleep(1000)
""", stdin=subprocess.PIPE)  # fmt: skip
    eventually(lambda: plain.readings and not plain.generator.is_on)
    assert b"KeyboardInterrupt" in script.communicate(b"\n")[0]
    assert plain.acts == ["on", "on"] and not plain.generator.is_on


def test_after_sigterm_a_script_cannot_switch_on_again(plain):
    with controller.open_bench(plain.lab()) as bench:
        bench.read("rows")
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGTERM)
        with pytest.raises(KeyboardInterrupt):
            bench.read("rows")
    assert plain.acts == ["on"]


@pytest.mark.parametrize(("name", "work"), [("SIGTERM", "bench.read('rows')"), ("SIGUSR1", "time.sleep(1000)"),
                                            ("SIGINT", "bench.read('rows')")])  # fmt: skip
def test_a_bench_in_another_thread_is_made_safe_before_the_signal_takes_effect(plain, name, work):
    script = plain.script(f"""
def work():
    with controller.open_bench(lab) as bench:
        bench.read('rows')
        while True:
            {work}
thread = threading.Thread(target=work)
thread.start()
thread.join()
""")
    eventually(lambda: plain.readings)
    script.send_signal(getattr(signal, name))
    assert script.wait() == -getattr(signal, name) and not plain.generator.is_on


def test_a_watch_ends_with_its_reader(plain):
    watch = plain.command("measure lab.toml --source generator --watch", stderr=subprocess.DEVNULL)
    assert b"dBm" in watch.stdout.readline()
    watch.stdout.close()
    assert watch.wait() == 0 and not plain.generator.is_on


def test_a_play_ends_with_its_reader_though_it_writes_nothing(planned):
    play = planned.command("play lab.toml plan.json -o play", stderr=subprocess.DEVNULL)
    eventually(lambda: planned.generator.is_on)
    play.stdout.close()
    assert play.wait() == 130 and not planned.generator.is_on


@pytest.mark.parametrize("sends_sighup", [True, False])
def test_a_closed_terminal_is_an_interruption(planned, sends_sighup):
    import fcntl
    import termios

    def attach():
        default_signals()
        os.setsid()
        if sends_sighup:
            fcntl.ioctl(0, termios.TIOCSCTTY, 0)

    window, terminal = os.openpty()
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), terminal)
    play = planned.command("play lab.toml plan.json -o play", preexec_fn=attach, **streams)
    os.close(terminal)
    eventually(lambda: planned.generator.is_on)
    os.close(window)
    assert play.wait() == 130 and not planned.generator.is_on
    assert summary_json(planned.folder / "play")["status"] == "interrupted"
