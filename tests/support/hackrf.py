"""The SoapySDR drivers through the real HackRF module.

`libhackrf.c` takes the library's place, in a process of its own, so that no USB device is looked for.
"""

import contextlib
import ctypes
import multiprocessing
import subprocess
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from drivers.instruments.registry import open_instrument
from drivers.instruments.settings import InstrumentSettings
from tests.support import needs
from tests.support.soapy import soapy_library


def with_hackrf(folder, function, *arguments):
    soapy_library("hackrf")
    library, source = folder / "libhackrf.so.0", Path(__file__).with_name("libhackrf.c")
    flags = ["-O2", "-shared", "-fPIC", "-pthread", f"-Wl,-soname,{library.name}"]
    subprocess.run([needs.program("gcc"), *flags, source, "-o", library], check=True)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(function, library, *arguments).result()


def _open(library, variable, **keys):
    shared = ctypes.c_int.in_dll(ctypes.CDLL(str(library), ctypes.RTLD_GLOBAL), variable)
    soapy_library("hackrf")
    settings = InstrumentSettings(driver="soapy", resource="driver=hackrf", **keys)
    return shared, contextlib.closing(open_instrument("hackrf", settings))


def received_dbfs(library, amplitudes):
    heard, opened = _open(library, "rx_amplitude")
    levels = []
    with opened as meter:
        meter.configure_meter(2.45e9)
        for amplitude in amplitudes:
            heard.value = amplitude
            levels.append(meter.read().level_db)
    return levels


def sent_amplitudes(library, levels_dbfs):
    """What is on the air as soon as the source has been switched on, and then off."""
    sent, opened = _open(library, "tx_amplitude", kind="sdr-source", offset_db=-10)
    amplitudes = []
    with opened as source:
        for level_dbfs in levels_dbfs:
            source.configure_source(2.45e9, level_dbfs - 10)
            for on in (True, False):
                source.set_output(on)
                amplitudes.append(sent.value)
    return amplitudes
