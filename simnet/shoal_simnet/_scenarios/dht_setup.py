"""Builds large simulated DHTs, and inspects them from outside."""

import asyncio
import heapq
from bisect import bisect_left
from collections.abc import Sequence
from contextlib import aclosing
from typing import Any, Generic, TypeVar

from shoal_protocol.dht import Contact, K, position_of
from shoal_protocol.dht.keyspace import BITS
from shoal_protocol.formats import Block, Cid
from shoal_simnet._sim import Connectivity, SimNode, Simulation

T = TypeVar("T")

RTT_SECONDS = (0.05, 0.15)
_JOINING_AT_ONCE = 20


class Keyspace(Generic[T]):
    """Items sorted by their position in the DHT: a complete view, which no real node has."""

    def __init__(self, items: dict[int, T]) -> None:
        self._positions = sorted(items)
        self._items = items

    def subtree(self, position: int, prefix_bits: int) -> range:
        """The indexes of the items whose first `prefix_bits` bits match those of `position`."""
        suffix_bits = BITS - prefix_bits
        lowest = (position >> suffix_bits) << suffix_bits
        end = lowest + (1 << suffix_bits)
        return range(bisect_left(self._positions, lowest), bisect_left(self._positions, end))

    def nearest(self, key: bytes, count: int = K) -> list[T]:
        target, prefix_bits = position_of(key), 0
        while len(self.subtree(target, prefix_bits + 1)) > count:
            prefix_bits += 1
        around = (self._positions[index] for index in self.subtree(target, prefix_bits))
        return [self._items[each] for each in heapq.nsmallest(count, around, target.__xor__)]

    def __getitem__(self, index: int) -> T:
        return self._items[self._positions[index]]


def keyspace_of(nodes: Sequence[SimNode]) -> Keyspace[SimNode]:
    return Keyspace({position_of(node.id): node for node in nodes})


def contact_of(node: SimNode) -> Contact:
    return Contact.of(node.id, [node.addr])


async def join(sim: Simulation, among: Sequence[SimNode], **options: Any) -> SimNode:
    """Start a node that bootstraps from a random one of `among`, if there is any."""
    bootstrap = sim.random.sample(among, min(1, len(among)))
    link = Connectivity(rtt=sim.random.uniform(*RTT_SECONDS))
    return await sim.start_node(bootstrap=bootstrap, link=link, **options)


async def joined_network(sim: Simulation, count: int, **options: Any) -> list[SimNode]:
    """Start nodes that each join the DHT by bootstrapping, as real nodes do."""
    nodes = [await join(sim, [], **options)]
    while len(nodes) < count:
        newcomers = range(min(len(nodes), _JOINING_AT_ONCE, count - len(nodes)))
        nodes += await asyncio.gather(*(join(sim, nodes, **options) for _ in newcomers))
    await asyncio.sleep(30)
    return nodes


async def prefilled_network(sim: Simulation, count: int) -> list[SimNode]:
    """Start unconnected nodes, and fill their buckets at random, as after a long run."""
    nodes = [await join(sim, []) for _ in range(count)]
    await asyncio.sleep(0)
    everyone = Keyspace({position_of(node.id): contact_of(node) for node in nodes})
    for node in nodes:
        table, prefix_bits = node.core.routing.nodes[0].dht.peers.table, 0
        while len(everyone.subtree(table.position, prefix_bits)) > 1:
            prefix_bits += 1
            bucket = everyone.subtree(table.position ^ (1 << (BITS - prefix_bits)), prefix_bits)
            for index in sim.random.sample(bucket, min(K, len(bucket))):
                table.add(everyone[index], sim.loop.time())
    return nodes


async def new_content(sim: Simulation, node: SimNode) -> Cid:
    """Store a new random block on the node, without announcing it."""
    data = sim.random.randbytes(16)
    block = Block(Cid.of(data), data)
    await node.store.cache([block])
    return block.cid


def holds(node: SimNode, cid: Cid) -> bool:
    """Whether the node has a provider record for `cid`."""
    server = node.core.routing.nodes[0].server
    return bool(server.providers.get(cid.multihash, node.env.wall_time()))


async def time_to_find(seeker: SimNode, cid: Cid, provider: SimNode) -> float | None:
    """Seconds until a lookup gives the provider's true address, or None if it never does.

    The lookup is run to its end, so that all of its messages are sent.
    """
    loop = asyncio.get_running_loop()
    began, seconds = loop.time(), None
    async with aclosing(seeker.core.routing.find_providers(cid.multihash)) as providers:
        async for found in providers:
            if found == contact_of(provider).info:
                seconds = loop.time() - began
    return seconds
