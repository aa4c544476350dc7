"""A lock goes by the device, and not by the spelling of its address."""

import pytest

import controller
from drivers.addresses import device_key
from drivers.errors import BusyError
from tests.support.needs import posix
from tests.support.plain_bench import PlainBench

DEVICES = [
    [
        "TCPIP::127.0.0.1::INSTR",
        "TCPIP0::localhost::inst0::INSTR",
        "tcpip::127.0.0.1::hislip0::INSTR",
        "TCPIP::127.0.0.1::hislip0,4880::INSTR",
        "TCPIP1::LOCALHOST::5025::SOCKET",
        "TCPIP::127.0.0.1",
    ],
    ["TCPIP::127.0.0.2::INSTR"],
    ["TCPIP::127.0.0.1::inst1::INSTR"],
    ["TCPIP::127.0.0.1::gpib0,5::INSTR", "TCPIP0::localhost::GPIB,5::INSTR"],
    ["TCPIP::127.0.0.1::gpib0,6::INSTR"],
    [
        "socket://localhost:4001",
        "SOCKET://127.0.0.1:4001/?logging=debug",
        "rfc2217://127.0.0.1:4001",
        "TCPIP::127.0.0.1::4001::SOCKET",
        "PRLGX-TCPIP0::localhost::4001::INTFC",
        "127.0.0.1:4001",
        "[::1]:4001",
    ],
    ["127.0.0.1:4002"],
    ["USB0::0x0957::0x2B18::MY1::INSTR", "USB::2391::11032::my1::0::INSTR"],
    ["USB0::0x0957::0x2B18::MY2::INSTR"],
    ["GPIB::5", "GPIB0::5::INSTR", "gpib0::05::INSTR"],
    ["GPIB1::5::INSTR"],
    ["COM3", "com3", r"\\.\COM3", "ASRL3::INSTR", "ASRLCOM3::INSTR", "ASRL3"],
    ["COM4"],
    ["driver=hackrf,serial=0000a1", "serial=A1, driver=hackrf"],
    ["driver=hackrf,serial=a2"],
]


@pytest.fixture
def plain(tmp_path):
    with PlainBench(tmp_path) as plain:
        yield plain


def test_spellings_of_one_device_share_a_key_that_no_other_has():
    keys = [{device_key(address) for address in spellings} for spellings in DEVICES]
    assert [len(each) for each in keys] == [1] * len(DEVICES)
    assert len(set.union(*keys)) == len(DEVICES)
    assert device_key("localhost", default_port=4533) == device_key("127.0.0.1:4533")


def test_a_link_to_a_serial_port_is_that_port(tmp_path):
    posix("symbolic links")
    (link := tmp_path / "by-id").symlink_to(port := tmp_path / "ttyUSB0")
    assert len({device_key(each) for each in (str(port), str(link), f"ASRL{link}::INSTR", f"spy://{link}")}) == 1


@pytest.mark.parametrize("shared", ["generator", "arm", "board"])
def test_two_labs_cannot_use_one_device_at_once(plain, tmp_path, shared):
    (tmp_path / "other").mkdir()
    with PlainBench(tmp_path / "other") as other, controller.open_bench(plain.lab()) as bench:
        bench.go_to("wet/1", position={"azimuth_deg": 10})
        bench.read("rows")
        if shared == "generator":
            resource = f"TCPIP0::localhost::{plain.generator.server.port}::SOCKET"
            other.tables["instruments"]["generator"]["resource"] = resource
        elif shared == "arm":
            other.tables["positioners"]["arm"]["resource"] = f"localhost:{plain.rotator.port}"
        else:
            other.tables["board"]["port"] = f"socket://localhost:{plain.board.port}"
        with pytest.raises(BusyError, match="in use"), controller.open_bench(other.lab()) as intruder:
            intruder.go_to("wet/1", position={"azimuth_deg": 20})
        assert plain.generator.is_on and plain.acts == ["move", "on"]
        assert bench.read("rows").gain_db == pytest.approx([-41]) and not bench.retries
