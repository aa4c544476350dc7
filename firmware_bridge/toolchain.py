"""Building the firmware with avr-gcc, flashing it with avrdude, and exporting it as an Arduino sketch."""

import contextlib
import re
import shutil
import subprocess
import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from firmware_bridge.errors import ToolchainError

SOURCES = Path(__file__).with_name("firmware")
_FLAGS = ["-std=gnu11", "-Os", "-flto", "-Wall", "-Wextra", "-DF_CPU=16000000UL", "-Wl,--gc-sections"]
_TIMEOUT_S = 90
_INSTALL = {
    "avr-gcc": "apt install gcc-avr avr-libc (Debian, Ubuntu) or brew install osx-cross/avr/avr-gcc (macOS)",
    "avr-objcopy": "apt install binutils-avr (Debian, Ubuntu) or brew install osx-cross/avr/avr-binutils (macOS)",
    "avrdude": "apt install avrdude (Debian, Ubuntu) or brew install avrdude (macOS)",
}


@dataclass(frozen=True)
class ArduinoBoard:
    chip: str
    programmer: str
    bootloader_baud: int


BOARDS = {
    "uno": ArduinoBoard("atmega328p", "arduino", 115_200),
    "nano": ArduinoBoard("atmega328p", "arduino", 115_200),
    "nano-old": ArduinoBoard("atmega328p", "arduino", 57_600),
    "mega": ArduinoBoard("atmega2560", "wiring", 115_200),
}


def build(board: str, folder: Path) -> Path:
    """Returns the .hex file in `folder`; the .elf file is beside it."""
    chip = _board(board).chip
    name = f"irsctl_bridge_{board}"
    with _scratch_folder() as scratch:
        sources = sorted(str(path) for path in SOURCES.glob("*.c"))
        _run("avr-gcc", [f"-mmcu={chip}", *_FLAGS, "-s", *sources, "-o", f"{name}.elf"], scratch)
        _run("avr-objcopy", ["-O", "ihex", "-j", ".text", "-j", ".data", f"{name}.elf", f"{name}.hex"], scratch)
        _write_new({Path(folder) / built.name: built.read_bytes() for built in scratch.iterdir()})
    return Path(folder) / f"{name}.hex"


def flash(board: str, port: str) -> None:
    """Build the firmware, write it through the board's bootloader, and verify it."""
    target = _board(board)
    _program("avrdude")
    with _scratch_folder() as scratch:
        image = build(board, scratch).name  # a bare name, since avrdude reads a drive letter's colon as a separator
        link = ["-c", target.programmer, "-P", port, "-b", str(target.bootloader_baud)]
        advice = f"Check that {port} is the port of an Arduino {board}, and that no other program has it open."
        if board == "nano":
            advice += " Many Nano clones have the old bootloader: try nano-old."
        _run("avrdude", ["-p", target.chip, *link, "-D", "-U", f"flash:w:{image}:i"], scratch, advice)


def export_sketch(folder: Path) -> Path:
    """Make `folder` a sketch for the Arduino IDE. Returns the .ino file, which the IDE wants named like the folder."""
    folder = Path(folder)
    name = folder.resolve().name
    if not re.fullmatch(r"\w[\w.-]{0,62}", name, re.ASCII):
        raise ToolchainError(f"The Arduino IDE cannot open a sketch named {name!r}. Use letters, digits, _ and - only.")
    sources = [path for path in sorted(SOURCES.glob("*.[ch]")) if path.name != "main.c"]
    files = {folder / "src" / path.name: path.read_bytes() for path in sources}
    sketch = folder / f"{name}.ino"
    _write_new({sketch: (SOURCES / "sketch.ino").read_bytes(), **files})
    return sketch


def _board(name: str) -> ArduinoBoard:
    if name not in BOARDS:
        raise ToolchainError(f"There is no firmware for {name!r}. The boards are: {', '.join(BOARDS)}.")
    return BOARDS[name]


def _program(name: str) -> str:
    if path := shutil.which(name):
        return path
    raise ToolchainError(
        f"{name} is not on the PATH. Install it with {_INSTALL[name]}. "
        "Or, as is easiest on Windows, export the sketch and upload it with the Arduino IDE."
    )


def _run(name: str, arguments: list[str], folder: Path, advice: str = "") -> None:
    advice = advice or f"If the installation is incomplete, use {_INSTALL[name]}."
    try:
        done = subprocess.run(
            [_program(name), *arguments],
            cwd=folder,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            encoding="utf-8",
            errors="replace",
            timeout=_TIMEOUT_S,
        )
    except subprocess.TimeoutExpired:
        raise ToolchainError(f"{name} did not finish in {_TIMEOUT_S} s. {advice}") from None
    if done.returncode:
        last_lines = [line for line in done.stderr.splitlines() if line.strip()][-6:]
        raise ToolchainError("\n".join([f"{name} failed. {advice}", *last_lines]))


@contextlib.contextmanager
def _scratch_folder() -> Iterator[Path]:
    try:
        with tempfile.TemporaryDirectory(prefix="irsctl-firmware-") as folder:
            yield Path(folder)
    except OSError as error:
        raise ToolchainError(f"The firmware cannot be built: {error}") from error


def _write_new(files: Mapping[Path, bytes]) -> None:
    """Write all of the files, or none if one exists with other contents."""
    try:
        for path, contents in files.items():
            if path.exists() and path.read_bytes() != contents:
                raise ToolchainError(f"{path} exists, and would be overwritten. Move it, or choose another folder.")
        for path, contents in files.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(contents)
    except OSError as error:
        raise ToolchainError(f"{error.filename or path} cannot be written: {error.strerror}") from error
