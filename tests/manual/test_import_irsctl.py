"""`import irsctl` and `python -m irsctl`, also beside a lab's own modules that have our packages' names."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def python(folder, *arguments):
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    return subprocess.run([sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, text=True)


def test_the_module_is_the_command_and_a_folder_of_other_files_hides_nothing(tmp_path):
    (tmp_path / "drivers").mkdir()
    (tmp_path / "drivers" / "usb.inf").touch()
    done = python(tmp_path, "-m", "irsctl", "--version")
    assert done.returncode == 0 and done.stdout.startswith("irsctl ")


@pytest.mark.parametrize("own", ["controller.py", "controller/__init__.py", "drivers.py", "drivers/__init__.py"])
def test_a_labs_own_module_that_hides_ours_is_named_and_not_run(tmp_path, own):
    (tmp_path / own).parent.mkdir(exist_ok=True)
    (tmp_path / own).write_text("print('the lab has run')")
    named = f"{tmp_path.resolve() / Path(own).parts[0]} hides irsctl's own package"
    (tmp_path / "irsctl").write_text("from irsctl.__main__ import main\nraise SystemExit(main())")  # as pip writes it
    for command in (["-m", "irsctl", "demo"], ["irsctl", "demo"]):
        done = python(tmp_path, *command)
        assert (done.returncode, done.stdout) == (2, "") and done.stderr.startswith(f"error: {named}")
    done = python(tmp_path, "-c", "import irsctl")
    assert f"ImportError: {named}" in done.stderr and not done.stdout


def test_the_older_name_says_so_too(tmp_path):
    (tmp_path / "drivers.py").touch()
    assert "hides irsctl's own package" in python(tmp_path, "-c", "import controller").stderr
    assert python(tmp_path, "-m", "controller", "demo").stderr.startswith("error: ")
