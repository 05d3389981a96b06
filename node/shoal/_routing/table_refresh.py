"""Keeps a routing table full of live peers."""

import asyncio
import random
from collections.abc import Iterable

from shoal._routing.dht_client import Dht, complete, converged
from shoal._runtime import now, woken
from shoal_protocol.dht import Contact, DhtMessage, MessageType
from shoal_protocol.dht.keyspace import random_key
from shoal_protocol.dht.lookup import IN_FLIGHT

REFRESH_SECONDS = 600.0
MAX_REFRESHED_BUCKETS = 15
QUIET_SECONDS = 3600.0
"""A member not heard from for this long is sent a query, to see whether it is still there."""
USELESS_SECONDS = 3 * 3600.0
"""A member that has helped no lookup for this long gives way to a waiting peer."""
SETTLE_SECONDS = 1.0
RETRY_LOST_SECONDS = 15.0
RETRIES_PER_REFRESH = 2


class TableRefresh:
    def __init__(self, dht: Dht, rng: random.Random) -> None:
        self._dht = dht
        self._peers = dht.peers
        self._random = rng
        self._join_due = asyncio.Event()
        """Set when there may be new peers to meet: we have a first or a configured peer, a lost
        peer is back, or our network has changed."""
        self._retry_due = asyncio.Event()
        self._peers.on_change.subscribe(self._changed)

    def start(self) -> None:
        self._dht.tasks.spawn(self._keep_fresh())
        self._dht.tasks.spawn(self._keep_retrying_lost())

    async def join(self) -> None:
        """Meet our nearest peers, which is also how they learn of us."""
        await self._dht.look_up(DhtMessage(MessageType.FIND_NODE, self._dht.host.id), complete)

    def retry_lost_soon(self) -> None:
        """Try the lost peers soon. Something was not found, and a partition may have healed."""
        self._retry_due.set()

    def rejoin(self) -> None:
        """Our addresses have changed. Peers learn the new ones only when we dial them."""
        self._join_due.set()
        self.retry_lost_soon()

    def _changed(self, contact: Contact, member: bool) -> None:
        size = len(self._peers.table)
        if member and (size == 1 or contact.id in self._peers.configured):
            self._join_due.set()
        elif not size:
            self.retry_lost_soon()

    async def _keep_fresh(self) -> None:
        while True:
            if not await woken(self._join_due, now() + REFRESH_SECONDS):
                await self._refresh()
            elif self._dht.host.listens:  # Other nodes are mostly commands that soon exit.
                await asyncio.sleep(SETTLE_SECONDS)  # Other bootstrappers may yet answer.
                self._join_due.clear()
                await self.join()
                await self._refresh_buckets(narrow=False)

    async def _refresh(self) -> None:
        table = self._peers.table
        for contact in table.useless(now() - USELESS_SECONDS):
            self._peers.remove(contact)
        if len(table):
            await self._explore(self._dht.host.id, narrow=True)
            await self._refresh_buckets(narrow=True)
        quiet = [each.contact for each in table.entries() if each.heard < now() - QUIET_SECONDS]
        await self._probe(quiet)
        lost = list(self._peers.lost.values())
        await self._retry_lost(self._random.sample(lost, min(len(lost), RETRIES_PER_REFRESH)))

    async def _refresh_buckets(self, *, narrow: bool) -> None:
        """Look up a random key in each bucket but the last, which a lookup of our own ID covers."""
        table = self._peers.table
        for shared in range(min(len(table.buckets) - 1, MAX_REFRESHED_BUCKETS)):
            await self._explore(random_key(table.position, shared, self._random), narrow=narrow)

    async def _explore(self, key: bytes, *, narrow: bool) -> None:
        await self._dht.look_up(DhtMessage(MessageType.FIND_NODE, key), converged, narrow=narrow)

    async def _keep_retrying_lost(self) -> None:
        """Retry the lost peers on request. With an empty table, keep retrying, ever more rarely."""
        pause = RETRY_LOST_SECONDS
        while True:
            alone = self._peers.lost and not len(self._peers.table)
            await woken(self._retry_due, now() + pause if alone else None)
            pause = min(2 * pause, REFRESH_SECONDS) if alone else RETRY_LOST_SECONDS
            await asyncio.sleep(SETTLE_SECONDS)
            await self._retry_lost(list(self._peers.lost.values()))
            await asyncio.sleep(RETRY_LOST_SECONDS)

    async def _retry_lost(self, lost: list[Contact]) -> None:
        if await self._probe(lost):
            self._join_due.set()

    async def _probe(self, contacts: Iterable[Contact]) -> bool:
        """Send each peer a query, so that `Dht.ask` updates the table. True if one answered."""
        request = DhtMessage(MessageType.FIND_NODE, self._dht.host.id)
        slots = asyncio.Semaphore(2 * IN_FLIGHT)

        async def probe(contact: Contact) -> bool:
            async with slots:
                return await self._dht.ask(contact, request, useful=False) is not None

        return any(await asyncio.gather(*map(probe, contacts)))
