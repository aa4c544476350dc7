"""What runs in the process that a fault strikes: an irsctl command, or a lab's own script."""

import contextlib
import functools
import io
import multiprocessing
import os
import signal
import sys

import numpy as np

import controller
import drivers

AZIMUTHS_DEG = (-27, 36)  # whole steps of the turntable
DETUNINGS = (0.99, 1.02)
PATTERNS = 12
SCRIPT_READINGS = len(AZIMUTHS_DEG) * PATTERNS
SCAN_READINGS = len(DETUNINGS) * SCRIPT_READINGS


def script(lab_path, folder, carries_on):
    """Read patterns at two setpoints, and log them as a lab would. Returns the exit code that Python would give.

    With `carries_on`, it is a notebook: the first error or Ctrl-C is caught, and the same cell is run again.
    """
    lab = controller.load_lab(lab_path)
    surface, has_dc = lab.surface, "dc" in lab.settings.instruments
    patterns = surface.random_codes(PATTERNS, np.random.default_rng(0))

    def cell(bench, azimuth_deg, frequency_hz):
        bench.go_to("wet/1", frequency_hz=frequency_hz, position={"azimuth_deg": azimuth_deg})
        readings = bench.read(patterns, dc=has_dc)
        lines = []
        for index, (codes, power_dbm) in enumerate(zip(patterns, readings.power_dbm, strict=True)):
            number = int("".join(f"{code:0{surface.bits}b}" for code in codes), 2)
            dc_power_w = readings.dc_power_w[index] if has_dc else ""
            lines.append(
                f"wet/1,,{number:x},{power_dbm},{readings.source_dbm},{frequency_hz},{azimuth_deg},{dc_power_w}"
            )
        return lines

    folder.mkdir()
    log = ["link,role,pattern,power_dbm,source_dbm,frequency_hz,azimuth_deg,dc_power_w"]
    try:
        with controller.open_bench(lab) as bench:
            for azimuth_deg, detuning in zip(AZIMUTHS_DEG, DETUNINGS, strict=True):
                setpoint = azimuth_deg, detuning * lab.settings.network.carrier_hz
                try:
                    log += cell(bench, *setpoint)
                except (KeyboardInterrupt, drivers.DeviceError):
                    if not carries_on:
                        raise
                    carries_on = False
                    log += cell(bench, *setpoint)
    except KeyboardInterrupt:
        return 130
    except drivers.DeviceError as error:
        print(error)
        return 3
    finally:
        _ignore_signals()
        (folder / "readings.csv").write_text("\n".join(log) + "\n")
    return 0


def _ignore_signals():
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)


def _child(arguments, pipe, reported, disk_limit):
    import resource
    import traceback

    from controller.cli import console, main
    from controller.reports import page

    page._pictures = lambda *_: {}  # they take longer than all the rest of a trial
    console.ProgressBar.__call__ = lambda self, done, *_: setattr(reported, "value", done)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGHUP, signal.SIG_DFL)
    signal.signal(signal.SIGUSR1, lambda *_: resource.setrlimit(resource.RLIMIT_FSIZE, (disk_limit.value,) * 2))
    sys.stdout = sys.stderr = output = io.StringIO()
    try:
        if arguments[0] in ("script", "notebook"):
            code = script(*arguments[1:], carries_on=arguments[0] == "notebook")
        else:
            code = main([str(argument) for argument in arguments])
        _ignore_signals()
    except KeyboardInterrupt:
        code = 130
    except Exception:
        code = 1
        traceback.print_exc()
    pipe.send(output.getvalue())
    os._exit(code)


@functools.cache
def _processes():
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__, f"{__package__}.warm_start"])
    return context


class Job:
    def __init__(self, *arguments):
        context = _processes()
        self.reported, self.disk_limit = context.RawValue("q", 0), context.RawValue("q", 0)
        self._pipe, theirs = context.Pipe(duplex=False)
        self.process = context.Process(target=_child, args=(arguments, theirs, self.reported, self.disk_limit))
        self.process.start()
        theirs.close()

    def send(self, name):
        with contextlib.suppress(ProcessLookupError):
            os.kill(self.process.pid, getattr(signal, name))

    def wait(self):
        """The exit code and all that was printed."""
        output = ""
        with contextlib.suppress(EOFError):
            output = self._pipe.recv() if self._pipe.poll(120) else "hung"
        self.process.join(5)
        self.process.kill()
        return self.process.exitcode, output
