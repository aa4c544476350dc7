"""A network's channels, kept up to date by a tracker on each link that can be measured."""

from collections.abc import Sequence
from dataclasses import replace

from controller.estimation.tracking.link import LinkTracker
from controller.estimation.tracking.models import CoupledModel, LinearModel, LinkModel
from controller.model.channels import Channels
from controller.model.link import Link
from controller.model.link_id import KINDS, parse_link
from controller.model.problem import Problem


def link_trackers(problem: Problem, links: Sequence[str], seed: int = 0) -> dict[str, LinkTracker]:
    """A tracker for each of these links, which starts from the problem's channels."""
    channels, trackers = problem.channels, {}
    for number, name in enumerate(links):
        model: LinkModel = LinearModel(problem.surface)
        link = channels.whole_link(name)
        if link.coupling is not None:
            model = CoupledModel(problem.surface, link.coupling, transmits=parse_link(name).kind == "wit")
        trackers[name] = LinkTracker(model, model.pack(link.direct, link.cascade), [seed, number], link.measured)
    return trackers


def tracked_channels(problem: Problem, trackers: dict[str, LinkTracker]) -> Channels:
    """The problem's channels, with each link that its tracker has revised as that now knows it.

    Power readings do not give the phases between antennas, so these count as unknown once such a link has changed.
    A measured pattern stays while it holds. A measured harvest gain gives way only to a newer measurement, since power
    readings of two states leave the fitted one ambiguous.
    """
    given = problem.channels
    links = {name: given.whole_link(name) for name in given.links()}
    revised = {name: tracker for name, tracker in trackers.items() if tracker.revision}
    links |= {name: _revised(links[name], tracker) for name, tracker in revised.items()}
    changed = {kind: given.antennas(kind) > 1 and any(parse_link(n).kind == kind for n in revised) for kind in KINDS}
    origin = replace(
        given.origin,
        wet_phases_unknown=given.origin.wet_phases_unknown or changed["wet"],
        wit_phases_unknown=given.origin.wit_phases_unknown or changed["wit"],
    )
    return Channels.of(links, given.surface_gain, origin)


def _revised(link: Link, tracker: LinkTracker) -> Link:
    """A link as its tracker now knows it. It gains no variance or harvest gain that it did not have."""
    direct, cascade, coupling = tracker.link()
    link = replace(link, direct=direct, cascade=cascade, coupling=coupling, measured=tracker.measured and link.measured)
    if link.field_variance is not None:
        link = replace(link, field_variance=tracker.field_variance)
    if link.harvest_gain is not None and tracker.harvest_gain is not None:
        link = replace(link, harvest_gain=tracker.harvest_gain)
    return link
