"""What a Windows PC does to a program: files that Excel holds, names with spaces and accents, and legacy code pages."""

import contextlib
import errno
import io
import json
import sys
from pathlib import Path

import pytest

import controller
from controller.cli import main
from controller.cli.console import allow_any_code_page, say
from controller.reports import page
from controller.runs.played import LOG_NAME
from controller.runs.records import Measured, Progressed
from tests.support.labs import results, small_tables, write_lab

LAB = "mon labo é.toml"
SCAN = ["scan", LAB, "--patterns", "stripes", "--link", "wet/1", "--level-dbm", "-20,-10", "--dry-run", "-o", "été 1"]
FOLDER = Path("été 1")


@pytest.fixture(autouse=True)
def in_an_awkward_folder(tmp_path, monkeypatch):
    (folder := tmp_path / "Mesures d'été 测试 (1)").mkdir()
    monkeypatch.chdir(folder)
    monkeypatch.setenv("IRSCTL_TRACEBACK", "")
    monkeypatch.setattr(page, "_pictures", lambda *_: {})
    monkeypatch.setattr("controller.formats.io.output._RENAME_PAUSES_S", ())
    write_lab(Path(LAB), small_tables())


@contextlib.contextmanager
def open_in_excel(path):
    """Others may only read it. On Windows the system sees to that; elsewhere its refusals are imitated."""
    if sys.platform == "win32":
        import _winapi

        share_reading = 1
        handle = _winapi.CreateFile(str(path), _winapi.GENERIC_READ, share_reading, 0, _winapi.OPEN_EXISTING, 0, 0)
        try:
            yield
        finally:
            _winapi.CloseHandle(handle)
        return

    def unless_held(target):
        if Path(target).resolve() == path.resolve():
            raise PermissionError(errno.EACCES, "Permission denied", str(target))
        return target

    def open_(file, mode="r", *arguments, **keys):
        return plain_open(file if mode in ("r", "rb") else unless_held(file), mode, *arguments, **keys)

    plain_open, plain_replace = Path.open, Path.replace
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Path, "open", open_)
        patch.setattr(Path, "replace", lambda file, target: plain_replace(file, unless_held(target)))
        yield


def scan(listener):
    lab = controller.load_lab(LAB)
    return controller.scan(
        lab, "stripes", FOLDER, links=["wet/1"], level_dbm=[-20, -10], dry_run=True, listeners=[listener]
    )


def interrupted_scan():
    def ctrl_c(record):
        if isinstance(record, Measured):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        scan(ctrl_c)


@pytest.mark.parametrize("name", ["readings.csv", "results.csv"])
def test_a_scan_that_is_open_in_excel_can_be_read(name):
    assert main(SCAN) == 0
    with open_in_excel(FOLDER / name):
        assert main(["report", str(FOLDER)]) == main(["export", str(FOLDER), "-o", "été 1.mat"]) == 0


@pytest.mark.parametrize(
    ("name", "remedy"), [("readings.csv", [*SCAN, "--resume"]), ("results.csv", ["report", "été 1"])]
)
def test_resuming_a_scan_that_is_open_in_excel_says_so_and_loses_nothing(capsys, name, remedy):
    interrupted_scan()
    before = (FOLDER / "readings.csv").read_bytes()
    with open_in_excel(FOLDER / name):
        assert main([*SCAN, "--resume"]) == 2
    error = capsys.readouterr().err.splitlines()[-1]
    assert name in error and "Excel" in error
    assert main(remedy) == 0
    assert (FOLDER / "readings.csv").read_bytes().startswith(before)
    assert [(row["name"], row["level_dbm"]) for row in results(FOLDER)] == [
        (name, level) for level in ("-20", "-10") for name in ("all-zero", "stripes")
    ]


@pytest.mark.skipif(sys.platform != "win32", reason="only Windows lets one program lock another out of a file")
def test_excel_cannot_lock_the_readings_of_a_scan_that_is_under_way():
    refusals = []

    def try_to_lock(record):
        if isinstance(record, Measured):
            with pytest.raises(PermissionError) as refusal, open_in_excel(FOLDER / "readings.csv"):
                pass
            refusals.append(refusal)
            readers.enter_context((FOLDER / "readings.csv").open("rb"))  # as Excel does next

    with contextlib.ExitStack() as readers:
        summary = scan(try_to_lock)
    assert refusals and summary.status == "complete" and len(results(FOLDER)) == 4


def test_a_network_plays_to_its_end_while_its_log_is_open_in_excel(caplog):
    lab = controller.load_lab(LAB)
    with contextlib.ExitStack() as excel:

        def open_the_log(record):
            if isinstance(record, Progressed) and (FOLDER / LOG_NAME).exists():
                excel.enter_context(open_in_excel(FOLDER / LOG_NAME))

        summary = controller.play(lab, controller.plan(lab), FOLDER, blocks=3, dry_run=True, listeners=[open_the_log])
    assert (summary.status, summary.play.blocks) == ("complete", 3)
    assert LOG_NAME in caplog.text and (FOLDER / "report.html").exists()


@pytest.mark.parametrize(
    ("code_page", "shown"),
    [
        ("cp1252", "4 × 4, ±5°, -3 µs, é"),
        ("cp437", "4 x 4, ±5°, -3 µs, é"),
        ("ascii", r"4 x 4, +/-5 deg, -3 us, \u00e9"),
    ],
)
def test_a_legacy_code_page_keeps_the_meaning(monkeypatch, code_page, shown):
    monkeypatch.setattr(sys, "stdout", output := io.TextIOWrapper(io.BytesIO(), code_page))
    allow_any_code_page()
    say("4 × 4, ±5°, −3 µs, é")
    say(json.dumps("测试 📡", ensure_ascii=False))
    text, as_json = output.buffer.getvalue().decode(code_page).splitlines()
    assert (text, json.loads(as_json)) == (shown, "测试 📡")


def test_a_stream_can_still_be_read_back(monkeypatch):
    monkeypatch.setattr(sys, "stdout", output := io.TextIOWrapper(io.BytesIO(b"5\xb0"), "utf-8"))
    allow_any_code_page()
    assert output.read() == r"5\xb0"
