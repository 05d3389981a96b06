"""Storing blocks: skip those that are stored already, choose a pack for the rest, and hold them."""

from collections.abc import Sequence

from shoal._dag import links as dag
from shoal._settings import MIB
from shoal._store import pack_records
from shoal._store.gc.eviction import Evictor
from shoal._store.gc.holds import Hold, Holds
from shoal._store.gc.space import Space
from shoal._store.index.index import Index, Place
from shoal._store.interface import Extent
from shoal._store.pack_records import PackRecord
from shoal._store.packs import extents
from shoal._store.packs.packs import Packs, PackSeries
from shoal._store.packs.reader import Fault, PackReader
from shoal._store.pins.pinset import PinSet
from shoal.errors import ShoalError
from shoal_protocol.formats import Block

SHARED_PACK_BYTES = 1 * MIB
"""Operations smaller than this share packs of this size. Larger ones get their own."""
DEFER_AFTER_RECORDS = 2048
"""Once an operation, or the cache, has stored so many blocks, its index rows are deferred."""


class Ingest:
    def __init__(
        self,
        index: Index,
        packs: Packs,
        reader: PackReader,
        holds: Holds,
        evictor: Evictor,
        space: Space,
        pinset: PinSet,
    ) -> None:
        self._index = index
        self._packs = packs
        self._reader = reader
        self._holds = holds
        self._evictor = evictor
        self._space = space
        self._pinset = pinset
        self.shared = PackSeries(min(SHARED_PACK_BYTES, space.pack_bytes))
        self._cached = PackSeries(space.cache_pack_bytes)

    def put(self, lease: object, blocks: Sequence[Block]) -> None:
        self._store(self._holds.of(lease), *self._new_records(blocks))

    def put_extents(self, lease: object, found: Sequence[Extent]) -> None:
        """Store pointers to the user's files. A pointer replaces a cached copy of its block, but
        never a good copy that a pin or another operation may need."""
        hold = self._holds.of(lease)
        found = [extent for extent in found if dag.implicit_block(extent.cid) is None]
        keys = {extent.cid.multihash for extent in found}
        places = self._index.locate(self._index.db, keys)
        if any(key in self._index.deferred.rows and not places[key].pointer for key in places):
            self._index.insert_deferred()  # Only then does a copy show whether a pin needs it.
            places = self._index.locate(self._index.db, keys)
        held = self._holds.held_by_others(places, own=hold)
        all_needed = bool(places and self._pinset.uncounted())
        needed = {k: p for k, p in places.items() if p.refs or k in held or all_needed}
        copies = self._read_copies(needed)
        if Fault.UNREADABLE in copies.values():
            raise ShoalError(
                f"{self._reader.last_read_error}. It holds a copy of this content, which must not "
                "give way to a file in place. Make it readable, or add the content as a copy."
            )
        file_refs, new = self._reader.file_refs(places), {}
        new_refs = extents.file_refs_for(found, self._index.path.parent)
        for (cid, _, _, size), ref in zip(found, new_refs, strict=True):
            key = cid.multihash
            old = file_refs.get(key, [])
            file_refs[key] = extents.with_file_ref(ref, old)
            if not isinstance(copies.get(key), bytes) and file_refs[key] != old:
                new[key] = pack_records.of_pointer(cid, size, file_refs[key])
        self._store(hold, list(new.values()), places)
        self._reader.mark_available(places)

    def cache(self, blocks: Sequence[Block]) -> bool:
        new, places = self._new_records(blocks)
        self._reader.note_reads(places)
        if not self._evictor.make_room_in_cache(sum(record.length for record in new)):
            return False
        self._append(self._cached, new, places)
        return True

    def hold(self, lease: object, keys: list[bytes]) -> dict[bytes, Place]:
        places = self._reader.present(self._index.locate(self._index.db, keys))
        self._hold(self._holds.of(lease), places)
        return places

    def _new_records(self, blocks: Sequence[Block]) -> tuple[list[PackRecord], dict[bytes, Place]]:
        """Returns records for the blocks with no good copy, and the places of all stored blocks.

        A user who adds a file again may be about to delete it, so old copies are verified first.
        """
        unique = {
            block.cid.multihash: block for block in blocks if dag.implicit_block(block.cid) is None
        }
        places = self._index.locate(self._index.db, unique)
        sound = {key for key, data in self._read_copies(places).items() if isinstance(data, bytes)}
        new = [pack_records.of_block(*block) for key, block in unique.items() if key not in sound]
        return new, places

    def _read_copies(self, places: dict[bytes, Place]) -> dict[bytes, bytes | Fault]:
        return self._reader.blocks({k: place for k, place in places.items() if not place.pointer})

    def _store(self, hold: Hold, new: list[PackRecord], old: dict[bytes, Place]) -> None:
        self._hold(hold, old)  # Hold these first, or making room might evict them.
        if old and self._pinset.uncounted():
            # An uncounted pin may need the blocks that these records replace. A rollback deletes
            # every block with no count from the operation's own packs, so use the shared packs.
            self._append(self.shared, [record for record in new if record.key in old], old)
            new = [record for record in new if record.key not in old]
        size = sum(record.length for record in new)
        hold.written_bytes += size
        if hold.written_bytes >= self.shared.pack_bytes:
            self._append(hold.series, new, old)
        else:
            hold.keys.update((record.key, True) for record in new if record.key not in old)
            self._append(self.shared, new, old)
        hold.unpinned_bytes += size

    def _hold(self, hold: Hold, places: dict[bytes, Place]) -> None:
        hold.add(places)
        self._reader.note_reads(places)

    def _append(self, series: PackSeries, new: list[PackRecord], old: dict[bytes, Place]) -> None:
        if not new:
            return
        size = sum(record.length for record in new)
        replaced = {record.key: old[record.key] for record in new if record.key in old}
        is_large = series is not self.shared and series.records >= DEFER_AFTER_RECORDS
        deferred = is_large and not replaced and self._space.has_room_to_defer(size, len(new))
        if not deferred:
            self._index.insert_deferred()  # While the room that was kept for them is still there.
        self._evictor.make_room(size, len(new))
        self._holds.keep_holding(replaced)
        # A pin may depend on a replaced record, which can be reclaimed as soon as the index stops
        # pointing to it. So its replacement must be durable first.
        self._packs.append(series, new, durable=bool(replaced), deferred=deferred)
        self._reader.mark_available(record.key for record in new)
