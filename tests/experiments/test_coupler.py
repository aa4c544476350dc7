"""What lies between a source, an RF meter and a rectifier."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import controller
from controller.bench.routes import find_routes
from controller.model.errors import InputError
from drivers.errors import SettingsError
from tests.support.labs import ANALYSER, GENERATOR, rows, small_lab, true_gain_db

EXAMPLES = Path(__file__).parents[2] / "examples"
DMM = {"kind": "dc-meter", "load_ohm": 1e5, "settle_s": 0}


def test_a_curve_that_is_read_through_a_coupler_is_the_rectifiers(tmp_path):
    top_dbm = 30 + true_gain_db(small_lab(), "wet/1", [0] * 12)
    (tmp_path / "true.csv").write_text(f"level_dbm,efficiency\n{top_dbm - 25},20\n{top_dbm + 5},50\n")
    instruments = {"generator": GENERATOR | {"max_level_dbm": 30}, "analyser": ANALYSER, "dmm": DMM | {"coupler_db": 3}}
    lab = small_lab(
        instruments=instruments, network={"harvester": str(tmp_path / "true.csv")}, simulation={"reading_noise_db": 0}
    )
    controller.scan(lab, None, tmp_path / "scan", level_dbm="10:30:10", dry_run=True, report=False)
    assert max(float(row["power_dbm"]) for row in rows(tmp_path / "scan")) == pytest.approx(top_dbm - 3, abs=0.02)
    curve = small_lab(network={"harvester": str(tmp_path / "scan" / "harvester.csv")}).harvester
    assert curve.level_dbm == pytest.approx(top_dbm + np.array([-20, -10, 0]), abs=0.02)
    assert curve.efficiency == pytest.approx([0.25, 0.35, 0.45], rel=0.03)


def test_the_key_belongs_to_the_dc_meter(tmp_path):
    with pytest.raises((InputError, SettingsError), match="table of the DC meter"):
        lab = small_lab(instruments={"generator": GENERATOR, "analyser": ANALYSER | {"coupler_db": 10}})
        controller.scan(lab, None, tmp_path, dry_run=True)


def test_the_cabled_example_refuses_the_levels_for_the_air(tmp_path):
    lab = controller.load_lab(shutil.copy(EXAMPLES / "cabled/rectifier.toml", tmp_path))
    with pytest.raises((InputError, SettingsError), match="above max_level_dbm = 5"):
        controller.scan(lab, None, tmp_path / "scan", level_dbm="9:27:2", dry_run=True)


@pytest.mark.parametrize(
    ("driver", "carrier_hz", "meter", "warns"),
    [
        ("tinysa-ultra", 2.45e9, {"kind": "power-sensor"}, True),
        ("tinysa-ultra", 2.45e9, DMM, True),
        ("tinysa-ultra", 2.45e9, {"kind": "analyser"}, False),
        ("tinysa-ultra", 433e6, DMM, False),
        ("nanovna", 915e6, DMM, True),
        ("visa", 2.45e9, DMM, False),
    ],
)
def test_a_pocket_source_with_a_broadband_meter_needs_a_filter(caplog, driver, carrier_hz, meter, warns):
    source = {"driver": driver, "kind": "vna" if driver == "nanovna" else "generator"}
    lab = small_lab(instruments={"tx": source, "rx": meter}, network={"carrier_hz": carrier_hz})
    find_routes(lab, {"tx": source["kind"], "rx": meter["kind"]}, ["wet/1", "wet/2"])
    assert caplog.text.count("band filter") == warns
