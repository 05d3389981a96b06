"""What the fetches of one session share: its options, its progress and its search for peers."""

import asyncio
from collections.abc import Callable, Sequence
from typing import TypedDict

from shoal._defaults import TIMEOUT_SECONDS
from shoal._exchange.exchange import Exchange
from shoal._exchange.source_search import SourceSearch
from shoal._progress import MAPPED_BLOCKS, ProgressState
from shoal._routing.routing import Routing
from shoal._runtime import Tasks
from shoal._store.interface import BlockSink, Lease
from shoal._units import format_duration, format_size
from shoal.errors import InvalidInput, NotFound, ShoalError, Stalled
from shoal_protocol import FormatError
from shoal_protocol.bitswap.scheduler import Scheduler
from shoal_protocol.formats import Block, Cid, multihash
from shoal_protocol.wire import Multiaddr

MAX_ROOTS = 8
EXPLAIN_AFTER_SECONDS = 0.5


class FetchOptions(TypedDict, total=False):
    """How an operation may use the network."""

    timeout: float
    """Give up after this many seconds without progress."""
    local: bool
    """Forbids the network."""
    peers: Sequence[Multiaddr]
    """Peers to ask, besides those that the node finds."""
    progress: ProgressState


class SessionOptions(FetchOptions, total=False):
    lease: Lease | None
    """Takes the fetched blocks. Without one they go to the store's cache, while it has room."""
    uncached: bool
    """Without a lease, do not store them at all."""
    max_ahead_bytes: int | None
    """Have no more than this asked for and not yet stored."""


class SessionState:
    def __init__(
        self,
        exchange: Exchange,
        routing: Routing,
        start_search: Callable[[list[Cid], Sequence[Multiaddr], Tasks], SourceSearch],
        options: SessionOptions,
    ) -> None:
        self.exchange = exchange
        self.progress = options.get("progress") or ProgressState()
        self.tasks = Tasks()
        self._routing, self._start_search, self._options = routing, start_search, options
        self._lease = options.get("lease")
        self.max_ahead_bytes = options.get("max_ahead_bytes")
        self.output: BlockSink | None = None
        """While this is set, fetched blocks go to it, and not to the cache."""
        self.roots: list[Cid] = []
        self.resumes_at: float | None = None
        """When the timeout starts again after a suspension. Dead connections are closed by then."""
        self._search: SourceSearch | None = None
        self._fetched_bytes = 0
        self._last_number = -1
        self._progress_at = float("-inf")

    def add_root(self, cid: Cid) -> None:
        """Name a root whose providers may have what is missing."""
        if cid not in self.roots and cid.inline is None:
            self.roots.append(cid)
            del self.roots[1 : -MAX_ROOTS + 1]  # Keep the first root and the newest ones.

    def number_block(self, cid: Cid) -> int:
        """Give a block the next number, which is also its index in `progress.sources`."""
        if not self.roots:
            self.add_root(cid)
        self._last_number = max(self._last_number + 1, len(self.progress.sources))
        if self._last_number < MAPPED_BLOCKS:
            self.progress.sources.append(None)
        return self._last_number

    async def locate(self, cids: Sequence[Cid]) -> list[int | None]:
        return await (self._lease.hold(cids) if self._lease else self.exchange.store.sizes(cids))

    def require_fetchable(self, cid: Cid) -> None:
        if multihash.is_usual(cid.multihash):
            return
        try:
            code, digest = multihash.split(cid.multihash)
            multihash.require_verifiable(code, len(digest))
        except FormatError as error:
            raise InvalidInput(f"cannot fetch {cid}: {error}") from None

    def open_scheduler(self, missing: Cid, *, ordered: bool) -> Scheduler:
        if self._options.get("local"):
            raise NotFound(f"block {missing} is not on this node, and the network was not asked")
        if self._search is None:
            self._search = self._start_search(
                self.roots, self._options.get("peers", ()), self.tasks
            )
        self._search.look_up_roots()
        return self.exchange.client.open(self._search.peer_set, ordered=ordered)

    def set_source(self, number: int, source: str) -> None:
        if number < MAPPED_BLOCKS:
            self.progress.sources[number] = source

    def on_blocks(self, size: int, source: str | None, numbers: list[int]) -> None:
        """`size` bytes of blocks have arrived. `source` is None if another fetch got them."""
        progress = self.progress
        self._progress_at = asyncio.get_running_loop().time()
        progress.waiting_for = ""
        for number in numbers:
            if number < MAPPED_BLOCKS:
                progress.sources[number] = source or "local"
        if source:
            self._fetched_bytes += size
            progress.fetched_bytes += size
            progress.peers[source] = progress.peers.get(source, 0) + size
            if source in self.exchange.relayed_sources:
                progress.relayed.add(source)
            else:
                progress.relayed.discard(source)
            self._count_duplicates()

    async def keep(self, blocks: Sequence[Block]) -> None:
        if self._lease:
            await self._lease.put(blocks)
        elif self.output:
            self.output.receive(blocks)
        elif self._options.get("uncached") or not await self.exchange.store.cache(blocks):
            return
        self.exchange.stored(blocks)
        kept = {block.cid.multihash for block in blocks}
        for root in self.roots:
            if root.multihash in kept:
                self._routing.announce_fetched(root)  # Peers can fetch from us from now on.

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
        peers_may_return = self._fetched_bytes or self.resumes_at
        isolated = not peers_may_return and self._search.is_isolated
        expired = waited >= self._options.get("timeout", TIMEOUT_SECONDS)
        if not scheduler.wants or not (isolated or expired or waited >= EXPLAIN_AFTER_SECONDS):
            return None
        stalled, cause = self._search.diagnose(scheduler)
        self.progress.waiting_for = cause
        if not (isolated or expired):
            return None
        what = f"cannot fetch {self.roots[0] if self.roots else 'the content'}"
        when = "" if isolated else f" (nothing came for {format_duration(waited)})"
        error_type = Stalled if stalled else NotFound
        return error_type(f"{what}{when}: {cause}{self._missing(scheduler)}")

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
