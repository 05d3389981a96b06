"""Everything that changes the store. All of it runs on one thread, one call at a time."""

import logging
import os
import sqlite3
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from shoal._settings import MIB, Settings
from shoal._store import dag, extents, records, recovery
from shoal._store.collector import Collector, Rule, Steps, any_waste, mostly_dead
from shoal._store.disk import Disk
from shoal._store.failures import is_damaged_index
from shoal._store.holds import Holds
from shoal._store.index import Index, Place, locate
from shoal._store.interface import Extent, GcReport, Pin
from shoal._store.packs import Packs, Stream
from shoal._store.pin_log import PinLog
from shoal._store.pinset import PinSet
from shoal._store.reader import Fault, Reader
from shoal._store.records import Record
from shoal._store.references import References
from shoal._store.space import Ballast, Space, pack_bytes_within
from shoal.errors import CorruptData, NoSpace, ShoalError
from shoal_protocol.formats.cid import RAW, Block, Cid

SHARED_PACK_BYTES = 1 * MIB
"""Operations smaller than this share packs of this size. Larger ones get their own."""
MAX_DOUBTFUL_BLOCKS = 100_000

log = logging.getLogger("shoal.store")


class Writer:
    def __init__(self, repo: Path, settings: Settings, disk: Disk) -> None:
        ballast = Ballast(repo, disk)
        ballast.drop_if_disk_is_full()
        self.disk = disk
        self.reader = Reader(repo, disk)
        self.index = index = Index(repo, disk)
        self.space = space = Space(repo, settings, index, ballast, disk)
        self.packs = Packs(repo, index, disk)
        self.references = References(index, self.reader)
        self.pinset = PinSet(index, self.packs, self.references, PinLog(repo, disk))
        self._holds = Holds(space.pack_bytes)
        self._collector = Collector(index, self.packs, self.reader, self._holds, space.pack_bytes)
        self._shared = Stream(min(SHARED_PACK_BYTES, space.pack_bytes))
        self._cached = Stream(space.pack_bytes)
        if space.cache_limit is not None:
            self._cached.pack_bytes = min(space.pack_bytes, pack_bytes_within(space.cache_limit))
        self.corrupt_blocks = 0
        self.next_expiry: float | None = None

    def open(self) -> None:
        if self.space.left() > self.space.cost(0, 0):
            self.space.prepare_to_add()
        try:
            recovery.recover(self.index, self.packs, self.pinset, self.disk)
            self.next_expiry = self.pinset.next_expiry()
            self.packs.resume(self._shared)
        except sqlite3.DatabaseError as error:
            if not is_damaged_index(error):
                raise
            self.rebuild_index()

    def rebuild_index(self) -> None:
        """No reader may have the index open."""
        self.packs.close_all()
        self.index.reset()
        recovery.recover(self.index, self.packs, self.pinset, self.disk)
        self.next_expiry = self.pinset.next_expiry()

    def flush(self) -> None:
        self.packs.sync()
        self.packs.settle()
        self._collector.note_uses()
        self.index.checkpoint()

    def close(self) -> None:
        self.packs.close()
        self.index.close()

    # Adding

    def put(self, lease: object, blocks: Sequence[Block]) -> None:
        self._store(lease, *self._new_records(blocks))

    def put_extents(self, lease: object, found: Sequence[Extent]) -> None:
        found = [extent for extent in found if dag.implicit(extent.cid) is None]
        places = locate(self.index.db, {extent.cid.multihash for extent in found})
        copies = self._sound({key: place for key, place in places.items() if not place.pointer})
        sources, new = self.reader.sources(places), {}
        for (cid, _, _, size), source in zip(found, extents.sources_for(found), strict=True):
            key = cid.multihash
            old = sources.get(key, [])
            sources[key] = extents.remembered(source, old)
            if key not in copies and sources[key] != old:
                new[key] = records.of_pointer(cid, size, sources[key])
        self._store(lease, list(new.values()), places)
        self.reader.doubtful.difference_update(places)

    def cache(self, blocks: Sequence[Block]) -> bool:
        new, places = self._new_records(blocks)
        self.reader.note_uses(places)
        size = sum(record.length for record in new)
        if new and (limit := self.space.cache_limit) is not None:
            # A backlog from an unpin is `tidy`'s to work off, in steps.
            needed = min(size, self._cache_excess() + size)
            if size > limit or (needed > 0 and self._evict(needed) < needed):
                return False
        try:
            self._append(self._cached, new, places)
        except NoSpace:
            return False
        return True

    def hold(self, lease: object, keys: list[bytes]) -> dict[bytes, Place]:
        places = self.reader.present(locate(self.index.db, keys))
        self._hold(lease, places)
        return places

    def _new_records(self, blocks: Sequence[Block]) -> tuple[list[Record], dict[bytes, Place]]:
        """Records for the blocks of which we lack a sound copy, and the places of those we have.

        Whoever adds a file again may be about to delete it, so an old copy is verified first.
        """
        unique = {block.cid.multihash: block for block in blocks if dag.implicit(block.cid) is None}
        places = locate(self.index.db, unique)
        sound = self._sound({key: place for key, place in places.items() if not place.pointer})
        return [
            records.of_block(*block) for key, block in unique.items() if key not in sound
        ], places

    def _sound(self, places: dict[bytes, Place]) -> set[bytes]:
        sound = {key for key, data in self.reader.blocks(places).items() if isinstance(data, bytes)}
        self.corrupt_blocks += len(places) - len(sound)
        return sound

    def _store(self, lease: object, new: list[Record], places: dict[bytes, Place]) -> None:
        hold = self._holds.of(lease)
        self._hold(lease, places)  # First, or making room might evict them.
        size = sum(record.length for record in new)
        hold.written_bytes += size
        is_large = hold.written_bytes >= self._shared.pack_bytes
        if not is_large:
            hold.keys.update((record.key, True) for record in new if record.key not in places)
        self._append(hold.stream if is_large else self._shared, new, places)
        hold.unpinned_bytes += size

    def _hold(self, lease: object, places: dict[bytes, Place]) -> None:
        hold = self._holds.of(lease)
        own = set(hold.packs) if places else ()
        for key, place in places.items():
            if place.pack not in own:
                hold.keys.setdefault(key, False)
        self.reader.note_uses(places)

    def _append(self, stream: Stream, new: list[Record], old: dict[bytes, Place]) -> None:
        if not new:
            return
        self._make_room(sum(record.length for record in new), len(new))
        # The record that this one replaces may be collected at once, and a pin may rest on it.
        self.packs.append(stream, new, durable=any(record.key in old for record in new))
        if self.reader.doubtful:
            self.reader.doubtful.difference_update(record.key for record in new)

    # Pinning

    def pin(self, requests: list[tuple[object, Pin]]) -> list[Pin | ShoalError]:
        self.packs.settle()
        results = self.pinset.pin([pin for _, pin in requests])
        for (lease, _), result in zip(requests, results, strict=True):
            if isinstance(result, Pin):
                self._holds.pinned(lease)
        self.next_expiry = self.pinset.next_expiry()
        with suppress(OSError, sqlite3.Error):  # The pins stand, whatever becomes of this.
            self._recheck_suspects()
        return results

    def expire(self, now: float) -> None:
        self.pinset.expire(now)
        self.next_expiry = self.pinset.next_expiry()

    # Removing

    def release(self, lease: object, discard: bool) -> Steps:
        if hold := self._holds.end(lease):
            if discard:
                yield from self._collector.roll_back(hold)
            self.packs.seal(hold.stream)

    def gc(self, report: GcReport, dry_run: bool) -> Steps:
        self.pinset.count_pending()
        if blind := self.pinset.unwalkable():
            raise CorruptData(
                f"nothing was collected: pin {blind[0].cid} has lost a block with links, so any "
                "block may belong to it. Run `shoal fsck --repair`, or remove that pin."
            )
        yield from self.release_nodes()
        yield from self._collector.gc(report, dry_run)
        if not dry_run:
            self.index.shrink()

    def release_nodes(self) -> Steps:
        while self.references.any_unreleased():
            with self.index.transaction():
                self.references.release()
            yield

    def tidy(self) -> Steps:
        """The work that no caller waits for."""
        self.packs.settle()
        self._recheck_suspects()
        self._collector.note_uses()
        yield from self.release_nodes()
        while (excess := self._cache_excess()) > 0:
            if not self._evict(min(excess, self.space.pack_bytes)):
                break
            yield
        while (left := self.space.left()) < 0 and self._free(min(-left, self.space.pack_bytes)):
            yield
        if self.pinset.log_is_bloated():
            with suppress(NoSpace):
                self.pinset.rewrite_log()

    def _cache_excess(self) -> int:
        if self.space.cache_limit is None:
            return 0
        return self.index.total("cached") - self._holds.unpinned_bytes() - self.space.cache_limit

    def _make_room(self, size: int, blocks: int) -> None:
        while (short := (cost := self.space.cost(size, blocks)) - self.space.left()) > 0:
            if not self._free(short):
                raise self.space.refusal(cost)
        self.space.prepare_to_add()

    def _free(self, amount: int) -> bool:
        """Do the cheapest thing that makes some room. False if nothing does."""
        with self.space.removing():
            return bool(
                self._reclaim(mostly_dead)
                or self._evict(amount)
                or self.index.shrink()
                or self._reclaim(any_waste)
            )

    def _evict(self, amount: int) -> int:
        if self.pinset.unwalkable():
            return 0
        for _ in self.release_nodes():
            pass
        freed = self._collector.evict(amount, slack=self._cached.pack_bytes)
        while self._reclaim(mostly_dead):
            pass
        return freed

    def _reclaim(self, rule: Rule) -> bool:
        """Take one step that frees something."""
        report = GcReport()
        return any(report != GcReport() for _ in self._collector.reclaim(rule, report))

    # Damage

    def recheck(self, keys: Iterable[bytes]) -> dict[bytes, bytes]:
        """Try again the blocks that a reader could not get, since compaction may just have moved
        them. Returns those that are sound, and drops or doubts the others."""
        places = locate(self.index.db, keys)
        found = self.reader.blocks(places)
        faults = {key: fault for key, fault in found.items() if isinstance(fault, Fault)}
        if news := {key: places[key] for key in faults if key not in self.reader.doubtful}:
            self.corrupt_blocks += len(news)
            self._report(news)
        doomed = {key for key in faults if faults[key] is Fault.CORRUPT or not places[key].refs}
        if len(self.reader.doubtful) < MAX_DOUBTFUL_BLOCKS:
            self.reader.doubtful.update(faults.keys() - doomed)
        if doomed:
            with self.space.removing(), self.index.transaction():
                self.index.lose(doomed)
        return {key: data for key, data in found.items() if isinstance(data, bytes)}

    def _recheck_suspects(self) -> None:
        """A walk may be rolled back, so what it could not read is dealt with afterwards."""
        suspects, self.references.suspects = self.references.suspects, []
        self.recheck(suspects)

    def _report(self, bad: dict[bytes, Place]) -> None:
        key, place = next(iter(bad.items()))
        where = f"{self.packs.path(place.pack)} is damaged"
        if sources := self.reader.sources({key: place}).get(key):
            where = f"{os.fsdecode(sources[0].path)} has changed or moved; add it again"
        log.warning("%d bad block(s), such as %s: %s", len(bad), Cid(1, RAW, key), where)
