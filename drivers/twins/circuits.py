"""The chips behind a bridge, which turn its SPI bytes back into codes. They share no code with the encoders."""

from collections import deque

import numpy as np

from drivers.boards.settings import DacSettings, WiringSettings
from drivers.interfaces import Codes, SurfaceLayout
from drivers.twins.scene import Scene


def _wired_positions(layout: SurfaceLayout) -> list[int]:
    return list(range(layout.elements)) if layout.chain_position is None else layout.chain_position.tolist()


class ShiftRegisterChain:
    """A simulated chain of shift registers. Each bit enters at stage 0, and pushes the others along."""

    def __init__(self, wiring: WiringSettings, layout: SurfaceLayout) -> None:
        words = wiring.code_outputs or range(2**layout.bits)
        width = wiring.bits_per_element or max(words).bit_length()
        positions = _wired_positions(layout)
        first_outputs, count = [], 0
        for position in range(max(positions) + 1):
            if position and position % wiring.pad_every == 0:
                count += wiring.pad_bits
            first_outputs.append(count)
            count += width
        count += wiring.pad_bits
        self._stages = np.full(wiring.outputs or count + -count % 8, wiring.invert, np.uint8)
        self._taps = np.array([range(first_outputs[p], first_outputs[p] + width) for p in positions])
        self._weights = np.array([2**bit for bit in range(width)][:: -1 if wiring.bit_order == "msb-first" else 1])
        self._code_order = np.argsort(words).astype(np.uint8)
        self._sorted_words = np.sort(words)
        self._wiring = wiring

    def shift(self, burst: bytes) -> None:
        arrived = np.unpackbits(np.frombuffer(burst, np.uint8))
        self._stages = np.concatenate([arrived[::-1], self._stages])[: len(self._stages)]

    def latch(self) -> Codes:
        outputs = self._stages[::-1] if self._wiring.order == "far-first" else self._stages
        words = (outputs[self._taps] ^ self._wiring.invert) @ self._weights
        return self._code_order[np.searchsorted(self._sorted_words[:-1], words)]


class DacChain:
    """A simulated chain of DACs.

    When select rises, each chip takes the word that is in its shift register. The load pin updates all outputs.
    """

    def __init__(self, dac: DacSettings, layout: SurfaceLayout) -> None:
        self._dac = dac
        self._positions = _wired_positions(layout)
        self._bias_v = np.asarray(layout.bias_v)
        self._staged = np.zeros((max(self._positions) // dac.channels + 1, dac.channels))
        self._register = 0
        self.output_v = np.full(layout.elements, dac.span_v[0])

    def shift(self, burst: bytes) -> None:
        dac = self._dac
        self._register <<= 8 * len(burst)
        self._register = (self._register | int.from_bytes(burst)) % 2 ** (dac.word_bits * len(self._staged))
        for chip, staged in enumerate(self._staged):
            word = (self._register >> chip * dac.word_bits) % 2**dac.word_bits
            channel = (word >> dac.channel_shift) % 2 ** (dac.channels - 1).bit_length()
            value = (word >> dac.value_shift) % 2**dac.value_bits
            command = word - (channel << dac.channel_shift) - (value << dac.value_shift)
            if command == dac.command and channel < dac.channels:
                staged[channel] = value / 2**dac.value_bits

    def latch(self) -> Codes:
        zero_v, full_v = self._dac.span_v
        self.output_v = zero_v + (full_v - zero_v) * self._staged.ravel()[self._positions]
        return np.abs(self.output_v[:, None] - self._bias_v).argmin(axis=1).astype(np.uint8)


class WiredSurface:
    """Listens to a bridge's pins, and tells the scene what the surface shows."""

    def __init__(self, wiring: WiringSettings, layout: SurfaceLayout, scene: Scene) -> None:
        self._chain = DacChain(wiring.dac, layout) if wiring.dac else ShiftRegisterChain(wiring, layout)
        self._scene = scene
        self._codes = np.zeros(layout.elements, np.uint8)
        self._absorbing = False
        self.block_marks_s: deque[float] = deque(maxlen=10_000)

    def shift(self, burst: bytes) -> None:
        self._chain.shift(burst)

    def latch(self, time_s: float) -> None:
        self._codes = self._chain.latch()
        self._scene.latch(time_s, self._codes, self._absorbing)

    def trigger(self, time_s: float) -> None:
        self._scene.trigger(time_s)

    def rf_enable(self, time_s: float, on: bool) -> None:
        self._scene.gate(time_s, on)

    def block(self, time_s: float) -> None:
        self.block_marks_s.append(time_s)

    def absorb(self, time_s: float, on: bool) -> None:
        self._absorbing = on
        self._scene.latch(time_s, self._codes, on)
