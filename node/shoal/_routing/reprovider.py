"""Decides when provider records go out on one DHT.

Three kinds of work run side by side, so that none waits for another: new roots go out at
once; older roots follow changes among their nearest peers, and are renewed before they
expire; and inner keys go out in bulk.
"""

import asyncio
import logging
from collections import Counter
from collections.abc import AsyncIterator, Sequence
from functools import cache

from shoal._routing.dht import Dht
from shoal._routing.placement import Placement, place
from shoal._routing.provided_keys import ProvidedKeys
from shoal._runtime import Environment, now, pulse, woken
from shoal.errors import ShoalError
from shoal_protocol.dht import Contact, providers
from shoal_protocol.formats import Cid
from shoal_protocol.wire import PeerId

REPUBLISH_SECONDS = 22 * 3600.0
REVIEW_SECONDS = 3600.0
"""Our table shows few of the changes around a far key. Looking the key up shows them all."""
RETRY_SECONDS = 60.0
PAUSE_SECONDS = 2.0
MAX_URGENT_BATCHES = 8
MAX_NOTED_CHANGES = 256

log = logging.getLogger("shoal.dht")

BATCH_KEYS = 100_000
MAX_PER_PEER = providers.MAX_PER_PEER // 2
"""Between renewals. A server drops a peer's oldest records first, and those could be roots."""


class Reprovider:
    def __init__(
        self, dht: Dht, provided: ProvidedKeys, env: Environment, progress: asyncio.Event
    ) -> None:
        self._dht = dht
        self._provided = provided
        self._env = env
        self._progress = progress
        self._placements: dict[bytes, Placement] = {}
        self._urgent: dict[bytes, bool] = {}  # True once a batch has taken the key
        self._batches: list[asyncio.Task[None]] = []
        self._changes: list[tuple[Contact, bool]] = []
        self._changed = asyncio.Event()
        self._renewal_due = False
        self._renewing = 0
        self._inner = BulkProvider(dht, provided)
        dht.peers.on_change.subscribe(self._note_change)

    def start(self) -> None:
        self._changed.set()
        self._dht.tasks.spawn(self._keep_placed())
        self._inner.start()

    @property
    def ready(self) -> bool:
        return self._dht.can_announce

    @property
    def backlog(self) -> int:
        return len(self._unplaced()) + self._renewing + self._inner.backlog

    def has_placed(self, key: bytes) -> bool:
        return key in self._placements

    def add(self, key: bytes) -> None:
        """Announce a key at once, unless that has been done."""
        self._inner.add(key)  # More of its DAG may have arrived since it was announced.
        if key in self._placements or key in self._urgent or not self.ready:
            return
        self._urgent[key] = False
        self._batches = [task for task in self._batches if not task.done()]
        if len(self._batches) < MAX_URGENT_BATCHES:
            self._batches.append(self._dht.tasks.spawn(self._place_urgent()))

    def renew(self) -> None:
        """Send every record again."""
        self._renewal_due = True
        self._changed.set()

    def _note_change(self, contact: Contact, member: bool) -> None:
        if len(self._changes) < MAX_NOTED_CHANGES:
            self._changes.append((contact, member))
        self._changed.set()

    async def _place_urgent(self) -> None:
        while keys := [key for key, taken in self._urgent.items() if not taken]:
            self._urgent.update(dict.fromkeys(keys, True))
            await place(self._dht, keys, self._missing_at, self._placed)
            for key in keys:
                del self._urgent[key]
            if not all(map(self.has_placed, keys)):
                self._changed.set()

    async def _keep_placed(self) -> None:
        review_at, renewed = now() + REVIEW_SECONDS, (now(), self._env.wall_time())
        while True:
            retry_at = now() + RETRY_SECONDS if self.ready and self._unplaced() else review_at
            await woken(self._changed, min(review_at, retry_at))
            if running := [task for task in self._batches if not task.done()]:
                # Their lookups cause changes, which their placements will show to be harmless.
                await asyncio.wait(running, timeout=RETRY_SECONDS)
            changes, self._changes = self._changes, []
            if reviewing := now() >= review_at:
                review_at = now() + REVIEW_SECONDS
            # The loop's clock stands still while the machine sleeps, but records age.
            age = max(now() - renewed[0], self._env.wall_time() - renewed[1])
            if self.ready and (self._renewal_due or age >= REPUBLISH_SECONDS):
                self._renewal_due, renewed = False, (now(), self._env.wall_time())
                await self._renew()
            elif reviewing:
                await self._place(await self._still_provided())
            else:
                await self._place(self._unplaced() + self._upset_by(changes))
            if self.ready:
                self._inner.resume()
                await asyncio.sleep(PAUSE_SECONDS)

    async def _place(self, keys: list[bytes]) -> None:
        if keys and self.ready:
            await place(self._dht, keys, self._missing_at, self._placed)

    async def _renew(self) -> None:
        def placed(keys: Sequence[bytes], placement: Placement) -> None:
            self._renewing -= len(keys)
            self._placed(keys, placement)

        keys = await self._still_provided()
        self._renewing = len(keys)
        await place(self._dht, keys, lambda _, keys: keys, placed)
        self._inner.renew()

    async def _still_provided(self) -> list[bytes]:
        try:
            await self._provided.prune()
        except ShoalError as error:
            log.warning("cannot tell which roots are still stored: %s", error)
        for key in [key for key in self._placements if not self._provided.tracks(key)]:
            del self._placements[key]
        return self._provided.tracked()

    def _unplaced(self) -> list[bytes]:
        return [key for key in self._provided.tracked() if key not in self._placements]

    def _upset_by(self, changes: list[tuple[Contact, bool]]) -> list[bytes]:
        @cache
        def upset(placement: Placement) -> bool:
            return any(placement.upset_by(*change) for change in changes)

        tracks = self._provided.tracks
        return [key for key, each in self._placements.items() if upset(each) and tracks(key)]

    def _missing_at(self, peer: PeerId, keys: Sequence[bytes]) -> list[bytes]:
        placements = self._placements
        return [key for key in keys if key not in placements or peer not in placements[key].holders]

    def _placed(self, keys: Sequence[bytes], placement: Placement) -> None:
        for key in keys:
            if placement.holders:
                self._placements[key] = placement
            else:
                self._placements.pop(key, None)
        pulse(self._progress)


class BulkProvider:
    """Announces the keys inside roots, where the `provide` setting asks for that."""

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
