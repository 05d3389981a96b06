"""DHT lookups on loopback, compared with the unmodified server of the `kademlia` package.

Both kinds of peer have the same methods. `holds` says whether a peer could answer a lookup without
the network. `silent_socket` occupies the port of a stopped peer: a closed port would refuse, and so
tell the other peers too soon that it is gone.
"""

import asyncio
import logging
import random
import socket
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AsyncExitStack, aclosing
from functools import partial

from shoal._settings import Settings
from shoal_protocol.formats import Block, Cid
from shoal_simnet._bench.harness import Bench, Result, Sample
from shoal_simnet._real import in_process

NODES = 100
MIN_NODES = 40
STOPPED_PERCENT = 30
KEYS = 21
SETTLE_SECONDS = 3.0
SPACING_SECONDS = 0.1

_Lookups = Sequence[tuple[float, bool]]
"""For each lookup, how many seconds it took and whether it found its key."""


class _ShoalPeer:
    async def start(self, bootstrap: "_LookupPeer | None") -> None:
        addrs = (bootstrap.address,) if isinstance(bootstrap, _ShoalPeer) else ()
        self._core = in_process.new_node(Settings(listen=in_process.LISTEN, bootstrap=addrs))
        await self._core.start()
        self.address: str = str(self._core.host.addrs[0].with_peer(self._core.host.id))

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


class _KademliaPeer:
    async def start(self, bootstrap: "_LookupPeer | None") -> None:
        from kademlia.network import Server

        self._server = Server()
        await self._server.listen(0, "127.0.0.1")
        self.address = self._server.transport.get_extra_info("sockname")
        if isinstance(bootstrap, _KademliaPeer):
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
        await asyncio.sleep(0)  # Lets the event loop close the socket.

    def silent_socket(self) -> socket.socket:
        silent = socket.socket(type=socket.SOCK_DGRAM)
        silent.bind(self.address)
        return silent


_LookupPeer = _ShoalPeer | _KademliaPeer


async def _trial(make: Callable[[], _LookupPeer], nodes: int, runs: list[_Lookups]) -> Sample:
    """Measure the median lookup time in ms. A lookup that finds nothing is counted too."""
    rng = random.Random(len(runs))
    async with AsyncExitStack() as stack:
        peers: list[_LookupPeer] = []
        for _ in range(nodes):
            peer = make()
            await peer.start(rng.choice(peers) if peers else None)
            stack.push_async_callback(peer.stop)
            peers.append(peer)
        await asyncio.sleep(SETTLE_SECONDS)
        rng.shuffle(peers)
        stopped = nodes * STOPPED_PERCENT // 100
        items = [rng.randbytes(16) for _ in range(KEYS)]
        for data in items:
            await rng.choice(peers[stopped:]).publish(data)
        for peer in peers[:stopped]:
            await peer.stop()
            stack.enter_context(peer.silent_socket())

        async def seek(turn: int, data: bytes) -> tuple[float, bool]:
            await asyncio.sleep(turn * SPACING_SECONDS)
            seeker = rng.choice([peer for peer in peers[stopped:] if not peer.holds(data)])
            began = time.perf_counter()
            found = await seeker.find(data)
            return time.perf_counter() - began, found

        results = await asyncio.gather(*(seek(*each) for each in enumerate(items)))
    runs.append(results)
    return Sample(1000 * statistics.median(seconds for seconds, _ in results))


def lookups(bench: Bench) -> Iterator[Result]:
    """Lookups among 100 loopback nodes of which 30 have stopped, beside `kademlia`'s server."""
    # kademlia's server logs each peer that does not answer.
    for name in ("kademlia", "rpcudp"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    in_process.raise_open_file_limit()
    nodes = max(MIN_NODES, bench.scaled(NODES))
    kinds: dict[str, Callable[[], _LookupPeer]] = {"Shoal": _ShoalPeer, "kademlia": _KademliaPeer}
    runs: dict[str, list[_Lookups]] = {name: [] for name in kinds}

    def run(name: str) -> Sample:
        return asyncio.run(_trial(kinds[name], nodes, runs[name]))

    title = f"Median lookup, {nodes} nodes with {STOPPED_PERCENT}% stopped"
    result = bench.compare(title, "ms", {name: partial(run, name) for name in kinds})
    result.at_least(20, "kademlia / Shoal", result.ratio("kademlia", "Shoal"))
    pooled = {name: [lookup for each in runs[name] for lookup in each] for name in kinds}
    missed = {name: sum(1 for _, found in pooled[name] if not found) for name in kinds}
    result.at_most(0, "Shoal's lookups that found nothing", missed["Shoal"])
    result.notes.append("The nodes share one process. A stopped node's port stays open and silent.")
    for name, all_lookups in pooled.items():
        slow = sum(1 for seconds, _ in all_lookups if seconds > 1)
        result.notes.append(
            f"Of {name}'s {len(all_lookups)} lookups, {slow} took over a second "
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
