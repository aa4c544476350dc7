"""How long to listen for a second reply, from how long a board's replies have taken so far.

A reply such as OK does not say which message it answers. If it was a late or doubled one to an earlier message, the
true reply is still to come: at the usual time after sending if the board was idle, or that long after the stale reply
if it was busy. Hearing no second reply in that time is what shows the first to be the true one.
"""

from collections import deque

_MIN_QUIET_S = 0.05  # the shortest silence that shows a board of unknown speed to have no more to say
_REPLIES_KEPT = 16
_SPREAD = 1.25  # how much longer than the slowest replies a usual one may take
_QUEUE_SPREAD = 1.6  # the same for a reply that waits behind another, whose start is less certain
_EARLY_SHARE = 0.75  # of the quickest reply
_JITTER_S = 0.002


class ReplyTimes:
    """The times at which a board's replies came, and so until when another could come.

    Times are those of `time.perf_counter()`.
    """

    def __init__(self, max_wait_s: float) -> None:
        self.replied_s = 0.0
        """When the last reply came."""
        self.is_suspect = False
        """Whether it came at an unusual time, so that the doubt is better waited out before a reading than after."""
        self._max_wait_s = max_wait_s
        self._doubt_s = 0.0
        self._took_s: float | None = None  # the last pattern's time, unless a second reply has shown it to be false
        self._true_times_s: deque[float] = deque(maxlen=_REPLIES_KEPT)

    @property
    def certain_s(self) -> float:
        """The time at which the last reply will be known to be the true one, if no other has come."""
        return self.replied_s + min(self._doubt_s, self._max_wait_s)

    def note_reply(self, sent_s: float, replied_s: float) -> None:
        """Take the times at which a pattern was sent and confirmed."""
        if self._took_s is not None:
            self._true_times_s.append(self._took_s)
        self.replied_s, self._took_s = replied_s, (took_s := replied_s - sent_s)
        slow_s, quickest_s = self._slow_s, min(self._true_times_s, default=float("inf"))
        self.is_suspect = True
        if took_s < _EARLY_SHARE * quickest_s - _JITTER_S:  # as is the first of all
            self._doubt_s = self._quiet_s(took_s) + slow_s
        elif took_s > _SPREAD * slow_s:
            self._doubt_s = self._quiet_s(slow_s) if took_s > _MIN_QUIET_S else _QUEUE_SPREAD * slow_s
        else:
            self._doubt_s, self.is_suspect = _SPREAD * slow_s - took_s, False

    def note_surplus(self, heard_s: float) -> None:
        """Take the time of a reply that no message asked for. More may be queued behind it."""
        self._doubt_s = self._quiet_s(max(self._took_s or 0.0, heard_s - self.replied_s))
        self.replied_s, self._took_s = heard_s, None

    def suspect(self, message_s: float) -> None:
        """Allow for one more message in the board's queue, which may take this long."""
        self.is_suspect, self._doubt_s = True, max(self._doubt_s, self._quiet_s(message_s))

    def forget(self) -> None:
        """Drop the times so far, which were taken while the board was behind."""
        self._true_times_s.clear()

    def _quiet_s(self, message_s: float) -> float:
        """The silence which shows that no message is left in the board's queue."""
        return max(_MIN_QUIET_S, _QUEUE_SPREAD * max(message_s, self._slow_s))

    @property
    def _slow_s(self) -> float:
        """The second slowest of the latest times, so that one delay does not slow all that follows."""
        return min(sorted(self._true_times_s)[-2:], default=0.0)
