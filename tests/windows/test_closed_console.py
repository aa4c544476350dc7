"""Closing the console on Windows, which ends the process as soon as its handlers have returned.

On Windows the event goes in where the system puts it, at `CtrlRoutine`. Elsewhere the handler is called directly.
"""

import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import controller
from controller.bench import windows_console
from controller.bench.interrupts import GuardedStack
from controller.bench.simulation import simulate
from controller.lab.save import save_lab
from tests.support.board_bench import eventually

ROOT = Path(__file__).parents[2]
SCRIPT = """
import ctypes, os, socket, sys, threading, time
import controller
from controller.bench import state, windows_console

def close_console():
    reading.wait()
    print("lit", flush=True)
    sys.stdin.readline()
    if sys.platform == "win32":
        ctypes.windll.kernelbase.CtrlRoutine(windows_console.CLOSE)
    else:
        windows_console.on_console_event(windows_console.CLOSE)
    os._exit(9)

def measure(wait):
    with controller.open_bench(controller.load_lab(sys.argv[1])) as bench:
        bench.go_to("wet/1")
        bench.read(["all:0"])
        wait(bench)

def keep_busy(bench):
    reading.set()
    while True:
        time.sleep(0.01)

def await_a_reply_that_never_comes(bench):
    near, far = socket.socketpair()
    bench.retrying(lambda: (reading.set(), near.recv(1)))

reading = threading.Event()
threading.Thread(target=close_console, daemon=True).start()
if sys.argv[2] == "busy":
    windows_console._MAIN_THREAD_GRACE_S = 1000
    measure(keep_busy)
elif sys.argv[2] == "stuck":
    windows_console._MAIN_THREAD_GRACE_S = 0.01
    state._OTHER_THREAD_PATIENCE_S = 1000
    measure(await_a_reply_that_never_comes)
else:
    threading.Thread(target=measure, args=[keep_busy]).start()
"""


@pytest.mark.parametrize("main_thread", ["busy", "stuck", "elsewhere"])
def test_rf_goes_off_before_the_process_is_ended(tmp_path, main_thread):
    with simulate(controller.Lab({"geometry": {"sensors": 1}})) as simulation:
        save_lab(simulation.lab, lab_file := tmp_path / "lab.toml")
        command = [sys.executable, "-c", SCRIPT, lab_file, main_thread]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, cwd=ROOT) as process:
            try:
                assert process.stdout.readline().strip() == b"lit"
                assert simulation.scene.radiating()
                process.stdin.close()
                if main_thread == "stuck":  # then it is Windows that ends the process, after 5 s
                    eventually(lambda: not simulation.scene.radiating())
                else:
                    process.wait()
                    assert not simulation.scene.radiating()
            finally:
                process.kill()


def test_ctrl_c_in_a_block_reaches_no_later_handler():
    """Intel's Fortran runtime has one that aborts the process."""
    assert not windows_console.on_console_event(windows_console.CTRL_C)
    with pytest.raises(KeyboardInterrupt), GuardedStack() as stack, ThreadPoolExecutor() as windows:
        stack.callback(lambda: dealt_with.append(event.result()))
        dealt_with, began = [], threading.Event()
        event = windows.submit(lambda: began.wait() and windows_console.on_console_event(windows_console.CTRL_C))
        began.set()
        eventually(lambda: False)
    assert dealt_with == [True]


def test_importing_irsctl_on_windows_tells_the_fortran_runtime_to_leave_ctrl_c_alone():
    script = "import os, sys; sys.platform = 'win32'; import controller; print('scipy' in sys.modules, os.environ[%r])"
    printed = subprocess.check_output([sys.executable, "-c", script % "FOR_DISABLE_CONSOLE_CTRL_HANDLER"], cwd=ROOT)
    assert printed.split() == [b"False", b"1"]
