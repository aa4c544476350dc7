"""What runs in the process that a fault strikes: an irsctl command, or a lab's own script."""

import contextlib
import os
import signal
import sys
import threading
import time
from pathlib import Path

import numpy as np

import controller
import drivers

SCRIPTS = ("script", "notebook", "two threads")
AZIMUTHS_DEG = (-27, 36)  # whole steps of the turntable
DETUNINGS = (0.99, 1.02)
PATTERNS = 10  # enough to be captured in one trace
SCRIPT_READINGS = len(AZIMUTHS_DEG) * PATTERNS
SCAN_READINGS = len(DETUNINGS) * SCRIPT_READINGS


def main(arguments):
    """The exit code."""
    from controller import cli
    from controller.bench import state
    from controller.cli import console
    from controller.offline.calibrate import Calibration
    from controller.reports import page

    state._OPENING_PATIENCE_S = state._PATIENCE_S  # a busy computer needs the first just to open the bench
    page._pictures = lambda *_: {}  # plots take longer than all the rest of a trial
    Calibration.save_plot = lambda *_, **__: None
    console.ProgressBar.__call__ = lambda self, done, *_: os.write(2, b"progress %d\n" % done)
    code = script(*arguments) if arguments[0] in SCRIPTS else cli.main(arguments)
    _ignore_signals()
    return code


def script(kind, lab_path, folder):
    """Read patterns at two setpoints, and log them as a lab would. Returns the exit code that Python would give.

    A notebook catches the first error or Ctrl-C, and runs the same cell again. With two threads, the second one
    reads and logs too, wherever the bench is.
    """
    lab = controller.load_lab(lab_path)
    surface, has_dc = lab.surface, "dc" in lab.settings.instruments
    patterns = surface.random_codes(PATTERNS, np.random.default_rng(0))
    log = ["link,role,pattern,power_dbm,source_dbm,frequency_hz,azimuth_deg,dc_power_w"]

    def note(role, codes, readings, index, frequency_hz, azimuth_deg):
        number = int("".join(f"{code:0{surface.bits}b}" for code in codes), 2)
        powers = f"{readings.power_dbm[index]},{readings.source_dbm}"
        dc_power_w = readings.dc_power_w[index] if has_dc else ""
        log.append(f"wet/1,{role},{number:x},{powers},{frequency_hz},{azimuth_deg},{dc_power_w}")

    def cell(bench, azimuth_deg, frequency_hz):
        with _often_preempted() if kind == "two threads" else contextlib.nullcontext():
            bench.go_to("wet/1", frequency_hz=frequency_hz, position={"azimuth_deg": azimuth_deg})
        readings = bench.read(patterns, dc=has_dc)
        for index, codes in enumerate(patterns):
            note("", codes, readings, index, frequency_hz, azimuth_deg)

    def monitor(bench):
        readings = bench.read(patterns[:1], dc=has_dc)
        note("monitor", patterns[0], readings, 0, readings.frequency_hz[0], readings.position.get("azimuth_deg", ""))

    carries_on = kind == "notebook"
    try:
        with controller.open_bench(lab) as bench, contextlib.ExitStack() as threads:
            for azimuth_deg, detuning in zip(AZIMUTHS_DEG, DETUNINGS, strict=True):
                setpoint = azimuth_deg, detuning * lab.settings.network.carrier_hz
                try:
                    cell(bench, *setpoint)
                except (KeyboardInterrupt, drivers.DeviceError):
                    if not carries_on:
                        raise
                    carries_on = False
                    cell(bench, *setpoint)
                if kind == "two threads" and azimuth_deg == AZIMUTHS_DEG[0]:
                    threads.enter_context(_repeating(monitor, bench))
    except KeyboardInterrupt:
        return 130
    except drivers.DeviceError as error:
        print(error, file=sys.stderr)
        return 3
    finally:
        _ignore_signals()
        Path(folder).mkdir()
        Path(folder, "readings.csv").write_text("\n".join(log) + "\n")
    return 0


@contextlib.contextmanager
def _repeating(action, *arguments):
    """Repeat an action in a second thread, until it fails or the block ends."""
    done = threading.Event()

    def repeat():
        with contextlib.suppress(drivers.DeviceError, KeyboardInterrupt):
            while not done.wait(0.02):
                action(*arguments)

    thread = threading.Thread(target=repeat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


@contextlib.contextmanager
def _often_preempted():
    """Give other threads a turn after each of the outermost calls, as the operating system seldom does."""
    depth = 0

    def pause(_frame, event, _argument):
        nonlocal depth
        depth += {"call": 1, "return": -1}.get(event, 0)
        if event == "return" and depth <= 1:
            time.sleep(0.03)

    sys.setprofile(pause)
    try:
        yield
    finally:
        sys.setprofile(None)


def _ignore_signals():
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
