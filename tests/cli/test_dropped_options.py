"""No option is dropped in silence."""

from pathlib import Path

from tests.support.labs import results, small_tables, write_lab


def test_an_option_that_is_given_again_says_which_value_counts(irsctl):
    write_lab(Path("lab.toml"), small_tables())
    again = ["--steer-deg", "0", "--steer-deg", "30", "--patterns", "rows", "--patterns", "stripes"]
    done = irsctl("scan", "lab.toml", *again, "--dry-run", "-o", "scan")
    assert done.code == 0 and done.err.count("only the last is used") == 1 and "--steer-deg is given 2" in done.err


def test_elevations_alone_are_steered_to(irsctl):
    write_lab(Path("lab.toml"), small_tables())
    assert irsctl("scan", "lab.toml", "--steer-elevation-deg", "-45:45:45", "--dry-run", "-o", "scan").code == 0
    assert [row["steer_elevation_deg"] for row in results(Path("scan"))] == ["", "-45", "0", "45"]


def test_init_refuses_options_that_contradict_each_other(irsctl):
    assert "give one" in irsctl("init", "a.toml", "-o", "b.toml").err
    assert "drop --bits" in irsctl("init", "--board", "varactor", "--bias-v", "0,1,2,3", "--bits", 1).err
    assert not list(Path().glob("*.toml"))


def test_a_simulated_bench_s_sweeps_stay_simulated_when_they_are_read_again(irsctl):
    write_lab(Path("lab.toml"), small_tables(instruments={"vna": {"kind": "vna"}}))
    assert irsctl("calibrate", "lab.toml", "--dry-run", "-o", "a.csv").code == 0
    assert "simulated" in irsctl("calibrate", "a-sweeps", "--carrier-hz", "5.53e9", "-o", "b.csv").out
