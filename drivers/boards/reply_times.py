"""How long to listen for a second reply, from how long a board's replies have taken so far.

A reply such as OK does not say which message it answers. If it was a late or doubled one to an earlier message, the
true reply is still to come: at the usual time after sending if the board was idle, or that long after the stale reply
if it was busy. Hearing no second reply in that time is what shows the first to be the true one.
"""

from collections import deque

MIN_QUIET_S = 0.05
"""The shortest silence that shows a board of unknown speed to have no more to say."""
_REPLIES_KEPT = 16
_SPREAD = 1.25  # how much longer than the slowest replies a usual one may take
_EARLY_SHARE = 0.75  # of the quickest reply
_JITTER_S = 0.002


class ReplyTimes:
    """The times from sending a pattern to its confirmation, for those that no second reply followed."""

    def __init__(self) -> None:
        self._latest_s: deque[float] = deque(maxlen=_REPLIES_KEPT)
        self._quickest_s = float("inf")

    def add(self, took_s: float) -> None:
        self._latest_s.append(took_s)
        self._quickest_s = min(self._quickest_s, took_s)

    def is_usual(self, took_s: float) -> bool:
        return not self._is_early(took_s) and took_s <= _SPREAD * self._slow_s

    def doubt_s(self, took_s: float) -> float:
        """How long after a reply that took this long the true one could still come."""
        if self._is_early(took_s):
            return self.quiet_s(took_s) + self._slow_s
        if self.is_usual(took_s):
            return _SPREAD * self._slow_s - took_s
        return _SPREAD**2 * self._slow_s

    def quiet_s(self, took_s: float) -> float:
        """The silence which shows that no message is left in the board's queue, if the last took this long."""
        return max(MIN_QUIET_S, _SPREAD**2 * max(took_s, self._slow_s))

    def _is_early(self, took_s: float) -> bool:
        """Whether no reply has been nearly so quick, as is true of the first."""
        return took_s < _EARLY_SHARE * self._quickest_s - _JITTER_S

    @property
    def _slow_s(self) -> float:
        """The second slowest of the latest times, so that one delay does not slow all that follows."""
        return min(sorted(self._latest_s)[-2:], default=0.0)
