"""Which machine takes the next copy of a root, and which gives one up.

Every holder works this out for itself, from the same facts, so they usually agree with no vote.
Where they do not, the cost is a short delay or a spare copy.
"""

import hashlib
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import lru_cache

from shoal_protocol.replication.machines import KnownMachine, MachineTable
from shoal_protocol.replication.roots import Root, RootTable
from shoal_protocol.wire import PeerId

FILL_TOLERANCE = 1.05
"""A machine is passed over if the copy would take it so far beyond its share."""


@lru_cache(maxsize=1 << 16)
def _distance(seed: bytes, holder: PeerId) -> float:
    draw = int.from_bytes(hashlib.blake2s(seed + holder, digest_size=6).digest())
    return -math.log((draw + 1) / (2**48 + 1))


def ranked(root: Root, machines: Sequence[KnownMachine]) -> list[KnownMachine]:
    """Rendezvous hashing: each machine comes first in proportion to its offer."""
    if len(machines) < 2:
        return list(machines)
    seed = root.series or root.key
    return sorted(machines, key=lambda it: _distance(seed, it.id) / max(1, it.offer.size))


class Placement:
    def __init__(self, roots: RootTable, machines: MachineTable) -> None:
        self._roots, self._machines = roots, machines

    def earlier_versions(self, root: Root) -> tuple[int, int]:
        """The machines that keep another version of the root, and the largest one's size."""
        if not (series := root.series):
            return 0, 0
        keepers = size = 0
        for wish in self._roots.versions(series):
            if (other := self._roots.by_key[wish.root]) is not root and other.held:
                keepers, size = keepers | other.held, max(size, wish.size)
        return keepers, size

    def with_room(self, root: Root, bits: int) -> list[KnownMachine]:
        """Those of these machines that could keep the root."""
        size, (earlier, earlier_size) = root.size, self.earlier_versions(root)

        def has_room(machine: KnownMachine) -> bool:
            growth = max(0, size - earlier_size) if machine.bit & earlier else size
            if machine.load + growth > machine.offer.size:
                return False
            return bool(machine.bit & root.spare) or growth <= machine.free

        return list(filter(has_room, self._machines.each(bits & self._machines.offering)))

    def takers(self, root: Root, keepers: int, among: int) -> Iterator[KnownMachine]:
        """The machines of `among` with room, in the order in which they should join `keepers`.

        First come those that have the content or most of it. Then zones decide, then fill, then
        the hash.
        """
        left = ranked(root, self.with_room(root, among & ~keepers))
        zones = Counter(it.zone for it in self._machines.each(keepers))
        earlier, last_resort = self.earlier_versions(root)[0], self._sole_authors(root)
        while left:
            choice = [it for it in left if not it.bit & last_resort] or left
            for preferred in (root.spare, earlier):
                if preferred:
                    choice = [it for it in choice if it.bit & preferred] or choice
            if self._machines.has_shared_zones:
                fewest = min(zones[it.zone] for it in choice)
                choice = [it for it in choice if zones[it.zone] == fewest]
            # The fill of these machines would hardly change, so it must not reorder them.
            has_it = choice[0].bit & (root.spare | earlier)
            taker = choice[0] if has_it else self._first_within_share(choice, root.size)
            yield taker
            left.remove(taker)
            zones[taker.zone] += 1

    def _first_within_share(self, choice: list[KnownMachine], size: int) -> KnownMachine:
        fills = [(it.load + size) / it.offer.size for it in choice]
        share = self._roots.demand / max(1, self._machines.capacity)
        limit = FILL_TOLERANCE * max(share, min(fills))
        return next(it for it, fill in zip(choice, fills, strict=True) if fill <= limit)

    def prevailing_claims(self, root: Root, keepers: int, claims: int, count: int) -> int:
        """Which `count` of too many claims stand. Fill plays no part, since views of it differ."""
        left, chosen = ranked(root, list(self._machines.each(claims))), 0
        zones = Counter(it.zone for it in self._machines.each(keepers))
        earlier = self.earlier_versions(root)[0]
        for _ in range(min(count, len(left))):
            taker = min(left, key=lambda it: (not it.bit & earlier, zones[it.zone]))
            left.remove(taker)
            zones[taker.zone] += 1
            chosen |= taker.bit
        return chosen

    def first_to_leave(self, root: Root, keepers: int) -> KnownMachine:
        """The fullest machine of the zone that has the most copies."""
        machines = ranked(root, list(self._machines.each(keepers)))[::-1]
        zones, last_resort = Counter(it.zone for it in machines), self._sole_authors(root)
        return max(machines, key=lambda it: (it.bit & last_resort != 0, zones[it.zone], it.fill))

    def lacks_a_zone(self, root: Root) -> bool:
        """Whether two copies share a zone while another zone has none."""
        machines = self._machines
        zones = {it.zone for it in machines.each(root.held)}
        return len(zones) < min(root.wanted, machines.zone_count)

    def _sole_authors(self, root: Root) -> int:
        """A single copy does not belong on its author, whose loss it is meant to survive."""
        if root.wanted > 1:
            return 0
        authors = {self._machines.by_id.get(wish.author) for wish in root.wishes}
        return sum(author.bit for author in authors if author)
