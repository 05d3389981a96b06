"""Runs a replica: gives it the time, carries out its actions, and saves its state."""

import asyncio
import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from shoal._progress import ProgressState
from shoal._replication.copier import Copier
from shoal._replication.reports import PURGE_ADVICE
from shoal._runtime import Emitter, Environment, Tasks, now, pulse, woken
from shoal._settings import Settings
from shoal._store.interface import StateTable
from shoal._units import format_size
from shoal.errors import CorruptData, NoSpace, ShoalError
from shoal_protocol import FormatError
from shoal_protocol.formats import Cid
from shoal_protocol.replication.actions import (
    CancelFetch,
    CheckCopy,
    DropCopy,
    FetchCopy,
    SendToMembers,
)
from shoal_protocol.replication.policy import ReplicaPolicy
from shoal_protocol.replication.replica import Replica
from shoal_protocol.wire import PeerId

SAVE_SECONDS = 0.5
SAVE_RETRY_SECONDS = 10.0
CLOCK_SAVE_SECONDS = 3600.0
"""The replica's own clock is saved so often, if nothing else is."""
STORE_SECONDS = 5.0
"""How often a holder looks at the store's free room, and at its count of damaged blocks."""

log = logging.getLogger("shoal.copies")


@dataclass
class _FetchJob:
    progress: ProgressState
    task: asyncio.Task[None] | None = None
    """Set while the job may be interrupted."""
    is_cancelled: bool = False


class ReplicaDriver:
    replica: Replica

    def __init__(
        self,
        own_id: PeerId,
        table: StateTable,
        copier: Copier,
        settings: Settings,
        env: Environment,
    ) -> None:
        self._id, self._table, self._copier, self._env = own_id, table, copier, env
        self._policy = ReplicaPolicy(
            settings.repair_after, settings.scrub_every, settings.keep_withdrawn
        )
        self.on_send = Emitter[SendToMembers]()
        self.stepped = asyncio.Event()
        """Pulsed after each step, for whoever waits for the replica to change."""
        self.save_failure = self.store_failure = ""
        self.on_store_failed = Emitter[()]()
        """The store cannot be used, as when the repo has been deleted. Its copies count no more."""
        self._tasks = Tasks()
        self._next_step: asyncio.Handle | None = None
        self._is_step_due = self._is_closed = False
        self._fetches: dict[bytes, _FetchJob] = {}
        self._checks: dict[asyncio.Task[None], bytes] = {}
        self._unwritten: dict[bytes, bytes | None] = {}
        self._saving, self._save_due = asyncio.Lock(), asyncio.Event()
        self._corrupt_blocks = 0

    async def open(self, *, is_active: bool) -> None:
        try:
            await self._load()
        except (CorruptData, FormatError) as error:
            log.error(
                "the record of the swarm's copies is damaged (%s), and was moved to %s. The copies "
                "here stay, and the other members will send the rest again",
                error,
                await self._table.set_aside(),
            )
            await self._load()
        pinned = await self._copier.pinned()
        with self.acting() as replica:
            replica.start(pinned, is_active=is_active)
        self._tasks.spawn(self._keep_saving())
        if is_active:
            await self.look_at_store()
            self._tasks.spawn(self._keep_looking_at_store())

    async def _load(self) -> None:
        env = self._env
        self.replica = Replica(self._id, self._policy, env.random, now(), env.wall_time())
        async for page in self._table.pages():
            self.replica.saved.load(page)

    async def close(self) -> None:
        self._is_closed = True
        if self._next_step:
            self._next_step.cancel()
        await self._tasks.close()
        if self.replica.is_active or self.replica.saved.unsaved_count:
            self.replica.advance(now(), self._env.wall_time())
            with suppress(ShoalError):
                await self.save(with_clock=True)
        await self._table.close()

    @contextmanager
    def acting(self) -> Iterator[Replica]:
        """Every call that changes the replica is made inside this, with no await in between."""
        self.replica.advance(now(), self._env.wall_time())
        try:
            yield self.replica
        finally:
            if not (self._is_step_due or self._is_closed):
                if self._next_step:
                    self._next_step.cancel()
                self._is_step_due = True
                self._next_step = asyncio.get_running_loop().call_soon(self._step)

    def _step(self) -> None:
        self._is_step_due = False
        self.replica.advance(now(), self._env.wall_time())
        for claim in self.replica.jobs.running.values():
            claim.held_up = self._fetches[claim.copy.root.key].progress.waiting_for
        actions = self.replica.step()
        self._next_step = asyncio.get_running_loop().call_at(self.replica.deadline, self._step)
        for action in actions:
            match action:
                case SendToMembers():
                    self.on_send.emit(action)
                case FetchCopy():
                    label = f"copy of {action.name or Cid.from_bytes(action.root)}"
                    self._fetches[action.root] = job = _FetchJob(ProgressState(label))
                    self._tasks.spawn(self._fetch(action, job))
                case CancelFetch(root) if root in self._fetches:
                    self._fetches[root].is_cancelled = True
                    if task := self._fetches[root].task:
                        task.cancel()
                case CheckCopy():
                    self._checks[task := self._tasks.spawn(self._check(action))] = action.root
                    task.add_done_callback(self._checks.pop)
                case DropCopy(root):
                    self._tasks.spawn(self._drop(root))
        if self.replica.saved.unsaved_count:
            self._save_due.set()
        pulse(self.stepped)

    # Jobs

    async def _fetch(self, action: FetchCopy, job: _FetchJob) -> None:
        root, failure, lacks_room = Cid.from_bytes(action.root), "it was cancelled", False
        basis = Cid.from_bytes(action.basis) if action.basis else None
        try:
            if not job.is_cancelled:
                job.task = asyncio.current_task()
                meter = _ClaimMeter(self, action.root, job.progress)
                async with self._copier.fetching(root, action.name, basis, meter) as fetched:
                    job.task = None
                    await self.save()  # Or a crash could leave a copy here without its wish.
                    await fetched.pin()
                    failure = ""
                await self.look_at_store()
        except asyncio.CancelledError:
            if self._is_closed or not job.is_cancelled:
                raise
        except ShoalError as error:
            if failure:
                failure, lacks_room = str(error), isinstance(error, NoSpace)
                log.warning("cannot copy %s: %s", action.name or root, error)
        finally:
            del self._fetches[action.root]
            with self.acting() as replica:
                if failure:
                    replica.fetch_failed(action.root, failure, lacks_room=lacks_room)
                else:
                    replica.fetched(action.root, fetched.size, now() - fetched.verified_at)
                    log.debug("this node now holds a copy of %s", action.name or root)

    async def _check(self, action: CheckCopy) -> None:
        root, is_whole = Cid.from_bytes(action.root), False
        try:
            is_whole = await self._copier.check(root, action.kind, self.note_read)
            if not is_whole:
                log.warning("the copy of %s is damaged, and will be healed from its peers", root)
        except ShoalError as error:
            log.warning("cannot read the copy of %s: %s", root, error)
        finally:
            if not self._is_closed:
                with self.acting() as replica:
                    replica.checked(action.kind, is_whole)

    def note_read(self, size: int) -> None:
        self.replica.jobs.worked_bytes += size

    async def _drop(self, key: bytes) -> None:
        has_failed = False
        await asyncio.sleep(0)  # A check of this step must have begun, so that it reports its end.
        # A check ends by pinning again, which must not come after the unpin.
        if checks := [task for task, root in self._checks.items() if root == key]:
            for task in checks:
                task.cancel()
            await asyncio.wait(checks)
        try:
            await self._copier.drop(root := Cid.from_bytes(key))
            log.debug("dropped the copy of %s", root)
        except ShoalError as error:
            has_failed = True
            log.warning("cannot drop the copy of %s: %s", root, error)
        with self.acting() as replica:
            replica.dropped(key, has_failed=has_failed)

    # The store

    async def look_at_store(self) -> None:
        store = self._copier.store
        room, corrupt_blocks = await store.room(), (await store.usage()).corrupt_blocks
        with self.acting() as replica:
            replica.set_store_room(room)
            if corrupt_blocks != self._corrupt_blocks:
                self._corrupt_blocks = corrupt_blocks
                replica.suspect_damage()

    async def _keep_looking_at_store(self) -> None:
        while True:
            await asyncio.sleep(STORE_SECONDS)
            view = self.replica.view
            if view.inventory.copies or (view.own.offer.size and view.roots.demand):
                try:
                    await self.look_at_store()
                    self.store_failure = ""
                except ShoalError as error:
                    self.store_failure = str(error)
                    self.on_store_failed.emit()

    async def save(self, *, with_clock: bool = False) -> None:
        """Returns once all that the replica knew before the call is durable."""
        async with self._saving:
            if with_clock or self._unwritten or self.replica.saved.unsaved_count:
                self._unwritten |= self.replica.saved.take_unsaved()
                try:
                    await self._table.write(self._unwritten)
                except ShoalError as error:
                    if not self.save_failure:
                        log.warning("cannot save the record of the swarm's copies: %s", error)
                    self.save_failure = str(error)
                    raise
                self._unwritten, self.save_failure = {}, ""

    async def _keep_saving(self) -> None:
        while True:
            has_changed = await woken(self._save_due, now() + CLOCK_SAVE_SECONDS)
            await asyncio.sleep(SAVE_SECONDS)
            try:
                await self.save(with_clock=not has_changed and self.replica.is_active)
            except ShoalError:
                await asyncio.sleep(SAVE_RETRY_SECONDS)
                self._save_due.set()


class _ClaimMeter:
    def __init__(self, driver: ReplicaDriver, key: bytes, progress: ProgressState) -> None:
        self.progress = progress
        self._replica, self._root = driver.replica, driver.replica.root(key)
        self.note_read = driver.note_read

    def reserve(self, size: int) -> None:
        if not self._replica.jobs.reserve(self._root, size):
            own = self._replica.view.own
            left = f"it does not fit in what is left of the offer of {format_size(own.offer.size)}"
            has_withdrawn = any(
                it.withdrawn_at is not None for it in self._replica.view.inventory.copies.values()
            )
            raise NoSpace(f"{left}. {PURGE_ADVICE}." if has_withdrawn else f"{left}.")

    def is_paced(self) -> bool:
        return self._replica.jobs.is_paced(self._root)
