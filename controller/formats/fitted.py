"""What a fit stores: a link, and the coupling of the surface that it was fitted on."""

import math
from pathlib import Path

from controller.formats.channel_arrays import Arrays
from controller.formats.io.arrays import npz_bytes, read_arrays, save_arrays
from controller.formats.io.output import write_file
from controller.formats.io.versions import CURRENT, check_version
from controller.model.arrays import Complex
from controller.model.coupling import Coupling
from controller.model.errors import InputError
from controller.model.link import Link, SurfaceCoupling

COUPLING_NAME = "coupling.npz"
"""The name of the coupling file in a sounding's folder."""
_PATH = ("scattering", "incident", "outgoing")
_COUPLING = ("kernel", "alpha", "rows", "columns")


def save_link(
    direct: complex, cascade: Complex, path: Path, *, overwrite: bool = False, coupling: Coupling | None = None
) -> None:
    """Write one fitted link as `.npz` or `.mat`; a coupled one also has `scattering`, `incident` and `outgoing`."""
    arrays = {"direct": direct, "cascade": cascade, "version": 1}
    if coupling is not None:
        arrays |= vars(coupling) | {"version": 2}
    save_arrays(path, arrays, overwrite=overwrite)


def read_link(path: Path) -> Link:
    """Read a link that `save_link` wrote."""
    found = _read(path, "fitted link", ("direct", "cascade"), _PATH)
    direct, cascade = complex(found.vector("direct", 1)[0]), found.vector("cascade")
    if not any(name in found.arrays for name in _PATH):
        return Link(direct, cascade)
    if absent := [name for name in _PATH if name not in found.arrays]:
        raise InputError(f"{path}: {', '.join(absent)} missing")
    count = len(cascade)
    scattering = found.shaped("scattering", rows=count, columns=count)
    return Link(direct, cascade, Coupling(scattering, found.vector("incident", count), found.vector("outgoing", count)))


def save_coupling(
    coupling: SurfaceCoupling, path: Path, shape: tuple[int, int], carrier_hz: float | None, *, overwrite: bool = False
) -> None:
    """Write the coupling of a surface of `shape`, its rows and columns, as `.npz`."""
    arrays = vars(coupling) | {"rows": shape[0], "columns": shape[1], "version": CURRENT["coupling file"]}
    if carrier_hz is not None:
        arrays["carrier_hz"] = carrier_hz
    write_file(path, npz_bytes(arrays), overwrite=overwrite)


def read_coupling(path: Path, shape: tuple[int, int], carrier_hz: float | None) -> SurfaceCoupling:
    """Read a coupling from a file or a sounding's folder, and refuse that of another size of surface or carrier."""
    if path.is_dir():
        if not (path / COUPLING_NAME).exists():
            raise InputError(f"{path}: has no {COUPLING_NAME}; a sounding writes one only if it finds coupling")
        path /= COUPLING_NAME
    found = _read(path, "coupling file", _COUPLING, ("carrier_hz",))
    rows, columns = (found.vector(name, 1)[0].real for name in ("rows", "columns"))
    if (rows, columns) != shape:
        raise InputError(f"{path}: is of {rows:g} × {columns:g} elements, but the surface has {shape[0]} × {shape[1]}")
    if carrier_hz is not None and "carrier_hz" in found.arrays:
        own_hz = found.vector("carrier_hz", 1)[0].real
        if not math.isclose(own_hz, carrier_hz, rel_tol=0.01):
            raise InputError(f"{path}: was fitted at {own_hz / 1e9:g} GHz, but the carrier is {carrier_hz / 1e9:g} GHz")
    kernel = found.arrays["kernel"]
    if kernel.ndim != 2 or not (0 < kernel.shape[0] <= rows and 0 < kernel.shape[1] <= columns):
        raise found.misshapen("kernel", f"a matrix of at most {shape[0]} × {shape[1]}")
    return SurfaceCoupling(kernel, complex(found.vector("alpha", 1)[0]))


def _read(path: Path, kind: str, needed: tuple[str, ...], optional: tuple[str, ...]) -> Arrays:
    arrays, _ = read_arrays(path, (*needed, *optional, "version"))
    if absent := [name for name in needed if name not in arrays]:
        raise InputError(f"{path}: {', '.join(absent)} missing, so it is no {kind}")
    found = Arrays(path, {name: array for name, array in arrays.items() if name != "carrier_hz"})
    if "version" in arrays:
        check_version(path, kind, float(found.vector("version", 1)[0].real))
    found.arrays = arrays  # A frequency is larger than any channel may be.
    return found
