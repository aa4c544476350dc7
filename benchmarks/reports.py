"""What a scan's report and the live page cost: python -m benchmarks.reports"""

import contextlib
import multiprocessing
import resource
import statistics
import tempfile
import threading
import time
import urllib.request
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import controller
from controller.reports.live import LivePage
from controller.reports.scan.digest import digest_scan
from tests.support.labs import small_lab

_PAIRS = 5


def digest_cost(rows: int) -> tuple[float, float]:
    """CPU seconds and peak megabytes, for 100 patterns at 100 angles and as many frequencies as make up `rows`."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "results.csv"
        with path.open("w") as file:
            file.write("name,pattern,link,frequency_hz,level_dbm,azimuth_deg,power_dbm,gain_db\n")
            for row, (step, angle, pattern) in enumerate(np.ndindex(rows // 10_000, 100, 100)):
                file.write(
                    f"p{pattern},{pattern:#066x},wet/1,{5e9 + 1e6 * step},-10,{angle},0,{-(row * 7919 % 997) / 20}\n"
                )
        started_s = time.process_time()
        digest_scan(path, ["azimuth_deg"], 5e9)
        return time.process_time() - started_s, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


@contextlib.contextmanager
def watched_page() -> Iterator[list]:
    """A live page that is fetched once a second, as a browser does."""
    ended, opener = threading.Event(), urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with controller.live_page() as page:

        def watch() -> None:
            while not ended.wait(1):
                opener.open(page.url).read()

        watcher = threading.Thread(target=watch)
        watcher.start()
        yield [page]
        ended.set()
        watcher.join()


def scan_s(listeners: list) -> float:
    lab = small_lab(surface={"rows": 16, "columns": 16, "bits": 1})
    with tempfile.TemporaryDirectory() as folder:
        started_s = time.perf_counter()
        controller.scan(lab, "random:3000", folder, dry_run=True, report=False, listeners=listeners)
        return time.perf_counter() - started_s


def listening_us() -> float:
    """The CPU time that the live page takes from the measuring thread, for each reading of a captured scan."""
    records: list = []
    scan_s([records.append])
    page, started_s = LivePage(""), time.thread_time()
    for record in records:
        page(record)
    return 1e6 * (time.thread_time() - started_s) / records[-1].summary.readings


def main() -> None:
    for rows in (100_000, 1_000_000):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            cpu_s, peak_mb = pool.apply(digest_cost, [rows])
        print(f"Reading {rows:,} rows for a report: {cpu_s:.1f} s of CPU, {peak_mb:.0f} MB at the peak", flush=True)
    print(f"The live page's listener: {listening_us():.1f} µs of CPU a reading")
    ratios = []
    for _ in range(_PAIRS):
        with watched_page() as listeners:
            watched_s = scan_s(listeners)
        ratios.append(watched_s / scan_s([]))
    low, median, high = min(ratios), statistics.median(ratios), max(ratios)
    print(f"A scan's time with a watched live page, over that without: {median:.2f} ({low:.2f} to {high:.2f})")


if __name__ == "__main__":
    main()
