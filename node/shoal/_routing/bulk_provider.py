"""Announces the keys inside roots, where the `provide` setting asks for that."""

import asyncio
import logging
from collections import Counter
from collections.abc import AsyncIterator, Sequence

from shoal._routing.dht import Dht
from shoal._routing.placement import Placement, place
from shoal._routing.provided_keys import ProvidedKeys
from shoal._runtime.waiting import woken
from shoal.errors import ShoalError
from shoal_protocol.dht import providers
from shoal_protocol.formats.cid import Cid
from shoal_protocol.wire.peer_id import PeerId

BATCH_KEYS = 100_000
MAX_PER_PEER = providers.MAX_PER_PEER // 2
"""Between renewals. A server drops a peer's oldest records first, and those could be roots."""

log = logging.getLogger("shoal.dht")


class BulkProvider:
    def __init__(self, dht: Dht, provided: ProvidedKeys) -> None:
        self.backlog = 0
        self._dht = dht
        self._provided = provided
        self._everything_due = True
        self._roots_due: dict[bytes, Cid] = {}
        self._work = asyncio.Event()
        self._sent: Counter[PeerId] = Counter()

    def start(self) -> None:
        if self._provided.has_inner:
            self._dht.tasks.spawn(self._run())

    def add(self, key: bytes) -> None:
        if self._provided.has_inner and (root := self._provided.roots.get(key)):
            self._roots_due[key] = root
            self.resume()

    def renew(self) -> None:
        self._everything_due = True
        self._sent.clear()

    def resume(self) -> None:
        """Do what is due, if there are peers now."""
        self._work.set()

    async def _run(self) -> None:
        while True:
            await woken(self._work, None)
            if not self._dht.can_announce:
                continue
            keys = self._take_due()
            try:
                while batch := await _take(keys, BATCH_KEYS):
                    self.backlog = len(batch)
                    await place(self._dht, batch, self._within_allowance, self._placed)
            except ShoalError as error:
                log.warning("cannot list the blocks to announce: %s", error)

    def _take_due(self) -> AsyncIterator[bytes]:
        roots, self._roots_due = self._roots_due.values(), {}
        everything, self._everything_due = self._everything_due, False
        return self._provided.all_inner() if everything else self._provided.inner(roots)

    def _within_allowance(self, peer: PeerId, keys: Sequence[bytes]) -> Sequence[bytes]:
        keys = keys[: MAX_PER_PEER - self._sent[peer]]
        self._sent[peer] += len(keys)
        return keys

    def _placed(self, keys: Sequence[bytes], _: Placement) -> None:
        self.backlog -= len(keys)


async def _take(keys: AsyncIterator[bytes], count: int) -> list[bytes]:
    distinct: dict[bytes, None] = {}
    while len(distinct) < count and (key := await anext(keys, None)) is not None:
        distinct[key] = None
    return list(distinct)
