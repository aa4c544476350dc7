"""What the registry needs of a board driver, and the base of drivers whose slots the host times."""

import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from drivers.boards.settings import BoardSettings
from drivers.errors import SettingsError
from drivers.interfaces import Board, BoardTiming, Codes, Step, SurfaceLayout


@dataclass(frozen=True)
class BuiltinSurface:
    """The surface that is part of a board."""

    rows: int
    columns: int
    bits: int
    pitch_m: tuple[float, float]
    """Between columns, and between rows."""
    states_csv: Path


class BoardDriver(Board, ABC):
    """The base of every board driver. Constructing a driver opens its board. The class methods do no I/O."""

    retries = 0

    def __init__(self, settings: BoardSettings, layout: SurfaceLayout) -> None:
        self.settings = settings
        self.layout = layout
        self.timing = with_overrides(self.default_timing(settings, layout), settings)

    @classmethod
    @abstractmethod
    def default_timing(cls, settings: BoardSettings, layout: SurfaceLayout) -> BoardTiming: ...

    @classmethod
    def check(cls, settings: BoardSettings, layout: SurfaceLayout) -> None:
        """Raise `SettingsError` for what the board cannot do."""

    @classmethod
    def builtin_surface(cls, settings: BoardSettings) -> BuiltinSurface | None:
        return None

    def _checked(self, codes: Codes) -> Codes:
        return self._checked_patterns([codes])[0]

    def _checked_patterns(self, patterns: Sequence[Codes]) -> Codes:
        """Return the patterns as one array (M, N), or raise `SettingsError` if the surface cannot show them."""
        arrays, states = [np.asarray(codes) for codes in patterns], state_count(self.layout)
        if any(codes.shape != (self.layout.elements,) or codes.dtype.kind not in "iub" for codes in arrays):
            raise SettingsError(f"a pattern needs {self.layout.elements} whole numbers, one for each element")
        codes = np.array(arrays)
        if codes.min() < 0 or codes.max() >= states:
            raise SettingsError(f"this surface has the codes 0 to {states - 1}, not {codes.min()} to {codes.max()}")
        return codes.astype(np.uint8)

    def _check_table(self, steps: Sequence[Step]) -> None:
        if not 1 <= len(steps) <= self.max_steps:
            raise SettingsError(f"the board holds 1 to {self.max_steps} slots of this surface, not {len(steps)}")
        for number, step in enumerate(steps, 1):
            if not self.timing.min_slot_s * (1 - 1e-9) <= step.duration_s <= 1e6:
                raise SettingsError(
                    f"slot {number} lasts {step.duration_s:g} s, which the board cannot play: "
                    f"its shortest slot is {self.timing.min_slot_s:g} s"
                )


class HostTimedBoard(BoardDriver):
    """A board that only takes patterns. A subclass has `send`, and as a rule `__init__` and `close`."""

    own_clock = False
    max_steps = 100_000
    _steps: Sequence[Step] = ()

    @abstractmethod
    def send(self, codes: Codes) -> float | None:
        """Put a pattern on the board and wait for its confirmation, or raise `DeviceError`.

        A driver that had to send it again returns the `time.perf_counter()` of the attempt that worked.
        """

    @classmethod
    def default_timing(cls, settings: BoardSettings, layout: SurfaceLayout) -> BoardTiming:
        """Guess the board's timing, allowing for a USB adapter's latency of 16 ms.

        The lab file's `guard_s` replaces it.
        """
        guard_s = 0.02 if settings.guard_s is None else settings.guard_s
        return BoardTiming(guard_s, min_slot_s=round(guard_s + 0.005, 6), tick_s=0.0)

    @classmethod
    def check(cls, settings: BoardSettings, layout: SurfaceLayout) -> None:
        if settings.absorb_line:
            raise SettingsError(f"[board] absorb_line: the {settings.driver} driver has no absorb line")
        if settings.rf_line:
            raise SettingsError(f"[board] rf_line: the {settings.driver} driver has no RF-enable line")

    def set_pattern(self, codes: Codes, absorb: bool = False) -> None:
        sleep_until(self._begin(self._reflecting(codes, absorb)) + self.timing.guard_s)

    def load(self, steps: Sequence[Step]) -> None:
        self._steps = ()
        self._check_table(steps)
        self._steps = [Step(self._reflecting(step.codes, step.absorb), step.duration_s) for step in steps]

    def play(self) -> NDArray[np.float64]:
        if not self._steps:
            raise SettingsError("no table is loaded")
        times_s: list[float] = []
        due_s = 0.0
        for step in self._steps:
            times_s.append(self._begin(step.codes))
            due_s += step.duration_s
            sleep_until(times_s[0] + due_s)  # counted from the start, so that delays do not add up
        return np.array([*times_s, time.perf_counter()]) - times_s[0]

    def enable_rf(self, on: bool) -> None:
        """Do nothing, since such a board has no RF-enable line."""

    def make_safe(self) -> None:
        self.send(np.full(self.layout.elements, self.settings.safe_code, np.uint8))

    def _begin(self, codes: Codes) -> float:
        began_s = time.perf_counter()
        sent_s = self.send(codes)
        if isinstance(sent_s, float) and began_s < sent_s <= time.perf_counter():
            return sent_s
        return began_s  # a lab's own `send` may return anything, such as a count of bytes

    def _reflecting(self, codes: Codes, absorb: bool) -> Codes:
        if absorb:
            raise SettingsError(f"the {self.settings.driver} driver has no absorb line")
        return self._checked(codes)


def state_count(layout: SurfaceLayout) -> int:
    return 2**layout.bits if layout.bias_v is None else len(layout.bias_v)


def with_overrides(timing: BoardTiming, settings: BoardSettings) -> BoardTiming:
    """The timing, with each figure that the lab file states in place of the driver's."""
    return BoardTiming(
        timing.guard_s if settings.guard_s is None else settings.guard_s,
        timing.min_slot_s if settings.min_slot_s is None else settings.min_slot_s,
        timing.tick_s if settings.tick_s is None else settings.tick_s,
    )


def sleep_until(time_s: float) -> None:
    """Sleep until `time.perf_counter()` reaches `time_s`. That clock is fine-grained on every system."""
    if (left_s := time_s - time.perf_counter()) > 0:
        time.sleep(left_s)
