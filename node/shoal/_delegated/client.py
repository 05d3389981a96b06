"""Asking the configured gateways for blocks, and the configured routers for providers.

None of them is trusted. Blocks are verified, answers are bounded, and redirects are not
followed, so a server cannot turn this node's requests on a third party.
"""

import asyncio
import logging
from collections.abc import AsyncGenerator, Callable
from contextlib import AbstractAsyncContextManager
from typing import NamedTuple
from urllib.parse import urlsplit

import aiohttp

from shoal._delegated import requests
from shoal._delegated.http_providers import HttpProviders
from shoal._delegated.records import (
    BITSWAP,
    GATEWAY_HTTP,
    MAX_RECORDS,
    NDJSON,
    is_http_only,
    read_providers,
)
from shoal._net.dns import Resolver
from shoal._routing.search_report import SearchReport
from shoal._runtime import Tasks, now
from shoal._settings import Settings
from shoal.errors import InvalidInput
from shoal_protocol import FormatError
from shoal_protocol.formats import MAX_BLOCK_BYTES, Cid
from shoal_protocol.wire import Multiaddr, PeerId, PeerInfo
from shoal_protocol.wire.multiaddr import Locality

log = logging.getLogger("shoal.delegated")

LOOKUP_SECONDS = 60.0
MAX_LOOKUP_BYTES = 1024 * 1024


class RoutedProvider(NamedTuple):
    """A provider as a router names it. Its addresses may be for libp2p, for HTTP, or for both."""

    id: PeerId
    addrs: tuple[Multiaddr, ...]
    named_from: Locality
    """Where that router is."""


class Delegates:
    def __init__(self, settings: Settings) -> None:
        self.gateways = tuple(_base(url, "gateways", "/ipfs") for url in settings.gateways)
        self.routers = tuple(_base(url, "routers", "/routing/v1") for url in settings.routers)
        self.http_providers = HttpProviders(Resolver(settings.dns_servers))
        self._client: aiohttp.ClientSession | None = None
        self._banned_until: dict[str, float] = {}
        self._failures: dict[str, str] = {}
        """Why each server's last request failed, if it did."""

    def gateway_failures(self) -> list[str]:
        """Error text for each failing gateway. Such a gateway may still have the content."""
        failing = (url for url in self.gateways if url in self._failures)
        return [f"the gateway {url} failed: {self._failures[url]}" for url in failing]

    async def get_block(
        self, url: str, cid: Cid, on_progress: Callable[[], None] | None = None
    ) -> bytes | None:
        """The verified block; None if the gateway lacks it, fails or lies."""
        if now() < self._banned_until.get(url, 0.0):
            return None
        try:
            async with self._get(requests.block_url(url, cid), requests.RAW_BLOCK) as response:
                if not self._has_answer(url, response):
                    return None
                data = await requests.read_body(response, MAX_BLOCK_BYTES, on_progress)
            if cid.matches(data):
                return data
        except requests.FAILURES as error:
            self._failed(url, error)
            return None
        if self._banned_until.get(url, 0.0) <= now():
            log.warning("the gateway %s sent wrong bytes for %s; it is set aside", url, cid)
        self._failures[url] = f"it sent wrong bytes for {cid}"
        self._banned_until[url] = now() + requests.BAN_SECONDS
        return None

    async def find_providers(
        self, cid: Cid, report: SearchReport | None = None
    ) -> AsyncGenerator[RoutedProvider, None]:
        """Each provider once, as the routers name them."""
        report = report or SearchReport()
        found: asyncio.Queue[RoutedProvider | None] = asyncio.Queue()
        lookups, seen = Tasks(), set()
        try:
            for url in self.routers:
                lookup = lookups.spawn(self._ask_router(url, cid, found, report))
                lookup.add_done_callback(lambda _: found.put_nowait(None))
            for _ in self.routers:
                while (peer := await found.get()) is not None:
                    if peer not in seen:
                        seen.add(peer)
                        yield peer
        finally:
            await lookups.close()

    async def close(self) -> None:
        await self.http_providers.close()
        if self._client is not None:
            await self._client.close()

    async def _ask_router(
        self, url: str, cid: Cid, found: asyncio.Queue[RoutedProvider | None], report: SearchReport
    ) -> None:
        protocols = f"unknown,{BITSWAP},{GATEWAY_HTTP}"
        target = f"{url}/routing/v1/providers/{cid.v1()}?filter-protocols={protocols}"
        all_private = f"the router {url} names a provider only at private addresses"
        try:
            async with (
                asyncio.timeout(LOOKUP_SECONDS),
                self._get(target, f"{NDJSON}, application/json") as response,
            ):
                if self._has_answer(url, response):
                    async for peer in _providers(response):
                        usable = _usable(peer, requests.locality_of(response))
                        if peer.addrs and not usable.addrs and all_private not in report.gaps:
                            report.gaps.append(all_private)
                        # With no address left, a libp2p peer may yet be found in the DHT.
                        if usable.addrs or not is_http_only(peer.addrs):
                            found.put_nowait(usable)
        except requests.FAILURES as error:
            self._failed(url, error)
            report.gaps.append(f"the router {url} failed: {self._failures[url]}")
        else:
            report.answered = True

    def _get(self, url: str, accept: str) -> AbstractAsyncContextManager[aiohttp.ClientResponse]:
        if self._client is None:
            per_server = requests.CONNECTIONS_PER_SERVER
            connector = aiohttp.TCPConnector(limit=0, limit_per_host=per_server)
            self._client = requests.open_client(connector)
        return self._client.get(url, headers={"Accept": accept}, allow_redirects=False)

    def _has_answer(self, url: str, response: aiohttp.ClientResponse) -> bool:
        if response.status in (200, *requests.ABSENT_STATUSES):
            self._failures.pop(url, None)
        elif location := response.headers.get("Location"):
            raise FormatError(f"it redirects to {location[:200]}; name the final server instead")
        else:
            raise FormatError(f"it answered with status {response.status}")
        return response.status == 200

    def _failed(self, url: str, error: Exception) -> None:
        """Record why a request failed. Of several failures in a row, only the first is logged."""
        cause = requests.describe_failure(error)
        if url not in self._failures:
            log.warning("%s is of no use for now: %r", url, cause)
        self._failures[url] = cause


def _base(url: str, setting: str, route: str) -> str:
    try:
        parts = urlsplit(url)
        valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        valid = False
    if not valid or parts.query or parts.fragment:
        raise InvalidInput(f"{url!r} in {setting} is not a URL like https://example.com.")
    return url.rstrip("/").removesuffix(route)


def _usable(peer: PeerInfo, router: Locality) -> RoutedProvider:
    """A router, like a peer, may name only addresses that are no nearer than its own."""
    addrs = tuple(addr for addr in peer.addrs if addr.locality <= router)
    return RoutedProvider(peer.id, addrs, router)


async def _providers(response: aiohttp.ClientResponse) -> AsyncGenerator[PeerInfo, None]:
    if response.content_type != NDJSON:
        for peer in read_providers(
            await requests.read_body(response, MAX_LOOKUP_BYTES), streamed=False
        ):
            yield peer
        return
    for _ in range(MAX_RECORDS):
        if not (line := await response.content.readline()):
            return
        if line.strip():
            for peer in read_providers(line, streamed=True):
                yield peer
