"""Building the firmware with avr-gcc, flashing it with avrdude, and exporting it as an Arduino sketch."""

import contextlib
import re
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from firmware_bridge.errors import BridgeError, ToolchainError

SOURCES = Path(__file__).with_name("firmware")
_FLAGS = ["-std=gnu11", "-Os", "-flto", "-Wall", "-Wextra", "-DF_CPU=16000000UL", "-Wl,--gc-sections"]
_TIMEOUTS_S = {"avr-gcc": 120, "avr-objcopy": 120, "avrdude": 30}  # by itself, avrdude tries a mute board for minutes
_INSTALL = {
    "avr-gcc": "apt install gcc-avr avr-libc (Debian, Ubuntu) or brew install osx-cross/avr/avr-gcc (macOS)",
    "avr-objcopy": "apt install binutils-avr (Debian, Ubuntu) or brew install osx-cross/avr/avr-binutils (macOS)",
    "avrdude": "apt install avrdude (Debian, Ubuntu) or brew install avrdude (macOS)",
}


@dataclass(frozen=True)
class ArduinoBoard:
    """What it takes to build for one model of Arduino, and to flash it."""

    chip: str
    programmer: str
    bootloader_baud: int


BOARDS = {
    "uno": ArduinoBoard("atmega328p", "arduino", 115_200),
    "nano": ArduinoBoard("atmega328p", "arduino", 115_200),
    "nano-old": ArduinoBoard("atmega328p", "arduino", 57_600),
    "mega": ArduinoBoard("atmega2560", "wiring", 115_200),
}


def build(board: str) -> dict[str, bytes]:
    """Compile the firmware, and return the .hex file and the .elf file by name."""
    with _scratch_folder() as scratch:
        _compile(board, scratch)
        return {path.name: path.read_bytes() for path in sorted(scratch.iterdir())}


def flash(board: str, port: str) -> None:
    """Build the firmware, write it through the board's bootloader, and verify it. `BridgeError`: the board failed."""
    target = _board(board)
    link = ["-c", target.programmer, "-P", port, "-b", str(target.bootloader_baud)]
    with _scratch_folder() as scratch:
        image = _compile(board, scratch)  # a bare name, since avrdude reads a drive letter's colon as a separator
        failure = _run("avrdude", ["-p", target.chip, *link, "-D", "-U", f"flash:w:{image}:i"], scratch)
    if failure:
        clones = " Many Nano clones have the old bootloader: try nano-old." if board == "nano" else ""
        raise BridgeError(
            f"The board on {port} was not flashed. Check that it is an Arduino {board}, and that no other program has "
            f"the port open.{clones}\n{failure}"
        )


def sketch(name: str) -> dict[str, bytes]:
    """The files of an Arduino sketch, by their paths in a folder called `name`."""
    if not re.fullmatch(r"\w[\w.-]{0,62}", name, re.ASCII):
        raise ToolchainError(f"The Arduino IDE cannot open a sketch named {name!r}. Use letters, digits, _ and - only.")
    sources = {f"src/{path.name}": path for path in sorted(SOURCES.glob("*.[ch]")) if path.name != "main.c"}
    return {place: path.read_bytes() for place, path in {f"{name}.ino": SOURCES / "sketch.ino", **sources}.items()}


def _board(name: str) -> ArduinoBoard:
    if name not in BOARDS:
        raise ToolchainError(f"There is no firmware for {name!r}. The boards are: {', '.join(BOARDS)}.")
    return BOARDS[name]


def _compile(board: str, folder: Path) -> str:
    """Compile the firmware in `folder`, and return the name of the .hex file."""
    elf, image = f"irsctl_bridge_{board}.elf", f"irsctl_bridge_{board}.hex"
    sources = sorted(str(path) for path in SOURCES.glob("*.c"))
    for program, arguments in (
        ("avr-gcc", [f"-mmcu={_board(board).chip}", *_FLAGS, "-s", *sources, "-o", elf]),
        ("avr-objcopy", ["-O", "ihex", "-j", ".text", "-j", ".data", elf, image]),
    ):
        if failure := _run(program, arguments, folder):
            raise ToolchainError(f"The firmware cannot be built. If a part is missing: {_INSTALL[program]}.\n{failure}")
    return image


def _run(program: str, arguments: list[str], folder: Path) -> str | None:
    """Run a tool, and return what went wrong, if anything did."""
    if not (path := shutil.which(program)):
        raise ToolchainError(
            f"{program} is not on the PATH. Install it with {_INSTALL[program]}. "
            "Or, as is easiest on Windows, export the sketch and upload it with the Arduino IDE."
        )
    try:
        done = subprocess.run(
            [path, *arguments],
            cwd=folder,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            encoding="utf-8",
            errors="replace",
            timeout=_TIMEOUTS_S[program],
        )
    except subprocess.TimeoutExpired:
        return f"{program} did not finish in {_TIMEOUTS_S[program]} s."
    last_lines = [line for line in done.stderr.splitlines() if line.strip()][-6:]
    return "\n".join([f"{program} said:", *last_lines]) if done.returncode else None


@contextlib.contextmanager
def _scratch_folder() -> Iterator[Path]:
    try:
        with tempfile.TemporaryDirectory(prefix="irsctl-firmware-") as folder:
            yield Path(folder)
    except OSError as error:
        raise ToolchainError(f"The firmware cannot be built: {error}") from error
