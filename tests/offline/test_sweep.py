"""The studies: what they vary, what they write, and that nothing but the seed changes the result."""

import csv
import json
import subprocess
import sys

import numpy as np
import pytest
import scipy.stats
import typer
from matplotlib.image import imread
from typer.testing import CliRunner

from controller.cli.sweep import sweep as sweep_command
from controller.lab.lab import Lab
from controller.model.errors import InputError
from controller.offline.studies import STUDY_BY_NAME, Scenario
from controller.offline.sweep import STUDIES, sweep
from controller.optimiser.planner import METHODS, solve

SMALL = Lab({"surface": {"columns": 6}, "geometry": {"sensors": 2}})
QUICK = {"draws": 2, "methods": ["random"], "values": [30]}


def rows(path, **wanted):
    with path.open() as file:
        return [row for row in csv.DictReader(file) if wanted.items() <= row.items()]


def objectives(path, **wanted):
    return [float(row["objective_bit_per_hz"]) for row in rows(path, **wanted)]


def plans_of(lab, method, draws):
    """The draws of a sweep with seed 0, planned without it."""
    seeds = np.random.SeedSequence(0).generate_state(draws).tolist()
    return [solve(lab.changed(geometry={"seed": seed}).problem(), method) for seed in seeds]


def command(*arguments):
    app = typer.Typer()
    app.command()(sweep_command)
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def test_every_curve_of_the_paper_is_there_and_any_number_of_workers_gives_the_same_files(tmp_path):
    steps, settings = [], {"draws": 2, "values": [20, 30]}
    alone = sweep(SMALL, "source-power", tmp_path / "alone", progress=lambda *step: steps.append(step), **settings)
    shared = sweep(SMALL, "source-power", tmp_path / "shared", workers=2, **settings)
    assert [path.read_bytes() for path in alone] == [path.read_bytes() for path in shared]
    assert steps == [(done, 8, "source-power") for done in range(9)]
    curves = {(method, phases) for method in ("lc", "sdp") for phases in ("continuous", "1-bit", "2-bit")}
    curves |= {("auto", "1-bit"), ("auto", "2-bit"), ("no-irs", "none")}
    curves |= {(method, phases) for method in ("random", "upper-bound") for phases in ("continuous", "2-bit")}
    for case in ("special", "general"):
        assert {(row["method"], row["phases"]) for row in rows(alone[0], case=case)} == curves
    assert imread(alone[1]).std() > 0.05


def test_the_seed_is_the_labs_unless_one_is_given(tmp_path):
    def table(name, lab, seed):
        return sweep(lab, "source-power", tmp_path / name, seed=seed, **QUICK)[0].read_text()

    seeded = SMALL.changed(geometry={"seed": 5})
    assert table("a", seeded, None) == table("b", SMALL, 5) != table("c", seeded, 0)


@pytest.mark.parametrize(
    ("study", "value", "change"),
    [
        ("source-power", 22, {"network": {"source_power_dbm": 22}}),
        ("elements", 9, {"surface": {"columns": 9}}),
        ("surface-position", 3, {"geometry": {"surface_m": [3, 6, 0]}}),
        ("surface-circuit", 1e-4, {"network": {"element_circuit_w": 1e-4}}),
        ("sensor-circuit", 1e-4, {"network": {"sensor_circuit_w": 1e-4}}),
        ("sensors", 3, {"geometry": {"sensors": 3}}),
    ],
)
def test_a_point_is_the_mean_plan_of_the_lab_with_that_value(study, value, change, tmp_path):
    table, _ = sweep(SMALL, study, tmp_path, draws=4, methods=["auto", "lc"], values=[value])
    for method in ("auto", "lc"):
        rates = [plan.objective_bit_per_hz for plan in plans_of(SMALL.changed(**change), method, 4)]
        interval = scipy.stats.ttest_1samp(rates, 0).confidence_interval(0.95)
        (row,) = rows(table, case="general", method=method, phases="2-bit")
        found = [float(row[f"{name}_bit_per_hz"]) for name in ("objective", "low", "high")]
        assert found == pytest.approx([np.mean(rates), interval.low, interval.high], rel=1e-6)
        assert float(row[STUDY_BY_NAME[study].column]) == value


def test_the_antenna_study_varies_each_end_and_each_kind_of_sharing(tmp_path):
    lab = SMALL.changed(surface={"columns": 8})
    table, pdf, svg = sweep(lab, "antennas", tmp_path, draws=1, values=[3], formats=["pdf", "svg"])
    ends = {"access-point": ["access_point_antennas"], "station": ["station_antennas"]}
    for case, keys in (ends | {"both": ends["access-point"] + ends["station"]}).items():
        for sharing in ("never", "always"):
            (plan,) = plans_of(lab.changed(geometry=dict.fromkeys(keys, 3), network={"sharing": sharing}), "auto", 1)
            assert objectives(table, case=case, sharing=sharing) == pytest.approx([plan.objective_bit_per_hz], rel=1e-4)
    assert {row["method"] for row in rows(table, antennas="3", refused="0")} == set(METHODS) - {"lc", "sdp"}
    assert pdf.read_bytes().startswith(b"%PDF") and b"/Type3" not in pdf.read_bytes()
    assert "One shared slot" in svg.read_text()


def test_the_special_case_has_no_sensor_circuit_power(tmp_path):
    table, _ = sweep(SMALL, "source-power", tmp_path, draws=1, methods=["no-irs"], values=[30])
    (plan,) = plans_of(SMALL.changed(network={"sensor_circuit_w": 0}), "no-irs", 1)
    assert objectives(table, case="special") == pytest.approx([plan.objective_bit_per_hz], rel=1e-6)


def test_the_labs_board_rectifier_and_objective_are_followed(tmp_path):
    curve = tmp_path / "curve.csv"
    curve.write_text("level_dbm,efficiency\n-18,0\n-6,5\n0,30\n10,45\n")
    network = {"objective": "max-min", "harvester": str(curve), "source_power_dbm": 40, "weights": [1, 2]}
    lab = Lab({"network": network, "board": {"driver": "opensourceris", "port": "loop://"}, "geometry": {"sensors": 2}})
    table, _ = sweep(lab, "source-power", tmp_path, draws=1, methods=["auto"], values=[40])
    (plan,), (row,) = plans_of(lab, "auto", 1), rows(table, case="general")
    assert plan.problem.switching.guard_s > 0.01
    assert row["phases"] == "measured"
    assert float(row["objective_bit_per_hz"]) == pytest.approx(plan.objective_bit_per_hz, rel=1e-6)
    assert float(row["sum_throughput_bit_per_hz"]) == pytest.approx(3 * plan.objective_bit_per_hz, rel=0.02)


@pytest.mark.parametrize("study", STUDIES)
def test_default_values_suit_a_grouped_surface_with_listed_sensors(study):
    surface = {"rows": 2, "columns": 6, "group_rows": 2, "stuck": {"7": 1}}
    geometry = {"sensors_m": [[0, 0, 0], [1, 0, 0], [2, 0, 0]]}
    base = Scenario.of(Lab({"network": {"weights": [1, 2, 3]}, "surface": surface, "geometry": geometry}))
    definition = STUDY_BY_NAME[study]
    problems = [definition.apply(base, value).problem(0) for value in definition.default_values(base)]
    assert len({solve(problem, "random").objective_bit_per_hz for problem in problems}) == len(problems) >= 3
    for surface in (problem.surface for problem in problems):
        assert surface.stuck == {surface.columns + 1: 1}
        assert len(set(surface.groups)) == surface.columns
        assert surface.groups[: surface.columns].tolist() == surface.groups[surface.columns :].tolist()


def test_refused_draws_are_counted_and_reported(tmp_path, caplog):
    lab = SMALL.changed(network={"min_rate_bit_per_hz": 0.05})
    settings = {"draws": 2, "methods": ["no-irs"]}
    table, _ = sweep(lab, "source-power", tmp_path, values=[-20, 50], **settings)
    found = [(row["draws"], row["refused"], bool(row["objective_bit_per_hz"])) for row in rows(table, case="general")]
    assert found == [("0", "2", False), ("2", "0", True)]
    assert "4 plan(s) by no-irs were refused" in caplog.text
    with pytest.raises(InputError, match=r"no draw .* cannot reach the minimum rates"):
        sweep(lab, "source-power", tmp_path / "none", values=[-20], **settings)


def test_sdp_is_left_out_of_a_large_surface_with_a_warning(tmp_path, caplog):
    table, _ = sweep(SMALL, "elements", tmp_path, draws=1, values=[65])
    assert {row["method"] for row in rows(table)} == set(METHODS) - {"sdp"}
    assert "sdp is left out" in caplog.text


@pytest.mark.parametrize(
    ("study", "settings", "message"),
    [
        ("power", {}, "no study 'power'; choose from source-power"),
        ("source-power", {"methods": ["best"]}, "no method 'best'"),
        ("source-power", {"draws": 0}, "at least 1"),
        ("source-power", {"values": [float("nan")]}, "only finite numbers"),
        ("source-power", {"values": [500]}, "500 dBm"),
        ("elements", {"values": [2.5]}, "2.5 elements"),
        ("sensors", {"values": [0]}, "0 sensors"),
        ("antennas", {"values": [1.5]}, "1.5 antennas"),
        ("sensors", {"formats": "jpg"}, "and not as 'jpg'"),
        ("surface-circuit", {"values": [-1]}, "-1 W"),
        ("surface-position", {"values": [0, 10]}, "surface_x_m = 10: two things stand at the same position"),
    ],
)
def test_bad_settings_are_refused_before_any_work(study, settings, message, tmp_path):
    lab = SMALL.changed(geometry={"surface_m": [-2, 0, 0]})
    with pytest.raises(InputError, match=message):
        sweep(lab, study, tmp_path / "out", progress=lambda *_: pytest.fail("work began"), **settings)
    assert not (tmp_path / "out").exists()


def test_the_command_replaces_nothing_unasked(tmp_path):
    lab, kept = tmp_path / "lab.toml", tmp_path / "sensors.png"
    lab.write_text("[surface]\ncolumns = 4\n")
    kept.write_text("mine")
    arguments = [lab, "-o", tmp_path, "--study", "elements", "--study", "sensors", "--method", "no-irs"]
    arguments += ["--draws", 1, "--workers", 1]
    with pytest.raises(InputError, match=r"sensors\.png already exists.*--force"):
        command(*arguments)
    assert (kept.read_text(), len(list(tmp_path.iterdir()))) == ("mine", 2)

    result = command(*arguments, "--force")
    assert f"Wrote {tmp_path / 'sensors.csv'} and {kept}" in result.stdout.splitlines()
    assert "elements: 0/12" in result.stderr
    assert kept.read_bytes().startswith(b"\x89PNG")
    assert rows(tmp_path / "elements.csv")[-1]["elements"] == "8"


def test_the_command_takes_values_for_one_study(tmp_path):
    quick = ["-o", tmp_path, "--method", "no-irs", "--draws", 1, "--workers", 1]
    with pytest.raises(InputError, match="name it with --study"):
        command(*quick, "--values", "1,2")
    with pytest.raises(InputError, match="'1;2' is not a number"):
        command(*quick, "--study", "sensors", "--values", "1;2")
    written = json.loads(command(*quick, "--study", "source-power", "--values", "-10:25:35", "--json").stdout)
    assert written["source-power"]["table"] == str(tmp_path / "source-power.csv")
    assert [row["source_power_dbm"] for row in rows(tmp_path / "source-power.csv", case="general")] == ["-10", "25"]


def test_a_place_that_cannot_hold_the_results_is_refused(tmp_path):
    (tmp_path / "file").touch()
    (tmp_path / "sensors.csv").mkdir()
    with pytest.raises(InputError, match="this is a file"):
        sweep(SMALL, "sensors", tmp_path / "file" / "below")
    with pytest.raises(InputError, match="is a folder"):
        sweep(SMALL, "sensors", tmp_path, overwrite=True)


def test_the_help_names_every_study_and_method():
    words = command("--help").output.replace(",", " ").replace(".", " ").split()
    assert {*STUDIES, *METHODS} <= set(words)


def test_the_command_module_loads_no_heavy_library():
    script = "import sys, controller.cli.sweep; print(*{'cvxpy', 'matplotlib', 'joblib'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout == "\n"


def test_the_benchmarks_are_plotted_with_the_labs_own_states_and_say_so(tmp_path):
    methods = ["auto", "upper-bound", "random"]
    lab = SMALL.changed(surface={"bits": 1})
    table, svg = sweep(lab, "source-power", tmp_path, draws=1, methods=methods, values=[30], formats="svg")
    (powered,) = plans_of(lab.changed(network={"element_circuit_w": 0}), "auto", 1)
    found = objectives(table, case="general", method="upper-bound", phases="1-bit")
    assert found == pytest.approx([powered.objective_bit_per_hz], rel=1e-6)
    plot = svg.read_text()
    assert "Surface with its own supply, 1-bit" in plot and "Random phases, 1-bit" in plot and "continuous" not in plot
