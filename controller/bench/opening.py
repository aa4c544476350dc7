"""The one block within which devices are used, and at whose end they are made safe."""

import sys
from collections.abc import Callable, Sequence
from contextlib import closing

from controller.bench.barred import refuse_barred_devices
from controller.bench.bench import Bench
from controller.bench.interrupts import GuardedStack, StoppedBySafe
from controller.bench.simulation import devices_of
from controller.bench.watchdog import Watchdog
from controller.formats.multiport import Multiport
from controller.lab.lab import Lab
from controller.lab.network import links as links_of
from controller.model.channels import Channels
from controller.model.errors import InputError
from drivers.errors import DeviceError
from drivers.warning_log import WarningLog

_log = WarningLog(__name__)


class UnsafeError(DeviceError):
    """The work ended well, but some device could not be made safe after it."""


class LeftOpen(Exception):
    """Why a script's bench was ended for it: the script dropped it, opened it anew or exited, and never closed it."""


def check_dry_run(dry_run: bool, truth: Channels | Multiport | None) -> None:
    if truth is not None and not dry_run:
        raise InputError("--channels gives a simulated bench its true channel, so it needs --dry-run")


class BenchBlock(GuardedStack):
    """The `with` block around a bench. Without `opens_all`, a device is opened only when it is first used."""

    def __init__(
        self,
        lab: Lab,
        *,
        dry_run: bool = False,
        truth: Channels | Multiport | None = None,
        links: Sequence[str] | None = None,
        move: Callable[[str], None] | None = None,
        opens_all: bool = False,
    ) -> None:
        super().__init__(every_signal=True)
        check_dry_run(dry_run, truth)
        self._devices = lambda: devices_of(lab, dry_run, truth)
        self._links = links_of(lab, truth) if links is None else links
        self._move, self._opens_all = move, opens_all
        self.bench: Bench | None = None
        """From the start of the block on; after its end, it tells what was made safe."""

    def __enter__(self) -> Bench:  # type: ignore[override]
        super().__enter__()
        try:
            wired = self.enter_context(self._devices())
            refuse_barred_devices(wired)
            bench = self.bench = Bench(wired, self._links, self._move)
            bench.block = self.block
            watchdog = self.enter_context(closing(Watchdog(bench, self.block)))
            # As in a daemon thread, or when a script never closes its bench.
            self.if_never_left(lambda in_a_hurry: _end(bench, SystemExit(), in_a_hurry))
            self.on_exit(lambda failure: _end(bench, failure))
            self.callback(watchdog.stand_by)
            if self._opens_all:
                bench.open()
        except BaseException:
            self.__exit__(*sys.exc_info())
            raise
        return bench


def _end(bench: Bench, failure: BaseException | None, in_a_hurry: bool = False) -> None:
    """Shut down, and make heard what could not be made safe. An alarm never hides the failure that came first."""
    bench.shut_down(ended_well=failure is None, in_a_hurry=in_a_hurry)
    bench.block.is_safe = True
    if bench.alarms and failure is None:
        raise UnsafeError("\n".join(bench.alarms.values()))
    for alarm in bench.alarms.values():
        _log.error(alarm)
    if type(failure) is KeyboardInterrupt and bench.is_taken_by_safe():
        raise StoppedBySafe from failure
