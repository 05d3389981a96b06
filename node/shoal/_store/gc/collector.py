"""Removing what nothing needs: gc, eviction, rollback, and the compaction that follows them.

Rows go first and packs after. A pack that still holds live records is copied, and the copies
are synced, before it is removed. Long work is a generator of short steps; anything may happen
between two steps, so each looks afresh at what is pinned and held.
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
from shoal._store.packs.packs import Packs, PackSeries
from shoal._store.packs.reader import Fault, PackReader
from shoal._store.records import PackRecord

SWEEP_ROWS = 256
"""Each row may put a page in SQLite's log, and on a full disk a step must fit in the ballast."""
REMOVE_PACKS = 8
COPY_BYTES = 4 * 1024 * 1024
COPY_ROWS = 4096

log = logging.getLogger("shoal.store")

Steps = Iterator[None]
CompactionRule = Callable[[int, int], bool]
"""Whether a pack with so many live and dead bytes is worth copying."""


def worth_compacting(live: int, dead: int) -> bool:
    """Asked for space, copy up to 16 bytes to free one: the cost stays in proportion."""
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
        freed: Counter[int] = Counter()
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
        """Forget `amount` bytes of the least recently used blocks, and up to `slack` more to
        finish a pack, which then needs no copying. Returns the bytes forgotten."""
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
        """Remove what an operation brought, unless it is pinned or another one holds it."""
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
        """Blocks that nothing pins or holds, least recently used first. None that come later."""
        used, row, newest = -1, 0, self._index.last_use
        while page := self._garbage_page(used, row, newest):
            used, row = page[-1].used, page[-1].row
            free = set(self._holds.not_held([garbage.key for garbage in page]))
            yield [garbage for garbage in page if garbage.key in free]

    def _garbage_page(self, used: int, row: int, newest: int) -> list[_Garbage]:
        # Two ranges, since SQLite would scan all of one `used` to compare (used, rowid).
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
        """The packs to reclaim once `doomed` bytes are gone, as ID, live and dead bytes. The
        emptiest come first: they make the room for copying the others."""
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
        """Hand dead bytes back to the file system, one pack or a few empty ones at a step."""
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
