"""The twins through pyvisa-py's other transports: VXI-11, which has messages and a device clear, and a serial line."""

import contextlib
import select
import socket
import struct

import pytest
from pyvisa.constants import StatusCode
from pyvisa_py.tcpip import TCPIPInstrVxi11

from drivers.twins.server import LOOPBACK, TwinServer
from tests.support import needs
from tests.support.instrument_bench import CARRIER_HZ, LEVEL_DBM, STRONG, WEAK, true_dbm

CREATE_LINK, WRITE, READ = 10, 11, 12
IO_TIMEOUT, COUNT_REACHED, END = 15, 1, 4
LAST_FRAGMENT = 1 << 31


class Vxi11Gateway(TwinServer):
    """The core channel of VXI-11 in front of a twin. `interrupted` lists the queries whose reply was never read."""

    def __init__(self, twin_port):
        self.interrupted = []
        self._twin_port, self._open_query, self._reply = twin_port, None, b""
        super().__init__(self._converse)

    def _converse(self, wire):
        unread = b""
        with socket.create_connection((LOOPBACK, self._twin_port)) as twin:
            twin.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while True:
                while len(unread) < 4 + (size := int.from_bytes(unread[:4]) % LAST_FRAGMENT if unread[3:] else 0):
                    unread += wire.receive()
                call, unread = unread[4 : 4 + size], unread[4 + size :]
                reply = call[:4] + struct.pack(">5I", 1, 0, 0, 0, 0)
                reply += self._result(twin, int.from_bytes(call[20:24]), call[40:])
                wire.send(struct.pack(">I", LAST_FRAGMENT + len(reply)) + reply)

    def _result(self, twin, procedure, arguments):
        if procedure == CREATE_LINK:
            return struct.pack(">4I", 0, 1, 0, 1024)
        if procedure == WRITE:
            message = arguments[20 : 20 + int.from_bytes(arguments[16:20])]
            assert message.count(b"\n") == 1
            if self._open_query:
                self.interrupted.append(self._open_query)
            self._open_query = message if b"?" in message else None
            twin.sendall(message)
            return struct.pack(">2I", 0, len(message))
        if procedure == READ:
            _, most, timeout_ms = struct.unpack(">3I", arguments[:12])
            self._open_query = None
            while not self._reply.endswith(b"\n"):
                if not select.select([twin], [], [], timeout_ms / 1e3)[0]:
                    return struct.pack(">3I", IO_TIMEOUT, 0, 0)
                self._reply += twin.recv(1 << 16)
            data, self._reply = self._reply[:most], self._reply[most:]
            reason = COUNT_REACHED if self._reply else END
            return struct.pack(">3I", 0, reason, len(data)) + data + bytes(-len(data) % 4)
        return bytes(4)


def read_both_patterns(bench, resource):
    bench.scene.emit("source", LEVEL_DBM, CARRIER_HZ)
    meter = bench.connect("meter", resource=resource, setup=("FREQ:CENT?",))
    meter.configure_meter(CARRIER_HZ)
    for codes in (WEAK, STRONG):
        bench.show(codes)
        assert meter.read().level_db == pytest.approx(true_dbm(codes), abs=0.05)


@pytest.mark.parametrize("family", ["keysight-x", "siglent-ssa", "rigol-dsa815"])
def test_over_vxi_11_every_reply_is_read_before_the_next_message(bench, family):
    bench.start("meter", "analyser", dialect=family)
    gateway = bench.enter_context(contextlib.closing(Vxi11Gateway(bench.servers["meter"].port)))
    read_both_patterns(bench, f"TCPIP::{LOOPBACK},{gateway.port}::INSTR")
    assert not gateway.interrupted


def test_a_trace_is_read_whole_though_each_chunk_is_reported_as_its_end(bench, monkeypatch):
    """As pyvisa-py does over USB."""
    bench.start("meter", "analyser")
    gateway = bench.enter_context(contextlib.closing(Vxi11Gateway(bench.servers["meter"].port)))
    read = TCPIPInstrVxi11.read
    monkeypatch.setattr(TCPIPInstrVxi11, "read", lambda *call: (read(*call)[0], StatusCode.success))
    meter = bench.connect("meter", resource=f"TCPIP::{LOOPBACK},{gateway.port}::INSTR")
    meter.configure_meter(CARRIER_HZ)
    meter.arm(0.125, 0.125 / 4096, triggered=False)
    assert len(meter.fetch().power) == 4096


def test_over_a_serial_line(bench):
    needs.posix("way to give pyvisa-py a URL as a serial port")
    bench.start("meter", "analyser")
    read_both_patterns(bench, f"ASRLsocket://{LOOPBACK}:{bench.servers['meter'].port}::INSTR")
