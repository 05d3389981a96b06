"""The store on disk, as the event loop sees it: each call is a job for one of its threads."""

import asyncio
import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TypeVar, TypeVarTuple, Unpack

from shoal._dag import links as dag
from shoal._runtime import Environment, Tasks
from shoal._settings import Settings
from shoal._store import pin_rules
from shoal._store.disk.disk import Disk
from shoal._store.gc.collector import Steps
from shoal._store.gc.gc_roots import hold_stored
from shoal._store.index.database import Database
from shoal._store.index.index import Place, locate
from shoal._store.interface import Extent, FsckReport, GcReport, Lease, PinDetails, PinRecord, Usage
from shoal._store.packs import extents
from shoal._store.packs.reader import MAX_RECENT_READS, Fault
from shoal._store.pins import in_place
from shoal._store.pins.expiry_clock import ExpiryClock
from shoal._store.pins.pinset import find_pin, select_pins
from shoal._store.repo.fsck import fsck
from shoal._store.repo.threads import READ_THREADS, Batcher, Threads
from shoal._store.repo.writer import StoreWriter
from shoal.errors import NoSpace, ShoalError
from shoal_protocol import Buffer
from shoal_protocol.formats import Block, Cid

BATCH_READS = 64
BATCH_PINS = 256
BATCH_COPIES = 16
MAINTENANCE_SECONDS = 60.0
"""The longest wait between two rounds of maintenance, and so between two checks of the clock."""
MAINTENANCE_PAUSE_SECONDS = 0.1

T = TypeVar("T")
Args = TypeVarTuple("Args")

log = logging.getLogger("shoal.store")


class DiskStore:
    """Create it with `open`, while holding the repo's lock."""

    def __init__(self, writer: StoreWriter, threads: Threads, env: Environment) -> None:
        self._writer = writer
        self._threads = threads
        self._env = env
        self._clock = ExpiryClock(env)
        self._reads = Batcher[Cid, bytes | Fault | None](
            lambda cids: threads.read(self._fetch, cids), READ_THREADS // 2, BATCH_READS
        )
        self._sizes = Batcher[Cid, int | None](
            lambda cids: threads.read(self._measure, cids), 1, BATCH_READS
        )
        self._pins = Batcher[tuple[object, PinRecord], PinRecord | ShoalError](
            lambda requests: threads.write(writer.pin, requests), 1, BATCH_PINS
        )
        self._collecting = asyncio.Lock()
        self._maintenance_due = asyncio.Event()
        self._tasks = Tasks()
        self._tasks.spawn(self._maintenance_loop())

    @classmethod
    async def open(
        cls, repo: Path, settings: Settings, env: Environment, disk: Disk
    ) -> "DiskStore":
        threads = Threads(repo)
        opened: list[StoreWriter] = []

        def start() -> None:
            opened.append(StoreWriter(repo, settings, disk))
            opened[0].open()

        def abandon() -> None:
            for writer in opened:
                writer.close()

        try:
            await threads.write(start)
        except BaseException:
            await threads.close(abandon)
            raise
        return cls(opened[0], threads, env)

    async def close(self) -> None:
        def finish() -> None:
            try:
                with self._writer.space.removing():
                    self._writer.flush()
            finally:
                self._writer.close()

        await self._tasks.close()
        if not self._threads.closed:
            try:
                await self._threads.close(finish)
            except ShoalError as error:
                log.warning("%s Nothing that was pinned is lost.", error)

    # Blocks

    async def sizes(self, cids: Sequence[Cid]) -> list[int | None]:
        if len(cids) == 1:
            return [await self._sizes.submit(cids[0])]
        return await self._threads.read(self._measure, cids)

    def _measure(self, db: Database, cids: Sequence[Cid]) -> list[int | None]:
        places = locate(db, {cid.multihash for cid in cids})
        return _sizes(cids, self._writer.reader.present(places))

    async def read(self, cids: Sequence[Cid]) -> list[Buffer | None]:
        if len(cids) == 1:
            found = [await self._reads.submit(cids[0])]
        else:
            found = await self._threads.read(self._fetch, cids)
        if len(self._writer.reader.recent_reads) > MAX_RECENT_READS // 2:
            self._maintenance_due.set()
        results = list(zip(cids, found, strict=True))
        faults = [cid.multihash for cid, data in results if isinstance(data, Fault)]
        retried = await self._threads.write(self._writer.recheck, faults) if faults else {}
        sound = {key: data for key, data in retried.items() if isinstance(data, bytes)}
        return [sound.get(c.multihash) if isinstance(d, Fault) else d for c, d in results]

    def _fetch(self, db: Database, cids: Sequence[Cid]) -> list[bytes | Fault | None]:
        places = locate(db, {cid.multihash for cid in cids})
        found = self._writer.reader.blocks(places)
        self._writer.reader.note_reads({key: places[key] for key in found})
        return [found.get(cid.multihash) or dag.implicit_block(cid) for cid in cids]

    async def cache(self, blocks: Sequence[Block]) -> bool:
        try:
            return await self._threads.write(self._writer.ingest.cache, blocks)
        except NoSpace:
            return False

    def lease(self, *, copying: bool = False) -> Lease:
        return _DiskLease(self, copying)

    async def multihashes(self, after: bytes, limit: int) -> list[bytes]:
        source = "(SELECT hash FROM blocks WHERE hash > ? AND +pack IS NOT NULL ORDER BY 1 LIMIT ?)"
        rows = await self._threads.read(Database.select, "hex(hash)", source, after, limit)
        return sorted(bytes.fromhex(key) for (key,) in rows)

    # Pins

    async def pins(self) -> list[PinRecord]:
        await self._expire()
        return await self._threads.read(select_pins, "ORDER BY rowid")

    async def find_pin(self, root: Cid) -> PinRecord | None:
        await self._expire()
        return await self._threads.read(find_pin, root)

    async def pins_depending_on(self, path: bytes) -> list[PinRecord]:
        """The pins with a block whose only copy is in place, in this file or folder."""
        await self._expire()
        return await self._threads.read(in_place.pins_depending_on, self._writer.reader, path)

    async def unpin(self, root: Cid) -> PinRecord:
        await self._expire()
        pin = await self._run_removal(self._writer.pinset.unpin, root)
        self._maintenance_due.set()
        return pin

    async def _expire(self) -> None:
        """Remove the expired pins. If the disk is too full even for that, they stay for now."""
        with suppress(NoSpace):
            while self._seconds_to_expiry() <= 0:
                await self._run_removal(self._writer.expire, min(self._clock.readings()))
                self._maintenance_due.set()

    def _seconds_to_expiry(self) -> float:
        expiry, now = self._writer.next_expiry, min(self._clock.readings())
        return float("inf") if expiry is None else expiry - now

    # The whole store

    async def usage(self) -> Usage:
        def measure(db: Database) -> Usage:
            [(blocks, pinned)] = db.run("SELECT blocks, pins FROM totals")
            space = self._writer.space
            return Usage(space.used(db), blocks, pinned, space.quota, self._writer.corrupt_blocks)

        await self._expire()
        return await self._threads.read(measure)

    async def gc(self, dry_run: bool = False, spare: Sequence[Cid] = ()) -> GcReport:
        """Remove every block that is not pinned, held or under a root in `spare`."""
        await self._expire()
        report, lease = GcReport(), self.lease()
        try:
            await hold_stored(self, lease, spare, self._env)
            async with self._collecting:
                await self._step_through(self._writer.gc(report, dry_run))
        finally:
            await lease.release()
        return report

    async def fsck(self) -> FsckReport:
        """Verify everything. Drops bad blocks, and mends the index and the pin log."""
        with suppress(ShoalError):  # This fails on a damaged index, which fsck is about to repair.
            await self._expire()
        return await fsck(self._writer, self._threads, self._collecting)

    async def _run_removal(self, work: Callable[[*Args], T], *args: *Args) -> T:
        """Run a job that frees space, and may need a little to do so."""

        def job() -> T:
            with self._writer.space.removing():
                return work(*args)

        return await self._threads.write(job)

    async def _step_through(self, steps: Steps) -> None:
        """Run each step as a separate job, so that other writes can run between the steps."""
        while await self._run_removal(lambda: next(steps, "done")) != "done":
            pass

    async def _maintenance_loop(self) -> None:
        while True:
            await asyncio.sleep(MAINTENANCE_PAUSE_SECONDS)
            self._maintenance_due.clear()
            try:
                await self._expire()
                async with self._collecting:
                    await self._step_through(self._writer.maintain())
            except ShoalError as error:
                log.error("%s", error)
            due = self._seconds_to_expiry()
            delay = due if 0 < due < MAINTENANCE_SECONDS else MAINTENANCE_SECONDS
            with suppress(TimeoutError):
                async with asyncio.timeout(delay):
                    await self._maintenance_due.wait()


class _DiskLease:
    def __init__(self, store: DiskStore, copying: bool) -> None:
        self._store, self._copying = store, copying
        self._writer = store._writer
        self._files: dict[bytes, None] = {}
        self._released = False

    def _write(self, work: Callable[[object, *Args], T], *args: *Args) -> asyncio.Future[T]:
        if self._released:
            raise ShoalError("the operation has ended, so it can store nothing more")
        return self._store._threads.write(work, self, *args)

    async def put(self, blocks: Sequence[Block]) -> None:
        await self._write(self._writer.ingest.put, blocks)

    async def put_extents(self, extents: Sequence[Extent]) -> None:
        self._files.update(dict.fromkeys(extent.path for extent in extents))
        await self._write(self._writer.ingest.put_extents, extents)

    async def hold(self, cids: Sequence[Cid]) -> list[int | None]:
        places = await self._write(self._writer.ingest.hold, [cid.multihash for cid in cids])
        if self._copying:
            by_hash = {cid.multihash: cid for cid in cids}
            await self._copy_in([by_hash[key] for key in places if places[key].pointer], places)
        return _sizes(cids, places)

    async def _copy_in(self, cids: list[Cid], places: dict[bytes, Place]) -> None:
        """Copy in-place blocks into packs. Any that cannot be read are removed from `places`."""
        for start in range(0, len(cids), BATCH_COPIES):
            batch = cids[start : start + BATCH_COPIES]
            found = dict(zip(batch, await self._store.read(batch), strict=True))
            await self.put([Block(cid, data) for cid, data in found.items() if data is not None])
            for cid in batch:
                if found[cid] is None:
                    del places[cid.multihash]

    async def pin(self, root: Cid, **details: Unpack[PinDetails]) -> PinRecord:
        store = self._store
        if self._files:
            await store._env.offload(extents.sync, list(self._files), self._writer.disk)
        await store._expire()
        request = pin_rules.requested(root, details, max(store._clock.readings()))
        result = await store._pins.submit((self, request))
        if isinstance(result, ShoalError):
            raise result
        return result

    async def release(self, *, discard: bool = False) -> None:
        if self._released or self._store._threads.closed:
            return
        self._released = True
        # The store owns this task, so it finishes even if the caller is cancelled.
        await asyncio.wait([self._store._tasks.spawn(self._release(discard))])

    async def _release(self, discard: bool) -> None:
        try:
            await self._store._step_through(self._writer.release(self, discard))
        except ShoalError as error:
            # Only log it: what is left becomes cache, and the caller has its own result to report.
            log.warning("%s", error)
        self._store._maintenance_due.set()


def _sizes(cids: Sequence[Cid], places: dict[bytes, Place]) -> list[int | None]:
    def size(cid: Cid) -> int | None:
        if place := places.get(cid.multihash):
            return place.size
        return None if (data := dag.implicit_block(cid)) is None else len(data)

    return [size(cid) for cid in cids]
