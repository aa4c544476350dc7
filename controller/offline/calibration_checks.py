"""What makes a calibration doubtful. Each function returns its warnings."""

from functools import reduce
from pathlib import Path

import numpy as np

from controller.formats.states import MAX_PASSIVE_DB
from controller.formats.sweep import Sweep
from controller.model.arrays import Complex, Real
from controller.model.errors import InputError

_MAX_RAW_GAIN_DB = 0.5
"""What an analyser's own calibration may leave above 0 dB."""
_MAX_SCATTER = 0.2
"""How far a run may lie from the mean of its repeats, as a share of the widest distance between two files."""
_ALIKE = 0.02
"""Two states that are closer than this share of the largest reflection are one."""
_FLAT_SHARE = 0.57
"""Of a time gate's width: its middle half, and the top of its slopes, which passes more than 95 %."""
_OVERSAMPLING = 16


def sweep_warnings(sweep: Sweep, first: Sweep, carrier_hz: float) -> list[str]:
    """Warnings for a file that is no passive network, or is not normalised as the `first` is."""
    magnitudes = np.nan_to_num(np.abs(sweep.s[first.beside(carrier_hz)])).min(axis=0)
    if magnitudes.max() > 10 ** (_MAX_RAW_GAIN_DB / 20):
        out_port, in_port = np.argwhere(magnitudes == magnitudes.max())[0] + 1
        return [
            f"{sweep.path}: S{out_port}{in_port} is {20 * np.log10(magnitudes.max()):+.1f} dB, a gain above 1, so this "
            "is not a passive network. Unless an amplifier is in the path, check the analyser's calibration, and that "
            "the file holds S-parameters in the form that it states"
        ]
    own, other = sweep.reference_ohm, first.reference_ohm
    if own is not None and other is not None and not np.isclose(own[0], other[0], rtol=0.01):
        return [f"{sweep.path} is normalised to {own[0]:g} ohm, and {first.path} to {other[0]:g}; export all alike"]
    return []


def repeat_warnings(groups: list[list[Path]], values: list[Complex]) -> list[str]:
    """Say which files are averaged, and refuse if they disagree. `values` has each file's value at the carrier."""
    means = np.array([runs.mean() for runs in values])
    most_scatter = _MAX_SCATTER * np.abs(means - means[:, None]).max()
    for paths, runs in zip(groups, values, strict=True):
        if len(runs) > 1 and np.abs(runs - runs.mean()).max() > most_scatter:
            raise InputError(
                f"{paths[0]} and {paths[np.abs(runs - runs[0]).argmax()]} are named as runs of one measurement, but "
                "are too far apart to average; leave one out, or rename them"
            )
    repeated = [paths for paths in groups if len(paths) > 1]
    if not repeated:
        return []
    return [f"repeated runs, such as {repeated[0][0].name} and {repeated[0][1].name}, are averaged"]


def state_warnings(measured: Complex, paths: list[Path], *, has_metal: bool, are_states: bool) -> list[str]:
    """Warnings for reflections (S,) that no passive surface has, or that are alike though each is to be a state."""
    warnings, magnitudes = [], np.abs(measured)
    strongest, gain_db = paths[magnitudes.argmax()], 20 * np.log10(magnitudes.max())
    if not has_metal:
        warnings.append(
            "with no metal reference, the states include the loss and delay of the cables, antennas and path"
        )
    if gain_db > MAX_PASSIVE_DB:
        warnings.append(
            f"{strongest} reflects {gain_db:.1f} dB more than {'the metal plate' if has_metal else 'it receives'}: a "
            "gain above 1, which a passive surface cannot have. Check that the plate has the surface's size and place, "
            "or gate out other echoes"
        )
    distances = np.abs(measured - measured[:, None])
    alike = np.argwhere(np.triu(distances < _ALIKE * distances.max(), 1))
    if are_states and len(alike) and len(measured) <= 32:
        first, second = (paths[at].name for at in alike[0])
        warnings.append(
            f"{first} and {second} reflect alike. If they are runs of one state, end them in _run1 and _run2"
        )
    return warnings


def gate_warnings(
    frequency_hz: Real, sweeps: Complex, gate_ns: tuple[float, float], carrier_hz: float, *, has_metal: bool
) -> list[str]:
    """Warnings for a time gate that cuts into the surface's own echo, or distorts the carrier.

    `sweeps` (S, F) are not gated; the last is the plate's, if any.

    A resonant cell answers later than the plate. A slope that weakens one more than the other changes their ratio,
    which is the state. An echo is as wide as one over the bandwidth, and all of it must lie where the gate is flat.
    """
    delays_ns, resolution_ns = _echo_delays_s(frequency_hz, sweeps) * 1e9, 1e9 / np.ptp(frequency_hz)
    middle_ns, width_ns = (gate_ns[0] + gate_ns[1]) / 2, gate_ns[1] - gate_ns[0]
    is_cut = np.abs(delays_ns - middle_ns) + resolution_ns / 2 > _FLAT_SHARE * width_ns / 2
    if is_cut.any():
        whose, delay_ns = "surface's", delays_ns[np.abs(delays_ns - middle_ns).argmax()]
        if has_metal and is_cut[-1]:
            whose, delay_ns = "plate's", delays_ns[-1]
        place = "on the slope of" if gate_ns[0] < delay_ns < gate_ns[1] else "outside"
        margin_ns = max(resolution_ns, np.ptp(delays_ns))
        flat_ns = delays_ns.min() - margin_ns, delays_ns.max() + 4 * margin_ns  # a cell rings on
        slope_ns = (flat_ns[1] - flat_ns[0]) / 2
        return [
            f"the {whose} echo, at {delay_ns:.2f} ns, lies {place} the time gate, so the states and the array gain "
            "cannot be trusted. The gate is flat only over its middle half: try "
            f"--gate-ns {flat_ns[0] - slope_ns:.1f} {flat_ns[1] + slope_ns:.1f}"
        ]
    if min(carrier_hz - frequency_hz[0], frequency_hz[-1] - carrier_hz) < 1e9 / width_ns:
        return [
            f"the carrier is within {1e3 / width_ns:.3g} MHz of the sweep's end, where this time gate distorts; "
            "sweep a wider band, or widen the gate"
        ]
    return []


def _echo_delays_s(frequency_hz: Real, sweeps: Complex) -> Real:
    """The delays of the echoes in the sweeps (S, F), shape (2S,).

    First comes where each differs most from their mean, and then where each is strongest.

    The latter is sought only where they differ, which leaves out the horn's own reflection and the direct path.
    """
    size, window = _OVERSAMPLING * len(frequency_hz), np.hanning(len(frequency_hz))

    def response(sweep: Complex) -> Real:
        return np.abs(np.fft.ifft(sweep * window, size))

    mean = sweeps.mean(axis=0)
    largest = reduce(np.maximum, (response(sweep - mean) for sweep in sweeps))
    differs = largest >= largest.max() / 2
    peaks = [(response(sweep - mean) * differs).argmax() for sweep in sweeps]
    peaks += [(response(sweep) * differs).argmax() for sweep in sweeps]
    return np.fft.fftfreq(size, float(np.diff(frequency_hz).mean()))[peaks].astype(float)
