"""How `irsctl safe` ends whatever holds a lab's devices: by asking, and by killing a process that cannot hear."""

import contextlib
import threading
import time
from collections.abc import Callable

from drivers.locks import Holder, holder_of

_QUICK_ANSWER_S = 0.5
_ANSWER_S = 5.0
LETTING_GO_S = 60.0
"""A holder that has answered may need this long for a mute device."""
_DYING_S = 5.0
_POLL_S = 0.02


class Eviction:
    """The holders that one `safe` has met. Its methods may be called from many threads."""

    def __init__(self) -> None:
        self.outcomes: dict[Holder, str] = {}
        """What became of each, in words."""
        self.survivors: set[Holder] = set()
        self._ending = threading.Lock()

    def free(self, key: str, meanwhile: Callable[[], object]) -> None:
        """Return when nobody holds this device. `meanwhile` is called if its holder is slow to answer."""
        holder = holder_of(key)
        if holder is None:
            return
        self.outcomes.setdefault(holder, "stopped")
        asked_s = time.perf_counter()
        with contextlib.suppress(OSError):  # another has asked already; or the disk is full, and it will not answer
            holder.ask_to_stop()

        def is_gone() -> bool:
            return not holder.holds(key)

        def has_heard() -> bool:
            return holder.has_answered() or is_gone()

        if holder.is_suspended():
            self._kill(holder, key, "it was suspended")
        elif not _comes_true(has_heard, asked_s + _QUICK_ANSWER_S):
            meanwhile()
            if not _comes_true(has_heard, asked_s + _ANSWER_S):
                self._kill(holder, key, "it did not answer")
        if holder not in self.survivors:
            _comes_true(lambda: is_gone() or holder.is_suspended(), asked_s + LETTING_GO_S)
            self._kill(holder, key, "it did not let go")

    def close(self) -> None:
        """Withdraw the requests to stop. A holder that could not be ended keeps its own, to find when it wakes up."""
        for holder in self.outcomes.keys() - self.survivors:
            holder.withdraw()

    def _kill(self, holder: Holder, key: str, because: str) -> None:
        """Kill the holder's process, if it still holds the device."""
        with self._ending:
            if holder not in self.survivors and holder.holds(key) and holder.kill(key):
                self.outcomes[holder] = f"killed, since {because}"
                _comes_true(lambda: not holder.holds(key), time.perf_counter() + _DYING_S)
            if holder.holds(key):
                self.survivors.add(holder)


def _comes_true(condition: Callable[[], bool], deadline_s: float) -> bool:
    while not condition():
        if time.perf_counter() > deadline_s:
            return False
        time.sleep(_POLL_S)
    return True
