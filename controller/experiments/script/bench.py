"""`open_bench`, and the few members that a script needs of the bench."""

import sys
import weakref
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from types import FrameType, TracebackType
from typing import Any, Self

from controller.bench.bench import Bench
from controller.bench.interrupts import catch_ctrl_c_again, uninterruptible
from controller.bench.opening import check_dry_run
from controller.bench.readings import Readings
from controller.bench.setpoint import Setpoint
from controller.experiments.options import JobOptions
from controller.experiments.script.log import script_job
from controller.experiments.script.session import Session
from controller.formats.multiport import Multiport
from controller.lab.lab import Lab
from controller.lab.network import channels_for
from controller.model.channels import Channels
from controller.model.errors import InputError
from controller.runs.records import Listener


def open_bench(
    lab: Lab,
    dry_run: bool = False,
    truth: Channels | Multiport | None = None,
    *,
    folder: str | Path | None = None,
    report: bool = True,
    move: Callable[[str], None] | None = None,
    listeners: Sequence[Listener] = (),
) -> "ScriptBench":
    """Open a lab's devices, with RF off. Like `open`, it may be used as it is or in a `with` block.

        bench = open_bench(lab, folder="mine")
        bench.go_to("bob")
        gain_db = bench.read(patterns).gain_db
        bench.close()

    RF is off and the board safe once the bench is closed or dropped, its block is left, or Python exits. A notebook's
    cell can be run again: an earlier bench that was left open on the same devices or folder is closed first.

    Args:
        lab: From `load_lab`. It needs no more than a board.
        dry_run: Swap every device for a simulated one.
        truth: A dry run's true channels; by default those of the lab's geometry.
        folder: A run folder that keeps every reading, as a scan's does. One that a script has used is added to.
        report: Write that folder's `report.html` at the end.
        move: Is called with a link's name, in place of the prompt, when the antennas must be carried there.
        listeners: Each is called with every record of that folder.
    """
    if not isinstance(lab, Lab):
        raise InputError(f"open_bench takes a lab, as in open_bench(load_lab('lab.toml')), and not {lab!r}")
    check_dry_run(dry_run, truth)
    if folder is None:
        if listeners:
            raise InputError('listeners are given the records of a run folder, so they need one, as in folder="mine"')
        return ScriptBench(partial(Session.without_folder, lab, dry_run, truth, move))
    channels = None if truth is None else channels_for(lab, truth)
    path = Path(folder).absolute()  # a notebook may change its directory while the bench is open
    job = script_job(JobOptions(lab, path, dry_run, channels, report=report, move=move, listeners=listeners))
    return ScriptBench(partial(Session.with_folder, job))


class ScriptBench:
    """An open bench, from `open_bench`: `go_to` a link, `read` patterns there, and `close`."""

    # Only the script refers to this object, so that the bench can be ended when the script drops it. Members of the
    # `Bench` behind it that are not named here are passed through, since released scripts may use them.

    def __init__(self, open_session: Callable[[], Session]) -> None:
        self._open = open_session
        self._begin()

    def go_to(
        self,
        link: str | Setpoint,
        frequency_hz: float | None = None,
        level_dbm: float | None = None,
        position: Mapping[str, float] | None = None,
    ) -> None:
        """Switch RF off, move, and tune. RF comes on again with the next reading.

        Args:
            link: One of `links`, or a whole `Setpoint`.
            frequency_hz: By default the lab's carrier.
            level_dbm: The source's level, within its `max_level_dbm`; by default the link's.
            position: Where to move each positioner axis, such as {"azimuth_deg": 30}. Other axes stay where they are.
        """
        self._ready().go_to(link, frequency_hz, level_dbm, position)

    def read(self, patterns: Any, *, dc: bool = False) -> Readings:
        """Switch RF on, and read the power under each pattern. Many are captured at once wherever the bench can.

        Args:
            patterns: Codes of shape (M, N) or (M, rows, columns), or one pattern; names and hex strings; or a dict
                from the names that the folder is to give them to any of these.
            dc: Read the link's DC meter too, which takes one pattern at a time. A link with no other meter always does.
        """
        bench = self._ready(to_read=True)
        return (self._session.log or bench).read(patterns, dc=dc)

    def sweep(self, codes: Any, frequencies_hz: Sequence[float]) -> Readings:
        """Read one pattern with a VNA, at each of these rising frequencies."""
        bench = self._ready(to_read=True)
        return (self._session.log or bench).sweep(codes, frequencies_hz)

    def show(self, pattern: Any) -> None:
        """Show one pattern with RF on, and return when it has settled: for a receiver that the script reads itself."""
        self._ready().show(pattern)

    def leave(self, codes: Any) -> None:
        """Switch RF off, and show a pattern that stays on the board after `close`. With None, the surface absorbs."""
        self._ready().leave(codes)

    def stop(self) -> None:
        """Make the next reading raise `KeyboardInterrupt`, as Ctrl-C does. Any thread may call this."""
        self._session.bench.stop()

    @uninterruptible
    def close(self) -> None:
        """Switch RF off, make every device safe and let go of it, and finish the folder. To repeat it does no harm."""
        self._session.close(None)

    @property
    def closed(self) -> bool:
        """Whether the bench has been closed."""
        return self._session.is_closed

    @property
    def lab(self) -> Lab:
        """The lab whose devices are open. In a dry run, its addresses are those of the simulated ones."""
        return self._session.bench.lab

    @property
    def links(self) -> list[str]:
        """The names that `go_to` takes. The bench starts at the first."""
        return self._session.bench.links

    @property
    def folder(self) -> Path | None:
        """The run folder that keeps the readings, if there is one."""
        return self._session.folder

    def __enter__(self) -> Self:
        if self.closed:
            self._begin()
        self._session.enter(is_with_block=not _enters_by_hand(sys._getframe(1)))
        return self

    @uninterruptible
    def __exit__(
        self, kind: type[BaseException] | None, failure: BaseException | None, traceback: TracebackType | None
    ) -> None:
        self._session.close(failure)

    def __repr__(self) -> str:
        folder = f", folder {self.folder}" if self.folder else ""
        return f"<{'closed' if self.closed else 'open'} bench of {self.lab.path}{folder}>"

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(f"a bench has no member {name!r}")
        return getattr(self._session.bench, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name.startswith("_") or hasattr(ScriptBench, name):
            object.__setattr__(self, name, value)
        else:
            setattr(self._session.bench, name, value)

    def _begin(self) -> None:
        self._session = self._open()
        weakref.finalize(self, self._session.drop).atexit = False

    def _ready(self, to_read: bool = False) -> Bench:
        """The bench behind this one. Refuses a closed one, and a reading with no meter."""
        session = self._session
        if session.is_closed:
            raise InputError(f"the bench is closed{session.closed_because}; open_bench(lab) opens it again")
        if to_read and not session.bench.uses_meters:
            raise self.lab.error(
                ("instruments",),
                "has no meter, so nothing can be read; add an analyser, a power sensor, a VNA or an SDR, or call "
                "bench.show(pattern) and read a receiver of your own",
            )
        catch_ctrl_c_again()
        return session.bench


def _enters_by_hand(caller: FrameType) -> bool:
    """Whether the caller wrote `open_bench(lab).__enter__()`, as a notebook may, so that no block's end will come."""
    return "__enter__" in caller.f_code.co_names and caller.f_globals.get("__name__") != "contextlib"
