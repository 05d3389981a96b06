"""One machine of a fleet: a real replica, driven on a modelled disk."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from random import Random
from typing import Protocol

from shoal_protocol.membership.profiles import Offer
from shoal_protocol.replication.actions import (
    CancelFetch,
    CheckCopy,
    CheckKind,
    DropCopy,
    FetchCopy,
    SendToMembers,
)
from shoal_protocol.replication.messages import CopyReport
from shoal_protocol.replication.policy import ReplicaPolicy
from shoal_protocol.replication.replica import Replica
from shoal_protocol.wire import PeerId
from shoal_simnet._fleet.audit import CopiesAudit

MIB = 1024 * 1024
BLOCK_BYTES = MIB
LINE_BYTES_PER_SECOND = 100 * MIB
REPAIR_BYTES_PER_SECOND = 50 * MIB
READ_BYTES_PER_SECOND = {CheckKind.CONFIRMATION: 200 * MIB, CheckKind.SCRUB: 16 * MIB}
CHUNK_SECONDS = 10.0
"""A transfer looks for a source so often."""
FETCH_TIMEOUT_SECONDS = 30.0
SAVE_SECONDS = 600.0
"""Far longer than a node's, so that a crash loses more."""
ROOMY_DISK_BYTES = 2**60


class FleetLinks(Protocol):
    members: dict[PeerId, Offer]

    def send(self, sender: "FleetMachine", action: SendToMembers) -> None: ...

    def reached_by(self, machine: "FleetMachine") -> "dict[PeerId, FleetMachine]": ...


class FleetMachine:
    replica: Replica

    def __init__(
        self,
        peer: PeerId,
        offer: Offer,
        policy: ReplicaPolicy,
        links: FleetLinks,
        audit: CopiesAudit,
        random: Random,
    ) -> None:
        self.id, self.offer, self.policy = peer, offer, policy
        self.latency = random.uniform(0.001, 0.08)
        self.date_offset = 0.0
        self.is_up = False
        self.pinned: dict[bytes, int] = {}
        self._links, self._audit, self._random = links, audit, random
        self._loop = asyncio.get_running_loop()
        self._rows: dict[bytes, bytes] = {}
        self._cached: dict[bytes, int] = {}
        """The bytes that unfinished fetches have left on the disk."""
        self._noticed: set[bytes] = set()
        """The rotten copies whose bad block has been read, and so dropped."""
        self._is_disk_full = False
        self._slept = self._asleep_at = self._saved_at = 0.0
        self._timers: dict[object, tuple[asyncio.TimerHandle, Callable[[], None]]] = {}
        self._paused: list[tuple[object, float, Callable[[], None]]] = []
        self._step_at = 0.0

    # Power

    def start(self) -> None:
        self.is_up, self._paused = True, []
        self.replica = Replica(self.id, self.policy, self._random, *self._clocks())
        self.replica.saved.load(sorted(self._rows.items()))
        with self.acting() as replica:
            replica.start(self.pinned, is_active=True)
            replica.set_members(dict(self._links.members), self.offer)
        self.set_disk_full(self._is_disk_full)

    def stop(self, *, crash: bool) -> None:
        if not crash:
            self.replica.advance(*self._clocks())
            self.save()
        self.sleep()

    def sleep(self) -> None:
        """Its monotonic clock stands still, as on a real laptop."""
        self.is_up, self._asleep_at = False, self._loop.time()
        timers, self._timers = self._timers, {}
        self._paused = [(key, t.when() - self._asleep_at, job) for key, (t, job) in timers.items()]
        for timer, _ in timers.values():
            timer.cancel()

    def wake(self) -> None:
        self.is_up = True
        self._slept += self._loop.time() - self._asleep_at
        for key, left, job in self._paused:
            self._later(key, left, job)
        self.follow_members()
        self.set_disk_full(self._is_disk_full)

    def follow_members(self) -> None:
        with self.acting() as replica:
            replica.set_members(dict(self._links.members), self.offer)

    def set_disk_full(self, is_full: bool) -> None:
        self._is_disk_full = is_full
        if self.is_up:
            with self.acting() as replica:
                replica.set_store_room(0 if is_full else ROOMY_DISK_BYTES)

    # Driving the replica

    def _clocks(self) -> tuple[float, float]:
        now = self._loop.time()
        return now - self._slept, now + self.date_offset

    @contextmanager
    def acting(self) -> Iterator[Replica]:
        self.replica.advance(*self._clocks())
        yield self.replica
        self.step()

    def deliver(self, sender: PeerId, action: SendToMembers) -> None:
        self.replica.advance(*self._clocks())
        self.replica.receive(sender, action.message)
        self.step()

    def _on_timer(self) -> None:
        self.replica.advance(*self._clocks())
        self.step()

    def step(self) -> None:
        replica = self.replica
        for action in replica.step():
            match action:
                case SendToMembers(_, message):
                    if isinstance(message, CopyReport) and message.is_confirmed:
                        self.save()
                    self._links.send(self, action)
                case FetchCopy(key):
                    self._later(key, 2 * self.latency, partial(self._fetch, key, 0, 0.0))
                case CancelFetch(key):
                    self._later(key, 0.0, partial(self._fail, key, "cancelled"))
                case CheckCopy():
                    self._begin_check(action)
                case DropCopy(key):
                    self._drop(key)
        now = replica.view.clock.now
        if now > self._saved_at + SAVE_SECONDS and replica.saved.unsaved_count:
            self.save()
        # A step that comes too early does no harm, so the timer is only ever brought forward.
        if replica.deadline < self._step_at or "step" not in self._timers:
            self._step_at = replica.deadline
            self._later("step", replica.deadline - now, self._on_timer)

    def _later(self, key: object, delay: float, job: Callable[[], None]) -> None:
        def run() -> None:
            del self._timers[key]
            job()

        if old := self._timers.get(key):
            old[0].cancel()
        self._timers[key] = self._loop.call_later(max(0.0, delay), run), job

    def save(self) -> None:
        self._saved_at = self.replica.view.clock.now
        if not self._is_disk_full:
            for key, row in self.replica.saved.take_unsaved().items():
                if row is None:
                    self._rows.pop(key, None)
                else:
                    self._rows[key] = row

    # Jobs

    def _has_source(self, key: bytes) -> bool:
        """Two rotten copies have lost different blocks, so together they are a source."""
        root, reached = self._audit.roots[key], self._links.reached_by(self)
        if root.author in reached or not reached.keys().isdisjoint(root.sound):
            return True
        return sum(it in reached or it == self.id for it in root.rotten) > 1

    def _fetch(self, key: bytes, arrived: int, stalled_for: float) -> None:
        """`arrived` bytes were on their way since the last call."""
        size, jobs = self._audit.roots[key].size, self.replica.jobs
        if self._is_disk_full:
            return self._fail(key, "the disk is full", lacks_room=True)
        lacking = 0 if self._audit.roots[key].author == self.id else size - self._cached.get(key, 0)
        if key in self.pinned:
            lacking = min(size, BLOCK_BYTES) if self.id in self._audit.roots[key].rotten else 0
        if lacking and not self._has_source(key):
            if stalled_for >= FETCH_TIMEOUT_SECONDS:
                return self._fail(key, "no source")
            waited = stalled_for + CHUNK_SECONDS
            return self._later(key, CHUNK_SECONDS, lambda: self._fetch(key, 0, waited))
        self._audit.moved_bytes += arrived
        if key not in self.pinned:
            self._cached[key] = size - lacking + arrived
        if arrived >= lacking:
            return self._finish(key, size)
        is_paced = jobs.is_paced(self.replica.root(key))
        rate = (REPAIR_BYTES_PER_SECOND if is_paced else LINE_BYTES_PER_SECOND) / len(jobs.running)
        chunk = min(lacking - arrived, int(rate * CHUNK_SECONDS))
        return self._later(key, chunk / rate, lambda: self._fetch(key, chunk, 0.0))

    def _finish(self, key: bytes, size: int) -> None:
        if not self.replica.jobs.reserve(self.replica.root(key), size):
            return self._fail(key, "the offer is used up", lacks_room=True)
        self.save()
        self._cached.pop(key, None)
        self._noticed.discard(key)
        self.pinned[key] = size
        self._audit.stored(key, self.id, self.offer.size)
        with self.acting() as replica:
            replica.fetched(key, size, 0.0)
        return None

    def _fail(self, key: bytes, failure: str, *, lacks_room: bool = False) -> None:
        with self.acting() as replica:
            replica.fetch_failed(key, failure, lacks_room=lacks_room)

    def _begin_check(self, check: CheckCopy) -> None:
        """It sees the copy as it is now, and so misses rot that strikes while it reads."""
        key, kind = check
        if kind is not CheckKind.PRESENCE and self.id in self._audit.roots[key].rotten:
            self._noticed.add(key)
        is_whole = key not in self._noticed

        def end() -> None:
            with self.acting() as replica:
                replica.checked(kind, is_whole)

        rate = READ_BYTES_PER_SECOND.get(kind)
        self._later(kind, self.pinned[key] / rate if rate else 0.001, end)

    def _drop(self, key: bytes) -> None:
        nearby = [self, *self._links.reached_by(self).values()]

        def is_known_nearby(wish_id: int) -> bool:
            return any(it.replica.view.roots.wishes.get(wish_id) for it in nearby)

        def end() -> None:
            with self.acting() as replica:
                replica.dropped(key)

        del self.pinned[key]
        self._noticed.discard(key)
        self._audit.dropped(key, self.id, is_known_nearby)
        self._later(key, 0.005, end)
