"""The bridge firmware in simavr, as Markdown tables: `python -m benchmarks.firmware`.

Times are the emulated chip's, so they do not depend on this machine. Needs gcc, gcc-avr, avr-libc and libsimavr-dev.
"""

import subprocess
import tempfile

from firmware_bridge import FrameFormat
from tests.support.bridge_rig import (
    EMULATED,
    Rig,
    command_over_noisy_line,
    fuzz_core,
    gating_errors,
    loop_with_replacements,
    play_under_traffic,
)
from tests.support.emulator import firmware_elf

SURFACES = {
    "64 outputs, 4 MHz": FrameFormat(8, 8, 4000),
    "256 outputs, 8 MHz": FrameFormat(32, 32, 8000),
    "1,024 outputs, 8 MHz": FrameFormat(128, 128, 8000),
    "32 DAC channels, 4 MHz": FrameFormat(128, 8, 4000, latch_active_low=True),
}
SLOTS = COMMANDS = 10_000
REPLACEMENTS = 300
FUZZ_ROUNDS = 2_000_000


def table(headings, rows):
    print(f"\n| {' | '.join(headings)} |\n{'|---' * len(headings)}|")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def playback(chip, surface):
    with Rig(chip) as rig:
        client = rig.client(SURFACES[surface])
        errors_s, right_bytes = play_under_traffic(rig, SURFACES[surface], SLOTS)
        limits = f"{client.max_steps:,}", f"{client.min_slot_us:,}"
        errors_us = f"{abs(errors_s).max() * 1e6:.2f}", f"{abs(errors_s[-1]) * 1e6:.2f}"
        return chip, surface, *limits, *errors_us, "right" if right_bytes else "WRONG", rig.spare_stack_bytes


def blocks(chip):
    with Rig(chip) as rig:
        steps = loop_with_replacements(rig, SURFACES["64 outputs, 4 MHz"], REPLACEMENTS)
        latch_s, rf_s, mark_s = gating_errors(rig, steps)
        ranges_s = rf_s, mark_s, rig.device.block_pulses_s
        ranges_us = [f"{min(each) * 1e6:.1f} to {max(each) * 1e6:.1f}" for each in ranges_s]
        return chip, f"{len(steps):,}", f"{abs(latch_s).max() * 1e6:.2f}", *ranges_us, rig.spare_stack_bytes


def noisy_line(chip):
    with Rig(chip) as rig:
        return chip, *(f"{count:,}" for count in command_over_noisy_line(rig, COMMANDS, error_rate=0.01))


def size(chip):
    report = subprocess.run(["avr-size", firmware_elf(chip)], capture_output=True, text=True, check=True).stdout
    text, data, bss = map(int, report.splitlines()[1].split()[:3])
    return chip, f"{text + data:,}", f"{data + bss:,}"


def main():
    limits = ["Chip", "Surface", "Slots in a table", "Shortest slot (µs)"]
    table(
        [*limits, "Worst edge error (µs)", "Last edge error (µs)", "SPI bytes", "Spare stack (bytes)"],
        (playback(chip, surface) for chip in EMULATED for surface in SURFACES),
    )
    delays = ["RF-enable is late by (µs)", "Block line is late by (µs)", "Block pulse (µs)"]
    table(["Chip", "Slots", "Worst latch edge error (µs)", *delays, "Spare stack (bytes)"], map(blocks, EMULATED))
    table(["Chip", "Commands that succeeded", "That raised", "Wrong latches"], map(noisy_line, EMULATED))
    table(["Chip", "Flash (bytes)", "Variables (bytes)"], map(size, EMULATED))
    with tempfile.TemporaryDirectory() as folder:
        reached = fuzz_core(folder, seed=0, rounds=FUZZ_ROUNDS)
    table([f"{FUZZ_ROUNDS:,} fuzzing rounds with no finding reached", "Times"], reached.items())


if __name__ == "__main__":
    main()
