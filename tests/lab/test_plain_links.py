"""Links of a lab's own, in the lab file and in channel files."""

import re
from dataclasses import replace

import numpy as np
import pytest
import scipy.io

import controller
from controller.lab.network import chosen_links
from controller.model.coupling import Coupling
from controller.model.link import Link
from controller.model.link_id import parse_link
from controller.model.measured import MeasuredPattern

SURFACE = {"rows": 2, "columns": 3}


def lab_of(*names, **tables):
    return controller.Lab({"surface": SURFACE, "links": {name: {} for name in names}} | tables)


@pytest.mark.parametrize(
    "name", ["bob", "Desk 2", "7", "ue-1.a_b", "wetland", "witness", "北", "कमरा", "aux", "COM1.x"]
)
def test_any_plain_name_is_a_link_and_a_file_on_windows(name):
    assert lab_of(name).links() == [name]
    stem = parse_link(name).file_stem
    assert parse_link(name).is_plain and name in stem and not re.search(r'[<>:"/\\|?*,]|[. ]$', stem)
    assert stem.split(".")[0].upper() not in ("CON", "PRN", "AUX", "NUL", "COM1")


@pytest.mark.parametrize(
    "name", ["", "a/b", "a\\b", "..", "a:b", "a,b", "=1+1", "-a", "a.", " a", "a\nb", "x" * 41, "all", "WET", "wet/0"]
)
def test_a_name_that_no_file_or_cell_could_have_is_refused(name):
    with pytest.raises(controller.InputError, match="not a link"):
        lab_of(name)


@pytest.mark.parametrize("names", [("bob", "Bob"), ("rx 1", "rx-1"), ("é", "e\u0301"), ("wet-1", "wet")])
def test_names_that_would_share_files_are_refused(names):
    with pytest.raises(controller.InputError, match="would share their files"):
        lab_of(*names)


@pytest.mark.parametrize(
    ("tables", "sensors"),
    [
        ({}, 0),
        ({"geometry": {"source_m": [0, -2, 0]}, "network": {"carrier_hz": 2.4e9, "efficiency": 0.5}}, 0),
        ({"geometry": {"sensors": 1}}, 1),
        ({"geometry": {"sensors_m": [[0, 0, 1], [0, 0, 2]]}}, 2),
        ({"network": {"weights": [1, 2, 3]}}, 3),
        ({"links": {"bob": {}, "wet": {}}}, 6),
    ],
)
def test_a_lab_with_a_plain_link_has_sensors_only_if_it_speaks_of_them(tables, sensors):
    lab = lab_of("bob", **tables)
    assert lab.links()[0] == "bob" and len(lab.links()) == 1 + 2 * sensors
    assert sorted(lab.draw_channels().links()) == sorted(lab.links())


def test_a_name_that_begins_like_a_kind_is_not_of_that_kind():
    links = {"wet": {"loss_db": 3}, "wetland": {}}
    lab = controller.Lab({"geometry": {"sensors": 2}, "bench": {"loss_db": 1}, "links": links})
    assert [lab.settings.link(name).loss_db for name in ("wetland", "wet/2")] == [1, 3]
    assert chosen_links("wet", lab.links()) == ["wet/1", "wet/2"]
    assert chosen_links(["wit/2", "all"], lab.links()) == ["wit/2", "wetland", "wet/1", "wet/2", "wit/1"]


def test_keys_that_do_not_apply_are_not_passed_over(caplog):
    with pytest.raises(controller.InputError, match=r"receiver_m: is for a plain link"):
        controller.Lab({"links": {"wet/1": {"receiver_m": [0, 1, 0]}}})
    with pytest.raises(controller.InputError, match=r"bench\.receiver_m"):
        lab_of("bob", bench={"receiver_m": [0, 1, 0]})
    lab_of(links={"bob": {"receiver_m": [0, 2, 0]}}, geometry={"station_antennas": 2})
    assert "station_antennas: is not used" in caplog.text and "links.bob.receiver_m: behind the surface" in caplog.text


def test_a_plain_link_is_drawn_as_in_free_space_from_its_own_ends():
    links = {"near": {"receiver_m": [0, -2, 0]}, "far": {"transmitter_m": [0, -6, 0], "receiver_m": [0, -2, 0]}}
    lab = lab_of(links=links, geometry={"source_m": [0, -3, 0], "rician_db": 90}, network={"carrier_hz": 3e9})
    one_metre = 10 * (0.1 / (4 * np.pi)) ** 2  # Friis, with 10 dB for the antennas
    for name, transmitter_m in (("near", 3), ("far", 6)):
        powers = np.abs(lab.draw_channels().link(name)[1]) ** 2
        np.testing.assert_allclose(powers, one_metre**2 / (transmitter_m * 2) ** 2, rtol=0.03)


def test_a_plain_link_changes_neither_the_sensors_channels_nor_their_plan():
    alone, both = (lab_of(*names, geometry={"sensors": 2}) for names in ((), ("wetland",)))
    plans = [controller.plan(alone), controller.plan(both), controller.plan(both, both.draw_channels())]
    for plan in plans:
        assert plan.problem.channels.links() == ["wet/1", "wet/2", "wit/1", "wit/2"]
        assert plan.objective_bit_per_hz == plans[0].objective_bit_per_hz


@pytest.mark.parametrize("name", ["wet/0", "wet/3", "wit/1/2", "wet/-1", "wet", "bob"])
def test_channels_refuse_a_link_that_they_lack(name):
    with pytest.raises(controller.InputError, match=name):
        lab_of(geometry={"sensors": 2}).draw_channels().link(name)


def random_link(name, rng):
    def numbers(*shape):
        return 1e-3 * (rng.normal(size=shape) + 1j * rng.normal(size=shape))

    coupling = Coupling(numbers(6, 6), numbers(6), numbers(6)) if name in ("eve", "wit/1") else None
    measured = MeasuredPattern(rng.integers(4, size=6).astype(np.uint8), rng.random()) if name != "bob" else None
    return Link(complex(numbers()), numbers(6), coupling, rng.random(), 1e-3 if name == "wet/1" else None, measured)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize("names", [["eve"], ["北 1", "eve", "bob"], ["eve", "wit/1", "bob", "wet/1"]])
def test_a_channel_file_gives_back_each_whole_link(tmp_path, names, suffix):
    rng = np.random.default_rng(0)
    links = {name: random_link(name, rng) for name in names}
    controller.save_channels(controller.Channels.of(links, 0.01), tmp_path / f"c{suffix}")
    loaded, reflection = controller.load_channels(tmp_path / f"c{suffix}"), np.exp(1j * np.arange(6))
    assert sorted(loaded.links()) == sorted(names)
    for name, link in links.items():
        for found in (loaded.whole_link(name), loaded.only([name] if "/" not in name else names).whole_link(name)):
            assert found.field(reflection) == link.field(reflection)
            assert (found.field_variance, found.harvest_gain) == (link.field_variance, link.harvest_gain)
            assert (found.measured and found.measured.gain) == (link.measured and link.measured.gain)


def test_scaling_a_link_scales_all_of_its_powers():
    link, reflection = random_link("wet/1", np.random.default_rng(0)), np.exp(1j * np.arange(6))
    for each in (link, random_link("eve", np.random.default_rng(1))):
        assert each.scaled(3).field(reflection) == pytest.approx(3 * each.field(reflection))
    scaled = link.scaled(3)
    ratios = scaled.field_variance / link.field_variance, scaled.measured.gain / link.measured.gain
    assert (*ratios, scaled.harvest_gain / link.harvest_gain) == pytest.approx((9, 9, 9))


@pytest.mark.parametrize("names", [np.array(["bob", "desk 2"]), np.array(["bob", "desk 2"], object)], ids=str)
@pytest.mark.parametrize("in_struct", [False, True])
def test_plain_links_are_read_as_matlab_users_write_them(tmp_path, names, in_struct):
    cascade = 1e-4 * np.arange(12).reshape(2, 6)
    arrays = {"plain_links": names, "plain_direct": [1e-4, 2e-4j], "plain_cascade": cascade.T}
    scipy.io.savemat(tmp_path / "c.mat", {"mine": arrays} if in_struct else arrays)
    direct, found = controller.load_channels(tmp_path / "c.mat").link("desk 2")
    assert direct == 2e-4j and np.array_equal(found, cascade[1])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"plain_links": None}, "plain_links must name each row"),
        ({"plain_links": [1, 2]}, "plain_links must name each row"),
        ({"plain_links": ["bob", "bob"]}, "rename one"),
        ({"plain_links": ["bob", "../x"]}, "not a plain link"),
        ({"plain_links": ["bob"]}, "plain_direct has shape 2"),
        ({"plain_direct": None}, "plain_direct missing"),
        ({"plain_cascade": np.ones((3, 6))}, "must be 2 links × N elements"),
        ({"plain_cascade": np.full((2, 6), np.nan)}, "is NaN"),
        ({"wet_direct": [1e-4]}, "wet_cascade, wit_direct"),
    ],
)
def test_damaged_plain_links_are_refused_with_the_cause(tmp_path, changes, message):
    arrays = {"plain_links": ["bob", "eve"], "plain_direct": [0, 0], "plain_cascade": np.ones((2, 6))} | changes
    np.savez(tmp_path / "c.npz", **{name: array for name, array in arrays.items() if array is not None})
    with pytest.raises(controller.InputError, match=rf"c\.npz.*{message}"):
        controller.load_channels(tmp_path / "c.npz")


def test_a_name_that_needs_quotes_is_told_so(tmp_path):
    (tmp_path / "lab.toml").write_text("[links.desk 2]\n")
    with pytest.raises(controller.InputError, match=r"line 1.*quote such a name"):
        controller.load_lab(tmp_path / "lab.toml")


def test_a_plain_links_measured_pattern_overrules_no_sensors_model():
    drawn = lab_of("wetland", "witness", geometry={"sensors": 1}).draw_channels()
    pattern = MeasuredPattern(np.zeros(6, np.uint8), 1e-3, overrules_model=True)
    channels = replace(drawn, measured=dict.fromkeys(["wetland", "witness", "wit/1"], pattern))
    assert [channels.overruled(kind) for kind in ("wet", "wit")] == [[], ["wit/1"]]
    assert channels.network().overruled() == ["wit/1"] and len(channels.overruled()) == 3
