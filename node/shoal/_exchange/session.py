"""One operation's access to blocks, wherever they are.

A session costs next to nothing until a block is missing. Then it begins a search for peers, which
all of its fetches share.
"""

import asyncio
from collections.abc import Sequence
from typing import TYPE_CHECKING, Self

from shoal._exchange.fetch import Fetch
from shoal._exchange.source_search import SourceSearch
from shoal._runtime.progress import MAPPED_BLOCKS, ProgressState
from shoal._runtime.tasks import Tasks
from shoal._store.interface import Lease
from shoal._units import format_duration, format_size
from shoal.errors import InvalidInput, NotFound, ShoalError, Stalled
from shoal_protocol.bitswap.scheduler import Scheduler
from shoal_protocol.buffers import Buffer
from shoal_protocol.errors import FormatError
from shoal_protocol.formats import multihash
from shoal_protocol.formats.cid import Block, Cid
from shoal_protocol.wire.multiaddr import Multiaddr

if TYPE_CHECKING:
    from shoal._node import Core

MAX_ANCHORS = 8
EXPLAIN_AFTER_SECONDS = 0.5


class Session:
    def __init__(
        self,
        core: "Core",
        *,
        timeout: float | None,
        local: bool,
        peers: Sequence[Multiaddr],
        lease: Lease | None,
        cache: bool,
        progress: ProgressState | None,
    ) -> None:
        self.exchange = core.exchange
        self.progress = progress or ProgressState()
        self.tasks = Tasks()
        self._core = core
        self._timeout = timeout
        self._local = local
        self._peers = peers
        self._lease = lease
        self._cache = cache
        self.anchors: list[Cid] = []
        self.resumes_at: float | None = None
        """After a suspension, when the timeout begins anew: dead connections are closed by then."""
        self._search: SourceSearch | None = None
        self._fetched_bytes = 0
        self._place = -1
        self._progress_at = float("-inf")

    async def __aenter__(self) -> Self:
        self._core.sessions[self] = None
        return self

    async def __aexit__(self, *_: object) -> None:
        del self._core.sessions[self]
        self._count_duplicates()
        self.progress.waiting_for = ""
        for anchor in self.anchors if self._fetched_bytes else ():
            self._core.catalogue.stored(anchor)  # It checks whether all of it is here.
        await self.tasks.close()

    def anchor(self, cid: Cid) -> None:
        """Name a root whose providers may have what is missing."""
        if cid not in self.anchors and cid.inline is None:
            self.anchors.append(cid)
            del self.anchors[1 : -MAX_ANCHORS + 1]

    async def get(self, cid: Cid) -> Buffer:
        if not self.anchors:
            self.anchor(cid)
        if self._lease is None:
            [data] = await self._core.store.read([cid])
            if data is not None:
                return data
        with self.fetch(ordered=True) as fetch:
            fetch.add(cid)
            [(_, _, data)] = await fetch.take()
        assert data is not None
        return data

    def fetch(self, ordered: bool = True) -> Fetch:
        """In order, with bounded read-ahead; or in any order, the rarest blocks first."""
        return Fetch(self, ordered=ordered)

    # Fetches call the rest.

    def map(self, cid: Cid) -> int:
        """Number a block, which also gives it a place in the progress map."""
        if not self.anchors:
            self.anchor(cid)
        self._place = max(self._place + 1, len(self.progress.sources))
        if self._place < MAPPED_BLOCKS:
            self.progress.sources.append(None)
        return self._place

    async def locate(self, cids: Sequence[Cid]) -> list[int | None]:
        return await (self._lease.hold(cids) if self._lease else self._core.store.sizes(cids))

    def require_fetchable(self, cid: Cid) -> None:
        try:
            code, digest = multihash.split(cid.multihash)
            multihash.require_verifiable(code, len(digest))
        except FormatError as error:
            raise InvalidInput(f"cannot fetch {cid}: {error}") from None

    def open_scheduler(self, missing: Cid, *, ordered: bool) -> Scheduler:
        if self._local:
            raise NotFound(f"block {missing} is not on this node, and the network was not asked")
        if self._search is None:
            self._search = SourceSearch(self._core, self.anchors, self._peers, self.tasks)
        self._search.look_up_anchors()
        return self.exchange.client.open(self._search.peer_set, ordered=ordered)

    def on_local(self, place: int) -> None:
        if place < MAPPED_BLOCKS:
            self.progress.sources[place] = "local"

    def on_block(self, block: Block, source: str | None, places: list[int]) -> None:
        progress, size = self.progress, len(block.data)
        self._progress_at = asyncio.get_running_loop().time()
        progress.waiting_for = ""
        for place in places:
            if place < MAPPED_BLOCKS:
                progress.sources[place] = source or "local"
        if source:
            self._fetched_bytes += size
            progress.fetched_bytes += size
            progress.peers[source] = progress.peers.get(source, 0) + size
            self._count_duplicates()

    async def keep(self, blocks: Sequence[Block]) -> None:
        if self._lease:
            await self._lease.put(blocks)
        elif not self._cache or not await self._core.store.cache(blocks):
            return
        self.exchange.stored(blocks)
        for anchor in self.anchors:
            if any(block.cid.multihash == anchor.multihash for block in blocks):
                self._core.routing.announce_fetched(anchor)  # Others can draw on us from now on.

    def quiet_since(self, scheduler: Scheduler, waiting_since: float) -> float:
        """The time from which a waiting fetch's timeout counts."""
        heard = (want.ask.source.peer.heard_at for want in scheduler.asks if want.ask)
        paced = self.exchange.client.bucket.ready_at if scheduler.is_supplied else waiting_since
        resumed = self.resumes_at or waiting_since
        return max(waiting_since, self._progress_at, paced, resumed, *heard)

    def check_timeout(
        self, scheduler: Scheduler, waiting_since: float, now: float
    ) -> ShoalError | None:
        """Say what a waiting fetch is waiting for. Returns an error once it should give up."""
        assert self._search
        waited = now - self.quiet_since(scheduler, waiting_since)
        may_return = self._fetched_bytes or self.resumes_at
        hopeless = not may_return and self._search.is_hopeless
        expired = self._timeout is not None and waited >= self._timeout
        if not scheduler.wants or not (hopeless or expired or waited >= EXPLAIN_AFTER_SECONDS):
            return None
        stalled, cause = self._search.diagnose(scheduler)
        self.progress.waiting_for = cause
        if not (hopeless or expired):
            return None
        what = f"cannot fetch {self.anchors[0] if self.anchors else 'the content'}"
        when = "" if hopeless else f" (nothing came for {format_duration(waited)})"
        return (Stalled if stalled else NotFound)(
            f"{what}{when}: {cause}{self._missing(scheduler)}"
        )

    def _missing(self, scheduler: Scheduler) -> str:
        total, done = self.progress.total_bytes, self.progress.done_bytes
        if total:
            return f". {format_size(max(0, total - done))} of {format_size(total)} is missing"
        size = sum(want.size or 0 for want in scheduler.wants)
        return f". At least {format_size(size)} is missing" if size else ""

    def _count_duplicates(self) -> None:
        if self._search:
            self.progress.duplicate_bytes += self._search.peer_set.duplicate_bytes
            self._search.peer_set.duplicate_bytes = 0
