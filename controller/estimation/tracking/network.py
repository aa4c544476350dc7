"""A network's channels, kept up to date by a tracker on each link that can be measured."""

from collections.abc import Sequence
from dataclasses import replace

from controller.estimation.tracking.link import LinkTracker
from controller.estimation.tracking.models import CoupledModel, LinearModel, LinkModel
from controller.model.channels import KINDS, Channels, split_link
from controller.model.problem import Problem


def link_trackers(problem: Problem, links: Sequence[str], seed: int = 0) -> dict[str, LinkTracker]:
    """A tracker for each of these links, which starts from the problem's channels."""
    channels, trackers = problem.channels, {}
    for number, name in enumerate(links):
        model: LinkModel = LinearModel(problem.surface)
        if name in channels.coupling:
            model = CoupledModel(problem.surface, channels.coupling[name], transmits=split_link(name)[0] == "wit")
        trackers[name] = LinkTracker(
            model, model.pack(*channels.link(name)), [seed, number], channels.measured.get(name)
        )
    return trackers


def tracked_channels(problem: Problem, trackers: dict[str, LinkTracker]) -> Channels:
    """The problem's channels, with each link that its tracker has revised as that now knows it.

    Power readings do not give the phases between antennas, so these count as unknown once such a link has changed.
    A measured pattern stays while it holds. A measured harvest gain gives way only to a newer measurement, since power
    readings of two states leave the fitted one ambiguous.
    """
    given = problem.channels
    links = {name: given.link(name) for name in given.links()}
    coupling, variance, measured = dict(given.coupling), dict(given.field_variance), dict(given.measured)
    wet_links = [name for name in links if split_link(name)[0] == "wet"]
    harvest = (
        {} if given.harvest_gain is None else dict(zip(wet_links, given.harvest_gain.ravel().tolist(), strict=True))
    )
    revised = {name: tracker for name, tracker in trackers.items() if tracker.revision}
    for name, tracker in revised.items():
        direct, cascade, paths = tracker.link()
        links[name] = direct, cascade
        if paths is not None:
            coupling[name] = paths
        if variance:
            variance[name] = tracker.field_variance
        if name in harvest and tracker.harvest_gain is not None:
            harvest[name] = tracker.harvest_gain
        if tracker.measured is None:
            measured.pop(name, None)
    changed = {kind: given.antennas(kind) > 1 and any(name.startswith(kind) for name in revised) for kind in KINDS}
    origin = replace(
        given.origin,
        wet_phases_unknown=given.origin.wet_phases_unknown or changed["wet"],
        wit_phases_unknown=given.origin.wit_phases_unknown or changed["wit"],
    )
    return Channels.from_links(
        links,
        given.surface_gain,
        harvest_gain=harvest,
        origin=origin,
        coupling=coupling,
        field_variance=variance,
        measured=measured,
    )
