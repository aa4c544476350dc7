"""What is compared of each folder, whichever command made it."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from controller.model.errors import InputError
from controller.reports import overview, tables
from controller.reports.scan import text
from controller.reports.scan.digest import LinkDigest
from controller.reports.scan.sections import digest_folder, is_calibrated
from controller.runs.folder import RunFolder
from controller.runs.results import refresh_results
from controller.runs.summary import Summary


@dataclass(frozen=True)
class BestGain:
    """The highest gain that a folder measured on a link: in a run's slots, a sounding's best pattern, or a scan."""

    link: str
    folder: str
    gain_db: float
    over_all_zero_db: float | None
    calibrated: bool
    where: str = ""
    """In a scan: under which pattern, and at which setpoint."""
    change_db: float | None = None
    """From the first folder that has the link. None in that folder, and where only one of the two is calibrated."""
    unit: str = "dB"
    """dBm or dBFS: what was sent is unknown, so `gain_db` is the meter's own reading."""


@dataclass(frozen=True, eq=False)
class Compared:
    name: str
    run: RunFolder
    summary: Summary
    scans: dict[str, LinkDigest]
    """By link. Empty unless it is a scan."""

    def best_gains(self) -> list[BestGain]:
        """Each link's highest measured gain. The demo's folder holds a sounding and a run, and the run counts."""
        found = {}
        for sounded in self.summary.sounding:
            if sounded.measured_best_db is not None:
                figures = sounded.measured_best_db, sounded.gain_over_all_zero_db
                conditions = self.summary.conditions.get(sounded.link)
                unit = conditions.unit if conditions and sounded.scale_db is not None else "dB"
                found[sounded.link] = BestGain(sounded.link, self.name, *figures, sounded.calibrated, unit=unit)
        for result in self.summary.validation.links if self.summary.validation else ():
            over_db = tables.difference(result.best_db, result.all_zero_db)
            found[result.link] = BestGain(result.link, self.name, result.best_db, over_db, result.calibrated)
        gains = list(found.values())
        for link, scan in self.scans.items():
            if not scan.is_dc_only:
                best, calibrated = scan.leader, is_calibrated(self.summary, link)
                where = ", ".join(filter(None, [text.pattern_name(best), text.setpoint_text(scan, best.best.setpoint)]))
                figures = best.best.score_db, best.over_all_zero_db
                gains.append(BestGain(link, self.name, *figures, calibrated, where, unit=text.score_title(scan)[1]))
        return gains

    def conditions(self) -> dict[str, str]:
        """The conditions of the measurement, by name. What the folder did not record is left out."""
        summary = self.summary
        found = {"surface": f"{summary.rows} × {summary.columns}"}
        if summary.bits:
            found["bits"] = str(summary.bits)
        if summary.carrier_hz:
            found["carrier"] = tables.hertz(summary.carrier_hz)
        table = tables.conditions_table(summary)
        for column, name in enumerate(table.header[1:], 1):
            if values := dict.fromkeys(row[column] for row in table.rows):
                found[name] = ", ".join(values)
        found |= {f"scanned {name}": extent for name, extent in text.extents(list(self.scans.values())).items()}
        return found | overview.devices(summary)

    def rates_bit_per_hz(self) -> dict[int, float]:
        """What each sensor delivers in a block. Empty unless a plan was run or played."""
        result = self.summary.validation or self.summary.play
        return {each.sensor: each.delivered_bit_per_hz for each in result.sensors} if result else {}


def read_folders(paths: Sequence[Path]) -> list[Compared]:
    if len(paths) < 2:
        raise InputError("a comparison needs two or more run folders")
    resolved = [path.resolve() for path in paths]
    for index, path in enumerate(resolved):
        if path in resolved[:index]:
            raise InputError(f"{paths[index]} is named twice; a comparison needs different folders")
    folders = []
    for path, name in zip(paths, _short_names(resolved), strict=True):
        run = RunFolder(path)
        summary = run.read_summary()
        refresh_results(run, summary)
        folders.append(Compared(name, run, summary, {scan.link: scan for scan in digest_folder(run, summary)}))
    return folders


def _short_names(paths: Sequence[Path]) -> list[str]:
    """The shortest end of each path that tells them apart, such as `monday/run` and `tuesday/run`."""
    depth = 1
    while len({path.parts[-depth:] for path in paths}) < len(paths):
        depth += 1
    return ["/".join(path.parts[-depth:]) for path in paths]
