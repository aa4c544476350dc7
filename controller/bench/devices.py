"""A lab's open devices, and the one way in which they are made safe."""

import contextlib
import logging
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

from controller.bench.interrupts import raise_again
from controller.lab.lab import Lab
from drivers.boards.registry import open_board
from drivers.errors import DeviceError, SettingsError
from drivers.instruments.registry import Instrument, open_instrument, stated_kind
from drivers.instruments.settings import SOURCE_KINDS
from drivers.interfaces import Board, Source

_log = logging.getLogger(__name__)


class DevicePool:
    """Devices are opened when first asked for. A device that was ever asked for is the rig's to make safe."""

    def __init__(self, lab: Lab) -> None:
        self.lab = lab
        self.identities: dict[str, str] = {}
        self.kinds: dict[str, str] = {}
        self._board: Board | None = None
        self._instruments: dict[str, Instrument] = {}
        self._board_in_use = False
        self._sources_in_use: set[str] = set()
        self._closed_retries = 0

    @property
    def retries(self) -> int:
        devices = [self._board, *self._instruments.values()]
        return self._closed_retries + sum(device.retries for device in devices if device)

    def board(self) -> Board:
        if self._board is None:
            if self.lab.settings.board is None:
                raise self.lab.error(("board",), "is missing, so this lab runs only with --dry-run")
            self._board = open_board(self.lab.settings.board, self.lab.layout)
            self.identities["board"] = self._board.identity
        self._board_in_use = True
        return self._board

    def instrument(self, name: str) -> Any:
        if name not in self._instruments:
            opened = self._instruments[name] = open_instrument(name, self.lab.settings.instruments[name])
            self.identities[f"instruments.{name}"], self.kinds[name] = opened.identity, opened.kind
        if self.kinds[name] in SOURCE_KINDS:
            self._sources_in_use.add(name)
        return self._instruments[name]

    def open_with_rf_off(self, names: Sequence[str]) -> None:
        """The board comes first: while another process holds it, that process's instruments are left alone."""
        self.board()
        for name in names:
            if isinstance(instrument := self.instrument(name), Source):
                instrument.set_output(False)

    def take_over(self, names: Iterable[str]) -> None:
        """Answer for the board and for each of these instruments that could be a source, whoever used them last."""
        settings = self.lab.settings
        self._board_in_use = settings.board is not None
        self._sources_in_use |= {
            name for name in names if stated_kind(settings.instruments[name]) in (None, *SOURCE_KINDS)
        }

    def shut_down(self, reopen: bool = True) -> list[str]:
        """Switch every source off, make the board safe, and close all. Returns what could not be done.

        Each step is tried whatever became of the others: on the open connection, then, with `reopen`, on a new one.
        """
        failures = []
        for name in sorted(self._sources_in_use):
            attempts = (name in self._instruments) + reopen
            if cause := self._persist(partial(self._switch_off, name), partial(self._close_instrument, name), attempts):
                failures.append(f"RF MAY STILL BE ON: switch [instruments.{name}] off by hand. {cause}")
        attempts = (self._board is not None) + reopen if self._board_in_use else 0
        if cause := self._persist(self._make_board_safe, self._close_board, attempts):
            failures.append(f"THE BOARD MAY NOT BE SAFE. {cause}")
        self.close()
        return failures

    def close(self) -> None:
        """Release every port, and change no output."""
        for name in list(self._instruments):
            self._close_instrument(name)
        self._close_board()

    def _persist(self, step: Callable[[], None], close: Callable[[], None], attempts: int) -> str | None:
        cause = None
        for attempt in range(attempts):
            try:
                step()
            except Exception as error:  # even a bug in one driver must not keep the others on
                cause = str(error) if isinstance(error, DeviceError | SettingsError) else repr(error)
                close()
            else:
                self._closed_retries += attempt
                return None
        return cause

    def _switch_off(self, name: str) -> None:
        if isinstance(instrument := self.instrument(name), Source):
            instrument.set_output(False)
        self._sources_in_use.discard(name)

    def _make_board_safe(self) -> None:
        self.board().make_safe()
        self._board_in_use = False

    def _close_instrument(self, name: str) -> None:
        self._release(self._instruments.pop(name, None))

    def _close_board(self) -> None:
        board, self._board = self._board, None
        self._release(board)

    def _release(self, device: Board | Instrument | None) -> None:
        if device is not None:
            self._closed_retries += device.retries
            with contextlib.suppress(Exception):
                device.close()


def raise_alarm(failures: Sequence[str], failure: BaseException | None) -> None:
    """Make heard what a shut-down left undone, and raise the `failure` that led to it, if there was one."""
    if failures and failure is None:
        raise DeviceError("\n".join(failures))
    for each in failures:
        _log.error(each)
    raise_again(failure)
