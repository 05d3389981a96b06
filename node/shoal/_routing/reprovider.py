"""Decides when provider records go out on one DHT.

Three kinds of work run side by side, so that none waits for another: new roots go out at
once; older roots follow changes among their nearest peers, and are renewed before they
expire; and inner keys go out in bulk.
"""

import asyncio
import logging
from collections.abc import Sequence
from functools import cache

from shoal._routing.bulk_provider import BulkProvider
from shoal._routing.dht import Dht
from shoal._routing.placement import Placement, place
from shoal._routing.provided_keys import ProvidedKeys
from shoal._runtime.environment import Environment
from shoal._runtime.waiting import now, pulse, woken
from shoal.errors import ShoalError
from shoal_protocol.dht.contact import Contact
from shoal_protocol.wire.peer_id import PeerId

REPUBLISH_SECONDS = 22 * 3600.0
REVIEW_SECONDS = 3600.0
"""Our table shows few of the changes around a far key. Looking the key up shows them all."""
RETRY_SECONDS = 60.0
PAUSE_SECONDS = 2.0
MAX_URGENT_BATCHES = 8
MAX_NOTED_CHANGES = 256

log = logging.getLogger("shoal.dht")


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
