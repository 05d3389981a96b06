"""Exchanges catalogue entries with peers in the background, and answers their requests.

Every message is caused by an event, so an idle swarm sends none. An entry reaches the holders of
its content in three ways:

- its publisher offers it to its peers and to the content's providers;
- a node that has entries offers its newest ones to each new peer;
- a node that completes a file asks its *sources* for that file's entries. A source is a connected
  peer that has shown that it has entries.
"""

import asyncio
import contextlib
import logging
from collections.abc import Sequence

from shoal._catalogue.client import IDLE_TIMEOUT_SECONDS, CatalogueClient, pages
from shoal._catalogue.store import MAX_ENTRIES, CatalogueStore
from shoal._exchange.exchange import Exchange
from shoal._net import Connection, Stream
from shoal._routing.routing import Routing
from shoal._runtime import Emitter, Tasks, now
from shoal.errors import ShoalError
from shoal_protocol.formats import Cid
from shoal_protocol.names import catalogue
from shoal_protocol.names.catalogue import CatalogueRequest, SignedEntry
from shoal_protocol.wire import PeerId

ANSWER_TIMEOUT_SECONDS = 60.0
MAX_ANSWERS_PER_PEER = 8
MAX_SOURCES_ASKED = 16
ASK_PAUSE_FACTOR, MAX_ASK_PAUSE_SECONDS = 20, 30.0
"""A program that reads a data set file by file reports its root after each file, and each check
of that root may walk much of the DAG. So checks pause for this many times the last one's time."""
SAVE_DELAY_SECONDS = 1.0
CLOSE_WAIT_SECONDS = 1.0
OFFER_AGAIN_SECONDS = (1, 2, 4, 8, 15, 15, 30, 30, 60, 60, 120, 300, 600)
"""The pauses after a connected peer fails to take a new version. By the last one, a connection
that has stayed dead has been closed, and the peer will ask for itself when it returns."""

log = logging.getLogger("shoal.catalogue")


class Gossip:
    def __init__(
        self, exchange: Exchange, routing: Routing, store: CatalogueStore, client: CatalogueClient
    ) -> None:
        self.tasks = Tasks()
        self.on_entries = Emitter[Sequence[SignedEntry]]()
        """These entries have been seen, whether or not they are new, or are kept."""
        self._owed_newest: set[PeerId] = set()
        self._host, self._exchange, self._routing = exchange.host, exchange, routing
        self._store, self._client = store, client
        self._started = self._advertised = False
        self._sent_newest_to: set[PeerId] = set()
        self._sources: dict[PeerId, None] = {}
        """Connected peers that have shown that they have entries."""
        self._answering: list[PeerId] = []
        """The sender of each request that is being answered. A peer can appear repeatedly."""
        self._closing = asyncio.Event()
        self._completed_roots: dict[Cid, None] = {}
        """Newly completed files and folders that the sources have not been asked about yet."""
        self._asking: asyncio.Task[None] | None = None
        self._saving: asyncio.Task[None] | None = None

    def start(self) -> None:
        self._started = True
        self._host.handle(catalogue.PROTOCOL, self._answer)
        self._host.on_identified.subscribe(self._offer_newest_once)
        self._host.on_disconnected.subscribe(self._on_disconnected)
        self.store_changed()

    async def close(self) -> None:
        self._closing.set()
        # A one-off `get` closes the node as soon as its file is complete. Give the request for
        # that file's entries a moment to finish.
        if self._asking is not None:
            await asyncio.wait([self._asking], timeout=CLOSE_WAIT_SECONDS)
        await self.tasks.close()
        try:
            await self._store.save()
        except ShoalError as error:
            log.warning("cannot save the catalogue: %s", error)

    def stored(self, root: Cid) -> None:
        if self._sources and len(self._completed_roots) < MAX_ENTRIES:
            self._completed_roots[root] = None
            if self._asking is None or self._asking.done():
                self._asking = self.tasks.spawn(self._ask_about_completed())

    def store_changed(self) -> None:
        """Schedule a save, and announce the rendezvous key only while we have entries to offer."""
        if self._store.unsaved and (self._saving is None or self._saving.done()):
            self._saving = self.tasks.spawn(self._save_soon())
        advertise = self._started and bool(self._store.newest(1))
        if advertise == self._advertised:
            return
        self._advertised = advertise
        if advertise:
            self._routing.advertise(catalogue.RENDEZVOUS)
            for connection in self._host.connections():
                self._offer_newest_once(connection)
        else:
            self._routing.unadvertise(catalogue.RENDEZVOUS)

    def note_source(self, peer: PeerId) -> None:
        if self._host.connection(peer) is not None:
            self._sources[peer] = None

    async def learn(self, entries: Sequence[SignedEntry]) -> None:
        self.on_entries.emit(entries)
        withdrawals = await self._store.adopt(entries)
        self.store_changed()
        if withdrawals:
            # We were passing on the withdrawn entries, so our peers may have got them from us.
            for peer in self._sources:
                self.tasks.spawn(self.offer(peer, withdrawals))

    async def offer(self, peer: PeerId, entries: Sequence[SignedEntry]) -> bool:
        """Send entries to a peer, and learn any newer ones that it returns.

        Returns True if the peer answered every page of the offer.
        """
        requests = (
            CatalogueRequest(offer=[entry.encoded for entry in page]) for page in pages(entries)
        )
        return all([await self.learn_from(peer, request) for request in requests])

    async def offer_version(self, peer: PeerId, entries: Sequence[SignedEntry]) -> bool:
        """As `offer`. A follower does not ask while it stays connected, so if it misses this, the
        newest entries are offered again."""
        taken = await self.offer(peer, entries)
        if not taken and peer not in self._owed_newest:
            self._owed_newest.add(peer)
            self.tasks.spawn(self._offer_again(peer))
        return taken

    async def _offer_again(self, peer: PeerId) -> None:
        try:
            for pause in OFFER_AGAIN_SECONDS:
                await asyncio.sleep(pause)
                connection = self._host.connection(peer)
                if not connection or catalogue.PROTOCOL not in connection.protocols:
                    return
                if await self._offer_newest(peer):
                    return
        finally:
            self._owed_newest.remove(peer)

    async def learn_from(self, peer: PeerId, request: CatalogueRequest) -> bool:
        async def on_page(page: list[bytes]) -> None:
            await self.learn(await self._store.verify(page))

        return await self._client.ask(peer, request, on_page)

    async def _ask_about_completed(self) -> None:
        def bytes_received(peer: PeerId) -> int:
            return self._exchange.traffic(peer)[1]

        while self._completed_roots:
            roots, self._completed_roots, began = list(self._completed_roots), {}, now()
            sources = sorted(self._sources, key=bytes_received, reverse=True)[:MAX_SOURCES_ASKED]
            for request in (CatalogueRequest(cids=page) for page in pages(roots)):
                await asyncio.gather(*(self.learn_from(peer, request) for peer in sources))
            pause = min(MAX_ASK_PAUSE_SECONDS, ASK_PAUSE_FACTOR * (now() - began))
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(pause):
                    await self._closing.wait()

    def _offer_newest_once(self, connection: Connection) -> None:
        peer, supported = connection.peer, catalogue.PROTOCOL in connection.protocols
        if self._advertised and supported and peer not in self._sent_newest_to:
            self._sent_newest_to.add(peer)
            self.tasks.spawn(self._offer_newest(peer))

    async def _offer_newest(self, peer: PeerId) -> bool:
        newest = await self._store.shareable(self._store.newest(catalogue.PAGE_ENTRIES))
        # Even an empty offer is sent: it tells the peer that we have entries to ask about.
        taken = await self.learn_from(peer, CatalogueRequest(offer=[e.encoded for e in newest]))
        self.store_changed()
        return taken

    def _on_disconnected(self, connection: Connection) -> None:
        self._sent_newest_to.discard(connection.peer)
        self._sources.pop(connection.peer, None)

    async def _answer(self, stream: Stream) -> None:
        if self._answering.count(stream.peer) >= MAX_ANSWERS_PER_PEER:
            stream.reset()
            return
        self._answering.append(stream.peer)
        try:
            async with asyncio.timeout(IDLE_TIMEOUT_SECONDS):
                data = await stream.read_message(catalogue.MAX_MESSAGE_BYTES)
            async with asyncio.timeout(ANSWER_TIMEOUT_SECONDS):
                request = CatalogueRequest.decode(data or b"")
                for page in pages(await self._reply_to(stream.peer, request)):
                    await stream.write_message(catalogue.encode_page(page))
        finally:
            self._answering.remove(stream.peer)

    async def _reply_to(self, peer: PeerId, request: CatalogueRequest) -> list[SignedEntry]:
        if not request.asks:
            self.note_source(peer)
        offered = await self._store.verify(request.offer)
        if offered:
            await self.learn(offered)
        wanted = request.select(self._store.entries.values())
        reply = await self._store.shareable(self._store.superseding(offered) + wanted)
        self.store_changed()
        return reply

    async def _save_soon(self) -> None:
        """Save after a delay. Other publishers' entries can be learned again if they are lost,
        so they are not worth one disk sync each."""
        with contextlib.suppress(ShoalError):  # The next change, or closing, tries again.
            while self._store.unsaved:
                await asyncio.sleep(SAVE_DELAY_SECONDS)
                await self._store.save()
