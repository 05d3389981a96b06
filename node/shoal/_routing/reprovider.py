"""Decides when provider records go out on one DHT. `placement` sends them.

*Tracked* keys are the roots and the rendezvous keys: we remember which peers hold their records.
*Inner* keys are the entries or blocks below the roots. They are too many to track.

The life of a tracked key
-------------------------

    add --> URGENT --> PLACED        URGENT:   in `_urgent`
              |         ^  |         PLACED:   in `_placements`
              |         |  v         UNPLACED: in neither
              +-----> UNPLACED

After each attempt to place it, a key is PLACED if some near peer holds its record, and UNPLACED if
none does. Pins found at startup, and keys added while we cannot announce, begin as UNPLACED.

Three kinds of work run side by side, so that a large job does not delay a new root:

- Up to MAX_URGENT_BATCHES tasks place URGENT keys at once.
- `BulkProvider` sends inner keys: those of each new root, and all of them at startup and after
  each renewal.
- `_keep_placed` maintains the tracked keys. Each round does the first of these that is due:

  Round    When                                    What is sent
  -------  --------------------------------------  --------------------------------------------
  renewal  Every REPUBLISH_SECONDS, before the     Every key, to all of its nearest peers.
           records expire; or after `renew`.
  review   Every REVIEW_SECONDS.                   Every key, to near peers that lack it.
  repair   The routing table has changed; or, for  UNPLACED keys, and keys whose placement the
           UNPLACED keys, every RETRY_SECONDS.     change outdates, to near peers that lack them.

Invariants
----------

- A placement in `_placements` has at least one holder.
- Each URGENT key is taken by exactly one batch.
- New work begins only while `Dht.can_announce`. A table change wakes `_keep_placed` to try again.
- A root that has left the store is forgotten at the next review or renewal. Its records are not
  withdrawn: they expire.
"""

import asyncio
import logging
from collections import Counter
from collections.abc import AsyncIterator, Sequence
from functools import cache

from shoal._routing.dht_client import Dht
from shoal._routing.placement import Placement, place
from shoal._routing.provided_keys import ProvidedKeys
from shoal._runtime import Emitter, Environment, now, woken
from shoal.errors import ShoalError
from shoal_protocol.dht import Contact, providers
from shoal_protocol.formats import Cid
from shoal_protocol.wire import PeerId

REPUBLISH_SECONDS = 22 * 3600.0
REVIEW_SECONDS = 3600.0
"""How often every tracked key is looked up again. Our routing table shows only a few of the peers
that come and go near a distant key, but a lookup shows them all."""
RETRY_SECONDS = 60.0
PAUSE_SECONDS = 2.0
MAX_URGENT_BATCHES = 8
MAX_PENDING_CHANGES = 256

log = logging.getLogger("shoal.dht")

BATCH_KEYS = 100_000
MAX_PER_PEER = providers.MAX_PER_PEER // 2
"""The most inner keys sent to one server between renewals. A server that has too many of our
records drops the oldest first, and those could be roots."""


class Reprovider:
    def __init__(self, dht: Dht, provided: ProvidedKeys, env: Environment) -> None:
        self.on_placed = Emitter[()]()
        """Called after each attempt to place tracked keys, whether or not a peer took them."""
        self._dht = dht
        self._provided = provided
        self._env = env
        self._placements: dict[bytes, Placement] = {}
        self._urgent: dict[bytes, bool] = {}  # True once a batch has taken the key
        self._batches: list[asyncio.Task[None]] = []
        self._changes: list[tuple[Contact, bool]] = []
        self._changed = asyncio.Event()
        self._renewal_due = False
        self._renewing = 0
        self._inner = BulkProvider(dht, provided)
        dht.peers.on_change.subscribe(self._on_table_change)

    def start(self) -> None:
        self._changed.set()
        self._dht.tasks.spawn(self._keep_placed())
        self._inner.start()

    @property
    def backlog(self) -> int:
        return len(self._unplaced()) + self._renewing + self._inner.backlog

    def has_placed(self, key: bytes) -> bool:
        return key in self._placements

    def add(self, key: bytes) -> None:
        """Announce a key at once, unless that has been done."""
        self._inner.add(key)  # More of its DAG may have arrived since it was announced.
        if key in self._placements or key in self._urgent or not self._dht.can_announce:
            return
        self._urgent[key] = False
        self._batches = [task for task in self._batches if not task.done()]
        if len(self._batches) < MAX_URGENT_BATCHES:
            self._batches.append(self._dht.tasks.spawn(self._place_urgent()))

    def renew(self) -> None:
        """Send every record again."""
        self._renewal_due = True
        self._changed.set()

    def _on_table_change(self, contact: Contact, member: bool) -> None:
        if len(self._changes) < MAX_PENDING_CHANGES:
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
        dht, review_at = self._dht, now() + REVIEW_SECONDS
        renewed_at, renewed_date = now(), self._env.wall_time()
        while True:
            retry_at = now() + RETRY_SECONDS if dht.can_announce and self._unplaced() else review_at
            await woken(self._changed, min(review_at, retry_at))
            if running := [task for task in self._batches if not task.done()]:
                # The lookups of urgent batches change the table. Wait for their placements, which
                # take those changes into account, so that their keys are not placed twice.
                await asyncio.wait(running, timeout=RETRY_SECONDS)
            changes, self._changes = self._changes, []
            if reviewing := now() >= review_at:
                review_at = now() + REVIEW_SECONDS
            # The loop's clock stands still while the machine sleeps, but records age.
            age = max(now() - renewed_at, self._env.wall_time() - renewed_date)
            if dht.can_announce and (self._renewal_due or age >= REPUBLISH_SECONDS):
                self._renewal_due = False
                renewed_at, renewed_date = now(), self._env.wall_time()
                await self._renew()
            elif reviewing:
                await self._place(await self._still_provided())
            else:
                await self._place(self._unplaced() + self._outdated_keys(changes))
            if dht.can_announce:
                self._inner.resume()
                await asyncio.sleep(PAUSE_SECONDS)

    async def _place(self, keys: list[bytes]) -> None:
        if keys and self._dht.can_announce:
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

    def _outdated_keys(self, changes: list[tuple[Contact, bool]]) -> list[bytes]:
        @cache
        def is_outdated(placement: Placement) -> bool:
            return any(placement.is_outdated_by(*change) for change in changes)

        tracks = self._provided.tracks
        return [key for key, each in self._placements.items() if is_outdated(each) and tracks(key)]

    def _missing_at(self, peer: PeerId, keys: Sequence[bytes]) -> list[bytes]:
        placements = self._placements
        return [key for key in keys if key not in placements or peer not in placements[key].holders]

    def _placed(self, keys: Sequence[bytes], placement: Placement) -> None:
        for key in keys:
            if placement.holders:
                self._placements[key] = placement
            else:
                self._placements.pop(key, None)
        self.on_placed.emit()


class BulkProvider:
    """Announces the keys inside roots, where the `provide` setting asks for that."""

    def __init__(self, dht: Dht, provided: ProvidedKeys) -> None:
        self.backlog = 0
        self._dht = dht
        self._provided = provided
        self._all_due = True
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
        self._all_due = True
        self._sent.clear()

    def resume(self) -> None:
        """Do what is due, if there are peers now."""
        self._work.set()

    async def _run(self) -> None:
        while True:
            await woken(self._work, None)
            if not self._dht.can_announce:
                continue
            roots, self._roots_due = self._roots_due.values(), {}
            keys = self._provided.all_inner() if self._all_due else self._provided.inner(roots)
            self._all_due = False
            try:
                while batch := await _take(keys, BATCH_KEYS):
                    self.backlog = len(batch)
                    await place(self._dht, batch, self._within_peer_limit, self._placed)
            except ShoalError as error:
                log.warning("cannot list the blocks to announce: %s", error)

    def _within_peer_limit(self, peer: PeerId, keys: Sequence[bytes]) -> Sequence[bytes]:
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
