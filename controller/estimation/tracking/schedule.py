"""Which link is probed when, so that probes keep to their share of the time."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal

from controller.estimation.tracking.link import MAX_SEARCH, LinkTracker, Task
from controller.model.arrays import Codes, Real

Purpose = Literal["check", "watch", "refine", "search"]

_WATCH_SHARE = 0.012
_ALARM_PART = 1 / 3
"""The most of the share that goes to learning how much links have changed. The rest is for following them."""


@dataclass(frozen=True, eq=False)
class Probes:
    """Patterns to read on one link."""

    link: str
    purpose: Purpose
    codes: Codes
    """Shape (M, N)."""


class ProbeSchedule:
    """Shares the time for probes between links.

    Between two blocks, read what `due` gives and hand it to `update`, until there is no more. Then play for `idle_s`.
    Probes take `share` of the time at most. Only a search cannot wait: it borrows its time from later probes.
    """

    def __init__(self, links: Mapping[str, LinkTracker], share: float, block_s: float) -> None:
        self.links = dict(links)
        self._share, self._watch_share, self._block_s = share, min(_WATCH_SHARE, share / 2), block_s
        self._turns = itertools.cycle(self.links)
        self._now_s = self._credit_s = self._watch_credit_s = self._reading_s = 0.0
        self._watch_weight = 0.0
        """How much of the present probes' time counts against the watch."""
        self._suspects: list[str] = []
        """Links to look at out of turn, since whatever has moved another link may have moved them too."""
        self._is_out_of_turn = False
        self._last_searched: str | None = None
        self._task: Task | None = None
        self._probes: Probes | None = None

    def due(self, now_s: float) -> Probes | None:
        """The probes to read at this time since the start; None if there are none for now."""
        self._earn(now_s)
        if self._probes is None:
            self._begin_task()
        return self._probes

    def update(self, gains: Real, spent_s: float) -> None:
        """Take the power gains (M,) of the patterns that `due` last gave, and the time that reading them took."""
        assert self._probes is not None and self._task is not None
        self._watch_weight = 0.0
        if self._probes.purpose == "watch" and not self._is_out_of_turn:
            self._watch_weight = 1.0 if len(gains) == 1 else min(1.0, self._watch_share / self._share / _ALARM_PART)
        self.charge(spent_s)
        if len(gains) > 1:
            self._reading_s = spent_s / len(gains)
        try:
            self._probes = replace(self._probes, codes=self._task.send(gains))
        except StopIteration:
            link, self._probes = self._probes.link, None
            if self.links[link].lost and not self._is_out_of_turn:
                self._suspects = [name for name in self.links if name != link]

    def charge(self, spent_s: float) -> None:
        """Count more time that the last probes cost, such as that of stopping and starting the board."""
        self._credit_s -= spent_s
        self._watch_credit_s -= self._watch_weight * spent_s

    def idle_s(self, now_s: float) -> float:
        """How long it is until something is due."""
        self._earn(now_s)
        if self._probes is not None:
            return 0.0
        links, waits_s = self.links.values(), []
        in_debt_s = -(self._credit_s + self._loan_s) / self._share
        if self._suspects:
            waits_s.append(0.0)
        for name in self._watched():
            watch_s = -self._watch_credit_s / self._watch_share
            waits_s.append(max(watch_s, in_debt_s) if name == self._last_searched else watch_s)
        if any(link.lost for link in links):
            waits_s.append(in_debt_s)
        if any(link.needs_refining or not link.checked for link in links):
            waits_s.append(-self._credit_s / self._share)
        return max(0.0, min(waits_s))

    def _watched(self) -> list[str]:
        """The links whose turn the watch can take. A lost one awaits its search."""
        return [name for name, link in self.links.items() if link.checked and not link.lost]

    @property
    def _loan_s(self) -> float:
        """The most time that searches may borrow."""
        return MAX_SEARCH * self._reading_s * sum(link.unknowns for link in self.links.values())

    def _earn(self, now_s: float) -> None:
        """Add the time for probes that has accrued. It is saved up for one block, as long as a probe may wait."""
        passed_s, self._now_s = now_s - self._now_s, now_s
        self._credit_s = min(self._credit_s + self._share * passed_s, self._share * self._block_s)
        self._watch_credit_s = min(
            self._watch_credit_s + self._watch_share * passed_s, self._watch_share * self._block_s
        )

    def _begin_task(self) -> None:
        links = self.links
        unchecked = [name for name, link in links.items() if not link.checked]
        lost = [name for name, link in links.items() if link.lost]
        stale, watched = [name for name, link in links.items() if link.needs_refining], self._watched()
        self._suspects = [name for name in self._suspects if name not in lost]
        can_borrow = self._credit_s >= -self._loan_s
        if not can_borrow:  # the link that ran up the debt waits, since its alarms would hold up the repayment
            watched = [name for name in watched if name != self._last_searched]
        can_search = bool(lost) and can_borrow
        self._is_out_of_turn = can_search or bool(self._suspects)
        if self._suspects:  # before any search, which is long, so that no link looks healthy meanwhile
            self._look_at(self._suspects.pop(0))
        elif can_search:
            name = self._last_searched = min(lost, key=lambda name: links[name].searches)
            self._begin(name, "search", links[name].search())
        elif self._credit_s >= 0 and unchecked:
            self._look_at(unchecked[0])
        elif self._watch_credit_s >= 0 and watched:
            self._look_at(next(name for name in self._turns if name in watched))
        elif self._credit_s >= 0 and stale:
            worst = max(stale, key=lambda name: links[name].error)
            self._begin(worst, "refine", links[worst].refine())

    def _look_at(self, name: str) -> None:
        link = self.links[name]
        if link.checked:
            self._begin(name, "watch", link.watch(best_first=self._is_out_of_turn))
        else:
            self._begin(name, "check", link.check())

    def _begin(self, link: str, purpose: Purpose, task: Task) -> None:
        self._task, self._probes = task, Probes(link, purpose, next(task))
