"""The real SoapySDR library in a virtual environment, and a Red Pitaya on loopback for its module to talk to."""

import contextlib
import importlib
import socket
import struct
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from drivers.twins.server import LOOPBACK, TwinServer
from tests.support import needs

DEBIAN_PACKAGES = Path("/usr/lib/python3/dist-packages")
RATES_HZ = (20e3, 50e3, 100e3, 250e3, 500e3, 1250e3)
ETHERNET_SEGMENT_BYTES = 1460  # less 12 for timestamps, 181 samples
RX_CONTROL, RX_DATA, TX_CONTROL, TX_DATA = range(4)


def soapy_library(module="redpitaya"):
    """Only the binding's two files come from Debian's folder, so that none of its other packages shadows ours."""
    with tempfile.TemporaryDirectory() as folder:
        for file in DEBIAN_PACKAGES.glob("*SoapySDR.*"):
            (Path(folder) / file.name).symlink_to(file)
        sys.path.append(folder)
        try:
            library = importlib.import_module("SoapySDR")
        except ImportError:
            needs.missing("python3-soapysdr, for this version of Python,")
        finally:
            sys.path.remove(folder)
    if not any(module in path.lower() for path in library.listModules()):
        needs.missing(f"soapysdr0.8-module-{module}")
    return library


class RedPitaya(TwinServer):
    """Streams what the scene's meter receives, with 0 dBm as full scale, and keeps what it is given to transmit."""

    def __init__(self, scene):
        self.scene = scene
        self.tuning = {}
        self.transmitted = bytearray()
        self.transmitting = False
        super().__init__(self._converse)
        # As on Ethernet, segments hold whole samples. The module cannot drain a part of one, which stalls TCP.
        self._listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, ETHERNET_SEGMENT_BYTES)
        self.resource = f"driver=redpitaya,addr={LOOPBACK},port={self.port}"

    def _converse(self, wire):
        unread = b""
        while len(unread) < 4:
            unread += wire.receive()
        role, unread = struct.unpack("<I", unread[:4])[0], unread[4:]
        if role == RX_DATA:
            self._stream(wire)
        elif role == TX_DATA:
            self._keep(wire, unread)
        else:
            self._obey(wire, role, unread)

    def _obey(self, wire, role, unread):
        while True:
            while len(unread) >= 4:
                (word,), unread = struct.unpack("<I", unread[:4]), unread[4:]
                is_rate, value = divmod(word, 1 << 28)
                self.tuning[role, "rate" if is_rate else "centre"] = RATES_HZ[value] if is_rate else value
            unread += wire.receive()

    def _stream(self, wire):
        while (RX_CONTROL, "rate") not in self.tuning:
            wire.receive(0.001)
        centre_hz, rate_hz = self.tuning[RX_CONTROL, "centre"], self.tuning[RX_CONTROL, "rate"]
        next_s, count = time.perf_counter(), round(rate_hz * 0.005)
        while True:
            times_s = next_s + np.arange(count) / rate_hz
            next_s += count / rate_hz
            time.sleep(max(0, next_s - time.perf_counter()))
            noise = self.scene.rng("meter").normal(0, 1e-6, 2 * count).view(complex)
            field = self.scene.field("meter", times_s, centre_hz, rate_hz)
            wire.send((field + noise + 0.05).astype("<c8").tobytes())

    def _keep(self, wire, unread):
        self.transmitted += unread
        self.transmitting = True
        with contextlib.suppress(ConnectionError):
            while True:
                self.transmitted += wire.receive()
                time.sleep(0.001)
        self.transmitting = False
