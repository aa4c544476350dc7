"""Other people's clients, which were written for the real instruments, must read the planted truth from the twins.

tsapython and pynanovna are under the GPL. They are never imported here: each runs in a process of its own, from the
folder that IRSCTL_GPL_CLIENTS names, and is given only its pseudo-terminal.
"""

import ast
import os
import struct
import subprocess
import sys
import time

import numpy as np
import pytest

from drivers.twins.pocket.vnas import RAW_DELAY_S
from tests.support.instrument_bench import CARRIER_HZ, LEVEL_DBM, STRONG, WEAK, true_dbm, true_s21
from tests.support.needs import missing
from tests.support.pocket_bench import serial_port

TSAPYTHON = """
from tsapython import tinySA
client = tinySA()
assert client.connect(port)
"""
PYNANOVNA = """
from pynanovna.hardware import Hardware, NanoVNA_V2, Serial
NanoVNA_V2.sleep = lambda seconds: time.sleep(min(seconds, 0.2))  # it waits 2 s for each version
line = Serial.Interface("serial", "")
line.port = port
line.open()
Hardware.RETRIES = 200  # its own patience is too short for a busy machine
client = Hardware.get_VNA(line)
"""


def run_client(twin, script):
    """The value that the script prints."""
    folder = os.environ.get("IRSCTL_GPL_CLIENTS") or missing("tsapython with pynanovna, in IRSCTL_GPL_CLIENTS,")
    with serial_port(twin) as port:
        command = [sys.executable, "-c", f"import time\nport = {port!r}\n{script}"]
        done = subprocess.run(command, env=os.environ | {"PYTHONPATH": folder}, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return ast.literal_eval(done.stdout)


@pytest.mark.parametrize(("driver", "family"), [("tinysa", "basic"), ("tinysa-ultra", "ultra")])
def test_tsapython_finds_the_tone(bench, driver, family):
    bench.start("meter", "analyser", driver=driver)
    bench.scene.emit("source", LEVEL_DBM, 203e6)
    script = """
client.rbw(100), client.ext_gain(0), client.zero(128)
print((client.identify()["family"], bytes(client.scan_raw(200_000_000, 210_000_000, 10))))
"""
    found, scan = run_client(bench.servers["meter"], TSAPYTHON + script)
    level_dbm = np.array(struct.unpack("<" + "xH" * 10, scan[1:31]), np.uint16).astype(np.int16) / 32 - 128
    assert (found, level_dbm.argmax()) == (family, 3)
    assert level_dbm[3] == pytest.approx(true_dbm(STRONG), abs=0.25)


@pytest.mark.parametrize("driver", ["tinysa", "tinysa-ultra"])
def test_tsapython_sets_a_tone(bench, driver):
    bench.start("source", "generator", driver=driver)
    script = """
assert client.setup_generator(200_000_000, -30)
client.set_output_allowed(True), client.output("on")
print(repr(client.get_last_status()))
"""
    assert run_client(bench.servers["source"], TSAPYTHON + script) == "ok"
    field = bench.scene.field("meter", np.array([time.perf_counter()]), 200e6, 1e3)
    assert abs(field[0]) == pytest.approx(10 ** (-30 / 20) * abs(true_s21(STRONG)))


@pytest.mark.parametrize(("driver", "name"), [("nanovna", "NanoVNA-H"), ("litevna", "NanoVNA-V2")])
def test_pynanovna_tells_the_model_and_reads_s21(vna_bench, driver, name):
    vna_bench.start("vna", "vna", driver=driver, offset_db=0)
    script = """
client.datapoints = 11
client.set_sweep(900_000_000, 1_000_000_000)
client.read_firmware(), time.sleep(0.01)  # for the last record of the old sweep to end
client.read_values("data 0")
s21 = [complex(*map(float, each.split())) for each in client.read_values("data 1")]
print((client.name, client.read_frequencies(), s21))
"""
    found, axis_hz, s21 = run_client(vna_bench.servers["vna"], PYNANOVNA + script)
    assert (found, axis_hz) == (name, list(range(900_000_000, 1_000_000_001, 10_000_000)))
    truth = true_s21(STRONG) * np.exp(-2j * np.pi * np.array(axis_hz) * RAW_DELAY_S)
    if driver == "nanovna":  # this client takes the corrections that the twin has stored
        truth = (truth - 0.002j) * 1.7 * np.exp(2j * np.pi * np.array(axis_hz) * 0.3e-9) * 10 ** (6 / 20)
    assert s21 == pytest.approx(truth, rel=0.03)


def test_scikit_rf_reads_s21_but_keeps_the_record_that_was_under_way(vna_bench):
    """Which is why irsctl does not use this driver."""
    import skrf
    from skrf.vi.vna.nanovna import NanoVNAv2

    vna_bench.start("vna", "vna", driver="litevna", offset_db=0)
    twin = vna_bench.servers["vna"]
    with serial_port(twin) as port:
        client = NanoVNAv2(f"ASRL{port}::INSTR")
        client._resource.timeout = 20_000
        client.frequency = skrf.Frequency(CARRIER_HZ, CARRIER_HZ + 2e6, 3, unit="Hz")
        assert client.id == "2"
        time.sleep(10 * twin.record_s)  # for the last record of the old sweep to end
        fresh = client.get_s11_s21()[1].s.ravel()

        hear = twin.incoming

        def switch_then_hear(data):
            """The pattern changes just before the queue is emptied, and well into a record."""
            twin.incoming = hear
            twin._run_until(time.perf_counter())
            twin.record_s = 0.5
            vna_bench.show(WEAK)
            return hear(data)

        twin.incoming = switch_then_hear
        after_a_change = client.get_s11_s21()[1].s.ravel()
        client._resource.close()
    delay = np.exp(-2j * np.pi * client.frequency.f * RAW_DELAY_S)
    assert fresh == pytest.approx(true_s21(STRONG) * delay, rel=0.03)
    assert np.isclose(after_a_change, true_s21(WEAK) * delay, rtol=0.03, atol=0).sum() == 2
