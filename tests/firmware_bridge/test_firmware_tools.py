"""`irsctl firmware`, with avr-gcc, arduino-builder, and avrdude against Arduino's own bootloaders in simavr."""

import contextlib
import subprocess
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from controller.cli.firmware import app
from controller.model.errors import InputError
from drivers.boards.port import claimed
from drivers.boards.registry import open_board
from drivers.boards.settings import BoardSettings
from drivers.errors import DeviceError, SettingsError
from drivers.interfaces import SurfaceLayout
from firmware_bridge import FrameFormat, toolchain
from tests.support import needs
from tests.support.board_bench import serial_device
from tests.support.bridge_rig import Rig, gating_errors, loop_with_replacements, play_under_traffic

ARDUINO = Path("/usr/share/arduino/hardware")


def firmware(*arguments):
    result = CliRunner().invoke(app, [str(argument) for argument in arguments], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def bootloader(board, folder):
    shipped = ARDUINO / "arduino/avr/bootloaders"
    if not shipped.is_dir():
        needs.missing("arduino-core-avr")
    if board != "uno":
        names = {"nano-old": "atmega/ATmegaBOOT_168_atmega328.hex", "mega": "stk500v2/stk500boot_v2_mega2560.hex"}
        return shipped / names[board]
    # Debian's build of Optiboot overflows its 512-byte section, so it is built here for the next size.
    flags = "-Os -mmcu=atmega328p -DF_CPU=16000000L -DLED_START_FLASHES=3 -DBAUD_RATE=115200 -nostartfiles -nostdlib"
    source, elf, image = shipped / "optiboot/optiboot.c", folder / "optiboot.elf", folder / "optiboot.hex"
    placing = "-Wl,--section-start=.text=0x7c00,--section-start=.version=0x7ffe"
    subprocess.run([needs.program("avr-gcc"), *flags.split(), placing, source, "-o", elf], check=True)
    subprocess.run(["avr-objcopy", "-j", ".text", "-O", "ihex", elf, image], check=True)
    return image


def test_build_is_repeatable_and_overwrites_only_when_forced(tmp_path):
    needs.program("avr-gcc")
    elf, image = map(Path, firmware("build", "nano", "-o", tmp_path / "new").splitlines())
    built = image.read_bytes()
    assert elf.read_bytes().startswith(b"\x7fELF")
    assert built.rstrip().endswith(b":00000001FF")
    image.write_text("mine")
    with pytest.raises(InputError, match=r"nano\.hex already exists.*--force"):
        firmware("build", "nano", "-o", image.parent)
    assert image.read_text() == "mine"
    firmware("build", "nano", "-o", image.parent, "--force")
    assert image.read_bytes() == built


def test_an_edited_sketch_is_left_whole_unless_forced(tmp_path):
    folder = Path(firmware("sketch", "-o", tmp_path / "my_bridge").strip()).parent
    edited, removed = folder / "src/port_avr.c", folder / "my_bridge.ino"
    edited.write_text("mine")
    removed.unlink()
    with pytest.raises(InputError, match="--force"):
        firmware("sketch", "-o", folder)
    assert (edited.read_text(), removed.exists()) == ("mine", False)
    firmware("sketch", "-o", folder, "--force")
    assert "bridge_avr_run" in edited.read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["build", "due"], "no firmware for 'due'.*uno, nano, nano-old, mega"),
        (["flash", "uno"], "--port"),
        (["sketch", "-o", "two words"], "cannot open a sketch named 'two words'"),
        (["build", "uno"], "avr-gcc is not on the PATH.*apt install gcc-avr.*Arduino IDE"),
    ],
)
def test_what_cannot_be_done_is_explained(arguments, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(SettingsError, match=message):
        firmware(*arguments)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(("chip", "name"), [("atmega328p", "uno"), ("atmega2560", "mega:cpu=atmega2560")])
def test_the_sketch_compiles_in_the_arduino_builder_and_keeps_time(chip, name, tmp_path):
    sketch = firmware("sketch", "-o", tmp_path / "irsctl_bridge").strip()
    (built := tmp_path / "built").mkdir()
    debian = ["-hardware", ARDUINO, "-hardware", "/usr/share/arduino-builder", "-tools", "/usr/bin"]
    debian += ["-prefs", "compiler.cpp.extra_flags=-DDECIMAL_DIG=__DECIMAL_DIG__"]
    job = ["-fqbn", f"arduino:avr:{name}", "-build-path", built, sketch]
    subprocess.run([needs.program("arduino-builder"), *debian, *job], check=True)
    with Rig(chip, built / "irsctl_bridge.ino.elf") as rig:
        assert rig.boot_notice
        errors_s, right_bytes = play_under_traffic(rig, FrameFormat(8, 8, 8000), 500)
        assert right_bytes
        assert np.ptp(errors_s) < 1e-6
        rig.pins.__init__()
        _, rf_errors_s, _ = gating_errors(rig, loop_with_replacements(rig, FrameFormat(8, 8, 8000), 40))
        assert rf_errors_s.max() <= rig.chip.guard_s
        assert rig.spare_stack_bytes >= 32


def converse(rig, data):
    """Run the chip until it has answered. Its clock stands still between messages, so a busy machine does no harm."""
    heard = rig.device.receive(data, rig.now_s)
    while rig.device.state.queued_bytes:
        heard += rig.wait(0.001)
    while more := rig.wait(0.003):
        heard += more
    return heard


@pytest.mark.parametrize("board", ["uno", "nano-old", "mega"])
def test_avrdude_flashes_a_blank_chip_and_the_driver_gets_past_its_bootloader(board, tmp_path):
    needs.program("avrdude")
    with Rig(toolchain.BOARDS[board].chip) as rig:
        rig.device.install_bootloader(bootloader(board, tmp_path))
        rig.reset()
        rig.wait(0.45)  # it blinks first
        with serial_device(lambda data: data and converse(rig, data)) as port:
            assert f"verified the {board} on {port}" in firmware("flash", board, "--port", port)
        rig.reset()
        with serial_device(lambda data: converse(rig, data)) as port:
            driver = open_board(BoardSettings(port=port, timeout_s=20), SurfaceLayout(1, 4, 2))
            with contextlib.closing(driver):
                driver.set_pattern(np.array([1, 0, 2, 3]))
        assert (rig.pins.frames[-1], driver.retries) == (b"\xe1", 0)


def test_a_board_that_is_absent_mute_or_in_use_is_not_flashed(tmp_path, monkeypatch):
    needs.program("avr-gcc")
    needs.program("avrdude")
    with pytest.raises(DeviceError, match=r"(?s)ttyGone was not flashed.*try nano-old.*avrdude said"):
        firmware("flash", "nano", "--port", tmp_path / "ttyGone")
    monkeypatch.setitem(toolchain._TIMEOUTS_S, "avrdude", 0.3)
    with serial_device(lambda data: b"") as port:
        with pytest.raises(DeviceError, match=rf"(?s){port} was not flashed.*did not finish"):
            firmware("flash", "uno", "--port", port)
        with claimed(port), pytest.raises(DeviceError, match="in use"):
            firmware("flash", "uno", "--port", port)
