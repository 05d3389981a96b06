"""A node's part in keeping the catalogue: it learns entries, keeps them and passes them on.

Everything here answers an event, so an idle swarm is silent. An entry reaches the holders of
its content in three ways:

- its publisher offers it to its peers and to the content's providers;
- a node that has entries greets each new peer with its newest;
- a node that completes a file asks the peers that have shown it entries.
"""

import asyncio
import contextlib
import logging
from collections.abc import Sequence

from shoal._catalogue.client import SILENCE_SECONDS, CatalogueClient, pages
from shoal._catalogue.store import MAX_ENTRIES, CatalogueStore
from shoal._exchange.exchange import Exchange
from shoal._net import Connection, Stream
from shoal._routing.routing import Routing
from shoal._runtime import Tasks
from shoal.errors import ShoalError
from shoal_protocol.formats import Cid
from shoal_protocol.names.catalogue import (
    MAX_MESSAGE_BYTES,
    PAGE_ENTRIES,
    PROTOCOL,
    RENDEZVOUS,
    CatalogueRequest,
    SignedEntry,
    encode_page,
)
from shoal_protocol.wire import PeerId

ANSWER_SECONDS = 60.0
MAX_ANSWERS_PER_PEER = 8
MAX_SOURCES_ASKED = 16
SAVE_DELAY_SECONDS = 1.0
CLOSE_SECONDS = 1.0

log = logging.getLogger("shoal.catalogue")


class Gossip:
    def __init__(
        self, exchange: Exchange, routing: Routing, store: CatalogueStore, client: CatalogueClient
    ) -> None:
        self.tasks = Tasks()
        self._host, self._exchange, self._routing = exchange.host, exchange, routing
        self._store, self._client = store, client
        self._started = self._advertised = False
        self._greeted: set[PeerId] = set()
        self._sources: dict[PeerId, None] = {}
        """Connected peers that have shown us entries."""
        self._answering: list[PeerId] = []
        self._completed: dict[Cid, None] = {}
        """Roots that the sources are yet to be asked about."""
        self._asking: asyncio.Task[None] | None = None
        self._saving: asyncio.Task[None] | None = None

    def start(self) -> None:
        self._started, host = True, self._host
        host.handle(PROTOCOL, self._answer)
        host.on_identified.subscribe(self._greet)
        host.on_disconnected.subscribe(self._forget)
        self.store_changed()

    async def close(self) -> None:
        if self._asking is not None:  # A one-off `get` closes the moment its file is whole.
            await asyncio.wait([self._asking], timeout=CLOSE_SECONDS)
        await self.tasks.close()
        await self._save()

    def stored(self, root: Cid) -> None:
        if self._sources and len(self._completed) < MAX_ENTRIES:
            self._completed[root] = None
            if self._asking is None or self._asking.done():
                self._asking = self.tasks.spawn(self._ask_about_completed())

    def store_changed(self) -> None:
        if self._store.unsaved and (self._saving is None or self._saving.done()):
            self._saving = self.tasks.spawn(self._save_soon())
        wanted = self._started and bool(self._store.newest(1))
        if wanted == self._advertised:
            return
        self._advertised = wanted
        if wanted:
            self._routing.advertise(RENDEZVOUS)
            for connection in self._host.connections():
                self._greet(connection)
        else:
            self._routing.unadvertise(RENDEZVOUS)

    def note_source(self, peer: PeerId) -> None:
        if self._host.connection(peer) is not None:
            self._sources[peer] = None

    async def learn(self, entries: Sequence[SignedEntry]) -> None:
        withdrawals = await self._store.adopt(entries)
        self.store_changed()
        if withdrawals:  # of what we were passing on, so others may have it from us
            for peer in self._sources:
                self.tasks.spawn(self.offer(peer, withdrawals))

    async def offer(self, peer: PeerId, entries: Sequence[SignedEntry]) -> bool:
        """True if the peer has taken them all."""
        requests = (
            CatalogueRequest(offer=[entry.encoded for entry in page]) for page in pages(entries)
        )
        return all([await self._learn_from(peer, request) for request in requests])

    async def _learn_from(self, peer: PeerId, request: CatalogueRequest) -> bool:
        async def hear(page: list[bytes]) -> None:
            await self.learn(await self._store.verified(page))

        return await self._client.ask(peer, request, hear)

    async def _ask_about_completed(self) -> None:
        def received(peer: PeerId) -> int:
            return self._exchange.traffic(peer)[1]

        while self._completed:
            roots, self._completed = list(self._completed), {}
            sources = sorted(self._sources, key=received, reverse=True)[:MAX_SOURCES_ASKED]
            for request in (CatalogueRequest(cids=page) for page in pages(roots)):
                await asyncio.gather(*(self._learn_from(peer, request) for peer in sources))

    def _greet(self, connection: Connection) -> None:
        peer = connection.peer
        if self._advertised and PROTOCOL in connection.protocols and peer not in self._greeted:
            self._greeted.add(peer)
            self.tasks.spawn(self._send_greeting(peer))

    async def _send_greeting(self, peer: PeerId) -> None:
        newest = await self._store.shareable(self._store.newest(PAGE_ENTRIES))
        # Even an empty offer is sent: it tells the peer that we have entries to ask about.
        await self._learn_from(peer, CatalogueRequest(offer=[entry.encoded for entry in newest]))
        self.store_changed()

    def _forget(self, connection: Connection) -> None:
        self._greeted.discard(connection.peer)
        self._sources.pop(connection.peer, None)

    async def _answer(self, stream: Stream) -> None:
        if self._answering.count(stream.peer) >= MAX_ANSWERS_PER_PEER:
            stream.reset()
            return
        self._answering.append(stream.peer)
        try:
            async with asyncio.timeout(SILENCE_SECONDS):
                data = await stream.read_message(MAX_MESSAGE_BYTES)
            async with asyncio.timeout(ANSWER_SECONDS):
                for page in pages(
                    await self._reply_to(stream.peer, CatalogueRequest.decode(data or b""))
                ):
                    await stream.write_message(encode_page(page))
        finally:
            self._answering.remove(stream.peer)

    async def _reply_to(self, peer: PeerId, request: CatalogueRequest) -> list[SignedEntry]:
        if not request.asks:
            self.note_source(peer)
        offered = await self._store.verified(request.offer)
        if offered:
            await self.learn(offered)
        wanted = request.select(self._store.entries.values())
        reply = await self._store.shareable(self._store.superseding(offered) + wanted)
        self.store_changed()
        return reply

    async def _save_soon(self) -> None:
        """Others' entries can be learned again, so they need not cost a sync each."""
        with contextlib.suppress(ShoalError):  # The next change, or closing, tries again.
            while self._store.unsaved:
                await asyncio.sleep(SAVE_DELAY_SECONDS)
                await self._store.save()

    async def _save(self) -> None:
        try:
            await self._store.save()
        except ShoalError as error:
            log.warning("cannot save the catalogue: %s", error)
