"""The whole loop on the simulated bench, as Markdown tables: `python -m benchmarks.bench`.

The twins take as long as the wire, the slots and the sweeps would, so these are wall-clock times.
"""

import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import controller
from controller.checking.checker import deliver, slot_gains

TABLE_TOP = Path(__file__).parents[1] / "examples" / "table_top.toml"
ANALYSER = {"kind": "analyser", "bandwidth_hz": 1e6}
BENCHES = {
    "Mega, triggered analyser": ({"chip": "atmega2560"}, ANALYSER | {"trigger": True}, True),
    "Uno, triggered analyser": ({}, ANALYSER | {"trigger": True}, True),
    "Mega, analyser with no trigger": ({"chip": "atmega2560"}, ANALYSER, True),
    "Mega, SDR": ({"chip": "atmega2560"}, {"driver": "soapy", "offset_db": -40}, True),
    "Mega, analyser, pattern by pattern": ({"chip": "atmega2560"}, ANALYSER, False),
    "OpenSourceRIS, analyser": ({"driver": "opensourceris"}, ANALYSER, True),
}


def timed_sounding(lab, folder):
    with controller.simulate(lab) as twins:
        began_s = time.perf_counter()
        summary = controller.sound(twins.lab, folder, report=False)
        seconds = time.perf_counter() - began_s
    assert all(link.trusted for link in summary.sounding)
    return seconds, summary.readings


def sounding_rates(scratch):
    """The median of five soundings where one takes under 10 s."""
    print("| Bench | Readings | Seconds | Readings a second | Times the slowest |\n|---|--:|--:|--:|--:|")
    results = []
    for number, (name, (board, meter, capture)) in enumerate(BENCHES.items()):
        lab = controller.Lab(
            {
                "network": {"element_circuit_w": 0},
                "surface": {"rows": 16, "columns": 16, "bits": 1},
                "geometry": {"sensors": 1},
                "board": board,
                "instruments": {"generator": {"kind": "generator"}, "meter": meter},
                "bench": {"capture": capture},
            }
        )
        runs = [timed_sounding(lab, scratch / f"{number}-0")]
        if runs[0][0] < 10:
            runs += [timed_sounding(lab, scratch / f"{number}-{repeat}") for repeat in range(1, 5)]
        seconds, readings = sorted(runs)[len(runs) // 2]
        results.append((name, readings, seconds))
    slowest = min(readings / seconds for _, readings, seconds in results)
    for name, readings, seconds in results:
        print(
            f"| {name} | {readings} | {seconds:.1f} | {readings / seconds:.0f} | {readings / seconds / slowest:.1f} |"
        )


def promised_and_delivered(scratch):
    """Every plan is made from the same sounding, and played against the true channel, rectifier and switching time."""
    lab = controller.load_lab(TABLE_TOP)
    controller.sound(lab, scratch / "sounding", dry_run=True, report=False)
    sounded, real = controller.load_channels(scratch / "sounding"), lab.problem()
    as_in_paper = lab.changed(
        network={"harvester": None, "objective": "sum"}, board={"guard_s": 0, "min_slot_s": 0, "tick_s": 0}
    )
    plans = {
        "The paper's": controller.plan(as_in_paper, sounded, "lc"),
        "Realistic, sum": controller.plan(lab.changed(network={"objective": "sum"}), sounded),
        "Realistic, max-min": controller.plan(lab, sounded),
    }
    print("| Plan | Slots (ms) | Rate | Sensor 1 | Sensor 2 | Sensor 3 | Sum |\n|---|---|---|--:|--:|--:|--:|")
    for name, plan in plans.items():
        played = replace(plan, problem=real)
        slots = ", ".join(f"{slot.kind} {slot.duration_s * 1e3:.0f}" for slot in plan.slots)
        delivered = deliver(played, slot_gains(played)).rates_bit_per_hz
        for head, rates in ((f"{name} | {slots} | promised", plan.rates_bit_per_hz), ("| | delivered", delivered)):
            print(f"| {head} | {' | '.join(f'{rate:.2f}' for rate in (*rates, rates.sum()))} |")


def demo_time(scratch):
    began_s = time.perf_counter()
    subprocess.run(
        [sys.executable, "-m", "controller", "demo", "-o", scratch / "demo"], check=True, capture_output=True
    )
    print(f"irsctl demo: {time.perf_counter() - began_s:.1f} s")


if __name__ == "__main__":
    for table in (sounding_rates, promised_and_delivered, demo_time):
        with tempfile.TemporaryDirectory() as folder:
            table(Path(folder))
        print()
