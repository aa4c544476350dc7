"""What a new user gets wrong, and what they are told."""

from pathlib import Path

import pytest

from tests.support.labs import ANALYSER, GENERATOR, small_tables, write_lab

DMM = {"kind": "dc-meter", "load_ohm": 2000}


@pytest.mark.parametrize(("pair", "role"), [(DMM, "dc_meter"), (ANALYSER, "meter"), (GENERATOR, "source")])
def test_two_instruments_for_one_role_stop_only_the_work_that_must_choose(irsctl, pair, role):
    instruments = {"generator": GENERATOR, "analyser": ANALYSER, "a": pair, "b": pair}
    write_lab(Path("lab.toml"), small_tables(instruments=instruments))
    safe = irsctl("safe", "lab.toml", "--dry-run")
    assert safe.code == 0 and "generator: output off" in safe.out
    assert irsctl("set", "lab.toml", "--pattern", "stripes", "--dry-run").code == 0
    assert irsctl("measure", "lab.toml", "--meter", "analyser", "--dry-run").code == 0
    scan = irsctl("scan", "lab.toml", "--patterns", "stripes", "-o", "scan", "--dry-run")
    assert scan.code == 2 and f"could each be the {role} of wet/1" in scan.err


def test_plan_says_which_folder_has_channels(irsctl):
    write_lab(Path("lab.toml"), small_tables())
    irsctl("scan", "lab.toml", "--patterns", "stripes", "-o", "work/scan", "--dry-run")
    assert "was written by irsctl scan" in irsctl("plan", "lab.toml", "--channels", "work/scan").err
    assert "give the folder of irsctl sound" in irsctl("plan", "lab.toml", "--channels", "work").err


def test_one_number_for_the_pitch_gets_an_example(irsctl):
    write_lab(Path("lab.toml"), small_tables(surface={"pitch_m": 0.025}))
    assert "write it as [0.025, 0.025]" in irsctl("plan", "lab.toml").err
