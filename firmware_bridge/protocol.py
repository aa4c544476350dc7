"""Versions 1 and 2 of the wire protocol: their numbers, layouts and framing. See docs/protocol.md."""

import zlib
from dataclasses import dataclass
from enum import IntEnum, IntFlag
from struct import Struct

from cobs import cobs

OLDEST_VERSION = 1
"""What `HELLO` reports. Version 2 only adds to it, so older hosts work with newer devices."""
VERSION = 2
DEFAULT_BAUD = 1_000_000
BITS_PER_BYTE = 10
MAX_PACKET_BYTES = 254
MAX_READ_BYTES = 32
MAX_SLOT_US = 60_000_000
ABSORB_BIT = 1 << 31
QUIET_BIT = 1 << 30
NOWHERE = 0xFFFF
REPLY_BIT = 0x80
BOOT_NOTICE = bytes([0, REPLY_BIT, 0])

HELLO_REPLY = Struct("<4sBBH")  # nonce, version, longest request payload, memory; then the name
CONFIGURE = Struct("<HHHBHI")  # frame bytes, burst bytes, SPI kHz, options, silence ms, CRC of the safe frame
READ = Struct("<HB")  # address, count
SHOW = Struct("<HBI")  # address, absorb, CRC of the frame; then the frame or nothing
COMMIT = Struct("<HHI")  # address, steps, CRC of the table
STATUS_REPLY = Struct("<BBHI")  # lines, trip, address of the latched frame, steps begun
VERSION_REPLY = Struct("<BB")  # newest version, longest request payload during playback
PROGRESS_REPLY = Struct("<BB?II")  # state, trip, a table waits, blocks begun, blocks before the playing table's first
U16 = Struct("<H")
U32 = Struct("<I")
LATCH_ACTIVE_LOW = 0x04  # in CONFIGURE's options, above the two bits of the SPI mode


class Command(IntEnum):
    """The number of each request."""

    HELLO = 1
    CONFIGURE = 2
    WRITE = 3
    READ = 4
    SHOW = 5
    COMMIT = 6
    PLAY = 7
    STOP = 8
    SAFE = 9
    RF = 10
    STATUS = 11
    SETUP = 12
    # Since version 2:
    VERSION = 13
    QUEUE = 14
    LOOP = 15
    FINISH = 16
    PROGRESS = 17


class Result(IntEnum):
    """The result code that begins each reply."""

    OK = 0
    UNKNOWN_COMMAND = 1
    BAD_ARGUMENT = 2
    NO_SESSION = 3
    NOT_CONFIGURED = 4
    BUSY = 5
    BAD_CHECKSUM = 6
    BAD_DURATION = 7
    NO_TABLE = 8
    TRIPPED = 9


class Lines(IntFlag):
    """The flags in a status: whether a table plays, and which output lines are up."""

    PLAYING = 1
    RF = 2
    ABSORB = 4


class LoopState(IntEnum):
    """Whether a repeating table plays, has ended, or was cut short."""

    ENDED = 0
    PLAYING = 1
    CUT_SHORT = 2


class Trip(IntEnum):
    """Why the device made itself safe."""

    NONE = 0
    SILENCE = 1
    OVERRUN = 2


@dataclass(frozen=True)
class FrameFormat:
    """How frames leave the device."""

    frame_bytes: int
    burst_bytes: int
    """The select line rises after this many bytes. It divides `frame_bytes`."""
    spi_khz: int = 2000
    spi_mode: int = 0
    latch_active_low: bool = False


def steps_that_fit(memory_bytes: int, frame_bytes: int) -> int:
    """The longest table beside the safe frame and one frame to show."""
    return max(0, (memory_bytes - 2 * frame_bytes) // (U32.size + frame_bytes))


def encode_packet(body: bytes) -> bytes:
    """Frame a body for the wire: add its CRC-32, encode with COBS, and put a zero byte at each end."""
    return b"\0" + cobs.encode(body + U32.pack(zlib.crc32(body))) + b"\0"


class PacketReader:
    """Finds the bodies of the intact packets in a byte stream."""

    def __init__(self) -> None:
        self._unfinished = b""

    def feed(self, data: bytes) -> list[bytes]:
        """Take bytes from the wire, and return the bodies of the intact packets that they complete."""
        *pieces, unfinished = (self._unfinished + data).split(b"\0")
        self._unfinished = unfinished[: 2 * MAX_PACKET_BYTES]  # long enough to stay too long
        bodies = []
        for piece in pieces:
            try:
                packet = cobs.decode(piece)
            except cobs.DecodeError:
                continue
            body, checksum = packet[: -U32.size], packet[-U32.size :]
            if len(body) >= 2 and len(packet) <= MAX_PACKET_BYTES and checksum == U32.pack(zlib.crc32(body)):
                bodies.append(body)
        return bodies
