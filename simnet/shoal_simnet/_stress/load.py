"""A load test of one daemon: many peers, and many downloads through it and from it.

The peers are complete nodes on TCP, but they share this process and keep their stores in memory.
Each download pauses after its first bytes until all have begun. So all run at once, and the daemon
has time to read ahead as far as it wants.
"""

import asyncio
import time
from collections.abc import AsyncGenerator, Callable, Sequence
from contextlib import AsyncExitStack, aclosing
from functools import partial
from itertools import cycle

import aiohttp
from blake3 import blake3

from shoal._files.read import read
from shoal._node import Core
from shoal._settings import MIB, Settings
from shoal.errors import ShoalError
from shoal_protocol import Buffer
from shoal_simnet._content import digest_of_chunks, random_chunks
from shoal_simnet._real import Cluster, ShoalProcess, gateway, in_process, resource_usage
from shoal_simnet._scenarios.scenario import Outcome

MAX_RESIDENT_MIB = 400
JOINING_AT_ONCE = 25
STALL_SECONDS = 120.0
"""This timeout is long because one process runs all the peers."""

Download = AsyncGenerator[Buffer, None]


def load(peers: int, downloads: int, size: int, say: Callable[[str], object]) -> Outcome:
    in_process.raise_open_file_limit()
    with Cluster(1) as cluster:
        return asyncio.run(_load(cluster[0], peers, downloads, size, say))


async def _load(
    node: ShoalProcess, count: int, downloads: int, size: int, say: Callable[[str], object]
) -> Outcome:
    async with AsyncExitStack() as stack:
        peers = await _join(node, count, stack)
        figures: dict[str, float | str] = {}
        figures["idle_resident_bytes"] = resource_usage(node.pid).resident_bytes
        files = [partial(random_chunks, size, seed) for seed in range(2 * downloads)]
        digests = [digest_of_chunks(file()) for file in files]

        say(f"{downloads} HTTP clients download what the peers hold")
        web = await stack.enter_async_context(_web_client())
        through = [
            _over_http(web, f"{node.http}/download", await _publish(peer, b"".join(file())))
            for peer, file in zip(cycle(peers), files[:downloads])
        ]
        figures["through_seconds"], errors = await _all_at_once(through, digests[:downloads])
        figures["through_peak_bytes"] = resource_usage(node.pid).peak_resident_bytes

        say(f"{downloads} peers download what the daemon alone holds")
        fetches = [
            _over_bitswap(peer, await asyncio.to_thread(gateway.upload, node, file()))
            for peer, file in zip(cycle(peers[::-1]), files[downloads:])
        ]
        figures["from_seconds"], more_errors = await _all_at_once(fetches, digests[downloads:])
        status = await asyncio.to_thread(node.json, "status")

    errors += more_errors + [line for line in node.log().splitlines() if "Traceback" in line]
    peak = resource_usage(node.pid).peak_resident_bytes
    figures |= {name: status[name] for name in ("peers", "received_bytes", "sent_bytes")}
    figures |= {"peak_resident_bytes": peak, "errors": len(errors)}
    if errors:
        figures["first_error"] = errors[0]
    targets = {
        "no error": not errors,
        f"all {count} peers stay connected": status["peers"] == count,
        f"under {MAX_RESIDENT_MIB} MiB": peak < MAX_RESIDENT_MIB * MIB,
    }
    return Outcome(figures, targets)


async def _join(node: ShoalProcess, count: int, stack: AsyncExitStack) -> list[Core]:
    """Start the peers. They are DHT clients, so that they do not connect to each other."""
    settings = Settings(listen=in_process.LISTEN, bootstrap=(node.addr,), dht="client")
    peers = []
    for _ in range(count):
        peers.append(in_process.new_node(settings))
        stack.push_async_callback(peers[-1].close)
    for first in range(0, count, JOINING_AT_ONCE):
        await asyncio.gather(*(peer.start() for peer in peers[first : first + JOINING_AT_ONCE]))
    return peers


async def _publish(peer: Core, content: bytes) -> str:
    cid = (await peer.importer.add(content)).cid
    await peer.routing.announced(cid)
    return str(cid)


async def _all_at_once(
    downloads: Sequence[Download], digests: Sequence[str]
) -> tuple[float, list[str]]:
    """Run all the downloads together. Returns the seconds that they took, and their errors."""
    began, all_begun = time.perf_counter(), asyncio.Barrier(len(downloads))

    async def finish(download: Download, expected: str) -> str | None:
        try:
            async with aclosing(download):
                try:
                    hasher = blake3(await anext(download, b""))
                finally:
                    await all_begun.wait()
                async for chunk in download:
                    hasher.update(chunk)
        except (ShoalError, aiohttp.ClientError, OSError) as error:
            return repr(error)
        return None if hasher.hexdigest() == expected else "a download differs from the original"

    errors = await asyncio.gather(*map(finish, downloads, digests))
    return time.perf_counter() - began, [error for error in errors if error]


def _web_client() -> aiohttp.ClientSession:
    timeout = aiohttp.ClientTimeout(sock_read=2 * STALL_SECONDS)
    return aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0), timeout=timeout)


async def _over_http(web: aiohttp.ClientSession, url: str, cid: str) -> Download:
    async with web.get(url, params={"cid": cid, "timeout": str(STALL_SECONDS)}) as response:
        if response.status != 200:
            raise ShoalError(f"{response.status} {await response.text()}")
        async for chunk in response.content.iter_any():
            yield chunk


async def _over_bitswap(peer: Core, cid: str) -> Download:
    async with (
        peer.resolver.open(cid, timeout=STALL_SECONDS) as (session, entry),
        aclosing(read(session, entry)) as chunks,
    ):
        async for chunk in chunks:
            yield chunk
