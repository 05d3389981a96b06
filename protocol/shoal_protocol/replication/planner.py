"""Decides, for each root that has changed, what this machine should do about it.

If the root is short of copies, `CopyPlacement` names the machines that should take one, and those
claim it. If they do not, the next in line steps in, and so on every few seconds. So the members
need not agree on anything for a copy to be made.

If it has too many, the fullest holder marks its copy spare. A spare copy is the first to be taken
back when one is needed. Only `Trimmer` deletes it.
"""

import heapq
from collections.abc import Callable
from itertools import count, islice
from typing import NamedTuple

from shoal_protocol.replication.balancer import Balancer
from shoal_protocol.replication.claims import Claim, ClaimQueue
from shoal_protocol.replication.clock import NEVER
from shoal_protocol.replication.inventory import Copy
from shoal_protocol.replication.machines import OWN_BIT
from shoal_protocol.replication.roots import CopyState, Root
from shoal_protocol.replication.trimmer import Trimmer
from shoal_protocol.replication.view import SwarmView

ROOTS_PER_STEP = 500
SECOND_LOOK_SECONDS = 1.0
STEP_IN_SECONDS = 5.0
ROOM_SECONDS = 2.0
"""The roots that did not fit are looked at again at most this often."""
TIGHT_FRACTION = 0.1
"""With less of its offer free, a machine does not wait for its peers to be steady."""


class _Wait(NamedTuple):
    looks: int
    """How often the root has been looked at again. From the second time, one more steps in."""
    due: float


class CopyPlanner:
    def __init__(
        self,
        view: SwarmView,
        jobs: ClaimQueue,
        trimmer: Trimmer,
        balancer: Balancer,
        withdraw: Callable[[list[int]], None],
    ) -> None:
        self._view, self._inventory, self._machines = view, view.inventory, view.machines
        self._jobs, self._trimmer, self._balancer = jobs, trimmer, balancer
        self._withdraw = withdraw
        self._waiting: dict[Root, _Wait] = {}
        """The short roots that others should take."""
        self._timers: list[tuple[float, int, Root]] = []
        self._order = count()
        self._too_large: dict[Root, None] = {}
        self._least_free = 0
        """The least room that this machine has had since it looked at those."""
        self._room_due = 0.0
        self.unsourced: dict[Root, None] = {}
        """The short roots that no machine within reach is known to have."""

    @property
    def deadline(self) -> float:
        if self._view.roots.changed:
            return self._view.clock.now
        room_due = self._room_due if self._has_gained_room() else NEVER
        return min(room_due, self._timers[0][0] if self._timers else NEVER)

    def step(self) -> None:
        view, now = self._view, self._view.clock.now
        changed = view.roots.changed
        while self._timers and self._timers[0][0] <= now:
            due, _, root = heapq.heappop(self._timers)
            if root in self._waiting and self._waiting[root].due == due:
                changed[root] = None
        if self._has_gained_room() and now >= self._room_due:
            view.roots.touch(self._too_large)
            self._least_free, self._room_due = view.own.free, now + ROOM_SECONDS
        self._least_free = min(self._least_free, view.own.free)
        for _ in range(min(ROOTS_PER_STEP, len(changed))):
            self._plan(changed.popitem(last=False)[0])
            if not changed:
                changed.clear()  # Or it would keep the memory of its largest size.

    def _has_gained_room(self) -> bool:
        return bool(self._too_large) and self._view.own.free > self._least_free

    def _plan(self, root: Root) -> None:
        waiting = self._waiting.pop(root, None)
        self._too_large.pop(root, None)
        self.unsourced.pop(root, None)
        copy = self._inventory.copies.get(root)
        if copy is None:
            if root.wanted and self._view.own.offer.size:
                self._plan_absent(root, waiting)
        elif (state := copy.state) is CopyState.HELD:
            self._plan_held(copy)
        elif state is CopyState.SPARE:
            self._plan_spare(copy, waiting)
        elif state is not CopyState.NONE:  # Otherwise it is being dropped.
            self._plan_claim(self._jobs.claims[root], waiting)
        if not root.wanted and root not in self._inventory.copies:
            self._view.roots.forget_if_unused(root)

    def _plan_absent(self, root: Root, waiting: _Wait | None) -> None:
        view, machines = self._view, self._machines
        keepers, shortfall = view.keepers(root)
        if shortfall <= 0:
            self._balancer.consider(root)
            return
        claims = root.claimed & machines.claiming
        if (shortfall := shortfall - claims.bit_count()) <= 0:
            return
        if root.series and not (root.whole or claims) and view.is_superseded(root):
            return  # Nobody has begun this version, and a newer one takes its place.
        if waiting and waiting.due > view.clock.now and not root.failed:
            self._waiting[root] = waiting  # The others' claims are still coming in.
        elif not self._inventory.has_room_for(root):
            self._too_large[root] = None
            self._least_free = min(self._least_free, view.own.free)
        elif not view.sources(root):
            # Some member may have it in its cache. One machine asks, now and then.
            self.unsourced[root] = None
            first = next(view.placement.takers(root, keepers, machines.present))
            if first is view.own and not claims:
                self._jobs.claim(root)
        else:
            among = machines.present & ~root.failed | OWN_BIT
            if self._is_our_turn(root, keepers | claims, among, shortfall, waiting):
                self._jobs.claim(root)

    def _is_our_turn(
        self, root: Root, keepers: int, among: int, count: int, waiting: _Wait | None
    ) -> bool:
        """If it is not, the root is looked at again later."""
        view, now = self._view, self._view.clock.now
        looks, due = waiting or (-1, now)
        looks += due <= now
        count += max(0, looks - 1)
        if view.own in islice(view.placement.takers(root, keepers, among), count):
            return True
        if due <= now:
            due = now + (STEP_IN_SECONDS if looks else SECOND_LOOK_SECONDS)
            heapq.heappush(self._timers, (due, next(self._order), root))
        self._waiting[root] = _Wait(looks, due)
        return False

    def _plan_claim(self, claim: Claim, waiting: _Wait | None) -> None:
        jobs, copy, root = self._jobs, claim.copy, claim.copy.root
        has_failed = copy.state is CopyState.FAILED
        if copy.is_pinned:
            if has_failed and jobs.may_claim(root) and copy.withdrawn_at is None:
                jobs.claim(root)
            elif has_failed:
                self._trimmer.consider(copy)
        elif not has_failed:
            if not self._claim_stands(claim):
                jobs.give_way(claim)
        elif self._view.keepers(root)[1] <= 0 or not self._view.own.offer.size:
            jobs.release(claim)
        elif jobs.may_claim(root):
            self._plan_absent(root, waiting)
        jobs.requeue(claim)

    def _claim_stands(self, claim: Claim) -> bool:
        view, root = self._view, claim.copy.root
        if not root.wanted or self._inventory.is_over_offer:
            return False
        is_untouched = not (root.whole or claim.is_running or root.claimed != OWN_BIT)
        if root.series and is_untouched and view.is_superseded(root):
            return False
        keepers, shortfall = view.keepers(root)
        claims, places = root.claimed & self._machines.claiming, shortfall + claim.is_move
        if claims.bit_count() <= places:
            return True
        return bool(view.placement.prevailing_claims(root, keepers, claims, places) & OWN_BIT)

    def _plan_held(self, copy: Copy) -> None:
        view, root = self._view, copy.root
        if not root.wanted or self._inventory.is_over_offer or self._is_surplus(root):
            self._inventory.set_state(copy, CopyState.SPARE)
        elif root.series and (root.held & self._machines.present).bit_count() >= root.wanted:
            for series in dict.fromkeys(wish.series for wish in root.wishes if wish.series):
                newest = max(wish.ordinal for wish in root.wishes if wish.series == series)
                if older := [it.id for it in view.roots.versions(series) if it.ordinal < newest]:
                    self._withdraw(older)

    def _is_surplus(self, root: Root) -> bool:
        machines, own = self._machines, self._view.own
        is_tight = own.free < TIGHT_FRACTION * own.offer.size
        keepers = root.held & (machines.present if is_tight else machines.steady)
        is_surplus = False
        while keepers & OWN_BIT and keepers.bit_count() > root.wanted:
            leaver = self._view.placement.first_to_leave(root, keepers)
            keepers, is_surplus = keepers & ~leaver.bit, leaver is own
        steady = root.held & machines.steady
        if not is_surplus and steady & OWN_BIT and steady.bit_count() > root.wanted:
            self._balancer.note_surplus(root)
        return is_surplus

    def _plan_spare(self, copy: Copy, waiting: _Wait | None) -> None:
        view, root = self._view, copy.root
        (keepers, shortfall), spares = view.keepers(root), root.spare & self._machines.present
        if shortfall > 0:
            if not self._inventory.has_room_for(root):
                self._too_large[root] = None
            elif self._is_our_turn(root, keepers, spares, shortfall, waiting):
                self._trimmer.abandon(copy)
                self._inventory.set_state(copy, CopyState.HELD)
                return
        self._trimmer.consider(copy)
