"""The swarm's catalogue: files listed by name, with no tracker.

A listing is made when somebody asks for it, from what the nodes that hold files answer at that
moment. So a file is listed for exactly as long as one of its holders is up. They are found
among the connected peers, and under a rendezvous key in the DHT.
"""

import asyncio
import logging
from collections.abc import Callable, Sequence
from functools import partial

from shoal._catalogue.client import CatalogueClient, Coverage
from shoal._catalogue.gossip import Gossip
from shoal._catalogue.listing import MAX_LISTED_ENTRIES, ListingBuilder, PublishedFile
from shoal._catalogue.store import CatalogueStore, NamedContent
from shoal._defaults import CATALOGUE_TIMEOUT_SECONDS
from shoal._errors import Unanswered
from shoal._exchange.exchange import Exchange
from shoal._routing.routing import Routing
from shoal._runtime import Environment, now
from shoal._store.interface import State
from shoal._units import format_count, format_size
from shoal.errors import CorruptData, InvalidInput, NotFound
from shoal_protocol import FormatError
from shoal_protocol.formats import Cid
from shoal_protocol.names.catalogue import (
    RENDEZVOUS,
    CatalogueRequest,
    SignedEntry,
    check_name,
    comparable,
)
from shoal_protocol.names.path import NamePath
from shoal_protocol.wire import PeerId

SPREAD_SECONDS = 1.0
"""How long `publish` waits for its entry to reach the holders. The rest goes on behind it."""
SHOWN_CANDIDATES = 20

log = logging.getLogger("shoal.catalogue")


class Catalogue:
    """`warn` is called with a sentence if a part of the swarm could not be reached."""

    def __init__(
        self, exchange: Exchange, routing: Routing, state: State, env: Environment
    ) -> None:
        self._host, self._routing = exchange.host, routing
        self._store = CatalogueStore(self._host.key, exchange.store, state, env)
        self._client = CatalogueClient(self._host, routing)
        self._gossip = Gossip(exchange, routing, self._store, self._client)

    async def start(self) -> None:
        try:
            await self._store.load()
        except CorruptData as error:
            log.error("not serving the catalogue: %s", error)
        else:
            self._gossip.start()

    async def close(self) -> None:
        await self._gossip.close()

    def stored(self, root: Cid) -> None:
        """We now hold all of `root`, and should pass on whatever lists it."""
        self._gossip.stored(root)

    async def publish(self, cid: Cid, name: str, size: int) -> PublishedFile:
        """List content that is stored here. Returns once that is durable."""
        _check(name)
        await self._store.load()
        (entry,) = await self._store.write([NamedContent(cid, name, size)], withdrawn=False)
        spreading = self._gossip.tasks.spawn(self._spread([entry]))
        await asyncio.wait([spreading], timeout=SPREAD_SECONDS)
        return PublishedFile.of(entry, providers=1)

    async def unpublish(
        self, name_or_cid: str, *, warn: Callable[[str], object] | None = None
    ) -> list[PublishedFile]:
        """Withdraw what this node has published under a name, or for a CID."""
        await self._store.load()
        store, wanted = self._store, CatalogueRequest(name=name_or_cid, cids=_cids_in(name_or_cid))
        ours = wanted.select(filter(store.is_own, store.entries.values()))
        if not (ours := [entry for entry in ours if not entry.withdrawn]):
            raise NotFound(
                f"this node has not published {name_or_cid!r}, and only a file's publisher can "
                "unpublish it. `shoal files` shows who published what"
            )
        files = [NamedContent(entry.cid, entry.name, entry.size) for entry in ours]
        gap = await self._spread(await store.write(files, withdrawn=True))
        if gap and warn:
            warn(
                f"it is unpublished here, but {gap}. A holder that was not told goes on listing "
                "it until it meets a node that was."
            )
        return [PublishedFile.of(entry, providers=0) for entry in ours]

    async def files(
        self,
        timeout: float = CATALOGUE_TIMEOUT_SECONDS,
        *,
        local: bool = False,
        warn: Callable[[str], object] | None = None,
    ) -> list[PublishedFile]:
        """What the swarm publishes, as far as its nodes answer within the timeout."""
        found, gap = await self._collect(CatalogueRequest(everything=True), timeout, local)
        if gap and warn:
            warn(f"the list may lack files that are published: {gap}.")
        return found

    async def find(
        self,
        name: str,
        timeout: float = CATALOGUE_TIMEOUT_SECONDS,
        *,
        warn: Callable[[str], object] | None = None,
    ) -> PublishedFile:
        """The one file of this name. Of several publishers of the same content, the earliest."""
        _check(name)
        found, gap = await self._collect(CatalogueRequest(name=name), timeout, local=False)
        found = [each for each in found if comparable(each.name) == comparable(name)]
        if not found and gap:
            raise Unanswered(
                f"cannot find {name!r}, though it may be published: {gap}. "
                "Check that a node that holds it is running, and connect to that node"
            )
        if not found:
            raise NotFound(f"no file is published as {name!r}; `shoal files` lists those that are")
        if len({each.cid.v1() for each in found}) > 1:
            candidates = "".join(
                f"\n  {each.cid}  {format_size(each.size)}  published by {each.publisher}"
                for each in found[:SHOWN_CANDIDATES]
            )
            raise InvalidInput(f"{name!r} is ambiguous. Get one of these by its CID:{candidates}")
        if gap and warn:
            warn(f"other content may be published as {name!r} too: {gap}.")
        return found[-1]

    async def _collect(
        self, request: CatalogueRequest, timeout: float, local: bool
    ) -> tuple[list[PublishedFile], str]:
        """The listings, and why they may not be all; that is empty if they are."""
        store, gossip = self._store, self._gossip
        await store.load()
        builder, gap = ListingBuilder(store.verified), ""

        async def hear(peer: PeerId, page: list[bytes]) -> None:
            gossip.note_source(peer)
            await builder.hear(peer, page)

        if not local:
            started = now()
            coverage = await self._client.ask_all(
                lambda peer: self._client.ask(peer, request, partial(hear, peer)),
                [RENDEZVOUS],
                timeout,
            )
            gap = self._gap_in(coverage, started)
            if builder.overflowed:
                gap = f"one listing takes at most {MAX_LISTED_ENTRIES:,} entries"
            await gossip.learn(list(builder.latest.values()))
        ours = await store.shareable(request.select(store.entries.values()))
        builder.add(self._host.id, ours)
        for peer, entries in builder.corrections().items():
            gossip.tasks.spawn(gossip.offer(peer, entries))
        return builder.listings(), gap

    async def _spread(self, entries: Sequence[SignedEntry]) -> str:
        """Says why some holders may not have been told; that is empty if all were."""
        self._gossip.store_changed()
        contents = list(dict.fromkeys(entry.cid.multihash for entry in entries))
        offer = partial(self._gossip.offer, entries=entries)
        started = now()
        coverage = await self._client.ask_all(offer, contents, CATALOGUE_TIMEOUT_SECONDS)
        return self._gap_in(coverage, started)

    def _gap_in(self, coverage: Coverage, started: float) -> str:
        if not coverage.answered and not self._host.connections():
            return "this node has no peers"
        if silent := coverage.asked - coverage.answered:
            return f"{silent} of {format_count(coverage.asked, 'peer')} did not answer"
        if coverage.cut_short:
            return "the search for peers ended before it had found them all"
        if self._routing.was_ignored_since(started):
            return "the DHT did not answer, so only the connected peers were asked"
        return ""


def _check(name: str) -> None:
    try:
        check_name(name)
    except FormatError as error:
        raise InvalidInput(f"{error}, so the catalogue cannot list it") from None


def _cids_in(text: str) -> list[Cid]:
    try:
        root = NamePath.parse(text).root
    except FormatError:
        return []
    return [root] if isinstance(root, Cid) else []
