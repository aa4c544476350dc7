"""The NanoVNA-H, the V2 and the LiteVNA against their twins, trap by trap. The truth comes from the scene."""

import time

import numpy as np
import pytest

from drivers.errors import DeviceError, LastingError, SettingsError
from drivers.instruments.registry import make_instrument_safe
from drivers.twins.pocket.vnas import RAW_DELAY_S, RAW_LOSS_DB
from tests.support.instrument_bench import CARRIER_HZ, LEVEL_DBM, STRONG, WEAK, InstrumentBench, true_dbm, true_s21

ALL = ("nanovna", "nanovna-v2", "litevna")


def raw(s21, frequency_hz):
    return s21 * 10 ** (-RAW_LOSS_DB / 20) * np.exp(-2j * np.pi * frequency_hz * RAW_DELAY_S)


def lit(bench, driver, **keys):
    vna = bench.open("vna", "vna", driver=driver, **keys)
    vna.configure_meter(CARRIER_HZ)
    vna.configure_source(CARRIER_HZ, LEVEL_DBM)
    vna.set_output(True)
    return vna


@pytest.mark.parametrize("averages", [1, 300])
@pytest.mark.parametrize("driver", ALL)
def test_a_reading_holds_no_stored_calibration_and_nothing_from_the_pattern_before(vna_bench, driver, averages):
    vna = lit(vna_bench, driver, averages=averages, bandwidth_hz=4e3 if driver == "nanovna" else None)
    for codes in (WEAK, STRONG, WEAK):
        time.sleep(0.03)  # for the queue to fill
        vna_bench.show(codes)
        assert vna.read().s21 == pytest.approx(raw(true_s21(codes), CARRIER_HZ), rel=0.03)


@pytest.mark.parametrize("driver", ALL)
def test_levels_are_absolute_only_with_an_offset(vna_bench, driver):
    vna = lit(vna_bench, driver, offset_db=7.5, averages=8)
    assert (vna.unit, vna.read().level_db) == ("dBm", pytest.approx(true_dbm(STRONG), abs=0.1))
    assert vna.configure_source(CARRIER_HZ, LEVEL_DBM) == LEVEL_DBM
    vna.close()
    vna = vna_bench.connect("vna", offset_db=None)
    assert (vna.unit, vna.configure_source(CARRIER_HZ, LEVEL_DBM)) == ("dBFS", None)


@pytest.mark.parametrize(
    "axis_hz",
    [np.linspace(0.7e9, 1.2e9, 301), [0.8e9, 0.81e9, 0.82e9, 0.9e9, 1.4e9], [1e9], np.linspace(1e9, 1.1e9, 7)],
)
@pytest.mark.parametrize("driver", ALL)
def test_a_sweep_gives_each_frequency_its_own_value_and_returns_to_the_carrier(driver, axis_hz):
    def delayed(reflection, _, frequency_hz, __):
        return 0.01 * reflection[:, 0] * np.exp(-2j * np.pi * frequency_hz * 40e-9)

    with InstrumentBench("vna", "vna", delayed, reading_noise_db=0) as bench:
        vna = lit(bench, driver)
        bench.show(WEAK)
        readings, axis_hz = [*vna.sweep(axis_hz), vna.read()], np.append(axis_hz, CARRIER_HZ)
    truth = raw(-0.01 * np.exp(-2j * np.pi * axis_hz * 40e-9), axis_hz)
    assert [reading.s21 for reading in readings] == pytest.approx(truth, rel=0.002)


@pytest.mark.parametrize(("driver", "top_hz"), [("nanovna", 2.7e9), ("nanovna-v2", 4.4e9), ("litevna", 6.3e9)])
def test_a_frequency_outside_its_range_is_refused(vna_bench, driver, top_hz):
    vna = lit(vna_bench, driver)
    assert vna.sweep([top_hz])[0].s21 == pytest.approx(raw(true_s21(STRONG), top_hz), rel=0.03)
    for attempt in (
        vna.configure_meter,
        lambda hz: vna.configure_source(hz, LEVEL_DBM),
        lambda hz: vna.sweep([1e9, hz]),
    ):
        with pytest.raises(SettingsError, match=f"covers 0.05 to {top_hz / 1e6:g} MHz"):
            attempt(top_hz + 1e6)


def test_the_first_v2_ends_at_3_ghz(vna_bench):
    vna_bench.start("vna", "vna", driver="nanovna-v2")
    vna_bench.servers["vna"].versions = bytes([2, 1, 2, 1, 1])
    with pytest.raises(SettingsError, match=r"NanoVNA V2 covers 0\.05 to 3000 MHz"):
        vna_bench.connect("vna").configure_meter(3.5e9)


def test_a_weak_harmonic_and_a_level_that_cannot_be_set_are_warned_of(vna_bench, caplog):
    vna_bench.open("vna", "vna", driver="nanovna").configure_source(2.45e9, -20)
    assert "weak harmonic" in caplog.text and "cannot be set to -20 dBm" in caplog.text


@pytest.mark.parametrize(("bandwidth_hz", "divider"), [(None, 3), (100, 39), (1e6, 0)])
def test_the_bandwidth_is_sent_as_a_divider(vna_bench, bandwidth_hz, divider):
    assert lit(vna_bench, "nanovna", bandwidth_hz=bandwidth_hz).if_bandwidth_hz == 4000 / (divider + 1)
    assert vna_bench.servers["vna"].divider == divider


@pytest.mark.parametrize("driver", ALL)
def test_off_parks_a_source_that_wakes_sweeping(vna_bench, driver):
    vna_bench.start("vna", "vna", driver=driver)
    assert vna_bench.scene.radiating()
    make_instrument_safe("vna", vna_bench.settings["vna"])
    assert not vna_bench.scene.radiating()
    meter = vna_bench.connect("vna")
    meter.configure_meter(CARRIER_HZ)
    meter.configure_source(CARRIER_HZ, LEVEL_DBM)
    with pytest.raises(DeviceError, match="only while its own output is on"):
        meter.read()
    assert not vna_bench.scene.radiating()


@pytest.mark.parametrize("position", [0, 17, 24, 31])
def test_a_record_with_a_changed_byte_gives_no_reading(vna_bench, position):
    vna, twin = lit(vna_bench, "litevna"), vna_bench.servers["vna"]

    def corrupt(data):
        changed = bytearray(data)
        changed[position - 32] ^= 0x10
        return bytes(changed)

    twin.outgoing = corrupt
    with pytest.raises(DeviceError, match="wrong checksum"):
        vna.read()
    del twin.outgoing
    assert vna.read().s21 == pytest.approx(raw(true_s21(STRONG), CARRIER_HZ), rel=0.03)


def test_a_command_that_a_killed_program_left_half_sent_is_flushed(vna_bench):
    vna_bench.start("vna", "vna", driver="litevna")
    vna_bench.servers["vna"]._unread = b"\x23"
    assert vna_bench.connect("vna").identity.startswith("LiteVNA")


def test_a_litevna_that_was_left_applying_its_calibration_gives_raw_s21(vna_bench):
    vna_bench.start("vna", "vna", driver="litevna")
    vna_bench.servers["vna"]._registers[0x26] = 3
    vna = vna_bench.connect("vna")
    vna.configure_source(CARRIER_HZ, LEVEL_DBM)
    vna.set_output(True)
    assert vna.read().s21 == pytest.approx(raw(true_s21(STRONG), CARRIER_HZ), rel=0.03)


def test_a_bootloader_is_not_taken_for_an_instrument(vna_bench):
    vna_bench.start("vna", "vna", driver="litevna")
    vna_bench.servers["vna"].versions = bytes([2, 1, 0, 0xFF, 0])
    with pytest.raises(LastingError, match="firmware update"):
        vna_bench.connect("vna")
