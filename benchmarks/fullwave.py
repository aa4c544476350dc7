"""Multiport networks of a surface with mutual coupling, from the field solver NEC-2 (Debian's nec2c).

`python -m benchmarks.fullwave ROWS COLUMNS ROW_PITCH SEED OUTPUT.npz` writes one as a channel file. The elements are
dipoles over a ground plane, each matched to the mean active impedance at broadside. Four more dipoles are the energy
station, the access point and two sensors. All lengths are in wavelengths.
"""

import argparse
import subprocess
import tempfile
from pathlib import Path

import numpy as np

NODES = 4
DIPOLE_LENGTH = 0.47
SEGMENTS = 7
DIRECT_PATH_LOSS_DB = 20


def network(rows, columns, row_pitch, seed, *, column_pitch=0.5, height=0.15, distances=(10, 16)):
    """The scattering matrix, P × P: the elements row by row, then the four nodes at random places in front."""
    rng = np.random.default_rng(seed)
    row, column = np.divmod(np.arange(rows * columns), columns)
    elements = np.column_stack(
        [column_pitch * (column - column.mean()), row_pitch * (row.mean() - row), np.full(len(row), height)]
    )
    off_axis, around = np.radians(rng.uniform(5, 55, NODES)), rng.uniform(0, 2 * np.pi, NODES)
    towards = np.column_stack([np.sin(off_axis) * np.cos(around), np.sin(off_axis) * np.sin(around), np.cos(off_axis)])
    nodes = towards * rng.uniform(*distances, (NODES, 1))
    impedance = np.linalg.inv(admittance(np.vstack([elements, nodes])))
    impedance = (impedance + impedance.T) / 2

    # Power waves: S = I − 2·√R·(Z + Z₀)⁻¹·√R, where the ports' own impedances Z₀ have real parts R.
    count = len(elements)
    active = impedance[:count, :count].sum(axis=1).mean()
    ports = np.concatenate([np.full(count, active), np.diag(impedance)[count:]]).conj()
    root = np.sqrt(ports.real)
    scattering = np.eye(len(ports)) - 2 * root[:, None] * np.linalg.inv(impedance + np.diag(ports)) * root
    scattering[count:, count:] *= 10 ** (-DIRECT_PATH_LOSS_DB / 20)
    return scattering


def admittance(centres):
    """Drive each dipole in turn with 1 V, and read the current at the middle of every one."""
    middle = SEGMENTS // 2 + 1
    cards = ["CE"]
    for tag, (x, y, z) in enumerate(centres, 1):
        ends = f"{x - DIPOLE_LENGTH / 2:.5f} {y:.5f} {z:.5f} {x + DIPOLE_LENGTH / 2:.5f} {y:.5f} {z:.5f}"
        cards.append(f"GW {tag} {SEGMENTS} {ends} 0.002")
    cards += ["GE 1", "GN 1", "FR 0 1 0 0 299.8 0"]
    for tag in range(1, len(centres) + 1):
        cards += [f"EX 0 {tag} {middle} 0 1 0", "XQ"]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "in.nec").write_text("\n".join([*cards, "EN", ""]))
        subprocess.run(["nec2c", "-i", "in.nec", "-o", "out.txt"], cwd=folder, check=True)
        tables = Path(folder, "out.txt").read_text().split("CURRENTS AND LOCATION")[1:]
    currents = []
    for table in tables:
        lines = [cells for cells in map(str.split, table.splitlines()) if len(cells) == 10 and cells[0].isdigit()]
        feeds = lines[middle - 1 : SEGMENTS * len(centres) : SEGMENTS]
        currents.append([complex(float(cells[6]), float(cells[7])) for cells in feeds])
    return np.array(currents)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name, kind in (("rows", int), ("columns", int), ("row_pitch", float), ("seed", int), ("output", Path)):
        parser.add_argument(name, type=kind)
    given = parser.parse_args()
    np.savez(given.output, scattering=network(given.rows, given.columns, given.row_pitch, given.seed))


if __name__ == "__main__":
    main()
