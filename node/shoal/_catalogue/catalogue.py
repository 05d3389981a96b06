"""The swarm's catalogue: files listed by name, with no tracker.

No node has the whole list. A listing is built when somebody asks for it, from what other nodes
answer at that moment. The nodes asked are the connected peers, and those that announce a
rendezvous key in the DHT.

An *entry* is a publisher's signed statement: "I list this CID under this name". A *withdrawal* is
a later entry that takes the statement back. A *holder* is a node that has every block of the
content, pinned or cached.

The life of an entry:

    published   `publish` signs it, saves it, and offers it to the connected peers and to the
                content's providers.
    adopted     A holder that receives it keeps it too, and from then on passes it on.
    listed      `files` and `find` get it from the publisher or from any of those holders.
    dropped     A node that has lost a part of the content stops passing the entry on. It also
                forgets the entry, unless it is the publisher.
    withdrawn   `unpublish` signs a withdrawal, which is saved and offered in the same way.
                Every node that receives it keeps it, holder or not, and sends it to any peer
                that still shows the old entry.

The parts:

    CatalogueStore    keeps this node's entries, and decides which to adopt and to pass on
    CatalogueClient   sends a request to one peer or to all, and reports who did not answer
    Gossip            answers peers' requests, and exchanges entries in the background
    ListingBuilder    merges the answers to one request into a list of files
    NameResolver      finds the newest version of one name, and remembers its publisher
    Subscriptions     tells followers of new versions

Invariants:

- An entry's signature is verified before the entry is kept, listed or passed on.
- Of two entries with the same publisher, CID and name, the one with the higher sequence wins.
  A version also ends its publisher's earlier listings of the name: see `names/versions.py`.
- A node serves an entry, withdrawals aside, only while it holds that content. So a file
  leaves the list when its last holder has gone.
- This node's own entries are durable before any peer sees them. Other publishers' entries are
  saved a little later, since they can be learned again.
- A result that may be incomplete says so, in a warning or in the error.
"""

import asyncio
import logging
from collections.abc import Sequence
from functools import partial

from shoal._catalogue.client import CatalogueClient
from shoal._catalogue.gossip import Gossip
from shoal._catalogue.listing import MAX_LISTED_ENTRIES, ListingBuilder, PublishedFile
from shoal._catalogue.names import MAX_REMEMBERED_NAMES, NameResolver
from shoal._catalogue.store import CatalogueStore, NamedContent, check_name
from shoal._catalogue.subscriptions import Subscriptions
from shoal._defaults import CATALOGUE_TIMEOUT_SECONDS
from shoal._errors import Unanswered
from shoal._exchange.exchange import Exchange
from shoal._routing.routing import Routing
from shoal._runtime import Environment
from shoal._runtime.bounded_dict import put_bounded
from shoal._runtime.events import Warn
from shoal._store.interface import State
from shoal._units import format_size
from shoal.errors import CorruptData, InvalidInput, NotFound
from shoal_protocol import FormatError
from shoal_protocol.formats import Cid
from shoal_protocol.names import catalogue, versions
from shoal_protocol.names.catalogue import CatalogueRequest, SignedEntry
from shoal_protocol.names.path import NamePath
from shoal_protocol.names.versions import Series
from shoal_protocol.wire import PeerId

PUBLISH_WAIT_SECONDS = 1.0
"""How long `publish` waits for its entry to reach the holders. After that, the sending continues
in the background."""
MAX_SHOWN_CANDIDATES = 20

log = logging.getLogger("shoal.catalogue")


class Catalogue:
    """Methods that take `warn` call it with a sentence if they could not reach the whole swarm."""

    def __init__(
        self, exchange: Exchange, routing: Routing, state: State, env: Environment
    ) -> None:
        self._host = exchange.host
        self._store = CatalogueStore(self._host, exchange.store, state, env)
        self._client = CatalogueClient(self._host, routing)
        self._gossip = Gossip(exchange, routing, self._store, self._client)
        self._passed_on: dict[Series, SignedEntry] = {}
        self.names = NameResolver(self._host, self._store, self._client, self._gossip, state)
        self.subscriptions = Subscriptions(self._host, routing, self._client, self._gossip)

    async def start(self) -> None:
        try:
            await self._store.load()
        except CorruptData as error:
            log.error("not serving the catalogue: %s", error)
        else:
            self._gossip.start()

    async def close(self) -> None:
        await self._gossip.close()

    def on_stored(self, root: Cid) -> None:
        """Note that this node now holds all of `root`, so it should adopt the entries for it."""
        self._gossip.stored(root)

    async def publish(self, cid: Cid, name: str, size: int) -> PublishedFile:
        """List content that is stored here. Returns once the entry is durable."""
        check_name(name)
        await self._store.load()
        (entry,) = await self._store.write([NamedContent(cid, name, size)], withdrawn=False)
        broadcast = self._gossip.tasks.spawn(self._broadcast([entry]))
        await asyncio.wait([broadcast], timeout=PUBLISH_WAIT_SECONDS)
        return PublishedFile.of(entry, providers=1)

    async def publish_version(self, file: NamedContent, keep: int, kept_now: int) -> None:
        """Make stored content the newest version of its name. Returns once that is durable.

        The numbers are as for `CatalogueStore.write_version`.
        """
        await self._store.load()
        entries = await self._store.write_version(file, keep, kept_now)
        await self.names.remember(entries[-1])
        self._gossip.on_entries.emit(entries)
        self._spread(entries)

    async def pass_on(self, listing: SignedEntry) -> None:
        """This node has pulled a version. Become a holder of it, and tell the connected peers."""
        if self._passed_on.get(series := Series.of(listing)) != listing:
            await self._gossip.learn([listing])
            if self._store.entries.get(listing.subject) == listing:
                put_bounded(self._passed_on, series, listing, MAX_REMEMBERED_NAMES)
                self._spread([listing])

    async def own_versions(self, name: str | None = None) -> list[SignedEntry]:
        """The versions that this node retains of one of its names, newest first, or of them all."""
        await self._store.load()
        if name is None:
            return self._store.own_versions()
        return versions.retained(self._store.own_series(name))

    def _spread(self, entries: Sequence[SignedEntry]) -> None:
        self._gossip.store_changed()
        offer = partial(self._gossip.offer_version, entries=entries)
        replaced = [entry.cid.multihash for entry in entries if entry.withdrawn]
        self._gossip.tasks.spawn(self._client.ask_all(offer, replaced, CATALOGUE_TIMEOUT_SECONDS))

    async def unpublish(self, name_or_cid: str, *, warn: Warn | None = None) -> list[PublishedFile]:
        """Withdraw what this node has published under a name, or for a CID."""
        await self._store.load()
        store = self._store
        wanted = CatalogueRequest(name=name_or_cid, cids=_cids_in(name_or_cid))
        matching = wanted.select(store.entries.values())
        ours = [entry for entry in matching if store.is_own(entry) and not entry.withdrawn]
        if not ours:
            raise NotFound(
                f"this node has not published {name_or_cid!r}, and only a file's publisher can "
                "unpublish it. `shoal files` shows who published what"
            )
        files = [NamedContent(entry.cid, entry.name, entry.size) for entry in ours]
        why_incomplete = await self._broadcast(await store.write(files, withdrawn=True))
        if why_incomplete and warn:
            warn(
                f"it is unpublished here, but {why_incomplete}. A holder that was not told "
                "goes on listing it until it meets a node that was."
            )
        return [PublishedFile.of(entry, providers=0) for entry in ours]

    async def files(
        self,
        timeout: float = CATALOGUE_TIMEOUT_SECONDS,
        *,
        local: bool = False,
        warn: Warn | None = None,
    ) -> list[PublishedFile]:
        """What the swarm publishes, as far as its nodes answer within the timeout."""
        request = CatalogueRequest(everything=True)
        found, why_incomplete = await self._collect(request, timeout, local)
        if why_incomplete and warn:
            warn(f"the list may lack files that are published: {why_incomplete}.")
        return found

    async def find(
        self, name: str, timeout: float = CATALOGUE_TIMEOUT_SECONDS, *, warn: Warn | None = None
    ) -> PublishedFile:
        """Find the one file with this name.

        If several publishers list the same content under it, the earliest entry is returned.
        """
        check_name(name)
        request, wanted = CatalogueRequest(name=name), catalogue.comparable(name)
        found, why_incomplete = await self._collect(request, timeout, local=False)
        found = [each for each in found if catalogue.comparable(each.name) == wanted]
        if not found and why_incomplete:
            raise Unanswered(
                f"cannot find {name!r}, though it may be published: {why_incomplete}. "
                "Check that a node that holds it is running, and connect to that node"
            )
        if not found:
            raise NotFound(f"no file is published as {name!r}; `shoal files` lists those that are")
        if len({each.cid.v1() for each in found}) > 1:
            candidates = "".join(
                f"\n  {each.cid}  {format_size(each.size)}  "
                f"published by {self._host.label(each.publisher)}"
                for each in found[:MAX_SHOWN_CANDIDATES]
            )
            raise InvalidInput(f"{name!r} is ambiguous. Get one of these by its CID:{candidates}")
        if why_incomplete and warn:
            warn(f"other content may be published as {name!r} too: {why_incomplete}.")
        return found[-1]

    async def _collect(
        self, request: CatalogueRequest, timeout: float, local: bool
    ) -> tuple[list[PublishedFile], str]:
        """Return the matching files, and why the list may be incomplete ("" if it is complete)."""
        store, gossip = self._store, self._gossip
        await store.load()
        builder, why_incomplete = ListingBuilder(store.verify), ""

        async def on_page(peer: PeerId, page: list[bytes]) -> None:
            gossip.note_source(peer)
            await builder.add_page(peer, page)

        async def ask(peer: PeerId) -> bool:
            return await self._client.ask(peer, request, partial(on_page, peer))

        if not local:
            why_incomplete = await self._client.ask_all(ask, [catalogue.RENDEZVOUS], timeout)
            if builder.overflowed:
                why_incomplete = f"one listing takes at most {MAX_LISTED_ENTRIES:,} entries"
            await gossip.learn(list(builder.latest.values()))
        ours = await store.shareable(request.select(store.entries.values()))
        builder.add(self._host.id, ours)
        for peer, entries in builder.corrections().items():
            gossip.tasks.spawn(gossip.offer(peer, entries))
        return builder.listings(), why_incomplete

    async def _broadcast(self, entries: Sequence[SignedEntry]) -> str:
        """Offer new entries of our own to the connected peers and to the content's providers.

        Returns why some holders may not have been told, or "" if all were.
        """
        self._gossip.store_changed()
        contents = list(dict.fromkeys(entry.cid.multihash for entry in entries))
        offer = partial(self._gossip.offer, entries=entries)
        return await self._client.ask_all(offer, contents, CATALOGUE_TIMEOUT_SECONDS)


def _cids_in(text: str) -> list[Cid]:
    try:
        root = NamePath.parse(text).root
    except FormatError:
        return []
    return [root] if isinstance(root, Cid) else []
