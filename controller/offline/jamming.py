"""Whether the energy station drowns the sensors' uplink, which `plan`, `run` and `play` all warn of."""

from controller.lab.lab import Lab
from controller.model.plan import Plan


def jamming_warning(lab: Lab, plan: Plan, *, board_can_gate: bool | None = None) -> str | None:
    """A warning if the station would radiate in the uplink's band while the plan's sensors send; otherwise None.

    `board_can_gate` is whether the open board drives an RF-enable line. None: no board is open, so the lab file is
    taken at its word. A lab with no board is a study, and has no station to warn of.
    """
    board, has_uplink = lab.settings.board, any(slot.senders for slot in plan.slots)
    if board is None or not has_uplink or not lab.settings.network.uplink_in_band:
        return None
    if board.rf_line and board_can_gate is not False:
        return None
    if board.rf_line:
        cause, cure = "the board's firmware has no RF-enable line", "Flash a bridge with irsctl firmware"
    else:
        cause, cure = "[board] does not say rf_line = true", "Cable a bridge's RF-enable pin to it and set that key"
    return (
        f"this bench cannot gate the energy station, since {cause}. So it radiates while the sensors send too, and "
        f"may jam the access point; the plan's rates assume that it is silent then. {cure}, or set "
        "uplink_in_band = false under [network] if the sensors send in another band."
    )
