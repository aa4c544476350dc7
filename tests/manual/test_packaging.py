import subprocess
import zipfile
from pathlib import Path

from tests.support.needs import module, program

ROOT = Path(__file__).parents[2]


def test_the_wheel_ships_the_firmware_and_every_data_file(tmp_path):
    builder = module("hatchling.builders.wheel").WheelBuilder(str(ROOT))
    (wheel,) = builder.build(directory=str(tmp_path), versions=["standard"])
    shipped = set(zipfile.ZipFile(wheel).namelist())
    listing = [program("git"), "ls-files", "controller", "drivers", "firmware_bridge", "irsctl"]
    tracked = set(subprocess.run(listing, cwd=ROOT, check=True, capture_output=True, text=True).stdout.split())
    assert {"firmware_bridge/firmware/bridge.c", "irsctl/py.typed"} <= tracked and tracked <= shipped
