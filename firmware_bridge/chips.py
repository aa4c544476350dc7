"""What the firmware can do on each microcontroller, for planning and simulating with no device at hand."""

from dataclasses import dataclass

from firmware_bridge.protocol import FrameFormat


@dataclass(frozen=True)
class Chip:
    """A microcontroller's limits as a bridge. This base class is an ideal one, which shifts and checks in no time."""

    name: str
    memory_bytes: int
    guard_s: float = 0.0
    """From a latch edge until the absorb, RF-enable and block lines have followed it."""
    checksum_s_per_byte: float = 0.0

    def min_slot_us(self, frames: FrameFormat) -> int | None:
        """The shortest slot in which the next frame is sure to be shifted; None if the chip cannot shift it."""
        return 1


@dataclass(frozen=True)
class AvrChip(Chip):
    """The figures of firmware/port_avr.c at 16 MHz."""

    guard_s: float = 10e-6
    checksum_s_per_byte: float = 2e-6

    def min_slot_us(self, frames: FrameFormat) -> int | None:
        divider = next((2**n for n in range(1, 8) if 16_000 >> n <= frames.spi_khz), None)
        if divider is None:
            return None
        cycles = 900 + frames.frame_bytes * (8 * divider + 16) + frames.frame_bytes // frames.burst_bytes * 48
        slot_us = max(200, cycles * 3 // 32)  # half as much again, for serial interrupts
        return slot_us if slot_us <= 16_000 else None


CHIPS = {chip.name: chip for chip in (AvrChip("atmega328p", 1472), AvrChip("atmega2560", 7616), Chip("ideal", 65_535))}
