"""A scan's results as tables, sentences and JSON."""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import asdict
from typing import Any

from controller.reports.scan.beam import Beam, measure_beam
from controller.reports.scan.digest import MAX_RANKED, MIN_ANGLES, Axis, Cut, LinkDigest, Ranked
from controller.reports.scan.rows import FREQUENCY, LEVEL, STEERING, Metric
from controller.reports.tables import TextTable, cell, hertz, shortened

_UNITS = {"deg": "degrees", "dbm": "dBm", "db": "dB", "m": "m", "cm": "cm", "mm": "mm", "s": "s", "v": "V"}
_LONGEST_NAME = 40


def axis_label(axis: Axis) -> tuple[str, float]:
    """An axis's label, such as `azimuth (degrees)`, and what to divide its values by."""
    if axis.name == FREQUENCY:
        return ("frequency (GHz)", 1e9) if axis.high >= 1e9 else ("frequency (MHz)", 1e6)
    quantity, unit = _split(axis.name)
    return (f"{quantity} ({unit})" if unit else quantity), 1.0


def quantity(axis: Axis) -> str:
    return "frequency" if axis.name == FREQUENCY else _split(axis.name)[0]


def _split(name: str) -> tuple[str, str]:
    name = {LEVEL: "source_level_dbm", STEERING: "steering_angle_deg"}.get(name, name.replace("steer_", "steering_"))
    stem, _, suffix = name.rpartition("_")
    return (stem.replace("_", " "), _UNITS[suffix]) if stem and suffix in _UNITS else (name, "")


def setpoint_text(link: LinkDigest, setpoint: tuple[float | None, ...], without: Collection[str] = ()) -> str:
    """A setpoint in words, such as `5.8 GHz, azimuth 30°`: the axes that were scanned, less those in `without`."""
    parts = []
    for axis, value in zip(link.axes, setpoint, strict=True):
        if value is None or not axis.varies or axis.name in without:
            continue
        parts.append(hertz(value) if axis.name == FREQUENCY else f"{quantity(axis)} {_with_unit(axis, value)}")
    return ", ".join(parts)


def aim_text(link: LinkDigest, without: Collection[str]) -> str:
    """The strongest beam's setpoint and aim, such as `5.8 GHz, steering elevation 10°`, but for the axes `without`."""
    assert link.best_beam is not None
    parts = [setpoint_text(link, link.best_beam.setpoint)]
    for axis, value in zip(link.aim_axes, link.best_beam.aim, strict=True):
        if value is not None and axis.name not in without:
            parts.append(f"{quantity(axis)} {_with_unit(axis, value)}")
    return ", ".join(filter(None, parts))


def _with_unit(axis: Axis, value: float) -> str:
    if axis.name == FREQUENCY:
        return hertz(value)
    unit = _split(axis.name)[1]
    return f"{value:g}°" if unit == "degrees" else f"{value:g} {unit}".rstrip()


def extents(links: Sequence[LinkDigest]) -> dict[str, str]:
    """The values that each axis took, such as `azimuth`: `-60° to 60°`. A level that stood still is left out."""
    found = {}
    for axes in zip(*(link.axes for link in links), strict=True):
        axis, low, high = axes[0], min(each.low for each in axes), max(each.high for each in axes)
        if any(each.varies for each in axes):
            found[quantity(axis)] = f"{_with_unit(axis, low)} to {_with_unit(axis, high)}"
        elif low == high and axis.name != LEVEL:
            found[quantity(axis)] = _with_unit(axis, low)
    return found


def ranked_at(link: LinkDigest) -> str:
    """The frequency and level of the ranking, where the scan had several."""
    return setpoint_text(link, link.ranking[0].best.setpoint, without=[axis.name for axis in link.axes[2:]])


def pattern_name(ranked: Ranked) -> str:
    name = ranked.best.name or shortened(ranked.best.pattern)
    return name if len(name) <= _LONGEST_NAME else f"{name[:24]}...{name[-13:]}"


def score_title(link: LinkDigest) -> tuple[str, str]:
    """The quantity that ranks the link's patterns, and its unit."""
    return link.score.value


def beam_of(cut: Cut) -> Beam | None:
    """The beam that a cut shows. None unless it is along an angle, with enough points to have a shape."""
    angle_deg, score_db, *_ = cut.arrays()
    if not cut.axis.name.endswith("_deg") or len(angle_deg) < MIN_ANGLES:
        return None
    return measure_beam(angle_deg, score_db)


def beams(link: LinkDigest, axis: Axis) -> Iterator[tuple[Ranked, Beam]]:
    """The patterns that form a beam along an axis, each with its beam, in the order of the scan."""
    for ranked in sorted(link.ranking, key=lambda ranked: ranked.order):
        if axis.name in ranked.cuts and (beam := beam_of(ranked.cuts[axis.name])):
            yield ranked, beam


def beam_cells(beam: Beam) -> tuple[str, ...]:
    return (
        f"{beam.peak_deg:g}",
        f"{beam.peak_db:.2f}",
        cell(beam.width_deg, ".1f", "past the scan"),
        cell(beam.side_lobe_db, ".1f", "none seen"),
        cell(beam.side_lobe_deg, "g", ""),
        "; ".join(beam.doubts),
    )


def beam_header(link: LinkDigest) -> tuple[str, ...]:
    return "peak at °", f"peak {score_title(link)[1]}", "width °", "side lobe dB", "lobe at °", "note"


def beam_table(link: LinkDigest, axis: Axis) -> TextTable:
    rows = [(pattern_name(ranked), *beam_cells(beam)) for ranked, beam in beams(link, axis)]
    return TextTable(("pattern", *beam_header(link)), rows, (0, 6))


def ranking_table(link: LinkDigest, most: int = MAX_RANKED) -> TextTable:
    """The `most` strongest patterns, and the all-zero one."""
    has_dc = any(not math.isnan(ranked.best.dc_power_w) for ranked in link.ranking)
    has_position = any(axis.varies for axis in link.axes[2:])
    rows = []
    for rank, ranked in enumerate(link.ranking, 1):
        if rank > most and not ranked.best.is_all_zero:
            continue
        row = [str(rank) if rank <= MAX_RANKED else f">{MAX_RANKED}", pattern_name(ranked)]
        row += [f"{ranked.best.score_db:.2f}", cell(ranked.over_all_zero_db, "+z.2f")]
        if has_dc:
            row.append(cell(_measured(ranked.best.dc_power_w * 1e6), ".4g"))
        if has_position:
            row.append(setpoint_text(link, ranked.best.setpoint, without=(FREQUENCY, LEVEL)))
        rows.append((*row, shortened(ranked.best.pattern)))
    header = ["rank", "name", " ".join(score_title(link)), "over all-zero dB"]
    if has_dc:
        header.append("DC uW")
    first_text = len(header)
    if has_position:
        header.append("strongest at")
    return TextTable((*header, "pattern"), rows, (1, first_text, first_text + 1))


def best_line(link: LinkDigest) -> str:
    line = f"{link.link}: the strongest pattern is {_result(link, link.ranking[0])}"
    return line if link.leader is link.ranking[0] else f"{line}. Next is {_result(link, link.leader)}"


def _result(link: LinkDigest, best: Ranked) -> str:
    name, unit = score_title(link)
    line = f"{pattern_name(best)}, with a {name} of {best.best.score_db:.2f} {unit}"
    if where := setpoint_text(link, best.best.setpoint):
        line += f" at {where}"
    if best.best.is_all_zero:
        return line
    if best.over_all_zero_db is None:
        return f"{line}; all-zero was not measured there"
    return f"{line}, {best.over_all_zero_db:+.2f} dB over all-zero"


def link_json(link: LinkDigest) -> dict[str, Any]:
    ranking = [
        {
            "name": ranked.best.name,
            "pattern": ranked.best.pattern,
            "setpoint": {axis.name: value for axis, value in zip(link.axes, ranked.best.setpoint, strict=True)},
            "gain_db": _measured(ranked.best.gain_db),
            "power_dbm": _measured(ranked.best.power_dbm),
            "power_dbfs": _measured(ranked.best.power_dbfs),
            "dc_power_w": _measured(ranked.best.dc_power_w),
            "over_all_zero_db": ranked.over_all_zero_db,
            "beams": {name: asdict(beam) for name, cut in ranked.cuts.items() if (beam := beam_of(cut))},
        }
        for ranked in link.ranking
    ]
    return {
        "link": link.link,
        "rows": link.rows,
        "axes": [axis.name for axis in link.scanned],
        "calibrated": link.score is Metric.GAIN,
        "ranking": ranking,
    }


def _measured(value: float) -> float | None:
    return None if math.isnan(value) else value
