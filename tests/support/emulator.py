"""The real firmware, built by the real toolchain, running in simavr.

To use it as the board of a bench whose instruments are twins on `scene`:

    with emulated_board(lab.board, layout, scene) as board:      # the chip is lab.board.chip
        open_board(board.settings, layout)                       # or put port = board.port into a lab file

The firmware then runs behind a pseudo-terminal, paced to the wall clock. Its SPI bytes go through the twins' shift
registers or DACs into the scene, with its latches and triggers. `board.emulator.rf_enabled` is its RF-enable pin, and
`board.reset()` resets it. As on an Arduino, so does opening the port. Its identity carries no simulation mark, since
it is the image that users flash.

`Emulator` alone is not paced: like `DeviceModel`, it runs up to whatever time the caller gives.

Needs the Debian packages gcc, gcc-avr, avr-libc and libsimavr-dev.
"""

import contextlib
import ctypes
import functools
import os
import select
import struct
import subprocess
import tempfile
import threading
import time
from pathlib import Path

import numpy as np

from drivers.twins.circuits import WiredSurface
from firmware_bridge import toolchain
from tests.support import needs

CLOCK_HZ = 16e6
LATCH, TRIGGER, SELECT, ABSORB, RF_ENABLE, BLOCK, SPI_BYTE, SERIAL_BYTE = range(8)
RELEASED_SOURCES = needs.DATA / "firmware_version_1"
CHIP_BOARDS = {"atmega328p": "uno", "atmega2560": "mega"}
_PORT_A, _PORT_B, _PORT_D = 0x22, 0x25, 0x2B
_PINS = {  # latch, trigger, select, absorb, RF-enable and block, as docs/boards.md gives them
    "atmega328p": [(_PORT_B, 1), (_PORT_B, 2), (_PORT_D, 7), (_PORT_D, 6), (_PORT_D, 5), (_PORT_D, 4)],
    "atmega2560": [(_PORT_B, 5), (_PORT_B, 6), (_PORT_A, 0), (_PORT_A, 1), (_PORT_A, 2), (_PORT_A, 3)],
}
_FLOATING = 2
_EVENT = np.dtype([("cycle", "u8"), ("kind", "u4"), ("value", "u4")])
_COUNTERS = "cycle event_count queued_bytes receiver_overruns compare_mismatches lowest_stack spi_setting"


class _State(ctypes.Structure):
    _fields_ = [*((name, ctypes.c_uint64) for name in _COUNTERS.split()), ("events", ctypes.c_char)]


@functools.cache
def _scratch():
    return tempfile.TemporaryDirectory(prefix="irsctl-emulator-")


@functools.cache
def firmware_elf(chip):
    needs.program("avr-gcc")
    elf = Path(_scratch().name, f"irsctl_bridge_{CHIP_BOARDS[chip]}.elf")
    elf.write_bytes(toolchain.build(CHIP_BOARDS[chip])[elf.name])
    return elf


@functools.cache
def released_elf(chip):
    """The firmware of the first release, which speaks protocol 1, from a frozen copy of its sources."""
    elf = Path(_scratch().name, f"released_{chip}.elf")
    flags = [f"-mmcu={chip}", "-std=gnu11", "-Os", "-flto", "-DF_CPU=16000000UL", "-Wl,--gc-sections"]
    subprocess.run([needs.program("avr-gcc"), *flags, *sorted(RELEASED_SOURCES.glob("*.c")), "-o", elf], check=True)
    return elf


@functools.cache
def _library():
    headers = [Path(prefix, "include/simavr") for prefix in ("/usr", "/usr/local", "/opt/homebrew")]
    include = next((folder for folder in headers if folder.is_dir()), None) or needs.missing("libsimavr-dev")
    built = Path(_scratch().name, "emulator.so")
    source = Path(__file__).with_suffix(".c")
    flags = ["-O2", "-Wall", "-shared", "-fPIC", "-isystem", include, "-L", include.parents[1] / "lib"]
    subprocess.run([needs.program("gcc"), *flags, source, "-lsimavr", "-o", built], check=True)
    library = ctypes.CDLL(str(built))
    library.emulator_open.restype = ctypes.POINTER(_State)
    return library


class Emulator:
    """Reports to `pins` as `DeviceModel` does. Time 0 is power-up, unless `epoch_s` says otherwise."""

    def __init__(self, chip, pins, elf=None, epoch_s=0.0):
        ports, masks = zip(*((port, 1 << bit) for port, bit in _PINS[chip]), strict=True)
        self._elf = elf or firmware_elf(chip)
        self._handle = _library().emulator_open(os.fsencode(self._elf), chip.encode(), bytes(ports), bytes(masks))
        self.state = self._handle.contents
        self.levels = [_FLOATING] * len(ports)
        self.latch_idle_level = None
        self.block_pulses_s = []
        self._pins = pins
        self._epoch_s = epoch_s
        self._burst = bytearray()
        self._sent = bytearray()

    @property
    def rf_enabled(self):
        return self.levels[RF_ENABLE] == 1

    @property
    def baud(self):
        return 10 * CLOCK_HZ / _library().emulator_cycles_per_byte(self._handle)

    @property
    def variables_end(self):
        sections = subprocess.run(["avr-size", "-A", self._elf], capture_output=True, text=True, check=True).stdout
        _, size, address = next(line.split() for line in sections.splitlines() if line.startswith(".bss"))
        return int(address) % 2**16 + int(size)

    def receive(self, data, now_s):
        """`data` starts to arrive at `now_s`. Returns what the firmware has sent until then."""
        self.advance(now_s)
        _library().emulator_feed(self._handle, bytes(data), len(data))
        sent, self._sent = bytes(self._sent), bytearray()
        return sent

    def advance(self, now_s):
        target = round((now_s - self._epoch_s) * CLOCK_HZ)
        while self.state.cycle < target:
            assert _library().emulator_run(self._handle, ctypes.c_uint64(target)), "the firmware has crashed"
            address = ctypes.addressof(self.state) + _State.events.offset
            log = np.frombuffer(ctypes.string_at(address, self.state.event_count * _EVENT.itemsize), _EVENT)
            for cycle, kind, value in log.tolist():
                self._report(self._epoch_s + cycle / CLOCK_HZ, kind, value)

    def install_bootloader(self, hex_file):
        binary = Path(_scratch().name, "bootloader.bin")
        subprocess.run(["avr-objcopy", "-I", "ihex", "-O", "binary", hex_file, binary], check=True)
        image = binary.read_bytes()
        section_bytes = 2 ** (len(image) - 1).bit_length()
        _library().emulator_install_bootloader(self._handle, image, len(image), section_bytes)

    def reset(self, now_s):
        self.advance(now_s)
        _library().emulator_reset(self._handle)
        self._burst.clear()
        self._sent.clear()
        return b""

    def upset(self, how):
        """Leave the firmware stuck "in a loop", "in a loop with no interrupts" or "with no clock"."""
        if how == "with no clock":
            _library().emulator_stop_ticks(self._handle)
        else:
            _library().emulator_hang(self._handle, how == "in a loop")

    def close(self):
        self.state = _State.from_buffer_copy(self.state)
        _library().emulator_close(self._handle)

    def _report(self, time_s, kind, value):
        if kind == SERIAL_BYTE:
            self._sent.append(value)
        elif kind == SPI_BYTE:
            assert self.levels[SELECT] == 0, "an SPI byte left while select was high"
            self._burst.append(value)
        else:
            before, self.levels[kind] = self.levels[kind], value
            if kind == LATCH and before == _FLOATING:
                self.latch_idle_level = value
            elif kind == LATCH and value == 1 - self.latch_idle_level:
                assert self.levels[SELECT] == 1, "the latch fired during a burst"
                self._pins.latch(time_s)
            elif kind == TRIGGER and value == 1:
                self._pins.trigger(time_s)
            elif kind == SELECT and value == 1 and self._burst:
                self._pins.shift(bytes(self._burst))
                self._burst.clear()
            elif kind == ABSORB and 1 in (before, value):
                self._pins.absorb(time_s, value == 1)
            elif kind == RF_ENABLE and 1 in (before, value):
                self._pins.rf_enable(time_s, value == 1)
            elif kind == BLOCK and value == 1:
                self._pins.block(time_s)
                self._block_rose_s = time_s
            elif kind == BLOCK and before == 1:
                self.block_pulses_s.append(time_s - self._block_rose_s)


class EmulatedBoard:
    """An emulator on a pseudo-terminal. It never runs ahead of the wall clock, nor hears a byte before it was sent."""

    def __init__(self, settings, layout, scene, elf=None):
        import fcntl  # none of the three is on Windows
        import termios
        import tty

        elf = elf or firmware_elf(settings.chip)
        _library()
        self.emulator = Emulator(settings.chip, WiredSurface(settings.wiring, layout, scene), elf, time.perf_counter())
        self._master, self._slave = os.openpty()
        tty.setraw(self._slave)
        # A pseudo-terminal has no DTR. But pyserial flushes a port as it opens it, and packet mode tells the master.
        fcntl.ioctl(self._master, termios.TIOCPKT, struct.pack("i", 1))
        self._opened = termios.TIOCPKT_FLUSHREAD
        os.set_blocking(self._master, False)
        self.port = os.ttyname(self._slave)
        self.settings = settings.model_copy(update={"port": self.port, "usb_serial": None})
        self._lock = threading.Lock()
        self._running = True
        self._pump = threading.Thread(target=self._carry_bytes, daemon=True)
        self._pump.start()
        scene.follow(self._catch_up)

    def reset(self):
        with self._lock:
            self.emulator.reset(time.perf_counter())

    def close(self):
        """Unplug the board."""
        with self._lock:
            was_running, self._running = self._running, False
        if was_running:
            self._pump.join()
            os.close(self._master)
            os.close(self._slave)
            self.emulator.close()

    def _catch_up(self, time_s):
        with self._lock:
            if self._running:
                self.emulator.advance(time_s)

    def _carry_bytes(self):
        while self._running:
            packet = os.read(self._master, 4096) if select.select([self._master], [], [], 0.001)[0] else b"\0"
            if packet[0] & self._opened:
                self.reset()
            with self._lock:
                reply = self.emulator.receive(packet[1:], time.perf_counter())
            with contextlib.suppress(BlockingIOError):
                os.write(self._master, reply)


def emulated_board(settings, layout, scene, elf=None):
    needs.pseudo_terminal()
    return contextlib.closing(EmulatedBoard(settings, layout, scene, elf))
