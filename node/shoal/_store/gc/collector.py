"""Removing blocks that nothing needs, and giving their space back to the file system.

Removal has two phases. First the rows of blocks are deleted from the index, which turns their
records into dead bytes. Then `reclaim` removes the packs that have enough dead bytes.

A *lease* is how an unfinished add or fetch keeps its blocks; a *hold* is the store's record of one
lease. A block is in one of these states:

    pinned   Its reference count is above zero (pins/references.py).
    held     It is not pinned, but an unfinished operation needs it (holds.py).
    cached   It is neither pinned nor held. It is served, but may be removed at any time.
    lost     Its record is damaged or gone. The row stays, with no pack, to keep the count.
    deleted  It has no row. Its record may still lie in a pack, as dead bytes.

    new           -> held or cached   a lease stores it, or the cache does
    cached        -> held             a lease finds it already stored
    held, cached  -> pinned           a pin reaches it
    held          -> cached           its last lease ends
    pinned        -> held or cached   its last pin goes, and the blocks above it are released
    cached        -> deleted          `gc` (all), `evict` (least recently used first), or
                                      `roll_back` (those that a failed operation added)
    any stored    -> lost             a read, a sync or a compaction shows that it is gone
    lost          -> any stored       it is stored again
    lost          -> deleted          `gc` or `evict`, if nothing pins or holds it

A pack is in one of these:

    open     Records are being appended to it.
    sealed   It takes no more records. (The newest pack may be reopened at the next start.)
    empty    No row of the index points into it.
    removed  Its file is unlinked.

    open          -> sealed    it is full, its operation ends, or compaction starts on it
    open, sealed  -> empty     its last block is deleted
    sealed        -> empty     compaction copies its live records to another pack
    empty         -> removed   `reclaim`

A `CompactionRule` decides which packs are worth the copying.

Invariants:

1. Only a block with a count of zero that no operation holds is deleted. Long work is a generator
   of short steps, and other writes run between the steps. So each step checks the counts and the
   holds again.
2. The counts must be complete. Callers do not run `gc` or `evict` until the blocks of every pin
   have been counted.
3. A pack is never compacted or removed while an operation holds it as a whole, or while recovery
   has yet to scan it.
4. A pack stays if one of its live records cannot be read, or if there is no room for the copies.

Crash safety comes from the order of writes. Compaction syncs the copies before the index points
to them, and `Packs.remove` syncs the index before it unlinks a pack. So after a crash, at worst,
deleted blocks come back as cache, or a pack has dead bytes that the next `reclaim` frees.
"""

import json
import logging
from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple

from shoal._store.disk.failures import is_full
from shoal._store.gc.holds import Hold, Holds
from shoal._store.index.index import Index, Place, locate, places_in
from shoal._store.interface import GcReport
from shoal._store.pack_records import PackRecord
from shoal._store.packs.packs import Packs, PackSeries
from shoal._store.packs.reader import Fault, PackReader

SWEEP_ROWS = 256
"""Rows deleted in one step. Each row may add a page to SQLite's log, and on a full disk one step
must fit in the space that the ballast frees."""
REMOVE_PACKS = 8
COPY_BYTES = 4 * 1024 * 1024
COPY_ROWS = 4096

log = logging.getLogger("shoal.store")

Steps = Iterator[None]
CompactionRule = Callable[[int, int], bool]
"""Whether a pack with so many live and dead bytes is worth copying."""


def worth_compacting(live: int, dead: int) -> bool:
    """The rule for gc and rollback: copy up to 16 bytes to free one, or any very small pack."""
    return live <= 16 * dead + 64 * 1024


def mostly_dead(live: int, dead: int) -> bool:
    return live <= dead


def any_waste(live: int, dead: int) -> bool:
    return True


class _Garbage(NamedTuple):
    used: int
    row: int
    pack: int | None
    length: int
    key: bytes


class Collector:
    def __init__(
        self, index: Index, packs: Packs, reader: PackReader, holds: Holds, pack_bytes: int
    ) -> None:
        self._index = index
        self._packs = packs
        self._reader = reader
        self._holds = holds
        self._copies = PackSeries(pack_bytes)

    def gc(self, report: GcReport, dry_run: bool) -> Steps:
        freed: Counter[int] = Counter()  # Bytes, by pack.
        for batch in self._garbage():
            for garbage in batch:
                if garbage.pack is not None:
                    report.blocks += 1
                    freed[garbage.pack] += garbage.length
            if not dry_run:
                self._delete([garbage.key for garbage in batch])
            yield
        if dry_run:
            for _, live, dead in self._plan(worth_compacting, freed):
                _count(report, live, dead)
        else:
            yield from self.reclaim(worth_compacting, report)

    def evict(self, amount: int, slack: int) -> int:
        """Delete `amount` bytes of the least recently used blocks. Returns the bytes deleted.

        It deletes up to `slack` more to empty the last pack, which then needs no compaction.
        """
        self.update_lru()
        freed, last_pack = 0, None
        for batch in self._garbage():
            victims = []
            for garbage in batch:
                finishing = garbage.pack == last_pack and freed + garbage.length <= amount + slack
                if freed >= amount and not finishing:
                    break
                victims.append(garbage.key)
                freed, last_pack = freed + garbage.length, garbage.pack
            self._delete(victims)
            if len(victims) < len(batch):
                break
        return freed

    def update_lru(self) -> None:
        reads = self._reader.recent_reads
        if keys := [reads.popleft() for _ in range(len(reads))]:
            with self._index.transaction():
                self._index.touch(keys)

    def roll_back(self, hold: Hold) -> Steps:
        """Remove the blocks that an operation added, unless they are pinned or held by another."""
        added = [key for key, is_new in hold.keys.items() if is_new]
        yield from self._delete_unless_held(added)
        for pack in sorted(hold.series.packs):
            unpinned = places_in(self._index.db, "blocks WHERE pack = ? AND +refs = 0", pack)
            yield from self._delete_unless_held(list(unpinned))
        if hold.written_bytes:
            yield from self.reclaim(worth_compacting, GcReport())

    def _delete_unless_held(self, keys: list[bytes]) -> Steps:
        for start in range(0, len(keys), SWEEP_ROWS):
            places = locate(self._index.db, keys[start : start + SWEEP_ROWS])
            held = self._holds.packs()
            self._delete(self._holds.not_held([k for k in places if places[k].pack not in held]))
            yield

    def _delete(self, keys: list[bytes]) -> None:
        if keys:
            with self._index.transaction():
                self._index.delete(keys)

    def _garbage(self) -> Iterator[list[_Garbage]]:
        """Batches of the blocks that nothing pins or holds, least recently used first.

        Blocks that are stored or used after the scan has started are left out.
        """
        used, row, newest = -1, 0, self._index.last_use
        while page := self._garbage_page(used, row, newest):
            used, row = page[-1].used, page[-1].row
            free = set(self._holds.not_held([garbage.key for garbage in page]))
            yield [garbage for garbage in page if garbage.key in free]

    def _garbage_page(self, used: int, row: int, newest: int) -> list[_Garbage]:
        # Resume after (used, row) with two queries. Given one comparison of (used, rowid), SQLite
        # would scan every row that has the same `used`.
        part = f"""SELECT used, rowid AS row, pack, length, hash FROM blocks
                   INDEXED BY cached_blocks WHERE refs = 0 AND {{}}
                   AND coalesce(pack, 0) NOT IN (SELECT value FROM json_each(?))
                   ORDER BY used, rowid LIMIT {SWEEP_ROWS}"""
        held = json.dumps(list(self._holds.packs()))
        ranges = [("used = ? AND rowid > ?", row), ("used > ? AND used <= ?", newest)]
        for condition, bound in ranges:
            source = f"({part.format(condition)})"
            columns = "used, row, pack, length, hex(hash)"
            if rows := self._index.db.select(columns, source, used, bound, held):
                return sorted(_Garbage._make([*rest, bytes.fromhex(key)]) for *rest, key in rows)
        return []

    def _plan(self, rule: CompactionRule, freed: Counter[int]) -> list[tuple[int, int, int]]:
        """The packs to reclaim, each as (ID, live bytes, dead bytes).

        A dry run gives the bytes that it would have deleted from each pack in `freed`. The packs
        with the lowest ratio of live to dead bytes come first: removing them makes room for
        copying the others.
        """
        select = self._index.db.select
        rows = select("id, live, size", "packs WHERE live < size OR size = 0")
        listed = "packs WHERE id IN (SELECT value FROM json_each(?))"
        rows += select("id, live, size", listed, json.dumps(list(freed)))
        protected = self._holds.packs() | self._packs.unscanned
        plan = set()
        for pack, live, size in rows:
            live -= freed[pack]
            if pack not in protected and rule(live, size - live):
                plan.add((live / (size - live + 1), pack, live, size - live))
        return [(pack, live, dead) for _ratio, pack, live, dead in sorted(plan)]

    def reclaim(self, rule: CompactionRule, report: GcReport) -> Steps:
        """Give dead bytes back to the file system. A step compacts at most one pack, and removes
        at most REMOVE_PACKS."""
        plan = [pack for pack, _, _ in self._plan(rule, Counter())]
        while plan:
            emptied: list[int] = []
            while plan and len(emptied) < REMOVE_PACKS:
                pack = plan[0]
                sizes = self._index.db.run("SELECT live, size - live FROM packs WHERE id = ?", pack)
                live, dead = sizes[0] if sizes else (0, 0)
                if live and emptied:
                    break  # Remove those first: that makes the room for copying this one.
                del plan[0]
                protected = pack in self._holds.packs() or pack in self._packs.unscanned
                if sizes and not protected and (not live or self._copy_live_records(pack)):
                    emptied.append(pack)
                    _count(report, live, dead)
            if emptied:
                self._packs.remove(emptied)
            yield

    def _copy_live_records(self, pack: int) -> bool:
        """Copy a pack's live records elsewhere. False if some of them have to stay."""
        self._packs.seal(pack)
        source = f"(SELECT * FROM blocks WHERE pack = ? LIMIT {COPY_ROWS})"
        while places := places_in(self._index.db, source, pack):
            batch, size = {}, 0
            for key, place in places.items():
                if size < COPY_BYTES:
                    batch[key], size = place, size + place.length
            found = self._reader.records(batch)
            if Fault.UNREADABLE in found.values() or Fault.ABSENT in found.values():
                return False
            whole = {key: data for key, data in found.items() if isinstance(data, bytes)}
            copies = [_copy_of(key, record, batch[key]) for key, record in whole.items()]
            try:
                self._packs.append(self._copies, copies, durable=True)
            except OSError as error:
                if not is_full(error):
                    raise
                log.warning("the disk is too full to compact %s", self._packs.path(pack))
                return False
            if truncated := [key for key, data in found.items() if data is Fault.CORRUPT]:
                log.error("%s is cut short; run `shoal fsck --repair`", self._packs.path(pack))
                with self._index.transaction():
                    self._index.mark_lost(truncated)
        return True


def _copy_of(key: bytes, record: bytes, place: Place) -> PackRecord:
    return PackRecord(key, (record,), len(record), place.size, place.pointer, place.leaf)


def _count(report: GcReport, live: int, dead: int) -> None:
    report.freed_bytes += dead
    report.copied_bytes += live
    if live:
        report.packs_compacted += 1
    else:
        report.packs_removed += 1
