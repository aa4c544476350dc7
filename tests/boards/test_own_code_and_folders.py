"""A lab's own classes travel with its lab file, and reading a run folder runs none of them."""

import shutil
from pathlib import Path

import controller
from controller.cli import main
from controller.lab.save import save_lab

EXAMPLES = Path(__file__).parents[2] / "examples"
LAB = """
[surface]
columns = 4
bits = 1
[geometry]
sensors = 1
[board]
driver = "code/my_board.py:MyBoard"
guard_s = 0.001
[positioners.table]
driver = "code/turntable.py:Turntable"
"""


def lab_in(folder):
    (folder / "code").mkdir(parents=True)
    for name in ("my_board.py", "turntable.py"):
        shutil.copy(EXAMPLES / name, folder / "code")
    (folder / "lab.toml").write_text(LAB)
    return folder / "lab.toml"


def test_a_lab_that_is_saved_elsewhere_still_finds_its_classes(tmp_path):
    lab = controller.load_lab(lab_in(tmp_path / "lab"))
    save_lab(lab, tmp_path / "saved.toml")
    assert controller.load_lab(tmp_path / "saved.toml").settings.board.driver.path == lab.settings.board.driver.path


def test_a_run_folder_keeps_the_classes_and_nothing_that_reads_it_runs_them(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["sound", str(lab_in(tmp_path / "lab")), "--dry-run", "--link", "wet/1", "-o", "sounded"]) == 0
    copies = list(Path("sounded/inputs").glob("*.py"))
    assert len(copies) == 2
    for path in [*copies, *Path("lab/code").glob("*.py")]:
        path.write_text(f"open('it-ran', 'w').close()\n{path.read_text()}")
    controller.load_summary("sounded")
    for command in (["report", "sounded"], ["fit", "sounded/readings.csv", "--elements", "4", "--bits", "1"]):
        assert main(command) == 0
    assert not Path("it-ran").exists()
    controller.load_lab("sounded/inputs/lab.toml")  # which shows that the trap works
    assert Path("it-ran").exists()
