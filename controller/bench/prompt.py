"""Asking the person at the bench to move the antennas."""

from controller.model.channels import split_link
from controller.model.errors import InputError
from drivers.prompt import ask


def prompt_to_move(link: str) -> None:
    kind, sensor = split_link(link)
    ends = ("the energy station", f"sensor {sensor}") if kind == "wet" else (f"sensor {sensor}", "the access point")
    if ask(f"{link}: put the source at {ends[0]} and the meter at {ends[1]}, then press Enter.") is None:
        raise InputError(
            f"nobody answered the prompt to move the antenna to {link}; to work unattended, "
            f"measure one link at a time with --link {link} --resume, or give each link its switch commands"
        )
