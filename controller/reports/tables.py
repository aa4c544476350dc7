"""The tables that the terminal and the report both show."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from controller.formats.pattern import format_pattern
from controller.model.plan import Plan, Slot
from controller.model.units import w_to_dbm
from controller.runs.summary import PlayResult, SoundedLink, Summary, Validation

_MAX_CELL_LENGTH = 18


@dataclass(frozen=True)
class TextTable:
    header: tuple[str, ...]
    rows: Sequence[tuple[str, ...]]
    left: tuple[int, ...] = (0,)
    """The columns that hold text, not numbers."""
    has_verdict: bool = False
    """The last column judges the row."""

    def columns_on_a_page(self) -> list[int]:
        """The order of the columns on a page: the verdict comes second, where a narrow screen shows it."""
        first, *others = range(len(self.header))
        return [first, others[-1], *others[:-1]] if self.has_verdict else [first, *others]

    def is_bad(self, row: Sequence[str]) -> bool:
        return self.has_verdict and row[-1].startswith(("FAILED", "NOT TRUSTED"))


def cell(value: float | None, form: str = ".2f", absent: str = "not measured") -> str:
    """A number as a table shows it."""
    return absent if value is None else format(value, form)


def hertz(frequency_hz: float | None, absent: str = "not recorded") -> str:
    """A frequency as text, such as `5.8 GHz` or `100 kHz`."""
    if frequency_hz is None:
        return absent
    for size, unit in ((1e9, "GHz"), (1e6, "MHz"), (1e3, "kHz")):
        if frequency_hz >= size:
            return f"{frequency_hz / size:.7g} {unit}"
    return f"{frequency_hz:.7g} Hz"


def verdict(passed: bool | None) -> str:
    return {True: "ok", False: "FAILED", None: "not measured"}[passed]


def difference(value_db: float | None, reference_db: float | None) -> float | None:
    return None if value_db is None or reference_db is None else value_db - reference_db


def shortened(text: str) -> str:
    """A pattern or a name, cut to fit a cell."""
    return text if len(text) <= _MAX_CELL_LENGTH else text[: _MAX_CELL_LENGTH - 3] + "..."


def slot_name(slot: Slot) -> str:
    """A slot's name: `harvest`, `wet`, `wit/1`, or `wit/1+2` for a slot that sensors 1 and 2 share."""
    return f"wit/{'+'.join(map(str, slot.senders))}" if slot.senders else slot.kind


def conditions_table(summary: Summary) -> TextTable:
    """How each link was measured. Links that were measured alike share a row."""
    has_dc_meter = any(each.dc_meter for each in summary.conditions.values())
    links: dict[tuple[str, ...], list[str]] = {}
    for link, each in summary.conditions.items():
        level = "scanned" if summary.scan and summary.scan.levels > 1 else cell(each.level_dbm, "g", "uncalibrated")
        meter = (each.meter or "none") + ("" if each.unit == "dBm" else " (uncalibrated)")
        cells = level, f"{each.loss_db:g}", hertz(each.bandwidth_hz, "not known"), each.source or "by hand", meter
        links.setdefault((*cells, each.dc_meter or "none") if has_dc_meter else cells, []).append(link)
    is_shared = len(links) == 1 and len(summary.conditions) > 1
    rows = [("all" if is_shared else ", ".join(names), *cells) for cells, names in links.items()]
    header = ("link", "level dBm", "cable loss dB", "bandwidth", "source", "meter")
    return TextTable((*header, "DC meter") if has_dc_meter else header, rows, (0, 4, 5, 6))


def slot_table(plan: Plan) -> TextTable:
    rows, start_s = [], 0.0
    for number, slot in enumerate(plan.slots, 1):
        if slot.codes is not None:
            pattern = format_pattern(slot.codes, plan.problem.surface.bits)
        elif slot.phases_rad is not None:
            pattern = "continuous"
        else:
            pattern = "none" if plan.method == "no-irs" else "absorb"
        rows.append(
            (
                str(number),
                slot_name(slot),
                f"{start_s * 1e3:.3f}",
                f"{slot.duration_s * 1e3:.3f}",
                ", ".join(f"{w_to_dbm(power_w):.1f}" for power_w in slot.senders.values()),
                ", ".join(f"{plan.rates_bit_per_hz[sensor - 1]:.4g}" for sensor in slot.senders),
                shortened(pattern),
            )
        )
        start_s += slot.duration_s
    return TextTable(("slot", "kind", "start ms", "length ms", "tx dBm", "bit/Hz", "pattern"), rows, (1, 6))


def beam_table(plan: Plan) -> TextTable:
    """Each antenna's share of the station's power, and its phase. No rows unless the station has several antennas."""
    rows = [
        (
            str(number),
            slot.kind,
            *(f"{abs(weight) ** 2:.0%} at {np.angle(weight, deg=True):z.0f}°" for weight in slot.beam),
        )
        for number, slot in enumerate(plan.slots, 1)
        if slot.beam is not None
    ]
    antennas = range(1, plan.problem.channels.antennas("wet") + 1)
    return TextTable(("slot", "kind", *(f"antenna {antenna}" for antenna in antennas)), rows, (1,))


def plan_lines(plan: Plan) -> list[str]:
    """The objective, and how far from the optimum it can be."""
    network, reached, bound = plan.problem.network, plan.objective_bit_per_hz, plan.upper_bound_bit_per_hz
    lines = [f"Sum throughput: {plan.sum_throughput_bit_per_hz:.6g} bit/Hz a block (predicted, method {plan.method})"]
    if network.objective != "sum" or network.weights is not None:
        weighted = "" if network.weights is None else "weighted "
        lines.append(f"Objective ({weighted}{network.objective}): {reached:.6g} bit/Hz")
    if bound is not None:
        line = f"Upper bound: {bound:.6g} bit/Hz"
        if reached:
            gap = max(bound / reached - 1, 0.0)
            line += f", so the best plan is at most {100 * gap:.2f} % above this one (the gap)"
        lines.append(line)
    return lines


def link_table(validation: Validation) -> TextTable:
    """Each link's worst failed check, or else that of its strongest slot."""
    rows = []
    for link in validation.links:
        checks = [check for check in validation.checks if check.link == link.link]
        strongest = max(checks, key=lambda check: (check.predicted_db, check.error_db))
        shown = max((check for check in checks if not check.passed), key=lambda c: c.error_db, default=strongest)
        rows.append(
            (
                link.link,
                str(shown.slot),
                f"{shown.predicted_db:.2f}",
                f"{shown.measured_db:.2f}",
                f"{shown.measured_db - shown.predicted_db:+z.2f}",
                cell(difference(link.best_db, link.all_zero_db), "+z.1f"),
                f"{link.best_db - link.baseline_db:+z.1f}",
                verdict(link.passed) + ("" if link.calibrated else " (relative)"),
            )
        )
    header = (
        "link",
        "slot",
        "predicted dB",
        "measured dB",
        "error dB",
        "over all-zero dB",
        "over random dB",
        "verdict",
    )
    return TextTable(header, rows, (0, 7), has_verdict=True)


def check_table(validation: Validation) -> TextTable:
    rows = [
        (
            check.link,
            str(check.slot),
            check.mode,
            f"{check.predicted_db:.2f}",
            f"{check.measured_db:.2f}",
            "none" if check.low_db is None else f"{check.low_db:.2f}",
            f"{check.high_db:.2f}",
            verdict(check.passed),
        )
        for check in validation.checks
    ]
    header = ("link", "slot", "how", "predicted dB", "measured dB", "lowest dB", "highest dB", "verdict")
    return TextTable(header, rows, (0, 2, 7), has_verdict=True)


def sensor_table(result: Validation | PlayResult) -> TextTable:
    """What a block is predicted to give each sensor."""
    rows = [
        (
            str(sensor.sensor),
            f"{sensor.needed_j * 1e6:.4g}",
            f"{sensor.harvested_j * 1e6:.4g}",
            f"{sensor.planned_bit_per_hz:.4g}",
            f"{sensor.delivered_bit_per_hz:.4g}",
        )
        for sensor in result.sensors
    ]
    return TextTable(("sensor", "needs uJ", "predicted harvest uJ", "planned bit/Hz", "predicted bit/Hz"), rows, ())


def tracked_table(played: PlayResult) -> TextTable:
    """Each tracked link: what its last probes showed, how long ago that was, and what its probes cost."""
    rows = [
        (
            link,
            each.state or "not recorded",
            cell(each.since_probe_s, ".1f", "not recorded"),
            cell(each.longest_gap_s, ".1f", "not recorded"),
            f"{each.probes:,}",
            str(each.searches),
            str(each.failed_searches),
            cell(each.gain_db, absent="unused"),
        )
        for link, each in played.tracked.items()
    ]
    header = ("link", "state", "since probe s", "longest gap s", "probes", "fresh fits", "failed", "predicted dB")
    return TextTable(header, rows, (0, 1))


def probe_lines(played: PlayResult) -> list[str]:
    """What tracking cost, and which links it did not get to. Empty if nothing was tracked."""
    if played.probe_share is None or not played.seconds:
        return []
    probed = [link for link, each in played.tracked.items() if each.probes]
    lines = []
    if probed:
        share = played.probe_s / played.seconds
        lines.append(
            f"Probes of {', '.join(probed)} took {share:.1%} of the time, and their share is "
            f"{100 * played.probe_share:g}%."
        )
        if round(share, 3) > played.probe_share:
            lines.append(
                "A link's first check and a search after a large change borrow time, which later probes pay back; "
                "this play ended before that."
            )
    if missed := [link for link in played.tracked if link not in probed]:
        lines.append(f"Not probed before the play ended: {', '.join(missed)}.")
    if lost := [link for link, each in played.tracked.items() if each.state in ("changed", "unexplained", "too weak")]:
        lines.append(f"No fit follows {', '.join(lost)} at present, so the predictions that rest on it may be far off.")
    return lines


def dc_table(validation: Validation) -> TextTable:
    """What each rectifier delivered under each held pattern, at the bench's level."""
    rows = [
        (
            check.link,
            str(check.slot),
            *(f"{power_w * 1e6:.4g}" for power_w in (check.predicted_w, check.measured_w, check.low_w, check.high_w)),
            "no power expected" if check.passed is None else verdict(check.passed),
        )
        for check in validation.dc
    ]
    header = ("link", "slot", "predicted DC uW", "measured DC uW", "lowest uW", "highest uW", "verdict")
    return TextTable(header, rows, (0, 6), has_verdict=True)


def timing_table(validation: Validation) -> TextTable:
    rows = [
        (
            timing.link,
            str(timing.edges_seen),
            "" if timing.worst_error_s is None else f"{timing.worst_error_s * 1e3:+z.3f}",
            f"{timing.allowed_s * 1e3:.3f}",
            verdict(timing.passed),
        )
        for timing in validation.timing
    ]
    header = ("played on", "edges seen", "worst error ms", "allowed ms", "verdict")
    return TextTable(header, rows, (0, 4), has_verdict=True)


def verdict_lines(summary: Summary) -> list[str]:
    """What a run found, and what it did not measure."""
    not_measured = summary.validation.not_measured if summary.validation else []
    return [*result_lines(summary), *(f"Not measured: {text}" for text in not_measured)]


def result_lines(summary: Summary) -> list[str]:
    """A run's throughput and timing."""
    validation = summary.validation
    if validation is None:
        return []
    lines = []
    if validation.sensors:
        planned = sum(sensor.planned_bit_per_hz for sensor in validation.sensors)
        predicted = sum(sensor.delivered_bit_per_hz for sensor in validation.sensors)
        lines.append(
            f"Throughput predicted from the measured gains: {predicted:.4g} of the planned {planned:.4g} bit/Hz; "
            "no data were sent"
        )
    if summary.passed and any(sensor.harvested_j < sensor.needed_j for sensor in validation.sensors):
        lines.append(f"Every shortfall of energy is within the tolerance of {validation.tolerance_db:g} dB")
    if errors_s := [abs(timing.worst_error_s) for timing in validation.timing if timing.worst_error_s is not None]:
        seen = sum(timing.edges_seen for timing in validation.timing)
        how = f"{seen} seen in captures" if seen else "as this computer sent them"
        lines.append(f"Slot edges ({how}): within {max(errors_s) * 1e3:.3f} ms of the plan")
    return lines


def sounding_table(summary: Summary) -> TextTable:
    """Each sounded link's model, and its best pattern as predicted and as measured."""
    rows = [
        (
            link.link,
            link.model,
            str(link.readings),
            cell(link.held_out_rms_db),
            f"{link.predicted_best_db:.2f}",
            cell(link.measured_best_db),
            _sounded_unit(summary, link),
            link.found_by,
            "trusted" if link.trusted else "NOT TRUSTED",
        )
        for link in summary.sounding
    ]
    header = ("link", "model", "readings", "fit error dB", "predicted", "measured", "unit", "found by", "fit")
    return TextTable(header, rows, (0, 1, 6, 7, 8), has_verdict=True)


def _sounded_unit(summary: Summary, link: SoundedLink) -> str:
    if link.calibrated:
        return "dB gain"
    if link.scale_db is None:
        return "dB, assumed scale"
    return f"{summary.conditions[link.link].unit} at meter"


def dead_lines(summary: Summary) -> list[str]:
    """A line that names the elements which are weak on most links. Weak on one, an element may only be in a fade."""
    trusted = [link for link in summary.sounding if link.trusted]
    counts = Counter(element for link in trusted for element in link.dead_elements)
    dead = sorted(element for element, count in counts.items() if count > len(trusted) / 2)
    return [f"Looks dead on most links: element {', '.join(map(str, dead))}"] if dead else []
