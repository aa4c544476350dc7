"""What a play's predictions rest on that nobody has measured."""

from collections.abc import Collection

from controller.bench.bench import Bench
from controller.model.plan import Plan
from controller.model.units import w_to_dbm


def assumptions(plan: Plan, bench: Bench, station_link: str, tracked: Collection[str], is_simulated: bool) -> list[str]:
    """A sentence for each thing that the play's predictions assume.

    `station_link` is the link whose source is the energy station.
    """
    channels, network = plan.problem.channels, plan.problem.network
    origin, loss_db, found = channels.origin, bench.lab.settings.link(station_link).loss_db, []
    untracked = [link for link in channels.links() if link not in tracked]
    if origin.carrier_hz is None and not channels.field_variance and untracked:
        found.append("The plan's channels are not known to be a sounding's; they may be drawn from the geometry.")
    if origin.simulated and not is_simulated:
        found.append("The plan's channels were sounded on a simulated bench, and this one is real.")
    if origin.uncalibrated:
        found.append("The channels were sounded uncalibrated, so their strength is the geometry's.")
    if origin.untrusted:
        found.append("The sounding did not trust the fit of every link.")
    if not tracked:
        found.append("No link is measured while it plays, so each is taken to be as the plan has it.")
    elif untracked:
        found.append(f"Not tracked, and so taken to be as the plan has it: {', '.join(untracked)}.")
    if tracked and any(slot.kind == "harvest" for slot in plan.slots):
        found.append("The gain into the absorbing surface is not tracked, and is taken to be as the plan has it.")
    if bench.routes[station_link].source is None:
        found.append("The station is set by hand, and is taken to send the lab file's level_dbm.")
    if loss_db > 0:
        found.append(
            f"The cables' loss of {loss_db:g} dB is taken to lie on the meter's side. The sensors get less by "
            "whatever part of it lies between the station and its antenna."
        )
    rectifier = (
        "follow the harvester curve" if network.harvester else f"convert {100 * network.efficiency:g} % at any level"
    )
    noise_dbm = float(w_to_dbm(network.noise_w))
    found.append(f"The rectifiers are taken to {rectifier}, and the access point's noise to be {noise_dbm:.4g} dBm.")
    return found
