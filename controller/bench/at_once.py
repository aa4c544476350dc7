"""Doing one thing to many devices at the same time, so that a mute one delays no other."""

import threading
import time
from collections.abc import Callable, Mapping
from typing import TypeVar

_Result = TypeVar("_Result")
_POLL_S = 0.1


def at_once(act: Callable[[str], _Result], deadlines_s: Mapping[str, float]) -> dict[str, _Result]:
    """Call `act` with each place, in a thread of its own. A place whose call outlasts its deadline gets no result."""
    results: dict[str, _Result] = {}

    def run(place: str) -> None:
        results[place] = act(place)

    began_s, threads = time.perf_counter(), {}
    for place in deadlines_s:
        thread = threading.Thread(target=run, args=[place], name=place, daemon=True)
        try:
            thread.start()
            threads[place] = thread
        except RuntimeError:  # Python is exiting, and starts no more threads
            run(place)
    for place, thread in threads.items():
        while thread.is_alive() and time.perf_counter() < began_s + deadlines_s[place]:
            thread.join(_POLL_S)
    return {place: results[place] for place in deadlines_s if place in results}
