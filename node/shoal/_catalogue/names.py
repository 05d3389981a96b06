"""Finding the newest version of a name.

Anyone may publish any name, so a name alone does not say whose it is. The first pull settles that:
the node saves the entry that it used, and from then on considers only that publisher's entries.
The saved entry also stops a holder of an old version from passing that off as the newest.

The publisher's own answer is final. Only if it is not connected is the whole swarm asked.
"""

import asyncio
from collections.abc import Sequence
from typing import NamedTuple

from shoal._catalogue.client import CatalogueClient
from shoal._catalogue.gossip import Gossip
from shoal._catalogue.listing import ListingBuilder
from shoal._catalogue.store import CatalogueStore, check_name
from shoal._defaults import CATALOGUE_TIMEOUT_SECONDS
from shoal._errors import Unanswered
from shoal._net import Host
from shoal._runtime import now
from shoal._runtime.bounded_dict import put_bounded
from shoal._store.interface import State
from shoal._store.state_document import StateDocument
from shoal._units import format_size
from shoal.errors import InvalidInput, NotFound
from shoal_protocol.formats import Cid
from shoal_protocol.names import catalogue, versions
from shoal_protocol.names.catalogue import CatalogueRequest, SignedEntry
from shoal_protocol.names.versions import Series
from shoal_protocol.wire import PeerId

MAX_REMEMBERED_NAMES = 4096
MAX_SHOWN_PUBLISHERS = 20
UNCONFIRMED_SECONDS = 5.0
"""A lookup without the publisher is slow, and a program may read many paths under one name. So
reads reuse its result for this long."""


class NameLookup(NamedTuple):
    newest: SignedEntry
    series: list[SignedEntry]
    """All that was found of that publisher's entries for the name, newest first."""
    confirmed: bool
    """Whether the publisher itself answered."""
    answered: bool
    """Whether the publisher, or any other node, sent an entry of the series."""
    publisher_label: str

    def warnings(self) -> list[str]:
        name, publisher = self.newest.name, self.publisher_label
        doubt = (
            f"the publisher of {name!r}, {publisher}, did not answer. It may have a newer version."
        )
        return [] if self.confirmed else [doubt]


class NameResolver:
    def __init__(
        self,
        host: Host,
        store: CatalogueStore,
        client: CatalogueClient,
        gossip: Gossip,
        state: State,
    ) -> None:
        self._host, self._store, self._client, self._gossip = host, store, client, gossip
        self._document = StateDocument(state, "publishers")
        self._saved: dict[Series, SignedEntry] | None = None
        """The last entry that was pulled or published for each series. The latest is last."""
        self._recent: dict[str, tuple[NameLookup, float]] = {}
        """By name: the last result, and until when reads may reuse it."""

    async def resolve(self, name: str, timeout: float, local: bool) -> Cid:
        """For the target `/name/NAME`."""
        found, until = self._recent.get(catalogue.comparable(name), (None, 0.0))
        if found is None or until <= now():
            found = await self.look_up(name, None, timeout, local=local)
        return found.newest.cid

    def doubts_about(self, name: str) -> list[str]:
        """Warnings about what `resolve` has just given for the name."""
        recent = self._recent.get(catalogue.comparable(name))
        return recent[0].warnings() if recent else []

    async def look_up(
        self, name: str, publisher: PeerId | None, timeout: float, *, local: bool = False
    ) -> NameLookup:
        """Without a `publisher`, it is the remembered one, or else the only one."""
        check_name(name)
        await self._store.load()
        key, request = catalogue.comparable(name), CatalogueRequest(name=name)
        known = request.select([*(await self._load()).values()])
        publisher = publisher or (known[-1].publisher if known else None)
        if publisher and self._host.gate.distrusts(publisher):
            raise _publisher_is_out(name, self._host, publisher, known)
        known += request.select(self._store.entries.values())
        if recent := self._recent.get(key):
            known.append(recent[0].newest)
        heard: list[SignedEntry] = []
        answered, why_incomplete = set[PeerId](), "the network was not asked"
        if publisher != self._host.id and not local:
            timeout = min(timeout, CATALOGUE_TIMEOUT_SECONDS)
            heard, answered, why_incomplete = await self._ask(request, publisher, timeout)
        groups = versions.by_series(filter(self._store.is_trusted, [*known, *heard]))
        publisher = publisher or _only_publisher(name, groups, self._host)
        series = groups.get(Series(publisher, key), []) if publisher else []
        confirmed = publisher == self._host.id or publisher in answered
        label = self._host.label(publisher) if publisher else ""
        newest = _newest(name, label, series, "" if confirmed else why_incomplete)
        any_heard = any(entry.publisher == publisher for entry in heard)
        found = NameLookup(newest, series, confirmed, confirmed or any_heard, label)
        until = 0.0 if confirmed or local else now() + UNCONFIRMED_SECONDS
        put_bounded(self._recent, key, (found, until), MAX_REMEMBERED_NAMES)
        return found

    async def remember(self, entry: SignedEntry) -> SignedEntry:
        """From now on the name means this publisher's, in this version or a later one.

        Returns the later one, if one has been remembered since `entry` was looked up.
        """
        if not self._store.is_trusted(entry):  # A follower may have heard of it before the removal.
            raise _publisher_is_out(entry.name, self._host, entry.publisher, ())
        await self._load()
        async with self._document.lock:
            saved, series = dict(self._saved or {}), Series.of(entry)
            entry = max(entry, saved.get(series, entry))
            same_name = [each for key, each in saved.items() if key.name == series.name]
            if same_name[-1:] != [entry]:
                put_bounded(saved, series, entry, MAX_REMEMBERED_NAMES)
                await self._document.save([each.encoded for each in saved.values()])
                self._saved = saved
                self._recent.pop(series.name, None)
        return entry

    async def _load(self) -> dict[Series, SignedEntry]:
        if self._saved is None:
            async with self._document.lock:
                rows = await self._document.load(lambda rows: list(map(bytes, rows)))
                self._saved = {
                    Series.of(each): each for each in await self._store.verify_saved(rows)
                }
        return self._saved

    async def _ask(
        self,
        request: CatalogueRequest,
        publisher: PeerId | None,
        timeout: float,
    ) -> tuple[list[SignedEntry], set[PeerId], str]:
        """The entries that peers send, the peers that answer, and why some may not have."""
        answered: set[PeerId] = set()
        builder, final = ListingBuilder(self._store.verify), asyncio.Event()

        async def ask(peer: PeerId) -> bool:
            if await self._client.ask(peer, request, lambda page: builder.add_page(peer, page)):
                answered.add(peer)
            if publisher in answered:
                final.set()
            return peer in answered

        why_incomplete = ""
        if not (publisher and self._host.connection(publisher) and await ask(publisher)):
            keys = [catalogue.RENDEZVOUS]
            why_incomplete = await self._client.ask_all(ask, keys, timeout, enough=final)
        heard = request.select(builder.latest.values())
        await self._gossip.learn([entry for entry in heard if entry.withdrawn])
        return heard, answered, why_incomplete


def _publisher_is_out(
    name: str, host: Host, publisher: PeerId, known: Sequence[SignedEntry]
) -> Unanswered:
    pulled = [entry.cid for entry in known if entry.publisher == publisher]
    last = f" The last version that this node took from it is {pulled[-1]}." if pulled else ""
    return Unanswered(
        f"{host.label(publisher)}, the publisher of {name!r}, is not a member of the swarm now."
        f"{last} If another member publishes the name, choose it with `shoal pull --publisher`."
    )


def _only_publisher(
    name: str, groups: dict[Series, list[SignedEntry]], host: Host
) -> PeerId | None:
    heads = [head for series in groups.values() if (head := versions.head(series))]
    live = [head for head in heads if not (head.withdrawn and head.retention)] or heads[:1]
    if any(head.publisher == host.id for head in live):
        return host.id
    if len(live) > 1:
        candidates = "".join(
            f"\n  {host.label(each.publisher)}  {format_size(each.size)}  {each.cid}"
            for each in live[:MAX_SHOWN_PUBLISHERS]
        )
        raise InvalidInput(
            f"{len(live)} nodes publish {name!r}. Choose one with `shoal pull --publisher ID`, "
            f"which this node then remembers, or use a CID:{candidates}"
        )
    return live[0].publisher if live else None


def _newest(
    name: str, publisher: str, series: Sequence[SignedEntry], why_incomplete: str
) -> SignedEntry:
    head = versions.head(list(series))
    if head and not head.withdrawn:
        return head
    if head and head.retention:
        raise NotFound(f"{name!r} has been unpublished by {publisher}. Its last CID is {head.cid}.")
    if head:
        raise Unanswered(
            f"{name!r} has a new version, but no node that holds it has answered. Check that its "
            f"publisher, {publisher}, is running. If copies were kept, `shoal copies` has the CID "
            "of the last version that was copied."
        )
    if why_incomplete:
        raise Unanswered(
            f"cannot find {name!r}, though it may be published: {why_incomplete}. "
            "Check that a node that holds it is running, and connect to that node."
        )
    by = f" by {publisher}" if publisher else ""
    raise NotFound(f"nothing is published as {name!r}{by}. `shoal files` lists what is.")
