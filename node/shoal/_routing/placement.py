"""Sends provider records to the K peers nearest to their keys.

A lookup for every key would be slow. But keys that are close in the keyspace have the same
nearest peers, so one lookup can serve a *run* of neighbouring keys. `place` works like this:

1. Sort the keys by position. Split the keyspace into PARALLEL_RANGES equal ranges, which are
   worked on at the same time.
2. In each range, look up the first key that is not yet done. Near peers are sent that key's
   record as soon as they answer, so it can be found before the lookup ends.
3. The finished lookup tells how far the same peers stay the nearest (`Lookup.reach_bits`). The
   keys up to there, within the range, are the run. Send their records to each of those peers.
4. Report the run and its `Placement` to `on_placed`, and go back to step 2.

Invariants
----------

- Each key is in exactly one run, so `on_placed` reports it once, even if no peer took it.
- A run has at least its first key, so each lookup makes progress.
- Nothing is retried here. A peer that fails a delivery is left out of the run's `holders`, and
  the caller decides what to send again.
"""

import asyncio
from bisect import bisect_left
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from shoal._routing.dht_client import Dht, complete
from shoal_protocol.dht import Contact, DhtMessage, K, Lookup, MessageType, position_of
from shoal_protocol.dht.keyspace import BITS
from shoal_protocol.wire import PeerId

PARALLEL_RANGES = 4
RECORDS_PER_STREAM = 256
_HASHES_PER_YIELD = 4096


@dataclass(frozen=True, eq=False, slots=True)
class Placement:
    """Where the records of a run of neighbouring keys went."""

    centre: int
    """The position of the run's first key."""
    radius: int
    """The distance from `centre` to the Kth nearest peer. With fewer peers, the whole keyspace."""
    holders: tuple[PeerId, ...]
    """The peers that took the records, or needed none of them."""

    def is_outdated_by(self, contact: Contact, member: bool) -> bool:
        """Whether a holder has left the routing table, or a new peer in the radius has entered."""
        if contact.id in self.holders:
            return not member
        return member and (contact.position ^ self.centre) < self.radius


KeyFilter = Callable[[PeerId, Sequence[bytes]], Sequence[bytes]]
"""Given a peer and the keys of a run, returns the keys to send to that peer."""
OnPlaced = Callable[[Sequence[bytes], Placement], None]


async def place(dht: Dht, keys: Iterable[bytes], to_send: KeyFilter, on_placed: OnPlaced) -> None:
    ordered = await _in_keyspace_order(keys)

    async def place_range(start: int, end: int) -> None:
        while start < end:
            start = await _Run(dht, to_send).place(ordered, start, end, on_placed)

    # With K peers or fewer, every key goes to all of them, so one run covers the whole keyspace.
    ranges = PARALLEL_RANGES if len(dht.peers.table) > K else 1
    edges = [_index(ordered, (part << BITS) // ranges) for part in range(ranges + 1)]
    await asyncio.gather(*map(place_range, edges, edges[1:]))


class _Run:
    """One lookup, and the deliveries to the peers that it finds."""

    def __init__(self, dht: Dht, to_send: KeyFilter) -> None:
        self._dht = dht
        self._to_send = to_send
        self._early: dict[PeerId, asyncio.Task[bool]] = {}
        """Deliveries of the first key, begun while the lookup was still running."""

    async def place(self, ordered: list[bytes], start: int, end: int, on_placed: OnPlaced) -> int:
        """Place the key at `start` and those within reach. Returns the next run's start."""
        first = ordered[start]

        def on_answer(lookup: Lookup, contact: Contact, _: DhtMessage) -> None:
            if contact.id not in self._early and lookup.is_near(contact):
                self._early[contact.id] = self._dht.tasks.spawn(self._deliver(contact, [first]))

        request = DhtMessage(MessageType.FIND_NODE, first)
        lookup = await self._dht.look_up(request, complete, on_answer)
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
        keys = self._to_send(contact.id, keys)
        for start in range(0, len(keys), RECORDS_PER_STREAM):
            if not await self._dht.add_provider(contact, keys[start : start + RECORDS_PER_STREAM]):
                return False
        return True


async def _in_keyspace_order(keys: Iterable[bytes]) -> list[bytes]:
    """Sort the keys in 256 parts, so that a great many keys do not block the event loop."""
    parts: dict[int, list[bytes]] = {}
    for count, key in enumerate(keys, 1):
        parts.setdefault(position_of(key) >> (BITS - 8), []).append(key)
        if count % _HASHES_PER_YIELD == 0:
            await asyncio.sleep(0)
    ordered: list[bytes] = []
    for prefix in sorted(parts):
        ordered += sorted(parts[prefix], key=position_of)
        if len(parts[prefix]) > _HASHES_PER_YIELD // 256:
            await asyncio.sleep(0)
    return ordered


def _index(ordered: list[bytes], position: int) -> int:
    return bisect_left(ordered, position, key=position_of)
