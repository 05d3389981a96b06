"""The swarm's catalogue: files listed by name, with no tracker.

A listing is made when somebody asks for it, from what the nodes that hold files answer at that
moment. So a file is listed for exactly as long as one of its holders is up. They are found
among the connected peers, and under a rendezvous key in the DHT.
"""

import asyncio
import logging
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING

from shoal._names.courier import Courier, Coverage
from shoal._names.dht_status import Unanswered, answered_since, expects_peers
from shoal._names.keeper import Keeper
from shoal._names.shelf import File, Shelf
from shoal._names.survey import MAX_SURVEYED_ENTRIES, Listing, Survey
from shoal._runtime.waiting import now
from shoal._units import format_count, format_size
from shoal.errors import CorruptData, InvalidInput, NotFound
from shoal_protocol.errors import FormatError
from shoal_protocol.formats.cid import Cid
from shoal_protocol.names.catalogue import RENDEZVOUS, Entry, Request, check_name, comparable
from shoal_protocol.names.path import NamePath
from shoal_protocol.wire.peer_id import PeerId

if TYPE_CHECKING:
    from shoal._core import Core

__all__ = ["Catalogue", "Listing"]

TIMEOUT_SECONDS = 10.0
SPREAD_SECONDS = 1.0
"""How long `publish` waits for its entry to reach the holders. The rest goes on behind it."""
SHOWN_CANDIDATES = 20

log = logging.getLogger("shoal.catalogue")


class Catalogue:
    """`warn` is called with a sentence if a part of the swarm could not be reached."""

    def __init__(self, core: "Core") -> None:
        self._core = core
        self._shelf = Shelf(core)
        self._courier = Courier(core)
        self._keeper = Keeper(core, self._shelf, self._courier)

    async def start(self) -> None:
        if not self._core.online:
            return
        try:
            await self._shelf.load()
        except CorruptData as error:
            log.error("not serving the catalogue: %s", error)
        else:
            self._keeper.start()

    async def close(self) -> None:
        await self._keeper.close()

    def stored(self, root: Cid) -> None:
        """We now hold all of `root`, and should pass on whatever lists it."""
        self._keeper.stored(root)

    async def publish(self, cid: Cid, name: str, size: int) -> Listing:
        """List content that is stored here. Returns once that is durable."""
        _check(name)
        await self._shelf.load()
        (entry,) = await self._shelf.write([File(cid, name, size)], withdrawn=False)
        spreading = self._keeper.tasks.spawn(self._spread([entry]))
        await asyncio.wait([spreading], timeout=SPREAD_SECONDS)
        return Listing.of(entry, providers=1)

    async def unpublish(
        self, name_or_cid: str, *, warn: Callable[[str], object] | None = None
    ) -> list[Listing]:
        """Withdraw what this node has published under a name, or for a CID."""
        await self._shelf.load()
        shelf, wanted = self._shelf, Request(name=name_or_cid, cids=_cids_in(name_or_cid))
        ours = wanted.select(filter(shelf.is_own, shelf.entries.values()))
        if not (ours := [entry for entry in ours if not entry.withdrawn]):
            raise NotFound(
                f"this node has not published {name_or_cid!r}, and only a file's publisher can "
                "unpublish it. `shoal files` shows who published what"
            )
        files = [File(entry.cid, entry.name, entry.size) for entry in ours]
        gap = await self._spread(await shelf.write(files, withdrawn=True))
        if gap and warn:
            warn(
                f"it is unpublished here, but {gap}. A holder that was not told goes on listing "
                "it until it meets a node that was."
            )
        return [Listing.of(entry, providers=0) for entry in ours]

    async def files(
        self,
        timeout: float = TIMEOUT_SECONDS,
        *,
        local: bool = False,
        warn: Callable[[str], object] | None = None,
    ) -> list[Listing]:
        """What the swarm publishes, as far as its nodes answer within the timeout."""
        found, gap = await self._survey(Request(everything=True), timeout, local)
        if gap and warn:
            warn(f"the list may lack files that are published: {gap}.")
        return found

    async def find(
        self,
        name: str,
        timeout: float = TIMEOUT_SECONDS,
        *,
        warn: Callable[[str], object] | None = None,
    ) -> Listing:
        """The one file of this name. Of several publishers of the same content, the earliest."""
        _check(name)
        found, gap = await self._survey(Request(name=name), timeout, local=False)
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

    async def _survey(
        self, request: Request, timeout: float, local: bool
    ) -> tuple[list[Listing], str]:
        """The listings, and why they may not be all; that is empty if they are."""
        shelf, keeper = self._shelf, self._keeper
        await shelf.load()
        survey, gap = Survey(shelf.verified), ""

        async def hear(peer: PeerId, page: list[bytes]) -> None:
            keeper.note_source(peer)
            await survey.hear(peer, page)

        if not local:
            started = now()
            coverage = await self._courier.visit_all(
                lambda peer: self._courier.ask(peer, request, partial(hear, peer)),
                [RENDEZVOUS],
                timeout,
            )
            gap = self._gap_in(coverage, started)
            if survey.overflowed:
                gap = f"one listing takes at most {MAX_SURVEYED_ENTRIES:,} entries"
            await keeper.learn(list(survey.latest.values()))
        ours = await shelf.vouch_for(request.select(shelf.entries.values()))
        survey.add(self._core.host.id, ours)
        for peer, entries in survey.corrections().items():
            keeper.tasks.spawn(keeper.offer(peer, entries))
        return survey.listings(), gap

    async def _spread(self, entries: Sequence[Entry]) -> str:
        """Says why some holders may not have been told; that is empty if all were."""
        self._keeper.shelf_changed()
        contents = list(dict.fromkeys(entry.cid.multihash for entry in entries))
        offer = partial(self._keeper.offer, entries=entries)
        started = now()
        coverage = await self._courier.visit_all(offer, contents, TIMEOUT_SECONDS)
        return self._gap_in(coverage, started)

    def _gap_in(self, coverage: Coverage, started: float) -> str:
        core = self._core
        if not coverage.answered and not core.host.connections():
            return "this node has no peers"
        if silent := coverage.asked - coverage.answered:
            return f"{silent} of {format_count(coverage.asked, 'peer')} did not answer"
        if coverage.cut_short:
            return "the search for peers ended before it had found them all"
        if expects_peers(core) and not answered_since(core, started):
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
