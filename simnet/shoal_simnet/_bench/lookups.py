"""Lookups on loopback, beside the stock server of the `kademlia` package."""

import asyncio
import logging
import random
import resource
import socket
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AsyncExitStack, aclosing
from functools import partial
from typing import Protocol

from shoal._runtime import Environment
from shoal._settings import Settings
from shoal_protocol.formats import Block, Cid
from shoal_protocol.wire import SEED_BYTES, PrivateKey
from shoal_simnet._bench.harness import Bench
from shoal_simnet._bench.result import Result, Sample

NODES = 100
MIN_NODES = 40
STOPPED_PERCENT = 30
KEYS = 21
SETTLE_SECONDS = 3.0
SPACING_SECONDS = 0.1

_Lookups = Sequence[tuple[float, bool]]
"""How long each took, and whether it found its key."""


class _Peer(Protocol):
    async def start(self, bootstrap: "_Peer | None") -> None: ...

    async def publish(self, data: bytes) -> None: ...

    def holds(self, data: bytes) -> bool:
        """Whether it could answer without the network."""

    async def find(self, data: bytes) -> bool: ...

    async def stop(self) -> None: ...

    def silent_socket(self) -> socket.socket:
        """On its port, once it has stopped: a refusal would tell its peers too soon."""


class _Shoal:
    async def start(self, bootstrap: "_Peer | None") -> None:
        from shoal._net.tcp import TcpTransport
        from shoal._node import Core
        from shoal._store.memory import MemoryState, MemoryStore

        env = Environment()
        key = PrivateKey(env.secret(SEED_BYTES))
        given = (bootstrap.address,) if isinstance(bootstrap, _Shoal) else ()
        settings = Settings(listen=("/ip4/127.0.0.1/tcp/0",), bootstrap=given)
        transport = TcpTransport(key, settings)
        self._core = Core(settings, key, MemoryStore(env), MemoryState(), [transport], env)
        await self._core.start()
        self.address: str = str(self._core.host.addrs[0].with_peer(key.peer_id))

    async def publish(self, data: bytes) -> None:
        await self._core.store.cache([Block(Cid.of(data), data)])
        await self._core.routing.announced(Cid.of(data))

    def holds(self, data: bytes) -> bool:
        routing, key = self._core.routing, Cid.of(data).multihash
        records = routing.nodes[0].server.providers.get(key, time.time())
        return bool(records) or routing.provided.tracks(key)

    async def find(self, data: bytes) -> bool:
        async with aclosing(self._core.routing.find_providers(Cid.of(data).multihash)) as found:
            return await anext(found, None) is not None

    async def stop(self) -> None:
        await self._core.close()

    def silent_socket(self) -> socket.socket:
        return socket.create_server(("127.0.0.1", self._core.host.addrs[0].tcp_port))


class _Stock:
    async def start(self, bootstrap: "_Peer | None") -> None:
        from kademlia.network import Server

        self._server = Server()
        await self._server.listen(0, "127.0.0.1")
        self.address = self._server.transport.get_extra_info("sockname")
        if isinstance(bootstrap, _Stock):
            await self._server.bootstrap([bootstrap.address])

    async def publish(self, data: bytes) -> None:
        await self._server.set(data, data)

    def holds(self, data: bytes) -> bool:
        from kademlia.utils import digest

        return self._server.storage.get(digest(data)) is not None

    async def find(self, data: bytes) -> bool:
        return bool(await self._server.get(data) == data)

    async def stop(self) -> None:
        self._server.stop()
        await asyncio.sleep(0)  # The loop closes its socket.

    def silent_socket(self) -> socket.socket:
        silent = socket.socket(type=socket.SOCK_DGRAM)
        silent.bind(self.address)
        return silent


async def _trial(make: Callable[[], _Peer], nodes: int, runs: list[_Lookups]) -> Sample:
    """The median lookup, in milliseconds. One that finds nothing counts with its time."""
    chance = random.Random(len(runs))
    async with AsyncExitStack() as stack:
        peers: list[_Peer] = []
        for _ in range(nodes):
            peer = make()
            await peer.start(chance.choice(peers) if peers else None)
            stack.push_async_callback(peer.stop)
            peers.append(peer)
        await asyncio.sleep(SETTLE_SECONDS)
        chance.shuffle(peers)
        cut = nodes * STOPPED_PERCENT // 100
        items = [chance.randbytes(16) for _ in range(KEYS)]
        for data in items:
            await chance.choice(peers[cut:]).publish(data)
        for peer in peers[:cut]:
            await peer.stop()
            stack.enter_context(peer.silent_socket())

        async def seek(turn: int, data: bytes) -> tuple[float, bool]:
            await asyncio.sleep(turn * SPACING_SECONDS)
            seeker = chance.choice([peer for peer in peers[cut:] if not peer.holds(data)])
            began = time.perf_counter()
            found = await seeker.find(data)
            return time.perf_counter() - began, found

        results = await asyncio.gather(*(seek(*each) for each in enumerate(items)))
    runs.append(results)
    return Sample(1000 * statistics.median(seconds for seconds, _ in results))


def lookups(bench: Bench) -> Iterator[Result]:
    """Lookups among 100 loopback nodes of which 30 have stopped, beside `kademlia`'s server."""
    # Its server logs each peer that does not answer.
    for name in ("kademlia", "rpcudp"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    nodes = max(MIN_NODES, bench.scaled(NODES))
    kinds: dict[str, Callable[[], _Peer]] = {"Shoal": _Shoal, "kademlia": _Stock}
    runs: dict[str, list[_Lookups]] = {name: [] for name in kinds}

    def run(name: str) -> Sample:
        return asyncio.run(_trial(kinds[name], nodes, runs[name]))

    title = f"Median lookup, {nodes} nodes with {STOPPED_PERCENT}% stopped"
    result = bench.compare(title, "ms", {name: partial(run, name) for name in kinds})
    result.at_least(20, "kademlia / Shoal", result.median("kademlia") / result.median("Shoal"))
    pooled = {name: [lookup for each in runs[name] for lookup in each] for name in kinds}
    missed = {name: sum(not found for _, found in pooled[name]) for name in kinds}
    result.at_most(0, "Shoal's lookups that found nothing", missed["Shoal"])
    result.notes.append("The nodes share one process. A stopped node's port stays open and silent.")
    for name, all_of in pooled.items():
        slow = sum(seconds > 1 for seconds, _ in all_of)
        result.notes.append(
            f"Of {name}'s {len(all_of)} lookups, {slow} took over a second "
            f"and {missed[name]} found nothing."
        )
    yield result

    # About half of kademlia's lookups wait out a timeout, so its median flips between extremes.
    means = {
        name: [Sample(1000 * statistics.mean(took for took, _ in each)) for each in runs[name]]
        for name in kinds
    }
    yield Result(title.replace("Median", "Mean"), "ms", means)


ROWS = [lookups]
