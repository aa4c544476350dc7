"""The tinySA and the Ultra against their twins, trap by trap. The truth comes from the scene."""

import time

import numpy as np
import pytest

from drivers.errors import DeviceError, SettingsError
from drivers.instruments.registry import make_instrument_safe
from drivers.twins.pocket.tinysa import TinySaTwin
from drivers.twins.server import LOOPBACK
from tests.support.instrument_bench import CARRIER_HZ, LEVEL_DBM, STRONG, WEAK, true_dbm
from tests.support.pocket_bench import by_hand

BOTH = ("tinysa", "tinysa-ultra")


def sent_dbm(bench, frequency_hz):
    field = bench.scene.field("meter", np.array([time.perf_counter()]), frequency_hz, 1e3)
    return 20 * np.log10(abs(field[0])) - (true_dbm(STRONG) - LEVEL_DBM)


def lit_generator(bench, driver, level_dbm=-20.0, frequency_hz=CARRIER_HZ):
    generator = bench.open("source", "generator", driver=driver, max_level_dbm=20)
    generator.configure_source(frequency_hz, level_dbm)
    generator.set_output(True)
    return generator


@pytest.mark.parametrize(
    ("driver", "frequency_hz"),
    [("tinysa", 144e6), ("tinysa", 915e6), ("tinysa-ultra", 433e6), ("tinysa-ultra", 5.8e9)],
)
def test_it_reads_each_pattern_despite_a_users_zero_and_gain(bench, driver, frequency_hz):
    bench.scene.emit("source", LEVEL_DBM, frequency_hz)
    analyser = bench.open("meter", "analyser", driver=driver, averages=40)
    by_hand(bench.servers["meter"], "zero 150", "ext_gain -12")
    analyser.configure_meter(frequency_hz)
    for codes in (WEAK, STRONG, WEAK):
        bench.show(codes)
        assert analyser.read().level_db == pytest.approx(true_dbm(codes), abs=0.04)


@pytest.mark.parametrize("byte", [b"}", b"{", b"x", b"\r", b"\n"])
def test_data_that_look_like_the_end_are_read_by_count(bench, byte):
    bench.scene.impairments = bench.scene.impairments.model_copy(update={"reading_noise_db": 0})
    analyser = bench.lit_meter("analyser", driver="tinysa-ultra")
    wanted_dbm = (0x0F00 + byte[0]) / 32 - 170
    bench.scene.emit("source", LEVEL_DBM + wanted_dbm - true_dbm(STRONG), CARRIER_HZ)
    assert analyser.read().level_db == pytest.approx(wanted_dbm, abs=0.001)


def test_a_level_below_its_zero_does_not_wrap_round_to_a_huge_one(bench):
    analyser = bench.open("meter", "analyser", driver="tinysa")
    by_hand(bench.servers["meter"], "zero 100")
    analyser.configure_meter(CARRIER_HZ)
    assert analyser.read().level_db == pytest.approx(-130, abs=2)


@pytest.mark.parametrize(
    ("driver", "asked_hz", "actual_hz"), [("tinysa", 100e3, 112e3), ("tinysa", 1e6, 621e3), ("tinysa-ultra", 10, 200)]
)
def test_the_bandwidth_is_sent_in_kilohertz_and_read_back(bench, driver, asked_hz, actual_hz):
    assert bench.lit_meter("analyser", driver=driver, bandwidth_hz=asked_hz).rbw_hz == actual_hz


def test_the_attenuation_is_fixed_and_an_overload_is_flagged(bench):
    analyser = bench.lit_meter("analyser", driver="tinysa-ultra", reference_level_dbm=-60)
    assert bench.servers["meter"].state["attenuation_db"] == 0
    assert analyser.read().clipped
    with pytest.raises(SettingsError, match="at most 31"):
        analyser.close()
        bench.connect("meter", attenuation_db=40).configure_meter(CARRIER_HZ)


@pytest.mark.parametrize(
    ("hardware", "top_hz"), [(None, 959e6), ("V0.4.5.1", 5.33e9), ("V0.4.6", 5.42e9), ("V0.5.3", 7.37e9)]
)
def test_the_instruments_own_word_sets_its_range(bench, hardware, top_hz):
    bench.start("meter", "analyser", driver="tinysa-ultra")
    twin = TinySaTwin("meter", bench.scene, hardware)
    bench.callback(twin.close)
    analyser = bench.connect("meter", resource=f"socket://{LOOPBACK}:{twin.port}")
    bench.scene.emit("source", LEVEL_DBM, top_hz)
    analyser.configure_meter(top_hz)
    assert analyser.read().level_db == pytest.approx(true_dbm(STRONG), abs=0.1)
    for outside_hz in (top_hz + 1e6, 50e3):
        with pytest.raises(SettingsError, match=f"covers 0.1 to {top_hz / 1e6:g} MHz"):
            analyser.configure_meter(outside_hz)


def test_a_change_of_connector_is_announced(bench, caplog):
    bench.lit_meter("analyser", driver="tinysa").configure_meter(100e6)
    assert "LOW connector" in caplog.text


@pytest.mark.parametrize("command", ["mode low output", "resume"])
def test_an_analyser_that_somebody_took_over_gives_no_reading(bench, command):
    analyser = bench.lit_meter("analyser", driver="tinysa-ultra")
    by_hand(bench.servers["meter"], command)
    with pytest.raises(DeviceError, match="Leave its screen alone"):
        analyser.read()
    analyser.configure_meter(CARRIER_HZ)
    assert analyser.read().level_db == pytest.approx(true_dbm(STRONG), abs=0.1)


@pytest.mark.parametrize("reply", [b"{x\x00\x0f}", b"{" + b"x\x00\x0f" * 9 + b"}", b"{" + b"y\x00\x0f" * 8 + b"}"])
def test_a_scan_that_is_short_long_or_broken_gives_no_reading(bench, reply):
    bench.start("meter", "analyser", driver="tinysa")
    analyser, twin = bench.connect("meter"), bench.servers["meter"]
    analyser.configure_meter(CARRIER_HZ)
    analyser._line._timeout_s = 0.1
    twin.commands["scanraw"] = lambda _: reply
    with pytest.raises(DeviceError, match=r"\[instruments.meter\] at socket"):
        analyser.read()


def test_a_command_that_the_firmware_lacks_is_named(bench):
    analyser = bench.open("meter", "analyser", driver="tinysa")
    del bench.servers["meter"].commands["spur"]
    with pytest.raises(DeviceError, match=r"answered 'spur off' with 'spur\?'.*update its firmware"):
        analyser.configure_meter(CARRIER_HZ)


def test_a_command_that_was_cut_short_is_seen_in_its_echo(bench):
    analyser = bench.lit_meter("analyser", driver="tinysa")
    bench.servers["meter"].line_bytes = 24
    with pytest.raises(DeviceError, match="echoed"):
        analyser.read()


def test_an_abandoned_command_is_sent_once_more(bench):
    generator = bench.open("source", "generator", driver="tinysa-ultra")
    bench.servers["source"].abandons = 1
    generator.configure_source(CARRIER_HZ, -30)
    generator.set_output(True)
    assert (sent_dbm(bench, CARRIER_HZ), generator.retries) == pytest.approx((-30, 1))
    bench.servers["source"].abandons = 2
    with pytest.raises(DeviceError, match="too busy"):
        generator.configure_source(CARRIER_HZ, -40)
    assert not bench.scene.radiating()


@pytest.mark.parametrize("offset_db", [0.0, -1.5])
@pytest.mark.parametrize(
    ("driver", "frequency_hz", "lowest_dbm"),
    [("tinysa", 100e6, -76), ("tinysa", 915e6, -32), ("tinysa-ultra", 2.4e9, -115)],
)
def test_the_level_reported_is_the_one_sent_and_never_above_the_one_asked(
    bench, driver, frequency_hz, lowest_dbm, offset_db
):
    generator = bench.open("source", "generator", driver=driver, max_level_dbm=20)
    bench.servers["source"].offsets_db = dict.fromkeys(("low output", "high output", "switch"), offset_db)
    for asked_dbm in np.linspace(lowest_dbm, 20, 23):
        reported_dbm = generator.configure_source(frequency_hz, asked_dbm)
        assert not bench.scene.radiating()
        generator.set_output(True)
        assert sent_dbm(bench, frequency_hz) == pytest.approx(reported_dbm)
        assert reported_dbm <= asked_dbm


def test_a_level_that_it_lacks_is_warned_of_or_refused(bench, caplog):
    generator = lit_generator(bench, "tinysa-ultra", -10)
    assert "cannot give -10 dBm, so it is set to -18.5 dBm" in caplog.text
    with pytest.raises(SettingsError, match="goes down to -115 dBm"):
        generator.configure_source(CARRIER_HZ, -120)
    with pytest.raises(DeviceError, match="not been configured"):
        generator.set_output(True)
    assert not bench.scene.radiating()


@pytest.mark.parametrize("driver", BOTH)
def test_a_level_above_the_cap_never_reaches_the_wire(bench, driver):
    generator = bench.open("source", "generator", driver=driver, max_level_dbm=-30)
    messages = bench.servers["source"].messages
    with pytest.raises(SettingsError, match="max_level_dbm = -30"):
        generator.configure_source(CARRIER_HZ, -29)
    assert bench.servers["source"].messages == messages


def test_a_generator_that_was_left_modulated_sends_a_plain_tone(bench):
    generator = bench.open("source", "generator", driver="tinysa-ultra")
    by_hand(bench.servers["source"], "mode low output", "modulation am", "output on")
    generator.configure_source(CARRIER_HZ, -30)
    generator.set_output(True)
    assert sent_dbm(bench, CARRIER_HZ) == pytest.approx(-30)


@pytest.mark.parametrize("command", ["sweep cw 900000000", "mode low input", "pause"])
def test_switching_on_again_notices_a_change_by_hand(bench, command):
    generator = lit_generator(bench, "tinysa-ultra")
    by_hand(bench.servers["source"], command)
    with pytest.raises(DeviceError, match="is not generating at"):
        generator.set_output(True)


@pytest.mark.parametrize("driver", BOTH)
def test_safe_silences_one_that_was_left_on_and_paused(bench, driver):
    lit_generator(bench, driver).close()
    by_hand(bench.servers["source"], "pause")
    assert bench.scene.radiating()
    make_instrument_safe("source", bench.settings["source"])
    assert not bench.scene.radiating()


@pytest.mark.parametrize(("frequency_hz", "recorded_dbm"), [(2.45e9, -18.5), (5.2e9, -22.0), (7e9, -30.5)])
def test_an_ultra_gives_the_level_that_is_recorded_where_its_output_has_a_loss(bench, frequency_hz, recorded_dbm):
    """A ZS407 falls short by 2.5 dB at 5.2 GHz and by 10.8 dB at 7 GHz. One more is kept for its temperature."""
    generator = bench.open("source", "generator", driver="tinysa-ultra")
    assert generator.configure_source(frequency_hz, -10.0) == recorded_dbm
    generator.set_output(True)
    assert sent_dbm(bench, frequency_hz) == pytest.approx(recorded_dbm, abs=1e-6)


def test_an_ultra_that_prints_no_table_of_its_loss_is_warned_of(bench, caplog):
    generator = bench.open("source", "generator", driver="tinysa-ultra")
    del bench.servers["source"].commands["correction"]
    generator.configure_source(5.2e9, -20.0)
    assert "may give several dB less" in caplog.text


@pytest.mark.parametrize("command", ["ext_gain 10", "zero 150", "rbw 3", "attenuate 30"])
def test_an_analyser_whose_scale_is_changed_by_hand_gives_no_reading(bench, command):
    meter = bench.lit_meter("analyser", driver="tinysa-ultra")
    by_hand(bench.servers["meter"], command)
    with pytest.raises(DeviceError, match=f"its {command.split()[0]} changed"):
        meter.read()
    meter.configure_meter(CARRIER_HZ)
    assert meter.read().level_db == pytest.approx(true_dbm(STRONG), abs=0.1)
