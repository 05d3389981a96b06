"""Keeps a routing table full of live peers."""

import asyncio
import random
from collections.abc import Iterable

from shoal._routing.dht import Dht, complete, converged
from shoal._runtime import now, woken
from shoal_protocol.dht import Contact, DhtMessage, MessageType
from shoal_protocol.dht.keyspace import random_key
from shoal_protocol.dht.lookup import IN_FLIGHT

REFRESH_SECONDS = 600.0
MAX_REFRESHED_BUCKETS = 15
QUIET_SECONDS = 3600.0
"""A member not heard from for this long is asked whether it lives."""
USELESS_SECONDS = 3 * 3600.0
"""A member that has helped no lookup for this long gives way to a waiting peer."""
SETTLE_SECONDS = 1.0
RECALL_SECONDS = 15.0
RECALLED_PER_REFRESH = 2


class TableRefresh:
    def __init__(self, dht: Dht, chance: random.Random) -> None:
        self._dht = dht
        self._peers = dht.peers
        self._chance = chance
        self._new_ground = asyncio.Event()
        self._missing = asyncio.Event()
        self._peers.on_change.subscribe(self._changed)

    def start(self) -> None:
        self._dht.tasks.spawn(self._keep_fresh())
        self._dht.tasks.spawn(self._keep_recalling())

    async def join(self) -> None:
        """Meet our nearest peers, which is also how they learn of us."""
        await self._dht.look_up(DhtMessage(MessageType.FIND_NODE, self._dht.host.id), complete)

    def recall(self) -> None:
        """Try the lost peers soon. Something was not found, and a partition may have healed."""
        self._missing.set()

    def rejoin(self) -> None:
        """This node has moved. Its peers learn where it is only when it calls them."""
        self._new_ground.set()
        self.recall()

    def _changed(self, contact: Contact, member: bool) -> None:
        size = len(self._peers.table)
        if member and (size == 1 or self._peers.is_configured(contact.id)):
            self._new_ground.set()
        elif not size:
            self.recall()

    async def _keep_fresh(self) -> None:
        while True:
            if not await woken(self._new_ground, now() + REFRESH_SECONDS):
                await self._refresh()
            elif self._dht.host.listens:  # A node that only dials is mostly a short command.
                await asyncio.sleep(SETTLE_SECONDS)  # Other bootstrappers may yet answer.
                self._new_ground.clear()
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
        await self._recall(self._chance.sample(lost, min(len(lost), RECALLED_PER_REFRESH)))

    async def _refresh_buckets(self, *, narrow: bool) -> None:
        """Each but our own bucket, which the lookup of our own ID covers."""
        table = self._peers.table
        for shared in range(min(len(table.buckets) - 1, MAX_REFRESHED_BUCKETS)):
            await self._explore(random_key(table.position, shared, self._chance), narrow=narrow)

    async def _explore(self, key: bytes, *, narrow: bool) -> None:
        await self._dht.look_up(DhtMessage(MessageType.FIND_NODE, key), converged, narrow=narrow)

    async def _keep_recalling(self) -> None:
        """A node left with no peer goes on trying, ever more rarely."""
        pause = RECALL_SECONDS
        while True:
            alone = self._peers.lost and not len(self._peers.table)
            await woken(self._missing, now() + pause if alone else None)
            pause = min(2 * pause, REFRESH_SECONDS) if alone else RECALL_SECONDS
            await asyncio.sleep(SETTLE_SECONDS)
            await self._recall(list(self._peers.lost.values()))
            await asyncio.sleep(RECALL_SECONDS)

    async def _recall(self, lost: list[Contact]) -> None:
        if await self._probe(lost):
            self._new_ground.set()

    async def _probe(self, contacts: Iterable[Contact]) -> bool:
        """Ask each peer anything; `Dht.ask` updates the table. True if one answered."""
        request = DhtMessage(MessageType.FIND_NODE, self._dht.host.id)
        slots = asyncio.Semaphore(2 * IN_FLIGHT)

        async def probe(contact: Contact) -> bool:
            async with slots:
                return await self._dht.ask(contact, request, useful=False) is not None

        return any(await asyncio.gather(*map(probe, contacts)))
