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


def test_set_focuses_at_a_distance_or_on_a_point_and_says_what_it_assumed(irsctl):
    places = {
        "surface_m": [0, 0, 0],
        "source_m": [-1, -2, 0],
        "access_point_m": [0, -3, 0],
        "sensors_m": [[0, -1, 0]] * 2,
    }
    write_lab(Path("lab.toml"), small_tables(geometry=places, surface={"rows": 8, "columns": 8}))
    choices = (["--focus-m", "0,-0.2,0"], ["--steer-deg", 0, "--steer-distance-m", 0.2], ["--steer-deg", 0])
    point, near, far = (irsctl("set", "lab.toml", *each, "--dry-run") for each in choices)
    assert point.out == near.out != far.out and "no surface.pitch_m" in far.err and "warning" not in far.err
    assert irsctl("set", "lab.toml", "--pattern", "rows", "--steer-distance-m", 1, "--dry-run").code == 2
