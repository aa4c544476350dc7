"""`calibrate_bench`: step the board through its states or biases before a VNA, and make the state table."""

import contextlib
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from controller.bench.bench import Bench
from controller.bench.opening import BenchBlock
from controller.bench.setpoint import Setpoint
from controller.bench.simulation import simulate
from controller.estimation.state_table import at_frequency, time_gate
from controller.experiments.calibration_steps import CalibrationSteps, calibration_steps
from controller.formats.io.output import replace_file
from controller.formats.touchstone import transmission_text
from controller.formats.vna_csv import read_sweep
from controller.lab.lab import Lab
from controller.lab.network import check_link
from controller.lab.network import links as links_of
from controller.model.arrays import Complex, Real
from controller.model.errors import InputError
from controller.offline.calibrate import SIMULATED_SWEEP, Calibration, calibrate
from drivers.prompt import ask

Swap = Callable[[str], bool]
"""Has the "metal" plate, or an "empty" scene, put in the surface's place. False: do without that reference."""
_REQUESTS = {
    "metal": "Put a metal plate of the surface's size in its place, or over its front",
    "empty": "Take the plate and the surface away, and leave the antennas as they are",
}
_REFLECTIONS = {"metal": -1.0, "empty": 0.0}
_MARK = "S21 from irsctl calibrate"
_BAND = 1 + np.linspace(-0.02, 0.02, 41)
_MAX_POINTS = 10_001
_MAX_CHANGE = 0.1
"""How far a state may move between two sweeps, as a share of the widest distance between two states."""


def calibrate_bench(
    lab: Lab | str | Path,
    folder: str | Path,
    *,
    link: str | None = None,
    frequency_hz: Sequence[float] | None = None,
    bias_v: Sequence[float] | None = None,
    bits: int | None = None,
    metal: Path | str | None = None,
    empty: Path | str | None = None,
    gate_ns: tuple[float, float] | None = None,
    dry_run: bool = False,
    overwrite: bool = False,
    swap: Swap | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Calibration:
    """Sweep a VNA with every element in each state in turn, then with a metal plate, and then with nothing there.

    Args:
        lab: A lab, or its file. In a file, the state table that `states` names need not exist yet.
        folder: Where each sweep is saved as soon as it is taken. `calibrate` can read it again.
        link: The link whose meter is the VNA; by default the first.
        frequency_hz: The sweep; by default 41 points within 2 % of the carrier.
        bias_v: For a board with DACs, the biases to step through; by default those of the state table.
        bits: Keep the best 2^`bits` biases; by default the lab's `bits`, if it states them.
        metal: An earlier sweep of the plate, which is then not asked for.
        empty: The same for the empty scene.
        gate_ns: The start and stop of a time gate.
        dry_run: Swap every device, the plate and the person who holds it for simulated ones.
        overwrite: Replace the sweeps of an earlier calibration in `folder`.
        swap: Is called with "metal" and "empty" in place of the prompts, and returns False to do without one.
        progress: Is called with the number of sweeps that are done, and their total.
    """
    folder = Path(folder)
    references = {"metal": Path(metal) if metal else None, "empty": Path(empty) if empty else None}
    with tempfile.TemporaryDirectory() as scratch:
        steps = calibration_steps(lab, bias_v, bits, Path(scratch))
        carrier_hz, link = steps.lab.settings.network.carrier_hz, link or links_of(steps.lab)[0]
        axis_hz = _axis_hz(frequency_hz, carrier_hz, gate_ns)
        for path in filter(None, references.values()):
            _check_reference(path, axis_hz)
        earlier = _earlier_sweeps(folder, list(filter(None, references.values())), overwrite)
        missing = [kind for kind, path in references.items() if path is None]
        with _bench(steps.lab, link, dry_run, swap) as (bench, swap):
            sweeper = _Sweeper(bench, axis_hz, folder, earlier, progress, len(steps.codes) + 1 + len(missing))
            files, warnings = sweeper.sweep_states(steps)
            for kind in missing:
                bench.retrying(bench.rf_off)
                if swap(kind):
                    board = bench.lab.settings.board
                    references[kind] = sweeper.save(kind, sweeper.sweep(board.safe_code if board else 0))
    metal, empty = references.values()
    result = calibrate(files, carrier_hz, metal=metal, empty=empty, bits=steps.bits, parameter="S21", gate_ns=gate_ns)
    return replace(result, simulated=bench.simulated, warnings=(*warnings, *result.warnings))


def prompt_to_swap(kind: str) -> bool:
    """Ask the person at the bench for the "metal" or the "empty" reference."""
    request = f"{_REQUESTS[kind]}. Keep the board connected, step aside, and press Enter; or type skip."
    while (answer := ask(request)) is not None:
        if answer.strip().lower() in ("", "y", "yes", "ok", "s", "skip"):
            return not answer.strip().lower().startswith("s")
    raise InputError(
        f"nobody answered the prompt for the {kind} reference. The sweeps so far are saved; to work unattended, name "
        "earlier sweeps with --metal and --empty"
    )


@contextlib.contextmanager
def _bench(lab: Lab, link: str, dry_run: bool, swap: Swap | None) -> Iterator[tuple[Bench, Swap]]:
    """Open the bench, and yield it with a function that puts a reference in the surface's place."""
    check_link(link, links_of(lab))
    with contextlib.ExitStack() as stack:
        simulation = stack.enter_context(simulate(lab)) if dry_run else None

        def put_in_place(kind: str) -> bool:
            if simulation is None:
                return (swap or prompt_to_swap)(kind)
            simulation.scene.cover(_REFLECTIONS[kind])
            return swap(kind) if swap else True

        with BenchBlock(simulation.lab if simulation else lab, links=[link], opens_all=True) as bench:
            if not bench.can_sweep(link):
                raise InputError(
                    f"{lab.path}: a state's phase takes a VNA, and the meter of {link} is none. Choose another link "
                    "with --link, or let irsctl sound find the best patterns from power alone"
                )
            yield bench, put_in_place


class _Sweeper:
    """Takes sweeps with every element alike, and saves them. The `earlier` files go when the first new one is there."""

    def __init__(
        self,
        bench: Bench,
        axis_hz: Real,
        folder: Path,
        earlier: list[Path],
        progress: Callable[[int, int], None] | None,
        total: int,
    ) -> None:
        self._bench, self._axis_hz, self._folder, self._earlier = bench, axis_hz, folder, earlier
        self._progress, self._done, self._total = progress, 0, total
        link = bench.links[0]
        bench.try_out([Setpoint(link, float(axis_hz[0])), Setpoint(link, float(axis_hz[-1]))])
        bench.go_to(link)

    def sweep(self, code: int) -> Complex:
        s21 = self._bench.sweep(np.full(self._bench.lab.surface.elements, code, np.uint8), self._axis_hz.tolist()).s21
        assert s21 is not None
        self._done += 1
        if self._progress:
            self._progress(self._done, self._total)
        return s21

    def save(self, name: str, s21: Complex) -> Path:
        path = self._folder / f"{name}.s2p"
        comment = _MARK + (f", {SIMULATED_SWEEP}" if self._bench.simulated else "")
        replace_file(path, transmission_text(self._axis_hz, s21, comment))
        for stale in self._earlier:
            if stale != path:
                stale.unlink(missing_ok=True)
        self._earlier = []
        return path

    def sweep_states(self, steps: CalibrationSteps) -> tuple[list[Path], list[str]]:
        """Each step's file. The first is swept again at the end, and a warning says if it has moved."""
        files, sweeps = [], []
        for name, code in steps.codes.items():
            sweeps.append(self.sweep(code))
            files.append(self.save(name, sweeps[-1]))
        sweeps.append(self.sweep(next(iter(steps.codes.values()))))
        values = at_frequency(self._axis_hz, np.array(sweeps), self._bench.frequency_hz)
        change = abs(values[-1] - values[0]) / max(np.abs(values - values[:, None]).max(), 1e-300)
        if change <= _MAX_CHANGE:
            return files, []
        return files, [
            f"the first state moved by {change:.0%} of the distance between the states when it was swept again, so "
            "noise or drift spoils this table. Check that the board switches; aim both antennas at the surface, at "
            "equal angles as for a mirror; shield the direct path; or raise the VNA's averages"
        ]


def _axis_hz(frequency_hz: Sequence[float] | None, carrier_hz: float, gate_ns: tuple[float, float] | None) -> Real:
    """The sweep's frequencies, if the carrier and the gate can be had from them."""
    axis_hz = np.unique(np.round(carrier_hz * _BAND, 3) if frequency_hz is None else np.asarray(frequency_hz, float))
    if not 1 <= len(axis_hz) <= _MAX_POINTS:
        raise InputError(f"a calibration's sweep has 1 to {_MAX_POINTS:,} frequencies, and not {len(axis_hz):,}")
    if not axis_hz[0] <= carrier_hz <= axis_hz[-1]:
        band = f"{axis_hz[0] / 1e9:g} to {axis_hz[-1] / 1e9:g} GHz"
        raise InputError(f"the sweep, {band}, does not include the lab's carrier of {carrier_hz / 1e9:g} GHz")
    if gate_ns:
        time_gate(axis_hz, np.ones((1, len(axis_hz)), complex), gate_ns[0] * 1e-9, gate_ns[1] * 1e-9)
    return axis_hz


def _check_reference(path: Path, axis_hz: Real) -> None:
    sweep = read_sweep(path)
    is_alike = len(sweep.frequency_hz) == len(axis_hz) and np.allclose(sweep.frequency_hz, axis_hz, rtol=1e-6)
    if sweep.ports < 2 or not is_alike:
        raise InputError(f"{path}: a reference must hold S21 at the frequencies of this sweep; check --frequency-hz")


def _earlier_sweeps(folder: Path, kept: list[Path], overwrite: bool) -> list[Path]:
    """The sweeps that an earlier calibration left in the folder, and that the new ones replace."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: this is a file, and the sweeps need a folder of that name")
    spared = {path.resolve() for path in kept}
    found = [path for path in sorted(folder.glob("*.s2p")) if path.resolve() not in spared]
    for path in found:
        if not path.read_bytes().startswith(f"! {_MARK}".encode()):
            raise InputError(f"{path}: irsctl did not write this sweep, and would mix it with its own; move it away")
    if found and not overwrite:
        raise InputError(f"{folder} already holds sweeps; choose another name, or replace them with --force")
    return found
