"""Tells the linked peers which copies this machine has, and learns which they have.

Each machine speaks only for itself. A peer subscribes with the sequence number that it has reached,
and gets the changes since. Every update carries a digest of the sender's holdings. If the
receiver's differs, as after a crash or a restore from backup, it asks for a snapshot.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from shoal_protocol.replication.clock import NEVER
from shoal_protocol.replication.machines import OWN_BIT, KnownMachine
from shoal_protocol.replication.messages import HolderStatus, Holdings, Subscribe, Vouch
from shoal_protocol.replication.roots import WHOLE_STATES, CopyState, Root, holding_hash
from shoal_protocol.replication.view import SwarmView
from shoal_protocol.wire import PeerId

BATCH_SECONDS = 0.05
PAGE_ENTRIES = 4_000
FREE_PRECISION = 1 / 16
"""A smaller change of the free room is not worth a message of its own."""
GOSSIP_SECONDS = 2.0
GOSSIP_PEERS = 8
SLOW_GOSSIP_SECONDS = 600.0
"""After the wishes change, a few peers are told the new digest soon, and the rest one by one."""


@dataclass
class _Link:
    machine: KnownMachine
    is_subscribed: bool = False
    told_digest: int | None = None
    has_spoken: bool = False
    awaits_snapshot: bool = False
    snapshot: set[Root] | None = None
    """While a snapshot arrives: the roots that it has named."""


class HoldingSync:
    def __init__(self, view: SwarmView) -> None:
        self._view, self._inventory = view, view.inventory
        self.links: dict[PeerId, _Link] = {}
        self._claimed: dict[int, dict[Root, None]] = {}
        """By a machine's bit: the roots that it has claimed, or has failed on."""
        self._told_sequence = self._told_free = self._gossiped_digest = 0
        self._gossip_count = GOSSIP_PEERS
        self._is_status_due = False
        self._tell_at = self._gossip_at = NEVER

    @property
    def deadline(self) -> float:
        return min(self._tell_at, self._gossip_at)

    def open(self, machine: KnownMachine) -> None:
        self.links[machine.id] = _Link(machine)
        self._view.send([machine.id], Subscribe(machine.cursor))

    def claims_of(self, bits: int) -> Iterable[Root]:
        return [root for bit, roots in self._claimed.items() if bit & bits for root in roots]

    def forget(self, machine: KnownMachine) -> None:
        """It is a member no more, so its copies count for nothing."""
        self._clear_claims(machine)
        self._clear_copies(machine, keep=set())
        self._clear_hearsay(machine)

    # Telling

    def tell_status_soon(self) -> None:
        self._is_status_due = True

    def on_subscription(self, peer: PeerId, message: Subscribe) -> None:
        self.tell_changes()  # So that all subscribers are at one sequence number.
        copies = self._inventory.copies
        changed = None if message.cursor is None else self._inventory.changes_since(message.cursor)
        if changed is None:
            keys = [root.key for root in copies]
        else:
            unfinished = (root.key for root in copies if not root.whole & OWN_BIT)
            keys = list(dict.fromkeys([*changed, *unfinished]))
        self.links[peer].is_subscribed = True
        self._tell([peer], keys, is_snapshot=changed is None)

    def step(self) -> None:
        view, now = self._view, self._view.clock.now
        if now >= self._tell_at:
            self.tell_changes()
        elif self._tell_at == NEVER and self._has_news():
            self._tell_at = now + BATCH_SECONDS
        if self._gossiped_digest != view.roots.wishes.digest:
            self._gossiped_digest = view.roots.wishes.digest
            if self._gossip_at > now + GOSSIP_SECONDS:
                self._gossip_at, self._gossip_count = now + GOSSIP_SECONDS, GOSSIP_PEERS
        if now >= self._gossip_at:
            self._gossip()

    def _has_news(self) -> bool:
        free, told = self._view.own.free, self._told_free
        has_moved = abs(free - told) > FREE_PRECISION * max(free, told)
        return self._is_status_due or has_moved or self._told_sequence != self._inventory.sequence

    def tell_changes(self) -> None:
        self._tell_at = NEVER
        if self._has_news():
            inventory = self._inventory
            changed = inventory.changes_since(self._told_sequence)
            keys = [root.key for root in inventory.copies] if changed is None else changed
            peers = [peer for peer, link in self.links.items() if link.is_subscribed]
            self._tell(peers, keys, is_snapshot=changed is None)
            self._told_sequence, self._told_free = inventory.sequence, self._view.own.free
            self._is_status_due = False

    def tell_status(self, peers: Sequence[PeerId]) -> None:
        self.tell_changes()
        self._tell([peer for peer in peers if self.links[peer].is_subscribed], [])

    def _gossip(self) -> None:
        digest, links = self._view.roots.wishes.digest, self.links.items()
        stale = [peer for peer, link in links if link.is_subscribed and link.told_digest != digest]
        count = min(len(stale), self._gossip_count)
        self.tell_status(self._view.random.sample(stale, count))
        self._gossip_count = 1
        self._gossip_at = self._view.clock.now + SLOW_GOSSIP_SECONDS if stale[count:] else NEVER

    def _tell(self, peers: Sequence[PeerId], keys: list[bytes], is_snapshot: bool = False) -> None:
        if not peers:
            return
        view, own, wishes = self._view, self._view.own, self._view.roots.wishes
        status = HolderStatus(
            wishes.digest, wishes.weight, own.load, own.used, own.free, own.failure
        )
        for peer in peers:
            self.links[peer].told_digest = wishes.digest
        for start in range(0, max(1, len(keys)), PAGE_ENTRIES):
            entries = [(key, self._own_state(key)) for key in keys[start : start + PAGE_ENTRIES]]
            flags = is_snapshot and not start, start + PAGE_ENTRIES < len(keys)
            view.send(
                peers, Holdings(status, self._inventory.sequence, own.digest, entries, *flags)
            )

    def _own_state(self, key: bytes) -> CopyState:
        root = self._view.roots.by_key.get(key)
        return root.state_at(OWN_BIT) if root else CopyState.NONE

    # Learning

    def on_holdings(self, peer: PeerId, message: Holdings) -> bool:
        """Returns whether we now know all of the peer's holdings."""
        link, roots = self.links[peer], self._view.roots
        machine = link.machine
        _, _, machine.load, machine.used, machine.free, machine.failure = message.status
        if not link.has_spoken or message.starts_snapshot:
            self._clear_claims(machine)
            self._clear_hearsay(machine)
            link.has_spoken, link.snapshot = True, set() if message.starts_snapshot else None
        for key, state in message.entries:
            if root := roots.by_key.get(key) or (state and self._new_root(key)):
                self._set(machine, root, state)
                if link.snapshot is not None and state in WHOLE_STATES:
                    link.snapshot.add(root)
                elif link.snapshot is not None:
                    link.snapshot.discard(root)
        if message.has_more:
            return False
        if link.snapshot is not None:
            self._clear_copies(machine, keep=link.snapshot)
            link.snapshot, link.awaits_snapshot, machine.digest = None, False, message.digest
        if machine.digest != message.digest and not link.awaits_snapshot:
            link.awaits_snapshot = True
            self._view.send([peer], Subscribe(None))
        machine.cursor = message.sequence
        return not link.awaits_snapshot

    def _new_root(self, key: bytes) -> Root | None:
        roots = self._view.roots
        return roots.ensure(key) if roots.has_room_for(key) else None

    def _set(self, machine: KnownMachine, root: Root, state: CopyState) -> None:
        if (old := root.state_at(machine.bit)) is state:
            return
        machine.digest ^= holding_hash(root.key, old) ^ holding_hash(root.key, state)
        self._view.roots.set_state(root, machine.bit, state)
        if state >= CopyState.CLAIMED:
            self._claimed.setdefault(machine.bit, {})[root] = None
        elif old >= CopyState.CLAIMED:
            self._claimed.get(machine.bit, {}).pop(root, None)
        if state is CopyState.CLAIMED and root.held & OWN_BIT:
            self._vouch_if_enough(machine, root)

    def _vouch_if_enough(self, claimant: KnownMachine, root: Root) -> None:
        """The claimant may not know of a holder that it has had no link to."""
        view, machines = self._view, self._view.machines
        keepers, shortfall = view.keepers(root)
        if shortfall <= 0:
            away = [it.id for it in machines.each(keepers & ~machines.present)]
            view.send([claimant.id], Vouch(root.key, view.peers(keepers), away))

    def on_vouch(self, message: Vouch) -> None:
        roots, machines = self._view.roots, self._view.machines
        if (root := roots.by_key.get(message.root)) is None:
            return
        for peer in (*message.linked, *message.away):
            if (holder := machines.by_id.get(peer)) and not holder.is_linked:
                roots.hearsay[root] = roots.hearsay.get(root, 0) | holder.bit
                roots.changed[root] = None
                if peer in message.linked:
                    machines.note_alive(holder)
                    machines.deadline = self._view.clock.now

    def _clear_claims(self, machine: KnownMachine) -> None:
        for root in self._claimed.pop(machine.bit, ()):
            self._set(machine, root, CopyState.NONE)

    def _clear_copies(self, machine: KnownMachine, keep: set[Root]) -> None:
        for root in self._view.roots.by_key.values():
            if (root.held | root.spare) & machine.bit and root not in keep:
                self._set(machine, root, CopyState.NONE)

    def _clear_hearsay(self, machine: KnownMachine) -> None:
        roots = self._view.roots
        for root, bits in list(roots.hearsay.items()):
            if bits & machine.bit:
                roots.changed[root] = None
                roots.hearsay[root] = bits & ~machine.bit
                if bits == machine.bit:
                    del roots.hearsay[root]
