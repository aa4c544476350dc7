"""The twin against vectors that were worked out from the published firmware's receiver."""

import socket

import numpy as np
import pytest

from drivers.boards.settings import BoardSettings
from drivers.interfaces import SurfaceLayout
from drivers.twins.opensourceris import PanelFirmware
from tests.support.board_bench import BoardBench

P = "0123456789abcdef" * 4
HELD, CLEARED = f"#0X{P.upper()}\n", f"#0X{'0' * 64}\n"
BANNER = "\nOpen Source RIS\nFirmware version: 1.1\nSerial no.:   0\nRow count: 16\nColumn count: 16\n\n#READY!\n"


def converse(writes, version="1.1", pause_s=10):
    """What the panel says, and the patterns that it latches."""
    said, latched = [], []
    panel = PanelFirmware(lambda _, pattern: latched.append(pattern), lambda _, text: said.append(text), version)
    for number, text in enumerate(writes):
        panel.receive(text.encode("latin-1"), number * pause_s)
    return b"".join(said).decode(), latched


@pytest.mark.parametrize("version", ["1.0", "1.1"])
@pytest.mark.parametrize(
    ("writes", "output"),
    [
        ([f"!0x{P}\n"], "#OK\n"),
        ([f"!0X{P.upper()}\n", "?Pattern\n"], "#OK\n" + HELD),
        ([f"!0x{P}\r\n"], ""),
        ([f"!0x{P[:63]}\n"], ""),
        ([f"!0x{P}0\n"], ""),
        ([f"!0x{P[:63]}G\n"], ""),
        ([f"!0x {P}\n"], ""),
        ([f"!{P}\n"], ""),
        (["xyz\xff\n?pattern\n"], CLEARED),
        (["!0x12", f"!0x{P}\n"], ""),
        (["!0x12", f"!0x{P}\n", f"!0x{P}\n"], "#OK\n"),
        (["!0x12", "\r\n", f"!0x{P}\n"], "#OK\n"),
        ([f"!0x{P}", "\n"], "#OK\n"),
        (["?Vext"], ""),
        (["?Vext", "\n"], "#12.00 V\n"),
        (["!BT-Key=12345\n", "!BT-Key=12345A\n"], ""),
        (["!BT-Key=123456\n"], "#OK\n"),
        (["?Pattern1\n", "?Nothing\n", "\n"], ""),
        ([f"!0x{P}\n!0x{'f' * 64}\n", "?Pattern\n"], "#OK\n" + HELD),
        (["!" + "A" * 128 + "??Pattern\n"], CLEARED),
        (["!" + "A" * 129 + "?Pattern\n"], CLEARED),
        (["!" + "A" * 128 + "?Pattern\n"], ""),
    ],
)
def test_the_receiver(writes, output, version):
    said, latched = converse(writes, version)
    assert said == output
    assert latched == ([int(P, 16)] if "#OK" in output and "BT" not in writes[0] else [])


@pytest.mark.parametrize(
    ("first", "answer"), [(f"!0x{P}\n\n", "#OK\n"), ("?Pattern\n\n", CLEARED), ("?Pattern\n" * 3, CLEARED)]
)
def test_bytes_that_come_during_a_reply_cost_the_next_command(first, answer):
    assert converse([first, "?Vext\n"])[0] == answer
    assert converse([first, f"!0x{'f' * 64}\n"])[0] == answer
    assert converse([first, "?Vext\n", "?Vext\n"])[0] == answer + "#12.00 V\n"
    assert converse([first, "\r\n?Vext\n"])[0] == answer + "#12.00 V\n"


def test_only_firmware_1_1_resets_and_gives_its_number():
    writes = [f"!0x{P}\n", "?SerialNo\n", "!Reset\n", "?Pattern\n"]
    assert converse(writes, "1.1") == ("#OK\n#SerNo:   0\n" + BANNER + CLEARED, [int(P, 16), 0])
    assert converse(writes, "1.0") == ("#OK\n" + HELD, [int(P, 16)])
    assert len(BANNER) == 95


def test_commands_during_boot_are_lost():
    assert converse(["!Reset\n", f"!0x{P}\n", "?Pattern\n"], pause_s=0.3) == (BANNER + CLEARED, [0])


@pytest.mark.parametrize(
    ("digits", "lit"),
    [
        ("8" + "0" * 63, np.s_[0, 0]),
        ("0" * 63 + "1", np.s_[15, 15]),
        ("FF00" * 16, np.s_[:, :8]),
        ("F" * 32 + "0" * 32, np.s_[:8]),
    ],
)
def test_element_order_and_a_half_line_that_outlasts_its_connection(digits, lit):
    expected = np.zeros((16, 16), np.uint8)
    expected[lit] = 1
    with BoardBench(BoardSettings(driver="opensourceris"), SurfaceLayout(16, 16, 1)) as bench:
        (twin,) = bench.twins
        with socket.create_connection(("127.0.0.1", twin.port), timeout=20) as first:
            first.sendall(b"!0x")
            first.shutdown(socket.SHUT_WR)
            assert first.recv(1) == b""
        with socket.create_connection(("127.0.0.1", twin.port), timeout=20) as second:
            second.sendall(digits.encode() + b"\n")
            assert second.recv(4) == b"#OK\n"
        assert bench.scene.shows(expected.ravel())
