"""One member's part in keeping the swarm's copies: every decision, and no I/O.

There is no leader and no vote. Each member knows

- the *wishes*, which say how many copies of a root are wanted (wishes.py, wish_sync.py);
- the *holdings*, which each machine reports of itself (roots.py, holding_sync.py);
- who offers how much, from the roster, and who is within reach (machines.py).

From those, each holder decides for itself what to fetch (planner.py, placement.py, balancer.py)
and does that in order of need (claims.py). It reads its copies now and then (checks.py).

The members' views differ for a moment after every change, and for long in a partition. So they
only ever decide to *make* a copy, where a mistake costs some bytes. To *delete* one takes fresh
answers from the other holders (trimmer.py).

Invariants
----------

- A copy is reported as held only once the driver has verified and pinned it.
- The charges of this machine's copies cover their blocks, and nothing is fetched that would take
  the charges beyond its offer.
- No copy is dropped unless the wanted number of others have just been confirmed, or it was
  withdrawn and its grace period is over.

The driver calls `advance` before every other call. Afterwards, and at `deadline`, it calls `step`
and carries out the actions. It saves `saved.take_unsaved()` before it sends a `CopyReport`, and
before it pins a copy.
"""

from collections.abc import Mapping, Sequence
from copy import copy as shallow_copy
from random import Random

from shoal_protocol.membership.profiles import Offer
from shoal_protocol.replication import messages
from shoal_protocol.replication.actions import CheckKind, ReplicaAction
from shoal_protocol.replication.balancer import Balancer
from shoal_protocol.replication.checks import CopyChecks
from shoal_protocol.replication.claims import ClaimQueue
from shoal_protocol.replication.clock import NEVER, ReplicaClock
from shoal_protocol.replication.holding_sync import HoldingSync
from shoal_protocol.replication.inventory import Copy
from shoal_protocol.replication.machines import OWN_BIT, KnownMachine
from shoal_protocol.replication.planner import CopyPlanner
from shoal_protocol.replication.policy import ReplicaPolicy
from shoal_protocol.replication.queries import Queries
from shoal_protocol.replication.roots import Root
from shoal_protocol.replication.saved import SavedReplica
from shoal_protocol.replication.trimmer import Trimmer
from shoal_protocol.replication.view import SwarmView
from shoal_protocol.replication.wish_sync import WishSync
from shoal_protocol.replication.wishes import Wish
from shoal_protocol.wire import PeerId

MAX_STEP_SECONDS = 600.0
"""If the process is stopped, no more than this counts as time in which it ran."""
MAX_WAITING_ROOTS = 5000
"""If more change while the replica catches up, it is cheaper to look at all of them afterwards."""


class Replica:
    def __init__(
        self, own_id: PeerId, policy: ReplicaPolicy, random: Random, now: float, date: float
    ) -> None:
        self.view = view = SwarmView(own_id, policy, ReplicaClock(now, date), random)
        self.saved = SavedReplica(view)
        self.jobs = ClaimQueue(view)
        self.deadline = now
        self.is_active = False
        """Unless it is, this replica only watches: it makes, checks and drops no copy."""
        self._must_plan_afresh = False
        self._machines, self._roots, self._inventory = view.machines, view.roots, view.inventory
        self._checks = CopyChecks(view)
        self.queries = Queries(view, self.jobs, self._checks)
        self._holdings = HoldingSync(view)
        self.wish_sync = WishSync(view, self._holdings.tell_status_soon)
        self._trimmer = Trimmer(view, self.queries)
        self._balancer = Balancer(view, self.jobs)
        self._planner = CopyPlanner(
            view, self.jobs, self._trimmer, self._balancer, lambda ids: self.change_wishes((), ids)
        )

    def start(self, pinned: Mapping[bytes, int], *, is_active: bool) -> None:
        """Call it once the saved rows have been loaded. See `SavedReplica.finish`."""
        self.saved.finish(pinned)
        self.is_active = is_active
        for copy in list(self._inventory.copies.values()):
            self._checks.watch(copy)
            if not copy.is_whole:
                self.jobs.claim(copy.root)
        self._checks.suspect_all()
        self._must_plan_afresh = True

    def _plan_afresh(self) -> None:
        """Leaves out the roots that plainly have their copies elsewhere, which are most."""
        view, has_zones = self.view, self._machines.has_shared_zones
        self._roots.touch(
            root
            for root in self._roots.by_key.values()
            if not root.wanted
            or root in self._inventory.copies
            or view.keepers(root)[1] > 0
            or (has_zones and view.placement.lacks_a_zone(root))
        )

    def advance(self, now: float, date: float) -> None:
        self._machines.advance(*self.view.clock.advance(now, date, self.deadline))

    def step(self) -> list[ReplicaAction]:
        view, now = self.view, self.view.clock.now
        if now >= self._machines.deadline:
            self._refresh_machines()
        if now >= self.wish_sync.deadline:
            self.wish_sync.step()
        if view.awaited:
            self.queries.step()
        deadline = now + MAX_STEP_SECONDS
        if not self.is_active:
            self._forget_unused_roots()
        elif self._machines.is_settled and not self.wish_sync.is_catching_up:
            deadline = min(deadline, self._plan_and_work())
        elif len(self._roots.changed) > MAX_WAITING_ROOTS:
            self._roots.changed.clear()
            self._must_plan_afresh = True
        self._holdings.step()
        others = self._machines.deadline, self.wish_sync.deadline, self._holdings.deadline
        self.deadline = min(deadline, *others)
        actions, view.actions = view.actions, []
        return actions

    def _plan_and_work(self) -> float:
        """Returns when that is next due."""
        if self._must_plan_afresh:
            self._must_plan_afresh = False
            self._plan_afresh()
        self._balancer.step()
        self._planner.step()
        self._trimmer.step()
        self.jobs.step()
        self._checks.step()
        planning = min(self._planner.deadline, self._balancer.deadline, self.queries.deadline)
        return min(planning, self._trimmer.deadline, self.jobs.deadline, self._checks.deadline)

    def _forget_unused_roots(self) -> None:
        for root in self._roots.changed:
            if root not in self._inventory.copies:
                self._roots.forget_if_unused(root)
        self._roots.changed.clear()

    # The user

    def change_wishes(self, wishes: Sequence[Wish], withdrawn: Sequence[int]) -> None:
        self.wish_sync.change(wishes, withdrawn)

    def let_go(self, copy: Copy, *, at_once: bool) -> None:
        """For a copy with no wish: start its grace period, if it is an orphan, or end it."""
        with self._inventory.changing(copy):
            copy.withdrawn_at = -NEVER if at_once else self.view.clock.awake
        self._roots.changed[copy.root] = None

    # Members and links

    def set_members(self, members: Mapping[PeerId, Offer], own_offer: Offer) -> None:
        machines = self._machines
        before = {it.id: it.offer for it in machines.by_id.values() if it.offer.size}
        machines.own.offer = own_offer
        self._inventory.update_free()
        for machine in machines.set_members(members):
            self.unlink(machine.id)
            self._holdings.forget(machine)
            machines.forget(machine)
        machines.refresh_offers()
        self._refresh_machines()
        if before != {it.id: it.offer for it in machines.by_id.values() if it.offer.size}:
            self._must_plan_afresh = True
            self._balancer.search_again()

    def link(self, peer: PeerId) -> None:
        """A link to a member has opened. It counts as linked once its holdings have arrived."""
        self.unlink(peer)
        self._holdings.open(self._machines.ensure(peer))

    def unlink(self, peer: PeerId) -> None:
        if link := self._holdings.links.pop(peer, None):
            self.view.drop_messages_to(peer)
            self.wish_sync.on_unlinked(peer)
            if link.machine.is_linked:
                self._machines.unlink(link.machine)
                self._refresh_machines()

    def receive(self, peer: PeerId, message: messages.CopiesMessage) -> None:
        match message:
            case messages.Holdings():
                self._on_holdings(self._machines.by_id[peer], message)
            case messages.WishChanges():
                self.wish_sync.on_changes(peer, message)
            case messages.CopyQuery():
                report = self.queries.answer(message)
                self._holdings.tell_status([peer])
                self.view.send([peer], report)
            case messages.CopyReport():
                self.queries.on_report(peer, message)
            case messages.Subscribe():
                self._holdings.on_subscription(peer, message)
            case messages.GroupDigests():
                self.wish_sync.on_group_digests(peer, message)
            case messages.BucketDigests():
                self.wish_sync.on_bucket_digests(peer, message)
            case messages.KnownWishes():
                self.wish_sync.on_known(peer, message)
            case messages.Vouch():
                self._holdings.on_vouch(message)

    def _on_holdings(self, machine: KnownMachine, message: messages.Holdings) -> None:
        if machine.load != message.status.load:
            self._balancer.wake()
        if not self._holdings.on_holdings(machine.id, message):
            return
        self.wish_sync.on_status(machine.id, message.status, is_first=not machine.is_linked)
        if not machine.is_linked:
            self._machines.link(machine)
            self._refresh_machines()
            for root, claim in self.jobs.claims.items():
                if self.view.sources(root) & machine.bit:
                    self.jobs.end_pause(claim)

    def _refresh_machines(self) -> None:
        """Has the planner look at the roots for which the change can matter."""
        machines, roots = self._machines, self._roots
        old = shallow_copy(machines)
        machines.refresh()
        if not self.is_active:
            return
        if gone := machines.overdue & ~old.overdue | machines.lost & ~old.lost:
            roots.touch([*roots.hearsay, *self._roots_that_miss(gone)])
        if changed := machines.claiming ^ old.claiming:
            roots.touch(self._holdings.claims_of(changed))
        if gone or machines.present != old.present:
            roots.touch([*self.jobs.claims, *self._planner.unsourced, *self.view.awaited])
        has_steadied = machines.steady & ~old.steady
        if (
            has_steadied
            or machines.present & ~old.present
            or machines.is_minority < old.is_minority
        ):
            # A surplus may have come about, or a spare copy may now be able to go.
            roots.touch(
                root
                for root in self._inventory.copies
                if root.spare & OWN_BIT or root.series or root.held.bit_count() > root.wanted
            )
        if has_steadied & machines.offering:
            self._balancer.search_again()

    def _roots_that_miss(self, gone: int) -> list[Root]:
        if not any(machine.digest for machine in self._machines.each(gone)):
            return []  # They have no copies.
        touched = [root for root in self._roots.by_key.values() if root.held & gone]
        return [root for root in touched if self.view.keepers(root)[1] > 0]

    # The store, and the ends of jobs

    def set_store_room(self, room: int) -> None:
        self._inventory.set_store_room(room)

    def suspect_damage(self) -> None:
        self._checks.suspect_all()

    def root(self, key: bytes) -> Root:
        return self._roots.by_key[key]

    def fetched(self, key: bytes, size: int, verifying_seconds: float) -> None:
        was_pinned = self.jobs.running[root := self.root(key)].copy.is_pinned
        copy = self.jobs.on_fetched(root, size, self.view.clock.awake - verifying_seconds)
        if not was_pinned:
            self._checks.watch(copy)
        if copy.basis:  # The blocks that it shares have not been looked at.
            self._checks.suspect(copy)
        self._balancer.wake()

    def fetch_failed(self, key: bytes, failure: str, *, lacks_room: bool = False) -> None:
        claim = self.jobs.running[root := self.root(key)]
        if claim.is_move and not claim.is_cancelled:
            self._balancer.pause()
        if claim.copy.basis and not claim.is_cancelled:
            self._checks.suspect(claim.copy.basis)  # A block that they share may be missing.
        self.jobs.on_failed(root, failure, lacks_room)
        self._balancer.wake()

    def checked(self, kind: CheckKind, is_whole: bool) -> None:
        if damaged := self._checks.on_checked(kind, is_whole):
            self._trimmer.abandon(damaged)
            self.jobs.claim(damaged.root)

    def dropped(self, key: bytes, *, has_failed: bool = False) -> None:
        copy = self._inventory.copies[root := self.root(key)]
        claim = self.jobs.claims.get(root)
        if has_failed:
            self._trimmer.on_drop_failed(copy, was_whole=claim is None)
            return
        if claim:
            self.jobs.release(claim)
        self._inventory.remove(copy)
        self._roots.changed[root] = None
