"""Which machine takes the next copy of a root, and which gives one up.

Every holder works this out for itself, from the same facts, so they usually agree with no vote.
Where they do not, the cost is a short delay or a spare copy.
"""

import hashlib
import math
from collections.abc import Callable, Iterator
from functools import lru_cache, reduce
from operator import or_

from shoal_protocol.replication.inventory import Inventory
from shoal_protocol.replication.machines import KnownMachine, MachineTable
from shoal_protocol.replication.roots import Root, RootTable
from shoal_protocol.wire import PeerId

FILL_TOLERANCE = 1.05
"""A machine is passed over if the copy would take it so far beyond its share."""


def _distance(seed: bytes, holder: PeerId, offer: int) -> float:
    """Rendezvous hashing: each machine is the nearest in proportion to its offer."""
    draw = int.from_bytes(hashlib.blake2s(seed + holder, digest_size=6).digest())
    return -math.log((draw + 1) / (2**48 + 1)) / max(1, offer)


@lru_cache(maxsize=2048)
def _ranking(seed: bytes, offers: frozenset[tuple[PeerId, int]]) -> list[PeerId]:
    return [peer for peer, _ in sorted(offers, key=lambda it: (_distance(seed, *it), it))]


class CopyPlacement:
    def __init__(self, roots: RootTable, machines: MachineTable, inventory: Inventory) -> None:
        self._roots, self._machines, self._inventory = roots, machines, inventory

    def with_room(self, root: Root, bits: int) -> list[KnownMachine]:
        """Those of these machines that could keep the root."""
        has_room = self._room_test(root)
        return list(filter(has_room, self._machines.each(bits & self._machines.offering)))

    def takers(self, root: Root, keepers: int, among: int) -> Iterator[KnownMachine]:
        """The machines of `among` with room, in the order in which they should join `keepers`.

        First come those that have the content or most of it. Then zones decide, then fill, then
        the hash.
        """
        machines = self._machines
        ranking = _ranking(root.series or root.key, machines.offers)
        earlier = self._keepers_of_versions(root)
        has_room, last_resort = self._room_test(root), self._authors(root)
        left = among & machines.offering & ~keepers
        while left:
            choice = left & ~last_resort or left
            has_it = choice & root.spare or choice & earlier
            choice = self._in_emptiest_zones(has_it or choice, keepers)
            ranked = (machines.by_id[peer] for peer in ranking)
            able = (it for it in ranked if it.bit & choice and has_room(it))
            taker = next(able, None) if has_it else self._first_within_share(able, root.size)
            if taker:
                yield taker
                keepers |= taker.bit
            left &= ~(taker.bit if taker else choice)

    def prevailing_claims(self, root: Root, keepers: int, claims: int, count: int) -> int:
        """Which `count` of too many claims stand. Fill plays no part, since views of it differ."""
        earlier, chosen = self._keepers_of_versions(root), 0
        for _ in range(min(count, claims.bit_count())):
            left = claims & ~chosen
            choice = self._in_emptiest_zones(left & earlier or left, keepers | chosen)
            chosen |= min(self._machines.each(choice), key=lambda it: self._rank(root, it)).bit
        return chosen

    def first_to_leave(self, root: Root, keepers: int) -> KnownMachine:
        """The fullest machine of the zone that has the most copies."""
        last_resort, zones = self._authors(root), self._machines.zones

        def urge(it: KnownMachine) -> tuple[bool, int, float]:
            neighbours = (zones.get(it.zone, it.bit) & keepers).bit_count()
            return bool(it.bit & last_resort), neighbours, it.fill

        urges = {machine: urge(machine) for machine in self._machines.each(keepers)}
        highest = max(urges.values())
        tied = [machine for machine in urges if urges[machine] == highest]
        return max(tied, key=lambda it: self._rank(root, it)) if tied[1:] else tied[0]

    def lacks_a_zone(self, root: Root) -> bool:
        """Whether two copies share a zone while another zone has none."""
        zones, held = self._machines.zones.values(), root.held
        return len([zone for zone in zones if zone & held]) < min(root.wanted, len(zones))

    def _rank(self, root: Root, machine: KnownMachine) -> float:
        return _distance(root.series or root.key, machine.id, machine.offer.size)

    def _in_emptiest_zones(self, choice: int, keepers: int) -> int:
        if not self._machines.has_shared_zones:
            return choice
        zones = [zone for zone in self._machines.zones.values() if zone & choice]
        fewest = min(((zone & keepers).bit_count() for zone in zones), default=0)
        return choice & sum(z for z in zones if (z & keepers).bit_count() == fewest) or choice

    def _first_within_share(self, able: Iterator[KnownMachine], size: int) -> KnownMachine | None:
        """If none would stay within its share, the first of the emptiest."""
        limit = FILL_TOLERANCE * self._roots.demand / max(1, self._machines.capacity)
        fills = {}
        for machine in able:
            fills[machine] = fill = (machine.load + size) / machine.offer.size
            if fill <= limit:
                return machine
        limit = FILL_TOLERANCE * min(fills.values(), default=0.0)
        return next((machine for machine, fill in fills.items() if fill <= limit), None)

    def _other_versions(self, root: Root) -> list[Root]:
        versions = self._roots.versions(root.series) if root.series else ()
        return [self._roots.by_key[wish.root] for wish in versions if wish.root != root.key]

    def _keepers_of_versions(self, root: Root) -> int:
        return reduce(or_, (other.held for other in self._other_versions(root)), 0)

    def _room_test(self, root: Root) -> Callable[[KnownMachine], bool]:
        # Content that has two names counts in only one of their series.
        versions = [it for it in self._other_versions(root) if it.series == root.series]
        own = self._machines.own

        def has_room(machine: KnownMachine) -> bool:
            if machine is own:
                return self._inventory.has_room_for(root)
            kept = max(it.size * bool(it.held & machine.bit) for it in versions) if versions else 0
            growth = max(0, root.size - kept)
            if machine.load + growth > machine.offer.size:
                return False
            return bool(machine.bit & root.spare) or growth <= machine.free

        return has_room

    def _authors(self, root: Root) -> int:
        """A single copy does not belong on its author, whose loss it is meant to survive."""
        if root.wanted > 1:
            return 0
        authors = {self._machines.by_id.get(wish.author) for wish in root.wishes}
        return sum(author.bit for author in authors if author)
