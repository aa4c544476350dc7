"""The simulated truth against textbook array theory and sums written out by hand."""

import numpy as np
import pytest

import controller
from controller.bench.simulation import simulate
from controller.bench.simulation.fading import Fading
from controller.formats.channels import read_channels
from controller.lab.steering import steered_pattern
from controller.model.errors import InputError
from drivers.instruments.registry import open_instrument
from drivers.positioners.registry import open_positioner

CARRIER_HZ, C = 5.53e9, 299_792_458.0
ANGLES = np.arange(-80, 80.1, 0.25)
TABLE = {"table": {"driver": "rotctld"}}


def range_lab(positioners=TABLE, surface=None, geometry=None, **simulation):
    """An antenna range: the source on the normal, and next to nothing but the line of sight through the surface."""
    places = {"surface_m": [0, 0, 0], "source_m": [0, -30, 0], "sensors_m": [[10, -20, 0]]}
    return controller.Lab(
        {
            "surface": surface or {"rows": 2, "columns": 16, "bits": 7},
            "geometry": places | {"rician_db": 100, "direct_loss_db": 200} | (geometry or {}),
            "positioners": positioners,
            "simulation": simulation,
        }
    )


def gains_along(scene, codes, axis, values, frequency_hz=CARRIER_HZ):
    gains = []
    for value in values:
        scene.move({axis: value})
        gains.append(scene.true_gains("wet/1", codes[None], frequency_hz)[0])
    return np.array(gains)


@pytest.mark.parametrize("positioners", [{}, TABLE])
def test_at_rest_the_truth_is_what_the_geometry_draws(positioners):
    lab = controller.Lab({"geometry": {"seed": 5}, "positioners": positioners})
    codes = lab.surface.random_codes(5, np.random.default_rng(0))
    with simulate(lab) as simulation:
        for link in ("wet/1", "wit/6"):
            direct, cascade = lab.draw_channels().link(link)
            expected = np.abs(direct + lab.surface.states[codes] @ cascade) ** 2
            assert simulation.scene.true_gains(link, codes, CARRIER_HZ) == pytest.approx(expected, rel=1e-9, abs=0)


@pytest.mark.parametrize("aim_deg", [-50, 0, 35])
@pytest.mark.parametrize("ratio", [1.0, 0.9, 1.1])
def test_a_beam_peaks_where_it_was_aimed_and_squints(aim_deg, ratio):
    lab = range_lab()
    with simulate(lab) as simulation:
        gains = gains_along(simulation.scene, steered_pattern(lab, aim_deg), "azimuth_deg", ANGLES, ratio * CARRIER_HZ)
    assert ANGLES[gains.argmax()] == pytest.approx(np.degrees(np.arcsin(np.sin(np.radians(aim_deg)) / ratio)), abs=0.25)


def test_elevation_runs_toward_the_top_row():
    lab = range_lab(surface={"rows": 16, "columns": 2, "bits": 7})
    with simulate(lab) as simulation:
        simulation.scene.move({"azimuth_deg": 0})
        gains = gains_along(simulation.scene, steered_pattern(lab, 0, 25), "elevation_deg", ANGLES)
    assert ANGLES[gains.argmax()] == pytest.approx(25, abs=0.25)


def test_a_turned_surface_is_a_mirror():
    lab = range_lab(positioner_moves="surface")
    with simulate(lab) as simulation:
        gains = gains_along(simulation.scene, np.zeros(32, np.uint8), "azimuth_deg", ANGLES)
    assert ANGLES[gains.argmax()] == pytest.approx(np.degrees(np.arctan2(10, 20)) / 2, abs=0.3)


def test_behind_the_surface_there_is_no_mirror_beam():
    lab = range_lab()
    with simulate(lab) as simulation:
        front, back = gains_along(simulation.scene, steered_pattern(lab, 30), "azimuth_deg", [30, 150])
    assert 10 * np.log10(front / back) == pytest.approx(30)


def test_the_near_field_is_the_sum_of_spherical_waves():
    slide = {"slide": {"driver": "manual", "limits": {"x_cm": [-50, 50]}}}
    places = {"source_m": [0.1, -0.4, 0.05], "sensors_m": [[-0.1, -0.3, 0]], "surface_exponent": 2}
    lab = range_lab(slide, {"rows": 1, "columns": 16, "bits": 7}, places, near_field=True)
    codes, frequency_hz = lab.surface.random_codes(1, np.random.default_rng(0))[0], 6e9
    elements_m = np.outer((np.arange(16) - 7.5) * C / CARRIER_HZ / 2, [1, 0, 0])
    first, second = (np.linalg.norm(elements_m - at, axis=1) for at in ([0.1, -0.4, 0.05], [0.15, -0.3, 0]))
    paths = 0.01 / (first * second) * np.exp(-2j * np.pi * frequency_hz * (first + second) / C)
    with simulate(lab) as simulation:
        (gain,) = gains_along(simulation.scene, codes, "x_cm", [25], frequency_hz)
    assert gain == pytest.approx(abs(paths @ lab.surface.states[codes]) ** 2, rel=1e-3)


def test_the_state_table_follows_frequency_and_says_where_it_ends(tmp_path, caplog):
    rows = "0,5e9,0,0\n0,6e9,-10,0\n1,5e9,0,180\n1,6e9,0,170\n"
    (tmp_path / "states.csv").write_text("code,frequency_hz,magnitude_db,phase_deg\n" + rows)
    lab = range_lab(surface={"rows": 1, "columns": 1, "states": str(tmp_path / "states.csv")})
    with simulate(lab) as simulation:
        gains = [simulation.scene.true_gains("wet/1", np.array([[0]]), each)[0] for each in (5e9, 5.5e9, 7e9, 8e9)]
    assert 10 * np.log10(np.array(gains) / gains[0]) == pytest.approx([0, -5, -5.3, -5.3], abs=0.01)
    assert caplog.text.count("outside the state table") == 1


def test_the_production_driver_moves_the_scene():
    lab = range_lab()
    codes = steered_pattern(lab, -40)[None]
    with simulate(lab) as simulation:
        assert "127.0.0.1" in simulation.addresses()["positioners.table"]
        before = simulation.scene.true_gains("wet/1", codes, CARRIER_HZ)
        positioner = open_positioner("table", simulation.lab.settings.positioners["table"])
        positioner.move_to({"azimuth_deg": -40})
        positioner.close()
        assert simulation.scene.true_gains("wet/1", codes, CARRIER_HZ) > 30 * before


def test_axes_with_other_names_are_explained(caplog):
    own = {"mast": {"driver": "manual", "limits": {"turn_deg": [-90, 90], "rail_mm": [0, 1e5]}}}
    with simulate(range_lab(own)):
        assert "takes turn_deg for the azimuth" in caplog.text
        assert "rail_mm moves nothing" in caplog.text
    with simulate(range_lab(own, axes={"rail_mm": "distance"})) as simulation:
        near, far = gains_along(simulation.scene, np.zeros(32, np.uint8), "rail_mm", [4e4, 8e4])
    assert near / far == pytest.approx(2**2.2, rel=0.02)
    for axes, cause in (({"rail_mm": "azimuth"}, "wrong unit"), ({"lift_m": "z"}, "no positioner has the axis")):
        with pytest.raises(InputError, match=cause), simulate(range_lab(own, axes=axes)):
            pass


def test_two_coupled_elements_bounce_the_wave_between_them():
    lab = range_lab({}, {"rows": 1, "columns": 2}, {"sensors_m": [[0, -20, 0]]}, coupling_db=-10)
    _, cascade = lab.draw_channels().link("wet/1")
    s, first, second = -(10**-0.5), 1, 1j  # half a wavelength apart; codes 0 and 1
    expected = cascade[0] * (first + second + 2 * s * first * second) / (1 - s**2 * first * second)
    with simulate(lab) as simulation:
        (gain,) = simulation.scene.true_gains("wet/1", np.array([[0, 1]]), CARRIER_HZ)
    assert gain == pytest.approx(abs(expected) ** 2, rel=1e-3, abs=0)


@pytest.mark.parametrize("elements", [6, 150])
def test_a_multiport_file_is_the_truth_with_its_own_coupling(tmp_path, caplog, elements):
    rng = np.random.default_rng(0)
    ports = rng.standard_normal((elements + 4, 2 * (elements + 4))).view(complex) * 0.15 / np.sqrt(elements)
    np.savez(tmp_path / "network.npz", scattering=ports)
    lab = controller.Lab({"surface": {"rows": 1, "columns": elements}, "simulation": {"coupling_db": -30}})
    codes = lab.surface.random_codes(1, rng)
    gamma, n = np.diag(lab.surface.states[codes[0]]), elements
    through = ports[:, :n] @ gamma @ np.linalg.inv(np.eye(n) - ports[:n, :n] @ gamma) @ ports[:n]
    with simulate(lab, read_channels(tmp_path / "network.npz")) as simulation:
        for link, at in (("wet/2", (n + 3, n)), ("wit/1", (n + 1, n + 2))):
            assert simulation.scene.true_gains(link, codes, CARRIER_HZ) == pytest.approx(
                abs((ports + through)[at]) ** 2
            )
    assert "coupling_db is not used" in caplog.text


def test_the_geometrys_channels_are_the_same_truth_when_they_are_handed_over():
    lab = range_lab({}, geometry={"source_m": [0, -0.5, 0]}, near_field=True, coupling_db=-15)
    codes, gains = lab.surface.random_codes(4, np.random.default_rng(0)), []
    for truth in (None, lab.draw_channels()):
        with simulate(lab, truth) as simulation:
            gains.append(simulation.scene.true_gains("wet/1", codes, CARRIER_HZ))
    assert np.array_equal(*gains)


def test_spread_differs_between_elements_by_as_much_as_stated():
    lab = range_lab({}, {"rows": 1, "columns": 1, "bits": 8}, element_spread_db=1.5)
    with simulate(lab) as simulation:
        gains = simulation.scene.true_gains("wet/1", np.arange(256)[:, None], CARRIER_HZ)
    assert np.std(10 * np.log10(gains)) == pytest.approx(1.5, rel=0.15)


def test_each_antenna_is_a_link_that_a_vna_reads_with_its_phase():
    geometry = {"sensors": 2, "station_antennas": 2, "access_point_antennas": 3}
    quiet = {"reading_noise_db": 0, "noise_floor_dbm": -250}
    lab = controller.Lab({"geometry": geometry, "instruments": {"vna": {"kind": "vna"}}, "simulation": quiet})
    truth = lab.draw_channels()
    with simulate(lab) as simulation:
        wired = simulation.lab.settings
        vna, mover = (open_instrument(name, wired.instruments[name]) for name in ("vna", "antenna-mover"))
        vna.configure_meter(CARRIER_HZ)
        vna.configure_source(CARRIER_HZ, -10)
        vna.set_output(True)
        for link in ("wet/2/2", "wit/1/3", "wet/1/1"):
            mover.send(wired.link(link).commands)
            assert vna.read().s21 == pytest.approx(truth.field(link, np.ones(30)), rel=1e-4)
        vna.close()
        mover.close()


def test_a_dc_meter_reads_the_labs_rectifier(tmp_path):
    (tmp_path / "curve.csv").write_text("level_dbm,efficiency_percent\n-100,10\n0,60\n")
    instruments = {"generator": {"kind": "generator"}, "dmm": {"kind": "dc-meter", "load_ohm": 2000, "settle_s": 0}}
    tables = {"network": {"harvester": str(tmp_path / "curve.csv")}, "simulation": {"reading_noise_db": 0}}
    lab = controller.Lab(tables | {"instruments": instruments})
    received_w = 1e-3 * abs(lab.draw_channels().field("wet/1", np.ones(30))) ** 2
    with simulate(lab) as simulation:
        simulation.scene.emit("generator", 0.0, CARRIER_HZ)
        meter = open_instrument("dmm", simulation.lab.settings.instruments["dmm"])
        meter.configure_dc()
        power_w = meter.read_dc().power_w
        meter.close()
    efficiency = 0.6 + 0.005 * 10 * np.log10(received_w * 1e3)
    assert power_w == pytest.approx(efficiency * received_w, rel=1e-3, abs=0)


def test_coupling_that_would_amplify_is_refused_with_the_limit():
    with pytest.raises(InputError, match=r"coupling_db: .* the most is -\d") as refusal:
        simulate(range_lab(coupling_db=-1)).__enter__()
    with simulate(range_lab(coupling_db=float(str(refusal.value).split()[-1]))):
        pass


def test_fading_has_its_half_life_whatever_is_asked_first():
    start = np.random.default_rng(0).standard_normal(40_000).view(complex) / np.sqrt(2)
    fading, other = (Fading(start, np.ones(20_000), 2.0, [100.0], [7]) for _ in range(2))
    for begin_s, lag_s, expected in ((0, 2, 0.5), (3.3, 0.2, 2**-0.1), (61, 6, 0.125), (99.9, 0.2, 0)):
        first, second = fading.at(begin_s), fading.at(begin_s + lag_s)
        assert np.mean(np.abs(second) ** 2) == pytest.approx(1, abs=0.03)
        assert np.mean(first * second.conj()).real == pytest.approx(expected, abs=0.02)
    assert np.array_equal(other.at(3.3), fading.at(3.3))


def test_the_channel_can_age_by_patterns_and_not_by_the_clock():
    codes = np.zeros((1, 32), np.uint8)
    gains = []
    with simulate(range_lab(sudden_moves_s=[2.5], seconds_per_pattern=1)) as simulation:
        for count in range(4):
            simulation.scene.latch(1e12 + count, codes[0])
            gains.append(simulation.scene.true_gains("wet/1", codes, CARRIER_HZ)[0])
    assert gains[0] == gains[1] != gains[2] == gains[3]
