"""What users stored with version 1 of each format opens, whole, in every later release. Never edit the samples."""

import numpy as np
import pytest

import controller
from controller.formats.io.versions import CURRENT
from tests.support.needs import DATA, copy_folder


@pytest.fixture
def stored(tmp_path):
    return copy_folder(DATA / "version_1", tmp_path / "stored")


def test_every_version_has_its_samples():
    assert all((DATA / f"version_{version}").is_dir() for version in range(1, max(CURRENT.values()) + 1))


def test_the_lab_file(stored):
    for path in (stored / "lab.toml", stored / "run" / "inputs" / "lab.toml"):
        lab = controller.load_lab(path)
        assert lab.surface.states == pytest.approx(
            10 ** (np.array([-0.5, -3]) / 20) * np.exp(1j * np.radians([10, 170]))
        )
        assert (lab.surface.stuck, lab.harvester.efficiency.tolist()) == ({4: 1}, [0.4, 0.7])
        assert (lab.settings.link("wit/1").loss_db, lab.settings.board.wiring.invert) == (3, True)


def test_the_plan_and_the_channels(stored):
    plan, channels = controller.load_plan(stored / "plan.json"), controller.load_channels(stored / "channels.npz")
    assert [slot.kind for slot in plan.slots] == ["harvest", "wet", "wit"]
    np.testing.assert_array_equal(plan.problem.channels.wit_cascade, channels.wit_cascade)
    again = controller.plan(controller.load_lab(stored / "lab.toml"), channels)
    assert again.objective_bit_per_hz == pytest.approx(plan.objective_bit_per_hz, rel=1e-3)
    controller.save_plan(plan, stored / "again.json")
    assert controller.load_plan(stored / "again.json").problem.network.max_tx_power_w == pytest.approx([1e-3])


def test_the_fitted_link(stored):
    fitted = controller.fit(stored / "sounding" / "readings.csv", 6, 1, states=stored / "states.csv", source_dbm=-10)
    assert np.abs(fitted.cascade) == pytest.approx(np.abs(np.load(stored / "link.npz")["cascade"]), rel=0.02)


def test_the_run_folders_open_and_resume(stored):
    lab = controller.load_lab(stored / "lab.toml")
    options = {"dry_run": True, "truth": controller.load_channels(stored / "channels.npz"), "resume": True}
    assert controller.load_summary(stored / "run").pending_links == ["wit/1"]
    summary = controller.run(lab, stored / "plan.json", stored / "run", **options)
    assert summary.passed and [timing.link for timing in summary.validation.timing] == ["wet/1", "wit/1"]
    assert controller.sound(lab, stored / "sounding", report=False, **options).status == "complete"
    found = controller.load_channels(stored / "sounding")
    assert found.harvest_gain == pytest.approx(np.abs(options["truth"].wet_direct) ** 2, rel=0.05)


@pytest.mark.parametrize(
    ("name", "old", "new", "load"),
    [
        ("lab.toml", "version = 1", "version = 99", controller.load_lab),
        ("plan.json", '"version": 1', '"version": 99', controller.load_plan),
        ("run/summary.json", '"version": 1', '"version": 99', lambda path: controller.load_summary(path.parent)),
    ],
)
def test_a_later_version_is_refused_by_name(stored, name, old, new, load):
    path = stored / name
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(controller.InputError, match="version 99 is newer"):
        load(path)
