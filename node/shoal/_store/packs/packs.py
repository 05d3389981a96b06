"""Appending to pack files, and making them durable.

Records are appended to a `PackSeries`. Small operations share one series; the cache, compaction
and each large operation have their own. So blocks that arrive together share packs, and can be
removed together by unlinking those. A full pack is sealed: it is synced in the background while
the next one fills, so a pin has little left to wait for.

The index may name records that are not yet durable. The column `packs.synced` says how much of
each pack is durable, and recovery verifies everything past that offset.
"""

import logging
import os
from collections.abc import Container, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import accumulate
from pathlib import Path

from shoal._store.disk.disk import Disk, size_of
from shoal._store.index.index import Index
from shoal._store.pack_records import PackRecord

MAX_PACK_RECORDS = 16384
"""Bounds the memory and the time that it takes to scan, compact or roll back one pack."""
MAX_SYNCING_PACKS = 3
"""The writer waits while more sealed packs than this are still being synced."""

log = logging.getLogger("shoal.store")


def pack_name(pack: int) -> bytes:
    return b"packs/%08d.pack" % pack


def pack_path(repo: Path, pack: int) -> str:
    return f"{repo}/{pack_name(pack).decode()}"


@dataclass(eq=False)
class _OpenPack:
    id: int
    fd: int
    size: int = 0
    synced: int = 0
    recorded: int = 0
    """The value of `synced` that was last written to the index."""
    records: int = 0
    final_sync: Future[None] | None = None
    """The background sync that starts when the pack is sealed. None until then."""
    failure: OSError | None = None
    """The error of a failed sync. The sync is never retried: the kernel may have dropped the
    unwritten pages, and would then report success."""

    def has_room(self, length: int, limit: int) -> bool:
        fits = self.size + length <= max(limit, length) and self.records < MAX_PACK_RECORDS
        return fits and not self.failure


@dataclass(eq=False)
class PackSeries:
    """Packs that are filled one after another. `head` is the latest."""

    pack_bytes: int
    head: _OpenPack | None = None
    tracks_packs: bool = False
    packs: set[int] = field(default_factory=set)
    """The IDs of the packs that this series has written. Filled only if `tracks_packs` is set."""
    records: int = 0


class Packs:
    def __init__(self, repo: Path, index: Index, disk: Disk) -> None:
        self.folder = repo / "packs"
        self._repo = repo
        self._index = index
        self._disk = disk
        self._open: dict[int, _OpenPack] = {}
        self.unscanned: set[int] = set()
        """Packs that recovery has yet to read. They look empty in the index, but are not."""
        self._syncer = ThreadPoolExecutor(1, "shoal-sync")

    def path(self, pack: int) -> Path:
        return Path(pack_path(self._repo, pack))

    def resume(self, series: PackSeries) -> None:
        """Reopen the newest pack if it is small, so that not every command starts a new one."""
        for pack, size in self._index.db.run("SELECT id, size FROM packs ORDER BY id DESC LIMIT 1"):
            if 0 < size == size_of(self.path(pack)) < series.pack_bytes:
                with suppress(PermissionError):  # It is another user's, so start a new one.
                    fd = self._disk.open(self.path(pack))
                    series.head = self._open[pack] = _OpenPack(pack, fd, size, size, size)

    def append(
        self,
        series: PackSeries,
        records: Sequence[PackRecord],
        *,
        durable: bool = False,
        deferred: bool = False,
    ) -> None:
        """With `durable`, the index names the records only after they are synced.

        With `deferred`, their rows wait in memory. That is only for blocks that are not stored yet.
        """
        start = 0
        while start < len(records):
            if self._index.deferred.is_full:
                self._index.insert_deferred()
            pack = self._head(series, records[start].length)
            end, size = start + 1, pack.size + records[start].length
            last = min(len(records), start + MAX_PACK_RECORDS - pack.records)
            while end < last and size + records[end].length <= series.pack_bytes:
                size += records[end].length
                end += 1
            self._write(pack, records[start:end], durable, deferred)
            pack.records += end - start
            series.records += end - start
            start = end

    def _head(self, series: PackSeries, length: int) -> _OpenPack:
        pack = self._open_head(series)
        # What is appended to a file that somebody has deleted is lost when it is closed.
        if pack and pack.has_room(length, series.pack_bytes) and self.path(pack.id).exists():
            return pack
        self.seal_head(series)
        with self._index.side_transaction():
            # A file that the index does not know may hold somebody's only copy.
            while self.path(new := self._new_id()).exists():
                self._index.db.run("DELETE FROM packs WHERE id = ?", new)
        series.head = self._open[new] = _OpenPack(new, self._disk.open(self.path(new)))
        if series.tracks_packs:
            series.packs.add(new)
        return series.head

    def _open_head(self, series: PackSeries) -> _OpenPack | None:
        pack = series.head
        return pack if pack and not pack.final_sync and self._open.get(pack.id) is pack else None

    def _new_id(self) -> int:
        self._index.db.run("INSERT INTO packs DEFAULT VALUES")
        return int(self._index.db.value("SELECT last_insert_rowid()"))

    def _write(
        self, pack: _OpenPack, records: Sequence[PackRecord], durable: bool, deferred: bool
    ) -> None:
        start = pack.size
        *offsets, end = accumulate((record.length for record in records), initial=start)
        try:
            self._disk.write(pack.fd, [part for record in records for part in record.parts], start)
            pack.size = end
            if durable:
                self._sync(pack)
            placed = list(zip(offsets, records, strict=True))
            with self._index.side_transaction() if deferred else self._index.transaction():
                self._index.db.run("UPDATE packs SET size = ? WHERE id = ?", end, pack.id)
                if not deferred:
                    self._index.place(pack.id, placed)
            if deferred:
                self._index.deferred.add(pack.id, self._index.next_use(), placed)
        except BaseException:
            pack.size, pack.synced = start, min(pack.synced, start)
            with suppress(OSError):
                self._disk.truncate(pack.fd, start)
            raise

    def seal_head(self, series: PackSeries) -> None:
        """Seal the pack that the series is filling. Waits if too many syncs are pending."""
        if pack := self._open_head(series):
            self.seal(pack.id)
        syncs = [pack.final_sync for pack in self._open.values() if pack.final_sync]
        for future in syncs[:-MAX_SYNCING_PACKS]:
            future.result()
        self.record_syncs()

    def sync(self, packs: Container[int] | None = None) -> None:
        """Return once these packs, or all, are durable as far as they are written."""
        for pack in self._open.values():
            if packs is None or pack.id in packs:
                if pack.final_sync:
                    pack.final_sync.result()
                self._sync(pack)

    def with_unsynced_pinned_blocks(self, ignoring: Container[int]) -> set[int]:
        """The packs in which a pinned block is not yet durable, as when it was lost and has been
        stored again. No row may be deferred."""
        sql = "SELECT 1 FROM blocks WHERE pack = ? AND offset >= ? AND refs > 0 LIMIT 1"
        unsynced = [p for p in self._open.values() if p.synced < p.size and p.id not in ignoring]
        return {pack.id for pack in unsynced if self._index.db.value(sql, pack.id, pack.synced)}

    def _try_sync(self, pack: _OpenPack) -> None:
        """A failure is kept in `pack.failure`, and `sync` raises it when the pack is needed."""
        with suppress(OSError):
            self._sync(pack)

    def _sync(self, pack: _OpenPack) -> None:
        if pack.failure:
            raise pack.failure
        if pack.synced == pack.size:
            return
        try:
            self._disk.sync(pack.fd)
        except OSError as error:
            path = self.path(pack.id)
            log.error("cannot sync %s: %s; its newest blocks are dropped", path, error)
            pack.failure = error
            raise
        if not pack.synced:
            self._disk.sync_path(self.folder)
        pack.synced = pack.size

    def record_syncs(self) -> None:
        """Record in the index how far each pack is synced, and close finished packs.

        If a pack's sync has failed, its unsynced blocks are marked as lost. A pack with deferred
        rows has to wait, because recovery looks for unindexed records only after the mark.
        """
        idle = [p for p in self._open.values() if not p.final_sync or p.final_sync.done()]
        if any(pack.failure for pack in idle):
            self._index.insert_deferred()
        idle = [pack for pack in idle if pack.id not in self._index.deferred.packs]
        if changed := [pack for pack in idle if pack.failure or pack.synced > pack.recorded]:
            with self._index.side_transaction():
                for pack in changed:
                    if pack.failure:
                        self._index.mark_lost_from(pack.id, pack.synced)
                    mark = pack.size if pack.failure else pack.synced
                    self._index.db.run("UPDATE packs SET synced = ? WHERE id = ?", mark, pack.id)
        for pack in idle:
            pack.recorded = pack.synced
            if pack.failure or (pack.final_sync and pack.synced == pack.size):
                self._close(pack.id)

    def seal(self, pack: int) -> None:
        """Stop appending to a pack, and start its final sync in the background."""
        if (opened := self._open.get(pack)) and not opened.final_sync:
            opened.final_sync = self._syncer.submit(self._try_sync, opened)

    def remove(self, packs: Sequence[int]) -> None:
        """Remove packs in which the index names nothing."""
        # Sync the index before unlinking. Otherwise a crash could bring back rows that point into
        # a deleted pack.
        self._index.sync()
        for pack in packs:
            self._close(pack)
            self._disk.remove(self.path(pack))
        with self._index.transaction():
            rows = [(pack,) for pack in packs]
            self._index.db.run_over("DELETE FROM packs WHERE id IN ({values})", rows)

    def _close(self, pack: int) -> None:
        if opened := self._open.pop(pack, None):
            if opened.final_sync and not opened.final_sync.cancel():
                opened.final_sync.result()
            os.close(opened.fd)

    def close_all(self) -> None:
        for pack in list(self._open):
            self._close(pack)

    def close(self) -> None:
        self.close_all()
        self._syncer.shutdown()
