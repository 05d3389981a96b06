"""Carries catalogue requests to peers, and counts those that fail or fall silent."""

import asyncio
import contextlib
import logging
from collections.abc import Awaitable, Callable, Coroutine, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from shoal._catalogue.store import MAX_ENTRIES
from shoal._net import Host
from shoal._routing.routing import Routing
from shoal.errors import ShoalError
from shoal_protocol import FormatError
from shoal_protocol.names.catalogue import (
    MAX_MESSAGE_BYTES,
    PAGE_ENTRIES,
    PROTOCOL,
    CatalogueRequest,
    decode_page,
)
from shoal_protocol.wire import PeerId

T = TypeVar("T")

SILENCE_SECONDS = 4.0
MAX_PEERS_ASKED = 1024
MAX_REQUESTS_AT_ONCE = 64
MAX_PAGES = MAX_ENTRIES // PAGE_ENTRIES + 1

log = logging.getLogger("shoal.catalogue")


@dataclass
class Coverage:
    """How much of the swarm a request reached."""

    asked: int = 0
    """Peers that speak the catalogue's protocol, or might."""
    answered: int = 0
    """Those that answered to the end."""
    cut_short: bool = False
    """Whether a timeout or a limit ended it before every peer had been found."""


class CatalogueClient:
    def __init__(self, host: Host, routing: Routing) -> None:
        self._host, self._routing = host, routing

    async def ask(
        self,
        peer: PeerId,
        request: CatalogueRequest,
        hear: Callable[[list[bytes]], Awaitable[None]],
    ) -> bool:
        """Give `hear` each page of the answer. True if the answer came whole."""
        try:
            async with asyncio.timeout(SILENCE_SECONDS):
                stream = await self._host.open_stream(peer, PROTOCOL)
            with stream:
                async with asyncio.timeout(SILENCE_SECONDS):
                    await stream.write_message(request.encode())
                for _ in range(MAX_PAGES):
                    async with asyncio.timeout(SILENCE_SECONDS):
                        page = await stream.read_message(MAX_MESSAGE_BYTES)
                    if page is None:
                        return True
                    await hear(decode_page(page))
                raise FormatError("the answer is longer than any shelf")
        except (ShoalError, FormatError, TimeoutError) as error:
            log.debug("no catalogue from %s: %r", peer, error)
            return False

    async def ask_all(
        self,
        visit: Callable[[PeerId], Coroutine[Any, Any, bool]],
        keys: Sequence[bytes],
        timeout: float,
    ) -> Coverage:
        """Visit the connected peers, and the providers of `keys` as the DHT finds them.

        `visit` says whether the peer answered.
        """
        host, routing = self._host, self._routing
        seen, turns = {host.id}, asyncio.Semaphore(MAX_REQUESTS_AT_ONCE)
        coverage, searched = Coverage(), False

        async def take_turn(peer: PeerId) -> None:
            async with turns:
                answered = await visit(peer)
            if answered:
                coverage.answered += 1
            elif not self._may_speak(peer):  # It has identified itself as another program.
                coverage.asked -= 1

        def add(peer: PeerId) -> None:
            if peer in seen or not self._may_speak(peer):
                return
            if len(seen) > MAX_PEERS_ASKED:
                coverage.cut_short = True
                return
            seen.add(peer)
            coverage.asked += 1
            visits.create_task(take_turn(peer))

        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout), asyncio.TaskGroup() as visits:
                for connection in host.connections():
                    add(connection.peer)
                for key in keys:
                    async with contextlib.aclosing(routing.find_providers(key)) as providers:
                        async for provider in providers:
                            add(provider.id)
                searched = True
        coverage.cut_short |= not searched
        return coverage

    def _may_speak(self, peer: PeerId) -> bool:
        connection = self._host.connection(peer)
        return connection is None or not connection.identified or PROTOCOL in connection.protocols


def pages(items: Sequence[T]) -> Iterator[Sequence[T]]:
    return (items[start : start + PAGE_ENTRIES] for start in range(0, len(items), PAGE_ENTRIES))
