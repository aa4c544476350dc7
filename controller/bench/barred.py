"""The devices that `irsctl safe` has taken from this process, so that a script's retry loop cannot undo it."""

import sys

from controller.bench.interrupts import StoppedBySafe
from controller.bench.places import addresses_of, places_of
from controller.lab.lab import Lab
from drivers.locks import Claims

_barred_keys: set[str] = set()


def bar_devices(claims: Claims) -> None:
    """Remember a bench's devices as taken away, if it is another process that asks it to stop."""
    if claims.is_asked_from_outside():
        _barred_keys.update(claims.device_keys)


def refuse_barred_devices(lab: Lab) -> None:
    """Raise if one of the lab's devices was taken away, unless a person at a prompt or a notebook asks for it anew."""
    is_interactive = hasattr(sys, "ps1")  # IPython and Jupyter set it too
    if not _barred_keys or is_interactive:
        return
    for place in places_of(lab):
        if _barred_keys.intersection(addresses_of(lab, place)):
            raise StoppedBySafe(
                f"irsctl safe has stopped this program, so it may not open [{place}] again; start the program anew"
            )
