"""The bytes that leave the SPI pins, worked out by hand, and the voltage limit."""

import contextlib
import itertools
from pathlib import Path

import numpy as np
import pytest
from pydantic import ValidationError

from controller.lab.lab import load_lab
from drivers.boards.registry import check_board, open_board
from drivers.boards.settings import BoardSettings
from drivers.boards.wiring import encoder_for
from drivers.errors import SettingsError
from drivers.interfaces import Step, SurfaceLayout
from drivers.twins.circuits import DacChain, ShiftRegisterChain
from tests.support.board_bench import serial_device
from tests.support.bridge_rig import EMULATED, Rig
from tests.support.emulator import LATCH

EXAMPLES = Path(__file__).parents[2] / "examples"
FOUR = SurfaceLayout(1, 4, 2)


def frame(wiring, layout, codes):
    return encoder_for(BoardSettings(wiring=wiring), layout).encode(np.array(codes, np.uint8)).hex()


def varactors(*bias_v, elements=1):
    return SurfaceLayout(1, elements, (len(bias_v) - 1).bit_length(), np.array(bias_v, float))


def through_the_firmware(example, chip, codes):
    """The bursts before each latch, as hex, when the codes are set and then played; and the latch's idle level."""
    lab = load_lab(EXAMPLES / example)
    with Rig(chip) as rig:
        # The notice is repeated, since opening the port discards what came before.
        with serial_device(lambda data: rig.exchange(data) if data else rig.boot_notice) as port:
            settings = lab.settings.board.model_copy(update={"port": port})
            with contextlib.closing(open_board(settings, lab.layout)) as board:
                board.set_pattern(codes)
                board.load([Step(codes, 0.002)])
                board.play()
        return [[burst.hex() for burst in bursts] for _, bursts in rig.pins.latches], rig.device.levels[LATCH]


@pytest.mark.parametrize("chip", EMULATED)
def test_the_pin_diode_example_on_the_firmwares_pins(chip):
    codes = np.zeros((8, 8), np.uint8)
    codes[0, 0] = codes[1, 0] = codes[2, 1:3] = codes[7, 4:] = 1
    assert through_the_firmware("pin_diode.toml", chip, codes.ravel()) == ([["f0fffffffff97ffe"]] * 2, 0)


@pytest.mark.parametrize("chip", EMULATED)
def test_the_varactor_example_on_the_firmwares_pins(chip):
    codes = np.zeros(32, np.uint8)
    codes[[0, 1, 16, 31]] = 1, 3, 2, 1  # 4, 10, 7 and 4 V of 10
    idle = [f"0{channel:x}000000" * 2 for channel in range(2, 15)]
    bursts = ["00b3330000666600", "0100000001ffff00", *idle, "0f6666000f000000"]  # the far chip's word goes first
    expected = [["7a0001007a000100", *bursts], bursts]
    assert through_the_firmware("varactor.toml", chip, codes) == (expected, 1)


@pytest.mark.parametrize(
    ("wiring", "expected"),
    [
        ({}, "e1"),
        ({"invert": True}, "1e"),
        ({"bit_order": "msb-first"}, "d2"),
        ({"order": "far-first"}, "87"),
        ({"order": "far-first", "bit_order": "msb-first"}, "4b"),
        ({"outputs": 16}, "00e1"),
        ({"outputs": 16, "order": "far-first"}, "8700"),
        ({"bits_per_element": 4}, "3201"),
        ({"pad_every": 3, "pad_bits": 2}, "0321"),
        ({"code_outputs": [1, 2, 4, 8]}, "8412"),
    ],
)
def test_shift_register_options(wiring, expected):
    assert frame(wiring, FOUR, [1, 0, 2, 3]) == expected


def test_a_map_may_leave_outputs_unused():
    assert frame({}, SurfaceLayout(1, 3, 1, chain_position=np.array([9, 0, 2])), [1, 0, 1]) == "0204"


def test_a_published_prototype_with_six_cells_and_two_spare_bits_a_row_all_inverted():
    wiring = {"pad_every": 6, "pad_bits": 2, "invert": True, "order": "far-first"}
    codes = [[1, 0, 0, 0, 0, 0], [0, 0, 0, 0, 0, 1], [1] * 6, [0] * 6]
    assert frame(wiring, SurfaceLayout(4, 6, 1), np.ravel(codes)) == "7ffb03ff"


def test_dac_words_of_another_format():
    dac = {"channels": 2, "word_bits": 16, "command": 0x3000, "channel_shift": 15, "value_bits": 12, "value_shift": 0}
    dac |= {"span_v": (-15, 15), "max_v": 14}
    assert frame({"dac": dac}, varactors(0, 7.5, elements=3), [1, 0, 1]) == "3c003c00b800b800"


def test_the_twins_registers_undo_every_wiring():
    rng = np.random.default_rng(0)
    options = {
        "order": ["near-first", "far-first"],
        "bit_order": ["lsb-first", "msb-first"],
        "invert": [False, True],
        "pad_bits": [0, 3],
        "code_outputs": [None, (6, 0, 5, 3)],
        "outputs": [None, 128],
    }
    for values in itertools.product(*options.values()):
        settings = BoardSettings(wiring={"pad_every": 4, **dict(zip(options, values, strict=True))})
        layout = SurfaceLayout(3, 5, 2, chain_position=rng.permutation(20)[:15])
        chain, codes = ShiftRegisterChain(settings.wiring, layout), rng.integers(4, size=15, dtype=np.uint8)
        chain.shift(encoder_for(settings, layout).encode(codes))
        assert (chain.latch() == codes).all(), values


def test_rounding_never_takes_a_bias_past_its_limits():
    rng = np.random.default_rng(0)
    for _ in range(200):
        min_v, max_v = rng.uniform(0, 2), rng.uniform(8, 14)
        span_v = [(0, 15), (-15, 15), (20, -5)][rng.integers(3)]
        dac = {"value_bits": 8, "span_v": span_v, "min_v": min_v, "max_v": max_v}
        settings, layout = BoardSettings(wiring={"dac": dac}), varactors(min_v, max_v, elements=2)
        chain, words = DacChain(settings.wiring.dac, layout), encoder_for(settings, layout).encode(np.array([0, 1]))
        chain.shift(words[:4])
        chain.shift(words[4:])
        chain.latch()
        step_v = abs(span_v[1] - span_v[0]) / 256
        assert min_v <= chain.output_v[0] <= min_v + step_v
        assert max_v - step_v <= chain.output_v[1] <= max_v


@pytest.mark.parametrize(
    ("wiring", "layout", "message"),
    [
        ({"dac": {"max_v": 4}}, varactors(0, 4.001), "code 1 needs 4.001 V, outside the limits"),
        ({"dac": {"span_v": (-5, 5)}}, varactors(-0.1, 4), "code 0 needs -0.1 V, outside the limits"),
        ({"dac": {}}, varactors(0, np.nan), "outside the limits"),
        ({"dac": {"max_v": 20}}, varactors(0, 12), r"span_v = \[0, 5\] cannot give"),
        ({"dac": {}}, FOUR, "bias_v column"),
        ({"bits_per_element": 1}, FOUR, "the codes need 2"),
        ({"code_outputs": [0, 1, 1, 2]}, FOUR, "4 different values"),
        ({"outputs": 8}, SurfaceLayout(1, 5, 2), "the elements need 10"),
        ({}, SurfaceLayout(1, 2, 1, chain_position=np.array([3, 3])), "position 3 to more than one"),
        ({}, SurfaceLayout(64, 64, 1), "512 bytes.*Arduino Mega"),
        ({"spi_hz": 1e5}, FOUR, "too slow"),
    ],
)
def test_impossible_wiring_is_refused_before_a_port_is_opened(wiring, layout, message):
    with pytest.raises(SettingsError, match=message):
        check_board(BoardSettings(wiring=wiring), layout)


@pytest.mark.parametrize(
    ("wiring", "message"),
    [
        ({"dac": {"word_bits": 16}}, "must fit"),
        ({"dac": {"command": 0x100}}, "overlap"),
        ({"dac": {"min_v": 6}}, "below max_v"),
        ({"dac": {}, "invert": True}, "invert describes shift registers"),
    ],
)
def test_contradictory_settings_are_refused(wiring, message):
    with pytest.raises(ValidationError, match=message):
        BoardSettings(wiring=wiring)
