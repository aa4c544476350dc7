"""Asking the person at the bench to move the antennas."""

from controller.model.errors import InputError
from controller.model.link_id import parse_link
from drivers.prompt import ask


def prompt_to_move(link: str) -> None:
    """Ask for the antennas to be put at a link's two ends, and wait for Enter."""
    parsed = parse_link(link)
    sensor = f"sensor {parsed.sensor}"
    ends = {
        "wet": ("the energy station", sensor),
        "wit": (sensor, "the access point"),
        "plain": ("its transmitter's place", "its receiver's"),
    }[parsed.kind]
    if ask(f"{link}: put the source at {ends[0]} and the meter at {ends[1]}, then press Enter.") is None:
        raise InputError(
            f"nobody answered the prompt to move the antenna to {link}; to work unattended, "
            f"measure one link at a time with --link {link} --resume, or give each link its switch commands"
        )
