import subprocess
import zipfile
from pathlib import Path

from hatchling.builders.wheel import WheelBuilder

from tests.support.needs import program

ROOT = Path(__file__).parents[2]


def test_the_wheel_ships_the_firmware_and_every_data_file(tmp_path):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    shipped = set(zipfile.ZipFile(wheel).namelist())
    listing = [program("git"), "ls-files", "controller", "drivers", "firmware_bridge"]
    tracked = set(subprocess.run(listing, cwd=ROOT, check=True, capture_output=True, text=True).stdout.split())
    assert "firmware_bridge/firmware/bridge.c" in tracked and tracked <= shipped
