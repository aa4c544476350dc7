"""From a pattern's codes to the frame that the bridge shifts out."""

import numpy as np
from numpy.typing import NDArray

from drivers.boards.driver import state_count
from drivers.boards.settings import BoardSettings, DacSettings, WiringSettings
from drivers.errors import SettingsError
from drivers.interfaces import Codes, SurfaceLayout

_MAX_POSITION = 2**19


class ShiftRegisterEncoder:
    """Turns patterns into frames for a chain of shift registers.

    The element at position p drives the W outputs from p·W + (p // pad_every)·pad_bits on.
    """

    setup_bursts: tuple[bytes, ...] = ()

    def __init__(self, wiring: WiringSettings, layout: SurfaceLayout) -> None:
        states = state_count(layout)
        words = np.array(range(states) if wiring.code_outputs is None else wiring.code_outputs, np.int64)
        if len(words) != states or len(set(words)) != states:
            raise SettingsError(f"[board.wiring] code_outputs needs {states} different values, one for each code")
        needed = int(words.max()).bit_length()
        width = wiring.bits_per_element or needed
        if width < needed:
            raise SettingsError(f"[board.wiring] bits_per_element is {width}, but the codes need {needed}")
        shifts = np.arange(width)[:: 1 if wiring.bit_order == "lsb-first" else -1]
        self._levels = (words[:, None] >> shifts & 1).astype(bool)

        positions = chain_positions(layout)
        outputs = (positions * width + positions // wiring.pad_every * wiring.pad_bits)[:, None] + np.arange(width)
        used = int(outputs.max()) + 1
        if wiring.outputs and wiring.outputs < used:
            raise SettingsError(f"[board.wiring] outputs is {wiring.outputs}, but the elements need {used}")
        self.frame_bytes = self.burst_bytes = -(-(wiring.outputs or used + wiring.pad_bits) // 8)
        # The first bit sent travels to the far end of the chain.
        self._bit_index = outputs if wiring.order == "far-first" else 8 * self.frame_bytes - 1 - outputs
        self._invert = wiring.invert

    def encode(self, codes: Codes) -> bytes:
        """The frame of a pattern (N,), or the frames of patterns (M, N) one after another."""
        bits = np.zeros((*codes.shape[:-1], 8 * self.frame_bytes), bool)
        bits[..., self._bit_index] = self._levels[codes]
        return np.packbits(bits ^ self._invert).tobytes()


class DacEncoder:
    """Turns patterns into frames for a chain of DACs.

    Position p is channel p % channels of chip p // channels. A burst holds one channel's word for every chip.
    """

    def __init__(self, dac: DacSettings, layout: SurfaceLayout, safe_code: int) -> None:
        if layout.bias_v is None:
            raise SettingsError(
                "[board.wiring.dac] needs a state table with a bias_v column; irsctl calibrate makes one"
            )
        self._values = _dac_values(dac, layout.bias_v) << dac.value_shift
        chip, channel = np.divmod(chain_positions(layout), dac.channels)
        chips, channels = int(chip.max()) + 1, int(channel.max()) + 1
        self._word_index = channel * chips + (chips - 1 - chip)  # the first word sent travels to the last chip
        self._headings = dac.command | np.arange(channels).repeat(chips) << dac.channel_shift
        self._spare_value = self._values[safe_code]
        self._word_bytes = dac.word_bits // 8
        self.burst_bytes = chips * self._word_bytes
        self.frame_bytes = channels * self.burst_bytes
        self.setup_bursts = tuple(word.to_bytes(self._word_bytes, "big") * chips for word in dac.setup_words)

    def encode(self, codes: Codes) -> bytes:
        """The frame of a pattern (N,), or the frames of patterns (M, N) one after another."""
        values = np.full((*codes.shape[:-1], len(self._headings)), self._spare_value)
        values[..., self._word_index] = self._values[codes]
        words = (self._headings | values).astype(">u4")
        return words.view(np.uint8).reshape(-1, 4)[:, -self._word_bytes :].tobytes()


Encoder = ShiftRegisterEncoder | DacEncoder


def encoder_for(settings: BoardSettings, layout: SurfaceLayout) -> Encoder:
    """The encoder for the chips that `[board.wiring]` describes."""
    if settings.wiring.dac:
        return DacEncoder(settings.wiring.dac, layout, settings.safe_code)
    return ShiftRegisterEncoder(settings.wiring, layout)


def chain_positions(layout: SurfaceLayout) -> NDArray[np.int64]:
    """Each element's place in the chain, shape (N,)."""
    if layout.chain_position is None:
        return np.arange(layout.elements)
    positions = np.asarray(layout.chain_position, np.int64)
    if positions.shape != (layout.elements,) or positions.min() < 0 or positions.max() >= _MAX_POSITION:
        raise SettingsError(
            f"[board.wiring] map needs a position from 0 to {_MAX_POSITION - 1} for each of {layout.elements} elements"
        )
    taken, counts = np.unique(positions, return_counts=True)
    if counts.max() > 1:
        raise SettingsError(f"[board.wiring] map gives position {taken[counts.argmax()]} to more than one element")
    return positions


def _dac_values(dac: DacSettings, bias_v: NDArray[np.float64]) -> NDArray[np.int64]:
    """The value nearest to each bias, among those whose voltage is within the limits."""
    low_v, high_v = sorted(dac.span_v)
    step_v = (dac.span_v[1] - dac.span_v[0]) / 2**dac.value_bits
    values = []
    for code, wanted_v in enumerate(bias_v):
        subject = f"[board.wiring.dac] code {code} needs {wanted_v:g} V"
        if not dac.min_v <= wanted_v <= dac.max_v:
            raise SettingsError(f"{subject}, outside the limits min_v = {dac.min_v:g} and max_v = {dac.max_v:g}")
        exact = (wanted_v - dac.span_v[0]) / step_v
        allowed = [
            value
            for value in range(round(exact) - 1, round(exact) + 2)
            if 0 <= value < 2**dac.value_bits and dac.min_v <= dac.span_v[0] + value * step_v <= dac.max_v
        ]
        if not (allowed and low_v <= wanted_v <= high_v):
            raise SettingsError(f"{subject}, which a DAC with span_v = [{low_v:g}, {high_v:g}] cannot give")
        values.append(min(allowed, key=lambda value: abs(value - exact)))
    return np.array(values, np.int64)
