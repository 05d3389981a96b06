"""Sends catalogue requests to peers, and reports the peers that fail or do not answer."""

import asyncio
import contextlib
import logging
from collections.abc import Awaitable, Callable, Iterator, Sequence
from typing import TypeVar

from shoal._catalogue.store import MAX_ENTRIES
from shoal._net import Host
from shoal._net.isolation import no_peers
from shoal._routing.routing import Routing
from shoal._runtime import now
from shoal._units import format_count
from shoal.errors import ShoalError
from shoal_protocol import FormatError
from shoal_protocol.names import catalogue
from shoal_protocol.names.catalogue import CatalogueRequest
from shoal_protocol.wire import PeerId

T = TypeVar("T")

IDLE_TIMEOUT_SECONDS = 4.0
MAX_PEERS_ASKED = 1024
MAX_REQUESTS_AT_ONCE = 64
MAX_PAGES = MAX_ENTRIES // catalogue.PAGE_ENTRIES + 1

log = logging.getLogger("shoal.catalogue")


class CatalogueClient:
    def __init__(self, host: Host, routing: Routing) -> None:
        self._host, self._routing = host, routing

    async def ask(
        self,
        peer: PeerId,
        request: CatalogueRequest,
        on_page: Callable[[list[bytes]], Awaitable[None]],
    ) -> bool:
        """Call `on_page` with each page of the answer. Returns True if the answer was complete."""
        try:
            async with asyncio.timeout(IDLE_TIMEOUT_SECONDS):
                stream = await self._host.open_stream(peer, catalogue.PROTOCOL)
            with stream:
                async with asyncio.timeout(IDLE_TIMEOUT_SECONDS):
                    await stream.write_message(request.encode())
                for _ in range(MAX_PAGES):
                    async with asyncio.timeout(IDLE_TIMEOUT_SECONDS):
                        page = await stream.read_message(catalogue.MAX_MESSAGE_BYTES)
                    if page is None:
                        return True
                    await on_page(catalogue.decode_page(page))
                raise FormatError("the answer is longer than any node's catalogue")
        except (ShoalError, FormatError, TimeoutError) as error:
            log.debug("no catalogue from %s: %r", peer, error)
            return False

    async def ask_all(
        self,
        ask: Callable[[PeerId], Awaitable[bool]],
        keys: Sequence[bytes],
        timeout: float,
        *,
        enough: asyncio.Event | None = None,
    ) -> str:
        """Call `ask` for each connected peer, and for each provider of `keys` that the DHT finds.

        `ask` returns whether the peer answered. This method returns why a part of the swarm may
        not have been reached, as a phrase for the user, or "" if all of it was. It ends early
        if `ask` sets `enough`.
        """
        host, routing, started = self._host, self._routing, now()
        seen, slots = {host.id}, asyncio.Semaphore(MAX_REQUESTS_AT_ONCE)
        asked: set[PeerId] = set()
        answered: set[PeerId] = set()
        search_finished = hit_peer_limit = False

        async def ask_one(peer: PeerId) -> None:
            async with slots:
                has_answered = await ask(peer)
            if has_answered:
                answered.add(peer)
                if enough and enough.is_set() and not limit.expired():
                    limit.reschedule(now())
            elif not self._may_support_catalogue(peer):  # It has identified as another program.
                asked.remove(peer)

        def add(peer: PeerId) -> None:
            nonlocal hit_peer_limit
            if peer in seen or not self._may_support_catalogue(peer):
                return
            if len(seen) > MAX_PEERS_ASKED:
                hit_peer_limit = True
                return
            seen.add(peer)
            asked.add(peer)
            requests.create_task(ask_one(peer))

        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout) as limit, asyncio.TaskGroup() as requests:
                for connection in host.connections():
                    add(connection.peer)
                for key in keys:
                    async with contextlib.aclosing(routing.find_providers(key)) as providers:
                        async for provider in providers:
                            add(provider.id)
                search_finished = True

        if not answered and not host.connections():
            return no_peers(host) if host.exclusion else "this node has no peers"
        if silent := asked - answered:
            return f"{len(silent)} of {format_count(len(asked), 'peer')} did not answer"
        if hit_peer_limit or not search_finished:
            return "the search for peers ended before it had found them all"
        if routing.had_no_answer_since(started):
            return "the DHT did not answer, so only the connected peers were asked"
        return ""

    def _may_support_catalogue(self, peer: PeerId) -> bool:
        """False only if the peer is known not to support the catalogue protocol."""
        connection = self._host.connection(peer)
        if connection is None or not connection.identified:
            return True
        return catalogue.PROTOCOL in connection.protocols


def pages(items: Sequence[T]) -> Iterator[Sequence[T]]:
    for start in range(0, len(items), catalogue.PAGE_ENTRIES):
        yield items[start : start + catalogue.PAGE_ENTRIES]
