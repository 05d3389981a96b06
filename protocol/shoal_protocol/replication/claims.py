"""This machine's claims, from the moment it makes one until the copy is held.

    claim --> settling --> queued --> running --> HELD
                 |            |          +------> FAILED --(a pause that doubles)--> claimed again,
                 +------------+----------+------> released                           or forgotten

A claim settles for a moment, so that rival claims are heard before any byte moves. The roots with
the fewest copies run first. A damaged copy is claimed in the same way, but is never released.
"""

import heapq
from dataclasses import dataclass
from itertools import count

from shoal_protocol.replication.actions import CancelFetch, FetchCopy
from shoal_protocol.replication.clock import NEVER
from shoal_protocol.replication.inventory import Copy
from shoal_protocol.replication.roots import CopyState, Root
from shoal_protocol.replication.view import SwarmView

SETTLE_SECONDS = 0.25
MAX_FETCHES = 3
MAX_AWAITED_FETCHES = 6
FIRST_RETRY_SECONDS = 15.0
MAX_RETRY_SECONDS = 6 * 3600.0

_AWAITED = 0
_MOVE = 1000
_UNSOURCED = 1001
"""Between these, a claim's priority is the number of copies that its root has."""


@dataclass(eq=False, slots=True)
class Claim:
    copy: Copy
    is_move: bool = False
    """Whether the root has enough copies, and this one is to take the place of another."""
    due: float = NEVER
    """When it has settled or, after a failure, when to try again."""
    priority: int | None = None
    """Set while it is queued or running."""
    is_first_copy: bool = False
    is_running: bool = False
    is_cancelled: bool = False
    done_bytes: int = 0
    held_up: str = ""
    """Why the running fetch gets nothing, if it does not."""
    failures: int = 0
    failure: str = ""
    lacks_room: bool = False


class ClaimQueue:
    def __init__(self, view: SwarmView) -> None:
        self._view, self._inventory = view, view.inventory
        self.claims: dict[Root, Claim] = {}
        self.running: dict[Root, Claim] = {}
        self.worked_bytes = 0
        self._timers: list[tuple[float, int, Claim]] = []
        self._queue: list[tuple[int, int, Claim]] = []
        """Both heaps keep outdated entries, which are skipped when they come up."""
        self._order = count()

    @property
    def deadline(self) -> float:
        return self._timers[0][0] if self._timers else NEVER

    def may_claim(self, root: Root) -> bool:
        """False during the pause after a failure."""
        return (claim := self.claims.get(root)) is None or claim.due == NEVER

    def claim(self, root: Root, *, is_move: bool = False) -> None:
        inventory, size = self._inventory, root.size
        copy = inventory.copies.get(root) or inventory.add(Copy(root, size, series=root.series))
        if not copy.is_pinned:
            with inventory.changing(copy):
                copy.charge = inventory.first_charge(copy.size, copy.series)
        claim = self.claims.setdefault(root, Claim(copy))
        claim.is_move, claim.is_first_copy = is_move, not root.whole
        inventory.set_state(copy, CopyState.CLAIMED)
        self._set_timer(claim, SETTLE_SECONDS)

    def release(self, claim: Claim) -> None:
        root = claim.copy.root
        if not claim.is_running:
            del self.claims[root]
            claim.due, claim.priority = NEVER, None
            if not claim.copy.is_pinned:
                self._inventory.remove(claim.copy)
        elif not claim.is_cancelled:
            claim.is_cancelled = True
            self._view.actions.append(CancelFetch(root.key))

    def give_way(self, claim: Claim) -> None:
        """As `release`, but a claim that has failed before returns to its pause. If it forgot its
        failures, the holders would take turns to ask for content that nobody has, without end."""
        if claim.failures and not claim.is_running:
            self._pause(claim)
        else:
            self.release(claim)

    def requeue(self, claim: Claim) -> None:
        """Its root has changed, and so may its priority."""
        if claim.priority is not None and claim.priority != (priority := self._priority(claim)):
            claim.priority = priority
            if not claim.is_running:
                heapq.heappush(self._queue, (priority, next(self._order), claim))

    def end_pause(self, claim: Claim) -> None:
        """Something has changed that may let a failed claim succeed."""
        if claim.copy.state is CopyState.FAILED:
            claim.due = NEVER
            self._view.roots.changed[claim.copy.root] = None

    def step(self) -> None:
        while self._timers and self._timers[0][0] <= self._view.clock.now:
            due, _, claim = heapq.heappop(self._timers)
            if claim.due == due and claim.copy.state is CopyState.FAILED:
                self.end_pause(claim)
            elif claim.due == due and claim.copy.state is CopyState.CLAIMED:
                claim.due, claim.priority = NEVER, self._priority(claim)
                heapq.heappush(self._queue, (claim.priority, next(self._order), claim))
        while self._queue:
            priority, _, claim = self._queue[0]
            if claim.priority == priority and not claim.is_running:
                if not self._has_slot(priority):
                    break
                self._start(claim)
            heapq.heappop(self._queue)

    def _priority(self, claim: Claim) -> int:
        view, root = self._view, claim.copy.root
        if not view.sources(root) and not claim.copy.is_pinned:
            return _UNSOURCED
        if root in view.awaited:
            return _AWAITED
        return _MOVE if claim.is_move else max(1, (root.whole & view.machines.present).bit_count())

    def _has_slot(self, priority: int) -> bool:
        """Work that can wait takes one slot of each kind, so it never holds up a repair."""
        if priority >= _MOVE and any(it.priority == priority for it in self.running.values()):
            return False
        return len(self.running) < (MAX_AWAITED_FETCHES if priority == _AWAITED else MAX_FETCHES)

    def _start(self, claim: Claim) -> None:
        view, copy, root = self._view, claim.copy, claim.copy.root
        claim.is_running, claim.done_bytes = True, 0
        self.running[root] = claim
        basis = None
        if not copy.is_pinned:
            self._inventory.set_basis(copy, basis := self._inventory.basis_for(copy.series))
        name = next((wish.name for wish in root.wishes if wish.name), "")
        view.actions.append(FetchCopy(root.key, name, basis.root.key if basis else None))

    def _set_timer(self, claim: Claim, delay: float) -> None:
        claim.due, claim.priority = self._view.clock.now + delay, None
        heapq.heappush(self._timers, (claim.due, next(self._order), claim))

    # What the driver reports

    def is_paced(self, root: Root) -> bool:
        """A repair or a move keeps to the rate limit. New content does not."""
        return not (self.running[root].is_first_copy or root in self._view.awaited)

    def reserve(self, root: Root, size: int) -> bool:
        """Whether the running copy may take so many bytes. A wish may understate its size."""
        claim, inventory = self.running[root], self._inventory
        self.worked_bytes += max(0, size - claim.done_bytes)
        claim.done_bytes, copy = max(size, claim.done_bytes), claim.copy
        if size > copy.charge and not copy.is_pinned:
            if inventory.used + size - copy.charge > self._view.own.offer.size:
                return False
            with inventory.changing(copy):
                copy.charge = size
        return True

    def on_fetched(self, root: Root, size: int, started_at: float) -> Copy:
        """`size` is that of the blocks which were read: all, or those that the basis lacks."""
        claim, inventory = self.running.pop(root), self._inventory
        del self.claims[root]
        claim.priority, copy = None, claim.copy
        with inventory.changing(copy):
            if copy.is_pinned or copy.basis is None:
                copy.size, copy.verified_at = size, started_at
                copy.charge = copy.charge if copy.basis else size
            else:
                copy.size, copy.charge = max(copy.size, size), size
                copy.verified_at = copy.basis.verified_at
            copy.is_pinned = True
        inventory.set_state(copy, CopyState.HELD)
        if self._view.own.failure and not any(it.failure for it in self.claims.values()):
            self._view.own.failure = ""
        return copy

    def on_failed(self, root: Root, failure: str, lacks_room: bool) -> None:
        claim = self.running.pop(root)
        was_cancelled = claim.is_cancelled
        claim.is_running = claim.is_cancelled = False
        if was_cancelled and not claim.copy.is_pinned:
            self.give_way(claim)
            return
        claim.failure = self._view.own.failure = failure
        claim.lacks_room, claim.failures = lacks_room, claim.failures + 1
        self._pause(claim)

    def _pause(self, claim: Claim) -> None:
        inventory, copy = self._inventory, claim.copy
        if not copy.is_pinned:
            with inventory.changing(copy):
                inventory.set_basis(copy, None)
                copy.charge = 0
        inventory.set_state(copy, CopyState.FAILED)
        pause = FIRST_RETRY_SECONDS * 2 ** min(claim.failures - 1, 20)
        self._set_timer(claim, min(pause, MAX_RETRY_SECONDS))
