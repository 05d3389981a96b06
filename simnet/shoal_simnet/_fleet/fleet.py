"""The machines of a fleet, the links between them, and what a scenario can do to them."""

import asyncio
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from random import Random

from shoal_protocol.formats import RAW, Cid, multihash
from shoal_protocol.membership.profiles import Offer
from shoal_protocol.replication.actions import SendToMembers
from shoal_protocol.replication.policy import ReplicaPolicy
from shoal_protocol.replication.wishes import Wish
from shoal_protocol.wire import PeerId
from shoal_simnet._fleet.audit import CopiesAudit
from shoal_simnet._fleet.machine import FleetMachine

DETECTION_SECONDS = 70.0
"""A link that dies silently is noticed after so long, at the next probe."""
MAX_SKEW_SECONDS = 86_400.0
DIAL_SECONDS = 3.0
REDIAL_SECONDS = 120.0
"""After a partition, the dials are at their longest pause."""


@dataclass(eq=False)
class _FleetLink:
    is_alive: bool = True


class Fleet:
    def __init__(self, policy: ReplicaPolicy, random: Random) -> None:
        self._loop, self._policy, self._random = asyncio.get_running_loop(), policy, random
        self.audit = CopiesAudit(self._loop.time)
        self.members: dict[PeerId, Offer] = {}
        self.machines: dict[PeerId, FleetMachine] = {}
        self.messages = 0
        self._ends: dict[PeerId, dict[PeerId, _FleetLink]] = {}
        """The links that each machine believes it has."""
        self._cut_off: set[PeerId] = set()

    # Machines

    def join(self, offer: Offer) -> FleetMachine:
        peer = PeerId.of_key(self._random.randbytes(36))
        random = Random(self._random.getrandbits(64))
        machine = FleetMachine(peer, offer, self._policy, self, self.audit, random)
        machine.date_offset = self._random.uniform(-MAX_SKEW_SECONDS, MAX_SKEW_SECONDS)
        self.machines[peer], self.members[peer], self._ends[peer] = machine, offer, {}
        self._tell_roster()
        self.start(machine)
        return machine

    def remove(self, machine: FleetMachine) -> None:
        """From the roster. The machine must be down."""
        del self.members[machine.id]
        self._tell_roster()

    def set_offer(self, machine: FleetMachine, offer: Offer) -> None:
        machine.offer = self.members[machine.id] = offer
        self._tell_roster()

    def _tell_roster(self) -> None:
        for machine in self.machines.values():
            if machine.is_up:
                machine.follow_members()

    def start(self, machine: FleetMachine) -> None:
        self._ends[machine.id] = {}
        machine.start()
        self._dial_all([machine], DIAL_SECONDS)

    def stop(self, machine: FleetMachine, *, crash: bool = False) -> None:
        machine.stop(crash=crash)
        self._cut(machine, list(self._ends[machine.id]), DETECTION_SECONDS if crash else 0.1)

    def sleep(self, machine: FleetMachine) -> None:
        machine.sleep()
        self._cut(machine, list(self._ends[machine.id]), DETECTION_SECONDS)

    def wake(self, machine: FleetMachine) -> None:
        """For a while it believes that it still has its links."""
        machine.wake()
        for peer, link in self._ends[machine.id].items():
            self._loop.call_later(DETECTION_SECONDS, self._notice, machine, peer, link)
        self._loop.call_later(DETECTION_SECONDS + 1, self._dial_all, [machine], DIAL_SECONDS)

    def destroy(self, machine: FleetMachine) -> None:
        """Its disk is lost, and its identity with it."""
        self.stop(machine, crash=True)
        self.audit.destroyed(machine.pinned, machine.id)
        del self.machines[machine.id]

    # The network

    def partition(self, side: Iterable[FleetMachine]) -> None:
        self._cut_off = {machine.id for machine in side}
        for machine in self.machines.values():
            across = [it for it in self._ends[machine.id] if not self._can_reach(machine.id, it)]
            self._cut(machine, across, DETECTION_SECONDS)

    def heal(self) -> None:
        side = [it for it in self.machines.values() if it.id in self._cut_off]
        self._cut_off = set()
        self._loop.call_later(DETECTION_SECONDS, self._dial_all, side, REDIAL_SECONDS)

    def _can_reach(self, one: PeerId, other: PeerId) -> bool:
        return (one in self._cut_off) == (other in self._cut_off)

    def _cut(self, machine: FleetMachine, peers: Sequence[PeerId], noticed_after: float) -> None:
        for peer in peers:
            if (link := self._ends[machine.id][peer]).is_alive:
                link.is_alive = False
                self._loop.call_later(noticed_after, self._notice, machine, peer, link)
                self._loop.call_later(
                    noticed_after, self._notice, self.machines[peer], machine.id, link
                )

    def _notice(self, machine: FleetMachine, peer: PeerId, link: _FleetLink) -> None:
        if machine.is_up and self._ends[machine.id].get(peer) is link:
            del self._ends[machine.id][peer]
            with machine.acting() as replica:
                replica.unlink(peer)

    def _dial_all(self, machines: Iterable[FleetMachine], within: float) -> None:
        for machine in machines:
            for other in self.machines.values():
                if other is not machine and (machine.offer.size or other.offer.size):
                    delay = self._random.uniform(0.05, within)
                    self._loop.call_later(delay, self._connect, machine, other)

    def _connect(self, one: FleetMachine, other: FleetMachine) -> None:
        old = self._ends[one.id].get(other.id)
        is_possible = one.is_up and other.is_up and self._can_reach(one.id, other.id)
        if is_possible and not (old and old.is_alive):
            self._ends[one.id][other.id] = self._ends[other.id][one.id] = _FleetLink()
            for machine, peer in ((one, other), (other, one)):
                with machine.acting() as replica:
                    replica.link(peer.id)

    def reached_by(self, machine: FleetMachine) -> dict[PeerId, FleetMachine]:
        ends = self._ends[machine.id].items()
        return {peer: self.machines[peer] for peer, link in ends if link.is_alive}

    def send(self, sender: FleetMachine, action: SendToMembers) -> None:
        ends = self._ends[sender.id]
        links = [(peer, ends[peer]) for peer in action.peers if peer in ends]
        self._loop.call_later(sender.latency, self._deliver, sender.id, links, action)

    def _deliver(
        self, sender: PeerId, links: list[tuple[PeerId, _FleetLink]], action: SendToMembers
    ) -> None:
        for peer, link in links:
            if link.is_alive:
                self.messages += 1
                self.machines[peer].deliver(sender, action)

    # Users

    def add(self, author: FleetMachine, contents: Iterable[tuple[int, int]]) -> list[bytes]:
        """Wish for new content, each given by its size and its number of copies."""
        wishes = []
        for size, wanted in contents:
            cid = Cid.of(self._random.randbytes(16), RAW, multihash.SHA2_256)
            wishes.append(Wish(self._random.getrandbits(64), bytes(cid), wanted, size, author.id))
        self._change(author, wishes, [])
        return [wish.root for wish in wishes]

    def set_wanted(self, machine: FleetMachine, key: bytes, wanted: int) -> None:
        """As `shoal copies set` on that machine, which withdraws only the wishes that it knows."""
        root = machine.replica.view.roots.by_key.get(key)
        size = self.audit.roots[key].size
        wish = Wish(self._random.getrandbits(64), key, wanted, size, machine.id)
        self._change(machine, [wish] if wanted else [], list(root.wishes) if root else [])

    def _change(self, machine: FleetMachine, new: list[Wish], old: list[Wish]) -> None:
        self.audit.wished(new, old, machine.id)
        with machine.acting() as replica:
            replica.change_wishes(new, [wish.id for wish in old])
        machine.save()

    def rot(self, machine: FleetMachine, key: bytes) -> None:
        self.audit.rotted(key, machine.id)
