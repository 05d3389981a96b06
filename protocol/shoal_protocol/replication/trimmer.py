"""The only place where a copy is deleted.

A copy that is still wanted goes only like this:

1. Its holder marks it spare, and from then on confirms it to nobody.
2. It asks the other holders. Each confirms only a copy that it means to keep, and that it has read
   whole since the trim began.
3. It drops the copy if one round of questions, begun seconds ago, has as many confirmations as the
   highest count that any of those machines knows of.

Suppose that several holders drop theirs. The one that marked its copy last had confirmations from
machines that had not marked theirs, so that many copies remain. Nothing in this depends on the
members agreeing, on their clocks, or on who can reach whom.

A withdrawn copy goes once this machine has run for `keep_withdrawn` since it heard of that, and the
peers that it asks know of no new wish.
"""

import heapq
from dataclasses import dataclass
from itertools import count

from shoal_protocol.replication.actions import DropCopy
from shoal_protocol.replication.clock import NEVER, ROUNDING_SECONDS
from shoal_protocol.replication.inventory import Copy
from shoal_protocol.replication.machines import OWN_BIT
from shoal_protocol.replication.queries import Queries, QueryRound
from shoal_protocol.replication.roots import CopyState
from shoal_protocol.replication.view import SwarmView

MAX_TRIMS = 8
ROUND_SECONDS = 4.0
"""Answers count for so long after the question. A longer suspension voids them too."""
FIRST_PAUSE_SECONDS = 0.1
MAX_PAUSE_SECONDS = 10.0
RETRY_SECONDS = 60.0
PATIENCE_SECONDS = 3600.0
SLOWEST_READ_BYTES_PER_SECOND = 10e6
"""A trim that takes longer than these two allow starts afresh, since its readings have aged."""
WITNESSES = 3
"""How many peers are asked before a withdrawn copy goes."""


@dataclass(eq=False)
class _Trim:
    began: float
    due: float
    pause: float = FIRST_PAUSE_SECONDS
    asked: QueryRound | None = None
    wanted: int = 0


class Trimmer:
    def __init__(self, view: SwarmView, queries: Queries) -> None:
        self._view, self._queries = view, queries
        self._trims: dict[Copy, _Trim] = {}
        self._ready: dict[Copy, None] = {}
        self._timers: list[tuple[float, int, Copy]] = []
        """A heap of the copies to look at again, by `ReplicaClock.awake`."""
        self._timed: dict[Copy, float] = {}
        self._order = count()
        self._running_since = view.clock.running_since
        self.deadline = NEVER

    def consider(self, copy: Copy) -> None:
        """Call it for a spare or withdrawn copy, whenever anything about its root changes."""
        if copy.withdrawn_at is not None and (left := self._grace_left(copy)) > 0:
            self._consider_later(copy, left)
        elif copy not in self._trims and self._may_go(copy):
            self._ready[copy] = None

    def abandon(self, copy: Copy) -> None:
        """The copy is needed after all. Whatever has been confirmed so far is void."""
        self._ready.pop(copy, None)
        if (trim := self._trims.pop(copy, None)) and trim.asked:
            self._queries.end(trim.asked)

    def step(self) -> None:
        clock = self._view.clock
        if self._running_since != clock.running_since:
            self._running_since = clock.running_since
            for copy in list(self._trims):
                self._give_up(copy)
        while self._timers and self._timers[0][0] <= clock.awake:
            due, _, copy = heapq.heappop(self._timers)
            if self._timed.get(copy) == due:
                del self._timed[copy]
                self._view.roots.changed[copy.root] = None
        if not (self._trims or self._ready):
            self.deadline = self._next_timer()
            return
        for copy, trim in list(self._trims.items()):
            self._advance(copy, trim)
        while self._ready and len(self._trims) < MAX_TRIMS:
            copy, _ = self._ready.popitem()
            self._trims[copy] = trim = _Trim(clock.now, clock.now)
            self._advance(copy, trim)
        self.deadline = min([self._next_timer(), *(trim.due for trim in self._trims.values())])

    def _next_timer(self) -> float:
        clock = self._view.clock
        left = self._timers[0][0] - clock.awake if self._timers else NEVER
        return clock.now + left + ROUNDING_SECONDS

    def _grace_left(self, copy: Copy) -> float:
        if copy.withdrawn_at is None:
            return NEVER
        return copy.withdrawn_at + self._view.policy.keep_withdrawn - self._view.clock.awake

    def _may_go(self, copy: Copy) -> bool:
        """As far as this machine knows. The round of questions decides."""
        view, root, machines = self._view, copy.root, self._view.machines
        if view.inventory.copies.get(root) is not copy or copy.state is CopyState.NONE:
            return False
        is_idle = copy.state in (CopyState.SPARE, CopyState.FAILED)  # Or damaged beyond healing.
        if root.wanted:
            others = root.held & machines.present & ~OWN_BIT
            return is_idle and others.bit_count() >= root.wanted
        is_cut_off = machines.present == OWN_BIT and machines.offering & ~OWN_BIT & ~machines.lost
        return is_idle and self._grace_left(copy) <= 0 and not (is_cut_off or machines.is_minority)

    def _advance(self, copy: Copy, trim: _Trim) -> None:
        now = self._view.clock.now
        patience = PATIENCE_SECONDS + copy.size / SLOWEST_READ_BYTES_PER_SECOND
        if not self._may_go(copy):
            self.abandon(copy)
            return
        if trim.asked is None and now >= trim.due:
            self._ask(copy, trim)
        if (asked := trim.asked) is None:
            return
        if now <= trim.due and self._permits_drop(copy, trim, asked):
            self._drop(copy)
        elif now >= trim.began + patience:
            self._give_up(copy)
        elif now >= trim.due or not asked.unanswered:
            self._queries.end(asked)
            trim.asked, trim.due = None, now + trim.pause
            trim.pause = min(2 * trim.pause, MAX_PAUSE_SECONDS)

    def _ask(self, copy: Copy, trim: _Trim) -> None:
        view, root, now = self._view, copy.root, self._view.clock.now
        if root.wanted:
            trim.asked = self._queries.ask(view.peers(root.held), root.key, now - trim.began)
        else:
            peers = view.peers(view.machines.offering) or view.peers(-1)
            witnesses = view.random.sample(peers, min(WITNESSES, len(peers)))
            trim.asked = self._queries.ask(witnesses, root.key)
        trim.wanted, trim.due = root.wanted, now + ROUND_SECONDS

    def _permits_drop(self, copy: Copy, trim: _Trim, asked: QueryRound) -> bool:
        wanted = max([copy.root.wanted, *(report.wanted for report in asked.reports.values())])
        if trim.wanted:
            return bool(copy.root.wanted) and asked.confirmations >= wanted
        return not (wanted or asked.unanswered)

    def _drop(self, copy: Copy) -> None:
        inventory = self._view.inventory
        if not all(later.is_pinned for later in inventory.later_versions(copy)):
            self._give_up(copy)  # A running fetch relies on its blocks.
            return
        self.abandon(copy)
        inventory.set_state(copy, CopyState.NONE)
        self._view.actions.append(DropCopy(copy.root.key))

    def _give_up(self, copy: Copy) -> None:
        self.abandon(copy)
        self._consider_later(copy, RETRY_SECONDS)

    def _consider_later(self, copy: Copy, delay: float) -> None:
        due = self._view.clock.awake + delay
        if due + 1 < self._timed.get(copy, NEVER):
            self._timed[copy] = due
            heapq.heappush(self._timers, (due, next(self._order), copy))

    def on_drop_failed(self, copy: Copy, was_whole: bool) -> None:
        self._view.inventory.set_state(copy, CopyState.SPARE if was_whole else CopyState.FAILED)
        self._view.roots.changed.pop(copy.root, None)
        self._consider_later(copy, RETRY_SECONDS)
