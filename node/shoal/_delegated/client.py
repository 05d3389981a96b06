"""Asking the configured gateways for blocks, and the configured routers for providers.

None of them is trusted. Blocks are verified, answers are bounded, and redirects are not
followed, so a server cannot turn this node's requests on a third party.
"""

import asyncio
import logging
from collections.abc import AsyncGenerator
from contextlib import AbstractAsyncContextManager
from urllib.parse import urlsplit

import aiohttp

from shoal._delegated.records import BITSWAP, MAX_RECORDS, NDJSON, read_providers
from shoal._net.host_port import is_loopback
from shoal._routing.search_report import SearchReport
from shoal._runtime import Tasks, now
from shoal._settings import Settings
from shoal.errors import InvalidInput
from shoal_protocol import FormatError
from shoal_protocol.formats import MAX_BLOCK_BYTES, Cid
from shoal_protocol.wire import PeerInfo

log = logging.getLogger("shoal.delegated")

CONNECTIONS_PER_SERVER = 16
CONNECT_SECONDS = 10.0
SILENCE_SECONDS = 30.0
LOOKUP_SECONDS = 60.0
BAN_SECONDS = 600.0
"""A gateway that sent wrong bytes is not asked again for this long."""
MAX_LOOKUP_BYTES = 1024 * 1024

_FAILURES = (aiohttp.ClientError, aiohttp.http.HttpProcessingError, TimeoutError, FormatError)


class Delegates:
    def __init__(self, settings: Settings) -> None:
        self.gateways = tuple(_base(url, "gateways", "/ipfs") for url in settings.gateways)
        self.routers = tuple(_base(url, "routers", "/routing/v1") for url in settings.routers)
        self._client: aiohttp.ClientSession | None = None
        self._banned_until: dict[str, float] = {}
        self._failures: dict[str, str] = {}
        """Why each server's last request failed, if it did."""

    def gateway_failures(self) -> list[str]:
        """Error text for each failing gateway. Such a gateway may still have the content."""
        failing = (url for url in self.gateways if url in self._failures)
        return [f"the gateway {url} failed: {self._failures[url]}" for url in failing]

    async def get_block(self, url: str, cid: Cid) -> bytes | None:
        """The verified block; None if the gateway lacks it, fails or lies."""
        if now() < self._banned_until.get(url, 0.0):
            return None
        try:
            target = f"{url}/ipfs/{cid.v1()}?format=raw"
            async with self._get(target, "application/vnd.ipld.raw") as response:
                if not self._has_answer(url, response):
                    return None
                data = await _read(response, MAX_BLOCK_BYTES)
            if cid.matches(data):
                return data
        except _FAILURES as error:
            self._failed(url, error)
            return None
        if self._banned_until.get(url, 0.0) <= now():
            log.warning("the gateway %s sent wrong bytes for %s; it is set aside", url, cid)
        self._failures[url] = f"it sent wrong bytes for {cid}"
        self._banned_until[url] = now() + BAN_SECONDS
        return None

    async def find_providers(
        self, cid: Cid, report: SearchReport | None = None
    ) -> AsyncGenerator[PeerInfo, None]:
        """Each provider once, as the routers name them."""
        report = report or SearchReport()
        found: asyncio.Queue[PeerInfo | None] = asyncio.Queue()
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
        if self._client is not None:
            await self._client.close()

    async def _ask_router(
        self, url: str, cid: Cid, found: asyncio.Queue[PeerInfo | None], report: SearchReport
    ) -> None:
        target = f"{url}/routing/v1/providers/{cid.v1()}?filter-protocols=unknown,{BITSWAP}"
        try:
            async with (
                asyncio.timeout(LOOKUP_SECONDS),
                self._get(target, f"{NDJSON}, application/json") as response,
            ):
                if self._has_answer(url, response):
                    async for peer in _providers(response):
                        found.put_nowait(_usable(peer, url))
        except _FAILURES as error:
            self._failed(url, error)
            report.gaps.append(f"the router {url} failed: {self._failures[url]}")
        else:
            report.answered = True

    def _get(self, url: str, accept: str) -> AbstractAsyncContextManager[aiohttp.ClientResponse]:
        if self._client is None:
            self._client = aiohttp.ClientSession(
                connector=aiohttp.TCPConnector(limit=0, limit_per_host=CONNECTIONS_PER_SERVER),
                timeout=aiohttp.ClientTimeout(
                    sock_connect=CONNECT_SECONDS, sock_read=SILENCE_SECONDS
                ),
                cookie_jar=aiohttp.DummyCookieJar(),
                headers={"User-Agent": "shoal", "Accept-Encoding": "identity"},
            )
        return self._client.get(url, headers={"Accept": accept}, allow_redirects=False)

    def _has_answer(self, url: str, response: aiohttp.ClientResponse) -> bool:
        if response.status in (200, 404, 410, 451):
            self._failures.pop(url, None)
        elif location := response.headers.get("Location"):
            raise FormatError(f"it redirects to {location[:200]}; name the final server instead")
        else:
            raise FormatError(f"it answered with status {response.status}")
        return response.status == 200

    def _failed(self, url: str, error: Exception) -> None:
        """Record why a request failed. Of several failures in a row, only the first is logged."""
        cause = "".join(filter(str.isprintable, str(error)[:300])) or "it timed out"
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


def _usable(peer: PeerInfo, router: str) -> PeerInfo:
    """Drop the peer's loopback addresses, unless the router itself is on loopback."""
    if is_loopback(urlsplit(router).hostname or ""):
        return peer
    return PeerInfo(peer.id, tuple(addr for addr in peer.addrs if not addr.is_loopback))


async def _providers(response: aiohttp.ClientResponse) -> AsyncGenerator[PeerInfo, None]:
    if response.content_type != NDJSON:
        for peer in read_providers(await _read(response, MAX_LOOKUP_BYTES), streamed=False):
            yield peer
        return
    for _ in range(MAX_RECORDS):
        if not (line := await response.content.readline()):
            return
        if line.strip():
            for peer in read_providers(line, streamed=True):
                yield peer


async def _read(response: aiohttp.ClientResponse, limit: int) -> bytes:
    pieces, size = [], 0
    async for piece in response.content.iter_any():
        pieces.append(piece)
        if (size := size + len(piece)) > limit:
            raise FormatError(f"its answer is longer than {limit} bytes")
    return b"".join(pieces)
