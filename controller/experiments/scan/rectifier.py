"""The rectifier's curve that a scan over levels has measured."""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from controller.formats.harvester import save_harvester
from controller.model.errors import InputError
from controller.model.link_id import parse_link
from controller.runs.csv_rows import number_in
from controller.runs.journal import read_rows
from controller.runs.recorder import Recorder
from controller.runs.records import Noted
from drivers.warning_log import WarningLog

_MAX_CABLED_SPREAD = 1.25
"""Of the DC power between patterns. A rectifier on a cable does not see the surface."""
_log = WarningLog(__name__)


def write_rectifier_curves(recorder: Recorder, links: Sequence[str]) -> None:
    """Write each link's curve to a file that `network.harvester` can name.

    Each level's point is its reading with the most DC. The input is what the link's RF meter read, plus `coupler_db`.
    With no RF meter, it is the source's level less `loss_db`.
    """
    best: dict[str, dict[tuple[float, str], tuple[float, float]]] = defaultdict(dict)
    least_w: dict[tuple[str, tuple[float, str]], float] = {}
    for _, row in read_rows(recorder.folder.readings_path):
        if (power_w := number_in(row, "dc_power_w")) is None:
            continue
        link, key = row["link"], (float(row["frequency_hz"]), row["level_dbm"])
        if recorder.bench.routes[link].meter:
            input_dbm = float(row["power_dbm"] or math.nan) + recorder.bench.routes[link].coupler_db
        else:
            input_dbm = float(row["source_dbm"] or math.nan) - float(row["loss_db"])
        best[link][key] = max(best[link].get(key, (-math.inf, math.nan)), (power_w, input_dbm))
        least_w[link, key] = min(least_w.get((link, key), math.inf), power_w)
    for link in links:
        name = "harvester.csv" if len(links) == 1 else f"harvester-{parse_link(link).file_stem}.csv"
        path, points = recorder.folder.path / name, best[link]
        is_cabled, top = recorder.bench.routes[link].meter is None, max(points, key=lambda key: points[key][0])
        if is_cabled and points[top][0] > _MAX_CABLED_SPREAD * least_w[link, top]:
            _log.warning(
                f"{path}: not written, since the patterns change the DC power on {link}, so the rectifier is not on a "
                "cable and its input is unknown; give the link an RF meter, or cable the source to the rectifier"
            )
            continue
        powers_w, inputs_dbm = np.array(list(points.values())).T
        try:
            save_harvester(path, inputs_dbm, powers_w, [frequency_hz for frequency_hz, _ in points], overwrite=True)
        except InputError as error:
            _log.warning("%s", error)
            continue
        recorder.emit(Noted(f"Rectifier curve, for network.harvester: {path}"))
        if is_cabled:
            _log.warning(
                f"{link} has no RF meter, so {name} takes the rectifier's input to be the source's level less loss_db. "
                "That holds only if a cable joins them"
            )
