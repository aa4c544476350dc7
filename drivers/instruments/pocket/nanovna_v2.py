"""The NanoVNA V2 and the LiteVNA, through their binary protocol.

The instrument sweeps for ever into a queue, and acknowledges nothing. So each measurement is one message, which sets
the sweep, empties the queue and asks for records: if they come, it has heard all of it.
"""

import struct

import numpy as np
from numpy.typing import NDArray

from drivers.instruments.pocket.line import PocketLine, portions
from drivers.instruments.pocket.shell import PROMPT
from drivers.instruments.pocket.vna import PocketVna
from drivers.instruments.settings import InstrumentSettings
from drivers.interfaces import SIMULATED_MARK

_INDICATE, _READ_1, _READ_QUEUE, _WRITE_1, _WRITE_2, _WRITE_8 = 0x0D, 0x10, 0x18, 0x20, 0x21, 0x23
_START, _STEP, _POINTS, _VALUES_PER_POINT, _MODE, _QUEUE, _VERSIONS = 0x00, 0x10, 0x20, 0x22, 0x26, 0x30, 0xF0
_NO_OPERATIONS = bytes(9)  # enough to complete any command that was cut short
_RECORD = np.dtype(
    [("forward", "<i4", 2), ("reflected", "<i4", 2), ("through", "<i4", 2), ("index", "<u2"), ("rest", "u1", 6)]
)
_DROPPED = 2
"""Records dropped after emptying the queue: the one that was under way, and the first after retuning."""
_SLOWEST_RECORD_S = 0.04
_BOOTLOADER = 0xFF
_PLUS4_REVISION = 4
SIMULATED_MINOR = 0xEE
"""The protocol has no text, so a twin shows itself by this minor version."""


class NanoVnaV2(PocketVna):
    """A NanoVNA V2 or a LiteVNA. Nothing in the protocol tells them apart, so the lab file's `driver` does."""

    _most_points = 250  # one command reads at most 255 records

    def __init__(self, name: str, settings: InstrumentSettings, line: PocketLine) -> None:
        super().__init__(name, settings, line)
        self._owed = 0
        """Records that were asked for and have not been read whole."""
        variant, protocol, hardware, major, minor = self._synchronise()
        if major == _BOOTLOADER:
            raise line.refusal("is waiting for a firmware update. Switch it off and on.")
        if (variant, protocol) != (2, 1):
            raise line.refusal(f"is of variant {variant} with protocol {protocol}; irsctl knows variant 2, protocol 1.")
        if settings.driver == "litevna":
            self._model, self._top_hz = "LiteVNA", 6.3e9
        elif hardware >= _PLUS4_REVISION:
            self._model, self._top_hz = "NanoVNA V2 Plus4", 4.4e9
        else:
            self._model, self._top_hz = "NanoVNA V2", 3e9
        firmware = SIMULATED_MARK if minor == SIMULATED_MINOR else f"{major}.{minor}"
        self.identity = f"{self._model}, hardware {hardware}, firmware {firmware}"

    def _synchronise(self) -> bytes:
        """Drop all that is left over from before. Returns the five version registers."""
        line = self._line
        versions = b"".join(bytes([_READ_1, _VERSIONS + n]) for n in range(5))
        line.send(_NO_OPERATIONS + bytes([_INDICATE] * 4) + versions, self._owed * _SLOWEST_RECORD_S)
        if line.read_until(b"2222", PROMPT).endswith(PROMPT):
            raise line.refusal('has a text shell. Write driver = "nanovna" for a NanoVNA-H, or "tinysa".')
        while line.peek(1) == b"2":  # the last byte left over happened to be the same
            line.read(1)
        registers = line.read(5)
        self._owed = 0
        return registers

    def _measure_at(self, frequency_hz: int, count: int) -> NDArray[np.complex128]:
        counts = portions(count, self._most_points)
        return np.concatenate([self._records(frequency_hz, 0, 1, each)[1] for each in counts])

    def _measure_span(self, start_hz: int, stop_hz: int, points: int) -> NDArray[np.complex128]:
        """Measure S21 at evenly spaced frequencies.

        The first point is taken apart: on early firmware, S21 is wrong just after the jump back to the start.
        """
        index, values = self._records(start_hz, round((stop_hz - start_hz) / (points - 1)), points, points)
        s21 = values[np.argsort(index)]
        s21[0] = self._measure_at(start_hz, 1)[0]
        return s21

    def _records(
        self, start_hz: int, step_hz: int, points: int, count: int
    ) -> tuple[NDArray[np.uint16], NDArray[np.complex128]]:
        """Start this sweep. Returns the index and S21 of `count` fresh records, which hold each point."""
        if self._owed:
            self._synchronise()
        message = struct.pack("<BBQBBQ", _WRITE_8, _START, start_hz, _WRITE_8, _STEP, step_hz)
        message += struct.pack("<BBHBBH", _WRITE_2, _POINTS, points, _WRITE_2, _VALUES_PER_POINT, 1)
        message += bytes([_WRITE_1, _MODE, 0, _WRITE_1, _QUEUE, 0, _READ_QUEUE, _QUEUE, _DROPPED + count])
        self._owed = _DROPPED + count
        self._line.send(message, self._owed * _SLOWEST_RECORD_S)
        data = self._line.read(self._owed * _RECORD.itemsize)
        if not _checksums_hold(data):
            raise self._line.fault("sent a record with a wrong checksum. Check its USB cable.")
        self._owed = 0
        records = np.frombuffer(data, _RECORD)[_DROPPED:]
        if set(records["index"].tolist()) != set(range(points)):
            raise self._line.fault("did not send each point of its sweep. Check that nothing else controls it.")
        forward, through = (records[wave] @ np.array([1, 1j]) for wave in ("forward", "through"))
        if not forward.all():
            raise self._line.fault("sees nothing from its own source. Check its battery.")
        return records["index"], through / forward

    def _ping(self) -> None:
        self._synchronise()


def _checksums_hold(data: bytes) -> bool:
    """Whether the last byte of each record is the firmware's checksum of the other 31."""
    records = np.frombuffer(data, np.uint8).reshape(-1, _RECORD.itemsize)
    checksum = np.full(len(records), 0x46, np.uint8)
    for column in records.T[:-1]:
        checksum = checksum ^ ((checksum << 1) | 1) ^ column
    return bool((checksum == records[:, -1]).all())
