"""The serving half of Bitswap: answers peers' wants from the store.

`Ledgers` keeps each peer's wants and chooses whom to serve next. `UploadSlots` chooses how many
batches to send at once. This module does the reading, the writing and the timers.

`on_wants` looks up new wants in the store's index, and sends the haves and dont-haves at once. A
want for a missing block stays in the ledger, and is answered if the block is stored later. Blocks
go out in batches, each to one peer.

The life of a batch
-------------------

    wants queued in a ledger -- dispatch --> READING --> WRITING --> finished, then dispatch again

Step     What happens
-------  ------------------------------------------------------------------------------------
begin    The upload limit must allow it. A small batch, for a peer that is being sent nothing,
         begins at once. Any other batch needs a free upload slot.
READING  The blocks are read from the store. One that cannot be read gets a dont-have.
WRITING  The blocks are queued on the peer's stream, or on a Shoal peer's connection, and we wait
         until most have been sent. If that fails, the link is reported as broken. If the peer
         takes no byte for STUCK_SECONDS, its connection is closed.

While wants wait for a slot, `_review_slots` measures the upload rate, so the slot limit can adapt.
While the upload limit holds them back, `_reassure` tells Shoal peers that their blocks will come.

Invariants
----------

- A batch counts against the memory budget, its ledger and its slot from its beginning until it
  finishes, whether or not it was sent.
- A batch never waits for memory. When the budget is used up, the limit falls to MIN_SLOTS slots.
- Every ledger in `ledgers` has a link in `_links`. The exchange adds and removes both together.
"""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Mapping, Sequence
from functools import partial

from shoal._exchange.peer_link import PeerLink
from shoal._net import Connection, StreamError
from shoal._runtime import MemoryBudget, Tasks
from shoal._store.interface import Store
from shoal.errors import ShoalError
from shoal_protocol.bitswap import batch, message, upload_slots
from shoal_protocol.bitswap.ledger import SMALL_BATCH_BYTES, Ledgers
from shoal_protocol.bitswap.message import Presence, WantEntry
from shoal_protocol.bitswap.token_bucket import TokenBucket
from shoal_protocol.formats import Block, Cid
from shoal_protocol.wire import PeerId

log = logging.getLogger("shoal.exchange")

SHARED_BATCH_BYTES = 256 * 1024
SOLE_PEER_BATCH_BYTES = 4 * 1024 * 1024
"""The batch size when only one peer is being served. Larger batches need fewer calls to the
store's thread."""
MESSAGE_BYTES = 256 * 1024
STUCK_SECONDS = 30.0
"""A peer that takes no byte of a block for this long is dropped."""
REASSURE_SECONDS = 2.0


class BitswapServer:
    def __init__(
        self,
        store: Store,
        budget: MemoryBudget,
        links: Mapping[PeerId, PeerLink],
        upload_limit: int | None,
        tasks: Tasks,
    ) -> None:
        self.ledgers = Ledgers()
        self.sent_bytes = 0
        self._store, self._budget, self._links, self._tasks = store, budget, links, tasks
        self._loop = asyncio.get_running_loop()
        self._bucket = TokenBucket(upload_limit)
        self._upload_limit = upload_limit
        self._slots = upload_slots.UploadSlots()
        self._slot_holders: list[PeerLink] = []
        """One entry for each batch that holds an upload slot, so a link can appear twice."""
        self._pacer: asyncio.TimerHandle | None = None
        self._review: asyncio.TimerHandle | None = None
        self._reassurance: asyncio.TimerHandle | None = None

    async def on_wants(self, link: PeerLink, entries: list[WantEntry], full: bool) -> None:
        if full:
            self.ledgers.clear(link.ledger)
        if requests := self.ledgers.on_entries(link.ledger, entries):
            sizes = await self._store.sizes([request.entry.cid for request in requests])
            for request, size in zip(requests, sizes, strict=True):
                self.ledgers.on_lookup(link.ledger, request, size)
            if link.ledger.presences:
                link.send_control()
            self.dispatch()

    def wanted(self) -> list[Cid]:
        """The blocks that peers are waiting for us to get."""
        return [
            next(iter(waiting)).requests[multihash].entry.cid
            for multihash, waiting in self.ledgers.missing.items()
        ]

    def dispatch(self) -> None:
        """Send pending answers, and begin as many batches as there is room for."""
        while self.ledgers.answered:
            ledger, _ = self.ledgers.answered.popitem()
            if ledger.presences:
                self._links[ledger.peer].send_control_soon()
        while self.ledgers.waiting_peers:
            now = self._loop.time()
            if now < self._bucket.ready_at:
                delay = self._bucket.ready_at - now + 0.001
                self._pacer = self._pacer or self._loop.call_later(delay, self._paced)
                self._reassure_soon()
                return
            if not self._begin_batch(now):
                return

    def close(self) -> None:
        for timer in self._pacer, self._review, self._reassurance:
            if timer:
                timer.cancel()

    def _paced(self) -> None:
        self._pacer = None
        self.dispatch()

    def _reassure_soon(self) -> None:
        if self._reassurance is None:
            self._reassurance = self._loop.call_later(REASSURE_SECONDS, self._reassure)

    def _reassure(self) -> None:
        """Say "have" for each peer's next block. At a low limit, a peer can wait for its turn for
        longer than its timeout."""
        self._reassurance = None
        for link in self._links.values():
            if link.peer.is_shoal and (waiting := link.ledger.head()):
                self.ledgers.queue_presence(link.ledger, Presence(waiting.entry.cid, True))
        self.dispatch()

    def _begin_batch(self, now: float) -> bool:
        ledger, limit = self.ledgers.next_small_batch(), SMALL_BATCH_BYTES
        holds_slot = ledger is None
        if ledger is None:
            if len(self._slot_holders) >= self._slot_limit:
                self._review_soon()
                return False
            if (ledger := self.ledgers.next_peer(now)) is None:
                return False
            shared = self.ledgers.waiting_peers > 1 or len(self._slot_holders) > ledger.batches
            limit = SHARED_BATCH_BYTES if shared or self._bucket.limited else SOLE_PEER_BATCH_BYTES
        link = self._links[ledger.peer]
        cids, size = self.ledgers.take(ledger, limit, now)
        self._bucket.spend(size, now)
        self._budget.take(size)
        if holds_slot:
            self._slot_holders.append(link)
        self._tasks.spawn(self._send(link, cids, size, holds_slot=holds_slot))
        return True

    async def _send(self, link: PeerLink, cids: list[Cid], size: int, *, holds_slot: bool) -> None:
        try:
            blocks = []
            for cid, data in zip(cids, await self._read(cids), strict=True):
                if data is None:
                    self.ledgers.queue_presence(link.ledger, Presence(cid, False))
                else:
                    blocks.append(Block(cid, data))
            await self._write(link, blocks)
        except StreamError:
            link.on_broken(link)
        finally:
            self._budget.give_back(size)
            self.ledgers.finish(link.ledger, size)
            if holds_slot:
                self._slot_holders.remove(link)
        self.dispatch()

    async def _read(self, cids: list[Cid]) -> Sequence[bytes | memoryview | None]:
        try:
            return await self._store.read(cids)
        except ShoalError as error:
            log.warning("cannot serve %s: %s", cids[0], error)
            return [None] * len(cids)

    async def _write(self, link: PeerLink, blocks: list[Block]) -> None:
        if not blocks:
            return
        connection = link.connection()
        if connection and (sender := connection.batches):
            connection.used_at = self._loop.time()
            level = sender.compression_level(connection.rtt, self._upload_limit)
            written = sender.write(blocks, level, self._refund)
            self._count_sent(link, blocks)
            sending = partial(asyncio.shield, written)
            await _unless_stuck(connection, sending, lambda: sender.written_bytes)
            sender.check()
        else:
            stream = link.blocks.stream()
            for group in batch.groups(blocks, MESSAGE_BYTES):
                stream.write_nowait(*message.encode_blocks(group))
            self._count_sent(link, blocks)
            await _unless_stuck(stream.connection, stream.drain, lambda: stream.flow.sent)

    def _count_sent(self, link: PeerLink, blocks: list[Block]) -> None:
        size = sum([len(data) for _, data in blocks])
        link.sent_bytes += size
        self.sent_bytes += size

    def _refund(self, saved: int) -> None:
        """The upload limit is on bytes as they are on the wire, so compression lets more go."""
        self._bucket.spend(-saved, self._loop.time())
        if self._pacer:
            self._pacer.cancel()
            self._paced()

    def _review_soon(self) -> None:
        if self._review is None:
            self._review = self._loop.call_later(
                upload_slots.PERIOD_SECONDS, self._review_slots, self._departed_bytes()
            )

    def _review_slots(self, departed_before: int) -> None:
        self._review = None
        if self.ledgers.waiting_peers and len(self._slot_holders) >= self._slot_limit:
            departed = self._departed_bytes() - departed_before
            self._slots.on_period(departed / upload_slots.PERIOD_SECONDS)
            self.dispatch()
        else:
            self._slots.on_idle_period()
        if self._slots.limit > upload_slots.MIN_SLOTS:
            self._review_soon()

    @property
    def _slot_limit(self) -> int:
        return self._slots.limit if self._budget.free else upload_slots.MIN_SLOTS

    def _departed_bytes(self) -> int:
        """`sent_bytes`, without the bytes that are still queued."""
        return self.sent_bytes - sum(link.unsent_bytes for link in self._links.values())


async def _unless_stuck(
    connection: Connection, sending: Callable[[], Awaitable[None]], sent: Callable[[], int]
) -> None:
    """Wait for `sending`. Close the connection if the count of `sent` bytes stops growing."""
    while True:
        before = sent()
        try:
            async with asyncio.timeout(STUCK_SECONDS):
                return await sending()
        except TimeoutError:
            if sent() == before:
                connection.close("it does not read the blocks that it asked for")
