"""From channels to the links that a search takes."""

from collections.abc import Sequence

import numpy as np

from controller.model.channels import Channels
from controller.model.surface import Surface
from controller.patterns.coupled import CoupledLinks, CoupledSurface
from controller.patterns.linear import LinearLinks
from controller.patterns.links import Links
from controller.patterns.measured import MeasuredLinks
from controller.patterns.states import StateSet


def links_through(
    surface: Surface, channels: Channels, names: Sequence[str], state_set: StateSet | None = None
) -> Links:
    """The named links, with all that the channels know of them. `state_set` is by default the surface's table.

    Measured patterns count only where they fit the surface, and not with continuous phases.
    """
    state_set, group_map = state_set or StateSet(surface.states), surface.group_map
    directs, cascades = zip(*map(channels.link, names), strict=True)
    direct, cascade = group_map.merged(np.array(directs), np.array(cascades))
    links: Links = LinearLinks(direct, cascade, state_set)
    if any(name in channels.coupling for name in names):
        coupled = CoupledSurface(channels, names, group_map)
        links = CoupledLinks(direct, cascade, state_set, coupled, np.eye(len(names), dtype=complex))
    measured = {
        row: channels.measured[name]
        for row, name in enumerate(names)
        if name in channels.measured and not channels.measured[name].misfit(surface)
    }
    if not measured or state_set.states is None:
        return links
    return MeasuredLinks(
        direct,
        cascade,
        state_set,
        model=links,
        rows=np.array(list(measured)),
        patterns=np.array([surface.states[each.codes[group_map.leaders]] for each in measured.values()]),
        measured_gains=np.array([each.gain for each in measured.values()]),
        overrules=np.array([each.overrules_model for each in measured.values()]),
    )
