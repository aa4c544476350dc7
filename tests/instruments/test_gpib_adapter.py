"""Instruments behind a Prologix-style adapter, which is a mock of its manual's commands."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from drivers.errors import DeviceError, SettingsError
from drivers.instruments.registry import check_instrument, make_instrument_safe
from drivers.instruments.settings import InstrumentSettings
from drivers.instruments.visa.gpib_adapter import adapter_stream
from tests.support.panel import Panel


class Adapter:
    """It was last used with address 5. An instrument keeps its reply until the adapter is told to read."""

    def __init__(self, bench):
        self.bus = {
            22: Panel("HEWLETT-PACKARD,34401A,0,11-5-2", {"READ": "+1.5E+00", "SENS:FUNC": '"VOLT"'}),
            19: Panel("Rohde&Schwarz,SMB100A,1,3.1", {"OUTP:STAT": "1", "SOUR:POW:LIM": "30"}),
        }
        self.address, self.replies, self.slow_reads = 5, {}, 0
        bench.serve("adapter", self.answer)
        self.resource = f"PRLGX-TCPIP::127.0.0.1::{bench.servers['adapter'].port}::INTFC"
        self._bench = bench

    def answer(self, line):
        if line.startswith("++addr"):
            self.address = int(line.split()[1])
        elif line == "++read eoi" and self.slow_reads:
            self.slow_reads -= 1
        elif line == "++read eoi":
            return self.replies.pop(self.address, b"") + b"\n"
        elif not line.startswith("++") and self.address in self.bus:
            message = line.replace("\x1b+", "\0").replace("+", "").replace("\0", "+")  # a bare + is dropped
            self.replies[self.address] = self.bus[self.address].answer(message) or b""
        return None

    def connect(self, **keys):
        return self._bench.connect("adapter", resource=self.resource, **keys)


@pytest.mark.parametrize("keys", [{"gpib_address": 22}, {"setup": ("++addr 22",)}])
def test_a_multimeter_is_reached_at_its_address(bench, keys):
    meter = Adapter(bench).connect(load_ohm=1e3, **keys)
    meter.configure_dc()
    assert meter.read_dc().power_w == pytest.approx(2250e-6)


def test_a_reply_that_takes_longer_than_the_adapter_listens_is_waited_for(bench):
    adapter = Adapter(bench)
    meter = adapter.connect(load_ohm=1e3, gpib_address=22, setup=("TRIG:DEL +1",))
    meter.configure_dc()
    adapter.slow_reads = 1
    assert meter.read_dc().voltage_v == 1.5
    assert adapter.bus[22].settings["TRIG:DEL"] == "+1"


def test_two_threads_share_one_adapter(bench):
    adapter = Adapter(bench)
    meter, source = adapter.connect(load_ohm=1e3, settle_s=0, gpib_address=22), adapter.connect(gpib_address=19)
    meter.configure_dc()
    with ThreadPoolExecutor() as pool:
        levels = pool.submit(lambda: [source.configure_source(1e9, level) for level in range(-30, -20)])
        assert [meter.read_dc().voltage_v for _ in range(30)] == [1.5] * 30
    assert levels.result() == list(range(-30, -20))
    source.close()
    assert meter.read_dc().voltage_v == 1.5


def test_the_source_at_the_address_is_the_one_that_is_switched_off(bench):
    adapter = Adapter(bench)
    make_instrument_safe("tx", InstrumentSettings(resource=adapter.resource, gpib_address=19, timeout_s=20))
    assert adapter.bus[19].settings["OUTP:STAT"] == "0" and not adapter.bus[22].heard


@pytest.mark.parametrize("keys", [{}, {"gpib_address": 7}])
def test_silence_names_the_key(bench, keys):
    with pytest.raises(DeviceError, match=r"did not answer \*IDN\?.*gpib_address"):
        Adapter(bench).connect(timeout_s=0.1, **keys)


def test_the_key_is_refused_where_the_resource_holds_the_address():
    with pytest.raises(SettingsError, match=r"GPIB::22::INSTR"):
        check_instrument("dmm", InstrumentSettings(resource="GPIB::5::INSTR", gpib_address=22))


def test_the_spellings_of_an_adapter():
    assert adapter_stream("PRLGX-TCPIP0::gateway::INTFC") == "TCPIP::gateway::1234::SOCKET"
    assert adapter_stream("PRLGX-ASRL::/dev/ttyUSB0::INTFC") == "ASRL/dev/ttyUSB0::INSTR"
    assert adapter_stream("ASRL3::INSTR") == "ASRL3::INSTR"
