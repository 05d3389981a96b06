"""All that a replica knows, which its parts share, and the counts that follow from it."""

from collections.abc import Sequence
from random import Random

from shoal_protocol.replication.actions import ReplicaAction, SendToMembers
from shoal_protocol.replication.clock import ReplicaClock
from shoal_protocol.replication.inventory import Inventory
from shoal_protocol.replication.machines import OWN_BIT, MachineTable
from shoal_protocol.replication.messages import CopiesMessage
from shoal_protocol.replication.placement import CopyPlacement
from shoal_protocol.replication.policy import ReplicaPolicy
from shoal_protocol.replication.roots import Root, RootTable
from shoal_protocol.wire import PeerId


class SwarmView:
    def __init__(
        self, own_id: PeerId, policy: ReplicaPolicy, clock: ReplicaClock, random: Random
    ) -> None:
        self.policy, self.clock, self.random = policy, clock, random
        self.roots = RootTable()
        self.machines = MachineTable(own_id, policy, clock)
        self.own = self.machines.own
        self.inventory = Inventory(self.roots, self.own)
        self.placement = CopyPlacement(self.roots, self.machines, self.inventory)
        self.awaited: dict[Root, float] = {}
        """The roots that a user waits for, each with the time at which that lapses."""
        self.actions: list[ReplicaAction] = []

    def send(self, peers: Sequence[PeerId], message: CopiesMessage) -> None:
        if peers:
            self.actions.append(SendToMembers(peers, message))

    def drop_messages_to(self, peer: PeerId) -> None:
        """Its link has ended, and the next one must start afresh."""
        for number, action in enumerate(self.actions):
            if isinstance(action, SendToMembers) and peer in action.peers:
                others = [each for each in action.peers if each != peer]
                self.actions[number] = action._replace(peers=others)

    def peers(self, bits: int) -> list[PeerId]:
        """The linked machines among these."""
        machines = self.machines
        return [it.id for it in machines.each(bits & machines.present & ~OWN_BIT)]

    def keepers(self, root: Root) -> tuple[int, int]:
        """The machines whose copies count, and how many more copies must be made now."""
        machines, held = self.machines, root.held | self.roots.hearsay.get(root, 0)
        counted = held & (machines.present if root in self.awaited else ~machines.lost)
        shortfall = root.wanted - counted.bit_count()
        if counted & machines.overdue:
            dependable = (counted & ~machines.overdue).bit_count()
            shortfall = max(shortfall, min(root.wanted, 2) - dependable)
        return counted, shortfall

    def sources(self, root: Root) -> int:
        """The machines within reach that should have the content."""
        found = root.whole
        for wish in root.wishes:
            if author := self.machines.by_id.get(wish.author):
                found |= author.bit
        return found & self.machines.present

    def is_superseded(self, root: Root) -> bool:
        """Whether it is only wanted as a version that has a successor."""
        newest = (self.roots.newest_version(wish.series) for wish in root.wishes)
        return all(wish and wish.root != root.key for wish in newest)
