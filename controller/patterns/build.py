"""From channels to the links that a search takes."""

from collections.abc import Sequence

import numpy as np

from controller.model.channels import Channels
from controller.model.link import Link
from controller.model.surface import Surface
from controller.patterns.coupled import CoupledLinks, CoupledSurface
from controller.patterns.linear import LinearLinks
from controller.patterns.links import Links
from controller.patterns.measured import MeasuredLinks
from controller.patterns.states import StateSet


def links_through(
    surface: Surface, channels: Channels, names: Sequence[str], state_set: StateSet | None = None
) -> Links:
    """The named links of some channels, as `searchable` gives them."""
    return searchable(surface, [channels.whole_link(name) for name in names], state_set)


def searchable(surface: Surface, given: Sequence[Link], state_set: StateSet | None = None) -> Links:
    """Links in the form that a search takes, with all that is known of them. `state_set` is by default the surface's.

    Measured patterns count only where they fit the surface, and not with continuous phases.
    """
    state_set, group_map = state_set or StateSet(surface.states), surface.group_map
    directs, cascades = np.array([link.direct for link in given]), np.array([link.cascade for link in given])
    direct, cascade = group_map.merged(directs, cascades)
    links: Links = LinearLinks(direct, cascade, state_set)
    if any(link.coupling is not None for link in given):
        coupled = CoupledSurface(given, group_map)
        links = CoupledLinks(direct, cascade, state_set, coupled, np.eye(len(given), dtype=complex))
    measured = {
        row: link.measured for row, link in enumerate(given) if link.measured and not link.measured.misfit(surface)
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
