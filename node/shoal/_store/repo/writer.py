"""The writer: it owns every part of the store that changes the disk.

Its methods run on one thread, one call at a time (threads.py), so the parts need no locks. Reader
threads share only `reader`, `output_reader`, and a few values that they do not change. Sealed packs
are synced on another thread, which `Packs` owns.

A long operation (`gc`, `maintain`, `release`) is a generator. The event loop submits each step as
a separate job, so other writes run between the steps. No transaction stays open across a `yield`.

Its life is `open` (migrate and recover the index, or rebuild it), any number of jobs, and then
`flush` and `close`. After `flush` nothing is unsynced, so the next `open` has nothing to recover.

A reader never drops a block. It passes a block that it failed to read to `recheck`, which reads it
again, with no compaction running, and decides:

    readable     Nothing is wrong: compaction had moved it.
    CORRUPT      It is marked as lost.
    ABSENT       If a pin may need it, it is kept but marked unavailable, since its file may come
                 back. Otherwise it is marked as lost.
    UNREADABLE   It is kept but marked unavailable, since the bytes may be intact.
"""

import logging
import os
import sqlite3
from collections.abc import Container
from contextlib import suppress
from pathlib import Path

from shoal._settings import Settings
from shoal._store.disk.disk import Disk
from shoal._store.disk.failures import is_damaged_index
from shoal._store.gc.collector import Collector, Steps
from shoal._store.gc.eviction import Evictor
from shoal._store.gc.holds import Holds
from shoal._store.gc.space import Ballast, Space
from shoal._store.index.index import Index, Place, locate
from shoal._store.interface import GcReport, PinRecord
from shoal._store.outputs.reader import OutputReader, OutputState
from shoal._store.outputs.writer import OutputWriter
from shoal._store.packs.packs import Packs
from shoal._store.packs.reader import Fault, PackReader
from shoal._store.pins.pin_log import PinLog
from shoal._store.pins.pinset import PinSet
from shoal._store.pins.references import References
from shoal._store.repo import recovery
from shoal._store.repo.ingest import Ingest
from shoal.errors import NoSpace, ShoalError
from shoal_protocol import FormatError
from shoal_protocol.formats import RAW, Cid

MAX_UNAVAILABLE_BLOCKS = 100_000

log = logging.getLogger("shoal.store")


class StoreWriter:
    def __init__(self, repo: Path, settings: Settings, disk: Disk) -> None:
        ballast = Ballast(repo, disk)
        ballast.drop_if_disk_is_full()
        self.disk = disk
        self.reader = reader = PackReader(repo, disk)
        self.index = index = Index(repo, disk)
        self.space = space = Space(repo, settings, index, ballast, disk)
        self.packs = packs = Packs(repo, index, disk)
        self.references = References(index, reader)
        self.pinset = PinSet(index, packs, self.references, PinLog(repo, disk))
        self.output_reader = OutputReader(disk)
        self.outputs = OutputWriter(index, self.output_reader)
        self._holds = holds = Holds(space.pack_bytes)
        self._collector = Collector(index, packs, reader, holds, space.pack_bytes)
        self._evictor = Evictor(index, space, self._collector, self.pinset, holds, self.outputs)
        self.ingest = Ingest(index, packs, reader, holds, self._evictor, space, self.pinset)
        self.corrupt_blocks = 0
        self.next_expiry: float | None = None

    def open(self) -> None:
        try:
            if self.space.available() > self.space.cost(0, 0):
                with suppress(OSError):  # A repo must open even where nothing can be added.
                    self.space.prepare_to_add()
            uncounted = recovery.migrate(self.index)
            self._recover()
            if uncounted:
                recovery.count_pins(self.pinset)
            self.packs.resume(self.ingest.shared)
        except (sqlite3.DatabaseError, FormatError) as error:
            if not is_damaged_index(error):
                raise
            self.rebuild_index()

    def rebuild_index(self) -> None:
        """No reader may have the index open."""
        self.packs.close_all()
        self.index.reset()
        self._recover()

    def _recover(self) -> None:
        self.outputs.load()
        recovery.recover(self.index, self.packs, self.pinset, self.disk)
        self.next_expiry = self.pinset.next_expiry()

    def flush(self) -> None:
        self.index.insert_deferred()
        self.packs.sync()
        self.packs.record_syncs()
        self._collector.update_lru()
        self.outputs.record_forgotten()
        self.index.checkpoint()

    def close(self) -> None:
        self.packs.close()
        self.index.close()

    def pin(self, requests: list[tuple[object, PinRecord]]) -> list[PinRecord | ShoalError]:
        self.packs.record_syncs()
        results = self.pinset.pin([pin for _, pin in requests])
        for (lease, _), result in zip(requests, results, strict=True):
            if isinstance(result, PinRecord):
                self._holds.note_pinned(lease)
        self.next_expiry = self.pinset.next_expiry()
        with suppress(OSError, sqlite3.Error):  # The pins are durable, even if this fails.
            self._recheck_failed_reads()
        return results

    def expire(self, now: float) -> None:
        self.pinset.expire(now)
        self.next_expiry = self.pinset.next_expiry()

    def release(self, lease: object, discard: bool) -> Steps:
        if hold := self._holds.end(lease):
            if discard:
                yield from self._collector.roll_back(hold)
            self.packs.seal_head(hold.series)

    def save_pointers(self, output: OutputState) -> None:
        """Move the pointers in `output.saving` to the index. If that fails, they are dropped."""
        pointers = output.saving
        try:
            if pointers and self.outputs.admits(len(pointers)):
                path_bytes = sum(len(pointer.path) for pointer in pointers.values())
                self._evictor.make_room(path_bytes, len(pointers))
                self.outputs.save(output, pointers)
        finally:
            output.saving = {}

    def end_output(self, output: OutputState, root: bytes | None, changed_ns: int) -> None:
        """As `Output.close`."""
        self.outputs.forget_under(output.roots if root == output.roots[-1] else output.roots[:1])
        try:
            if root is not None:
                output.roots, output.changed_ns = (root,), changed_ns
                output.saving = output.saving | output.unsaved
                with suppress(NoSpace):
                    self.save_pointers(output)
                self.outputs.save(output, {})
        finally:
            output.received, output.unsaved, output.saving = {}, {}, {}
            output.forgotten, output.running = root is None or not output.saved, False

    def gc(self, report: GcReport, dry_run: bool, spared: Container[OutputState]) -> Steps:
        if failures := self.pinset.count_pending():
            raise type(failures[0])(f"nothing was collected, since {failures[0]}")
        yield from self.references.release()
        yield from self._collector.gc(report, dry_run)
        report.blocks += self.outputs.collect(spared, dry_run)
        if not dry_run:
            yield from self.outputs.sweep()
            self.index.shrink()

    def maintain(self) -> Steps:
        """The background work, which no caller waits for."""
        self.packs.record_syncs()
        self._recheck_failed_reads()
        self._collector.update_lru()
        yield from self.references.release()
        yield from self.outputs.sweep()
        yield from self._evictor.trim()
        if self.pinset.log_is_bloated():
            with suppress(NoSpace):
                self.pinset.rewrite_log()

    def recheck(self, keys: list[bytes]) -> dict[bytes, bytes | Fault]:
        """Read again the blocks that a reader failed to read, since compaction may have moved
        them. Mark those that still fail as lost or unavailable, as the module's header says."""
        if any(key in self.index.deferred.rows for key in keys):
            self.index.insert_or_drop_deferred()
        places = locate(self.index.db, keys)
        found = self.reader.blocks(places)
        faults = {key: fault for key, fault in found.items() if isinstance(fault, Fault)}
        unavailable = self.reader.unavailable
        bad = [key for key, fault in faults.items() if fault is not Fault.UNREADABLE]
        damaged = [key for key in bad if not self.is_stale_pointer(places[key], faults[key])]
        if newly_bad := {k: places[k] for k in damaged if unavailable.get(k) is not faults[k]}:
            self.corrupt_blocks += len(newly_bad)
            self._report(newly_bad)
        lost = {key for key in bad if faults[key] is Fault.CORRUPT}
        if bad and not self.pinset.uncounted():
            lost.update(key for key in bad if not places[key].refs)
        if len(unavailable) < MAX_UNAVAILABLE_BLOCKS:
            unavailable.update({key: faults[key] for key in faults.keys() - lost})
        if lost:
            with self.space.removing(), self.index.transaction():
                self.index.mark_lost(lost)
        return found

    def is_stale_pointer(self, place: Place, fault: Fault) -> bool:
        """Whether the user has merely changed a file in place that no pin needs any more."""
        is_unpinned = not place.refs and not self.pinset.uncounted()
        return bool(place.pointer) and fault is Fault.ABSENT and is_unpinned

    def _recheck_failed_reads(self) -> None:
        """A walk's transaction may be rolled back, so its failed reads are handled after it."""
        failed_reads, self.references.failed_reads = self.references.failed_reads, []
        self.recheck(failed_reads)

    def _report(self, bad: dict[bytes, Place]) -> None:
        key, place = next(iter(bad.items()))
        where = f"{self.packs.path(place.pack)} is damaged or missing"
        if file_refs := self.reader.file_refs({key: place}).get(key):
            where = f"{os.fsdecode(file_refs[0].path)!r} has changed or moved; add it again"
        log.warning("%d bad block(s), such as %s: %s", len(bad), Cid(1, RAW, key), where)
