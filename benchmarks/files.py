"""What ten times the rows costs each reader of users' files, as a Markdown table: `python -m benchmarks.files`.

Times are the least CPU time of three reads. Memory is the peak that tracemalloc sees in a fourth.
"""

import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
from scipy.io import savemat

from controller.formats.codebook import read_codebook
from controller.formats.harvester import read_harvester
from controller.formats.io.limits import MAX_FILE_BYTES, MAX_ROWS
from controller.formats.readings import read_readings
from controller.formats.states import read_states
from controller.formats.touchstone import read_touchstone
from controller.formats.vna_csv import read_sweep
from controller.formats.wiring_map import read_wiring_map
from controller.model.errors import InputError
from controller.model.surface import Surface, ideal_states
from controller.runs.channels import load_channels

RNG = np.random.default_rng(0)


def log_text(rows):
    return "n,pattern,power_dbm\n" + "".join(
        f"{n},0x{RNG.bytes(32).hex()},{-60 + 20 * RNG.random():.2f}\n" for n in range(rows)
    )


def readings(path, rows):
    path.write_text(log_text(rows))
    return lambda: read_readings(path, 256, 1, 2)


def spreadsheet_readings(path, rows):
    path.write_text(log_text(rows).replace(",", ";").replace(".", ",").replace("-", "−"), "utf-16")
    return lambda: read_readings(path, 256, 1, 2)


def states(path, rows):
    lines = (f"{n % 4},{5e9 + n // 4 * 1e3:.0f},-1.25,{90 * (n % 4)}\n" for n in range(rows))
    path.write_text("code,frequency_hz,magnitude_db,phase_deg\n" + "".join(lines))
    return lambda: read_states(path, 5e9)


def harvester(path, rows):
    lines = (f"{900 + n // 100},{n % 100 / 2 - 30},{n % 100 / 2}\n" for n in range(rows))
    path.write_text("frequency_mhz,level_dbm,efficiency\n" + "".join(lines))
    return lambda: read_harvester(path, 915.5e6)


def wiring_map(path, rows):
    path.write_text("element,position\n" + "".join(f"{n},{at}\n" for n, at in enumerate(RNG.permutation(rows))))
    return lambda: read_wiring_map(path, rows)


def touchstone(path, rows):
    path = path.with_suffix(".s1p")
    path.write_text("# Hz S DB R 50\n" + "".join(f"{5e9 + n * 1e3:.9e} -1.25 {n % 180}\n" for n in range(rows)))
    return lambda: read_touchstone(path)


def csv_sweep(path, rows):
    path.write_text("Freq(Hz),S11(DB),S11(DEG)\n" + "".join(f"{5e9 + n * 1e3},-1.25,{n % 180}\n" for n in range(rows)))
    return lambda: read_sweep(path)


def codebook(path, rows):
    np.savetxt(
        path, RNG.integers(2, size=(rows, 256)), "%d", ",", header=",".join(f"e{n}" for n in range(256)), comments=""
    )
    return lambda: read_codebook(path, Surface(16, 16, ideal_states(1)))


def channels(path, elements):
    cascade = RNG.normal(size=(16, 2 * elements)).view(complex)
    arrays = {"wet_direct": cascade[:, 0], "wit_direct": cascade[:, 1], "wet_cascade": cascade, "wit_cascade": cascade}
    savemat(path, arrays | {"surface_gain": 1.0}, appendmat=False, do_compression=True)
    return lambda: load_channels(path)


def seconds(read):
    start = time.process_time()
    read()
    return time.process_time() - start


def cost(read):
    least_s = min(seconds(read) for _ in range(3))
    tracemalloc.start()
    read()
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return least_s, peak_bytes


def refusal(path):
    start = time.process_time()
    try:
        read_readings(path, 256, 1, 2)
    except InputError as error:
        return f"{str(error).removeprefix(f'{path}: ')}: refused in {time.process_time() - start:.2f} s"
    raise SystemExit("a file past the limits was read")


def main(path):
    print("| File | Rows | Time (s) | Memory (MB) | Time over a tenth's | Memory over a tenth's |")
    print("| --- " * 6 + "|")
    for name, write, rows in (
        ("Readings, 256 bits", readings, 200_000),
        ("The same in UTF-16, with decimal commas", spreadsheet_readings, 200_000),
        ("State table", states, 100_000),
        ("Harvester curve", harvester, 100_000),
        ("Wiring map", wiring_map, 60_000),
        ("Touchstone", touchstone, 100_000),
        ("A sweep as CSV", csv_sweep, 100_000),
        ("A codebook of 256 columns", codebook, 10_000),
        ("`.mat` channels of 16 sensors, a row an element", channels, 60_000),
    ):
        (small_s, small_bytes), (large_s, large_bytes) = (cost(write(path, size)) for size in (rows // 10, rows))
        ratios = f"{large_s / small_s:.1f} | {large_bytes / small_bytes:.1f}"
        print(f"| {name} | {rows:,} | {large_s:.2f} | {large_bytes / 1e6:.0f} | {ratios} |", flush=True)
    path.write_text(log_text(1000) * (MAX_ROWS // 1000 + 1))
    print(f"\n- {refusal(path)}")
    with path.open("wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    print(f"- {refusal(path)}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder, "file"))
