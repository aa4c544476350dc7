"""Each link's readings against time, for a job of any length."""

import math
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from controller.model.arrays import Real
from controller.reports.document import Caption, Part
from controller.reports.figures import Plot, legend_columns, line_style, new_figure, time_unit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_SPANS = 400
_MAX_LINKS = 12
_DEPTH_DB = 60.0


class Envelope:
    """The lowest and highest value in each span of time. When there are too many spans, they double in length."""

    def __init__(self) -> None:
        self._span_s = 0.001
        self._spans: dict[int, tuple[float, float]] = {}

    def add(self, time_s: float, value: float) -> None:
        self._merge(int(time_s // self._span_s), value, value)
        while len(self._spans) > _MAX_SPANS:
            spans, self._spans, self._span_s = self._spans, {}, 2 * self._span_s
            for index, (low, high) in spans.items():
                self._merge(index // 2, low, high)

    def arrays(self) -> Real:
        """The envelope, shape (3, spans): the time in seconds, rising; the lowest value; and the highest."""
        return np.array([((index + 0.5) * self._span_s, *self._spans[index]) for index in sorted(self._spans)]).T

    def _merge(self, index: int, low: float, high: float) -> None:
        known = self._spans.get(index)
        self._spans[index] = (low, high) if known is None else (min(low, known[0]), max(high, known[1]))


class History:
    """The gains and DC powers of the links that were read last."""

    def __init__(self) -> None:
        self.gains_db: dict[str, Envelope] = {}
        self.dc_powers_uw: dict[str, Envelope] = {}
        self._last_read_s: dict[str, float] = {}
        self._has_dropped = False

    def add(self, time_s: float, link: str, gain_db: float, dc_power_w: float | None) -> None:
        self._last_read_s[link] = time_s
        if len(self._last_read_s) > _MAX_LINKS:
            stalest = min(self._last_read_s, key=self._last_read_s.__getitem__)
            for kept in (self._last_read_s, self.gains_db, self.dc_powers_uw):
                kept.pop(stalest, None)
            self._has_dropped = True
        dc_power_uw = math.nan if dc_power_w is None else dc_power_w * 1e6
        for envelopes, value in ((self.gains_db, gain_db), (self.dc_powers_uw, dc_power_uw)):
            if math.isfinite(value):
                if link not in envelopes:
                    envelopes[link] = Envelope()
                envelopes[link].add(time_s, value)

    def parts(self, joins_points: bool = True) -> list[Part]:
        """The plots and their caption; nothing if nothing was read."""
        plots: list[Part] = []
        if self.gains_db:
            draw = partial(_against_time, self.gains_db, "gain (dB)", _DEPTH_DB, joins_points)
            plots.append(Plot("gain-against-time", "Each link's gain against time", draw))
        if self.dc_powers_uw:
            draw = partial(_against_time, self.dc_powers_uw, "DC power (µW)", math.inf, joins_points)
            plots.append(Plot("dc-power-against-time", "Each link's DC power against time", draw))
        caption = "A point is the strongest reading of its moment, and the bar below it reaches down to the weakest."
        if self._has_dropped:
            caption += f" Only the {_MAX_LINKS} links that were read last are shown."
        return [*plots, Caption(caption)] if plots else []


def _against_time(envelopes: Mapping[str, Envelope], label: str, depth: float, joins_points: bool) -> "Figure":
    arrays = {link: envelope.arrays() for link, envelope in envelopes.items()}
    unit, unit_s = time_unit(max(each[0, -1] for each in arrays.values()))
    figure = new_figure(height_in=3.4)
    axes = figure.subplots()
    for index, (link, (time_s, low, high)) in enumerate(arrays.items()):
        style = line_style(index)
        if not joins_points:
            style["linestyle"] = "none"
        axes.vlines(time_s / unit_s, low, high, color=style["color"], alpha=0.25)
        axes.plot(time_s / unit_s, high, marker=".", markersize=4, label=link, **style)
    bottom, top = axes.get_ylim()
    axes.set(xlabel=f"time ({unit})", ylabel=label, xlim=(0, None), ylim=(max(bottom, top - depth), top))
    axes.ticklabel_format(useOffset=False)
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=legend_columns(envelopes), frameon=False)
    return figure
