"""The driver of a microcontroller that runs the bridge firmware."""

import contextlib
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from drivers.boards.blocks import BlockProgress, BlockStep
from drivers.boards.driver import BoardDriver, with_overrides
from drivers.boards.port import Port
from drivers.boards.settings import BoardSettings
from drivers.boards.wiring import Encoder, encoder_for
from drivers.errors import DeviceError, SettingsError
from drivers.interfaces import BoardTiming, Codes, Step, SurfaceLayout
from firmware_bridge import protocol
from firmware_bridge.blocks import GatingPlayer, block_player
from firmware_bridge.chips import CHIPS
from firmware_bridge.client import BridgeClient, TableStep
from firmware_bridge.errors import BridgeError, BridgeResetError, UnplayableError

_TICK_S = 1e-6
_DAC_SETTLING_S = 40e-6
_OPENING_ADVICE = "Check the port and baud in [board], and that irsctl firmware has flashed this board."
_RUNNING_ADVICE = "Check the board's USB cable and power supply."


class BridgeBoard(BoardDriver):
    """An Arduino with the bridge firmware. It is a `BlockBoard` too."""

    own_clock = True

    def __init__(self, settings: BoardSettings, layout: SurfaceLayout) -> None:
        super().__init__(settings, layout)
        self._encoder = encoder_for(settings, layout)
        self._edges_s: NDArray[np.float64] | None = None
        safe_frame = self._encoder.encode(np.full(layout.elements, settings.safe_code, np.uint8))
        frames = _frame_format(settings, self._encoder)
        self._port = Port(settings, settings.baud or protocol.DEFAULT_BAUD, settings.timeout_s)
        with contextlib.ExitStack() as on_failure, self._explained(_OPENING_ADVICE):
            on_failure.callback(self._port.close)
            self._client = BridgeClient(
                self._port.line, frames, safe_frame, settings.timeout_s, await_boot=self._port.has_reset_line
            )
            on_failure.callback(self._client.close)
            self._set_up_chips()
            self._blocks = block_player(self._client)
            on_failure.pop_all()
        self._block_loaded = False
        version = protocol.VERSION if self.gates_rf else protocol.OLDEST_VERSION
        self.identity = f"irsctl bridge, protocol {version}, {self._client.name}"
        self.max_steps = self._client.max_steps
        timing = replace(self.default_timing(settings, layout), min_slot_s=self._client.min_slot_us / 1e6)
        self.timing = with_overrides(timing, settings)

    @classmethod
    def default_timing(cls, settings: BoardSettings, layout: SurfaceLayout) -> BoardTiming:
        chip, frames = CHIPS[settings.chip], _frame_format(settings, encoder_for(settings, layout))
        if not protocol.steps_that_fit(chip.memory_bytes, frames.frame_bytes):
            larger = '; an Arduino Mega, with chip = "atmega2560", has more' if chip.name == "atmega328p" else ""
            raise SettingsError(
                f"[board] a pattern takes {frames.frame_bytes} bytes, and three must fit in the "
                f"{chip.memory_bytes} bytes of the {chip.name} chip{larger}"
            )
        if (min_slot_us := chip.min_slot_us(frames)) is None:
            raise SettingsError(
                f"[board.wiring] spi_hz = {settings.wiring.spi_hz:g} is too slow for the {chip.name} chip to shift "
                f"{frames.frame_bytes} bytes"
            )
        settling_s = _DAC_SETTLING_S if settings.wiring.dac else 0.0
        return BoardTiming(chip.guard_s + settling_s, min_slot_us / 1e6, _TICK_S)

    @classmethod
    def check(cls, settings: BoardSettings, layout: SurfaceLayout) -> None:
        if settings.panels:
            raise SettingsError("[board] panels: one bridge drives the whole surface, so chain the panels on its pins")
        cls.default_timing(settings, layout)

    @property
    def retries(self) -> int:  # type: ignore[override]
        return self._client.retries

    @property
    def gates_rf(self) -> bool:
        return isinstance(self._blocks, GatingPlayer)

    def set_pattern(self, codes: Codes, absorb: bool = False) -> None:
        with self._explained():
            self._client.show(self._encoder.encode(self._checked(codes)), absorb)
        time.sleep(self.timing.guard_s)

    def load(self, steps: Sequence[Step]) -> None:
        self._forget_table()
        table = self._table(steps)
        with self._explained():
            self._client.load(table)
        self._edges_s = np.cumsum([0, *(step.duration_us for step in table)]) / 1e6

    def play(self) -> NDArray[np.float64]:
        if self._edges_s is None:
            raise SettingsError("no table is loaded")
        with self._explained():
            self._client.start()
            if (played := self._client.wait().steps_begun) != len(self._edges_s) - 1:
                raise BridgeError(f"the bridge played {played} of {len(self._edges_s) - 1} slots")
        return self._edges_s.copy()

    def load_block(self, steps: Sequence[BlockStep]) -> None:
        self._forget_table()
        with self._explained():
            self._blocks.load(self._table(steps))
        self._block_loaded = True

    def start_blocks(self, count: int | None = None) -> None:
        if not self._block_loaded:
            raise SettingsError("no block is loaded")
        with self._explained():
            self._blocks.start(count)

    def replace_block(self, steps: Sequence[BlockStep]) -> bool:
        if not self._block_loaded:
            raise SettingsError("no block is loaded")
        with self._explained():
            return self._blocks.replace(self._table(steps))

    def block_progress(self) -> BlockProgress:
        with self._explained():
            return self._blocks.progress()

    def finish_blocks(self) -> BlockProgress:
        with self._explained():
            return self._blocks.finish()

    def enable_rf(self, on: bool) -> None:
        with self._explained():
            self._client.enable_rf(on)

    def make_safe(self) -> None:
        with self._explained():
            try:
                self._client.make_safe()
            except BridgeResetError:
                self._forget_table()
                self._client.connect()
                self._blocks = block_player(self._client)
                self._set_up_chips()
                self._client.make_safe()

    def close(self) -> None:
        self._client.close()
        self._port.close()

    def _forget_table(self) -> None:
        self._edges_s, self._block_loaded = None, False

    def _table(self, steps: Sequence[Step]) -> list[TableStep]:
        self._check_table(steps)
        # The edges are rounded, not the durations, so that rounding errors do not add up.
        edges_us = (np.cumsum([0, *(round(step.duration_s * 1e9) for step in steps)]) + 500) // 1000
        frames = self._encoder.encode(self._checked_patterns([step.codes for step in steps]))
        size = self._encoder.frame_bytes
        table = []
        for number, (step, duration_us) in enumerate(zip(steps, np.diff(edges_us).tolist(), strict=True)):
            rf = step.rf if isinstance(step, BlockStep) else True
            table.append(TableStep(frames[number * size : (number + 1) * size], duration_us, bool(step.absorb), rf))
        return table

    def _set_up_chips(self) -> None:
        for burst in self._encoder.setup_bursts:
            self._client.setup(burst)

    @contextlib.contextmanager
    def _explained(self, advice: str = _RUNNING_ADVICE) -> Iterator[None]:
        try:
            yield
        except UnplayableError as error:
            raise SettingsError(f"Board on {self._port.name}: {error}") from error
        except BridgeError as error:
            raise DeviceError(f"Board on {self._port.name}: {error}. {advice}") from error


def _frame_format(settings: BoardSettings, encoder: Encoder) -> protocol.FrameFormat:
    wiring = settings.wiring
    return protocol.FrameFormat(
        encoder.frame_bytes, encoder.burst_bytes, int(wiring.spi_hz / 1e3), wiring.spi_mode, wiring.latch_active_low
    )
