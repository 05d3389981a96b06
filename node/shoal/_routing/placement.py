"""Gives provider records to the peers nearest to their keys.

Keys are taken in keyspace order, and one lookup serves all that lie within its reach.
"""

import asyncio
from bisect import bisect_left
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from shoal._routing.dht import Dht, complete
from shoal_protocol.dht import Contact, DhtMessage, K, Lookup, MessageType, position_of
from shoal_protocol.dht.keyspace import BITS
from shoal_protocol.wire import PeerId

LANES = 4
RECORDS_PER_STREAM = 256
_HASHES_PER_TURN = 4096


@dataclass(frozen=True, eq=False, slots=True)
class Placement:
    """Where the records of a run of neighbouring keys went."""

    centre: int
    radius: int
    holders: tuple[PeerId, ...]

    def upset_by(self, contact: Contact, member: bool) -> bool:
        """Whether it matters that this peer has entered or left the routing table."""
        if contact.id in self.holders:
            return not member
        return member and contact.position ^ self.centre < self.radius


Owed = Callable[[PeerId, Sequence[bytes]], Sequence[bytes]]
"""Picks the keys that a peer is still to be sent."""
OnPlaced = Callable[[Sequence[bytes], Placement], None]


async def place(dht: Dht, keys: Iterable[bytes], owed: Owed, on_placed: OnPlaced) -> None:
    ordered = await _in_keyspace_order(keys)

    async def lane(start: int, end: int) -> None:
        while start < end:
            start = await _Run(dht, owed).place(ordered, start, end, on_placed)

    # Each lane has an equal part of the keyspace. Few peers make one run, and need no lanes.
    lanes = LANES if len(dht.peers.table) > K else 1
    edges = [_index(ordered, (part << BITS) // lanes) for part in range(lanes + 1)]
    await asyncio.gather(*map(lane, edges, edges[1:]))


class _Run:
    """One lookup, and the deliveries to the peers that it finds."""

    def __init__(self, dht: Dht, owed: Owed) -> None:
        self._dht = dht
        self._owed = owed
        self._early: dict[PeerId, asyncio.Task[bool]] = {}

    async def place(self, ordered: list[bytes], start: int, end: int, on_placed: OnPlaced) -> int:
        """Place the key at `start` and those within reach. Gives the index of the next."""
        first = ordered[start]

        def on_answer(lookup: Lookup, contact: Contact, _: DhtMessage) -> None:
            if contact.id not in self._early and lookup.is_near(contact):
                self._early[contact.id] = self._dht.tasks.spawn(self._deliver(contact, [first]))

        lookup = await self._dht.look_up(
            DhtMessage(MessageType.FIND_NODE, first), complete, on_answer
        )
        reach = lookup.reach_bits
        end = min(end, _index(ordered, ((lookup.target >> reach) + 1) << reach))
        keys, nearest = ordered[start:end], lookup.nearest()
        took = await asyncio.gather(*(self._finish(contact, keys) for contact in nearest))
        radius = nearest[-1].position ^ lookup.target if len(nearest) == K else 2**BITS
        holders = tuple(contact.id for contact, ok in zip(nearest, took, strict=True) if ok)
        on_placed(keys, Placement(lookup.target, radius, holders))
        return end

    async def _finish(self, contact: Contact, keys: list[bytes]) -> bool:
        if early := self._early.get(contact.id):
            return await early and await self._deliver(contact, keys[1:])
        return await self._deliver(contact, keys)

    async def _deliver(self, contact: Contact, keys: Sequence[bytes]) -> bool:
        keys = self._owed(contact.id, keys)
        for start in range(0, len(keys), RECORDS_PER_STREAM):
            if not await self._dht.add_provider(contact, keys[start : start + RECORDS_PER_STREAM]):
                return False
        return True


async def _in_keyspace_order(keys: Iterable[bytes]) -> list[bytes]:
    """Sorted in 256 parts, so that a great many keys do not hold up the event loop."""
    parts: dict[int, list[bytes]] = {}
    for count, key in enumerate(keys, 1):
        parts.setdefault(position_of(key) >> (BITS - 8), []).append(key)
        if count % _HASHES_PER_TURN == 0:
            await asyncio.sleep(0)
    ordered: list[bytes] = []
    for prefix in sorted(parts):
        ordered += sorted(parts[prefix], key=position_of)
        if len(parts[prefix]) > _HASHES_PER_TURN // 256:
            await asyncio.sleep(0)
    return ordered


def _index(ordered: list[bytes], position: int) -> int:
    return bisect_left(ordered, position, key=position_of)
